"""One file → its rows, as far as they can be read without the source's other files."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pv_pipeline.errors import FileError
from pv_pipeline.sites.fields import nearest, parse_timezone
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.units import Unit, unit_for
from pv_pipeline.sources.files import row_times, time_columns
from pv_pipeline.sources.files.day_rows import Intervals, find_intervals
from pv_pipeline.sources.files.layout import NoSuchColumn
from pv_pipeline.sources.files.names import plain
from pv_pipeline.sources.files.opening import open_tables, read_bytes
from pv_pipeline.sources.files.row_times import SECOND, Walls
from pv_pipeline.sources.files.row_values import read_values
from pv_pipeline.sources.files.shapes import as_text
from pv_pipeline.sources.files.stamps import ANY_ORDER, DAY, NO_OFFSET, Stamps, read_stamps
from pv_pipeline.sources.files.table import NoReadings, Table
from pv_pipeline.sources.files.wording import counted, quoted


@dataclass
class Part:
    """The dated rows of one table, in its order.

    `arrays` holds each variable in the file's unit; `row`, the row's number; `time ORDER` for each
    date order still possible; and `time fixed`, true where that is UTC and not the file's clock.
    Issue times are `issue ORDER` and `issue fixed`. `absent` says why a variable is not there.
    """

    arrays: dict[str, np.ndarray]
    sheet: str | None = None
    row_word: str = "line"
    first_date: str = ""
    stated_order: str | None = None
    decimal: str | None = None
    doubt: str | None = None
    absent: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass
class ParsedFile:
    sha256: str
    parts: list[Part]


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put the file or the sheet in front of an error's message."""
    try:
        yield
    except FileError as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from None


def _trimmed(column: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(as_text(column))


def _selected(column: pa.Array, name: str, value: str) -> np.ndarray:
    encoded = _trimmed(column).dictionary_encode()
    cells = encoded.dictionary.to_pylist()
    fits = [cell == value for cell in cells]
    if not any(fits):
        fits = [plain(cell) == plain(value) for cell in cells]
    if not any(fits):
        raise NoSuchColumn(
            f"where: no row has {quoted(value)} under {quoted(name)}. {nearest(value, cells[:200])}"
        )
    return np.array(fits)[encoded.indices.to_numpy()]


def _report_undated(
    table: Table, stamp: int, values: list[int], columns: dict[int, pa.Array], dated: np.ndarray
) -> None:
    """Count the rows without a time, and refuse them where they hide a second table or readings."""
    rows = np.flatnonzero(~dated)
    cells = _trimmed(columns[stamp].take(rows))
    last = len(dated) - np.argmax(dated[::-1])
    titled = pc.equal(cells, table.layout.names[stamp] or None).fill_null(False)
    for row in rows[titled.to_numpy(zero_copy_only=False) & (rows < last)]:
        if any(plain(str(columns[i][int(row)])) != plain(table.layout.names[i]) for i in values):
            raise FileError(
                f"a header with other columns starts on {table.place(row)}. "
                "Save each table as a file of its own."
            )
    filled = pc.not_equal(cells, "").to_numpy(zero_copy_only=False)
    reading = np.zeros(len(rows), bool)
    for position in values:
        numeric = pc.match_substring_regex(_trimmed(columns[position].take(rows)), r"^-?\d")
        reading |= numeric.to_numpy(zero_copy_only=False)
    if not (filled | reading).any():
        return
    lost = reading & (rows < last) if dated.any() else filled
    first = int(np.argmax(lost if lost.any() else filled | reading))
    example = f"(first: {quoted(cells[first])} on {table.place(rows[first])})"
    like_dates = pc.match_substring_regex(cells, r"^\W*\d").to_numpy(zero_copy_only=False)
    if not dated.any() or (reading & (like_dates | ~filled)).sum() > max(3, dated.sum() / 4):
        raise FileError(
            f"the time cannot be read in {counted(int(filled.sum()), 'row')} {example}. Check "
            "`time_columns` and `date_order`, or write times like 2024-03-31 14:00."
        )
    skipped = counted(int((filled | reading).sum()), "row")
    table.notes.append(f"Skipped {skipped} without a date and time {example}.")


def _possible_orders(table: Table, walls: Walls, given: str | None) -> Walls:
    """Drop the orders under which some dates do not exist."""
    if ANY_ORDER in walls:
        return walls
    valid = {order: ~np.isnat(times) for order, times in walls.items()}
    best = given if given in walls else max(valid, key=lambda order: valid[order].sum())
    assert best is not None
    others = np.logical_or.reduce([valid[order] for order in valid if order != "ymd" or given])
    against = others & ~valid[best]
    if against.sum() > (0 if given else min(3, valid[best].sum() // 100)):
        cure = "Correct `date_order`." if given else "Write all its dates in one order."
        raise FileError(
            f"the date on {table.place(int(np.argmax(against)))} cannot be in the order {best}"
            f"{'' if given else ', as others are'}. {cure}"
        )
    if given in walls:
        return {ANY_ORDER: walls[best]}
    return {order: walls[order] for order in walls if valid[order].sum() == valid[best].sum()}


def _time_arrays(name: str, walls: Walls, stamps: Stamps, source: FileSource) -> Walls:
    fixed = (stamps.offsets != NO_OFFSET) & (not source.ignore_offsets)
    if fixed.any():
        shift = np.where(fixed, stamps.offsets, 0) * SECOND
        walls = {order: times - shift for order, times in walls.items()}
    return {f"{name} {order}": times for order, times in walls.items()} | {f"{name} fixed": fixed}


def _check_clock(
    table: Table, columns: dict[str, int], stamps: Stamps, source: FileSource, zone: tzinfo
) -> None:
    if stamps.ranges and source.label != "start":
        raise FileError("its times are ranges, of which the first is read. Set `label: start`.")
    if source.label == "start" and (stamps.seconds == DAY).any() and "period" not in columns:
        table.notes.append("It has stamps of 24:00, which usually mark ends. Check `label`.")
    if (stamps.offsets != NO_OFFSET).any():
        return
    if stamps.zone_word:
        word = stamps.zone_word.upper()
        table.notes.append(f"Its stamps say {word} and were read as {zone}. Check `timezone`.")
    stated = time_columns.stated_timezone(table.layout, columns)
    seasons = [datetime(2024, month, 1) for month in (1, 7)]
    if stated and any(zone.utcoffset(t) != parse_timezone(stated).utcoffset(t) for t in seasons):
        if source.timezone is None:
            raise FileError(
                f"its header says {stated}, but the site's clock is {zone}. Set the source's "
                "`timezone` to the one that is right."
            )
        table.notes.append(f"Its header says {stated}, but it was read as {zone}.")


def _wanted(table: Table, source: FileSource, part: Part) -> dict[str, tuple[int, Unit]]:
    wanted: dict[str, tuple[int, Unit]] = {}
    for variable, column in source.columns.items():
        try:
            position = table.layout.position(column.source)
        except NoSuchColumn as error:
            part.absent[variable] = str(error)
            continue
        unit, stated = unit_for(variable, column.unit), table.layout.unit(position)
        written = unit.name.removesuffix("_counter")
        if stated and stated.stored == unit.stored and stated.name not in (written, unit.name):
            table.notes.append(
                f"The header of {quoted(column.source)} says {stated.name}, but it was read "
                f"as {unit.name}. Check `unit`."
            )
        wanted[variable] = (position, unit)
    if not wanted:
        raise NoSuchColumn(next(iter(part.absent.values())))
    return wanted


def _unroll(part: Part, intervals: Intervals, source: FileSource, zone: tzinfo) -> None:
    """Turn a row a day into a row an interval."""
    (variable,) = source.columns
    values = part.arrays.pop(variable)
    seconds = np.tile(intervals.seconds, len(part.arrays["row"]))
    before_end = int(row_times.BEFORE_END[source.label] * (intervals.step or 0))
    for name, array in part.arrays.items():
        array = np.repeat(array, len(intervals.positions))
        if name.startswith("time") and array.dtype != bool:
            if intervals.step is None:
                array = array + seconds * SECOND
            else:
                present = ~np.isnan(values)
                array = row_times.counted_from_midnight(array, seconds, present, zone, before_end)
        part.arrays[name] = array
    part.arrays[variable] = values
    if intervals.step is None and intervals.seconds[-1] == DAY and source.label == "start":
        raise FileError("its last column is 24:00, so each marks an end. Set `label: end`.")
    if intervals.seconds[0] == 0 and intervals.seconds[-1] < DAY and source.label == "end":
        part.notes.append("Its first column is 00:00, which usually marks a start. Check `label`.")


def _parse_table(table: Table, source: FileSource, zone: tzinfo) -> Part:
    layout = table.layout
    part = Part({}, table.sheet, table.place(0).split()[0], notes=table.notes)
    variable, column = next(iter(source.columns.items()))
    intervals = find_intervals(layout) if column.source == "*" else None
    if intervals:
        wanted = [(position, unit_for(variable, column.unit)) for position in intervals.positions]
    else:
        by_variable = _wanted(table, source, part)
        wanted = list(by_variable.values())
    timing = time_columns.find_time_columns(layout, source, source.label, daily=bool(intervals))
    filters = {name: layout.position(name) for name in source.where}
    issue = [layout.position(source.issue_time_column)] if source.issue_time_column else []
    positions = [position for position, _ in wanted]
    columns = table.load(sorted({*positions, *timing.values(), *filters.values(), *issue}))

    cells = {role: columns[position] for role, position in timing.items()}
    if intervals:
        stamps = row_times.read_dates(cells)
        walls, stamps.offsets[:] = stamps.days, NO_OFFSET
    else:
        walls, stamps = row_times.read_times(cells, source.label, zone)
    walls = _possible_orders(table, walls, source.date_order)
    keep = np.logical_or.reduce([~np.isnat(times) for times in walls.values()])
    stamp = next(iter(timing.values()))
    if not keep.all():
        _report_undated(table, stamp, positions, columns, keep)
    if not intervals and (stamps.seconds[keep] < 0).all():
        raise FileError(
            "it has dates but no times of day. Name the column that holds them in `time_columns`, "
            'or set `from: "*"` if each interval has a column.'
        )
    _check_clock(table, timing, stamps, source, zone)
    arrays = _time_arrays("time", walls, stamps, source)
    for position in issue:
        stamps = read_stamps(columns[position])
        walls = _possible_orders(table, row_times.walls_of(stamps), source.date_order)
        arrays |= _time_arrays("issue", walls, stamps, source)
    for name, position in filters.items():
        keep &= _selected(columns[position], name, source.where[name])
    rows = np.flatnonzero(keep).astype(np.int32)
    if not len(rows):
        raise NoSuchColumn("where: no dated row matches all of it. Correct `where`.")
    part.first_date = f"{quoted(columns[stamp][int(rows[0])])} on {table.place(rows[0])}"
    part.stated_order = time_columns.stated_order(layout, timing)
    del cells, stamps, walls
    columns = {i: columns[i] if keep.all() else columns[i].take(rows) for i in positions}
    part.arrays = {name: array if keep.all() else array[rows] for name, array in arrays.items()}
    part.arrays["row"] = rows + (layout.start + 1)

    values = read_values(table, wanted, columns, rows, list(timing.values()), source)
    part.decimal, part.doubt = values.decimal, values.doubt
    if intervals:
        part.arrays[variable] = np.column_stack(values.arrays).ravel()
        _unroll(part, intervals, source, zone)
    else:
        part.arrays |= dict(zip(by_variable, values.arrays, strict=True))
    return part


def parse_file(path: Path, source: FileSource, zone: tzinfo) -> ParsedFile:
    """A file without readings has no parts. Sheets that lack the columns are passed over."""
    raw = read_bytes(path)
    parsed = ParsedFile(hashlib.sha256(raw).hexdigest(), [])
    try:
        tables = open_tables(raw, source)
    except NoReadings:
        return parsed
    del raw
    unfit = {}
    for table in tables:
        try:
            with naming(f"sheet {quoted(table.sheet)}" if table.sheet else ""):
                parsed.parts.append(_parse_table(table, source, zone))
        except NoSuchColumn as error:
            unfit[table.sheet] = error
    if not parsed.parts:
        raise next(iter(unfit.values()))
    parsed.parts[0].notes += [f"Passed over {error}" for error in unfit.values()]
    return parsed
