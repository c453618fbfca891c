from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.core.errors import SiteError, Unsuitable
from pv_pipeline.features.inputs import inputs_at
from pv_pipeline.features.training_set import actuals_observed
from pv_pipeline.models.fitting import fit_model, run_model
from pv_pipeline.models.registry import (
    MODELS,
    PRETRAINED_MODELS,
    build_model,
    model_class,
    needs_training,
    resolve_settings,
)
from tests.support.changed_features import change_features
from tests.support.folders import quick_settings
from tests.support.histories import (
    DAY_AHEAD,
    INTRADAY,
    island_frame,
    island_history,
    island_timeline,
)

CUT = pd.Timestamp("2024-04-10T06:00Z")
WEATHER = ("ghi", "temp_air")


@pytest.fixture(scope="module")
def sun():
    history = replace(island_history(), neighbours={"older": island_history(island_frame(seed=1))})
    return island_timeline("pv_power", INTRADAY, history, CUT, weather=WEATHER, donor="older")


def later_cases(timeline):
    return inputs_at(timeline, timeline.issue_times(CUT, timeline.last))


def rmse(name, timeline, **given):
    inputs = later_cases(timeline)
    forecast = run_model(fit_model(name, given, timeline, CUT), inputs)
    return np.sqrt(np.nanmean((forecast.mean - actuals_observed(inputs, timeline)) ** 2))


@pytest.mark.parametrize("name", [name for name in MODELS if name not in PRETRAINED_MODELS])
def test_a_saved_model_forecasts_the_same_and_holds_no_pickle(name, sun, tmp_path, monkeypatch):
    # A listed model is trained also where it is no default.
    monkeypatch.setattr(sun, "site", sun.site.model_copy(update={"models": {name: {}}}))
    rows = np.s_[:] if needs_training(name) else np.s_[:20]
    model, inputs = fit_model(name, quick_settings(name), sun, CUT), later_cases(sun).take(rows)
    model.save(tmp_path)
    loaded = build_model(name, model.settings.model_dump(mode="json"))
    loaded.load(tmp_path)
    before, after = run_model(model, inputs), run_model(loaded, inputs)
    np.testing.assert_array_equal(after.mean, before.mean)
    np.testing.assert_array_equal(after.quantiles, before.quantiles)
    assert before.mean.max() > 100
    assert (np.diff(before.quantiles) >= 0).all()
    assert {path.suffix for path in tmp_path.iterdir()} <= {".json", ".safetensors", ".txt"}
    if model.bounded:
        assert not before.quantiles[~inputs.active].any()

    change_features(monkeypatch)
    changed = run_model(loaded, later_cases(sun).take(rows))
    np.testing.assert_array_equal(changed.mean, before.mean)
    np.testing.assert_array_equal(changed.quantiles, before.quantiles)


@pytest.mark.parametrize("name", MODELS)
def test_every_preset_is_valid(name):
    for preset in {"default", "published", *model_class(name).presets}:
        assert resolve_settings(name, {"preset": preset}).preset == preset


def test_a_mistyped_setting_names_the_nearest():
    with pytest.raises(SiteError, match=r"a.yaml: models.lightgbm: unknown key 'leafs'.*'leaves'"):
        resolve_settings("lightgbm", {"leafs": 3}, "a.yaml")


def test_persistence_holds_the_last_reading_even_into_the_night(sun):
    inputs = later_cases(sun)
    last = island_frame()["pv_power"].loc[inputs.issue_times].to_numpy()
    forecast = run_model(build_model("persistence"), inputs)
    np.testing.assert_allclose(forecast.mean, np.repeat(last[:, None], 3, axis=1))


def test_seasonal_naive_takes_the_latest_day_that_is_known():
    frame = island_frame()
    timeline = island_timeline("load", DAY_AHEAD | {"horizon": "48h"}, island_history(frame))
    forecast = run_model(
        build_model("seasonal_naive"), inputs_at(timeline, pd.DatetimeIndex([CUT]))
    )
    np.testing.assert_allclose(forecast.mean[0], np.tile(frame["load"].loc[:CUT].iloc[-24:], 2))


@pytest.mark.parametrize("name", ["physical", "ridge", "kernel", "lightgbm"])
def test_a_model_with_weather_beats_the_plain_references(name, sun):
    assert rmse(name, sun) < 0.75 * min(rmse("clearsky_persistence", sun), rmse("climatology", sun))


@pytest.mark.parametrize("name", ["ridge", "kernel", "lightgbm"])
def test_the_weekend_is_learned(name):
    timeline = island_timeline("load", DAY_AHEAD, until=CUT, weather=("temp_air",))
    assert rmse(name, timeline) < 0.4 * rmse("seasonal_naive", timeline)


@pytest.mark.parametrize("name", ["kernel", "lightgbm"])
def test_intervals_hold_about_their_share(name, sun):
    inputs = later_cases(sun)
    quantiles = run_model(fit_model(name, {}, sun, CUT), inputs).quantiles
    observed = actuals_observed(inputs, sun)
    inside = (quantiles[..., 1] <= observed) & (observed <= quantiles[..., 5])
    assert 0.65 < inside[(inputs.calendar("elevation") > 5) & ~np.isnan(observed)].mean() < 0.92


@pytest.mark.parametrize("name", ["physical", "clearsky_persistence"])
def test_a_model_of_the_sun_declines_load(name):
    with pytest.raises(Unsuitable, match="load"):
        fit_model(name, {}, island_timeline("load", DAY_AHEAD), CUT)
