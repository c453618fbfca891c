"""A product's regular time axis, in whole days."""

from dataclasses import dataclass
from datetime import datetime, time, timedelta

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds, utc_times
from pv_pipeline.features.history import Record
from pv_pipeline.sites.site import Product, Site

DAY = 86400
# Days turn at 21:00 solar time, so a day's sunshine is complete before any midnight issue.
_DAY_TURNS_AT = 21 * 3600


@dataclass(frozen=True)
class TimeAxis:
    """`size` timestamps, `step` seconds apart, from `start` (seconds since 1970)."""

    start: int
    step: int
    size: int

    @property
    def per_day(self) -> int:
        """The number of steps in 24 hours."""
        return DAY // self.step

    @property
    def seconds(self) -> np.ndarray:
        """(size,): every timestamp, in seconds since 1970."""
        return self.start + self.step * np.arange(self.size)

    def times(self, positions: np.ndarray) -> pd.DatetimeIndex:
        """The UTC times of `positions` on the axis."""
        return utc_times(self.start + self.step * positions)

    def positions(self, times: pd.DatetimeIndex) -> np.ndarray:
        """The last timestamp at or before each time."""
        return (epoch_seconds(times) - self.start) // self.step

    def resample(self, record: Record | None, values: np.ndarray | None = None) -> np.ndarray:
        """Mean of the readings that end in each interval; NaN if fewer than half are there.

        `values` defaults to the causal ones. A record coarser than the grid gives NaN between
        its timestamps.
        """
        if record is None:
            return np.full(self.size, np.nan)
        values = record.known() if values is None else values
        where = -((self.start - record.seconds) // self.step)
        keep = (where >= 0) & (where < self.size) & ~np.isnan(values)
        count = np.bincount(where[keep], minlength=self.size)
        total = np.bincount(where[keep], values[keep], minlength=self.size)
        enough = count >= self.step / record.step.total_seconds() / 2
        return np.where(enough, total / np.maximum(count, 1), np.nan)


def axis_over(first: float, last: float, step: int, phase: int, longitude: float) -> TimeAxis:
    """The whole days that hold `first` to `last`, with timestamps at `phase` past each step."""
    turn = phase + round((_DAY_TURNS_AT - longitude * 240) / step) * step + step
    start = turn + int((first - turn) // DAY) * DAY
    return TimeAxis(start, step, (int((last - start) // DAY) + 1) * (DAY // step))


def axis_phase(site: Site, product: Product, record: Record | None) -> int:
    """Seconds past each step at which timestamps fall: the site's clock, if the readings allow."""
    step = int(product.step.total_seconds())
    winter = datetime(2025, 1 if site.latitude >= 0 else 7, 15).date()
    at = min(product.times_of_day, default=time())
    phase = int(datetime.combine(winter, at, site.zone).timestamp())
    if record is not None and len(record.frame):
        phase -= (phase - int(record.seconds[0])) % int(record.step.total_seconds())
    return phase % step


def daily_issues(site: Site, at: time, first: pd.Timestamp, last: pd.Timestamp) -> np.ndarray:
    """Seconds since 1970 of `at` in local time, from the day before `first` to `last`'s.

    A time that a clock change skips falls after the change; one that it repeats, at the first.
    """
    start, end = (moment.tz_convert(site.zone).date() for moment in (first, last))
    days = (start + timedelta(days=n) for n in range(-1, (end - start).days + 2))
    return np.array([int(datetime.combine(day, at, site.zone).timestamp()) for day in days])


def issue_times(
    site: Site, product: Product, phase: int, first: pd.Timestamp, last: pd.Timestamp
) -> pd.DatetimeIndex:
    """The product's issue times from `first` to `last`, both included."""
    step = int(product.step.total_seconds())
    start, end = int(np.ceil(first.timestamp())), int(last.timestamp())
    if product.issue_at is None:
        return utc_times(np.arange(start + (phase - start) % step, end + 1, step))
    seconds = np.concatenate([daily_issues(site, at, first, last) for at in product.times_of_day])
    seconds = np.unique(seconds - (seconds - phase) % step)
    return utc_times(seconds[(seconds >= start) & (seconds <= end)])


def latest_issue_time(site: Site, product: Product, phase: int, now: pd.Timestamp) -> pd.Timestamp:
    """The product's last issue time at or before `now`."""
    return issue_times(site, product, phase, now - pd.Timedelta(days=3), now)[-1]
