"""Faults that show only over a run of readings: frozen meters, outages and curtailment.

Each rule gives, for every reading, the position at which the fault became known (else NEVER),
and decides that from readings up to that position alone. A wind farm's calm spells, storms and
long runs at rated power are no faults. Its `wind` is the measured speed at the hubs in m/s, or NaN.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.logger_faults import unchanged
from pv_pipeline.cleaning.ranges import sensor_beside
from pv_pipeline.cleaning.track import (
    DAY,
    HOUR,
    LONGEST_RUN,
    NEVER,
    REFERENCE_DAYS,
    Track,
    found_at,
    lagged,
    last_true,
    values_at,
)
from pv_pipeline.core.glossary import DIRECTIONS
from pv_pipeline.physics.wind import SPEED_HEIGHTS, hub_speed
from pv_pipeline.sources.source_data import Channel

_CHANCE_OF_REAL_RUN = 1e-9
_LEAST_REPEAT_SHARE = 0.005
_SHORTEST_FROZEN = HOUR / 2
_SHORTEST_FROZEN_WEATHER = 6 * HOUR
# Calm, fog and a clear or covered sky really do hold these values for days.
_RESTING = {
    "wind_speed": (0.5, np.inf),
    "wind_speed_100m": (0.5, np.inf),
    **dict.fromkeys(DIRECTIONS, (0, 360)),
    "relative_humidity": (0, 95),
    **{f"cloud_cover{layer}": (0, 100) for layer in ("", "_low", "_mid", "_high")},
    "precipitation": (0.5, np.inf),
}
DARK_SHARE = 0.003
# Seconds of overhead sun without output. A storm can darken an evening, but it arrives gradually.
_DARK_AFTER_A_DROP = 0.75 * HOUR
_DARK_AFTER_A_FADE = 2.5 * HOUR
_CEILING_BAND = 0.015
_WELL_UNDER = 0.8
# Shares of a wind farm's capacity.
_STILL, _SOME, _WINDY, _RATED = 0.003, 0.15, 0.3, 0.85
# Gusts stop turbines at a lower mean speed than their `cut_out`, and they restart at a lower one.
_STORM_SHARE = 0.8
_SHORTFALL = 0.85
_FASTEST_BIN = 20


def recent_peak(track: Track, values: np.ndarray) -> np.ndarray:
    """What the best recent days reached, or today if that is more: the level of any clipping."""
    return np.fmax(track.usual(track.daily(values, "max"), 0.9), track.highest_today(values))


def full_output(track: Track, values: np.ndarray) -> np.ndarray:
    """A plant's capacity, or the rough size of irradiance under an overhead sun."""
    if track.traits.plant and not track.traits.plant_at(track.site):
        return np.maximum(recent_peak(track, values), 0)
    return np.full(len(track), track.traits.size(track.site))


def _run_start(track: Track, first: np.ndarray) -> np.ndarray:
    earliest = np.arange(len(track)) - track.readings_in(LONGEST_RUN)
    return np.maximum(np.maximum(first, earliest), 0)


def frozen(track: Track, values: np.ndarray) -> np.ndarray:
    """Find runs of one value that are too long to be chance, given how often this meter repeats."""
    traits = track.traits
    if traits.has_clear_sky or traits.plant:
        varying = values > 0.02 * full_output(track, values)
    elif traits.faults == "demand":
        # A blackout holds demand at zero.
        varying = np.abs(values) > 0
    else:
        low, high = _RESTING.get(track.variable, (-np.inf, np.inf))
        varying = (values > low) & (values < high)
    repeat = track.raw == lagged(track.raw, 1)
    held = unchanged(track, LONGEST_RUN)
    share = track.usual(track.daily(np.where(varying & ~held, repeat, np.nan), "mean"))
    new_meter = np.isnan(share)
    share = np.clip(np.where(new_meter, 0.5, share), _LEAST_REPEAT_SHARE, 0.999)
    if traits.has_clear_sky or traits.follows_calendar:
        # Twice the time for which a daily sine wave's crest stays within one step of the meter.
        coarseness = track.resolution(values) / np.where(varying, np.abs(values), np.inf)
        crest = 2 * np.sqrt(2 * coarseness) * DAY / np.pi
        shortest = np.where(new_meter, _SHORTEST_FROZEN_WEATHER, np.fmax(crest, _SHORTEST_FROZEN))
    else:
        shortest = np.full(len(track), _SHORTEST_FROZEN_WEATHER / (3 if traits.plant else 1))
    repeats_needed = np.clip(
        np.log(_CHANCE_OF_REAL_RUN) / np.log(share),
        shortest / track.step,
        track.readings_in(LONGEST_RUN),
    )
    start = _run_start(track, last_true(~repeat))
    alarm = varying & (held | (np.arange(len(track)) - start >= repeats_needed))
    if traits.faults == "pv_plant":
        alarm &= ~_clipping(track, values)
    return found_at(alarm, start)


def _clipping(track: Track, values: np.ndarray) -> np.ndarray:
    peak = track.usual(track.daily(values, "max"), 0.9)
    level = np.where(np.isnan(peak), track.highest_today(values), peak)
    return (values >= 0.97 * np.minimum(level, _inverter_limit(track))) & (track.sun_height > 0.05)


def _inverter_limit(track: Track) -> float:
    return (track.site.pv and track.site.pv.inverter_limit_kw) or np.inf


def darkness(track: Track, values: np.ndarray) -> np.ndarray:
    """Find daytime readings of about zero that last longer than cloud can explain."""
    full = full_output(track, values)
    dark = values <= DARK_SHARE * full
    # Under a low sun, or below a coarse meter's first step, zero is a valid reading.
    informative = (track.sun_height > 0.17) & (
        0.1 * full * track.sun_height >= track.resolution(np.where(dark, np.nan, values))
    )
    # Whole numbers, so that the sum does not depend on where the series starts.
    sun = np.where(dark & informative, track.sun_height * track.step * 100, 0).astype(np.int64)
    passed = np.concatenate([[0], np.cumsum(sun)])
    start = _run_start(track, last_true(values > DARK_SHARE * full) + 1)
    bright_before = np.append(False, values > 0.15 * full)[start]
    seconds = np.where(bright_before, _DARK_AFTER_A_DROP, _DARK_AFTER_A_FADE)
    # One long interval is not a run.
    needed = 100 * np.maximum(seconds, 1.01 * track.step)
    by_day = dark & (track.sun_height > 0.05)
    alarm = by_day & (passed[1:] - passed[start] >= needed)
    return np.where(by_day, found_at(alarm, start), NEVER)


def extremes(values: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The highest and lowest of the last `length` readings. NaN if any of them is missing."""
    window = pd.Series(values).rolling(length)
    return window.max().to_numpy(), window.min().to_numpy()


def ceiling(track: Track, values: np.ndarray) -> np.ndarray:
    """Output that stays flat, well under its recent peak, for longer than a clear noon does."""
    lowest = np.maximum(0.05 * full_output(track, values), track.resolution(values) / _CEILING_BAND)
    highest = np.minimum(_WELL_UNDER * recent_peak(track, values), 0.97 * _inverter_limit(track))
    found = np.full(len(track), NEVER)
    # Away from noon the sun moves faster, so a shorter plateau is enough evidence.
    for seconds, sun_change in ((1.5 * HOUR, 0.1), (2.5 * HOUR, 0.0)):
        length = max(track.readings_in(seconds), 3) + 1
        top, bottom = extremes(values, length)
        sun = np.stack([track.sun_height, lagged(track.sun_height, length - 1)])
        alarm = (
            (top - bottom <= _CEILING_BAND * top)
            & (bottom > lowest)
            & (top < highest)
            & (sun.min(axis=0) > 0.17)
            & (np.ptp(sun, axis=0) >= sun_change * sun.max(axis=0))
        )
        found = np.minimum(found, found_at(alarm, np.arange(len(track)) - length + 1))
    return found


def measured_wind(track: Track, channels: Sequence[Channel]) -> np.ndarray:
    """The speed at the hubs in m/s, from the site's anemometer that is nearest to them."""
    wind, farm = np.full(len(track), np.nan), track.traits.plant_at(track.site)
    for variable in SPEED_HEIGHTS if farm else ():
        speed = hub_speed(sensor_beside(track, variable, channels), variable, farm)
        wind = np.where(np.isnan(wind), speed, wind)
    return wind


def storm(track: Track, wind: np.ndarray) -> np.ndarray:
    """A mask of the readings within an hour after a wind that can stop the turbines."""
    farm = track.traits.plant_at(track.site)
    last = last_true(wind >= (_STORM_SHARE * farm.cut_out if farm else np.inf))
    return (last >= 0) & (track.seconds - track.seconds[last] <= HOUR)


def usual_power(track: Track, values: np.ndarray, wind: np.ndarray) -> np.ndarray:
    """What the farm gave on recent days in a wind of 1 m/s less. NaN where that is not known.

    The lower speed allows for wakes and for an anemometer that stands apart from the turbines.
    """
    known = ~np.isnan(wind)
    if not known.any():
        return wind
    bins = np.minimum(np.nan_to_num(wind), _FASTEST_BIN).astype(int)
    daily = pd.Series(values[known]).groupby([track.day[known], bins[known]]).median().unstack()
    daily = daily.reindex(index=range(track.day[-1] + 1), columns=range(_FASTEST_BIN + 1))
    curves = daily.rolling(REFERENCE_DAYS, min_periods=3).median().shift().to_numpy()
    curves = np.fmax.accumulate(curves, axis=1)
    return np.where(known, curves[track.day, np.maximum(bins - 1, 0)], np.nan)


def at_rated_power(track: Track, values: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """A mask of the readings at the top of the power curve, where output may stay constant."""
    full = full_output(track, values)
    rated = np.clip(0.97 * recent_peak(track, values), 0.7 * full, _RATED * full)
    return (values >= rated) & ~(usual < _SOME * full)


def _lasting(track: Track, during: np.ndarray, evidence: np.ndarray, seconds: float) -> np.ndarray:
    """Find the runs of `during` from when they have held `seconds` of `evidence` within a day."""
    position = np.arange(len(track))
    start = np.maximum(last_true(~during) + 1, position - track.readings_in(DAY))
    count = np.append(0, np.cumsum(during & evidence))
    alarm = during & (count[1:] - count[start] >= max(track.readings_in(seconds), 2))
    return np.where(during, found_at(alarm, start), NEVER)


def stopped(track: Track, values: np.ndarray, wind: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Find standstills in a good wind. Without an anemometer, find those that began abruptly."""
    full = full_output(track, values)
    still = (values <= _STILL * full) & ~storm(track, wind)
    last = last_true(values > _STILL * full)
    before, seconds = values_at(values, last) / full, track.seconds - track.seconds[last]
    # A stop from rated power may be a storm's, until it has lasted longer than a storm does.
    abrupt = (before > _WINDY) & (seconds > np.where(before >= _RATED, 12 * HOUR, 0))
    abrupt &= np.isnan(usual) & (seconds < REFERENCE_DAYS * DAY)
    return np.minimum(
        _lasting(track, still, usual > _SOME * full, HOUR), _lasting(track, still, abrupt, 3 * HOUR)
    )


def derated(track: Track, values: np.ndarray, wind: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Find output that stays far under the power curve, or flat well under rated power."""
    full = full_output(track, values)
    judged = (usual > _WINDY * full) & ~storm(track, wind)
    short = judged & (values < _SHORTFALL * usual)
    # Only nearly full output ends a shortfall. A lull does not.
    sound = values >= _SHORTFALL * recent_peak(track, values)
    length = max(track.readings_in(3 * HOUR), 4) + 1
    level = (values > _SOME * full) & (values < _SHORTFALL * recent_peak(track, values))
    top, bottom = extremes(values, length)
    plateau = level & (np.maximum(top - bottom, track.resolution(values)) <= 0.01 * top)
    return np.minimum(
        np.where(short, _lasting(track, short | ~sound, short, 3 * HOUR), NEVER),
        found_at(plateau & (short | ~judged), np.arange(len(track)) - length + 1),
    )
