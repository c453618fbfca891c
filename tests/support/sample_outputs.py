"""What each step and each model gives on seeded, made-up data, reduced to a few numbers."""

import json
from contextlib import suppress
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.features.inputs import inputs_at
from pv_pipeline.features.matrix import FeatureMatrix
from pv_pipeline.models.fitting import fit_model, run_model
from pv_pipeline.models.registry import model_class
from pv_pipeline.stages.cache import Context, refresh
from pv_pipeline.stages.graph import CHAMPION, READINGS
from pv_pipeline.storage.model_store import load_champion
from tests.support.folders import (
    context_at,
    night,
    quick_settings,
    table,
    train,
    write_readings,
    write_site,
)
from tests.support.histories import (
    DAY_AHEAD,
    INTRADAY,
    island_frame,
    island_history,
    island_timeline,
)

TRAINED = pd.Timestamp("2024-03-25T06:00Z")
SAMPLE_MODELS = ["seasonal_naive", "climatology", "ridge", "linear", "knn"]
STEP_TABLES = {
    "readings": ["readings"],
    "weather_forecasts": ["weather_forecasts"],
    "observations": ["observations"],
    "training_data": ["training_data"],
    "input_selection": ["input_selection"],
    "champion": ["champion_weights"],
    "backtests": ["backtests"],
    "scores": ["scores"],
    "comparisons": ["comparisons", "error_breakdown"],
    "forecasts": ["forecasts"],
    "live_scores": ["live_scores"],
}
# Digests, which change with versions, and sentences for people.
_NOT_OUTPUT = r"_version$|^settings$|^reason$"
_UNITS = {
    "load": "W kW MW GW Wh kWh MWh GWh Wh_counter kWh_counter MWh_counter GWh_counter",
    "ghi": "W/m2 kW/m2 Wh/m2 kWh/m2 J/m2 kJ/m2 MJ/m2 J/cm2",
    "temp_air": "degC degF K",
    "cloud_cover": "% fraction okta",
    "wind_speed": "m/s km/h mph knots",
    "wind_direction": "deg",
    "pressure": "hPa Pa kPa bar mmHg inHg",
}


def summarise(values):
    """[count, RMS, mean, mean under seeded random signs]. The last one notices a shift in time."""
    values = np.ravel(values).astype(float)
    known = np.isfinite(values)
    signs = np.random.RandomState(0).choice([-1, 1], len(values))[known]
    values = values[known] if known.any() else np.zeros(1)
    moments = np.sqrt(np.mean(values**2)), values.mean(), np.sum(values * signs) / len(values)
    return [int(known.sum()), *(float(f"{moment:.7g}") for moment in moments)]


def _summarise_column(column):
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return summarise((column - TRAINED) / pd.Timedelta("1h"))
    if pd.api.types.is_numeric_dtype(column):
        return summarise(column.to_numpy(float, na_value=np.nan))
    counts = column.dropna().astype(str).value_counts().sort_index()
    return ", ".join(f"{count} {text}" for text, count in counts.items())


def _summarise_table(project, name):
    """Numbers are kept apart by variable, so that a large one cannot hide a small one."""
    rows = table(project, name, "site = 'island'")
    assert len(rows), f"the sample leaves {name} empty"
    rows = rows.drop(columns=["site", *rows.filter(regex=_NOT_OUTPUT)])
    amounts = list(rows.select_dtypes(float))
    rows = rows.sort_values(list(rows.drop(columns=amounts)), kind="stable")
    summary = {f"{name}.{c}": _summarise_column(rows[c]) for c in rows if c not in amounts}
    for group, some in rows.groupby("variable" if "variable" in rows else "target"):
        summary |= {f"{name}.{c} of {group}": _summarise_column(some[c]) for c in amounts}
    return summary


def _faulty_readings():
    frame = island_frame(27)
    frame.iloc[100:103, :4] = frame.iloc[200:230, :4] = np.nan
    frame.loc[frame.index[294:320], ["pv_power", "temp_air"]] = 412.5, 25.0
    frame.loc[frame.index[60], ["ghi", "load"]] = 2500, 0
    frame.loc[frame.index[360:384], "pv_power"] = 0
    return frame


def write_sample_project(root):
    """A site with faults in its readings and a neighbour, trained and then run for three nights."""
    frame = _faulty_readings()

    def until(now):
        known = frame.copy()
        known.loc[known.index > now, ["pv_power", "ghi", "temp_air", "load"]] = np.nan
        return known

    products = {
        "day_ahead": {"targets": ["load"], **DAY_AHEAD},
        "intraday": {"targets": ["pv_power"], **INTRADAY},
    }
    write_site(root, island_frame(24, seed=1)[["pv_power"]], "next", forecasts={})
    project = write_site(
        root, until(TRAINED), forecasts=products, neighbours=["next"], models=SAMPLE_MODELS
    )
    train(project, now=TRAINED)
    for now in TRAINED + pd.to_timedelta(["0h", "12h", "24h"]):
        write_readings(root, until(now))
        assert not night(project, now, ["island"]).failures
    return project


def unit_outputs(root):
    """The readings that the same numbers become in each unit. Each unit has a day of its own."""
    units = [(variable, unit) for variable, names in _UNITS.items() for unit in names.split()]
    days, sources = pd.date_range("2024-01-01T01:00Z", periods=len(units), freq="D"), []
    for day, (variable, unit) in zip(days, units, strict=True):
        times = pd.date_range(day, periods=6, freq="h", name="time")
        write_readings(root, pd.DataFrame({"x": np.arange(1, 7) ** 2}, times), f"{day:%j}")
        columns = {variable: {"from": "x", "unit": unit}}
        sources.append(
            {"kind": "file", "path": f"data/{day:%j}.csv", "label": "end", "columns": columns}
        )
    project = write_site(root, pd.DataFrame(), forecasts={}, sources=sources)
    refresh(READINGS, context_at(project, TRAINED), project.site("island"))
    rows = table(project, "readings")
    by_day = rows.groupby(rows["time"].dt.floor("D"))["value"]
    return {f"in {u}": summarise(values) for (_, u), (_, values) in zip(units, by_day, strict=True)}


def step_outputs(project, spare_folder):
    """Step → summary, for a project from `write_sample_project`."""
    outputs = {step: {} for step in STEP_TABLES}
    for step, names in STEP_TABLES.items():
        for name in names:
            outputs[step] |= _summarise_table(project, name)
    weights = table(project, "champion_weights")["mean_weight"]
    assert weights.between(0.05, 0.95).any(), "the sample's champions blend nothing"
    outputs["readings"] |= unit_outputs(spare_folder)
    for key, chosen in Context(project).result(CHAMPION, "island").record.items():
        recipe = load_champion(project, "island", chosen["champions"]["operating"]).ensemble
        widths = [blend.widths for blend in recipe.weights.values()]
        outputs["champion"][f"interval widths of {key}"] = summarise(widths)
    return outputs


@cache
def _timelines():
    """A timeline for each kind of product, to train on up to `TRAINED`."""
    frame = island_frame(28)
    frame.iloc[200:206, :4] = np.nan
    frame["forecast_relative_humidity"] = 140 - 3 * frame["forecast_temp_air"]
    older = island_history(island_frame(28, seed=1))
    history = replace(island_history(frame), neighbours={"older": older})
    weather = ("temp_air", "ghi", "relative_humidity")
    sun = {"weather": weather, "inputs": ("temp_air", "neighbour:older"), "donor": "older"}
    return {
        "intraday": island_timeline("pv_power", INTRADAY, history, TRAINED, **sun),
        "day-ahead": island_timeline("pv_power", DAY_AHEAD, history, TRAINED, **sun),
        "load": island_timeline(
            "load", DAY_AHEAD, history, TRAINED, weather=weather[:1], inputs=("temp_air",)
        ),
    }


def _without_rounding_errors(table, wanted, rows=FeatureMatrix.rows):
    """The difference of equal numbers is 0 on one CPU and 1e-16 on another. LightGBM gives each
    a bin, which moves its random splits as another seed would."""
    matrix = rows(table, wanted)
    matrix[np.abs(matrix) < 1e-12] = 0
    return matrix


@patch.object(FeatureMatrix, "rows", _without_rounding_errors)
def model_output(name):
    """A summary of the model's forecasts on each sample that it suits, and of its presets."""
    kind, quick = model_class(name), quick_settings(name)
    summary = {f"preset {preset}": json.dumps(given) for preset, given in kind.presets.items()}
    # The samples are trained with lower values of these.
    summary |= {f"default {key}": str(getattr(kind.Settings(), key)) for key in quick}
    samples = {label: (timeline, quick) for label, timeline in _timelines().items()}
    if kind.presets:
        samples["published"] = _timelines()["load"], quick | {"preset": "published"}
    for label, (timeline, given) in samples.items():
        with suppress(Unsuitable):
            times = timeline.issue_times(TRAINED, timeline.last - pd.Timedelta("1D"))
            model = fit_model(name, given, timeline, TRAINED)
            forecast = run_model(model, inputs_at(timeline, times))
            spread = forecast.quantiles - forecast.mean[..., None]
            summary[f"{label} mean"] = summarise(forecast.mean)
            summary[f"{label} quantiles less the mean"] = summarise(spread)
    return summary
