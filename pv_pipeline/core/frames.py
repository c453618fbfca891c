"""Small operations on frames, on arrays with gaps, and on times."""

from collections.abc import Iterable

import numpy as np
import pandas as pd


def known_mean(values: np.ndarray, axis: int, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """A mean that skips NaN, and is NaN without a warning where nothing is known."""
    weights = np.where(np.isnan(values), 0, weights)
    total = weights.sum(axis)
    return np.nansum(values * weights, axis) / np.where(total > 0, total, np.nan)


def first_known(*choices: np.ndarray) -> np.ndarray:
    """For each element, the first of `choices` that is not NaN. The arrays are broadcast."""
    result = choices[0]
    for choice in choices[1:]:
        result = np.where(np.isnan(result), choice, result)
    return result


def epoch_seconds(times: pd.DatetimeIndex | pd.Series) -> np.ndarray:
    """Seconds since 1970 of zone-aware times."""
    index = pd.DatetimeIndex(times)
    if index.tz is None:
        raise ValueError("times need a time zone")
    return index.as_unit("s").asi8


def utc_times(seconds: np.ndarray) -> pd.DatetimeIndex:
    """A flat UTC index from seconds since 1970, in an array of any shape."""
    naive = np.asarray(seconds, dtype="int64").ravel().astype("datetime64[s]")
    return pd.DatetimeIndex(naive, tz="UTC").as_unit("us")


def repeated(value: str, count: int) -> pd.Categorical:
    """A text column of one value, without a string for each row."""
    return pd.Categorical.from_codes(np.zeros(count, np.int8), [value])


def stacked(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all the frames in one frame, which has no columns if there are no rows."""
    some = [frame for frame in frames if len(frame)]
    return pd.concat(some, ignore_index=True) if some else pd.DataFrame()
