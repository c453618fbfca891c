"""A task's trained champions, and how they are saved and loaded.

The manifest is replaced last, so an interrupted save leaves the earlier one usable.
"""

import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pv_pipeline.core.atomic import flush, remove, write_atomically
from pv_pipeline.core.errors import FileError, SiteError, Unsuitable
from pv_pipeline.features.history import History
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.forecasting.calibration import ConformityScores
from pv_pipeline.forecasting.ensemble import Champion, EnsembleSpec
from pv_pipeline.forecasting.model_selection import operating_ensemble
from pv_pipeline.forecasting.planning import Plan
from pv_pipeline.forecasting.training import EVALUATED, OPERATING, Fit, Training
from pv_pipeline.models.model import Model
from pv_pipeline.models.registry import check_model_name, resolve_settings, wanted_models
from pv_pipeline.storage.model_files import file_checksum
from pv_pipeline.storage.model_store import read_ensemble, read_model, write_ensemble
from pv_pipeline.storage.state import read_record, with_checksum

_MANIFEST = "forecaster.json"
_FORMAT = 1
_MODELS = re.compile(r"models-[0-9a-f]{12}")


@dataclass(frozen=True)
class TrainedTask:
    """A task's champions and models, each by role.

    The evaluated ones are trained up to the test period, and the operating ones on all the data.
    """

    plan: Plan
    champions: dict[str, Champion]
    models: dict[str, dict[str, Model]]


def _settings(
    name: str, plan: Plan, timeline: Timeline, progress: Callable[[str], None]
) -> dict[str, Any]:
    """The site's settings for a model, with the result of a search if the site asks for one."""
    given = (timeline.site.models or {}).get(name, {})
    if (budget := resolve_settings(name, given).tune) is None:
        return given
    if budget.reuse:
        raise SiteError(
            f"models.{name}.tune.reuse needs the other sites of a project. Write the settings "
            "themselves, or use `pv.Project`."
        )
    from pv_pipeline.models.tuning.search import tune

    start, end = map(pd.Timestamp, (plan.periods.validation_from, plan.periods.test_from))
    return (
        given | tune(name, given, timeline, start, end, "sqlite:///:memory:", name, progress).best
    )


def _operating(training: Training, earlier: Champion) -> dict[str, Model]:
    """The members of an `earlier` champion, trained again on all the data."""
    plan, site = training.plan, training.history.site
    training.progress(f"{site.id}: training the champion of {plan.key} on all the data")
    settings = {
        name: earlier.member(name).settings.model_dump(mode="json")
        for name in earlier.ensemble.members
    }
    return {name: training.fit(name, given, OPERATING).model for name, given in settings.items()}


def train_task(history: History, plan: Plan, progress: Callable[[str], None]) -> TrainedTask:
    """Train the site's models, and blend them. Raises `Unsuitable` if none suits the task."""
    site, training = history.site, Training(history, plan, progress)
    fits, refusals = dict[str, Fit](), []
    for name in wanted_models(site):
        progress(f"{site.id}: training {name} for {plan.key}")
        try:
            given = _settings(name, plan, training.timeline(), progress)
            fits |= training.members(name, given, partial(training.fit, role=EVALUATED))
        except Unsuitable as reason:
            refusals.append(f"{name} does not suit {plan.key}: {reason}")
            progress(f"{site.id}: {refusals[-1]}")
    if not fits:
        raise Unsuitable(" ".join(refusals).rstrip("."))
    models = {EVALUATED: {name: fit.model for name, fit in fits.items()}}

    def keep(role: str, ensemble: EnsembleSpec, scores: ConformityScores) -> Champion:
        if role == OPERATING:
            models[role] = _operating(
                training, Champion(ensemble, role, models[EVALUATED].__getitem__)
            )
        return Champion(ensemble, role, models[role].__getitem__, scores)

    forecasts = {name: fit.validation for name, fit in fits.items() if fit.validation}
    needs = {name: fit.needs for name, fit in fits.items()}
    return TrainedTask(plan, training.champions(forecasts, needs, keep), models)


def retrained(
    task: TrainedTask, history: History, plan: Plan, progress: Callable[[str], None]
) -> TrainedTask:
    """The task with an operating champion whose members are trained up to the plan's cut-off."""
    latest = task.champions.get(OPERATING, task.champions[EVALUATED])
    operating = _operating(Training(history, plan, progress), latest)
    ensemble, scores = operating_ensemble(history, plan, latest)
    serving = Champion(ensemble, OPERATING, operating.__getitem__, scores)
    return TrainedTask(
        plan, task.champions | {OPERATING: serving}, task.models | {OPERATING: operating}
    )


def _save_task(task: TrainedTask, folder: Path) -> dict[str, Any]:
    for role, champion in task.champions.items():
        (folder / role).mkdir(parents=True)
        write_ensemble(folder / role, champion.ensemble, champion.conformity)
        for name, model in task.models[role].items():
            (folder / role / name).mkdir()
            model.save(folder / role / name)
    settings = {
        role: {name: model.settings.model_dump(mode="json") for name, model in models.items()}
        for role, models in task.models.items()
    }
    return {"plan": task.plan.model_dump(mode="json", by_alias=True), "settings": settings}


def _load_task(entry: dict[str, Any], folder: Path) -> TrainedTask:
    task = TrainedTask(Plan.model_validate(entry["plan"]), {}, {})
    for role, settings in entry["settings"].items():
        task.models[role] = {}
        for member, given in settings.items():
            # A member may be a variant of a model, such as `ridge.weather_only`.
            check_model_name(name := member.partition(".")[0], folder)
            task.models[role][member] = read_model(folder / role / member, name, given)
        ensemble, scores = read_ensemble(folder / role)
        task.champions[role] = Champion(ensemble, role, task.models[role].__getitem__, scores)
    return task


def save_tasks(folder: Path, tasks: list[TrainedTask], metadata: dict[str, Any]) -> None:
    """Write trained tasks and JSON `metadata`, in place of any that were saved there before."""
    models = folder / f"models-{uuid.uuid4().hex[:12]}"
    entries = [_save_task(task, models / str(number)) for number, task in enumerate(tasks)]
    checksums = {}
    for path in sorted(path for path in models.rglob("*") if path.is_file()):
        flush(path)
        checksums[path.relative_to(folder).as_posix()] = file_checksum(path)
    manifest = {"format": _FORMAT, "models": models.name, "tasks": entries, "checksums": checksums}
    write_atomically(folder / _MANIFEST, with_checksum(metadata | manifest))
    for earlier in set(folder.iterdir()) - {models}:
        if _MODELS.fullmatch(earlier.name):
            remove(earlier)


def load_tasks(folder: Path) -> tuple[list[TrainedTask], dict[str, Any]]:
    """The tasks and the metadata that `save_tasks` wrote. Every file's checksum is checked."""
    if not (folder / _MANIFEST).is_file():
        raise FileError(f"{folder} has no {_MANIFEST}. Give a folder that `save` wrote.")
    damaged = "{} is missing or damaged. Restore it from a copy, or fit and save the model again."
    if (manifest := read_record(folder / _MANIFEST)) is None:
        raise FileError(damaged.format(folder / _MANIFEST))
    if manifest["format"] > _FORMAT:
        raise FileError(f"{folder} was saved by a later release. Upgrade pv-pipeline.")
    for name, checksum in manifest["checksums"].items():
        if not (folder / name).is_file() or file_checksum(folder / name) != checksum:
            raise FileError(damaged.format(folder / name))
    models = folder / manifest["models"]
    return [_load_task(task, models / str(n)) for n, task in enumerate(manifest["tasks"])], manifest
