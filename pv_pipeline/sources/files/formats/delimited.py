"""Text with a separator between its cells, in any encoding, and perhaps cut off in mid-write."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import pyarrow as pa
from pyarrow import csv as arrow_csv

from pv_pipeline.core.errors import FileError
from pv_pipeline.sites.file_source import FileFormat
from pv_pipeline.sources.files.columns.names import time_role
from pv_pipeline.sources.files.formats.layout import (
    Layout,
    Rows,
    Table,
    find_layout,
    kind_of,
    table_of_rows,
    why_no_table,
)
from pv_pipeline.sources.files.formats.reshaping import fixed_width_rows, with_title_dates
from pv_pipeline.sources.files.limits import HEAD_BYTES, HEAD_ROWS, MAX_COLUMNS, MAX_ROWS
from pv_pipeline.sources.files.phrases import counted

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 65_536
_FALL_BACK = "pv_pipeline.windows-1252"
Verdict = Literal["whole", "cut", "unsure"]

LINES_COMPARED = 12
_LEAST_TO_COMPARE = 8
_ALIGNED = "  "
_SEPARATORS = {
    ";": "semicolons",
    "\t": "tabs",
    "|": "bars",
    ",": "commas",
    _ALIGNED: "runs of spaces",
    " ": "spaces",
}
_SPACED = re.compile(r"\d+ \d+ \d")
_BLOCK_BYTES = 2_000_000
_TAIL_BYTES = 200_000
_LINES_IN_A_CELL = 10


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_FALL_BACK, _as_windows_1252)


def _is_utf8(raw: bytes) -> bool:
    offsets = pa.array([0, len(raw)], pa.int64()).buffers()[1]
    try:
        # Arrow checks the bytes where they lie, without the copy that decoding makes.
        pa.LargeStringArray.from_buffers(1, offsets, pa.py_buffer(raw)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _other_script(head: bytes) -> str | None:
    """Western text has its accents one or two at a time; whole words of them are not Western."""
    lines = [line for line in head.splitlines() if re.search(rb"[\x80-\xff]{4}", line)]
    if not lines or _is_utf8(lines[0]):
        return None
    from charset_normalizer import from_bytes

    guess = from_bytes(b"\n".join(lines), cp_isolation=["gb18030", "cp932", "cp1251"]).best()
    return guess.encoding if guess else None


def _refuse_what_is_not_text(head: bytes) -> None:
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]", head))
    if controls > len(head) / 100:
        raise FileError(
            "it is not text, a workbook or Parquet, or it is damaged. "
            "Export the data again as CSV or xlsx."
        )
    if re.match(rb"\s*<[!?a-zA-Z]", head):
        raise FileError(
            "it holds a web page or XML, not a table. If a spreadsheet opens it, "
            "save it from there as CSV or xlsx."
        )


def to_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, str]:
    """Return the text, and the name of the encoding it had."""
    head = raw[:_SAMPLE]
    encoding = encoding or _wide_encoding(head)
    if encoding is None and _is_utf8(raw):
        text, encoding = raw, "UTF-8"
    elif encoding := encoding or _other_script(head):
        try:
            text = raw.decode(encoding, "replace").encode(errors="replace")
        except UnicodeError:
            raise FileError(f"it is not in {encoding}. Correct `encoding`.") from None
    else:
        # Rows appended by another program may be in UTF-8 all the same.
        text, encoding = raw.decode("utf-8", _FALL_BACK).encode(), "Windows-1252"
    _refuse_what_is_not_text(text[:_SAMPLE].removeprefix(codecs.BOM_UTF8))
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Joined files have marks in the middle, and DOS ended files with Ctrl-Z.
    text = text.replace(codecs.BOM_UTF8, b"").replace(b"\x1a", b"")
    # A few zeros pad a cell. A power cut leaves many, after a row that may be unfinished.
    if b"\0" in text:
        text = re.sub(rb"(?m)^.*\0{64}", b"", text).replace(b"\0", b"")
    return text, encoding


def _ending(cell: str) -> tuple[str, int]:
    """How a cell ends: a timestamp's fields or a number's last mark, and the length of what
    follows."""
    if kind_of(cell) in ("stamp", "clock"):
        pieces = re.findall(r"\w+", cell)
        return f"{len(pieces)} fields", len(pieces[-1])
    if match := re.search(r"\d([.,])(\d*)$", cell):
        return match[1], len(match[2])
    return ("", 0) if cell[-1].isdigit() else ("unit", 0)


def _whole_part(cell: str) -> int:
    """With any groups of thousands. 1.234 may be one, so it is given the larger meaning."""
    match = re.search(r"[1-9]\d{0,17}(?:[.,' ]\d{3}(?!\d)){0,5}|0", cell)
    return int(re.sub(r"\D", "", match[0])) if match else 0


def _lost_a_digit(last: str, before: list[str]) -> bool:
    """A number cut before its decimals is a tenth of its size, at most."""
    bare = re.fullmatch(r"-?[1-9]\d*", last)
    return bool(bare) and 5 * _whole_part(last) < min(map(_whole_part, before))


def _judge_cell(last: str, before: list[str]) -> Verdict:
    if not re.search(r"\d", last):
        return "whole"
    if len(before) >= _LEAST_TO_COMPARE:
        (mark, length), *others = set(map(_ending, before))
        if mark and not others:
            last_mark, last_length = _ending(last)
            return "cut" if last_mark != mark or last_length < length else "whole"
        if _lost_a_digit(last, before):
            return "cut"
    return "unsure" if re.search(r"\d[.,]?$", last) else "whole"


def judge_last_line(line: str, rows: Rows) -> Verdict:
    """`rows` are the cells of the file's last lines, down to those of `line` itself."""
    *before, last = rows
    if not re.search(r"\d", line):
        return "whole"
    if line.count('"') % 2 or len(last) < max(1, min(map(len, before[-2:]), default=1)):
        return "cut"
    cells = [row[-1].strip() for row in before if row and kind_of(row[-1]) not in ("blank", "text")]
    verdict = _judge_cell(last[-1].strip(), cells)
    footer = all(kind_of(cell) in ("blank", "text") for cell in last[:-1])
    return "whole" if verdict == "unsure" and (footer or line.endswith('"')) else verdict


def _split(lines: list[str], separator: str) -> Iterator[list[str]]:
    """A row for each line, so that line numbers hold and a stray quote swallows nothing."""
    spaced = separator in (" ", _ALIGNED)
    resume = 0
    for index, line in enumerate(lines):
        if index < resume:
            yield []
        elif separator == _ALIGNED:
            yield [cell.strip('"') for cell in re.split(r"\s{2,}", line.strip())]
        elif '"' not in line:
            yield line.split(None if spaced else separator)
        else:
            following = (f"{text.strip(' ')}\n" for text in lines[index : index + _LINES_IN_A_CELL])
            reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=True)
            try:
                row = next(reader)
                resume = index + reader.line_num
            except csv.Error:
                row = _split_loosely(line, separator)
            yield row


def _split_loosely(line: str, separator: str) -> list[str]:
    if line.count('"') % 2 == 0 and len(line) < csv.field_size_limit():
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def _filled_width(row: list[str]) -> int:
    return next((i + 1 for i in reversed(range(len(row))) if row[i].strip()), 0)


@dataclass
class _Body:
    """The rows from the first reading on. `width` is the usual number of cells in one."""

    text: bytes
    separator: str
    first_line: int
    width: int
    most_cells: int
    notes: list[str]
    last_line: Verdict
    misshapen: list[int] = field(default_factory=list)

    def _blocks(self) -> Iterator[bytes]:
        start = 0
        for _ in range(self.first_line):
            start = self.text.index(b"\n", start) + 1
        while start < len(self.text):
            end = self.text.find(b"\n", start + _BLOCK_BYTES) + 1 or len(self.text)
            yield self.text[start:end].removesuffix(b"\n") + b"\n"
            start = end

    def _regular(self, block: bytes, positions: list[int]) -> list[pa.Array] | None:
        """Arrow's fast reading, for a block whose every line has the usual cells."""
        if self.separator in (" ", _ALIGNED) or max(positions) >= self.width:
            return None
        if b' "' in block:  # Arrow does not see a quote that follows a space
            return None
        wanted = [str(position) for position in positions]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(
                    column_names=[str(i) for i in range(self.width)],
                    use_threads=False,
                    block_size=len(block) + 1,
                ),
                arrow_csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != block.count(b"\n"):
            return None
        return [column.combine_chunks() for column in table.columns]

    def _ragged(self, block: bytes, positions: list[int], line: int) -> list[pa.Array]:
        columns: Rows = [[] for _ in positions]
        spaced = self.separator in (" ", _ALIGNED)
        for number, row in enumerate(_split(block.decode().split("\n")[:-1], self.separator), line):
            # With a cell too many, or one lost between spaces, values are in the wrong columns.
            crowded = len(row) > self.width and _filled_width(row) > self.most_cells
            if crowded or (spaced and 1 < len(row) < self.width):
                self.misshapen.append(number)
                row = []
            for cells, position in zip(columns, positions, strict=True):
                cells.append(row[position] if position < len(row) else "")
        return [pa.array(cells, pa.string()) for cells in columns]

    def load(self, positions: list[int]) -> dict[int, pa.Array]:
        pieces, line = [], self.first_line + 1
        self.misshapen.clear()
        for block in self._blocks():
            pieces.append(self._regular(block, positions) or self._ragged(block, positions, line))
            line += len(pieces[-1][0])
        if self.misshapen:
            problem = (
                f"{counted(len(self.misshapen), 'row')} with the wrong number of cells "
                f"(first: line {self.misshapen[0]})"
            )
            if len(self.misshapen) > max(10, (line - self.first_line) / 10):
                raise FileError(
                    f"it has {problem}. Export it again, with a separator that no cell contains."
                )
            self.notes.append(f"Skipped {problem}.")
        if self.last_line == "unsure" and max(positions) >= self.width - 1:
            self.notes.append(
                "Its last line has no line end, so the number there was read but may be cut "
                "short. Check it, if the file was copied while it was being written."
            )
        columns = zip(positions, zip(*pieces, strict=True), strict=True)
        return {position: pa.concat_arrays(chunks) for position, chunks in columns}


def _last_line(text: bytes, separator: str) -> Verdict:
    # The first of these lines is the header, or may have lost its start.
    lines = text[-_TAIL_BYTES:].decode(errors="ignore").split("\n")[1:][-LINES_COMPARED:]
    return judge_last_line(lines[-1], list(_split(lines, separator))) if lines else "whole"


def _check_alignment(layout: Layout, rows: Rows, separator: str, settings: FileFormat) -> None:
    """Refuse rows that outrun their header in a way that moves values under the wrong names."""
    if layout.names_row is None:
        return
    named = len(rows[layout.names_row])
    dated = [row for row in layout.sample if row[layout.anchor]]
    longer = [row for row in dated if _filled_width(row) > named]
    if len(longer) < max(1, len(dated) / 5):
        return
    problem = f"its rows have more cells than the {named} names on line {layout.names_row + 1}"
    if separator == "," and longer[0][named].isdigit() and settings.decimal != ".":
        raise FileError(
            f"{problem}, as if commas were both separators and marks in numbers. Export it with "
            'semicolons; or, if the last column only lacks a name, set `decimal: "."`.'
        )
    shifted = layout.anchor and time_role(layout.names[layout.anchor - 1]) in ("stamp", "hour")
    if shifted or separator in (" ", _ALIGNED):
        raise FileError(f"{problem}. Give every column a name, or export it as CSV.")


def _separators(lines: list[str], given: str | None) -> list[str]:
    if given:
        return [_ALIGNED, " "] if given == " " else [given]
    spread = {mark: sum(mark in line for line in lines) for mark in ";\t|,"}
    marks = sorted(filter(spread.get, spread), key=lambda mark: -spread[mark])
    # A mark in the title alone does not separate the rows under it.
    rare = [mark for mark in marks if spread[mark] < len(lines) / 10]
    return [*(mark for mark in marks if mark not in rare), _ALIGNED, " ", *rare]


def _unwrapped(text: bytes) -> bytes:
    """Undo a spreadsheet's quoting of whole lines, where it took each for one cell."""
    return re.sub(rb'(?m)^"(.*)"$', lambda line: line[1].replace(b'""', b'"'), text)


def _lines(text: bytes) -> list[str]:
    return text.decode(errors="ignore").split("\n")


def _is_uneven(layout: Layout, rows: Rows) -> bool:
    """Whether splitting at spaces gives the header, or many rows, too few cells."""
    widths = [len(row) for row in rows[layout.start :] if len(row) > 1]
    named = max(widths) if layout.names_row is None else len(rows[layout.names_row])
    return named < max(widths) or sum(width < max(widths) for width in widths) > len(widths) / 10


def open_text(raw: bytes, settings: FileFormat) -> Table:
    """Find the encoding, the separator and the table of a delimited text file."""
    text, encoding = to_utf8(raw, settings.encoding)
    if text.count(b"\n") > MAX_ROWS:
        raise FileError(f"it has over {MAX_ROWS:,} lines. Export it at a longer interval.")
    lines = text[:HEAD_BYTES].decode(errors="ignore").split("\n", HEAD_ROWS)[:HEAD_ROWS]
    if sum(bool(re.fullmatch(r'"([^"]|"")*+"', line)) for line in lines) >= len(lines) / 2:
        text = _unwrapped(text)
        lines = _unwrapped("\n".join(lines).encode()).decode().split("\n")
    for separator in _separators(lines, settings.separator):
        rows = list(_split(lines, separator))
        if max(map(len, rows)) > MAX_COLUMNS:
            raise FileError(f"it has over {MAX_COLUMNS:,} columns. Export only those you need.")
        if with_title_dates(rows) and (
            dated := with_title_dates([*_split(_lines(text), separator)])
        ):
            kind = f"{encoding} text, with the date in its title"
            return table_of_rows(kind, dated, settings.time_columns)
        layout = find_layout(rows, settings.time_columns)
        # Where spaces separate cells, the parts of `13 05 2024` are columns of their own.
        if layout and not (separator == _ALIGNED and _SPACED.match(layout.cells(layout.anchor)[0])):
            break
    else:
        raise why_no_table(lines)
    uneven = separator in (" ", _ALIGNED) and _is_uneven(layout, rows)
    if uneven and (cut := fixed_width_rows(_lines(text), layout.start)):
        return table_of_rows(f"{encoding} text of fixed width", cut, settings.time_columns)
    _check_alignment(layout, rows, separator, settings)
    notes = []
    last_line = _last_line(text, separator)
    if last_line == "cut" and text.count(b"\n", 0, HEAD_BYTES) > layout.start:
        text = text[: text.rindex(b"\n") + 1]
        notes.append("Skipped the last line, which is cut off.")
    dated = [row for row in rows[layout.start :] if any(row[layout.anchor : layout.anchor + 1])]
    width = Counter(map(len, dated)).most_common(1)[0][0]
    named = 0 if layout.names_row is None else _filled_width(rows[layout.names_row])
    usual = Counter(map(_filled_width, dated)).most_common(1)[0][0]
    body = _Body(text, separator, layout.start, width, max(named, usual), notes, last_line)
    kind = f"{encoding} text, separated by {_SEPARATORS.get(separator, repr(separator))}"
    return Table(kind, layout, body.load, separator=separator, notes=notes)
