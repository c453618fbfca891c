"""Make the monthly parts of a table of readings or weather from the archive of raw files.

The archive is the record. An ordinary arrival's rows are appended. After any other, the table is
made again from its first new row on, and after a change to a source's settings it is made whole.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC
from functools import partial
from typing import Any

import pandas as pd

from pv_pipeline.core.atomic import remove, replacing
from pv_pipeline.core.errors import FileError
from pv_pipeline.core.frames import stacked
from pv_pipeline.core.messages import Finding
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.remote_sources import as_file
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.files.parse_cache import ParseCache
from pv_pipeline.sources.files.timestamps.cells import DAY
from pv_pipeline.sources.source_data import Origin, SourceData
from pv_pipeline.stages import cache
from pv_pipeline.stages.cache import Context, Step, digest
from pv_pipeline.stages.ingestion.judging import Judge
from pv_pipeline.stages.ingestion.sources import Source, archived_sources
from pv_pipeline.storage.archive import intake, listings
from pv_pipeline.storage.archive.index import Archive, Arrival, Index, Listing, SourceHistory
from pv_pipeline.storage.archive.parsed import ArchiveReader
from pv_pipeline.storage.paths import archive_folder, cache_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock
from pv_pipeline.storage.tables import Table, by_month, monthly_parts, part_file

# Rows before the first new one that are read too, for counters and to show the step.
_CONTEXT_SECONDS = 3 * DAY
# With no new row, the table is made again from this time on, which changes nothing.
_NEVER = pd.Timestamp("2200-01-01", tz="UTC")
INHERITED = "inherited.parquet"


class RebuildNeeded(FileError):
    """The newest rows do not continue the stored ones, so all rows must be read again."""


@dataclass
class FileData:
    """Each source's data by its position in the site file, with later data last. Sources that the
    site file no longer lists have positions below -1. The data holds everything from
    `start` on, or all of it if that is None. `appended` data holds only what is new."""

    start: pd.Timestamp | None
    sources: list[tuple[int, SourceData]] = field(default_factory=list)
    appended: bool = False
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    # The evidence against each arrival that is held as another plant's, by its id.
    other_plant: dict[str, str] = field(default_factory=dict)
    summary: dict[str, object] = field(default_factory=dict)
    # Rows that the table had before there was an archive, and that no archived file gives.
    inherited: pd.DataFrame = field(default_factory=pd.DataFrame)


ToFrames = Callable[[FileData], list[pd.DataFrame]]


def _add_sources(context: Context, site: Site, kind: str, origins: list[Origin]) -> list[Origin]:
    """Add files or requests to the `sources` table, and return those that it lacked."""
    table, added = Table(context.project, "sources", site.id), []
    months = defaultdict(list)
    for origin in origins:
        months[f"{origin.arrived_at:%Y-%m}"].append(origin)
    with lock(context.project, site.id, "sources"):
        for month, some in months.items():
            known = table.read([month], ["location", "sha256"]).itertuples(index=False, name=None)
            keys = set(known)
            new = [origin for origin in some if (origin.location, origin.sha256) not in keys]
            rows = [asdict(each) | {"kind": kind, "recorded_at": context.started} for each in new]
            table.upsert(pd.DataFrame(rows), part=month)
            added += new
    return added


def record_origins(context: Context, site: Site, kind: str, origins: list[Origin]) -> None:
    """List the replies of a service that keeps its own rows, in `sources` and in `arrivals`."""
    fetches = (
        Listing(
            arrival=intake.arrival_id(site.id, origin.location, origin.sha256),
            location=origin.location,
            recorded_at=context.started,
            known_at=origin.arrived_at,
        )
        for origin in _add_sources(context, site, kind, origins)
    )
    feeds = "weather_forecasts" if kind.startswith("open_meteo") else "readings"
    listings.write_listings(context.project, site.id, feeds, fetches)


def _row_hashes(rows: pd.DataFrame) -> int:
    """A digest of rows in any order. That of two sets of rows is the sum of theirs."""
    rows = rows.astype({"variable": str}).sort_index(axis=1)
    return int(pd.util.hash_pandas_object(rows, index=False).sum())


def write_months(
    table: Table,
    prefix: str,
    frames: Iterable[pd.DataFrame],
    digests: dict[str, str],
    start: pd.Timestamp | None = None,
) -> dict[str, str]:
    """Replace the rows from `start` on, or all rows, in the parts that have this prefix.

    `digests` describes the stored parts. One that would not change is not written. Returns the
    digests of the parts that are stored afterwards.
    """
    place = table.project, table.name, table.owner
    months, first = defaultdict(list), f"{start:%Y-%m}" if start else ""
    stale = {part for part in monthly_parts(*place, prefix) if part[-7:] >= first}
    if start is not None:
        kept = table.read(sorted(stale)[:1], filters=[("time", "<", start)])
        frames = [kept.iloc[:, 1:], *(rows[rows["time"] >= start] for rows in frames if len(rows))]
    for frame in frames:
        for part, rows in by_month(frame, "time", prefix).items():
            months[part].append(rows)
    written = {part: value for part, value in digests.items() if part[-7:] < first}
    for part in sorted(months):
        rows = stacked(months.pop(part)).drop(columns="settings", errors="ignore")
        written[part] = str(_row_hashes(rows))
        if written[part] != digests.get(part) or part not in stale:
            rows = rows.astype({"variable": str}).sort_values(["variable", "time"], kind="stable")
            table.write(rows, part)
    for part in stale - written.keys():
        remove(part_file(*place, part))
    return written


def _append_months(
    table: Table, prefix: str, frames: list[pd.DataFrame], digests: dict[str, str]
) -> dict[str, str]:
    """Add rows whose keys the table lacks. Returns the digests of its parts afterwards."""
    written = dict(digests)
    for part, rows in by_month(stacked(frames), "time", prefix).items():
        written[part] = str((int(written.get(part, 0)) + _row_hashes(rows)) % 2**64)
        table.upsert(rows, part=part)
    return written


def _positions(site: Site, index: Index, sources: dict[int, FileSource]) -> dict[str, list[int]]:
    """Path → the positions of its sources. A path that the site file has dropped has negative ones.

    It has none if its columns now have the other role, because that is a correction.
    """
    files = [as_file(source) for source in site.sources if isinstance(source, FileSource)]
    columns = {(file.path, column.source) for file in files for column in file.all_columns.values()}
    listed = {source.path for source in sources.values()} | {
        path
        for path, history in index.paths.items()
        if all(
            (path, c.source) in columns
            for s in history.settings[-1]
            for c in s.all_columns.values()
        )
    }
    found: dict[str, list[int]] = {}
    for path in reversed([path for path in index.paths if path not in listed]):
        used = sum(map(len, found.values()))
        found[path] = [-2 - used - n for n, _ in enumerate(index.paths[path].settings[-1])]
    for position, source in sources.items():
        found.setdefault(source.path, []).append(position)
    return found


def _read_before(archive: Archive) -> set[str]:
    """The digests of the files that a warehouse of format 1 was made from."""
    path = archive.folder / "format_1.txt"
    return set(path.read_text(encoding="utf-8").split()) if path.exists() else set()


def write_inherited(project: Project, table: str, site: str, rows: pd.DataFrame) -> None:
    """Replace the rows that a table keeps although no archived file gives them."""
    with replacing(archive_folder(project, table, site) / INHERITED) as aside:
        rows.to_parquet(aside, compression="zstd", index=False)


class FileTable:
    """The rows that a site's files give to `step`. They are the parts of `table` with `prefix`."""

    def __init__(
        self,
        context: Context,
        site: Site,
        step: Step[Any],
        prefix: str = "",
        table: Table | None = None,
    ) -> None:
        project = context.project
        self.context, self.site, self.step, self.prefix = context, site, step, prefix
        self.table = table or Table(project, step.name, site.id)
        self.archive = Archive(archive_folder(project, step.name, site.id))
        weather = step.name != "readings"
        self.sources, self._problems = archived_sources(context, site, weather, self.archive.folder)
        self._cache = ParseCache(cache_folder(project, step.name, site.id), step.version)
        self._reader = ArchiveReader(self.archive, self._cache, site.timezone)
        self._scans: dict[str, intake.Scan] = {}
        # Path → why its new files, or its new settings, cannot be read.
        self._failed: dict[str, str] = {}

    def _parts(self) -> list[str]:
        return monthly_parts(self.table.project, self.table.name, self.table.owner, self.prefix)

    def open(self) -> Index:
        """Read the archive's index, and bring its settings up to date in memory."""
        self.index = self.archive.read_index()
        settings = {place: source.settings for place, source in self.sources.items()}
        intake.update_settings(self.index, list(settings.values()), self.context.project.root)
        self._places = _positions(self.site, self.index, settings)
        return self.index

    def update(
        self,
        before: dict[str, Any],
        to_frames: ToFrames,
        has_other_sources: bool = False,
        other_plant: Mapping[str, str] | None = None,
    ) -> tuple[FileData, dict[str, Any]]:
        """Archive and judge the new arrivals, and bring the table up to date.

        Returns the data that was read, and what the next call needs as `before`. `to_frames` turns
        data into the table's rows, and may raise `RebuildNeeded`. A source that cannot be read
        changes no row. That is a problem if any other source works, and otherwise an error.
        """
        if not (self.sources or self.archive.folder.exists() or self._parts()):
            return FileData(None, problems=self._problems), {"parts": {}}
        index = self.open()
        settings = [
            (places, index.paths[path].settings[-1]) for path, places in self._places.items()
        ]
        recipe = digest([settings, self.site.timezone, index.revision, self.step.version])
        # A run that was killed after it had saved the index has left `reads` behind.
        current = (before.get("recipe"), before.get("reads", 0)) == (recipe, index.reads)
        current = current and (self.archive.folder / INHERITED).exists()
        digests = before.get("parts", {}) if before.get("reads", 0) == index.reads else {}
        unlisted = listings.list_earlier_arrivals(index, self.site.id)
        unlisted |= {} if current else index.listings
        index.listings = {k: v for k, v in index.listings.items() if v.raises_alert} | unlisted
        try:
            notes = self._take_in()
            judge = self._judge(current, to_frames, other_plant or {})
            found, frames = self._read(current, judge, to_frames)
        except Exception:
            # Its file may be overwritten before the next run.
            self._save(list(unlisted.values()), read=[])
            raise
        read = [path for path in self._scans if path not in self._failed]
        index.reads += not current or any(index.paths[path].waiting() for path in read)
        new = self._mark_read(judge, read)
        self._save([*unlisted.values(), *new], read)
        if self._failed and not (read or has_other_sources):
            raise FileError("\n".join(self._failed.values()))
        found.notes += notes + listings.corrections(new, self.site.zone)
        found.problems += [*self._failed.values(), *self._problems]
        found.findings += listings.held_alerts(index)
        found.other_plant = {
            name: each.reason or ""
            for name, each in index.listings.items()
            if each.state == "held" and each.code == "other_plant"
        }
        found.summary = self._summary()
        self._cache.drop_unused()
        if found.appended:
            parts = _append_months(self.table, self.prefix, frames, digests)
        else:
            parts = write_months(self.table, self.prefix, frames, digests, found.start)
        return found, {"recipe": recipe, "parts": parts, "reads": index.reads}

    def _listed(self) -> dict[str, Source]:
        """The first source of each path in the site file."""
        return {source.settings.path: source for source in reversed(self.sources.values())}

    def _take_in(self) -> list[str]:
        """Fetch from each source into the archive, and return the notes."""
        notes = []
        for path, source in reversed(self._listed().items()):
            history = self.index.paths[path]
            delivery = source.fetch(history)
            scan = intake.take_in(
                self.archive, history, delivery, self.site.id, self.context.started
            )
            self._scans[path] = scan
            notes += scan.notes + delivery.notes
            scan.notes = []
            self._problems += delivery.problems
            if delivery.errors:
                self._failed[path] = "\n".join(delivery.errors)
        return notes

    def _stored_near(self, first: int, last: int) -> pd.DataFrame:
        """The table's rows in a period of seconds, and a month or more of them on each side."""
        start, end = (str(pd.Timestamp(at, unit="s"))[:7] for at in (first, last))
        parts = self._parts()
        earlier = [part for part in parts if part[-7:] < start]
        later = [part for part in parts if part[-7:] > end]
        during = [part for part in parts if start <= part[-7:] <= end]
        return self.table.read([*earlier[-1 if during else -2 :], *during, *later[:1]])

    def _judge(self, current: bool, to_frames: ToFrames, other_plant: Mapping[str, str]) -> Judge:
        histories = {path: self.index.paths[path] for path in self._scans}
        versions = [
            (version, history, self._places[path])
            for path, history in histories.items()
            if path not in self._failed and history.waiting()
            for version in self._reader.waiting_versions(history)
        ]
        spans, rows = [span for version, *_ in versions if (span := version.span())], pd.DataFrame()
        if spans and current:
            rows = self._stored_near(min(spans)[0], max(last for _, last in spans))
        elif spans and any(arrival.accepted for arrival in self.index.arrivals()):
            # The table is not what today's settings give, so the archive is asked.
            with suppress(FileError):
                rows = stacked(to_frames(self.read_used()))
        settings = {place: source.settings for place, source in self.sources.items()}
        judge = Judge(
            self.site, rows, settings, max(self.context.started, cache.now()), other_plant
        )
        for number, (version, history, places) in enumerate(versions, 1):
            judge.judge(version, history, places)
            if number % 200 == 0:
                self.context.progress(f"{self.site.id}: checked {number} of {len(versions)} files")
        return judge

    def _read(
        self, current: bool, judge: Judge, to_frames: ToFrames
    ) -> tuple[FileData, list[pd.DataFrame]]:
        """Read as little as will bring the table up to date."""
        histories = [self.index.paths[path] for path in self._places]
        listed = [self.index.paths[path] for path in self._scans]
        if current and all(history.settings_work or not history.arrivals for history in listed):
            if judge.appended is not None:
                found = FileData(_NEVER, judge.appended, appended=True, notes=self._dropped())
                with suppress(RebuildNeeded):
                    frames = to_frames(found)
                    found.start = min(
                        (rows["time"].min() for rows in frames if len(rows)), default=_NEVER
                    )
                    return found, frames
            with suppress(FileError):
                firsts = [self._reader.first_time(history) for history in histories]
                start = min(filter(None, firsts), default=int(_NEVER.timestamp()))
                found = self._read_paths(partial(self._read_recent, start), start)
                return found, to_frames(found)
        found = self._read_paths(self._read_whole)
        return found, to_frames(found)

    def _read_recent(self, start: int, path: str) -> list[tuple[int, SourceData]]:
        history = self.index.paths[path]
        used = history.used(waiting=path not in self._failed)
        return self._reader.read(history, start - _CONTEXT_SECONDS, used)

    def _read_whole(self, path: str) -> list[tuple[int, SourceData]]:
        history = self.index.paths[path]
        if path not in self._failed:
            read = partial(self._reader.read, history, None)
            scan = self._scans.get(path, intake.Scan(history.files))
            try:
                return intake.read_waiting(self.archive, history, scan, read)
            except FileError as error:
                self._failed[path] = str(error)
        return self._read_again(history, history.used(waiting=False))

    def _read_again(
        self, history: SourceHistory, arrivals: list[Arrival]
    ) -> list[tuple[int, SourceData]]:
        """Arrivals that were read before. If new settings fail, those that last worked are used."""
        try:
            return self._reader.read(history, None, arrivals)
        except FileError as error:
            if len(history.settings) > 1 and not history.settings_work:
                earlier = history.model_copy(update={"settings": history.settings[:-1]})
                with suppress(FileError):
                    return self._reader.read(earlier, None, arrivals)
            raise error from None

    def read_used(self, choose: Callable[[SourceHistory], list[Arrival]] | None = None) -> FileData:
        """All data in the arrivals that were read before, or in those that `choose` returns."""

        def read(path: str) -> list[tuple[int, SourceData]]:
            history = self.index.paths[path]
            return self._read_again(history, choose(history) if choose else history.used(False))

        return self._read_paths(read, inherit=(self.archive.folder / INHERITED).exists())

    def _read_paths(
        self,
        read: Callable[[str], list[tuple[int, SourceData]]],
        start: int | None = None,
        inherit: bool = True,
    ) -> FileData:
        found = FileData(None if start is None else pd.Timestamp(start, unit="s", tz="UTC"))
        ranked: list[tuple[float, int, SourceData]] = []
        for path, places in self._places.items():
            # A source that was removed still comes after those that it came after.
            before = (other for other in self.index.paths[path].after if other in self._places)
            after = max([-1, *(self._places[other][-1] for other in before)])
            for number, data in read(path):
                place = places[min(number, len(places) - 1)]
                ranked.append((place if place >= 0 else after + 0.5, place, data))
        ranked.sort(key=lambda each: each[:2])
        found.sources = [(place, data) for _, place, data in ranked]
        found.problems = [problem for _, data in found.sources for problem in data.problems]
        found.notes = [note for _, data in found.sources for note in data.notes]
        found.notes += [note for scan in self._scans.values() for note in scan.notes]
        found.notes += self._dropped()
        if inherit:
            found.inherited = self._inherit(found)
        return found

    def _dropped(self) -> list[str]:
        return [
            f"{path} is no longer a source. What was read from it is kept. To take that out, "
            "use `pv-pipeline forget --file`."
            for path, places in self._places.items()
            if places[0] < 0 and self.index.paths[path].used(waiting=False)
        ]

    def _inherit(self, found: FileData) -> pd.DataFrame:
        """The stored rows that the archive cannot give, because their files were gone before it."""
        path = self.archive.folder / INHERITED
        if not path.exists():
            rows = self.table.read(self._parts())
            given: dict[str, list[pd.DataFrame]] = defaultdict(list)
            for _, data in found.sources if len(rows) else ():
                for channel in data.channels:
                    times = channel.values.dropna().index.to_frame(name="time")
                    given[channel.variable].append(times)
                for forecast in data.weather:
                    given[forecast.variable].append(forecast.values[["known_at", "time"]])
            for variable, frames in given.items():
                keys = pd.MultiIndex.from_frame(pd.concat(frames))
                again = pd.MultiIndex.from_frame(rows[list(keys.names)]).isin(keys)
                rows = rows[~(again & (rows["variable"] == variable))]
            archived = {arrival.sha256 for arrival in self.index.arrivals()}
            if (before := _read_before(self.archive)) and before <= archived and not self._failed:
                rows = rows.iloc[:0]
            rows = rows.dropna(subset="value").iloc[:, 1:]
            write_inherited(self.context.project, self.step.name, self.site.id, rows)
        return pd.read_parquet(path, filters=[("time", ">=", found.start)] if found.start else None)

    def _mark_read(self, judge: Judge, paths: list[str]) -> list[Listing]:
        """Record which of the waiting arrivals were read. Returns the listings of all of them."""
        new: dict[str, Listing] = {}
        recorded = _read_before(self.archive)
        for path, source in self._listed().items():
            history, scan = self.index.paths[path], self._scans[path]
            waiting = [a for a in history.arrivals if not a.accepted]
            for arrival in waiting:
                if path in paths and arrival.accepted is None:
                    continue
                if arrival.accepted is None or arrival.id in judge.listings:
                    reason = self._failed.get(path, "It cannot be read.")
                    unread = {"state": "held", "code": "unreadable", "reason": reason}
                    new[arrival.id] = arrival.listing().model_copy(
                        update=unread | {"settled": True}
                    )
            if path not in paths:
                continue
            for arrival in [*history.waiting(), *scan.new]:
                new.setdefault(arrival.id, judge.listings.get(arrival.id) or arrival.listing())
            for arrival in (a for a in history.waiting() if a.id in judge.future):
                until, name = judge.future[arrival.id]
                rest = {"id": name, "state": "held", "after": until, "until": None}
                history.arrivals.append(arrival.model_copy(update=rest))
                new[name] = judge.listings[name]
            only_added = not any(new[arrival.id].rows_changed for arrival in history.waiting())
            origins = [
                Origin(each.location, each.sha256, pd.Timestamp(each.arrived_at.astimezone(UTC)))
                for each in intake.mark_read(self.archive, history, scan, only_added)
                if each.sha256 not in recorded
            ]
            _add_sources(self.context, self.site, source.entry.kind, origins)
        restored = [location for scan in self._scans.values() for location in scan.restored]
        listings.settle(self.index, [e for e in new.values() if e.state == "used"], restored)
        self.index.listings |= new
        return list(new.values())

    def _save(self, changed: list[Listing], read: list[str]) -> None:
        """The index is saved first, and keeps the listings until a run has ended with them."""
        self.archive.write_index(self.index)
        listings.write_listings(self.context.project, self.site.id, self.step.name, changed)
        for path, source in self._listed().items():
            if path in self._scans:
                source.release(read=path in read)

    def _summary(self) -> dict[str, object]:
        histories = self.index.paths.values()
        arrived = [arrival.arrived_at for arrival in self.index.arrivals()]
        arrived += [arrival.arrived_at for scan in self._scans.values() for arrival in scan.new]
        if not arrived:
            return {}
        return {
            "files and requests": sum(len(history.files) for history in histories),
            "latest arrival": max(arrived).isoformat(timespec="seconds"),
        }
