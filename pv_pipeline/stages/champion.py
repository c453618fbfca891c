"""The `champion` asset: each task's ensemble, chosen from validation forecasts alone."""

from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np
import pandas as pd

from pv_pipeline.features.history import History
from pv_pipeline.forecasting.calibration import ConformityScores
from pv_pipeline.forecasting.ensemble import Champion, EnsembleSpec
from pv_pipeline.forecasting.training import Training
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context, StepResult, digest
from pv_pipeline.stages.graph import CHAMPION, trained_models
from pv_pipeline.stages.operation.failures import Failures
from pv_pipeline.stages.records import Choice
from pv_pipeline.stages.training.promotion import (
    new_card,
    promote_if_better,
    prune_models,
    record_versions,
    version_files,
)
from pv_pipeline.stages.training.serving_record import (
    RECORD,
    conditions,
    fitting_champions,
    write_champions,
)
from pv_pipeline.stages.training.tasks import Task, history_for, planned_tasks
from pv_pipeline.storage.model_files import Card, require_sound
from pv_pipeline.storage.model_store import load_champion, load_validation, read_card, save_champion
from pv_pipeline.storage.paths import state_file
from pv_pipeline.storage.tables import Table

Members = dict[str, dict[str, str]]


def _weight_rows(task: Task, card: Card, ensemble: EnsembleSpec) -> pd.DataFrame:
    version, members, minutes = card["model_version"], card["members"], ensemble.spec.step // 60
    return pd.DataFrame(
        task.names
        | {"model_version": version, "rung": level, "member": name, "member_version": members[name]}
        | {
            "lead_minutes": (lead + 1) * minutes,
            "mean_weight": blend.mean[name][lead] if name in blend.mean else 0.0,
            "quantile_weight": blend.quantiles[name][lead] if name in blend.quantiles else 0.0,
        }
        for level, blend in ensemble.weights.items()
        for name in blend.members
        for lead in range(ensemble.spec.product.leads)
    )


def _choose(context: Context, history: History, task: Task, models: Members) -> dict[str, Champion]:
    """Return role → champion. All have the same weights, and out-of-sample conformity scores."""
    project, site = context.project, history.site

    def version_of(role: str) -> str:
        identity = [site.id, task.data_version, models, role, CHAMPION.code_version]
        return f"champion-{digest(identity)[:12]}"

    def store(role: str, ensemble: EnsembleSpec, conformity: ConformityScores) -> Champion:
        version, members = version_of(role), {name: models[name][role] for name in ensemble.members}
        card = new_card(
            context,
            task,
            model="champion",
            model_version=version,
            role=role,
            trained_until=ensemble.trained_until,
            seconds=None,
            settings={"members": members},
            members=members,
            evaluated=version_of("evaluated"),
            conditions=conditions(site, task.product),
        )
        save_champion(project, site.id, card, ensemble, conformity)
        record_versions(context, site, "champion", [version])
        Table(project, "champion_weights", site.id).upsert(_weight_rows(task, card, ensemble))
        return load_champion(project, site.id, version)

    require_sound(project, site.id, [v for roles in models.values() for v in roles.values()])
    versions = {name: roles["evaluated"] for name, roles in models.items()}
    return Training(history, task, context.progress, task.trial_from).champions(
        {name: load_validation(project, site.id, v) for name, v in versions.items()},
        {name: frozenset(read_card(project, site.id, v)["needs"]) for name, v in versions.items()},
        store,
    )


def _summary(key: str, champion: Champion) -> dict[str, object]:
    ensemble = champion.ensemble
    summary: dict[str, object] = {
        f"{key} validation RMSE": ensemble.validation_rmse,
        f"{key} version": champion.version,
    }
    if ensemble.best_level:
        weights = ensemble.weights[ensemble.best_level].mean
        shares = sorted(((np.mean(w), name) for name, w in weights.items()), reverse=True)
        summary[f"{key} blend"] = ", ".join(f"{name} {share:.0%}" for share, name in shares)
    return summary


def choose_champions(context: Context, site: Site, previous: StepResult) -> StepResult:
    """Blend each task's models, and decide whether that challenger replaces the champion.

    The summary describes the champion that serves afterwards.
    """
    project = context.project
    tasks, trained = planned_tasks(context, site), trained_models(context, site)
    history = history_for(context, site, [task.evaluation for task in tasks.values()])
    result, chosen, failures = StepResult[dict[str, Choice]](), dict[str, Choice](), Failures()
    write_champions(project, site.id, {})
    for key, task in tasks.items():
        models = {n: o.record.versions[key] for n, o in trained.items() if key in o.record.versions}
        if not models:
            result.notes.append(
                f"{key} has no trained model, so its forecasts come from a fallback."
            )
            continue
        with failures.of(key):
            fallbacks = (each.record.fallbacks.get(key, {}) for each in trained.values())
            champions = _choose(context, history, task, reduce(or_, fallbacks, models))
            result.notes += promote_if_better(context, site, task, champions)
            serving = fitting_champions(project, site, key)[0]["version"]
            result.summary |= _summary(key, load_champion(project, site.id, serving))
            chosen[key] = {
                "champions": {role: champion.version for role, champion in champions.items()},
                "models": {name: roles["evaluated"] for name, roles in models.items()},
                "serving": serving,
            }
            if blend := result.summary.get(f"{key} blend"):
                context.progress(f"{site.id}: the champion of {key} is {blend}")
    result.problems = result.failures = failures.messages(bool(chosen))
    versions = [v for c in chosen.values() for v in (*c["champions"].values(), c["serving"])]
    prune_models(context, site, versions)
    record = state_file(project, site.id, RECORD).relative_to(project.warehouse).as_posix()
    files = [record, *version_files(context, site, versions)]
    return replace(result, version=digest(chosen), record=chosen, files=files)
