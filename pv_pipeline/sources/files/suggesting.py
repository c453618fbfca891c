"""Proposing a `sources` entry for a file, and saying what in it is a guess."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pv_pipeline.core.errors import FileError
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.sites.fields import parse_timezone
from pv_pipeline.sites.file_source import FileFormat
from pv_pipeline.sites.loading import validate
from pv_pipeline.sites.units import UNITS
from pv_pipeline.sources.files.columns import mixed_series, names
from pv_pipeline.sources.files.columns.genset_columns import propose_power_house
from pv_pipeline.sources.files.columns.names import meaning
from pv_pipeline.sources.files.columns.proposals import Sample, propose_columns
from pv_pipeline.sources.files.formats.layout import Layout, NoSuchColumn, Table
from pv_pipeline.sources.files.formats.opening import open_tables, read_bytes
from pv_pipeline.sources.files.formats.reshaping import Intervals, find_intervals
from pv_pipeline.sources.files.parsing import naming
from pv_pipeline.sources.files.phrases import quoted
from pv_pipeline.sources.files.timestamps import row_times, time_columns
from pv_pipeline.sources.files.timestamps.cells import DAY, NO_OFFSET, read_timestamps
from pv_pipeline.sources.files.timestamps.time_columns import differ

_ROWS_LOOKED_AT = 200_000
LABEL_GUESS = (
    "`label: end` is a guess: the file does not say whether a timestamp marks the start, middle "
    "or end of its interval, or an instant. A day of rows that begins at 00:00 usually marks "
    "starts. Give --label, or edit `label` in the site file."
)


@dataclass
class Suggestion:
    """`entry` is a valid `sources` entry, unless no header said enough and `columns` is empty.

    `understood` tells how the file is laid out, and `assumptions` what the user should check.
    `unused` are the other columns of numbers.
    """

    entry: dict[str, Any]
    understood: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)

    @property
    def yaml(self) -> str:
        """The entry as an item of the list under `sources:`, indented by two spaces."""
        lines = [f"{key}: {_yaml(value)}" for key, value in self.entry.items() if key != "columns"]
        lines.append("columns:")
        if not self.entry["columns"]:
            example = _yaml(self.unused[0] if self.unused else "NAME")
            lines.append(f"  # pv_power: {{from: {example}, unit: kW}}")
        lines += [f"  {name}: {_yaml(column)}" for name, column in self.entry["columns"].items()]
        return "  - " + "\n    ".join(lines) + "\n"


def _yaml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(k)}: {_yaml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    text = value if isinstance(value, str) else ""
    reserved = text.lower() in ("true", "false", "null", "yes", "no", "on", "off")
    if re.fullmatch(r"[A-Za-z/][\w./-]*", text) and not reserved:
        return text
    return json.dumps(value, ensure_ascii=not text.isprintable())


def _sample(
    table: Table, timing: dict[str, int], entry: dict[str, Any], keys: FileFormat
) -> Sample:
    """The first rows that the settings choose."""
    columns = table.load(sorted(set(timing.values())))
    cells = {role: columns[position] for role, position in timing.items()}
    walls, timestamps = row_times.read_times(cells, "end", UTC)
    times = walls.get(keys.date_order or "", min(walls.values(), key=_disorder))
    if np.isnat(times).all():
        first = " ".join(str(column[0]) for column in cells.values())
        raise FileError(
            f"the time cannot be read in any row (first: {quoted(first)}). Check "
            "`time_columns` and `date_order`, or write times like 2024-03-31 14:00."
        )
    offsets = timestamps.offsets[timestamps.offsets != NO_OFFSET]
    local = offsets.any() if len(offsets) else entry.get("timezone", "UTC") != "UTC"
    rows = np.flatnonzero(mixed_series.select_rows(table, keys, ~np.isnat(times)).keep)
    return Sample(table, rows[:_ROWS_LOOKED_AT], times[rows[:_ROWS_LOOKED_AT]], bool(local))


def _disorder(times: np.ndarray) -> tuple[int, int]:
    """The right order of day and month leaves the fewest dates unread, and the fewest leaps."""
    known = times[~np.isnat(times)].view(np.int64)
    return -len(known), int(np.abs(np.diff(known)).sum())


def _leaves_out_zeros(layout: Layout, sources: list[str]) -> bool:
    """Whether flows such as `PV to grid` are added up, and are seldom all written."""
    flows = [
        position
        for position, name in enumerate(layout.names)
        if names.flow(name) and any(names.fits_pattern(source, name) for source in sources)
    ]
    whole = sum(all(row[position] for position in flows) for row in layout.sample)
    return len(flows) > 1 and whole < 0.9 * len(layout.sample)


def _propose_day_rows(layout: Layout, suggestion: Suggestion) -> None:
    cells = [*(cell for row in layout.above for cell in row), *layout.sample[0]]
    unit = next(filter(None, (names.unit_in(cell) for cell in cells if cell)), None)
    meanings = [found for cell in cells if (found := meaning(cell, unit))]
    variable = max(meanings, key=lambda found: found[1])[0] if meanings else "load"
    if not meanings:
        suggestion.assumptions.append("The file does not say what it measures: load is a guess.")
    if unit is None or unit.stored != GLOSSARY[variable].unit:
        unit = UNITS[GLOSSARY[variable].unit]
        suggestion.assumptions.append(f"The file gives no unit: {unit.name} is a guess.")
    suggestion.entry["columns"][variable] = {"from": "*", "unit": unit.name}


def _intervals(layout: Layout, timing: dict[str, int]) -> Intervals | None:
    """Numbered columns are intervals only where a row has no time of day of its own."""
    timestamps = read_timestamps(pa.array(layout.cells(next(iter(timing.values())))))
    if "stamp" in timing and len(np.unique(timestamps.seconds[timestamps.seconds >= 0])) > 1:
        return None
    try:
        intervals = find_intervals(layout)
    except NoSuchColumn:
        return None
    return None if {"hour", "period"} & set(timing) else intervals


def _propose_clock(
    layout: Layout, timing: dict[str, int], intervals: Intervals | None, suggestion: Suggestion
) -> None:
    entry = suggestion.entry
    position = timing.get("hour", timing.get("period", next(iter(timing.values()))))
    timestamps = read_timestamps(pa.array(layout.cells(position)))
    if entry["label"] is None:
        if intervals:
            entry["label"] = "end" if intervals.seconds[0] else "start"
        elif timestamps.ranges:
            entry["label"] = "start"
        elif (timestamps.seconds == DAY).any() or "period" in timing:
            entry["label"] = "end"
        else:
            stated = time_columns.stated_label(layout.names[position])
            entry["label"] = stated or time_columns.titled_label(layout)
    if entry["label"] is None:
        entry["label"] = "end"
        suggestion.assumptions.append(LABEL_GUESS)
    given, stated = entry["timezone"], time_columns.stated_timezone(layout, timing)
    stated = stated or time_columns.implied_timezone(layout, timing)
    place = "Its header says"
    if not stated and {*timestamps.offsets[timestamps.seconds >= 0]} == {0, NO_OFFSET}:
        stated, place = "UTC", "Some of its timestamps say"
    if stated and not (given and entry.get("ignore_offsets")):
        entry["timezone"] = stated
        with suppress(ValueError):
            if given and differ(stated, parse_timezone(given)):
                suggestion.assumptions.append(
                    f"{place} {stated}, so it is read in that time zone and not in "
                    f"{given}. If that is wrong, add --ignore-offsets."
                )
    if (timestamps.offsets != NO_OFFSET).any():
        suggestion.understood.append("Its timestamps carry their own offset from UTC.")
    elif entry["timezone"] is None:
        suggestion.assumptions.append(
            "The file does not name its time zone. Without `timezone`, a site reads it in its own "
            "time zone, and `read` as UTC."
        )
    if entry["timezone"] is None:
        del entry["timezone"]


def _describe(table: Table, timing: dict[str, int], intervals: Intervals | None) -> list[str]:
    layout = table.layout
    lines = [f"It is {table.kind}" + (f"; sheet {quoted(table.sheet)}." if table.sheet else ".")]
    if layout.names_row is not None:
        header = table.place(layout.names_row - layout.start)
        lines.append(f"The names are on {header} and the readings start on {table.place(0)}.")
    written = quoted(" ".join(layout.sample[0][position] for position in timing.values()))
    columns = ", ".join(
        quoted(layout.name(position)) if layout.names[position] else f"column {position + 1}"
        for position in timing.values()
    )
    lines.append(f"The time is in {columns}, starting with {written}.")
    if intervals:
        first, last = (quoted(layout.names[intervals.positions[i]]) for i in (0, -1))
        lines.append(f"A row is a day, with its intervals in {first} to {last}.")
    return lines


def _listed(given: object) -> list[str]:
    return list(map(str, given if isinstance(given, list | tuple) else [given]))


def _suggest(
    table: Table, entry: dict[str, Any], settings: FileFormat, power_house: bool
) -> Suggestion:
    layout = table.layout
    suggestion = Suggestion(entry | {"columns": dict(entry["columns"])})
    timing = time_columns.find_time_columns(layout, settings, entry["label"])
    intervals = _intervals(layout, timing)
    suggestion.understood = _describe(table, timing, intervals)
    _propose_clock(layout, timing, intervals, suggestion)
    dated = time_columns.timestamp_columns(layout)
    for position in dated if len(dated) > 1 and not settings.issue_time_column else ():
        if time_columns.ISSUE_WORDS & set(names.words(layout.names[position])):
            issue = layout.name(position)
            suggestion.entry |= {"role": "weather_forecast", "issue_time_column": issue}
            suggestion.assumptions.append(f"{quoted(issue)} is taken for a forecast's issue time.")
    skip = {*timing.values(), *dated, *(intervals.positions if intervals else ())}
    if not entry["columns"] and intervals and not power_house:
        _propose_day_rows(layout, suggestion)
    elif not entry["columns"]:
        sample, said = _sample(table, timing, suggestion.entry, settings), suggestion.assumptions
        free = [position for position in range(len(layout.names)) if position not in skip]
        suggestion.entry["columns"] = (
            propose_power_house(sample, free, said)
            if power_house
            else propose_columns(sample, free, "role" in suggestion.entry, said)
        )
    used = [name for each in suggestion.entry["columns"].values() for name in _listed(each["from"])]
    if "blank_is_zero" not in entry and not intervals and _leaves_out_zeros(layout, used):
        suggestion.entry["blank_is_zero"] = True
        suggestion.assumptions.append(
            "It lists flows of energy and leaves many empty, so an empty cell is taken as zero."
        )
    used += suggestion.entry.get("extra_columns", ())
    suggestion.unused = [
        layout.name(position)
        for position in range(len(layout.names))
        if position not in skip
        and not any(names.fits_pattern(name, layout.name(position)) for name in used)
        and any(re.match(r"-?\d", cell) for cell in layout.cells(position))
    ]
    return suggestion


def suggest_source(
    path: Path,
    timezone: str | None,
    label: str | None = None,
    root: Path | None = None,
    *,
    power_house: bool = False,
    **keys: Any,
) -> Suggestion:
    """Propose an entry whose `path` starts from `root`, if the file lies under it.

    `keys` are more keys of the entry. Given `columns`, none are proposed. With `power_house`, a
    grid's variables are proposed in place of a site's.
    """
    inside = root is not None and path.absolute().is_relative_to(root.absolute())
    written = path.absolute().relative_to(root.absolute()) if root and inside else path.absolute()
    entry: dict[str, Any] = {"kind": "file", "path": written.as_posix()}
    entry |= {"timezone": timezone, "label": label, "columns": {}, **keys}
    format_keys = {key: value for key, value in keys.items() if key in FileFormat.model_fields}
    settings = validate(FileFormat, format_keys, path)
    suggestions, failures = [], []
    with naming(str(path)):
        for table in open_tables(read_bytes(path), settings):
            try:
                suggestions.append(_suggest(table, entry, settings, power_house))
            except FileError as error:
                failures.append(error)
        if not suggestions:
            raise failures[0]
    best = max(suggestions, key=lambda each: (len(each.entry["columns"]), -len(each.unused)))
    if len(suggestions) > 1:
        best.understood.append("Every sheet that has the columns is read.")
    return best
