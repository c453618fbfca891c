"""A parsed table's rows → UTC: the order of day and month, and timestamps that are out of place."""

from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np

from pv_pipeline.core.errors import FileError
from pv_pipeline.sources.files.channels import typical_step
from pv_pipeline.sources.files.overlaps import Rows
from pv_pipeline.sources.files.parsing import Part
from pv_pipeline.sources.files.phrases import counted, moment
from pv_pipeline.sources.files.timestamps.cells import ANY_ORDER, DAY
from pv_pipeline.sources.files.timestamps.row_times import SECOND, both_readings, to_utc

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_WIDEST_OFFSET = np.timedelta64(14, "h")
_LONGEST_RUN = 120
_MOST_RUNS = 5_000


def _candidates(part: Part) -> list[str]:
    """The orders that suit both the timestamps and the issue times."""
    timestamps, issues = (
        [order for order in _ORDERS if f"{name} {order}" in part.arrays]
        for name in ("time", "issue")
    )
    return [order for order in timestamps if order in issues] or timestamps or issues


def times_in(part: Part, name: str, order: str) -> np.ndarray:
    """Return a part's times or issue times, as they are read with this date order."""
    keys = (f"{name} {each}" for each in (order, ANY_ORDER, *_ORDERS))
    return next(part.arrays[key] for key in keys if key in part.arrays)


def _times(part: Part, order: str) -> np.ndarray:
    return times_in(part, "time" if f"time {order}" in part.arrays else "issue", order)


def _dated(part: Part, order: str) -> np.ndarray:
    times = _times(part, order)
    return times[~np.isnat(times)]


def _on_firsts_of_months(times: np.ndarray) -> bool:
    """Allowing for timestamps of 24:00, and for those that an offset has moved to UTC."""
    earliest = times + _WIDEST_OFFSET
    into_month = earliest - earliest.astype("M8[M]")
    return bool((into_month <= np.timedelta64(1, "D") + 2 * _WIDEST_OFFSET).all())


def _unbroken(times: dict[str, np.ndarray]) -> str | None:
    """The one order under which day follows day. Under the others they leap by months.

    None where leaps by months are as likely: with a row a date, or only firsts of months.
    """
    days = {order: each.astype("M8[D]").view(np.int64) for order, each in times.items()}
    moves = {order: np.abs(np.diff(each)) for order, each in days.items()}
    best, *others = sorted(moves, key=lambda order: moves[order].sum())
    travelled = moves[best].sum()
    if travelled > 2 * np.count_nonzero(moves[best]) or moves[best].all():
        return None
    if any(moves[o].sum() <= 5 * travelled or _on_firsts_of_months(times[o]) for o in others):
        return None
    return best


def _shown_by(part: Part, candidates: list[str], notes: list[str]) -> str | None:
    if len(candidates) == 1:
        return candidates[0]
    if part.stated_order in candidates:
        return part.stated_order
    order = _unbroken({order: _dated(part, order) for order in candidates})
    if order:
        notes.append(_assumed(order))
    return order


def _assumed(order: str) -> str:
    return f"Read the dates {_ORDERS[order]}, the only order in which one day follows another."


def choose_orders(parts: list[tuple[str, Part]], notes: list[str]) -> list[str]:
    """Return the order for each named part. One that does not show it follows the others."""
    options = [_candidates(part) for _, part in parts]
    chosen = [
        _shown_by(part, candidates, notes) if candidates else ANY_ORDER
        for (_, part), candidates in zip(parts, options, strict=True)
    ]
    open_ones = [index for index, order in enumerate(chosen) if order is None]
    shown = {order for order in chosen if order in _ORDERS}
    common = shown.pop() if len(shown) == 1 else None
    shared = [order for order in _ORDERS if all(order in options[i] for i in open_ones)]
    if open_ones and shared and common is None and not shown:
        times = {o: [_dated(parts[i][1], o) for i in open_ones] for o in shared}
        if common := _unbroken({o: np.unique(np.concatenate(each)) for o, each in times.items()}):
            notes.append(_assumed(common))
    for index in open_ones:
        name, part = parts[index]
        first, *others = (_times(part, order) for order in options[index])
        if common in options[index]:
            chosen[index] = common
        elif all(np.array_equal(first, other, equal_nan=True) for other in others):
            chosen[index] = options[index][0]
        else:
            remedies = " or ".join(f"`date_order: {o}` ({_ORDERS[o]})" for o in options[index])
            raise FileError(
                f"{name}: nothing shows the order of day and month in {part.first_date}. "
                f"Set {remedies}."
            )
    return [order or ANY_ORDER for order in chosen]


class Misplaced(NamedTuple):
    """Rows and how far each must move, and rows that cannot be placed."""

    moved: np.ndarray
    shifts: np.ndarray
    dropped: np.ndarray


def runs_backwards(times: np.ndarray) -> bool:
    """Return whether most rows are earlier than the row before them."""
    moves = np.diff(times.view(np.int64))
    return bool((moves < 0).sum() > (moves > 0).sum())


def _intruders(times: np.ndarray, turn: int) -> range | None:
    """The shortest run beside a step back without which the rows would be in order."""
    runs = []
    first = max(0, turn - _LONGEST_RUN)
    earlier = first + np.flatnonzero(times[first : turn + 1] <= times[turn + 1])
    if len(earlier) and times[earlier[-1]] < times[turn + 1]:
        runs.append(range(earlier[-1] + 1, turn + 1))
    later = turn + 1 + np.flatnonzero(times[turn + 1 : turn + 2 + _LONGEST_RUN] >= times[turn])
    if len(later) and times[later[0]] > times[turn]:
        runs.append(range(turn + 1, later[0]))
    return min(runs, key=len, default=None)


def _midnights_a_day_early(times: np.ndarray, turns: np.ndarray, step: int) -> np.ndarray:
    """Rows where 23:50 is followed by 00:00 of the same date."""
    rows = turns + 1
    following = np.append(times, np.iinfo(np.int64).max)[rows + 1]
    fits = (times[rows] % DAY == 0) & (times[rows] + DAY == times[turns] + step)
    return rows[fits & (following > times[turns])]


def find_misplaced(times: np.ndarray, repeated: np.ndarray) -> Misplaced:
    """Find runs whose timestamps belong to other rows, or lie outside the file's period.

    Such a run is moved if it exactly fills the hole where it stands, and is dropped otherwise.
    A run that is merely out of order, with timestamps of its own, is left to be sorted. `repeated`
    marks autumn's repeated hour, where a step back is right.
    """
    times = times.view(np.int64)
    turns = np.flatnonzero((np.diff(times) < 0) & ~repeated[1:])
    shifts: dict[int, int] = {}
    dropped: list[int] = []
    step = typical_step(np.diff(times)) if len(turns) else None
    if step and len(turns) <= max(2, len(times) / 10):
        early = _midnights_a_day_early(times, turns, step)
        shifts = dict.fromkeys(early.tolist(), DAY)
        ordered = np.sort(times)
        for turn in np.setdiff1d(turns, early - 1)[:_MOST_RUNS]:
            if (run := _intruders(times, turn)) is None:
                continue
            timestamps, copies = np.unique(times[run], return_counts=True)
            in_file = np.searchsorted(ordered, timestamps, "right") - np.searchsorted(
                ordered, timestamps
            )
            taken = (in_file > copies).mean() >= 0.5
            outside = timestamps[0] > times[-1] + DAY or timestamps[-1] < times[0] - DAY
            hole = np.arange(1, len(timestamps) + 2) * step + times[run.start - 1]
            shift = hole[:-1] - timestamps
            if (taken or outside) and hole[-1] == times[run.stop] and np.ptp(shift) == 0:
                shifts |= dict.fromkeys(run, int(shift[0]))
            elif taken:
                dropped += run
    return Misplaced(
        np.array(list(shifts), int), np.array(list(shifts.values()), int), np.array(dropped, int)
    )


def _keep(arrays: dict[str, np.ndarray], rows: np.ndarray | slice) -> None:
    for name, array in arrays.items():
        arrays[name] = array[rows]


def _example(part: Part, arrays: dict[str, np.ndarray], row: int) -> str:
    return f"{moment(arrays['wall'][row])} on {part.row_word} {arrays['row'][row]}"


def _restore_order(
    part: Part, arrays: dict[str, np.ndarray], zone: tzinfo, notes: list[str]
) -> None:
    walls = arrays["wall"]
    after_turns = np.flatnonzero(walls[1:] < walls[:-1]) + 1
    if not len(after_turns):
        return
    repeated = np.zeros(len(walls), bool)
    repeated[after_turns] = np.less(*both_readings(walls[after_turns], zone))
    moved, shifts, dropped = find_misplaced(walls, repeated)
    if len(moved):
        notes.append(
            f"Moved {counted(len(moved), 'out-of-place timestamp')} into the hole between the rows "
            f"around (first: {_example(part, arrays, moved[0])}, taken as "
            f"{moment(walls[moved[0]] + shifts[0] * SECOND)})."
        )
        arrays["wall"] = walls.copy()
        arrays["wall"][moved] += shifts * SECOND
    if len(dropped):
        notes.append(
            f"Dropped {counted(len(dropped), 'out-of-place row')} whose timestamp another row has "
            f"(first: {_example(part, arrays, dropped[0])})."
        )
        _keep(arrays, np.delete(np.arange(len(walls)), dropped))


def _issue_times(part: Part, order: str, zone: tzinfo) -> np.ndarray:
    """In doubt the later time, so that no forecast counts as known too soon."""
    walls = times_in(part, "issue", order)
    late = both_readings(walls, zone)[1]
    skipped = np.isnat(late)
    late[skipped] = both_readings(walls[skipped] + 3600 * SECOND, zone)[1]
    return np.where(part.arrays["issue fixed"], walls, late)


def utc_rows(
    part: Part, order: str, variables: list[str], label: str, zone: tzinfo, notes: list[str]
) -> dict[str, Rows]:
    """Return each variable's rows with their times in UTC. Dropped rows are added to `notes`."""
    arrays = {name: part.arrays[name] for name in ("row", "new", *variables) if name in part.arrays}
    arrays |= {"wall": times_in(part, "time", order), "fixed": part.arrays["time fixed"]}
    if "issue fixed" in part.arrays:
        arrays["issue"] = _issue_times(part, order, zone)
        if (undated := np.isnat(arrays["issue"])).any():
            notes.append(
                f"Skipped {counted(int(undated.sum()), 'row')} without an issue time "
                f"(first: {_example(part, arrays, int(undated.argmax()))})."
            )
            _keep(arrays, ~undated)
    if np.isnat(arrays["wall"]).any():
        _keep(arrays, ~np.isnat(arrays["wall"]))
    if runs_backwards(arrays["wall"]):
        _keep(arrays, slice(None, None, -1))
    clock = UTC if arrays["fixed"].all() else zone
    if "issue" not in arrays:
        _restore_order(part, arrays, clock, notes)
    utc = to_utc(arrays["wall"], clock, label, arrays.get("issue"))
    arrays["utc"] = np.where(arrays["fixed"], arrays["wall"], utc)
    if (skipped := np.isnat(arrays["utc"])).any():
        notes.append(
            f"Dropped {counted(int(skipped.sum()), 'timestamp')} that the time zone {zone} skipped "
            f"(first: {_example(part, arrays, int(skipped.argmax()))}). If the file ignores "
            "summer time, set `timezone` to a fixed offset."
        )
        _keep(arrays, ~skipped)
    if "new" in arrays:
        _keep(arrays, arrays["new"])
    times = arrays["utc"].view(np.int64)
    issues = arrays["issue"].view(np.int64) if "issue" in arrays else None
    present = [variable for variable in variables if variable in arrays and len(times)]
    return {variable: Rows(times, arrays[variable], issues) for variable in present}
