import numpy as np
import pandas as pd
import pytest

from tests.support.channels_to_clean import (
    cleaned,
    clear,
    cloudy,
    demand,
    make_site,
    reasons,
    stamps,
)

SITE = make_site()
TIMES = stamps(20)
MIDDAY = slice("2023-03-15 10:00", "2023-03-15 14:00")
each_step = pytest.mark.parametrize("step", ["1min", "10min", "1h"])


@each_step
@pytest.mark.parametrize("variable", ["pv_power", "ghi"])
def test_a_frozen_run_is_rejected_whole_but_known_only_once_long(variable, step):
    values = cloudy(SITE, stamps(20, step), variable)
    stuck = slice("2023-03-15 10:00", "2023-03-15 16:00")
    values[stuck] = values[stuck].iloc[0] / 2
    frame = cleaned(SITE, variable, values)
    run = frame[stuck]
    assert reasons(run) == {"frozen"}
    assert reasons(frame.drop(run.index)) == {"ok"}
    told = run["untrusted_from"].iloc[0]
    assert run.index[2] < told <= run.index[-1]
    assert run["known_value"][run.index < told].notna().all()
    assert run["known_value"][run.index > told].isna().all()
    assert np.isnan(run["known_value"].iloc[-1])
    assert not run["measured"].any()


def test_a_meter_stuck_at_the_peak_is_given_away_by_dusk():
    values = clear(SITE, TIMES)
    stuck = slice("2023-03-15 12:10", "2023-03-15 18:40")
    values[stuck] = values[stuck].iloc[0]
    assert reasons(cleaned(SITE, "pv_power", values)[stuck]) == {"frozen"}


@each_step
@pytest.mark.parametrize(
    "plant", [{}, {"tracking": "single_axis"}, {"tracking": "dual_axis"}, {"azimuth": 90}]
)
def test_sound_plants_are_left_alone(plant, step):
    site = make_site(pv={"capacity_kw": 100, **plant})
    times = stamps(6, step)
    for values in (clear(site, times), cloudy(site, times)):
        for shown in (values, values.clip(upper=60), values.round()):
            frame = cleaned(site, "pv_power", shown)
            assert reasons(frame) == {"ok"}
            assert frame["untrusted_from"].isna().all()


def test_a_coarse_meter_repeats_honestly_but_not_for_a_day():
    values = demand(TIMES).round(-2)
    assert (values.diff() == 0).mean() > 0.6
    assert reasons(cleaned(SITE, "load", values)) == {"ok"}
    values["2023-03-15":"2023-03-16"] = 800
    assert reasons(cleaned(SITE, "load", values).loc["2023-03-15"]) == {"frozen"}


def test_calm_and_fog_are_not_frozen_but_a_thermometer_can_be():
    values = demand(TIMES) / 100
    for variable, level, flag in [
        ("wind_speed", 0, "ok"),
        ("relative_humidity", 100, "ok"),
        ("temp_air", 12.3, "frozen"),
    ]:
        values["2023-03-15":"2023-03-15"] = level
        assert reasons(cleaned(SITE, variable, values).loc["2023-03-15"]) == {flag}


@each_step
def test_an_outage_keeps_its_values_and_stops_teaching(step):
    values = cloudy(SITE, stamps(20, step))
    values[MIDDAY] = 0.1
    frame = cleaned(SITE, "pv_power", values)
    run = frame[MIDDAY]
    assert reasons(run) == {"outage"}
    assert reasons(frame.drop(run.index)) == {"ok"}
    assert (run[["value", "known_value"]] == 0.1).all().all() and run["measured"].all()
    assert run.index[0] < run["untrusted_from"].iloc[0] <= run.index[0] + pd.Timedelta("1h")


def test_an_outage_of_weeks_is_flagged_by_day_only():
    values = cloudy(SITE, stamps(60))
    values["2023-03-10":] = 0
    frame = cleaned(SITE, "pv_power", values)["2023-03-10":]
    assert reasons(frame.between_time("07:00", "17:00")) == {"outage"}
    assert reasons(frame.between_time("20:00", "04:00")) == {"ok"}


def test_an_evening_storm_and_an_overcast_day_are_weather():
    values = cloudy(SITE, TIMES)
    values["2023-03-15 14:00":"2023-03-15 15:00"] *= np.linspace(0.5, 0, 7)
    values["2023-03-15 15:00":"2023-03-15 23:00"] = 0
    values["2023-03-17":"2023-03-17"] *= 0.04
    assert reasons(cleaned(SITE, "pv_power", values)) == {"ok"}


def test_a_dark_day_means_a_dead_pyranometer_but_not_a_dead_pyrheliometer():
    for variable, flag in [("ghi", "dead_sensor"), ("dni", "ok")]:
        values = cloudy(SITE, TIMES, variable)
        values["2023-03-15":"2023-03-15"] = 0
        assert reasons(cleaned(SITE, variable, values)[MIDDAY]) == {flag}


@each_step
@pytest.mark.parametrize("jitter", [0, 0.1])
def test_a_ceiling_well_under_the_peak_is_curtailment(step, jitter):
    values = clear(SITE, stamps(20, step))
    day = values.loc["2023-03-15"]
    ceiling = 40 + np.random.default_rng(0).uniform(-jitter, jitter, len(day))
    values[day.index] = np.minimum(day, ceiling)
    frame = cleaned(SITE, "pv_power", values)
    run = frame[MIDDAY]
    assert reasons(run) == {"curtailment"}
    assert reasons(frame.drop(day.index)) == {"ok"}
    assert run["measured"].all() and run["untrusted_from"].notna().all()
    assert run["known_value"].equals(run["raw_value"])


def test_listed_periods_are_untrusted_at_once_and_on_the_sites_clock():
    period = {"from": "2023-03-15T11:00", "until": "2023-03-15T13:00", "reason": "curtailment"}
    site = make_site(timezone="Africa/Lagos", exclude=[period])
    values = cloudy(site, TIMES)
    listed = values["2023-03-15 10:10":"2023-03-15 12:00"].index
    values[listed] = 5
    frame = cleaned(site, "pv_power", values)
    assert frame.index[frame["flag"] == "curtailment"].equals(listed)
    assert frame["untrusted_from"].dropna().tolist() == listed.tolist()
    assert (frame.loc[listed, "known_value"] == 5).all()
    assert reasons(cleaned(site, "load", demand(TIMES))) == {"ok"}
