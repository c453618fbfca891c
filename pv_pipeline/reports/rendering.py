"""What each page shows, and its HTML. Every value is escaped unless a template says otherwise."""

from collections.abc import Callable
from datetime import UTC, tzinfo
from functools import cache
from importlib.metadata import version
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pv_pipeline.core.targets import traits_of
from pv_pipeline.reports.accuracy import read_accuracy
from pv_pipeline.reports.charts import analysis, timelines
from pv_pipeline.reports.data_summary import (
    Curtailment,
    capacities,
    declared,
    read_curtailment,
    recent_readings,
    summarise_readings,
)
from pv_pipeline.reports.grid_status import GridStatus, grid_caveats, grid_days, grid_records
from pv_pipeline.reports.lineage import read_sources, read_training
from pv_pipeline.reports.localisation import LANGUAGES, Translator, decimals_for, texts, unit_of
from pv_pipeline.reports.outlook import leading, true_until
from pv_pipeline.reports.plan_summary import read_policies
from pv_pipeline.reports.site_status import SiteStatus, Status
from pv_pipeline.sites.source_kinds import file_states
from pv_pipeline.storage.paths import safe_name
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS
from pv_pipeline.storage.tables import part_files

_GRID_TABLES = [name for name, schema in SCHEMAS.items() if next(iter(schema.columns)) == "grid"]
_SITE_TABLES = [name for name in SCHEMAS if name not in _GRID_TABLES]


def page_path(kind: str, owner: str) -> str:
    """The path of a page inside a language's folder. `kind` is `sites` or `grids`."""
    return f"{kind}/{safe_name(owner)}.html"


@cache
def _environment(language: str) -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.policies["json.dumps_kwargs"] = {
        "separators": (",", ":"),
        "ensure_ascii": False,
        "allow_nan": False,
    }
    environment.tests["known"] = pd.notna
    environment.filters["sentence"] = lambda text: text[:1].upper() + text[1:]
    environment.globals |= {
        "t": Translator(language),
        "texts": texts(),
        "languages": LANGUAGES,
        "version": version("pv-pipeline"),
    }
    functions = (
        capacities,
        decimals_for,
        declared,
        leading,
        page_path,
        traits_of,
        true_until,
        unit_of,
    )
    for helper in (*functions, analysis, timelines):
        environment.globals[helper.__name__.rpartition(".")[2]] = helper
    return environment


def render(template: str, language: str, path: str, root: str, content: dict[str, Any]) -> str:
    """The HTML of a page. `path` is the page's path inside its language's folder, and `root` is the
    relative path from the page to the report's folder."""
    page = _environment(language).get_template(f"{template}.html")
    return page.render(content, path=path, root=root, home=f"{root}{language}/")


class Page(NamedTuple):
    """A page of the report. `settings` is everything that it shows and that is not in its
    `files`."""

    template: str
    path: str
    status: Status
    zone: tzinfo
    files: list[Path]
    settings: object
    read_content: Callable[[], dict[str, Any]]

    def inputs(self, now: pd.Timestamp) -> object:
        """A value that changes whenever the page has to be written again."""
        today = now.tz_convert(self.zone).date()
        return [file_states(self.files), self.settings, _summary(self.status), today]


def _summary(status: Status) -> object:
    """What a status shows. It is not read from the tables, because a run may have replaced them
    since the status was read."""
    forecasts = [
        (
            o.product,
            o.target,
            o.issue_time,
            o.basis,
            o.freshness,
            o.reserve_level,
            o.rows["mean"].sum(),
        )
        for o in status.outlooks
    ]
    return [status.id, forecasts, status.notices, sorted(status.credits)]


def _files(project: Project, tables: list[str], owner: str) -> list[Path]:
    return [path for table in tables for path in part_files(project, table, owner)]


def _site_content(project: Project, status: SiteStatus) -> dict[str, Any]:
    """Each section is read separately, so that a damaged table affects only its own section."""
    if (site := status.site) is None:
        return {}
    targets = [target for _, target in status.tasks]

    def recent() -> dict[tuple[str, str], pd.Series | None]:
        return {(o.product, o.target): recent_readings(project, site, o) for o in status.outlooks}

    def curtailment() -> dict[str, list[Curtailment]]:
        return {
            each.variable: read_curtailment(project, site, each.variable, each.first, each.last)
            for each in readings
            if traits_of(each.variable).plant and each.flags["curtailment"]
        }

    readings = status.attempt(lambda: summarise_readings(project, site, targets)) or []
    return {
        "curtailment": status.attempt(curtailment) or {},
        "recent": status.attempt(recent) or {},
        "accuracy": status.attempt(lambda: read_accuracy(project, site, status.tasks)) or {},
        "training": status.attempt(lambda: read_training(project, site, status)) or [],
        "readings": readings,
        "sources": status.attempt(lambda: read_sources(project, site)),
    }


def site_page(project: Project, status: SiteStatus, grids: list[GridStatus]) -> Page:
    """The page of a site. It links to the site's grid if that is among `grids`."""
    site = status.site
    grid = next(((grid.id, grid.title) for grid in grids if site and grid.id == site.grid), None)
    return Page(
        "site" if site else "failed",
        page_path(status.kind, status.id),
        status,
        site.zone if site else UTC,
        _files(project, _SITE_TABLES, status.id),
        [site and site.model_dump_json(), grid],
        lambda: _site_content(project, status) | {"grid": grid},
    )


def _grid_content(project: Project, grid: GridStatus) -> dict[str, Any]:
    return {
        "records": grid.attempt(lambda: grid_records(project, grid)) or {},
        "marks": grid.attempt(lambda: grid_caveats(project, grid)),
        "days": grid.attempt(lambda: grid_days(project, grid)) or {},
        "policies": grid.file and grid.attempt(lambda: read_policies(project, grid.id, grid.zone)),
    }


def grid_page(project: Project, grid: GridStatus) -> Page:
    """The page of a grid, which also depends on the state and the scores of its sites."""
    scores = [path for member in grid.members for path in part_files(project, "scores", member.id)]
    plan = grid.plan and (
        grid.plan.outlook.issue_time,
        grid.plan.outlook.freshness,
        grid.plan.litres,
    )
    return Page(
        "grid",
        page_path(grid.kind, grid.id),
        grid,
        grid.zone,
        _files(project, _GRID_TABLES, grid.id) + scores,
        [
            grid.file,
            plan,
            [(m.site and m.site.model_dump_json(), _summary(m)) for m in grid.members],
        ],
        lambda: _grid_content(project, grid),
    )


def overview_content(
    sites: list[SiteStatus], grids: list[GridStatus], now: pd.Timestamp
) -> dict[str, Any]:
    """The values for the overview's template, in the time zone that most sites have. Failures are
    listed first. Sites with a message follow, because the message often explains the others."""
    zones = [status.site.zone for status in sites if status.site] or [UTC]
    local = now.tz_convert(mode(zones))
    statuses: list[Status] = [*grids, *sites]
    flagged = [status for status in statuses if status.level != "ok"]
    return {
        "flagged": sorted(flagged, key=lambda status: (status.level != "error", not status.alerts)),
        "sites": sites,
        "grids": grids,
        "credits": {credit for status in sites for credit in status.credits},
        "now": local,
        "outlooks": [outlook for status in statuses for outlook in status.outlooks],
    }
