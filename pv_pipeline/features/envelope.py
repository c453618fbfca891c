"""A clear-sky curve learned from the readings themselves.

Each day's curve is the physical one times a high quantile of reading ÷ physical at that point of
the sun's way over the days before. So it follows trackers, shading, clipping and slow changes of
level without being told of them, and never sees the day that it describes.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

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
    sigma = hours * values.shape[-1] / 24
    return gaussian_filter1d(values.astype(float), sigma, axis=-1, mode="wrap")


def pooled(level: np.ndarray, evidence: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
    """The level smoothed along the sun's way, and drawn to `prior` where little is known."""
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
