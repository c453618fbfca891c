import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit
from statsmodels.tsa.ar_model import ar_select_order

from pv_pipeline.core.errors import SiteError, Unsuitable
from pv_pipeline.models.fitting import fit_model, run_model
from pv_pipeline.models.networks.nnar import order_by_aic, recurse, train_committee
from pv_pipeline.models.registry import resolve_settings
from tests.support.fitting import CUT_OFF, fitted, later_cases, later_rmse, load_day_ahead
from tests.support.histories import DAY_AHEAD, island_frame, island_history, island_timeline


def autoregression(*coefficients, size=2000):
    noise = np.random.default_rng(3).normal(size=size)
    return lfilter([1], np.r_[1, -np.array(coefficients)], noise)


@pytest.mark.parametrize("coefficients", [(0.6,), (0.5, -0.3, 0.2), (0.3, 0, 0, 0, 0, 0.4)])
def test_the_order_matches_statsmodels(coefficients):
    values = autoregression(*coefficients)
    assert order_by_aic(values) == max(ar_select_order(values, 33, ic="aic").ar_lags)


def test_the_recursion_matches_one_network_at_a_time():
    rng, lags = np.random.default_rng(0), np.array([1, 2, 5])
    shapes = {"hidden": (3, 4), "hidden_bias": (1, 4), "output": (4, 1), "output_bias": (1, 1)}
    weights = {name: rng.normal(size=(2, *shape)) for name, shape in shapes.items()}
    history, paths = rng.normal(size=(1, 6)), []
    for hidden, bias, output, last_bias in zip(*weights.values(), strict=True):
        path = list(history[0])
        for _ in range(8):
            step = expit(np.array(path)[-lags] @ hidden + bias) @ output + last_bias
            path.append(np.clip(step.item(), -1.5, 1.5))
        paths.append(path[6:])
    found = recurse(weights, lags, history, 8, np.array([-1.5, 1.5]))
    np.testing.assert_allclose(found[0], np.mean(paths, axis=0))


def test_each_member_of_the_batch_learns_its_own_series():
    series, lags = np.array([autoregression(0.7), autoregression(-0.7)]), np.array([1])
    stamps = np.arange(1, 1900), np.arange(1900, 2000)
    settings = resolve_settings("nnar", {"epochs": 20})
    weights, _ = train_committee(series, lags, 3, stamps, settings, lambda epoch, loss: None)
    for number, expected in enumerate([0.7, -0.7]):
        member = {name: array[[number]] for name, array in weights.items()}
        found = recurse(member, lags, np.ones((1, 1)), 1, np.array([-9, 9]))
        assert found.item() == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("name", ["nnar", "mbb_nnar"])
def test_it_beats_yesterday_on_load(name):
    timeline = load_day_ahead()
    model = fitted(name, timeline, members=5, epochs=10)
    naive = later_rmse(fitted("seasonal_naive", timeline), timeline)
    assert later_rmse(model, timeline) < naive
    recent, seasonal, units = model.metadata["order"]
    assert model.parameters["hidden"].shape == (5, len(model.parameters["lags"]), units)
    assert units == np.ceil((recent + seasonal + 1) / 2)


def test_gaps_and_a_logger_that_sleeps_at_night_are_bridged():
    frame = island_frame()
    frame["pv_power"] = frame["pv_power"].where(frame["pv_power"] > 0)
    frame.loc["2024-03-20":"2024-03-23", "pv_power"] = np.nan
    frame.loc["2024-04-19":"2024-04-28", "pv_power"] = np.nan
    timeline = island_timeline("pv_power", DAY_AHEAD, island_history(frame), CUT_OFF)
    model = fitted("mbb_nnar", timeline, members=3, epochs=6)
    daily = run_model(model, later_cases(timeline)).mean.mean(axis=1)
    np.testing.assert_allclose(daily, island_frame()["pv_power"].mean(), rtol=0.5)


def test_too_short_a_history_is_declined():
    with pytest.raises(Unsuitable, match="needs 14 days"):
        fit_model("nnar", {}, load_day_ahead(), pd.Timestamp("2024-03-12T06:00Z"))


def test_a_daily_step_is_declined():
    timeline = island_timeline("load", {"step": "1d", "horizon": "2d", "issue_at": "00:00"})
    with pytest.raises(Unsuitable, match="daily cycle"):
        fitted("nnar", timeline)


@pytest.mark.parametrize("given", [{"relative": True}, {"smooth": 3}])
def test_it_refuses_anything_but_the_raw_series(given):
    with pytest.raises(SiteError, match="raw series"):
        resolve_settings("mbb_nnar", given)
