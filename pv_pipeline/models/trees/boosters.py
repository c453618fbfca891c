"""One band of leads, boosted with LightGBM: trees for the mean, the median, q10 and q90.

The other quantiles lie at fixed shares of those distances from the median, measured on held-out
days. Every output shares one binned table, and takes its gradients from here: LightGBM's own
quantile objective sorts each leaf, which takes longer than growing the tree.

The first leads have trees of their own, and their median starts from persistence, because the sky
is most often as it was minutes ago.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import lightgbm
import numpy as np

from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.models.trees.boosting_settings import BoostingSettings

_PATIENCE = 25
_LEAST_WIDTH = 1e-3
# Errors of one issue time are correlated, so a leaf holds the pairs of at least this many.
_ISSUE_TIMES_A_LEAF = 3
# The pinball loss is reweighted least squares, in which no error counts as less than this share
# of the usual one.
_LEAST_ERROR = 0.1


class Output(NamedTuple):
    """`trees` and `rate` multiply the settings. Without a `level`, the loss is squared error."""

    trees: float
    rate: float
    level: float | None = None


OUTPUTS = {
    "mean": Output(1.0, 1.0),
    "q50": Output(0.4, 5.0, 0.5),
    "q10": Output(0.25, 16.0, 0.1),
    "q90": Output(0.25, 16.0, 0.9),
    # Added to the mean at the end, so that the mean is trained on the held-out days too.
    "every_day": Output(0.25, 1.0),
}


class Pairs(NamedTuple):
    """`start` is the forecast that trees correct, and `latest` the last index held."""

    inputs: np.ndarray
    start: np.ndarray
    latest: np.ndarray


class Batch(NamedTuple):
    """`shortfall` is what the mean should add to the start, and `weight` turns an index into the
    target's unit. Each pair stands for `copies` of them."""

    actual: np.ndarray
    shortfall: np.ndarray
    weight: np.ndarray
    copies: np.ndarray
    held: np.ndarray
    issue_times: int


class Grown(NamedTuple):
    """`added` is for the batch's pairs; `curve` has rows of trees, training and held-out loss."""

    booster: lightgbm.Booster
    added: np.ndarray
    curve: list[list[float]]


@dataclass
class Band:
    """The trees of one band of leads, by the name of their output in OUTPUTS."""

    boosters: dict[str, lightgbm.Booster] = field(default_factory=dict)
    # How much of the median's starting point is the last index, the rest being the mean.
    persistence: float = 0.0
    shares: list[float] = field(default_factory=list)

    def predict(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """The mean (pairs,) and the quantiles (pairs, quantiles) of the index."""
        added = {name: np.asarray(b.predict(pairs.inputs)) for name, b in self.boosters.items()}
        mean = pairs.start + added["mean"]
        median = _median_start(pairs, mean, self.persistence) + added["q50"]
        quantiles = median[:, None] + _widths(added["q10"], added["q90"]) * self.shares
        return mean + added.get("every_day", 0), quantiles


def _median_start(pairs: Pairs, mean: np.ndarray, persistence: float) -> np.ndarray:
    return mean + persistence * np.nan_to_num(pairs.latest - mean)


def _widths(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """(pairs, quantiles): the distance from the median to q10 or to q90."""
    return np.maximum(np.where(QUANTILES < 0.5, -low[:, None], high[:, None]), _LEAST_WIDTH)


def _parameters(settings: BoostingSettings, batch: Batch) -> dict[str, Any]:
    randomness = {"feature_fraction": 0.35, "extra_trees": True} if settings.correct else {}
    leaf_share = max(settings.leaf_share, _ISSUE_TIMES_A_LEAF / batch.issue_times)
    return {
        "objective": "none",
        "num_leaves": settings.leaves,
        "min_data_in_leaf": max(int(leaf_share * len(batch.actual)), 30),
        "max_bin": 63,
        "bin_construct_sample_cnt": 10_000,
        "feature_pre_filter": False,
        "seed": settings.seed,
        "deterministic": True,
        "force_col_wise": True,
        "verbose": -1,
        **randomness,
    }


def _grow(
    output: Output,
    table: lightgbm.Dataset,
    wanted: np.ndarray,
    batch: Batch,
    settings: BoostingSettings,
) -> Grown:
    """Trees that predict `wanted`. Held-out pairs only decide when to stop."""
    weight = batch.copies * batch.weight ** (1 if output.level else 2)
    trained, judged = ((weight * rows).astype(np.float32) for rows in (~batch.held, batch.held))
    least = np.float32(_LEAST_ERROR * np.abs(wanted) @ weight / weight.sum() + 1e-9)
    totals = np.maximum([trained.sum(), judged.sum()], 1e-9)
    stops = settings.correct and batch.held.any()
    curve: list[list[float]] = []
    best, added = 0, wanted

    def gradients(so_far: np.ndarray, _: lightgbm.Dataset) -> tuple[np.ndarray, np.ndarray]:
        nonlocal best, added
        error = (so_far - wanted).astype(np.float32)
        slope = error if output.level is None else (error > 0) - np.float32(output.level)
        loss, trees = slope * error, len(curve)
        curve.append([trees, *(np.array([loss @ trained, loss @ judged]) / totals).tolist()])
        if not stops or trees <= 1 or curve[trees][2] < curve[best][2]:
            best, added = trees, so_far.copy()
        return slope * trained, trained / (np.abs(error) + least) if output.level else trained

    rate = min(settings.learning_rate * output.rate, 1)
    booster = lightgbm.Booster(_parameters(settings, batch) | {"learning_rate": rate}, table)
    # A round sees what the rounds before it gave, so the last tree is never kept.
    for trees in range(max(1, round(settings.trees * output.trees)) + 1):
        booster.update(fobj=gradients)
        if trees - best >= _PATIENCE:
            break
    kept = lightgbm.Booster(model_str=booster.model_to_string(num_iteration=best))
    return Grown(kept, added, curve[1:])


def _shares(error: np.ndarray, widths: np.ndarray) -> list[float]:
    """Each side is measured apart, so that a few held-out days cannot move the median."""
    below = np.r_[(error / widths[:, 0])[error < 0], -1]
    above = np.r_[(error / widths[:, -1])[error >= 0], 1]
    low, high = QUANTILES[QUANTILES < 0.5], QUANTILES[QUANTILES > 0.5]
    return [*np.quantile(below, 2 * low).tolist(), 0.0, *np.quantile(above, 2 * high - 1).tolist()]


def fit_band(
    pairs: Pairs, batch: Batch, settings: BoostingSettings
) -> tuple[Band, list[list[float]]]:
    """The band, and the training curve of its mean."""
    table = lightgbm.Dataset(pairs.inputs, params=_parameters(settings, batch)).construct()
    band, held = Band(), batch.held

    def grow(name: str, wanted: np.ndarray, trained: Batch = batch) -> Grown:
        grown = _grow(OUTPUTS[name], table, wanted, trained, settings)
        band.boosters[name] = grown.booster
        return grown

    mean = grow("mean", batch.shortfall)

    def errors(persistence: float) -> np.ndarray:
        return batch.actual - _median_start(pairs, pairs.start + mean.added, persistence)

    if settings.correct:
        weight = batch.weight * batch.copies
        band.persistence = min((0, 0.25, 0.5, 0.75, 1), key=lambda p: np.abs(errors(p)) @ weight)
        grow("every_day", batch.shortfall - mean.added, batch._replace(held=np.zeros_like(held)))
    error = errors(band.persistence)
    error -= grow("q50", error).added
    widths = _widths(grow("q10", error).added, grow("q90", error).added)
    band.shares = _shares(error[held], widths[held])
    return band, mean.curve
