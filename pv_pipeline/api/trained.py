"""Training a task in memory, by the flow that the pipeline's steps use."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from pv_pipeline.core.errors import SiteError, Unsuitable
from pv_pipeline.features.history import History
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.forecasting.calibration import ConformityScores
from pv_pipeline.forecasting.ensemble import Champion, EnsembleSpec
from pv_pipeline.forecasting.model_selection import operating_ensemble
from pv_pipeline.forecasting.planning import Plan
from pv_pipeline.forecasting.training import EVALUATED, OPERATING, Fit, Training
from pv_pipeline.models.model import Model
from pv_pipeline.models.registry import resolve_settings, wanted_models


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
