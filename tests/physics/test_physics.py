import numpy as np
import pandas as pd
import pvlib
import pytest

from pv_pipeline.physics.pv import array_power, arrays_of, split_ghi
from pv_pipeline.physics.sun import clear_sky, clear_value, sun_position
from pv_pipeline.sites.plant import Plant
from tests.support.histories import island

DAY = pd.date_range("2024-06-01T06:00Z", periods=144, freq="10min")


@pytest.mark.parametrize(("latitude", "longitude"), [(-0.7, -90.3), (70, 179), (-45, 10)])
def test_the_sun_agrees_with_pvlibs_spa(latitude, longitude):
    times = pd.date_range("2019-12-01T00:00Z", "2022-02-01T00:00Z", freq="997min")
    ours = sun_position(times, latitude, longitude)
    spa = pvlib.solarposition.get_solarposition(times, latitude, longitude)
    np.testing.assert_allclose(ours["zenith"], spa["zenith"], atol=0.01)
    turn = (ours["azimuth"] - spa["azimuth"] + 180) % 360 - 180
    assert turn[spa["zenith"].between(10, 170)].abs().max() < 0.05


def test_a_time_without_a_zone_is_refused():
    with pytest.raises(ValueError, match="time zone"):
        sun_position(DAY.tz_localize(None), 0, 0)


def test_power_follows_the_noct_equations():
    # The cell is at 25 + 800/800 × 25 = 50 °C, which costs 10 %.
    assert array_power(np.array([800.0]), 25, 100, Plant(capacity_kw=100)) == pytest.approx(72)


@pytest.mark.parametrize(("latitude", "azimuth"), [(22, 180), (-22, 0)])
def test_an_array_without_angles_faces_the_equator(latitude, azimuth):
    [array] = arrays_of(island(latitude=latitude, pv={"capacity_kw": 1}))
    assert (array.tilt, array.azimuth) == (22, azimuth)


def power(**plant):
    return clear_value("pv_power", DAY, island(pv={"capacity_kw": 100, **plant}))


def test_arrays_add_up_and_the_inverter_limits_their_sum():
    east, west = ({"capacity_kw": 50, "tilt": 30, "azimuth": azimuth} for azimuth in (90, 270))
    assert power(**east).argmax() < power(**west).argmax()
    both = power(**east) + power(**west)
    np.testing.assert_allclose(power(arrays=[east, west]), both)
    limited = power(arrays=[east, west], losses=10, inverter_limit_kw=50)
    np.testing.assert_allclose(limited, np.minimum(0.9 * both, 50))


def test_trackers_gather_more():
    assert (
        power(tilt=0).sum()
        < power(tracking="single_axis").sum()
        < power(tracking="dual_axis").sum()
    )


def test_beam_and_diffuse_add_up_and_missing_stays_missing():
    sky = clear_sky(DAY, island()).drop(columns=["dni", "dhi"])
    sky.loc[DAY[70], "ghi"] = np.nan
    split = split_ghi(sky)
    high = split[split["zenith"] < 80].dropna()
    np.testing.assert_allclose(
        high["dni"] * np.cos(np.radians(high["zenith"])) + high["dhi"], high["ghi"]
    )
    assert split.loc[DAY[70], ["dni", "dhi"]].isna().all()
