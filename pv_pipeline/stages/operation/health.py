"""Work out each site's and grid's `Status`, and the project's, without reading a table."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

from pv_pipeline.core.errors import PipelineError, describe
from pv_pipeline.core.messages import Finding
from pv_pipeline.forecasting.basis import is_degraded
from pv_pipeline.models.registry import MODELS
from pv_pipeline.outputs.webhook import Alert, post_alerts, project_alerts
from pv_pipeline.sites.site import Site, site_tasks, task_key
from pv_pipeline.stages import graph
from pv_pipeline.stages.cache import Context, Step, Subject, digest
from pv_pipeline.stages.operation.planner import Trigger, plan
from pv_pipeline.stages.training.serving_record import RECORD, fitting_champions
from pv_pipeline.storage.model_files import find_fault, with_members
from pv_pipeline.storage.owner_status import (
    FORECAST_FIELDS,
    Status,
    overdue_at,
    read_status,
    write_status,
)
from pv_pipeline.storage.paths import file_stamp, latest_file, models_folder, safe_name, state_file
from pv_pipeline.storage.state import is_damaged

# A status has two parts, so that a night need not look at the training again.
_NIGHT, _TRAINING = "night", "training"
_NIGHT_STEPS = (*graph.NEW_DATA, *graph.PUBLICATION)
_GRID_STEPS = (*graph.GRID_STEPS, *graph.GRID_EVALUATION)


def model_steps(site: Site) -> list[Step[Any]]:
    """Return the steps from training to scores."""
    return [*map(graph.training, graph.wanted_models(site)), *graph.EVALUATION]


def _training_steps(site: Site) -> list[Step[Any]]:
    return [step for step in (*graph.PREPARATION, *model_steps(site)) if step not in _NIGHT_STEPS]


def latest_forecasts(context: Context, site: Site) -> dict[str, dict[str, Any]]:
    """Return the `FORECAST_FIELDS` of each task's newest forecast, with times as ISO text."""
    rows = graph.SiteData(context, site).forecasts.latest
    if rows is None:
        # The record is lost, or is from an earlier release.
        with suppress(OSError, ValueError, KeyError, TypeError):
            export = json.loads(latest_file(context.project, "sites", site.id, "json").read_bytes())
            rows = [{name: row[name] for name in FORECAST_FIELDS} for row in export["rows"]]
    return {
        task_key(row["product"], row["target"]): row
        for row in rows or ()
        if (row["product"], row["target"]) in site_tasks(site)
    }


def _alert(kind: str, step: str, text: str, subject: str = "") -> Finding:
    return Finding(
        "error" if kind == "failures" else "warning", kind, text, kind, subject, "", step
    )


def _damaged_record(context: Context, owner: str, name: str, step: str) -> Iterator[Finding]:
    if is_damaged(path := state_file(context.project, owner, name)):
        yield _alert(
            "damage", step, f"{path} is damaged. `pv-pipeline run` rebuilds it.", path.name
        )


def _step_findings(
    context: Context, subject: Subject, steps: Iterable[Step[Any]]
) -> Iterator[Finding]:
    for step in steps:
        name, result = step.name, context.result(step, subject)
        if result.error:
            yield _alert("failures", name, f"{name} failed: {result.error}")
            continue
        if result.fingerprint is None:
            yield from _damaged_record(context, step.owner_of(subject), name, name)
        for found in result.findings:
            failed = found.text in result.failures
            text = f"{name} failed for {found.text}" if failed else found.text
            yield found._replace(text=text, step=name)


def _serving_versions(context: Context, site: Site) -> dict[str, list[str]]:
    """Return each task's serving champion and its members."""
    return {
        key: with_members(context.project, site.id, entry["version"])
        for key in (task_key(*task) for task in site_tasks(site))
        for entry in fitting_champions(context.project, site, key)[:1]
    }


def _model_findings(context: Context, site: Site) -> Iterator[Finding]:
    yield from _damaged_record(context, site.id, RECORD, graph.CHAMPION.name)
    yield from _damaged_record(context, site.id, "tasks", graph.PLAN.name)
    for key, versions in _serving_versions(context, site).items():
        if bad := next((v for v in versions if find_fault(context.project, site.id, v)), None):
            text = f"{key}: the model {bad} is damaged. `pv-pipeline run` trains another."
            yield _alert("damage", graph.CHAMPION.name, text, key)


def _add_forecasts(context: Context, site: Site, status: Status) -> None:
    latest, step = latest_forecasts(context, site), graph.FORECASTS.name
    status.forecasts, status.deadlines = [], []
    for product, target in site_tasks(site):
        if (row := latest.get(key := task_key(product, target))) is None:
            status.findings.append(_alert("overdue", step, f"{key} has no forecast yet.", key))
            continue
        issued = datetime.fromisoformat(row["issue_time"])
        deadline = overdue_at(site, product, issued)
        status.forecasts.append(row | {"issue_time": issued.astimezone(site.zone).isoformat()})
        status.deadlines.append(deadline.isoformat() if deadline else None)
        if is_degraded(row["basis"]):
            status.findings.append(_alert("fallbacks", step, f"{key}: {row['basis']}", key))


def _stamp(context: Context, paths: list[str]) -> str:
    root = str(context.project.root)
    return digest([len(MODELS), [file_stamp(f"{root}/{path}") for path in paths]])


def _watch(context: Context, status: Status, part: str, records: list[str], *more: str) -> None:
    """Note what a part is worked out from. This comes first, so that no later change is missed."""
    states = [f"warehouse/state/{safe_name(status.owner)}/{record}.json" for record in records]
    status.sources[part] = [*states, *more]
    status.stamps[part] = _stamp(context, status.sources[part])


def _yaml(folder: str, name: str) -> list[str]:
    return [f"{folder}/{name}.{end}" for end in ("yaml", "yml")]


def _add_training(context: Context, site: Site, status: Status) -> None:
    project, steps = context.project, _training_steps(site)
    folders = {name.rpartition("/")[0] for s in steps for name in context.result(s, site).files}
    models = [
        path.relative_to(project.root).as_posix()
        for versions in _serving_versions(context, site).values()
        for version in versions
        for path in (models_folder(project, site.id) / version).glob("*")
    ]
    outputs = [f"warehouse/{name}" for name in sorted(folders) if not name.startswith("state/")]
    records = [graph.SITE_FILE.name, RECORD, "tasks", *(step.name for step in steps)]
    _watch(
        context,
        status,
        _TRAINING,
        records,
        "settings.yaml",
        *_yaml("sites", site.id),
        *outputs,
        *models,
    )
    status.findings += [*_step_findings(context, site, steps), *_model_findings(context, site)]
    # An error in planning, such as invalid settings, is an alert of its own.
    runs = plan(context, [site.id], Trigger.CHANGES, errors={})
    status.untrained = any(run.kind != "forecast" and not run.for_new_data for run in runs)


def _add_night(context: Context, site: Site, status: Status) -> None:
    _watch(context, status, _NIGHT, [step.name for step in (*_NIGHT_STEPS, graph.PLAN)])
    status.findings += _step_findings(context, site, _NIGHT_STEPS)
    _add_forecasts(context, site, status)
    with suppress(PipelineError):
        status.retraining_due = graph.retraining_due(context, site)


def _site_status(context: Context, site_id: str, trained: Status | None) -> Status:
    """`trained` is an earlier status whose part on the training still holds."""
    status = Status(site_id)
    try:
        site: Site | None = context.project.site(site_id)
    except (PipelineError, OSError) as error:
        status.findings.append(_alert("failures", "site_file", describe(error), "site file"))
        site = context.sites.get(site_id)
    if site is None:
        return replace(status, usable=False)
    status.grid = site.grid
    if trained:
        names = {step.name for step in _training_steps(site)}
        status.findings += [found for found in trained.findings if found.step in names]
        status.untrained = trained.untrained
        status.sources, status.stamps = dict(trained.sources), dict(trained.stamps)
    for add in (_add_night,) if trained else (_add_night, _add_training):
        try:
            add(context, site, status)
        except Exception as error:
            status.findings.append(_alert("failures", "status", describe(error)))
            status.sources, status.stamps = {}, {}
    return status


def _grid_status(context: Context, grid: str) -> Status:
    status = Status(f"grid {grid}")
    _watch(context, status, _NIGHT, [step.name for step in _GRID_STEPS])
    _watch(context, status, _TRAINING, [], *_yaml("grids", grid))
    status.findings += _step_findings(context, grid, _GRID_STEPS)
    try:
        context.project.grid_file(grid)
    except (PipelineError, OSError) as error:
        if not any(describe(error) in found.text for found in status.findings):
            status.findings.append(_alert("failures", "dispatch_plans", describe(error)))
    return status


def _holds(context: Context, status: Status, part: str) -> bool:
    return part in status.stamps and status.stamps[part] == _stamp(context, status.sources[part])


def has_sound_models(context: Context, site: Site) -> bool:
    """Return whether the serving models were found sound, and have not been written since."""
    stored = read_status(context.project, site.id)
    if stored is None or any(found.alert == "damage" for found in stored.findings):
        return False
    return _holds(context, stored, _TRAINING)


def status_of(context: Context, subject: str, is_grid: bool = False, store: bool = False) -> Status:
    """Return the status of a site or a grid. What changed since the last run is worked out again.

    With `store`, that is also written, unless the disk refuses it.
    """
    stored = read_status(context.project, f"grid {subject}" if is_grid else subject)
    trained = stored if stored and _holds(context, stored, _TRAINING) else None
    if trained and _holds(context, trained, _NIGHT):
        return trained
    status = _grid_status(context, subject) if is_grid else _site_status(context, subject, trained)
    status.findings = list(dict.fromkeys(f._replace(owner=status.owner) for f in status.findings))
    if store and status.usable:
        with suppress(OSError):
            write_status(context.project, status)
    return status


def statuses_of(context: Context, site_ids: Iterable[str], store: bool = False) -> list[Status]:
    """Return the status of each of these sites, and then of each of their grids."""
    sites = [status_of(context, site_id, store=store) for site_id in site_ids]
    grids = sorted({status.grid for status in sites if status.grid})
    return [*sites, *(status_of(context, grid, True, store) for grid in grids)]


def alerts_of(status: Status, now: datetime) -> list[Alert]:
    """Return what needs attention at a time, as `status` and the webhook give it."""
    found = status.alerts(now)
    return list(
        dict.fromkeys(Alert(str(f.alert), f.owner, f.subject or f.step, f.text) for f in found)
    )


def find_alerts(context: Context, site_ids: list[str]) -> list[Alert]:
    """Return the alerts of these sites and their grids at the time `context.started`."""
    return [a for each in statuses_of(context, site_ids) for a in alerts_of(each, context.started)]


def _with_grids(context: Context, site_ids: Iterable[str]) -> set[str]:
    grids = {context.sites[name].grid for name in site_ids if name in context.sites}
    return {*site_ids, *(f"grid {grid}" for grid in grids if grid)}


def notify(
    context: Context, site_ids: list[str] | None = None, unrecorded: Iterable[Alert] = ()
) -> str | None:
    """Post the alerts of these sites, or of all sites, to the webhook.

    `unrecorded` are alerts that no state file holds. Return why delivery failed, if it did.
    """
    existing = list(context.project.site_files())
    chosen = existing if site_ids is None else site_ids
    examined = _with_grids(context, chosen)
    others = _with_grids(context, existing) - examined

    def find() -> list[Alert]:
        return [*find_alerts(context, chosen), *unrecorded]

    return post_alerts(context.project, context.started, find, examined, others)


def _site(status: Status, now: datetime, with_work: bool) -> dict[str, Any]:
    alerts = [alert._asdict() for alert in alerts_of(status, now)]
    ages = (now - datetime.fromisoformat(row["issue_time"]) for row in status.forecasts)
    forecasts = [
        row | {"age_hours": round(age.total_seconds() / 3600, 2)}
        for row, age in zip(status.forecasts, ages, strict=True)
    ]
    site = {"site": status.owner, "ok": not alerts, "forecasts": forecasts, "alerts": alerts}
    if with_work:
        damaged = any(alert["kind"] == "damage" for alert in alerts)
        site["needs_run"] = status.untrained or bool(status.retraining_due) or damaged
        site["retraining_due"] = status.retraining_due
    return site


def project_status(context: Context, with_work: bool = False) -> dict[str, Any]:
    """Return the status at `context.started`. No table is read, and nothing is written.

    Its `state` is `overdue` if a forecast is missing or overdue, and else `attention` or `ok`.
    `with_work` adds whether each site needs `run`, and why it is due for retraining.
    """
    site_ids, now = list(context.project.site_files()), context.started
    statuses = statuses_of(context, site_ids)
    sites = [_site(status, now, with_work) for status in statuses[: len(site_ids)]]
    others = [alert for grid in statuses[len(site_ids) :] for alert in alerts_of(grid, now)]
    others += project_alerts(context.project)
    if not site_ids:
        message = "There is no site file. Add one with `pv-pipeline add-site`."
        others.append(Alert("overdue", "the project", "sites", message))
    kinds = {a["kind"] for site in sites for a in site["alerts"]} | {a.kind for a in others}
    missing = "overdue" in kinds or not all(status.usable for status in statuses)
    return {
        "time": now.isoformat(),
        "ok": not kinds,
        "state": "overdue" if missing else "attention" if kinds else "ok",
        "sites": sites,
        "alerts": [alert._asdict() for alert in others],
    }
