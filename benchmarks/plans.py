"""Compare the genset plan with the exact optimum, and time the plan of a larger fleet.

python -m benchmarks.plans ../shared/islands

Both use the wind island's measured load and wind power, with the fixed rule's reserve. The optimum
is that of a mixed-integer programme, which shares no code with the planner.
"""

import time
from pathlib import Path

import click
import numpy as np
import pandas as pd
import yaml
from scipy.optimize import Bounds, LinearConstraint, milp

from benchmarks.cases import markdown
from pv_pipeline.forecasting.grid.commitment import Demand, commit, start_weights
from pv_pipeline.forecasting.grid.power_house import HOUR, PowerHouse
from pv_pipeline.forecasting.grid.reserve import fixed_rule
from pv_pipeline.sites.grid_file import GridFile


def hourly_demand(
    plant: PowerHouse, net: np.ndarray, reserve: np.ndarray, curtailable: np.ndarray
) -> Demand:
    """A demand that is known for sure, with every unit in service."""
    ends, none = HOUR * np.arange(1.0, len(net) + 1), np.zeros(len(net))
    available = np.tile(plant.count, (len(net), 1))
    return Demand(ends - HOUR, ends, net, reserve, none, none, curtailable, available, 1)


def planned_litres(plant: PowerHouse, demand: Demand) -> float:
    """The litres of our plan from rest, with its starts, less the value of the charge it adds."""
    state = plant.at_rest()
    plan = commit(plant, demand, state)
    running = np.array([each.running for each in plan])
    litres = plant.share(running, np.array([each.gensets for each in plan]))[1].sum()
    litres += (np.maximum(np.diff(running, axis=0, prepend=0), 0) @ start_weights(plant)).sum()
    return litres - plant.charge_price * (plan[-1].state.charge - state.charge)


def exact_litres(plant: PowerHouse, demand: Demand, seconds: float = 60) -> float:
    """A lower bound of `planned_litres`, for straight fuel lines. It is exact if time allows."""
    size, battery, gensets = len(demand.net), plant.battery, plant.fleet.generators
    one, before, first = np.eye(size), np.eye(size, k=-1), np.eye(size)[0]
    loss, stored = plant.one_way, plant.at_rest().charge - plant.floor
    last = np.eye(size)[-1]
    # Each variable has a value for each hour. These are its upper bound and its price.
    variables = {
        "charging": (battery.power_kw, 0),
        "discharging": (battery.power_kw, 0),
        "ready": (battery.power_kw, 0),
        "stored": (plant.ceiling - plant.floor, -plant.charge_price * last),
        "curtailed": (demand.curtailable, 0),
        "largest": (np.inf, 0),
    }
    supply = {"discharging": one, "charging": -one, "curtailed": -one}
    firm, units = {"ready": one, "largest": -one}, {}
    flow = {"stored": one - before, "charging": -loss * one, "discharging": one / loss}
    rules = [
        (flow, stored * first, stored * first),
        ({"ready": one / loss, "stored": -before}, -np.inf, stored * first),
    ]
    for genset, weight in zip(gensets, start_weights(plant), strict=True):
        on, starts, stops, power, used = (
            f"{word} {genset.name}" for word in ("on", "starts", "stops", "power", "used")
        )
        kw, count = genset.capacity_kw, genset.count
        variables[on], variables[starts] = (count, genset.litres_per_hour), (count, weight)
        variables[stops], variables[used] = (count, 0), (1, 0)
        variables[power] = (np.inf, genset.litres_per_kwh)
        supply[power], firm[on], units[on] = one, kw * one, one
        up, down = (
            np.tri(size) - np.tri(size, k=-max(int(np.ceil(wait.total_seconds() / HOUR)), 1))
            for wait in (genset.min_up, genset.min_down)
        )
        rules += [
            ({power: one, on: -kw * genset.max_load * one}, -np.inf, 0),
            ({power: one, on: -kw * genset.min_load * one}, 0, np.inf),
            ({on: one - before, starts: -one, stops: one}, 0, 0),
            ({on: one, starts: -up}, 0, np.inf),
            ({on: one, stops: down}, -np.inf, count),
            ({used: count * one, on: -one}, 0, np.inf),
            ({"largest": one, used: -kw * plant.fleet.cover_largest_unit * one}, 0, np.inf),
        ]
    rules += [
        (supply, demand.net, demand.net),
        (firm, demand.net + demand.reserve, np.inf),
        (units, plant.fleet.min_running, np.inf),
    ]

    def hourly(values: object) -> np.ndarray:
        return np.concatenate([np.broadcast_to(each, size) for each in values])  # type: ignore[attr-defined]

    terms, low, high = zip(*rules, strict=True)
    most, prices = zip(*variables.values(), strict=True)
    matrix = np.block([[each.get(name, 0 * one) for name in variables] for each in terms])
    found = milp(
        hourly(prices),
        integrality=hourly(name.startswith(("on ", "used ")) for name in variables),
        bounds=Bounds(0, hourly(most)),
        constraints=LinearConstraint(matrix, hourly(low), hourly(high)),
        options={"mip_rel_gap": 1e-5, "time_limit": seconds},
    )
    return found.mip_dual_bound + plant.charge_price * stored if found.x is not None else np.inf


def compared(
    name: str, fleet: dict, hours: pd.DataFrame, size: int, seconds: float
) -> dict[str, str]:
    """Plan each `size` hours in turn."""
    plant, found = PowerHouse(GridFile.model_validate(fleet)), []
    for _, some in hours.groupby(np.arange(len(hours)) // size):
        wind = some["wind_power"].to_numpy()
        demand = hourly_demand(plant, some["load"].to_numpy() - wind, fixed_rule(some), wind)
        started = time.process_time()
        litres = planned_litres(plant, demand)
        took = time.process_time() - started
        found.append((took, 100 * (litres / exact_litres(plant, demand, seconds) - 1)))
    took, above = np.array(found).T
    return {
        "Plans": f"{len(found)} of {size} hours, {name}",
        "Longest, CPU s": f"{took.max():.2f}",
        "Above the optimum's bound, mean %": f"{above.mean():.2f}",
        "At most, %": f"{above.max():.2f}",
    }


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(folder: Path) -> None:
    """Print how far plans are above the optimum, and how long they take."""
    readings = pd.read_csv(folder / "data" / "islands_2018.csv", index_col=0, parse_dates=True)
    hours = readings.rename(columns={"wind": "wind_power"})[["load", "wind_power"]]
    hours = hours.resample("1h").mean().clip(lower=0)["2018-11-05":]
    fleet = yaml.safe_load((folder / "grids" / "wind_island.yaml").read_bytes())
    # No two are alike, which is the hardest case.
    gensets = [
        {"name": f"unit {n}", "capacity_kw": 500 + 150 * n, "litres_per_hour": 18 + 4.7 * n}
        | {"litres_per_kwh": 0.24 - 0.002 * n, "litres_per_start": 8 + 2 * n, "min_up": "2h"}
        for n in range(10)
    ]
    lines = [
        compared("the island's fleet", fleet, hours.iloc[: 7 * 24], 24, 60),
        compared("ten gensets", fleet | {"generators": gensets}, hours.iloc[: 3 * 48], 48, 10),
    ]
    click.echo(markdown(lines))


if __name__ == "__main__":
    main()
