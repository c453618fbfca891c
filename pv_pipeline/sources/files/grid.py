"""Putting readings on one grid of interval ends. Times are UTC seconds."""

from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np

from pv_pipeline.sources.files.row_times import BEFORE_END


class Placement(NamedTuple):
    """Where each row goes, how far from that its own stamp says it is, and the sun's lag."""

    ends: np.ndarray
    drift: np.ndarray
    sun_lag: float


def drift_allowed(step: int) -> int:
    return min(step // 2, 59)


def _centred(offsets: np.ndarray, step: int) -> np.ndarray:
    return (offsets + step // 2) % step - step // 2


def _usual_offset(times: np.ndarray, step: int) -> int:
    """How far past a whole step most stamps fall, within half a step; 0 if they wander."""
    offsets = times[:: len(times) // 100_000 | 1] % step
    rough = round(np.angle(np.exp(2j * np.pi * offsets / step).sum()) * step / (2 * np.pi))
    deviations = np.sort(_centred(offsets - rough, step))
    middle = deviations[len(deviations) // 2]
    steady = (np.abs(deviations - middle) <= drift_allowed(step)).mean() >= 0.5
    return int(_centred(rough + middle, step)) if steady else 0


def place(times: np.ndarray, step: int, label: str, zone: tzinfo) -> Placement:
    """A stamp within a minute of the grid goes to it; any other to the next end, never earlier."""
    ends = times + int(BEFORE_END[label] * step)
    usual = _usual_offset(ends, step)
    allowed = drift_allowed(step)
    middle = int(ends[len(ends) // 2])
    clock = datetime.fromtimestamp(middle, zone).utcoffset()
    clock_seconds = int(clock.total_seconds()) if clock else 0
    lag = 0.0 if label == "instant" else step / 2
    if abs(usual) <= allowed:
        shift = -usual
    elif abs(local := int(_centred(np.array(usual + clock_seconds), step))) <= allowed:
        shift = -local
    elif label == "instant" or usual == -60:  # 10:59 is the last minute of the hour to 11:00
        shift = -usual % step
        lag += shift if label == "instant" else 0
    else:
        shift = round(usual / 60) * 60 - usual
    grid = -((usual + allowed - ends) // step) * step + usual
    return Placement(grid + shift, (ends - grid).astype(np.int32), lag)


def best_in_each(ends: np.ndarray, drift: np.ndarray, values: np.ndarray) -> np.ndarray | slice:
    """The rows to keep where sorted `ends` repeat: one with a value, and then the nearest."""
    if (np.diff(ends) > 0).all():
        return slice(None)
    order = np.lexsort((np.abs(drift), np.isnan(values), ends))
    return order[np.diff(ends[order], prepend=ends[0] - 1) > 0]
