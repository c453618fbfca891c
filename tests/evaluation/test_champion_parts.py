import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from pv_pipeline.core.quantiles import QUANTILES
from pv_pipeline.evaluation.periods import split_periods
from pv_pipeline.features.inputs import inputs_at
from pv_pipeline.forecasting.calibration import NO_SCORES, conformity_scores, recalibrate
from pv_pipeline.forecasting.ensemble import fit_weights
from pv_pipeline.models.model import Prediction
from tests.support.histories import DAY_AHEAD, island, island_frame, island_history, island_timeline


def normal(mean, deviation=1.0):
    return Prediction(mean, mean[..., None] + deviation * norm.ppf(QUANTILES))


def test_weights_go_by_inverse_variance_and_change_with_the_lead():
    random = np.random.default_rng(0)
    truth = random.normal(size=(4000, 12))
    deviations = {"near": np.repeat([1, 2], 6), "far": np.repeat([2, 1], 6), "useless": 20}
    forecasts = {
        name: normal(truth + d * random.normal(size=truth.shape)) for name, d in deviations.items()
    }
    blend = fit_weights(forecasts, truth, np.arange(4000) // 2000)
    assert blend.members == ["far", "near"]
    assert blend.mean["near"][0] == pytest.approx(0.8, abs=0.03)
    assert blend.mean["near"][-1] == pytest.approx(0.2, abs=0.03)
    assert blend.quantiles["near"][0] > 0.7
    np.testing.assert_allclose(np.sum(list(blend.quantiles.values()), axis=0), 1)


def test_perfect_and_identical_models_blend_without_error():
    truth = np.ones((20, 3))
    blend = fit_weights({"a": normal(truth, 0), "b": normal(truth, 0)}, truth, np.zeros(20))
    np.testing.assert_allclose(blend.mean["a"], 0.5)


def test_intervals_adapt_when_errors_grow_and_use_only_past_errors():
    timeline = island_timeline("load", DAY_AHEAD, island_history(island_frame(200)))
    inputs = inputs_at(timeline, timeline.issue_times(timeline.first, timeline.last))
    forecast = normal(np.full(inputs.scale.shape, 3000.0), 50)
    deviation = np.where(np.arange(len(inputs)) < 100, 50, 120)[:, None]
    actuals = 3000 + deviation * np.random.default_rng(0).normal(size=inputs.scale.shape)

    quantiles = recalibrate(
        forecast, inputs, NO_SCORES, conformity_scores(forecast, inputs, actuals)
    ).quantiles

    inside = (quantiles[..., 1] <= actuals) & (actuals <= quantiles[..., 5])
    assert inside[20:100].mean() == pytest.approx(0.8, abs=0.03)
    assert inside[140:].mean() == pytest.approx(0.8, abs=0.03)
    assert quantiles[100, 0, 5] - 3000 == pytest.approx(50 * 1.28, rel=0.15)
    assert (quantiles[..., 3] == 3000).all()
    assert (np.diff(quantiles) > 0).all()


FIRST = pd.Timestamp("2020-01-01T00:00Z")


def days(periods):
    marks = periods.validation_from, periods.test_from, periods.trained_until
    return [(mark - FIRST).days for mark in marks]


def test_the_default_split_and_its_folds():
    periods = split_periods(island(), FIRST, FIRST + pd.Timedelta("1000D"))
    assert days(periods) == [640, 800, 1000]
    assert [(start - FIRST).days for start, _ in periods.folds()] == [480, 640]


@pytest.mark.parametrize(
    ("weather_day", "expected"), [(100, [640, 800]), (700, [892, 940]), (980, [640, 800])]
)
def test_weather_that_begins_late_still_gets_a_training_period(weather_day, expected):
    last, weather = FIRST + pd.Timedelta("1000D"), FIRST + pd.Timedelta(days=weather_day)
    assert days(split_periods(island(), FIRST, last, weather))[:2] == expected
