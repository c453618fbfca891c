"""The reserve: against a forecast's error, and against a sudden rise before a genset can start."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pv_pipeline.core.targets import traits_of
from pv_pipeline.forecasting.copula import interpolation, lowest_values, nine_quantiles

# The operating reserve that HOMER and REopt hold by default, as a share of each quantity.
FIXED_RULE = {"load": 0.10, "pv_power": 0.25, "wind_power": 0.50}
UNCALIBRATED = [1.0, 0.0]
# With this many days of errors, the fitted weights count as much as UNCALIBRATED.
_PRIOR_DAYS = 14
# The reserve against a sudden rise is enough in this share of the intervals.
_SUDDEN_LEVEL = 0.975
_FEWEST_RISES = 150


def fixed_rule(values: pd.DataFrame) -> np.ndarray:
    """The rule of thumb's reserve in kW. `values` has a column for each of a grid's quantities."""
    shares = [FIXED_RULE.get(quantity, 0) for quantity in values]
    return values.clip(lower=0).to_numpy() @ shares


def reserve_levels(coverage: float) -> np.ndarray:
    """The levels of the two quantiles between which `coverage` per cent of the actuals fall."""
    return np.array([0.5 - coverage / 200, 0.5 + coverage / 200])


def reserve_of(rows: pd.DataFrame, target: str, coverage: float) -> tuple[np.ndarray, np.ndarray]:
    """The reserve up and the reserve down of one forecast, in kW for each of its `rows`.

    Up is the side that needs more generation. Each side is enough in 50 + `coverage` / 2 per cent
    of the intervals. `rows` has the mean and the quantiles, as in the table `forecasts`.
    """
    quantiles = nine_quantiles(rows)
    ends = quantiles @ interpolation(ndtri(reserve_levels(coverage)))
    ends = np.maximum(ends, lowest_values(quantiles))
    mean = rows["mean"].to_numpy(float)
    below, above = np.maximum(mean - ends[:, 0], 0), np.maximum(ends[:, 1] - mean, 0)
    return (below, above) if traits_of(target).net_load_sign < 0 else (above, below)


def reserve_terms(spread: np.ndarray, size: np.ndarray) -> np.ndarray:
    """(rows, 2): the terms whose weighted sum is one side's reserve for a total, in kW.

    `spread` comes from the parts' quantiles. `size` is the `fixed_rule`, which stands for the
    surprises that no part's quantiles foresee, and which grow with the power at stake.
    """
    return np.column_stack([np.maximum(spread, 0), size])


def fit_reserve(terms: np.ndarray, need: np.ndarray, coverage: float, days: int) -> list[float]:
    """The weights of `reserve_terms` with the least pinball loss, on `days` days of errors.

    `need` is how many kW were needed on this side. It is NaN where it was not measured.
    """
    known = ~np.isnan(need + terms.sum(axis=1)) & (terms.sum(axis=1) > 0)
    terms, need, level = terms[known], need[known], reserve_levels(coverage)[1]
    if not (len(need) and terms.mean(axis=0).all()):
        return UNCALIBRATED
    fits = []
    for share in np.linspace(0, 1, 11):
        mix = np.array([1 - share, share]) / terms.mean(axis=0)
        size = np.maximum(terms @ mix, 1e-9)
        scale = max(np.quantile(need / size, level, weights=size, method="inverted_cdf"), 0)
        under = need - scale * size
        fits.append((np.maximum(level * under, (level - 1) * under).mean(), scale * mix))
    trust = days * known.mean() / (days * known.mean() + _PRIOR_DAYS)
    best = min(fits, key=lambda fit: fit[0])[1]
    return (trust * best + (1 - trust) * np.array(UNCALIBRATED)).tolist()


class SuddenRise(NamedTuple):
    """How far net load can rise within a few intervals, beyond its usual change at that hour.

    The size of a change is a weighted sum of `_rise_terms`. The (2, terms) `weights` are those
    without and with the last hour's unrest, and the (2,) `factors` turn a size into the reserve.
    `of_load` is the reserve for load alone.
    """

    weights: np.ndarray
    factors: np.ndarray
    of_load: float

    def at(
        self, renewable: np.ndarray, unrest: float, trust: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The reserve and the usual change in kW, for intervals with this `renewable` power.

        `unrest` is the mean change between the last hour's readings, or NaN. `trust` is how much
        it counts in each interval, from 0 to 1.
        """
        trust = trust * ~np.isnan(unrest)
        sizes = _rise_terms(renewable, np.nan_to_num(unrest)) @ self.weights.T
        sizes *= np.column_stack([1 - trust, trust])
        # No more renewable power can be lost than there is.
        return np.minimum(sizes @ self.factors, renewable + self.of_load), sizes.sum(axis=1)


def _rise_terms(renewable: np.ndarray, unrest: np.ndarray | float) -> np.ndarray:
    renewable = np.maximum(renewable, 0)
    return np.column_stack(np.broadcast_arrays(1.0, np.sqrt(renewable), renewable, unrest))


def _surprises(days: np.ndarray, span: int) -> np.ndarray:
    """The change over `span` intervals up to each reading, less its mean of the last two weeks."""
    changes = pd.Series(days.ravel()).diff(span).to_numpy().reshape(days.shape)
    usual = pd.DataFrame(changes).rolling(14, min_periods=3).mean().shift().to_numpy()
    return (changes - usual).ravel()


def fit_sudden_rise(
    load: np.ndarray, renewable: np.ndarray, span: int, last_hour: int
) -> SuddenRise | None:
    """Learn the rises over `span` intervals from (days, intervals) readings, if there are enough.

    The unrest is taken over `last_hour` intervals.
    """
    from scipy.optimize import nnls

    rises, of_load = _surprises(load - renewable, span), _surprises(load, span)
    unrest = pd.Series((load - renewable).ravel()).diff().abs().rolling(last_hour).mean()
    terms = _rise_terms(
        pd.Series(renewable.ravel()).shift(span).to_numpy(), unrest.shift(span).to_numpy()
    )
    known = ~np.isnan(rises + of_load + terms.sum(axis=1))
    rises, terms = rises[known], terms[known]
    if len(rises) < _FEWEST_RISES or not load[~np.isnan(load)].any():
        return None
    weights, factors = np.zeros((2, terms.shape[1])), np.zeros(2)
    for fit, used in enumerate((terms[:, :-1], terms)):
        weights[fit, : used.shape[1]] = nnls(used, abs(rises))[0]
        # A calm hour is no promise, so no size is less than a part of the mean.
        weights[fit, 0] = max(weights[fit, 0], 0.2 * abs(rises).mean(), 1e-9)
        factors[fit] = max(np.quantile(rises / (terms @ weights[fit]), _SUDDEN_LEVEL), 0)
    return SuddenRise(weights, factors, max(np.quantile(of_load[known], _SUDDEN_LEVEL), 0))
