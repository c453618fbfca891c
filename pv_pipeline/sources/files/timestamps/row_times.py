"""The time of each row, from one column or several, and in UTC across both clock changes."""

from datetime import timezone, tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pv_pipeline.core.errors import FileError
from pv_pipeline.sources.files.columns.names import plain
from pv_pipeline.sources.files.columns.numbers import as_text, read_numbers, trimmed
from pv_pipeline.sources.files.formats.reshaping import STEP_BY_COUNT
from pv_pipeline.sources.files.timestamps.cells import (
    ANY_ORDER,
    DAY,
    MONTHS,
    NAT,
    NO_CLOCK,
    NO_OFFSET,
    Timestamps,
    midnights,
    read_timestamps,
)

Cells = dict[str, pa.Array]
Walls = dict[str, np.ndarray]

SECOND = np.timedelta64(1, "s")
# How far before its interval's end a timestamp lies, in steps.
BEFORE_END = {"start": 1.0, "middle": 0.5, "end": 0.0, "instant": 0.0}
_HOUR = 3600 * SECOND


def _whole(column: pa.Array) -> np.ndarray:
    values = read_numbers(column).values
    return np.where((values == np.round(values)) & (np.abs(values) < 1e6), values, -1).astype(int)


def _months(column: pa.Array) -> np.ndarray:
    encoded = as_text(column).dictionary_encode()
    named = np.array([MONTHS.get(plain(cell), -1) for cell in encoded.dictionary.to_pylist()])
    return np.maximum(named, _whole(encoded.dictionary))[encoded.indices.to_numpy()]


def read_dates(cells: Cells) -> Timestamps:
    """Read each row's date from a timestamp, or from columns such as year, month and day."""
    if "stamp" in cells:
        return read_timestamps(cells["stamp"])
    year = _whole(cells["year"])
    year[year < 0] = 9999
    if "day_of_year" in cells:
        day, one = _whole(cells["day_of_year"]), np.ones_like(year)
        days = midnights(year, one, one) + (day - 1) * DAY * SECOND
        days[(day < 1) | (day > 366)] = NAT
    else:
        days = midnights(year, _months(cells["month"]), _whole(cells["day"]))
    size = len(days)
    return Timestamps(
        {ANY_ORDER: days}, np.full(size, NO_CLOCK), np.full(size, NO_OFFSET, np.int32)
    )


def _seconds_from_numbers(hours: np.ndarray, cells: Cells) -> np.ndarray:
    known = hours[~np.isnan(hours)]
    fractional = bool((known % 1).any())
    if fractional and known.max() <= 1:
        seconds = hours * DAY
    elif np.median(known) > 25 and not fractional:
        seconds = np.where(hours % 100 < 60, hours // 100 * 3600 + hours % 100 * 60, np.nan)
    elif fractional and (np.round(known % 1, 2) < 0.6).all() and (known % 0.5).any():
        seconds = hours // 1 * 3600 + np.round(hours % 1 * 100) * 60  # 10.45 is 10:45
    else:
        seconds = hours * 3600
    for role, length in (("minute", 60), ("second", 1)):
        if role in cells:
            values = read_numbers(cells[role]).values
            seconds = seconds + np.where(values <= 60, values, np.nan) * length
    return np.where((seconds >= 0) & (seconds <= DAY + 3600), np.round(seconds), NO_CLOCK)


def _add_time_of_day(timestamps: Timestamps, cells: Cells) -> bool:
    """Returns whether the time is a count of hours, which may pass 24."""
    hours = read_numbers(cells["hour"][:500])
    if np.isfinite(hours.values).sum() > sum(map(len, hours.unreadable)):
        values = read_numbers(cells["hour"]).values
        timestamps.seconds = _seconds_from_numbers(values, cells).astype(np.int32)
        known = timestamps.seconds[timestamps.seconds != NO_CLOCK]
        return len(known) > 0 and known.min() > 0 and not (known % 3600).any()
    clock = read_timestamps(cells["hour"])
    timestamps.seconds, timestamps.ranges, timestamps.zone_word = (
        clock.seconds,
        clock.ranges,
        clock.zone_word,
    )
    timestamps.offsets = clock.offsets
    return False


def _carry_dates_down(timestamps: Timestamps, column: pa.Array) -> None:
    """A date may be written once, on the first row of its day."""
    blank = pc.equal(trimmed(column), "").to_numpy(zero_copy_only=False)
    timed = timestamps.seconds != NO_CLOCK
    if (blank & timed).sum() > timed.sum() / 2:
        source = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
        timestamps.days = {order: days[source] for order, days in timestamps.days.items()}


def counted_from_midnight(
    days: np.ndarray, ends: np.ndarray, present: np.ndarray, zone: tzinfo, before_end: int = 0
) -> np.ndarray:
    """Return the clock's time for numbered intervals. A day of 23 or 25 hours may count just that
    many."""
    walls = np.where(ends <= DAY, days + (ends - before_end) * SECOND, NAT)
    last = pd.Series(np.where(present, ends, 0)).groupby(days).max()
    for day, length in last[last.isin((DAY - 3600, DAY + 3600))].items():
        bounds = pd.date_range(day, periods=2).tz_localize(
            zone, ambiguous=np.array([True, True]), nonexistent="shift_forward"
        )
        if (bounds[1] - bounds[0]).total_seconds() == length:
            rows = days == day
            local = bounds[0] + pd.to_timedelta(ends[rows] - before_end, unit="s")
            walls[rows] = np.where(ends[rows] <= length, local.tz_localize(None), NAT)
    return walls


def _periods(timestamps: Timestamps, column: pa.Array, label: str, zone: tzinfo) -> Walls:
    numbers = _whole(column)
    valid = numbers > 0
    step = STEP_BY_COUNT.get(int(numbers.max()))
    if step is None or (numbers == 0).any():
        raise FileError(
            "its periods are not numbered from 1 to 24, 48 or 96, so their length is unknown. "
            "Export whole days, or a column with the time of day."
        )
    timestamps.seconds = np.where(valid, numbers * step, NO_CLOCK)
    before_end = int(BEFORE_END[label] * step)
    return {
        order: counted_from_midnight(
            np.where(valid, days, NAT), numbers * step, valid, zone, before_end
        )
        for order, days in timestamps.days.items()
    }


def _refuse_swapped_dates(timestamps: Timestamps) -> None:
    """A spreadsheet that expects months first converts 01/02 wrongly and leaves 13/02 as text."""
    if timestamps.spelled_out is None:
        return
    days = max(timestamps.days.values(), key=lambda each: (~np.isnat(each)).sum())
    converted = pd.DatetimeIndex(days[timestamps.spelled_out])
    swapped = days.copy()
    swapped[timestamps.spelled_out] = midnights(
        converted.year.to_numpy(), converted.day.to_numpy(), converted.month.to_numpy()
    )

    def travelled(each: np.ndarray) -> int:
        return int(np.abs(np.diff(each[~np.isnat(each)].view(np.int64))).sum())

    if converted.day.max() <= 12 and travelled(swapped) < travelled(days) / 2:
        raise FileError(
            "a spreadsheet has swapped day and month in the dates up to the 12th, and left the "
            "others as text. Use the original export, without opening and saving it."
        )


def walls_of(timestamps: Timestamps) -> Walls:
    """Times from one column, where a date alone is midnight unless others spell midnight out."""
    bare = timestamps.seconds == NO_CLOCK
    seconds = np.where(bare, 0, timestamps.seconds) * SECOND
    if np.isin(timestamps.seconds, (0, DAY)).any():
        seconds[bare] = np.timedelta64("NaT", "s")
    return {order: days + seconds for order, days in timestamps.days.items()}


def read_times(cells: Cells, label: str, zone: tzinfo) -> tuple[Walls, Timestamps]:
    """Return each row's time in the file's time zone, under each possible date order."""
    timestamps = read_dates(cells)
    _refuse_swapped_dates(timestamps)
    if "period" in cells:
        return _periods(timestamps, cells["period"], label, zone), timestamps
    if "hour" not in cells:
        return walls_of(timestamps), timestamps
    from_one = _add_time_of_day(timestamps, cells)
    if "stamp" in cells:
        _carry_dates_down(timestamps, cells["stamp"])
    timed = timestamps.seconds != NO_CLOCK
    days = {order: np.where(timed, each, NAT) for order, each in timestamps.days.items()}
    if not from_one:
        return {
            order: each + timestamps.seconds * SECOND for order, each in days.items()
        }, timestamps
    if timestamps.seconds.max() >= DAY and label in ("start", "middle"):
        raise FileError("its hours run from 1 to 24, so each marks an end. Set `label: end`.")
    return {
        order: counted_from_midnight(each, timestamps.seconds, timed, zone)
        for order, each in days.items()
    }, timestamps


def both_readings(walls: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier and the later UTC time of each timestamp. They differ in autumn's repeated
    hour.

    Both are NaT where the clock skipped the timestamp.
    """
    if isinstance(zone, timezone):
        utc = walls - np.timedelta64(zone.utcoffset(None), "s")
        return utc, utc

    def localized(times: np.ndarray, ambiguous: object) -> np.ndarray:
        local = pd.DatetimeIndex(times).tz_localize(zone, ambiguous=ambiguous, nonexistent="NaT")
        return local.tz_convert(None).to_numpy().astype("M8[s]")

    early = localized(walls, "NaT")
    late, odd = early.copy(), np.flatnonzero(np.isnat(early))
    one, other = (localized(walls[odd], np.full(len(odd), summer)) for summer in (True, False))
    early[odd], late[odd] = np.minimum(one, other), np.maximum(one, other)
    return early, late


def _nights(rows: np.ndarray, utc: np.ndarray, issues: np.ndarray | None) -> list[np.ndarray]:
    """The rows of each repeated hour: those that stand together, or belong to one forecast."""
    if not len(rows):
        return []
    keys = [utc[rows].astype("M8[M]")]
    keys.append(np.cumsum(np.diff(rows, prepend=0) > 2) if issues is None else issues[rows])
    return [night.to_numpy() for _, night in pd.Series(rows).groupby(keys)]


def _second_pass(walls: np.ndarray) -> np.ndarray:
    """Which of one night's repeated timestamps came after the clock went back."""
    back = np.flatnonzero(np.diff(walls) < 0 * SECOND)
    if len(back) == 1:
        return np.arange(len(walls)) > back[0]
    # Hourly timestamps that drift by seconds repeat only to the minute.
    return pd.Index((walls + 30 * SECOND).astype("M8[m]")).duplicated()


def _place_hour_endings(walls: np.ndarray, utc: np.ndarray, zone: tzinfo) -> None:
    """An interval that ends just as the clock changes may carry the old clock's time."""
    returns = np.zeros(len(walls), bool)
    returns[:-1] = (walls[1:] <= walls[:-1]) & (walls[1:] > walls[:-1] - _HOUR)
    rows = np.flatnonzero(np.isnat(utc) | returns)
    early, late = both_readings(walls[rows] - SECOND, zone)
    ends = early + SECOND
    skipped = np.isnat(utc[rows]) & ~np.isnat(ends)
    repeated = (early != late) & (late + SECOND == utc[rows]) & (utc[rows] != ends)
    found = np.flatnonzero(skipped | repeated)
    if len(found):
        taken = utc[pd.Index(utc).isin(ends[found])]
        free = found[~np.isin(ends[found], taken)]
        utc[rows[free]] = ends[free]


def to_utc(
    walls: np.ndarray, zone: tzinfo, label: str, issues: np.ndarray | None = None
) -> np.ndarray:
    """`walls` are in the order of writing. An autumn hour that appears once is the first."""
    early, late = both_readings(walls, zone)
    utc = early.copy()
    for rows in _nights(np.flatnonzero(early < late), early, issues):
        # A file that has every row twice does not thereby have the hour twice.
        doubled = issues is None and rows[0] > 1 and walls[rows[0] - 1] == walls[rows[0] - 2]
        copies = 2 if doubled else 1
        second = rows[np.repeat(_second_pass(walls[rows[::copies]]), copies)[: len(rows)]]
        utc[second] = late[second]
    if label == "end":
        _place_hour_endings(walls, utc, zone)
    return utc
