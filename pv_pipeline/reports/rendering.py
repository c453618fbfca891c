"""What each page shows, and its HTML. Every value is escaped unless a template says otherwise."""

import time
from dataclasses import dataclass
from datetime import UTC
from functools import cache
from importlib.metadata import version
from statistics import mode
from types import CodeType
from typing import Any, ClassVar, Literal

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from jinja2.bccache import Bucket, BytecodeCache
from markupsafe import Markup

from pv_pipeline.core.targets import traits_of
from pv_pipeline.reports import downloads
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
from pv_pipeline.reports.localisation import LANGUAGES, decimals_for, texts, translator, unit_of
from pv_pipeline.reports.outlook import leading, true_until
from pv_pipeline.reports.shift import Record, day_of, read_policies
from pv_pipeline.reports.site_status import Credit, SiteStatus
from pv_pipeline.reports.statement import Statement
from pv_pipeline.storage.paths import safe_name
from pv_pipeline.storage.project import Project

_INDEX = "index.html"


@dataclass
class Listing:
    """What the overview says of a site or a grid, as values that JSON can hold.

    `html` has, by language, its `row`, its entry under `attention`, and its plan's `teaser` and
    `alarm`, with links from the language's folder. `urgency` orders the entries, lowest first.
    `figures` are its rows in the overview's CSV file. In seconds since 1970, `until` is when its
    page must be written again, and `outdated` is when that page starts to warn of its age.
    """

    kind: str
    id: str
    title: str
    zone: str | None
    urgency: int | None
    replay: bool
    adds_forecasts: bool
    credits: list[Any]
    failures: list[str]
    html: dict[str, dict[str, str]]
    figures: list[list[Any]]
    until: float
    outdated: float


def page_path(kind: str, owner: str) -> str:
    """The path of a page inside a language's folder. `kind` is `sites` or `grids`."""
    return f"{kind}/{safe_name(owner)}.html"


def statement_path(grid: str, month: str) -> str:
    """The path of a statement's page inside a language's folder. Its CSV file lies beside it."""
    return f"statements/{safe_name(grid)}_statement_{month}.html"


class _Compiled(BytecodeCache):
    """Lets the languages share each template, whose compiling takes longer than a page does."""

    _code: ClassVar[dict[str, CodeType | None]] = {}

    def load_bytecode(self, bucket: Bucket) -> None:
        bucket.code = self._code.get(bucket.key)

    def dump_bytecode(self, bucket: Bucket) -> None:
        self._code[bucket.key] = bucket.code


@cache
def _environment(language: str) -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        bytecode_cache=_Compiled(),
    )
    environment.policies["json.dumps_kwargs"] = {
        "separators": (",", ":"),
        "ensure_ascii": False,
        "allow_nan": False,
    }
    environment.tests["known"] = pd.notna
    environment.filters["column"] = lambda name, rows: rows[name].tolist()
    environment.filters["sentence"] = lambda text: text[:1].upper() + text[1:]
    environment.globals |= {
        "t": translator(language),
        "texts": texts(),
        "written": time.time_ns,
        "second": pd.Timedelta(seconds=1),
        "languages": LANGUAGES,
        "version": version("pv-pipeline"),
    }
    functions = (
        capacities,
        decimals_for,
        day_of,
        declared,
        leading,
        page_path,
        statement_path,
        traits_of,
        unit_of,
    )
    for helper in (*functions, analysis, timelines):
        environment.globals[helper.__name__.rpartition(".")[2]] = helper
    return environment


def _macros(language: str, template: str) -> Any:
    return _environment(language).get_template(f"{template}.html").module


def render(template: str, language: str, path: str, root: str, content: dict[str, Any]) -> str:
    """The HTML of a page. `path` is the page's path inside its language's folder, and `root` is the
    relative path from the page to the report's folder."""
    page = _environment(language).get_template(f"{template}.html")
    return page.render(content, path=path, root=root, home=f"{root}{language}/")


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


def _grid_content(project: Project, grid: GridStatus) -> dict[str, Any]:
    plan = grid.plan
    record = plan and grid.attempt(lambda: Record(project, grid.id, grid.sites, plan))
    made = (project.warehouse / "reports" / "en").glob(statement_path(grid.id, "????-??"))
    return {
        "course": record and grid.attempt(lambda: record.course),
        "comparison": record and grid.attempt(lambda: record.comparison),
        "months": sorted((pd.Timestamp(path.stem[-7:]) for path in made), reverse=True),
        "records": grid.attempt(lambda: grid_records(project, grid)) or {},
        "marks": grid.attempt(lambda: grid_caveats(project, grid)),
        "days": grid.attempt(lambda: grid_days(project, grid)) or {},
        "policies": grid.file and grid.attempt(lambda: read_policies(project, grid.id, grid.zone)),
    }


def page_files(
    project: Project, status: SiteStatus | GridStatus, now: pd.Timestamp
) -> dict[str, str]:
    """The text of a page and of its CSV files in every language, by path inside the report."""
    path, local = page_path(status.kind, status.id), now.tz_convert(status.zone)
    common = {"status": status, "credits": status.credits, "now": local, "files": []}
    common["outdated"] = true_until(status.outlooks, local)

    def in_every_language(template: str, content: dict[str, Any]) -> dict[str, str]:
        return {
            f"{each}/{path}": render(template, each, path, "../../", common | content)
            for each in LANGUAGES
        }

    def whole() -> dict[str, str]:
        if isinstance(status, GridStatus):
            template, content = "grid", _grid_content(project, status)
        else:
            template, content = "site" if status.site else "failed", _site_content(project, status)
        files = downloads.of_page(status)
        return in_every_language(template, content | {"files": files}) | downloads.texts_of(files)

    # A page that fails is still replaced, so that nobody reads the old one as current.
    return status.attempt(whole) or in_every_language("failed", {})


def statement_files(
    project: Project, grid: GridStatus, statement: Statement, now: pd.Timestamp
) -> dict[str, str]:
    """The text of a statement's page and of its CSV file in every language, by path."""
    path = statement_path(grid.id, statement.month)
    files = [downloads.of_statement(grid.id, statement, f"{path.removesuffix('.html')}.csv")]
    policies = read_policies(project, grid.id, grid.zone) if grid.file else None
    content = {
        "status": grid,
        "statement": statement,
        "policies": policies,
        "marks": policies is not None and grid_caveats(project, grid),
        "credits": grid.credits,
        "now": now.tz_convert(grid.zone),
        "outdated": None,
        "files": files,
    }
    pages = {f"{x}/{path}": render("statement", x, path, "../../", content) for x in LANGUAGES}
    return pages | downloads.texts_of(files)


def listing_of(status: SiteStatus | GridStatus, now: pd.Timestamp) -> Listing:
    """What the overview says of a site or a grid whose page has just been made."""

    def pieces(language: str) -> dict[str, str]:
        fleet, shift = (_macros(language, name) for name in ("fleet", "shift"))
        return {
            "row": str(fleet.member(status, "")),
            "attention": str(fleet.attention(status)) if status.level != "ok" else "",
            "teaser": str(shift.teaser(status)) if plan else "",
            "alarm": str(shift.alarm(status)) if plan and plan.shortfalls else "",
        }

    grid = status if isinstance(status, GridStatus) else None
    plan, outdated = grid and grid.plan, true_until(status.outlooks, now.tz_convert(status.zone))
    overdue = [each.overdue_at for each in status.outlooks if each.freshness == "current"]
    overdue += status.deadlines
    if plan and not plan.first["replay"]:
        changes = [plan.end, plan.overdue_at, *(each.end for each in plan.shortfalls)]
        overdue += [moment for moment in changes if moment > now]
    return Listing(
        status.kind,
        status.id,
        status.title,
        str(status.zone) if isinstance(status, SiteStatus) and status.site else None,
        # Sites with a message come first, because the message often explains the others.
        {"error": 0, "warning": 1 if status.alerts else 2}.get(status.level),
        any(outlook.replay for outlook in status.outlooks),
        bool(grid and grid.adds_forecasts),
        sorted(status.credits),
        status.failures,
        {language: pieces(language) for language in LANGUAGES},
        downloads.headline_figures(status),
        min([outdated, *overdue]).timestamp(),
        outdated.timestamp(),
    )


def overview_files(listings: list[Listing], language: str, now: pd.Timestamp) -> dict[str, str]:
    """The overview in every language, its copy in `language` at the top of the report, and its CSV
    file. It uses the time zone that most sites have."""
    sites = sorted((x for x in listings if x.kind == "sites"), key=lambda x: x.title.casefold())
    grids = [each for each in listings if each.kind == "grids"]
    grids.sort(key=lambda grid: (not grid.html[language]["teaser"], grid.id))
    flagged = [each for each in (*grids, *sites) if each.urgency is not None]
    local = now.tz_convert(mode([site.zone for site in sites if site.zone] or [UTC]))
    outdated = min([true_until([], local).timestamp(), *(each.outdated for each in listings)])
    files = downloads.of_overview([row for x in (*grids, *sites) for row in x.figures], local)
    content = {
        "flagged": sorted(flagged, key=lambda each: each.urgency or 0),
        "sites": sites,
        "grids": grids,
        "credits": {Credit(*credit) for site in sites for credit in site.credits},
        "now": local,
        "outdated": pd.Timestamp(outdated, unit="s", tz="UTC"),
        "files": files,
    }

    def overview(each: str, root: str) -> str:
        def piece(listing: Listing, name: str) -> Markup:
            # Users' text has its quotes escaped, so this finds only the templates' own links.
            return Markup(listing.html[each][name].replace('href="', f'href="{root}{each}/'))

        return render("overview", each, _INDEX, root, content | {"piece": piece})

    pages = {f"{each}/{_INDEX}": overview(each, "../") for each in LANGUAGES}
    return pages | {_INDEX: overview(language, "")} | downloads.texts_of(files)


def missing_page(what: Literal["page", "report"]) -> str:
    """The HTML that says, in every language, that there is no such page or no report yet."""
    content = {"what": what, "translators": [translator(each) for each in LANGUAGES]}
    return render("missing", "en", "", "", content)
