"""The current state of each site: its newest forecasts, and anything that is wrong with it."""

from collections import defaultdict
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from fnmatch import fnmatchcase
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar

import pandas as pd

from pv_pipeline.core.errors import PipelineError, describe
from pv_pipeline.core.frames import stacked
from pv_pipeline.core.targets import traits_of
from pv_pipeline.outputs.latest import replay_limit
from pv_pipeline.reports.localisation import texts
from pv_pipeline.reports.outlook import Outlook, outlook_of
from pv_pipeline.sites.service_sources import ARCHIVE
from pv_pipeline.sites.site import Site, site_tasks
from pv_pipeline.sites.source_kinds import ACCEPTED
from pv_pipeline.storage import owner_status
from pv_pipeline.storage.project import Project, neighbours_of
from pv_pipeline.storage.state import read_state
from pv_pipeline.storage.tables import read_newest, read_table

Found = TypeVar("Found")

_LEVELS = ["error", "warning", "note"]
# The codes of what a page already says beside the forecast, in the reader's language.
_SHOWN_ELSEWHERE = ["basis", "modelled", "hindsight", "flagged"]
# The codes of notes that ask the reader to act, and so are shown as warnings.
_NEED_ACTION = ["level_change"]
_SOURCE_STAGES = ("readings", "weather_forecasts")


class Notice(NamedTuple):
    """The messages of one level from one stage, in English, and the codes that they have."""

    level: str
    stage: str
    messages: list[str]
    codes: list[str]
    at: pd.Timestamp | None = None

    @property
    def text_key(self) -> str:
        """The key of the most specific text that explains it."""
        keys = [*(f"code.{code}" for code in self.codes), f"notice.{self.stage}_{self.level}"]
        return next((key for key in keys if key in texts()), f"notice.{self.level}")


class Credit(NamedTuple):
    """A service is credited by the `key` of a translated text, and a file by its own `text`."""

    key: str
    text: str


@dataclass(kw_only=True)
class Status:
    """The current state of a site or a grid. `kind` is the folder of its page. `credits` are for
    the sources whose data the page shows. At its `deadlines`, forecasts become overdue."""

    kind: ClassVar[str]
    id: str
    outlooks: list[Outlook] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    credits: set[Credit] = field(default_factory=set)
    deadlines: list[pd.Timestamp] = field(default_factory=list)

    @property
    def owner(self) -> str:
        """Its name in `notices` and in its stored status."""
        return self.id if self.kind == "sites" else f"grid {self.id}"

    @property
    def alerts(self) -> list[Notice]:
        """The errors, and then the warnings."""
        found = [notice for notice in self.notices if notice.level != "note"]
        return sorted(found, key=lambda notice: _LEVELS.index(notice.level))

    @property
    def lacks_forecast(self) -> bool:
        """Whether a forecast that should exist has never been issued."""
        return not self.outlooks

    @property
    def level(self) -> str:
        """How serious the state is: `error`, `warning` or `ok`."""
        if self.alerts:
            return self.alerts[0].level
        flawed = any(o.degraded or o.freshness in ("overdue", "expired") for o in self.outlooks)
        return "warning" if flawed or self.lacks_forecast else "ok"

    @property
    def failures(self) -> list[str]:
        """The messages of the parts of the page that could not be built."""
        return [text for n in self.notices if n.stage == "report" for text in n.messages]

    def files_at_fault(self, notice: Notice) -> list[str]:
        """The paths of the source files that a notice is about. A grid has none."""
        return []

    def attempt(self, work: Callable[[], Found]) -> Found | None:
        """The result of `work`. If it fails, add a notice and return None, so that the rest of the
        page is still built."""
        try:
            return work()
        except Exception as error:
            if (message := describe(error)) not in self.failures:
                self.notices.append(Notice("error", "report", [message], []))
            return None


@dataclass(kw_only=True)
class SiteStatus(Status):
    """The current state of a site. If its site file is invalid, `site` is the last valid version,
    or None if there never was one. `grid` is the id and the title of its grid's page."""

    kind = "sites"
    site: Site | None
    neighbours: list[Site] = field(default_factory=list)
    grid: tuple[str, str] | None = None
    reserve_coverage: float = 95

    @property
    def zone(self) -> tzinfo:
        """The time zone of its page."""
        return self.site.zone if self.site else UTC

    @property
    def settings(self) -> object:
        """All that its page takes from the project's YAML files."""
        sites = [self.site, *self.neighbours] if self.site else []
        credits = [(each.credit_key, each.attribution) for site in sites for each in site.sources]
        own = self.site and self.site.model_dump_json()
        return own, self.notices, credits, self.grid, self.reserve_coverage

    @property
    def owners(self) -> list[list[str]]:
        """The kind and the id of each owner of the tables that its page shows."""
        return [[self.kind, self.id]]

    @property
    def title(self) -> str:
        """The site's name, or its id if it has no valid site file."""
        return self.site.title if self.site else self.id

    @property
    def tasks(self) -> list[tuple[str, str]]:
        """Each (product, target) that the site file asks for."""
        return site_tasks(self.site) if self.site else []

    @property
    def unissued(self) -> list[tuple[str, str]]:
        """The tasks that have no forecast yet."""
        issued = {(outlook.product, outlook.target) for outlook in self.outlooks}
        return [task for task in self.tasks if task not in issued]

    @property
    def lacks_forecast(self) -> bool:
        """Whether any task has no forecast yet."""
        return bool(self.unissued)

    def files_at_fault(self, notice: Notice) -> list[str]:
        """The paths, as the site's file gives them, of the sources that a failure names."""
        if not self.site or notice.level != "error" or notice.stage not in _SOURCE_STAGES:
            return []
        paths = dict.fromkeys(getattr(source, "path", None) for source in self.site.sources)
        text = f" {' '.join(notice.messages)} "
        return [path for path in paths if path and fnmatchcase(text, f"*[ '`]{path}[ '`:,.]*")]

    def has_set_point(self, target: str) -> bool:
        """Whether the readings include a set-point, so that the target is the available power."""
        sources = (
            [each for each in self.site.sources if not each.gives_weather] if self.site else []
        )
        return any(traits_of(target).limit in source.gives_variables for source in sources)

    def is_modelled(self, outlook: Outlook) -> bool:
        """Whether every file or database that gives a forecast's readings is marked `modelled`."""
        marks = [
            getattr(source, "modelled", False)
            for source in (self.site.sources if self.site else ())
            if outlook.target in source.gives_variables and not source.gives_weather
        ]
        return bool(marks) and all(marks)

    def lacks_weather(self, outlook: Outlook) -> bool:
        """Whether a forecast was made without weather although the site has a weather source. The
        basis does not show this if the champion was also trained without weather."""
        has_source = self.site and any(source.gives_weather for source in self.site.sources)
        if not has_source or not traits_of(outlook.target).physical_weather or outlook.degraded:
            return False
        return not outlook.had_weather


def of_task(rows: pd.DataFrame, product: str, target: str) -> pd.DataFrame:
    """The rows of one product and target."""
    own = (rows["product"].to_numpy() == product) & (rows["target"].to_numpy() == target)
    return rows if own.all() else rows[own]


def _last_accepted(project: Project, site_id: str) -> Site | None:
    with suppress(PipelineError, KeyError, ValueError):
        accepted = read_state(project, site_id, "site_file")["data"]["site"]
        return Site.model_validate(accepted, context=ACCEPTED)
    return None


def _unposted(stored: owner_status.Status, posted: pd.Series, now: pd.Timestamp) -> pd.DataFrame:
    """The alerts of a status that no step posted, such as damage, as rows of `notices`."""
    replayed = {f"{row['product']}/{row['target']}" for row in stored.forecasts if row["replay"]}
    rows = [
        {"stage": each.step, "level": each.level, "message": each.text, "code": each.code}
        for each in stored.alerts(now)
        # A page says the others beside the forecast, or finds them in the YAML files as they are.
        if each.alert not in ("failures", "fallbacks", "overdue")
        or (each.alert == "overdue" and each.subject in replayed)
        if not any(message in each.text for message in posted)
    ]
    return pd.DataFrame(rows).assign(noticed_at=now)


def add_notices(
    project: Project, status: Status, zone: tzinfo, now: pd.Timestamp, generic: Container[str] = ()
) -> None:
    """Add the findings of a site's or a grid's steps, and the other alerts of its stored status.
    The warnings of the `generic` steps get a heading that names no service."""
    rows = read_table(project, "notices", status.owner)
    if stored := owner_status.read_status(project, status.owner):
        deadlines = (pd.Timestamp(deadline) for deadline in stored.deadlines if deadline)
        status.deadlines = [deadline for deadline in deadlines if deadline > now]
        if len(more := _unposted(stored, rows["message"], now)):
            rows = stacked([rows, more])
    found: dict[tuple[str, str, str], Notice] = {}
    columns = (rows[name] for name in ("stage", "level", "message", "code", "noticed_at"))
    for stage, level, message, code, at in zip(*columns, strict=True):
        if code in _SHOWN_ELSEWHERE:
            continue
        stage = "training" if stage.startswith("train_") else stage
        stage = "source" if stage in generic and level == "warning" else stage
        level = "warning" if code in _NEED_ACTION else level
        # A message whose code has a text of its own gets its own heading.
        key = level, stage, code if f"code.{code}" in texts() else ""
        notice = found.setdefault(key, Notice(level, stage, [], [], at.tz_convert(zone)))
        notice.messages.append(message)
        notice.codes.extend([code] if pd.notna(code) else [])
    status.notices += found.values()


def site_outlooks(
    project: Project, site: Site, now: pd.Timestamp, coverage: float
) -> list[Outlook]:
    """The newest forecast of each task that has one. `coverage` is that of the reserves, in %."""
    newest = read_newest(project, "forecasts", site.id, ["product", "target"], replay_limit([site]))
    return [
        outlook_of(rows, target, bool(rows["replay"].iloc[0]), site.zone, now, coverage)
        for name, target in site_tasks(site)
        if len(rows := of_task(newest, name, target))
    ]


def _credits(project: Project, sites: list[Site]) -> set[Credit]:
    """The sources to credit. A `pvgis` source is credited to the service that supplied its data,
    which is Open-Meteo's archive where PVGIS has none."""
    credits = set()
    for site in sites:
        sources, used = list(site.sources), set()
        if any(source.gives_history for source in sources):
            used = set(read_table(project, "sources", site.id, columns=["kind"])["kind"])
        if ARCHIVE in used:
            credits.add(Credit("page.archive_credit", ""))
            sources = [each for each in sources if not each.gives_history or each.kind in used]
        credits |= {Credit(source.credit_key, source.attribution) for source in sources}
    return credits


def sites_of(project: Project) -> list[SiteStatus]:
    """Every site, with only what the YAML files say of it, even if its file is invalid."""
    valid, broken = project.sites()
    statuses = [SiteStatus(id=site_id, site=site) for site_id, site in valid.items()]
    for site_id, message in broken.items():
        accepted = _last_accepted(project, site_id)
        stage = "broken_file" if accepted else "unusable_file"
        notice = Notice("error", stage, message.splitlines(), [])
        statuses.append(SiteStatus(id=site_id, site=accepted, notices=[notice]))
    coverage, by_grid = (
        project.settings().reserve_coverage,
        defaultdict[object, dict[str, Site]](dict),
    )
    for site in valid.values():
        by_grid[site.grid][site.id] = site
    for status in statuses:
        if own := status.site:
            status.neighbours = neighbours_of(own, valid if own.neighbours else by_grid[own.grid])
            status.reserve_coverage = coverage
    return statuses


def _own_sources(site: Site) -> list[str]:
    """The steps whose warnings may not be about PVGIS or Open-Meteo, which their texts name."""
    if not all(source.built_in for source in site.sources):
        return list(_SOURCE_STAGES)
    served = any(source.gives_history for source in site.sources), site.fetches_weather
    return [
        step for step, own in zip(_SOURCE_STAGES, served, strict=True) if site.sources and not own
    ]


def read_site(project: Project, status: SiteStatus, now: pd.Timestamp) -> None:
    """Add what the warehouse holds at `now` to a site from `sites_of`."""
    if site := status.site:
        outlooks = partial(site_outlooks, project, site, now, status.reserve_coverage)
        status.attempt(partial(add_notices, project, status, site.zone, now, _own_sources(site)))
        status.outlooks = status.attempt(outlooks) or []
        credits = partial(_credits, project, [site, *status.neighbours])
        status.credits = status.attempt(credits) or set()
