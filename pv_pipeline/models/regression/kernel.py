"""Kernel ridge regression: the mean of a Gaussian process with a Matérn 3/2 kernel.

It is smooth where trees are stepped, and sees products of inputs that a ridge regression cannot,
which counts most on few days. A few hundred pairs serve as centres (the Nyström method of Williams
and Seeger 2001), so the time grows only in proportion to the data.
"""

from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pydantic import Field
from scipy.linalg import solve

from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.matrix import FeatureMatrix
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.bands import band_ends, band_masks, draw_pairs, pooled_errors
from pv_pipeline.models.base_forecast import baseline_forecasts, blend, fit_blend, with_baseline
from pv_pipeline.models.model import Model, ModelSettings, Prediction, Progress
from pv_pipeline.models.point_model import fit_spread, with_spread
from pv_pipeline.models.regression.ridge import FOLDS, week_folds
from pv_pipeline.models.scaling import fit_scaling, scaled

if TYPE_CHECKING:
    from optuna import Trial

# For each issue time, since the errors of its leads are correlated.
_PENALTIES = (0.03, 0.1, 0.3, 1.0, 3.0)
# How far the starting point may be moved from the blend of baselines to a constant.
_SHRINKAGES = (0.0, 0.5, 1.0)
_LIMIT_SIGMAS = 4
# A daily product has a value of its inputs by issue time for each day only, so they count less.
_DAILY_INPUT_WEIGHT = 0.6
_PAIRS_AT_ONCE = 2048

# The names of the fields of `Band` in saved files.
_SAVED = ("scaling", "stretch", "centres", "coefficients", "retreat")


class KernelSettings(ModelSettings):
    """The settings of `kernel`."""

    centres: int = Field(400, ge=1, le=5000, description="Pairs that the kernel is centred on.")
    length: float = Field(3.0, gt=0, description="The length scale, in deviations of the inputs.")
    rows: int = Field(
        30_000, ge=100, description="The most pairs that a band of leads learns from."
    )


class Band(NamedTuple):
    """`scaling` and then `input_weights` place a row of inputs among the `centres`."""

    scaling: np.ndarray
    input_weights: np.ndarray
    centres: np.ndarray
    coefficients: np.ndarray
    shrinkage: np.ndarray

    def correction(self, rows: np.ndarray) -> np.ndarray:
        """(pairs,): what to add to the index, for unscaled `rows` of shape (pairs, inputs)."""
        places = _standardised(rows, self.scaling) * self.input_weights
        parts = np.array_split(places, -(-len(places) // _PAIRS_AT_ONCE))
        return np.concatenate([matern(part, self.centres) @ self.coefficients for part in parts])


def _standardised(rows: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    return np.clip(scaled(rows, scaling), -_LIMIT_SIGMAS, _LIMIT_SIGMAS)


def matern(places: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(places, centres): (1 + d) exp(-d) of the distance d."""
    distance = places @ (-2 * centres.T)
    distance += (places**2).sum(axis=1)[:, None]
    distance += (centres**2).sum(axis=1)
    np.sqrt(np.maximum(distance, 0, out=distance), out=distance)
    return (1 + distance) * np.exp(-distance)


def _basis(places: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Features on which a plain ridge regression is the kernel's, and the map to them."""
    values, vectors = np.linalg.eigh(matern(centres, centres))
    whitening = vectors / np.sqrt(np.maximum(values, 0) + 1e-4)
    single = [part.astype(np.float32) for part in (places, centres, whitening)]
    return matern(single[0], single[1]) @ single[2], whitening


def _cross_validated(
    features: np.ndarray, targets: np.ndarray, weight: np.ndarray, folds: np.ndarray, unit: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """The coefficients, the best shrinkage, and each pair's prediction by the other folds.

    What is to be predicted is the first of `targets` plus the shrinkage times the second.
    """
    rows = np.c_[features, targets.astype(np.float32)]
    rows *= np.sqrt(weight, dtype=np.float32)[:, None]
    moments = [some.T @ some for some in (rows[folds == fold] for fold in range(FOLDS))]
    whole = np.sum(moments, axis=0, dtype=float)

    def fitted(moment: np.ndarray, penalty: float) -> np.ndarray:
        shrink = penalty * unit * np.eye(features.shape[1])
        return solve(moment[:-2, :-2] + shrink, moment[:-2, -2:], assume_a="sym")

    by_fold = {p: np.array([fitted(whole - fold, p) for fold in moments]) for p in _PENALTIES}

    def held_out_error(choice: tuple[float, float]) -> float:
        mix = np.array([1, choice[1]])
        residuals = (np.r_[coefficients @ mix, -mix] for coefficients in by_fold[choice[0]])
        return sum(r @ fold @ r for r, fold in zip(residuals, moments, strict=True))

    penalty, shrinkage = min(product(_PENALTIES, _SHRINKAGES), key=held_out_error)
    by_others = features @ (by_fold[penalty] @ [1, shrinkage]).T.astype(np.float32)
    coefficients = fitted(whole, penalty) @ [1, shrinkage]
    return coefficients, shrinkage, by_others[np.arange(len(folds)), folds]


class Kernel(Model):
    """A kernel ridge regression for each band of leads, which corrects a blend of baselines."""

    Settings = KernelSettings

    def _inputs(self, inputs: ForecastInputs) -> tuple[FeatureMatrix, np.ndarray, np.ndarray]:
        """The inputs, the blend of baselines, and how far that is above the usual index."""
        baseline = blend(baseline_forecasts(inputs, self.select), self.parameters["blend"])
        table = with_baseline(inputs, baseline).selected(self.select)
        return table, baseline, baseline - self.metadata["usual"]

    def _fit_band(
        self,
        training_set: TrainingSet,
        table: FeatureMatrix,
        targets: np.ndarray,
        copies: np.ndarray,
    ) -> tuple[Band, np.ndarray]:
        """The band, and its corrections for the drawn pairs, each by the other folds."""
        drawn, inputs = copies > 0, training_set.inputs
        weight = (training_set.weight**2 * copies)[drawn]
        weight /= weight.mean()
        scaling = fit_scaling(rows := table.rows(drawn), "standard")
        places = _standardised(rows, scaling)

        # Inputs that correlate with the actual count for more in the distance.
        anomaly = training_set.index[drawn] - self.metadata["usual"]
        input_weights = np.abs(anomaly * weight @ places) ** 0.35
        if inputs.spec.product.issue_at is not None:
            input_weights[: len(table.per_issue)] *= _DAILY_INPUT_WEIGHT
        spread = np.sqrt(places.var(axis=0) @ input_weights**2)
        input_weights *= np.sqrt(3) / (self.settings.length * max(spread, 1e-9))
        places *= input_weights

        turn = np.random.default_rng(self.settings.seed).exponential(size=len(weight))
        centres = places[np.argsort(turn / np.sqrt(weight))[: self.settings.centres]]
        features, whitening = _basis(places, centres)
        folds = week_folds(inputs)[np.nonzero(drawn)[0]]
        pairs_an_issue = len(weight) / drawn.any(axis=1).sum()
        coefficients, shrinkage, by_others = _cross_validated(
            features, targets[drawn], weight, folds, pairs_an_issue
        )
        coefficients = whitening @ coefficients
        return Band(scaling, input_weights, centres, coefficients, np.array([shrinkage])), by_others

    def fit(self, training_set: TrainingSet, progress: Progress) -> None:
        """Fit each band, and take the quantiles from the errors of its cross-validation."""
        self.reset_features()
        inputs, usable, settings = training_set.inputs, training_set.usable, self.settings
        self.parameters["blend"] = fit_blend(baseline_forecasts(inputs, self.select), training_set)
        usual = np.average(training_set.index[usable], weights=training_set.weight[usable] ** 2)
        self.metadata |= {"usual": float(usual), "band_ends": band_ends(training_set)}
        table, baseline, excess = self._inputs(inputs)
        targets = np.stack([pooled_errors(training_set, baseline), excess], axis=-1)
        held_out = np.full(baseline.shape, np.nan)
        for number, leads in enumerate(band_masks(self.metadata["band_ends"], inputs.leads)):
            copies = draw_pairs(training_set.weight * leads, settings.rows, settings.seed)
            band, by_others = self._fit_band(training_set, table, targets, copies)
            self.parameters |= {
                f"{name}_{number}": part for name, part in zip(_SAVED, band, strict=True)
            }
            held_out[copies > 0] = (baseline - band.shrinkage * excess)[copies > 0] + by_others
        actuals = np.where(np.isnan(held_out), np.nan, training_set.actuals)
        self.parameters |= fit_spread(held_out, replace(training_set, actuals=actuals))

    def predict(self, inputs: ForecastInputs) -> Prediction:
        """The mean (N, H) and the quantiles (N, H, quantiles) of the index."""
        table, point, excess = self._inputs(inputs)
        for number, leads in enumerate(band_masks(self.metadata["band_ends"], inputs.leads)):
            if (wanted := inputs.active & leads).any():
                band = Band(*(self.parameters[f"{name}_{number}"] for name in _SAVED))
                correction = band.correction(table.rows(wanted))
                point[wanted] += correction - band.shrinkage * excess[wanted]
        return with_spread(point, self.parameters)

    @classmethod
    def search_space(cls, trial: "Trial") -> dict[str, Any]:
        """Propose the kernel's length scale for one tuning trial."""
        return {"length": trial.suggest_float("length", 0.7, 10, log=True)}
