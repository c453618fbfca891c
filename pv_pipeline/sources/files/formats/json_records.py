"""JSON of any nesting → the rows of one table."""

import json
import re
from typing import Any

import numpy as np

from pv_pipeline.core.errors import FileError
from pv_pipeline.sources.files.formats.layout import Rows, is_serial, kind_of
from pv_pipeline.sources.files.limits import (
    MAX_COLUMNS,
    MAX_JSON_BYTES,
    MAX_JSON_CELLS,
    MAX_JSON_CONTAINERS,
    MAX_JSON_DEPTH,
)

Record = dict[str, str]

# Web pages fetch JSON inside a script's call or assignment: `show({...});` or `var data = [...]`.
_START = re.compile(
    rb"(\xef\xbb\xbf)?\s*(?P<script>(/\*\*/\s*)?[\w$.]+\s*\(|(var|let|const) +[\w$]+\s*=)?"
    rb'\s*(?=\{\s*"|\[\s*[{\[])'
)
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_REMEDY = "Export a shorter period, or export it as CSV."
_TOO_MANY = f"it has too many values for a JSON file. {_REMEDY}"
_NAMES = ("columns", "fields", "header", "headers")


def is_json(raw: bytes) -> bool:
    """Return whether content begins like a JSON object, or like a list of objects or lists."""
    return bool(_START.match(raw))


def _check_limits(raw: bytes) -> None:
    if len(raw) > MAX_JSON_BYTES:
        raise FileError(f"it is JSON of over {MAX_JSON_BYTES // 10**6} MB. {_REMEDY}")
    brackets = _STRING.sub(b"", raw).translate(None, bytes(set(range(256)) - set(b"[]{}")))
    if len(brackets) > 2 * MAX_JSON_CONTAINERS:
        raise FileError(_TOO_MANY)
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    if np.where(opens, 1, -1).cumsum().max() > MAX_JSON_DEPTH:
        raise FileError(f"it is JSON that is nested over {MAX_JSON_DEPTH} deep. Export it as CSV.")


def _parse(raw: bytes) -> list[Any]:
    """Return each document, because JSON Lines has one on each line. Numbers stay text."""
    # The exponent shows that the point is no thousands separator.
    decoder = json.JSONDecoder(
        parse_float=lambda text: text if "e" in text.lower() else f"{text}e0", parse_int=str
    )
    text, documents, end = raw.decode("utf-8-sig", "replace"), [], 0
    if (start := _START.match(raw)) and start["script"]:
        text, end = text.rstrip("); \t\r\n"), len(start[0].decode("utf-8-sig"))
    try:
        while following := re.compile(r"\S").search(text, end):
            document, end = decoder.raw_decode(text, following.start())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise FileError(
            f"line {error.lineno}, character {error.colno}: the JSON is damaged or cut off. "
            "Export it again."
        ) from None
    return documents


def _cell(value: Any) -> str:
    return "" if value is None else str(value).encode(errors="replace").decode()


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict | list)


def _is_time(cell: str) -> bool:
    return kind_of(cell) == "stamp" or is_serial(cell)


def _side_by_side(tables: dict[str, list[Record]]) -> list[Record]:
    """Join an object's tables: by time if each has its own times, and otherwise by position."""
    times = {
        name: next((key for key, cell in rows[0].items() if _is_time(cell)), None)
        for name, rows in tables.items()
    }
    timed = {name: tables[name] for name in tables if times[name] and len(tables[name][0]) > 1}
    longest = max(map(len, tables.values()))
    # A much shorter table is a summary, such as daily totals beside hourly values.
    timed = {name: rows for name, rows in timed.items() if len(rows) > longest / 2}
    tables = timed or {name: rows for name, rows in tables.items() if len(rows) == longest}
    joined: dict[object, Record] = {}
    for name, rows in tables.items():
        if len(tables) == 1:
            return rows
        seen: dict[str, int] = {}
        for number, row in enumerate(rows):
            time = row.pop(times[name] or "", "") if timed else ""
            # A time may repeat, as in the night of a clock change.
            seen[time] = seen.get(time, 0) + 1
            cells = joined.setdefault((time, seen[time]) if timed else number, {})
            cells |= {"time": time} if timed else {}
            cells |= {name if key == "value" else f"{name}.{key}": v for key, v in row.items()}
    return list(joined.values())


def _is_column(node: Any) -> bool:
    """Whether it is an object whose keys number the rows."""
    return isinstance(node, dict) and all(
        key.isdigit() and not (_is_nested(cell) or _is_time(key)) for key, cell in node.items()
    )


def _records(node: Any, names: Any = None) -> list[Record]:
    """Each single value of an object is repeated in the rows of the tables inside that object."""
    if not _is_nested(node):
        return [{"value": _cell(node)}]
    if isinstance(node, list):
        if node and all(isinstance(row, list) and not any(map(_is_nested, row)) for row in node):
            titles = names or [f"column {n + 1}" for n in range(max(map(len, node)))]
            return [dict(zip(map(_cell, titles), map(_cell, row), strict=False)) for row in node]
        return [record for item in node for record in _records(item)]
    if len(node) > 1 and all(map(_is_time, list(node)[:5])):
        return [{"time": key} | row for key, item in node.items() for row in _records(item)]
    columns = {name: item for name, item in node.items() if item and _is_column(item)}
    if len(columns) > max(1, len(node) / 2):
        numbers = dict.fromkeys(number for column in columns.values() for number in column)
        if len(numbers) * len(columns) > MAX_JSON_CELLS:
            raise FileError(_TOO_MANY)
        node |= {name: [column.get(n) for n in numbers] for name, column in columns.items()}
    titles = next((node.pop(key) for key in _NAMES if isinstance(node.get(key), list)), None)
    constants, tables = {}, {}
    for key, item in node.items():
        if not _is_nested(item):
            constants[_cell(key)] = _cell(item)
        elif len(rows := _records(item, titles)) > 1:
            tables[_cell(key)] = rows
        elif rows:
            constants |= {_cell(f"{key}.{name}"): cell for name, cell in rows[0].items()}
    if not tables:
        return [constants]
    rows = _side_by_side(tables)
    # A date outside the rows, such as that of the export, is not their time.
    kept = {key: cell for key, cell in constants.items() if not _is_time(cell)}
    if len(rows) * len(kept) > MAX_JSON_CELLS:
        raise FileError(_TOO_MANY)
    dated = any(kind_of(cell) == "stamp" or is_serial(cell) for cell in rows[0].values())
    return [row | (kept if dated else constants) | row for row in rows]


def json_rows(raw: bytes) -> Rows:
    """Return a row of names, and then the rows of cells."""
    _check_limits(raw)
    records = [record for document in _parse(raw) for record in _records(document)]
    names = list(dict.fromkeys(name for record in records for name in record))
    if len(names) > MAX_COLUMNS or len(names) * len(records) > MAX_JSON_CELLS:
        raise FileError(_TOO_MANY)
    return [names, *([record.get(name, "") for name in names] for record in records)]
