from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from pv_pipeline.features.history import History
from pv_pipeline.features.selection.select import select_inputs
from pv_pipeline.features.spec_fitting import bare_spec, fit_spec
from pv_pipeline.physics.sun import clear_value
from pv_pipeline.sites.site import Product
from tests.support.histories import (
    DAY_AHEAD,
    INTRADAY,
    island,
    island_frame,
    island_history,
    record_of,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FRAME = island_frame(90)
SUN = clear_value("pv_power", FRAME.index - pd.Timedelta("30min"), island())
UNTIL = FRAME.index[24 * 80 + 11]


def noise(seed, memory=0.0):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=len(FRAME)))


def plant(clearness):
    """A plant under the island's sun."""
    clear = SUN * np.clip(clearness, 0.05, 1)
    return island_history(pd.DataFrame({"pv_power": clear}, FRAME.index))


def downwind_of(sources, **site):
    """A plant that gets the clouds of each of `sources` neighbours an hour after them."""
    clouds = [noise(seed) for seed in range(sources)]
    own = plant(
        0.6 + 0.12 * np.roll(np.sum(clouds, axis=0), 1) / np.sqrt(sources) + 0.02 * noise(9)
    )
    upwind = {f"up{n}": plant(0.6 + 0.12 * cloud) for n, cloud in enumerate(clouds)}
    far = plant(0.6 + 0.12 * noise(8))
    return replace(own, site=island(**site), neighbours=upwind | {"far": far})


def select(history, target="pv_power", product=INTRADAY, until=UNTIL):
    product = Product(targets=[target], **product)
    return select_inputs(history, fit_spec(history, product, target, until), until)


def row(selection, name, kind=None):
    table = selection.table
    (found,) = table[(table["input"] == name) & ((table["kind"] == kind) | (not kind))].itertuples()
    return found


def test_the_three_filters():
    frame = FRAME.assign(
        poa=FRAME["ghi"] * (1 + 0.04 * noise(0)),
        dhi=np.where(SUN > 0, SUN, np.nan) * (0.2 + 0.01 * noise(1)),
        pressure=1013.0,
        wind_speed=np.where(noise(2) > 1, np.nan, 5 + noise(3)),
        relative_humidity=np.nan,
    )
    found = select(island_history(frame))
    assert found.inputs == ("dhi", "ghi", "load", "temp_air")
    assert "same as ghi" in row(found, "poa").reason
    assert "hardly varies" in row(found, "pressure").reason
    assert row(found, "wind_speed").missing_share == pytest.approx(0.16, abs=0.03)
    assert row(found, "relative_humidity").missing_share == 1
    # It follows the sun as closely as the plant does, and is absent at night, yet it stays.
    assert row(found, "dhi").correlation > 0.8 > 0.2 > abs(row(found, "dhi").index_correlation)
    assert found.table["reason"].str.endswith(".").all()


@pytest.mark.parametrize("product", [INTRADAY, DAY_AHEAD])
def test_weather_needs_overlap_and_physics_is_never_redundant(product):
    age = (UNTIL - FRAME.index).days
    frame = FRAME.assign(
        forecast_dni=FRAME["forecast_ghi"],
        forecast_relative_humidity=100 - 2 * FRAME["forecast_temp_air"],
        forecast_wind_speed=np.where(age < 35, 5 + noise(0), np.nan),
        forecast_pressure=np.where(age < 10, 1000 + noise(1), np.nan),
    )
    found = select(island_history(frame), product=product)
    assert found.weather == ("temp_air", "ghi", "dni", "wind_speed")
    assert "same as temp_air" in row(found, "relative_humidity").reason
    assert "30 are needed" in row(found, "pressure").reason


def test_weather_that_stops_well_short_of_the_horizon_is_not_used():
    assert select(island_history(FRAME), product=DAY_AHEAD | {"horizon": "48h"}).weather == ()


def test_modelled_variables_serve_only_a_modelled_target():
    history = island_history(FRAME[["pv_power"]])
    history.records["temp_air"] = record_of(FRAME["temp_air"], modelled=True)
    history.records["load"] = record_of(FRAME["load"][::3])
    assert select(history).inputs == ()
    history.records["pv_power"] = record_of(FRAME["pv_power"], modelled=True)
    assert select(history).inputs == ("temp_air",)


def test_a_neighbour_must_help_at_the_products_leads():
    history = downwind_of(1)
    history.neighbours["up0_twin"] = history.neighbours["up0"]
    history.neighbours["town"] = island_history(FRAME[["load"]])
    found = select(history)
    assert found.inputs == ("neighbour:up0",)
    assert row(found, "neighbour:up0").gain > 10
    twin, far = row(found, "neighbour:up0_twin"), row(found, "neighbour:far")
    assert twin.granger_p < 1e-9 < abs(twin.gain) < 1
    assert far.correlation > 0.85 > 0.1 > abs(far.index_correlation)
    assert "neighbour:town" not in set(found.table["input"])

    tomorrow = select(history, product=DAY_AHEAD)
    assert row(tomorrow, "neighbour:up0").granger_p < 1e-9
    assert tomorrow.inputs == ()


def test_at_most_three_neighbours_are_chosen():
    found = select(downwind_of(4), product={"step": "1h", "horizon": "1h"})
    assert len(found.inputs) == 3
    assert found.table["reason"].str.contains("already kept").sum() == 1


def test_named_neighbours_are_kept_and_no_others():
    found = select(downwind_of(1, neighbours=["far", "gone"]))
    assert found.inputs == ("neighbour:far",)
    assert "no pv_power readings" in row(found, "neighbour:gone").reason
    assert select(downwind_of(1, neighbours="none")).inputs == ()


@pytest.mark.parametrize(("order", "lags"), [(1, 3), (7, 7), (12, 12)])
def test_lags_follow_the_order_of_an_autoregression(order, lags):
    load = 1000 + 20 * lfilter([1], np.r_[1, np.zeros(order - 1), -0.6], noise(0))
    found = select(island_history(pd.DataFrame({"load": load}, FRAME.index)), "load")
    assert found.lags == lags == found.table["selected"].sum()
    assert row(found, f"lag_{order}").index_correlation == pytest.approx(0.6, abs=0.07)


@pytest.mark.parametrize("target", ["pv_power", "load"])
@pytest.mark.parametrize("product", [INTRADAY, DAY_AHEAD])
def test_later_data_changes_nothing(target, product):
    # Weather forecasts are known 30 hours ahead.
    ahead = pd.to_timedelta(30 * FRAME.columns.str.startswith("forecast_"), unit="h")
    unknown = np.transpose([FRAME.index > UNTIL + hours for hours in ahead])

    def known(change):
        own, up = (island_history(f.mask(unknown, change(f))) for f in (FRAME, FRAME.shift(-1)))
        return replace(own, neighbours={"up": up})

    expected = select(known(lambda frame: frame), target, product).table
    for change in (lambda frame: 3 * frame + 7, lambda frame: frame * np.nan):
        pd.testing.assert_frame_equal(select(known(change), target, product).table, expected)
    later = UNTIL + pd.Timedelta(days=1)
    assert not select(known(lambda frame: frame), target, product, later).table.equals(expected)


def test_a_reading_found_faulty_later_still_counts():
    history = island_history(FRAME)
    expected = select(history).table
    for record in history.records.values():
        record.frame.loc[FRAME.index[:900], "untrusted_from"] = UNTIL + pd.Timedelta("1h")
        record.frame.loc[FRAME.index[:900], ["value", "measured"]] = (np.nan, False)
    pd.testing.assert_frame_equal(select(history).table, expected)


@pytest.mark.parametrize("target", ["pv_power", "load"])
@pytest.mark.parametrize(
    "frame",
    [FRAME * np.nan, FRAME * 0, FRAME * 0 + 5, FRAME[:2], FRAME[:14], FRAME[UNTIL:][1:]],
    ids=["missing", "zero", "constant", "two hours", "one morning", "all later"],
)
def test_hopeless_data_is_declined_with_reasons(frame, target):
    history = island_history(frame[[target, "temp_air", "forecast_temp_air"]])
    found = select(replace(history, neighbours={"twin": history}), target)
    assert not any(name.startswith("neighbour:") for name in found.inputs)
    assert "temp_air" not in found.weather or len(frame) == 14
    assert 3 <= found.lags <= 12
    assert found.table["reason"].str.endswith(".").all()


def test_a_site_with_no_history():
    history = History(island())
    spec = bare_spec(history, Product(targets=["pv_power"], **DAY_AHEAD), "pv_power")
    found = select_inputs(history, spec, UNTIL)
    assert (found.inputs, found.weather, found.lags) == ((), (), 3)
