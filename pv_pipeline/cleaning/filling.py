"""Estimates for gaps. They use later readings, so they are shown to people and never to models."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.flags import CODES, FLAGS, REJECTED, has_reason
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
    track_of,
)
from pv_pipeline.core.glossary import DIRECTIONS
from pv_pipeline.core.targets import traits_of
from pv_pipeline.core.times import utc_times
from pv_pipeline.physics.clear_sky import clear_value
from pv_pipeline.physics.earth import distance_km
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
