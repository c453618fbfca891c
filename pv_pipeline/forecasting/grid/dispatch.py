"""Sharing demand among the committed gensets and the battery, in a plan or as it really came."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.forecasting.grid.commitment import (
    Commitment,
    Demand,
    State,
    battery_of,
    figures_of,
    run_lengths,
)
from pv_pipeline.sites.grid_file import OTHER_UNITS, GridFile


class Dispatch(NamedTuple):
    """What each unit does. The first four are (G, T), and the others (T,), in kW, kWh or litres.

    `battery` is positive when it discharges. `short` is the demand that the committed units could
    not meet, and `unserved` is what is left of it after any unplanned starts.
    """

    running: np.ndarray
    starts: np.ndarray
    power: np.ndarray
    fuel: np.ndarray
    battery: np.ndarray
    charge: np.ndarray
    curtailed: np.ndarray
    unserved: np.ndarray
    short: np.ndarray


def tolerance_kw(fleet: GridFile) -> float:
    """A power below which a shortfall is only the solver's rounding."""
    return 1e-5 * float(figures_of(fleet, "capacity_kw") @ figures_of(fleet, "count"))


def serve(
    fleet: GridFile, demand: Demand, state: State, plan: Commitment, start_more: bool = False
) -> Dispatch:
    """Meet `demand.net` with a plan's gensets. It needs no knowledge of later intervals.

    The battery keeps to its planned charge while the gensets can follow demand, and then takes the
    rest. With `start_more`, further gensets start when that is not enough, the cheapest first.
    """
    battery, hours, size = battery_of(fleet), demand.hours, len(demand.net)
    capacity, per_kwh = figures_of(fleet, "capacity_kw"), figures_of(fleet, "litres_per_kwh")
    idling, lowest = figures_of(fleet, "litres_per_hour"), capacity * figures_of(fleet, "min_load")
    loss, least = np.sqrt(battery.efficiency), battery.min_charge * battery.energy_kwh
    by_marginal, by_average = np.argsort(per_kwh), np.argsort(per_kwh + idling / capacity)
    planned, lengths = plan.running[:, :size], run_lengths(fleet, demand.step)
    running, power = planned.copy(), np.zeros(planned.shape)
    flow, charge, rest, short = np.zeros((4, size))
    level, tolerance = state.charge, tolerance_kw(fleet)

    def to_reach(goal: float) -> float:
        kw = (level - goal) / hours * (loss if level > goal else 1 / loss)
        return min(max(kw, -battery.power_kw), battery.power_kw)

    for t, net in enumerate(demand.net):
        units, beyond_battery = running[:, t], net - to_reach(least)
        short[t] = max(beyond_battery - capacity @ planned[:, t], 0)
        for g in by_average if start_more else ():
            if (lacking := beyond_battery - capacity @ units) > tolerance:
                more = slice(t, t + lengths[g])
                wanted = units[g] + int(np.ceil(lacking / capacity[g]))
                running[g, more] = np.clip(wanted, running[g, more], demand.available[g, more])
        made = np.clip(net - to_reach(plan.charge[t]), lowest @ units, capacity @ units)
        room = ((capacity - lowest) * units)[by_marginal]
        power[by_marginal, t] = np.clip(made - lowest @ units - (room.cumsum() - room), 0, room)
        power[:, t] += lowest * units
        flow[t] = np.clip(net - made, to_reach(battery.energy_kwh), to_reach(least))
        charge[t] = level = level - flow[t] * hours * (1 / loss if flow[t] > 0 else loss)
        rest[t] = net - made - flow[t]
    starts = np.maximum(np.diff(running, prepend=state.running[:, None]), 0)
    fuel = hours * (idling[:, None] * running + per_kwh[:, None] * power)
    fuel += figures_of(fleet, "litres_per_start")[:, None] * starts
    unserved, short = (np.where(kw > tolerance, kw, 0) for kw in (rest, short))
    curtailed = np.maximum(-rest, 0)
    return Dispatch(running, starts, power, fuel, flow, charge, curtailed, unserved, short)


def plan_rows(
    fleet: GridFile, demand: Demand, state: State, done: Dispatch, ends: pd.DatetimeIndex
) -> pd.DataFrame:
    """A row for each interval and unit, with the columns of `dispatch_plans` from `valid_time`."""
    battery, capacity = battery_of(fleet), figures_of(fleet, "capacity_kw")[:, None]
    stored = np.r_[state.charge, done.charge[:-1]] - battery.min_charge * battery.energy_kwh
    lasting = max(
        demand.hours, (battery.reserve_for or pd.Timedelta(hours=1)).total_seconds() / 3600
    )
    ready = np.clip(stored * np.sqrt(battery.efficiency) / lasting, 0, battery.power_kw)
    largest = (capacity * (done.running > 0)).max(axis=0) * fleet.cover_largest_unit
    spare = (capacity * done.running).sum(axis=0) + ready + done.unserved - demand.net
    missing = demand.reserve + largest - spare
    stops = np.maximum(-np.diff(done.running, prepend=state.running[:, None]), 0)
    units = [
        {"unit": generator.name, "kind": "generator", "running": done.running[g]}
        | {"starts": done.starts[g], "stops": stops[g], "fuel_litres": done.fuel[g]}
        | {"power_kw": done.power[g], "reserve_kw": capacity[g] * done.running[g] - done.power[g]}
        for g, generator in enumerate(fleet.generators)
    ]
    others = (
        (done.battery, ready - done.battery, done.charge),
        (-done.curtailed, done.curtailed, np.nan),
        (done.unserved, np.where(missing > tolerance_kw(fleet), missing, 0), np.nan),
    )
    units += [
        {"unit": name, "kind": name, "power_kw": kw, "reserve_kw": reserve, "charge_kwh": charge}
        for name, (kw, reserve, charge) in zip(OTHER_UNITS, others, strict=True)
    ][0 if fleet.battery else 1 :]
    rows = pd.concat([pd.DataFrame({"valid_time": ends} | unit) for unit in units])
    numbers = rows.select_dtypes("number").columns
    # Adding zero turns -0.0 into 0.0.
    rows[numbers] = rows[numbers].round(4) + 0
    return rows.reset_index(drop=True)
