"""Weights that blend models, from their forecasts of validation data."""

from collections.abc import Collection

import numpy as np
from pydantic import BaseModel
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.forecasting.calibration import (
    COVERAGE,
    conformity_scores,
    trust,
    widen,
    widths_that_hold,
)
from pv_pipeline.models.model import Prediction

# A penalty on squared weights, as a share of the best model's loss. It spreads weight over
# models that validation cannot tell apart.
_SHRINK = 0.1
# Pinball loss varies less than squared error, so its penalty falls above this many issue times.
_STEADY_ISSUES = 100
_LEAST_SHRINK = 0.01
# A model with more than this times the best one's squared error gets no weight in that fold:
# such a model tends to help in one season and to harm in the next.
_CONTENDERS = 1.25
_SMALLEST_WEIGHT = 0.03
_MAX_ISSUES = 3000
_PINBALL_ROUNDS = 8
_PRIOR_DAYS = 20

Weights = dict[str, list[float]]


class EnsembleWeights(BaseModel):
    """Each model's weight by lead, in the mean and in the quantiles. They add up to one."""

    mean: Weights
    quantiles: Weights
    # The factor that gave each interval (90, 80, 50, 98 %) its coverage on validation data.
    widths: tuple[float, ...] = (1.0, 1.0, 1.0)
    # The members' own intervals count as much as this many days of conformity scores.
    prior_days: float = 0

    @property
    def members(self) -> list[str]:
        """The names of the models that have any weight."""
        return sorted({*self.mean, *self.quantiles})

    @property
    def legacy(self) -> bool:
        """Whether the tails have no factor, as in release 0.1.0, whose calibration then applies."""
        return len(self.widths) < len(COVERAGE)

    def mix(self, forecasts: dict[str, Prediction]) -> Prediction:
        """The weighted sum of the models' forecasts, which are given by name."""
        mean = [forecasts[name].mean * by_lead for name, by_lead in self.mean.items()]
        quantiles = [
            forecasts[name].quantiles * np.array(by_lead)[:, None]
            for name, by_lead in self.quantiles.items()
        ]
        return Prediction(np.sum(mean, axis=0), np.sum(quantiles, axis=0))

    def forecast(self, forecasts: dict[str, Prediction], inputs: ForecastInputs) -> Prediction:
        """`mix`, with tails and with the widths that held on validation data. It has no bounds."""
        return widen(self.mix(forecasts), inputs, np.array(self.widths), self.legacy)

    def calibrated(
        self, forecasts: dict[str, Prediction], inputs: ForecastInputs, actuals: np.ndarray
    ) -> "EnsembleWeights":
        """These weights, with the widths that hold the (N, H) `actuals`."""
        scores = conformity_scores(self.mix(forecasts), inputs, actuals)
        widths = widths_that_hold(scores) ** trust(scores.due, self.prior_days)
        return self.model_copy(update={"widths": tuple(widths.tolist())})

    def without(self, names: Collection[str]) -> "EnsembleWeights":
        """These weights, with those of some models spread over the others."""

        def rest(weights: Weights) -> Weights:
            # At a lead at which only those models count, the others count equally.
            others = [name for name in self.members if name not in names]
            table = np.array([weights.get(name, [0] * leads) for name in others]) + 1e-9
            return dict(zip(others, (table / table.sum(axis=0)).tolist(), strict=True))

        leads = len(next(iter(self.mean.values())))
        return self.model_copy(update={"mean": rest(self.mean), "quantiles": rest(self.quantiles)})


def single_model(model: str, leads: int) -> EnsembleWeights:
    """Weights that use one model alone at every lead."""
    return EnsembleWeights(mean={model: [1.0] * leads}, quantiles={model: [1.0] * leads})


def _on_simplex(gram: np.ndarray, shrink: float) -> np.ndarray:
    """The weights, non-negative and adding up to one, that minimise w' G w."""
    size = len(gram)
    scale = max(gram.diagonal().min(), 1e-9 * gram.trace(), 1e-30)
    root = np.linalg.cholesky(gram / scale + shrink * np.eye(size)).T
    weights = nnls(np.vstack([root, np.full(size, 1e3)]), np.r_[np.zeros(size), 1e3])[0]
    return weights / weights.sum()


def _by_lead(
    errors: np.ndarray, importance: np.ndarray, pooling: float, shrink: float
) -> np.ndarray:
    """(H, models) from errors (H, samples, models), pooled over neighbouring leads."""
    grams = np.swapaxes(errors * importance[..., None], 1, 2) @ errors
    pooled = gaussian_filter1d(grams, pooling, axis=0, mode="reflect")
    return np.array([_on_simplex(gram, shrink) for gram in pooled])


def _fold_weights(
    forecasts: list[Prediction], actuals: np.ndarray, pooling: float
) -> tuple[np.ndarray, np.ndarray]:
    leads, models = actuals.shape[1], len(forecasts)
    errors = np.nan_to_num(np.stack([(actuals - f.mean).T for f in forecasts], axis=-1))
    mean = _by_lead(errors, np.ones(errors.shape[:2]), pooling, _SHRINK)

    # Pinball loss, by iteratively reweighted least squares.
    residuals = np.stack([actuals[..., None] - f.quantiles for f in forecasts], axis=-1)
    residuals = np.nan_to_num(np.swapaxes(residuals, 0, 1)).reshape(leads, -1, models)
    levels = np.tile(QUANTILES, len(actuals))
    shrink = max(_SHRINK * min(_STEADY_ISSUES / len(actuals), 1), _LEAST_SHRINK)
    quantiles = mean
    for _ in range(_PINBALL_ROUNDS):
        error = np.einsum("hsm,hm->hs", residuals, quantiles)
        floor = 0.05 * np.abs(error).mean() + 1e-12
        importance = np.abs(levels - (error < 0)) / np.maximum(np.abs(error), floor)
        quantiles = _by_lead(residuals, importance, pooling, shrink)
    return mean, quantiles


def _named(weights: np.ndarray, names: list[str]) -> Weights:
    kept = weights.mean(axis=0) >= _SMALLEST_WEIGHT
    kept |= weights.max(axis=0) >= 2 * _SMALLEST_WEIGHT
    weights = weights * kept + 1e-9 * kept
    weights /= weights.sum(axis=1, keepdims=True)
    return {name: weights[:, n].tolist() for n, name in enumerate(names) if kept[n]}


def fit_weights(
    forecasts: dict[str, Prediction], actuals: np.ndarray, folds: np.ndarray
) -> EnsembleWeights:
    """The mean of the best weights in each validation fold.

    `actuals` is (N, H), NaN where it must not count, and `folds` (N,) numbers the folds.
    With fewer issue times, more neighbouring leads share their weights.
    """
    names = list(forecasts)
    pooling = max(0.7, 60 * actuals.shape[1] / len(actuals))
    fits, sizes = [], []
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        sizes.append(len(rows))
        rows = rows[:: -(-len(rows) // _MAX_ISSUES)]
        some = [forecasts[name].take(rows) for name in names]
        losses = np.array([np.nansum((forecast.mean - actuals[rows]) ** 2) for forecast in some])
        contenders = np.flatnonzero(losses <= _CONTENDERS * losses.min())
        fits.append(np.zeros((2, actuals.shape[1], len(names))))
        fits[-1][..., contenders] = _fold_weights(
            [some[n] for n in contenders], actuals[rows], min(pooling, actuals.shape[1])
        )
    mean, quantiles = np.average(fits, axis=0, weights=sizes)
    return EnsembleWeights(mean=_named(mean, names), quantiles=_named(quantiles, names))


def shrunk_to_prior(
    fitted: EnsembleWeights | None, prior: dict[str, float], share: float, leads: int
) -> EnsembleWeights:
    """The `prior` weights, which add up to one, moved by `share` toward any `fitted` ones."""
    names = list(dict.fromkeys([*prior, *(fitted.members if fitted else ())]))
    start = np.tile([prior.get(name, 0.0) for name in names], (leads, 1))

    def moved(weights: Weights | None) -> Weights:
        end = np.array([weights.get(n, [0] * leads) for n in names]).T if weights else start
        return _named(start + share * (end - start), names)

    mean, quantiles = (fitted.mean, fitted.quantiles) if fitted else (None, None)
    return EnsembleWeights(mean=moved(mean), quantiles=moved(quantiles), prior_days=_PRIOR_DAYS)
