"""Cells → numbers, whichever marks they use for decimals, thousands and no reading.

Millions of cells are read by their few shapes. A shape is a cell with every digit turned into 9.
A regular expression reads each shape once, and NumPy then takes the digits from the same places
in all the cells that have it.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.stride_tricks import sliding_window_view

from pv_pipeline.sites.units import AS_WRITTEN, Unit, find_unit

Span = tuple[int, int]

_LONGEST = 80
_NINES = bytes.maketrans(b"012345678", b"9" * 9)
# Only negative codes: 9999 may well be watts.
MISSING_CODES = (-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99, -99999, -999999)
_MISSING_WORDS = re.compile(
    r"[\W_]*(|nan|na|n/a|n\.a|nd|n/d|n\.d|s/d|sd|s\.d|s/i|null|nulo|none|nil|missing|no data"
    r"|sin datos?|sem dados?|inf|infinity|err|error|div/9|value|valor|ref|num)[\W_]*"
)
_NUMBER = re.compile(
    r"""[\s="']*(?P<sign>[+\-(])?\s*(?P<body>9[9.,' ]*9|9|[.,]9+|9+[.,])"""
    r"""(?P<power>e[+-]?9{1,3})?\s*(?P<after>[-)])?(?P<unit>[a-z%_][a-z%_/9^]*)?[\s"]*"""
)
_BODIES = {
    ".": re.compile(r"(9*|9{1,3}(,99)*((,|[ ']+)999)+)(\.9*)?"),
    ",": re.compile(r"(9*|9{1,3}((\.|[ ']+)999)+)(,9*)?"),
}


class Group(NamedTuple):
    """The cells of one shape: their rows, and their bytes as a matrix."""

    shape: str
    rows: np.ndarray
    cells: np.ndarray

    def integers(self, span: Span) -> np.ndarray:
        """Return the whole number that each cell has in this span of characters."""
        total = np.zeros(len(self.rows), np.int32)
        for place in range(*span):
            total *= 10
            total += self.cells[:, place] - ord("0")
        return total

    def example(self, span: Span) -> str:
        """Return the text that the first cell has in this span of characters."""
        return self.cells[0, slice(*span)].tobytes().decode(errors="ignore")


def _same_length_ascii(character: str) -> str:
    size = len(character.encode())
    if character.isspace() or unicodedata.category(character) == "Cf":
        return " " * size
    if character in "−–—‐‑":
        return "-".rjust(size)
    if character in "’‘":
        return "'" * size
    base = unicodedata.normalize("NFKD", character)[0]
    if base.isdigit():
        return "x" * size
    return (base if base.isascii() and base.isalpha() else "_").ljust(size, "_")


def shape_of(cell: str) -> str:
    """Lower-case ASCII, with one character for each byte of the cell in UTF-8."""
    if len(cell) > _LONGEST:
        return "x" if cell.strip() else ""
    if not cell.isascii():
        cell = "".join(c if c.isascii() else _same_length_ascii(c) for c in cell)
    return cell.encode().translate(_NINES).decode().lower()


def as_text(column: pa.Array) -> pa.Array:
    """Return a column as text, with an empty text for each null."""
    return column.cast(pa.string()).fill_null("")


def trimmed(column: pa.Array) -> pa.Array:
    """Return a column as text, without spaces around its cells."""
    return pc.utf8_trim_whitespace(as_text(column))


def by_shape(column: pa.Array) -> Iterator[Group]:
    """Return the cells of a column, shape by shape. Empty ones are left out."""
    column = as_text(column)
    _, offset_buffer, text_buffer = column.buffers()
    if not len(column) or not text_buffer:
        return
    starts = np.frombuffer(offset_buffer, np.int32)[column.offset :]
    text = np.frombuffer(text_buffer, np.uint8)
    nines = pa.py_buffer(text_buffer.to_pybytes().translate(_NINES))
    shapes = pa.StringArray.from_buffers(
        len(column), offset_buffer, nines, offset=column.offset
    ).dictionary_encode()
    del nines
    codes = shapes.indices.to_numpy().astype(np.min_scalar_type(len(shapes.dictionary)))
    order = np.argsort(codes, kind="stable").astype(np.int32)
    groups = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    for written, rows in zip(shapes.dictionary.to_pylist(), groups, strict=True):
        if (shape := shape_of(written)).strip():
            yield Group(shape, rows, sliding_window_view(text, len(shape))[starts[rows]])


@dataclass
class Numbers:
    """A column. `doubtful` holds, by mark, the rows like 1.234: for now they are decimals."""

    values: np.ndarray
    proofs: Counter[str] = field(default_factory=Counter)
    doubtful: list[tuple[str, np.ndarray]] = field(default_factory=list)
    unreadable: list[np.ndarray] = field(default_factory=list)

    def settle(self, decimal: str) -> np.ndarray:
        """Return the values, after resolving cells like `1,234` with this decimal mark."""
        for mark, rows in self.doubtful:
            if mark != decimal:
                self.values[rows] = np.round(self.values[rows] * 1000, 9)
        self.doubtful = []
        return self.values


@lru_cache(maxsize=4096)
def number_form(shape: str) -> tuple[re.Match[str], str] | None:
    """Return the parts of a number's shape, and the decimal marks under which it makes sense."""
    match = _NUMBER.fullmatch(shape)
    if not match or (match["sign"] == "(") != (match["after"] == ")"):
        return None
    marks = "".join(mark for mark, body in _BODIES.items() if body.fullmatch(match["body"]))
    return (match, marks) if marks else None


def proved_decimal(proofs: Counter[str]) -> str | None:
    """Return the decimal mark that nine in ten of the unambiguous cells use."""
    return next((mark for mark, n in proofs.items() if n and n >= 0.9 * proofs.total()), None)


def _floats(group: Group, match: re.Match[str], decimal: str) -> np.ndarray:
    places = [i for i in range(*match.span("body")) if group.shape[i] in ("9", decimal)]
    places += range(*match.span("power"))
    digits = np.ascontiguousarray(group.cells[:, places])
    digits[:, [group.shape[i] == decimal for i in places]] = ord(".")
    text = pa.array(digits.view(f"S{len(places)}").ravel()).cast(pa.string())
    values = text.cast(pa.float64()).to_numpy()
    return -values if match["sign"] in ("-", "(") or match["after"] else values


def scale_between(own: Unit, unit: Unit) -> float | None:
    """Return the factor from `own` to `unit`, or None if they are not of one quantity."""
    charge = unit.stored == "kWh" and (own.stored, own.kind) == ("kW", "energy")
    quantities = {(each.stored, each.shift, each.kind == "level") for each in (own, unit)}
    return own.scale / unit.scale if charge or len(quantities) == 1 else None


def _scale(group: Group, match: re.Match[str], unit: Unit | None) -> float | None:
    """Portals write 950 W and 1.2 kW in one column, so a cell's own unit counts."""
    if not match["unit"]:
        return 1.0
    own = find_unit(group.example(match.span("unit")))
    if own is None or unit is None or unit is AS_WRITTEN:
        return 1.0 if own else None
    return scale_between(own, unit)


def _add(numbers: Numbers, group: Group, decimal: str | None, unit: Unit | None) -> bool:
    """Read the cells of one shape, if they are numbers."""
    if (form := number_form(group.shape)) is None:
        return False
    match, marks = form
    if (scale := _scale(group, match, unit)) is None:
        return False
    written = next((mark for mark in ".," if mark in match["body"]), None)
    if match["power"] or written is None:
        mark = written or "."
    elif len(marks) == 1:
        mark = marks
        if decimal not in (None, mark):
            return False
        numbers.proofs[mark] += len(group.rows)
    else:
        mark = written
        below_one = group.cells[:, match.start("body")] == ord("0")
        numbers.proofs[mark] += int(below_one.sum())
        if not below_one.all():
            numbers.doubtful.append((mark, group.rows[~below_one]))
    if mark not in marks:
        return False
    numbers.values[group.rows] = _floats(group, match, mark) * scale
    return True


def read_numbers(
    column: pa.Array,
    decimal: str | None = None,
    missing: Iterable[str] = (),
    unit: Unit | None = None,
) -> Numbers:
    """Read a column's cells as numbers. Cells with a `missing` mark become NaN."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return Numbers(np.array(column.to_numpy(zero_copy_only=False), dtype=float))
    if pa.types.is_decimal(column.type):
        return read_numbers(column.cast(pa.string()).cast(pa.float64()))
    column = as_text(column)
    if marks := [mark.strip().lower() for mark in missing]:
        plain = pc.utf8_lower(pc.utf8_trim_whitespace(column))
        column = pc.if_else(pc.is_in(plain, pa.array(marks)), "", column)
    numbers = Numbers(np.full(len(column), np.nan))
    for group in by_shape(column):
        if not _add(numbers, group, decimal, unit) and not _MISSING_WORDS.fullmatch(group.shape):
            numbers.unreadable.append(group.rows)
    return numbers


def blank_codes(values: np.ndarray, missing: Iterable[str]) -> int:
    """Turn the numbers that stand for no reading into NaN, and count them."""
    own = read_numbers(pa.array(list(missing), pa.string())).values
    coded = np.isinf(values)
    # As float32, the way that Parquet files often hold them.
    with np.errstate(over="ignore"):
        coded |= np.isin(values.astype(np.float32), np.array(MISSING_CODES, np.float32))
    coded |= np.isin(values, own)
    values[coded] = np.nan
    return int(coded.sum())
