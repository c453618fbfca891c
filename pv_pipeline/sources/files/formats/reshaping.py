"""Tables of other shapes: fixed-width lines, a date in the title, and a row for each day."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pv_pipeline.core.errors import FileError
from pv_pipeline.sources.files.columns.names import time_role, words
from pv_pipeline.sources.files.columns.numbers import shape_of
from pv_pipeline.sources.files.formats.layout import Layout, NoSuchColumn, Rows, kind_of
from pv_pipeline.sources.files.phrases import quoted
from pv_pipeline.sources.files.timestamps.cells import DAY, find_date, read_timestamps

_HEADER_LINES = 3
_WIDEST = 2000
# Intervals in a day → their length. The longer counts leave room for the autumn's extra hour.
STEP_BY_COUNT = {
    hours * per_hour: 3600 // per_hour for per_hour in (1, 2, 4, 6, 12) for hours in (24, 25)
}


def fixed_width_rows(lines: list[str], start: int) -> Rows | None:
    """Cut lines where all those from `start` on have a space. The header may span several lines.

    Returns None if the cells do not stand in columns.
    """
    body = [line for line in lines[start:] if re.match(r"\s*\d", line)]
    if not body or (width := max(map(len, body))) > _WIDEST or "\t" in body[0]:
        return None
    filled = np.zeros(width, bool)
    for line in body:
        filled[: len(line)] |= np.frombuffer(line.encode("ascii", "replace"), np.uint8) != 32
    spans = np.flatnonzero(np.diff(filled, prepend=False, append=False)).reshape(-1, 2)
    if any(" " in line[a:b].strip() for line in body[:200] for a, b in spans):
        return None
    header = [line for line in lines[:start] if re.search(r"\w", line)][-_HEADER_LINES:]
    names: list[list[str]] = [[] for _ in spans]
    for line in header:
        found = list(re.finditer(r"\S+", line))
        gaps = [np.maximum(spans[:, 0] - w.end(), w.start() - spans[:, 1]) for w in found]
        columns = [int(gap.argmin()) for gap in gaps]
        for n, word in enumerate(found):
            # A word beside the columns belongs to the word that is one space away from it.
            for other in (n - 1, n + 1) if gaps[n].min() >= 0 else ():
                if 0 <= other < len(found) and gaps[other].min() < 0:
                    first, second = found[min(n, other)], found[max(n, other)]
                    columns[n] = columns[other] if second.start() - first.end() == 1 else columns[n]
            names[columns[n]].append(word[0])
    rows = [[line[a:b] for a, b in spans] for line in lines[start:]]
    return [*[[]] * (start - 1), *[[" ".join(name) for name in names]] * bool(start), *rows]


def _title_date(lines: list[str]) -> str | None:
    """Of several dates, the one that is called a date, or else the one without a time of day."""
    found: dict[str, tuple[bool, bool]] = {}
    for line in lines:
        for piece in re.finditer(r"(?<![\w/.:-])(?=(\w.{5,39}))", line):
            match = find_date(shape_of(piece[1]))
            if match and not match.start():
                date = piece[1].encode()[: match.end()].decode(errors="ignore")
                named = {time_role(word) for word in words(line[: piece.start()])[-1:]}
                timed = re.match(r"\W*\d+:\d", piece[1][len(date) :])
                rank = bool(named & {"stamp", "day"}), not timed
                found[date] = max(rank, found.get(date, rank))
    best = [date for date, rank in found.items() if rank == max(found.values())]
    if len(best) > 1:
        raise FileError(
            f"its rows have no date, and its title has both {quoted(best[0])} and "
            f"{quoted(best[1])}. Export it with a column of dates."
        )
    return best[0] if best else None


def _names_a_date(header: list[str]) -> bool:
    return any(time_role(cell) in ("stamp", "year", "day", "day_of_year") for cell in header)


def with_title_dates(rows: Rows) -> Rows | None:
    """Add a last column with the date from the title above, if the rows give only a time of day.

    Returns None if the rows are not of that kind.
    """
    headers = (
        (number, position)
        for number, row in enumerate(rows[:100])
        for position, cell in enumerate(row)
        if len(row) > 1 and time_role(cell) in ("hour", "period")
    )
    for header, position in headers:
        timed = [
            number > header
            and position < len(row)
            and kind_of(row[position]) in ("clock", "number")
            for number, row in enumerate(rows)
        ]
        first = timed.index(True) if sum(timed) > 2 else None
        if first is None or "stamp" in map(kind_of, rows[first]) or _names_a_date(rows[header]):
            continue
        width, date, title, dated = max(map(len, rows)), None, [], []
        for number, row in enumerate(rows):
            if not timed[number]:
                title.append(" ".join(row))
            elif title:
                date, title = _title_date(title[-20:]) or date, []
            last = (date or "") if timed[number] else "Date" * (number == header)
            dated.append([*row, *[""] * (width - len(row)), last] if last else [])
        return dated if date else None
    return None


class Intervals(NamedTuple):
    """Columns that are numbered from 1 have a `step`; the others have a time of day."""

    positions: list[int]
    seconds: np.ndarray
    step: int | None = None


def _numbered(positions: list[int], numbers: list[int]) -> Intervals | None:
    step = STEP_BY_COUNT.get(len(numbers))
    first = min(numbers)
    if step is None or first > 1 or sorted(numbers) != list(range(first, first + len(numbers))):
        return None
    order = np.argsort(numbers)
    seconds = np.sort(numbers) * step
    return Intervals([positions[i] for i in order], seconds, step if first else None)


def _timed(positions: list[int], names: list[str]) -> Intervals | None:
    timestamps = read_timestamps(pa.array([re.sub(r"^\D+", "", name) for name in names]))
    seconds = timestamps.seconds.astype(np.int64)
    if len(seconds) < 6 or (seconds < 0).any():
        return None
    if seconds[-1] == 0:
        seconds[-1] = DAY
    steps = np.diff(seconds)
    if steps.min() <= 0 or steps.min() != steps.max():
        return None
    step = int(steps[0])
    return (
        Intervals(positions, seconds + step, step)
        if timestamps.ranges
        else Intervals(positions, seconds)
    )


def find_intervals(layout: Layout) -> Intervals:
    """Return the columns that form a series: P1…P24, 0…23, 00:30…24:00 or 0-1…23-24."""
    families = defaultdict(list)
    for position, name in enumerate(layout.names):
        if re.search(r"\d", name):
            families[re.sub(r"\d+|[ap]\.? ?m\b", "#", name.lower())].append(position)
    found = []
    for pattern, positions in families.items():
        names = [layout.names[position] for position in positions]
        numbers = [[int(digits[:9]) for digits in re.findall(r"\d+", name)] for name in names]
        if pattern.count("#") == 1:
            found.append(_numbered(positions, [first for first, *_ in numbers]))
        elif ":" not in pattern and [first for first, *_ in numbers] == list(range(24)):
            found.append(_numbered(positions, list(range(1, 25))))
        else:
            found.append(_timed(positions, names))
    series = [intervals for intervals in found if intervals]
    if not series:
        raise NoSuchColumn(
            '`from: "*"` needs a column for each interval of the day, named like P1…P24, 1…48 or '
            "00:15…24:00, and there are none. Name the column of readings in `from`."
        )
    if len(series) > 1:
        starts = " and ".join(quoted(layout.names[each.positions[0]]) for each in series)
        raise FileError(f"each row holds several series, from {starts}. Export only one of them.")
    return series[0]
