"""The `dispatch_plans` asset: a plan for a grid's gensets, and a simulation of what it is worth."""

from datetime import timedelta, tzinfo

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import stacked
from pv_pipeline.forecasting.basis import GridFault
from pv_pipeline.forecasting.grid.commitment import Demand, State, at_rest, battery_of, commit
from pv_pipeline.forecasting.grid.dispatch import plan_rows, serve, tolerance_kw
from pv_pipeline.forecasting.grid.simulation import LONGEST_PLAN, demand_of, simulate
from pv_pipeline.outputs.latest import export_plan
from pv_pipeline.sites.fields import format_figure, nearest
from pv_pipeline.sites.grid_file import LONGEST_MIN_UP, GridFile
from pv_pipeline.stages.cache import Check, Context, StepResult, digest
from pv_pipeline.stages.grids.grid_steps import usual_fleet, valid_grid_file
from pv_pipeline.storage.forecast_log import read_issued
from pv_pipeline.storage.tables import keep_parts, read_table, write_part

_TABLE = "dispatch_plans"
_PERIODS_NAMED = 3
_NOTABLE_GAP = 0.01


def _best_product(totals: pd.DataFrame) -> pd.DataFrame:
    """The rows of the product that leaves out the fewest sites, and then looks furthest ahead."""
    net = totals[(totals["quantity"] == "net_load") & totals["mean"].notna()]
    if net.empty:
        return net
    left_out = net["basis"].str.count(GridFault.LEFT_OUT) if "basis" in net else 0
    ranked = net.assign(left_out=left_out).sort_values(
        ["left_out", "lead_minutes", "product"], ascending=[True, False, True]
    )
    return totals[totals["product"] == ranked["product"].iloc[0]]


def _state(fleet: GridFile, earlier: pd.DataFrame, issue: pd.Timestamp, step: timedelta) -> State:
    """The plant at an issue time, if the earlier plans were followed."""
    past = earlier[earlier["valid_time"] <= issue].sort_values("issue_time")
    past = past.drop_duplicates(["unit", "valid_time"], keep="last")
    now, state = past[past["valid_time"] == issue].set_index("unit"), at_rest(fleet)
    if now.empty:
        return state
    names, battery = [generator.name for generator in fleet.generators], battery_of(fleet)
    ends = pd.date_range(end=issue, periods=LONGEST_MIN_UP // step, freq=step)
    starts = past.pivot(index="unit", columns="valid_time", values="starts")
    charge = now["charge_kwh"].max()
    if battery.charge is not None or pd.isna(charge):
        charge = state.charge
    return State(
        now["running"].reindex(names).fillna(0).to_numpy(int),
        starts.reindex(index=names, columns=ends).fillna(0).to_numpy(int),
        np.clip(charge, battery.min_charge * battery.energy_kwh, battery.energy_kwh),
    )


def _shortfalls(fleet: GridFile, rows: pd.DataFrame, demand: Demand, zone: tzinfo) -> list[str]:
    """Say when a plan breaks a rule, and by how much."""
    unserved, curtailed = (rows[rows["kind"] == kind] for kind in ("unserved", "curtailed"))
    ends = pd.DatetimeIndex(unserved["valid_time"]).tz_convert(zone)
    dumped = -curtailed["power_kw"].to_numpy() - demand.curtailable
    running = rows.groupby("valid_time")["running"].sum().to_numpy()
    faults = {
        "Demand cannot be met {when}, by up to {most} kW.": unserved["power_kw"].to_numpy(),
        "The reserve cannot be held {when}, by up to {most} kW.": unserved["reserve_kw"].to_numpy(),
        "The gensets' minimum load exceeds demand {when}, by up to {most} kW.": np.where(
            dumped > tolerance_kw(fleet), dumped, 0
        ),
        "Fewer gensets than min_running can run {when}.": fleet.min_running - running,
    }
    messages = []
    for text, amount in faults.items():
        edges = np.flatnonzero(np.diff(amount > 0, prepend=False, append=False)).reshape(-1, 2)
        periods = [
            f"from {ends[first] - demand.step:%Y-%m-%d %H:%M} to {ends[after - 1]:%Y-%m-%d %H:%M}"
            for first, after in edges[:_PERIODS_NAMED]
        ]
        periods += [f"{len(edges) - len(periods)} more times"] * (len(edges) > len(periods))
        if periods:
            when, most = " and ".join(periods), format_figure(amount.max())
            messages.append(text.format(when=when, most=most))
    return messages


def _plan(context: Context, grid: str, fleet: GridFile, zone: tzinfo) -> StepResult:
    """Plan for the newest net load, as far ahead as that has no gap."""
    project, end = context.project, pd.Timestamp(context.as_of or context.started)
    recent = read_issued(project, "net_load", grid, end - pd.Timedelta(days=2), end)
    newest = recent[
        recent["issue_time"] == recent.groupby("product")["issue_time"].transform("max")
    ]
    totals = _best_product(newest)
    wide = totals.pivot(index="valid_time", columns="quantity")
    if len(totals):
        ahead = wide.index - totals["issue_time"].iloc[0] <= LONGEST_PLAN
        wide = wide[wide["mean"]["net_load"].notna().cummin() & ahead]
    if wide.empty:
        why = "there is no forecast of net load. Give each of the grid's sites a forecast"
        return StepResult(problems=[f"No plan was made, because {why}, and one of them `load`."])
    first, ends = totals.iloc[0], pd.DatetimeIndex(wide.index)
    issue, step = first["issue_time"], ends[0] - first["issue_time"]
    stored = read_issued(project, _TABLE, grid, issue - LONGEST_MIN_UP, issue)
    same_time = stored["issue_time"] == issue
    if context.as_of and not stored["replay"][same_time].all():
        return StepResult(notes=["A plan that was issued live is kept."])
    demand = demand_of(fleet, wide["mean"], wide["reserve_up"]["net_load"].to_numpy(), step, zone)
    state = _state(fleet, stored[~same_time & (stored["product"] == first["product"])], issue, step)
    plan = commit(fleet, demand, state)
    rows = plan_rows(fleet, demand, state, serve(fleet, demand, state, plan), ends).assign(
        product=first["product"],
        issue_time=issue,
        lead_minutes=lambda rows: (rows["valid_time"] - issue) // pd.Timedelta(minutes=1),
        replay=bool(first["replay"]) or context.as_of is not None,
    )
    month = f"{issue:%Y-%m}"
    others = read_table(project, _TABLE, grid, [month], filters=[("issue_time", "!=", issue)])
    write_part(project, _TABLE, grid, stacked([others, rows]), month)
    problems = _shortfalls(fleet, rows, demand, zone)
    check = Check("feasible", not problems, " ".join(problems) or "The plan meets every rule.")
    if GridFault.LEFT_OUT in first["basis"]:
        problems.append(
            f"The plan is for only a part of the grid: {first['basis']}. Give all its sites a "
            "product with the same step and issue_at."
        )
    summary = {
        "issue time": issue.isoformat(),
        "fuel, litres": round(float(rows["fuel_litres"].sum()), 1),
        "starts": int(rows["starts"].sum()),
    }
    notes = [f"The solver stopped early. A better plan may save up to {plan.gap:.1%} of the fuel."]
    notes *= check.passed and plan.gap > _NOTABLE_GAP
    return StepResult(summary=summary, notes=notes, problems=problems, checks=[check])


def score_plans(context: Context, grid: str, previous: StepResult) -> StepResult:
    """Write `dispatch_scores`, if the grid has a valid file."""
    project, sites = context.project, context.grids.get(grid)
    keep_parts(project, "dispatch_scores", grid, [])
    if not sites or (fleet := valid_grid_file(context, grid)) is None:
        return StepResult(digest(None))
    totals = _best_product(read_table(project, "net_load_backtests", grid))
    scores = simulate(
        usual_fleet(fleet), totals, sites[0].zone, lambda t: context.progress(f"grid {grid}: {t}")
    )
    write_part(project, "dispatch_scores", grid, scores)
    return StepResult(digest(scores.to_numpy().tolist()))


def update_plan(context: Context, grid: str, previous: StepResult) -> StepResult:
    """Write a grid's plan, if the grid has a file."""
    sites = context.grids.get(grid)
    if not sites or (fleet := context.project.grid_file(grid)) is None:
        keep_parts(context.project, "dispatch_scores", grid, [])
        grids = {site.grid for site in context.sites.values() if site.grid}
        problems = [
            f"{path} is not used, because no site has `grid: {name}`. {nearest(name, grids)}"
            for name, path in context.project.grid_files().items()
            if name not in grids
        ]
        note = f"There is no plan, because there is no file grids/{grid}.yaml."
        checks = [Check("feasible", True, note)]
        return StepResult(
            digest(None), notes=[note], problems=problems, checks=checks, skipped=True
        )
    result = _plan(context, grid, fleet, sites[0].zone)
    result.problems += export_plan(context.project, grid, sites[0])
    result.version = digest(result.summary)
    result.checks = result.checks or [Check("feasible", not result.problems, "No plan was made.")]
    return result
