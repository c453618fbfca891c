"""Which runs a site's issue times need, and which hours of previous runs. Hours count from 1970."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.sites.site import Site
from pv_pipeline.sources.open_meteo.client import RECHECK_SECONDS, day_of
from pv_pipeline.sources.open_meteo.hourly import (
    CLOUD_LAYERS,
    HOUR_SECONDS,
    USUAL_VARIABLES,
    Column,
)
from pv_pipeline.sources.open_meteo.ledger import (
    Ledger,
    Spans,
    difference,
    hours_in,
    shifted,
    spans_of,
)

RUN_HOURS = 6
DEFAULT_HORIZON = timedelta(days=2)

_RUN_SECONDS = RUN_HOURS * HOUR_SECONDS
MOST_DAYS_BEFORE = 7
CHUNK_DAYS = 92
# The archive may still fill a gap that is younger than this.
SETTLING_HOURS = 72

Wanted = Mapping[Column, np.ndarray]


class Run(NamedTuple):
    """The run that starts at the hour `start`, first needed at `needed_at` (seconds).

    It stands for all hours from `first`, which follows the start of the needed run before it.
    """

    first: int
    start: int
    needed_at: float

    @property
    def span(self) -> list[int]:
        """The hours that the run stands for in a ledger."""
        return [self.first, self.start]

    @property
    def choices(self) -> list[int]:
        """Its start, and that of the run before it, unless that one is needed in its own right."""
        return [start for start in (self.start, self.start - RUN_HOURS) if start >= self.first]


def first_single_run(model: str) -> date:
    """Return the day on which Open-Meteo's archive of a model's single runs begins."""
    return date(2024, 3, 14) if model == "ecmwf_ifs" else date(2026, 4, 2)


def first_previous_run(model: str) -> date:
    """Return a day before which Open-Meteo has no previous runs of a model."""
    return date(2025, 10, 1) if model == "ecmwf_ifs" else date(1970, 1, 1)


def longest_horizon(site: Site) -> timedelta:
    """Return the longest horizon among the site's products."""
    return max((product.horizon for product in site.forecasts.values()), default=DEFAULT_HORIZON)


def _issue_seconds(site: Site, delay: timedelta, first: int, last: int) -> Iterator[float]:
    """A product that is issued at every step needs each run as soon as it is published."""
    for at in {at for p in site.forecasts.values() for at in p.times_of_day or [None]} or {None}:
        if at is None:
            for start in range(first - first % RUN_HOURS, last, RUN_HOURS):
                yield start * HOUR_SECONDS + delay.total_seconds()
        else:
            for hour in range(first, last, 24):
                yield datetime.combine(day_of(hour), at, site.zone).timestamp()


def needed_runs(site: Site, delay: timedelta, first: int, last: int) -> list[Run]:
    """Return the needed runs that start from the hour `first` to the hour `last`, in order."""
    needed: dict[int, float] = {}
    for issue in sorted(_issue_seconds(site, delay, first - 96, last + 96)):
        needed.setdefault(int((issue - delay.total_seconds()) // _RUN_SECONDS) * RUN_HOURS, issue)
    return [
        Run(before + 1, start, needed[start])
        for before, start in pairwise(needed)
        if first <= start <= last
    ]


def runs_served(site: Site, delay: timedelta, known_at: float) -> Spans:
    """Return the runs that a current run replaces: those needed within 6 h after it became
    known."""
    hour = math.floor(known_at / HOUR_SECONDS)
    runs = needed_runs(site, delay, hour - 48, hour + RUN_HOURS)
    return [run.span for run in runs if 0 <= run.needed_at - known_at < _RUN_SECONDS]


def hour_of(moment: pd.Timestamp) -> int:
    """Return the hours since 1970, rounded down."""
    return math.floor(moment.timestamp() / HOUR_SECONDS)


def days_needed(horizon: timedelta, delay: timedelta) -> int:
    """Return how many days a run must reach to cover the horizon until the next run is
    published."""
    return math.ceil((horizon + delay + timedelta(hours=RUN_HOURS + 1)) / timedelta(days=1))


def notice(column: Column, delay: timedelta) -> timedelta:
    """Return the longest that a value of the column can be known before its time."""
    return timedelta(days=column.days_before) - delay


def previous_variables(extras: Sequence[str]) -> list[str]:
    """Return the variables to ask previous runs for, given a source's extra variables."""
    return [name for name in (*USUAL_VARIABLES, *extras) if name not in CLOUD_LAYERS]


def missing_hours(
    ledger: Ledger,
    start: pd.Timestamp,
    now: pd.Timestamp,
    days: int,
    delay: timedelta,
    runs: Spans | None = None,
    extras: Sequence[str] = (),
) -> Wanted:
    """Return each column's hours from `start` on that are not settled, and come from runs which
    started within `runs`; by default, from all that are published by `now`."""
    if runs is None:
        runs = [[0, hour_of(now - delay) // RUN_HOURS * RUN_HOURS]]
    missing = {}
    for days_before in range(1, days + 1):
        for variable in previous_variables(extras):
            column = Column(variable, days_before)
            unwanted = [[0, hour_of(start) - 1], *ledger.settled(column.key, now)]
            missing[column] = hours_in(difference(shifted(runs, 24 * days_before), unwanted))
    return missing


def in_chunks(missing: Wanted) -> list[Wanted]:
    """Divide the hours into requests. The newest come first, in case the link fails."""
    chunks: list[Wanted] = []
    for first_day, last_day in spans_of(np.concatenate(list(missing.values())) // 24):
        # Equal parts, because a short one could lie wholly in a gap and be taken for a fault.
        count = math.ceil((last_day - first_day + 1) / CHUNK_DAYS)
        for days in np.array_split(np.arange(first_day, last_day + 1), count):
            parts = {column: hours[np.isin(hours // 24, days)] for column, hours in missing.items()}
            chunks.append({column: hours for column, hours in parts.items() if len(hours)})
    return chunks[::-1]


def ledger_entry(table: pd.DataFrame, wanted: Wanted, ledger: Ledger, now: pd.Timestamp) -> Ledger:
    """Return the hours that a reply completes: those with a value, or with an old null."""
    entry, seconds = Ledger(ledger.settings), now.timestamp()
    for column, hours in wanted.items():
        key = column.key
        null = table[key].reindex(hours).isna().to_numpy()
        recent = hours >= hour_of(now) - SETTLING_HOURS
        doubted: Spans = []
        if table[key].isna().all():
            # A variable that has never come is not expected with the next run either.
            recent &= key in ledger.complete
            doubted = difference(spans_of(hours[~recent]), ledger.doubted.get(key, []))
        entry.doubted[key] = doubted
        entry.complete[key] = difference(spans_of(hours[~(null & recent)]), doubted)
        entry.paused += [
            (seconds + RECHECK_SECONDS, key, doubted),
            (seconds + RUN_HOURS * HOUR_SECONDS, key, spans_of(hours[null & recent])),
        ]
    return entry
