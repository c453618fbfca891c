"""Issuing a site's forecasts, now or as of an earlier time."""

from typing import Any

import pandas as pd

from pv_pipeline.errors import WarehouseError
from pv_pipeline.features.grid import issue_times, latest_issue_time
from pv_pipeline.features.history import History
from pv_pipeline.features.learning import bare_framing, learn_framing
from pv_pipeline.forecasting import basis
from pv_pipeline.forecasting.champion import Champion, Recipe
from pv_pipeline.forecasting.issuing import HISTORY_NEEDED, Issued, issue
from pv_pipeline.physics.sun import utc_times
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.catalogue import CHAMPION, OBSERVATIONS, forecast_recipe, outcome_of
from pv_pipeline.stages.exports import export_site
from pv_pipeline.stages.forecast_rows import forecast_rows
from pv_pipeline.stages.promotion import fits_site, served_champions
from pv_pipeline.stages.stage import Check, Context, Outcome, digest
from pv_pipeline.stages.tasks import history_for, site_tasks, task_key
from pv_pipeline.storage.forecast_log import log_forecasts
from pv_pipeline.storage.model_store import has_version, load_champion
from pv_pipeline.storage.tables import stacked


def _trained_champions(context: Context, site: Site, product: str, key: str) -> list[str]:
    """Versions in order of preference: the serving one, those before it, the evaluated one."""
    entries = served_champions(context.project, site.id, key)
    versions = [entry["version"] for entry in entries if entry["fits"] == fits_site(site, product)]
    evaluated = (
        outcome_of(context, site, CHAMPION).data.get(key, {}).get("champions", {}).get("evaluated")
    )
    return (
        [*versions, evaluated]
        if versions and evaluated and has_version(context.project, site.id, evaluated)
        else versions
    )


def _times(context: Context, site: Site, product: str, phase: int) -> pd.DatetimeIndex:
    spec, end = site.forecasts[product], pd.Timestamp(context.as_of or context.started)
    if context.since:
        return issue_times(site, spec, phase, pd.Timestamp(context.since), end)
    return pd.DatetimeIndex([latest_issue_time(site, spec, phase, end)])


def _champion_for(
    context: Context, site: Site, product: str, target: str
) -> tuple[Champion, pd.DatetimeIndex]:
    """The best champion that was trained on nothing after the issue times."""
    key, champion = task_key(product, target), None
    for version in _trained_champions(context, site, product, key):
        champion = load_champion(context.project, site.id, version)
        times = _times(context, site, product, champion.recipe.framing.phase)
        if (times >= pd.Timestamp(champion.recipe.trained_until)).all():
            return champion, times
    if champion and context.as_of:
        raise WarehouseError(
            f"{site.id}: cannot replay {key} as of {times[0]:%Y-%m-%d %H:%M} UTC, because every "
            f"model was trained on later data. Replay from "
            f"{champion.recipe.trained_until:%Y-%m-%d %H:%M} "
            "UTC on, or set split.test_from earlier and run again."
        )
    history, spec = history_for(context, site, []), site.forecasts[product]
    times = _times(context, site, product, bare_framing(history, spec, target).phase)
    until = times[0] if len(times) else pd.Timestamp(context.started)
    return Champion(Recipe(framing=learn_framing(history, spec, target, until))), times


def _issue(
    context: Context, champion: Champion, history: History, times: pd.DatetimeIndex
) -> Issued:
    """A live forecast that lacked good weather at its issue time may use a run fetched since."""
    issued = issue(champion, history, times)
    fallback, causes = basis.read_basis(issued.basis[0])
    lacked = fallback == "older_weather" or {basis.NO_WEATHER, basis.OLD_WEATHER} & set(causes)
    if lacked and context.as_of is None and history.weather:
        late = issue(champion, history, times, pd.Timestamp(context.started))
        if basis.LATE_WEATHER in late.basis[0]:
            return late
    return issued


def _latest_readings(
    context: Context, history: History, target: str, times: pd.DatetimeIndex
) -> pd.Series:
    record = history.records.get(target)
    known = pd.DatetimeIndex(
        record.frame.index[record.frame["known_value"].notna()] if record else [], tz="UTC"
    )
    if latest := outcome_of(context, history.site, OBSERVATIONS).data.get("latest", {}).get(target):
        known = known.union([pd.Timestamp(latest).tz_convert("UTC")])
    return known.to_series().reindex(times, method="ffill")


def _task_rows(
    context: Context,
    site: Site,
    product: str,
    champion: Champion,
    history: History,
    times: pd.DatetimeIndex,
) -> pd.DataFrame:
    issued, target = _issue(context, champion, history, times), champion.recipe.framing.target
    news, leads = issued.cases.weather_news(), issued.cases.leads
    return forecast_rows(
        issued.cases,
        issued.forecast,
        product=product,
        target=target,
        model="champion",
        model_version=champion.version,
        basis=issued.basis,
    ).assign(
        issued_at=context.started,
        replay=context.as_of is not None,
        latest_reading=_latest_readings(context, history, target, times).repeat(leads).array,
        weather_known_at=utc_times(news).where(news > 0).repeat(leads),
    )


def _checks(rows: pd.DataFrame, site: Site) -> list[Check]:
    degraded, stale = [], []
    for row in (
        rows.drop_duplicates(["product", "target"], keep="last").itertuples() if len(rows) else ()
    ):
        key = task_key(row.product, row.target)
        if basis.is_degraded(row.basis):
            degraded.append(f"{key} comes from a fallback ({row.basis}).")
        if basis.STALE_READINGS in row.basis:
            last = (
                ""
                if pd.isna(row.latest_reading)
                else f" since {row.latest_reading.tz_convert(site.clock):%Y-%m-%d %H:%M}"
            )
            stale.append(f"{key} has had no reading{last}. Bring its files up to date.")
    return [
        Check("basis", not degraded, " ".join(degraded) or "No forecast needed a fallback."),
        Check("freshness", not stale, " ".join(stale) or "No readings are overdue."),
    ]


def publish(context: Context, site: Site, previous: Outcome) -> Outcome:
    plans = {task: _champion_for(context, site, *task) for task in site_tasks(site)}
    plans = {task: plan for task, plan in plans.items() if len(plan[1])}
    made_at = previous.data.get("made_at") if context.as_of else context.started.isoformat()
    data: dict[str, Any] = {
        "bases": {},
        "issue_times": {},
        "made_at": made_at,
        "recipe": forecast_recipe(context, site),
    }
    outcome, tables = Outcome(data=data), []
    if plans:
        since = min(times[0] for _, times in plans.values()) - HISTORY_NEEDED
        history = history_for(context, site, [c.recipe.framing for c, _ in plans.values()], since)
    for (product, target), (champion, times) in plans.items():
        key = task_key(product, target)
        if not champion.recipe.framing.solar and champion.recipe.framing.climate is None:
            outcome.problems.append(
                f"{key} cannot be forecast until a source gives readings of it."
            )
            continue
        tables.append(rows := _task_rows(context, site, product, champion, history, times))
        outcome.summary |= {
            f"{key} issue time": times[-1].isoformat(),
            f"{key} basis": rows["basis"].iloc[-1],
            f"{key} model version": champion.version,
            f"{key} mean": float(rows["mean"].mean()),
        }
        outcome.data["issue_times"][key] = times[-1].isoformat()
        outcome.data["bases"][key] = rows["basis"].iloc[-1]
    rows = stacked(tables)
    kept = log_forecasts(context.project, site.id, rows)
    if kept:
        outcome.notes.append("A forecast that was issued live is kept: a replay never replaces it.")
    export_site(context.project, site)
    outcome.checks = _checks(rows, site)
    outcome.version = digest(outcome.summary)
    return outcome
