"""A wind farm's power curve by direction, learned from forecast wind and measured power.

It maps the forecast, not the true wind, so it also absorbs the weather model's bias. Where there
are few readings it tends to the curve of all directions, and that one to the generic curve.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from pv_pipeline.physics.wind import farm_power
from pv_pipeline.sites.plant import WindFarm

_SECTORS = 16
_SPEED_STEP = 0.5
_SPEEDS = np.arange(0, 40, _SPEED_STEP)
# A row for each sector, and a last one for an unknown direction. Values are shares of capacity.
CURVE_SHAPE = (_SECTORS + 1, len(_SPEEDS))
# With this many hours of readings in a cell, they count as much as the curve that it tends to.
_PRIOR_HOURS = 3
# The deviation of a forecast of wind speed: in m/s, and as a share of the speed.
_SPEED_ERROR = (1.0, 0.12)


def speed_deviation(speed: np.ndarray) -> np.ndarray:
    """The assumed standard deviation of the error of a forecast `speed`. Both are in m/s."""
    return _SPEED_ERROR[0] + _SPEED_ERROR[1] * speed


def _sector(direction: np.ndarray) -> np.ndarray:
    return np.nan_to_num(direction) / (2 * np.pi) * _SECTORS % _SECTORS


def fit_power_curve(
    farm: WindFarm, speed: np.ndarray, direction: np.ndarray, power: np.ndarray, hours: float
) -> tuple[float, ...]:
    """A flat table of CURVE_SHAPE, from samples that each stand for `hours`.

    `speed` is in m/s at the hubs, `direction` in radians or NaN, and `power` in kW.
    """
    column = np.clip(np.round(speed / _SPEED_STEP), 0, len(_SPEEDS) - 1).astype(int)
    row = np.where(np.isnan(direction), _SECTORS, np.round(_sector(direction)) % _SECTORS)
    counts, totals = np.zeros((2, *CURVE_SHAPE))
    np.add.at(counts, (row.astype(int), column), hours)
    np.add.at(totals, (row.astype(int), column), hours * power / farm.capacity_kw)

    def shrunk(total: np.ndarray, count: np.ndarray, prior: np.ndarray, width: float) -> np.ndarray:
        excess, evidence = (
            gaussian_filter(cells, (0.6, width), mode=("wrap", "nearest"))
            for cells in (total - count * prior, count)
        )
        return prior + excess / (evidence + _PRIOR_HOURS)

    generic = farm_power(_SPEEDS, farm) / farm.capacity_kw
    overall = shrunk(totals.sum(axis=0)[None], counts.sum(axis=0)[None], generic, 1.5)
    sectors = shrunk(totals[:-1], counts[:-1], overall, 3)
    return tuple(np.vstack([sectors, overall]).clip(0).round(4).ravel())


def curve_power(
    curve: tuple[float, ...] | None, farm: WindFarm, speed: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """The power in kW by a learned curve, or by the generic one for None. NaN stays NaN."""
    if curve is None:
        return farm_power(speed, farm)
    table = np.reshape(curve, CURVE_SHAPE) * farm.capacity_kw
    column = np.clip(np.nan_to_num(speed) / _SPEED_STEP, 0, len(_SPEEDS) - 1)
    power = map_coordinates(table[:-1], [_sector(direction), column], order=1, mode="grid-wrap")
    return np.where(np.isnan(direction + speed), np.interp(speed, _SPEEDS, table[-1]), power)
