import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import inv_boxcox
from statsmodels.tsa.seasonal import STL

from pv_pipeline.models.networks.nnar import (
    bootstrapped,
    decompose,
    guerrero_lambda,
    moving_blocks,
)
from tests.support.histories import island_frame


@pytest.mark.parametrize(("true", "expected"), [(0, 0), (0.5, 0.5), (1, 1), (-0.05, 0), (2, 1)])
def test_guerrero_recovers_the_power_that_made_the_series(true, expected):
    steady = np.repeat(np.linspace(3, 8, 40), 12) + np.tile(0.1 * np.sin(np.arange(12)), 40)
    assert guerrero_lambda(inv_boxcox(steady, true), 12) == pytest.approx(expected, abs=0.01)


def test_the_quick_decomposition_matches_a_full_one():
    values = island_frame(days=12, step="30min")["load"].to_numpy()
    trend, season, remainder = decompose(values, 48)
    full = STL(values, 48, seasonal=10 * len(values) + 1, seasonal_deg=0).fit()
    np.testing.assert_allclose(trend + season + remainder, values)
    np.testing.assert_allclose(remainder, full.resid, atol=0.01 * values.std())
    np.testing.assert_allclose(season[48:], season[:-48], atol=0.01 * values.std())


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(2, 30), st.integers(2, 9), st.integers(0, 4), st.booleans())
def test_blocks_are_runs_inside_the_series(period, days, count, aligned):
    size, align = period * days, period if aligned else 1
    positions = moving_blocks(size, 2 * period, count, np.random.default_rng(size), align)
    assert positions.shape == (count, size)
    assert ((positions >= 0) & (positions < size)).all()
    assert ((positions - np.arange(size)) % align == 0).all()
    for row in positions:
        assert (np.diff(np.flatnonzero(np.diff(row) != 1)) % (2 * period) == 0).all()


def test_blocks_start_anywhere():
    positions = moving_blocks(60, 8, 200, np.random.default_rng(0))
    assert set(positions.ravel()) == set(range(60))


def test_bootstrapped_power_varies_but_keeps_its_daily_shape():
    values = island_frame(days=30)["pv_power"].to_numpy()
    series, power = bootstrapped(values, 24, 20, np.random.default_rng(0), aligned=True)
    assert 0 <= power <= 1
    np.testing.assert_array_equal(series[0], values)
    assert len(np.unique(series, axis=0)) == 20
    assert series.min() > -1e-6
    np.testing.assert_allclose(
        series.reshape(-1, 24).mean(axis=0), values.reshape(-1, 24).mean(axis=0), atol=15
    )
