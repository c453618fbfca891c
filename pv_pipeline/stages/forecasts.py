"""The `forecasts` asset: a site's forecasts, and what they show of its delay and its level."""

import json
from collections.abc import Callable
from functools import partial
from itertools import chain
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import WarehouseError
from pv_pipeline.core.frames import stacked, utc_times
from pv_pipeline.core.messages import Finding, coded, failure_message
from pv_pipeline.core.targets import traits_of
from pv_pipeline.features.history import History
from pv_pipeline.features.level_changes import LevelChange
from pv_pipeline.features.spec_fitting import bare_spec, fit_spec
from pv_pipeline.features.time_axis import issue_times, latest_issue_time
from pv_pipeline.forecasting import basis
from pv_pipeline.forecasting.ensemble import Champion, EnsembleSpec
from pv_pipeline.forecasting.forecast_rows import forecast_rows
from pv_pipeline.forecasting.issuing import Issued, issue
from pv_pipeline.outputs.latest import export_site
from pv_pipeline.physics.capacity import capacity_share
from pv_pipeline.physics.sun import sun_position
from pv_pipeline.sites.fields import format_duration
from pv_pipeline.sites.site import Site, site_tasks, task_key
from pv_pipeline.stages.cache import Check, Context, StepResult, digest
from pv_pipeline.stages.graph import (
    FORECASTS,
    READINGS,
    SiteData,
    config,
    forecast_inputs,
    forecast_settings,
)
from pv_pipeline.stages.operation.failures import Failures
from pv_pipeline.stages.operation.health import has_sound_models
from pv_pipeline.stages.records import Published
from pv_pipeline.stages.training.serving_record import (
    evaluated_version,
    usable_champions,
    write_champions,
)
from pv_pipeline.stages.training.tasks import history_for, neighbours_used
from pv_pipeline.storage.histories import load_long_term, load_records
from pv_pipeline.storage.model_files import DamagedModel, has_version
from pv_pipeline.storage.model_store import load_champion, remembering
from pv_pipeline.storage.owner_status import FORECAST_FIELDS
from pv_pipeline.storage.tables import Table, read_newest

_FEWEST_ARRIVALS, _KEPT_ARRIVALS = 3, 9
# Arrivals that are closer together count once, so that one bad hour does not set the delay.
_APART = pd.Timedelta(hours=6)
_TOLERANCE = 1.25
_LONGEST = pd.Timedelta(days=62)
_LOW_SUN_ZENITH = 80
# Earlier changes that together alter the capacity by less than this factor are not reported.
_NEGLIGIBLE = 1.1

_CLIMATOLOGY_SPAN = pd.Timedelta(days=400)

# Makes a champion's rows at some issue times.
_RowMaker = Callable[[Champion, pd.DatetimeIndex], pd.DataFrame]


def _is_dark(site: Site, first: pd.Timestamp, last: pd.Timestamp) -> bool:
    times = pd.date_range(
        end=last, periods=(last - first) // pd.Timedelta("30min") + 1, freq="30min"
    )
    return bool(
        sun_position(times, site.latitude, site.longitude)["zenith"].min() > _LOW_SUN_ZENITH
    )


def with_arrival(
    before: dict[str, Any], site: Site, key: str, issued: pd.Timestamp, latest: pd.Timestamp
) -> dict[str, Any]:
    """A task's record of arrivals, after a live forecast at which the newest reading was `latest`.

    `ages` has, for each of the last arrivals, the age in seconds of the newest reading at the issue
    time before it. An outage thus counts once, however long it is. `delay` is their median. It
    changes only when it lies well outside their middle half.
    """
    name, _, target = key.rpartition("/")
    product, age = site.forecasts[name], max(issued - latest, pd.Timedelta(0))
    # Many PV loggers write nothing at night.
    if traits_of(target).has_clear_sky and age < pd.Timedelta(days=1):
        if product.issue_at is None and _is_dark(site, issued, issued):
            return before
        age = pd.Timedelta(0) if _is_dark(site, issued - age, issued) else age
    record: dict[str, Any] = {"ages": [], "delay": 0, "counted": None} | before
    is_new = "latest" in before and latest > pd.Timestamp(before["latest"])
    due = not record["counted"] or issued >= pd.Timestamp(record["counted"]) + _APART
    if is_new and due and before["age"] <= _LONGEST.total_seconds():
        record["ages"] = [*record["ages"], before["age"]][-_KEPT_ARRIVALS:]
        record["counted"] = issued.isoformat()
    if (count := len(ages := sorted(record["ages"]))) >= _FEWEST_ARRIVALS:
        low, high = ages[(count - 1) // 4], ages[-1 - (count - 1) // 4]
        if not low / _TOLERANCE <= record["delay"] <= high * _TOLERANCE:
            record["delay"] = ages[count // 2]
    whole_steps = age // product.step * product.step
    return record | {"latest": latest.isoformat(), "age": int(whole_steps.total_seconds())}


def delay_notice(key: str, seconds: int) -> str:
    """The note on a delay that was learned."""
    delay = format_duration(pd.Timedelta(seconds=seconds))
    return coded(
        "delay_learned",
        f"{key}: the newest reading is usually {delay} old at the issue time, so training and "
        f"scores assume that delay. To set it yourself, add `delay: {delay}` to its source.",
    )


def change_notice(
    site: Site, target: str, settled: list[LevelChange], recent: LevelChange | None
) -> str | None:
    """The note on a target's undeclared changes, with the entries that would declare them."""
    changes, traits = sorted([*settled, *([recent] if recent else [])]), traits_of(target)
    if not recent and 1 / _NEGLIGIBLE < prod(factor for _, factor in changes) < _NEGLIGIBLE:
        return None
    starts, factors = map(np.array, zip(*changes, strict=True))
    # A day of the time axis begins in the evening, so its date is that of the next morning.
    days = (utc_times(starts) + pd.Timedelta("12h")).tz_convert(site.zone).strftime("%Y-%m-%d")
    direction = "higher" if factors[-1] > 1 else "lower"
    text = (
        f"{target} has been about {abs(factors[-1] - 1) * 100:.0f} % {direction} since about "
        f"{days[-1]}. The forecasts follow the new level."
    )
    if capacity := traits.capacity_kw(site):
        sizes = capacity * capacity_share(site, target, starts, 1, False) * np.cumprod(factors)
        entries = ", ".join(
            f"{{from: {day}, capacity_kw: {float(f'{size:.3g}'):g}}}"
            for day, size in zip(days, sizes, strict=True)
        )
        text += (
            f" If the plant has changed, add `changes: [{entries}]` under `{traits.plant}` in the "
            "site file, with the true date and capacity. For a fault that will be repaired, use "
            "`availability`."
        )
    return coded("level_change", text)


def _times(context: Context, site: Site, product: str, phase: int) -> pd.DatetimeIndex:
    spec, end = site.forecasts[product], pd.Timestamp(context.as_of or context.started)
    if context.since:
        return issue_times(site, spec, phase, pd.Timestamp(context.since), end)
    return pd.DatetimeIndex([latest_issue_time(site, spec, phase, end)])


def _untrained(
    context: Context, site: Site, product: str, target: str
) -> tuple[Champion, pd.DatetimeIndex]:
    """The fallback models, which need no training, and their issue times.

    Their climatology uses only a meter's last year, so that the work does not grow as a site
    ages.
    """
    project, spec, since = context.project, site.forecasts[product], None
    latest = SiteData(context, site).observations.latest.get(target)
    if latest and target in SiteData(context, site).readings.metered:
        ends = filter(None, (latest, context.since, context.as_of, context.started))
        since = min(map(pd.Timestamp, ends)) - _CLIMATOLOGY_SPAN
    records = load_records(project, site.id, since, [target])
    history = History(site, records, [], {}, load_long_term(project, site))
    times = _times(context, site, product, bare_spec(history, spec, target).phase)
    until = times[0] if len(times) else pd.Timestamp(context.started)
    return Champion(EnsembleSpec(spec=fit_spec(history, spec, target, until))), times


def _forecast_task(
    context: Context, site: Site, product: str, target: str, forecast: _RowMaker
) -> tuple[pd.DataFrame | None, list[Exception]]:
    """Return a task's rows, and the errors of any champions that failed.

    The rows come from the newest champion that runs and was not trained on later data, or else
    from a fallback. They are None if no fallback is possible either.
    """
    key, errors, too_late = task_key(product, target), list[Exception](), []
    serving = [entry["version"] for entry in usable_champions(context.project, site, key)]
    evaluated: list[str] = []
    checked = has_sound_models(context, site)
    for version in chain(serving, evaluated):
        try:
            champion = load_champion(context.project, site.id, version, checked)
            times = _times(context, site, product, champion.ensemble.spec.phase)
            if (times >= (cut_off := pd.Timestamp(champion.ensemble.trained_until))).all():
                return forecast(champion, times), errors
        except Exception as error:
            errors.append(error)
            continue
        too_late.append(cut_off)
        # Its evaluated version has an earlier cut-off, so it may be usable at these times.
        tested = version in serving and evaluated_version(context.project, site.id, version)
        evaluated += [tested] if tested and has_version(context.project, site.id, tested) else []
    if too_late and context.as_of and not errors:
        raise WarehouseError(
            f"{site.id}: cannot replay {key} as of {times[0]:%Y-%m-%d %H:%M} UTC, because every "
            f"model was trained on later data. Replay from {min(too_late):%Y-%m-%d %H:%M} "
            "UTC on, or set split.test_from earlier and run again."
        )
    champion, times = _untrained(context, site, product, target)
    spec = champion.ensemble.spec
    known = spec.traits.physical_weather or spec.climatology or spec.donor or not len(times)
    return forecast(champion, times) if known else None, errors


def _issue(
    context: Context, product: str, champion: Champion, history: History, times: pd.DatetimeIndex
) -> Issued:
    """A live forecast that lacked good weather at its issue time may use a run fetched since."""
    if context.as_of:
        return issue(champion, history, times)
    site, task = history.site, task_key(product, champion.ensemble.spec.target)
    settings = [config(each.site, without=()) for each in (history, *history.neighbours.values())]
    key = digest([champion.version, FORECASTS.version, settings])
    with remembering(context.project, site.id, task, key) as memory:
        issued = issue(champion, history, times, memory=memory)
    fallback, causes = basis.read_basis(issued.basis[0])
    lacked = fallback == "older_weather" or {basis.NO_WEATHER, basis.OLD_WEATHER} & set(causes)
    if lacked and history.weather:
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
    if latest := SiteData(context, history.site).observations.latest.get(target):
        known = known.union([pd.Timestamp(latest).tz_convert("UTC")])
    return known.to_series().reindex(times, method="ffill")


def _task_rows(
    context: Context,
    product: str,
    champion: Champion,
    history: History,
    issued: Issued,
) -> pd.DataFrame:
    times, target = issued.inputs.issue_times, champion.ensemble.spec.target
    news, leads = issued.inputs.weather_news(), issued.inputs.leads
    due = times - pd.Timedelta(seconds=issued.inputs.spec.delay)
    return forecast_rows(
        issued.inputs,
        issued.forecast,
        product=product,
        target=target,
        model="champion",
        model_version=champion.version,
        basis=issued.basis,
    ).assign(
        issued_at=context.started,
        replay=context.as_of is not None,
        latest_reading=_latest_readings(context, history, target, due).repeat(leads).array,
        weather_known_at=utc_times(news).where(news > 0).repeat(leads),
    )


def _checks(rows: pd.DataFrame, site: Site) -> list[Check]:
    degraded, stale = [], []
    for row in rows.drop_duplicates(["product", "target"], keep="last").itertuples():
        key = task_key(row.product, row.target)
        if basis.is_degraded(row.basis):
            degraded.append(f"{key} comes from a fallback ({row.basis}).")
        if basis.STALE_READINGS in row.basis:
            last = row.latest_reading
            since = "" if pd.isna(last) else f" since {last.tz_convert(site.zone):%Y-%m-%d %H:%M}"
            stale.append(f"{key} has had no reading{since}. Bring its files up to date.")
    return [
        Check("basis", not degraded, " ".join(degraded) or "No forecast needed a fallback."),
        Check("freshness", not stale, " ".join(stale) or "No readings are overdue."),
    ]


def _newest(context: Context, site: Site) -> list[dict[str, Any]]:
    """What `status` shows of each task's newest forecast. A replay may be older than that."""
    task = ["product", "target"]
    rows = read_newest(context.project, "forecasts", site.id, task).drop_duplicates(task)
    return json.loads(rows[list(FORECAST_FIELDS)].to_json(orient="records", date_format="iso"))


def _arrivals(
    context: Context, site: Site, before: dict[str, Any], issue_times: dict[str, str]
) -> dict[str, Any]:
    """Each task's record of arrivals, if its readings come from a meter and have no `delay`."""
    if context.as_of:
        return before
    latest, records = SiteData(context, site).observations.latest, {}
    metered = SiteData(context, site).readings.metered
    for product, target in site_tasks(site):
        if target in latest and target in metered and site.delay_of(target) is None:
            key = task_key(product, target)
            records[key] = before.get(key, {})
            if key in issue_times:
                times = map(pd.Timestamp, (issue_times[key], latest[target]))
                records[key] = with_arrival(records[key], site, key, *times)
    return records


def publish(context: Context, site: Site, previous: StepResult[Published]) -> StepResult[Published]:
    """Issue each task's forecast.

    If a champion fails, the previous one is used, and then a fallback. A task that gets no
    forecast because of an error is listed in `failures`.
    """
    before, record = previous.record, Published(recipe=forecast_settings(context, site))
    record.made_at = before.made_at if context.as_of else context.started.isoformat()
    readings = context.result(READINGS, site).fingerprint
    record.readings = before.readings if context.as_of and not site.replay_at else readings
    result, tables, failures = StepResult(record=record), [], Failures()

    recent: dict[object, History] = {}
    changes: dict[str, str] = {}
    plants: dict[str, Finding] = {}

    def forecast(product: str, champion: Champion, times: pd.DatetimeIndex) -> pd.DataFrame:
        if not len(times):
            return pd.DataFrame()
        spec = champion.ensemble.spec
        needs = (*neighbours_used([spec]), spec.weather_neighbours, spec.delay, times[0].date())
        if needs not in recent:
            recent[needs] = history_for(context, site, [spec], times[0])
        parts = [(recent[needs], times)]
        if context.as_of:
            from pv_pipeline.stages.ingestion.replays import split_by_arrivals

            parts = split_by_arrivals(context, recent[needs], times)
        return stacked(rows_from(product, champion, *part) for part in parts)

    def rows_from(
        product: str, champion: Champion, history: History, times: pd.DatetimeIndex
    ) -> pd.DataFrame:
        spec, issued = champion.ensemble.spec, _issue(context, product, champion, history, times)
        settled = list(issued.inputs.spec.level_changes)
        if notice := change_notice(site, spec.target, settled, issued.change):
            changes[spec.target] = notice
            if issued.change and spec.traits.plant:
                plants[spec.target] = Finding("note", "level_change", notice, "drift", spec.target)
        return _task_rows(context, product, champion, history, issued)

    write_champions(context.project, site.id, {})
    for product, target in site_tasks(site):
        with failures.of(key := task_key(product, target)):
            rows, errors = _forecast_task(
                context, site, product, target, partial(forecast, product)
            )
            if rows is None:
                problem = f"{key} cannot be forecast until a source gives readings of it."
                result.problems.append(coded("no_readings", problem))
            if rows is None or rows.empty:
                continue
            if errors:
                damaged = isinstance(errors[0], DamagedModel)
                cause = basis.DAMAGED_MODEL if damaged else basis.FAILED_MODEL
                rows["basis"] = [basis.without_champion(each, cause) for each in rows["basis"]]
                result.problems.append(failure_message(errors[0], key))
                record.retry = True
            tables.append(rows)
            last = rows.iloc[-1]
            result.summary |= {
                f"{key} issue time": last["issue_time"].isoformat(),
                f"{key} basis": last["basis"],
                f"{key} model version": last["model_version"],
                f"{key} mean": float(rows["mean"].mean()),
            }
            record.issue_times[key] = last["issue_time"].isoformat()
            record.bases[key] = last["basis"]
    result.failures = failures.messages(bool(tables))
    rows = stacked(tables)
    if len(Table(context.project, "forecasts", site.id).issue(rows, ["product", "target"])):
        result.notes.append("A forecast that was issued live is kept: a replay never replaces it.")
    record.latest = _newest(context, site)
    arrivals = _arrivals(context, site, before.arrivals, record.issue_times)
    delays = {key: each["delay"] for key, each in arrivals.items() if each.get("delay")}
    record.arrivals, record.delays = arrivals, delays
    result.findings += plants.values()
    result.notes += [*map(delay_notice, delays, delays.values()), *changes.values()]
    result.problems += result.failures + export_site(context.project, site)
    result.checks = _checks(rows, site)
    record.inputs = None if context.as_of else forecast_inputs(context, site)
    result.version = digest(result.summary)
    return result
