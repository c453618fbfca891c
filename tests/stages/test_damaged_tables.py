"""A damaged table costs no forecast, and a full disk is called a full disk."""

import shutil

import pandas as pd
import pytest

from pv_pipeline.stages.operation.health import find_alerts
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import part_files
from tests.support.folders import (
    command,
    context_at,
    night,
    table,
    train,
    write_readings,
    write_site,
)
from tests.support.histories import island_frame

FRAME = island_frame(20)[["load", "forecast_temp_air"]]
NOW = FRAME.index[-25]
DAMAGE = {
    "cut": lambda content: content[: len(content) // 2],
    "flipped": lambda content: content[:200] + bytes([content[200] ^ 1]) + content[201:],
    "renamed": lambda content: content.replace(b"variable", b"variabme"),
}


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """A project whose next night is due, and the same project after that night."""
    root, before = tmp_path_factory.mktemp("sound"), NOW - pd.Timedelta("1D")
    project = write_site(root, FRAME[:before], targets=["load"], grid="g", models=["ridge"])
    train(project, now=before)
    night(project, before)
    write_readings(root, FRAME.assign(load=FRAME["load"][:NOW]))
    done = Project(shutil.copytree(root, tmp_path_factory.mktemp("done"), dirs_exist_ok=True))
    night(done, NOW)
    return project, done


def damaged(scene, folder, **how):
    project = Project(shutil.copytree(scene[0].root, folder, dirs_exist_ok=True))
    for name, damage in how.items():
        path = part_files(project, name, "g" if name == "net_load" else "island")[-1]
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    return project


def alerts(project):
    found = find_alerts(context_at(project, NOW), ["island"])
    return [alert.message for alert in found if alert.kind == "damage"]


@pytest.mark.parametrize(
    "how",
    [
        {"readings": "flipped"},
        {"readings": "cut", "observations": "renamed", "weather_forecasts": "flipped"},
    ],
)
def test_a_table_that_the_archive_can_rebuild_is_rebuilt(scene, tmp_path, how):
    project = damaged(scene, tmp_path, **how)
    cycle = night(project, NOW)
    assert not cycle.failures and not cycle.problems
    for name in (*how, "forecasts"):
        pd.testing.assert_frame_equal(table(project, name), table(scene[1], name))
    assert len(alerts(project)) == len(how) == len(list(tmp_path.glob("warehouse/damaged/*/*")))
    assert all("made again" in message for message in alerts(project))


@pytest.mark.parametrize("name", ["forecasts", "net_load"])
def test_any_other_table_is_set_aside_by_name_and_the_forecast_is_issued(scene, tmp_path, name):
    project = damaged(scene, tmp_path, **{name: "cut"})
    assert not night(project, NOW).failures
    newest = [table(each, name, f"issue_time = '{NOW}'") for each in (project, scene[1])]
    assert len(newest[0]) >= 24
    pd.testing.assert_frame_equal(*newest)
    (copy,) = tmp_path.glob(f"warehouse/damaged/*/*{name}*.parquet")
    (message,) = alerts(project)
    assert str(copy) in message and "A backup has them" in message


def test_verify_can_set_aside_a_table_that_no_night_reads(scene, tmp_path):
    project = damaged(scene, tmp_path, scores="cut")
    result = command(tmp_path, "verify", "--repair")
    assert result.exit_code == 1 and "all.parquet is damaged, and set aside as" in result.output
    train(project, now=NOW)
    assert len(table(project, "scores")) and command(tmp_path, "verify").exit_code == 0
