"""Quantiles for a model that predicts one value: the spread of its own errors."""

from abc import abstractmethod

import numpy as np

from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.model import Model, Prediction, Progress

_LEAD_GROUPS = 12
_LEVELS = 6
_ENOUGH = 60
_MAX_ISSUE_TIMES = 20_000


def lead_groups(leads: int, most: int = _LEAD_GROUPS) -> np.ndarray:
    """The group of each lead, when neighbouring leads share statistics."""
    return np.arange(leads) * min(leads, most) // leads


def fit_spread(point: np.ndarray, training_set: TrainingSet) -> dict[str, np.ndarray]:
    """Error quantiles by lead and by how high the prediction is."""
    usable = training_set.usable
    edges = np.quantile(point[usable], np.arange(1, _LEVELS) / _LEVELS)
    groups = lead_groups(training_set.inputs.leads)
    # One sort serves every cell.
    errors = training_set.index - point
    order = np.flatnonzero(usable)[np.argsort(errors[usable])]
    error, weight = errors.ravel()[order], training_set.weight.ravel()[order]
    level, group = np.searchsorted(edges, point.ravel()[order]), groups[order % len(groups)]

    def quantiles(rows: np.ndarray | slice) -> np.ndarray:
        total = np.cumsum(weight[rows])
        return error[rows][np.searchsorted(total / total[-1], QUANTILES)]

    table = np.tile(quantiles(slice(None)), (groups[-1] + 1, _LEVELS, 1))
    for g in range(len(table)):
        rows = np.flatnonzero(group == g)
        if len(rows) >= _ENOUGH:
            table[g] = quantiles(rows)
        for n in range(_LEVELS):
            if len(cell := rows[level[rows] == n]) >= _ENOUGH:
                table[g, n] = quantiles(cell)
    return {"spread": table, "spread_edges": edges}


def with_spread(point: np.ndarray, arrays: dict[str, np.ndarray]) -> Prediction:
    """Add the error quantiles that `fit_spread` gave to an (N, H) forecast of the index."""
    level = np.searchsorted(arrays["spread_edges"], point)
    spread = arrays["spread"][lead_groups(point.shape[1]), level]
    return Prediction(point, point[..., None] + spread)


def climatology_spread(inputs: ForecastInputs) -> np.ndarray:
    """(N, H, 7): how far the index strays from its usual mean. The spread of an unfitted model."""
    climatology = inputs.climatology()
    return climatology[..., 1:] - climatology[..., :1]


class PointModel(Model):
    """A model that predicts one value. Override `learn` if it has anything to learn."""

    def learn(self, training_set: TrainingSet, progress: Progress) -> TrainingSet:
        """Fit the model, and return the training set on which to measure its errors."""
        return training_set

    @abstractmethod
    def point(self, inputs: ForecastInputs) -> np.ndarray:
        """(N, H): the predicted index."""

    def fit(self, training_set: TrainingSet, progress: Progress) -> None:
        """Call `learn`, and then measure the quantiles of the model's errors."""
        self.reset_features()
        training_set = self.learn(training_set, progress)
        if len(training_set) > _MAX_ISSUE_TIMES:
            rows = np.linspace(0, len(training_set) - 1, _MAX_ISSUE_TIMES).astype(int)
            training_set = training_set.take(rows)
        self.parameters |= fit_spread(self.point(training_set.inputs), training_set)

    def predict(self, inputs: ForecastInputs) -> Prediction:
        """`point` with its error quantiles, or with the climatology's spread if it is unfitted."""
        point = self.point(inputs)
        if "spread" in self.parameters:
            return with_spread(point, self.parameters)
        return Prediction(point, point[..., None] + climatology_spread(inputs))
