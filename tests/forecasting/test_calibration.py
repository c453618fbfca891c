"""Intervals and tails hold what they promise, on errors whose distribution is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pv_pipeline.core.quantiles import ALL_QUANTILES, QUANTILES, interpolate
from pv_pipeline.features.inputs import inputs_at
from pv_pipeline.forecasting.calibration import (
    NO_SCORES,
    ConformityScores,
    all_quantiles,
    conformity_scores,
    recalibrate,
)
from pv_pipeline.forecasting.ensemble import single_model
from pv_pipeline.models.fitting import within_bounds
from pv_pipeline.models.model import Prediction
from tests.support.histories import DAY_AHEAD, island_frame, island_history, island_timeline

SIX_LEADS = {"step": "1h", "horizon": "6h"}
HISTORY = island_history(island_frame(120))


def load_inputs(product=SIX_LEADS, **spec):
    timeline = island_timeline("load", product, HISTORY, **spec)
    return inputs_at(timeline, timeline.issue_times(timeline.first, timeline.last))


def normal(inputs, mean=3000.0, deviation=50):
    mean = np.broadcast_to(mean, inputs.scale.shape)
    return Prediction(mean, mean[..., None] + deviation * stats.norm.ppf(QUANTILES))


def adapted(forecast, inputs, actuals, **options):
    scores = conformity_scores(forecast, inputs, actuals)
    forecast = recalibrate(forecast, inputs, NO_SCORES, scores, **options)
    return all_quantiles(within_bounds(forecast, inputs), inputs)


def inside(quantiles, actuals, end):
    return (quantiles[..., end] <= actuals) & (actuals <= quantiles[..., -1 - end])


def noise(inputs, distribution=stats.norm):
    return distribution.rvs(size=inputs.scale.shape, random_state=0)


def test_each_lead_holds_where_the_first_release_held_only_for_groups_of_leads():
    inputs = load_inputs()
    actuals = 3000 + [35, 65, 35, 65, 35, 65] * noise(inputs)
    new, old = (
        inside(adapted(normal(inputs), inputs, actuals, legacy=legacy), actuals, 2)[240:].mean(0)
        for legacy in (False, True)
    )
    np.testing.assert_allclose(new, 0.8, atol=0.03)
    assert (np.abs(old - 0.8) > 0.08).all()


@pytest.mark.parametrize("errors", [stats.t(2.5), stats.uniform(-2, 4)], ids=["heavy", "light"])
def test_tails_are_learned_from_the_errors(errors):
    inputs = load_inputs(DAY_AHEAD)
    actuals = 3000 + 50 * noise(inputs, errors)
    found = adapted(normal(inputs), inputs, actuals)[30:]
    assert inside(found, actuals[30:], 0).mean() == pytest.approx(0.98, abs=0.008)
    assert found[..., -1].mean() - 3000 == pytest.approx(50 * errors.ppf(0.99), rel=0.15)


def test_the_weights_of_any_fallback_level_learn_their_tails():
    inputs = load_inputs()
    actuals, members = 3000 + 50 * noise(inputs, stats.t(2.5)), {"a": normal(inputs)}
    weights = single_model("a", inputs.leads).calibrated(members, inputs, actuals)
    found = all_quantiles(weights.forecast(members, inputs), inputs)
    assert not weights.legacy
    assert inside(found, actuals, 0).mean() == pytest.approx(0.98, abs=0.001)


@pytest.mark.filterwarnings("error")
def test_a_right_forecast_that_piles_up_at_both_bounds_is_left_as_it_is():
    inputs = load_inputs(ceiling=1000.0)
    centre = np.random.default_rng(1).uniform(-900, 1900, inputs.scale.shape)
    actuals = np.clip(centre + 200 * noise(inputs), 0, 1000)
    true = np.clip(centre[..., None] + 200 * stats.norm.ppf(ALL_QUANTILES), 0, 1000)
    assert (true[..., 1] == true[..., -2]).mean() > 0.3

    found = adapted(Prediction(true[..., 4], true[..., 1:-1]), inputs, actuals)

    assert (np.diff(found) >= 0).all() and found.min() == 0 and found.max() == 1000
    middle = (np.abs(centre - 500) < 150)[480:]
    for end, coverage in [(2, 0.8), (3, 0.5)]:
        assert inside(found, actuals, end)[480:][middle].mean() == pytest.approx(coverage, abs=0.04)
    assert (found[..., 1:4][true[..., 1:4] == 0] == 0).all()


def test_a_late_reading_is_used_only_once_it_has_arrived():
    inputs = load_inputs(DAY_AHEAD, delay=3 * 86400)
    actuals = 3000 + 50 * noise(inputs)
    changed = np.where(np.arange(len(inputs))[:, None] >= 60, 9000, actuals)
    one, other = (adapted(normal(inputs), inputs, each) for each in (actuals, changed))
    # The last interval of issue 60 ends at issue 61, and its first one a day before that.
    np.testing.assert_array_equal(one[:64], other[:64])
    assert (one[64] != other[64]).any()


def test_a_load_that_exports_is_calibrated_below_zero():
    inputs = load_inputs(DAY_AHEAD, exports=True)
    actuals = -200 + 100 * noise(inputs)
    found = adapted(normal(inputs, -200.0), inputs, actuals)
    assert inside(found, actuals, 2)[30:].mean() == pytest.approx(0.8, abs=0.03)


def test_the_first_releases_scores_calibrate_the_tails_too():
    inputs = load_inputs(DAY_AHEAD)
    errors = stats.t(2.5)
    new = conformity_scores(normal(inputs), inputs, 3000 + 50 * noise(inputs, errors))
    stored = ConformityScores(new.issued, new.due, new.cell, new.score[:, :3])
    last = inputs.take(slice(-1, None))
    tails = recalibrate(normal(last), last, stored, NO_SCORES, legacy=True).tails
    assert tails[..., 1].mean() - 3000 == pytest.approx(50 * errors.ppf(0.99), rel=0.25)


def test_tails_never_cross_the_other_quantiles_or_the_bounds():
    inputs = load_inputs(DAY_AHEAD, ceiling=3100.0)
    forecast = normal(inputs)
    tails = np.random.default_rng(0).uniform(-3000, 6000, (*inputs.scale.shape, 2))
    found = all_quantiles(replace(forecast, tails=tails), inputs)
    assert (np.diff(found) >= 0).all() and found.min() == 0 and found.max() == 3100
    np.testing.assert_array_equal(found[..., 1:-1], forecast.quantiles)


def test_other_levels_rise_pass_through_the_nine_and_follow_a_skewed_distribution():
    levels = np.arange(1, 1000) / 1000
    values = np.sort(np.random.default_rng(0).integers(0, 6, (300, 9))).astype(float)
    assert np.diff(interpolate(values, levels)).min() > -1e-12
    np.testing.assert_allclose(interpolate(values, ALL_QUANTILES), values, atol=1e-12)
    skewed = stats.gamma(2)
    found = interpolate(skewed.ppf(ALL_QUANTILES), levels[9:])
    np.testing.assert_allclose(found, skewed.ppf(levels[9:]), rtol=0.04)
