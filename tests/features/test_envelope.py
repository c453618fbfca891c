import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pv_pipeline.core.frames import utc_times
from pv_pipeline.features.normalised_series import POINTS, clear_base, daylight, solar_series
from pv_pipeline.features.time_axis import DAY, axis_over
from pv_pipeline.physics.sun import noon_and_daylength, sun_position
from tests.support.histories import island

START = pd.Timestamp("2024-02-15T00:00Z").timestamp()


def spring(latitude, step=600, days=60):
    site = island(latitude=latitude)
    axis = axis_over(START, START + days * DAY, step, 0, site.longitude)
    base = clear_base("ghi", site, axis, (step // 2, False))
    return site, axis, base, daylight(axis, site, step // 2)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(-60, 60), st.floats(-180, 180), st.integers(0, 730))
def test_the_sun_is_on_the_horizon_half_a_day_from_noon(latitude, longitude, day):
    after = np.array([int(START) + day * DAY])
    noon, length = noon_and_daylength(after, latitude, longitude)
    ends = utc_times(np.r_[noon - length / 2, noon + length / 2])
    assert 0 <= noon - after < DAY
    np.testing.assert_allclose(sun_position(ends, latitude, longitude)["zenith"], 90, atol=0.3)


def test_the_curve_follows_a_hill_as_sunrise_moves():
    site, axis, base, light = spring(latitude=45)
    sun = sun_position(utc_times(axis.seconds - 300), site.latitude, site.longitude)
    shaded = (sun["zenith"] > 80) & (sun["azimuth"] < 180)
    series = solar_series(base * np.where(shaded, 0.3, 1), base, light, 1000)
    away_from_the_edge = (np.abs(sun["zenith"] - 80) > 3.5) & (sun["zenith"] < 86)
    settled = np.arange(axis.size) > 30 * axis.per_day
    index = series.index[away_from_the_edge & settled]
    assert np.nanmax(np.abs(index - 1)) < 0.25


@pytest.mark.parametrize("latitude", [-60, 0, 80])
@pytest.mark.parametrize("step", [300, 3600, 6 * 3600, DAY])
def test_the_curve_is_a_number_at_any_step_and_in_polar_days(latitude, step):
    _, axis, base, light = spring(latitude, step)
    series = solar_series(0.5 * base, base, light, 1000)
    assert light.at_points(base).shape == (axis.size // axis.per_day, POINTS)
    assert np.isfinite(series.ratio).all()
    np.testing.assert_allclose(np.nanmedian(series.index[-5 * axis.per_day :]), 1, atol=0.05)
