"""Which columns hold the time, what the file says about it, and what it must satisfy."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pv_pipeline.core.errors import FileError
from pv_pipeline.sites.fields import parse_timezone
from pv_pipeline.sites.file_source import FileFormat, FileSource
from pv_pipeline.sources.files.columns.names import plain, time_role, words
from pv_pipeline.sources.files.columns.numbers import trimmed
from pv_pipeline.sources.files.formats.layout import Layout, Table, is_serial, kind_of
from pv_pipeline.sources.files.formats.reshaping import find_intervals
from pv_pipeline.sources.files.phrases import counted, quoted
from pv_pipeline.sources.files.timestamps.cells import (
    ANY_ORDER,
    DAY,
    NO_OFFSET,
    Timestamps,
    read_timestamps,
)
from pv_pipeline.sources.files.timestamps.row_times import Walls

_EDGE_WORDS = {
    "start": {"start", "begin", "beginning", "from", "inicio", "inicial", "desde", "comienzo"},
    "end": {"end", "ending", "to", "until", "fin", "final", "fim", "hasta", "he"},
    "middle": {"middle", "midpoint"},
}
ISSUE_WORDS = {"issue", "issued", "init", "run", "reference", "emision", "emissao", "created"}
_ZONE_TITLE = re.compile(
    r"(?i)(time ?zone|time reference|time standard|zona horaria|huso horario|fuso hor.rio)"
    r"\W+(?:(?P<utc>utc|gmt|universal time( \(utc?\))?)|\w+/[\w/-]+)"
)
# A sentence about the timestamps, with the word for an edge, such as `start`, as its group.
_LABEL_TITLE = re.compile(
    r"\b(?:time ?stamps?|times?|dates?|horas?|fechas?|marcas? de tiempo|horarios?)\b.{0,40}?"
    r"\b(start|beginning|middle|midpoint|end|inicio|comienzo|fin|final|fim)"
    r" (?:of|del?|do|da)(?: the| each| an?| la| cada)?(?: \w+){0,2}?"
    r" (?:step|interval|period|hour|hora|paso)"
)
_TMY3 = ["Date (MM/DD/YYYY)", "Time (HH:MM)"]
_ORDER_HINTS = {
    "dmy": r"\b(dd?|day|dia)[-/.](mm?|month|mes)[-/.](yy|aa|jj|year|a[nñ]o)",
    "mdy": r"\b(mm?|month|mes)[-/.](dd?|day|dia)[-/.](yy|aa|year|a[nñ]o)",
    "ymd": r"\b(yy|aa)[-/.]mm[-/.]dd",
}
TOO_COARSE = (
    "Readings that are daily or longer are too coarse to show the course of a day. Export the "
    "data again, at intervals of an hour or less."
)


def stated_label(name: str) -> str | None:
    """Return the edge of the interval that a header names, or None."""
    return next((edge for edge, known in _EDGE_WORDS.items() if known & set(words(name))), None)


def titled_label(layout: Layout) -> str | None:
    """Return the edge in a line above the table, like `Times mark the end of each interval`."""
    lines = (" ".join(words(" ".join(row))) for row in layout.above)
    edges = {stated_label(edge) for line in lines for edge in _LABEL_TITLE.findall(line)}
    return edges.pop() if len(edges) == 1 else None


def _header_text(layout: Layout, columns: dict[str, int]) -> str:
    return " ".join(row[position] for row in layout.headers for position in columns.values())


def _zone_in(text: str) -> str | None:
    pattern = r"(?<![A-Z])(?:UTC|GMT)(?![A-Z])(?:\s*([+-])\s*(0?\d|1[0-4])(?::?([0-5]\d))?(?!\d))?"
    match = re.search(pattern, text.upper())
    if match and match[1]:
        return f"UTC{match[1]}{int(match[2]):02}:{match[3] or '00'}"
    return "UTC" if match else None


def stated_timezone(layout: Layout, columns: dict[str, int]) -> str | None:
    """Return the time zone in a header like `Time (UTC-4)`."""
    return _zone_in(_header_text(layout, columns))


def implied_timezone(layout: Layout, columns: dict[str, int]) -> str | None:
    """Return a time zone that is named less plainly: in a header like `TimestampUTC`, in a title
    like `Time zone: UTC`, by a name like `America/Lima`, or in the first line of a TMY3 file."""
    if layout.names[:2] == _TMY3 and re.fullmatch(r"-?\d+\.\d+", hours := layout.above[0][3]):
        return f"UTC{'-' if hours[0] == '-' else '+'}{int(abs(float(hours))):02}:00"
    header = _header_text(layout, columns)
    lines = (" ".join(row).strip(" #") for row in layout.above)
    titles = [match for line in lines if (match := _ZONE_TITLE.fullmatch(line))]
    if {"utc", "gmt", "zulu"} & set(words(header)) or any(title["utc"] for title in titles):
        return "UTC"
    text = " ".join([header, *(title[0] for title in titles)])
    for name in re.findall(r"\b(?:A[a-z]{3,9}|Europe|Indian|Pacific)/[\w/-]+", text):
        with suppress(ValueError):
            parse_timezone(name)
            return str(name)
    return None


def stated_order(layout: Layout, columns: dict[str, int]) -> str | None:
    """Return the order in a header like `DD.MM.YYYY`."""
    text = _header_text(layout, columns).lower()
    return next((order for order, hint in _ORDER_HINTS.items() if re.search(hint, text)), None)


def _mostly(cells: list[str], *kinds: str) -> bool:
    filled = [cell for cell in cells[:60] if cell]
    return sum(kind_of(cell) in kinds for cell in filled) > len(filled) / 2


def timestamp_columns(layout: Layout) -> list[int]:
    """Return the positions of the columns whose cells hold dates."""

    def holds_timestamps(position: int) -> bool:
        cells = layout.cells(position)
        titled = position == layout.anchor or time_role(layout.names[position]) == "stamp"
        return _mostly(cells, "stamp") or (titled and is_serial(cells[0]))

    found = [position for position in range(len(layout.names)) if holds_timestamps(position)]
    return found or [i for i in [layout.anchor] if kind_of(layout.cells(i)[0]) == "stamp"]


def _best(
    layout: Layout, positions: list[int], label: str | None, values: Sequence[int] = ()
) -> int:
    """Of several like columns: one that dates the rows with `values`, tells the time of day, and
    is at the edge that is wanted."""
    filled = [row for row in layout.sample if any(row[i] for i in values or positions)]

    def rank(position: int) -> tuple[bool, ...]:
        name, cells = layout.names[position], layout.cells(position)
        return (
            not ISSUE_WORDS & set(words(name)),
            sum(bool(row[position]) for row in filled) >= 0.9 * len(filled),
            len(set(cells)) > len(cells) / 2,
            stated_label(name) == label,
            not {"utc", "gmt"}.isdisjoint(words(name)),
        )

    return max(positions, key=rank)


def _given(layout: Layout, wanted: tuple[str, ...]) -> dict[str, int]:
    positions = [layout.position(name) for name in wanted]
    first = layout.cells(positions[0])
    if len(positions) <= 2 or _mostly(first, "stamp") or is_serial(first[0]):
        roles = ["stamp", "hour", "minute", "second"]
        if len(positions) == 2 and time_role(layout.names[positions[1]]) == "period":
            roles[1] = "period"
    elif len(positions) == 3 or time_role(layout.names[positions[1]]) == "day_of_year":
        roles = ["year", "day_of_year", "hour", "minute", "second"]
        if time_role(layout.names[positions[1]]) == "month":
            roles[1:2] = ["month", "day"]
    else:
        roles = ["year", "month", "day", "hour", "minute", "second"]
    return dict(zip(roles, positions, strict=False))


def _time_of_day(layout: Layout, free: list[int], label: str | None) -> dict[str, int]:
    named: dict[str, int] = {}
    for position in free:
        if any(layout.cells(position)):
            named.setdefault(time_role(layout.names[position]) or "", position)
    clocks = [i for i in free if _mostly(layout.cells(i), "clock")]
    if clocks and named.get("hour") not in clocks:
        return {"hour": _best(layout, clocks, label)}
    if "hour" in named:
        finer = () if clocks else ("minute", "second")
        return {role: named[role] for role in ("hour", *finer) if role in named}
    return {"period": named["period"]} if "period" in named else {}


def find_time_columns(
    layout: Layout,
    settings: FileFormat,
    label: str | None = None,
    daily: bool = False,
    values: Sequence[int] = (),
) -> dict[str, int]:
    """Part of the time → position. With `daily`, a row is a day and only its date is sought.

    `values` are the positions of the readings that need a time.
    """
    if settings.time_columns:
        return _given(layout, settings.time_columns)
    issue = layout.position(settings.issue_time_column) if settings.issue_time_column else None
    dated = timestamp_columns(layout)
    timestamps = [position for position in dated if position != issue]
    roles = {time_role(name): i for i, name in reversed(list(enumerate(layout.names)))}
    if timestamps:
        found = {"stamp": _best(layout, timestamps, label, values)}
        seconds = read_timestamps(pa.array(layout.cells(found["stamp"]))).seconds
        if len(np.unique(seconds[seconds >= 0])) > 1:
            return found
    else:
        parts = ("month", "day") if {"month", "day"} <= set(roles) else ("day_of_year",)
        if not {"year", *parts} <= set(roles):
            raise FileError(
                f"the column {quoted(layout.name(layout.anchor))} is the only one with dates, and "
                "the readings' own times were not found. Name them in `time_columns`."
            )
        found = {role: roles[role] for role in ("year", *parts)}
    free = [i for i in range(len(layout.names)) if i not in dated and i not in found.values()]
    return found if daily else found | _time_of_day(layout, free, label)


def report_undated(
    table: Table,
    timing: list[int],
    values: list[int],
    columns: dict[int, pa.Array],
    dated: np.ndarray,
) -> None:
    """Count the rows without a time, and refuse them where they hide a second table or readings."""
    rows, timestamp = np.flatnonzero(~dated), timing[0]
    cells = trimmed(columns[timestamp].take(rows))
    last = len(dated) - np.argmax(dated[::-1])
    titled = pc.equal(cells, table.layout.names[timestamp] or None).fill_null(False)
    for row in rows[titled.to_numpy(zero_copy_only=False) & (rows < last)]:
        if any(plain(str(columns[i][int(row)])) != plain(table.layout.names[i]) for i in values):
            raise FileError(
                f"a header with other columns starts on {table.place(row)}. "
                "Save each table as a file of its own."
            )
    filled = pc.not_equal(cells, "").to_numpy(zero_copy_only=False)
    reading = np.zeros(len(rows), bool)
    for position in values:
        numeric = pc.match_substring_regex(trimmed(columns[position].take(rows)), r"^-?\d")
        reading |= numeric.to_numpy(zero_copy_only=False)
    if not (filled | reading).any():
        return
    lost = reading & (rows < last) if dated.any() else filled
    first = int(np.argmax(lost if lost.any() else filled | reading))
    written = " ".join(str(trimmed(columns[i].take(rows[[first]]))[0]) for i in timing)
    example = f"(first: {quoted(written)} on {table.place(rows[first])})"
    like_dates = pc.match_substring_regex(cells, r"^\W*\d").to_numpy(zero_copy_only=False)
    unread = counted(int((filled | reading).sum()), "row")
    if not dated.any() or (reading & (like_dates | ~filled)).sum() > max(3, dated.sum() / 4):
        raise FileError(
            f"the time cannot be read in {unread} {example}. Check "
            "`time_columns` and `date_order`, or write times like 2024-03-31 14:00."
        )
    table.notes.append(f"Skipped {unread} without a date and time {example}.")


def possible_orders(table: Table, walls: Walls, given: str | None) -> Walls:
    """Drop the orders under which some dates do not exist."""
    if ANY_ORDER in walls:
        return walls
    valid = {order: ~np.isnat(times) for order, times in walls.items()}
    best = given if given in walls else max(valid, key=lambda order: valid[order].sum())
    assert best is not None
    others = np.logical_or.reduce([valid[order] for order in valid if order != "ymd" or given])
    against = others & ~valid[best]
    if against.sum() > (0 if given else min(3, valid[best].sum() // 100)):
        remedy = "Correct `date_order`." if given else "Write all its dates in one order."
        raise FileError(
            f"the date on {table.place(int(np.argmax(against)))} cannot be in the order {best}"
            f"{'' if given else ', as others are'}. {remedy}"
        )
    if given in walls:
        return {ANY_ORDER: walls[best]}
    return {order: walls[order] for order in walls if valid[order].sum() == valid[best].sum()}


def without_times(layout: Layout, walls: Walls) -> FileError:
    """Return the error for a table whose rows have dates but no times of day."""
    with suppress(FileError):
        find_intervals(layout)
        return FileError('a row is a day, with a column for each interval. Set `from: "*"`.')
    days = next(iter(walls.values()))
    days = days[~np.isnat(days)]
    if len(np.unique(days)) < len(days) / 4:
        return FileError(
            "its rows have dates but no times of day. If a column holds them, name the date's "
            "column and then that one in `time_columns`. Daily totals are too coarse to use."
        )
    return FileError(f"it has dates but no times of day. {TOO_COARSE}")


def differ(stated: str, zone: tzinfo) -> bool:
    """Return whether a time zone that a file states differs from `zone` in summer or winter."""
    seasons = [datetime(2024, month, 1) for month in (1, 7)]
    return any(zone.utcoffset(t) != parse_timezone(stated).utcoffset(t) for t in seasons)


def check_clock(
    table: Table, columns: dict[str, int], timestamps: Timestamps, source: FileSource, zone: tzinfo
) -> list[str]:
    """Compare a file's times with `label` and `timezone`, and return the warnings.

    Other conflicts are errors, or notes of the table.
    """
    if timestamps.ranges and source.label != "start":
        raise FileError("its times are ranges, of which the first is read. Set `label: start`.")
    if source.label == "start" and (timestamps.seconds == DAY).any() and "period" not in columns:
        table.notes.append("It has timestamps of 24:00, which usually mark ends. Check `label`.")
    if (titled := titled_label(table.layout)) not in (None, source.label):
        table.notes.append(f"Its title says that a timestamp marks the {titled}. Check `label`.")
    if (timestamps.offsets != NO_OFFSET).any():
        return []
    if timestamps.zone_word:
        word = timestamps.zone_word.upper()
        table.notes.append(f"Its timestamps say {word} and were read as {zone}. Check `timezone`.")
    stated = stated_timezone(table.layout, columns)
    if stated and source.timezone is None and differ(stated, zone):
        raise FileError(
            f"its header says {stated}, but the site's time zone is {zone}. Set the source's "
            "`timezone` to the one that is right."
        )
    stated = stated or implied_timezone(table.layout, columns)
    if not stated or source.ignore_offsets or not differ(stated, zone):
        return []
    return [
        f"Its header says {stated}, but it was read as {zone}. Set `timezone: {stated}`, or "
        "`ignore_offsets: true` if the header is wrong."
    ]
