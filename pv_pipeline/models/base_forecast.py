"""The forecast that a learned model corrects: a blend of baselines, with weights by lead.

A model that starts from it, and shrinks toward it, stays sensible on little data and in weather
that it has not seen.
"""

import numpy as np

from pv_pipeline.core.frames import first_known, known_mean
from pv_pipeline.features.inputs import Columns, ForecastInputs
from pv_pipeline.features.matrix import FeatureMatrix, Select, feature_matrix, select_all
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.baselines.naive import usual_index
from pv_pipeline.models.point_model import lead_groups

_BRIGHTEST = 1.5
# Leads share their weights until a group of them has about this many examples.
_PAIRS_A_GROUP = 3000


def _recent_means(inputs: ForecastInputs) -> Columns:
    usual = usual_index(inputs)
    typical = first_known(inputs.typical(28), usual) if inputs.relative else usual
    day = first_known(inputs.recent_mean(inputs.steps_per_day)[:, None], typical)
    hour = first_known(inputs.recent_mean(max(inputs.steps_in(1), 2))[:, None], day)
    latest = first_known(inputs.recent_mean(1)[:, None], hour)
    forecasts = {"typical": typical, "last_day": day, "last_hour": hour, "latest": latest}
    if inputs.spec.has_physical_weather:
        physical = inputs.physical() / np.maximum(inputs.scale, 0.02 * inputs.peak)
        forecasts["physical"] = first_known(physical, typical)
    return {name: np.clip(forecast, 0, _BRIGHTEST) for name, forecast in forecasts.items()}


def _earlier_days(inputs: ForecastInputs) -> Columns:
    days = np.stack([inputs.same_time(n) for n in range(1, 8)])
    week = first_known(known_mean(days, 0), usual_index(inputs))
    weeks = np.stack([inputs.same_time(7 * n, every=7) for n in range(1, 5)])
    weekday = first_known(known_mean(weeks, 0), week)
    yesterday = first_known(days[0], week)
    rise = inputs.recent_mean(1) - inputs.recent_mean(1, ago=inputs.steps_per_day)
    latest = first_known(inputs.recent_mean(1)[:, None], yesterday)
    return {
        "mean_of_days": week,
        "mean_of_weeks": weekday,
        "yesterday": yesterday,
        "yesterday_shifted": yesterday + np.nan_to_num(rise)[:, None],
        "latest": latest,
    }


def baseline_forecasts(inputs: ForecastInputs, select: Select = select_all) -> np.ndarray:
    """(N, H, forecasts): simple forecasts of the index, all of them finite."""
    baselines = _earlier_days if inputs.spec.traits.follows_calendar else _recent_means
    forecasts = select("baseline", baselines(inputs))
    return np.stack(list(forecasts.values()), axis=-1)


def fit_blend(forecasts: np.ndarray, training_set: TrainingSet) -> np.ndarray:
    """(H, forecasts): non-negative least squares in the target's unit."""
    from scipy.optimize import nnls

    def solve(pairs: np.ndarray) -> np.ndarray:
        weight = training_set.weight[pairs]
        return nnls(forecasts[pairs] * weight[:, None], training_set.index[pairs] * weight)[0]

    usable = training_set.usable
    groups = lead_groups(usable.shape[1], int(np.clip(usable.sum() // _PAIRS_A_GROUP, 1, 24)))
    members = (usable & (groups == group) for group in range(groups[-1] + 1))
    return np.array(
        [solve(pairs if pairs.sum() >= _PAIRS_A_GROUP / 3 else usable) for pairs in members]
    )[groups]


def blend(forecasts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(N, H): the sum of (N, H, forecasts) under (H, forecasts) `weights`."""
    return (forecasts * weights).sum(axis=-1)


def with_baseline(inputs: ForecastInputs, baseline: np.ndarray) -> FeatureMatrix:
    """The standard inputs for a smooth model that corrects `baseline`."""
    table = feature_matrix(inputs)
    per_lead = table.per_lead | calendar_columns(inputs) | {"baseline": baseline}
    return FeatureMatrix(table.per_issue, per_lead)


def calendar_columns(inputs: ForecastInputs) -> Columns:
    """The hour as waves and the weekday as flags, which smooth models read better than numbers."""
    if not inputs.spec.traits.follows_calendar:
        return {}
    angle, weekday = inputs.calendar("hour") * np.pi / 12, inputs.calendar("weekday")
    waves = {f"hour_{f.__name__}_{n}": f(n * angle) for n in (1, 2, 3) for f in (np.sin, np.cos)}
    return waves | {f"weekday_{day}": weekday == day for day in range(7)}
