"""Read all that a site's archive holds for one table, source by source."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pv_pipeline.core.atomic import replacing
from pv_pipeline.core.errors import FileError
from pv_pipeline.core.messages import Finding
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.remote_sources import as_file
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.files.parse_cache import ParseCache
from pv_pipeline.sources.source_data import SourceData
from pv_pipeline.stages.cache import Context, Step
from pv_pipeline.stages.ingestion.sources import archived_sources
from pv_pipeline.storage.archive import intake
from pv_pipeline.storage.archive.index import Archive, Arrival, Index, SourceHistory
from pv_pipeline.storage.archive.parsed import ArchiveReader
from pv_pipeline.storage.paths import archive_folder, cache_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import Table, monthly_parts

INHERITED = "inherited.parquet"
# Raise this when the same bytes are parsed differently. Unlike a step's version, it makes no table
# out of date: it only keeps a table that is made again from using an earlier parse.
_PARSER_VERSION = 1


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


def read_before(archive: Archive) -> set[str]:
    """The digests of the files that a warehouse of format 1 was made from."""
    path = archive.folder / "format_1.txt"
    return set(path.read_text(encoding="utf-8").split()) if path.exists() else set()


def write_inherited(project: Project, table: str, site: str, rows: pd.DataFrame) -> None:
    """Replace the rows that a table keeps although no archived file gives them."""
    with replacing(archive_folder(project, table, site) / INHERITED) as aside:
        rows.to_parquet(aside, compression="zstd", index=False)


class ArchivedData:
    """What a site's archive gives to `step`, whose rows are the parts of `table` with `prefix`."""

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
        version = step.version, _PARSER_VERSION
        self._cache = ParseCache(cache_folder(project, step.name, site.id), version)
        self._reader = ArchiveReader(self.archive, self._cache, site.timezone)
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
            if (before := read_before(self.archive)) and before <= archived and not self._failed:
                rows = rows.iloc[:0]
            rows = rows.dropna(subset="value").iloc[:, 1:]
            write_inherited(self.context.project, self.step.name, self.site.id, rows)
        return pd.read_parquet(path, filters=[("time", ">=", found.start)] if found.start else None)
