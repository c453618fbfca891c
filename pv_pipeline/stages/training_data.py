"""The `training_data` asset: each task's periods, feature specs and inputs."""

import hashlib
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.features.history import History
from pv_pipeline.features.spec import FeatureSpec
from pv_pipeline.forecasting.planning import Plan, plan_task, span_needed, training_span
from pv_pipeline.sites.site import Site, site_tasks, task_key
from pv_pipeline.stages.cache import Context, StepResult, digest
from pv_pipeline.stages.graph import (
    PLAN,
    SiteData,
    learned_delays,
    plan_settings,
    retraining_due,
)
from pv_pipeline.stages.observations import share_above_capacity
from pv_pipeline.stages.records import Planned, Span
from pv_pipeline.stages.training.promotion import current_champion
from pv_pipeline.stages.training.tasks import Task, neighbours_used, planned_tasks
from pv_pipeline.storage.histories import load_history
from pv_pipeline.storage.paths import state_file
from pv_pipeline.storage.state import write_state
from pv_pipeline.storage.tables import Table, read_table

_MIN_TRIAL = timedelta(days=2)


def _content(history: History, spec: FeatureSpec, until: pd.Timestamp) -> str:
    """A digest of what the models can see up to `until`. Later readings do not change it."""
    history = replace(history, learned_delay=timedelta(seconds=spec.delay * spec.delay_learned))
    records = [history.record(name) for name in (spec.target, *spec.inputs)]
    records += [history.neighbour(name).record(spec.target) for name in neighbours_used([spec])]
    nearby = [c for name in spec.weather_neighbours for c in history.neighbour(name).weather]
    arrays = []
    for record in filter(None, records):
        trusted = record.trusted(until)
        arrays += [record.seconds[~np.isnan(trusted)], trusted[~np.isnan(trusted)]]
    for channel in (*history.weather, *nearby):
        rows = channel.values[channel.values["time"] <= until]
        arrays += [epoch_seconds(rows["known_at"]), rows["value"].to_numpy()]
    content = hashlib.sha256()
    for array in arrays:
        content.update(np.ascontiguousarray(array).data)
    return content.hexdigest()[:16]


def _last_reading(plan: Plan) -> pd.Timestamp:
    """The time of the newest reading that was known at the training cut-off."""
    return pd.Timestamp(plan.periods.trained_until) - pd.Timedelta(seconds=plan.evaluation.delay)


def _trial_from(context: Context, site: Site, plan: Plan) -> pd.Timestamp | None:
    """Return the middle of the data that came after the serving champion was trained."""
    if (champion := current_champion(context.project, site.id, plan.key)) is None:
        return None
    seen, end = pd.Timestamp(champion["trained_until"]), _last_reading(plan)
    start = max(seen + (end - seen) / 2, pd.Timestamp(plan.periods.test_from)).floor("s")
    return start if end - start >= _MIN_TRIAL else None


def _versioned(context: Context, history: History, plan: Plan, settings: str) -> Task:
    content = _content(history, plan.evaluation, pd.Timestamp(plan.periods.trained_until))
    trial_from = _trial_from(context, history.site, plan)
    version = digest([plan.key, settings, content, plan.periods.model_dump(), trial_from])
    return Task(
        **dict(plan), data_version=version, recipe=settings, content=content, trial_from=trial_from
    )


def _record_lineage(context: Context, site: Site, task: Task) -> None:
    project, plant = context.project, task.operation.plant
    angles = plant.model_dump() if plant and task.operation.traits.plant == "pv" else {}
    row = (
        task.names
        | task.periods.model_dump()
        | task.model_dump(include={"modelled", "hindsight"})
        | {name: angles.get(name) for name in ("tilt", "azimuth", "tracking")}
        | {"data_version": task.data_version, "recorded_at": context.started}
    )
    Table(project, "training_data", site.id).upsert(pd.DataFrame([row]))
    sites = [site.id, *neighbours_used([task.evaluation])]
    recorded = (read_table(project, "sources", s, columns=["recorded_at"]).dropna() for s in sites)
    until = [max([context.started, *rows["recorded_at"]]) for rows in recorded]
    rows = pd.DataFrame({"source_site": sites, "read_until": until})
    Table(project, "training_sites", site.id).upsert(rows.assign(data_version=task.data_version))


def plan_training(context: Context, site: Site, previous: StepResult) -> StepResult[Planned]:
    """Plan each task that has enough readings.

    A plan stays as it is while readings arrive, until retraining is due or its data changes.
    """
    project, neighbours = context.project, context.neighbours(site)
    history = load_history(project, site, neighbours, their_weather=True)
    settings = digest([plan_settings(site), [n.id for n in neighbours], PLAN.code_version])
    earlier = planned_tasks(context, site)
    intact = all((project.warehouse / name).exists() for name in previous.files)
    due, delays = retraining_due(context, site), learned_delays(context, site)
    tallies = list(SiteData(context, site).observations.tallies.values())
    too_large = share_above_capacity(tallies)
    tasks, spans, notes, summary = {}, dict[str, Span](), [], dict[str, str]()
    for name, target in site_tasks(site):
        key = task_key(name, target)
        history = replace(history, learned_delay=timedelta(seconds=delays.get(key, 0)))
        try:
            span = training_span(history, name, target, too_large, context.started)
        except Unsuitable as reason:
            notes.append(f"{key} cannot be trained: {reason}.")
            if target not in history.records:
                spans[key] = Span(target)
            continue
        task, span_read = earlier.get(key), (span[0], span[1] - history.delay(target))
        if task is not None:
            end = pd.Timestamp(task.periods.trained_until)
            content = _content(history, task.evaluation, end)
            # A migration leaves the digest out where it had to change the order of the rows.
            task.content = task.content or content
            same = task.recipe == settings and task.content == content
            task = task if same and intact and key not in due and not context.retrain else None
        if task is None and span_read[1] - span[0] >= span_needed(site):
            why = f", as {due[key]}" if key in due else ""
            context.progress(f"{site.id}: choosing the periods and inputs of {key}{why}")
            task = _versioned(context, history, plan_task(history, name, target, span), settings)
            _record_lineage(context, site, task)
        if task is None:
            notes.append(f"{key} needs {span_needed(site).days} days of readings for training.")
        else:
            tasks[key] = task
            span_read = span[0], _last_reading(task)
            summary |= {
                f"{key} {mark}": f"{at:%Y-%m-%d %H:%M} UTC" for mark, at in task.periods if at
            }
        spans[key] = Span(target, span[0].isoformat(), span_read[1].isoformat(), delays.get(key, 0))
    stored = {key: task.model_dump(mode="json", by_alias=True) for key, task in tasks.items()}
    write_state(project, site.id, "tasks", stored)
    return StepResult(
        digest({key: task.data_version for key, task in tasks.items()}),
        summary,
        Planned(spans, plan_settings(site), bool(tasks)),
        notes,
        files=[state_file(project, site.id, "tasks").relative_to(project.warehouse).as_posix()],
    )
