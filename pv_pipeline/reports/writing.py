"""Writing the report's files, and only those whose content would change."""

import hashlib
from collections.abc import Callable
from datetime import datetime
from functools import cache, partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from pv_pipeline.core.atomic import remove, write_atomically
from pv_pipeline.core.errors import PipelineError
from pv_pipeline.reports.grid_status import grid_statuses
from pv_pipeline.reports.localisation import LANGUAGES
from pv_pipeline.reports.rendering import Page, grid_page, overview_content, render, site_page
from pv_pipeline.reports.site_status import site_statuses
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock, read_state, write_state

_PACKAGE = Path(__file__).parent
_INDEX = "index.html"


@cache
def _code_digest() -> str:
    digest = hashlib.sha256(version("pv-pipeline").encode())
    for path in sorted(_PACKAGE.rglob("*.*")):
        if path.suffix in (".py", ".html", ".po", ".pot"):
            digest.update(path.read_bytes())
    return digest.hexdigest()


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


def _write_page(folder: Path, page: Page, now: pd.Timestamp) -> None:
    def write(template: str, read_content: Callable[[], dict[str, Any]]) -> bool:
        content = read_content() | {
            "status": page.status,
            "outlooks": page.status.outlooks,
            "credits": page.status.credits,
            "now": now.tz_convert(page.zone),
        }
        for language in LANGUAGES:
            html = render(template, language, page.path, "../../", content)
            write_atomically(folder / language / page.path, html)
        return True

    # A page that fails is still replaced, so that nobody reads the old one as current.
    if not page.status.attempt(partial(write, page.template, page.read_content)):
        write("failed", dict)


def _remove_others(folder: Path, pages: list[Page]) -> None:
    for language in LANGUAGES:
        kept = {folder / language / page.path for page in pages}
        for kind in ("sites", "grids"):
            for path in set((folder / language / kind).glob("*.html")) - kept:
                remove(path)


def write_report(
    project: Project,
    language: str | None = None,
    progress: Callable[[str], None] = lambda message: None,
    now: datetime | None = None,
) -> Path:
    """Update `warehouse/reports` in every language, and return the path of its index, which is in
    `language`. If a page fails, the reason is shown on it and passed to `progress`, and the other
    pages are still written."""
    language = language or project.settings().language
    if language not in LANGUAGES:
        raise PipelineError(
            f"The report has no language '{language}'. Use {' or '.join(LANGUAGES)}."
        )
    folder = project.warehouse / "reports"
    with lock(project, "_project", "report"):
        moment = pd.Timestamp(now or pd.Timestamp.now("UTC"))
        _copy_assets(folder)
        sites = site_statuses(project, moment)
        grids = grid_statuses(project, sites, moment)
        pages = [site_page(project, site, grids) for site in sites]
        pages += [grid_page(project, grid) for grid in grids]

        before, fingerprints = read_state(project, "_project", "report"), {}
        for page in pages:
            inputs = repr([_code_digest(), page.inputs(moment)])
            fingerprint = hashlib.sha256(inputs.encode()).hexdigest()[:16]
            exists = all((folder / each / page.path).exists() for each in LANGUAGES)
            if not exists or before.get(page.path) != fingerprint:
                progress(f"{page.status.id}: writing its page of the report")
                _write_page(folder, page, moment)
            for message in page.status.failures:
                progress(f"{page.status.id}: its page of the report is incomplete. {message}")
            if not page.status.failures:
                fingerprints[page.path] = fingerprint

        overview = overview_content(sites, grids, moment)
        for each in LANGUAGES:
            html = render("overview", each, _INDEX, "../", overview)
            write_atomically(folder / each / _INDEX, html)
        write_atomically(folder / _INDEX, render("overview", language, _INDEX, "", overview))
        _remove_others(folder, pages)
        write_state(project, "_project", "report", fingerprints)
    return folder / _INDEX
