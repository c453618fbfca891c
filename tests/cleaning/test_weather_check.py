import numpy as np
import pandas as pd
import pytest

from pv_pipeline.cleaning.weather_check import weather_faults, without_faults
from pv_pipeline.sources.source_data import WeatherChannel
from tests.support.channels_to_clean import cloudy, make_site, stamps

SITE = make_site()
TIMES = stamps(40, "1h")[1:]
WAVE = pd.Series(np.sin((TIMES.hour - 8) / 24 * 2 * np.pi), TIMES)
HEALTHY = {
    "ghi": cloudy(SITE, TIMES, "ghi"),
    "temp_air": 8 + 4 * WAVE,
    "wind_speed": 7 + 2 * WAVE,
    "relative_humidity": 80 - 22 * WAVE,
    "pressure": 1010 + WAVE,
}
NEW = TIMES > "2023-04-06"
CLIMATE = {name: values[~NEW] for name, values in HEALTHY.items()}


def forecast(variable, values):
    rows = {"known_at": values.index - pd.Timedelta("30h"), "time": values.index}
    frame = pd.DataFrame(rows | {"value": values.to_numpy()})
    return WeatherChannel(variable, frame, pd.Timedelta("1h"), pd.Timedelta("30min"))


@pytest.mark.parametrize(
    ("variable", "spoil", "impossible", "evidence"),
    [
        ("ghi", lambda v: 3600 * v, True, "physically possible"),
        ("ghi", lambda v: 0 * v, True, "no daylight"),
        ("ghi", lambda v: v / 1000, True, "no daylight"),
        ("ghi", lambda v: v.shift(8, fill_value=0), True, "more than the sun can give"),
        ("temp_air", lambda v: v + 273.15, True, "degC from 2023-04-06 01:00"),
        ("temp_air", lambda v: 0 * v, True, "exactly zero"),
        ("temp_air", lambda v: 1.8 * v + 32, False, "earlier values, 4 to 12"),
        ("wind_speed", lambda v: 0 * v, True, "exactly zero"),
        ("wind_speed", lambda v: 3.6 * v, False, "earlier values"),
        ("relative_humidity", lambda v: v / 102, True, "fraction"),
        ("pressure", lambda v: 100 * v, True, "physically possible"),
    ],
)
def test_wrong_weather_is_found_with_its_evidence(variable, spoil, impossible, evidence):
    channel = forecast(variable, spoil(HEALTHY[variable])[NEW])
    (fault,) = weather_faults(SITE, [channel], CLIMATE)
    assert (fault.share, fault.impossible) == (1, impossible)
    assert evidence in fault.reason and variable in fault.reason
    assert without_faults([channel], [fault]) == []


def test_a_storm_a_cold_snap_and_an_hour_of_mislabelling_pass():
    storm = (TIMES > "2023-04-07") & (TIMES <= "2023-04-08T12:00")
    weather = {
        "ghi": HEALTHY["ghi"].shift(1, fill_value=0) * np.where(storm, 0.03, 1) - 1,
        "temp_air": HEALTHY["temp_air"] - 15 * storm,
        "wind_speed": HEALTHY["wind_speed"] + 35 * storm,
        "relative_humidity": HEALTHY["relative_humidity"],
        "pressure": HEALTHY["pressure"] - 70 * storm,
    }
    channels = [forecast(name, values[NEW]) for name, values in weather.items()]
    assert weather_faults(SITE, channels, CLIMATE) == []


def test_a_day_at_zero_degrees_is_a_fault_only_where_it_does_not_freeze():
    site, day = make_site(latitude=40), [forecast("temp_air", 0 * WAVE[NEW])]
    assert weather_faults(site, day) == weather_faults(site, day, CLIMATE) == []
    (fault,) = weather_faults(site, day, {"temp_air": CLIMATE["temp_air"] + 5})
    assert (fault.share, fault.impossible) == (1, False)


def test_a_polar_night_is_not_a_fault():
    assert weather_faults(make_site(latitude=-85), [forecast("ghi", 0 * WAVE)]) == []


def test_only_the_bad_days_of_a_long_file_are_dropped():
    values = HEALTHY["ghi"].mask(NEW, 3600 * HEALTHY["ghi"])
    values["2023-03-10 12:00"] = -9999
    channels = [forecast("ghi", values), forecast("temp_air", HEALTHY["temp_air"])]
    ghi, temperature = without_faults(channels, weather_faults(SITE, channels))
    assert list(ghi.values["time"]) == list(TIMES[~NEW].drop("2023-03-10 12:00+00:00"))
    assert temperature is channels[1]


def test_a_bad_run_does_not_spoil_another_run_of_the_same_day():
    good = forecast("ghi", HEALTHY["ghi"][NEW]).values.assign(known_at=TIMES[0])
    both = pd.concat([good, good.assign(known_at=TIMES[6], value=0.0)], ignore_index=True)
    channel = WeatherChannel("ghi", both, pd.Timedelta("1h"), pd.Timedelta("30min"))
    (kept,) = without_faults([channel], weather_faults(SITE, [channel]))
    assert kept.values.equals(good)
