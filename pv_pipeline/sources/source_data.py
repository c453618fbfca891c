"""What every source gives: channels of readings, weather forecasts, and where they came from."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pv_pipeline.core.glossary import DIRECTIONS

# Amounts in the interval, which add up when intervals are joined.
TOTALS = frozenset({"precipitation"})


@dataclass(frozen=True)
class Channel:
    """One variable from one source, in its stored unit.

    `values` has a sorted, unique UTC index of interval ends that lie on one grid of `step`.
    A missing reading is NaN or absent. A value describes the sun at its timestamp less `sun_lag`:
    half a step for an interval, nothing for an instant on the grid.
    """

    variable: str
    values: pd.Series
    step: pd.Timedelta
    sun_lag: pd.Timedelta
    modelled: bool = False


@dataclass(frozen=True)
class WeatherChannel:
    """Forecasts of one variable from one source.

    `values` has the columns `known_at`, `time` (both UTC) and `value`, with no NaN and no pair of
    times twice. `time`, `step` and `sun_lag` are as in `Channel`.
    """

    variable: str
    values: pd.DataFrame
    step: pd.Timedelta
    sun_lag: pd.Timedelta
    hindsight: bool = False
    # Tells a site's weather sources apart.
    source: str = ""


@dataclass(frozen=True)
class Origin:
    """A file or a request, for lineage. `arrived_at` is when it was written or fetched."""

    location: str
    sha256: str
    arrived_at: pd.Timestamp


@dataclass
class SourceData:
    """The data that one source gave.

    `notes` say what was dropped or assumed. `problems` are failures that still left some data.
    """

    channels: list[Channel] = field(default_factory=list)
    weather: list[WeatherChannel] = field(default_factory=list)
    origins: list[Origin] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def interval_means(variable: str, values: pd.Series, ends: np.ndarray | pd.Index) -> pd.Series:
    """Return the mean of the values that share an end. That of winds from 350° and 10° is 0°."""
    if variable not in DIRECTIONS:
        return values.groupby(ends).mean()
    east, north = (part(np.radians(values)).groupby(ends).mean() for part in (np.sin, np.cos))
    return np.degrees(np.arctan2(east, north)).round(9) % 360


def _on_grid_of(coarse: Channel, other: Channel) -> pd.Series:
    """Return `other`, averaged over the intervals of `coarse` that it covers at least half of."""
    anchor = coarse.values.index[0]
    ends = anchor + (other.values.index - anchor).ceil(coarse.step)
    covered = other.values.groupby(ends).count() * other.step >= coarse.step / 2
    means = interval_means(other.variable, other.values, ends).where(covered)
    return means * (coarse.step / other.step) if other.variable in TOTALS else means


def _merge(channels: list[Channel]) -> Channel:
    if len(channels) == 1:
        return channels[0]
    coarsest = max(channels, key=lambda channel: channel.step)
    merged = _on_grid_of(coarsest, channels[0])
    for later in channels[1:]:
        merged = _on_grid_of(coarsest, later).combine_first(merged)
    return replace(coarsest, values=merged.sort_index())


def merge_onto(axis: Channel, channels: list[Channel]) -> Channel:
    """Merge channels of one variable onto the intervals of `axis`. None may have a longer step."""
    first = channels[0]
    if len(channels) == 1 and first.step == axis.step:
        offset = (first.values.index[0] - axis.values.index[0]) % axis.step
        if not offset:
            return replace(axis, values=first.values)
    return _merge([axis, *channels])


def merge_channels(channels: list[Channel]) -> list[Channel]:
    """Return at most one measured and one modelled channel for each variable.

    Channels are averaged to the longest step among them. Where they overlap, the later one is used.
    """
    groups: dict[tuple[str, bool], list[Channel]] = {}
    for channel in channels:
        if channel.values.notna().any():
            groups.setdefault((channel.variable, channel.modelled), []).append(channel)
    return [_merge(group) for group in groups.values()]
