"""Check a channel's clock against the sun or, without sunlight, by temperature or load's history.

The middle of first and last light is used, not the peak: diffuse light reaches an array from
dawn to dusk whichever way it faces.
"""

from collections.abc import Iterator
from datetime import tzinfo

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.track import DAY, HOUR
from pv_pipeline.core.frames import epoch_seconds, utc_times
from pv_pipeline.core.targets import traits_of
from pv_pipeline.physics.sun import sun_position
from pv_pipeline.sites.fields import parse_timezone
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel

_LIGHT_SHARE = 0.01
_LEAST_DAYS = 3
_WINDOW_DAYS = 9
_LEAST_SHIFT = 35 * 60
_TWILIGHT = 5 * 60
_GOOD_FIT = 25 * 60
_LABEL_POSITION = {"start": 0.0, "middle": 0.5, "instant": 0.5, "end": 1.0}
# The air is warmest at about this solar time. Coasts and valleys move that by up to three hours.
_WARMEST, _WARMEST_SLACK = 14 * HOUR, 4 * HOUR
_LEAST_SWING_DEGREES = 1.0
_WORKING_DAYS = 10
# Seasons move only a part of a day's profile. A wrong clock moves all of it, so that shifting it
# back leaves at most this share of the difference.
_LEFT_OVER = 0.25


def time_fault(site: Site, channel: Channel, source: FileSource | None) -> str | None:
    """A message on a shift of the timestamps and the setting that would fix it, or None."""
    if not traits_of(channel.variable).has_clear_sky or channel.step.total_seconds() > HOUR:
        return None
    days = daylight(site, channel)
    if len(days) < _LEAST_DAYS:
        return None
    length = min(_WINDOW_DAYS, len(days))
    # Cloud only ever shortens a day, so the longer days of a window show a shift best.
    window = days.rolling(length, center=True)
    dawn = window["dawn"].quantile(0.3).bfill().ffill()
    dusk = window["dusk"].quantile(0.7).bfill().ffill()
    lateness = (dawn + dusk) / 2
    # A hill can delay first light, but only a wrong clock moves dawn and dusk the same way.
    wrong = (lateness.abs() >= _LEAST_SHIFT) & (np.minimum(dawn, -dusk) < -_TWILIGHT)
    wrong &= np.maximum(dawn, -dusk) > 0
    if wrong.sum() < length:
        return None
    late = float(lateness[wrong].median())
    dates = days.index[wrong].tz_convert(site.zone)
    when = f"on {wrong.sum()} days from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"
    if wrong.mean() > 0.9:
        when = "throughout"
    size = f"{abs(late) / 60:.0f} min" if abs(late) < 2 * HOUR else f"{abs(late) / HOUR:.1f} h"
    return (
        f"{channel.variable} runs about {size} {'behind' if late > 0 else 'ahead of'} the sun "
        f"{when}. {_remedy(site, channel, source, lateness)}"
    )


def label_from_sun(latitude: float, longitude: float, channel: Channel) -> str | None:
    """Whether a solar channel's timestamps mark the `start` or the `end`, or None if it is unclear.

    The channel must have been read with `label: end`. The wrong label moves light into the night.
    """
    values, step = channel.values.dropna().iloc[-20_000:], channel.step
    days = values.index.normalize().nunique()
    if not traits_of(channel.variable).has_clear_sky or days < _LEAST_DAYS or values.max() <= 0:
        return None
    light, excess = values.to_numpy() / max(values.quantile(0.99), 1e-9), {}
    # The sun's height in degrees below which the readings cannot reach their peak.
    full_at = 45 if channel.variable == "ghi" else 15
    for label, ends in (("end", values.index), ("start", values.index + step)):
        moments = (ends - step * share for share in (0.1, 0.5, 0.9))
        heights = np.array([90 - sun_position(at, latitude, longitude)["zenith"] for at in moments])
        possible = (heights / full_at).clip(0).mean(axis=0) + _LIGHT_SHARE
        excess[label] = np.maximum(light - possible, 0).sum() / days
    best, other = sorted(excess, key=excess.__getitem__)
    return best if excess[other] > max(5 * excess[best], _LIGHT_SHARE) else None


def daylight(site: Site, channel: Channel) -> pd.DataFrame:
    """By solar noon: the seconds from sunrise to first light (`dawn`) and from sunset to last
    light (`dusk`). Days on which either was not seen are left out."""
    series = channel.values[np.isfinite(channel.values)]
    step = channel.step.total_seconds()
    nothing = pd.DataFrame(columns=["dawn", "dusk"], dtype=float)
    if series.empty:
        return nothing
    seconds = epoch_seconds(series.index) - round(channel.sun_lag.total_seconds())
    values = series.to_numpy(float)
    floor, peak = np.quantile(values, [0.2, 0.99])
    floor = max(floor, 0) if floor < 0.05 * peak else 0
    bright = values > floor + _LIGHT_SHARE * (peak - floor)
    # A lone blip in the night is not dawn.
    sunlit = np.flatnonzero(np.convolve(bright, [1, 2, 1])[1:-1] > 2)
    if peak <= 0 or not len(sunlit):
        return nothing
    # Days are cut in the readings' own night, wherever a wrong clock has put it.
    phase = np.angle(np.exp(2j * np.pi * (seconds[sunlit] % DAY) / DAY).sum()) * DAY / (2 * np.pi)
    day = (seconds[sunlit] - phase + DAY / 2) // DAY
    new_day = np.flatnonzero(np.diff(day)) + 1
    first, last = sunlit[np.append(0, new_day)], sunlit[np.append(new_day - 1, -1)]
    # Light that starts or stops at full strength was cut off by a gap or a fault. A faint edge
    # beside a gap counts, because some loggers write nothing at night.
    gap = np.diff(seconds, prepend=-np.inf, append=np.inf) > step
    beam = channel.variable == "dni"
    faint = floor + peak * (0.15 + np.where(gap, 0, 0.6 * step / HOUR + beam))
    seen = (values[first] < faint[first]) & (values[last] < faint[last + 1])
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
    edges = {"dawn": dawn - (noon - half_day), "dusk": dusk - (noon + half_day)}
    return pd.DataFrame(edges, index=utc_times(noon))[whole]


def wrapped(seconds: np.ndarray | float) -> np.ndarray:
    """A difference between two times of day, in seconds from -12 h to 12 h."""
    return (np.asarray(seconds) + DAY / 2) % DAY - DAY / 2


def _noon_and_half_day(site: Site, near: np.ndarray, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """The solar noon that belongs to each moment, and the time from it to sunset."""
    mean_noon = DAY / 2 - site.longitude * 240
    usual_lag = wrapped(np.asarray(phase - mean_noon))
    guess = near - usual_lag - wrapped(near - usual_lag - mean_noon)
    # Seen from the pole, the sun's azimuth is its hour angle and its height its declination.
    sun = sun_position(utc_times(guess), 90, site.longitude)
    noon = guess - (sun["azimuth"].to_numpy() - 180) * 240
    tangents = np.tan(np.radians(site.latitude)) * np.tan(np.radians(90 - sun["zenith"].to_numpy()))
    return noon, np.degrees(np.arccos(np.clip(-tangents, -1, 1))) * 240


def utc_offsets(times: pd.DatetimeIndex, zone: tzinfo) -> np.ndarray:
    """The seconds by which a time zone is ahead of UTC at each of `times`."""
    wall = times.tz_convert(zone).tz_localize(None)
    return (wall - times.tz_localize(None)).total_seconds().to_numpy()


def offset_name(seconds: float) -> str:
    """An offset from UTC as a site file writes it, such as `UTC-06:00`."""
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"UTC{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"


def _remedy(site: Site, channel: Channel, source: FileSource | None, late: pd.Series) -> str:
    """The likeliest change of one setting that would align the readings with the sun."""
    place = f"the source {source.path}" if source else "the source"
    times, observed = pd.DatetimeIndex(late.index), late.to_numpy()

    def misfit(shift: np.ndarray | float) -> float:
        return float(np.abs(wrapped(observed - shift)).mean())

    civil = np.median(utc_offsets(times, site.zone))
    # How far the site's own clock is from the sun, at its longitude and at the mirrored one.
    as_given, mirrored = (abs(wrapped(civil - s * site.longitude * 240)) for s in (1, -1))
    if mirrored < as_given and misfit(2 * site.longitude * 240) < 2 * _GOOD_FIT:
        return f"The longitude's sign looks swapped: set `longitude: {-site.longitude:g}`."

    declared = utc_offsets(times, parse_timezone((source and source.timezone) or site.timezone))
    zones = {
        name: utc_offsets(times, parse_timezone(name)) for name in _zones(site, late + declared)
    }
    shifts = {f"timezone: {name}": offsets - declared for name, offsets in zones.items()}
    if source:
        for label in ("start", "end"):
            moved = _LABEL_POSITION[label] - _LABEL_POSITION[source.label]
            shifts[f"label: {label}"] = np.full(len(times), moved * channel.step.total_seconds())
    misfits = {setting: misfit(shift) for setting, shift in shifts.items() if shift.any()}
    # Among settings that fit about equally well, the likeliest of each key is offered.
    enough = min(_GOOD_FIT, misfit(0), min(misfits.values(), default=0) + _GOOD_FIT / 2)
    remedies: dict[str, str] = {}
    for setting in (setting for setting in misfits if misfits[setting] < enough):
        remedies.setdefault(*setting.split(": "))
    if remedies:
        why = ""
        if "timezone" in remedies and np.ptp(zones[remedies["timezone"]]) != np.ptp(declared):
            why = f"Its clock {'ignores' if np.ptp(declared) else 'follows'} summer time. "
        settings = " or ".join(f"`{key}: {value}`" for key, value in remedies.items())
        return f"{why}Set {settings} on {place}."
    return (
        "No single setting explains it. If the logger's clock was changed, give each period's "
        "files a source with its own `timezone`; check `longitude` and `label` too."
    )


def _zones(site: Site, implied: pd.Series) -> Iterator[str]:
    """Time zones that the logger may use, likeliest first. The sun gives the `implied` offset."""
    from tzfpy import get_tz

    yield site.timezone
    yield from map(offset_name, np.unique(utc_offsets(pd.DatetimeIndex(implied.index), site.zone)))
    yield "UTC"
    if local := get_tz(site.longitude, site.latitude):
        yield local
    offset = float(wrapped(np.median(implied)))
    yield from (offset_name(round(offset / unit) * unit) for unit in (HOUR, HOUR / 2))


def _by_temperature(site: Site, channel: Channel, zone: str) -> str | None:
    values = channel.values.dropna().iloc[-20_000:]
    if len(values) * channel.step.total_seconds() < _WORKING_DAYS * DAY:
        return None
    solar = epoch_seconds(values.index) - channel.sun_lag.total_seconds() + site.longitude * 240
    daily = (values - values.rolling("1D", center=True).mean()).clip(-20, 20).to_numpy()
    wave = 2 * np.mean(daily * np.exp(2j * np.pi * solar / DAY))
    late = float(wrapped(np.angle(wave) * DAY / (2 * np.pi) - _WARMEST))
    if abs(wave) < _LEAST_SWING_DEGREES or abs(late) < _WARMEST_SLACK:
        return None
    declared, *others = (
        utc_offsets(values.index[-1:], parse_timezone(name))[0]
        for name in (zone, site.timezone, "UTC")
    )
    misfits = np.abs(wrapped(late + declared - np.array(others)))
    remedy = f"Set `timezone: {(site.timezone, 'UTC')[misfits.argmin()]}`"
    return (
        f"{channel.variable} is highest about {abs(late) / HOUR:.0f} h "
        f"{'after' if late > 0 else 'before'} the early afternoon, so the file's timestamps are "
        f"probably wrong. {remedy if misfits.min() < _WARMEST_SLACK / 2 else 'Check `timezone`'}"
    )


def _by_history(site: Site, channel: Channel, zone: str) -> str | None:
    """Compare the hourly changes of load on ten working days with those of the ten before."""
    values = channel.values.dropna()
    local = (values.index - channel.step / 2).tz_convert(site.zone).tz_localize(None)
    working = local.day_of_week < 5
    hours = values[working].groupby([local[working].normalize(), local[working].hour]).mean()
    table = hours.unstack().reindex(columns=range(24)).dropna()
    if len(table) < 2 * _WORKING_DAYS:
        return None
    rises = table - np.roll(table, 1, axis=1)
    usual = rises.div(rises.std(axis=1), axis=0).rolling(_WORKING_DAYS).mean().to_numpy()
    before, after = usual[_WORKING_DAYS - 1 : -_WORKING_DAYS], usual[2 * _WORKING_DAYS - 1 :]
    misfit = np.array([((np.roll(before, n, axis=1) - after) ** 2).mean(1) for n in range(24)])
    # The small number keeps two profiles that are alike at every shift from counting.
    left = np.nan_to_num((misfit[1:] + 0.01) / (misfit[0] + 0.01), nan=1)
    if left.min() > _LEFT_OVER:
        return None
    shift, at = np.unravel_index(left.argmin(), left.shape)
    late, day = float(wrapped((shift + 1) * HOUR)), table.index[at + _WORKING_DAYS]
    around = pd.DatetimeIndex([day - pd.Timedelta("7D"), day + pd.Timedelta("7D")], tz="UTC")
    declared, civil = (utc_offsets(around, parse_timezone(name)) for name in (zone, site.timezone))
    remedy = "If the logger's clock was changed, give each period's files their own `timezone`"
    if np.diff(declared) == -late:
        remedy = f"Its clock ignores summer time. Set `timezone: {offset_name(declared.min())}`"
    elif np.diff(civil) == late:
        remedy = f"Its clock follows summer time. Set `timezone: {site.timezone}`"
    return (
        f"The daily profile of {channel.variable} moved {abs(late) / HOUR:.0f} h "
        f"{'later' if late > 0 else 'earlier'} at about {day:%Y-%m-%d}. {remedy}"
    )


def load_time_fault(site: Site, channel: Channel, source: FileSource | None) -> str | None:
    """A message on timestamps that seem shifted and the setting that would fix it, or None."""
    has_sun = source and any(traits_of(name).has_clear_sky for name in source.columns)
    if has_sun or channel.step.total_seconds() > HOUR:
        return None
    zone, message = (source and source.timezone) or site.timezone, None
    if channel.variable == "temp_air":
        message = _by_temperature(site, channel, zone)
    elif traits_of(channel.variable).follows_calendar and not site.exports:
        message = _by_history(site, channel, zone)
    return message and f"{message} on the source{f' {source.path}' if source else ''}."
