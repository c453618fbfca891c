"""Writing the report's files, and only those whose content would change.

`reports/.pages.json` records what each page was made from and what the overview says of it. So
the overview reads no table, and no site file unless something has changed.
"""

import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cache, partial
from importlib.metadata import version
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import pandas as pd

from pv_pipeline.core.atomic import RETRY_SECONDS, write_atomically
from pv_pipeline.core.errors import PipelineError
from pv_pipeline.core.processors import command_processes
from pv_pipeline.reports.grid_status import GridStatus, grids_of, read_grid
from pv_pipeline.reports.localisation import LANGUAGES
from pv_pipeline.reports.rendering import (
    Listing,
    listing_of,
    overview_files,
    page_files,
    page_path,
    statement_files,
    statement_path,
)
from pv_pipeline.reports.site_status import SiteStatus, read_site, sites_of
from pv_pipeline.reports.statement import Statement, make_statement
from pv_pipeline.sites.fields import nearest
from pv_pipeline.storage.owner_status import status_file
from pv_pipeline.storage.paths import safe_name, table_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS
from pv_pipeline.storage.state import lock

_PACKAGE = Path(__file__).parent
_RECORD = ".pages.json"
# With fewer pages than this, starting another process takes longer than writing them.
_PAGES_FOR_A_PROCESS = 40
_DAYS_FOR_LATE_READINGS = 10
# The report writes `statements` itself.
_GRID_TABLES = {n for n, s in SCHEMAS.items() if "grid" in list(s.columns)[:1]} - {"statements"}
_SITE_TABLES = {name for name, schema in SCHEMAS.items() if "site" in schema.columns}


@dataclass
class _Written:
    """A page that was written. It holds from `since` to its listing's `until` (seconds since
    1970), while the digests of its `settings` and of the tables of its `owners` stay the same."""

    settings: str
    owners: list[list[str]]
    tables: str
    since: float
    sizes: dict[str, int]
    listing: Listing


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@cache
def _code_digest() -> str:
    paths = sorted(path for path in _PACKAGE.rglob("*.*") if "__pycache__" not in path.parts)
    return _digest([version("pv-pipeline"), [path.read_bytes() for path in paths]])


def _states(folder: Path) -> list[tuple[str, int, int]]:
    """The name, size and time of each file in a folder. This is most of the overview's work."""
    states = []
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                stat = entry.stat()
                states.append((entry.name, stat.st_size, stat.st_mtime_ns))
    return sorted(states)


class _Tables:
    """Digests of each site's and grid's tables and status, as they were when first asked for."""

    def __init__(self, project: Project) -> None:
        self._folders = defaultdict(list)
        self._digests: dict[tuple[str, str], str] = {}
        for table in sorted(_SITE_TABLES | _GRID_TABLES):
            kind = "grids" if table in _GRID_TABLES else "sites"
            for folder in project.warehouse.glob(f"tables/{table}/*"):
                self._folders[kind, folder.name].append(folder)
        for folder in status_file(project, "any").parents[1].glob("*"):
            self._folders["sites", folder.name].append(folder)

    def digest(self, owners: list[list[str]]) -> str:
        """One digest for these owners, each of which is a kind and an id."""
        for kind, owner in owners:
            if (kind, owner) not in self._digests:
                folders = self._folders[kind, safe_name(owner)]
                self._digests[kind, owner] = _digest([_states(folder) for folder in folders])
        return _digest([self._digests[kind, owner] for kind, owner in owners])


def _copy_assets(folder: Path) -> None:
    # Found without importing plotly: the pages need only its JavaScript.
    plotly = find_spec("plotly")
    if plotly is None or plotly.origin is None:
        raise PipelineError("The report needs plotly. Install it with `pip install plotly`.")
    library = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
    for source in (library, *(_PACKAGE / "static").iterdir()):
        copy, content = folder / "assets" / source.name, source.read_bytes()
        if not copy.exists() or copy.read_bytes() != content:
            write_atomically(copy, content)


def _save(folder: Path, files: dict[str, str]) -> dict[str, int]:
    """Replace files, and return their sizes. They are not flushed to the disk, because one that a
    power cut has emptied has the wrong size, and is written again."""
    sizes = {}
    for name, text in files.items():
        content, is_csv = text.encode(), name.endswith(".csv")
        sizes[name] = len(content)
        try:
            write_atomically(folder / name, content, 2 if is_csv else RETRY_SECONDS, durable=False)
        except PermissionError:
            # Excel keeps a file from being replaced. The next report tries again.
            if not is_csv:
                raise
            sizes[name] = -1
    return sizes


def _read_record(folder: Path) -> tuple[str, dict[str, _Written]]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((folder / _RECORD).read_bytes())
        if record["code"] == _code_digest():
            return record["setup"], {
                path: _Written(**page | {"listing": Listing(**page["listing"])})
                for path, page in record["pages"].items()
            }
    return "", {}


def _holds(page: _Written, folder: Path, tables: _Tables, now: pd.Timestamp) -> bool:
    if page.listing.failures or not page.since <= now.timestamp() < page.listing.until:
        return False
    with suppress(FileNotFoundError):
        whole = all((folder / name).stat().st_size == n for name, n in page.sizes.items())
        return whole and page.tables == tables.digest(page.owners)
    return False


def _save_statement(
    project: Project, grid: GridStatus, month: pd.Period, now: pd.Timestamp
) -> Statement:
    statement = make_statement(project, grid.id, grid.sites, grid.file, grid.zone, month, now)
    if not statement.is_empty:
        _save(project.warehouse / "reports", statement_files(project, grid, statement, now))
    return statement


def _update_last_statement(project: Project, grid: GridStatus, now: pd.Timestamp) -> None:
    """Make last month's statement, and make it again when late readings or settings change it."""
    month, folder = grid.last_month(now), project.warehouse / "reports"
    tables = [table_folder(project, "observations", site.id) for site in grid.sites]
    tables.append(table_folder(project, "grid_readings", grid.id))
    # The month's last hours may lie in the next month's files, which grow all the time.
    newer = min((now.tz_localize(None) - month.end_time).days, _DAYS_FOR_LATE_READINGS)
    files = [[state for state in _states(each) if str(month) in state[0]] for each in tables]
    inputs = _digest([_code_digest(), str(month), files, newer, grid.file, grid.sites])
    record = folder / ".statements" / safe_name(grid.id)
    made = [folder / each / statement_path(grid.id, str(month)) for each in LANGUAGES]
    known = record.exists() and record.read_bytes() == inputs.encode()
    if not known or (any(files) and not all(path.exists() for path in made)):
        _save_statement(project, grid, month, now)
        _save(record.parent, {record.name: inputs})


def _write_group(
    project: Project,
    statuses: list[SiteStatus | GridStatus],
    wanted: set[str],
    now: pd.Timestamp,
) -> dict[str, tuple[dict[str, int], Listing]]:
    """Write the `wanted` pages among those of a grid and its sites, which come first."""
    written = {}
    for status in statuses:
        if isinstance(status, GridStatus):
            read_grid(project, status, now)
        else:
            read_site(project, status, now)
        if (path := page_path(status.kind, status.id)) in wanted:
            if isinstance(status, GridStatus):
                status.attempt(partial(_update_last_statement, project, status, now))
            sizes = _save(project.warehouse / "reports", page_files(project, status, now))
            written[path] = sizes, listing_of(status, now)
    return written


def _write_pages(
    project: Project, statuses: dict[str, SiteStatus | GridStatus], now: pd.Timestamp
) -> Iterator[dict[str, tuple[dict[str, int], Listing]]]:
    """Write these pages a grid at a time, and in several processes if there are many."""
    groups: list[list[SiteStatus | GridStatus]] = [
        [*grid.members, grid] for grid in statuses.values() if isinstance(grid, GridStatus)
    ]
    grouped = {id(status) for group in groups for status in group}
    groups += [[status] for status in statuses.values() if id(status) not in grouped]
    jobs = [
        (project, group, {page_path(s.kind, s.id) for s in group} & statuses.keys(), now)
        for group in groups
    ]
    processes = min(command_processes(None), len(statuses) // _PAGES_FOR_A_PROCESS)
    if processes < 2:
        yield from (_write_group(*job) for job in jobs)
        return
    # Unlike `multiprocessing`, joblib does not run the caller's script again in each process.
    from joblib import Parallel, delayed

    pool = Parallel(processes, return_as="generator", idle_worker_timeout=5)
    yield from pool(delayed(_write_group)(*job) for job in jobs)


def _update_pages(
    project: Project,
    pages: dict[str, _Written],
    tables: _Tables,
    renew: bool,
    now: pd.Timestamp,
    progress: Callable[[str], None],
) -> dict[str, _Written]:
    """Write the pages that are not among `pages` and, with `renew`, those that no longer hold.
    Returns the records of all the pages."""
    folder, sites = project.warehouse / "reports", sites_of(project)
    everything: Iterable[SiteStatus | GridStatus] = [*sites, *grids_of(project, sites)]
    kept, stale, inputs = {}, {}, {}
    for status in everything:
        page = pages.get(path := page_path(status.kind, status.id))
        settings = _digest(status.settings)
        if page and (
            not renew or (page.settings == settings and _holds(page, folder, tables, now))
        ):
            kept[path] = page
        else:
            # Taken before the tables are read, so that a change meanwhile is not missed.
            inputs[path] = settings, status.owners, tables.digest(status.owners), now.timestamp()
            stale[path] = status
    for written in _write_pages(project, stale, now):
        for path, (sizes, listing) in written.items():
            kept[path] = _Written(*inputs[path], sizes, listing)
            progress(f"{listing.id}: writing its page of the report")
            for message in listing.failures:
                progress(f"{listing.id}: its page of the report is incomplete. {message}")
    return kept


def _remove_others(folder: Path, kept: set[str]) -> None:
    """Delete older downloads, and the pages and statements of sites and grids that are gone."""
    for language, kind in product(LANGUAGES, ("sites", "grids", "files", "statements")):
        for path in (folder / language / kind).glob("*"):
            name = f"{language}/{kind}/{path.name}"
            if kind == "statements":
                name = f"{language}/grids/{path.name.rpartition('_statement_')[0]}.html"
            if name not in kept:
                # A file that is open in Excel is left for the next report.
                with suppress(PermissionError):
                    path.unlink()


def write_report(
    project: Project,
    language: str | None = None,
    progress: Callable[[str], None] = lambda message: None,
    now: datetime | None = None,
    grids: Collection[str] | None = None,
) -> Path:
    """Update `warehouse/reports` in every language, and return the path of its index, which is in
    `language`. If a page fails, the reason is shown on it and passed to `progress`, and the other
    pages are still written. With `grids`, their pages are replaced, and no others are."""
    language = language or project.settings().language
    if language not in LANGUAGES:
        raise PipelineError(
            f"The report has no language '{language}'. Use {' or '.join(LANGUAGES)}."
        )
    folder = project.warehouse / "reports"
    only = {page_path("grids", grid) for grid in grids or ()}
    with lock(project, "_project", "report"):
        moment = pd.Timestamp(now or pd.Timestamp.now("UTC"))
        _copy_assets(folder)
        before, pages = _read_record(folder)
        own = [state for state in _states(project.root) if state[0] == "settings.yaml"]
        files = [_states(project.root / name) for name in ("sites", "grids")]
        setup, tables = _digest([project.root.resolve(), own, files]), _Tables(project)
        kept = {path: page for path, page in pages.items() if path not in only}
        if (
            only
            or setup != before
            or not all(_holds(p, folder, tables, moment) for p in pages.values())
        ):
            pages = _update_pages(project, kept, tables, grids is None, moment, progress)
            # Pages that were passed over may not show the changed files yet.
            record = {"code": _code_digest(), "setup": setup if grids is None else before}
            write_atomically(folder / _RECORD, json.dumps(record | {"pages": pages}, default=vars))
        listings = [page.listing for page in pages.values()]
        overview = _save(folder, overview_files(listings, language, moment))
        _remove_others(folder, {*overview, *(name for p in pages.values() for name in p.sizes)})
    return folder / "index.html"


def write_statement(
    project: Project, grid: str, month: str | None = None, now: datetime | None = None
) -> tuple[Statement, Path]:
    """Make a grid's statement for a month such as `2026-11`, by default the last one, and link it
    from the grid's page. Returns it with the path of its page in the project's language."""
    grids = {each.id: each for each in grids_of(project, sites_of(project))}
    if (status := grids.get(grid)) is None:
        raise PipelineError(
            f"No site that forecasts load or generation has `grid: {grid}`. {nearest(grid, grids)}"
        )
    moment, folder = pd.Timestamp(now or pd.Timestamp.now("UTC")), project.warehouse / "reports"
    with lock(project, "_project", "report"):
        for member in status.members:
            read_site(project, member, moment)
        read_grid(project, status, moment)
        period = pd.Period(month, "M") if month else status.last_month(moment)
        statement = _save_statement(project, status, period, moment)
    if statement.is_empty:
        raise PipelineError(
            f"The grid {grid} has no readings in {period}. Choose another month with --month, or "
            "run `pv-pipeline forecast` to read new files."
        )
    write_report(project, now=moment, grids=[grid])
    return statement, folder / project.settings().language / statement_path(grid, statement.month)
