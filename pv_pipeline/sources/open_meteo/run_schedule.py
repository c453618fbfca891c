"""Which run of the weather model each issue time of a site needs. Hours count from 1970."""

import math
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from pv_pipeline.sites.site import Site
from pv_pipeline.sources.open_meteo.client import day_of
from pv_pipeline.sources.open_meteo.hourly import HOUR_SECONDS
from pv_pipeline.sources.open_meteo.ledger import Spans

RUN_HOURS = 6
DEFAULT_HORIZON = timedelta(days=2)

_RUN_SECONDS = RUN_HOURS * HOUR_SECONDS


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
