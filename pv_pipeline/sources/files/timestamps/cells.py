"""Cells → local times, by the ways of writing a date and a time of day."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pv_pipeline.sources.files.columns.numbers import Group, Span, by_shape, read_numbers

_MONTH_NAMES = (
    "january enero janeiro",
    "february febrero fevereiro",
    "march marzo marco",
    "april abril",
    "may mayo maio",
    "june junio junho",
    "july julio julho",
    "august agosto",
    "september septiembre setiembre setembro sept",
    "october octubre outubro",
    "november noviembre novembro",
    "december diciembre dezembro",
)
MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3])
}

_GAP = r"(?:[\s.,/-]|del?\b|of\b)*"
_NAME = r"(?<![a-z_])(?P<name>[a-z][a-z_]{2,9})"
_DAY = r"(?P<day>99?)(?:st|nd|rd|th|o_)?"
_DATES = [
    re.compile(rf"(?<!9){pattern}")
    for pattern in (
        r"(?P<year>9999) *[-/._] *(?P<month>99?) *[-/._] *(?P<day>99?)(?!9)",
        r"(?<!:)(?P<a>99?) *(?P<_>[-/.]) *(?P<b>99?) *(?P=_) *(?P<c>9999|99)(?!9)",
        r"(?<![:.,-])(?P<a>99?) (?P<b>99?) (?P<c>9999)(?=\s*$|,? +99?:99)",
        r"(?P<year>9999) (?P<month>99?) (?P<day>99?)(?=,? +99?:99)",
        rf"{_NAME} +(?P<day>99?)(?= 99:99:99 (?:[a-z]+ )?(?P<year>9999)$)",
        rf"(?P<year>9999){_GAP}{_NAME}{_GAP}(?P<day>99?)(?![9:])",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}(?P<year>9999|99)(?!9)",
        rf"{_NAME}{_GAP}{_DAY}(?!9){_GAP}(?P<year>9999|99)(?!9)",
        r"(?P<year>9999)(?P<month>99)(?P<day>99)(?=(?:99){0,3}(?!9))",
    )
]
_WEEKDAY = (
    r"(?:mon|tue|wed|thu|fri|sat|sun|lun|mar|mie|jue|vie|sa_?b|dom|seg|ter|qua|qui|sex)"
    r"[a-z_]*+(?:-feira)?"
)
_LEAD = rf"""(?:[\s,.:;_="'@#()-]|{_WEEKDAY}|t(?=9)|at\b|a las?\b|a_?s\b)*+"""
_TAIL = (
    r"\s*(?:hrs?|hs|h)?\.?\s*(?:(?P<half>[ap])\.?\s*m\b\.?)?\s*\(?(?P<utc>z\b|utc|gmt)?"
    # An offset may follow its zone's abbreviation, which for some zones is a number: -05-0500.
    r"(?:[a-z]{2,5}(?= ?[+-]99:?99)|[+-]99(?:99)?(?=[+-]9999\s*$))?"
    r"(?:\s*(?P<sign>[+-])\s*(?P<offset_hour>99?)(?::?(?P<offset_minute>99))?)?"
    r"(?P<until>\s*(?:[-~]|to\b|a\b)\s*9[9\s:./-]*(?:[ap]m)?|/(?:9999-[9t\s:.z+-]+|pt9+[hms]))?"
    r"""\s*\(?(?P<zone>[a-z]{1,4}t|mes?z|utc)?(?:/[a-z]{1,4}t)?[\s"'#)*]*"""
    # An offset may be followed by its zone's name, as Java and JavaScript write it.
    r"(?(sign)(?:\[[a-z_/]+\]|\([a-z_ ]+\))?)"
)
_CLOCKS = [
    re.compile(_LEAD + pattern + _TAIL)
    for pattern in (
        r"(?P<hour>99?)(?P<_>[:h.-])(?P<minute>99?)"
        r"(?:(?P=_)(?P<second>99?)(?:[.,](?P<tenth>9)9*)?)?(?!9)",
        r"(?P<hour>99)(?P<minute>99)(?P<second>99)?(?!9)",
        r"(?P<hour>99?)(?!9)",
    )
]
_NOTHING = re.compile(_LEAD)
DAY = 86_400
ANY_ORDER = "any"
NAT = np.datetime64("NaT", "s")
NO_CLOCK = -1
NO_OFFSET = np.iinfo(np.int32).min

_MONTH_STARTS = np.arange("1900-01", "3001-01", dtype="M8[M]").astype("M8[D]").astype(np.int32)
_SPREADSHEET_DAYS_TO_1970 = 25_569


class Form(NamedTuple):
    """Where each field of a timestamp lies, and the words in it. Dates like 1/2/03 have a, b and
    c."""

    spans: dict[str, Span]
    words: dict[str, str]
    has_date: bool
    has_clock: bool


def find_date(shape: str) -> re.Match[str] | None:
    """Find a date anywhere in a shape, or return None."""
    for pattern in _DATES:
        for start in range(len(shape)):
            match = pattern.match(shape, start)
            name = match.groupdict().get("name") if match else None
            if match and (name is None or name.replace("_", "") in MONTHS):
                return match
    return None


def _blank(shape: str, span: Span) -> str:
    return shape[: span[0]] + " " * (span[1] - span[0]) + shape[span[1] :]


@lru_cache(maxsize=4096)
def timestamp_form(shape: str) -> Form | None:
    """Find the fields of a date or a time in a cell's shape. Return None if it has neither."""
    if "9" not in shape:
        return None
    date = find_date(shape)
    if date:
        shape = _blank(shape, date.span())
        if "year" in date.groupdict():
            shape = _blank(shape, date.span("year"))
    clock = next((match for pattern in _CLOCKS if (match := pattern.fullmatch(shape))), None)
    if not clock and not (date and _NOTHING.fullmatch(shape)):
        return None
    found = [(match, key) for match in (date, clock) if match for key in match.groupdict()]
    spans = {key: match.span(key) for match, key in found if match[key]}
    words = {key: match[key] for match, key in found if match[key]}
    return Form(spans, words, date is not None, clock is not None)


@dataclass
class Timestamps:
    """`days` holds the midnights under each possible order of day and month.

    `seconds` is the time of day, or NO_CLOCK; `offsets` is seconds east of UTC, or NO_OFFSET.
    `ranges` says that the cells are like 00:00-00:15, of which the start was read.
    """

    days: dict[str, np.ndarray]
    seconds: np.ndarray
    offsets: np.ndarray
    ranges: bool = False
    zone_word: str | None = None
    # The rows whose date does not depend on the order, where some do.
    spelled_out: np.ndarray | None = None


def midnights(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """NaT where there is no such day. Two-digit years run from 1970 to 2069."""
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900).astype(np.int32), year)
    valid = (year >= 1900) & (year < 3000) & (month >= 1) & (month <= 12) & (day >= 1)
    index = np.where(valid, (year - 1900) * 12 + month - 1, 0)
    days = _MONTH_STARTS[index] + day - 1
    valid &= days < _MONTH_STARTS[index + 1]
    return np.where(valid, (days.astype(np.int64) * DAY).view("M8[s]"), NAT)


def _days(group: Group, form: Form) -> dict[str, np.ndarray]:
    if "a" in form.spans:
        a, b, c = (group.integers(form.spans[key]) for key in "abc")
        days = {"dmy": midnights(c, b, a), "mdy": midnights(c, a, b)}
        if len(form.words["a"]) == len(form.words["c"]):
            days["ymd"] = midnights(a, b, c)
        return days
    if "name" in form.words:
        month = np.full(len(group.rows), MONTHS[form.words["name"].replace("_", "")])
    else:
        month = group.integers(form.spans["month"])
    year, day = group.integers(form.spans["year"]), group.integers(form.spans["day"])
    return {ANY_ORDER: midnights(year, month, day)}


def _field(group: Group, form: Form, key: str) -> np.ndarray:
    return group.integers(form.spans.get(key, (0, 0)))


def _seconds(group: Group, form: Form) -> np.ndarray:
    hour, minute, second = (_field(group, form, key) for key in ("hour", "minute", "second"))
    if half := form.words.get("half"):
        hour = np.where(hour > 12, hour, hour % 12 + (12 if half == "p" else 0))
    seconds = hour * 3600 + minute * 60 + second + (_field(group, form, "tenth") >= 5)
    return np.where((minute < 60) & (second <= 60) & (seconds <= DAY), seconds, NO_CLOCK)


def _offsets(group: Group, form: Form) -> np.ndarray:
    size = _field(group, form, "offset_hour") * 3600 + _field(group, form, "offset_minute") * 60
    return -size if form.words.get("sign") == "-" else size


def _ends_of_ranges(timestamps: Timestamps) -> bool:
    """Whether the -01:00 of 00:00-01:00 moves with the clock, as no offset from UTC does."""
    rows = np.flatnonzero(timestamps.offsets[:2000] != NO_OFFSET)
    lengths = (-timestamps.offsets[rows] - timestamps.seconds[rows]) % DAY
    moves = len(np.unique(timestamps.offsets[rows])) > 2
    return moves and np.mean(lengths == np.median(lengths)) > 0.5


def _unread(size: int) -> Timestamps:
    return Timestamps({}, np.full(size, NO_CLOCK, np.int32), np.full(size, NO_OFFSET, np.int32))


def _from_times(times: np.ndarray) -> Timestamps:
    timestamps = _unread(len(times))
    days = times.astype("M8[D]").astype("M8[s]")
    timestamps.days[ANY_ORDER] = days
    timestamps.seconds[:] = np.where(np.isnat(times), NO_CLOCK, (times - days).view(np.int64))
    return timestamps


def _from_timestamps(column: pa.Array) -> Timestamps:
    def rounded(times: pa.Array) -> np.ndarray:
        exact = times.to_numpy(zero_copy_only=False).astype("M8[ms]")
        return (exact + np.timedelta64(500, "ms")).astype("M8[s]")

    utc = rounded(column)
    if column.type.tz is None:
        return _from_times(utc)
    wall = rounded(pc.local_timestamp(column))
    timestamps = _from_times(wall)
    timestamps.offsets[:] = (wall - utc).view(np.int64)
    return timestamps


def serial_kind(number: float) -> str | None:
    """Return how a plain number may be a time. The ranges do not overlap."""
    if 25_000 < number < 75_000:
        return "spreadsheet"
    if 3e8 < number < 1.97e9:
        return "unix"
    if 3e11 < number < 1.97e12:
        return "unix_ms"
    written_out = any(1970 <= number / 10**digits < 2100 for digits in (4, 6, 8, 10))
    return "digits" if written_out else None


def _from_serials(column: pa.Array) -> Timestamps | None:
    sample = read_numbers(column[:500]).values
    known = sample[~np.isnan(sample)]
    kind = serial_kind(float(np.median(known))) if len(known) > len(sample) / 2 else None
    if kind in (None, "digits"):
        return None
    values = read_numbers(column).values
    if kind == "spreadsheet":
        values = (values - _SPREADSHEET_DAYS_TO_1970) * DAY
    values = np.round(values / 1000 if kind == "unix_ms" else values)
    valid = np.abs(values) < 3e10
    times = np.where(valid, values, 0).astype(np.int64).view("M8[s]")
    timestamps = _from_times(np.where(valid, times, NAT))
    if kind != "spreadsheet":
        timestamps.offsets[:] = 0
    return timestamps


def read_timestamps(column: pa.Array) -> Timestamps:
    """Dates, times of day or both. A cell that is none of them has neither day nor clock."""
    if pa.types.is_timestamp(column.type):
        return _from_timestamps(column)
    if serials := _from_serials(column):
        return serials
    timestamps = _unread(len(column))
    for group in by_shape(column):
        if (form := timestamp_form(group.shape)) is None:
            continue
        seconds = _seconds(group, form) if form.has_clock else None
        for order, days in (_days(group, form) if form.has_date else {}).items():
            if seconds is not None:
                days[seconds == NO_CLOCK] = NAT
            if order not in timestamps.days:
                timestamps.days[order] = np.full(len(column), NAT)
            timestamps.days[order][group.rows] = days
        if seconds is not None:
            timestamps.seconds[group.rows] = seconds
        # Unless a slash separates the two times, what looks like an offset may be the second one.
        if form.words.get("zone") == "utc":
            timestamps.offsets[group.rows] = 0
        elif {"utc", "sign"} & set(form.words) and form.words.get("until", "/")[0] == "/":
            timestamps.offsets[group.rows] = _offsets(group, form)
        timestamps.ranges |= "until" in form.words
        timestamps.zone_word = timestamps.zone_word or form.words.get("zone")
    if _ends_of_ranges(timestamps):
        timestamps.ranges = True
        timestamps.offsets[:] = NO_OFFSET
    if len(timestamps.days) > 1 and ANY_ORDER in timestamps.days:
        plain = timestamps.days.pop(ANY_ORDER)
        timestamps.spelled_out = ~np.isnat(plain)
        for days in timestamps.days.values():
            days[timestamps.spelled_out] = plain[timestamps.spelled_out]
    timestamps.days = timestamps.days or {ANY_ORDER: np.full(len(column), NAT)}
    return timestamps
