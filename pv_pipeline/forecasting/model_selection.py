"""Forecasting the validation folds with each model, and choosing the ensemble from the results."""

import time
from collections.abc import Callable
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.evaluation.metrics import rmse
from pv_pipeline.features.history import History
from pv_pipeline.features.spec import FeatureSpec
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.features.training_set import actuals_known
from pv_pipeline.forecasting import calibration
from pv_pipeline.forecasting.ensemble import Champion, EnsembleSpec, fit_ensemble, model_of
from pv_pipeline.forecasting.issuing import calibration_rows, conformity_until
from pv_pipeline.forecasting.planning import Plan, inputs_between
from pv_pipeline.models.fitting import fit_model, run_model
from pv_pipeline.models.model import Model, Prediction

_PROGRESS_SECONDS = 15

# Trains one model, with fixed settings, on a timeline up to a cut-off.
Trainer = Callable[[Timeline, datetime], Model]

# The models that are trained again for fallback levels, because they are quick. Two more are added
# where the weather forecast is the only input.
_FALLBACK_MODELS = ("ridge", "kernel")
WEATHER_ONLY_MODELS = (*_FALLBACK_MODELS, "lightgbm", "mlp")


def fallback_models(
    name: str, given: dict[str, Any], spec: FeatureSpec
) -> dict[str, dict[str, Any]]:
    """The settings of a model's fallback versions, by names like `ridge.weather_only`."""
    if given.get("fallback"):
        return {}
    quick, weather = name in (*_FALLBACK_MODELS, "gaussian_process"), bool(spec.weather)
    # The old readings of any other target add little to its scale.
    has_level = spec.traits.scale == "recent_level"
    wanted = {
        "readings_only": quick and weather,
        "old_readings": quick and has_level and weather,
        "old_readings_only": quick and has_level,
        "weather_only": name in WEATHER_ONLY_MODELS and weather,
    }
    return {f"{name}.{level}": given | {"fallback": level} for level in wanted if wanted[level]}


def trainer(name: str, given: dict[str, Any], progress: Callable[[str], None]) -> Trainer:
    """A function that trains the model `name`, and reports its progress if that takes long."""

    def train(timeline: Timeline, until: datetime) -> Model:
        reported = time.monotonic()

        def on_epoch(epoch: int, loss: float) -> None:
            nonlocal reported
            if time.monotonic() - reported > _PROGRESS_SECONDS:
                progress(f"{timeline.site.id}: {name} is at epoch {epoch}, loss {loss:.4g}")
                reported = time.monotonic()

        return fit_model(model_of(name), given, timeline, pd.Timestamp(until), on_epoch)

    return train


def validation_forecasts(train: Trainer, plan: Plan, timeline: Timeline) -> Prediction:
    """Forecast each validation fold with a model that is trained up to the fold's start.

    A fold is NaN if the model cannot be trained for it, for example before weather forecasts
    begin. Raises `Unsuitable` if that is so for every fold.
    """
    parts, refusals = [], []
    for start, end in plan.periods.folds():
        inputs = inputs_between(timeline, start, end)
        try:
            parts.append(run_model(train(timeline, start), inputs))
        except Unsuitable as refusal:
            refusals.append(refusal)
            parts.append(Prediction.unknown(len(inputs), inputs.leads))
    if len(refusals) == len(parts):
        raise refusals[-1]
    return Prediction(
        np.concatenate([p.mean for p in parts]), np.concatenate([p.quantiles for p in parts])
    )


def choose_ensemble(
    plan: Plan,
    timeline: Timeline,
    forecasts: dict[str, Prediction],
    needs: dict[str, frozenset[str]],
) -> tuple[EnsembleSpec, calibration.ConformityScores]:
    """Fit the ensemble's weights, and return it with its conformity scores on validation data.

    By model, `forecasts` has the result of `validation_forecasts`, and `needs` of `Model.needs`.
    """
    (start, _), (last_start, end) = plan.periods.folds()
    inputs = inputs_between(timeline, start, end)
    actuals = actuals_known(inputs, timeline, end)
    weights = fit_ensemble(forecasts, needs, inputs, actuals, inputs.issue_times >= last_start)
    ensemble = EnsembleSpec(spec=plan.evaluation, weights=weights, trained_until=end)
    scores = calibration.NO_SCORES
    for level, blend in weights.items():
        mixed, rows = blend.forecast(forecasts, inputs), calibration_rows(ensemble, inputs, level)
        rows = rows[~np.isnan(mixed.mean[rows, 0])]
        if level == ensemble.best_level:
            ensemble.validation_rmse = rmse((mixed.mean - actuals)[rows])
        made = mixed.take(rows), inputs.take(rows), actuals[rows]
        scores = scores.plus(calibration.conformity_scores(*made, ensemble.rank(level)))
    return ensemble, scores.latest()


def operating_ensemble(
    history: History, plan: Plan, evaluated: Champion
) -> tuple[EnsembleSpec, calibration.ConformityScores]:
    """The same weights, for members that are trained on all the readings.

    Those members have no out-of-sample errors, so the conformity scores are those of `evaluated`.
    """
    end = pd.Timestamp(plan.periods.trained_until)
    ensemble = evaluated.ensemble.model_copy(update={"spec": plan.operation, "trained_until": end})
    return ensemble, conformity_until(
        evaluated, plan.timeline(history, evaluated.ensemble.spec), end
    )
