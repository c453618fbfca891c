"""The `dispatch_scores` asset: a simulation of each policy, also with another fleet or plant."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import PipelineError, Unsuitable
from pv_pipeline.forecasting.grid.demand import DAY, HISTORY_DAYS, GridInputs, seconds
from pv_pipeline.forecasting.grid.power_house import PowerHouse
from pv_pipeline.forecasting.grid.simulation import POLICIES, simulate
from pv_pipeline.physics.wind import farm_power, hub_speed
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.sites.service_sources import PvgisSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.modelled_history import read_modelled_history
from pv_pipeline.stages.cache import Context, StepResult, digest
from pv_pipeline.stages.grids.grid_inputs import demand_parts, inputs_of, issue_gap, planning_gap
from pv_pipeline.stages.grids.grid_steps import NET_LOAD, usual_fleet, valid_grid_file
from pv_pipeline.stages.grids.net_load import product_groups
from pv_pipeline.storage.tables import Table, keep_parts

_TABLES = ("dispatch_scores", "dispatch_simulations")
_LONGEST = timedelta(days=366)
_COLUMNS = ["product", "quantity", "issue_time", "lead_minutes", "mean", "reserve_up"]


class Period(NamedTuple):
    """What a simulation replays, from `start` to `until` in seconds, and how often it plans.

    `notes` say what it leaves out or assumes.
    """

    inputs: GridInputs
    start: float
    until: float
    every: float
    notes: list[str]


def period_of(
    context: Context,
    grid: str,
    days: int,
    start: datetime | None = None,
    until: datetime | None = None,
    every: timedelta | None = None,
) -> Period:
    """The period to simulate: by default the last `days` of the grid's backtests.

    It raises `Unsuitable` if the grid has no backtests or no readings for it.
    """
    sites, untested = context.grids[grid], context.result(NET_LOAD, grid).record.untested
    groups = {
        name: [part for part in parts if part.label not in untested.get(name, ())]
        for name, parts in product_groups(sites).items()
    }
    table = Table(context.project, "net_load_backtests", grid)
    tested = table.read(None, ["valid_time", "observed"], [("quantity", "==", "load")]).dropna()
    if tested.empty or not demand_parts(groups):
        raise Unsuitable(f"Grid {grid} has no backtests of its load yet. Run `pv-pipeline run`.")
    begins = table.read(None, ["issue_time"])["issue_time"].min()
    end = tested["valid_time"].max()
    last = pd.Timestamp(until) if until else end
    first = pd.Timestamp(start) if start else last - timedelta(days=days)
    first = first if start or until else max(first, begins)
    if not timedelta(0) < last - first <= _LONGEST:
        raise Unsuitable("The period must end after it begins, and last for at most a year.")
    recent = [("issue_time", ">=", (first - timedelta(days=3)).tz_convert("UTC"))]
    totals = table.read(None, _COLUMNS, recent)
    inputs = inputs_of(context, groups, totals, first - timedelta(days=HISTORY_DAYS), last)
    measured = np.flatnonzero(~np.isnan(inputs.actual.sum(axis=1))) * inputs.step + inputs.start
    if inputs.partial or not (measured >= first.timestamp()).any():
        raise Unsuitable(
            f"Grid {grid} lacks readings of a site from {first:%Y-%m-%d} to {last:%Y-%m-%d}."
        )
    left_out = sorted({label for labels in untested.values() for label in labels})
    notes = [f"The simulation leaves out {', '.join(left_out)}."] if left_out else []
    if first < begins:
        notes.append(
            f"The backtests begin on {begins:%Y-%m-%d}. Before that, the plan has no forecast and "
            "rests on the last week's readings."
        )
    gap = every.total_seconds() if every else None
    gap = gap or planning_gap(context, grid, pd.Timestamp(context.started)) or issue_gap(sites)
    return Period(inputs, first.timestamp(), last.timestamp(), gap, notes)


def _modelled_power(context: Context, site: Site) -> dict[str, pd.Series]:
    """A site's PV and wind power from its `pvgis` source, by the middle of each hour."""
    source = next((each for each in site.sources if isinstance(each, PvgisSource)), None)
    if source is None or not (site.pv or site.wind):
        raise PipelineError(
            f"sites/{site.id}.yaml needs `pv` or `wind`, and the source {{kind: pvgis}}."
        )
    project, now = context.project, pd.Timestamp(context.started)
    cache = project.warehouse / "cache"
    data = read_modelled_history(source, site, project.root, cache, now, context.progress)[1]
    found = {c.variable: c.values.dropna().shift(freq=-c.sun_lag) for c in data.channels}
    if site.wind and "wind_speed" in found:
        speed = hub_speed(found["wind_speed"].to_numpy(), "wind_speed", site.wind)
        found["wind_power"] = pd.Series(farm_power(speed, site.wind), found["wind_speed"].index)
    return {name: found[name] for name in ("pv_power", "wind_power") if name in found}


def with_site(context: Context, period: Period, site: Site) -> Period:
    """The period with a further plant, with the power of the same days in its PVGIS history."""
    inputs, notes = period.inputs, list(period.notes)
    middles = inputs.start + (np.arange(len(inputs.actual)) + 0.5) * inputs.step
    times = pd.to_datetime(middles, unit="s", utc=True)
    for target, power in _modelled_power(context, site).items():
        hours = power.groupby(power.index.year).size()
        year = hours.index[hours > 0.95 * hours.max()][-1]
        same_day = pd.Timestamp(year, 1, 1, tz="UTC").timestamp() + middles % DAY
        same_day += (np.minimum(times.day_of_year, 365).to_numpy() - 1) * DAY
        kw = np.interp(same_day, seconds(power.index), power, left=0, right=0)
        inputs = replace(
            inputs,
            quantities=[*inputs.quantities, f"{target} {site.id}"],
            measured=np.column_stack([inputs.measured, kw]),
            actual=np.column_stack([inputs.actual, kw]),
        )
        notes.append(
            f"The {target} of {site.id} is modelled from PVGIS's hours of {year}. It lacks the "
            "changes within an hour, and the weather of the simulated days. The plan forecasts it "
            "from its own last week."
        )
    return period._replace(inputs=inputs, notes=notes)


def run_policies(
    fleet: GridFile,
    period: Period,
    progress: Callable[[str, int, int], None],
    policies: Sequence[str] = POLICIES,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of `dispatch_scores` and `dispatch_simulations`. Nothing is stored."""
    plant = PowerHouse(usual_fleet(fleet))
    return simulate(plant, *period[:4], policies, progress)


def store_simulation(context: Context, grid: str, tables: Sequence[pd.DataFrame]) -> None:
    """Replace the grid's simulation. The scores go first and come last, so they never disagree."""
    keep_parts(context.project, _TABLES[0], grid, [])
    for name, rows in reversed(list(zip(_TABLES, tables, strict=True))):
        Table(context.project, name, grid).write(rows)


def score_plans(context: Context, grid: str, previous: StepResult[Any]) -> StepResult[Any]:
    """Simulate the last `replay_days` of the grid's backtests under each policy."""

    def progress(policy: str, days: int, done: int) -> None:
        if done % 7 == 0 and done < days:
            context.progress(
                f"grid {grid}: simulating the policy {policy}, day {done + 1} of {days}"
            )

    fleet, notes = valid_grid_file(context, grid), []
    if fleet is None and grid in context.project.grid_files():
        # The plan reports a broken file. The last simulation stays.
        return StepResult(previous.version, previous.summary, skipped=True)
    tables: Sequence[pd.DataFrame] = [pd.DataFrame()] * 2
    summary = {}
    if fleet and fleet.replay_days:
        try:
            period = period_of(context, grid, fleet.replay_days)
        except Unsuitable as error:
            notes = [f"There is no simulation. {error}"]
        else:
            tables, notes = run_policies(fleet, period, progress), period.notes
            saved = tables[0].set_index("policy")["saved_litres"]["forecast"]
            summary = {"saved against the controller, litres": round(float(saved))}
    store_simulation(context, grid, tables)
    version = digest([summary, context.result(NET_LOAD, grid).record.inputs])
    return StepResult(version, summary, notes=notes)
