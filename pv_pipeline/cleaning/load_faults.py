"""Blackouts, load shedding and outliers of load, judged against the weeks before each reading."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pv_pipeline.cleaning.track import (
    DAY,
    HOUR,
    REFERENCE_DAYS,
    Track,
    batches,
    lagged,
    last_true,
    median_before,
    row_quantile,
    values_at,
)
from pv_pipeline.core.frames import utc_times

_BLACKOUT_SHARE = 0.1
_STILL_SHARE = 0.005
_INNER_FENCE = 1.5
_OUTER_FENCE = 3.0
_GRUBBS_ALPHA = 0.01
_LEAST_JUMP_SHARE = 0.2
_LONGEST_SPIKE = 3
_LEAST_SAMPLE = 9
_PROFILE_DAYS = 21
# Above the median, so that the profile holds although load is shed on half the days.
_PROFILE_QUANTILE = 0.7
_LEAST_SHED = 0.1
# Times the median size of a fall: about 3.7 standard deviations.
_FALL_FENCE = 5.5
_LONGEST_SHEDDING = 12 * HOUR


def blackout(track: Track, values: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """A mask of the load that is under a tenth of both a quiet day's and the usual load then.

    `sound` has the values that may count as usual, and NaN for the others.
    """
    size = np.abs(values)
    quiet_day = track.usual(track.daily(np.where(size > 0, np.abs(sound), np.nan), "median"), 0.2)
    dark = size < _BLACKOUT_SHARE * quiet_day
    for batch in batches(dark):
        (usual,) = row_quantile(values_at(sound, batch[:, None] - _days_back(track)), 0.75)
        dark[batch] = size[batch] < _BLACKOUT_SHARE * usual
    if track.exports:
        # By day such a feeder passes through zero, but only a dead one stays there.
        still = (size <= _STILL_SHARE * quiet_day) & (values == lagged(values, 1))
        dark = np.where(track.sun_height > 0, still, dark)
    return dark


class Profile(NamedTuple):
    """The `usual` load in kW at each reading's local time, and the `scale` of a `deviation`.

    `firm` masks where the profile is good enough to judge a fall of the load.
    """

    usual: np.ndarray
    scale: np.ndarray
    firm: np.ndarray

    def deviation(self, values: np.ndarray) -> np.ndarray:
        """How far each load is above the usual one, as a share."""
        return (values - self.usual) / self.scale


def profile_of(track: Track, values: np.ndarray) -> Profile:
    """The load at the same local time on recent days of the same kind: weekdays or weekends."""
    utc = utc_times(track.seconds - track.step // 2)
    local = utc.tz_convert(track.site.zone).tz_localize(None)
    offset = (local - utc.tz_localize(None)).total_seconds().to_numpy().astype(int) // track.step
    weekend = np.asarray(local.day_of_week >= 5)
    usual, firm = np.empty(len(track)), np.empty(len(track), bool)
    for at in batches(np.ones(len(track), bool)):
        earlier = at[:, None] - _days_back(track)[:_PROFILE_DAYS]
        earlier += offset[at, None] - offset.take(earlier, mode="clip")
        sample = values_at(values, earlier)
        if not track.exports:
            # A blackout is not usual. The highest of the days may be a spike, so take the second.
            second = np.sort(np.nan_to_num(sample), axis=1)[:, [-2]]
            sample[sample < _BLACKOUT_SHARE * second] = np.nan
        alike = (weekend.take(earlier, mode="clip") == weekend[at, None]) & ~np.isnan(sample)
        sample[~alike & alike.any(axis=1, keepdims=True)] = np.nan
        (usual[at],) = row_quantile(sample, _PROFILE_QUANTILE)
        firm[at] = alike.sum(axis=1) >= 2
    # Where one kind of day follows the other, the profile itself jumps.
    for steps in (-1, 2):
        moved = local - pd.Timedelta(seconds=steps * track.step)
        firm &= weekend == (moved.day_of_week >= 5)
    # A load that passes through zero cannot be its own scale.
    scale = np.maximum(np.abs(usual), 0.5 * track.usual(track.daily(np.abs(values), "median")))
    return Profile(usual, np.where(scale > 0, scale, np.nan), firm)


def shedding(track: Track, values: np.ndarray, profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    """Readings that look like shed load when they arrive, and those of them that then recover.

    The load falls abruptly, both by itself and against its profile, and by far more than is common
    at that time of day. A holiday or a cool day lowers it gradually.
    """
    deviation = profile.deviation(values)
    # A breaker that opens inside an interval spreads its step over two readings.
    fall = np.fmax(lagged(deviation, 1), lagged(deviation, 2)) - deviation
    own_fall = np.fmax(lagged(values, 1), lagged(values, 2)) - values
    every_day = np.fmin.reduce([lagged(own_fall, lag) for lag in _days_back(track)[:3]])
    own_fall = (own_fall - np.fmax(every_day, 0)) / profile.scale
    size = np.minimum(fall, np.minimum(own_fall, -deviation) / 0.75)
    # On a feeder that exports, a clearing sky lowers the load just as abruptly.
    onset = (size > _LEAST_SHED) & profile.firm & (track.sun_height == 0 if track.exports else True)
    # A coarse meter falls by whole steps of its resolution.
    onset &= ~(size * profile.scale < 2 * track.resolution(values))
    around = np.arange(-3, 4) * max(track.readings_in(HOUR / 2), 1)
    lags = np.add.outer(_days_back(track), around).ravel()
    for at in batches(onset):
        (common,) = row_quantile(np.abs(values_at(fall, at[:, None] - lags)), 0.5)
        onset[at] = size[at] > _FALL_FENCE * common
    suspect, recovers = np.zeros((2, len(track)), bool)
    longest = track.readings_in(_LONGEST_SHEDDING)
    for first in np.flatnonzero(onset):
        course = deviation[first : first + longest + 1]
        # The run ends when the load is halfway back from its lowest so far.
        back = course > (deviation[first] + fall[first] + np.fmin.accumulate(course)) / 2
        back &= course > deviation[first] + fall[first] / 2
        run = slice(first, first + (back.argmax() if back.any() else longest))
        suspect[run] = True
        recovers[run] |= back.any()
    return suspect & ~np.isnan(values), recovers


def demand_during(
    track: Track, values: np.ndarray, profile: Profile, unserved: np.ndarray
) -> np.ndarray:
    """An estimate of demand at the `unserved` readings, from earlier readings alone.

    It is the usual load, moved by the deviation of the hours before, which fades over a day.
    """
    deviation = np.where(unserved, np.nan, profile.deviation(values))
    last, estimate = last_true(~np.isnan(deviation)), np.full(len(track), np.nan)
    lags = np.arange(max(track.readings_in(3 * HOUR), 3))
    for at in batches(unserved):
        (before,) = row_quantile(values_at(deviation, last[at, None] - lags), 0.5)
        memory = np.maximum(1 - (at - last[at]) * track.step / DAY, 0)
        estimate[at] = profile.usual[at] + np.nan_to_num(before) * memory * profile.scale[at]
    return np.maximum(estimate, values)


def grubbs_critical(count: np.ndarray, alpha: float = _GRUBBS_ALPHA) -> np.ndarray:
    """The two-sided critical value of |x − mean| / s in a sample of `count` (Grubbs 1969)."""
    t = stdtrit(count - 2, alpha / (2 * count))
    return (count - 1) / np.sqrt(count) * np.sqrt(t**2 / (count - 2 + t**2))


def spikes(track: Track, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Readings that look like outliers when they arrive, and those of them that then last.

    A suspect is both sudden and unusual for its hour. The daily peak is neither, and growth,
    a heat wave or a holiday is not sudden.
    """
    profile = median_before(values, _days_back(track)[:7])
    residual = values - profile
    recent = np.arange(1, 2 * _LONGEST_SPIKE)
    jump = residual - np.nan_to_num(median_before(residual, recent))
    # A load that has just doubled has a doubled peak too.
    ratio = median_before(values / np.where(profile > 0, profile, np.nan), recent)
    scaled_jump = values - ratio * profile
    jump = np.where(np.abs(scaled_jump) < np.abs(jump), scaled_jump, jump)
    size = np.abs(jump)
    # For symmetric jumps the upper quartile is the median size, and the IQR twice that.
    quartile = np.fmax(track.usual(track.daily(size, "median")), track.resolution(values))
    fences = [
        (1 + 2 * _OUTER_FENCE) * quartile,
        _LEAST_JUMP_SHARE * track.usual(track.daily(np.abs(values), "median")),
        # Machines that switch on and off make large jumps every day.
        1.5 * track.usual(track.daily(size, "max")),
    ]
    suspect = np.zeros(len(track), bool)
    sudden = size > np.max(fences, axis=0)
    if track.exports:
        # A cloud moves the load anywhere between the feeder's full export and its whole demand.
        low = track.usual(track.daily(values, "min"), 0.1)
        high = track.usual(track.daily(values, "max"), 0.9)
        inside = np.abs(values - (low + high) / 2) < high - low
        sudden &= ~(inside & (track.sun_height > 0))
    for batch in batches(sudden):
        suspect[batch] = _unusual_for_the_hour(track, values, batch, np.sign(jump[batch]))

    lasting = np.zeros(len(track), bool)
    at = np.flatnonzero(suspect)
    following = values_at(residual, at[:, None] + np.arange(1, _LONGEST_SPIKE + 1))
    kept_up = (following - (residual - jump)[at, None]) / jump[at, None]
    lasting[at] = ~(kept_up < 0.3).any(axis=1) & (kept_up >= 0.3).any(axis=1)
    return suspect, lasting


def _days_back(track: Track) -> np.ndarray:
    return round(DAY / track.step) * np.arange(1, REFERENCE_DAYS + 1)


def _unusual_for_the_hour(
    track: Track, values: np.ndarray, at: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """Past the inner fence, failing Grubbs' test, and unlike anything that recurs."""
    # The hours on both sides cover a change of clock and a peak that drifts with the sunset.
    hour = max(track.readings_in(HOUR), 1)
    lags = np.add.outer(_days_back(track), [-hour, 0, hour]).ravel()
    # Mirrored, so that a dip is tested as a peak.
    sample = values_at(values, at[:, None] - lags) * direction[:, None]
    value = values[at] * direction
    count = np.count_nonzero(~np.isnan(sample), axis=1)
    lower, median, upper = row_quantile(sample, 0.25, 0.5, 0.75)
    fenced_out = value > upper + _INNER_FENCE * (upper - lower)
    recurs = (sample >= (median + 0.75 * (value - median))[:, None]).sum(axis=1) >= 2
    # An earlier, wilder outlier would swell the deviation and hide this one.
    sample = np.where(np.abs(sample - median[:, None]) > (value - median)[:, None], np.nan, sample)
    tested = np.column_stack([sample, value])
    size = np.maximum(np.count_nonzero(~np.isnan(tested), axis=1), 3)
    mean = np.nansum(tested, axis=1) / size
    deviation = np.sqrt(np.nansum((tested - mean[:, None]) ** 2, axis=1) / (size - 1))
    fails_grubbs = value - mean > grubbs_critical(size) * deviation
    return (count >= _LEAST_SAMPLE) & fenced_out & fails_grubbs & ~recurs
