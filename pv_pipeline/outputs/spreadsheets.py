"""CSV that is safe to open in a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable

import pandas as pd


def _as_text(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell


def mark_for_excel(text: str) -> str:
    """Add the mark that tells Excel that a CSV is UTF-8. Plain ASCII is left plain for SCADA."""
    return text if text.isascii() else f"\ufeff{text}"


def to_csv(rows: pd.DataFrame) -> str:
    """Return a frame as CSV text, in which no text cell or header can run as a formula."""
    safe = rows.copy()
    for position, dtype in enumerate(rows.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(position, rows.iloc[:, position].map(_as_text, na_action="ignore"))
    return safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def rows_to_csv(rows: Iterable[Iterable[object]]) -> str:
    """Return rows of plain values as `to_csv` writes a frame. None is an empty cell."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue()


def for_excel(rows: Iterable[Iterable[object]], decimal: str = ".") -> str:
    """Return rows as CSV for a person whose Excel has this decimal mark.

    Excel expects semicolons between cells where the mark is a comma. Numbers keep up to three
    decimals, a missing one is an empty cell, and no text can run as a formula.
    """

    def written(cell: object) -> object:
        if not isinstance(cell, float):
            return _as_text(cell)
        if not math.isfinite(cell):
            return ""
        return f"{cell:z.3f}".rstrip("0").rstrip(".").replace(".", decimal)

    text = io.StringIO()
    writer = csv.writer(text, delimiter=";" if decimal == "," else ",")
    writer.writerows(map(written, row) for row in rows)
    return f"\ufeff{text.getvalue()}"
