import numpy as np
import pandas as pd
import pytest

from pv_pipeline.physics.sun import distance_km
from tests.support.channels_to_clean import channel, cleaned, clear, cloudy, make_site, stamps

SITE = make_site()
TIMES = stamps(6)
DAY = slice("2023-03-04 00:00", "2023-03-04 23:50")
NOON = "2023-03-04 12:00"


def without(values, gap):
    return values.drop(values[gap].index)


def neighbour(name, north, share, capacity=100, times=TIMES):
    site = make_site(id=name, latitude=20 + north, pv={"capacity_kw": capacity})
    return site, channel("pv_power", clear(SITE, times) * share * capacity / 100)


def test_a_short_gap_follows_the_clear_sky_and_is_not_a_measurement():
    truth = 0.6 * clear(SITE, TIMES)
    gap = slice("2023-03-04 11:20", "2023-03-04 13:10")
    filled = cleaned(SITE, "pv_power", without(truth, gap))[gap]
    np.testing.assert_allclose(filled["value"], truth[gap], rtol=0.003)
    assert set(filled["flag"]) == {"missing+interpolated"}
    assert filled[["raw_value", "known_value"]].isna().all().all()
    assert not filled["measured"].any()


def test_a_long_gap_stays_empty_by_day_and_is_zero_by_night():
    frame = cleaned(SITE, "pv_power", without(clear(SITE, TIMES), DAY))[DAY]
    assert frame.between_time("07:00", "17:00")["value"].isna().all()
    night = frame.between_time("20:00", "04:00")
    assert set(night["flag"]) == {"missing+night"} and (night["value"] == 0).all()
    assert frame["raw_value"].isna().all() and not frame["measured"].any()


def test_wind_direction_is_filled_the_short_way_round():
    frame = cleaned(SITE, "wind_direction", pd.Series([350, np.nan, 20], TIMES[:3]))
    assert frame["value"].iloc[1] == pytest.approx(5)


def test_neighbours_are_weighted_by_inverse_square_distance_per_kw():
    truth = clear(SITE, TIMES)
    others = [neighbour("near", 0.1, 0.9, capacity=5000), neighbour("far", -0.2, 0.4)]
    row = cleaned(SITE, "pv_power", without(truth, DAY), others).loc[NOON]
    assert (row.flag, row.measured) == ("missing+neighbours", False)
    assert row.value == pytest.approx(truth[NOON] * (4 * 0.9 + 0.4) / 5)


def test_a_neighbour_that_is_down_or_distant_is_not_used():
    truth = clear(SITE, TIMES)
    down = neighbour("down", 0.01, 1)
    down[1].values[DAY] = 0
    useless = [down, neighbour("distant", 5, 1)]
    assert np.isnan(cleaned(SITE, "pv_power", without(truth, DAY), useless).loc[NOON, "value"])
    frame = cleaned(SITE, "pv_power", without(truth, DAY), [*useless, neighbour("up", 0.3, 0.5)])
    assert frame.loc[NOON, "value"] == pytest.approx(0.5 * truth[NOON])


@pytest.mark.parametrize(("step", "tolerance"), [("5min", 0.1), ("15min", 2), ("1h", 12)])
def test_a_neighbour_may_have_another_step(step, tolerance):
    truth = clear(SITE, TIMES)
    others = [neighbour("other", 0.1, 1, times=stamps(6, step))]
    error = cleaned(SITE, "pv_power", without(truth, DAY), others)["value"] - truth
    assert error[DAY].abs().max(skipna=False) < tolerance


def test_the_fill_meets_the_sites_own_readings_at_the_ends_of_a_gap():
    truth = clear(SITE, TIMES)
    gap = slice("2023-03-04 09:00", "2023-03-04 15:00")
    frame = cleaned(SITE, "pv_power", without(truth, gap), [neighbour("dim", 0.1, 0.5)])
    share = (frame["value"] / truth)[gap]
    assert min(share.iloc[[0, -1]]) > 0.9 and share[NOON] < 0.6


def test_neighbours_change_nothing_but_fills():
    values = without(cloudy(SITE, TIMES), DAY)
    alone, helped = (cleaned(SITE, "pv_power", values, n) for n in ([], [neighbour("n", 0.1, 1)]))
    assert alone.drop(columns=["value", "flag"]).equals(helped.drop(columns=["value", "flag"]))
    assert alone[alone["measured"]].equals(helped[helped["measured"]])


def test_distance_crosses_the_date_line():
    east, west = (make_site(latitude=0, longitude=degrees) for degrees in (179.5, -179.5))
    assert distance_km(east, west.latitude, west.longitude) == pytest.approx(111.2, abs=0.1)
