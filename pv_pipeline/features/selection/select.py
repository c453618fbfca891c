"""Choosing a target's inputs from what was known at a cut-off, with the reason for each.

With tens of thousands of readings every statistical test passes, so a neighbour must also lower
the error of a linear model that already has the site's own inputs.
"""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from pv_pipeline.core.targets import TARGET_TRAITS
from pv_pipeline.features.history import NEIGHBOUR, NEIGHBOUR_WEATHER, History
from pv_pipeline.features.inputs import HORIZON_COVERED, Columns, ForecastInputs
from pv_pipeline.features.matrix import FeatureMatrix, feature_matrix, neighbour_columns
from pv_pipeline.features.selection.candidates import (
    Choice,
    Sample,
    actuals_sample,
    describe,
    input_sample,
    keep_distinct,
    target_sample,
    too_flat,
    too_gappy,
    weather_sample,
)
from pv_pipeline.features.selection.dependence import (
    MIN_PAIRS,
    autocorrelations,
    granger_p,
    unit_root_p,
)
from pv_pipeline.features.spec import FeatureSpec
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.features.training_set import TrainingSet, training_set_at

MAX_SELECTED_NEIGHBOURS = 3
# Per cent of the held-out RMSE.
MIN_GAIN = 1.0
# A linear model sees only a part of what a neighbour's weather adds to the other models.
MIN_WEATHER_GAIN = 0.3
_SIGNIFICANT = 0.05
_TEST_LAGS = 6
_HELD_OUT_SHARE = 0.25
_LEAD_GROUPS = 4
_RIDGE = 1e-3

MIN_LAGS, MAX_LAGS = 3, 12
MIN_PARTIAL_AUTOCORRELATION = 0.05
# Forecasts must cover this many days of readings, or half of a shorter history.
WEATHER_DAYS = 30
# The first is the one whose absence makes a load forecast fall back.
_PHYSICS = ("temp_air", "ghi", "dni", "dhi", "bhi")
_MAX_PAIRS = 150_000


def examine_neighbour(
    choice: Choice, timeline: Timeline, target: Sample, until: pd.Timestamp
) -> str:
    """Fill in a neighbour's statistics. Returns why they rule it out, or nothing."""
    sample = input_sample(timeline, choice.input, until)
    describe(choice, sample, target)
    lags = min(timeline.spec.lags, _TEST_LAGS)
    choice.adf_p = unit_root_p(sample.index, lags)
    choice.granger_p = granger_p(target.index, sample.index, lags)
    if fault := too_gappy(choice) or too_flat(choice):
        return fault
    if np.isnan(choice.adf_p + choice.granger_p):
        return "It shares too few unbroken runs of readings with this site to be tested."
    if choice.adf_p > _SIGNIFICANT:
        return "It drifts (ADF test), so a link with this site could be chance."
    if choice.granger_p > _SIGNIFICANT:
        return "Its past adds nothing to this site's own past (Granger test)."
    return ""


def _moments(
    inputs: np.ndarray, index: np.ndarray, weight: np.ndarray, held: np.ndarray
) -> list[np.ndarray]:
    """Weighted cross-products of (actual, constant, inputs): to fit on, and held out."""
    frame = pd.DataFrame(inputs, dtype=float)
    fitted = frame[~held]
    spread = fitted.std()
    standard = ((frame - fitted.mean()) / spread.where(spread > 1e-6)).fillna(0).clip(-5, 5)
    rows = np.column_stack([index, np.ones(len(index)), standard]) * weight[:, None]
    return [part.T @ part for part in (rows[~held], rows[held])]


def _held_out_error(groups: list[list[np.ndarray]], columns: list[int]) -> float:
    """The root of the summed squared error of a ridge regression for each group of leads."""
    total, block = 0.0, np.ix_(columns, columns)
    for fitted, held in groups:
        penalty = _RIDGE * fitted[1, 1] * np.diag(np.array(columns) > 1)
        slopes = np.linalg.solve(fitted[block] + penalty, fitted[columns, 0])
        total += held[0, 0] - 2 * slopes @ held[columns, 0] + slopes @ held[block] @ slopes
    return float(np.sqrt(max(total, 0)))


def _lead_groups(table: FeatureMatrix, training_set: TrainingSet) -> list[list[np.ndarray]]:
    usable, leads = training_set.usable, np.flatnonzero(training_set.usable.any(axis=0))
    tail = np.arange(len(training_set)) >= (1 - _HELD_OUT_SHARE) * len(training_set)
    groups = []
    for some in np.array_split(leads, _LEAD_GROUPS):
        pairs = usable & np.isin(np.arange(usable.shape[1]), some)
        held = tail[np.nonzero(pairs)[0]]
        if min(held.sum(), (~held).sum()) >= MIN_PAIRS:
            index, weight = training_set.index[pairs], training_set.weight[pairs]
            groups.append(_moments(table.rows(pairs), index, weight, held))
    return groups


def _features(choice: Choice, inputs: ForecastInputs) -> Columns:
    """Two features that stand for a neighbour's readings, or for its weather forecast."""
    if choice.input.startswith(NEIGHBOUR_WEATHER):
        columns = neighbour_columns(inputs, choice.input.removeprefix(NEIGHBOUR_WEATHER))
        return dict(list(columns.items())[:2])
    return {
        f"{choice.input} {span}": inputs.recent_mean(steps, choice.input)
        for span, steps in (("now", 1), ("lately", max(inputs.steps_in(1), 3)))
    }


def keep_useful(choices: list[Choice], training_set: TrainingSet, least: float = MIN_GAIN) -> None:
    """Add the undecided neighbours one at a time, best first, while the error falls enough.

    Each `gain` is on top of the neighbours kept before it; a named or ruled-out one's is alone.
    """
    inputs, own = training_set.inputs, feature_matrix(training_set.inputs)
    theirs = dict(pair for choice in choices for pair in _features(choice, inputs).items())
    groups = _lead_groups(FeatureMatrix(theirs | own.per_issue, own.per_lead), training_set)
    columns = {choice.input: [2 + 2 * n, 3 + 2 * n] for n, choice in enumerate(choices)}
    used = [1, *range(2 + len(theirs), 2 + len(theirs) + len(own.names))]

    def measure(some: list[Choice]) -> None:
        before = _held_out_error(groups, used)
        for choice in some if before > 0 else ():
            choice.gain = 100 * (1 - _held_out_error(groups, used + columns[choice.input]) / before)

    measure(choices)
    waiting, kept = [choice for choice in choices if not choice.reason], 0
    while waiting and kept < MAX_SELECTED_NEIGHBOURS:
        best = max(waiting, key=lambda choice: choice.gain)
        if not best.gain >= least:
            break
        best.keep(f"It lowers the held-out error by {best.gain:.1f}%.")
        waiting, kept = [choice for choice in waiting if choice is not best], kept + 1
        used += columns[best.input]
        measure(waiting)
    for choice in waiting:
        choice.reason = _why_not(choice.gain, kept, least)


def _why_not(gain: float, kept: int, least: float) -> str:
    if np.isnan(gain):
        return "There are too few forecasts to measure what it adds."
    if gain >= least:
        return f"{MAX_SELECTED_NEIGHBOURS} neighbours that help more are already kept."
    beside = " beside the neighbours that are kept" if kept else ""
    return f"It lowers the held-out error by less than {least:g}%{beside}."


@dataclass(frozen=True)
class Selection:
    """All fields but `table` are for the spec. `table` has a row of `Choice` for each
    candidate, of kind `reading`, `weather`, `neighbour` or `lag`."""

    inputs: tuple[str, ...]
    weather: tuple[str, ...]
    lags: int
    table: pd.DataFrame
    weather_neighbours: tuple[str, ...] = ()


def _unavailable(history: History, variable: str, spec: FeatureSpec) -> str:
    """Why a record cannot be an input whatever its values, or nothing."""
    record = history.records[variable]
    if any(variable == traits.limit for traits in TARGET_TRAITS.values()):
        return "It is a set-point, and the forecast is of the power that is available without one."
    if spec.metered and not history.is_live(variable):
        return "It is modelled, not measured, so it will not be there when a forecast is issued."
    if record.step > spec.product.step:
        return "It is recorded less often than the product's step."
    return ""


def _reading_choices(history: History, spec: FeatureSpec) -> list[Choice]:
    return [
        Choice(name, "reading", reason=_unavailable(history, name, spec))
        for name in sorted(history.records.keys() - {spec.target})
    ]


def _weather_choices(history: History) -> list[Choice]:
    names = {channel.variable for channel in history.weather}
    ordered = [name for name in _PHYSICS if name in names] + sorted(names.difference(_PHYSICS))
    return [Choice(name, "weather") for name in ordered]


def _neighbour_choices(history: History, spec: FeatureSpec) -> list[Choice]:
    named, choices = history.site.neighbours, []
    for site in sorted({*history.neighbours, *(named or ())} - {history.site.id}):
        choice = Choice(NEIGHBOUR + site, "neighbour")
        neighbour = history.neighbours.get(site)
        record = neighbour.records.get(spec.target) if neighbour else None
        if named is not None and site in named:
            if record is None:
                choice.reason = f"The site file names it, but it has no {spec.target} readings."
            else:
                choice.keep("The site file names it.")
        elif record is None:
            continue
        elif named is not None:
            choice.reason = "It is not among the neighbours that the site file names."
        else:
            choice.reason = _unavailable(history.neighbours[site], spec.target, spec)
        choices.append(choice)
    return choices


def _neighbour_weather_choices(history: History) -> list[Choice]:
    named = history.site.neighbours
    return [
        Choice(NEIGHBOUR_WEATHER + site, "neighbour")
        for site, neighbour in sorted(history.neighbours.items())
        if neighbour.weather and (named is None or site in named)
    ]


def _choose_lags(target: Sample) -> list[Choice]:
    """Every lag up to the longest that says something the shorter ones do not."""
    choices, longest = [], 0
    for lag in range(1, MAX_LAGS + 1):
        plain, partial, count = autocorrelations(target.index, lag)
        choices.append(Choice(f"lag_{lag}", "lag", correlation=plain, index_correlation=partial))
        # Three standard errors, since twelve lags each get a chance to pass by luck.
        if count and abs(partial) >= max(MIN_PARTIAL_AUTOCORRELATION, 3 / np.sqrt(count)):
            longest = lag
    for lag, choice in enumerate(choices, 1):
        if lag <= longest:
            choice.keep(f"The partial autocorrelation is material as far as lag {longest}.")
        elif lag <= MIN_LAGS:
            choice.keep(f"At least {MIN_LAGS} lags are always kept.")
        else:
            choice.reason = "It is not shown to add to the shorter lags."
    return choices


def _choose_readings(
    choices: list[Choice], timeline: Timeline, target: Sample, until: pd.Timestamp
) -> None:
    samples = {}
    for choice in (choice for choice in choices if not choice.reason):
        samples[choice.input] = input_sample(timeline, choice.input, until)
        describe(choice, samples[choice.input], target)
        choice.reason = too_gappy(choice) or too_flat(choice)
    keep_distinct(choices, samples, target, "It is complete enough, varies, and repeats no other.")


def _choose_weather(choices: list[Choice], timeline: Timeline, training_set: TrainingSet) -> None:
    target, samples = actuals_sample(training_set), {}
    days = training_set.series.dropna().index.normalize().nunique()
    needed = min(WEATHER_DAYS, days / 2)
    needed_by_physics = timeline.spec.traits.physical_weather
    for choice in choices:
        samples[choice.input] = weather_sample(timeline, training_set, choice.input)
        describe(choice, samples[choice.input], target)
        available = ~np.isnan(samples[choice.input].values).reshape(len(training_set), -1)
        covered = np.mean(available.mean(axis=1) >= HORIZON_COVERED) * days
        if covered < needed:
            choice.reason = (
                f"Its forecasts reach over the horizon on {int(covered)} days of readings; "
                f"{np.ceil(needed):.0f} are needed to learn from it."
            )
        elif np.isnan(choice.variance) and choice.input in needed_by_physics:
            choice.keep("It is too soon to judge it, but the physical forecast is made from it.")
        elif fault := too_flat(choice):
            choice.reason = fault
        elif choice.input in (*_PHYSICS, timeline.spec.target):
            choice.keep("It covers enough readings, and sun and temperature are never redundant.")
        elif choice.input in needed_by_physics:
            choice.keep("It covers enough readings, and the physical forecast is made from it.")
    keep_distinct(
        choices, samples, target, "It covers enough readings, varies, and repeats no other."
    )


def _training_timeline(history: History, spec: FeatureSpec, until: pd.Timestamp) -> Timeline | None:
    record = history.target(spec.target, pd.Timedelta(spec.product.step))
    times = record.frame.index[~np.isnan(record.trusted(until))] if record else []
    return Timeline(history, spec, times[0], times[-1]) if len(times) else None


def _kept(choices: list[Choice]) -> tuple[str, ...]:
    return tuple(choice.input for choice in choices if choice.selected)


def select_inputs(history: History, spec: FeatureSpec, until: pd.Timestamp) -> Selection:
    """Choose among the site's other readings, weather forecasts, neighbours and lags."""
    readings, weather = _reading_choices(history, spec), _weather_choices(history)
    neighbours, nearby = _neighbour_choices(history, spec), list[Choice]()
    timeline = _training_timeline(history, spec, until)
    most = _MAX_PAIRS // spec.product.leads
    training_set = training_set_at(timeline, until).sample(most) if timeline else None
    if timeline is None or not training_set:
        for choice in (*readings, *weather, *neighbours):
            choice.reason = choice.reason or "The target has no readings to judge it by."
        lags = _choose_lags(Sample(*np.full((3, 1), np.nan)))
    else:
        target = target_sample(timeline, until)
        lags = _choose_lags(target)
        _choose_readings(readings, timeline, target, until)
        _choose_weather(weather, timeline, training_set)
        # Neighbours are judged on top of everything chosen so far.
        chosen = {"inputs": _kept(readings), "weather": _kept(weather), "lags": len(_kept(lags))}
        timeline.spec = spec.model_copy(update=chosen)
        if examined := [choice for choice in neighbours if choice.selected or not choice.reason]:
            for choice in examined:
                fault = examine_neighbour(choice, timeline, target, until)
                choice.reason = choice.reason or fault
            keep_useful(examined, training_set)
        if chosen["weather"] and (nearby := _neighbour_weather_choices(history)):
            keep_useful(nearby, training_set, MIN_WEATHER_GAIN)
    table = pd.DataFrame(
        [vars(choice) for choice in (*readings, *weather, *neighbours, *nearby, *lags)],
        columns=[field.name for field in fields(Choice)],
    )
    sites = tuple(name.removeprefix(NEIGHBOUR_WEATHER) for name in _kept(nearby))
    return Selection(_kept(readings + neighbours), _kept(weather), len(_kept(lags)), table, sites)
