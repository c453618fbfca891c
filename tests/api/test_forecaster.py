import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml
from pandas.testing import assert_frame_equal
from scipy.special import ndtri

import pv_pipeline as pv
from pv_pipeline.api.forecaster import quantiles_at
from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.models.model import Prediction
from pv_pipeline.stages.cache import refresh
from pv_pipeline.stages.graph import BACKTESTS
from pv_pipeline.storage.project import Project
from tests.support.fitting import later_cases, load_day_ahead
from tests.support.folders import VALUES, context_at, night, table, train, write_site
from tests.support.histories import DAY_AHEAD, INTRADAY, ISLAND, island_frame

FRAME = island_frame(days=45).drop(columns=["ghi", "load"])
FRAME.iloc[500:506, 0], FRAME.iloc[1020, 0] = np.nan, 9000
READINGS = FRAME[["pv_power", "temp_air"]]
KNOWN = FRAME.filter(like="forecast_").rename(columns=lambda name: name.removeprefix("forecast_"))
WEATHER = KNOWN.assign(known_at=KNOWN.index - pd.Timedelta("30h"))
LAST_TRAINED = pd.Timestamp("2024-04-11T06:00Z")
ISSUE = pd.Timestamp("2024-04-13T06:00Z")
LOAD = island_frame(days=20)[["load"]]


def load_site(**keys):
    products = {"main": {"targets": ["load"], **INTRADAY}}
    return ISLAND | {"forecasts": products, "models": ["seasonal_naive"]} | keys


def assert_same_backtest(ours, project):
    order = ["model", "issue_time", "valid_time"]
    columns = [*order, "lead_minutes", *VALUES, "observed", "daylight", "basis"]
    ours, theirs = (
        rows[columns].sort_values(order, ignore_index=True)
        for rows in (ours.reset_index(), table(project, "backtests"))
    )
    assert len(ours) > 100 and ours["model"].nunique() > 2
    assert_frame_equal(ours, theirs, check_dtype=False, check_exact=True)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return write_site(tmp_path_factory.mktemp("api"), FRAME, models=["ridge", "physical"])


@pytest.fixture(scope="module")
def model(project):
    site = project.root / "sites" / "island.yaml"
    return pv.Forecaster(site).fit(READINGS[:LAST_TRAINED], WEATHER)


def test_the_backtest_and_the_forecast_are_the_pipelines(project, model):
    train(project, now=LAST_TRAINED, evaluate=False)
    refresh(BACKTESTS, context_at(project, LAST_TRAINED), project.site("island"))
    assert_same_backtest(model.backtest(READINGS, WEATHER, all_models=True), project)
    night(project, now=ISSUE)
    forecast, stored = model.predict(ISSUE, READINGS, WEATHER), table(project, "forecasts")
    np.testing.assert_array_equal(forecast[VALUES], stored[VALUES])
    assert list(forecast.index) == list(stored["valid_time"])
    assert list(forecast) == ["mean", "q01", *VALUES[1:], "q99"]
    assert forecast.attrs["basis"] == "champion"
    np.testing.assert_allclose(model.weights().sum(axis=1), 1)


@pytest.mark.parametrize("issue_time", [ISSUE, LAST_TRAINED - pd.Timedelta("3D")])
def test_no_forecast_sees_the_future(model, issue_time):
    readings, weather = READINGS.copy(), WEATHER.copy()
    readings[readings.index > issue_time] *= 0.3
    irregular = readings.tail(1).shift(freq="7min")
    later_run = weather.assign(ghi=5.0, known_at=issue_time + pd.Timedelta("1s"))
    expected = model.predict(issue_time, READINGS[:issue_time], WEATHER)
    changed = pd.concat([readings, irregular]), pd.concat([weather, later_run])
    assert_frame_equal(model.predict(issue_time + pd.Timedelta("5h"), *changed), expected)
    in_time = pd.concat([weather, later_run.assign(known_at=issue_time - pd.Timedelta("1s"))])
    assert not model.predict(issue_time, READINGS, in_time).equals(expected)


def test_a_forecast_in_the_test_period_uses_models_that_did_not_train_on_it(model):
    rows = model.backtest(READINGS, WEATHER)
    first = rows[rows["issue_time"] == rows["issue_time"].min()]
    forecast = model.predict(first["issue_time"].iloc[0], READINGS, WEATHER)
    assert_frame_equal(forecast, first[forecast.columns], atol=2e-4)
    with pytest.raises(pv.InputError, match="trained on readings up to"):
        model.predict(model.periods()["test_from"] - pd.Timedelta("1s"), READINGS, WEATHER)


def test_missing_inputs_give_a_labelled_fallback(model):
    alone = model.predict(ISSUE, weather=KNOWN)
    assert alone.attrs["basis"] == "weather_only: stale readings"
    assert np.corrcoef(alone["mean"], READINGS["pv_power"][alone.index])[0, 1] > 0.9
    assert model.predict(ISSUE, weather=KNOWN * 0.3)["mean"].sum() < 0.7 * alone["mean"].sum()
    assert "no weather forecast" in model.predict(ISSUE, READINGS[:ISSUE].tail(1)).attrs["basis"]


def test_weather_without_known_at_counts_as_known(model):
    early = KNOWN.assign(known_at=pd.Timestamp("2000-01-01T00:00Z"))
    forecast = model.predict(ISSUE, READINGS, KNOWN)
    assert_frame_equal(forecast, model.predict(ISSUE, READINGS, early))
    assert forecast.attrs["basis"] == "champion"


def test_the_order_and_the_time_zone_of_rows_do_not_matter(model):
    shuffled = READINGS.tz_convert("Asia/Kathmandu").sample(frac=1, random_state=0)
    forecasts = (model.predict(ISSUE, r, WEATHER) for r in (READINGS, shuffled.astype("Float64")))
    assert_frame_equal(*forecasts)


def test_any_levels_are_ordered_and_within_bounds(model):
    levels = [0.0001, 0.025, *np.arange(1, 100) / 100, 0.9999]
    rows = model.predict(ISSUE, READINGS, WEATHER, quantiles=levels).drop(columns="mean")
    assert list(rows)[:5] == ["q0.01", "q01", "q02", "q2.5", "q03"] and rows.shape == (24, 102)
    assert (np.diff(rows, axis=1) >= 0).all() and rows.min().min() == 0 and rows.max().max() <= 1000
    assert (rows["q01"] < rows["q05"]).any() and not rows.iloc[0].any()
    usual = model.predict(ISSUE, READINGS, WEATHER).drop(columns="mean")
    assert_frame_equal(rows[usual.columns], usual)


def test_other_levels_are_exact_for_a_normal_distribution():
    inputs, levels = later_cases(load_day_ahead()), np.array([0.015, 0.3, 0.97])
    mean = np.full(inputs.scale.shape, 100.0)
    seven, tails = (mean[..., None] + 10 * ndtri(known) for known in (QUANTILES, [0.01, 0.99]))
    found = quantiles_at(Prediction(mean, seven, tails), inputs, levels)
    np.testing.assert_allclose(found, mean[..., None] + 10 * ndtri(levels))


def test_a_saved_forecaster_gives_the_same_forecast_and_damage_is_named(model, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    model.save(tmp_path)
    model.save(tmp_path)
    assert len(list(tmp_path.iterdir())) == 3 and (tmp_path / "notes.txt").exists()
    suffixes = {path.suffix for path in tmp_path.rglob("*") if path.is_file()}
    assert suffixes == {".json", ".safetensors", ".txt"}
    loaded = pv.Forecaster.load(tmp_path)
    assert loaded.site == model.site
    assert_frame_equal(*(m.predict(ISSUE, READINGS, WEATHER) for m in (model, loaded)))
    next(tmp_path.rglob("arrays.safetensors")).write_bytes(b"")
    with pytest.raises(pv.FileError, match=r"arrays\.safetensors is missing or damaged"):
        pv.Forecaster.load(tmp_path)
    with pytest.raises(pv.FileError, match=r"has no forecaster\.json"):
        pv.Forecaster.load(tmp_path / "other")


def test_product_and_target_choose_a_task():
    products = {
        "hours": {"targets": ["load"], **INTRADAY},
        "day": {"targets": ["load", "pv_power"], **DAY_AHEAD},
    }
    with pytest.warns(pv.DataWarning, match="day/pv_power cannot be trained"):
        model = pv.Forecaster(load_site(forecasts=products)).fit(LOAD)
    assert len(model.predict(LOAD.index[-1], LOAD, product="hours")) == 3
    assert len(model.predict(LOAD.index[-1], LOAD, product="day", target="load")) == 24
    with pytest.raises(pv.InputError, match="Choose one of hours/load, day/load"):
        model.predict(LOAD.index[-1], LOAD)
    with pytest.raises(pv.InputError, match="Nothing matches product='night'"):
        pv.Forecaster(model.site, product="night")


@pytest.mark.parametrize(
    ("readings", "message"),
    [
        (LOAD.tz_localize(None), "has no time zone"),
        (LOAD.reset_index(), "must hold times"),
        (LOAD.rename(columns={"load": "Load"}), "unknown column 'Load'.*Did you mean 'load'"),
        (LOAD.astype(str), "not numbers"),
        (pd.concat([LOAD, LOAD.tail(1)]), "two values for 2024-03-21 06:00"),
        (pd.concat([LOAD, LOAD], axis=1), "two columns named"),
        (pd.concat([LOAD, LOAD.tail(1).shift(freq="7min")]), "irregular steps.*06:07"),
        (LOAD[::7], "does not divide a day"),
        (LOAD[::2], "come every 2h"),
        (LOAD.head(1), "only one value"),
        (LOAD.head(100), "at least 10 days"),
        (LOAD * np.nan, "no readings of load"),
        ("export.csv", "must be a DataFrame"),
    ],
)
def test_bad_readings_are_explained(readings, message):
    with pytest.raises(pv.InputError, match=message):
        pv.Forecaster(load_site()).fit(readings)


def test_bad_arguments_are_explained(model):
    naive = WEATHER.assign(known_at=WEATHER["known_at"].dt.tz_localize(None))
    for call, message in [
        (lambda: model.predict("2024-04-13 06:00"), "issue_time must be a time with a time zone"),
        (lambda: model.predict(READINGS), "issue_time must be"),
        (lambda: model.predict(ISSUE, quantiles=[5, 95]), "above 0 and below 1"),
        (lambda: model.predict(ISSUE, weather=naive), "known_at of weather has no time zone"),
        (lambda: model.backtest(READINGS.head(300)), "no readings of pv_power in the test period"),
        (lambda: pv.Forecaster(load_site()).predict(ISSUE), "not fitted"),
        (lambda: pv.Forecaster(ISLAND), "`forecasts` is empty"),
        (lambda: pv.Forecaster(load_site(models=["rigde"])), "Did you mean 'ridge'"),
        (lambda: pv.Forecaster(load_site(country="XX")), "no holidays are known"),
        (lambda: pv.Forecaster("absent.yaml"), "no such site file"),
    ]:
        with pytest.raises(pv.PipelineError, match=message):
            call()


@pytest.mark.slow
def test_tuning_needs_no_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pv_pipeline.api.forecaster._progress", (messages := []).append)
    site = load_site(models={"lightgbm": {"trees": 10, "tune": {"trials": 2}}})
    assert pv.Forecaster(site).backtest(LOAD)["mean"].notna().all()
    assert any("trial 2 of 2" in text for text in messages) and not list(tmp_path.iterdir())


_ON_FRAMES = """
import sys, pandas as pd, pv_pipeline as pv
root = sys.argv[1]
model = pv.Forecaster(f"{root}/sites/hebei_07.yaml")
readings, weather = (
    pv.read(f"{root}/{source.pop('path')}", **source) for source in model.site.chosen()["sources"]
)
# Frames that `read` did not make get their timing from the site file.
plain = [pd.DataFrame(dict(frame), frame.index) for frame in (readings, weather)]
assert not plain[0].attrs
model.fit(*plain).backtest(readings, weather, all_models=True).to_parquet(f"{root}/ours.parquet")
assert "dagster" not in sys.modules
"""


@pytest.mark.shared
def test_real_frames_give_the_pipelines_backtest_without_dagster(shared, tmp_path):
    site = yaml.safe_load((shared / "benchmark/sites/hebei_07.yaml").read_bytes())
    site["models"] = ["physical", "ridge"]
    site["refit_every"] = "60d"
    data = site["sources"][0]["path"]
    for name, content in {
        data: (shared / "benchmark" / data).read_bytes(),
        "sites/hebei_07.yaml": yaml.safe_dump(site).encode(),
    }.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_bytes(content)
    subprocess.run([sys.executable, "-c", _ON_FRAMES, tmp_path], check=True)
    train(project := Project(tmp_path).open(), "hebei_07")
    assert_same_backtest(pd.read_parquet(tmp_path / "ours.parquet"), project)
