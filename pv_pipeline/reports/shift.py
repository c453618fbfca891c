"""What the operator on shift needs from a grid's plans: the state, what to do next, and how the
day has gone. Times are in the grid's time zone.

A page is read long after it was written. So it holds every step of the plan, each with the period
in which it applies, and the browser shows those that apply by its own clock.
"""

from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.core.targets import traits_of
from pv_pipeline.forecasting.grid.actions import Action, actions_of, interval_starts
from pv_pipeline.forecasting.grid.power_house import HOUR
from pv_pipeline.reports.metered import (
    GridMeters,
    Metered,
    genset_use,
    metered,
    midnight,
    read_delivered,
    series_of,
    total_power,
)
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.sites.site import Site
from pv_pipeline.storage.owner_status import OVERDUE_AFTER
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import parts_since, read_table

_POLICIES = ["forecast", "controller", "fixed_rule", "no_forecast", "perfect_foresight"]
# Less than this many kW is the planner's rounding.
_NEGLIGIBLE_KW = 0.01
# An action stays at the top for this long after its time, so that nobody misses it.
_DUE_FOR = pd.Timedelta(minutes=15)
# A state is shown as the present one for this long. The plan's expectation then takes its place.
_STATE_LASTS = pd.Timedelta(hours=2)
_COMPARED = pd.Timedelta(days=7)
_SHORTEST_BAR_SECONDS = 600
# What the plan expects of each quantity of the grid, and its column in `dispatch_plans`.
_EXPECTED = {"load": "load_kw", "renewables": "renewable_kw"}
_PAST_COLUMNS = "issue_time valid_time lead_minutes step_minutes unit kind running power_kw"


class Turn(NamedTuple):
    """The actions that are due at one time. They are the next ones from `first` until `last`.
    `before` and `after` are the numbers of gensets that run, by name."""

    time: pd.Timestamp
    actions: list[Action]
    before: dict[str, int]
    after: dict[str, int]
    first: pd.Timestamp | None
    last: pd.Timestamp


class Shortage(NamedTuple):
    """Consecutive intervals that lack up to `kw` of power or of reserve."""

    start: pd.Timestamp
    end: pd.Timestamp
    kw: float


class OutOfService(NamedTuple):
    """Gensets that cannot run. None is a `start` in the past, or an `end` that nobody knows."""

    name: str
    units: int
    start: pd.Timestamp | None
    end: pd.Timestamp | None


class Knowledge(NamedTuple):
    """How a part of the state is known, when it last was, and until when it is shown as present."""

    origin: str
    at: pd.Timestamp | None
    lasts: pd.Timestamp


class Day(NamedTuple):
    """A local day. `eve` is when the day before it begins."""

    date: date
    eve: pd.Timestamp
    start: pd.Timestamp
    end: pd.Timestamp


def day_of(moment: pd.Timestamp, zone: tzinfo) -> Day:
    """The day of a local time."""
    day = moment.date()
    return Day(day, *(midnight(day + timedelta(days=n), zone) for n in (-1, 0, 1)))


@dataclass(frozen=True)
class Plan:
    """A grid's newest plan. `rows` are from `dispatch_plans`, with each interval's `start`. `state`
    has the plan's rows of `grid_states` by unit. `fleet` is None if the grid's file is broken."""

    rows: pd.DataFrame
    state: pd.DataFrame
    fleet: GridFile | None
    zone: tzinfo
    written: pd.Timestamp

    @cached_property
    def first(self) -> pd.Series:
        """A row of the first interval, for what all its rows share."""
        return self.rows.iloc[0]

    @cached_property
    def intervals(self) -> pd.DataFrame:
        """One row of each interval, indexed by its end."""
        return self.rows.drop_duplicates("valid_time").set_index("valid_time")

    @property
    def end(self) -> pd.Timestamp:
        """When its last interval ends."""
        return self.intervals.index[-1]

    @property
    def now(self) -> pd.Timestamp:
        """The time that the page is written for. A replay is shown as it was when it was made."""
        return self.first["issue_time"] if self.first["replay"] else self.written

    @property
    def overdue_at(self) -> pd.Timestamp:
        """When a newer plan should have been made."""
        return self.first["issue_time"] + OVERDUE_AFTER

    @cached_property
    def has_battery(self) -> bool:
        """Whether it plans for a battery."""
        return bool((self.rows["kind"] == "battery").any())

    @property
    def is_for_another_file(self) -> bool:
        """Whether the grid's file has changed since the plan was made."""
        made_from = self.first["grid_file"]
        return bool(self.fleet and pd.notna(made_from) and made_from != self.fleet.digest())

    def of_kind(self, kind: str, column: str) -> pd.DataFrame:
        """A column of one kind of unit, with a row for each interval and a column for each unit."""
        rows = self.rows[self.rows["kind"] == kind]
        table = rows.pivot(index="valid_time", columns="unit", values=column).astype(float)
        return table.reindex(index=self.intervals.index, columns=rows["unit"].unique())

    def total(self, kind: str, column: str = "power_kw") -> pd.Series:
        """The sum over one kind of unit in each interval. It is NaN if there is no such unit."""
        rows = self.rows[self.rows["kind"] == kind]
        return rows.groupby("valid_time")[column].sum(min_count=1).reindex(self.intervals.index)

    @cached_property
    def units(self) -> dict[str, int]:
        """How many gensets there are of each name."""
        most = self.of_kind("generator", "running").max().clip(lower=1).astype(int).to_dict()
        listed = {each.name: each.count for each in self.fleet.generators} if self.fleet else {}
        return {name: max(count, listed.get(name, 1)) for name, count in most.items()}

    @cached_property
    def running(self) -> dict[str, int]:
        """How many gensets of each name ran when the plan was made."""
        rows = self.rows[self.rows["kind"] == "generator"].drop_duplicates("unit")
        before = rows["running"] - rows["starts"] + rows["stops"]
        return dict(zip(rows["unit"], before.astype(int), strict=True))

    @cached_property
    def turns(self) -> list[Turn]:
        """The plan's actions in order, with those of one time together."""
        turns, before = list[Turn](), self.running
        for time, some in groupby(actions_of(self.rows, self.fleet), lambda action: action.time):
            actions, after = list(some), dict(before)
            for action in actions:
                after[action.unit] += action.count if action.kind == "start" else -action.count
            if turns and turns[-1].last > time:
                turns[-1] = turns[-1]._replace(last=time)
            first = turns[-1].last if turns else None
            turns.append(Turn(time, actions, before, after, first, min(time + _DUE_FOR, self.end)))
            before = after
        return turns

    @cached_property
    def days(self) -> list[Day]:
        """The local days that the plan reaches into."""
        dates = pd.date_range(self.first["issue_time"].date(), self.intervals["start"].max().date())
        return [day_of(day, self.zone) for day in dates]

    def known(self, battery: bool) -> Knowledge:
        """How well the gensets or the battery are known: as well as their least certain unit."""
        rows = self.state[(self.state.index == "battery") == battery]
        origins = [name for name in ("entered", "measured") if (rows["origin"] == name).any()]
        times = rows["known_at"]
        at = times.min() if len(times) and times.notna().all() else None
        if at is None or (rows["origin"] == "assumed").any():
            return Knowledge("assumed", at, self.first["start"])
        return Knowledge(origins[0], at, at + _STATE_LASTS)

    @property
    def charge_kwh(self) -> float:
        """The battery's charge when the plan was made. It is NaN if that was not recorded."""
        return float(self.state["charge_kwh"].get("battery", np.nan))

    @cached_property
    def outages(self) -> list[OutOfService]:
        """What was out of service when the plan was made, and what the grid's file takes out."""
        found = []
        for generator in self.fleet.generators if self.fleet else ():
            for outage in generator.out_of_service:
                start, end = (
                    pd.Timestamp(at.replace(tzinfo=at.tzinfo or self.zone)).tz_convert(self.zone)
                    for at in (outage.start, outage.until)
                )
                if end > self.first["start"] and start < self.end:
                    found.append(OutOfService(generator.name, outage.count, start, end))
        begun = [each for each in found if each.start < self.first["valid_time"]]
        for name, units, until in self.state[["out_of_service", "out_until"]].itertuples():
            # The state also counts the units that the file takes out, but does not know how long.
            if (more := units - sum(each.units for each in begun if each.name == name)) > 0:
                found.append(OutOfService(name, int(more), None, None if pd.isna(until) else until))
        return found

    @cached_property
    def shortfalls(self) -> list[Shortage]:
        """When the plan cannot meet the expected demand, from now on."""
        return self._shortages(self.total("unserved"))

    @cached_property
    def thin_reserves(self) -> list[Shortage]:
        """When the plan meets the demand but cannot hold the whole reserve, from now on."""
        met = ~(self.total("unserved") > _NEGLIGIBLE_KW)
        return self._shortages(self.total("unserved", "reserve_kw").where(met))

    def _shortages(self, lacking: pd.Series) -> list[Shortage]:
        short = lacking > _NEGLIGIBLE_KW
        return [
            Shortage(self.intervals["start"][run.index[0]], run.index[-1], float(run.max()))
            for _, run in lacking[short].groupby((~short).cumsum()[short])
            if run.index[-1] > self.now
        ]

    @cached_property
    def thresholds(self) -> pd.DataFrame:
        """The rows that say at which power one more genset must start."""
        return self.rows.dropna(subset="start_above_kw").drop_duplicates("valid_time")


def _in_zone(rows: pd.DataFrame, zone: tzinfo) -> pd.DataFrame:
    times = rows.select_dtypes("datetimetz")
    return rows.assign(**{name: rows[name].dt.tz_convert(zone) for name in times})


def read_plan(
    project: Project, rows: pd.DataFrame, fleet: GridFile | None, zone: tzinfo, now: pd.Timestamp
) -> Plan:
    """One plan's rows of `dispatch_plans`, with the state that it started from."""
    rows = rows.assign(start=interval_starts(rows)).sort_values("valid_time", kind="stable")
    grid, issued = rows[["grid", "issue_time"]].iloc[0]
    parts = parts_since(project, "grid_states", grid, issued)
    state = read_table(project, "grid_states", grid, parts, filters=[("time", "=", issued)])
    state = state.sort_values("known_at", na_position="first").drop_duplicates("unit", keep="last")
    state = _in_zone(state, zone).set_index("unit")
    return Plan(_in_zone(rows, zone), state, fleet, zone, now.tz_convert(zone))


def _plans_in_force(project: Project, grid: str, plan: Plan, since: pd.Timestamp) -> pd.DataFrame:
    """The rows of each plan until the next one took over, with `start` and `end` in seconds."""
    since = since.tz_convert("UTC") - pd.Timedelta(days=2)
    parts = parts_since(project, "dispatch_plans", grid, since)
    columns = [*_PAST_COLUMNS.split(), "fuel_litres", *_EXPECTED.values()]
    filters = [("issue_time", ">=", since), ("replay", "=", bool(plan.first["replay"]))]
    filters.append(("issue_time", "<=", plan.first["issue_time"].tz_convert("UTC")))
    rows = read_table(project, "dispatch_plans", grid, parts, columns, filters, ["unit", "kind"])
    issues = rows["issue_time"]
    minutes = rows["step_minutes"].fillna(rows["lead_minutes"].groupby(issues).transform("min"))
    ends = epoch_seconds(rows["valid_time"])
    rows = rows.assign(start=ends - 60 * minutes.to_numpy(int), end=ends)
    rows["litres_per_hour"] = rows["fuel_litres"] * 60 / minutes
    replaced = rows.groupby("issue_time")["start"].min()[::-1].cummin().shift(fill_value=ends.max())
    rows["end"] = np.minimum(ends, replaced.reindex(issues).to_numpy())
    return rows[rows["start"] < rows["end"]].sort_values("start", kind="stable")


class Comparison(NamedTuple):
    """What was run and what was planned, over the `hours` between `first` and `last` that have both
    a plan and readings of every genset. `litres`, `starts` and `running_hours` are such pairs."""

    first: pd.Timestamp
    last: pd.Timestamp
    hours: float
    litres: tuple[float, float]
    starts: tuple[float, float]
    running_hours: tuple[float, float]
    fuel_is_metered: bool


class Course(NamedTuple):
    """The planned and the measured power in equal intervals, indexed by their ends, in kW.

    `planned` has a column for each kind of unit and each quantity that the plans expected, and
    `gensets` has one for each name. `measured` may have `load` and `generator`. `fuel` is in
    litres.
    """

    step: pd.Timedelta
    planned: pd.DataFrame
    gensets: pd.DataFrame
    measured: pd.DataFrame
    fuel: pd.Series
    modelled: bool

    def litres(self, day: Day) -> float:
        """The planned fuel of a day. It is NaN unless all of the day has a plan that meets the
        demand, because the fuel that a shortfall leaves unburned would look like a saving."""
        own = (self.fuel.index > day.start) & (self.fuel.index <= day.end)
        short = self.planned["unserved"][own].max() > _NEGLIGIBLE_KW
        return np.nan if short else float(self.fuel[own].sum(skipna=False))


class Record:
    """The plans that were in force in the last week, and what the grid's meters recorded."""

    def __init__(self, project: Project, grid: str, sites: list[Site], plan: Plan) -> None:
        self._plan, self._since = plan, plan.days[0].start - _COMPARED
        house = self._house = GridMeters(project, grid, self._since, plan.end)
        generators = plan.fleet.generators if plan.fleet else ()
        self._units = [(each, power) for each in generators for power in house.power(each)]
        self._has_readings = any(power.step for _, power in self._units)
        today = plan.days[0].start
        rows = _plans_in_force(project, grid, plan, self._since if self._has_readings else today)
        self._rows = dict(iter(rows.groupby("unit", observed=True)))
        self._demand = [
            series_of(rows, rows["kw"])
            for site in sites
            for target, rows in read_delivered(project, site, today, plan.end).items()
            if traits_of(target).net_load_sign > 0
        ]
        # The first interval is left out, because a plan may begin in the middle of a step.
        shortest = np.diff(epoch_seconds(plan.intervals.index)).min(initial=HOUR)
        self._step = max(int(shortest), _SHORTEST_BAR_SECONDS)

    def _planned(self, kind: str, column: str) -> dict[str, Metered]:
        return {
            unit: metered(rows["start"].to_numpy(), rows["end"].to_numpy(), rows[column])
            for unit, rows in self._rows.items()
            if rows["kind"].iloc[0] == kind
        }

    def _sum(self, kind: str, column: str, edges: np.ndarray) -> np.ndarray:
        """Units come and go with the grid's file, so only a time without any of them is NaN."""
        means = {unit: each.means(edges) for unit, each in self._planned(kind, column).items()}
        return pd.DataFrame(means, range(len(edges) - 1)).sum(axis=1, min_count=1).to_numpy(float)

    @cached_property
    def course(self) -> Course:
        """The power in all the days that the newest plan reaches into."""
        start, end = self._plan.days[0].start, self._plan.days[-1].end
        step = pd.Timedelta(seconds=self._step)
        times = pd.date_range(start, periods=1 - (start - end) // step, freq=step)
        edges, ends = epoch_seconds(times), times[1:]
        kinds = ("generator", "battery", "curtailed", "unserved")
        planned = {kind: self._sum(kind, "power_kw", edges) for kind in kinds}
        planned |= {name: self._sum("unserved", key, edges) for name, key in _EXPECTED.items()}
        names = {n: own.means(edges) for n, own in self._planned("generator", "power_kw").items()}
        meters = {"load": self._demand, "generator": [power for _, power in self._units]}
        # A replay shows only what was known when it was made.
        seen = np.where(ends <= self._plan.now, 1, np.nan)
        measured = {name: seen * total_power(some, edges) for name, some in meters.items() if some}
        return Course(
            step,
            pd.DataFrame(planned, ends),
            pd.DataFrame(names, ends, [name for name in self._plan.units if name in names]),
            pd.DataFrame(measured, ends).dropna(axis=1, how="all"),
            pd.Series(self._sum("generator", "litres_per_hour", edges) * self._step / HOUR, ends),
            any(each.modelled for some in meters.values() for each in some),
        )

    @cached_property
    def comparison(self) -> Comparison | None:
        """What was really run against the plans, or None if no time has both."""
        if not self._has_readings:
            return None
        step = pd.Timedelta(seconds=self._step)
        times = pd.date_range(self._since, self._plan.end, freq=step)
        edges = epoch_seconds(times)
        running = self._sum("generator", "running", edges)
        both = ~np.isnan(running + total_power((power for _, power in self._units), edges))
        if not both.any():
            return None
        uses = [genset_use(generator, power, edges) for generator, power in self._units]
        real = {name: sum(use[name][both].sum() for use in uses) for name in uses[0]}
        hours, fuel = self._step / HOUR, self._house.fuel.means(edges)[both]
        starts = [
            each.rises(edges)[both] for each in self._planned("generator", "running").values()
        ]
        is_metered = not np.isnan(fuel).any()
        return Comparison(
            times[:-1][both][0],
            times[1:][both][-1],
            both.sum() * hours,
            (
                fuel.sum() * hours if is_metered else real["litres"],
                self._sum("generator", "litres_per_hour", edges)[both].sum() * hours,
            ),
            (real["starts"], np.sum(starts)),
            (real["hours"], running[both].sum() * hours),
            is_metered,
        )


def read_policies(project: Project, grid: str, zone: tzinfo) -> pd.DataFrame:
    """The rows of `dispatch_scores` by policy, with ours first and times in `zone`."""
    rows = _in_zone(read_table(project, "dispatch_scores", grid), zone).set_index("policy")
    return rows.loc[
        [name for name in dict.fromkeys([*_POLICIES, *rows.index]) if name in rows.index]
    ]
