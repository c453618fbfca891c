"""Nearest neighbours: what followed the past issue times that were most like this one.

It is not a default model, because its quantiles make an ensemble's worse.
"""

from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from pv_pipeline.core.frames import known_mean
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.matrix import feature_matrix, window_columns
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.base_forecast import baseline_forecasts, blend, fit_blend
from pv_pipeline.models.model import READINGS, Model, ModelSettings, Prediction, Progress
from pv_pipeline.models.point_model import fit_spread, with_spread
from pv_pipeline.models.scaling import LIMIT, fit_scaling, scaled

if TYPE_CHECKING:
    from optuna import Trial

_COMPONENTS = 8
_MOST_HELD_OUT = 3000
_VALUES_AT_ONCE = 2_000_000
_NEAREST = 1e-6


class KnnSettings(ModelSettings):
    """The settings of `knn`."""

    k: int | None = Field(
        None, ge=1, le=1000, description="Neighbours. Without it, searched on held-out days."
    )
    most_k: int = Field(200, ge=1, le=1000, description="Where that search ends.")
    weights: Literal["uniform", "distance"] | None = Field(
        None, description="How neighbours count. Without it, searched too."
    )
    table: bool = Field(
        True,
        description="Compare the standard inputs and correct a blend of baselines, in "
        "place of comparing the window.",
    )
    window: int = Field(6, ge=1, description="Past steps to compare, without `table`.")
    scaling: Literal["standard", "minmax"] = Field("standard", description="Of the inputs.")


def neighbour_means(
    distance: np.ndarray, outcome: np.ndarray, weight: np.ndarray, weights: str
) -> np.ndarray:
    """(N, k, H): the weighted mean actual of the nearest 1, 2, … k. Zero without any."""
    if weights == "distance":
        weight = weight / np.maximum(distance, _NEAREST)[..., None]
    total = weight.cumsum(axis=1)
    return (weight * outcome).cumsum(axis=1) / np.where(total > 0, total, 1)


def _relevant_axes(rows: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """A few axes, led by the inputs that predict the actual. Distance means little in many."""
    rows = rows - rows.mean(axis=0)
    relevance = np.abs(actual @ rows) / np.maximum(np.linalg.norm(rows, axis=0), _NEAREST)
    relevance = np.sqrt(relevance / max(relevance.max(), _NEAREST))
    _, axes = np.linalg.eigh((rows * relevance).T @ (rows * relevance))
    return relevance[:, None] * axes[:, -_COMPONENTS:]


class Knn(Model):
    """The mean of what followed the `k` most similar issue times in the training set."""

    Settings = KnnSettings
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "published": {"relative": False, "table": False, "most_k": 50, "scaling": "minmax"}
    }

    def _describe(self, inputs: ForecastInputs) -> np.ndarray:
        """(N, inputs). An input by lead is averaged over the horizon."""
        if not self.settings.table:
            channels = self.select("window", window_columns(inputs, self.settings.window))
            return np.hstack(list(channels.values()))
        table = feature_matrix(inputs).selected(self.select)
        means = (known_mean(v.astype(float), 1, inputs.scale) for v in table.per_lead.values())
        return np.column_stack([*table.per_issue.values(), *means])

    def _baseline(self, inputs: ForecastInputs) -> np.ndarray:
        if self.settings.table:
            return blend(baseline_forecasts(inputs, self.select), self.parameters["blend"])
        return np.full(inputs.scale.shape, self.parameters["mean"][0])

    def _place(self, rows: np.ndarray) -> np.ndarray:
        limited = np.clip(scaled(rows, self.parameters["scaling"]), -LIMIT, LIMIT)
        return limited @ self.parameters["axes"]

    def _means(
        self, places: np.ndarray, among: np.ndarray | slice, k: int, weights: str, keep: slice
    ) -> np.ndarray:
        """`neighbour_means` of the stored issue times in `among`, for the numbers in `keep`."""
        from scipy.spatial import KDTree

        known, actual, weight = (self.parameters[n][among] for n in ("places", "outcome", "weight"))
        tree, ranks = KDTree(known), np.arange(1, min(k, len(known)) + 1)
        at_once = max(1, _VALUES_AT_ONCE // (k * actual.shape[1]))
        parts = []
        for start in range(0, len(places), at_once):
            distance, found = tree.query(places[start : start + at_once], ranks)
            means = neighbour_means(distance, actual[found], weight[found], weights)
            parts.append(means[:, keep].astype(np.float32))
        return np.concatenate(parts)

    def fit(self, training_set: TrainingSet, progress: Progress) -> None:
        """Store the training set, and choose `k` and the weighting on held-out days."""
        self.reset_features()
        settings, arrays, inputs = self.settings, self.parameters, training_set.inputs
        if settings.table:
            arrays["blend"] = fit_blend(baseline_forecasts(inputs, self.select), training_set)
        else:
            arrays["mean"] = np.array([training_set.index[training_set.usable].mean()])
        baseline, rows = self._baseline(inputs), self._describe(inputs)
        arrays["outcome"] = np.nan_to_num(training_set.index - baseline).astype(np.float32)
        arrays["weight"] = (training_set.weight**2).astype(np.float32)
        arrays["scaling"] = fit_scaling(rows, settings.scaling)
        arrays["axes"] = np.eye(rows.shape[1])
        if settings.table:
            actual = (arrays["outcome"] * arrays["weight"]).sum(axis=1)
            arrays["axes"] = _relevant_axes(self._place(rows), actual)
        arrays["places"] = self._place(rows)

        # Held-out days choose k and show the errors; afterwards they serve as neighbours too.
        held = training_set.held_out()
        most = min(_MOST_HELD_OUT, max(1, 20 * _MOST_HELD_OUT // inputs.leads))
        tried = np.sort(
            np.random.default_rng(settings.seed).permutation(np.flatnonzero(held))[:most]
        )
        correction = self._search(tried, ~held)
        arrays |= fit_spread(baseline[tried] + correction, training_set.take(tried))

    def _search(self, tried: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Set `k` and `weights` in the metadata, and return their corrections for `tried`."""
        settings, arrays = self.settings, self.parameters
        actual, weight = arrays["outcome"][tried, None], arrays["weight"][tried, None]
        choices = []
        for weights in [settings.weights] if settings.weights else ["uniform", "distance"]:
            most = settings.k or settings.most_k
            means = self._means(arrays["places"][tried], among, most, weights, slice(None))
            errors = ((means - actual) ** 2 * weight).sum(axis=(0, 2), dtype=float)
            k = len(errors) if settings.k else int(errors.argmin()) + 1
            choices.append((errors[k - 1], k, weights, means[:, k - 1].copy()))
        _, k, weights, correction = min(choices, key=lambda choice: choice[0])
        self.metadata |= {"k": k, "weights": weights}
        return correction

    def predict(self, inputs: ForecastInputs) -> Prediction:
        """The mean (N, H) and the quantiles (N, H, quantiles) of the index."""
        places = self._place(self._describe(inputs))
        k, weights = self.metadata["k"], self.metadata["weights"]
        correction = self._means(places, slice(None), k, weights, slice(-1, None))[:, 0]
        return with_spread(self._baseline(inputs) + correction, self.parameters)

    def needs(self, inputs: ForecastInputs) -> frozenset[str]:
        """Recent readings; with `table`, also any weather forecast among the inputs."""
        return super().needs(inputs) if self.settings.table else frozenset({READINGS})

    @classmethod
    def search_space(cls, trial: "Trial") -> dict[str, Any]:
        """Propose `k` and the weighting for one tuning trial."""
        return {
            "k": trial.suggest_int("k", 1, 200, log=True),
            "weights": trial.suggest_categorical("weights", ["uniform", "distance"]),
        }
