"""A plan or a simulated run as table rows: one for each interval and unit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pv_pipeline.forecasting.grid.actions import Reason
from pv_pipeline.forecasting.grid.commitment import Decision, Demand
from pv_pipeline.forecasting.grid.demand import Expected
from pv_pipeline.forecasting.grid.power_house import HOUR, PowerHouse, State

# A start or stop is put down to the change in net load over this time around it.
_REASON_SPAN = 1.5 * HOUR


def next_to_start(plant: PowerHouse, running: np.ndarray, most: np.ndarray) -> int | None:
    """The name to start when the plan's gensets are not enough: the quickest, then the cheapest."""
    order = np.lexsort([plant.full_litres / plant.capacity, plant.start_time])
    return next((int(g) for g in order if running[g] < most[g]), None)


def unit_rows(
    plant: PowerHouse,
    before: np.ndarray,
    ends: np.ndarray,
    hours: np.ndarray,
    running: np.ndarray,
    gensets: np.ndarray,
    battery: np.ndarray,
    rest: np.ndarray,
    charge: np.ndarray,
    more: dict[str, dict[str, np.ndarray]] | None = None,
) -> pd.DataFrame:
    """The columns that plans and simulations share, for (T, G) `running` units after (G,) `before`.

    The last arrays are the fields of `Served`. `more` has further (T,) columns, by unit.
    """
    change = np.diff(running, axis=0, prepend=[before])
    starts, stops = np.maximum(change, 0), np.maximum(-change, 0)
    power, litres = plant.share(running, gensets)
    litres = litres * hours[:, None] + starts * plant.start_litres
    units: dict[str, dict[str, object]] = {
        name: {
            "kind": "generator",
            "running": running[:, g],
            "starts": starts[:, g],
            "stops": stops[:, g],
            "power_kw": power[:, g],
            "fuel_litres": litres[:, g],
        }
        for g, name in enumerate(plant.names)
    }
    if plant.fleet.battery:
        units["battery"] = {"kind": "battery", "power_kw": battery, "charge_kwh": charge}
    units["curtailed"] = {"kind": "curtailed", "power_kw": np.minimum(rest, 0)}
    units["unserved"] = {"kind": "unserved", "power_kw": np.where(rest > plant.tolerance, rest, 0)}
    shared = {
        "valid_time": pd.to_datetime(ends, unit="s", utc=True),
        "step_minutes": np.ceil(60 * hours - 1e-6).astype(int),
        "charge_kwh": np.nan,
    }
    rows = pd.concat(
        pd.DataFrame(shared | {"unit": name} | columns | (more or {}).get(name, {}))
        for name, columns in units.items()
    )
    numbers = rows.select_dtypes("number").columns
    # Adding zero turns -0.0 into 0.0.
    rows[numbers] = rows[numbers].round(4) + 0
    return rows.reset_index(drop=True)


def _reason(
    plant: PowerHouse, expected: Expected, t: int, g: int, state: State, decision: Decision
) -> Reason:
    """Why gensets of the name `g` start or stop as interval `t` begins, in `state`."""
    before = plant.running(state)
    demand, change = expected.demand, decision.running - before
    if before[g] > demand.available[t, g]:
        return Reason.OUT_OF_SERVICE
    if change[g] > 0 and before.sum() < plant.fleet.min_running:
        return Reason.MIN_RUNNING
    if change.min() < 0 < change.max():
        return Reason.SWAP
    sign, apart = np.sign(change[g]), demand.begins - demand.begins[t]
    earlier = (apart >= -_REASON_SPAN) & (np.arange(len(apart)) < max(t, 1))
    later = (apart >= 0) & (apart < _REASON_SPAN)
    by_load, in_all = (
        sign * (kw[later].mean() - kw[earlier].mean()) for kw in (expected.load, demand.net)
    )
    if in_all > 0.1 * plant.capacity[g]:
        if by_load > in_all / 2:
            return Reason.LOAD_RISES if sign > 0 else Reason.LOAD_FALLS
        return Reason.RENEWABLES_FALL if sign > 0 else Reason.RENEWABLES_RISE
    if sign < 0:
        return Reason.BATTERY_TAKES_OVER if decision.battery > plant.tolerance else Reason.SPARE
    lacking = demand.net[t] - before @ plant.highest
    if lacking <= 0:
        return Reason.RESERVE
    half_full = state.charge > (plant.floor + plant.ceiling) / 2
    if lacking > plant.battery.power_kw or half_full:
        return Reason.DEMAND
    return Reason.BATTERY_LOW


def _switches(
    plant: PowerHouse, expected: Expected, state: State, decisions: Sequence[Decision]
) -> tuple[np.ndarray, np.ndarray]:
    """(T, G): which of several like units are switched, and why."""
    numbers, reasons = np.full((2, len(decisions), len(plant.names)), None)
    for t, decision in enumerate(decisions):
        before = plant.running(state)
        for g in np.flatnonzero(decision.running != before):
            reasons[t, g] = _reason(plant, expected, t, int(g), state, decision).value
            # Outages are given as counts, so it is not known which unit is out.
            if 1 < plant.count[g] == expected.demand.available[t, g]:
                switched = (decision.state.on != state.on)[plant.name_of == g]
                numbers[t, g] = " ".join(map(str, np.flatnonzero(switched) + 1))
        state = decision.state
    return numbers, reasons


def _start_rule(
    plant: PowerHouse, demand: Demand, decisions: Sequence[Decision], above: np.ndarray
) -> np.ndarray:
    """(T, G): the net load `above` which to start a genset, under the name to start."""
    rule = np.full(demand.available.shape, np.nan)
    for t, decision in enumerate(decisions):
        most = np.minimum(plant.limits(decision.state, demand.begins[t])[1], demand.available[t])
        if (g := next_to_start(plant, decision.running, most)) is not None:
            rule[t, g] = above[t]
    return rule


def plan_rows(
    plant: PowerHouse, expected: Expected, state: State, decisions: Sequence[Decision]
) -> pd.DataFrame:
    """A plan's rows of `dispatch_plans`, without the columns that are the same in all of them."""
    demand, running = expected.demand, np.array([each.running for each in decisions])
    setpoint, gensets, battery, ready, rest = np.array([each[2:] for each in decisions]).T
    firm = running @ plant.capacity - plant.largest(running) + ready
    missing = demand.reserve - (firm + np.maximum(rest, 0) - demand.net)
    numbers, reasons = _switches(plant, expected, state, decisions)
    rule = _start_rule(plant, demand, decisions, firm - expected.least_reserve)
    spare = running * plant.capacity - plant.share(running, gensets)[0]
    more = {
        name: {
            "reserve_kw": spare[:, g],
            "start_above_kw": rule[:, g],
            "switched": numbers[:, g],
            "reason": reasons[:, g],
        }
        for g, name in enumerate(plant.names)
    }
    more["battery"] = {"reserve_kw": ready - battery, "setpoint_kw": setpoint}
    more["curtailed"] = {"reserve_kw": np.maximum(-rest, 0)}
    more["unserved"] = {"reserve_kw": np.where(missing > plant.tolerance, missing, 0)}
    of_interval = {
        "product": expected.product,
        "load_kw": expected.load,
        "renewable_kw": expected.load - demand.net,
        "required_reserve_kw": demand.reserve,
        "least_reserve_kw": expected.least_reserve,
    }
    more = {unit: columns | of_interval for unit, columns in more.items()}
    hours = (demand.ends - demand.begins) / HOUR
    flows = gensets, battery, rest, np.array([each.state.charge for each in decisions])
    return unit_rows(plant, plant.running(state), demand.ends, hours, running, *flows, more)
