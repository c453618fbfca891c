"""Which new readings are held, and which real events pass."""

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.cleaning.arrival_check import long_jump, readings_fault
from tests.support.histories import island, island_frame

FRAME, OTHER = island_frame(34), island_frame(34, seed=3)
HOUR = pd.Timedelta("1h")


def verdict(variable, change, days=1, replacing=False, stored=FRAME, site=None):
    new = change(FRAME[variable].iloc[-24 * days :])
    before = stored[variable] if replacing else stored[variable].iloc[: -24 * days]
    fault = readings_fault(site or island(), variable, new, before, HOUR)
    return fault and fault.code


def blackout(values):
    return values.where(np.arange(len(values)) % 24 < 5, 0)


@pytest.mark.parametrize("days", [1, 4])
@pytest.mark.parametrize(
    ("variable", "change", "expected"),
    [
        ("load", lambda v: v * 1000, "unit"),
        ("load", lambda v: v / 1000, "unit"),
        ("load", lambda v: v * 4, "unit"),
        ("pv_power", lambda v: v * 1000, "unit"),
        ("pv_power", lambda v: v / 1000, "unit"),
        ("ghi", lambda v: v * 3600, "unit"),
        ("load", lambda v: v.shift(8, "h"), "clock"),
        ("pv_power", lambda v: v.shift(6, "h"), "clock"),
        # A new hotel, a feeder that was moved, a holiday, a dark day and a larger plant.
        ("load", lambda v: v * 1.8, None),
        ("load", lambda v: v * 0.55, None),
        ("load", lambda v: v.mean() * 0.6 + 0.1 * (v - v.mean()), None),
        ("pv_power", lambda v: v * 0.03, None),
        ("pv_power", lambda v: v * 1.5, None),
        # These are for cleaning to flag.
        ("load", blackout, None),
        ("load", lambda v: v * 0, None),
        ("load", lambda v: v * 0 + 30_000, None),
    ],
)
def test_new_days(variable, change, expected, days):
    assert verdict(variable, change, days) == expected


def test_a_storm_may_empty_a_feeder_for_a_day_but_a_third_of_the_load_for_days_is_held():
    assert verdict("load", lambda v: v * 0.2) is None
    assert verdict("load", lambda v: v * 0.33, days=4) == "unit"


def test_one_reading_is_held_only_for_a_change_of_prefix():
    assert verdict("load", lambda v: v.iloc[:1] * 0.05) is None
    assert verdict("load", lambda v: v.iloc[:1] * 1000) == "unit"


@pytest.mark.parametrize("variable", ["load", "pv_power"])
@pytest.mark.parametrize("days", [10, 34])
def test_a_recalibration_passes_and_another_plant_does_not(variable, days):
    assert verdict(variable, lambda v: v * 1.06, days, replacing=True) is None
    other = OTHER[variable].iloc[-24 * days :] * 0.6
    assert verdict(variable, lambda _: other, days, replacing=True) == "other_plant"


@pytest.mark.parametrize("fault", [lambda v: v * 0, lambda v: v * 1000, lambda v: np.roll(v, 8)])
def test_wrong_days_may_be_replaced_by_right_ones(fault):
    wrong = FRAME.copy()
    wrong.iloc[-96:, wrong.columns.get_loc("load")] = fault(FRAME["load"].to_numpy()[-96:])
    assert verdict("load", lambda v: v, 4, replacing=True, stored=wrong) is None


def test_a_capacity_that_was_always_wrong_holds_nothing():
    assert verdict("pv_power", lambda v: v, site=island(pv={"capacity_kw": 1})) is None


def test_a_gap_is_no_jump_if_the_time_really_passed_or_the_computers_clock_was_set_back():
    year, times = pd.Timedelta(days=365), FRAME.index[:2]
    after_a_year = times.append(times + year)
    assert long_jump(after_a_year, HOUR)[0] == times[1]
    assert long_jump(after_a_year, year) is None
    assert long_jump(times, -3 * year) is None
