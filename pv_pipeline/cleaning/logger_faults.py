"""Faults of a logger, and not of what it measures: stuck values, false zeros and wrong dates.

They can last for weeks, so none of these rules may come to take the fault for what is usual.
"""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.flags import REASONS, has_reason
from pv_pipeline.cleaning.ranges import DEEP_NIGHT_ZENITH
from pv_pipeline.cleaning.track import (
    DAY,
    HOUR,
    LONGEST_RUN,
    NEVER,
    Track,
    found_at,
    lagged,
    last_true,
    values_at,
)
from pv_pipeline.core.frames import epoch_seconds, utc_times
from pv_pipeline.core.targets import TARGET_TRAITS, traits_of
from pv_pipeline.sites.fields import format_figure
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel

# Not even a wind farm at its rated power repeats one value for this long.
_LONGEST_PLATEAU = 3 * DAY
# Times the recent peaks. A wrong prefix of the unit gives a thousand.
_IMPOSSIBLE_GROWTH = 200
# A clock that is set to the wrong time zone is less than this far ahead.
_FURTHEST_AHEAD = DAY
_LONG_GAP = 366 * DAY
# Readings before a long gap are used only if they span this share of the gap.
_LEAST_BEFORE_GAP = 0.1
# By flag: what the meter does, and what may cause it.
_SYMPTOMS = {
    "frozen": ("has been stuck at {value}", "Check the meter and its logger."),
    "dead_sensor": ("has read {value}", "The meter or its logger is dead: check it."),
    "outage": ("has read {value}", "Unless this is an outage, check the meter and its logger."),
    **dict.fromkeys(
        ("out_of_range", "above_capacity", "outlier"),
        ("has been impossible, lately {value},", "Check the meter and the source's `unit`."),
    ),
}


def _last_change(track: Track) -> np.ndarray:
    """For each reading, the position at which its value first came. A gap does not end a run."""
    present = ~np.isnan(track.raw)
    before = lagged(values_at(track.raw, last_true(present)), 1)
    return last_true(present & (track.raw != before))


def unchanged(track: Track, seconds: float) -> np.ndarray:
    """A mask of the readings that have had one value for `seconds`, with few of them missing."""
    present, steps = ~np.isnan(track.raw), track.readings_in(seconds)
    count = np.cumsum(present)
    enough = count - lagged(count, steps) > steps / 2
    return present & enough & (np.arange(len(track)) - _last_change(track) >= steps)


def stuck_plant(track: Track) -> np.ndarray:
    """Find output that stays the same for days or, if it is solar, through the night.

    A shorter plateau may be a set-point or the plant's rated power. The result is as in
    `run_faults`.
    """
    alarm, start = unchanged(track, _LONGEST_PLATEAU), _last_change(track)
    if track.traits.has_clear_sky:
        night = last_true((track.least_zenith > DEEP_NIGHT_ZENITH) & ~np.isnan(track.raw))
        alarm |= (night > start) & ~np.isnan(track.raw)
    alarm &= track.raw > 0.03 * (track.traits.capacity_kw(track.site) or np.inf) * track.installed
    earliest = np.arange(len(track)) - track.readings_in(LONGEST_RUN)
    return found_at(alarm, np.maximum(start, earliest))


def impossible_growth(track: Track, values: np.ndarray) -> np.ndarray:
    """A mask of the load that is hundreds of times the peaks of one to three weeks ago."""
    peaks = track.daily(np.where(values != 0, np.abs(values), np.nan), "max")
    return np.abs(values) > _IMPOSSIBLE_GROWTH * track.usual(lagged(peaks, 7), 0.9, days=14)


def false_zeros(track: Track, outage: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Find the zeros of an apparent outage that the `evidence` mask shows to be the logger's.

    `outage` and the result are positions of discovery, as in `run_faults`. Evidence counts for
    the zeros of the same run within LONGEST_RUN of it, so a sunny day answers for its nights.
    """
    zero, position = track.raw == 0, np.arange(len(track))
    start = np.maximum(_last_change(track), position - track.readings_in(LONGEST_RUN))
    alarm = zero & (last_true(zero & evidence) >= start)
    return np.where(zero, np.maximum(found_at(alarm, start), outage), NEVER)


def current_fault(site: Site, variable: str, frame: pd.DataFrame) -> str | None:
    """A message if a target's newest readings have been faulty for an hour or more, else None.

    `frame` is a result of `clean`. An outage that the site file lists is no news.
    """
    if variable not in TARGET_TRAITS or len(frame) < 2:
        return None
    traits, flags = traits_of(variable), frame["flag"].array
    faulty, raw = has_reason(flags, _SYMPTOMS), frame["raw_value"].to_numpy()
    # A zero at night or in a calm does not show that a meter works.
    telling = frame["value"].to_numpy() > 0 if traits.plant or traits.has_clear_sky else True
    sound = ~faulty & ~np.isnan(raw) & ~has_reason(flags, ["light_at_night"]) & telling
    run = np.flatnonzero(faulty & (np.arange(len(frame)) > last_true(sound)[-1]))
    if len(run) < max(3, HOUR / (frame.index[1] - frame.index[0]).total_seconds()):
        return None
    first, last = frame.index[run[0]].tz_convert(site.zone), frame.index[run[-1]]
    listed = (period for period in site.exclude if period.affects(variable))
    if any(site.moment(period.start) < last <= site.moment(period.until) for period in listed):
        return None
    symptom, remedy = _SYMPTOMS[REASONS[flags.codes[run[-1]]]]
    symptom = symptom.format(value=format_figure(raw[run[-1]]))
    return f"{variable} {symptom} since {first:%Y-%m-%d %H:%M}. {remedy}"


def _dates(channel: Channel) -> np.ndarray:
    """The times of a channel's readings, in seconds since 1970."""
    seconds = epoch_seconds(pd.DatetimeIndex(channel.values.index))
    return seconds[~np.isnan(channel.values.to_numpy(float, na_value=np.nan))]


def _without(channel: Channel, wrong: np.ndarray, why: str) -> tuple[Channel, str | None]:
    if not len(wrong):
        return channel, None
    first, last = utc_times(wrong[[0, -1]])
    message = (
        f"{channel.variable} has {len(wrong):,} readings from {first:%Y-%m-%d} to {last:%Y-%m-%d} "
        f"that are not used, because they are dated {why}. Check the clocks of the logger and of "
        "this computer. `pv-pipeline arrivals` shows which file to undo."
    )
    kept = ~np.isin(epoch_seconds(pd.DatetimeIndex(channel.values.index)), wrong)
    return replace(channel, values=channel.values[kept]), message


def without_future(channel: Channel, now: datetime) -> tuple[Channel, str | None]:
    """The channel without the readings that are dated after `now`, and a message if it had any."""
    dates = _dates(channel)
    return _without(channel, dates[dates > now.timestamp() + _FURTHEST_AHEAD], "in the future")


def without_strays(channel: Channel) -> tuple[Channel, str | None]:
    """The channel without a few readings that lie years before the rest, and a message on them.

    A logger writes such dates after its clock is reset.
    """
    dates = _dates(channel)
    *earlier, kept = np.split(dates, np.flatnonzero(np.diff(dates) > _LONG_GAP) + 1)
    strays = [dates[:0]]
    for stretch in reversed(earlier):
        if stretch[-1] - stretch[0] < _LEAST_BEFORE_GAP * (kept[0] - stretch[-1]):
            strays.insert(0, stretch)
        else:
            kept = stretch
    return _without(channel, np.concatenate(strays), "years before the others")
