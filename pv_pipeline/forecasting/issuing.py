"""Issuing the champion's forecast. Backtests and live forecasts both come through here."""

from collections import defaultdict
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.features.history import History
from pv_pipeline.features.inputs import ForecastInputs, inputs_at
from pv_pipeline.features.level_changes import LevelChange, recent_changes
from pv_pipeline.features.spec import FeatureSpec
from pv_pipeline.features.spec_fitting import bare_spec
from pv_pipeline.features.timeline import FEATURE_HISTORY, Timeline, longest_delay
from pv_pipeline.features.training_set import actuals_on_arrival
from pv_pipeline.features.withdrawals import judged_histories
from pv_pipeline.forecasting import basis
from pv_pipeline.forecasting.calibration import (
    CALIBRATION_DAYS,
    NO_SCORES,
    STORED_DAYS,
    ConformityScores,
    conformity_scores,
    recalibrate,
)
from pv_pipeline.forecasting.ensemble import Champion, EnsembleSpec, available_inputs
from pv_pipeline.forecasting.hindcasts import Hindcasts
from pv_pipeline.models.fitting import run_model, with_storms, within_bounds
from pv_pipeline.models.model import FALLBACK_LEVELS, READINGS, WEATHER, Prediction
from pv_pipeline.models.registry import build_model
from pv_pipeline.sites.site import Site

# How far a feeder's load strays from a similar site's, as a share of that load or of its mean.
_DEVIATION = 0.3
_RECENT_DAYS = 28

_HINDCASTS = pd.Timedelta(days=CALIBRATION_DAYS + 1)
# The history that one forecast depends on, if its readings come on time.
HISTORY_NEEDED = FEATURE_HISTORY + _HINDCASTS + pd.Timedelta(days=2)
# Weather models run at least twice a day.
OLD_WEATHER_SECONDS = 18 * 3600
_HINDCASTS_A_DAY = 48


def forecast_like(similar: History, inputs: ForecastInputs) -> tuple[Prediction, list[str]]:
    """The forecast in kW, without bounds, and the basis of each issue time.

    `inputs` are those of the feeder, whose spec has its mean load as `level`. The similar site's
    forecast is taken relative to that site's last week. Without its readings, the load is flat.
    """
    own, times = inputs.spec, inputs.issue_times
    record = similar.target(own.target, pd.Timedelta(own.product.step))
    readings = pd.Series(record.trusted(times[0]) if record else [], dtype=float).dropna()
    level = readings.abs().mean() if readings.any() else 1.0
    spec = bare_spec(similar, own.product, own.target)
    spec = spec.model_copy(update={"phase": own.phase, "level": level})
    theirs = inputs_at(Timeline(similar, spec, times[0], times[-1]), times)
    index = build_model("gaussian_process").predict(theirs)

    median = index.quantiles[..., [len(QUANTILES) // 2]]
    unlike = _DEVIATION * np.maximum(np.abs(median), 1) * ndtri(QUANTILES)
    quantiles = median + np.sign(unlike) * np.hypot(index.quantiles - median, unlike)
    known = np.isfinite(theirs.recent_mean(_RECENT_DAYS * theirs.steps_per_day))
    causes = ([basis.NO_METER] if has else [basis.NO_METER, basis.NO_SIMILAR] for has in known)
    labels = [basis.write_basis("similar_site", each) for each in causes]
    return Prediction(index.mean * own.level, quantiles * own.level), labels


@dataclass(frozen=True)
class Issued:
    """Forecasts at N issue times, with their inputs and the (N,) basis of each.

    `change` is the undeclared change of level that the readings showed at the last of them.
    """

    inputs: ForecastInputs
    forecast: Prediction
    basis: np.ndarray
    change: LevelChange | None = None


def history_needed(spec: FeatureSpec, sites: list[Site]) -> pd.Timedelta:
    """The history that one forecast depends on, at a site and the neighbours that it reads."""
    # The hindcasts end one delay earlier, and their inputs end one more delay before them.
    return HISTORY_NEEDED + 2 * longest_delay(spec, sites)


def _levels(ensemble: EnsembleSpec, inputs: ForecastInputs) -> np.ndarray:
    available = available_inputs(inputs)
    kinds, kind = np.unique(np.column_stack(list(available.values())), axis=0, return_inverse=True)
    levels = [ensemble.level_for(frozenset(compress(available, has))) for has in kinds]
    return np.array(levels, object)[kind.ravel()]


def _blended(champion: Champion, level: str, inputs: ForecastInputs) -> Prediction:
    blend, member = champion.weights_for(level)
    forecasts = {}
    for name in blend.members:
        with champion.guard(name) if level in champion.ensemble.weights else nullcontext():
            forecasts[name] = run_model(member(name), inputs)
    return blend.forecast(forecasts, inputs)


def calibration_rows(
    ensemble: EnsembleSpec, inputs: ForecastInputs, level: str | None = None
) -> np.ndarray:
    """The issue times that calibrate a fallback level, by default the best one.

    They are a limited number a day. A lower level uses all times that had its inputs, so that it
    is ready before it is needed.
    """
    stride = max(1, inputs.steps_per_day // _HINDCASTS_A_DAY)
    spaced = inputs.issue_seconds // inputs.spec.step % stride == 0
    daily = inputs.spec.product.issue_at is not None
    if level is None or level == ensemble.best_level:
        usable = [_levels(ensemble, inputs) == ensemble.best_level]
    else:
        usable = [has for n, has in available_inputs(inputs).items() if n in FALLBACK_LEVELS[level]]
    return np.flatnonzero(np.all([spaced | daily, *usable], axis=0))


def _hindcast_inputs(
    ensemble: EnsembleSpec, level: str, timeline: Timeline, first: pd.Timestamp, last: pd.Timestamp
) -> ForecastInputs:
    """The inputs at the issue times in a span, after training, that calibrate a fallback level."""
    if ensemble.trained_until is None or (ensemble.legacy and level != ensemble.best_level):
        return inputs_at(timeline, timeline.issue_times(first, last)[:0])
    first = max(first, pd.Timestamp(ensemble.trained_until))
    inputs = inputs_at(timeline, timeline.issue_times(first, last))
    return inputs.take(calibration_rows(ensemble, inputs, level))


def _with_hindcasts(
    champion: Champion,
    level: str,
    inputs: ForecastInputs,
    past: ForecastInputs,
    history: History,
    memory: Hindcasts | None,
) -> Prediction:
    """The blends of `inputs`, followed by those of `past`, of which `memory` may have some."""
    members = champion.weights_for(level)[0].members
    recipe = f"{level} {sorted(members)} {inputs.spec.level_changes}"
    recalled = memory.recall(recipe, history, past) if memory and len(past) else None
    rows = np.setdiff1d(np.arange(len(past)), recalled[0] if recalled else [])
    # One call of each model serves both, because a call costs far more than a few more rows.
    both = _blended(champion, level, inputs.followed_by(past.take(rows)))
    if recalled:
        made = np.r_[np.arange(len(inputs)), len(inputs) + rows]
        both = in_order([(made, both), (len(inputs) + recalled[0], recalled[1])])
    if memory:
        memory.keep(recipe, history, np.r_[inputs.issue_seconds, past.issue_seconds], both)
    return both


def _calibrated(
    champion: Champion,
    level: str,
    inputs: ForecastInputs,
    timeline: Timeline,
    memory: Hindcasts | None = None,
) -> Prediction:
    ensemble = champion.ensemble
    if ensemble.best_level is None or (ensemble.legacy and level != ensemble.best_level):
        return _blended(champion, level, inputs)
    stored = champion.conformity.take(champion.conformity.level == ensemble.rank(level))
    first, last = inputs.issue_times[[0, -1]]
    first = max(timeline.first, first - _HINDCASTS - pd.Timedelta(seconds=inputs.spec.delay))
    past, since = _hindcast_inputs(ensemble, level, timeline, first, last), NO_SCORES
    both = _with_hindcasts(champion, level, inputs, past, timeline.history, memory)
    if len(past):
        hindcasts, actuals = both.take(np.s_[len(inputs) :]), actuals_on_arrival(past, timeline)
        since = conformity_scores(hindcasts, past, actuals, ensemble.rank(level))
    forecast, prior_days = (
        both.take(np.s_[: len(inputs)]),
        champion.weights_for(level)[0].prior_days,
    )
    return recalibrate(forecast, inputs, stored, since, ensemble.legacy, prior_days)


def conformity_until(champion: Champion, timeline: Timeline, end: pd.Timestamp) -> ConformityScores:
    """The conformity scores for a successor that is trained up to `end`, and has none yet."""
    scores, first = champion.conformity, end - pd.Timedelta(days=STORED_DAYS)
    for level in champion.ensemble.weights:
        past, since = _hindcast_inputs(champion.ensemble, level, timeline, first, end), NO_SCORES
        if len(past):
            hindcasts, actuals = _blended(champion, level, past), actuals_on_arrival(past, timeline)
            since = conformity_scores(hindcasts, past, actuals, champion.ensemble.rank(level))
        scores = scores.plus(since.take(since.due <= end.timestamp() - timeline.spec.delay))
    return scores.latest()


def _basis(ensemble: EnsembleSpec, level: str, inputs: ForecastInputs) -> list[str]:
    spec, available = ensemble.spec, available_inputs(inputs)
    wants_weather = bool(spec.traits.physical_weather or spec.weather)
    age = inputs.issue_seconds - inputs.weather_news()
    labels = []
    for readings, weather, seconds in zip(
        available[READINGS], available[WEATHER], age, strict=True
    ):
        uses_weather = WEATHER in FALLBACK_LEVELS[level]
        old = uses_weather and seconds > OLD_WEATHER_SECONDS
        causes = [basis.LATE_WEATHER] if uses_weather and seconds < 0 else []
        if level == ensemble.best_level and (FALLBACK_LEVELS[level] or readings):
            labels.append(basis.write_basis("older_weather" if old else "champion", causes))
            continue
        applies = {
            basis.STALE_READINGS if spec.metered else basis.NO_READINGS: not readings,
            basis.NO_WEATHER: wants_weather and not weather,
            basis.OLD_WEATHER: old,
            basis.UNTRAINED: readings and (weather or ensemble.best_level is None),
        }
        assumed = "clear_sky" if spec.traits.has_clear_sky else "assumed_wind"
        fallback = (
            level if FALLBACK_LEVELS[level] else "climatology" if spec.climatology else assumed
        )
        labels.append(basis.write_basis(fallback, [c for c in applies if applies[c]] + causes))
    return labels


def issue(
    champion: Champion,
    history: History,
    times: pd.DatetimeIndex,
    weather_known: pd.Timestamp | None = None,
    memory: Hindcasts | None = None,
) -> Issued:
    """Forecast at each issue time, from the best fallback level that its inputs allow.

    `weather_known` lets a late forecast use the weather runs that were known by that time.
    `memory` has the champion's earlier blends and gets the new ones. It changes no forecast.
    """
    spec = champion.ensemble.spec
    parts = [
        (
            rows,
            _issue(champion, judged, times[rows], weather_known, None if weather_known else memory),
        )
        for rows, judged in judged_histories(history, spec, times)
    ]
    if len(parts) == 1:
        return parts[0][1]
    inputs = inputs_at(Timeline(history, spec, times[0], times[-1]), times, weather_known)
    forecast = in_order([(rows, part.forecast) for rows, part in parts])
    labels = np.empty(len(times), object)
    for rows, part in parts:
        labels[rows] = part.basis
    return Issued(inputs, forecast, labels, max(parts, key=lambda p: p[0][-1])[1].change)


def in_order(parts: list[tuple[np.ndarray, Prediction]]) -> Prediction:
    """Join forecasts of groups of issue times. Each comes with its positions in the whole."""
    order = np.concatenate([rows for rows, _ in parts]).argsort()
    mean, quantiles, tails = zip(*((p.mean, p.quantiles, p.tails) for _, p in parts), strict=True)
    all_tails = None if tails[0] is None else np.concatenate(tails)
    return Prediction(np.concatenate(mean), np.concatenate(quantiles), all_tails).take(order)


def _issue(
    champion: Champion,
    history: History,
    times: pd.DatetimeIndex,
    weather_known: pd.Timestamp | None,
    memory: Hindcasts | None,
) -> Issued:
    spec = champion.ensemble.spec
    if spec.donor and spec.traits.follows_calendar and champion.ensemble.best_level is None:
        inputs = inputs_at(Timeline(history, spec, times[0], times[-1]), times)
        forecast, bases = forecast_like(history.neighbour(spec.donor), inputs)
        return Issued(inputs, within_bounds(forecast, inputs), np.array(bases, object))
    champion, reduced = champion.without_missing()
    ensemble = champion.ensemble
    hindcasts = _HINDCASTS + longest_delay(spec, [history.site])
    timeline = Timeline(history, spec, times[0] - hindcasts, times[-1])
    inputs, changes = inputs_at(timeline, times, weather_known), recent_changes(timeline, times)
    whole, tails = Prediction.unknown(len(inputs), inputs.leads), np.zeros((*inputs.scale.shape, 2))
    labels, groups = np.empty(len(inputs), object), defaultdict(list)
    for row, (level, change) in enumerate(zip(_levels(ensemble, inputs), changes, strict=True)):
        # The scale of load follows its last week, so only a plant needs a correction.
        groups[level, change if spec.traits.plant else None].append(row)
    for (level, change), rows in groups.items():
        adapted = timeline
        if change:
            changed = spec.model_copy(update={"level_changes": (*spec.level_changes, change)})
            adapted = Timeline(history, changed, times[rows[0]] - hindcasts, times[rows[-1]])
        some = inputs_at(adapted, times[rows], weather_known)
        part = within_bounds(_calibrated(champion, level, some, adapted, memory), some)
        part = with_storms(part, some)
        whole.mean[rows], whole.quantiles[rows], tails[rows] = part.mean, part.quantiles, part.tails
        bases = _basis(ensemble, level, some)
        labels[rows] = list(map(basis.without_pretrained, bases)) if level in reduced else bases
    return Issued(inputs, replace(whole, tails=tails), labels, changes[-1])
