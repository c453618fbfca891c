"""Tables that hold several series, such as plants, stations or inverters, in the same columns."""

import re
from collections.abc import Container

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pv_pipeline.sites.fields import nearest
from pv_pipeline.sites.file_source import listed
from pv_pipeline.sources.files.columns.names import is_identifier, is_total, plain, words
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
    positions = sorted({0, 1, timestamp})
    rows = np.flatnonzero(~dated)
    cells = [trimmed(column.take(rows)).to_pylist() for column in table.load(positions).values()]
    lines = [(-1, " ".join(row[i] for i in positions)) for row in layout.above]
    lines += zip(rows.tolist(), map(" ".join, zip(*cells, strict=True)), strict=True)
    before = np.cumsum(dated)
    titles: dict[int, list[str]] = {0: []}
    for row, line in lines:
        if line.strip():
            titles.setdefault(int(before[row]) if row >= 0 else 0, []).append(line)
    texts = [" ".join(_DATE_OR_TIME.sub("", " ".join(t[-2:])).split()) for t in titles.values()]
    return pa.array(texts).take(np.maximum(np.searchsorted(list(titles), before) - 1, 0))


def _repeats(times: np.ndarray, codes: np.ndarray | int = 0) -> int:
    return int(pd.DataFrame({"time": times, "code": codes}).duplicated().sum())


def _advice(name: str, values: list[str], together: bool) -> str:
    shown = ", ".join(map(quoted, values[:6])) + (", …" if len(values) > 6 else "")
    what = "its stacked tables hold" if name == TITLE else f"the column {quoted(name)} names"
    merge = (
        f"add them up with `sum_over: {quoted(name)}`"
        if together
        else "list in `where` all that form one series"
    )
    return (
        f"{what} {len(values)} series: {shown}. Choose one with "
        f"`where: {{{quoted(name)}: {quoted(values[0])}}}`, or {merge}."
    )


def _stacked(table: Table, titles: pa.Array, repeats: int) -> str | None:
    cells = [cell for cell in pc.unique(titles).to_pylist() if cell][:MAX_PARTS]
    header = set(words(table.layout.names[table.layout.anchor]))
    said = [[w for w in words(cell) if w not in MONTHS and not is_total(w)] for cell in cells]
    if not repeats:
        # Text between the rows may be a logger's event, and a number may be a page's.
        said = [[w for w in each if not w.isdigit()] for each in said if header <= set(each)]
    common = set.intersection(*map(set, said)) if said else set()
    own = dict.fromkeys(" ".join([w for w in each if w not in common][:4]) for each in said)
    own.pop("", None)
    return _advice(TITLE, list(own), bool(repeats)) if len(own) > 1 else None


def several_series(
    table: Table, times: np.ndarray, dated: np.ndarray, rows: np.ndarray, used: Container[int]
) -> str | None:
    """Return a message if something that was not asked about tells several series apart.

    `times` are those of `rows`, which are read. The columns `used` are not tried, nor the titles
    of stacked tables if it holds -1.
    """
    layout = table.layout
    repeats = 0 if (np.diff(times.view(np.int64)) > 0).all() else _repeats(times)
    # The repeated hour of a clock change and a few corrections are far fewer.
    many = repeats > max(12, len(times) / 20)
    free = [i for i in range(len(layout.names)) if i not in used]
    tried = [i for i in free if is_identifier(layout.names[i])]
    named = len(tried)
    for i in free if many else ():
        if i not in tried and not any(re.search(r"\d[.,:]\d", c) for c in layout.cells(i)[:20]):
            tried.append(i)
    best: tuple[int, str] | None = None
    for number, (position, column) in enumerate(table.load(tried).items() if tried else ()):
        codes, cells = encoded(column.take(rows))
        values = [cell for cell in cells if cell]
        if not 1 < len(values) <= min(MAX_PARTS, len(rows) / 2):
            continue
        left = _repeats(times, codes) if repeats else 0
        runs = np.count_nonzero(np.diff(codes)) + 1
        # A column of readings tells rows apart too, but only by chance, with many more values.
        few = len(values) <= 4 * len(times) / (len(times) - repeats)
        words_only = all(kind_of(value) == "text" for value in values)
        separates = repeats > 0 and left <= repeats / 10 and (few or words_only)
        takes_turns = number < named and (words_only or runs <= len(cells) + 1)
        if (separates or takes_turns) and (best is None or left < best[0]):
            best = left, _advice(layout.name(position), values, left < repeats)
    if best is None and -1 not in used and not dated[rows[0] : rows[-1]].all():
        titles = block_titles(table, dated, layout.anchor).take(rows)
        return _stacked(table, titles, repeats * many)
    return best[1] if best else None
