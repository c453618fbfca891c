"""Paths that are coherent across leads, sites and targets, and the figures of each whole day.

A Gaussian copula joins the forecasts (Pinson and others 2009). Each part's errors persist from
lead to lead, and the parts' errors move together as they have in the past.
"""

from datetime import timedelta, tzinfo
from functools import lru_cache
from itertools import pairwise, product

import numpy as np
import pandas as pd

from pv_pipeline.forecasting.copula import evenly_spread, interpolation, lowest_values, square_root

PATHS = 500
_HOUR = timedelta(hours=1)
# Persistence is the share of an error that lasts all through a forecast, and the hours in which
# the rest fades to 1/e.
Persistence = tuple[float, float]
_ASSUMED: Persistence = (0.2, 3.0)
_CHOICES = list(
    product(np.arange(0, 0.9, 0.05).round(2).tolist(), (0.5, 1, 1.5, 2, 3, 4, 6, 9, 14, 24, 48))
)
# The assumption counts as much as this many measured forecasts.
_PRIOR_FORECASTS = 5
_MOST_FORECASTS = 2000
# The interval of a day's energy is calibrated on this many last days. With `_PRIOR_DAYS` of them,
# they count as much as the paths' own width.
_WIDTH_DAYS, _PRIOR_DAYS = 120, 5


def _correlation(persistence: Persistence, hours: np.ndarray) -> np.ndarray:
    return persistence[0] + (1 - persistence[0]) * np.exp(-hours / persistence[1])


def fit_persistence(scores: np.ndarray, step: timedelta) -> Persistence:
    """How long errors last, from one part's normal scores (forecasts, leads), which may be NaN."""
    scores = scores[:: len(scores) // _MOST_FORECASTS + 1]
    known, filled, leads = ~np.isnan(scores) * 1.0, np.nan_to_num(scores), scores.shape[1]
    if not known.any():
        return _ASSUMED
    lags = np.abs(np.arange(leads)[:, None] - np.arange(leads)).ravel()
    products, pairs = (np.bincount(lags, (each.T @ each).ravel()) for each in (filled, known))
    hours, prior = np.arange(leads) * (step / _HOUR), _PRIOR_FORECASTS * pairs / len(scores)
    # The scores are taken to have unit variance, so that errors that are larger than the forecasts
    # allow for widen the days' intervals too.
    measured = (products + prior * _correlation(_ASSUMED, hours)) / np.maximum(pairs + prior, 1e-9)
    return min(
        _CHOICES, key=lambda each: (_correlation(each, hours) - measured)[1:] ** 2 @ pairs[1:]
    )


@lru_cache(maxsize=16)
def _over_leads(persistence: Persistence, leads: int, step: timedelta) -> np.ndarray:
    hours = np.arange(leads) * (step / _HOUR)
    return square_root(_correlation(persistence, np.abs(hours[:, None] - hours)))


def joint_draws(
    correlation: np.ndarray, persistence: list[Persistence], leads: int, step: timedelta
) -> np.ndarray:
    """(parts, leads, PATHS) standard normals. `correlation` is (parts, parts)."""
    half = np.random.default_rng(0).normal(size=(len(correlation), leads, PATHS // 2))
    together = np.tensordot(square_root(correlation), np.dstack([half, -half]), 1)
    lasting = [_over_leads(p, leads, step) @ d for p, d in zip(persistence, together, strict=True)]
    return evenly_spread(np.array(lasting))


def paths_of(quantiles: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(parts, leads, PATHS) in kW, from `quantiles` (parts, leads, 9) and `joint_draws`."""
    paths = [(q[:, None] @ interpolation(d))[:, 0] for q, d in zip(quantiles, draws, strict=True)]
    return np.maximum(paths, lowest_values(quantiles))


def whole_days(ends: pd.DatetimeIndex, step: timedelta, zone: tzinfo) -> dict[pd.Timestamp, slice]:
    """The intervals of each local day that `ends` cover completely, by the day's start in UTC."""
    middles = ends.insert(0, ends[0] - step).append(ends[-1:] + step) - step / 2
    edges = np.flatnonzero(np.diff(middles.tz_convert(zone).tz_localize(None).normalize().asi8))
    return {ends[a] - step: slice(a, b) for a, b in pairwise(edges)}


def day_figures(paths: np.ndarray, step: timedelta, need_sign: int) -> dict[str, np.ndarray]:
    """The `energy` in kWh, and the `peak` and the `ramp` in kW, of one day's (intervals, paths).

    The ramp is the largest rise in the need for generation within an hour, or within one longer
    step. `need_sign` is 1 for demand and -1 for generation.
    """
    need, spans = need_sign * paths, range(1, max(_HOUR // step, 1) + 1)
    rises = [(need[n:] - need[:-n]).max(axis=0) for n in spans if n < len(paths)]
    ramp = np.max(rises, axis=0) if rises else np.full(paths.shape[1], np.nan)
    return {"energy": paths.sum(axis=0) * (step / _HOUR), "peak": paths.max(axis=0), "ramp": ramp}


def energy_widths(days: pd.DataFrame, until: pd.Timestamp) -> dict[str, float]:
    """By quantity, how much wider the interval of energy had to be to hold 80 % of the last days.

    `days` has the paths' own quantiles, with `observed_energy`. Days that end after `until` do not
    count. This is split conformal prediction, with the distance from the median as the score.
    """
    widths = {}
    for quantity, rows in days.groupby("quantity") if len(days) else ():
        age = (until - rows["day"]) / timedelta(hours=25)
        rows = rows[(age >= 1) & (age < _WIDTH_DAYS)]
        error = rows["observed_energy"] - rows["energy_q50"]
        edge = rows["energy_q90"].where(error > 0, rows["energy_q10"]) - rows["energy_q50"]
        scores = (error / edge)[edge != 0].dropna()
        if count := rows["day"][scores.index].nunique():
            needed = scores.quantile(min(0.8 * (count + 1) / count, 1))
            widths[str(quantity)] = 1 + (needed - 1) * count / (count + _PRIOR_DAYS)
    return widths
