"""Ridge regression for each lead, sharing strength between neighbouring leads."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field
from scipy.ndimage import gaussian_filter1d

from pv_pipeline.features.examples import Examples
from pv_pipeline.features.past import Cases
from pv_pipeline.features.table import feature_table, first_known, known_mean
from pv_pipeline.models.base import ModelSettings, Progress
from pv_pipeline.models.spread import PointModel

if TYPE_CHECKING:
    from optuna import Trial

_PENALTIES = (0.001, 0.01, 0.03, 0.1, 0.3, 1.0)
_FOLDS = 5
_FOLD_DAYS = 7
_LIMIT_SIGMAS = 5


class RidgeSettings(ModelSettings):
    penalty: float | None = Field(None, gt=0, description="Else chosen by cross-validation.")


def _design(cases: Cases) -> np.ndarray:
    """(H, N, inputs). A missing lag takes the nearest thing that is known."""
    table = feature_table(cases)
    columns = {name: values[:, None] for name, values in table.per_issue.items()} | table.per_lead
    level = first_known(*(columns[name] for name in ("latest", "mean_24h") if name in columns))
    for name, values in columns.items():
        if name.startswith(("lag_", "mean_")) and values.shape[1] == 1:
            columns[name] = first_known(values, level)
    if not cases.framing.solar:
        for name in ("yesterday", "two_days_ago", "last_week"):
            columns[name] = first_known(
                columns[name], columns["mean_of_weeks"], columns["mean_of_days"]
            )
        weekday = columns.pop("weekday")
        columns |= {f"weekday_{day}": weekday == day for day in range(7)}
    shape = cases.scale.shape
    return np.stack(
        [np.broadcast_to(values, shape).T for values in columns.values()], -1, dtype=np.float32
    )


class Ridge(PointModel):
    Settings = RidgeSettings

    def _standardised(self, design: np.ndarray) -> np.ndarray:
        scaled = np.nan_to_num((design - self.arrays["centre"]) / self.arrays["width"])
        scaled = np.clip(scaled, -_LIMIT_SIGMAS, _LIMIT_SIGMAS)
        return np.concatenate([scaled, np.ones_like(scaled[..., :1])], axis=-1, dtype=float)

    def learn(self, examples: Examples, progress: Progress) -> Examples:
        design = _design(examples.cases)
        sample = design[examples.usable.T]
        centre = np.nan_to_num(known_mean(sample, 0))
        width = np.sqrt(np.nan_to_num(known_mean((sample - centre) ** 2, 0)))
        self.arrays |= {"centre": centre, "width": np.where(width > 1e-6, width, np.inf)}

        weight = examples.weight.T[..., None]
        rows = np.concatenate(
            [self._standardised(design), np.nan_to_num(examples.index).T[..., None]], -1
        )
        rows *= weight
        folds = examples.cases.issue_seconds // (_FOLD_DAYS * 86400) % _FOLDS
        moments = np.stack(
            [np.swapaxes(rows[:, folds == n], 1, 2) @ rows[:, folds == n] for n in range(_FOLDS)]
        )
        whole, leads = moments.sum(axis=0), examples.cases.leads
        penalties = (self.settings.penalty,) if self.settings.penalty else _PENALTIES
        choices = [(p, pooling) for p in penalties for pooling in (0.01, 1, leads / 8, leads)]

        def held_out_error(choice: tuple[float, float]) -> float:
            error = 0.0
            for fold in moments:
                residual = np.c_[_solve(whole - fold, *choice), -np.ones(leads)]
                error += np.einsum("hi,hij,hj->", residual, fold, residual)
            return error

        best = min(choices, key=held_out_error)
        self.facts["penalty"], self.facts["pooling"] = best
        self.arrays["coefficients"] = _solve(whole, *best)
        return examples

    def point(self, cases: Cases) -> np.ndarray:
        return np.einsum(
            "hnf,hf->nh", self._standardised(_design(cases)), self.arrays["coefficients"]
        )

    @classmethod
    def search_space(cls, trial: "Trial") -> dict[str, Any]:
        return {"penalty": trial.suggest_float("penalty", 1e-4, 3, log=True)}


def _solve(moments: np.ndarray, penalty: float, pooling: float) -> np.ndarray:
    """(H, inputs) from each lead's moments of [inputs, 1, outcome]. The intercept is not shrunk."""
    pooled = gaussian_filter1d(moments, pooling, axis=0, mode="reflect") + 1e-4 * moments.mean(
        axis=0
    )
    size = pooled.shape[1] - 1
    shrink = np.diag(np.r_[np.full(size - 1, penalty), 1e-9]) * (
        pooled[:, -2, -2, None, None] + 1e-9
    )
    return np.linalg.solve(pooled[:, :-1, :-1] + shrink, pooled[:, :-1, -1:])[..., 0]
