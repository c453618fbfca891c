"""Change, at the user's request, what counts: undo and accept arrivals, and forget readings."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from fnmatch import fnmatchcase
from typing import Any

import pandas as pd

from pv_pipeline.core.errors import FileError, PipelineError, SiteError
from pv_pipeline.core.frames import stacked
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context, Step, refresh
from pv_pipeline.stages.graph import OBSERVATIONS, READINGS, WEATHER
from pv_pipeline.stages.grids.grid_steps import valid_grid_file
from pv_pipeline.stages.ingestion.archived_data import INHERITED, ArchivedData, write_inherited
from pv_pipeline.stages.readings import file_rows, read_grid_sources
from pv_pipeline.storage.archive import listings
from pv_pipeline.storage.archive.index import (
    Archive,
    Forgotten,
    Index,
    SourceHistory,
    State,
)
from pv_pipeline.storage.paths import archive_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock
from pv_pipeline.storage.tables import Table, monthly_parts, read_table

_STEPS: tuple[Step[Any], ...] = (READINGS, WEATHER)

# A start and an end in UTC seconds, and a variable, which is None for all variables.
Period = tuple[int, int, str | None]
# Later than any reading, yet a time that every system can convert.
_LAST = 2**32


def period_of(start: datetime | None, end: datetime | None, variable: str | None) -> Period:
    """The intervals that end after `start` and up to `end`. A missing bound is open."""
    return (
        int(start.timestamp()) if start else 2 * 86400,
        int(end.timestamp()) if end else _LAST,
        variable,
    )


def _inside(rows: pd.DataFrame, period: Period) -> pd.Series:
    start, end, variable = period
    seconds = rows["time"].dt.as_unit("s").astype("int64")
    return (seconds > start) & (seconds <= end) & ((rows["variable"] == variable) | (not variable))


def _stored(context: Context, site: Site) -> pd.DataFrame:
    from_files = monthly_parts(context.project, READINGS.name, site.id)
    columns = ["time", "variable", "modelled", "value"]
    return read_table(context.project, READINGS.name, site.id, from_files, columns).dropna()


def readings_in(context: Context, site: Site, period: Period) -> pd.DataFrame:
    """The time and the variable of each reading that files gave in a period. New files are read
    first."""
    try:
        refresh(READINGS, context, site)
    except PipelineError:
        if not (archive_folder(context.project, READINGS.name, site.id) / INHERITED).exists():
            raise
    rows = _stored(context, site)
    return rows[_inside(rows, period)]


@contextmanager
def _editing(context: Context, owner: str, step: Step[Any]) -> Iterator[Index]:
    """Yield an archive's index to change. The step then makes its table again when it next runs."""
    archive = Archive(archive_folder(context.project, step.name, owner))
    with lock(context.project, owner, step.name):
        index = archive.read_index()
        index.listings |= listings.list_earlier_arrivals(index, owner)
        yield index
        if (result := context.result(step, owner)).fingerprint:
            context.store(step, owner, replace(result, fingerprint=None))
        index.revision += 1
        archive.write_index(index)
        listings.write_listings(context.project, owner, step.name, index.listings.values())


def _catch_up(context: Context, site: Site) -> None:
    """Make the tables again. A file that cannot be read must not keep the other table behind."""
    errors = []
    for step in (*_STEPS, OBSERVATIONS):
        try:
            refresh(step, replace(context, fetch=False), site)
        except PipelineError as error:
            errors.append(error)
    if errors:
        raise errors[0]


def forget_readings(context: Context, site: Site, period: Period) -> None:
    """Take out what has arrived so far for a period. Values that arrive later do count."""
    with _editing(context, site.id, READINGS) as index:
        for history in index.paths.values():
            forgotten = Forgotten(*period, history.settings[-1][0].timezone or site.timezone)
            for arrival in history.arrivals:
                arrival.forgotten = [*arrival.forgotten, forgotten]
        rows = pd.read_parquet(archive_folder(context.project, READINGS.name, site.id) / INHERITED)
        write_inherited(context.project, READINGS.name, site.id, rows[~_inside(rows, period)])
    refresh(READINGS, context, site)
    refresh(OBSERVATIONS, context, site)


def _indexes(project: Project, owner: str) -> Iterator[tuple[Step[Any], Index]]:
    for step in _STEPS:
        if (archive := Archive(archive_folder(project, step.name, owner))).folder.exists():
            index = archive.read_index()
            index.listings |= listings.list_earlier_arrivals(index, owner)
            yield step, index


def _set_state(index: Index, rows: pd.DataFrame, state: State) -> None:
    """Give a state to the arrivals that these rows of the table list."""
    ids = set(rows["arrival"])
    for history in index.paths.values():
        for arrival in history.set_apart(ids):
            arrival.state = state
    for listing in listings.as_listings(rows):
        index.listings[listing.arrival] = listing.model_copy(update={"state": state})


def check_archived(project: Project, rows: pd.DataFrame) -> None:
    """Raise an error unless the archive holds, and has read, each arrival in these rows."""
    for owner, some in rows.groupby("site"):
        indexes = _indexes(project, str(owner))
        read = {i for _, index in indexes for a in index.arrivals() if a.accepted for i in a.ids()}
        for row in some[~some["arrival"].isin(read)].itertuples():
            if row.code == "unreadable":
                raise SiteError(
                    f"{row.arrival} could not be read, so it changed nothing. {row.reason}"
                )
            raise SiteError(
                f"{row.arrival} is not in the archive. A reply of PVGIS or Open-Meteo is always "
                "used. To stop that, change or remove its source in the site file."
            )


def _check_readable(context: Context, site: Site, step: Step[Any], rows: pd.DataFrame) -> None:
    """Refuse arrivals with which the source could no longer be read, and so would stop."""
    files = ArchivedData(context, site, step)
    with lock(context.project, site.id, step.name):
        index = files.open()
        listings.list_earlier_arrivals(index, site.id)
        _set_state(index, rows, "used")
        try:
            files.read_used()
        except FileError as error:
            raise FileError(f"That cannot be used, so nothing was changed. {error}") from None


def change_state(context: Context, rows: pd.DataFrame, state: State) -> None:
    """Undo or accept the arrivals in some rows of the table. Nothing is deleted.

    The readings and the weather are made again at once. Forecasts and plans are not.
    """
    for owner, its in rows.groupby("site"):
        site = context.sites.get(str(owner))
        by_step = {step: some for step in _STEPS if len(some := its[its["feeds"] == step.name])}
        for step, some in by_step.items():
            if site and state == "used":
                _check_readable(context, site, step, some)
        for step, some in by_step.items():
            with _editing(context, str(owner), step) as index:
                _set_state(index, some, state)
        if site:
            _catch_up(context, site)
        elif (grid := str(owner).removeprefix("grid ")) in context.grids and (
            fleet := valid_grid_file(context, grid)
        ):
            offline = replace(context, fetch=False)
            read_grid_sources(offline, grid, fleet.sources, context.grids[grid][0])


def archived_files(project: Project, site: Site, pattern: str) -> set[str]:
    """The archived files whose name, from the project folder, fits a pattern."""
    pattern = pattern.replace("\\", "/")
    names = {a.location for _, index in _indexes(project, site.id) for a in index.arrivals()}
    return {name for name in names if name == pattern or fnmatchcase(name, pattern)}


def _without_files(history: SourceHistory, names: set[str]) -> None:
    """Undo every version of some files, and have their next versions read whole.

    A remaining file that was stored only as its difference from one of them is stored whole.
    """
    if not any(arrival.location in names for arrival in history.arrivals):
        return
    first = {arrival.location: arrival for arrival in reversed(history.arrivals)}
    doubtful = {arrival.location for arrival in history.arrivals if arrival.state != "used"}
    whole = [
        arrival.model_copy(
            update=dict.fromkeys(("lines", "sheet", "separator", "latest_time"))
            | dict.fromkeys(("sha256", "content"), history.files[location].sha256)
            | {"forgotten": history.arrivals[0].forgotten, "followers": ""}
        )
        for location, arrival in first.items()
        if arrival.lines and location in history.files and location not in names | doubtful
    ]
    for arrival in (each for each in history.arrivals if each.location in names):
        arrival.state = "undone"
        history.seen = history.seen.replace(f"{arrival.sha256[:16]} ", "")
    for location in names & history.files.keys():
        history.files[location].forgotten = True
        history.seen = history.seen.replace(f"{history.files[location].sha256[:16]} ", "")
    history.arrivals = whole + history.arrivals


def readings_only_in(context: Context, site: Site, names: set[str]) -> pd.DataFrame:
    """The stored readings that no other file gives, which forgetting these files would remove."""
    stored, files = _stored(context, site), ArchivedData(context, site, READINGS)
    with lock(context.project, site.id, READINGS.name):
        for history in files.open().paths.values():
            _without_files(history, names)
        left = stacked(file_rows(files.read_used(), {}))
    if left.empty:
        return stored
    key = ["variable", "modelled", "time"]
    kept = pd.MultiIndex.from_frame(left.dropna(subset="value").astype({"variable": str})[key])
    return stored[~pd.MultiIndex.from_frame(stored[key]).isin(kept)]


def arrivals_of(project: Project, site: Site, names: set[str]) -> pd.DataFrame:
    """The rows of `arrivals` for some files, oldest first."""
    rows = Table(project, listings.TABLE, site.id).read()
    return rows[rows["location"].isin(names)].sort_values(["recorded_at", "known_at"])


def forget_files(context: Context, site: Site, names: set[str]) -> None:
    """Undo every version of some files. The values that they had replaced come back."""
    for step, known in _indexes(context.project, site.id):
        if any(arrival.location in names for arrival in known.arrivals()):
            with _editing(context, site.id, step) as index:
                for history in index.paths.values():
                    _without_files(history, names)
                rows = arrivals_of(context.project, site, names)
                _set_state(index, rows[rows["feeds"] == step.name], "undone")
                for listing in (e for e in index.listings.values() if e.location in names):
                    listing.state = "undone"
    _catch_up(context, site)


def all_arrivals(context: Context, owners: Sequence[str]) -> pd.DataFrame:
    """The rows of `arrivals` of some sites and grids, oldest first.

    What an earlier release has archived is listed here, unless a run has done that.
    """
    project, frames = context.project, [Table(context.project, listings.TABLE, "").read([])]
    for owner in owners:
        table = Table(project, listings.TABLE, owner)
        if (rows := table.read()).empty:
            for step, index in _indexes(project, owner):
                with lock(project, owner, step.name):
                    listings.write_listings(project, owner, step.name, index.listings.values())
            rows = table.read()
        frames += [rows] if len(rows) else []
    return pd.concat(frames[1:] or frames).sort_values(["recorded_at", "known_at"], kind="stable")
