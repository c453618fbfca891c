"""Checking a solar channel's clock against sunrise and sunset.

The middle of first and last light is used, not the peak: diffuse light reaches an array from
dawn to dusk whichever way it faces.
"""

from collections.abc import Iterator
from datetime import tzinfo

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.track import DAY, HOUR
from pv_pipeline.physics.sun import epoch_seconds, sun_position, utc_times
from pv_pipeline.sites.fields import parse_timezone
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sites.variables import SOLAR
from pv_pipeline.sources.readings import Channel

_LIGHT_SHARE = 0.01
_LEAST_DAYS = 3
_STRETCH_DAYS = 9
_LEAST_SHIFT = 35 * 60
_GOOD_FIT = 20 * 60
_LABEL_POSITION = {"start": 0.0, "middle": 0.5, "instant": 0.5, "end": 1.0}


def clock_fault(site: Site, channel: Channel, source: FileSource | None) -> str | None:
    """What is wrong with the clock and which setting would mend it, if anything is."""
    if channel.variable not in SOLAR or channel.step.total_seconds() > HOUR:
        return None
    days = daylight(site, channel)
    if len(days) < _LEAST_DAYS:
        return None
    stretch = days.rolling(min(_STRETCH_DAYS, len(days)), center=True).median().bfill().ffill()
    # A hill can delay first light, but only a wrong setting puts light into the night.
    wrong = (stretch["late"].abs() >= _LEAST_SHIFT) & (stretch["into_night"] > 0)
    if wrong.sum() < min(_STRETCH_DAYS, len(days)):
        return None
    late = float(days.loc[wrong, "late"].median())
    dates = days.index[wrong].tz_convert(site.clock)
    when = (
        "throughout"
        if wrong.mean() > 0.9
        else f"on {wrong.sum()} of {len(days)} days, from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
    )
    size = f"{abs(late) / 60:.0f} min" if abs(late) < 2 * HOUR else f"{abs(late) / HOUR:.1f} h"
    return (
        f"{channel.variable} runs about {size} {'behind' if late > 0 else 'ahead of'} the sun "
        f"{when}. {_cure(site, channel, source, stretch['late'])}"
    )


def daylight(site: Site, channel: Channel) -> pd.DataFrame:
    """By solar noon, in seconds: how `late` the middle of the day's light is, and how far the
    light reaches `into_night`. Days whose first or last light was not seen are left out."""
    series = channel.values[np.isfinite(channel.values)]
    step = channel.step.total_seconds()
    nothing = pd.DataFrame(columns=["late", "into_night"], dtype=float)
    if series.empty:
        return nothing
    seconds = epoch_seconds(series.index) - round(channel.sun_lag.total_seconds())
    values = series.to_numpy(float)
    floor, peak = np.quantile(values, [0.2, 0.99])
    floor = max(floor, 0) if floor < 0.05 * peak else 0
    lit = np.flatnonzero(values > floor + _LIGHT_SHARE * (peak - floor))
    if peak <= 0 or not len(lit):
        return nothing
    # Days are cut in the readings' own night, wherever a wrong clock has put it.
    phase = np.angle(np.exp(2j * np.pi * (seconds[lit] % DAY) / DAY).sum()) * DAY / (2 * np.pi)
    day = (seconds[lit] - phase + DAY / 2) // DAY
    new_day = np.flatnonzero(np.diff(day)) + 1
    first, last = lit[np.append(0, new_day)], lit[np.append(new_day - 1, -1)]
    # Some loggers write nothing at night, so an edge beside a gap counts if the light was faint.
    faint = values < floor + 0.15 * (peak - floor)
    gap = np.diff(seconds, prepend=-np.inf, append=np.inf) > step
    seen = (~gap[first] | faint[first]) & (~gap[last + 1] | faint[last])
    dawn, dusk = seconds[first[seen]], seconds[last[seen]]
    if not len(dawn):
        return nothing
    middle = (dawn + dusk) // 2
    noon, half_day = _noon_and_half_day(site, middle, phase)
    # A dark morning or an outage shortens the day at one end, and would pass for a shift.
    length = dusk - dawn + step
    whole = (
        (length > 1.4 * half_day) & (length < 2 * half_day + 3 * HOUR) & (half_day < 10.5 * HOUR)
    )
    late = middle - noon
    into_night = np.abs(late) + (dusk - dawn) / 2 - half_day
    return pd.DataFrame({"late": late, "into_night": into_night}, index=utc_times(noon))[whole]


def _wrapped(seconds: np.ndarray) -> np.ndarray:
    return (seconds + DAY / 2) % DAY - DAY / 2


def _noon_and_half_day(site: Site, near: np.ndarray, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """The solar noon that belongs to each moment, and the time from it to sunset."""
    mean_noon = DAY / 2 - site.longitude * 240
    usual_lag = _wrapped(np.asarray(phase - mean_noon))
    guess = near - usual_lag - _wrapped(near - usual_lag - mean_noon)
    # Seen from the pole, the sun's azimuth is its hour angle and its height its declination.
    sun = sun_position(utc_times(guess), 90, site.longitude)
    noon = guess - (sun["azimuth"].to_numpy() - 180) * 240
    tangents = np.tan(np.radians(site.latitude)) * np.tan(np.radians(90 - sun["zenith"].to_numpy()))
    return noon, np.degrees(np.arccos(np.clip(-tangents, -1, 1))) * 240


def _offsets(times: pd.DatetimeIndex, zone: tzinfo) -> np.ndarray:
    wall = times.tz_convert(zone).tz_localize(None)
    return (wall - times.tz_localize(None)).total_seconds().to_numpy()


def _offset_name(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"UTC{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"


def _cure(site: Site, channel: Channel, source: FileSource | None, late: pd.Series) -> str:
    """The likeliest change of one setting that would put the readings back under the sun."""
    place = f"the source {source.path}" if source else "the source"
    times, observed = pd.DatetimeIndex(late.index), late.to_numpy()

    def fits(shift: np.ndarray | float) -> bool:
        return bool(np.quantile(np.abs(_wrapped(observed - shift)), 0.9) < _GOOD_FIT + 600)

    civil = np.median(_offsets(times, site.clock))
    west_of_clock, mirrored = (abs(_wrapped(civil - s * site.longitude * 240)) for s in (1, -1))
    if mirrored < west_of_clock and fits(2 * site.longitude * 240):
        return f"The longitude's sign looks swapped: set `longitude: {-site.longitude:g}`."

    declared = _offsets(times, parse_timezone((source and source.timezone) or site.timezone))
    cures = []
    for name in _zones(site, times, observed + declared):
        offsets = _offsets(times, parse_timezone(name))
        if (offsets != declared).any() and fits(offsets - declared):
            why = ""
            if np.ptp(offsets) != np.ptp(declared):
                why = f"Its clock {'follows' if np.ptp(offsets) else 'ignores'} summer time. "
            cures.append(f"{why}Set `timezone: {name}` on {place}")
            break
    if source:
        step = channel.step.total_seconds()
        for label in ("start", "end"):
            shift = (_LABEL_POSITION[label] - _LABEL_POSITION[source.label]) * step
            if abs(shift) >= HOUR / 2 and fits(shift):
                cures.append(f"{'set' if cures else 'Set'} `label: {label}` on {place}")
    if cures:
        return ", or ".join(cures) + "."
    return (
        "No single setting explains it. If the logger's clock was changed, give each period's "
        "files a source with its own `timezone`; check `longitude` and `label` too."
    )


def _zones(site: Site, times: pd.DatetimeIndex, implied: np.ndarray) -> Iterator[str]:
    """Clocks that the logger may be on, likeliest first. `implied` is its offset by the sun."""
    from tzfpy import get_tz

    yield site.timezone
    yield from map(_offset_name, np.unique(_offsets(times, site.clock)))
    yield "UTC"
    if local := get_tz(site.longitude, site.latitude):
        yield local
    offset = float(_wrapped(np.median(implied)))
    yield from (_offset_name(round(offset / unit) * unit) for unit in (HOUR, HOUR / 2))
