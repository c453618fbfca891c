"""Inputs made from weather forecasts."""

import numpy as np

from pv_pipeline.features.gaps import known_mean
from pv_pipeline.features.past import Cases, Columns
from pv_pipeline.sites.variables import SOLAR

_DIRECT_SUN = ("ghi", "dni", "bhi")
_CLEAR_DAYS = 14
# Above this humidity, haze and fog dim the sun more than weather models allow for.
_DAMP_PERCENT = 60


def _around(values: np.ndarray, weights: np.ndarray, pad: int, width: int) -> np.ndarray:
    """Weighted mean over `width` steps each side, of values with `pad` extra steps at both ends."""
    weights = np.where(np.isnan(values), 0, weights)
    totals = np.cumsum(
        np.pad([np.nan_to_num(values) * weights, weights], [(0, 0), (0, 0), (1, 0)]), 2
    )
    centre = np.arange(pad, values.shape[1] - pad)
    value, weight = totals[..., centre + width + 1] - totals[..., centre - width]
    return value / np.where(weight > 1e-9, weight, np.nan)


def _days(cases: Cases) -> np.ndarray:
    """The first lead of each 24 hours of the horizon."""
    return np.arange(0, cases.leads, cases.steps_per_day)


def _by_lead(cases: Cases, daily: np.ndarray) -> np.ndarray:
    return daily[:, np.arange(cases.leads) // cases.steps_per_day]


def _extreme_of_day(cases: Cases, values: np.ndarray, extreme: np.ufunc) -> np.ndarray:
    return _by_lead(cases, extreme.reduceat(values, _days(cases), axis=1))


def _over_each_day(cases: Cases, values: np.ndarray) -> np.ndarray:
    weights = np.where(np.isnan(values), 0, cases.scale)
    total, weight = np.add.reduceat(
        [np.nan_to_num(values) * weights, weights], _days(cases), axis=2
    )
    return _by_lead(cases, total / np.where(weight > 0, weight, np.nan))


def _against_own_clear_sky(cases: Cases, variable: str) -> np.ndarray:
    """The forecast over the highest of two weeks' forecasts for that time of day. A weather
    model's idea of a clear sky is not ours, and it changes with the season."""
    leads, forecast = np.arange(1, cases.leads + 1), cases.weather(variable)
    clear = forecast
    for days in range(1, _CLEAR_DAYS + 1):
        clear = np.fmax(clear, cases.weather(variable, leads - days * cases.steps_per_day))
    return forecast / np.maximum(clear, 0.1)


def weather_columns(cases: Cases) -> Columns:
    pad = cases.steps_in(6)
    offsets = np.arange(1 - pad, cases.leads + pad + 1)
    weights = cases.scale_at(offsets)
    forecasts = {name: cases.weather(name, offsets) for name in cases.framing.weather}
    if cases.framing.solar and {"ghi", cases.framing.target} & set(forecasts):
        forecasts["physical"] = cases.physical(offsets) / np.maximum(weights, 0.02 * cases.peak)
    columns = {}
    yesterday = -np.arange(0, cases.steps_per_day, cases.steps_in(1))
    for name, values in forecasts.items():
        columns[f"forecast_{name}"] = values[:, pad:-pad]
        columns[f"forecast_{name}_day"] = day = _around(values, weights, pad, pad)
        if name == "physical":
            columns["forecast_physical_near"] = _around(values, weights, pad, cases.steps_in(1.5))
            scale = cases.scale_at(yesterday)
            before = cases.physical(yesterday) / np.maximum(scale, 0.02 * cases.peak)
            bias = cases.recent_mean(cases.steps_per_day) - known_mean(before, 1, scale)
            columns["forecast_bias"] = np.broadcast_to(bias[:, None], day.shape)
        elif name not in SOLAR:
            before = known_mean(cases.weather(name, yesterday), 1, cases.scale_at(yesterday))
            columns[f"forecast_{name}_change"] = day - before[:, None]
        if name in _DIRECT_SUN:
            clearness = _against_own_clear_sky(cases, name)
            columns[f"forecast_{name}_clearness"] = clearness
            columns[f"forecast_{name}_clearness_day"] = _over_each_day(cases, clearness)
        elif name == "relative_humidity":
            columns["forecast_dampness"] = np.maximum(values[:, pad:-pad] - _DAMP_PERCENT, 0)
            columns["forecast_dampest"] = _extreme_of_day(cases, values[:, pad:-pad], np.fmax)
        elif name == "temp_air":
            highest, lowest = (
                _extreme_of_day(cases, values[:, pad:-pad], f) for f in (np.fmax, np.fmin)
            )
            columns["forecast_temp_air_range"] = highest - lowest
    return columns
