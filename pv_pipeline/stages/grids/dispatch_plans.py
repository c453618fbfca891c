"""The `dispatch_plans` asset: a new plan for a grid's gensets whenever something is new."""

from dataclasses import replace
from datetime import timedelta, tzinfo

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import stacked
from pv_pipeline.forecasting.basis import GridFault, read_basis
from pv_pipeline.forecasting.grid.commitment import Demand, commit
from pv_pipeline.forecasting.grid.demand import (
    DAY,
    HISTORY_DAYS,
    LONGEST_PLAN,
    USUAL_DAY,
    Expected,
    GridInputs,
)
from pv_pipeline.forecasting.grid.dispatch import plan_rows
from pv_pipeline.forecasting.grid.power_house import PowerHouse
from pv_pipeline.outputs.latest import export_plan
from pv_pipeline.sites.fields import format_figure, nearest
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.stages.cache import Check, Context, StepResult, digest
from pv_pipeline.stages.grids.grid_inputs import (
    demand_parts,
    inputs_of,
    issue_gap,
    planning_gap,
    power_house_as_known,
    sites_by_target,
)
from pv_pipeline.stages.grids.grid_states import (
    ORIGINS,
    Known,
    advice_of,
    last_plan,
    next_issue_time,
    state_at,
    store_state,
)
from pv_pipeline.stages.grids.grid_steps import Advised
from pv_pipeline.stages.grids.net_load import WHEN, Part, product_groups
from pv_pipeline.stages.readings import read_grid_sources
from pv_pipeline.storage.tables import Table, keep_parts, read_issued

_TABLE = "dispatch_plans"
_PERIODS_NAMED = 3
# A forecast with one of these bases knows nothing of its plant.
_GUESSES = ("clear_sky", "assumed_wind")


def plan_time(context: Context, grid: str) -> pd.Timestamp:
    """The moment to plan from. A run that began long ago must not go back behind a live plan."""
    if context.as_of:
        return pd.Timestamp(context.as_of).tz_convert("UTC")
    started = pd.Timestamp(context.started).tz_convert("UTC")
    later = read_issued(context.project, _TABLE, grid, started, started + timedelta(hours=6))
    return max([started, *later["issue_time"][~later["replay"]].unique()])


def _newest_totals(
    context: Context, grid: str, groups: dict[str, list[Part]], now: pd.Timestamp
) -> tuple[pd.DataFrame, list[str]]:
    """Each product's last rows of `net_load`, without the plants of which nothing is known."""
    project, problems = context.project, []
    rows = read_issued(project, "net_load", grid, now - timedelta(seconds=LONGEST_PLAN), now)
    rows = rows[rows["product"].isin(groups) & rows["mean"].notna()]
    newest = rows.groupby(["product", "quantity"])["issue_time"].transform("max")
    rows = rows[rows["issue_time"] == newest].copy()
    for product, parts in groups.items():
        for part in parts:
            own = (rows["product"] == product) & (rows["quantity"] == part.target)
            guessed = [f"{part.site.id} {GridFault.ON_FALLBACK} {basis}" for basis in _GUESSES]
            if not own.any() or not {*guessed} & {*rows["basis"][own].iloc[0].split(", ")}:
                continue
            at, task = (
                rows["issue_time"][own].iloc[0],
                {"product": part.product, "target": part.target},
            )
            guess = read_issued(project, "forecasts", part.site.id, at, at, **task)
            if len(guess) and read_basis(guess["basis"].iloc[0])[0] in _GUESSES:
                rows.loc[own, "mean"] -= rows[own][WHEN].merge(guess, "left")["mean"].to_numpy()
                problems.append(
                    f"The plan does not count on the {part.target} of {part.site.id}, which has "
                    "neither readings nor a weather forecast. Add one of them to its site file."
                )
    return rows, list(dict.fromkeys(problems))


def _gaps_in_forecasts(groups: dict[str, list[Part]], expected: Expected) -> list[str]:
    """Say which sites a plan leaves out, and whether it has no forecast."""
    chosen = sites_by_target(groups)
    parts = [part for each in groups.values() for part in each]
    left_out = sorted({part.site.id for part in parts if part.site.id not in chosen[part.target]})
    problems = []
    if left_out:
        problems.append(
            f"The plan is for only a part of the grid: {', '.join(left_out)} {GridFault.LEFT_OUT}. "
            "Give all its sites a product with the same step and issue_at."
        )
    if expected.product[0] == USUAL_DAY:
        problems.append(
            "No forecast covers the present, so the plan rests on the last week's readings. "
            "Run `pv-pipeline forecast`."
        )
    return problems


def _shortfalls(plant: PowerHouse, rows: pd.DataFrame, demand: Demand, zone: tzinfo) -> list[str]:
    """Say when a plan breaks a rule, and by how much."""
    unserved, curtailed = (rows[rows["kind"] == kind] for kind in ("unserved", "curtailed"))
    begins, ends = (
        pd.to_datetime(times, unit="s", utc=True).tz_convert(zone).strftime("%Y-%m-%d %H:%M")
        for times in (demand.begins, demand.ends)
    )
    dumped = -curtailed["power_kw"].to_numpy() - demand.curtailable
    running = rows.groupby("valid_time")["running"].sum().to_numpy()
    faults = {
        "Demand cannot be met {when}, by up to {most} kW.": unserved["power_kw"].to_numpy(),
        "The reserve cannot be held {when}, by up to {most} kW.": unserved["reserve_kw"].to_numpy(),
        "The gensets' minimum load exceeds demand {when}, by up to {most} kW.": np.where(
            dumped > max(plant.tolerance, 1e-3), dumped, 0
        ),
        "Fewer gensets than min_running can run {when}.": plant.fleet.min_running - running,
    }
    messages = []
    for text, amount in faults.items():
        edges = np.flatnonzero(np.diff(amount > 0, prepend=False, append=False)).reshape(-1, 2)
        periods = [f"from {begins[a]} to {ends[after - 1]}" for a, after in edges[:_PERIODS_NAMED]]
        periods += [f"{len(edges) - len(periods)} more times"] * (len(edges) > len(periods))
        if periods:
            when, most = " and ".join(periods), format_figure(amount.max())
            messages.append(text.format(when=when, most=most))
    return messages


def _news(
    fleet: GridFile, inputs: GridInputs, totals: pd.DataFrame, known: Known, now: float
) -> str:
    """A digest that changes with the interval, and with all that a plan is made from."""
    told = [unit for unit, origin in known.origins.items() if origin != ORIGINS[-1]]
    state = [known.state.on.tolist(), known.state.charge * ("battery" in told)] if told else []
    return digest(
        [
            fleet.digest(),
            (now - inputs.start) // inputs.step,
            inputs.measured[-DAY // inputs.step :].tolist(),
            totals[["issue_time", "mean", "reserve_up"]].to_numpy().tolist(),
            [state, known.times, known.out.tolist(), known.back.tolist()],
        ]
    )


def _no_plan(why: str) -> StepResult[Advised]:
    checks = [Check("feasible", False, "No plan was made.")]
    return StepResult(
        record=Advised(), problems=[f"No plan was made, because {why}"], checks=checks
    )


def _plan(
    context: Context, grid: str, fleet: GridFile, previous: StepResult[Advised]
) -> StepResult[Advised]:
    """Plan from now, unless the last plan was made in this interval and from the same data."""
    project, sites, live = context.project, context.grids[grid], context.as_of is None
    plant, groups, now = PowerHouse(fleet), product_groups(sites), plan_time(context, grid)
    totals, guessed = _newest_totals(context, grid, groups, now)
    if not demand_parts(groups):
        return _no_plan("there is no forecast of net load. Give one of the grid's sites `load`.")
    first = now - timedelta(days=HISTORY_DAYS)
    earlier, as_of = (None, None) if live else (first, now)
    channels, problems = read_grid_sources(context, grid, fleet.sources, sites[0], earlier)
    if not live:
        channels = power_house_as_known(context, grid, fleet, channels, now)
    inputs = inputs_of(context, groups, totals, first, now, live, as_of)
    # Until a grid has shown how often it is planned, a live plan must last for a day.
    every = planning_gap(context, grid, now) or (DAY if live else issue_gap(sites))
    second = now.floor("min").timestamp()
    if (expected := inputs.expected(plant, second, every)) is None:
        return _no_plan(
            "there is no forecast of net load. Give each of the grid's sites a forecast."
        )
    issue = next_issue_time(project, grid, now)
    before = last_plan(project, grid, issue, live)
    if (
        not live
        and len(before)
        and before["issue_time"].iloc[0] >= now
        and not before["replay"].any()
    ):
        notes, checks = ["A plan that was issued live is kept."], previous.checks
        return replace(previous, notes=notes, problems=[], findings=[], checks=checks)
    known = state_at(project, grid, plant, channels, before, now, issue, live)
    news = digest([_news(fleet, inputs, totals, known, second), live])
    problems += guessed + _gaps_in_forecasts(groups, expected)
    if len(before) and previous.record.news == news:
        shortfalls, summary = previous.record.shortfalls, previous.summary
    else:
        demand = expected.demand
        entered = plant.count - known.out * (demand.begins[:, None] < known.back)
        demand = demand._replace(available=np.minimum(demand.available, entered))
        decisions = commit(plant, demand, known.state, advice_of(plant, before))
        rows = plan_rows(plant, expected._replace(demand=demand), known.state, decisions)
        oldest = min(known.times.values())
        rows = rows.assign(
            issue_time=issue,
            issued_at=context.started,
            lead_minutes=(rows["valid_time"] - now.floor("min")) // timedelta(minutes=1),
            replay=not live,
            grid_file=fleet.digest(),
            state_time=pd.Timestamp(oldest, unit="s", tz="UTC") if oldest > 0 else None,
            state_origin=max(known.origins.values(), key=ORIGINS.index),
        )
        # The state comes first, so that no plan is ever without one.
        store_state(project, grid, plant, known, demand.available[0], issue, live)
        table, day = Table(project, _TABLE, grid), f"{issue:%Y-%m-%d}"
        table.write(stacked([table.read([day]), rows]), day)
        shortfalls = _shortfalls(plant, rows, demand, inputs.zone)
        summary = {
            "issue time": issue.isoformat(),
            "fuel, litres": round(float(rows["fuel_litres"].sum()), 1),
            "starts": int(rows["starts"].sum()),
        }
    check = Check("feasible", not shortfalls, " ".join(shortfalls) or "The plan meets every rule.")
    problems = shortfalls + problems + export_plan(project, grid, sites[0])
    return StepResult(digest(summary), summary, Advised(news, shortfalls), [], problems, [check])


def update_plan(context: Context, grid: str, previous: StepResult[Advised]) -> StepResult[Advised]:
    """Write and export a grid's plan, if the grid has a file."""
    if grid in context.grids and (fleet := context.project.grid_file(grid)) is not None:
        return _plan(context, grid, fleet, previous)
    for table in ("dispatch_scores", "dispatch_simulations"):
        keep_parts(context.project, table, grid, [])
    problems = [
        f"{path} is not used, because no site has `grid: {name}`. {nearest(name, context.grids)}"
        for name, path in context.project.grid_files().items()
        if name not in context.grids
    ]
    note = f"There is no plan, because there is no file grids/{grid}.yaml."
    checks = [Check("feasible", True, note)]
    return StepResult(digest(None), {}, Advised(), [note], problems, checks, skipped=True)
