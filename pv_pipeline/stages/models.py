"""The `models` and `networks` assets: one model, trained for every task of a site."""

import json
import time
from functools import partial
from typing import Any

import pandas as pd

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.core.frames import stacked
from pv_pipeline.core.messages import coded
from pv_pipeline.evaluation.metrics import rmse
from pv_pipeline.features.training_set import actuals_known
from pv_pipeline.forecasting.ensemble import model_of
from pv_pipeline.forecasting.planning import inputs_between
from pv_pipeline.forecasting.training import Training
from pv_pipeline.models import device
from pv_pipeline.models.model import Unavailable
from pv_pipeline.models.pretrained.weights import in_project, weights_in_use
from pv_pipeline.models.registry import PRETRAINED_MODELS, is_network, needs_training
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context, StepResult, digest
from pv_pipeline.stages.graph import training, wanted_models
from pv_pipeline.stages.operation.failures import Failures
from pv_pipeline.stages.records import Trained
from pv_pipeline.stages.training.promotion import (
    new_card,
    record_versions,
    trained_versions,
    version_files,
)
from pv_pipeline.stages.training.tasks import Task, history_for, planned_tasks
from pv_pipeline.stages.training.tuned_settings import tuned_settings
from pv_pipeline.storage.model_files import set_aside_damaged, using
from pv_pipeline.storage.model_store import load_validation, read_card, save_model
from pv_pipeline.storage.paths import models_folder
from pv_pipeline.storage.tables import write_part


def _train_member(
    context: Context, task: Task, flow: Training, member: str, given: dict[str, Any]
) -> dict[str, str]:
    """Return role → version. Intact versions on disk are kept, so an interrupted run resumes."""
    project, site, name, versions = context.project, flow.history.site, model_of(member), {}
    weights = weights_in_use(name, site, project.root)
    for role, until in flow.cut_offs.items():
        identity = [site.id, task.data_version, given, role, training(name).code_version, *weights]
        versions[role] = f"{name}-{digest(identity)[:12]}"
        if not set_aside_damaged(project, site.id, [versions[role]]):
            continue
        fit = flow.fit(member, given, role)
        card = new_card(
            context,
            task,
            model=name,
            model_version=versions[role],
            role=role,
            trained_until=until,
            seconds=fit.seconds,
            settings=fit.model.settings.model_dump(mode="json"),
            needs=sorted(fit.needs),
        )
        save_model(project, site.id, card, fit.model, fit.validation)
    return versions


def _validation_rmse(context: Context, flow: Training, version: str) -> float | None:
    (start, _), (_, end) = flow.plan.periods.folds()
    actuals = actuals_known(inputs_between(flow.timeline(), start, end), flow.timeline(), end)
    return rmse(load_validation(context.project, flow.history.site.id, version).mean - actuals)


def _curves(context: Context, site: Site, task: Task, name: str, version: str) -> pd.DataFrame:
    path = models_folder(context.project, site.id) / version / "facts.json"
    with using(context.project, site.id, version):
        curves = json.loads(path.read_bytes()).get("curves", [])
    columns = ["epoch", "training_loss", "held_out_loss"]
    return pd.DataFrame(curves, columns=columns).assign(**task.names, model=name)


def train(context: Context, site: Site, previous: StepResult, name: str) -> StepResult[Trained]:
    """Train one model for each task that it suits. A task that fails becomes a problem."""
    tasks = planned_tasks(context, site)
    history = history_for(context, site, [task.evaluation for task in tasks.values()])
    result, trained, tuned, curves, trials = StepResult[Trained](), {}, dict[str, Any](), [], []
    failures, fallbacks = Failures(), dict[str, dict[str, dict[str, str]]]()
    for key, task in tasks.items():
        started, flow = time.monotonic(), Training(history, task, context.progress, task.trial_from)
        with failures.of(f"{key}, {name}"):
            try:
                found, searched = tuned_settings(context, history, name, task)
                given = (site.models or {}).get(name, {}) | found
                if name in PRETRAINED_MODELS:
                    given = in_project(given, context.project.root)
                members = flow.members(name, given, partial(_train_member, context, task, flow))
            except Unsuitable as reason:
                # These defaults are for some tasks only, so a user has nothing to act on.
                expected = not (
                    site.models or needs_training(name) or isinstance(reason, Unavailable)
                )
                note = f"{name} does not suit {key}: {reason}"
                result.notes.append(coded("suits_other_task", note) if expected else note)
                continue
            roles = members.pop(name)
            fallbacks |= {key: members} if members else {}
            version, seconds = roles["evaluated"], time.monotonic() - started
            context.progress(f"{site.id}: trained {name} for {key} in {seconds:.1f} s")
            tuned |= {key: found} if found or len(searched) else {}
            trials.append(searched.assign(**task.names, model=name))
            curves.append(_curves(context, site, task, name, version))
            result.summary |= {
                f"{key} validation RMSE": _validation_rmse(context, flow, version),
                f"{key} seconds a fit": read_card(context.project, site.id, version)["seconds"],
                f"{key} version": roles["operating"],
            }
            trained[key] = roles
    if trained:
        # A model that is listed for one target need not suit the site's others.
        result.notes = [coded("suits_other_task", note) for note in result.notes]
    if is_network(name):
        result.notes += device.fallback_notes
    result.problems = result.failures = failures.messages(bool(trained))
    result.record = Trained(trained, tuned, name not in wanted_models(site), fallbacks)
    stored = trained_versions(result.record)
    record_versions(context, site, name, stored)
    write_part(context.project, "training_curves", site.id, stacked(curves), name)
    write_part(context.project, "tuning_trials", site.id, stacked(trials), name)
    result.version = digest(trained) if trained else ""
    result.files = version_files(context, site, stored)
    return result
