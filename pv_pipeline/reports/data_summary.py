"""What a site's page says of its readings and its plant: flags, a map by day and hour, the last
hours, capacity, declared outages and curtailment."""

from collections import Counter
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.flags import KEPT
from pv_pipeline.core.targets import TARGET_TRAITS, traits_of
from pv_pipeline.reports.outlook import Outlook
from pv_pipeline.sites.site import Site
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import part_files, parts_since, read_table

MARKS = ("missing", "rejected", "filled", "outage", "night")
# A cell of the map is marked if at least this share of its readings is flagged.
MARKED_SHARE = 0.25

_MAX_COLUMNS = 450
_RECENT_INTERVALS = 12
_PARTS_AT_ONCE = 15
_HELD_DOWN = ("outage", "curtailment", "unavailable", "load_shedding", "derated")
_COLUMNS = ["time", "variable", "value", "flag", "sun_lag_seconds", "modelled"]
_CURTAILMENT_DAYS = (30, 365)


class DataMap(NamedTuple):
    """Readings by hour and day. `values` holds means and `marks` holds positions in `MARKS`. Both
    have the shape (24, columns), with NaN where there is nothing."""

    days: pd.DatetimeIndex
    days_in_column: int
    values: np.ndarray
    marks: np.ndarray


class Readings(NamedTuple):
    """The summary of one variable. `flags` counts the intervals that have each flag."""

    variable: str
    first: pd.Timestamp
    last: pd.Timestamp
    modelled: bool
    flags: Counter[str]
    map: DataMap | None

    def share(self, *marks: str | None) -> float:
        """Per cent of the intervals that have one of these marks."""
        some = sum(count for flag, count in self.flags.items() if mark_of(flag) in marks)
        return 100 * some / self.flags.total()


def mark_of(flag: str) -> str | None:
    """Which of `MARKS` a flag belongs to; None for a good reading."""
    reason, _, fill = flag.partition("+")
    if reason in KEPT:
        return "outage" if reason in _HELD_DOWN else None
    if reason != "missing":
        return "rejected"
    return {"": "missing", "night": "night"}.get(fill, "filled")


def _by_hour(rows: pd.DataFrame, zone: tzinfo) -> pd.DataFrame:
    """Sums for each hour since 1970, in local time. Filled values do not count as readings."""
    centres = rows["time"] - rows["sun_lag_seconds"].to_numpy().astype("timedelta64[s]")
    local = centres.dt.tz_convert(zone).dt.tz_localize(None).to_numpy()
    hours = local.astype("datetime64[h]").astype(np.int64)
    marks = np.array([mark_of(flag) or "" for flag in rows["flag"].cat.categories])
    codes, values = rows["flag"].cat.codes.to_numpy(), rows["value"].to_numpy()
    read = np.isin(marks, ["", "outage"])[codes] & ~np.isnan(values)
    terms = {"rows": None, "read": read, "sum": np.where(read, values, 0)}
    terms |= {mark: (marks == mark)[codes] for mark in MARKS}
    start = hours.min()
    sums = pd.DataFrame({name: np.bincount(hours - start, term) for name, term in terms.items()})
    return sums.set_index(sums.index + start)


def _data_map(hourly: pd.DataFrame) -> DataMap:
    day, hour = np.divmod(hourly.index.to_numpy(), 24)
    width = int(np.ptp(day)) // _MAX_COLUMNS + 1
    column = (day - day.min()) // width
    columns = column.max() + 1
    sums = {
        name: np.bincount(hour * columns + column, hourly[name], 24 * columns).reshape(24, -1)
        for name in hourly
    }
    counts = np.stack([sums[mark] for mark in MARKS])
    marked = (sums["rows"] > 0) & (counts.sum(axis=0) >= MARKED_SHARE * sums["rows"])
    return DataMap(
        pd.date_range(pd.Timestamp(day.min(), unit="D"), periods=columns, freq=f"{width}D"),
        width,
        sums["sum"] / np.where(sums["read"] > 0, sums["read"], np.nan),
        np.where(marked, counts.argmax(axis=0), np.nan),
    )


def summarise_readings(project: Project, site: Site, targets: list[str]) -> list[Readings]:
    """A summary of each variable. Targets come first and have a map. At a site with no targets,
    generation, load and irradiance have one."""
    mapped = targets or ["pv_power", "wind_power", "load", "ghi"]
    found: dict[str, Readings] = {}
    hourly: dict[str, list[pd.DataFrame]] = {}
    names = [path.stem for path in part_files(project, "observations", site.id)]
    # Some files at a time, so that a long record never has to fit in memory.
    for start in range(0, len(names), _PARTS_AT_ONCE):
        some = names[start : start + _PARTS_AT_ONCE]
        part = read_table(
            project, "observations", site.id, some, _COLUMNS, None, ["variable", "flag"]
        )
        for variable, rows in part.groupby("variable", observed=True):
            first, last = (rows["time"].agg(end).tz_convert(site.zone) for end in ("min", "max"))
            flags = +Counter(rows["flag"].value_counts().to_dict())
            modelled = bool(rows["modelled"].any())
            if old := found.get(variable):
                first, flags, modelled = old.first, flags + old.flags, modelled or old.modelled
            found[variable] = Readings(variable, first, last, modelled, flags, None)
            if variable in mapped:
                hourly.setdefault(variable, []).append(_by_hour(rows, site.zone))
    for variable, parts in hourly.items():
        found[variable] = found[variable]._replace(map=_data_map(pd.concat(parts)))
    return [found[variable] for variable in dict.fromkeys([*mapped, *found]) if variable in found]


def recent_readings(project: Project, site: Site, outlook: Outlook) -> pd.Series | None:
    """Measurements for the forecast's intervals and a few before them. An interval that lacks any
    of its readings is NaN. The series is named `measured` or `modelled`."""
    step, ends = outlook.step, outlook.rows.index
    before = min(max(len(ends) // 2, _RECENT_INTERVALS), pd.Timedelta(days=1) // step)
    axis = pd.date_range(end=ends[-1], periods=before + len(ends), freq=step)
    start, end = (axis[0] - step).tz_convert("UTC"), axis[-1].tz_convert("UTC")
    rows = read_table(
        project,
        "observations",
        site.id,
        parts_since(project, "observations", site.id, start),
        ["time", "value", "measured", "step_seconds", "modelled"],
        [("variable", "=", outlook.target), ("time", ">", start), ("time", "<=", end)],
    )
    rows = rows[rows["measured"]]
    slots = rows.groupby(-((start - rows["time"]) // step) - 1)
    whole = slots["step_seconds"].sum() == step.total_seconds()
    values = slots["value"].mean()[whole].reindex(range(len(axis)))
    if values.isna().all():
        return None
    return pd.Series(
        values.to_numpy(), axis, name="modelled" if rows["modelled"].any() else "measured"
    )


class Declared(NamedTuple):
    """A change of capacity, which has no `end`, or an outage. `kw` is the capacity that remains."""

    target: str
    start: pd.Timestamp
    end: pd.Timestamp | None
    kw: float

    def affects(self, outlook: Outlook) -> bool:
        """Whether an outage overlaps a forecast of its plant, or a change falls inside it."""
        ends = outlook.rows.index
        begun, over = self.start < ends[-1], (self.end or self.start) <= ends[0] - outlook.step
        return self.target == outlook.target and begun and not over


def declared(site: Site) -> list[Declared]:
    """The changes and outages of a site's plants in local time, newest first."""

    def local(moment: pd.Timestamp) -> pd.Timestamp:
        return pd.Timestamp(site.moment(moment)).tz_convert(site.zone)

    found = []
    for target, traits in TARGET_TRAITS.items():
        if plant := traits.plant_at(site):
            found += [Declared(target, local(c.start), None, c.capacity_kw) for c in plant.changes]
            found += [
                Declared(target, local(a.start), local(a.until), a.kw) for a in plant.availability
            ]
    return sorted(found, key=lambda each: each.start, reverse=True)


def capacities(sites: list[Site], now: pd.Timestamp) -> dict[str, float]:
    """The installed kW of these sites together at `now`, by the target of each kind of plant."""
    totals: dict[str, float] = {}
    for site in sites:
        changes = [each for each in declared(site) if each.end is None and each.start <= now]
        for target in TARGET_TRAITS:
            if first := traits_of(target).capacity_kw(site):
                latest = next((each.kw for each in changes if each.target == target), first)
                totals[target] = totals.get(target, 0) + latest
    return totals


class Curtailment(NamedTuple):
    """A plant's curtailment in the last `days` of its readings. `lost_kwh` is an estimate, and
    `share` is in per cent of the available energy. Both are None without a set-point."""

    days: int
    hours: float
    lost_kwh: float | None
    share: float | None


def read_curtailment(
    project: Project, site: Site, target: str, first: pd.Timestamp, last: pd.Timestamp
) -> list[Curtailment]:
    """The curtailment of the last month and the last year of the readings, which run from `first`
    to `last`. It is empty if that year has none."""
    start = last.tz_convert("UTC") - pd.Timedelta(days=max(_CURTAILMENT_DAYS))
    rows = read_table(
        project,
        "observations",
        site.id,
        parts_since(project, "observations", site.id, start),
        ["time", "value", "raw_value", "flag", "measured", "step_seconds"],
        [("variable", "=", target), ("time", ">", start)],
        ["flag"],
    )
    found, length = [], (last - first).days + 1
    for days in sorted({min(days, length) for days in _CURTAILMENT_DAYS}):
        some = rows[rows["time"] > last - pd.Timedelta(days=days)]
        hours, held = some["step_seconds"] / 3600, some["flag"] == "curtailment"
        # At a set-point, `value` is the estimated available power and `raw_value` the delivered.
        estimated = held & ~some["measured"]
        lost = ((some["value"] - some["raw_value"]).clip(lower=0) * hours)[estimated].sum()
        share = 100 * lost / ((some["value"] * hours).sum() or 1)
        loss = (None, None) if held.any() and not estimated.any() else (lost, share)
        found.append(Curtailment(days, hours[held].sum(), *loss))
    return found if found[-1].hours else []
