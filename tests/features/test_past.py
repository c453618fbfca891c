from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pv_pipeline.features.inputs import inputs_at
from pv_pipeline.features.matrix import feature_matrix
from pv_pipeline.features.spec_fitting import learn_orientation
from pv_pipeline.features.time_axis import TimeAxis, axis_phase, issue_times
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.features.training_set import training_set_at
from pv_pipeline.physics.sun import clear_value
from pv_pipeline.sources.source_data import WeatherChannel
from tests.support.histories import (
    DAY_AHEAD,
    island,
    island_frame,
    island_history,
    island_timeline,
    record_of,
)

HOUR = pd.Timedelta("1h")
FRAME = island_frame(110)


def known_at(history, spec, time):
    inputs = inputs_at(Timeline(history, spec, time, time), pd.DatetimeIndex([time]))
    return np.c_[feature_matrix(inputs).rows(np.ones(inputs.scale.shape, bool)), inputs.scale[0]]


@pytest.fixture(scope="module", params=["pv_power", "load"])
def spec(request):
    product = {"step": "1h", "horizon": "30h"}
    inputs = {"inputs": ("ghi", "temp_air"), "weather": ("ghi", "temp_air")}
    return island_timeline(request.param, product, **inputs).spec


@pytest.mark.filterwarnings("ignore:Generating overly large repr")
@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.integers(70 * 24, 105 * 24))
def test_inputs_come_only_from_the_last_two_months_and_known_weather(spec, position):
    time = FRAME.index[position]
    changed = FRAME.copy()
    for name in FRAME:
        until = time + 30 * HOUR * int(name.startswith("forecast_"))
        changed.loc[(FRAME.index > until) | (FRAME.index < time - pd.Timedelta("62D")), name] = (
            777.0
        )
    np.testing.assert_allclose(
        known_at(island_history(changed), spec, time),
        known_at(island_history(FRAME), spec, time),
        rtol=1e-5,
        atol=1e-6,
    )


def test_the_newest_run_known_at_the_issue_time_is_used():
    times = FRAME.index[1000:1040]
    runs = pd.concat(
        pd.DataFrame({"known_at": times[0] + hours * HOUR, "time": times, "value": float(hours)})
        for hours in (2, 8, 14)
    )
    history = replace(
        island_history(FRAME), weather=[WeatherChannel("temp_air", runs, HOUR, HOUR / 2)]
    )
    timeline = island_timeline("load", history=history, weather=("temp_air",))
    inputs = inputs_at(timeline, times[[1, 2, 7, 8, 20]])
    np.testing.assert_array_equal(inputs.weather("temp_air")[:, 0], [np.nan, 2, 2, 8, 14])
    assert inputs.has_weather().tolist() == [False, True, True, True, True]


def test_hourly_irradiance_reaches_a_finer_step_through_the_clear_sky_index():
    fine = island_frame(20, "10min")
    clear = pd.Series(clear_value("ghi", fine.index - pd.Timedelta("5min"), island()), fine.index)
    hourly = (0.6 * clear).resample("1h", label="right", closed="right").mean()
    rows = pd.DataFrame(
        {"known_at": hourly.index - 30 * HOUR, "time": hourly.index, "value": hourly.to_numpy()}
    )
    history = replace(island_history(fine), weather=[WeatherChannel("ghi", rows, HOUR, HOUR / 2)])
    timeline = island_timeline("ghi", DAY_AHEAD | {"step": "10min"}, history)
    inputs = inputs_at(timeline, fine.index[[10 * 144 - 1]])
    truth = 0.6 * clear.iloc[10 * 144 : 11 * 144].to_numpy()
    np.testing.assert_allclose(inputs.physical()[0], truth, atol=8)


def test_a_reading_is_not_a_target_once_found_unfit_nor_after_the_cut_off():
    history = island_history(FRAME)
    odd = FRAME.index[500]
    history.records["load"].frame.loc[odd, "untrusted_from"] = odd + 5 * HOUR
    timeline = island_timeline("load", history=history)
    assert training_set_at(timeline, odd + 4 * HOUR).series[odd] == FRAME["load"][odd]
    training_set = training_set_at(timeline, odd + 5 * HOUR)
    assert np.isnan(training_set.series[odd])
    assert training_set.usable[-1].tolist() == [True, False, False]


def test_yesterdays_load_follows_the_clock_across_a_change():
    site = island(timezone="Europe/Madrid")
    hour = (FRAME.index - HOUR / 2).tz_convert("Europe/Madrid").hour
    history = island_history(FRAME.assign(load=100.0 + hour), site)
    inputs = inputs_at(
        island_timeline("load", DAY_AHEAD, history), pd.DatetimeIndex(["2024-03-30T23:00Z"])
    )
    np.testing.assert_allclose(
        (inputs.same_time(1) * inputs.scale)[0], 100 + inputs.calendar("hour")[0] // 1
    )


def test_issue_times_keep_the_sites_clock_and_come_once_a_day():
    site = island(timezone="America/Havana", forecasts={"p": {"targets": ["ghi"], **DAY_AHEAD}})
    year = pd.Timestamp("2021-01-01T05:00Z"), pd.Timestamp("2021-12-31T05:00Z")
    times = issue_times(site, site.forecasts["p"], 0, *year)
    # Havana changes its clock at midnight: one midnight is skipped, and one comes twice.
    assert times.tz_convert("America/Havana").hour.value_counts().to_dict() == {0: 364, 1: 1}


def test_the_grid_follows_a_half_hour_clock_unless_the_readings_cannot():
    site = island(timezone="Asia/Kolkata", forecasts={"p": {"targets": ["ghi"], **DAY_AHEAD}})
    quarters = record_of(island_frame(2, "15min")["ghi"])
    assert axis_phase(site, site.forecasts["p"], quarters) == 1800
    assert axis_phase(site, site.forecasts["p"], record_of(FRAME["ghi"])) == 0


def test_an_interval_with_under_half_its_readings_is_missing():
    times = pd.date_range("1970-01-01T00:15Z", periods=12, freq="15min")
    values = pd.Series([1, 2, 3, 6, 4, np.nan, np.nan, 8, np.nan, np.nan, np.nan, 9], times)
    np.testing.assert_array_equal(
        TimeAxis(3600, 3600, 3).resample(record_of(values)), [3, 6, np.nan]
    )


def test_the_clear_sky_curve_learns_shade_that_no_one_declared():
    shaded = FRAME.index.hour >= 21
    frame = FRAME.assign(pv_power=FRAME["pv_power"] * np.where(shaded, 0.4, 1))
    index = island_timeline("pv_power", history=island_history(frame)).target.index
    by_hour = np.nanmedian(index.reshape(-1, 24)[-40:, 12:20], axis=0)
    assert by_hour.min() > 0.7 * by_hour.max()


@pytest.mark.parametrize("truth", [{"tilt": 30, "azimuth": 120}, {"tracking": "single_axis"}])
def test_an_orientation_is_learned_from_the_readings(truth):
    frame = island_frame(120, "30min", site=island(latitude=25, pv={"capacity_kw": 1000, **truth}))
    site = island(latitude=25, pv={"capacity_kw": 1000})
    plant = learn_orientation(site, record_of(frame["pv_power"]), frame.index[-1])
    assert plant.tracking == truth.get("tracking", "fixed")
    if plant.tracking == "fixed":
        assert (plant.tilt, plant.azimuth) == pytest.approx((30, 120), rel=0.15)


@pytest.mark.parametrize(("days", "seasonal"), [(340, False), (370, True)])
def test_the_season_is_a_feature_of_load_once_a_whole_year_was_seen(days, seasonal):
    frame = island_frame(380)[["load"]]
    timeline = island_timeline("load", DAY_AHEAD, island_history(frame), frame.index[24 * days])
    names = feature_matrix(inputs_at(timeline, frame.index[[-25]])).names
    assert ("season_sin" in names) == seasonal


@pytest.mark.parametrize("old_readings", [False, True])
def test_overlapping_issue_times_get_their_own_earlier_days_across_a_clock_change(old_readings):
    history = island_history(FRAME[: 45 * 24], island(timezone="Europe/Madrid"))
    timeline = island_timeline("load", {"step": "1h", "horizon": "30h"}, history)
    inputs = inputs_at(timeline, FRAME.index[25 * 24 : 35 * 24])
    inputs = inputs.with_old_readings() if old_readings else inputs
    found = inputs.over_earlier_days(3, lambda days, _: dict(enumerate(days, 1)))
    for days, values in found.items():
        np.testing.assert_array_equal(values, inputs.same_time(days))
