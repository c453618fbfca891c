"""The standard inputs of tabular models and of the networks' heads."""

from dataclasses import dataclass

import numpy as np

from pv_pipeline.features.past import Cases
from pv_pipeline.sites.variables import SOLAR

Columns = dict[str, np.ndarray]

_DIRECT_SUN = ("ghi", "dni", "bhi")
_CLEAR_DAYS = 14
# Above this humidity, haze and fog dim the sun more than weather models allow for.
_DAMP_PERCENT = 60
_NOW = np.array([0])
# In clear-sky index: the step-to-step change of a steady sky, and a middling sky.
_STEADY_SWING = 0.05
_HAZY = 0.8
# A share of the peak.
_WELL_LIT = 0.15
# Keeps the air mass, 1 / sin(elevation), finite at the horizon.
_HORIZON_AIR = 0.08


@dataclass(frozen=True)
class Table:
    """Named inputs: (N,) arrays that hold for an issue time, and (N, H) arrays by lead."""

    per_issue: Columns
    per_lead: Columns

    @property
    def names(self) -> list[str]:
        return [*self.per_issue, *self.per_lead]

    def rows(self, wanted: np.ndarray) -> np.ndarray:
        """(pairs, inputs) for the (issue time, lead) pairs where `wanted` is true."""
        issue, lead = np.nonzero(wanted)
        matrix = np.empty((len(issue), len(self.names)), np.float32, order="F")
        for column, values in enumerate([*self.per_issue.values(), *self.per_lead.values()]):
            matrix[:, column] = values[issue] if values.ndim == 1 else values[issue, lead]
        return matrix


def known_mean(values: np.ndarray, axis: int, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """A mean that skips NaN, and is NaN without a warning where nothing is known."""
    weights = np.where(np.isnan(values), 0, weights)
    total = weights.sum(axis)
    return np.nansum(values * weights, axis) / np.where(total > 0, total, np.nan)


def first_known(*choices: np.ndarray) -> np.ndarray:
    result = choices[0]
    for choice in choices[1:]:
        result = np.where(np.isnan(result), choice, result)
    return result


def _intraday(cases: Cases) -> bool:
    """Whether the last few readings matter: they do not for the sun when issued at night."""
    at = cases.framing.product.issue_at
    return not cases.framing.solar or at is None or 5 <= at.hour <= 19


def _last_day_columns(cases: Cases) -> Columns:
    """Snow, haze and outages carry over, and show in how bright and how steady the day was."""
    day = cases.recent(cases.steps_per_day)
    return {
        "mean_48h": cases.recent_mean(cases.steps_in(48)),
        "mean_9h": cases.recent_mean(cases.steps_in(9)),
        "highest_24h": np.fmax.reduce(day, axis=1),
        "swing_24h": known_mean(np.abs(np.diff(day, axis=1)), 1),
    }


def _recent_columns(cases: Cases) -> Columns:
    columns = {f"mean_{h}h": cases.recent_mean(cases.steps_in(h)) for h in (24, 72, 168)}
    if not _intraday(cases):
        return columns | _last_day_columns(cases)
    lags = cases.framing.lags
    recent = cases.recent(max(lags, 24))
    columns["latest"] = cases.latest()
    columns |= {f"lag_{n}": recent[:, -n] for n in range(1, lags + 1)}
    for steps in (3, 6, 12, 24, 48):
        if steps < cases.steps_per_day:
            columns[f"mean_{steps}"] = cases.recent_mean(steps)
    if cases.framing.solar:
        swings = np.abs(np.diff(recent, axis=1))
        columns |= {f"swing_{n}": known_mean(swings[:, -n:], 1) for n in (2, 6, 23)}
        columns["change"] = recent[:, -1] - recent[:, -2]
        columns["highest"] = np.fmax.reduce(recent[:, -12:], axis=1)
        columns["lowest"] = np.fmin.reduce(recent[:, -12:], axis=1)
        columns["elevation_now"] = cases.clock("elevation", _NOW)[:, 0]
        columns |= _trust_columns(cases, columns)
    return columns


def _trust_columns(cases: Cases, recent: Columns) -> Columns:
    """A reading lasts when the sky is steady, and says little when the sun is low or it lies
    above the clear sky, at a cloud's edge. A sum of inputs cannot say that; these products do."""
    latest = recent["latest"]
    level = first_known(cases.recent_mean(12), latest)
    steady = np.exp(-np.nan_to_num(recent["swing_6"] / _STEADY_SWING, nan=1))
    lit = np.minimum(cases.scale_at(_NOW)[:, 0] / cases.peak / _WELL_LIT, 1)
    return {
        "above_clear": np.maximum(latest - 1, 0),
        "below_half": np.maximum(0.5 - latest, 0),
        "below_highest": recent["highest"] - latest,
        "above_lowest": latest - recent["lowest"],
        "departure": latest - level,
        "swing_1": np.abs(recent["change"]),
        "steady": steady,
        "steady_departure": steady * (latest - level),
        "steady_level": steady * (level - _HAZY),
        "steady_change": steady * recent["change"],
        "lit": lit,
        "lit_latest": lit * (latest - _HAZY),
        "lit_level": lit * (level - _HAZY),
    }


def _air_mass_columns(cases: Cases) -> Columns:
    """By Beer's law, the same haze lets less through as the sun sinks."""
    now, then = (
        np.sin(np.radians(np.maximum(cases.clock("elevation", offsets), 0))) + _HORIZON_AIR
        for offsets in (_NOW, None)
    )
    latest, path = np.clip(cases.latest(), 0.05, 1.3)[:, None], now / then
    return {"path": path, "path_dimming": latest ** np.clip(path, 0.3, 3) - latest}


def _input_columns(cases: Cases) -> Columns:
    columns = {}
    for name in cases.framing.inputs:
        now, hour = cases.recent_mean(1, name), cases.recent_mean(max(cases.steps_in(1), 3), name)
        day = cases.recent_mean(cases.steps_per_day, name)
        # Temperature and the like drift with the season; their departure from today's does not.
        drifts = name not in SOLAR and ":" not in name
        columns[name] = now - day if drifts or not cases.framing.solar else now
        columns[f"{name}_change"] = now - hour
    return columns


def _solar_columns(cases: Cases) -> Columns:
    return {
        "elevation": cases.clock("elevation"),
        "solar_hour": cases.clock("solar_hour"),
        "scale": cases.scale / cases.peak,
        "yesterday": cases.same_time(1),
        "typical_7d": cases.typical(7),
        "typical_28d": cases.typical(28),
    }


def _load_columns(cases: Cases) -> Columns:
    day, leads = cases.steps_per_day, np.arange(1, cases.leads + 1)
    days = np.stack([cases.same_time(n) for n in range(1, 29)])
    day_off = cases.clock("day_off")
    back = (np.arange(1, 29)[:, None] + (leads - 1) // day) * day
    alike = np.stack([cases.clock("day_off", leads - steps) == day_off for steps in back])
    rank = np.cumsum(alike & ~np.isnan(days), axis=0)
    weeks = np.stack([cases.same_time(7 * n, every=7) for n in range(1, 5)])
    return {
        "hour": cases.clock("hour"),
        "weekday": cases.clock("weekday"),
        "holiday": cases.clock("holiday"),
        "day_off": day_off,
        "twilight": np.clip(cases.clock("elevation"), -8, 8),
        "day_off_before": cases.clock("day_off", leads - day),
        "day_off_after": cases.clock("day_off", leads + day - 1),
        "holiday_last_week": cases.clock("holiday", leads - 7 * day),
        "yesterday": days[0],
        "two_days_ago": days[1],
        "last_week": weeks[0],
        "mean_of_days": known_mean(days[:7], 0),
        "mean_of_fortnight": known_mean(days[:14], 0),
        "mean_of_month": known_mean(days, 0),
        "last_day_alike": known_mean(days, 0, alike * (rank == 1)),
        "days_alike": known_mean(days, 0, alike * 0.75**rank),
        "mean_of_weeks": known_mean(weeks, 0),
    }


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


def _weather_columns(cases: Cases) -> Columns:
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


def _build_table(cases: Cases) -> Table:
    per_lead = {"lead": np.broadcast_to(np.arange(1, cases.leads + 1), cases.scale.shape)}
    per_lead |= _solar_columns(cases) if cases.framing.solar else _load_columns(cases)
    if cases.framing.solar and _intraday(cases):
        per_lead |= _air_mass_columns(cases)
    if cases.framing.weather:
        per_lead |= _weather_columns(cases)
    return Table(_recent_columns(cases) | _input_columns(cases), per_lead)


def feature_table(cases: Cases) -> Table:
    if "table" not in cases.shared:
        cases.shared["table"] = _build_table(cases)
    return cases.shared["table"]
