"""The standard inputs of tabular models and of the networks' heads."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pv_pipeline.core.gaps import known_mean
from pv_pipeline.features.columns.recent import (
    air_mass_columns,
    input_columns,
    intraday,
    recent_columns,
)
from pv_pipeline.features.columns.weather import weather_columns, wind_columns
from pv_pipeline.features.inputs import Columns, ForecastInputs

# Given a group's name and its columns, returns those that a model reads, in the model's order.
Select = Callable[[str, Columns], Columns]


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
