"""Make the monthly parts of a table of readings or weather from the archive of raw files.

The archive is the record. An ordinary arrival's rows are appended. After any other, the table is
made again from its first new row on, and after a change to a source's settings it is made whole.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC
from functools import partial
from typing import Any

import pandas as pd

from pv_pipeline.core.atomic import remove
from pv_pipeline.core.errors import FileError
from pv_pipeline.core.frames import stacked
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.files.timestamps.cells import DAY
from pv_pipeline.sources.source_data import Origin, SourceData
from pv_pipeline.stages import cache
from pv_pipeline.stages.cache import Context, digest
from pv_pipeline.stages.ingestion.archived_data import (
    INHERITED,
    ArchivedData,
    FileData,
    RebuildNeeded,
    read_before,
)
from pv_pipeline.stages.ingestion.judging import Judge
from pv_pipeline.stages.ingestion.sources import Source
from pv_pipeline.storage.archive import intake, listings
from pv_pipeline.storage.archive.index import Listing
from pv_pipeline.storage.state import lock
from pv_pipeline.storage.tables import Table, by_month, monthly_parts, part_file, read_part

# Rows before the first new one that are read too, for counters and to show the step.
_CONTEXT_SECONDS = 3 * DAY
# With no new row, the table is made again from this time on, which changes nothing.
_NEVER = pd.Timestamp("2200-01-01", tz="UTC")


ToFrames = Callable[[FileData], list[pd.DataFrame]]


def _add_sources(context: Context, site: Site, kind: str, origins: list[Origin]) -> list[Origin]:
    """Add files or requests to the `sources` table, and return those that it lacked."""
    table, added = Table(context.project, "sources", site.id), []
    months = defaultdict(list)
    for origin in origins:
        months[f"{origin.arrived_at:%Y-%m}"].append(origin)
    with lock(context.project, site.id, "sources"):
        for month, some in months.items():
            known = read_part(context.project, table.name, site.id, month)
            keys = set(zip(known["location"].to_pylist(), known["sha256"].to_pylist(), strict=True))
            new = [origin for origin in some if (origin.location, origin.sha256) not in keys]
            rows = [vars(each) | {"kind": kind, "recorded_at": context.started} for each in new]
            table.upsert(rows, part=month)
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
    feeds = "weather_forecasts" if kind == "open_meteo" else "readings"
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
    """Add rows to the table, and return the digests of its parts afterwards."""
    # A part that a power cut has torn is made again from the archive.
    written, table = dict(digests), replace(table, durable=False)
    for part, rows in by_month(stacked(frames), "time", prefix).items():
        written[part] = str((int(written.get(part, 0)) + _row_hashes(rows)) % 2**64)
        table.upsert(rows, part=part)
    return written


class FileTable(ArchivedData):
    """Brings a site's rows of a table up to date with its sources. It serves for one update."""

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
        index, self._scans = self.open(), dict[str, intake.Scan]()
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
        new = self._mark_read(judge)
        self._save([*unlisted.values(), *new], read)
        if self._failed and not (read or has_other_sources):
            raise FileError("\n".join(self._failed.values()))
        found.notes += [note for scan in self._scans.values() for note in scan.notes]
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
            notes += delivery.notes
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

    def _unreadable(self, judge: Judge, path: str) -> list[Listing]:
        """The listings of the arrivals that this run could not read. Their error is the alert."""
        reason = self._failed.get(path, "It cannot be read.")
        unread = {"state": "held", "code": "unreadable", "reason": reason, "settled": True}
        history = self.index.paths[path]
        arrivals = [a for a in history.arrivals if a.accepted is False and a.id in judge.listings]
        arrivals += history.waiting() if path in self._failed else []
        return [arrival.listing().model_copy(update=unread) for arrival in arrivals]

    def _mark_read(self, judge: Judge) -> list[Listing]:
        """Record which of the waiting arrivals were read. Returns the listings of all of them."""
        new: dict[str, Listing] = {}
        recorded = read_before(self.archive)
        for path, source in self._listed().items():
            new |= {listing.arrival: listing for listing in self._unreadable(judge, path)}
            if path in self._failed:
                continue
            history, scan = self.index.paths[path], self._scans[path]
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
        mended = {location for scan in self._scans.values() for location in scan.mended}
        for listing in self.index.listings.values():
            listing.settled |= listing.location in mended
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
