"""The lines that a new version of a file adds or changes, as a small file of their own."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pv_pipeline.core.errors import FileError
from pv_pipeline.sites.file_source import FileFormat
from pv_pipeline.sources.files.columns.numbers import as_text
from pv_pipeline.sources.files.formats.delimited import to_utf8
from pv_pipeline.sources.files.formats.layout import Table
from pv_pipeline.sources.files.formats.opening import is_text, open_tables, unpacked
from pv_pipeline.sources.files.limits import HEAD_BYTES

# Unchanged lines that are kept on each side of a change. The reader needs them to tell the
# order of dates, the decimal mark and the repeated hour of a clock change.
CONTEXT_LINES = 200
_FEW_LINES = 12


class Text(NamedTuple):
    """A table as UTF-8 lines. `separator` is set if the file itself has no such lines."""

    columns: list[object]
    header: bytes
    body: bytes
    separator: str | None = None


class Span(NamedTuple):
    """A run of new lines: the first one's number in the increment and in the file, from 1."""

    line: int
    line_in_file: int
    length: int


def _columns(table: Table) -> list[object]:
    return [(name, table.layout.unit(place)) for place, name in enumerate(table.layout.names)]


def _cells(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):
        # As in workbooks, the exponent shows that the point is no thousands separator.
        return pc.replace_substring_regex(as_text(column), r"^(-?\d*\.\d+)$", r"\1e0")
    return pc.replace_substring_regex(as_text(column), r"[\t\r\n]", " ")


def _written(table: Table) -> Text:
    above = table.layout.above or table.layout.headers
    header = "".join("\t".join(" ".join(cell.split()) for cell in row) + "\n" for row in above)
    columns = table.load(list(range(len(table.layout.names)))).values()
    lines = pc.binary_join_element_wise(*map(_cells, columns), "\t").to_pylist()
    return Text(_columns(table), header.encode(), "\n".join([*lines, ""]).encode(), "\t")


def plain_texts(versions: list[bytes], settings: FileFormat) -> list[Text] | None:
    """Return the tables of text files that all start with one line of names, or else None.

    Most files are like this, and a few lines show it.
    """
    versions = list(map(unpacked, versions))
    if not all(map(is_text, versions)):
        return None
    texts = [to_utf8(raw, settings.encoding)[0] for raw in versions]
    lines = texts[0][:HEAD_BYTES].split(b"\n", _FEW_LINES)[:-1]
    if len(lines) < _FEW_LINES or not all(text.startswith(lines[0] + b"\n") for text in texts):
        return None
    head, size = b"\n".join([*lines, b""]), len(lines[0]) + 1
    try:
        (table,) = open_tables(head, settings.model_copy(update={"encoding": "utf-8"}))
    except FileError:
        return None
    if table.separator is None or (table.layout.names_row, table.layout.start) != (0, 1):
        return None
    return [Text([], text[:size], text[size:]) for text in texts]


def as_texts(raw: bytes, formats: list[FileFormat]) -> dict[str | None, Text]:
    """Return each table of a file, by its sheet. Sheets that no format reads today are included."""
    raw, first = unpacked(raw), formats[0]
    if not is_text(raw):
        sheets = dict.fromkeys([None, *(each.sheet for each in formats)])
        opened = (open_tables(raw, first.model_copy(update={"sheet": name})) for name in sheets)
        return {table.sheet: _written(table) for tables in opened for table in tables}
    text = to_utf8(raw, first.encoding)[0]
    (table,) = open_tables(text[:HEAD_BYTES], first.model_copy(update={"encoding": "utf-8"}))
    if table.separator is None or (table.layout.headers and table.layout.names_row is None):
        return {None: _written(open_tables(raw, first)[0])}
    body = text.split(b"\n", table.layout.start)[-1]
    return {None: Text(_columns(table), text[: len(text) - len(body)], body)}


def _new_lines(new: bytes, old: bytes) -> list[int]:
    """The positions of the lines that `old` lacks, or has fewer times."""
    shared = old.rfind(b"\n") + 1
    start = shared if new.startswith(memoryview(old)[:shared]) else 0
    earlier, fresh = Counter(old[start:].splitlines(keepends=True)), []
    for number, line in enumerate(new[start:].splitlines(True), new.count(b"\n", 0, start)):
        earlier[line] -= 1
        # A last line that only begins a known one was cut off.
        cut = not line.endswith(b"\n") and (old.startswith(line) or b"\n" + line in old)
        if earlier[line] < 0 and not cut:
            fresh.append(number)
    return fresh


def increment(new: Text, old: Text | None, context: int) -> tuple[bytes, list[Span]] | None:
    """Return the header, the new lines and `context` lines around them; and which lines are the new
    ones.

    Returns None if every line is new, and no spans if none is.
    """
    if old is None or old.columns != new.columns:
        return None
    fresh = np.array(_new_lines(new.body, old.body), int)
    ends = np.flatnonzero(np.frombuffer(new.body, np.uint8) == ord("\n")) + 1
    starts = np.unique(np.r_[0, ends, len(new.body)])
    count, above = len(starts) - 1, new.header.count(b"\n")
    if len(fresh) == count:
        return None
    pieces, spans, written, copied_until = [new.header], [], above, 0
    for run in filter(len, np.split(fresh, np.flatnonzero(np.diff(fresh) > 1) + 1)):
        first, end = max(run[0] - context, copied_until), min(run[-1] + 1 + context, count)
        spans.append(Span(int(written + run[0] - first + 1), int(above + run[0] + 1), len(run)))
        pieces.append(new.body[starts[first] : starts[end]])
        written, copied_until = written + end - first, end
    return b"".join(pieces), spans


def shortened(content: bytes, spans: list[Span]) -> tuple[bytes, list[Span]] | None:
    """Return an increment with only a few lines of context, if it adds lines to a long file."""
    first, cut = spans[0], CONTEXT_LINES - _FEW_LINES
    if len(spans) > 1 or first.line_in_file <= first.line:
        return None
    lines, header = content.split(b"\n"), first.line - 1 - CONTEXT_LINES
    del lines[header : header + cut]
    return b"\n".join(lines), [first._replace(line=first.line - cut)]


def continues(new: Text, old: Text) -> bool:
    """Whether `new` keeps the lines of `old`, apart from those that roll off its oldest end."""
    lines, before = new.body.splitlines(), old.body.splitlines()
    if not lines or not before or old.columns != new.columns:
        return False
    kept = np.array([*map(set(lines).__contains__, before)])
    # The last line may have been cut off.
    kept[-1] |= not old.body.endswith(b"\n")
    newest_first = kept[0] and lines[0] != before[0]
    ordered = kept[::-1] if newest_first else kept
    return bool(ordered[-1] and ordered[ordered.argmax() :].all())


def joined(
    earlier: bytes, earlier_spans: list[Span], later: bytes, span: Span
) -> tuple[bytes, list[Span], int] | None:
    """Return one increment in place of two, if the later one only adds lines after the earlier
    one. The number is that of the first line that only the later one has."""
    lines, (*spans, last) = later.splitlines(keepends=True), earlier_spans
    kept = earlier[: earlier.rfind(b"\n") + 1]
    added, count = b"".join(lines[span.line - 1 :]), kept.count(b"\n")
    follows = (
        span.line > 1
        and span.line - 1 + span.length == len(lines)
        and last.line + last.length > count
        and kept.endswith(b"\n" + lines[span.line - 2])
        and added.startswith(earlier[len(kept) :])
    )
    length = count + span.length - last.line + 1
    if not follows:
        return None
    had_it_whole = added.splitlines()[0] == earlier[len(kept) :] != b""
    return kept + added, [*spans, last._replace(length=length)], count + 1 + had_it_whole
