"""Reading archived files into channels: all together, or each new version alone."""

import re
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, tzinfo
from functools import partial
from itertools import pairwise

import numpy as np

from pv_pipeline.core.errors import FileError
from pv_pipeline.sites.fields import parse_timezone
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sources.files import reading
from pv_pipeline.sources.files.channels import typical_step
from pv_pipeline.sources.files.columns.names import positions
from pv_pipeline.sources.files.formats.layout import NoSuchColumn
from pv_pipeline.sources.files.increments import shortened
from pv_pipeline.sources.files.parse_cache import ParseCache
from pv_pipeline.sources.files.parsing import ParsedFile, Part, naming
from pv_pipeline.sources.files.sums import PartCounts
from pv_pipeline.sources.files.timestamps.cells import DAY
from pv_pipeline.sources.files.timestamps.utc_rows import choose_orders, times_in
from pv_pipeline.sources.source_data import SourceData
from pv_pipeline.storage.archive.index import Archive, Arrival, SourceHistory, sha256_of
from pv_pipeline.storage.archive.revisions import between, time_arrays, with_revisions

Group = tuple[FileSource, list[Arrival]]
# The variables that some settings find in an arrival. None if the layout fits but no row does.
Finder = Callable[[Arrival, FileSource], set[str] | None]

# These keys do not describe a file's layout, so a correction to them reaches earlier layouts too.
_TIMING = ("timezone", "label", "ignore_offsets", "known_ahead", "hindsight", "step", "modelled")
# Later than any time that a file can hold, in seconds.
_FAR = 2**40
# With fewer rows than this, the reader takes the step that it is given.
_FEW_ROWS = 4


def _updated(
    old: FileSource, names: Container[str], then: FileSource, now: FileSource
) -> FileSource:
    """`old` for some variables, with the timing keys that changed between `then` and `now`."""
    changes = {key: getattr(now, key) for key in _TIMING if getattr(now, key) != getattr(then, key)}
    return old.only(names).model_copy(update=changes)


def _giving(sources: list[FileSource], names: Container[str]) -> list[FileSource]:
    return [source for source in sources if any(name in names for name in source.all_columns)]


def _earlier_layouts(
    history: SourceHistory, source: FileSource, arrivals: list[Arrival], find: Finder
) -> tuple[list[Group], list[Arrival]]:
    """The arrivals that need earlier settings, grouped by those; and the ones for `source` itself.

    When an export changes its layout and the site file follows it, the earlier files no longer
    fit. Each variable of such a file is read with the newest settings that find it there.
    """
    groups: dict[str, Group] = {}
    current = []
    for arrival in arrivals:
        numbers = range(arrival.settings, len(history.settings) - 1)
        found = find(arrival, source) if numbers else None
        lacking = set[str]() if found is None else set(source.all_columns) - found
        for number in reversed(numbers):
            for old in _giving(history.settings[number], lacking):
                if names := lacking & (find(arrival, old) or set()):
                    then = (_giving(history.settings[number + 1], names) or [source])[0]
                    old = _updated(old, names, then, source)
                    groups.setdefault(repr(old), (old, []))[1].append(arrival)
                    lacking -= names
        if found != set() or lacking == set(source.all_columns):
            current.append(arrival)
    return list(groups.values()), current


def _series(sources: list[FileSource]) -> set[tuple[str, str]]:
    """Each variable, with the cells that it is read from."""
    return {
        (name, repr((column.source, source.where, source.sheet)))
        for source in sources
        for name, column in source.all_columns.items()
    }


def _no_longer_listed(history: SourceHistory, arrivals: list[Arrival], find: Finder) -> list[Group]:
    """The variables and sources that the site file has dropped, with the arrivals from before.

    One that was replaced is left out, because that is a correction: its cells now give another
    variable, or its variable now comes from other cells.
    """
    groups = []
    for number, (before, after) in enumerate(pairwise(history.settings)):
        later = _series([source for each in history.settings[number + 1 :] for source in each])
        added = {part for series in _series(after) - _series(before) for part in series}
        for old in before:
            for name, cells in _series([old]) - later:
                if name not in added and cells not in added:
                    source = _updated(old, {name}, after[0], history.settings[-1][0])
                    earlier = (a for a in arrivals if a.accepted and a.settings <= number)
                    groups.append((source, [a for a in earlier if find(a, source)]))
    return sorted(groups, key=lambda group: list(group[0].all_columns))


def _marked(part: Part, arrival: Arrival) -> Part:
    """An increment's part, with its new rows marked and the line numbers of the file."""
    assert arrival.lines
    lines, in_file, lengths = np.array(arrival.lines).T
    span = np.maximum(np.searchsorted(lines, part.arrays["row"], "right") - 1, 0)
    offset = part.arrays["row"] - lines[span]

    def renumber(found: re.Match[str]) -> str:
        near = max(np.searchsorted(lines, int(found[1]), "right") - 1, 0)
        return f"line {int(found[1]) - lines[near] + in_file[near]}"

    arrays = {"new": (offset >= 0) & (offset < lengths[span]), "row": in_file[span] + offset}
    notes = [re.sub(r"\bline (\d+)", renumber, note) for note in part.notes]
    return replace(part, arrays=part.arrays | arrays, sheet=arrival.sheet, notes=notes)


def _note_latest(arrival: Arrival, parsed: ParsedFile) -> None:
    latest = (int(times.max()) for part in parsed.parts for times in time_arrays(part))
    arrival.latest_time = max([arrival.latest_time or 0, *latest])


def _outside(after: int | None, until: int | None) -> list[tuple[int, int, str | None]]:
    """The periods to leave out, so that only those rows count which end after one time and up to
    another."""
    periods = [(-_FAR, after, None)] if after else []
    return [*periods, (until, _FAR, None)] if until else [*periods]


def _counts_key(source: FileSource) -> str:
    return sha256_of(source.model_dump_json(exclude_defaults=True).encode())[:16]


def _is_plain(part: Part, zone: tzinfo) -> bool:
    """Whether its numbers and dates can be read in one way only, and the clocks do not change."""
    times, *others = time_arrays(part)
    if others or part.doubt or part.absent or part.notes or part.warnings:
        return False
    around = (int(times.min()) - DAY, int(times.max()) + DAY)
    inside = 0 < around[0] < around[1] < min(around[0] + 60 * DAY, 2**32)
    return inside and len({datetime.fromtimestamp(at, zone).utcoffset() for at in around}) == 1


def _dated(part: Part, only_new: bool = True) -> np.ndarray:
    times = times_in(part, "time", part.stated_order or "")
    rows = ~np.isnat(times) & (part.arrays.get("new", True) if only_new else True)
    return times[rows].view(np.int64)


@dataclass
class NewVersion:
    """The new rows of one version of a file, as each of its path's sources has parsed them."""

    reads: Sequence[Callable[[reading.Files, int], SourceData]]
    files: list[reading.Files]
    arrivals: list[Arrival] = field(default_factory=list)
    readable: bool = True

    def _parts(self) -> list[Part]:
        return [part for files in self.files for _, parsed in files for part in parsed.parts]

    def span(self) -> tuple[int, int] | None:
        """The first and the last timestamp of its new rows in seconds, which may be local."""
        times = [times for part in self._parts() if len(times := _dated(part))]
        return (min(map(np.min, times)), max(map(np.max, times))) if times else None

    def stands_alone(self) -> bool:
        """Whether it shows its own step, and has no sums, which need the rows of other files."""
        return all(
            len(part.arrays["row"]) >= _FEW_ROWS and not any(":" in name for name in part.arrays)
            for part in self._parts()
        )

    def read(self, after: int | None, until: int | None) -> list[SourceData]:
        """Each source's data in the rows that end after one UTC second and up to another."""
        found = []
        for read, files in zip(self.reads, self.files, strict=True):
            parts, step = [part for _, parsed in files for part in parsed.parts], 0
            if parts and (until or after or sum(len(_dated(part)) for part in parts) < _FEW_ROWS):
                step = typical_step(np.abs(np.diff(_dated(parts[0], only_new=False)))) or 3600
            bounded = [
                (at, replace(parsed, forgotten=_outside(after, until))) for at, parsed in files
            ]
            found.append(read(bounded, step))
        return found


@dataclass
class ArchiveReader:
    """Reads one site's archive. `timezone` is the site's, for sources that give none."""

    archive: Archive
    cache: ParseCache
    timezone: str

    def _zone(self, source: FileSource) -> tzinfo:
        return parse_timezone(source.timezone or self.timezone)

    def _parse(
        self, arrival: Arrival, source: FileSource, cache: ParseCache | None = None
    ) -> ParsedFile:
        if source.sheet and arrival.sheet and not positions(source.sheet, [[arrival.sheet]]):
            return ParsedFile(arrival.sha256, [])
        if arrival.lines:
            separator = arrival.separator or source.separator
            source = source.model_copy(update={"encoding": "utf-8", "separator": separator})
        content, zone = partial(self.archive.get, arrival.content), self._zone(source)
        parsed = (cache or self.cache).parse_content(arrival.content, content, source, zone)
        parts = [_marked(part, arrival) if arrival.lines else part for part in parsed.parts]
        local = not all(part.arrays["time fixed"].all() for part in parts)
        forgotten = [period.seconds(zone if local else None) for period in arrival.forgotten]
        return ParsedFile(arrival.sha256, parts, forgotten + _outside(arrival.after, arrival.until))

    def _find(
        self,
        arrival: Arrival,
        source: FileSource,
        today: tuple[FileSource, dict[str, str]] | None = None,
    ) -> set[str] | None:
        """A `Finder`. `today` has today's settings and the units in the newest file's header.
        A file that states other units does not fit those settings."""
        try:
            parts = self._parse(arrival, source).parts
        except FileError:
            fits = source.where and self._find(arrival, source.model_copy(update={"where": {}}))
            return None if fits else set()
        stated = [pair for part in parts for pair in part.stated_units.items()]
        if today and source is today[0] and any(today[1].get(n, u) != u for n, u in stated):
            return set()
        return {name for name in source.all_columns for part in parts if name not in part.absent}

    def _stated_units(self, source: FileSource, arrivals: list[Arrival]) -> dict[str, str]:
        with suppress(FileError, IndexError):
            parts = self._parse(arrivals[-1], source).parts
            return {name: unit for part in parts for name, unit in part.stated_units.items()}
        return {}

    def _rows(self, history: SourceHistory, arrival: Arrival, source: FileSource) -> ParsedFile:
        """A file may lack one source's columns or rows. A new one must fit some source."""
        try:
            return self._parse(arrival, source)
        except NoSuchColumn:
            unfit = all(self._find(arrival, each) == set() for each in history.settings[-1])
            if unfit and arrival.accepted is None and (source.sheet or not arrival.sheet):
                raise
            return ParsedFile(arrival.sha256, [])

    def first_time(self, history: SourceHistory) -> int | None:
        """A time, in UTC seconds, before every row that is waiting to be read."""
        firsts = [
            int(known.min())
            for arrival in history.used()
            if arrival.accepted is None
            for source in history.settings[-1]
            for part in self._rows(history, arrival, source).parts
            for times in time_arrays(part)
            if len(known := times[part.arrays.get("new", True) & ~np.isnat(times.view("M8[s]"))])
        ]
        return min(firsts) - 2 * DAY if firsts else None

    def _read_group(self, history: SourceHistory, group: Group, since: int | None) -> SourceData:
        (source, arrivals), data = group, SourceData()
        parsers = [(a.location, partial(self._rows, history, a)) for a in arrivals]
        files = reading.parse_files(parsers, source)
        for arrival, (_, parsed) in zip(arrivals, files, strict=True):
            _note_latest(arrival, parsed)
        if since is not None:
            files = [(at, between(parsed, since, _FAR)) for at, parsed in files]
            arrivals = [a for a, (_, parsed) in zip(arrivals, files, strict=True) if parsed.parts]
            files = [(at, parsed) for at, parsed in files if parsed.parts]
        elif files and not any(parsed.parts for _, parsed in files):
            # No file fits, so the settings are wrong. The newest file says how.
            with naming(arrivals[-1].location):
                self._parse(arrivals[-1], source)
        if files:
            key, whole = _counts_key(source), since is None
            forecasts = list(files) if source.gives_weather and not source.hindsight else []
            counts = PartCounts(history.part_counts.get(key, {}), given=not whole)
            reading.add_channels(data, files, source, self._zone(source), whole, counts)
            if counts.by_variable:
                history.part_counts[key] = counts.by_variable
            if forecasts:
                known = [arrival.known_at or arrival.arrived_at for arrival in arrivals]
                read = partial(self._channels, history, source)
                data.weather = with_revisions(data.weather, forecasts, known, read)
        return data

    def _channels(
        self, history: SourceHistory, source: FileSource, files: reading.Files, step: int = 0
    ) -> SourceData:
        """The data in some of a source's rows. `step`, in seconds, serves if it gives none."""
        data = SourceData()
        if any(parsed.parts for _, parsed in files):
            counts = PartCounts(history.part_counts.get(_counts_key(source), {}), given=True)
            if step and not source.step:
                source = source.model_copy(update={"step": timedelta(seconds=step)})
            reading.add_channels(data, list(files), source, self._zone(source), False, counts)
        return data

    def _rows_quickly(
        self, history: SourceHistory, arrival: Arrival, source: FileSource
    ) -> ParsedFile:
        """An arrival's rows. Its context is skipped unless a number, a date or an hour needs it."""
        if arrival.lines and (short := shortened(self.archive.get(arrival.content), arrival.lines)):
            brief = {"content": self.archive.put(short[0]), "lines": short[1]}
            with suppress(FileError):
                parsed = self._parse(arrival.model_copy(update=brief), source, ParseCache(None, 1))
                if all(_is_plain(part, self._zone(source)) for part in parsed.parts):
                    return parsed
        return self._rows(history, arrival, source)

    def _parse_waiting(self, history: SourceHistory, source: FileSource) -> dict[int, ParsedFile]:
        """The rows of each waiting arrival that can be read, by its `id()`. Earlier arrivals
        settle any doubt about the order of dates or the decimal mark."""
        parsed: dict[int, ParsedFile] = {}

        def rows(arrival: Arrival, settings: FileSource) -> ParsedFile:
            same = settings is source
            return parsed[id(arrival)] if same else self._rows(history, arrival, settings)

        used = history.used(waiting=False)
        for others in ([], used[-5:], used):
            for arrival in (a for a in history.waiting() + others if id(a) not in parsed):
                with suppress(FileError):
                    parsed[id(arrival)] = self._rows_quickly(history, arrival, source)
            readable = [a for a in history.waiting() + others if id(a) in parsed]
            with suppress(FileError):
                parsers = [(arrival.location, partial(rows, arrival)) for arrival in readable]
                files = reading.parse_files(parsers, source)
                parts = [(at, part) for at, each in files for part in each.parts]
                for (_, part), order in zip(parts, choose_orders(parts, []), strict=True):
                    part.stated_order = order
                return {id(a): each for a, (_, each) in zip(readable, files, strict=True)}
        return {}

    def waiting_versions(self, history: SourceHistory) -> list["NewVersion"]:
        """The versions that wait to be read, in the order of arrival."""
        versions: dict[str, NewVersion] = {}
        sources = history.settings[-1]
        parsed = [self._parse_waiting(history, source) for source in sources]
        reads = [partial(self._channels, history, source) for source in sources]
        for arrival in history.waiting():
            version = versions.setdefault(arrival.id, NewVersion(reads, [[] for _ in sources]))
            version.arrivals.append(arrival)
            for files, found in zip(version.files, parsed, strict=True):
                if (rows := found.get(id(arrival))) is None:
                    version.readable = False
                else:
                    _note_latest(arrival, rows)
                    files.append((arrival.location, rows))
        return list(versions.values())

    def read(
        self, history: SourceHistory, since: int | None, arrivals: list[Arrival]
    ) -> list[tuple[int, SourceData]]:
        """The data in some arrivals, each with the number of its source among those of the path.

        With `since`, in UTC seconds, only the rows from about then on are read.
        """
        if since is not None:
            arrivals = [a for a in arrivals if a.accepted is None or (a.latest_time or 0) >= since]
        else:
            history.part_counts = {}
        results = []
        for group in _no_longer_listed(history, arrivals, self._find):
            results.append((0, data := self._read_group(history, group, since)))
            data.notes += [
                f"The site file no longer reads some {channel.variable} from {group[0].path}. "
                f"What was read is kept. `pv-pipeline forget --variable {channel.variable}` "
                "takes that variable out."
                for channel in data.channels
            ]
        for number, source in enumerate(history.settings[-1]):
            find = partial(self._find, today=(source, self._stated_units(source, arrivals)))
            groups, current = _earlier_layouts(history, source, arrivals, find)
            for group in groups:
                results.append((number, data := self._read_group(history, group, since)))
                data.notes.append(
                    f"{source.path}: the files up to {group[1][-1].arrived_at:%Y-%m-%d} do not "
                    "fit the site file any more, so they are read with their earlier settings."
                )
            # If no file fits today's settings, reading them all gives the error.
            today = (source, current or (arrivals if since is None else []))
            results.append((number, self._read_group(history, today, since)))
        return results
