"""Features made from weather forecasts.

Averages over neighbouring hours and over the day let a regression do much better than physics
alone.
"""

import numpy as np

from pv_pipeline.core.gaps import known_mean
from pv_pipeline.core.glossary import DIRECTIONS
from pv_pipeline.core.targets import traits_of
from pv_pipeline.features.inputs import Columns, ForecastInputs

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


def _days(inputs: ForecastInputs) -> np.ndarray:
    """The first lead of each 24 hours of the horizon."""
    return np.arange(0, inputs.leads, inputs.steps_per_day)


def _by_lead(inputs: ForecastInputs, daily: np.ndarray) -> np.ndarray:
    return daily[:, np.arange(inputs.leads) // inputs.steps_per_day]


def _extreme_of_day(inputs: ForecastInputs, values: np.ndarray, extreme: np.ufunc) -> np.ndarray:
    return _by_lead(inputs, extreme.reduceat(values, _days(inputs), axis=1))


def _over_each_day(inputs: ForecastInputs, values: np.ndarray) -> np.ndarray:
    weights = np.where(np.isnan(values), 0, inputs.scale)
    total, weight = np.add.reduceat(
        [np.nan_to_num(values) * weights, weights], _days(inputs), axis=2
    )
    return _by_lead(inputs, total / np.where(weight > 0, weight, np.nan))


def _against_own_clear_sky(inputs: ForecastInputs, variable: str) -> np.ndarray:
    """The forecast divided by the highest of two weeks' forecasts for that time of day.

    A weather model's clear sky differs from ours, and the difference changes with the season.
    """
    leads, forecast = np.arange(1, inputs.leads + 1), inputs.weather(variable)
    clear = forecast
    for days in range(1, _CLEAR_DAYS + 1):
        clear = np.fmax(clear, inputs.weather(variable, leads - days * inputs.steps_per_day))
    return forecast / np.maximum(clear, 0.1)


def _timing_columns(name: str, values: np.ndarray, pad: int, hour: int) -> Columns:
    """How the forecast differs in the two hours before each lead, and in the two after it.

    A weather model often has the right clouds at the wrong time.
    """

    def change(hours: int) -> np.ndarray:
        return np.nan_to_num(np.roll(values, -hours * hour, axis=1) - values)[:, pad:-pad]

    columns = {f"forecast_{name}_{2 * n:+}h": change(n) + change(2 * n) for n in (-1, 1)}
    return columns | {f"forecast_{name}_{n:+}h": change(n) for n in (-1, 1) if name in _DIRECT_SUN}


def _source_columns(inputs: ForecastInputs, name: str, mean: np.ndarray) -> Columns:
    """Each source's departure from the mean of all, and their spread.

    A source that is missing departs by nothing, so the models then follow the others.
    """
    found = dict(inputs.weather_by_source(name))
    departures = {
        f"forecast_{name}_source_{source}": np.nan_to_num(found.get(source, mean) - mean)
        for source in inputs.spec.weather_sources
    }
    spread = np.sqrt(np.mean(np.square(list(departures.values())), axis=0))
    return departures | {f"forecast_{name}_spread": spread}


def neighbour_columns(inputs: ForecastInputs, neighbour: str) -> Columns:
    """(N, H): how a neighbour's forecast differs from this site's, at each lead and around it."""
    pad = inputs.steps_in(3)
    offsets, spec = np.arange(1 - pad, inputs.leads + pad + 1), inputs.spec

    def forecast(at: str | None) -> np.ndarray:
        if spec.traits.plant == "wind":
            return inputs.wind_power(*inputs.wind(offsets, at)) / inputs.peak
        key = next(
            name for name in (*spec.traits.physical_weather, *spec.weather) if name in spec.weather
        )
        return inputs.weather(key, offsets, at)

    difference = np.nan_to_num(forecast(neighbour) - forecast(None))
    columns = {
        f"forecast_at_{neighbour}": difference[:, pad:-pad],
        f"forecast_near_{neighbour}": _around(difference, inputs.scale_at(offsets), pad, pad),
    }
    if spec.traits.plant == "wind":
        # The wind at several places shows where a front is.
        (speed, angle), (own, own_angle) = inputs.wind(None, neighbour), inputs.wind()
        for name, part in (("east", np.sin), ("north", np.cos)):
            shift = np.nan_to_num(speed * part(angle) - own * part(own_angle))
            columns[f"forecast_{name}_at_{neighbour}"] = shift
    return columns


def wind_columns(inputs: ForecastInputs) -> Columns:
    """(N, H) features of a wind farm: the time of day, and the forecast wind at its hubs."""
    angle = inputs.calendar("solar_hour") * np.pi / 12
    columns = {"solar_hour_sin": np.sin(angle), "solar_hour_cos": np.cos(angle)}
    if inputs.spec.has_physical_weather:
        hour, leads = inputs.steps_in(1), np.arange(1, inputs.leads + 1)
        speed, direction = inputs.wind()
        around = {hours: inputs.wind(leads + hours * hour) for hours in (-3, -2, -1, 1, 2, 3)}
        columns |= {
            "forecast_hub_speed": speed,
            "forecast_hub_sin": np.sin(direction),
            "forecast_hub_cos": np.cos(direction),
            "forecast_hub_east": speed * np.sin(direction),
            "forecast_hub_north": speed * np.cos(direction),
            "forecast_turning": np.sin(around[2][1] - around[-2][1]),
            "forecast_unsteadiness": np.std([speed, *(s for s, _ in around.values())], axis=0),
            "forecast_shear": inputs.weather("wind_speed") / np.maximum(speed, 1),
        }
        # A weather model often has the right wind at the wrong time.
        columns |= {f"forecast_hub_speed_{hours:+}h": s for hours, (s, _) in around.items()}
    return columns


def weather_columns(inputs: ForecastInputs) -> Columns:
    """(N, H) features from each variable of `spec.weather`, and from the physical forecast."""
    pad = inputs.steps_in(6)
    offsets = np.arange(1 - pad, inputs.leads + pad + 1)
    weights = inputs.scale_at(offsets)
    # `wind_columns` gives a wind farm its direction as a vector.
    skipped = DIRECTIONS if inputs.spec.traits.plant == "wind" else ()
    names = [name for name in inputs.spec.weather if name not in skipped]
    forecasts = {name: inputs.weather(name, offsets) for name in names}
    if inputs.spec.has_physical_weather:
        forecasts["physical"] = inputs.physical(offsets) / np.maximum(weights, 0.02 * inputs.peak)
    columns = {}
    yesterday = -np.arange(0, inputs.steps_per_day, inputs.steps_in(1)) - inputs.age
    for name, values in forecasts.items():
        columns[f"forecast_{name}"] = at_leads = values[:, pad:-pad]
        columns[f"forecast_{name}_day"] = day = _around(values, weights, pad, pad)
        if name == "physical":
            columns["forecast_physical_near"] = _around(values, weights, pad, inputs.steps_in(1.5))
            scale = inputs.scale_at(yesterday)
            before = inputs.physical(yesterday) / np.maximum(scale, 0.02 * inputs.peak)
            bias = inputs.recent_mean(inputs.steps_per_day) - known_mean(before, 1, scale)
            columns["forecast_bias"] = np.broadcast_to(bias[:, None], day.shape)
        elif not traits_of(name).has_clear_sky:
            before = known_mean(inputs.weather(name, yesterday), 1, inputs.scale_at(yesterday))
            columns[f"forecast_{name}_change"] = day - before[:, None]
        if inputs.spec.weather_sources and name in names and name not in DIRECTIONS:
            columns |= _source_columns(inputs, name, at_leads)
        if inputs.spec.traits.has_clear_sky and inputs.leads > pad and name in names:
            columns |= _timing_columns(name, values, pad, inputs.steps_in(1))
        if name in _DIRECT_SUN:
            clearness = _against_own_clear_sky(inputs, name)
            columns[f"forecast_{name}_clearness"] = clearness
            columns[f"forecast_{name}_clearness_day"] = _over_each_day(inputs, clearness)
        elif name == "relative_humidity":
            columns["forecast_dampness"] = np.maximum(at_leads - _DAMP_PERCENT, 0)
            columns["forecast_dampest"] = _extreme_of_day(inputs, at_leads, np.fmax)
        elif name == "temp_air":
            highest, lowest = (_extreme_of_day(inputs, at_leads, f) for f in (np.fmax, np.fmin))
            columns["forecast_temp_air_range"] = highest - lowest
    for neighbour in inputs.spec.weather_neighbours:
        columns |= neighbour_columns(inputs, neighbour)
    return columns
