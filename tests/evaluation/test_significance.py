import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.stattools import acf

from pv_pipeline.evaluation import significance


def remembering(rng, shape, memory):
    return lfilter([1], [1, -memory], rng.normal(size=shape))


def rejections(results):
    return np.mean([result.p_value < 0.05 for result in results])


@pytest.mark.parametrize(("groups", "freedom"), [(2, 30), (3, 45), (10, 5000), (25, 2_000_000)])
def test_studentized_range_agrees_with_scipy(groups, freedom):
    ranges = np.array([0, 0.5, 3, 4.5, 6, 40])
    assert significance.studentized_range_p(ranges, groups, freedom) == pytest.approx(
        stats.studentized_range.sf(ranges, groups, freedom), abs=1e-5
    )


def test_tukey_agrees_with_scipy():
    samples = np.random.default_rng(0).normal([[0], [0.4], [0.9]], 1, (3, 25))
    expected, pairs = stats.tukey_hsd(*samples), np.triu_indices(3, 1)
    statistics, p_values = np.transpose(significance.tukey(samples))
    assert p_values == pytest.approx(expected.pvalue[pairs], abs=1e-6)
    assert (np.sign(statistics) == np.sign(expected.statistic[pairs])).all()


def test_paired_t_agrees_with_scipy():
    first, second = np.random.default_rng(0).normal(size=(2, 12))
    assert significance.paired_t(first - second) == pytest.approx(
        tuple(stats.ttest_rel(first, second))
    )


def test_residual_tests_agree_with_statsmodels():
    errors = remembering(np.random.default_rng(0), 300, 0.1)
    box = acorr_ljungbox(errors, [1, 15])
    assert significance.ljung_box(errors) == pytest.approx(tuple(box.loc[15]))
    assert significance.autocorrelation(errors) == pytest.approx(
        (acf(errors)[1], box.loc[1, "lb_pvalue"])
    )
    assert significance.normality(errors) == pytest.approx(jarque_bera(errors)[:2])


def test_ljung_box_keeps_its_size_when_nights_are_gaps():
    noise = np.random.default_rng(0).normal(size=(1000, 24 * 30))
    noise[:, np.arange(noise.shape[1]) % 24 >= 10] = np.nan
    assert 0.03 < rejections(map(significance.ljung_box, noise)) < 0.07


def test_diebold_mariano_is_newey_west_with_the_small_sample_correction():
    differences = 0.3 + remembering(np.random.default_rng(0), 200, 0.5)
    width = significance.bandwidth(200, 12)
    fit = sm.OLS(differences, np.ones(200)).fit(cov_type="HAC", cov_kwds={"maxlags": width - 1})
    expected = fit.tvalues[0] * np.sqrt((200 - width) * (200 - width + 1)) / 200
    assert significance.diebold_mariano(differences, 12) == pytest.approx(
        (expected, 2 * stats.t.sf(abs(expected), 199))
    )


@pytest.mark.parametrize(
    ("count", "persistence", "memory"), [(30, 0, 1), (100, 0.5, 1), (365, 0.7, 1), (2000, 0.9, 24)]
)
def test_diebold_mariano_keeps_its_size_between_equally_good_forecasts(count, persistence, memory):
    first, second = remembering(np.random.default_rng(0), (2, 2000, count), persistence) ** 2
    size = rejections(significance.diebold_mariano(each, memory) for each in first - second)
    assert 0.03 < size < 0.075
    if persistence > 0.5:
        assert rejections(map(significance.paired_t, first - second)) > 0.2


def test_diebold_mariano_finds_a_real_difference():
    first, second = remembering(np.random.default_rng(0), (2, 200, 365), 0.5) ** 2
    assert rejections(map(significance.diebold_mariano, first - 1.6 * second)) > 0.85
