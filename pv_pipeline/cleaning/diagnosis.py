"""Find settings that the readings contradict, and propose the change that would fix each."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.curtailment import best_case, from_sensors
from pv_pipeline.cleaning.run_faults import extremes
from pv_pipeline.cleaning.time_check import load_time_fault, time_fault
from pv_pipeline.cleaning.track import DAY, HOUR, Track, lagged, row_quantile, span, track_of
from pv_pipeline.cleaning.unit_check import unit_fault
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.core.targets import traits_of
from pv_pipeline.core.times import utc_times
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.remote_sources import as_file
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel

_RECENT_DAYS, _USUAL_DAYS = 45, 14
# A sign counts if it shows on this many days, and on this share of the recent days.
_FEWEST_DAYS, _LEAST_SHARE = 5, 0.2
_FLAT, _HELD, _OVER_CAPACITY = 0.003, 0.75, 1.3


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
