"""Clean a site's readings: flag them, and fill their gaps."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.flags import CODES, FLAGS, REJECTED, has_reason
from pv_pipeline.cleaning.logger_faults import without_future, without_strays
from pv_pipeline.cleaning.ranges import bounds
from pv_pipeline.cleaning.screening import screen
from pv_pipeline.cleaning.track import (
    HOUR,
    LOOKAHEAD,
    LOOKBACK,
    NEVER,
    Track,
    last_true,
    next_true,
    span,
    track_of,
)
from pv_pipeline.core.frames import utc_times
from pv_pipeline.core.glossary import DIRECTIONS
from pv_pipeline.core.targets import traits_of
from pv_pipeline.physics.sun import clear_value, distance_km
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel

SHORT_GAP = 2 * HOUR
FARTHEST_NEIGHBOUR_KM = 200
# Between readings this close together, a site's own say more than its neighbours'.
_OWN_READINGS_BEST = HOUR / 2
_SHARED_IRRADIANCE = ("ghi", "dni", "dhi", "bhi")
_LOW_SUN = 0.1
_EDGE_FADE = HOUR
_FARTHEST_EDGE = 6 * HOUR

__all__ = ["LOOKAHEAD", "LOOKBACK", "clean"]

_CHUNK_ROWS = 600_000
_COMPONENTS = ("ghi", "dni", "dhi")
_FLAG = pd.CategoricalDtype(list(FLAGS))
_COLUMNS = {
    "raw_value": "float64",
    "value": "float64",
    "flag": "int8",
    "measured": "bool",
    "known_value": "float64",
    "untrusted_from": "datetime64[us]",
}


def estimates(
    track: Track, values: np.ndarray, neighbours: Sequence[tuple[Site, Channel]]
) -> list[tuple[str, np.ndarray]]:
    """Each way of filling, best first, with its values (NaN where it has none)."""
    # A plant is filled as if it always had its outer capacity.
    found, values = [], values / np.where(track.in_service > 0, track.in_service, np.nan)
    if track.traits.has_clear_sky:
        night = track.least_zenith > 90
        found.append(("night", np.where(night, 0.0, np.nan)))
        values = np.where(night & np.isnan(values), 0.0, values)
    if np.isnan(values).any():
        nearby = from_neighbours(track, neighbours)
        if not np.isnan(nearby).all():
            found.append(("interpolated", interpolated(track, values, _OWN_READINGS_BEST)))
            found.append(("neighbours", joined_to_edges(track, values, nearby)))
        found.append(("interpolated", interpolated(track, values, SHORT_GAP)))
    low, high = bounds(track)
    return [(method, np.clip(estimate * track.in_service, low, high)) for method, estimate in found]


def has_daytime_gap(variable: str, frame: pd.DataFrame) -> bool:
    """Whether some rows of a result of `clean` have a gap that neighbours could fill."""
    flags, at_night = frame["flag"].array, np.char.endswith(list(FLAGS), "+night")
    shared = traits_of(variable).plant or variable in _SHARED_IRRADIANCE
    return bool(shared and (has_reason(flags, REJECTED) & ~at_night[flags.codes]).any())


def _clear(track: Track, at: np.ndarray) -> np.ndarray:
    """The clear-sky value, raised a little so that an index at dawn stays finite."""
    if not track.traits.has_clear_sky or not len(at):
        return np.ones(len(at))
    clear = clear_value(track.variable, utc_times(track.seconds[at] - track.sun_lag), track.site)
    return clear + 0.03 * track.traits.size(track.site)


def interpolated(track: Track, values: np.ndarray, longest: float) -> np.ndarray:
    """Gaps of up to `longest` seconds, linear in the clear-sky index or else in the value."""
    present = ~np.isnan(values)
    before, after = last_true(present), next_true(present)
    short = (after - before - 1) * track.step <= longest
    at = np.flatnonzero(~present & short & (before >= 0) & (after < len(track)))
    before, after = before[at], after[at]
    clear, clear_before, clear_after = np.split(
        _clear(track, np.concatenate([at, before, after])), 3
    )
    first, last = values[before] / clear_before, values[after] / clear_after
    share = (at - before) / (after - before)
    estimate = np.full(len(track), np.nan)
    if track.variable in DIRECTIONS:
        estimate[at] = (first + share * ((last - first + 180) % 360 - 180)) % 360
    else:
        estimate[at] = (first + share * (last - first)) * clear
    return estimate


def from_neighbours(track: Track, neighbours: Sequence[tuple[Site, Channel]]) -> np.ndarray:
    """The neighbours' trusted readings, per kW of capacity, weighted by 1 / distance²."""
    total, weights = np.zeros(len(track)), np.zeros(len(track))
    for site, channel in neighbours:
        distance = distance_km(track.site, site.latitude, site.longitude)
        scale = _scale(track, site)
        comparable = channel.variable == track.variable and site.id != track.site.id
        if not comparable or scale is None or distance > FARTHEST_NEIGHBOUR_KM:
            continue
        values = _trusted_on_grid(track, site, channel, [c for s, c in neighbours if s is site])
        # Two plants may be given the same coordinates.
        weight = np.where(np.isnan(values), 0, max(distance, 0.1) ** -2)
        total += weight * scale * np.nan_to_num(values)
        weights += weight
    return total / np.where(weights > 0, weights, np.nan)


def _scale(track: Track, neighbour: Site) -> float | None:
    """What turns a neighbour's reading into one of this site's, if anything does."""
    own, theirs = map(track.traits.capacity_kw, (track.site, neighbour))
    if own and theirs:
        return own / theirs
    return 1.0 if track.variable in _SHARED_IRRADIANCE else None


def _trusted_on_grid(
    track: Track, site: Site, channel: Channel, channels: list[Channel]
) -> np.ndarray:
    """A neighbour's mean over each interval of `track`, where all of it can be trusted."""
    step = round(channel.step.total_seconds())
    if step > max(track.step, HOUR):
        return np.full(len(track), np.nan)
    start = track.seconds[0] - track.step - int(LOOKBACK.total_seconds())
    other = track_of(site, channel, start, track.seconds[-1] + int(LOOKAHEAD.total_seconds()))
    verdicts = screen(other, (), channels)
    values = verdicts.value / np.where(other.in_service > 0, other.in_service, np.nan)
    good = (
        (verdicts.untrusted == NEVER) & ~np.isnan(values) & (verdicts.code != CODES["curtailment"])
    )
    if step == track.step and (other.seconds[0] - track.seconds[0]) % step == 0:
        return np.where(good, values, np.nan)[other.seconds.searchsorted(track.seconds)]
    ends = np.append(other.seconds[0] - step, other.seconds)

    def integral(series: np.ndarray) -> np.ndarray:
        running = np.append(0, np.cumsum(series))
        timestamps = np.append(track.seconds[0] - track.step, track.seconds)
        return np.diff(np.interp(timestamps, ends, running)) * step / track.step

    return np.where(integral(good) > 0.999, integral(np.where(good, values, 0)), np.nan)


def joined_to_edges(track: Track, values: np.ndarray, nearby: np.ndarray) -> np.ndarray:
    """The neighbours' estimate, blended with the site's own clear-sky index near a gap's ends.

    The weights are those of a first-order autoregression that is conditioned on both ends.
    """
    at = np.flatnonzero(np.isnan(values) & ~np.isnan(nearby))
    known = ~np.isnan(values) & ((track.sun_height > _LOW_SUN) | (not track.traits.has_clear_sky))
    edges = np.stack([last_true(known)[at], next_true(known)[at]])
    away = np.abs(edges - at) * track.step
    usable = (edges >= 0) & (edges < len(track)) & (away <= _FARTHEST_EDGE)
    edges = np.where(usable, edges, at)
    clear = _clear(track, np.concatenate([at, *edges])).reshape(3, -1)
    own = np.where(usable, values[edges] / clear[1:] * clear[0], 0)
    memory = np.where(usable, np.exp(-away / _EDGE_FADE), 0)
    weights = memory * (1 - memory[::-1] ** 2) / (1 - memory.prod(axis=0) ** 2)
    estimate = np.full(len(track), np.nan)
    estimate[at] = nearby[at] + (weights * (own - nearby[at])).sum(axis=0)
    return estimate


def clean(
    site: Site, channels: list[Channel], neighbours: Sequence[tuple[Site, Channel]] = ()
) -> dict[str, pd.DataFrame]:
    """Clean a site's channels. Each variable gets a frame with a row for every step.

    `raw_value` is the reading as it was read. `value` is the best estimate in hindsight, `flag`
    says why it differs, and `measured` says whether it may be scored. `known_value` is what could
    be accepted or estimated at the timestamp itself. `untrusted_from` is when it became known that
    the reading must be left out of training. Only these last two do not depend on later readings.
    `neighbours` are used only to fill gaps. Readings that are dated in the future, or years before
    the others, get no rows.
    """
    channels = [without_strays(without_future(c, datetime.now(UTC))[0])[0] for c in channels]
    return {
        channel.variable: _clean_channel(site, channel, channels, neighbours)
        for channel in channels
    }


def _clean_channel(
    site: Site,
    channel: Channel,
    channels: list[Channel],
    neighbours: Sequence[tuple[Site, Channel]],
) -> pd.DataFrame:
    step = round(channel.step.total_seconds())
    first, last = span(channel) or (0, -1)
    seconds = np.arange(first, last + 1, step)
    columns = {name: np.empty(len(seconds), dtype) for name, dtype in _COLUMNS.items()}
    back, ahead = (int(margin.total_seconds()) // step for margin in (LOOKBACK, LOOKAHEAD))
    # Overlapping chunks bound the memory and change no result.
    rows = max(_CHUNK_ROWS, back)
    for start in range(0, len(seconds), rows):
        low, high = max(start - back, 0), min(start + rows + ahead, len(seconds))
        track = track_of(site, channel, seconds[low], seconds[high - 1])
        cleaned = _clean_track(track, channel, channels, neighbours)
        for name, values in cleaned.items():
            columns[name][start : start + rows] = values[start - low :][:rows]
    typed = {
        "flag": pd.Categorical.from_codes(columns["flag"], dtype=_FLAG),
        "untrusted_from": pd.DatetimeIndex(columns["untrusted_from"], tz="UTC").array,
    }
    return pd.DataFrame(columns | typed, index=utc_times(seconds).rename("time"), copy=False)


def _companions(track: Track, channel: Channel, channels: list[Channel]) -> list[Track]:
    """The other irradiance components that were measured over the same intervals."""
    others = [
        track_of(track.site, other, track.seconds[0], track.seconds[-1])
        for other in channels
        if other is not channel
        and {channel.variable, other.variable} <= set(_COMPONENTS)
        and (other.step, other.sun_lag, other.modelled) == (channel.step, channel.sun_lag, False)
    ]
    return [other for other in others if np.array_equal(other.seconds, track.seconds)]


def _clean_track(
    track: Track,
    channel: Channel,
    channels: list[Channel],
    neighbours: Sequence[tuple[Site, Channel]],
) -> dict[str, np.ndarray]:
    verdicts = screen(track, _companions(track, channel, channels), channels)
    value, code = verdicts.value.copy(), verdicts.code
    measured = ~np.isnan(value)
    if not measured.all():
        for method, estimate in estimates(track, verdicts.value, neighbours):
            filled = np.isnan(value) & ~np.isnan(estimate)
            value[filled] = estimate[filled]
            for reason in REJECTED:
                code[filled & (code == CODES[reason])] = CODES[f"{reason}+{method}"]
    untrusted = verdicts.untrusted != NEVER
    untrusted_from = np.full(len(track), "NaT", "datetime64[s]")
    untrusted_from[untrusted] = track.seconds[verdicts.untrusted[untrusted]].astype("datetime64[s]")
    return {
        "raw_value": track.raw,
        "value": value,
        "flag": code,
        "measured": measured & ~verdicts.unscored,
        "known_value": verdicts.known,
        "untrusted_from": untrusted_from,
    }
