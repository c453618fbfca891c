"""Scoring issued forecasts as measurements arrive, and watching for drift."""

import numpy as np
import pandas as pd

from pv_pipeline.evaluation.metrics import rmse
from pv_pipeline.features.grid import Grid
from pv_pipeline.features.history import Record
from pv_pipeline.physics.sun import epoch_seconds
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.catalogue import OBSERVATIONS, outcome_of
from pv_pipeline.stages.promotion import current_champion
from pv_pipeline.stages.stage import Check, Context, Outcome, digest
from pv_pipeline.stages.tasks import site_tasks, task_key
from pv_pipeline.storage.forecast_log import read_issued
from pv_pipeline.storage.histories import load_records
from pv_pipeline.storage.model_store import load_champion
from pv_pipeline.storage.tables import merge_rows, stacked

# Files that come late are still scored, and a backlog is scored from where scoring stopped.
_RESCORED = pd.Timedelta(days=21)
_DRIFT_DAYS = 14
_DRIFT_MIN_DAYS = 7
_DRIFT_RMSE = 1.6
_DRIFT_BIAS = 0.6


def _observed(rows: pd.DataFrame, record: Record, step: int) -> np.ndarray:
    seconds = epoch_seconds(rows["valid_time"])
    grid = Grid(int(seconds.min()), step, int(np.ptp(seconds)) // step + 1)
    return grid.resample(record, record.observed())[(seconds - grid.start) // step]


def _daily_scores(rows: pd.DataFrame, site: Site) -> pd.DataFrame:
    error = rows["mean"] - rows["observed"]
    inside = rows["observed"].between(rows["q10"], rows["q90"]).where(rows["q95"] > 0)
    local = rows["issue_time"].dt.tz_convert(site.clock).dt.date
    parts = pd.DataFrame(
        {
            "rmse": error**2,
            "mae": (rows["q50"] - rows["observed"]).abs(),
            "mbe": error,
            "coverage_80": 100 * inside.astype(float),
            "champion_share": 100 * rows["basis"].str.startswith("champion"),
        }
    ).groupby(local)
    daily = parts.mean().assign(count=parts.size(), rmse=lambda scores: np.sqrt(scores["rmse"]))
    days = pd.DatetimeIndex(daily.index).tz_localize(
        site.clock, nonexistent="shift_forward", ambiguous=np.ones(len(daily), bool)
    )
    return daily.assign(day=days.tz_convert("UTC")).reset_index(drop=True)


def _drift(context: Context, site: Site, key: str, rows: pd.DataFrame) -> str | None:
    """Whether the serving champion's latest errors are far above those of its validation."""
    if (entry := current_champion(context.project, site.id, key)) is None:
        return None
    rows = rows[(rows["model_version"] == entry["version"]) & (rows["basis"] == "champion")]
    rows = rows[rows["issue_time"] > rows["issue_time"].max() - pd.Timedelta(days=_DRIFT_DAYS)]
    if rows["issue_time"].dt.floor("D").nunique() < _DRIFT_MIN_DAYS:
        return None
    expected = load_champion(context.project, site.id, entry["version"]).recipe.validation_rmse
    errors = rows["mean"] - rows["observed"]
    recent, bias = rmse(errors), errors.mean()
    if expected is None or recent is None:
        return None
    if recent <= _DRIFT_RMSE * expected and abs(bias) <= _DRIFT_BIAS * expected:
        return None
    return (
        f"{key} has drifted: RMSE {recent:.4g} and bias {bias:.4g} lately, against an RMSE of "
        f"{expected:.4g} in validation. It will be retrained."
    )


def score_issued(context: Context, site: Site, previous: Outcome) -> Outcome:
    project, now = context.project, pd.Timestamp(context.started)
    latest = outcome_of(context, site, OBSERVATIONS).data.get("latest", {})
    reached = min(now, pd.Timestamp(max(latest.values(), default=now)))
    starts = [reached, previous.data.get("reached"), context.since, context.as_of]
    start = min(pd.Timestamp(moment) for moment in starts if moment) - _RESCORED
    start = (
        start.tz_convert(site.clock)
        .floor("D", nonexistent="shift_forward", ambiguous=True)
        .tz_convert("UTC")
    )
    issued = read_issued(project, "forecasts", site.id, start, now)
    # Hours already past when a late forecast's weather arrived were no forecast at all.
    issued = issued[~(issued["valid_time"] <= issued["weather_known_at"])]
    records = load_records(project, site.id, start, set(issued["target"])) if len(issued) else {}
    summary, tables, drifted = {}, [], {}
    for product, target in site_tasks(site):
        rows = issued[(issued["product"] == product) & (issued["target"] == target)]
        if rows.empty or target not in records:
            continue
        step = int(site.forecasts[product].step.total_seconds())
        rows = rows.assign(observed=_observed(rows, records[target], step)).dropna(
            subset="observed"
        )
        if rows.empty:
            continue
        key = task_key(product, target)
        tables.append(_daily_scores(rows, site).assign(product=product, target=target))
        summary[f"{key} recent RMSE"] = rmse(rows["mean"] - rows["observed"])
        if message := _drift(context, site, key, rows):
            drifted[key] = message
    merge_rows(project, "live_scores", site.id, stacked(tables))
    check = Check("drift", not drifted, " ".join(drifted.values()) or "No drift was found.")
    data = {"drifted": sorted(drifted), "reached": reached.isoformat()}
    return Outcome(digest(summary), summary, data, checks=[check])
