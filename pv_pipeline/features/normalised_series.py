"""One variable on a product's time axis, with the scale that turns it into an index near 1.

Each day's curve is the physical curve times a high quantile of reading ÷ physical value, taken at
the same point between sunrise and sunset on earlier days. It therefore follows trackers, shading,
clipping and slow changes of level, and never uses the day that it describes.

The curve follows the sun's position instead of the time of day, because sunrise moves by up to an
hour in a month.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from pv_pipeline.core.frames import utc_times
from pv_pipeline.core.targets import traits_of
from pv_pipeline.features.history import Record
from pv_pipeline.features.time_axis import DAY, TimeAxis
from pv_pipeline.physics.sun import clear_value, noon_and_daylength, sun_position
from pv_pipeline.sites.site import Site

POINTS = 96
# From sunrise (-1) to sunset (1), and closest together there, where the light changes fastest.
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, POINTS)
_TWILIGHT_SECONDS = 400

# Shares of the peak: twilight that a clear-sky model omits, and too little light for an index.
_TWILIGHT = 0.01
_DIM = 0.02
_NIGHT_ZENITH = 91.5
_SUBSTEP = 900
# The sun is looked for this often, in seconds, so that a long interval cannot step over a day.
_SHORTEST_DAY = 1800


def _between(rows: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Each row interpolated at its own positions. NaN unless both neighbours are known."""
    at = np.clip(at, 0, rows.shape[1] - 1)
    left = np.minimum(at.astype(int), rows.shape[1] - 2).clip(0)
    before = np.take_along_axis(rows, left, 1)
    after = np.take_along_axis(rows, np.minimum(left + 1, rows.shape[1] - 1), 1)
    return before + (at - left) * (after - before)


@dataclass(frozen=True)
class Daylight:
    """Each day's `noon`, and the `half_length` of its daylight. Both are (days + 1, 1) steps."""

    noon: np.ndarray
    half_length: np.ndarray
    slots: int

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """(days, POINTS) from values on the grid."""
        at = self.noon + self.half_length * np.sin(_ANGLES)
        return _between(values.reshape(-1, self.slots), at[:-1])

    def at_slots(self, points: np.ndarray) -> np.ndarray:
        """(days + 1, slots) from (days + 1, POINTS)."""
        way = np.clip((np.arange(self.slots) - self.noon) / self.half_length, -1, 1)
        return _between(points, (np.arcsin(way) / np.pi + 0.5) * (POINTS - 1))


def daylight(axis: TimeAxis, site: Site, lag: int, days_later: int = 0) -> Daylight:
    """The daylight on each day of `axis`, for values centred `lag` seconds before their time."""
    starts = axis.start - lag + DAY * (np.arange(axis.size // axis.per_day + 1) + days_later)
    noon, length = noon_and_daylength(starts, site.latitude, site.longitude)
    half_length = np.minimum(length / 2 + _TWILIGHT_SECONDS + axis.step / 4, DAY / 2)
    return Daylight(
        (noon - starts)[:, None] / axis.step, half_length[:, None] / axis.step, axis.per_day
    )


WINDOW_DAYS = 30
CLEAR_QUANTILE = 0.9
_SMOOTHING_POINTS = 1.5
# With this many days of readings, they count as much as the long-term profile.
_PRIOR_DAYS = 2


def trailing_days(daily: np.ndarray, days: int) -> np.ndarray:
    """(days + 1, slots, window) view of (days, slots): row d holds only the days before d."""
    padded = np.vstack([np.full((days, daily.shape[1]), np.nan, daily.dtype), daily])
    return sliding_window_view(padded, days, axis=0)


def high_quantile(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The clear quantile along the last axis (0 where all is NaN), and how many samples it had."""
    ordered = np.sort(samples, axis=-1)
    count = (~np.isnan(ordered)).sum(axis=-1)
    rank = np.round(CLEAR_QUANTILE * np.maximum(count - 1, 0)).astype(int)
    return np.nan_to_num(np.take_along_axis(ordered, rank[..., None], -1)[..., 0]), count


def smooth_over_day(values: np.ndarray, hours: float) -> np.ndarray:
    """Smooth (..., steps of a day) around the clock, with a Gaussian deviation of `hours`."""
    sigma = hours * values.shape[-1] / 24
    return gaussian_filter1d(values.astype(float), sigma, axis=-1, mode="wrap")


def pooled(level: np.ndarray, evidence: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
    """The level smoothed from sunrise to sunset, and shrunk to `prior` where little is known."""
    total, evidence = gaussian_filter1d(
        np.array([level * evidence, evidence], float), _SMOOTHING_POINTS, mode="nearest"
    )
    return (total + _PRIOR_DAYS**2 * prior) / (evidence + _PRIOR_DAYS**2)


def clear_ratio(daily_ratio: np.ndarray, profile: np.ndarray | float) -> np.ndarray:
    """(days + 1, points): clear-day reading ÷ physical value, as known at the start of each day."""
    windows = trailing_days(daily_ratio.astype(np.float32), WINDOW_DAYS)
    blocks = [high_quantile(windows[day : day + 256]) for day in range(0, len(windows), 256)]
    level, count = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    return pooled(level, count**2, profile)


@dataclass(frozen=True)
class NormalisedSeries:
    """`values` are causal readings. The scale at timestamp t, as known on day d, is
    `base[t] * ratio[d, slot of t]`; `envelope` is that on t's own day.

    With late readings, `ratio_ahead` replaces `ratio` for the time that is forecast.
    """

    values: np.ndarray
    base: np.ndarray
    ratio: np.ndarray
    dim: float = 0.0
    ratio_ahead: np.ndarray | None = None

    @cached_property
    def envelope(self) -> np.ndarray:
        """The scale at each timestamp as it was known on that day, in the variable's unit."""
        return self.base * self.ratio[:-1].ravel()

    @cached_property
    def index(self) -> np.ndarray:
        """Values ÷ envelope. It is NaN where the envelope is no more than `dim`."""
        sunlit = self.envelope > self.dim
        return np.where(sunlit, self.values / np.where(sunlit, self.envelope, 1), np.nan)

    @cached_property
    def last_indexed(self) -> np.ndarray:
        """For each timestamp, the latest one up to it that has an index; -1 before the first."""
        return latest_known(self.index)

    @cached_property
    def _totals(self) -> np.ndarray:
        present = ~np.isnan(self.index)
        return np.cumsum(np.where(present, [self.values, self.envelope], 0), axis=1)

    def mean_index(self, ends: np.ndarray, steps: int) -> np.ndarray:
        """Readings ÷ scale, each summed over the `steps` timestamps up to `ends`."""
        value, scale = self._totals[:, ends] - self._totals[:, ends - steps]
        return np.where(scale > 1e-6, value / np.maximum(scale, 1e-6), np.nan)


def latest_known(values: np.ndarray) -> np.ndarray:
    """For each position, the latest one up to it whose value is not NaN; -1 before the first."""
    return np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))))


def plain_series(values: np.ndarray, axis: TimeAxis) -> NormalisedSeries:
    """A series with a scale of 1, so that its index equals its values."""
    days = axis.size // axis.per_day
    return NormalisedSeries(values, np.ones(axis.size), np.ones((days + 1, axis.per_day)))


def sun_timing(record: Record | None, step: int) -> tuple[int, bool]:
    """The seconds from a resampled value's centre to its timestamp, and if it is an instant."""
    if record is None or record.step.total_seconds() > step:
        return step // 2, False
    native, lag = record.step.total_seconds(), record.sun_lag.total_seconds()
    return round(lag + (step - native) / 2), native == step and lag != native / 2


def peak_of(variable: str, site: Site) -> float:
    """A constant of a solar variable's size: the plant's capacity in kW, or 1000 W/m²."""
    return traits_of(variable).size(site)


def sun_is_up(axis: TimeAxis, site: Site) -> np.ndarray:
    """Whether there is any light in each interval."""
    parts = max(2, -(-axis.step // _SHORTEST_DAY))
    edges = np.arange(-parts, (axis.size - 1) * parts + 1) * axis.step / parts + axis.start
    zenith = sun_position(utc_times(edges), site.latitude, site.longitude)["zenith"].to_numpy()
    sunlit = zenith < _NIGHT_ZENITH
    return sunlit[:-1].reshape(-1, parts).any(axis=1) | sunlit[parts::parts]


def clear_base(variable: str, site: Site, axis: TimeAxis, timing: tuple[int, bool]) -> np.ndarray:
    """The physical clear-sky value of each interval: zero at night, above zero by day."""
    lag, instant = timing
    parts = 1 if instant else -(-axis.step // _SUBSTEP)
    offsets = ((np.arange(parts) + 0.5) / parts - 0.5) * axis.step - lag
    up = sun_is_up(axis, site)
    clear = clear_value(variable, utc_times(axis.seconds[up, None] + offsets), site)
    base = np.zeros(axis.size)
    base[up] = clear.reshape(-1, parts).mean(axis=1) + _TWILIGHT * peak_of(variable, site)
    return base


def daily_ratio(values: np.ndarray, base: np.ndarray, light: Daylight) -> np.ndarray:
    """(days, points): reading ÷ physical value, from sunrise to sunset."""
    physical = light.at_points(base)
    readings = light.at_points(np.where(base > 0, values, 0))
    return readings / np.where(physical > 0, physical, np.nan)


def solar_series(
    values: np.ndarray,
    base: np.ndarray,
    light: Daylight,
    peak: float,
    profile: np.ndarray | float = 1.0,
    light_ahead: Daylight | None = None,
) -> NormalisedSeries:
    """A series that is scaled by a clear-sky curve learned from its own earlier values.

    `values`, the physical clear-sky `base` and `peak` are in the variable's unit. `profile` is the
    ratio of the curve to `base` that is assumed where there are few readings. `light_ahead` is the
    daylight of the day on which each day's readings become known, if that is a later day.
    """
    points = clear_ratio(daily_ratio(values, base, light), profile)
    # The floor keeps a scale to forecast with through a month-long outage.
    ratio = np.maximum(light.at_slots(points), 0.1)
    ahead = np.maximum(light_ahead.at_slots(points), 0.1) if light_ahead else None
    return NormalisedSeries(values, base, ratio, _DIM * peak, ahead)
