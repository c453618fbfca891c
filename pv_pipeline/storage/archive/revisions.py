"""Weather forecasts that a later file has revised. Each value is known from its own arrival."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import numpy as np

from pv_pipeline.cleaning.arrival_check import difference
from pv_pipeline.core.errors import FileError
from pv_pipeline.sources.files.parsing import ParsedFile, Part
from pv_pipeline.sources.files.reading import Files
from pv_pipeline.sources.files.timestamps.cells import DAY
from pv_pipeline.sources.source_data import SourceData, WeatherChannel

_KEY = ["known_at", "time"]


def time_arrays(part: Part, kind: str = "time") -> list[np.ndarray]:
    """The times or issue times in seconds, for each possible date order. They may be local."""
    names = [name for name in part.arrays if name.startswith(f"{kind} ")]
    return [part.arrays[name].view(np.int64) for name in names if name != f"{kind} fixed"]


def between(parsed: ParsedFile, first: int, last: int, kind: str = "time") -> ParsedFile:
    """A file's rows whose time, or issue time, may lie in a period of seconds."""
    parts = []
    for part in parsed.parts:
        inside = [(times >= first) & (times <= last) for times in time_arrays(part, kind)]
        if (kept := np.logical_or.reduce(inside)).any():
            parts.append(replace(part, arrays={k: array[kept] for k, array in part.arrays.items()}))
    return replace(parsed, parts=parts)


def _span(parsed: ParsedFile, kind: str) -> tuple[float, float]:
    new = [
        times[part.arrays.get("new", True) & ~np.isnat(times.view("M8[s]"))]
        for part in parsed.parts
        for times in time_arrays(part, kind)
    ]
    times = np.concatenate([np.empty(0), *new])
    return times.min(initial=np.inf), times.max(initial=-np.inf)


def revised(channel: WeatherChannel, rows: np.ndarray, arrival: datetime) -> WeatherChannel:
    """Some rows of a channel, none of which counts as known before it arrived."""
    values = channel.values[rows]
    return replace(channel, values=values.assign(known_at=values["known_at"].clip(lower=arrival)))


def with_revisions(
    newest: list[WeatherChannel],
    files: Files,
    known_at: list[datetime],
    read: Callable[[Files], SourceData],
) -> list[WeatherChannel]:
    """Return a channel of each variable's first values, and then one for each revision.

    `newest` has the newest values in `files`, which arrived in this order at the times `known_at`.
    """
    issued = any("issue fixed" in part.arrays for _, parsed in files for part in parsed.parts)
    kind = "issue" if issued else "time"
    firsts, lasts = np.array([_span(parsed, kind) for _, parsed in files]).T
    overlapping = np.flatnonzero(firsts[1:] <= np.maximum.accumulate(lasts)[:-1]) + 1
    if not len(overlapping):
        return newest
    channels = read(files[::-1]).weather
    current = {each.variable: each.values.set_index(_KEY)["value"].copy() for each in channels}
    steps = {each.variable: each.step for each in channels}

    def note_changes(later: list[WeatherChannel], arrival: datetime) -> None:
        for channel in (each for each in later if each.step == steps.get(each.variable)):
            new, known = channel.values.set_index(_KEY)["value"], current[channel.variable]
            if (changed := difference(new, known).changed).any():
                known.iloc[known.index.get_indexer(new.index[changed])] = new[changed].to_numpy()
                channels.append(revised(channel, changed, arrival))

    for number in overlapping[:-1]:
        first, last = int(firsts[number]) - DAY, int(lasts[number]) + DAY
        near = np.flatnonzero(((lasts >= first) & (firsts <= last))[: number + 1])
        until_then = [(files[n][0], between(files[n][1], first, last, kind)) for n in near]
        # What these few rows do not show is found with the last revision.
        with suppress(FileError):
            note_changes(read(until_then).weather, known_at[number])
    note_changes(newest, known_at[overlapping[-1]])
    return channels
