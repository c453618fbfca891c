"""A `file` source → channels of readings or of weather forecasts."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import tzinfo
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from pv_pipeline.core.errors import FileError
from pv_pipeline.sites.fields import parse_timezone
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.units import unit_for
from pv_pipeline.sources.files import channels, overlaps
from pv_pipeline.sources.files.channels import typical_step
from pv_pipeline.sources.files.finding import location_of, matching_files
from pv_pipeline.sources.files.formats.layout import EMPTY_FILE
from pv_pipeline.sources.files.limits import MAX_ROWS
from pv_pipeline.sources.files.overlaps import Merged, Rows
from pv_pipeline.sources.files.parse_cache import ParseCache
from pv_pipeline.sources.files.parsing import MEMBER, ParsedFile, Part, naming
from pv_pipeline.sources.files.phrases import counted, quoted
from pv_pipeline.sources.files.sums import PartCounts, Term, summed_channel
from pv_pipeline.sources.files.timestamps.row_times import BEFORE_END
from pv_pipeline.sources.files.timestamps.utc_rows import choose_orders, utc_rows
from pv_pipeline.sources.source_data import Origin, SourceData

log = logging.getLogger(__name__)

# Parsed files with their locations. Where they overlap, the later one wins.
Files = list[tuple[str, ParsedFile]]

_LIKE_NOTES_SHOWN = 3
_FILES_BETWEEN_PROGRESS = 200


def _title(location: str, part: Part) -> str:
    return f"{location}, sheet {quoted(part.sheet)}" if part.sheet else location


def parse_files(
    parsers: Sequence[tuple[str, Callable[[FileSource], ParsedFile]]], source: FileSource
) -> Files:
    """Parse each location. One that leaves the decimal mark in doubt follows the others."""
    files, size = [], 0
    for number, (location, parse) in enumerate(parsers, 1):
        with naming(location):
            files.append((location, parsed := parse(source)))
        size += sum(len(part.arrays["row"]) for part in parsed.parts)
        if size > MAX_ROWS:
            raise FileError(f"{source.path}: over {MAX_ROWS:,} rows match. Narrow `path`.")
        if number % _FILES_BETWEEN_PROGRESS == 0:
            log.info("%s: read %d of %d files", source.path, number, len(parsers))
    shown = {part.decimal for _, parsed in files for part in parsed.parts} - {None}
    for number, (location, parsed) in enumerate(files):
        if doubtful := next((part for part in parsed.parts if part.doubt), None):
            if len(shown) != 1:
                raise FileError(f"{_title(location, doubtful)}: {doubtful.doubt}")
            settled = source.model_copy(update={"decimal": next(iter(shown))})
            with naming(location):
                files[number] = location, parsers[number][1](settled)
    return files


def _condensed(notes: list[tuple[str, str]]) -> list[str]:
    """A thousand daily files with the same footer get a few notes, not a thousand."""
    alike = defaultdict(list)
    for title, note in notes:
        alike[re.sub(r"\(first: .*\)|[\d,]+|s\b", "", note)].append(f"{title}: {note}")
    lines = []
    for group in alike.values():
        lines += group[:_LIKE_NOTES_SHOWN]
        if more := len(group[_LIKE_NOTES_SHOWN:]):
            lines[-1] += f" Likewise {counted(more, 'more time')}."
    return lines


def _check_column(variable: str, parts: list[tuple[str, Part]], complete: bool) -> None:
    if complete and all(variable in part.absent for _, part in parts):
        raise FileError(f"{parts[0][0]}: {parts[0][1].absent[variable]}")
    units = {part.stated_units.get(variable): title for title, part in parts}
    stated = [f"in {unit} in {title}" for unit, title in units.items() if unit]
    if len(stated) > 1:
        raise FileError(f"{variable} is {' but '.join(stated)}. Give each unit its own source.")


def _not_forgotten(rows: Rows, variable: str, parsed: ParsedFile, source: FileSource) -> Rows:
    for start, end, only in parsed.forgotten:
        if only in (None, variable):
            step = typical_step(np.diff(rows.times)) or 0
            ends = rows.times + int(BEFORE_END[source.label] * step)
            rows = rows.take((ends <= start) | (ends > end))
    return rows


def _by_member(part: Part) -> list[tuple[str, Part]]:
    """A part for each value under `sum_over`, whose rows are a series of their own."""
    if MEMBER not in part.arrays:
        return [("", part)]
    groups = pd.Series(part.arrays[MEMBER]).groupby(part.arrays[MEMBER]).indices.values()
    return [
        (
            part.members[part.arrays[MEMBER][rows[0]]],
            replace(part, arrays={name: array[rows] for name, array in part.arrays.items()}),
        )
        for rows in groups
    ]


def _rows_by_file(
    files: Files, source: FileSource, zone: tzinfo, data: SourceData, complete: bool
) -> dict[str, dict[Term, list[Merged]]]:
    """For each variable and each part of its sum, each file's rows without repeats."""
    parts = [(_title(at, part), part) for at, parsed in files for part in parsed.parts]
    if not parts:
        raise FileError(f"{source.path}: {EMPTY_FILE}")
    variables = source.all_columns
    for variable in variables:
        _check_column(variable, parts, complete)
    members = [[each for part in parsed.parts for each in _by_member(part)] for _, parsed in files]
    titled = [(at, part) for (at, _), some in zip(files, members, strict=True) for _, part in some]
    orders = iter(choose_orders([(_title(at, part), part) for at, part in titled], data.notes))
    merged: dict[str, dict[Term, list[Merged]]] = {name: defaultdict(list) for name in variables}
    notes = [(at, "It holds no readings.") for at, parsed in files if not parsed.parts]
    for (location, parsed), some in zip(files, members, strict=True):
        pieces: dict[tuple[str, Term], list[Rows]] = defaultdict(list)
        for member, part in some:
            own = [*part.notes, *(f"It lacks {name}: {why}" for name, why in part.absent.items())]
            names = [name for name in part.arrays if name.partition(":")[0] in variables]
            dated = utc_rows(part, next(orders), names, source.label, zone, own)
            notes += [(_title(location, part), note) for note in own]
            for name, rows in dated.items():
                variable, _, column = name.partition(":")
                if len((rows := _not_forgotten(rows, variable, parsed, source)).times):
                    pieces[variable, Term(member, column)].append(rows)
        mixed = next((part.mixed for part in parsed.parts if part.mixed), None)
        for (variable, term), sheets in pieces.items():
            merged[variable][term].append(each := overlaps.merge(sheets))
            with naming(location):
                overlaps.refuse_several_series(each, variable, len(sheets), mixed or _ask(source))
    data.notes += _condensed(list(dict.fromkeys(notes)))
    warnings = [(at, text) for at, part in parts for text in (*part.warnings, part.mixed) if text]
    data.problems += _condensed(warnings)
    return merged


def _ask(source: FileSource) -> str | None:
    """The remedy for rows that share their times, if `where` has chosen several series."""
    several = [name for name, values in source.where.items() if not isinstance(values, str)]
    if several and not source.sum_over:
        return f"to add up the rows that `where` chooses, set `sum_over: {quoted(several[0])}`."
    return None


def _add_channel(
    data: SourceData,
    variable: str,
    files: dict[Term, list[Merged]],
    source: FileSource,
    zone: tzinfo,
    counts: PartCounts,
) -> None:
    merged = {term: overlaps.merge([each.rows for each in some]) for term, some in files.items()}
    every = [each for term, some in files.items() for each in (*some, merged[term])]
    data.notes += overlaps.describe(every, variable)
    terms = {term: overlaps.without_strays(each.rows, data.notes) for term, each in merged.items()}
    newest = max(rows.times[~np.isnan(rows.values)].max(initial=0) for rows in terms.values())
    if not newest and variable not in channels.SET_POINTS:
        data.notes.append(f"Every cell of {variable} is empty.")
    unit = unit_for(variable, source.all_columns[variable].unit)
    rows = None if source.sum_over else terms.get(Term())
    if source.issue_time_column:
        if rows is None:
            raise FileError("forecasts with an issue time cannot be added up. Name one in `from`.")
        issued = channels.make_issued_channel(variable, rows, unit, source, zone, data.notes)
        data.weather.append(issued)
        return
    if rows is None:
        channel = summed_channel(variable, terms, unit, source, zone, data, counts)
    else:
        channel = channels.make_channel(variable, rows, unit, source, zone, data.notes)
    if newest - channel.values.index[-1].timestamp() > 3 * channel.step.total_seconds():
        data.problems.append(
            f"{source.path}: the newest readings of {variable} are not used, because their "
            "interval differs from that of the earlier ones. Set `step` to an interval that is a "
            "multiple of both. No reading is lost."
        )
    if source.role == "weather_forecast":
        data.weather.append(channels.known_ahead(channel, source))
    else:
        data.channels.append(channel)


def add_channels(
    data: SourceData,
    files: Files,
    source: FileSource,
    zone: tzinfo,
    complete: bool = True,
    counts: PartCounts | None = None,
) -> None:
    """Add a source's channels and notes to `data`, and empty `files` to free their memory.

    If the files are `complete`, a variable that none of them gives is an error. If they are not,
    `counts` must be what the reading of all files left there.
    """
    merged = _rows_by_file(files, source, zone, data, complete)
    counts = counts or PartCounts()
    may_be_empty = not complete or any(parsed.forgotten for _, parsed in files)
    files.clear()
    pa.default_memory_pool().release_unused()
    for variable in source.all_columns:
        with naming(source.path):
            if merged[variable]:
                _add_channel(data, variable, merged.pop(variable), source, zone, counts)
            elif not may_be_empty:
                raise FileError(
                    "no row has a usable time. Check `timezone` and `issue_time_column`."
                )
    data.notes[:] = dict.fromkeys(data.notes)


def read_source(
    source: FileSource,
    root: Path,
    site_timezone: str,
    cache: Path | None = None,
    strict: bool = False,
) -> SourceData:
    """Read every file of a source, converted to stored units and UTC but not cleaned.

    Where files overlap, the one written last wins. `cache` is a folder for this source
    alone, which keeps each file's parsed rows. A file whose rows are of several plants or stations
    gives a problem, or with `strict` an error.
    """
    zone = parse_timezone(source.timezone or site_timezone)
    data, store = SourceData(), ParseCache(cache)
    try:
        written = {path: path.stat().st_mtime_ns for path in matching_files(source, root)}
        paths = sorted(written, key=written.__getitem__)
        parsers = [(location_of(p, root), partial(store.parse, p, zone=zone)) for p in paths]
        files = parse_files(parsers, source)
        store.drop_unused()
    except OSError as error:
        raise FileError(
            f"{error.filename or source.path}: {error.strerror or error}. Check the folder's "
            "permissions and free space, and try again."
        ) from None
    for location, parsed in files if strict else ():
        for part in (part for part in parsed.parts if part.mixed):
            raise FileError(f"{_title(location, part)}: {part.mixed}")
    data.origins = [
        Origin(location, parsed.sha256, pd.Timestamp(written[path] // 1000, unit="us", tz="UTC"))
        for path, (location, parsed) in zip(paths, files, strict=True)
    ]
    add_channels(data, files, source, zone)
    return data
