"""Figures that the benchmark's real data must keep giving."""

import pytest

from benchmarks.accuracy import margin_over_baselines
from benchmarks.cases import cases_of, figures, timed_run, working_copy
from pv_pipeline.stages import graph as stages
from pv_pipeline.stages.cache import Context, refresh
from tests.support.folders import table

pytestmark = pytest.mark.shared


@pytest.fixture(scope="module")
def project(shared, tmp_path_factory):
    return working_copy(shared / "benchmark", tmp_path_factory.mktemp("benchmark"))


def test_every_site_ingests(project):
    for site_id in project.site_files():
        outcomes = [
            refresh(stage, Context(project), project.site(site_id)) for stage in stages.NEW_DATA
        ]
        failed = {check.name for check in outcomes[-1].checks if not check.passed}
        assert failed <= {"range", "completeness"}, site_id
        assert outcomes[-1].record.latest, site_id


def test_the_learned_models_beat_the_published_figures(project):
    timed_run(project, "--site", "yaguaramas", "--site", "tenerife")
    [case] = cases_of(project, "yaguaramas")

    def rmse(model):
        rows = case.rows(model)
        return [figures(case, rows[rows["lead_minutes"] == lead])["rmse"] for lead in (5, 30, 60)]

    assert rmse("persistence") == pytest.approx([460, 616, 744], rel=0.01)
    for model in ("lightgbm", "lstm", "champion"):
        # Far under the published figure would be a leak.
        for ours, published in zip(rmse(model), (403.6, 490.6, 557.7), strict=True):
            assert 0.7 * published < ours < published
    assert margin_over_baselines(case) > 0


def test_the_interval_of_net_load_holds(project):
    timed_run(project, "--site", "terre_sainte")
    rows = table(
        project,
        "net_load_backtests",
        "grid = 'terre_sainte' AND quantity = 'net_load' AND observed IS NOT NULL",
    )
    assert 0.87 <= rows["observed"].between(rows["q05"], rows["q95"]).mean() <= 0.93
