"""A text file, a sheet or a Parquet file seen alike: a table, its header and its first reading."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import chain

import pyarrow as pa

from pv_pipeline.core.errors import FileError
from pv_pipeline.sites.fields import nearest
from pv_pipeline.sites.units import Unit, find_unit
from pv_pipeline.sources.files.columns import names
from pv_pipeline.sources.files.columns.numbers import number_form, shape_of
from pv_pipeline.sources.files.limits import HEAD_ROWS
from pv_pipeline.sources.files.phrases import quoted
from pv_pipeline.sources.files.timestamps.cells import serial_kind, timestamp_form

Rows = list[list[str]]

_HEADER_ROWS = 12
# What loggers write under a name to say how the value was got.
_PROCESSING = re.compile(r"avg|smp|min|max|tot|std|wvc|analog|status|counter|mean|ts|rn")
# Spreadsheets put a time of day on their day zero.
_DAY_ZERO = re.compile(r"1899\D|\D1899|1900\D|\D1900 ")
NO_TABLE = (
    f"no table with a column of dates starts in its first {HEAD_ROWS} rows. Each row needs a full "
    "date, like 2024-03-31 14:00. If the date is in several columns, list them in `time_columns`, "
    'by name or like "#1". If its cells were not told apart, set `separator`.'
)
EMPTY_FILE = "it holds no readings. Export it again."
_LONGEST_HEADER = 30


class NoSuchColumn(FileError):
    """The table lacks a column, which another sheet or file may have."""


@dataclass(frozen=True)
class Layout:
    """`above` and `sample` are the rows before and from `start`, all of one width."""

    start: int
    anchor: int
    names_row: int | None
    names: list[str]
    headers: Rows
    above: Rows
    sample: Rows

    def name(self, position: int) -> str:
        """Return what to write in a site file for this column."""
        name = self.names[position]
        alike = names.positions(name, [self.names])
        if not alike:
            return f"#{position + 1}"
        return name if len(alike) == 1 else f"{name}#{alike.index(position) + 1}"

    def position(self, wanted: str) -> int:
        """Return the position, from 0, of the column that a site file names."""
        if re.fullmatch(r"#\d{1,5}", wanted) and 0 < int(wanted[1:]) <= len(self.names):
            return int(wanted[1:]) - 1
        stacked = [" ".join(cells) for cells in zip(*self.headers, strict=True)]
        rows = [self.names, *reversed(self.headers), stacked]
        numbered = re.fullmatch(r"(.+)#(\d{1,5})", wanted)
        if numbered and wanted not in self.names:
            alike = names.positions(numbered[1], rows)
            if 0 < int(numbered[2]) <= len(alike):
                return alike[int(numbered[2]) - 1]
        found = names.positions(wanted, rows)
        if len(found) > 1:
            choices = " or ".join(quoted(self.name(position)) for position in found[:4])
            raise FileError(f"{len(found)} columns are called {quoted(wanted)}. Write {choices}.")
        if not found:
            known = [self.name(position)[:80] for position in range(len(self.names))]
            raise NoSuchColumn(f"no column is called {quoted(wanted)}. {nearest(wanted, known)}")
        return found[0]

    def unit(self, position: int) -> Unit | None:
        """Return the unit that the header states, in the name or in a row under it."""
        below = [] if self.names_row is None else self.above[self.names_row + 1 :]
        stated = (names.bare_unit(row[position]) for row in below)
        return next(filter(None, stated), None) or names.unit_in(self.names[position])

    @cached_property
    def _of_units(self) -> dict[int, str]:
        """The columns of units, and the rest of each one's name."""
        pattern = "(?:(.*)(?:units?|unidad|uom))|unidad(?:es)?(?:de)?(?:medida)?(.*)"
        found = {i: re.fullmatch(pattern, names.plain(name)) for i, name in enumerate(self.names)}
        return {i: match[1] or match[2] or "" for i, match in found.items() if match}

    def unit_column(self, position: int) -> int | None:
        """Return the column of a column's units: `NAME unit`, or `Unit` if that comes next."""
        own = names.plain(self.names[position])
        found = (i for i, of in self._of_units.items() if (of == own if of else i == position + 1))
        return next(found, None)

    def cells(self, position: int) -> list[str]:
        """Return one column's cells in the sample of rows."""
        return [row[position] for row in self.sample]


@lru_cache(maxsize=4096)
def _kind_of_shape(shape: str) -> str:
    if not shape.strip():
        return "blank"
    number, timestamp = number_form(shape), timestamp_form(shape)
    if number and not number[0]["unit"]:
        return "number"
    if timestamp and timestamp.has_date:
        return "stamp"
    if number:
        return "measure"
    return "clock" if timestamp and (":" in shape or "half" in timestamp.words) else "text"


def kind_of(cell: str) -> str:
    """Classify a cell as blank, number, stamp (a date), clock (a time of day) or text."""
    kind = _kind_of_shape(shape_of(cell))
    if kind == "measure":
        return "number" if find_unit(cell.lstrip("+-0123456789., ")) else "text"
    return "clock" if kind == "stamp" and ":" in cell and _DAY_ZERO.search(cell) else kind


def is_serial(cell: str) -> bool:
    """Return whether a cell is a number that may be a time, such as a Unix time."""
    try:
        return serial_kind(float(cell.replace(",", "."))) is not None
    except ValueError:
        return False


def _places(wanted: Sequence[str]) -> list[int]:
    """The positions, from 0, that are given like `#3`."""
    return [int(name[1:]) - 1 for name in wanted if re.fullmatch(r"#[1-9]\d{0,4}", name)]


def _under_named_columns(
    rows: Rows, kinds: Rows, time_columns: tuple[str, ...]
) -> tuple[int, int] | None:
    """Times in plain numbers can be told from readings only by their header."""
    for index, row in enumerate(rows):
        if "stamp" in kinds[index] or "text" not in kinds[index]:
            continue
        roles = [names.time_role(cell) for cell in row]
        named = [[] if _places([name]) else names.positions(name, [row]) for name in time_columns]
        if named and all(named):
            anchor = named[0][0]
        elif "year" in roles and ({"month", "day"} <= set(roles) or "day_of_year" in roles):
            anchor = roles.index("year")
        else:
            continue
        for start in range(index + 1, min(index + _HEADER_ROWS, len(rows))):
            kind, *below = (row[anchor] for row in kinds[start:])
            # A title may give its own date under Year, Month and Day.
            if kind == "stamp" or (kind == "number" and below.count(kind) >= below.count("stamp")):
                return start, anchor
    return None


def _at_positions(rows: Rows, kinds: Rows, time_columns: tuple[str, ...]) -> tuple[int, int] | None:
    """Without a header, the columns of the year and of the other parts are given by position."""
    places = _places(time_columns)
    if len(places) < max(3, len(time_columns)) or max(places) >= len(rows[0]):
        return None
    numeric = [all(row[place] == "number" for place in places) for row in kinds]
    starts = (i for i in range(len(rows)) if all(numeric[i : i + 3]))
    return next(((start, places[0]) for start in starts), None)


def _dated_rows(rows: Rows, kinds: Rows, given: list[int]) -> tuple[int, list[int]]:
    """The column with most dates, and the rows in which it has one.

    Plain numbers are dates only where a header or the user says so, or where nothing names the
    first column and its numbers only rise.
    """
    best: tuple[int, list[int]] = (0, [])
    for column in range(len(rows[0])):
        dated = [i for i, row in enumerate(kinds) if row[column] == "stamp"]
        if len(dated) > len(best[1]):
            best = (column, dated)
    if len(best[1]) > len(rows) / 2:
        return best
    for column in range(len(rows[0])):
        serials = [i for i, row in enumerate(rows) if is_serial(row[column])]
        if len(serials) > len(best[1]):
            above = [row[column] for row in rows[: serials[0]]]
            numbers = [float(rows[i][column].replace(",", ".")) for i in serials]
            unnamed = not above[-1] if above else len(numbers) > 2 and numbers == sorted(numbers)
            first = column == 0 and not best[1] and unnamed
            if first or column in given or any(map(names.time_role, above[-_HEADER_ROWS:])):
                best = (column, serials)
    return best


def _at_dates(rows: Rows, kinds: Rows, given: list[int]) -> tuple[int, int] | None:
    anchor, dated = _dated_rows(rows, kinds, given)
    if not dated:
        return None
    # A date above a wider table without dates, such as that of the export, is not a reading's.
    width = sum(map(bool, rows[dated[-1]]))
    if len(dated) <= min(3, sum(row.count("number") > width for row in kinds[dated[-1] :])):
        return None
    # A few dates above the header belong to the title.
    used = [column for column, cell in enumerate(rows[dated[-1]]) if cell]
    titled = (i for i, row in enumerate(rows) if names.time_role(row[anchor]))
    worded = (i for i, row in enumerate(kinds) if all(row[column] == "text" for column in used))
    header = next(chain(titled, worded), -1)
    if header < dated[-1] and sum(i < header for i in dated) <= 3:
        dated = [i for i in dated if i > header]
    with_numbers = (i for i in dated if "number" in kinds[i][:anchor] + kinds[i][anchor + 1 :])
    start = next(with_numbers, dated[-1])
    # Rows of the night may hold a timestamp and nothing else, or an event.
    for earlier in reversed([i for i in dated if i < start]):
        if any(row.count("text") > 1 for row in kinds[earlier + 1 : start]):
            break
        start = earlier
    return start, anchor


def _worth_as_names(row: list[str], used: list[int], anchor: int) -> float:
    cells = [
        cell
        for cell in (row[i] for i in used if i != anchor)
        if cell and not _PROCESSING.fullmatch(cell.lower()) and kind_of(cell) != "stamp"
    ]
    worth = {
        cell: 0.4 if kind_of(cell) == "number" or names.bare_unit(cell) or cell[0] in "[(" else 1
        for cell in cells
    }
    total = sum(worth[cell] for cell in cells) + sum(worth.values())
    names_the_time = names.time_role(row[anchor]) and not row[anchor].endswith(":")
    return total * (1.5 if names_the_time else 1)


def find_layout(rows: Rows, time_columns: tuple[str, ...] = ()) -> Layout | None:
    """Find the header and the first row of data in a file's first rows, or return None."""
    width = max(map(len, rows), default=0)
    if width < 2:
        return None
    rows = [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in rows]
    kinds = [[kind_of(cell) for cell in row] for row in rows]
    positional = _at_positions(rows, kinds, time_columns)
    found = (
        positional
        or _under_named_columns(rows, kinds, time_columns)
        or _at_dates(rows, kinds, _places(time_columns[:1]))
    )
    if not found:
        return None
    start, anchor = found
    above, sample = rows[:start], rows[start:]
    filled = Counter(i for row in sample for i, cell in enumerate(row) if cell)
    used = sorted(filled) if len(filled) > 1 else list(range(width))
    block = [i for i, row in enumerate(above) if any(row)][-_HEADER_ROWS:]
    worths = {i: _worth_as_names(above[i], used, anchor) for i in reversed(block)}
    names_row = max(worths, key=worths.__getitem__) if any(worths.values()) else None
    if names_row is None or (positional and not all(above[names_row][i] for i in used)):
        # A logger that writes its header only when it starts may have it below some readings.
        later = [
            row
            for row, kind in zip(sample, kinds[start:], strict=True)
            if names.time_role(row[anchor]) and "number" not in kind and kind.count("text") > 1
        ][:1]
        return Layout(start, anchor, None, next(iter(later), [""] * width), later, above, sample)
    first = names_row
    while first - 1 in block and any(above[first - 1][1:]):
        first -= 1
    headers = [above[i] for i in block if i >= first]
    titles = [" ".join(cell.split()) for cell in above[names_row]]
    titles[0] = re.sub(r"^#+ *(?=\w)", "", titles[0])
    for row in reversed(headers):
        if not titles[anchor] and names.time_role(row[anchor]):
            titles[anchor] = row[anchor]
    return Layout(start, anchor, names_row, titles, headers, above, sample)


class NoReadings(FileError):
    """The file is empty or ends after its header, as a logger's newest file may."""


def why_no_table(lines: list[str]) -> FileError:
    """Return the error for a file in whose first `lines` no table was found."""
    last = next((line for line in reversed(lines) if line.strip()), "")
    if len(lines) < _LONGEST_HEADER and not re.search(r"\d[-/:.,;\t]\d", last):
        return NoReadings(EMPTY_FILE)
    return FileError(NO_TABLE)


@dataclass
class Table:
    """`load` gives the columns at some positions, from the layout's first reading to the end."""

    kind: str
    layout: Layout
    load: Callable[[list[int]], dict[int, pa.Array]]
    sheet: str | None = None
    separator: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def row_word(self) -> str:
        """What messages call a row: `line` in a text file, and otherwise `row`."""
        return "line" if self.separator else "row"

    def place(self, row: int) -> str:
        """Return where a row of data is in the file, such as `line 12`."""
        return f"{self.row_word} {self.layout.start + int(row) + 1}"


def table_of_rows(kind: str, rows: Rows, time_columns: tuple[str, ...]) -> Table:
    """Return the table in rows of text. Raises `FileError` if there is none."""
    if (layout := find_layout(rows[:HEAD_ROWS], time_columns)) is None:
        raise why_no_table(["\t".join(row) for row in rows[:HEAD_ROWS]])
    body = rows[layout.start :]

    def load(positions: list[int]) -> dict[int, pa.Array]:
        return {
            i: pa.array([row[i] if i < len(row) else "" for row in body], pa.string())
            for i in positions
        }

    return Table(kind, layout, load)
