from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

from pv_pipeline.core.quantiles import ALL_NAMES, ALL_QUANTILES
from pv_pipeline.forecasting.grid import scenarios
from pv_pipeline.forecasting.grid.reserve import fit_reserve, reserve_of
from pv_pipeline.forecasting.grid.totals import WHEN, Backtested

HOUR, Z = timedelta(hours=1), norm.ppf(ALL_QUANTILES)


@pytest.mark.parametrize("memory", [0.2, 0.9])
def test_a_days_energy_holds_however_long_errors_last(memory):
    noise = np.random.default_rng(0).normal(size=(1500, 124))
    errors = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, -24:]
    draws = scenarios.joint_draws(np.eye(1), [scenarios.fit_persistence(errors, HOUR)], 24, HOUR)
    paths = scenarios.paths_of(np.tile(500 + 50 * Z, (1, 24, 1)), draws)[0]
    for name in ("energy", "peak"):
        low, high = np.percentile(scenarios.day_figures(paths, HOUR, 1)[name], (10, 90))
        actual = scenarios.day_figures(500 + 50 * errors.T, HOUR, 1)[name]
        assert ((low < actual) & (actual < high)).mean() == pytest.approx(0.8, abs=0.06)


def test_paths_keep_the_correlation_between_parts():
    draws = scenarios.joint_draws(np.array([[1, -0.6], [-0.6, 1]]), [(0.2, 3)] * 2, 24, HOUR)
    assert np.corrcoef(draws.reshape(2, -1))[0, 1] == pytest.approx(-0.6, abs=0.05)


def test_a_ramp_is_a_rise_in_demand_or_a_fall_in_generation():
    path = np.array([[0.0], [30], [50], [55], [45]])
    ramps = [scenarios.day_figures(path, HOUR / 2, sign)["ramp"].item() for sign in (1, -1)]
    assert ramps == [50, 10]


def test_the_day_of_a_clock_change_has_25_hours():
    ends = pd.date_range("2024-10-26T20:00Z", periods=40, freq="h")
    days = scenarios.whole_days(ends, HOUR, ZoneInfo("Europe/Madrid"))
    assert days == {pd.Timestamp("2024-10-26T22:00Z"): slice(3, 28)}


def test_the_reserve_up_covers_more_demand_and_less_generation():
    rows = pd.DataFrame([[510, *(500 + 50 * Z)]], columns=["mean", *ALL_NAMES])
    np.testing.assert_allclose(reserve_of(rows, "load", 95), [[88], [108]], atol=0.1)
    np.testing.assert_allclose(reserve_of(rows, "wind_power", 95), [[108], [88]], atol=0.1)


def test_the_reserve_learns_which_term_follows_the_errors():
    random = np.random.default_rng(0)
    terms = random.uniform(10, 100, (8000, 2))
    need = terms[:, 1] * random.normal(size=8000)
    weights = fit_reserve(terms, need, 95, days=1000)
    assert weights == pytest.approx([0, 1.96], abs=0.25)
    assert (need > terms @ weights).mean() == pytest.approx(0.025, abs=0.005)


def test_intervals_of_energy_widen_until_they_hold_and_use_no_later_day():
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=400, tz="UTC")})
    days = days.assign(quantity="load", energy_q10=900, energy_q50=1000, energy_q90=1100)
    errors = norm.ppf(np.arange(400) * 0.618 % 1 * 0.998 + 0.001) / norm.ppf(0.9)
    days["observed_energy"] = 1000 + errors * np.repeat([150, 900], 200)
    assert scenarios.energy_widths(days, days["day"][200])["load"] == pytest.approx(1.5, abs=0.08)
    assert scenarios.energy_widths(days, days["day"][0]) == {}


def test_an_error_counts_only_once_its_reading_has_arrived():
    issues = pd.date_range("2024-01-01", periods=21, tz="UTC").repeat(24)
    when = [issues, issues + pd.to_timedelta(np.tile(np.arange(1, 25), 21), "h")]
    index = pd.MultiIndex.from_arrays(when, names=WHEN)
    forecast = pd.DataFrame([[500, *(500 + 50 * Z)]], index, ["mean", *ALL_NAMES])
    monday = pd.Timestamp("2024-01-15T00:00Z")

    def known(delay, late_error):
        noise = np.random.default_rng(0).normal(500, 50, (2, len(index)))
        noise[:, when[1] > monday - 48 * HOUR] += late_error
        parts = [forecast.assign(observed=each) for each in noise]
        tested = Backtested(["load", "load"], parts, HOUR, 95, delay, ZoneInfo("UTC"), None)
        return tested.known_by(monday)

    assert known(48 * HOUR, 0) == known(48 * HOUR, 400)
    assert known(0 * HOUR, 0).reserve != known(0 * HOUR, 400).reserve
