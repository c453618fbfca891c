"""A site's first days and weeks, a feeder without a meter, and weather that no reading has seen."""

import numpy as np
import pandas as pd
import pytest

import pv_pipeline as pv
from pv_pipeline.core.quantiles import QUANTILE_NAMES, QUANTILES
from pv_pipeline.forecasting.basis import is_degraded
from pv_pipeline.forecasting.ensemble import EnsembleWeights
from pv_pipeline.physics.sun import clear_value
from pv_pipeline.physics.wind import farm_power
from pv_pipeline.sites.plant import WindFarm
from tests.support.folders import night, table, train, write_site
from tests.support.histories import DAY_AHEAD, INTRADAY, ISLAND, island, island_frame

FRAME = island_frame(75)
START = FRAME.index[60 * 24 - 1]
DAYS = pd.date_range(START, periods=10)
WEATHER = FRAME.filter(like="forecast_").rename(columns=lambda name: name[len("forecast_") :])
MODELS = ["seasonal_naive", "physical", "ridge", "gaussian_process"]


def site_of(target, models=MODELS, **keys):
    return (
        ISLAND
        | {"forecasts": {"main": {"targets": [target], **DAY_AHEAD}}, "models": models}
        | keys
    )


def scores(rows, actual):
    actual = actual.reindex(rows.index)
    under = actual.to_numpy()[:, None] - rows[QUANTILE_NAMES].to_numpy()
    inside = actual.between(rows["q10"], rows["q90"])[rows["q90"] > 20].mean()
    return np.maximum(QUANTILES * under, (QUANTILES - 1) * under).mean(), inside


def fitted_on(days, target, **keys):
    readings = FRAME[[target]][FRAME.index > START - pd.Timedelta(days=days)]
    return pv.Forecaster(site_of(target, **keys)).fit(readings[:START], WEATHER), readings


@pytest.mark.parametrize("target", ["load", "pv_power"])
def test_a_forecast_is_good_after_three_days_and_has_no_cliff(target):
    losses, shares = [], []
    for days in (3, 9, 14, 30):
        model, readings = fitted_on(days, target)
        rows = model.predict(DAYS, readings, WEATHER)
        loss, inside = scores(rows, FRAME[target])
        assert set(rows["basis"]) == {"champion"}
        assert 0.65 < inside < 0.97, days
        losses.append(loss)
        shares.append(model.weights().mean().get("ridge", 0))
    yesterday = FRAME[target].diff(24)[START:].abs().mean() / 2
    assert losses[0] < 0.6 * yesterday
    assert (np.divide(losses[1:], losses[:-1]) < 1.08).all(), losses
    assert 0 == shares[0] < shares[2] < 0.2 < shares[3]


def test_a_young_load_keeps_its_shape_through_a_gap():
    model, readings = fitted_on(4, "load")
    rows = model.predict(DAYS[3], readings[:START], WEATHER)
    assert rows.attrs["basis"] == "old_readings: stale readings"
    assert (rows["mean"] / FRAME["load"].reindex(rows.index)).between(0.75, 1.25).all()
    assert rows["mean"].corr(FRAME["load"]) > 0.95


def test_a_run_trains_a_champion_on_three_days(tmp_path):
    frame = FRAME[: 3 * 24]
    models = ["climatology", "ridge", "gaussian_process"]
    later = FRAME[: 5 * 24].copy()
    later.loc[later.index > frame.index[-1], ["pv_power", "load", "ghi", "temp_air"]] = np.nan
    project = write_site(tmp_path, later, targets=["pv_power", "load"], models=models)
    results = train(project, now=frame.index[-1])
    assert not [problem for result in results.values() for problem in result.problems]
    assert not night(project, frame.index[-1]).failures
    assert set(table(project, "forecasts")["basis"]) == {"champion"}


def test_a_shaded_plant_is_learned_without_stored_weather_forecasts():
    middles = FRAME.index - pd.Timedelta("30min")
    shade = np.where(middles.tz_convert(ISLAND["timezone"]).hour < 11, 0.25, 0.7)
    readings = FRAME[["pv_power"]].mul(shade, axis=0)
    model = pv.Forecaster(site_of("pv_power", ["physical", "ridge"])).fit(readings[:START])
    rows = model.predict(DAYS, readings, WEATHER[START:])
    assert set(rows["basis"]) == {"weather_only: not trained"}
    by_hour = rows.assign(actual=readings["pv_power"])[["mean", "actual"]].groupby(rows.index.hour)
    bright = by_hour.mean().query("actual > 50")
    assert clear_value("pv_power", middles, island()).max() > 1.5 * bright["actual"].max()
    np.testing.assert_allclose(bright["mean"], bright["actual"], rtol=0.3)


def test_a_storm_that_no_reading_has_seen_may_stop_the_farm():
    farm, random = WindFarm(capacity_kw=1000), np.random.default_rng(0)
    speed = (
        pd.Series(random.normal(9, 14, len(FRAME)), FRAME.index).ewm(alpha=0.1).mean().clip(0, 16)
    )
    power = farm_power(np.abs(speed + random.normal(0, 1, len(speed))), farm)
    readings = pd.DataFrame({"wind_power": power}, FRAME.index)[:START]
    site = site_of("wind_power", ["ridge"], wind={"capacity_kw": 1000, "hub_height": 100})
    model = pv.Forecaster(site).fit(readings, speed.to_frame("wind_speed_100m"))

    def forecast(metres_a_second):
        ahead = speed.where(speed.index <= START, metres_a_second).to_frame("wind_speed_100m")
        return model.predict(START, readings, ahead)[3:]

    assert (forecast(14)["q05"] > 300).all()
    assert (forecast(20)["q01"] == 0).all()
    assert (forecast(20)["q25"] > 300).all()
    assert (forecast(26)["q25"] == 0).all()
    assert (forecast(26)["mean"] < 450).all()


def test_a_forecast_of_load_stays_in_the_range_of_the_site_file():
    low, high = 2200, 4500
    model, readings = fitted_on(3, "load", load={"min_kw": low, "max_kw": high})
    rows = model.predict(DAYS[:3], readings, WEATHER)
    assert (rows["q01"].min(), rows["q99"].max()) == (low, high)


def test_the_other_members_share_the_weight_of_a_missing_one():
    weights = {"a": [0.2, 0.0], "b": [0.2, 0.0], "c": [0.6, 1.0]}
    rest = EnsembleWeights(mean=weights, quantiles=weights).without({"c"})
    assert rest.mean == {"a": pytest.approx([0.5, 0.5]), "b": pytest.approx([0.5, 0.5])}


@pytest.mark.parametrize("like", ["town", "mistyped"])
def test_a_feeder_without_a_meter_joins_its_grids_total(tmp_path, like):
    frame = FRAME[["load"]][:START]
    write_site(tmp_path, frame, "town", ["load"], grid="island", models=["seasonal_naive"])
    load = {"like": like, "daily_kwh": 2400}
    project = write_site(tmp_path, frame, "new", ["load"], grid="island", sources=[], load=load)
    for name in ("town", "new"):
        train(project, name, START)
    assert not night(project, START).failures
    town, new = (table(project, "forecasts", f"site = '{name}'") for name in ("town", "new"))
    assert new["mean"].sum() == pytest.approx(2400, rel=0.1)
    assert (new["q90"] - new["q10"]).min() > 70
    total = table(project, "net_load", "quantity = 'load'").sort_values("valid_time")
    np.testing.assert_allclose(total["mean"], town["mean"] + new["mean"], rtol=0.01)
    if like == "town":
        assert set(new["basis"]) == {"similar_site: no meter"}
        assert new["mean"].corr(FRAME["load"][START:].iloc[1:25].reset_index(drop=True)) > 0.95
    assert is_degraded(new["basis"][0]) == (like != "town")


def test_the_next_hours_of_sun_start_from_persistence(monkeypatch):
    defaults = ("clearsky_persistence", "ridge", "gaussian_process")
    monkeypatch.setattr("pv_pipeline.models.registry.DEFAULT_MODELS", defaults)
    product = {"main": {"targets": ["pv_power"], **INTRADAY}}
    model, _ = fitted_on(3, "pv_power", forecasts=product, models=None)
    assert model.weights()["clearsky_persistence"].min() > 0.5
