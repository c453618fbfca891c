"""Ridge regression for each lead, sharing strength between neighbouring leads."""

from functools import cache, lru_cache
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field
from scipy.linalg.lapack import dposv
from scipy.ndimage import gaussian_filter1d

from pv_pipeline.core.frames import first_known, known_mean
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.matrix import FeatureMatrix, feature_matrix
from pv_pipeline.features.training_set import TrainingSet
from pv_pipeline.models.model import ModelSettings, Progress
from pv_pipeline.models.point_model import PointModel

if TYPE_CHECKING:
    from optuna import Trial

Arrays = dict[str, np.ndarray]

_PENALTIES = (0.001, 0.01, 0.03, 0.1, 0.3, 1.0)
FOLDS = 5
_FOLD_SECONDS = 7 * 86400
_LIMIT_SIGMAS = 8
_SCALING_ROWS = 20_000


def week_folds(inputs: ForecastInputs) -> np.ndarray:
    """(N,): folds of whole weeks, since the errors of neighbouring days go together."""
    return inputs.issue_seconds // _FOLD_SECONDS % FOLDS


def _columns(
    inputs: ForecastInputs, table: FeatureMatrix
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Inputs by issue time and by lead. A missing lag takes the nearest thing that is known."""
    per_issue, per_lead = dict(table.per_issue), dict(table.per_lead)
    level = first_known(per_issue.get("latest", per_issue["mean_24h"]), per_issue["mean_24h"])
    for name, values in per_issue.items():
        if name.startswith(("lag_", "mean_")):
            per_issue[name] = first_known(values, level)
    if inputs.spec.traits.follows_calendar:
        usual = first_known(per_lead["mean_of_weeks"], per_lead["mean_of_days"])
        for name in ("yesterday", "two_days_ago", "last_week", "last_day_alike", "days_alike"):
            per_lead[name] = first_known(per_lead[name], usual)
        weekday = per_lead.pop("weekday")
        per_lead |= {f"weekday_{day}": weekday == day for day in range(7)}
    return list(per_issue.values()), list(per_lead.values())


def _design(columns: tuple[list[np.ndarray], list[np.ndarray]], lead: int) -> np.ndarray:
    """(N, inputs) for one lead."""
    return np.array([*columns[0], *(values[:, lead] for values in columns[1])], np.float32).T


def _standardised(design: np.ndarray, learned: Arrays) -> np.ndarray:
    """(N, inputs + 1): the scaled design, and a column of ones. It overwrites `design`."""
    design -= learned["centre"]
    design /= learned["width"]
    np.clip(design, -_LIMIT_SIGMAS, _LIMIT_SIGMAS, out=design)
    np.copyto(design, 0, where=np.isnan(design))
    return np.c_[design, np.ones(len(design))]


def _pooled(moments: np.ndarray, pooling: float) -> np.ndarray:
    """Each lead's moments of [inputs, 1, actual], averaged with those of the leads around it."""
    weights = gaussian_filter1d(np.eye(len(moments)), pooling, axis=0, mode="reflect")
    return np.tensordot(weights + 1e-4 / len(moments), moments, 1)


def _solve(pooled: np.ndarray, penalty: float) -> np.ndarray:
    """(H, inputs) from the `_pooled` moments. The intercept is not shrunk."""
    shrink = np.diag(np.r_[np.full(pooled.shape[1] - 2, penalty), 1e-9])
    solved = [dposv(m[:-1, :-1] + shrink * (m[-2, -2] + 1e-9), m[:-1, -1])[1] for m in pooled]
    return np.array(solved)


def fit_ridge(
    training_set: TrainingSet,
    table: FeatureMatrix,
    penalty: float | None = None,
    quick: bool = False,
) -> Arrays:
    """The penalty, and how widely leads are pooled, are cross-validated over whole weeks.

    `quick` chooses one after the other, in a third of the time. Fallback levels use it.
    """
    columns, leads = _columns(training_set.inputs, table), training_set.inputs.leads
    issue, lead = (
        where[:: 1 + len(where) // _SCALING_ROWS] for where in np.nonzero(training_set.usable)
    )
    sample = np.array(
        [*(v[issue] for v in columns[0]), *(v[issue, lead] for v in columns[1])], float
    ).T
    centre = np.nan_to_num(known_mean(sample, 0))
    width = np.sqrt(np.nan_to_num(known_mean((sample - centre) ** 2, 0)))
    learned = {"centre": centre, "width": np.where(width > 1e-6, width, np.inf)}
    learned = {name: values.astype(np.float32) for name, values in learned.items()}

    folds, index = week_folds(training_set.inputs), np.nan_to_num(training_set.index)
    moments = np.zeros((FOLDS, leads, len(centre) + 2, len(centre) + 2))
    for n in range(leads):
        rows = np.c_[_standardised(_design(columns, n), learned), index[:, n]]
        rows *= training_set.weight[:, n, None]
        for fold in range(FOLDS):
            some = rows[folds == fold]
            moments[fold, n] = some.T @ some
    # A column that never varies gets no coefficient. Fallback levels have many of them.
    varies = np.r_[np.isfinite(learned["width"]), True]
    moments = moments.compress(np.r_[varies, True], 2).compress(np.r_[varies, True], 3)
    whole = moments.sum(axis=0)

    @lru_cache(maxsize=1)
    def other_folds(pooling: float) -> list[np.ndarray]:
        return [_pooled(whole - fold, pooling) for fold in moments]

    @cache
    def held_out_error(choice: tuple[float, float]) -> float:
        error = 0.0
        for fold, pooled in zip(moments, other_folds(choice[0]), strict=True):
            residual = np.c_[_solve(pooled, choice[1]), -np.ones(leads)][:, None]
            error += (residual @ fold * residual).sum()
        return error

    poolings = sorted({0.01, 1, min(leads / 8, 12), min(leads, 48)})
    if quick:
        poolings = [min(product(poolings, [penalty or 0.1]), key=held_out_error)[0]]
    pooling, penalty = min(
        product(poolings, [penalty] if penalty else _PENALTIES), key=held_out_error
    )
    coefficients = np.zeros((leads, len(varies)))
    coefficients[:, varies] = _solve(_pooled(whole, pooling), penalty)
    return learned | {"coefficients": coefficients}


def run_ridge(inputs: ForecastInputs, table: FeatureMatrix, learned: Arrays) -> np.ndarray:
    """(N, H): the index that the regressions from `fit_ridge` predict."""
    columns = _columns(inputs, table)
    by_lead = [
        _standardised(_design(columns, lead), learned) @ coefficients
        for lead, coefficients in enumerate(learned["coefficients"])
    ]
    return np.array(by_lead).T


class RidgeSettings(ModelSettings):
    """The settings of `ridge`."""

    penalty: float | None = Field(None, gt=0, description="Else chosen by cross-validation.")


class Ridge(PointModel):
    """A ridge regression of the index on the standard features, for each lead."""

    Settings = RidgeSettings

    def learn(self, training_set: TrainingSet, progress: Progress) -> TrainingSet:
        """Fit the regressions, and record the names of their features."""
        table = feature_matrix(training_set.inputs).selected(self.select)
        quick = self.settings.fallback is not None
        self.parameters |= fit_ridge(training_set, table, self.settings.penalty, quick)
        return training_set

    def point(self, inputs: ForecastInputs) -> np.ndarray:
        """(N, H): the index that each lead's regression predicts."""
        return run_ridge(inputs, feature_matrix(inputs).selected(self.select), self.parameters)

    @classmethod
    def search_space(cls, trial: "Trial") -> dict[str, Any]:
        """Propose the penalty for one tuning trial."""
        return {"penalty": trial.suggest_float("penalty", 1e-4, 3, log=True)}
