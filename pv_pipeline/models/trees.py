"""One band of leads, boosted with LightGBM: trees for the mean, the median, q10 and q90.

The other quantiles lie at fixed shares of those distances from the median, measured on held-out
days. That halves the time to train.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import lightgbm
import numpy as np

from pv_pipeline.features.climate import QUANTILES
from pv_pipeline.models.boosting import BoostingSettings

OUTPUTS = ("mean", "q50", "q10", "q90")
_PATIENCE = 25
_LEAST_WIDTH = 1e-3
# The leads of one issue time err together, so a leaf holds as many pairs as this many have.
_ISSUE_TIMES_A_LEAF = 3
# The shares of the number of trees, and so the longer steps, that each quantile gets.
_EFFORT = {"mean": 1.0, "q50": 0.8, "q10": 0.25, "q90": 0.25}


class Pairs(NamedTuple):
    """`start` is the forecast that trees correct, and `latest` the last index held."""

    inputs: np.ndarray
    start: np.ndarray
    latest: np.ndarray


class Lesson(NamedTuple):
    """`weight` turns an index into the target's unit. Each pair stands for `copies` of them."""

    outcome: np.ndarray
    weight: np.ndarray
    copies: np.ndarray
    held: np.ndarray
    issue_times: int


@dataclass
class Band:
    boosters: dict[str, lightgbm.Booster] = field(default_factory=dict)
    # How much of the median's starting point is the last index, the rest being the mean.
    persistence: float = 0.0
    shares: list[float] = field(default_factory=list)

    def add(self, output: str, pairs: Pairs, start: np.ndarray) -> np.ndarray:
        return start + self.boosters[output].predict(_with(pairs, start))

    def median_start(self, pairs: Pairs, mean: np.ndarray) -> np.ndarray:
        return mean + self.persistence * np.nan_to_num(pairs.latest - mean)

    def widths(self, pairs: Pairs, median: np.ndarray) -> np.ndarray:
        """(pairs, quantiles): the distance from the median to q10 or to q90."""
        low, high = (self.add(output, pairs, median) - median for output in ("q10", "q90"))
        return np.maximum(np.where(QUANTILES < 0.5, -low[:, None], high[:, None]), _LEAST_WIDTH)

    def predict(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        mean = self.add("mean", pairs, pairs.start)
        median = self.add("q50", pairs, self.median_start(pairs, mean))
        return mean, median[:, None] + self.widths(pairs, median) * self.shares


def _with(pairs: Pairs, start: np.ndarray) -> np.ndarray:
    return np.c_[pairs.inputs, start.astype(np.float32)]


def _parameters(output: str, settings: BoostingSettings, lesson: Lesson) -> dict[str, Any]:
    objective: dict[str, Any] = {"objective": "l2"}
    if output != "mean":
        objective = {"objective": "quantile", "alpha": int(output[1:]) / 100}
    randomness = {"feature_fraction": 0.5, "extra_trees": True} if settings.correct else {}
    leaf_share = max(settings.leaf_share, _ISSUE_TIMES_A_LEAF / lesson.issue_times)
    return {
        "learning_rate": min(settings.learning_rate / _EFFORT[output], 1),
        "num_leaves": settings.leaves,
        "min_data_in_leaf": max(int(leaf_share * len(lesson.outcome)), 30),
        "max_bin": 63,
        "bin_construct_sample_cnt": 20_000,
        "seed": settings.seed,
        "deterministic": True,
        "force_col_wise": True,
        "verbose": -1,
        **objective,
        **randomness,
    }


def _grow(
    output: str, pairs: Pairs, start: np.ndarray, lesson: Lesson, settings: BoostingSettings
) -> tuple[lightgbm.Booster, list[list[float]]]:
    """Trees that correct `start`, and the loss after each on the training and held-out days."""
    inputs, residual, held = _with(pairs, start), lesson.outcome - start, lesson.held
    weight = lesson.copies * lesson.weight ** (2 if output == "mean" else 1)
    parameters = _parameters(output, settings, lesson)
    trees = max(1, round(settings.trees * _EFFORT[output]))

    def dataset(rows: np.ndarray | slice, **options: Any) -> lightgbm.Dataset:
        return lightgbm.Dataset(inputs[rows], residual[rows], weight=weight[rows], **options)

    train, record = dataset(~held), dict[str, Any]()
    watched = [train] * (output == "mean") + [dataset(held, reference=train)]
    stop = [lightgbm.early_stopping(_PATIENCE, verbose=False)] if settings.correct else []
    callbacks: list[Any] = [lightgbm.record_evaluation(record), *stop]
    booster = lightgbm.train(parameters, train, trees, watched, callbacks=callbacks)
    losses = zip(*(next(iter(metrics.values())) for metrics in record.values()), strict=True)
    return booster, [[tree, *loss] for tree, loss in enumerate(losses, 1)]


def _shares(error: np.ndarray, widths: np.ndarray) -> list[float]:
    """Each side is measured apart, so that a few held-out days cannot move the median."""
    below = np.r_[(error / widths[:, 0])[error < 0], -1]
    above = np.r_[(error / widths[:, -1])[error >= 0], 1]
    low, high = QUANTILES[QUANTILES < 0.5], QUANTILES[QUANTILES > 0.5]
    return [*np.quantile(below, 2 * low).tolist(), 0.0, *np.quantile(above, 2 * high - 1).tolist()]


def fit_band(
    pairs: Pairs, lesson: Lesson, settings: BoostingSettings
) -> tuple[Band, list[list[float]]]:
    """The band, and the training curve of its mean."""
    band, held = Band(), lesson.held
    band.boosters["mean"], curve = _grow("mean", pairs, pairs.start, lesson, settings)
    mean = band.add("mean", pairs, pairs.start)

    def absolute_error(persistence: float) -> float:
        start = Band(persistence=persistence).median_start(pairs, mean)
        return float(np.abs(lesson.outcome - start) @ (lesson.weight * lesson.copies))

    band.persistence = min((0.0, 0.25, 0.5, 0.75, 1.0), key=absolute_error) * settings.correct
    start = band.median_start(pairs, mean)
    band.boosters["q50"], _ = _grow("q50", pairs, start, lesson, settings)
    median = band.add("q50", pairs, start)
    for output in ("q10", "q90"):
        band.boosters[output], _ = _grow(output, pairs, median, lesson, settings)
    widths = band.widths(Pairs(*(values[held] for values in pairs)), median[held])
    band.shares = _shares((lesson.outcome - median)[held], widths)
    return band, curve
