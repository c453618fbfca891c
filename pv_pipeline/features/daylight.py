"""A day's readings by how far the sun is on its way from rising to setting.

Sunrise moves by up to an hour in a month, so the same time on the clock is not the same sun.
"""

from dataclasses import dataclass

import numpy as np

from pv_pipeline.features.grid import DAY, Grid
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
    """Each day's `noon` and the `reach` of its light to either side, in slots, as (days + 1, 1)."""

    noon: np.ndarray
    reach: np.ndarray
    slots: int

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """(days, POINTS) from values on the grid."""
        at = self.noon + self.reach * np.sin(_ANGLES)
        return _between(values.reshape(-1, self.slots), at[:-1])

    def at_slots(self, points: np.ndarray) -> np.ndarray:
        """(days + 1, slots) from (days + 1, POINTS)."""
        way = np.clip((np.arange(self.slots) - self.noon) / self.reach, -1, 1)
        return _between(points, (np.arcsin(way) / np.pi + 0.5) * (POINTS - 1))


def daylight(grid: Grid, site: Site, lag: int) -> Daylight:
    """`lag` is how many seconds before its stamp a value is centred."""
    starts = grid.start - lag + DAY * np.arange(grid.size // grid.per_day + 1)
    noon, length = noon_and_daylength(starts, site.latitude, site.longitude)
    reach = np.minimum(length / 2 + _TWILIGHT_SECONDS + grid.step / 4, DAY / 2)
    return Daylight((noon - starts)[:, None] / grid.step, reach[:, None] / grid.step, grid.per_day)
