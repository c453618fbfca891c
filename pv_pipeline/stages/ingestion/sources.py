"""The sources whose data is archived: local files, files and queries on a server, and plug-ins.

Each hands its data to the archive as versions of files, so all are kept, checked, corrected and
undone by the same rules.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import pandas as pd

from pv_pipeline.core.atomic import remove, write_atomically
from pv_pipeline.core.errors import FileError, ServiceError, describe
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.loading import validate
from pv_pipeline.sites.remote_sources import RemoteSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sites.source_kinds import BaseSource, FetchedSource, UnavailableSource
from pv_pipeline.sources.files.finding import location_of, matching_files
from pv_pipeline.sources.files.formats.opening import read_bytes
from pv_pipeline.stages.cache import Context, digest
from pv_pipeline.stages.ingestion.remote_fetches import fetch_state, spool_of
from pv_pipeline.storage.archive.index import SourceHistory, sha256_of
from pv_pipeline.storage.archive.intake import Delivery, Version
from pv_pipeline.storage.paths import safe_name


class Source(ABC):
    """One entry of a site file. `settings` read its files, and `entry` is what the user wrote."""

    settings: FileSource
    entry: BaseSource

    @abstractmethod
    def fetch(self, since: SourceHistory) -> Delivery:
        """Return the versions of files that may be new since what the archive has recorded."""

    def release(self, read: bool) -> None:  # noqa: B027
        """Drop the source's own copies of what the archive now has, and has perhaps `read`."""


def _changed(paths: list[Path], root: Path, since: SourceHistory) -> Delivery:
    """The files whose size or time has changed. Each is opened only when it is asked for."""
    found = ((location_of(path, root), path.stat()) for path in paths)
    stats = {location: (stat.st_size, stat.st_mtime_ns) for location, stat in found}
    delivery = Delivery(gone=since.files.keys() - stats)

    def versions() -> Iterator[Version]:
        for location, stat in sorted(stats.items(), key=lambda item: item[1][1]):
            if location not in since.files or since.files[location].stat != stat:
                try:
                    yield Version(location, stat, read_bytes(root / location))
                except FileError as error:
                    delivery.errors.append(f"{location}: {error}")

    delivery.versions = versions()
    return delivery


@dataclass
class _LocalFiles(Source):
    root: Path
    entry: FileSource

    def __post_init__(self) -> None:
        self.settings = self.entry

    def fetch(self, since: SourceHistory) -> Delivery:
        try:
            return _changed(matching_files(self.entry, self.root), self.root, since)
        except FileError as error:
            if not since.arrivals:
                return Delivery(errors=[str(error)])
            kept = f"{error} What was read before is kept."
            return Delivery(gone=list(since.files), problems=[kept])


@dataclass
class _Server(Source):
    """A thread has fetched these files into a spool, so that no step waits for a server."""

    context: Context
    site: Site
    entry: RemoteSource

    def __post_init__(self) -> None:
        self.settings = self.entry.as_file()

    def fetch(self, since: SourceHistory) -> Delivery:
        self._waiting = spool_of(self.context.project, self.site, self.entry).waiting()
        state = fetch_state(self.context, self.site, self.entry)
        return Delivery(self._versions(), notes=list(state.notes), problems=list(state.problems))

    def _versions(self) -> Iterator[Version]:
        for each in self._waiting:
            with suppress(FileNotFoundError):
                stat = len(content := each.content()), int(each.fetched_at.timestamp()) * 10**9
                yield Version(each.location, stat, content)

    def release(self, read: bool) -> None:
        # Like a local file, the newest version stays until it is read, and keeps giving its error.
        newest = {each.location: each for each in self._waiting if not read}
        for each in self._waiting:
            if each is not newest.get(each.location):
                remove(each.path)


@dataclass
class _PlugIn(Source):
    """Its recent rows are kept in one CSV file in `folder`, which each fetch overwrites."""

    context: Context
    site: Site
    entry: FetchedSource
    folder: Path

    def __post_init__(self) -> None:
        source = self.entry
        keys = digest([source.model_dump(mode="json", exclude_defaults=True), source.variables])
        columns = {
            name: {"from": name, "unit": GLOSSARY[name].unit if name in GLOSSARY else ""}
            for name in source.variables
        }
        if not columns:
            raise ServiceError("Its class must list its `variables`.")
        settings = {
            "path": f"fetched/{safe_name(source.kind)}-{keys[:8]}.csv",
            "label": "end",
            "timezone": "UTC",
            "separator": ",",
            "decimal": ".",
            "time_columns": "time",
            "issue_time_column": "known_at" if source.gives_weather else None,
            "step": source.step,
            "role": source.role,
            "columns": columns,
        }
        self.settings = validate(FileSource, settings, type(source).__name__)

    def fetch(self, since: SourceHistory) -> Delivery:
        path, problems = self.folder / self.settings.path, []
        self.context.progress(f"{self.site.id}: fetching from {self.entry.service}")
        try:
            self._update(path, since)
        except Exception as error:
            problems.append(_failure(self.entry, error))
        delivery = _changed([path] if path.exists() else [], self.folder, since)
        delivery.problems += problems
        return delivery

    def _update(self, path: Path, history: SourceHistory) -> None:
        source, now = self.entry, self.context.started
        key = ["known_at", "time"] if source.gives_weather else ["time"]
        old, since = pd.DataFrame(), None
        if path.exists():
            old = pd.read_csv(path, parse_dates=key)
            # A row with a future time must not make the next fetch skip the rows before it.
            if len(past := old.loc[old[key[0]] <= now, key[0]]):
                since = past.max().to_pydatetime() - source.overlap
            # Older rows may leave the file only after the archive has read them.
            if since and history.has_seen(sha256_of(path.read_bytes())):
                old = old[old[key[0]] >= since]
        new = _checked_rows(source.fetch(self.site, since, now), source, now)
        if len(new):
            rows = pd.concat([old, new]) if len(old) else new
            rows = rows.drop_duplicates(key, keep="last").sort_values(key)
            write_atomically(path, rows[new.columns].to_csv(index=False, lineterminator="\n"))


def _failure(source: BaseSource, error: Exception) -> str:
    return f"The source {source.service} failed. What was read before is kept. {describe(error)}"


def _checked_rows(frame: object, source: FetchedSource, now: datetime) -> pd.DataFrame:
    """Return what a source fetched as columns of UTC times and of numbers."""
    if not isinstance(frame, pd.DataFrame):
        raise ServiceError("Its `fetch` must return a DataFrame.")
    if frame.empty:
        return pd.DataFrame()
    if missing := [name for name in source.variables if name not in frame]:
        raise ServiceError(f"Its `fetch` returned no column {', '.join(missing)}.")
    rows = frame[list(source.variables)].astype(float).reset_index(drop=True)
    times = {"time": pd.Index(frame.index)}
    if source.gives_weather:
        times["known_at"] = pd.Index(frame.get("known_at", [now] * len(frame)))
    for name, values in times.items():
        if not isinstance(values, pd.DatetimeIndex) or values.tz is None or values.hasnans:
            raise ServiceError(f"Its `fetch` must give each row's {name} with a time zone.")
        rows.insert(0, name, values.tz_convert("UTC").ceil("s").as_unit("us"))
    return rows.dropna(how="all", subset=list(source.variables))


def archived_sources(
    context: Context, site: Site, weather: bool, folder: Path
) -> tuple[dict[int, Source], list[str]]:
    """Return the site's sources of readings, or of weather, by their position in its file.

    `folder` is that of their archive. Also returns a warning for each plug-in that cannot be used.
    """
    sources: dict[int, Source] = {}
    problems = []
    for position, entry in enumerate(site.sources):
        match entry:
            case _ if entry.gives_weather != weather:
                pass
            case RemoteSource():
                sources[position] = _Server(context, site, entry)
            case FileSource():
                sources[position] = _LocalFiles(context.project.root, entry)
            case UnavailableSource():
                problems.append(_failure(entry, ServiceError(entry.remedy)))
            case FetchedSource():
                try:
                    sources[position] = _PlugIn(context, site, entry, folder)
                except Exception as error:
                    problems.append(_failure(entry, error))
    return sources, problems
