"""Turn forecast inputs into the scaled arrays that a network reads."""

from typing import NamedTuple

import numpy as np

from pv_pipeline.core.frames import known_mean
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.matrix import (
    FeatureMatrix,
    Select,
    feature_matrix,
    select_all,
    window_columns,
)
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.base_forecast import baseline_forecasts, blend, calendar_columns, fit_blend
from pv_pipeline.models.networks.network_settings import NetworkSettings
from pv_pipeline.models.scaling import LIMIT, fit_scaling

Arrays = dict[str, np.ndarray]

_SEQUENCE = 12
_LONG_HORIZON_HOURS = 6


class NetworkInputs(NamedTuple):
    """(N, steps, channels), (N, columns) and (N, H, columns)."""

    window: np.ndarray
    per_issue: np.ndarray
    per_lead: np.ndarray


def _window(inputs: ForecastInputs, steps: int | None, select: Select) -> np.ndarray:
    """A long horizon reads the last day, averaged in blocks so that the sequence stays short."""
    block = 1
    if steps is None and inputs.leads > inputs.steps_in(_LONG_HORIZON_HOURS):
        block = -(-inputs.steps_per_day // _SEQUENCE)
    channels = select("window", window_columns(inputs, (steps or _SEQUENCE) * block))
    window = np.stack(list(channels.values()), axis=-1, dtype=np.float32)
    if block == 1:
        return window
    return known_mean(window.reshape(len(inputs), _SEQUENCE, block, -1), axis=2)


def _unscaled(
    inputs: ForecastInputs, settings: NetworkSettings, reference: np.ndarray, select: Select
) -> NetworkInputs:
    window = _window(inputs, settings.window, select)
    if not settings.table:
        return NetworkInputs(window, np.empty((len(inputs), 0)), np.empty((*reference.shape, 0)))
    table = feature_matrix(inputs)
    per_lead = {"baseline": reference} | table.per_lead | calendar_columns(inputs)
    table = FeatureMatrix(table.per_issue, per_lead).selected(select)
    return NetworkInputs(
        window,
        np.stack(list(table.per_issue.values()), axis=-1, dtype=np.float32),
        np.stack(list(table.per_lead.values()), axis=-1, dtype=np.float32),
    )


def _scaled(inputs: NetworkInputs, learned: Arrays) -> NetworkInputs:
    """Unknown values become the usual one, beside a column that says they were unknown."""
    parts = []
    for name, values in inputs._asdict().items():
        offset, spread, usual = learned[f"{name}_scaling"].astype(np.float32)
        missing = ~np.isfinite(values)
        scaled = np.clip((np.where(missing, usual, values) - offset) / spread, -LIMIT, LIMIT)
        flags = missing[..., learned[f"{name}_flagged"]]
        parts.append(np.concatenate([scaled, flags], axis=-1, dtype=np.float32))
    return NetworkInputs(*parts)


def _distinct_gaps(rows: np.ndarray) -> np.ndarray:
    """The columns that are ever unknown; of those that always go missing together, the first."""
    missing = ~np.isfinite(rows)
    first: dict[bytes, int] = {}
    for column in np.flatnonzero(missing.any(axis=0)):
        first.setdefault(missing[:, column].tobytes(), int(column))
    return np.array(list(first.values()), np.int64)


def learn_inputs(
    training_set: TrainingSet, settings: NetworkSettings, select: Select = select_all
) -> tuple[Arrays, NetworkInputs, np.ndarray]:
    """What was learned, the scaled inputs, and the scaled target (zero where not usable).

    The index is the reference plus `target_spread` times the network's output.
    """
    inputs, usable = training_set.inputs, training_set.usable
    learned: Arrays = {}
    if settings.table:
        forecasts = baseline_forecasts(inputs, select)
        learned["blend"] = fit_blend(forecasts, training_set)
        reference = blend(forecasts, learned["blend"])
        error = ((training_set.index - reference) * training_set.weight)[usable]
        spread = max(np.sqrt(np.mean(error**2)), 1e-3)
    else:
        offset, spread, _ = fit_scaling(training_set.index[usable, None], settings.scaling)[:, 0]
        learned["target_offset"] = np.array([offset])
        reference = np.full(usable.shape, offset)
    learned["target_spread"] = np.array([spread])

    features = _unscaled(inputs, settings, reference, select)
    window = features.window.reshape(-1, features.window.shape[-1])
    flat = NetworkInputs(window, features.per_issue, features.per_lead[usable])
    for name, rows in flat._asdict().items():
        learned[f"{name}_scaling"] = fit_scaling(rows, settings.scaling)
        learned[f"{name}_flagged"] = _distinct_gaps(rows)
    target = np.where(usable, (training_set.index - reference) / spread, 0)
    return learned, _scaled(features, learned), target


def read_inputs(
    inputs: ForecastInputs, settings: NetworkSettings, learned: Arrays, select: Select = select_all
) -> tuple[NetworkInputs, np.ndarray]:
    """The scaled inputs, and the (N, H) reference that the network corrects."""
    if settings.table:
        reference = blend(baseline_forecasts(inputs, select), learned["blend"])
    else:
        reference = np.full(inputs.scale.shape, learned["target_offset"][0])
    return _scaled(_unscaled(inputs, settings, reference, select), learned), reference
