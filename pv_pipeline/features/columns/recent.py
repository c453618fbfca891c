"""Features made from the readings of the last hours and days."""

import numpy as np

from pv_pipeline.core.gaps import first_known, known_mean
from pv_pipeline.core.targets import traits_of
from pv_pipeline.features.inputs import Columns, ForecastInputs

_FRESH_SECONDS = 6 * 3600
# In clear-sky index: the step-to-step change of a steady sky, and a middling sky.
_STEADY_CHANGE = 0.05
_HAZY = 0.8
# A share of the peak.
_BRIGHT_SHARE = 0.15
# Keeps the air mass, 1 / sin(elevation), finite at the horizon.
_HORIZON_AIR = 0.08


def intraday(inputs: ForecastInputs) -> bool:
    """Whether the last few readings are useful.

    They are not if they are old, or for a solar forecast that is made at night.
    """
    if inputs.old_readings or inputs.spec.delay > _FRESH_SECONDS:
        return False
    times = inputs.spec.product.times_of_day
    by_day = not times or any(5 <= at.hour <= 19 for at in times)
    return by_day or not inputs.spec.traits.has_clear_sky


def _last_day_columns(inputs: ForecastInputs) -> Columns:
    """How bright and how steady the last day was, because snow, haze and outages persist."""
    day = inputs.recent(inputs.steps_per_day)
    return {
        "mean_48h": inputs.recent_mean(inputs.steps_in(48)),
        "mean_9h": inputs.recent_mean(inputs.steps_in(9)),
        "highest_24h": np.fmax.reduce(day, axis=1),
        "variability_24h": known_mean(np.abs(np.diff(day, axis=1)), 1),
    }


def recent_columns(inputs: ForecastInputs) -> Columns:
    """(N,) features of the target's index up to the issue time: lags, means and variability."""
    columns = {f"mean_{h}h": inputs.recent_mean(inputs.steps_in(h)) for h in (24, 72, 168)}
    if inputs.old_readings:
        columns["age"] = np.log1p(inputs.age[:, 0] / inputs.steps_per_day)
    if not intraday(inputs):
        return columns | _last_day_columns(inputs)
    lags = inputs.spec.lags
    recent = inputs.recent(max(lags, 24))
    columns["latest"] = inputs.latest()
    columns |= {f"lag_{n}": recent[:, -n] for n in range(1, lags + 1)}
    for steps in (3, 6, 12, 24, 48):
        if steps < inputs.steps_per_day:
            columns[f"mean_{steps}"] = inputs.recent_mean(steps)
    if inputs.spec.traits.has_clear_sky:
        changes = np.abs(np.diff(recent, axis=1))
        columns |= {f"variability_{n}": known_mean(changes[:, -n:], 1) for n in (2, 6, 23)}
        columns["change"] = recent[:, -1] - recent[:, -2]
        columns["highest"] = np.fmax.reduce(recent[:, -12:], axis=1)
        columns["lowest"] = np.fmin.reduce(recent[:, -12:], axis=1)
        columns["elevation_now"] = inputs.calendar("elevation", -inputs.age)[:, 0]
        columns |= _trust_columns(inputs, columns)
    return columns


def _trust_columns(inputs: ForecastInputs, recent: Columns) -> Columns:
    """Features that say how far the latest reading can be trusted to persist.

    A reading persists when the sky is steady. It says little when the sun is low, or when it is
    above the clear sky at a cloud's edge. A linear model needs these products to express that.
    """
    latest = recent["latest"]
    level = first_known(inputs.recent_mean(12), latest)
    steady = np.exp(-np.nan_to_num(recent["variability_6"] / _STEADY_CHANGE, nan=1))
    sunlit = np.minimum(inputs.scale_at(-inputs.age)[:, 0] / inputs.peak / _BRIGHT_SHARE, 1)
    return {
        "above_clear": np.maximum(latest - 1, 0),
        "below_half": np.maximum(0.5 - latest, 0),
        "below_highest": recent["highest"] - latest,
        "above_lowest": latest - recent["lowest"],
        "departure": latest - level,
        "variability_1": np.abs(recent["change"]),
        "steady": steady,
        "steady_departure": steady * (latest - level),
        "steady_level": steady * (level - _HAZY),
        "steady_change": steady * recent["change"],
        "sunlit": sunlit,
        "sunlit_latest": sunlit * (latest - _HAZY),
        "sunlit_level": sunlit * (level - _HAZY),
    }


def air_mass_columns(inputs: ForecastInputs) -> Columns:
    """Two (N, H) features for Beer's law: the same haze passes less light as the sun sinks."""
    now, then = (
        np.sin(np.radians(np.maximum(inputs.calendar("elevation", offsets), 0))) + _HORIZON_AIR
        for offsets in (-inputs.age, None)
    )
    latest, path = np.clip(inputs.latest(), 0.05, 1.3)[:, None], now / then
    return {"path": path, "path_dimming": latest ** np.clip(path, 0.3, 3) - latest}


def window_columns(inputs: ForecastInputs, steps: int) -> Columns:
    """The channels of a sequence model, each (N, steps): the target's index and each input."""
    features = {name: inputs.recent(steps, name) for name in inputs.spec.inputs}
    return {"target": inputs.recent(steps)} | features


def input_columns(inputs: ForecastInputs) -> Columns:
    """Two (N,) features for each of `spec.inputs`: its latest level and its recent change."""
    columns = {}
    for name in inputs.spec.inputs:
        now = inputs.recent_mean(1, name)
        hour = inputs.recent_mean(max(inputs.steps_in(1), 3), name)
        day = inputs.recent_mean(inputs.steps_per_day, name)
        # Temperature and the like drift with the season; their departure from today's does not.
        drifts = not traits_of(name).has_clear_sky and ":" not in name
        columns[name] = now - day if drifts or not inputs.spec.traits.has_clear_sky else now
        columns[f"{name}_change"] = now - hour
    return columns
