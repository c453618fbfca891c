"""The current state of each grid, and how accurate its totals were in the test period."""

import re
from dataclasses import dataclass
from datetime import tzinfo
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import PipelineError, describe
from pv_pipeline.core.targets import traits_of
from pv_pipeline.forecasting.basis import GridFault
from pv_pipeline.outputs.latest import read_newest_plan, replay_limit
from pv_pipeline.reports.outlook import DEMAND, SHOWN_QUANTITIES, Outlook, leading, totals_of
from pv_pipeline.reports.shift import Plan, read_plan
from pv_pipeline.reports.site_status import Notice, SiteStatus, Status, add_notices
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.sites.site import Site
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import read_issued, read_newest, read_table

# An entry of `net_load.basis`: a site, its fault, and any fallback.
_FAULT = re.compile(rf"(.+) ({'|'.join(GridFault)}) ?(\w*)")


@dataclass(kw_only=True)
class GridStatus(Status):
    """The current state of a grid. `outlooks` has each product's main total. `parts` has, by
    product, the load and the generation that make up a net load."""

    kind = "grids"
    members: list[SiteStatus]
    zone: tzinfo
    parts: dict[str, list[Outlook]]
    has_file: bool = False
    file: GridFile | None = None
    plan: Plan | None = None

    @property
    def title(self) -> str:
        """The name in the grid's file, or else its id."""
        return (self.file and self.file.name) or self.id

    @property
    def settings(self) -> object:
        """All that its page takes from the project's YAML files."""
        return self.file, self.notices, [member.settings for member in self.members]

    @property
    def owners(self) -> list[list[str]]:
        """The kind and the id of each owner of the tables that its page shows."""
        own = [[self.kind, self.id], ["sites", self.owner]]
        return own + [owner for member in self.members for owner in member.owners]

    @property
    def assumed(self) -> bool:
        """Whether the grid's file says that its figures are assumptions."""
        return bool(self.file and self.file.assumed)

    @property
    def genset_kw(self) -> float:
        """The capacity of all the gensets."""
        generators = self.file.generators if self.file else ()
        return sum(each.count * each.capacity_kw for each in generators)

    @property
    def has_demand(self) -> bool:
        """Whether any of its sites forecasts load."""
        return any(target in DEMAND for member in self.members for _, target in member.tasks)

    @property
    def planned_outlook(self) -> Outlook | None:
        """The newest total of the product with which the plan begins."""
        product = self.plan and self.plan.first["product"]
        return next((each for each in self.outlooks if each.product == product), None)

    @property
    def plan_is_old(self) -> bool:
        """Whether the plan's product has a forecast that is newer than the plan."""
        newest = self.planned_outlook
        return bool(self.plan and newest and newest.issue_time > self.plan.first["issue_time"])

    @property
    def level(self) -> str:
        """How serious the state is. A shortfall is as serious as a failure."""
        if self.plan and self.plan.shortfalls:
            return "error"
        return "warning" if self.plan_is_stale and super().level == "ok" else super().level

    @property
    def plan_is_stale(self) -> bool:
        """Whether a newer plan should have been made."""
        if (plan := self.plan) is None:
            return False
        late = plan.now >= min(plan.end, plan.overdue_at)
        return late or plan.is_for_another_file or self.plan_is_old

    def last_month(self, now: pd.Timestamp) -> pd.Period:
        """The last whole month on the grid's clock. For a replay, it is the month before that."""
        replays = [outlook.issue_time for outlook in self.outlooks if outlook.replay]
        return pd.Period(f"{max(replays, default=now.tz_convert(self.zone)):%Y-%m}", "M") - 1

    @property
    def sites(self) -> list[Site]:
        """The settings of its sites."""
        return [member.site for member in self.members if member.site]

    @property
    def totals(self) -> list[Outlook]:
        """The main total of the product that best covers tomorrow, followed by its parts."""
        mains = leading(self.outlooks)
        return [each for main in mains for each in (main, *self.parts[main.product])]

    @property
    def adds_forecasts(self) -> bool:
        """Whether the grid's totals come from more than one forecast."""
        summed = {(member.id, target) for member in self.members for _, target in member.tasks}
        return sum(target in SHOWN_QUANTITIES for _, target in summed) > 1

    def terms(self, outlook: Outlook) -> list[tuple[SiteStatus, Outlook]]:
        """The forecasts that a total adds up, each with its site."""
        products = (outlook.product, outlook.product.rpartition(" ")[0])
        return [
            (member, own)
            for member in self.members
            for own in member.outlooks
            if own.product in products and own.target in SHOWN_QUANTITIES
        ]

    def without_weather(self, outlook: Outlook) -> list[str]:
        """The sites whose generation, in this product, was forecast with no weather."""
        titles = (member.title for member, own in self.terms(outlook) if member.lacks_weather(own))
        return list(dict.fromkeys(titles))

    def is_modelled(self, outlook: Outlook) -> bool:
        """Whether any forecast in this total is of modelled readings."""
        return any(member.is_modelled(own) for member, own in self.terms(outlook))

    def lacks_weather(self, outlook: Outlook) -> bool:
        """Whether any forecast of generation in this total was made without weather."""
        return bool(self.without_weather(outlook))

    def faults(self, outlook: Outlook) -> dict[tuple[str, str], list[str]]:
        """The titles of the sites that make a total less reliable, by (fault, fallback). An entry
        of the basis that is not recognised is returned unchanged."""
        titles = {member.id: member.title for member in self.members}
        found: dict[tuple[str, str], list[str]] = {}
        for entry in outlook.basis.split(", ") if outlook.degraded else []:
            match = _FAULT.fullmatch(entry)
            site, fault, fallback = match.groups() if match else (entry, "", "")
            found.setdefault((fault, fallback), []).append(titles.get(site, site))
        return found


class GridRecord(NamedTuple):
    """How a grid's total and reserves did in the test period. `mae` is in kW, and shares are in per
    cent. For PV power alone, only intervals with some sun are counted. `energy_held` and
    `peak_held` are the shares of the `days` whose 80 % range held the actual value."""

    first: pd.Timestamp
    last: pd.Timestamp
    mae: float
    promised: float
    covered: float
    too_little_up: float
    too_little_down: float
    days: int
    energy_held: float
    peak_held: float


def _fill(project: Project, grid: GridStatus, now: pd.Timestamp) -> None:
    newest = read_newest(
        project, "net_load", grid.id, ["product", "quantity"], replay_limit(grid.sites)
    )
    products = {name for member in grid.members for name, _ in member.tasks}
    for name, rows in newest.groupby("product"):
        # A second group of products with the same name is stored with a number after it.
        if not {name, name.rpartition(" ")[0]} & products:
            continue
        rows = rows[rows["issue_time"] == rows["issue_time"].max()]
        main, *parts = totals_of(rows, grid.zone, now)
        grid.outlooks.append(main)
        grid.parts[name] = parts


def _add_plan(project: Project, grid: GridStatus, now: pd.Timestamp) -> None:
    """Add the grid's plan and its messages. The last plan stays if the file breaks."""
    add_notices(project, grid, grid.zone, now)
    if not grid.file:
        # The plan's last messages are about a file that is now gone, or whose fault is shown.
        grid.notices = [notice for notice in grid.notices if notice.stage != "dispatch_plans"]
    if grid.has_file:
        rows = read_newest_plan(project, grid.id, grid.sites)
        grid.plan = read_plan(project, rows, grid.file, grid.zone, now) if len(rows) else None


def grids_of(project: Project, sites: list[SiteStatus]) -> list[GridStatus]:
    """Each grid that has generation or load, with only what the YAML files say of it. A grid uses
    the time zone of its first site by id. Its sites get its title."""
    by_grid: dict[str, list[SiteStatus]] = {}
    for status in sorted(sites, key=lambda status: status.id):
        if status.site and status.site.grid:
            by_grid.setdefault(status.site.grid, []).append(status)
    grids, files = [], project.grid_files()
    for name, members in sorted(by_grid.items()):
        targets = {target for member in members for _, target in member.tasks}
        if (first := members[0].site) and targets.intersection(SHOWN_QUANTITIES):
            grids.append(grid := GridStatus(id=name, members=members, zone=first.zone, parts={}))
            grid.has_file = name in files
            try:
                grid.file = project.grid_file(name) if grid.has_file else None
            except (PipelineError, OSError) as error:
                grid.notices.append(Notice("error", "grid_file", describe(error).splitlines(), []))
            for member in members:
                member.grid = name, grid.title
    return grids


def read_grid(project: Project, grid: GridStatus, now: pd.Timestamp) -> None:
    """Add what the warehouse holds at `now` to a grid from `grids_of`, after its sites."""
    grid.credits = {credit for member in grid.members for credit in member.credits}
    grid.attempt(partial(_fill, project, grid, now))
    grid.attempt(partial(_add_plan, project, grid, now))


def grid_caveats(project: Project, grid: GridStatus) -> dict[str, bool]:
    """Whether any site of the grid was scored on `modelled` data, and with `hindsight` weather."""
    marks, filters = ["modelled", "hindsight"], [("target", "in", SHOWN_QUANTITIES)]
    rows = pd.concat(
        read_table(project, "scores", member.id, columns=marks, filters=filters)
        for member in grid.members
    )
    return {mark: bool(rows[mark].any()) for mark in marks}


def grid_days(project: Project, grid: GridStatus) -> dict[str, pd.DataFrame]:
    """Each product's newest rows of `net_load_days`, in local time and the main total first."""
    days = {}
    for outlook in grid.outlooks:
        at, product = outlook.issue_time.tz_convert("UTC"), outlook.product
        rows = read_issued(project, "net_load_days", grid.id, at, at, product=product)
        shown = [rows[rows["quantity"] == each.target] for each in (outlook, *grid.parts[product])]
        rows = pd.concat(shown)
        rows = rows[rows["day"].isin(shown[0].dropna(subset="energy_q50")["day"])]
        days[product] = rows.assign(day=rows["day"].dt.tz_convert(grid.zone))
    return days


def _days_held(rows: pd.DataFrame) -> tuple[int, float, float]:
    """Each day counts once, with its earliest forecast."""
    rows = rows.dropna(subset=["observed_energy", "energy_q50"]).sort_values("issue_time")
    rows = rows.drop_duplicates("day")
    energy, peak = (
        100 * rows[f"observed_{name}"].between(rows[f"{name}_q10"], rows[f"{name}_q90"]).mean()
        for name in ("energy", "peak")
    )
    return len(rows), energy, peak


def _sites_own_mae(project: Project, grid: GridStatus, outlook: Outlook) -> float | None:
    """The error that a site's page gives, if the total is that site's forecast and no more."""
    if len(terms := grid.terms(outlook)) != 1:
        return None
    [(member, own)] = terms
    task = {"product": own.product, "target": own.target, "model": "champion", "metric": "mae"}
    task["scope"] = "daylight" if traits_of(own.target).daylight_only else "all"
    filters = [(name, "=", value) for name, value in task.items()]
    rows = read_table(project, "scores", member.id, None, ["lead_minutes", "value"], filters)
    return next(iter(rows["value"][rows["lead_minutes"].isna()]), None)


def grid_records(project: Project, grid: GridStatus) -> dict[str, GridRecord]:
    """The results of the test period, for each product that has any."""
    columns = ["valid_time", "mean", "q50", "q95", "observed"]
    columns += ["reserve_up", "reserve_down", "reserve_coverage"]
    records = {}
    for outlook in grid.outlooks:
        filters = [("product", "=", outlook.product), ("quantity", "=", outlook.target)]
        rows = read_table(project, "net_load_backtests", grid.id, None, columns, filters).dropna()
        needed = rows["observed"] - rows["mean"]
        if outlook.target not in ("net_load", *DEMAND):
            rows = rows[rows["q95"] > 0] if traits_of(outlook.target).daylight_only else rows
            needed = -needed[rows.index]
        if rows.empty:
            continue
        up, down = (needed > rows["reserve_up"]).mean(), (-needed > rows["reserve_down"]).mean()
        records[outlook.product] = GridRecord(
            rows["valid_time"].min().tz_convert(grid.zone),
            (rows["valid_time"].max() - outlook.step).tz_convert(grid.zone),
            _sites_own_mae(project, grid, outlook) or np.abs(rows["observed"] - rows["q50"]).mean(),
            rows["reserve_coverage"].iloc[0],
            100 * (1 - up - down),
            100 * up,
            100 * down,
            *_days_held(read_table(project, "net_load_days_backtests", grid.id, filters=filters)),
        )
    return records
