"""The state of a power house: measured, entered by an operator, or assumed from the last plan."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import PipelineError
from pv_pipeline.forecasting.grid.actions import interval_starts
from pv_pipeline.forecasting.grid.commitment import Advice
from pv_pipeline.forecasting.grid.demand import seconds
from pv_pipeline.forecasting.grid.power_house import HOUR, RUNS_ABOVE, PowerHouse, State
from pv_pipeline.sites.fields import format_figure, nearest
from pv_pipeline.sites.grid_file import GridFile, power_variable
from pv_pipeline.sites.units import unit_for
from pv_pipeline.sources.source_data import Channel
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import Table, monthly_parts, read_issued

# From the most certain to the least.
ORIGINS = MEASURED, ENTERED, ASSUMED = "measured", "entered", "assumed"
# The part of `grid_states` with what operators entered. The others have the plans' states, by day.
_ENTRIES = "operator_entries"
# An entry is the present state for this long, and a reading for two of its intervals more.
_FRESH = 15 * 60
# A reading above this share of a genset's capacity, or of the battery's energy, is impossible.
_MOST_POWER, _MOST_CHARGE = 1.5, 1.05
_PLANS = "dispatch_plans"


class Evidence(NamedTuple):
    """A genset count or a charge that held at `time`, and is the present until `fresh_until`.

    Readings also give the `units` of that name: whether each ran, since when, and its hours.
    """

    time: float
    fresh_until: float
    origin: str
    value: float
    units: np.ndarray | None = None


class Known(NamedTuple):
    """A state, with the origin of each genset name and the battery, and when each was last known.

    `out` is (G,) units that were entered as out of service, until the (G,) times `back`.
    """

    state: State
    origins: dict[str, str]
    times: dict[str, float]
    out: np.ndarray
    back: np.ndarray


def _time(second: float) -> pd.Timestamp:
    return pd.Timestamp(second, unit="s", tz="UTC") if np.isfinite(second) else pd.NaT


def last_plan(project: Project, grid: str, until: datetime, live: bool) -> pd.DataFrame:
    """The rows of the last plan that was issued by `until`. If `live`, replays do not count."""
    table, day = Table(project, _PLANS, grid), f"{pd.Timestamp(until).tz_convert('UTC'):%Y-%m-%d}"
    for part in reversed([p for p in monthly_parts(project, _PLANS, grid) if p <= day]):
        issues = table.read([part], ["issue_time", "replay"])
        times = issues["issue_time"][(issues["issue_time"] <= until) & ~(issues["replay"] & live)]
        if len(times):
            return table.read([part], filters=[("issue_time", "==", times.max())])
    return table.read([])


def next_issue_time(project: Project, grid: str, now: pd.Timestamp) -> pd.Timestamp:
    """`now`, or a second after the last plan of that minute, since no plan replaces another."""
    taken = read_issued(project, _PLANS, grid, now, now + timedelta(seconds=59))["issue_time"]
    return taken.max() + timedelta(seconds=1) if len(taken) else now


def advice_of(plant: PowerHouse, plan: pd.DataFrame) -> Advice | None:
    """A plan's running units. A name that it does not have counts as stopped."""
    if plan.empty:
        return None
    wide = plan.pivot(index="valid_time", columns="unit", values="running")
    running = wide.reindex(columns=plant.names).fillna(0).to_numpy(int)
    edges = np.r_[interval_starts(plan).min().timestamp(), seconds(wide.index)]
    return Advice(edges, np.minimum(running, plant.count))


def _entries(project: Project, grid: str, until: pd.Timestamp, live: bool) -> pd.DataFrame:
    rows = Table(project, "grid_states", grid).read([_ENTRIES])
    return rows[(rows["time"] <= until) & ~(rows["replay"] & live)].sort_values("time")


def _outages(plant: PowerHouse, entries: pd.DataFrame, now: float) -> tuple[np.ndarray, np.ndarray]:
    """The (G,) units that were entered as out of service and still are, and when they return."""
    last = entries.dropna(subset="out_of_service").drop_duplicates("unit", keep="last")
    last = last.set_index("unit").reindex(plant.names)
    back = np.array([np.inf if pd.isna(t) else t.timestamp() for t in last["out_until"]])
    return np.minimum(last["out_of_service"].fillna(0).to_numpy(int), plant.count) * (
        back > now
    ), back


def enter_state(
    project: Project,
    grid: str,
    fleet: GridFile,
    now: pd.Timestamp,
    live: bool,
    running: Mapping[str, int],
    out: Mapping[str, int],
    until: datetime | None,
    charge_kwh: float | None,
) -> None:
    """Record what an operator says. With `running`, the other names are stopped.

    An impossible state raises `PipelineError`, and nothing is recorded.
    """
    plant, issue = PowerHouse(fleet), next_issue_time(project, grid, now)
    counts = dict(zip(plant.names, plant.count, strict=True))
    for name, number in [*running.items(), *out.items()]:
        if name not in counts:
            raise PipelineError(
                f"grids/{grid}.yaml has no genset '{name}'. {nearest(name, counts)}"
            )
        if number > counts[name]:
            raise PipelineError(
                f"{name}={number} is impossible: grids/{grid}.yaml has {counts[name]} of them."
            )
    entries = _entries(project, grid, issue, live)
    still_out = dict(zip(plant.names, _outages(plant, entries, now.timestamp())[0], strict=True))
    for name, number in running.items():
        if number + (idle := (still_out | dict(out))[name]) > counts[name]:
            raise PipelineError(
                f"{number} {name} cannot run while {idle} of {counts[name]} are out of service. "
                f"If they are back, add --out {name}=0."
            )
    if charge_kwh is not None and not fleet.battery:
        raise PipelineError(f"grids/{grid}.yaml has no battery, so it has no charge.")
    if charge_kwh is not None and not 0 <= charge_kwh <= plant.battery.energy_kwh:
        most = format_figure(plant.battery.energy_kwh)
        raise PipelineError(f"That charge is impossible. Give 0 to 100%, or up to {most}kWh.")
    rows: list[dict[str, Any]] = [
        {
            "unit": name,
            "running": running.get(name, 0) if running else None,
            "out_of_service": out.get(name),
            "out_until": until if out.get(name) else None,
        }
        for name in plant.names
        if running or name in out
    ]
    rows += [] if charge_kwh is None else [{"unit": "battery", "charge_kwh": charge_kwh}]
    # An entry comes just before the plan that it causes, whose own state has the issue time.
    time = issue - timedelta(milliseconds=1)
    while (entries["time"] == time).any():
        time += timedelta(microseconds=1)
    table = Table(project, "grid_states", grid)
    entry = pd.DataFrame(rows).assign(time=time, known_at=now, origin=ENTERED, replay=not live)
    table.upsert(entry.reindex(columns=entries.columns), part=_ENTRIES)


def _possible(channel: Channel, now: float, most: float, unit: str) -> pd.Series:
    """A channel's possible readings up to `now`. If the present one is impossible, it raises."""
    values = channel.values.dropna().loc[: _time(now)]
    possible = values.between(-0.1 * most, most)
    if len(values) and not possible.iloc[-1] and _fresh_until(channel, values) >= now:
        raise PipelineError(
            f"{channel.variable} is {format_figure(values.iloc[-1])} {unit} at "
            f"{values.index[-1]:%Y-%m-%d %H:%M} UTC, which is impossible. Check its column and "
            "unit in the grid file. The last plan stays."
        )
    return values[possible]


def _fresh_until(channel: Channel, values: pd.Series) -> float:
    return (values.index[-1] + 2 * channel.step).timestamp() + _FRESH


def _measured(plant: PowerHouse, channels: Sequence[Channel], now: float) -> dict[str, Evidence]:
    """The last readings of each genset name whose units are all measured, and of the battery."""
    by_name, found = {channel.variable: channel for channel in channels}, {}
    for generator in plant.fleet.generators:
        units, kw = [], generator.capacity_kw
        for number in range(1, generator.count + 1):
            channel = by_name.get(power_variable(generator.name, number))
            if channel is None or (power := _possible(channel, now, _MOST_POWER * kw, "kW")).empty:
                break
            on, ends = power.to_numpy() > RUNS_ABOVE * kw, seconds(power.index)
            since = ends[on != on[-1]].astype(float).max(initial=-np.inf)
            hours = on.sum() * channel.step.total_seconds() / HOUR
            units.append((ends[-1], _fresh_until(channel, power), on[-1], since, hours))
        else:
            times, fresh, *state = np.array(units).T
            found[generator.name] = Evidence(
                times.min(), fresh.min(), MEASURED, state[0].sum(), np.array(state)
            )
    if channel := by_name.get("battery_charge"):
        columns = [getattr(source, "columns", {}) for source in plant.fleet.sources]
        given = [each["battery_charge"].unit for each in columns if "battery_charge" in each]
        unit = unit_for("battery_charge", given[-1]).stored if given else "%"
        full = 100 if unit == "%" else plant.battery.energy_kwh
        if len(charge := _possible(channel, now, _MOST_CHARGE * full, unit)):
            kwh = np.clip(charge.iloc[-1] / full, 0, 1) * plant.battery.energy_kwh
            time = charge.index[-1].timestamp()
            found["battery"] = Evidence(time, _fresh_until(channel, charge), MEASURED, kwh)
    return found


def _newest_evidence(measured: dict[str, Evidence], entries: pd.DataFrame) -> dict[str, Evidence]:
    found = dict(measured)
    entries = entries.assign(value=entries["running"].fillna(entries["charge_kwh"]))
    for row in entries.dropna(subset="value").drop_duplicates("unit", keep="last").itertuples():
        time = row.known_at.timestamp()
        if row.unit not in found or time >= found[row.unit].time:
            found[row.unit] = Evidence(time, time + _FRESH, ENTERED, row.value)
    return found


def _before(plant: PowerHouse, plan: pd.DataFrame, stored: pd.DataFrame) -> State:
    """The state that a plan started from. A plan of an earlier release has no `stored` rows."""
    state = plant.at_rest()
    first = plan[plan["valid_time"] == plan["valid_time"].min()].set_index("unit")
    counts = (first["running"] - first["starts"] + first["stops"]).reindex(plant.names).fillna(0)
    for g, name in enumerate(plant.names):
        if name in stored.index and len(stored.at[name, "hours"].split()) == plant.count[g]:
            units, row = np.flatnonzero(plant.name_of == g), stored.loc[name]
            state.on[units[np.array(row["numbers"].split(), int) - 1]] = True
            state.since[units] = np.array(row["switched_at"].split(), float)
            state.hours[units] = np.array(row["hours"].split(), float)
    return plant.switched(state, np.minimum(counts.to_numpy(int), plant.count), -np.inf)


def _followed(plant: PowerHouse, state: State, advice: Advice, now: float) -> State:
    """The state at `now` if a plan was followed. After its end, its last gensets run on."""
    ends = np.minimum(np.r_[advice.edges[1:-1], np.inf], now)
    for begin, end, running in zip(advice.edges, ends, advice.running, strict=False):
        if begin < now:
            state = plant.switched(state, running, begin)
            state = state._replace(hours=state.hours + state.on * (end - begin) / HOUR)
    return state


def _charge(
    plant: PowerHouse, plan: pd.DataFrame, stored: pd.DataFrame, news: Evidence | None, now: float
) -> float:
    """The charge that a plan expected at `now`, corrected by a reading that it did not know."""
    rows = plan[plan["kind"] == "battery"].sort_values("valid_time")
    if rows.empty:
        return news.value if news else plant.at_rest().charge
    times, charges = seconds(rows["valid_time"]), rows["charge_kwh"].to_numpy()
    if "battery" in stored.index:
        times = np.r_[interval_starts(rows).min().timestamp(), times]
        charges = np.r_[stored.at["battery", "charge_kwh"], charges]
    charge = np.interp(now, times, charges)
    if news:
        charge += news.value - np.interp(news.time, times, charges)
        charge = np.clip(charge, min(plant.floor, news.value), max(plant.ceiling, news.value))
    return min(float(charge), plant.battery.energy_kwh)


def state_at(
    project: Project,
    grid: str,
    plant: PowerHouse,
    channels: Sequence[Channel],
    plan: pd.DataFrame,
    now: pd.Timestamp,
    issue: pd.Timestamp,
    live: bool,
) -> Known:
    """The state at `now` for the plan of the time `issue`. `plan` has the rows of the last one.

    A fresh reading or entry is the state. An older one still counts if the last plan did not know
    it and has not switched those gensets since. Otherwise that plan is assumed to be followed.
    """
    second, entries = now.timestamp(), _entries(project, grid, issue, live)
    evidence = _newest_evidence(_measured(plant, channels, second), entries)
    stored, state = entries.iloc[:0].set_index("unit"), plant.at_rest()
    if advice := advice_of(plant, plan):
        made = plan["issue_time"].iloc[0]
        table = Table(project, "grid_states", grid)
        stored = table.read([f"{made:%Y-%m-%d}"], filters=[("time", "==", made)]).set_index("unit")
        state = _followed(plant, _before(plant, plan, stored), advice, second)
    knew = {unit: time.timestamp() for unit, time in stored["known_at"].dropna().items()}
    news = {
        unit: each
        for unit, each in evidence.items()
        if each.fresh_until >= second or each.time > knew.get(unit, -np.inf)
    }
    for g, name in enumerate(plant.names):
        found, units = news.get(name), plant.name_of == g
        if found is None or (found.fresh_until < second and state.since[units].max() > found.time):
            continue
        if found.units is not None:
            state.on[units], state.since[units], state.hours[units] = found.units
        else:
            counts = plant.running(state)
            counts[g] = min(found.value, plant.count[g])
            state = plant.switched(state, counts, -np.inf)
    out, back = _outages(plant, entries, second)
    stopped = plant.running(state) > plant.count - out
    state = plant.switched(state, np.minimum(plant.running(state), plant.count - out), second)
    if (found := news.get("battery")) and found.fresh_until >= second:
        state = state._replace(charge=min(found.value, plant.battery.energy_kwh))
    elif "battery" in evidence or plant.battery.charge is None:
        state = state._replace(charge=_charge(plant, plan, stored, found, second))
    units = [*plant.names, *["battery"] * bool(plant.fleet.battery)]
    fresh = {unit: each.origin for unit, each in news.items() if each.fresh_until >= second}
    origins = {unit: fresh.get(unit, ASSUMED) for unit in units}
    times = {unit: evidence[unit].time if unit in evidence else -np.inf for unit in units}
    taken_out = entries.dropna(subset="out_of_service").groupby("unit")["known_at"].last()
    for g in map(int, np.flatnonzero(out)):
        name = plant.names[g]
        time = taken_out[name].timestamp()
        # An outage of some units does not say how many of the others run.
        is_whole = out[g] == plant.count[g] or origins[name] != ASSUMED
        if stopped[g] or (is_whole and time + _FRESH >= second):
            origins[name], times[name] = ENTERED, time
    return Known(state, origins, times, out, back)


def store_state(
    project: Project,
    grid: str,
    plant: PowerHouse,
    known: Known,
    available: np.ndarray,
    issue: pd.Timestamp,
    live: bool,
) -> None:
    """Add the state that a plan starts from to `grid_states`. (G,) units are `available`."""
    state, rows = known.state, []
    for unit, origin in known.origins.items():
        row: dict[str, Any] = {"unit": unit, "origin": origin, "known_at": _time(known.times[unit])}
        if unit == "battery":
            rows.append(row | {"charge_kwh": round(state.charge, 4)})
            continue
        g = plant.names.index(unit)
        on, since, hours = (each[plant.name_of == g] for each in state[:3])
        row["running"], row["out_of_service"] = on.sum(), plant.count[g] - available[g]
        row["since"] = _time(since.max())
        row["out_until"] = _time(known.back[g] if known.out[g] else np.inf)
        row["numbers"] = " ".join(map(str, np.flatnonzero(on) + 1))
        row["switched_at"] = " ".join(f"{second:.0f}" for second in since)
        row["hours"] = " ".join(f"{each:.2f}" for each in hours)
        rows.append(row)
    table = Table(project, "grid_states", grid, "D")
    frame = pd.DataFrame(rows).assign(time=issue, replay=not live)
    table.upsert(frame.reindex(columns=table.read([]).columns), "time")
