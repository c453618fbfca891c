"""Fit and run any model, and apply the scale and the bounds so that models need not."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.core.quantiles import ALL_QUANTILES, QUANTILES
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.selection.donors import donor_timeline
from pv_pipeline.features.spec import FeatureSpec
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.features.training_set import training_set_at
from pv_pipeline.models.device import explain_gpu_error, warn_of_fallback
from pv_pipeline.models.model import (
    FALLBACK_LEVELS,
    OLD_READINGS,
    READINGS,
    WEATHER,
    Model,
    Prediction,
    Progress,
)
from pv_pipeline.models.registry import (
    PRETRAINED_MODELS,
    build_model,
    default_models,
    needs_training,
    wanted_models,
)

MIN_TRAINING_TIMES = 7
_ENOUGH_DAYS_OF_WEATHER = 60
_PAIRS_AT_ONCE = 200_000
_GPU_ERROR = re.compile(r"CUDA|cuDNN|CUBLAS|\bHIP\b", re.IGNORECASE)
_FALLBACK_ISSUE_TIMES = 4000


def _seen_by(model: Model, inputs: ForecastInputs) -> ForecastInputs:
    """The inputs as the model's settings present them."""
    inputs = inputs if model.settings.relative else inputs.absolute()
    if model.settings.fallback is None:
        return inputs
    needed = FALLBACK_LEVELS[model.settings.fallback]
    if READINGS not in needed:
        inputs = inputs.with_old_readings() if OLD_READINGS in needed else inputs.without_readings()
    return inputs if WEATHER in needed else inputs.without_weather()


def _check_default(name: str, spec: FeatureSpec) -> None:
    """Raise `Unsuitable` if a default model is not worth its time for this task."""
    if name not in (*default_models(), *spec.traits.extra_models):
        raise Unsuitable("it is a default model only for another of the site's targets.")
    if not needs_training(name) and spec.product.issue_at is None:
        raise Unsuitable("it is too slow to be a default for a product that has no `issue_at`.")
    if not (needs_training(name) or name in PRETRAINED_MODELS or spec.short_history):
        raise Unsuitable("it is a default model only for a short history.")


def fit_model(
    name: str,
    given: dict[str, Any],
    timeline: Timeline,
    until: pd.Timestamp,
    progress: Progress = lambda epoch, loss: None,
) -> Model:
    """Train on what was known at `until`."""
    model, site = build_model(name, given), timeline.site
    if not site.models and name in wanted_models(site):
        _check_default(name, timeline.spec)
    if model.borrows:
        timeline = donor_timeline(timeline, until)
    training_set = training_set_at(timeline, until, model.settings.relative, model.settings.smooth)
    if not needs_training(name):
        model.fit(training_set, progress)
        return model
    if level := model.settings.fallback:
        if level == "weather_only":
            training_set = training_set.take(training_set.inputs.has_weather())
        training_set = replace(training_set, inputs=_seen_by(model, training_set.inputs))
        training_set = training_set.sample(_FALLBACK_ISSUE_TIMES)
    if len(training_set) < MIN_TRAINING_TIMES:
        raise Unsuitable(f"only {len(training_set)} issue times have readings to learn from.")
    if timeline.spec.traits.physical_weather and WEATHER in model.needs(training_set.inputs):
        # It only ever runs with a weather forecast, so days without one would mislead it.
        forecast = training_set.take(training_set.inputs.has_weather())
        if forecast.inputs.issue_times.floor("D").nunique() >= _ENOUGH_DAYS_OF_WEATHER:
            training_set = forecast
    try:
        model.fit(training_set, progress)
    except RuntimeError as error:
        # A GPU that passed its trial can still fail, most often for lack of memory.
        settings = model.settings
        if getattr(settings, "device", None) != "auto" or not _GPU_ERROR.search(str(error)):
            raise
        warn_of_fallback(explain_gpu_error(error))
        model = build_model(name, given | {"device": "cpu"})
        model.fit(training_set, progress)
        model.settings = settings
    return model


def within_bounds(forecast: Prediction, inputs: ForecastInputs) -> Prediction:
    """The forecast between the target's floor and ceiling, zero at night, with sorted quantiles."""
    floor, most = inputs.spec.floor, inputs.spec.ceiling
    ceiling = np.where(inputs.active, most * inputs.share if most else np.inf, 0)
    return Prediction(
        np.clip(forecast.mean, floor, ceiling),
        np.clip(np.sort(forecast.quantiles, axis=-1), floor, ceiling[..., None]),
        None if forecast.tails is None else np.clip(forecast.tails, floor, ceiling[..., None]),
    )


def with_storms(forecast: Prediction, inputs: ForecastInputs) -> Prediction:
    """A bounded forecast with tails, in which a wind farm may stop in a storm that is new to it.

    No model can learn a cut-out that its readings never had.
    """
    if inputs.spec.traits.plant != "wind" or forecast.tails is None:
        return forecast
    chance = inputs.cut_out_chance()[..., None]
    most = (inputs.spec.ceiling or inputs.peak) * inputs.share * (1 - chance[..., 0])
    return Prediction(
        np.minimum(forecast.mean, most),
        np.where(chance >= QUANTILES, 0, forecast.quantiles),
        np.where(chance >= ALL_QUANTILES[[0, -1]], 0, forecast.tails),
    )


def run_model(model: Model, inputs: ForecastInputs) -> Prediction:
    """The model's forecast, in the target's unit."""
    # Models that see the same inputs then share their features too.
    view = f"seen by {model.settings.relative}, {model.settings.fallback}"
    seen = _seen_by(model, inputs)
    seen = seen if seen is inputs else inputs.shared.setdefault(view, seen)
    mean, quantiles = np.zeros(inputs.scale.shape), np.zeros((*inputs.scale.shape, len(QUANTILES)))
    needed = np.flatnonzero((inputs if model.bounded else seen).active.any(axis=1))
    at_once = max(1, _PAIRS_AT_ONCE // inputs.leads)
    for start in range(0, len(needed), at_once):
        rows = needed[start : start + at_once]
        some = seen if len(rows) == len(seen) else seen.take(rows)
        index = model.predict(some)
        scale = some.scale * some.share
        mean[rows] = np.where(some.active, index.mean, 0) * scale
        quantiles[rows] = np.where(some.active[..., None], index.quantiles, 0) * scale[..., None]
    if not (np.isfinite(mean).all() and np.isfinite(quantiles).all()):
        raise Unsuitable("its forecast is not a number. Try a lower learning rate.")
    if model.bounded:
        return within_bounds(Prediction(mean, quantiles), inputs)
    return Prediction(mean, np.maximum(np.sort(quantiles, axis=-1), inputs.spec.floor))
