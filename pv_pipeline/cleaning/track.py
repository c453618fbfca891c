"""A channel with a value at every step, and statistics of its past for the cleaning rules."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds, known_mean, utc_times
from pv_pipeline.core.targets import Traits, traits_of
from pv_pipeline.physics.capacity import capacity_share
from pv_pipeline.physics.sun import sun_position
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel

# Every cleaned column depends only on the readings from LOOKBACK before its timestamp to LOOKAHEAD
# after it. The longest chain of rules is two reference periods and one run.
LOOKBACK = pd.Timedelta(days=60)
LOOKAHEAD = pd.Timedelta(days=3)

HOUR = 3600
DAY = 86400
REFERENCE_DAYS = 28
NEVER = np.iinfo(np.int64).max
# Longer intervals average away the shapes that identify frozen runs, outages and spikes.
COARSEST_STEP = 3 * HOUR
# No rule reaches further back than this to reject a reading.
LONGEST_RUN = 36 * HOUR
_BATCH = 5_000


@dataclass(frozen=True)
class Track:
    """`raw` at every timestamp in `seconds` (since 1970). `step` and `sun_lag` are seconds too."""

    site: Site
    variable: str
    seconds: np.ndarray
    raw: np.ndarray
    step: int
    sun_lag: int
    modelled: bool

    def __len__(self) -> int:
        return len(self.raw)

    @property
    def traits(self) -> Traits:
        """The variable's record in `core.targets`."""
        return traits_of(self.variable)

    def readings_in(self, seconds: float) -> int:
        """The number of whole steps in `seconds`."""
        return int(seconds // self.step)

    @cached_property
    def installed(self) -> np.ndarray:
        """The plant's capacity at each reading, as a multiple of its outer `capacity_kw`."""
        return capacity_share(self.site, self.variable, self.seconds, self.step, in_service=False)

    @cached_property
    def in_service(self) -> np.ndarray:
        """The part of `installed` that the plant's `availability` leaves in service."""
        return capacity_share(self.site, self.variable, self.seconds, self.step)

    @property
    def exports(self) -> bool:
        """Whether the variable is the load of a feeder that may export."""
        return self.traits.can_export and self.site.exports

    @cached_property
    def sun(self) -> pd.DataFrame:
        """The sun's `zenith` and `azimuth` in degrees, and `dni_extra` in W/m², at each reading."""
        times = utc_times(self.seconds - self.sun_lag)
        return sun_position(times, self.site.latitude, self.site.longitude)

    @cached_property
    def sun_height(self) -> np.ndarray:
        """The cosine of the zenith, and zero at night."""
        return np.maximum(np.cos(np.radians(self.sun["zenith"].to_numpy())), 0)

    @cached_property
    def least_zenith(self) -> np.ndarray:
        """A lower bound, in degrees, on the sun's zenith angle during each interval."""
        return np.maximum(self.sun["zenith"].to_numpy() - 15 * self.step / 2 / HOUR, 0)

    @cached_property
    def day(self) -> np.ndarray:
        """The number of each reading's day in mean solar time, so that no day ends in daylight."""
        days = (self.seconds + round(self.site.longitude * 240)) // DAY
        return days - days[0]

    @cached_property
    def _slot(self) -> np.ndarray:
        return np.arange(len(self)) - self.day.searchsorted(self.day)

    def _by_day(self, values: np.ndarray) -> np.ndarray:
        """(days, readings of a day), with NaN where a day has fewer."""
        table = np.full((self.day[-1] + 1, self._slot.max() + 1), np.nan)
        table[self.day, self._slot] = values
        return table

    def daily(self, values: np.ndarray, statistic: str) -> np.ndarray:
        """The "min", "median", "mean" or "max" of the known `values` for each day of `day`."""
        table = self._by_day(values)
        if statistic == "median":
            return row_quantile(table, 0.5)[0]
        if statistic == "mean":
            return known_mean(table, 1)
        return {"min": np.fmin, "max": np.fmax}[statistic].reduce(table, axis=1)

    def usual(
        self, daily: np.ndarray, quantile: float = 0.5, days: int = REFERENCE_DAYS
    ) -> np.ndarray:
        """At each timestamp, a quantile of a daily figure over the `days` before that day."""
        earlier = np.arange(len(daily))[:, None] - np.arange(1, days + 1)
        return row_quantile(values_at(daily, earlier), quantile)[0][self.day]

    def highest_today(self, values: np.ndarray) -> np.ndarray:
        """The day's highest value up to each timestamp."""
        table = self._by_day(np.where(np.isnan(values), -np.inf, values))
        return np.fmax.accumulate(table, axis=1)[self.day, self._slot]

    def resolution(self, values: np.ndarray) -> np.ndarray:
        """The meter's smallest step on recent days, or zero where none has been seen."""
        lags = (1, max(self.readings_in(DAY), 1))
        changes = np.abs([values - lagged(values, lag) for lag in lags])
        smallest = np.fmin.reduce(np.where(changes > 0, changes, np.nan))
        return np.nan_to_num(self.usual(self.daily(smallest, "min")))


def span(channel: Channel) -> tuple[int, int] | None:
    """The first and last timestamps that have a reading, in seconds."""
    present = np.flatnonzero(~np.isnan(channel.values.to_numpy(float, na_value=np.nan)))
    if not len(present):
        return None
    first, last = (channel.values.index[at].timestamp() for at in present[[0, -1]])
    return round(first), round(last)


def track_of(site: Site, channel: Channel, start: int, end: int) -> Track:
    """The channel at every timestamp of its grid from `start` to `end`."""
    step = round(channel.step.total_seconds())
    origin = round(channel.values.index[0].timestamp()) if len(channel.values) else 0
    seconds = np.arange(start + (origin - start) % step, end + 1, step)
    raw = np.full(len(seconds), np.nan)
    if len(seconds) and len(channel.values):
        timestamps = epoch_seconds(pd.DatetimeIndex(channel.values.index))
        inside = slice(*timestamps.searchsorted([seconds[0], seconds[-1] + 1]))
        values = channel.values.to_numpy(float, na_value=np.nan)
        raw[(timestamps[inside] - seconds[0]) // step] = values[inside]
    lag = round(channel.sun_lag.total_seconds())
    return Track(site, channel.variable, seconds, raw, step, lag, channel.modelled)


def lagged(values: np.ndarray, steps: int) -> np.ndarray:
    """The value `steps` earlier, or later if negative."""
    moved, kept = np.full(len(values), np.nan), max(len(values) - abs(steps), 0)
    if steps >= 0:
        moved[len(values) - kept :] = values[:kept]
    else:
        moved[:kept] = values[len(values) - kept :]
    return moved


def values_at(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The values at `positions`, in their shape. NaN outside the series."""
    inside = (positions >= 0) & (positions < len(values))
    return np.where(inside, values.take(positions, mode="clip"), np.nan)


def batches(mask: np.ndarray) -> list[np.ndarray]:
    """The positions where `mask` holds, in batches that bound the memory of a rule."""
    positions = np.flatnonzero(mask)
    return [positions[first : first + _BATCH] for first in range(0, len(positions), _BATCH)]


def median_before(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The median of the values that are present, these many steps earlier."""
    return row_quantile(np.column_stack([lagged(values, int(lag)) for lag in lags]), 0.5)[0]


def last_true(mask: np.ndarray) -> np.ndarray:
    """The latest position up to each one where `mask` holds, or -1."""
    return np.maximum.accumulate(np.where(mask, np.arange(len(mask)), -1))


def next_true(mask: np.ndarray) -> np.ndarray:
    """The first position from each one on where `mask` holds, or the length."""
    return len(mask) - 1 - last_true(mask[::-1])[::-1]


def found_at(alarm: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The position of the first alarm that covers each reading, or NEVER.

    An alarm at j covers `start[j]` to j, and `start` never decreases.
    """
    following = next_true(alarm)
    covered = np.append(start, NEVER)[following] <= np.arange(len(alarm))
    return np.where(covered, following, NEVER)


def row_quantile(rows: np.ndarray, *quantiles: float) -> list[np.ndarray]:
    """Quantiles of each row, ignoring NaN. `np.nanquantile` loops over rows in Python."""
    ordered = np.sort(rows, axis=1)
    last = np.maximum(np.count_nonzero(~np.isnan(rows), axis=1) - 1, 0)
    row = np.arange(len(rows))
    results = []
    for quantile in quantiles:
        rank = last * quantile
        below, above = (ordered[row, side(rank).astype(int)] for side in (np.floor, np.ceil))
        results.append(below + (above - below) * (rank % 1))
    return results
