"""The record of model versions, and which champion serves: promotion, rollback and pruning."""

import json
from copy import deepcopy
from datetime import datetime
from functools import cache
from importlib.metadata import version
from typing import Any

import pandas as pd

from pv_pipeline.core.errors import WarehouseError
from pv_pipeline.evaluation.metrics import rmse
from pv_pipeline.features.training_set import actuals_known
from pv_pipeline.forecasting.ensemble import Champion
from pv_pipeline.forecasting.issuing import issue
from pv_pipeline.forecasting.planning import inputs_between
from pv_pipeline.models.registry import MODELS
from pv_pipeline.sites.site import Site, site_tasks, task_key
from pv_pipeline.stages.cache import Context, digest
from pv_pipeline.stages.graph import CHAMPION, result_of, training
from pv_pipeline.stages.records import Trained
from pv_pipeline.stages.training.serving_record import (
    Entry,
    conditions,
    evaluated_version,
    fitting_champions,
    promoted,
    read_champions,
    rolled_back,
    served_champions,
    write_champions,
)
from pv_pipeline.stages.training.tasks import Task, history_for
from pv_pipeline.storage.model_files import (
    CARD,
    Card,
    has_version,
    is_transient,
    set_aside_damaged,
    stored_versions,
    with_members,
)
from pv_pipeline.storage.model_store import delete_versions, load_champion, read_card
from pv_pipeline.storage.paths import models_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock
from pv_pipeline.storage.tables import Table, read_table

_LIBRARIES = ("pv-pipeline", "numpy", "pandas", "pvlib", "lightgbm", "torch", "pytorch-lightning")


@cache
def _library_versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


def new_card(context: Context, task: Task, **columns: Any) -> Card:
    """The description that is stored with a version. `columns` are those of `model_versions`."""
    return {
        **task.names,
        **columns,
        "data_version": task.data_version,
        "trained_from": task.periods.first_reading,
        "trained_at": context.started,
        "libraries": _library_versions(),
    }


def record_versions(context: Context, site: Site, model: str, versions: list[str]) -> None:
    """Add some stored versions of one model to the table `model_versions`."""
    rows = []
    for name in versions:
        card = read_card(context.project, site.id, name)
        card |= {key: json.dumps(card[key]) for key in ("settings", "libraries")}
        rows.append(
            card | {key: pd.Timestamp(card[key]) for key in ("trained_until", "trained_at")}
        )
    Table(context.project, "model_versions", site.id).upsert(pd.DataFrame(rows), part=model)


def trained_versions(trained: Trained) -> list[str]:
    """Every version that the step of one model trained, its fallback models included."""
    fallbacks = [each for task in trained.fallbacks.values() for each in task.values()]
    members = [*trained.versions.values(), *fallbacks]
    return [version for roles in members for version in roles.values()]


def version_files(context: Context, site: Site, versions: list[str]) -> list[str]:
    """Return the cards of these versions and their members. A step runs again if one is lost."""
    folder = models_folder(context.project, site.id).relative_to(context.project.warehouse)
    names = {each for name in versions for each in with_members(context.project, site.id, name)}
    return [f"{folder.as_posix()}/{name}/{CARD}" for name in sorted(names)]


def current_champion(project: Project, site_id: str, key: str) -> Entry | None:
    """The entry of the champion that serves a task, if any does."""
    return next(iter(served_champions(project, site_id, key)), None)


def _record(
    context: Context, site: Site, key: str, version: str, decision: str, *errors: float | None
) -> None:
    product, _, target = key.rpartition("/")
    ours, theirs = errors or (None, None)
    row = {"product": product, "target": target, "model_version": version, "decision": decision}
    row_errors = {"challenger_rmse": ours, "incumbent_rmse": theirs}
    # Recovery replays the decisions by their time, which must rise even if the clock does not.
    earlier = read_table(context.project, "promotions", site.id)
    times = earlier["decided_at"][(earlier["product"] == product) & (earlier["target"] == target)]
    at = max([context.started, *(times + pd.Timedelta(milliseconds=1))])
    frame = pd.DataFrame([{**row, **row_errors, "decided_at": at}])
    Table(context.project, "promotions", site.id).upsert(frame)


def _trial_error(context: Context, site: Site, task: Task, champion: Champion) -> float | None:
    """The RMSE after `trial_from`. None if that period has no readings."""
    start, end = pd.Timestamp(task.trial_from), pd.Timestamp(task.periods.trained_until)
    specs = [task.evaluation, champion.ensemble.spec]
    history = history_for(context, site, specs, start)
    timeline = task.timeline(history, task.evaluation)
    inputs = inputs_between(timeline, start, end)
    forecast = issue(champion, history, inputs.issue_times).forecast
    return rmse(forecast.mean - actuals_known(inputs, timeline, end))


def _decide(
    context: Context, site: Site, task: Task, challenger: Champion | None, incumbent: Entry
) -> tuple[str | None, tuple[float, ...], str | None]:
    """The decision (None if none is due), the two RMSEs if there was a trial, and a note."""
    withdrawn = incumbent.get("withdrawn")
    is_withdrawn = (
        withdrawn
        and withdrawn["models"] == digest(site.models)
        and task.periods.trained_until <= datetime.fromisoformat(withdrawn["trained_until"])
    )
    unseen = task.trial_from and (
        datetime.fromisoformat(incumbent["trained_until"]) <= task.trial_from
    )
    theirs = None
    try:
        champion = load_champion(context.project, site.id, incumbent["version"])
        # With another delay, the two would be judged on different readings.
        if unseen and not is_withdrawn and champion.ensemble.spec.delay == task.evaluation.delay:
            theirs = _trial_error(context, site, task, champion)
    except Exception as error:
        if is_transient(error):
            raise
        return "promoted", (), f"has a new champion, because {incumbent['version']} cannot run."
    if is_withdrawn:
        return None, (), "keeps the champion that was put back, until it is trained on newer data."
    ours = (
        None if theirs is None or not challenger else _trial_error(context, site, task, challenger)
    )
    if ours is None or theirs is None:
        return "promoted", (), None
    if ours <= theirs:
        return "promoted", (ours, theirs), None
    note = (
        f"keeps its champion: on recent data the new one's RMSE was {ours:.4g} against "
        f"{theirs:.4g}."
    )
    return "rejected", (ours, theirs), note


def promote_if_better(
    context: Context, site: Site, task: Task, champions: dict[str, Champion]
) -> list[str]:
    """Promote the new champion, unless its trial fit loses to the serving one, or a rollback
    withdrew a champion that was trained on the same data. Returns notes."""
    project, version = context.project, champions["operating"].version
    entry = {"version": version, "trained_until": task.periods.trained_until.isoformat()}
    entry |= conditions(site, task.product)
    earlier = fitting_champions(project, site, task.key)
    if earlier and earlier[0]["version"] == version:
        return []
    decision, errors, note = (
        _decide(context, site, task, champions.get("trial"), earlier[0])
        if earlier and earlier[0]["comparable"] == entry["comparable"]
        else ("promoted", (), None)
    )
    if decision:
        _record(context, site, task.key, version, decision, *errors)
    if decision == "promoted":
        if earlier and "withdrawn" in earlier[0]:
            note = note or "has a new champion, in place of the one that was put back."
        intact = [e for e in earlier if has_version(project, site.id, e["version"])]
        write_champions(project, site.id, {task.key: promoted(intact, entry)})
    if note:
        context.progress(f"{site.id}: {task.key} {note}")
    return [f"{task.key} {note}"] if note else []


def roll_back(context: Context, site: Site) -> dict[str, str]:
    """Put back each task's previous champion. Returns task → the version that now serves."""
    project, changes = context.project, {}
    with lock(project, site.id, CHAMPION.name):
        set_aside_damaged(project, site.id, stored_versions(project, site.id))
        for key in (task_key(*task) for task in site_tasks(site)):
            entries = fitting_champions(project, site, key)
            intact = [e for e in entries[1:] if has_version(project, site.id, e["version"])]
            if intact:
                changes[key] = rolled_back(entries, intact[0]["version"], site)
        if not changes:
            raise WarehouseError(f"{site.id} has no earlier champion to go back to.")
        versions = {key: entries[0]["version"] for key, entries in changes.items()}
        # The forecast, the backtests and the scores follow the version of the champion's step.
        result = deepcopy(context.result(CHAMPION, site))
        for key in versions.keys() & result.record.keys():
            result.record[key]["serving"] = versions[key]
            result.files += version_files(context, site, [versions[key]])
        result.version = digest(result.record)
        for key, restored in versions.items():
            _record(context, site, key, restored, "rolled_back")
        write_champions(project, site.id, changes)
        context.store(CHAMPION, site, result)
    return versions


def prune_models(context: Context, site: Site, newest: list[str]) -> None:
    """Delete the versions that are not needed.

    These are kept: the last three champions that served and their evaluated versions, the newest
    champion, the members of all these, each model's latest training, and every version of a
    model that is being trained.
    """
    project = context.project
    served = [e["version"] for each in read_champions(project, site.id).values() for e in each]
    evaluated = filter(None, (evaluated_version(project, site.id, v) for v in served))
    kept = {
        version
        for champion in (*newest, *served, *evaluated)
        for version in with_members(project, site.id, champion)
    }
    stored = stored_versions(project, site.id)
    for name in MODELS:
        latest = result_of(context, site, training(name))
        kept |= set(trained_versions(latest.record))
        if latest.fingerprint is None or latest.problems:
            kept |= {version for version in stored if version.startswith(f"{name}-")}
    delete_versions(project, site.id, set(stored) - kept)
