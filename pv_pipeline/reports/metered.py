"""What a grid's meters recorded, summed over any intervals. A gap adds nothing, and is counted.

Times are seconds since 1970. `edges` are the (N + 1,) bounds of N consecutive intervals.
"""

from collections.abc import Iterable
from datetime import date, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.flags import KEPT
from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.core.targets import traits_of
from pv_pipeline.forecasting.grid.power_house import HOUR, RUNS_ABOVE, litres_per_hour
from pv_pipeline.sites.grid_file import Generator
from pv_pipeline.sites.site import Site, site_tasks
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import parts_since, read_table

_COLUMNS = ["time", "variable", "value", "step_seconds", "modelled"]


class Metered(NamedTuple):
    """The mean `values` of intervals that are in order of time. A gap has no interval."""

    starts: np.ndarray
    ends: np.ndarray
    values: np.ndarray
    modelled: bool = False

    @property
    def step(self) -> int:
        """The length of its longest interval, in seconds. It is 0 if there is none."""
        return int((self.ends - self.starts).max(initial=0))

    def totals(self, edges: np.ndarray) -> np.ndarray:
        """(N,) sums of value times hours, such as kWh from kW."""
        if not len(self.values):
            return np.zeros(len(edges) - 1)
        so_far = np.r_[0, np.cumsum(self.values * (self.ends - self.starts))]
        times = np.column_stack([self.starts, self.ends]).ravel()
        return np.diff(np.interp(edges, times, so_far.repeat(2)[1:-1])) / HOUR

    def coverage(self, edges: np.ndarray) -> np.ndarray:
        """(N,) shares of each interval that have a value, from 0 to 1."""
        hours = self._replace(values=np.ones(len(self.values))).totals(edges)
        return np.round(hours * HOUR / np.diff(edges), 9)

    def means(self, edges: np.ndarray) -> np.ndarray:
        """(N,) means, with NaN for an interval that has any gap."""
        means = self.totals(edges) * HOUR / np.diff(edges)
        return np.where(self.coverage(edges) == 1, means, np.nan)

    def rises(self, edges: np.ndarray) -> np.ndarray:
        """(N,) sums of the rises from one value to the next, such as the starts of gensets."""
        rises = np.maximum(np.diff(self.values), 0)
        # Half a second later, so that a rise on the last edge belongs to no interval.
        return np.histogram(self.starts[1:] + 0.5, edges, weights=rises)[0]


def metered(
    starts: np.ndarray, ends: np.ndarray, values: object, modelled: bool = False
) -> Metered:
    """A series from intervals in order of time. Those whose value is NaN become gaps."""
    numbers = np.asarray(values, float)
    starts = np.maximum(starts, np.r_[starts[:1], ends[:-1]])
    known = ~np.isnan(numbers) & (ends > starts)
    return Metered(starts[known], ends[known], numbers[known], modelled)


def series_of(rows: pd.DataFrame, values: object) -> Metered:
    """A series with the intervals of one variable's rows of readings or observations."""
    ends = epoch_seconds(rows["time"])
    starts = ends - rows["step_seconds"].to_numpy(int)
    return metered(starts, ends, values, bool(rows["modelled"].to_numpy().any()))


def total_power(series: Iterable[Metered], edges: np.ndarray) -> np.ndarray:
    """(N,) sums of the means of several meters, with NaN where any of them has a gap."""
    return sum((each.means(edges) for each in series), np.zeros(len(edges) - 1))


def midnight(day: date, zone: tzinfo) -> pd.Timestamp:
    """The first moment of a local day, also where the clock skips or repeats midnight."""
    return pd.Timestamp(day).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def _read(
    project: Project, table: str, owner: str, more: list[str], span: Iterable[pd.Timestamp]
) -> pd.DataFrame:
    start, end = (moment.tz_convert("UTC") for moment in span)
    # A day more, for a long interval that begins inside the span.
    filters = [("time", ">", start), ("time", "<=", end + pd.Timedelta(days=1))]
    parts = parts_since(project, table, owner, start)
    rows = read_table(project, table, owner, parts, [*_COLUMNS, *more], filters)
    return rows.sort_values("time", kind="stable")


def read_delivered(
    project: Project, site: Site, start: pd.Timestamp, end: pd.Timestamp
) -> dict[str, pd.DataFrame]:
    """A site's observations of each target that counts in net load, with the column `kw`.

    `kw` is what passed the meter. It is NaN where a reading is missing or was rejected, even if
    cleaning has filled the gap, except that PV gives nothing with the sun down.
    """
    rows = _read(project, "observations", site.id, ["raw_value", "flag", "measured"], (start, end))
    known = rows["measured"] | rows["flag"].str.endswith("+night")
    # At a set-point, `value` is an estimate of the available power.
    rows["kw"] = rows["value"].where(known, rows["raw_value"].where(rows["flag"].isin(KEPT)))
    targets = dict.fromkeys(name for _, name in site_tasks(site) if traits_of(name).net_load_sign)
    return {target: rows[rows["variable"] == target] for target in targets}


class GridMeters:
    """The readings of a grid's own sources, from `start` to `end`."""

    def __init__(self, project: Project, grid: str, start: pd.Timestamp, end: pd.Timestamp) -> None:
        # The day before tells whether a genset was started in the first interval.
        rows = _read(project, "grid_readings", grid, [], (start - pd.Timedelta(days=1), end))
        rows = rows.sort_values(["time", "modelled"]).drop_duplicates(["variable", "time"])
        self._series = {
            name: series_of(own, own["value"]) for name, own in rows.groupby("variable")
        }

    def _named(self, variable: str) -> Metered:
        return self._series.get(variable) or Metered(*np.zeros((3, 0)))

    def power(self, generator: Generator) -> list[Metered]:
        """The kW of each unit of a generator. The series of a unit without readings is empty."""
        return [self._named(f"power.{generator.name}.{n + 1}") for n in range(generator.count)]

    @property
    def fuel(self) -> Metered:
        """The fuel meter, in litres an hour."""
        fuel = self._named("fuel")
        return fuel._replace(values=fuel.values * HOUR / (fuel.ends - fuel.starts))


def genset_use(generator: Generator, power: Metered, edges: np.ndarray) -> dict[str, np.ndarray]:
    """One unit's (N,) `kwh`, `hours` and `starts`, and its `litres` by its fuel curve."""
    runs = (power.values > RUNS_ABOVE * generator.capacity_kw).astype(float)
    running = power._replace(values=runs)
    burning = power._replace(values=runs * litres_per_hour(generator, power.values))
    starts = running.rises(edges)
    return {
        "kwh": power.totals(edges),
        "hours": running.totals(edges),
        "starts": starts,
        "litres": burning.totals(edges) + starts * generator.litres_per_start,
    }
