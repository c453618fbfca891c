"""A clear-sky curve that is learned from the readings.

Each day's curve is the physical curve times a high quantile of reading ÷ physical value, taken at
the same point between sunrise and sunset on earlier days. It therefore follows trackers, shading,
clipping and slow changes of level, and never uses the day that it describes.

The curve follows the sun's position instead of the time of day, because sunrise moves by up to an
hour in a month.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from pv_pipeline.features.time_axis import DAY, TimeAxis
from pv_pipeline.physics.sun import noon_and_daylength
from pv_pipeline.sites.site import Site

POINTS = 96
# From sunrise (-1) to sunset (1), and closest together there, where the light changes fastest.
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, POINTS)
_TWILIGHT_SECONDS = 400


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
