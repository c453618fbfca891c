"""Tables that hold several series, such as plants, stations or inverters, in the same columns."""

import re
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from pv_pipeline.core.errors import FileError
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.sites.fields import nearest
from pv_pipeline.sites.file_source import FileFormat, FileSource, listed
from pv_pipeline.sources.files.columns.names import (
    is_identifier,
    is_total,
    kind_of_plant,
    plain,
    positions,
    words,
)
from pv_pipeline.sources.files.columns.numbers import trimmed
from pv_pipeline.sources.files.formats.layout import NoSuchColumn, Table, kind_of
from pv_pipeline.sources.files.limits import MAX_PARTS
from pv_pipeline.sources.files.phrases import quoted
from pv_pipeline.sources.files.timestamps.cells import MONTHS

# The name under which `where` and `sum_over` find the title of each of several stacked tables.
TITLE = "#title"
_DATE_OR_TIME = re.compile(r"\d+(?:[-/.:]\d+)+")


def encoded(column: pa.Array) -> tuple[np.ndarray, list[str]]:
    """Return a column's distinct cells, after the position of each row's cell among them."""
    coded = trimmed(column).dictionary_encode()
    return coded.indices.to_numpy(), coded.dictionary.to_pylist()


def selected(table: Table, column: pa.Array, name: str, given: str | tuple[str, ...]) -> np.ndarray:
    """Return a mask of the rows that one entry of `where` chooses."""
    codes, cells = encoded(column)
    chosen, unknown = np.zeros(len(cells), bool), []
    for value in listed(given):
        fits = [cell == value for cell in cells]
        if not any(fits):
            fits = [plain(cell) == plain(value) for cell in cells]
        if not any(fits) and name == TITLE:
            fits = [set(words(value)) <= set(words(cell)) for cell in cells]
        chosen |= fits
        if not any(fits):
            unknown.append(
                f"no row has {quoted(value)} under {quoted(name)}. {nearest(value, cells[:200])}"
            )
    if not chosen.any():
        raise NoSuchColumn(f"where: {unknown[0]}")
    table.notes += [f"In `where`, {text}" for text in unknown]
    return chosen[codes]


def block_titles(table: Table, dated: np.ndarray, timestamp: int) -> pa.Array:
    """Return for each row the last two lines of text above its run of dated rows, without dates."""
    layout = table.layout
    places = sorted({0, 1, timestamp})
    rows = np.flatnonzero(~dated)
    cells = [trimmed(column.take(rows)).to_pylist() for column in table.load(places).values()]
    lines = [(-1, " ".join(row[i] for i in places)) for row in layout.above]
    lines += zip(rows.tolist(), map(" ".join, zip(*cells, strict=True)), strict=True)
    before = np.cumsum(dated)
    titles: dict[int, list[str]] = {0: []}
    for row, line in lines:
        if line.strip():
            titles.setdefault(int(before[row]) if row >= 0 else 0, []).append(line)
    texts = [" ".join(_DATE_OR_TIME.sub("", " ".join(t[-2:])).split()) for t in titles.values()]
    return pa.array(texts).take(np.maximum(np.searchsorted(list(titles), before) - 1, 0))


class Selection(NamedTuple):
    """`keep` masks the rows to read. `asked` are the columns that `where` and `sum_over` name, with
    -1 for the titles of stacked tables. `codes` has each row's position among `members`."""

    keep: np.ndarray
    asked: set[int]
    codes: np.ndarray | None = None
    members: Sequence[str] = ()


def select_rows(table: Table, settings: FileFormat, dated: np.ndarray) -> Selection:
    """Apply `where` and `sum_over` to the rows that the mask `dated` allows."""
    names = [*settings.where, *filter(None, [settings.sum_over])]
    places = {name: -1 if name == TITLE else table.layout.position(name) for name in names}
    columns = table.load(real) if (real := sorted({*places.values()} - {-1})) else {}
    if TITLE in places:
        columns[-1] = block_titles(table, dated, table.layout.anchor)
    keep = dated.copy()
    for name, values in settings.where.items():
        keep &= selected(table, columns[places[name]], name, values)
    if not keep.any():
        raise NoSuchColumn("where: no dated row matches all of it. Correct `where`.")
    if not settings.sum_over:
        return Selection(keep, set(columns))
    codes, members = encoded(columns[places[settings.sum_over]])
    present = np.unique(codes[keep])
    if len(present) > MAX_PARTS:
        raise FileError(
            f"{quoted(settings.sum_over)} has over {MAX_PARTS:,} different values. In "
            "`sum_over`, name the column that says which part a row belongs to."
        )
    totals = [code for code in present if is_total(members[code])]
    for code in totals if len(totals) < len(present) else ():
        table.notes.append(f"Left {quoted(members[code])} out of the sum, as a total.")
        keep &= codes != code
    return Selection(keep, set(columns), codes, members)


class Kinds(NamedTuple):
    """A column that says which kind of plant each row is of, and the kind of each of its values."""

    column: str
    by_value: dict[str, str | None]

    def advice(self, parts: str | None = None) -> str:
        """Say how to read one kind. `parts` is a column that tells its plants apart."""
        ranked = sorted(self.by_value, key=lambda value: self.by_value[value] not in GLOSSARY)
        adding = f", and add up its plants with `sum_over: {quoted(parts)}`" if parts else ""
        return (
            f"the column {quoted(self.column)} names several kinds of plant: {_some(ranked)}. "
            f"Choose one with `where: {{{quoted(self.column)}: {quoted(ranked[0])}}}`{adding}. "
            "The sum of all kinds can only be read as load."
        )


def kinds_of_plant(table: Table, rows: np.ndarray, codes: np.ndarray | None = None) -> Kinds | None:
    """Find a column with words such as `Solar` and `Diesel` in these rows.

    `codes` number each row's plant. A column that changes within a plant is only a status.
    """
    layout, found = table.layout, []
    worded = [i for i in range(len(layout.names)) if any(map(_names_a_kind, {*layout.cells(i)}))]
    for position, column in table.load(worded).items() if worded else ():
        own, cells = encoded(column.take(rows))
        kinds = {cell: kind_of_plant(cell) for cell in cells[:MAX_PARTS] if cell}
        steady = codes is None or _repeats(codes, own) == _repeats(codes)
        if steady and sum(map(bool, kinds.values())) >= len(kinds) / 2 > 0:
            found.append(Kinds(layout.name(position), kinds))
    return min(found, key=lambda each: len(each.by_value), default=None)


def _names_a_kind(cell: str) -> bool:
    return kind_of(cell) == "text" and kind_of_plant(cell) is not None


def other_kinds(
    table: Table, rows: np.ndarray, codes: np.ndarray, source: FileSource
) -> str | None:
    """Return a message if `sum_over` would add other kinds of plant into PV or wind power."""
    plants = {"pv_power", "wind_power"} & {*source.columns}
    kinds = kinds_of_plant(table, rows, codes) if len(plants) == 1 else None
    if kinds is None or not {*kinds.by_value.values()} - {None, *plants}:
        return None
    # Values that the user has listed are meant.
    if positions(kinds.column, [list(source.where)]):
        return None
    return f"`sum_over` adds other plants into {plants.pop()}: {kinds.advice()}"


def _repeats(times: np.ndarray, codes: np.ndarray | int = 0) -> int:
    return int(pd.DataFrame({"time": times, "code": codes}).duplicated().sum())


def _some(values: list[str]) -> str:
    return ", ".join(map(quoted, values[:6])) + (", …" if len(values) > 6 else "")


def _advice(name: str, values: list[str], together: bool) -> str:
    what = "its stacked tables hold" if name == TITLE else f"the column {quoted(name)} names"
    merge = (
        f"add them up with `sum_over: {quoted(name)}`"
        if together
        else "list in `where` all that form one series"
    )
    return (
        f"{what} {len(values)} series: {_some(values)}. Choose one with "
        f"`where: {{{quoted(name)}: {quoted(values[0])}}}`, or {merge}."
    )


def _stacked(table: Table, titles: pa.Array, times: np.ndarray, values: np.ndarray) -> str | None:
    """Text between the rows is a table's title if it tells different readings of one time apart,
    or if it stands above a header and is like the first title. Else it is a logger's event."""
    codes, cells = encoded(titles)
    distinct = ~pd.DataFrame({"time": times, "value": values}).duplicated().to_numpy()
    clashes = _repeats(times[distinct])
    overlap = (
        _are_many(clashes, times) and _repeats(times[distinct], codes[distinct]) <= clashes / 10
    )
    header = set(words(table.layout.names[table.layout.anchor]))
    said = [[w for w in words(c) if w not in MONTHS and not is_total(w)] for c in cells[:MAX_PARTS]]
    if not overlap:
        # A number may be a page's.
        known = {word for name in table.layout.names for word in words(name)}
        said = [
            [w for w in each if not w.isdigit()] for each in said if header and header <= {*each}
        ]
        first = set(said[0]) - known if said else set()
        said = [each for each in said if first & {*each} or len({*each} - known) == len(first) == 1]
    common = set.intersection(*map(set, filter(None, said))) if any(said) else set()
    own = dict.fromkeys(" ".join([w for w in each if w not in common][:4]) for each in said)
    own.pop("", None)
    return _advice(TITLE, list(own), overlap) if len(own) > 1 else None


def _are_many(repeats: int, times: np.ndarray) -> bool:
    """The repeated hour of a clock change and a few corrections are far fewer."""
    return repeats > max(12, len(times) / 20)


def several_series(
    table: Table,
    times: np.ndarray,
    values: np.ndarray,
    dated: np.ndarray,
    rows: np.ndarray,
    used: Container[int],
) -> str | None:
    """Return a message if something that was not asked about tells several series apart.

    `times` and `values` are those of `rows`, which hold readings. The columns `used` are not
    tried, nor the titles of stacked tables if it holds -1.
    """
    layout = table.layout
    repeats = 0 if (np.diff(times.view(np.int64)) > 0).all() else _repeats(times)
    free = [i for i in range(len(layout.names)) if i not in used]
    tried = [i for i in free if is_identifier(layout.names[i])]
    named = len(tried)
    for i in free if _are_many(repeats, times) else ():
        if i not in tried and not any(re.search(r"\d[.,:]\d", c) for c in layout.cells(i)[:20]):
            tried.append(i)
    best: tuple[int, str, list[str], np.ndarray] | None = None
    for number, (position, column) in enumerate(table.load(tried).items() if tried else ()):
        codes, cells = encoded(column.take(rows))
        series = [cell for cell in cells if cell]
        if not 1 < len(series) <= min(MAX_PARTS, len(rows) / 2):
            continue
        left = _repeats(times, codes) if repeats else 0
        runs = np.count_nonzero(np.diff(codes)) + 1
        # A column of readings tells rows apart too, but only by chance, with many more values.
        few = len(series) <= 4 * len(times) / (len(times) - repeats)
        words_only = all(kind_of(cell) == "text" for cell in series)
        separates = repeats > 0 and left <= repeats / 10 and (few or words_only)
        takes_turns = number < named and (words_only or runs <= len(cells) + 1)
        if (separates or takes_turns) and (best is None or left < best[0]):
            best = left, layout.name(position), series, codes
    if best:
        left, name, series, codes = best
        kinds = kinds_of_plant(table, rows, codes)
        if kinds and len({*kinds.by_value.values()} - {None}) > 1:
            return kinds.advice(name if len(series) > len(kinds.by_value) else None)
        return _advice(name, series, left < repeats)
    if -1 in used or dated[rows[0] : rows[-1]].all():
        return None
    return _stacked(table, block_titles(table, dated, layout.anchor).take(rows), times, values)
