"""The champion: a blend of models for each set of inputs that may be available."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
from pydantic import BaseModel, ConfigDict, Field
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.features.inputs import OLD_READINGS_DAYS, ForecastInputs
from pv_pipeline.features.spec import SHORT_HISTORY_DAYS, FeatureSpec
from pv_pipeline.forecasting.calibration import (
    COVERAGE,
    NO_SCORES,
    ConformityScores,
    conformity_scores,
    trust,
    widen,
    widths_that_hold,
)
from pv_pipeline.models.model import (
    FALLBACK_LEVELS,
    OLD_READINGS,
    READINGS,
    WEATHER,
    Model,
    Prediction,
    Unavailable,
)
from pv_pipeline.models.registry import PRETRAINED_MODELS, build_model, needs_training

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

_MIN_ISSUE_TIMES = 5
_ISSUE_TIMES_TO_JUDGE = 30
_FIRST_DAYS = 8
# In the prior, these models share a weight that rises with the days of readings.
_REGRESSIONS = ("ridge", "kernel", "lightgbm")
_MOST_LEARNED, _HALFWAY_DAYS = 0.65, 25
# Up to this horizon the latest readings say more about the sun than a weather forecast does.
_NOWCAST = timedelta(hours=3)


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


class EnsembleSpec(BaseModel):
    """A champion without its models. `weights` has the levels that had enough validation data."""

    # The aliases are the names in saved files.
    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    spec: FeatureSpec = Field(alias="framing")
    weights: dict[str, EnsembleWeights] = Field(default={}, alias="blends")
    trained_until: datetime | None = None
    validation_rmse: float | None = None

    @property
    def members(self) -> list[str]:
        """The names of the models that have weight at any fallback level."""
        return sorted({name for blend in self.weights.values() for name in blend.members})

    @property
    def pretrained(self) -> list[str]:
        """The members that others have trained, perhaps on this site's readings too."""
        return [name for name in self.members if model_of(name) in PRETRAINED_MODELS]

    @property
    def best_level(self) -> str | None:
        """The best fallback level that has weights, or None if nothing was trained."""
        return next((level for level in FALLBACK_LEVELS if level in self.weights), None)

    @property
    def legacy(self) -> bool:
        """Whether release 0.1.0 trained it. Its seven quantiles then stay as they were."""
        return any(blend.legacy for blend in self.weights.values())

    def rank(self, level: str) -> int:
        """A fallback level's number in `ConformityScores.level`, or -1 if it has no weights."""
        return list(self.weights).index(level) if level in self.weights else -1

    def level_for(self, inputs: frozenset[str]) -> str:
        """The best fallback level that can be used with these inputs."""
        spec, best = self.spec, self.best_level
        nowcast = READINGS in inputs and spec.product.horizon <= _NOWCAST
        physics = spec.suits_physics and WEATHER in inputs and not nowcast
        # Physics is trusted over models that never had a weather forecast to learn from.
        if best and FALLBACK_LEVELS[best] <= inputs and (spec.weather or not physics):
            return best
        if physics:
            return "weather_only"
        has_model = "readings_only" in self.weights or nowcast or not spec.traits.physical_weather
        if READINGS in inputs and has_model:
            return "readings_only"
        usable = (level for level, needed in FALLBACK_LEVELS.items() if needed <= inputs)
        return next((level for level in usable if level in self.weights), "no_inputs")

    def fallback_model(self, level: str) -> str:
        """The model that is used, without training, for a level that has no weights."""
        if level == "readings_only":
            return self.spec.traits.fallback_model
        return "physical" if level == "weather_only" else "climatology"


@dataclass(frozen=True)
class Champion:
    """An ensemble that is ready to forecast.

    `member` loads a model when it is first needed, and `conformity` are out-of-sample scores.
    Each member runs inside its `guard`, so that the model store can tell which one failed.
    """

    ensemble: EnsembleSpec
    version: str = "untrained"
    member: Callable[[str], Model] = build_model
    conformity: ConformityScores = NO_SCORES
    guard: Callable[[str], AbstractContextManager[object]] = nullcontext

    def weights_for(self, level: str) -> tuple[EnsembleWeights, Callable[[str], Model]]:
        """A fallback level's weights, and the function that gives its models by name."""
        if level in self.ensemble.weights:
            return self.ensemble.weights[level], self.member
        fallback = self.ensemble.fallback_model(level)
        return single_model(fallback, self.ensemble.spec.product.leads), build_model

    def without_missing(self) -> tuple["Champion", set[str]]:
        """The champion without the pretrained members that cannot run, and the levels that had any.

        A level that has no other member keeps them, and fails when it is used.
        """
        missing = set()
        for name in self.ensemble.pretrained:
            try:
                self.member(name).check_available()
            except Unavailable:
                missing.add(name)
        reduced = {
            level: blend.without(missing)
            for level, blend in self.ensemble.weights.items()
            if missing.intersection(blend.members) and not missing.issuperset(blend.members)
        }
        ensemble = self.ensemble.model_copy(update={"weights": self.ensemble.weights | reduced})
        return replace(self, ensemble=ensemble) if reduced else self, set(reduced)


def available_inputs(inputs: ForecastInputs) -> dict[str, np.ndarray]:
    """For each input, (N,): whether it can be relied on."""
    return {
        READINGS: inputs.has_readings(),
        OLD_READINGS: inputs.steps_silent() <= OLD_READINGS_DAYS * inputs.steps_per_day,
        WEATHER: inputs.has_weather(),
    }


def model_of(member: str) -> str:
    """The name of the model behind an ensemble member, like `ridge` for `ridge.weather_only`."""
    return member.partition(".")[0]


def _prior_weights(names: list[str], days: int) -> dict[str, float]:
    """The weights for a history of so many days, before any validation. They add up to one.

    Weights that are fitted on a few weeks follow those weeks' weather, and do worse than these.
    """
    ready = [name for name in names if not needs_training(model_of(name))]
    ready = ready or [name for name in names if name == "physical"]
    learned = [name for name in names if model_of(name) in _REGRESSIONS]
    share = _MOST_LEARNED / (1 + (_HALFWAY_DAYS / days) ** 2) if ready else 1
    share = share if learned else 0
    return {n: (1 - share) / len(ready) for n in ready} | {n: share / len(learned) for n in learned}


def _persistence(spec: FeatureSpec) -> str | None:
    """The baseline that a few days' training does not beat in the next hours of sun or wind."""
    by_step = spec.product.issue_at is None and not spec.traits.follows_calendar
    return spec.traits.fallback_model if by_step else None


def fit_ensemble(
    forecasts: dict[str, Prediction],
    needs: dict[str, frozenset[str]],
    inputs: ForecastInputs,
    actuals: np.ndarray,
    folds: np.ndarray,
) -> dict[str, EnsembleWeights]:
    """Fit the weights of each fallback level, among the models that need no other inputs.

    A level uses the validation issue times that had its inputs. `actuals` is (N, H), and `folds`
    (N,) numbers the fold of each issue time. With a short history, and a model that needs no
    training, the weights start from a prior, and validation counts more as the history grows.
    """
    available = available_inputs(inputs)
    scored = (inputs.active & ~np.isnan(actuals)).any(axis=1)
    weights = {}
    for level, needed in FALLBACK_LEVELS.items():
        names = [name for name in forecasts if needs[name] <= needed]
        made = [~np.isnan(forecasts[name].mean[:, 0]) for name in names]
        rows = np.flatnonzero(
            np.all([scored, *made, *(available[name] for name in needed)], axis=0)
        )
        candidates = {name: forecasts[name].take(rows) for name in names}
        # An input that no model uses would only repeat a lower level.
        used = frozenset().union(*(needs[name] for name in candidates))
        if not candidates or used != needed:
            continue
        enough = len(rows) >= _MIN_ISSUE_TIMES
        blend = fit_weights(candidates, actuals[rows], folds[rows]) if enough else None
        days = inputs.spec.short_history
        if days and not all(needs_training(model_of(name)) for name in forecasts):
            # A pretrained model is too slow to keep once validation has shown that it adds nothing.
            judged = blend if len(rows) >= _ISSUE_TIMES_TO_JUDGE else None
            useless = set(PRETRAINED_MODELS).difference(judged.members) if judged else set()
            own = [name for name in names if needs[name] == needed and name not in useless]
            if prior := _prior_weights(own, days):
                blend = shrunk_to_prior(blend, prior, days / SHORT_HISTORY_DAYS, inputs.leads)
        elif days and days < _FIRST_DAYS and (held := _persistence(inputs.spec)) and held in names:
            blend = shrunk_to_prior(blend, {held: 1.0}, days / _FIRST_DAYS, inputs.leads)
        if blend:
            weights[level] = blend.calibrated(candidates, inputs.take(rows), actuals[rows])
    return weights
