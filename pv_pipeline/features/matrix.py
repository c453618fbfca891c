"""The standard inputs of tabular models and of the networks' heads.

Averages over neighbouring hours and over the day let a regression do much better than physics
alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pv_pipeline.core.frames import first_known, known_mean
from pv_pipeline.core.glossary import DIRECTIONS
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

_DIRECT_SUN = ("ghi", "dni", "bhi")
_CLEAR_DAYS = 14
# Above this humidity, haze and fog dim the sun more than weather models allow for.
_DAMP_PERCENT = 60

# Given a group's name and its columns, returns those that a model reads, in the model's order.
Select = Callable[[str, Columns], Columns]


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


def select_all(group: str, columns: Columns) -> Columns:
    """The `Select` that keeps every column, in the order given."""
    return columns


@dataclass(frozen=True)
class FeatureMatrix:
    """Named features: (N,) arrays in `per_issue`, and (N, H) arrays in `per_lead`."""

    per_issue: Columns
    per_lead: Columns

    @property
    def names(self) -> list[str]:
        """The features' names, in the order of the columns of `rows`."""
        return [*self.per_issue, *self.per_lead]

    def selected(self, select: Select) -> "FeatureMatrix":
        """The table with the columns that `select` gives for `per_issue` and for `per_lead`."""
        return FeatureMatrix(select("per_issue", self.per_issue), select("per_lead", self.per_lead))

    def rows(self, wanted: np.ndarray) -> np.ndarray:
        """(pairs, inputs) for the (issue time, lead) pairs where `wanted` is true."""
        issue, lead = np.nonzero(wanted)
        matrix = np.empty((len(issue), len(self.names)), np.float32, order="F")
        for column, values in enumerate([*self.per_issue.values(), *self.per_lead.values()]):
            matrix[:, column] = values[issue] if values.ndim == 1 else values[issue, lead]
        return matrix


def _clear_sky_columns(inputs: ForecastInputs) -> Columns:
    return {
        "elevation": inputs.calendar("elevation"),
        "solar_hour": inputs.calendar("solar_hour"),
        "scale": inputs.scale / inputs.peak,
        "yesterday": inputs.same_time(1),
        "typical_7d": inputs.typical(7),
        "typical_28d": inputs.typical(28),
    }


def _means_of_days(days: np.ndarray, alike: np.ndarray) -> Columns:
    """Recent days of the same kind, working or off, say most about load."""
    rank = np.cumsum(alike & ~np.isnan(days), axis=0)
    recency = 0.75 ** np.arange(len(days) + 1)
    return {
        "yesterday": days[0],
        "two_days_ago": days[1],
        "mean_of_days": known_mean(days[:7], 0),
        "mean_of_fortnight": known_mean(days[:14], 0),
        "mean_of_month": known_mean(days, 0),
        "last_day_alike": known_mean(days, 0, alike * (rank == 1)),
        "days_alike": known_mean(days, 0, alike * recency[rank]),
    }


def _calendar_columns(inputs: ForecastInputs) -> Columns:
    """The calendar, and the target at the same local time on earlier days."""
    day, leads = inputs.steps_per_day, np.arange(1, inputs.leads + 1)
    means = inputs.over_earlier_days(28, _means_of_days)
    weeks = np.stack([inputs.same_time(7 * n, every=7) for n in range(1, 5)])
    return {
        "hour": inputs.calendar("hour"),
        "weekday": inputs.calendar("weekday"),
        "holiday": inputs.calendar("holiday"),
        "day_off": inputs.calendar("day_off"),
        "twilight": np.clip(inputs.calendar("elevation"), -8, 8),
        "day_off_before": inputs.calendar("day_off", leads - day),
        "day_off_after": inputs.calendar("day_off", leads + day - 1),
        "holiday_last_week": inputs.calendar("holiday", leads - 7 * day),
        "yesterday": means.pop("yesterday"),
        "two_days_ago": means.pop("two_days_ago"),
        "last_week": weeks[0],
        **means,
        "mean_of_weeks": known_mean(weeks, 0),
    }


def _season_columns(inputs: ForecastInputs) -> Columns:
    """The time of year, which says where the level is heading.

    It misleads a model that has less than a year to learn from.
    """
    angle = inputs.calendar("day_of_year") * 2 * np.pi / 365.25
    return {"season_sin": np.sin(angle), "season_cos": np.cos(angle)}


def _export_columns(inputs: ForecastInputs) -> Columns:
    """The sunlight that drives the PV behind the meter of a feeder that exports."""
    clear = inputs.clear_ghi() / 1000
    columns = {"clear_ghi": clear}
    if "ghi" in inputs.spec.weather:
        earlier = np.arange(1, inputs.leads + 1) - inputs.steps_skipped()
        days = [inputs.weather("ghi", earlier - n * inputs.steps_per_day) for n in range(1, 8)]
        sunlight = inputs.weather("ghi") * clear
        columns["forecast_sunlight"] = sunlight
        columns["forecast_sunlight_change"] = sunlight - known_mean(np.stack(days), 0) * clear
    return columns


def _build_table(inputs: ForecastInputs) -> FeatureMatrix:
    per_lead = {"lead": np.broadcast_to(np.arange(1, inputs.leads + 1), inputs.scale.shape)}
    if inputs.spec.traits.has_clear_sky:
        per_lead |= _clear_sky_columns(inputs) | (
            air_mass_columns(inputs) if intraday(inputs) else {}
        )
    if inputs.spec.traits.follows_calendar:
        per_lead |= _calendar_columns(inputs)
    if inputs.spec.seasonal:
        per_lead |= _season_columns(inputs)
    if inputs.spec.exports:
        per_lead |= _export_columns(inputs)
    if inputs.spec.traits.plant == "wind":
        per_lead |= wind_columns(inputs)
    if inputs.spec.weather:
        per_lead |= weather_columns(inputs)
    return FeatureMatrix(recent_columns(inputs) | input_columns(inputs), per_lead)


def feature_matrix(inputs: ForecastInputs) -> FeatureMatrix:
    """The standard features for `inputs`. They are computed once and shared between models."""
    if "table" not in inputs.shared:
        inputs.shared["table"] = _build_table(inputs)
    return inputs.shared["table"]
