"""Conformal calibration: widen or narrow each interval so that it covers recent actuals.

A conformity score is an error divided by the interval's half-width on that side of the median.
So the median never moves and the quantiles never cross (after Romano, Patterson and Candès
2019). The intervals are, in this order, those of 90, 80 and 50 %, and the 98 % of the tails.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pv_pipeline.core.quantiles import ALL_QUANTILES, QUANTILES
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.time_axis import DAY
from pv_pipeline.models.fitting import within_bounds
from pv_pipeline.models.model import Prediction
from pv_pipeline.models.point_model import lead_groups

MEDIAN = len(QUANTILES) // 2
COVERAGE = 1 - 2 * np.r_[QUANTILES[:MEDIAN], ALL_QUANTILES[0]]
CALIBRATION_DAYS = 45
STORED_DAYS = 90
_HALF_LIFE_DAYS = 14
# The least weight of a score that is stored with the model, so that some scores always count.
_STORED_WEIGHT = 0.05
# The states are overcast, broken and clear, by the forecast's median index, and a low sun.
_SKY_EDGES = (0.55, 0.85)
_STATES = 4
_LOW_SUN_DEGREES = 10
# With this many scores of its own, a cell weighs them as much as all scores together.
_ENOUGH = np.array([100, 100, 100, 400])
_FEWEST = 25
# The correction of each lead follows the last few days, so that coverage recovers quickly when
# the weather changes. It therefore rests on about this share of a cell's weight.
_LEAD_HALF_LIFE_DAYS = 3
_LEAD_SHARE = 0.2
# Before calibration, each tail lies this share of the 90 % interval's width beyond that interval.
# A share of the target's peak is added to the width, so that an empty interval has tails too.
_TAIL_MARGIN = 0.3
_LEAST_SPREAD = 0.01
_WIDTH_LIMITS = (0.3, 4.0)


@dataclass(frozen=True)
class ConformityScores:
    """Past errors, with one row for each pair of an issue time and a lead.

    `issued` and `due` are seconds since 1970. `cell` numbers the group of leads and the state of
    the sky. `score` is (rows, intervals): the factor by which each interval had to be widened to
    contain the actual. `free` is (rows, intervals, 2): whether the interval's end on the actual's
    side, and its other end, were clear of the target's bounds. `level` numbers the ensemble's
    fallback levels, from 0 for the best.
    """

    issued: np.ndarray
    due: np.ndarray
    cell: np.ndarray
    score: np.ndarray
    free: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    level: np.ndarray = field(default_factory=lambda: np.empty(0, np.int8))

    def __post_init__(self) -> None:
        """Complete the scores of release 0.1.0, which had no tails and did not record bounds."""
        if self.score.shape[1] == MEDIAN:
            score = np.c_[self.score, self.score[:, 0] / (1 + 2 * _TAIL_MARGIN)]
            vars(self).update(score=score, free=np.ones((*score.shape, 2), bool))
        if len(self.level) != len(self.due):
            vars(self).update(level=np.zeros(len(self.due), np.int8))

    def take(self, rows: np.ndarray) -> "ConformityScores":
        """The scores in some rows."""
        return ConformityScores(*(values[rows] for values in vars(self).values()))

    def latest(self) -> "ConformityScores":
        """The scores of the last `STORED_DAYS` days, which are stored with a model."""
        return self.take(self.due >= self.due.max(initial=0) - STORED_DAYS * DAY)

    def plus(self, other: "ConformityScores") -> "ConformityScores":
        """These scores, followed by the other ones."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return ConformityScores(*(np.concatenate(pair) for pair in pairs))


_NONE = np.empty(0, np.int64)
NO_SCORES = ConformityScores(_NONE, _NONE, _NONE, np.empty((0, MEDIAN), np.float32))


def _cells(forecast: Prediction, inputs: ForecastInputs) -> np.ndarray:
    state = np.zeros(inputs.scale.shape, int)
    if inputs.spec.traits.has_clear_sky:
        scale = inputs.scale * inputs.share
        index = forecast.quantiles[..., MEDIAN] / np.where(scale > 0, scale, 1)
        low_sun = inputs.calendar("elevation") < _LOW_SUN_DEGREES
        state = np.where(low_sun, _STATES - 1, np.digitize(index, _SKY_EDGES))
    daily_sun = inputs.spec.traits.has_clear_sky and inputs.spec.product.issue_at is not None
    groups = -(-inputs.leads // inputs.steps_per_day) if daily_sun else 3
    return lead_groups(inputs.leads, groups) * _STATES + state


def _tails(forecast: Prediction, inputs: ForecastInputs) -> np.ndarray:
    """(N, H, 2): the forecast's own tails, or else uncalibrated ones, which have no bounds."""
    if forecast.tails is not None:
        return forecast.tails
    ends = forecast.quantiles[..., [0, -1]]
    return ends + _TAIL_MARGIN * (np.diff(ends) + _LEAST_SPREAD * inputs.peak) * [-1, 1]


def all_quantiles(forecast: Prediction, inputs: ForecastInputs) -> np.ndarray:
    """(N, H, 9): q01 to q99, sorted. The tails stop at the target's bounds."""
    seven, tails = forecast.quantiles, _tails(forecast, inputs)
    tails = within_bounds(Prediction(forecast.mean, tails), inputs).quantiles
    # A baseline's own quantiles may lie outside the bounds, and they must not change.
    low, high = np.minimum(tails[..., 0], seven[..., 0]), np.maximum(tails[..., 1], seven[..., -1])
    return np.dstack([low, seven, high])


def _intervals(forecast: Prediction, inputs: ForecastInputs) -> tuple[np.ndarray, np.ndarray]:
    """The half-widths, and whether each end is clear of the target's bounds.

    Both are (2, N, H, intervals), with the lower ends first.
    """
    quantiles, tails = forecast.quantiles, _tails(forecast, inputs)
    median, least = quantiles[..., MEDIAN, None], 1e-3 * inputs.scale[..., None] + 1e-12
    low = np.dstack([quantiles[..., :MEDIAN], tails[..., 0]])
    high = np.dstack([quantiles[..., :MEDIAN:-1], tails[..., 1]])
    widest = np.broadcast_to([-np.inf, np.inf], tails.shape)
    bounds = within_bounds(Prediction(forecast.mean, widest), inputs).quantiles
    # An earlier widening may have moved an empty interval this far from its bound.
    ends, near = np.stack([low, high]), _WIDTH_LIMITS[1] * least
    free = (ends > bounds[..., :1] + near) & (ends < bounds[..., 1:] - near)
    free[..., -1] &= free[..., 0]
    return np.maximum([median - low, high - median], least), free


def conformity_scores(
    forecast: Prediction, inputs: ForecastInputs, actuals: np.ndarray, level: int = 0
) -> ConformityScores:
    """Score a forecast against (N, H) `actuals` in the target's unit. NaN is left out."""
    counted = ~np.isnan(actuals) & inputs.active
    if inputs.spec.traits.daylight_only:
        counted &= inputs.calendar("elevation") > 0
    (below, above), free = (part[:, counted] for part in _intervals(forecast, inputs))
    error = (np.maximum(actuals, inputs.spec.floor) - forecast.quantiles[..., MEDIAN])[
        counted, None
    ]
    score = np.where(error < 0, -error / below, error / above).astype(np.float32)
    issue, lead = np.nonzero(counted)
    issued = inputs.issue_seconds[issue]
    due = issued + (lead + 1) * inputs.spec.step
    free = np.moveaxis(np.where(error < 0, free, free[::-1]), 0, -1)
    cell, levels = _cells(forecast, inputs)[counted], np.full(len(due), level, np.int8)
    return ConformityScores(issued, due, cell, score, free, levels)


def widths_that_hold(conformity: ConformityScores, weights: np.ndarray | None = None) -> np.ndarray:
    """The factor for each interval that would have given it its nominal coverage.

    No actual can pass an end that is at a bound, such as q10 of a wind farm on a calm day. Such
    ends are left out, because they would make all other intervals too narrow.
    """
    weights = np.ones(len(conformity.due)) if weights is None else weights
    factors = np.ones(len(COVERAGE))
    for n, coverage in enumerate(COVERAGE):
        own, other = conformity.free[:, n].T
        if np.count_nonzero(weights * (own | other)) >= _FEWEST:
            at_bounds = 1 - (weights[own].sum() + weights[other].sum()) / (2 * weights.sum())
            share = coverage + (1 - coverage) * at_bounds
            scores = conformity.score[:, n] * own
            order = scores.argsort()
            total = np.cumsum(weights[order])
            factors[n] = scores[order[np.searchsorted(total / total[-1], min(share, 1))]]
    return np.clip(factors, *_WIDTH_LIMITS)


def trust(due: np.ndarray, prior_days: float) -> float:
    """The power, from 0 to 1, of a factor that was learned from scores with these `due` times.

    A day's errors go together, so a few days say little, however many scores they have.
    """
    days = len(np.unique(due // DAY)) if prior_days else 1
    return days / (days + prior_days)


def widen(
    forecast: Prediction, inputs: ForecastInputs, factors: np.ndarray, legacy: bool = False
) -> Prediction:
    """Scale each interval around the median. `factors` is (intervals,) or (N, H, intervals).

    Without a factor of their own, the tails take that of the 90 % interval. An end that is at a
    bound does not move away from it, except with `legacy`, as in release 0.1.0.
    """
    half_widths, free = _intervals(forecast, inputs)
    factors = np.take(factors, range(len(COVERAGE)), axis=-1, mode="wrap")
    # The uncalibrated tails are only a first guess, so they always move.
    free[..., -1] = True
    below, above = half_widths * np.where(free | legacy, factors, np.maximum(factors, 1))
    median = forecast.quantiles[..., MEDIAN, None]
    low, high = median - below, median + above
    quantiles = np.sort(np.dstack([low[..., :MEDIAN], median, high[..., :MEDIAN]]), axis=-1)
    return Prediction(forecast.mean, quantiles, np.dstack([low.min(axis=-1), high.max(axis=-1)]))


def _by_group(
    known: ConformityScores,
    groups: np.ndarray,
    count: int,
    weights: np.ndarray,
    prior: np.ndarray | float,
    enough: np.ndarray,
) -> np.ndarray:
    """(count, intervals): each group's factors. They are near `prior` where it has few scores."""
    table = np.full((count, len(COVERAGE)), prior)
    for group in np.unique(groups[groups < count]):
        own = np.flatnonzero(groups == group)
        some = known.take(own)
        size = weights[own] @ some.free.mean(axis=-1)
        table[group] += size / (size + enough) * (widths_that_hold(some, weights[own]) - prior)
    return table


def recalibrate(
    forecast: Prediction,
    inputs: ForecastInputs,
    stored: ConformityScores,
    since: ConformityScores,
    legacy: bool = False,
    prior_days: float = 0,
) -> Prediction:
    """Adapt the intervals at each issue time to the conformity scores known by then.

    `stored` came with the model, and `since` are its scores after training. A product that is
    issued at every step adapts once a day, and then corrects each lead by its latest scores.
    `legacy` gives the seven quantiles of release 0.1.0, for a champion that it stored. The
    intervals as they come count as much as `prior_days` days of scores.
    """
    cells, spec = _cells(forecast, inputs), inputs.spec
    factors = np.ones((*cells.shape, len(COVERAGE)))
    count = 1 + max(each.max(initial=0) for each in (cells, stored.cell, since.cell))
    moments, every_step = inputs.issue_seconds, spec.product.issue_at is None
    # With late readings, a score is known only `delay` after it was due.
    moments = (moments - moments % DAY if every_step else moments) - spec.delay
    for moment in np.unique(moments):
        old = stored.take(stored.due <= moment)
        new = since.take((since.due <= moment) & (since.issued >= moment - CALIBRATION_DAYS * DAY))
        known, today = old.plus(new), moments == moment
        if legacy:
            known.free[:, :MEDIAN] = True
        age, is_stored = (moment - known.due) / DAY, np.arange(len(known.due)) < len(old.due)
        weights = np.maximum(0.5 ** (age / _HALF_LIFE_DAYS), _STORED_WEIGHT * is_stored)
        overall = widths_that_hold(known, weights)
        by_cell = _by_group(known, known.cell, count, weights, overall, _ENOUGH)
        factors[today] = by_cell[cells[today]]
        if every_step and not legacy:
            weights = np.maximum(
                0.5 ** (age / _LEAD_HALF_LIFE_DAYS), _LEAD_SHARE * _STORED_WEIGHT * is_stored
            )
            rest = replace(known, score=known.score / by_cell[known.cell])
            leads = (known.due - known.issued) // spec.step - 1
            factors[today] *= _by_group(
                rest, leads, inputs.leads, weights, 1.0, _LEAD_SHARE * _ENOUGH
            )
        factors[today] **= trust(known.due, prior_days)
    return widen(forecast, inputs, factors, legacy)
