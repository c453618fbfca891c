"""Sum the forecasts of each grid's sites into total generation, load, net load and reserve."""

from collections import Counter, defaultdict
from collections.abc import Callable
from datetime import timedelta
from functools import cache
from typing import Any, NamedTuple

import pandas as pd

from pv_pipeline.core.frames import stacked
from pv_pipeline.core.messages import Finding
from pv_pipeline.core.quantiles import ALL_NAMES
from pv_pipeline.core.targets import traits_of
from pv_pipeline.forecasting.basis import GridFault, is_degraded, read_basis
from pv_pipeline.forecasting.grid.totals import (
    WHEN,
    Backtested,
    JointErrors,
    add_up,
    day_rows,
    monday_of,
    widened,
)
from pv_pipeline.outputs.latest import export_grid
from pv_pipeline.sites.site import Site, site_tasks, task_key
from pv_pipeline.stages.backtests import backtest_part
from pv_pipeline.stages.cache import Check, Context, StepResult, digest
from pv_pipeline.stages.graph import BACKTESTS, learned_delays
from pv_pipeline.stages.grids.grid_steps import NET_LOAD, Totals, valid_grid_file
from pv_pipeline.storage.tables import Table, part_file, read_issued, read_table, write_part

_TABLES = ("net_load", "net_load_days")
_VALUES = ["mean", *ALL_NAMES]
_FEW_PARTS = 8


class Part(NamedTuple):
    """One site's forecast of one target, as a term in its grid's totals."""

    site: Site
    product: str
    target: str

    @property
    def is_demand(self) -> bool:
        """Whether it adds to net load, and is not a plant."""
        return traits_of(self.target).net_load_sign > 0

    @property
    def label(self) -> str:
        """The part's name in messages."""
        return f"the {self.target} of {self.site.id}"


def delay_of(context: Context, part: Part) -> float:
    """How many seconds after their time a part's readings are known, as given or as learned."""
    if (given := part.site.delay_of(part.target)) is not None:
        return given.total_seconds()
    return learned_delays(context, part.site).get(task_key(part.product, part.target), 0)


def product_groups(sites: list[Site]) -> dict[str, list[Part]]:
    """Group the products by step and issue time. A group has its commonest product's name."""
    groups: dict[object, dict[tuple[str, str], Part]] = {}
    for site in sites:
        for name, target in site_tasks(site):
            if traits_of(target).net_load_sign:
                timing = site.forecasts[name].step, site.forecasts[name].issue_at
                group = groups.setdefault(timing, {})
                group.setdefault((site.id, target), Part(site, name, target))
    named: dict[str, list[Part]] = {}
    for parts in groups.values():
        name = Counter(part.product for part in parts.values()).most_common(1)[0][0]
        named[name if name not in named else f"{name} {len(named) + 1}"] = list(parts.values())
    return named


def _left_out(sites: list[Site], parts: list[Part]) -> list[str]:
    """Sites whose PV or load is forecast, but only at another step or issue time."""
    counted = {(part.site.id, part.target) for part in parts}
    targets = {(s.id, t) for s in sites for _, t in site_tasks(s) if traits_of(t).net_load_sign}
    return sorted({site for site, _ in targets - counted})


def _step(parts: list[Part]) -> timedelta:
    return parts[0].site.forecasts[parts[0].product].step


def _backtests(context: Context, part: Part) -> pd.DataFrame:
    name = backtest_part(task_key(part.product, part.target), "champion")
    columns = [*WHEN, *_VALUES, "observed"]
    return read_table(context.project, "backtests", part.site.id, [name], columns).set_index(WHEN)


def _backtested(
    context: Context, parts: list[Part], tables: list[pd.DataFrame] | None = None
) -> Backtested:
    tables = tables or [_backtests(context, part) for part in parts]
    coverage = context.project.settings().reserve_coverage
    delay = timedelta(seconds=max(delay_of(context, part) for part in parts))
    site, targets = parts[0].site, [part.target for part in parts]
    ramp = _large_ramp(context, str(site.grid))
    return Backtested(targets, tables, _step(parts), coverage, delay, site.zone, ramp)


def _sharing_a_period(parts: list[Part], tables: list[pd.DataFrame]) -> list[int]:
    """Which parts have measured backtests of a common period. Those of load choose it."""
    kept: list[int] = []
    shared = None
    for n in sorted(range(len(parts)), key=lambda n: (not parts[n].is_demand, -len(tables[n]))):
        issues = tables[n]["observed"].dropna().index.unique("issue_time")
        if len(issues := issues if shared is None else issues.intersection(shared)):
            kept, shared = [*kept, n], issues
    return sorted(kept)


def _last_errors(tested: Backtested) -> dict[str, JointErrors]:
    """Return what is known on each Monday until it is final. A large grid keeps only the last."""
    if tested.scores.empty:
        return {"1970-01-05T00:00Z": tested.known_by(pd.Timestamp(0, tz="UTC"))}
    when = tested.scores.index.to_frame(index=False)
    end = when["valid_time"].max() + tested.delay + pd.Timedelta(days=7)
    first = monday_of(when["issue_time"]).agg("min" if len(tested.parts) <= _FEW_PARTS else "max")
    mondays = pd.date_range(first, end, freq="7D")
    return {day.isoformat(): tested.known_by(day) for day in mondays}


def _errors_on(
    context: Context, parts: list[Part], stored: dict[str, Any]
) -> Callable[[pd.Timestamp], JointErrors]:
    """The parts' joint errors by Monday. Only a replay of an earlier week reads the backtests."""
    tested = cache(lambda: _backtested(context, parts))

    def on(monday: pd.Timestamp) -> JointErrors:
        known = [errors for day, errors in stored.items() if pd.Timestamp(day) <= monday]
        return JointErrors(*known[-1]) if known else tested().known_by(monday)

    return on


def _large_ramp(context: Context, grid: str) -> float | None:
    return getattr(valid_grid_file(context, grid), "large_ramp_kw", None)


def _totals_and_days(
    context: Context,
    parts: list[Part],
    forecasts: list[pd.DataFrame],
    errors_on: Callable[[pd.Timestamp], JointErrors],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    given, site = ([part.target for part in parts], forecasts, errors_on), parts[0].site
    days = day_rows(*given, _step(parts), site.zone, _large_ramp(context, str(site.grid)))
    return add_up(*given, context.project.settings().reserve_coverage), widened(days, errors_on)


def _site_forecasts(
    context: Context, parts: list[Part]
) -> tuple[list[pd.DataFrame], dict[pd.Timestamp, list[str]], set[pd.Timestamp]]:
    """Return each part's forecast on one index, the faults by issue time, and the replayed times.

    A site without a forecast of that issue time gives its latest earlier one. With none, the
    totals are null: a missing plant is not a plant at zero.
    """
    end = pd.Timestamp(context.as_of or context.started)
    start = pd.Timestamp(context.since or end) - pd.Timedelta(days=2)
    tables = []
    for part in parts:
        task = {"product": part.product, "target": part.target}
        tables.append(read_issued(context.project, "forecasts", part.site.id, start, end, **task))
    when = pd.concat([rows[WHEN] for rows in tables]).drop_duplicates().sort_values(WHEN)
    when = when[when["issue_time"] >= (context.since or when["issue_time"].max())]
    shortest = min(part.site.forecasts[part.product].horizon for part in parts)
    when = when[when["valid_time"] - when["issue_time"] <= shortest]
    forecasts, replayed = [], set[pd.Timestamp]()
    faults: dict[pd.Timestamp, list[str]] = {moment: [] for moment in when["issue_time"]}
    for part, rows in zip(parts, tables, strict=True):
        rows = rows.assign(own_issue=rows["issue_time"]).sort_values("issue_time")
        found = pd.merge_asof(when, rows, on="issue_time", by="valid_time")
        forecasts.append(found.set_index(WHEN)[_VALUES])
        replayed.update(found["issue_time"][found["replay"].eq(True)].unique())
        for row in found.drop_duplicates("issue_time", keep="last").itertuples():
            site, messages = part.site.id, faults[row.issue_time]
            if pd.isna(row.mean):
                messages.append(f"{site} {GridFault.NO_FORECAST}")
            elif row.own_issue < row.issue_time:
                messages.append(f"{site} {GridFault.OLDER_FORECAST}")
            elif is_degraded(row.basis):
                messages.append(f"{site} {GridFault.ON_FALLBACK} {read_basis(row.basis)[0]}")
    return forecasts, faults, replayed


def _backtest_grid(
    context: Context, grid: str, groups: dict[str, list[Part]], coverage: float, before: Totals
) -> Totals:
    """Write `net_load_backtests` if it is out of date."""
    project = context.project
    tested = [
        [(p.site.id, p.product, p.target, context.result(BACKTESTS, p.site).version) for p in parts]
        for parts in groups.values()
    ]
    delays = [delay_of(context, part) for parts in groups.values() for part in parts]
    settings = [coverage, _large_ramp(context, grid), delays]
    inputs = digest([tested, list(groups), settings, NET_LOAD.version])
    if before.inputs == inputs and part_file(project, "net_load_backtests", grid).exists():
        return before
    tables, errors, untested = defaultdict(list), {}, {}
    for name, parts in groups.items():
        own = [_backtests(context, part) for part in parts]
        errors[name] = _last_errors(backtests := _backtested(context, parts, own))
        if 0 < len(kept := _sharing_a_period(parts, own)) < len(parts):
            untested[name] = [part.label for n, part in enumerate(parts) if n not in kept]
            parts = [parts[n] for n in kept]
            backtests = _backtested(context, parts, [own[n] for n in kept])
        if len(backtests.parts[0]):
            totals = add_up(backtests.targets, backtests.parts, backtests.known_by, coverage)
            found = totals, widened(backtests.days, backtests.known_by)
            for table, rows in zip(_TABLES, found, strict=True):
                tables[table].append(rows.assign(product=name))
    for table in _TABLES:
        write_part(project, f"{table}_backtests", grid, stacked(tables[table]))
    return Totals(inputs, errors, untested)


def update_net_load(
    context: Context, grid: str, previous: StepResult[Totals]
) -> StepResult[Totals]:
    """Write and export a grid's totals, from the forecasts that its sites have issued."""
    project, coverage = context.project, context.project.settings().reserve_coverage
    sites = context.grids.get(grid, [])
    groups, summary, degraded = product_groups(sites), {}, []
    record = _backtest_grid(context, grid, groups, coverage, previous.record)
    for name, parts in groups.items():
        forecasts, faults, replayed = _site_forecasts(context, parts)
        if not faults:
            continue
        omitted = [f"{site} {GridFault.LEFT_OUT}" for site in _left_out(sites, parts)]
        bases = {
            at: ", ".join(dict.fromkeys(found + omitted)) or "champion"
            for at, found in faults.items()
        }
        errors_on = _errors_on(context, parts, record.errors[name])
        totals, days = _totals_and_days(context, parts, forecasts, errors_on)
        times, latest = totals["issue_time"], max(bases)
        replay = times.isin(replayed) | (context.as_of is not None)
        totals = totals.assign(product=name, basis=times.map(bases), replay=replay)
        refused = Table(project, "net_load", grid).issue(totals, ["product"], context.started)
        days = days[~days["issue_time"].isin(refused["issue_time"])] if len(days) else days
        Table(project, "net_load_days", grid).upsert(days.assign(product=name), "issue_time")
        reserve = totals["reserve_up"][totals["quantity"] == totals["quantity"].iloc[-1]].max()
        summary[f"{name} issue time"] = latest.isoformat()
        summary[f"{name} highest reserve up, kW"] = None if pd.isna(reserve) else float(reserve)
        degraded += [f"{name}: {bases[latest]}."] if bases[latest] != "champion" else []
    problems = export_grid(project, grid, sites[0]) if sites else []
    check = Check(
        "basis", not degraded, " ".join(degraded) or "Every site is counted, with no fallback."
    )
    findings = [
        Finding(
            "warning",
            "untested_site",
            f"The grid's backtests and simulation leave out {label}, which has no readings of the "
            "period in which the other sites were tested. Add its readings.",
        )
        for label in sorted({label for labels in record.untested.values() for label in labels})
    ]
    return StepResult(digest(summary), summary, record, [], problems, [check], findings)
