from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.cleaning.clean import clean
from pv_pipeline.features.history import History, Record
from pv_pipeline.features.spec_fitting import bare_spec
from pv_pipeline.features.withdrawals import judged_histories
from tests.support.channels_to_clean import channel, cloudy, demand, make_site, stamps

SITE = make_site(forecasts={"p": {"targets": ["load"], "step": "1h", "horizon": "3h"}})
TIMES = stamps(30, "1h")
FAULT = slice("2023-03-20 10:00", "2023-03-23 09:00")


def history_of(variable, values, delay=timedelta()):
    frame = clean(SITE, [channel(variable, values)])[variable]
    record = Record(frame, pd.Timedelta("1h"), pd.Timedelta("30min"), delay=delay)
    return History(SITE, {variable: record})


def seen(history, variable, times, delay=timedelta()):
    """By issue time, the readings that its forecast may use."""
    spec = bare_spec(history, SITE.forecasts["p"], variable)
    return {
        time: judged.records[variable].frame["known_value"][: time - delay]
        for rows, judged in judged_histories(history, spec, times)
        for time in times[rows]
    }


def spoilt(variable, level):
    values = demand(TIMES) if variable == "load" else cloudy(SITE, TIMES)
    values[FAULT] = level
    return values


@pytest.mark.parametrize(("variable", "level"), [("load", 1100), ("pv_power", 40), ("pv_power", 0)])
def test_no_value_of_a_fault_is_left_once_it_is_over(variable, level):
    history = history_of(variable, spoilt(variable, level))
    inputs = seen(history, variable, TIMES)
    assert inputs[pd.Timestamp("2023-03-20 11:00Z")].iloc[-2:].tolist() == [level, level]
    by_day = inputs[pd.Timestamp("2023-03-23 10:00Z")][FAULT].between_time("08:00", "16:00")
    assert by_day.isna().all()
    before = slice(None, "2023-03-20 09:00")
    assert inputs[TIMES[-1]][before].equals(history.records[variable].frame["known_value"][before])


def test_a_plant_s_zeros_stay_while_its_outage_lasts():
    history = history_of("pv_power", spoilt("pv_power", 0))
    assert (seen(history, "pv_power", TIMES)[pd.Timestamp("2023-03-23 09:00Z")][FAULT] == 0).all()


@pytest.mark.parametrize("delay", [timedelta(), timedelta(hours=5)])
@pytest.mark.parametrize(("variable", "level"), [("load", 1100), ("pv_power", 40), ("pv_power", 0)])
def test_a_backtest_sees_what_a_live_forecast_saw(variable, level, delay):
    values = spoilt(variable, level)
    times = TIMES[np.r_[466:482:2, 534:546:2]]
    for time, in_backtest in seen(
        history_of(variable, values, delay), variable, times, delay
    ).items():
        then = history_of(variable, values[: time - delay], delay)
        assert seen(then, variable, pd.DatetimeIndex([time]), delay)[time].equals(in_backtest)


def test_a_sound_history_is_passed_on_as_it_is():
    history = history_of("load", demand(TIMES))
    spec = bare_spec(history, SITE.forecasts["p"], "load")
    ((rows, judged),) = judged_histories(history, spec, TIMES)
    assert judged is history and len(rows) == len(TIMES)
