"""Find settings that the readings contradict, and propose the change that would fix each."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.curtailment import best_case, from_sensors
from pv_pipeline.cleaning.run_faults import extremes
from pv_pipeline.cleaning.time_check import load_time_fault, time_fault
from pv_pipeline.cleaning.track import (
    COARSEST_STEP,
    DAY,
    HOUR,
    Track,
    lagged,
    row_quantile,
    span,
    track_of,
)
from pv_pipeline.core.frames import epoch_seconds, utc_times
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.core.targets import traits_of
from pv_pipeline.physics.capacity import capacity_share
from pv_pipeline.physics.sun import clear_value
from pv_pipeline.sites.fields import format_figure
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.remote_sources import as_file
from pv_pipeline.sites.site import Site
from pv_pipeline.sites.units import UNITS, Unit, unit_for
from pv_pipeline.sources.files.channels import looks_cumulative
from pv_pipeline.sources.source_data import Channel

_SAMPLE = 10_000
_LEAST_RISES = 100
# The best readings as a share of the best under a clear sky. Clouds raise diffuse light
# severalfold, and can hide the beam for weeks.
_BELIEVABLE = {"dhi": (0.2, 12.0), "dni": (0.0, 1.7), "bhi": (0.0, 1.7)}
_TYPICAL = 0.9
_USUAL_WEATHER = {"temp_air": (-60, 52), "pressure": (500, 1100), "relative_humidity": (1.05, 105)}

_RECENT_DAYS, _USUAL_DAYS = 45, 14
# A sign counts if it shows on this many days, and on this share of the recent days.
_FEWEST_DAYS, _LEAST_SHARE = 5, 0.2
_FLAT, _HELD, _OVER_CAPACITY = 0.003, 0.75, 1.3


def unit_fault(site: Site, channel: Channel, source: FileSource | None) -> str | None:
    """A message on a fault in the readings' size and the setting that would fix it, or None."""
    variable = channel.variable
    series = channel.values[np.isfinite(channel.values)]
    if len(series) < 2:
        return None
    columns = {str(name): column for name, column in source.columns.items()} if source else {}
    unit = unit_for(variable, columns[variable].unit if columns else GLOSSARY[variable].unit)
    place = f"for {variable} in the source {source.path}" if source else f"for {variable}"
    values = series.to_numpy(float)
    if unit.kind != "counter" and unit.stored == "kW" and looks_cumulative(values, _LEAST_RISES):
        remedy = f"Set `unit: {unit.name.removesuffix('h')}h_counter` {place}"
        return f"{variable} almost never falls, like an energy counter. {remedy}."
    if variable in _USUAL_WEATHER:
        return _weather_fault(channel, values, unit, place)
    if traits_of(variable).has_clear_sky and channel.step.total_seconds() <= COARSEST_STEP:
        return _solar_fault(site, channel, series, unit, place)
    return None


def _reread(value: float, declared: Unit, step: pd.Timedelta) -> dict[str, float]:
    """Unit → what a stored value would have been had its column been declared in that unit."""

    def factor(unit: Unit) -> float:
        return unit.scale * (1 if unit.kind == "level" else HOUR / step.total_seconds())

    written = (value - declared.shift) / factor(declared)
    return {
        name: written * factor(unit) + unit.shift
        for name, unit in UNITS.items()
        if unit.stored == declared.stored
        and (unit.kind == "counter") == (declared.kind == "counter")
    }


def _solar_fault(
    site: Site, channel: Channel, series: pd.Series, unit: Unit, place: str
) -> str | None:
    variable, traits = channel.variable, traits_of(channel.variable)
    size = traits.capacity_kw(site)
    first, last = epoch_seconds(series.index[[0, -1]])
    if last - first < DAY or (traits.plant and not size):
        return None
    # Every time of day is sampled, so that a wrong clock cannot hide the clear-sky peak.
    moments = np.random.default_rng(0).uniform(first, last, _SAMPLE)
    clear = float(np.quantile(clear_value(variable, utc_times(moments), site), 0.99))
    if size:
        seconds, step = epoch_seconds(series.index), round(channel.step.total_seconds())
        series = series / capacity_share(site, variable, seconds, step, in_service=False)
    low, peak = series.quantile([0.01, 0.99])
    if clear < 0.05 * traits.size(site):
        return None
    if -low > 0.1 * clear and -low > 5 * peak:
        return (
            f"{variable} goes down to {low:.4g} {unit.stored} and hardly above zero: the meter "
            "counts production as negative. Export it with the other sign, "
            f"or check `from` {place}."
        )
    least, most = _BELIEVABLE.get(variable, (0.3, 1.7))
    if last - first < 30 * DAY:
        least /= 10  # they may all have been overcast
    if peak <= 0 or least <= peak / clear <= most:
        return None
    reread = _reread(peak, unit, channel.step)
    misfit = {name: abs(np.log(value / (_TYPICAL * clear))) for name, value in reread.items()}
    # A slip of the prefix is likelier than a mix-up of power and energy.
    best = min(misfit, key=lambda name: misfit[name] + 0.2 * (UNITS[name].kind != unit.kind))
    remedy = f"Check `from` and `unit` {place}"
    if best != unit.name and misfit[best] < np.log(2.5):
        remedy = f"Set `unit: {best}` {place}, not {unit.name}"
    if size:
        if least <= peak / (1000 * clear) <= most:
            resize = f"set `{traits.plant}.capacity_kw: {1000 * size:g}`"
            remedy = f"If the plant has {size:g} MW, {resize}. If not: {remedy}"
        else:
            remedy += f", or correct `{traits.plant}.capacity_kw` if it is not {size:g}"
            remedy += ". If the plant has grown or shrunk, list that under `changes`"
    return (
        f"{variable} peaks at {format_figure(peak)} {unit.stored}, "
        f"where a clear sky gives about {format_figure(clear)}. {remedy}."
    )


def _weather_fault(channel: Channel, values: np.ndarray, unit: Unit, place: str) -> str | None:
    low, high = _USUAL_WEATHER[channel.variable]
    upper = float(np.quantile(values, 0.75))
    if low < upper < high:
        return None
    reread = _reread(upper, unit, channel.step)
    likely = [name for name, value in reread.items() if low < value < high]
    remedy = f"Set `unit: {likely[0]}`" if likely else "Check `from` and `unit`"
    return f"{channel.variable} is often {format_figure(upper)} {unit.stored}. {remedy} {place}."


@dataclass(frozen=True)
class Finding:
    """A suspected fault in one variable's timestamps, unit or keys. `message` gives the remedy."""

    kind: Literal["clock", "units", "site_keys"]
    variable: str
    message: str


def diagnose(site: Site, channels: list[Channel]) -> list[Finding]:
    """Check each measured channel's timestamps, its unit, and the keys that it calls for."""
    findings = []
    for channel in channels:
        if channel.modelled or channel.variable not in GLOSSARY:
            continue
        sources = _sources_of(site, channel.variable)
        # Where sources overlap, the readings are those of the last.
        source = sources[-1] if sources else None
        others = ", ".join(other.path for other in sources[:-1])
        doubt = f" The fault may lie in {others} instead, which gives it too." if others else ""
        if message := time_fault(site, channel, source) or load_time_fault(site, channel, source):
            findings.append(Finding("clock", channel.variable, message + doubt))
        if message := unit_fault(site, channel, source):
            findings.append(Finding("units", channel.variable, message + doubt))
        if message := missing_key(site, channel, [c for c in channels if not c.modelled]):
            findings.append(Finding("site_keys", channel.variable, message))
    return findings


def _sources_of(site: Site, variable: str) -> list[FileSource]:
    return [
        as_file(source)
        for source in site.sources
        if isinstance(source, FileSource)
        and not source.gives_weather
        and variable in source.columns
    ]


def often_exports(load: pd.Series) -> bool:
    """Whether a load is negative too often for faults, but not so often as with a swapped sign."""
    return bool(0.01 < (load.dropna() < 0).mean() < 0.6)


def _usual(track: Track, values: np.ndarray, quantile: float) -> np.ndarray:
    """A quantile of the values at the same time on the days before."""
    days = [lagged(values, n * track.readings_in(DAY)) for n in range(1, _USUAL_DAYS + 1)]
    return row_quantile(np.column_stack(days), quantile)[0]


def _held_down(track: Track, values: np.ndarray, channels: list[Channel]) -> np.ndarray:
    """A mask of the output that is flat under its usual best, or far under what a sensor shows."""
    working = values > 0.1 * track.traits.size(track.site)
    top, bottom = extremes(values, max(track.readings_in(HOUR), 3))
    held = np.maximum(top - bottom, track.resolution(values)) <= _FLAT * top
    held &= values < _HELD * _usual(track, values, 0.9)
    if track.traits.has_clear_sky and {"ghi", "poa"} & {c.variable for c in channels}:
        ratio = values / from_sensors(track, best_case(track), channels)
        held |= ratio < 0.8 * _HELD * _usual(track, ratio, 0.6)
    return held & working


def _days_with(track: Track, mask: np.ndarray, hours: float) -> np.ndarray:
    return np.flatnonzero(np.bincount(track.day, mask) * track.step >= hours * HOUR)


def missing_key(site: Site, channel: Channel, channels: list[Channel]) -> str | None:
    """A message on what the recent readings show, with the key that describes it, or None."""
    name, traits = channel.variable, traits_of(channel.variable)
    if traits.can_export and not site.exports and often_exports(channel.values):
        return (
            f"{name} is often negative, and those readings are rejected. If the feeder exports "
            "power, add `exports: true` to the site file."
        )
    known = span(channel)
    if not (traits.plant_at(site) and known) or channel.step.total_seconds() > HOUR:
        return None
    track = track_of(site, channel, max(known[0], known[1] - _RECENT_DAYS * DAY), known[1])
    values = np.where(np.isinf(track.raw), np.nan, track.raw) / np.where(
        track.in_service > 0, track.in_service, np.nan
    )
    over = values > _OVER_CAPACITY * traits.size(site)
    if len(days := _days_with(track, over, 1)) >= _FEWEST_DAYS and days[0] >= _FEWEST_DAYS:
        since = utc_times(track.seconds[track.day == days[0]][over[track.day == days[0]]])[0]
        return (
            f"{name} has been far above its capacity on {len(days)} days, and those readings are "
            f"rejected. If the plant has grown, add `changes: [{{from: "
            f"{since.tz_convert(site.zone):%Y-%m-%d}, capacity_kw: KW}}]` under `{traits.plant}`, "
            "with the true date and the new capacity."
        )
    if any(other.variable == traits.limit for other in channels):
        return None
    for period in (period for period in site.exclude if period.affects(name)):
        start, until = (site.moment(time).timestamp() for time in (period.start, period.until))
        values[(track.seconds > start) & (track.seconds - track.step < until)] = np.nan
    days = _days_with(track, _held_down(track, values, channels), 1)
    if len(days) >= max(_FEWEST_DAYS, _LEAST_SHARE * track.day[-1]):
        return (
            f"{name} looks curtailed on {len(days)} of its last {track.day[-1] + 1} days, which "
            f"makes the forecast too low. Add the operator's set-point as the column "
            f"`{traits.limit}` of a source, or list those periods under `exclude`."
        )
    return None
