"""Unit commitment: which gensets run in each interval, and how the battery moves, at least fuel.

It is a mixed-integer linear programme. Units of one name are counted together (Palmintier and
Webster 2014), and the minimum run time is the inequality of Rajan and Takriti (2005). Arrays are
(G, T) for G names of gensets and T intervals, or (T,). Power is in kW and energy in kWh.
"""

from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pv_pipeline.core.errors import PipelineError
from pv_pipeline.sites.grid_file import Battery, GridFile

# The search ends when no plan can save more than a share of the fuel, which grows with the number
# of decisions, or else at the time limit. The longer limit is for when it has no plan by then.
_GAP_A_DECISION = 1e-5
_WIDEST_GAP = 0.005
_SECONDS = (4, 30)
# If no plan meets every rule, these are relaxed. Each is the price of a kWh, as a multiple of the
# dearest genset's, so demand comes first and then the reserve.
_PENALTIES = {"unserved": 3000, "missing": 300, "idle": 300, "dumped": 10, "drained": 3}
_NO_BATTERY = Battery.model_construct(energy_kwh=0, power_kw=0)


class Demand(NamedTuple):
    """What a plan must serve. `available` is (G, T) units in service, and the others are (T,).

    `curtailable` is the PV and wind power that is already subtracted in `net`.
    """

    net: np.ndarray
    reserve: np.ndarray
    curtailable: np.ndarray
    available: np.ndarray
    step: timedelta

    @property
    def hours(self) -> float:
        """The length of an interval."""
        return self.step / timedelta(hours=1)


class State(NamedTuple):
    """The plant before a plan: (G,) running units, the (G, K) starts of its last K intervals, and
    the battery's charge."""

    running: np.ndarray
    starts: np.ndarray
    charge: float


class Commitment(NamedTuple):
    """(G, T) running units and the (T,) charge at each interval's end. A better plan could save at
    most the share `gap` of the fuel."""

    running: np.ndarray
    charge: np.ndarray
    gap: float


def battery_of(fleet: GridFile) -> Battery:
    """The fleet's battery, or one of no size."""
    return fleet.battery or _NO_BATTERY


def figures_of(fleet: GridFile, key: str) -> np.ndarray:
    """(G,): one key of each generator."""
    return np.array([getattr(generator, key) for generator in fleet.generators])


def at_rest(fleet: GridFile) -> State:
    """No genset runs, and the battery has its `charge` or is half way between empty and full."""
    battery, none = battery_of(fleet), np.zeros(len(fleet.generators), int)
    share = (1 + battery.min_charge) / 2 if battery.charge is None else battery.charge
    return State(none, none[:, None], share * battery.energy_kwh)


def in_service(fleet: GridFile, ends: pd.DatetimeIndex, step: timedelta) -> np.ndarray:
    """(G, T) units that can run for all of each interval. `ends` is in the grid's time zone."""
    available = np.repeat(figures_of(fleet, "count")[:, None], len(ends), axis=1)
    for units, generator in zip(available, fleet.generators, strict=True):
        for outage in generator.out_of_service:
            start, until = (
                moment.replace(tzinfo=moment.tzinfo or ends.tz).timestamp()
                for moment in (outage.start, outage.until)
            )
            seconds = ends.as_unit("s").asi8
            units -= outage.count * ((seconds > start) & (seconds - step.total_seconds() < until))
    return np.maximum(available, 0)


def run_lengths(fleet: GridFile, step: timedelta) -> list[int]:
    """The number of intervals for which a started unit of each name must run."""
    return [max(1, -(-generator.min_up // step)) for generator in fleet.generators]


def _still_bound(fleet: GridFile, demand: Demand, state: State) -> np.ndarray:
    """(G, T) units that started before the plan and may not stop yet, unless they are out."""
    age = np.arange(state.starts.shape[1], 0, -1)[:, None] + np.arange(len(demand.net))
    lengths = run_lengths(fleet, demand.step)
    bound = np.array([s @ (age < n) for s, n in zip(state.starts, lengths, strict=True)])
    most = np.minimum(demand.available, state.running[:, None])
    return np.minimum.accumulate(np.minimum(bound, most), axis=1)


def _variables(fleet: GridFile, demand: Demand) -> dict[str, tuple[Any, Any]]:
    """Name → the upper bounds, whose shape is the variable's, and the litres for one unit of it."""
    battery, hours, each = battery_of(fleet), demand.hours, np.ones(len(demand.net))
    capacity, idling, per_kwh, per_start = (
        figures_of(fleet, key)[:, None]
        for key in ("capacity_kw", "litres_per_hour", "litres_per_kwh", "litres_per_start")
    )
    price = (per_kwh + (idling + per_start) / capacity).max() * hours
    return {
        "running": (demand.available, idling * hours),
        # Whether a unit of this name, or a larger one, runs.
        "as_large": (np.full(demand.available.shape, float(fleet.cover_largest_unit)), 0),
        # Of two plans that burn the same fuel, this prefers the one with fewer starts.
        "starts": (demand.available, per_start + 1e-4 * idling * hours),
        "power": (demand.available * capacity, per_kwh * hours),
        "charging": (battery.power_kw * each, 0),
        "discharging": (battery.power_kw * each, 0),
        "ready": (battery.power_kw * each, 0),
        "stored": ((1 - battery.min_charge) * battery.energy_kwh * each, 0),
        "curtailed": (demand.curtailable, 0),
        "unserved": (np.maximum(demand.net, 0), _PENALTIES["unserved"] * price),
        "missing": (np.inf * each, _PENALTIES["missing"] * price),
        "idle": (np.inf * each, _PENALTIES["idle"] * price * capacity.max()),
        "dumped": (np.inf * each, _PENALTIES["dumped"] * price),
        "drained": (np.full(1, np.inf), _PENALTIES["drained"] * price / hours / battery.efficiency),
    }


def _rules(fleet: GridFile, demand: Demand, state: State) -> list[tuple[dict[str, Any], Any, Any]]:
    """Each constraint as its matrix for each variable, its lower bounds and its upper bounds."""
    battery, hours, (names, size) = battery_of(fleet), demand.hours, demand.available.shape
    capacity, count = figures_of(fleet, "capacity_kw"), figures_of(fleet, "count")
    one, before, first = sparse.eye(size), sparse.eye(size, k=-1), np.arange(size) == 0
    every, ones, inf = sparse.eye(names * size), np.ones(names), np.inf

    def by_name(values: np.ndarray, matrix: Any = one) -> Any:
        return sparse.kron(np.diag(values.astype(float)), matrix)

    def total(values: np.ndarray) -> Any:
        return sparse.kron(values[None], one)

    recent = sparse.block_diag(
        [np.tri(size) - np.tri(size, k=-length) for length in run_lengths(fleet, demand.step)]
    )
    least, loss = battery.min_charge * battery.energy_kwh, np.sqrt(battery.efficiency)
    initial = (state.charge - least) * first
    supply = {"power": total(ones), "discharging": one, "charging": -one, "unserved": one}
    ready = {"running": total(capacity), "ready": one, "unserved": one, "missing": one}
    flow = {"charging": -hours * loss * one, "discharging": hours / loss * one}
    lasting = max(hours, (battery.reserve_for or timedelta(hours=1)) / timedelta(hours=1))
    last = {"stored": one.tocsr()[-1], "drained": sparse.eye(1)}
    # The largest running unit is a sum of steps in size, which the solver bounds far better than
    # a maximum.
    rank = capacity.argsort().argsort()
    increments = np.diff(np.sort(capacity), prepend=0)[rank]
    return [
        (supply | {"curtailed": -one, "dumped": -one}, demand.net, demand.net),
        # Curtailed power is reserve too, so the reserve is counted from the net load.
        (ready | {"as_large": -total(increments)}, demand.net + demand.reserve, inf),
        ({"power": every, "running": -by_name(capacity)}, -inf, 0),
        ({"power": every, "running": -by_name(capacity * figures_of(fleet, "min_load"))}, 0, inf),
        (
            {"running": by_name(ones, one - before), "starts": -every},
            -inf,
            np.outer(state.running, first),
        ),
        ({"running": every, "starts": -recent}, _still_bound(fleet, demand, state), inf),
        (flow | {"stored": one - before}, initial, initial),
        ({"ready": lasting / loss * one, "stored": -before}, -inf, initial),
        (last, at_rest(fleet).charge - least, inf),
        ({"running": total(ones), "idle": one}, fleet.min_running, inf),
        ({"as_large": by_name(count), "running": -every * float(fleet.cover_largest_unit)}, 0, inf),
        ({"as_large": sparse.kron(np.eye(names) - (rank[:, None] + 1 == rank), one)}, 0, inf),
    ]


def commit(fleet: GridFile, demand: Demand, state: State) -> Commitment:
    """The plan that burns the least fuel while it holds the reserve.

    The battery ends with at least its charge in `at_rest`. If no plan meets every rule, the result
    is the one that comes closest. Raises `PipelineError` if the solver finds none in its time.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    variables, rules = _variables(fleet, demand), _rules(fleet, demand, state)
    matrix = sparse.bmat([[terms.get(name) for name in variables] for terms, _, _ in rules])
    terms, *sides = zip(*rules, strict=True)
    heights = [next(iter(each.values())).shape[0] for each in terms]
    low, high = (np.concatenate(list(map(np.resize, side, heights))) for side in sides)
    name = np.repeat(list(variables), [most.size for most, _ in variables.values()])
    upper = np.concatenate([most.ravel() for most, _ in variables.values()])
    cost = np.concatenate([np.broadcast_to(c, m.shape).ravel() for m, c in variables.values()])
    gap = min(_GAP_A_DECISION * demand.available.size, _WIDEST_GAP)
    attempts = [(relaxed, seconds) for relaxed in (False, True) for seconds in _SECONDS]
    for relaxed, seconds in attempts:
        found = milp(
            cost,
            integrality=np.isin(name, ("running", "as_large")),
            bounds=Bounds(0, np.where(np.isin(name, list(_PENALTIES)) & (not relaxed), 0, upper)),
            constraints=LinearConstraint(matrix, low, high),
            # Penalties swell the objective, and the gap is a share of that.
            options={"mip_rel_gap": gap / 100 if relaxed else gap, "time_limit": seconds},
        )
        if found.x is not None:
            running = found.x[name == "running"].round().astype(int).reshape(demand.available.shape)
            least = battery_of(fleet).min_charge * battery_of(fleet).energy_kwh
            return Commitment(running, least + found.x[name == "stored"], found.mip_gap)
    raise PipelineError(
        f"The solver found no plan in {_SECONDS[-1]} s. In the grid file, join like gensets with "
        "`count`. Or forecast at a longer step."
    )
