import pandas as pd
import pytest

from pv_pipeline.stages import live_scores
from pv_pipeline.stages.grids import net_load
from pv_pipeline.storage.migrations import format_3
from pv_pipeline.storage.paths import state_file
from pv_pipeline.storage.tables import keep_parts, part_files, write_part
from tests.support.folders import night, table, write_readings
from tests.support.histories import island_frame
from tests.support.two_champions import FRAME, NOW, two_champions

DAY = pd.Timedelta("1D")
LATER = island_frame(130)[["pv_power", "load"]].loc[NOW + pd.Timedelta("1h") :]


@pytest.fixture
def project(tmp_path_factory):
    return two_champions(tmp_path_factory)


def night_at(project, now):
    write_readings(project.root, pd.concat([FRAME, LATER.loc[:now]]))
    assert not night(project, now).failures
    return table(project, "live_scores")


def test_replays_and_a_solar_day_of_only_night_are_not_scored(project):
    night(project, NOW, as_of=NOW - 2 * DAY)
    assert list(night_at(project, NOW + pd.Timedelta("4h"))["target"]) == ["load"]
    scores = night_at(project, NOW + DAY)
    assert list(scores["day"]) == [NOW, NOW] and (scores["rmse"] > 0).all()


def test_format_1_scores_of_replays_are_taken_out(project):
    night(project, NOW, as_of=NOW - 2 * DAY)
    live = night_at(project, NOW + 40 * DAY)
    replayed = live.assign(day=NOW - 2 * DAY)
    write_part(project, "live_scores", "island", pd.concat([live, replayed]))
    keep_parts(project, "live_scores", "island", ["all"])
    state_file(project, "island", "live_scores").unlink()
    format_3.migrate(project.warehouse)
    pd.testing.assert_frame_equal(night_at(project, NOW + 40 * DAY), live)
    assert "all" not in [path.stem for path in part_files(project, "live_scores", "island")]


def test_a_night_reads_no_backtest_and_no_forecast_of_a_dead_meter(project, monkeypatch):
    monkeypatch.setattr(net_load, "_backtested", None)
    monkeypatch.setattr(live_scores, "read_issued", None)
    assert not night(project, NOW + 60 * DAY).failures
    monkeypatch.undo()
    assert NOW in set(night_at(project, NOW + 90 * DAY)["day"])
