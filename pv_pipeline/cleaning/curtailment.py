"""The power that a plant could have given while an operator's set-point held it down.

A reading at the set-point is censored: it is only a lower bound on the available power. The
estimate is the mean of similar readings on recent days that were at least as high. Those may be
censored too, so the mean is that of the product-limit estimator (Kaplan and Meier 1958).

Power is in kW of a plant that always has its outer `capacity_kw`, as in the run rules.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pv_pipeline.cleaning.ranges import sensor_beside
from pv_pipeline.cleaning.run_faults import measured_wind
from pv_pipeline.cleaning.track import (
    DAY,
    HOUR,
    Track,
    batches,
    lagged,
    last_true,
    row_quantile,
    track_of,
    values_at,
)
from pv_pipeline.core.frames import epoch_seconds, utc_times
from pv_pipeline.physics.sun import clear_value
from pv_pipeline.physics.wind import farm_power
from pv_pipeline.sources.source_data import Channel

# These three periods follow each other, so together they must fit in LOOKBACK.
_HELD_DAYS, _ANALOGUE_DAYS, _PEAK_DAYS = 21, 21, 14
# A controller holds the output within these shares of the set-point and of the capacity.
_TOLERANCE, _LEAST_TOLERANCE = 0.03, 0.003
# Added to the physical power as a share of capacity, so that an index stays finite at dawn.
_FLOOR = 0.03
# The difference of index at which an analogue's weight has halved.
_SIMILAR = 0.15
_PRIOR_WEIGHT, _BELIEF = 0.02, 0.75


class SetPoints(NamedTuple):
    """The set-point in kW at each reading of a plant, or NaN where there is none.

    The two differ only for set-points at a longer step than the readings. `logged_at` is the
    position at which each of `in_hindsight` is first on record.
    """

    on_arrival: np.ndarray
    in_hindsight: np.ndarray
    logged_at: np.ndarray


def _highest_output(track: Track) -> float:
    plant = track.traits.plant_at(track.site)
    return min(plant.capacity_kw, getattr(plant, "inverter_limit_kw", None) or np.inf)


def _held(log: Track, channel: Channel) -> tuple[np.ndarray, np.ndarray]:
    """The set-point at each step of its own log, and the time at which it was logged.

    An entry that stands alone was logged on change, and holds until the next. A blank after a run
    of entries, or a blank row that stands alone, means that there is no limit.
    """
    present = log.raw >= 0
    in_a_run = present & (lagged(log.raw, 1) >= 0) & (lagged(log.raw, 2) >= 0)
    row = np.isin(log.seconds, epoch_seconds(channel.values.index))
    last = last_true(present | (row & ~np.append(True, row[:-1])))
    age = np.where(last < 0, np.inf, log.seconds - log.seconds[last])
    holds = present[last] & (age <= np.where(in_a_run[last], 0, _HELD_DAYS * DAY))
    return np.where(holds, log.raw[last], np.nan), log.seconds[last]


def set_points(track: Track, readings: np.ndarray, channels: Sequence[Channel]) -> SetPoints | None:
    """The plant's set-points among the site's `channels`, or None if it has none.

    A set-point counts only if it is under the plant's highest output and the `readings`, in real
    kW, obey it.
    """
    channel = next((c for c in channels if c.variable == track.traits.limit), None)
    if channel is None or channel.values.empty or not track.traits.plant_at(track.site):
        return None
    margin = _HELD_DAYS * DAY + DAY
    log = track_of(track.site, channel, track.seconds[0] - margin, track.seconds[-1] + DAY)
    limit, logged = _held(log, channel)
    highest = _highest_output(track) * track.in_service
    latest = log.seconds.searchsorted(track.seconds, "right") - 1
    covering = log.seconds.searchsorted(track.seconds) if log.step > track.step else latest

    def in_force(at: np.ndarray) -> np.ndarray:
        kw = limit[at]
        if log.step < track.step:
            parts = values_at(limit, at[:, None] - np.arange(track.step // log.step))
            kw = np.fmin(parts, highest[:, None]).mean(axis=1)
        exceeded = readings > kw + 2 * _TOLERANCE * kw + 5 * _LEAST_TOLERANCE * highest
        # An old entry that the plant has exceeded since then was lifted without a record.
        last = last_true(exceeded)
        lifted = (last >= 0) & (track.seconds[last] - max(track.step, log.step) > logged[at])
        return np.where(exceeded | lifted | (kw >= (1 - _TOLERANCE) * highest), np.nan, kw)

    logged_at = track.seconds.searchsorted(log.seconds[covering])
    return SetPoints(in_force(latest), in_force(covering), logged_at)


def at_limit(track: Track, values: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """A mask of the readings that have reached their set-point."""
    reached = values >= (1 - _TOLERANCE) * limit - _LEAST_TOLERANCE * _highest_output(track)
    return reached & (track.sun_height > 0) if track.traits.has_clear_sky else reached


def _clear(track: Track, variable: str) -> np.ndarray:
    return clear_value(variable, utc_times(track.seconds - track.sun_lag), track.site)


def best_case(track: Track) -> np.ndarray:
    """The physical power under a clear sky, or in a strong wind. It is never zero."""
    size = track.traits.size(track.site)
    if not track.traits.has_clear_sky:
        return np.full(len(track), size)
    return _clear(track, track.variable) + _FLOOR * size


def from_sensors(track: Track, best: np.ndarray, channels: Sequence[Channel]) -> np.ndarray:
    """The physical power in the irradiance or wind that the site measured. NaN without a sensor."""
    floor = _FLOOR * track.traits.size(track.site)
    if not track.traits.has_clear_sky:
        return farm_power(measured_wind(track, channels), track.traits.plant_at(track.site)) + floor
    power = np.full(len(track), np.nan)
    for variable in ("ghi", "poa"):
        # A dead sensor reads zero.
        if (lit := (light := sensor_beside(track, variable, channels)) > 0).any():
            index = light / (_clear(track, variable) + _FLOOR * 1000)
            power = np.where(lit, index * best + floor, power)
    return power


def available_power(
    track: Track,
    values: np.ndarray,
    censored: np.ndarray,
    references: tuple[np.ndarray, np.ndarray],
    hindsight: bool,
) -> np.ndarray:
    """`values`, with the expected available power in place of the `censored` readings.

    `references` are `from_sensors` and `best_case`. Without `hindsight`, no later reading is used.
    """
    steps = {max(track.readings_in(hours * HOUR), 1) for hours in (0, 0.5, 1, 2)}
    context = sorted(steps | {-step for step in steps if hindsight})
    estimate, wanted = values.copy(), censored.copy()
    # Where no analogue says otherwise, a sensor is believed, and the best case nearly so.
    for physical, belief in zip(references, (1.0, _BELIEF), strict=True):
        index = values / physical
        for at in batches(wanted & ~np.isnan(index)):
            analogues, weight = _analogues(track, index, censored, physical, at, context)
            bound, sample = index[at], values_at(index, analogues)
            mean = _mean_above(bound, sample, values_at(censored, analogues) > 0, weight, belief)
            estimate[at] = np.maximum(
                np.minimum(mean * physical[at], _highest_output(track)), values[at]
            )
        wanted &= np.isnan(index)
    return estimate


def _analogues(
    track: Track,
    index: np.ndarray,
    censored: np.ndarray,
    physical: np.ndarray,
    at: np.ndarray,
    context: list[int],
) -> tuple[np.ndarray, np.ndarray]:
    """(N, analogues): earlier positions for each of `at`, and how much each resembles it."""
    solar, size = track.traits.has_clear_sky, track.traits.size(track.site)
    hours = np.arange(-4, 5) if solar else np.arange(-12, 12, 2)
    seconds = np.add.outer(DAY * np.arange(1, _ANALOGUE_DAYS + 1), HOUR * hours).ravel()
    analogues = at[:, None] - np.round(seconds / track.step).astype(int)
    distance = (np.log(values_at(physical, analogues) / physical[at, None]) / (2 * _SIMILAR)) ** 2
    distance += solar * (np.tile(hours, _ANALOGUE_DAYS) / 2) ** 2
    # Two courses are compared only below the lower of their set-points.
    bound = np.where(censored, index, np.inf)
    index = np.where(physical > 3 * _FLOOR * size, index, np.nan)
    for lag in context:
        here, there = at[:, None] - lag, analogues - lag
        own = np.minimum(values_at(index, here), values_at(bound, there))
        other = np.minimum(values_at(index, there), values_at(bound, here))
        distance += np.nan_to_num((own - other) / _SIMILAR) ** 2 * 2 / len(context)
    return analogues, np.nan_to_num((1 + distance / 2) ** -2)


def _mean_above(
    bound: np.ndarray, sample: np.ndarray, censored: np.ndarray, weight: np.ndarray, belief: float
) -> np.ndarray:
    """(N,): the product-limit mean of each row of `sample`, given that it is at least `bound`.

    What the sample leaves open lies the share `belief` of the way from its highest bound to 1.
    """
    above = sample >= bound[:, None]
    sample, weight = np.where(above, sample, bound[:, None]), np.where(above, weight, 0)
    highest = np.where(censored, sample, bound[:, None]).max(axis=1)
    order = np.argsort(sample, axis=1, kind="stable")
    sample, weight, censored = (np.take_along_axis(a, order, 1) for a in (sample, weight, censored))
    at_risk = np.cumsum(weight[:, ::-1], axis=1)[:, ::-1] + _PRIOR_WEIGHT
    survival = np.cumprod(1 - weight * ~censored / at_risk, axis=1)
    chance = -np.diff(survival, axis=1, prepend=1)
    rest = highest + belief * np.maximum(1 - highest, 0)
    return (chance * sample).sum(axis=1) + survival[:, -1] * rest


def within_reach(
    track: Track, available: np.ndarray, limit: np.ndarray, best: np.ndarray
) -> np.ndarray:
    """A mask of the set-points that the plant could have reached, judged by earlier days alone.

    The reading itself plays no part, so leaving these intervals out favours no kind of weather.
    """
    reachable = np.zeros(len(track), bool)
    lags = np.add.outer(DAY * np.arange(1, _PEAK_DAYS + 1), [-HOUR, 0, HOUR]).ravel() // track.step
    index = available / best
    for at in batches(~np.isnan(limit)):
        (peak,) = row_quantile(values_at(index, at[:, None] - lags), 0.95)
        reachable[at] = (1 - _TOLERANCE) * limit[at] < np.fmax(peak, 1) * best[at]
    return reachable & (track.sun_height > 0) if track.traits.has_clear_sky else reachable
