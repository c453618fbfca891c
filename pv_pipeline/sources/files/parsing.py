"""One file → its rows, as far as they can be read without the source's other files."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pv_pipeline.core.errors import FileError
from pv_pipeline.core.glossary import is_grid_variable
from pv_pipeline.sites.file_source import FileFormat, FileSource, listed
from pv_pipeline.sites.units import AS_WRITTEN, Unit, unit_for
from pv_pipeline.sources.files.channels import SET_POINTS
from pv_pipeline.sources.files.columns import mixed_series
from pv_pipeline.sources.files.columns.names import bare_unit, fits_pattern, is_total
from pv_pipeline.sources.files.columns.numbers import (
    Numbers,
    blank_codes,
    proved_decimal,
    read_numbers,
    scale_between,
    trimmed,
)
from pv_pipeline.sources.files.formats.layout import Layout, NoReadings, NoSuchColumn, Table
from pv_pipeline.sources.files.formats.opening import open_tables, read_bytes
from pv_pipeline.sources.files.formats.reshaping import Intervals, find_intervals
from pv_pipeline.sources.files.phrases import counted, quoted
from pv_pipeline.sources.files.timestamps import row_times, time_columns
from pv_pipeline.sources.files.timestamps.cells import DAY, NO_OFFSET, Timestamps, read_timestamps
from pv_pipeline.sources.files.timestamps.row_times import SECOND, Walls, to_utc
from pv_pipeline.sources.files.timestamps.time_columns import (
    check_clock,
    possible_orders,
    report_undated,
    without_times,
)

# A program that separates with the one usually writes decimals with the other.
_USUAL_DECIMAL = {",": ".", ";": ","}
MEMBER = ":member"


@dataclass
class Values:
    """`doubt` is the message to give unless other files of the source show the decimal mark.
    `wordy` has a message for each column that holds only words, as a dead sensor's may."""

    arrays: list[np.ndarray]
    decimal: str | None = None
    doubt: str | None = None
    wordy: dict[int, str] = field(default_factory=dict)


def _shown_elsewhere(table: Table, time_positions: list[int]) -> str | None:
    above = " ".join(cell for row in table.layout.above for cell in row).lower()
    if stated := re.search(r"decimal ?(?:point|separator)\W+(comma|dot|point)", above):
        return "," if stated[1] == "comma" else "."
    cells = [c for row in table.layout.sample for i, c in enumerate(row) if i not in time_positions]
    return proved_decimal(read_numbers(pa.array(cells, pa.string())).proofs)


def _usual(table: Table, numbers: Numbers) -> str | None:
    """The separator's usual partner, unless whole numbers like 987 stand beside 1.023."""
    usual = _USUAL_DECIMAL.get(table.separator or "")
    if {mark for mark, _ in numbers.doubtful} != {usual}:
        return None
    rows = np.concatenate([rows for _, rows in numbers.doubtful])
    whole = np.delete(numbers.values, rows)
    return None if (whole > max(99, numbers.values[rows].max())).any() else usual


def _check_unreadable(
    table: Table, position: int, column: pa.Array, numbers: Numbers, rows: np.ndarray
) -> str | None:
    bad = np.concatenate(numbers.unreadable)
    first = int(bad.min())
    name = quoted(table.layout.name(position))
    example = f"(first: {quoted(column[first])} on {table.place(rows[first])})"
    with_digits = sum(
        len(group) for group in numbers.unreadable if re.search(r"\d", str(column[int(group[0])]))
    )
    good = np.isfinite(numbers.values).sum()
    if not good or with_digits > max(3, good / 10):
        problem = (
            f"{name} has {counted(len(bad), 'cell')} that cannot be read as numbers {example}. "
            "Check `from`, `unit` and `decimal`, or list the text under `missing`."
        )
        if with_digits:
            raise FileError(problem)
        return problem
    table.notes.append(f"Took {counted(len(bad), 'cell')} of text in {name} as missing {example}.")
    return None


def _in_one_unit(table: Table, position: int, unit: Unit, rows: np.ndarray) -> np.ndarray | float:
    """Each row's factor to `unit`, from the unit that stands in a column beside it."""
    if unit is AS_WRITTEN or (beside := table.layout.unit_column(position)) is None:
        return 1.0
    codes, cells = mixed_series.encoded(table.load([beside])[beside].take(rows))
    stated = [bare_unit(cell) for cell in cells]
    for own in filter(None, stated):
        if own.stored == unit.stored and scale_between(own, unit) is None:
            table.notes.append(
                f"{quoted(table.layout.name(beside))} says {own.name}, but the values were read "
                f"as {unit.name}. Check `unit`."
            )
    return np.array([(own and scale_between(own, unit)) or 1.0 for own in stated])[codes]


def _fill_blanks(
    variables: list[str], wanted: list[tuple[int, Unit]], columns: dict[int, pa.Array], read: Values
) -> None:
    """Make zeros of the empty cells of power and energy. A state, a counter or a set-point is
    never left out for being zero. Nor is every part of a load, so such a row is an outage."""
    blank = [pc.equal(trimmed(columns[i]), "").to_numpy(zero_copy_only=False) for i, _ in wanted]
    of_load = sum(name.startswith("load:") for name in variables) > 1
    outage = np.logical_and.reduce(blank) & of_load
    for name, (_, unit), cells, values in zip(variables, wanted, blank, read.arrays, strict=True):
        amount = unit.stored in ("kW", "W/m2", "mm", "L/h") and unit.kind != "counter"
        if amount and name.partition(":")[0] not in SET_POINTS:
            values[cells & ~outage] = 0


def read_values(
    table: Table,
    wanted: list[tuple[int, Unit]],
    columns: dict[int, pa.Array],
    rows: np.ndarray,
    time_positions: list[int],
    settings: FileFormat,
) -> Values:
    """`columns` hold the cells of `rows` only."""
    read = [read_numbers(columns[i], settings.decimal, settings.missing, u) for i, u in wanted]
    values = Values([], proved_decimal(sum((numbers.proofs for numbers in read), Counter[str]())))
    if values.decimal is None and any(numbers.doubtful for numbers in read):
        values.decimal = _shown_elsewhere(table, time_positions)
    coded = 0
    for (position, unit), numbers in zip(wanted, read, strict=True):
        if numbers.unreadable and (
            problem := _check_unreadable(table, position, columns[position], numbers, rows)
        ):
            values.wordy[len(values.arrays)] = problem
        decimal = settings.decimal or proved_decimal(numbers.proofs) or values.decimal
        if numbers.doubtful and decimal is None:
            first = int(numbers.doubtful[0][1][0])
            cell = f"{quoted(columns[position][first])} on {table.place(rows[first])}"
            if decimal := _usual(table, numbers):
                table.notes.append(
                    f"Took the mark in {cell} for a decimal mark. If it marks thousands, "
                    "set `decimal`."
                )
            else:
                values.doubt = (
                    f"nothing shows whether {cell} has decimals or thousands. "
                    'Set `decimal: "."` or `decimal: ","`.'
                )
        values.arrays.append(numbers.settle(decimal or "."))
        coded += blank_codes(values.arrays[-1], settings.missing)
        values.arrays[-1] *= _in_one_unit(table, position, unit, rows)
    if coded:
        table.notes.append(f"Took {counted(coded, 'code')} such as -9999 as missing.")
    return values


@dataclass
class Part:
    """The dated rows of one table, in its order.

    `arrays` holds each variable in the file's unit; `row`, the row's number; `time ORDER` for each
    date order still possible; and `time fixed`, true where that is UTC and not local time.
    Issue times are `issue ORDER` and `issue fixed`. If there is `new`, only those rows count, and
    the others are context. `absent` says why a variable is not there.

    Columns that will be added up are `VARIABLE:HEADER`. With `sum_over`, the array `MEMBER` has
    each row's position in `members`. `mixed` says how the rows hold several series, if they do.
    """

    arrays: dict[str, np.ndarray]
    sheet: str | None = None
    row_word: str = "line"
    first_date: str = ""
    stated_order: str | None = None
    decimal: str | None = None
    doubt: str | None = None
    absent: dict[str, str] = field(default_factory=dict)
    stated_units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    members: list[str] = field(default_factory=list)
    mixed: str | None = None


@dataclass
class ParsedFile:
    """Each entry of `forgotten` is a period to leave out, in UTC seconds, and its variable if it
    has only one. The period holds the intervals that end after its start and up to its end."""

    sha256: str
    parts: list[Part]
    forgotten: Sequence[tuple[int, int, str | None]] = ()


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put the file or the sheet in front of an error's message."""
    try:
        yield
    except FileError as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from None


def _time_arrays(name: str, walls: Walls, timestamps: Timestamps, source: FileSource) -> Walls:
    fixed = (timestamps.offsets != NO_OFFSET) & (not source.ignore_offsets)
    if fixed.any():
        shift = np.where(fixed, timestamps.offsets, 0) * SECOND
        walls = {order: times - shift for order, times in walls.items()}
    return {f"{name} {order}": times for order, times in walls.items()} | {f"{name} fixed": fixed}


def _is_pattern(layout: Layout, name: str) -> bool:
    return "*" in name and not any(name in row for row in (layout.names, *layout.headers))


def _positions(table: Table, names: tuple[str, ...]) -> list[int]:
    """The columns that the names and patterns of one `from` stand for."""
    layout, found = table.layout, []
    stacked = [" ".join(cells) for cells in zip(*layout.headers, strict=True)]
    for name in names:
        if not _is_pattern(layout, name):
            found.append(layout.position(name))
            continue
        rows = ([fits_pattern(name, cell) for cell in row] for row in (layout.names, stacked))
        fitting = np.flatnonzero(next(filter(any, rows), [])).tolist()
        if not fitting:
            known = ", ".join(quoted(layout.name(i)) for i in range(min(len(layout.names), 30)))
            raise NoSuchColumn(f"no column fits the pattern {quoted(name)}. It has {known}.")
        totals = [i for i in fitting if is_total(layout.names[i])]
        for position in totals if len(totals) < len(fitting) else ():
            table.notes.append(f"Left {quoted(layout.name(position))} out of the sum, as a total.")
            fitting.remove(position)
        found += [position for position in fitting if position != layout.anchor]
    return list(dict.fromkeys(found))


def _wanted(table: Table, source: FileSource, part: Part) -> dict[str, tuple[int, Unit]]:
    """The name of each array of values → its column and its unit."""
    layout, wanted = table.layout, {}
    for variable, column in source.all_columns.items():
        names, unit = listed(column.source), unit_for(variable, column.unit)
        # An extra column is one column, whatever marks its name has.
        added = unit is not AS_WRITTEN and (len(names) > 1 or _is_pattern(layout, names[0]))
        try:
            positions = _positions(table, names) if added else [layout.position(names[0])]
        except NoSuchColumn as error:
            part.absent[variable] = str(error)
            continue
        if len(positions) > 1 and unit.stored == "%" and is_grid_variable(variable):
            raise FileError(f"shares cannot be added up. Give {variable} in kWh, or one column.")
        units = {stated: quoted(layout.name(i)) for i in positions if (stated := layout.unit(i))}
        if len(units) > 1:
            some = " but ".join(f"{name} is in {stated.name}" for stated, name in units.items())
            raise FileError(f"{some}, so they cannot be added. In `from`, list those of one unit.")
        for stated, name in units.items() if unit is not AS_WRITTEN else ():
            part.stated_units[variable] = stated.name
            written = unit.name.removesuffix("_counter")
            if stated.stored == unit.stored and stated.name not in (written, unit.name):
                table.notes.append(
                    f"The header of {name} says {stated.name}, but it was read "
                    f"as {unit.name}. Check `unit`."
                )
        for i in positions:
            wanted[f"{variable}:{layout.name(i)}" if added else variable] = (i, unit)
    if not wanted:
        raise NoSuchColumn(next(iter(part.absent.values()), "`from` names only the time column."))
    return wanted


def _unroll(part: Part, intervals: Intervals, values: np.ndarray, label: str, zone: tzinfo) -> None:
    """Turn the times of a row a day into those of a row an interval."""
    seconds, step = np.tile(intervals.seconds, len(part.arrays["row"])), intervals.step
    arrays = {name: np.repeat(each, len(intervals.positions)) for name, each in part.arrays.items()}
    part.arrays = arrays
    orders = [name for name in arrays if name.startswith("time") and name != "time fixed"]
    if step is None:
        if intervals.seconds[0] > 0 and intervals.seconds[-1] == DAY and label == "start":
            raise FileError("its last column is 24:00, so each marks an end. Set `label: end`.")
        if intervals.seconds[0] == 0 and intervals.seconds[-1] < DAY and label == "end":
            part.notes.append("Its first column is 0:00, which is usually a start. Check `label`.")
        arrays |= {name: arrays[name] + seconds * SECOND for name in orders}
        return
    # The nth interval of a day is the same one whatever the label.
    after_start = step - int(row_times.BEFORE_END[label] * step)
    present = ~np.isnan(values)
    for name in orders:
        starts = row_times.counted_from_midnight(arrays[name], seconds, present, zone, step)
        arrays[name] = to_utc(starts, zone, "start") + after_start * SECOND
    arrays["time fixed"][:] = True
    if lost := int((present & np.isnat(arrays[orders[0]])).sum()):
        part.notes.append(f"Dropped {counted(lost, 'value')} for hours that {zone} did not have.")


def _mixed(
    table: Table,
    source: FileSource,
    part: Part,
    values: list[np.ndarray],
    dated: np.ndarray,
    rows: np.ndarray,
    used: set[int],
) -> str | None:
    """A message if the rows hold several series. One without a reading, such as an event's, is of
    no series."""
    filled = np.flatnonzero(np.logical_or.reduce([~np.isnan(each) for each in values]))
    if not len(filled):
        return None
    times = next(iter(part.arrays.values()))[filled].view(np.int64)
    # Rows may share a time if they belong to different parts or forecasts.
    for name in (name for name in part.arrays if name == MEMBER or name.startswith("issue")):
        times = times * 1_000_003 + part.arrays[name][filled].astype(np.int64)
    found = mixed_series.several_series(table, times, values[0][filled], dated, rows[filled], used)
    if found is None and source.sum_over:
        return mixed_series.other_kinds(table, rows[filled], part.arrays[MEMBER][filled], source)
    return found


def _parse_table(table: Table, source: FileSource, zone: tzinfo) -> Part:
    layout = table.layout
    part = Part({}, table.sheet, table.row_word, notes=table.notes)
    variable, column = next(iter(source.all_columns.items()))
    intervals = find_intervals(layout) if column.source == "*" else None
    if intervals:
        wanted = [(position, unit_for(variable, column.unit)) for position in intervals.positions]
    else:
        by_variable = _wanted(table, source, part)
        wanted = list(by_variable.values())
    positions = [position for position, _ in wanted]
    timing = time_columns.find_time_columns(
        layout, source, source.label, bool(intervals), positions
    )
    issue = [layout.position(source.issue_time_column)] if source.issue_time_column else []
    columns = table.load(sorted({*positions, *timing.values(), *issue}))

    cells = {role: columns[position] for role, position in timing.items()}
    if intervals:
        timestamps = row_times.read_dates(cells)
        walls, timestamps.offsets[:] = timestamps.days, NO_OFFSET
    else:
        walls, timestamps = row_times.read_times(cells, source.label, zone)
    walls = possible_orders(table, walls, source.date_order)
    keep = np.logical_or.reduce([~np.isnat(times) for times in walls.values()])
    timestamp = next(iter(timing.values()))
    if not keep.all():
        report_undated(table, list(timing.values()), positions, columns, keep)
    if not intervals and (timestamps.seconds[keep] < 0).all():
        raise without_times(layout, walls)
    part.warnings += check_clock(table, timing, timestamps, source, zone)
    arrays = _time_arrays("time", walls, timestamps, source)
    for position in issue:
        timestamps = read_timestamps(columns[position])
        walls = possible_orders(table, row_times.walls_of(timestamps), source.date_order)
        arrays |= _time_arrays("issue", walls, timestamps, source)
    dated, selection = keep, mixed_series.select_rows(table, source, keep)
    keep, rows = selection.keep, np.flatnonzero(selection.keep).astype(np.int32)
    if selection.codes is not None:
        arrays[MEMBER], part.members = selection.codes, list(selection.members)
    used = {*columns, *selection.asked}
    part.first_date = f"{quoted(columns[timestamp][int(rows[0])])} on {table.place(rows[0])}"
    part.stated_order = time_columns.stated_order(layout, timing)
    del cells, timestamps, walls
    columns = {i: columns[i] if keep.all() else columns[i].take(rows) for i in positions}
    part.arrays = {name: array if keep.all() else array[rows] for name, array in arrays.items()}
    part.arrays["row"] = rows + (layout.start + 1)

    values = read_values(table, wanted, columns, rows, list(timing.values()), source)
    part.decimal, part.doubt = values.decimal, values.doubt
    part.mixed = _mixed(table, source, part, values.arrays, dated, rows, used)
    if source.blank_is_zero:
        variables = [variable] * len(wanted) if intervals else list(by_variable)
        _fill_blanks(variables, wanted, columns, values)
    if intervals:
        if len(values.wordy) == len(wanted):
            raise FileError(values.wordy[0])
        unrolled = np.column_stack(values.arrays).ravel()
        _unroll(part, intervals, unrolled, source.label, zone)
        part.arrays[variable] = unrolled
    else:
        for number, (name, array) in enumerate(zip(by_variable, values.arrays, strict=True)):
            if number in values.wordy and ":" not in name:
                part.absent[name] = values.wordy[number]
            else:
                part.arrays[name] = array
    return part


def parse_file(path: Path, source: FileSource, zone: tzinfo) -> ParsedFile:
    """Read a file's rows. One without readings has no parts."""
    return parse_content(read_bytes(path), source, zone)


def parse_content(raw: bytes, source: FileSource, zone: tzinfo) -> ParsedFile:
    """Read the rows in a file's bytes. Sheets that lack the columns are passed over."""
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
