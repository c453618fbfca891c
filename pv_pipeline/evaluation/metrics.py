"""Scores of forecasts against what was measured. An error is forecast − observed."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.core.quantiles import QUANTILE_NAMES, QUANTILES
from pv_pipeline.features.history import Record
from pv_pipeline.models.model import Prediction

METRICS = {
    "rmse": "Root mean square error of the mean, in the target's unit.",
    "mae": "Mean absolute error of the median, in the target's unit.",
    "mbe": "Mean error of the mean, in the target's unit. Positive when forecasts are too high.",
    "nrmse": "RMSE, in per cent of the capacity, or else of the mean |observation|.",
    "nmae": "MAE, in per cent of the capacity, or else of the mean |observation|.",
    "nmbe": "MBE, in per cent of the capacity, or else of the mean |observation|.",
    "mape": "Mean of the median's |error| ÷ observation, in per cent, without readings near zero.",
    "wape": "Sum of the median's |error| ÷ sum of the |observations|, in per cent.",
    "r": "Pearson correlation of the mean with the observations.",
    "skewness": "Skewness of the mean's errors. Positive when the large errors are too high.",
    "skill": "1 − RMSE ÷ the RMSE of the named reference on the same pairs.",
    "pinball": "Pinball loss, averaged over the seven quantiles, in the target's unit.",
    "coverage_50": "Per cent of observations from q25 to q75.",
    "coverage_80": "Per cent of observations from q10 to q90.",
    "coverage_90": "Per cent of observations from q05 to q95.",
    "coverage_98": "Per cent of observations from q01 to q99.",
}
# MAPE leaves out readings below this share of the capacity, or else of the mean observation.
MAPE_FLOOR = 0.05

_MEDIAN = QUANTILE_NAMES.index("q50")
_INTERVALS = {
    "coverage_50": ("q25", "q75"),
    "coverage_80": ("q10", "q90"),
    "coverage_90": ("q05", "q95"),
}
_COLUMNS = {
    "model": "str",
    "lead_minutes": "Int64",
    "scope": "str",
    "metric": "str",
    "value": "float64",
    "count": "int64",
    "reference": "str",
}
# A spread this small beside the values themselves is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Actuals:
    """What N issue times by H leads are scored against. `observed` is NaN where unmeasured.

    `normaliser` is the plant's capacity, as one number or (N, H), or None for the mean size of the
    observations. `signed` says that the target may cross zero, where MAPE has no meaning.
    `flagged` masks the measurements that cleaning kept but flagged, such as those of an outage.
    """

    issue_times: pd.DatetimeIndex
    step: pd.Timedelta
    observed: np.ndarray
    daylight: np.ndarray
    timezone: tzinfo
    normaliser: float | np.ndarray | None
    signed: bool = False
    flagged: np.ndarray | None = None

    @property
    def lead_minutes(self) -> np.ndarray:
        """(H,): the minutes from the issue time to the end of each interval."""
        return np.arange(1, self.observed.shape[1] + 1) * int(self.step.total_seconds() // 60)

    def local_middles(self) -> pd.DatetimeIndex:
        """The middle of each pair's interval in local time, flattened from (N, H)."""
        issues = self.issue_times.tz_convert("UTC").tz_localize(None).to_numpy()
        ahead = pd.to_timedelta(self.lead_minutes, unit="min") - self.step / 2
        middles = pd.DatetimeIndex((issues[:, None] + ahead.to_numpy()).ravel(), tz="UTC")
        return middles.tz_convert(self.timezone).tz_localize(None)


def flagged_intervals(record: Record, ends: np.ndarray, step: int) -> np.ndarray:
    """Whether each interval of `step` seconds has a reading that is left out of training.

    `ends` are seconds since 1970, in any shape.
    """
    flagged = record.seconds[record.frame["untrusted_from"].notna() & record.frame["measured"]]
    return flagged.searchsorted(ends, "right") > flagged.searchsorted(ends - step, "right")


def rmse(errors: np.ndarray | pd.Series) -> float | None:
    """The root mean square of the errors that are known, or None if none is known."""
    known = np.asarray(errors, float)[np.isfinite(errors)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else None


def median_of(forecast: Prediction) -> np.ndarray:
    """(N, H): the forecast's q50."""
    return forecast.quantiles[..., _MEDIAN]


def percentage_errors(forecast: Prediction, actuals: Actuals) -> np.ndarray:
    """(N, H): what MAPE averages. NaN where the reading is missing or near zero.

    It is NaN throughout for a target that may cross zero.
    """
    size = np.abs(actuals.observed)
    measured = size[~np.isnan(size)]
    usual = measured.mean() if len(measured) else 0
    floor = MAPE_FLOOR * (usual if actuals.normaliser is None else actuals.normaliser)
    error = np.abs(median_of(forecast) - actuals.observed)
    return 100 * _ratio(error, np.where((size >= floor) & (not actuals.signed), size, np.nan))


def _ratio(top: np.ndarray | float, bottom: np.ndarray | float) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)


def _mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return _ratio(np.where(where, values, 0).sum(axis=0), where.sum(axis=0))


def _standardised(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """NaN throughout a column that does not vary."""
    centre = _mean(values, where)
    spread = np.sqrt(_mean((values - centre) ** 2, where))
    return _ratio(values - centre, np.where(spread > _ROUNDING * np.abs(centre), spread, 0))


def _pair_terms(
    forecast: Prediction, actuals: Actuals, reference: np.ndarray
) -> dict[str, np.ndarray]:
    """(N, H) arrays from which every metric is an average."""
    observed = actuals.observed.astype(float)
    shortfall = observed[..., None] - forecast.quantiles
    terms = {
        "observed": observed,
        "mean": forecast.mean.astype(float),
        "error": forecast.mean - observed,
        "reference_error": reference - observed,
        "absolute": np.abs(median_of(forecast) - observed),
        "percentage": percentage_errors(forecast, actuals),
        "pinball": np.maximum(QUANTILES * shortfall, (QUANTILES - 1) * shortfall).mean(axis=-1),
    }
    for metric, ends in _INTERVALS.items():
        low, high = (shortfall[..., QUANTILE_NAMES.index(end)] for end in ends)
        terms[metric] = 100.0 * ((low >= 0) & (high <= 0))
    tails = np.full((*observed.shape, 2), np.nan) if forecast.tails is None else forecast.tails
    inside = (tails[..., 0] <= observed) & (observed <= tails[..., 1])
    terms["coverage_98"] = np.where(np.isnan(tails[..., 0]), np.nan, 100.0 * inside)
    if actuals.normaliser is not None:
        terms["capacity"] = np.broadcast_to(actuals.normaliser, observed.shape)
    return terms


def _column_scores(
    terms: dict[str, np.ndarray], scored: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each metric's value for every column, and how many pairs it rests on."""
    error, observed = terms["error"], terms["observed"]
    with_percentage = scored & ~np.isnan(terms["percentage"])
    with_reference = scored & ~np.isnan(terms["reference_error"])
    mean_size, values = _mean(np.abs(observed), scored), dict[str, Any]()
    for prefix, factor in (("", 1), ("n", _ratio(100.0, terms.get("capacity", mean_size)))):
        values |= {
            f"{prefix}rmse": np.sqrt(_mean((factor * error) ** 2, scored)),
            f"{prefix}mae": _mean(factor * terms["absolute"], scored),
            f"{prefix}mbe": _mean(factor * error, scored),
        }
    standard_error = _standardised(error, scored)
    agreement = _standardised(terms["mean"], scored) * _standardised(observed, scored)
    own, theirs = (_mean(e**2, with_reference) for e in (error, terms["reference_error"]))
    values |= {
        "mape": _mean(terms["percentage"], with_percentage),
        "wape": 100 * _ratio(values["mae"], mean_size),
        "r": np.clip(_mean(agreement, scored), -1, 1),
        "skewness": _mean(standard_error**2 * standard_error, scored),
        "skill": 1 - np.sqrt(_ratio(own, theirs)),
    }
    values |= {name: _mean(terms[name], scored) for name in ("pinball", *_INTERVALS, "coverage_98")}
    counts = {"mape": with_percentage.sum(axis=0), "skill": with_reference.sum(axis=0)}
    count = scored.sum(axis=0)
    return {name: (value, counts.get(name, count)) for name, value in values.items()}


def score_table(
    forecasts: dict[str, Prediction], actuals: Actuals, reference: tuple[str, np.ndarray]
) -> pd.DataFrame:
    """Every metric by model, scope and lead. A null `lead_minutes` is all leads together.

    `reference` is the name and the (N, H) mean of the forecast that skill is measured against.
    An undefined metric has no row. The scope `unflagged` exists only if some pairs are flagged.
    """
    rows, scopes = [], {"all": np.ones_like(actuals.daylight), "daylight": actuals.daylight}
    if actuals.flagged is not None and actuals.flagged[~np.isnan(actuals.observed)].any():
        scopes["unflagged"] = ~actuals.flagged
    for model, forecast in forecasts.items():
        terms = _pair_terms(forecast, actuals, reference[1])
        known = ~np.isnan(terms["error"] + terms["pinball"])
        pooled = {name: term.reshape(-1, 1) for name, term in terms.items()}
        for scope, inside in scopes.items():
            scored = known & inside
            for leads, scores in (
                ([None], _column_scores(pooled, scored.reshape(-1, 1))),
                (actuals.lead_minutes, _column_scores(terms, scored)),
            ):
                for metric, (values, counts) in scores.items():
                    against = reference[0] if metric == "skill" else None
                    rows += [
                        (model, lead, scope, metric, value, count, against)
                        for lead, value, count in zip(leads, values, counts, strict=True)
                        if np.isfinite(value)
                    ]
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
