"""Find lasting changes of level that the site file does not declare, such as a lost inverter.

Each day gets one ratio: its readings ÷ what the feature spec expects without any recent reading.
A change is a step in the logarithms of those ratios. CUSUM places it, and a robust form of Welch's
test decides whether it is real.
"""

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import known_mean
from pv_pipeline.core.targets import Traits
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.time_axis import DAY
from pv_pipeline.features.timeline import Timeline

# From when (seconds since 1970), and by which factor.
LevelChange = tuple[int, float]

# This is within FEATURE_HISTORY, so that live forecasts and backtests find the same changes.
_WINDOW_DAYS = 60
_FEWEST_BEFORE = 12
# Bad weather can last several days, but its ratios are never as steady as those of clear days.
_FEWEST_AFTER, _FEWEST_STEADY, _STEADY = 6, 4, 0.04
_LEAST_STEP, _LEAST_Z, _LEAST_SPREAD = 0.15, 4.5, 0.02
# Demand also falls in a holiday week, and wind forecasts err in one direction for days.
_FEWEST_WITHOUT_SUN = 10
# A weather model's wind has a seasonal bias, which moves the ratio by as much as a quarter.
_LEAST_WIND_STEP = 0.33
# A weather forecast is good if half of the ratios to it lie within this range, before the recent
# days. With poorer ones, a quarter of all days gave a false alarm.
_GOOD, _RECENT_DAYS = 0.18, 14
# Below this ratio, a day is an outage.
_OUTAGE = 0.1
_SETTLED_DAYS = 28
# The factor is rounded to this step of its logarithm, so that it does not change every day.
_ROUNDING = 0.03


def _ranked(rows: np.ndarray, levels: list[float]) -> np.ndarray:
    """(levels, rows): the nearest value to each quantile of each row, skipping NaN."""
    last = np.maximum(np.isfinite(rows).sum(axis=1) - 1, 0)
    return np.sort(rows)[np.arange(len(rows)), np.round(np.outer(levels, last)).astype(int)]


def _clear_day_ratios(values: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """Clouds make a day's hourly ratios uneven, and a smaller plant does not."""
    if values.shape[1] % 24 == 0:
        hourly = (part.reshape(len(values), 24, -1).mean(axis=-1) for part in (values, clear))
        values, clear = hourly
    ratios = values / np.where(clear > 0.5 * clear.max(axis=1, keepdims=True), clear, np.nan)
    low, high = _ranked(ratios, [0.2, 0.8])
    return np.where((low > 0.6 * high) & (np.isfinite(ratios).sum(axis=1) > 1), high, np.nan)


def _energy_ratios(values: np.ndarray, expected: np.ndarray, least: float) -> np.ndarray:
    """The ratio of each nearly complete day whose expected mean is above `least`."""
    both = np.isfinite(values + expected)
    value, expected = (known_mean(np.where(both, x, np.nan), 1) for x in (values, expected))
    return value / np.where((both.mean(axis=1) > 0.9) & (expected > least), expected, np.nan)


def _daily_ratios(timeline: Timeline) -> np.ndarray:
    """(2, days): the logarithm of each day's ratio, and of its ratio to the forecast sunshine.

    They are NaN for a day that shows nothing of the level.
    """
    axis, traits = timeline.axis, timeline.spec.traits
    values, day = timeline.plain.values.reshape(-1, axis.per_day), np.arange(1, axis.per_day + 1)
    eves = np.arange(len(values)) * axis.per_day - 1
    inputs = ForecastInputs(timeline, eves, axis.start + eves * axis.step)
    if traits.has_clear_sky:
        clear = timeline.without_readings.target.envelope.reshape(values.shape)
        sunshine = np.where(clear > 0, clear * inputs.weather("ghi", day), 0)
        ratios = [_clear_day_ratios(values, clear), _energy_ratios(values, sunshine, 0)]
    else:
        expected = inputs.physical(day) if traits.plant else np.full(values.shape, timeline.peak)
        own = _energy_ratios(values, expected, 0.25 * timeline.peak)
        if traits.follows_calendar:
            own[timeline.calendar["day_off"].reshape(values.shape)[:, len(day) * 2 // 3]] = np.nan
        ratios = [own, np.full(len(own), np.nan)]
    return np.log(np.where(np.array(ratios) > _OUTAGE, ratios, np.nan))


def _is_weather(ratios: np.ndarray, split: int, step: float) -> bool:
    """Whether less than half of a `step` is left in the ratios to the forecast sunshine.

    A season of even cloud looks like a smaller plant, but the weather forecast knows of it.
    """
    before, after = (part[np.isfinite(part)] for part in np.split(ratios, [split]))
    if min(len(before), len(after)) < _FEWEST_STEADY:
        return False
    return bool((np.median(after) - np.median(before)) / step < 0.5)


def _step_in(ratios: np.ndarray, traits: Traits) -> tuple[int, float] | None:
    """The first day and the size of a step that still lasts, in one series of daily ratios."""
    days = np.flatnonzero(np.isfinite(ratios))
    if (count := len(days)) < _FEWEST_BEFORE + _FEWEST_STEADY:
        return None
    seen, splits = ratios[days], np.arange(_FEWEST_BEFORE, count - 2)
    clipped = np.clip(seen, *np.quantile(seen, [0.04, 0.96]))
    cusum = np.cumsum(clipped - clipped.mean())[splits - 1]
    split = splits[np.argmax(np.abs(cusum) / np.sqrt(splits * (count - splits)))]
    before, after = (
        np.quantile(part, [0.1, 0.5, 0.75, 0.9, 0.95], method="nearest")
        for part in np.split(seen, [split])
    )
    spread_before, spread_after = ((q[3] - q[0]) / 2.56 for q in (before, after))
    fewest = _FEWEST_STEADY if spread_after < _STEADY else _FEWEST_AFTER
    fewest = fewest if traits.has_clear_sky else _FEWEST_WITHOUT_SUN
    spread_before = max(spread_before, _LEAST_SPREAD)
    variance = spread_before**2 / split + max(spread_after, spread_before / 2) ** 2 / (
        count - split
    )
    sign = np.sign(after[1] - before[1])
    _, median, upper, _, top = sign * (after - before)
    least = _LEAST_WIND_STEP if traits.plant == "wind" else _LEAST_STEP
    # The top must move too, so that a change is dropped as soon as the old level returns.
    real = median > _LEAST_Z * variance**0.5 and min(upper, top / 0.75) > least
    return (int(days[split]), sign * upper) if real and count - split >= fewest else None


def _step(timeline: Timeline, ratios: np.ndarray, today: int) -> LevelChange | None:
    """The change that still lasts, among the days before the axis's day `today`."""
    first, axis, spec = max(today - _WINDOW_DAYS, 0), timeline.axis, timeline.spec
    own, by_weather = ratios[:, first:today]
    step = _step_in(own, spec.traits)
    if not step or _is_weather(by_weather, *step):
        # A good weather forecast shows a change on cloudy days too, and so shows it sooner.
        earlier = by_weather[:-_RECENT_DAYS][np.isfinite(by_weather[:-_RECENT_DAYS])]
        good = len(earlier) >= _FEWEST_BEFORE and np.ptp(np.quantile(earlier, [0.25, 0.75])) < _GOOD
        step = _step_in(by_weather, spec.traits) if good else None
    if not step:
        return None
    start = axis.start - axis.step + (first + step[0]) * DAY
    factor = round(float(np.exp(round(step[1] / _ROUNDING) * _ROUNDING)), 3)
    return None if timeline.history.is_declared(spec.target, start) else (start, factor)


def _can_change(timeline: Timeline) -> bool:
    """Whether the target is a metered plant's power or a load. The sun itself does not change."""
    return timeline.spec.metered and bool(timeline.spec.traits.net_load_sign)


def recent_changes(timeline: Timeline, times: pd.DatetimeIndex) -> list[LevelChange | None]:
    """For each issue time, the change that its readings show beyond those of the feature spec."""
    if not _can_change(timeline):
        return [None] * len(times)
    known = timeline.axis.positions(times) - timeline.delay_steps()
    days, ratios = ((known + 1) // timeline.axis.per_day).tolist(), _daily_ratios(timeline)
    by_day = {day: _step(timeline, ratios, day) for day in set(days)}
    return [by_day[day] for day in days]


def settled_changes(timeline: Timeline, until: pd.Timestamp) -> tuple[LevelChange, ...]:
    """A plant's changes that had lasted for four weeks at `until`, or for two if they are the
    latest."""
    if not (_can_change(timeline) and timeline.spec.traits.plant):
        return ()
    axis, ratios, found = timeline.axis, _daily_ratios(timeline), []
    known = min(until.timestamp() - timeline.spec.delay - axis.start, axis.size * axis.step - 1)
    last = (int(known) // axis.step + 1) // axis.per_day
    for today in range(last % 7, last + 1, 7):
        if change := _step(timeline, ratios, today):
            day = (change[0] + axis.step - axis.start) // DAY
            if today - day >= (_SETTLED_DAYS if today < last else _SETTLED_DAYS / 2):
                ratios[:, day:] -= np.log(change[1])
                found.append(change)
    return tuple(found)
