"""The `live_scores` asset: score issued forecasts as measurements arrive, and detect drift."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds, stacked
from pv_pipeline.core.messages import Finding
from pv_pipeline.core.targets import traits_of
from pv_pipeline.evaluation.metrics import flagged_intervals, rmse
from pv_pipeline.features.history import Record
from pv_pipeline.features.time_axis import TimeAxis
from pv_pipeline.physics.capacity import capacity_share
from pv_pipeline.sites.site import Site, site_tasks, task_key
from pv_pipeline.stages.cache import Check, Context, StepResult, digest
from pv_pipeline.stages.graph import SiteData
from pv_pipeline.stages.operation.failures import Failures
from pv_pipeline.stages.records import Scored
from pv_pipeline.stages.training.serving_record import evaluated_version, read_champions
from pv_pipeline.storage.histories import load_records
from pv_pipeline.storage.model_files import find_card
from pv_pipeline.storage.model_store import load_ensemble
from pv_pipeline.storage.tables import Table, monthly_parts, read_issued

_TABLE = "live_scores"
# This many days before the last scored reading are scored again, because files may arrive late.
_RESCORED = pd.Timedelta(days=21)
_AT_ONCE = pd.Timedelta(days=31)
_DRIFT_DAYS = 14
_DRIFT_MIN_DAYS = 7
_DRIFT_RMSE = 1.6
_DRIFT_BIAS = 0.6


def _observed(rows: pd.DataFrame, record: Record, step: int) -> np.ndarray:
    seconds = epoch_seconds(rows["valid_time"])
    axis = TimeAxis(int(seconds.min()), step, int(np.ptp(seconds)) // step + 1)
    return axis.resample(record, record.observed())[(seconds - axis.start) // step]


def _daily_scores(rows: pd.DataFrame, site: Site, target: str) -> pd.DataFrame:
    if rows.empty:
        return pd.DataFrame()
    mean, observed, q10, q50, q90, q95 = (
        rows[name].to_numpy() for name in ("mean", "observed", "q10", "q50", "q90", "q95")
    )
    counted = q95 > 0 if traits_of(target).daylight_only else np.ones(len(rows), bool)
    local = rows["issue_time"].dt.tz_convert(site.zone).dt.tz_localize(None).to_numpy("M8[D]")
    dates, day = np.unique(local, return_inverse=True)
    count, covered = np.bincount(day), np.bincount(day, counted)
    inside = np.bincount(day, counted & (observed >= q10) & (observed <= q90))
    scores = {
        "rmse": np.sqrt(np.bincount(day, (mean - observed) ** 2) / count),
        "mae": np.bincount(day, np.abs(q50 - observed)) / count,
        "mbe": np.bincount(day, mean - observed) / count,
        "coverage_80": 100 * inside / np.maximum(covered, 1),
        "champion_share": 100 * np.bincount(day, rows["basis"].str.startswith("champion")) / count,
        "count": count,
    }
    # A day is scored only after some of its daylight has been measured.
    daily = pd.DataFrame(scores, dates)[covered > 0]
    days = pd.DatetimeIndex(daily.index).tz_localize(
        site.zone, nonexistent="shift_forward", ambiguous=np.ones(len(daily), bool)
    )
    return daily.assign(day=days.tz_convert("UTC")).reset_index(drop=True)


def _drift(context: Context, site: Site, key: str, rows: pd.DataFrame) -> str | None:
    """Return a message if the serving champion's recent errors far exceed its validation's.

    Its replays count here, because it was not trained on their days either. A dead logger's
    zeros do not.
    """
    entry = next(iter(read_champions(context.project, site.id).get(key, [])), None)
    if entry is None or find_card(context.project, site.id, entry["version"]) is None:
        return None
    rows = rows[(rows["model_version"] == entry["version"]) & (rows["basis"] == "champion")]
    rows = rows[~rows["flagged"]]
    rows = rows[rows["issue_time"] > rows["issue_time"].max() - pd.Timedelta(days=_DRIFT_DAYS)]
    if rows["issue_time"].dt.floor("D").nunique() < _DRIFT_MIN_DAYS:
        return None
    ensemble = load_ensemble(context.project, site.id, entry["version"])
    expected = ensemble.validation_rmse
    # A plant that has grown since its validation ended has larger errors, without any drift.
    tested = evaluated_version(context.project, site.id, entry["version"])
    card = find_card(context.project, site.id, tested) if tested else None
    validated = pd.Timestamp(card["trained_until"] if card else ensemble.trained_until)
    ends = np.r_[validated.timestamp(), epoch_seconds(rows["valid_time"])]
    share = capacity_share(site, ensemble.spec.target, ends, ensemble.spec.step, in_service=False)
    errors = (rows["mean"] - rows["observed"]) * share[0] / share[1:]
    recent, bias = rmse(errors), errors.mean()
    if expected is None or recent is None:
        return None
    if recent <= _DRIFT_RMSE * expected and abs(bias) <= _DRIFT_BIAS * expected:
        return None
    return (
        f"{key} has drifted: RMSE {recent:.4g} and bias {bias:.4g} recently, against an RMSE of "
        f"{expected:.4g} in validation. It will be retrained."
    )


def _day_start(site: Site, moment: pd.Timestamp) -> pd.Timestamp:
    local = moment.tz_convert(site.zone)
    return local.floor("D", nonexistent="shift_forward", ambiguous=True).tz_convert("UTC")


def _measured_forecasts(
    context: Context, site: Site, product: str, target: str, start: pd.Timestamp, end: pd.Timestamp
) -> Iterator[pd.DataFrame]:
    """Yield the forecasts issued from `start` to `end` that have a measurement.

    Each frame holds whole local days, and at most a month of them.
    """
    record = load_records(context.project, site.id, start, [target]).get(target)
    step = int(site.forecasts[product].step.total_seconds())
    while record and start <= end:
        stop = _day_start(site, start + _AT_ONCE)
        last = min(stop - pd.Timedelta(seconds=1), end)
        rows = read_issued(
            context.project, "forecasts", site.id, start, last, product=product, target=target
        )
        # Hours that had already passed when a late forecast's weather arrived are not scored.
        rows = rows[~(rows["valid_time"] <= rows["weather_known_at"])]
        if len(rows):
            flagged = flagged_intervals(record, epoch_seconds(rows["valid_time"]), step)
            rows = rows.assign(observed=_observed(rows, record, step), flagged=flagged)
            yield rows.dropna(subset="observed")
        start = stop


def score_issued(context: Context, site: Site, previous: StepResult[Scored]) -> StepResult[Scored]:
    """Score the forecasts that were issued live.

    A task that has not been scored yet is scored from the site's first forecast.
    """
    now = pd.Timestamp(context.started)
    latest = SiteData(context, site).observations.latest
    months = monthly_parts(context.project, "forecasts", site.id)
    scored, failures = previous.record.scored, Failures()
    summary, drifted = {}, {}
    for product, target in site_tasks(site) if months else ():
        key, names = task_key(product, target), {"product": product, "target": target}
        if target not in latest:
            continue
        end = min(now, pd.Timestamp(latest[target]))
        first = pd.Timestamp(f"{months[0]}-01", tz="UTC")
        marks = [end, scored.get(key, first), context.since, context.as_of]
        start = _day_start(site, min(pd.Timestamp(mark) for mark in marks if mark) - _RESCORED)
        # A meter that stopped long ago has nothing more to score.
        if scored.get(key) == end.isoformat() and now - end > _RESCORED and not context.as_of:
            continue
        with failures.of(key):
            tables, recent = [], pd.DataFrame()
            for rows in _measured_forecasts(context, site, product, target, start, end):
                tables.append(_daily_scores(rows[~rows["replay"]], site, target).assign(**names))
                recent = stacked([recent, rows])
                if len(recent):
                    recent = recent[recent["issue_time"] > recent["issue_time"].max() - _RESCORED]
            Table(context.project, _TABLE, site.id).replace_from(
                start, stacked(tables), "day", **names
            )
            if len(recent) and len(live := recent[~recent["replay"]]):
                summary[f"{key} recent RMSE"] = rmse(live["mean"] - live["observed"])
            if len(recent) and (message := _drift(context, site, key, recent)):
                drifted[key] = message
            scored[key] = end.isoformat()
    check = Check("drift", not drifted, " ".join(drifted.values()) or "No drift was found.")
    alerts = [Finding("warning", "drift", check.message, "drift")] if drifted else []
    problems = failures.messages(len(failures) < len(site_tasks(site)))
    return StepResult(
        digest(summary),
        summary,
        Scored(sorted(drifted), scored),
        problems=problems,
        checks=[check],
        findings=alerts,
    )
