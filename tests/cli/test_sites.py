"""`forget`, `remove-site` and `rename-site`."""

import shutil

import pandas as pd
import pytest
from click.testing import CliRunner

from pv_pipeline.cli.main import main
from pv_pipeline.storage import site_data
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS
from tests.support.exports import Exports, hours
from tests.support.folders import command, night, table, train, write_site
from tests.support.histories import island_frame

NOW = "2024-03-21T06:00Z"
DAY = ["--from", "2024-03-02", "--until", "2024-03-03"]


def answer(root, reply, *arguments):
    return CliRunner().invoke(main, ["--project", str(root), *arguments], input=reply)


@pytest.mark.parametrize("label", ["end", "start"])
def test_forget_says_how_many_asks_and_lasts(tmp_path, label):
    site, late = Exports(tmp_path), int(label == "start")
    site.configure(label=label)
    site.write("a.csv", hours(0, 72))
    before = site.values()
    refused = answer(tmp_path, "n\n", "forget", "--site", "a", *DAY)
    assert "24 readings will be removed (temp_air 24)" in refused.output
    assert (refused.exit_code, site.values()) == (1, before)
    assert "Removed 24 readings" in answer(tmp_path, "y\n", "forget", "--site", "a", *DAY).output
    left = {n: value for n, value in before.items() if not 24 < n <= 48}
    assert site.values() == left
    assert table(site.project, "observations")["raw_value"].count() == 48
    site.write("a.csv", hours(0, 74))
    site.write("b.csv", {30: 3, 31: 4})
    assert site.values() == left | {72 + late: 72, 73 + late: 73, 30 + late: 3, 31 + late: 4}


def test_forget_without_a_period_empties_the_tables(tmp_path):
    site = Exports(tmp_path)
    site.write("a.csv", hours(0, 72))
    assert command(tmp_path, "forget", "--site", "a", "--yes").exit_code == 0
    assert site.values() == {}
    assert table(site.project, "observations").empty
    assert "no such readings" in command(tmp_path, "forget", "--site", "a").output


def test_forgetting_a_wrong_file_brings_back_what_it_replaced(tmp_path):
    site = Exports(tmp_path)
    site.write("a.csv", hours(0, 48))
    site.write("other_plant.csv", hours(24, 72, 500))
    assert site.values()[30] == 530
    assert (
        "no file that matches" in command(tmp_path, "forget", "--site", "a", "--file", "x").output
    )
    result = command(tmp_path, "forget", "--site", "a", "--file", "data/other*", "--yes")
    assert "data/other_plant.csv" in result.output
    assert site.values() == hours(0, 48)


def test_forgetting_a_file_leaves_the_file_that_followed_it_whole(tmp_path):
    site = Exports(tmp_path)
    site.write("monday.csv", hours(0, 168))
    site.run()
    site.path("monday.csv").unlink()
    site.write("tuesday.csv", hours(24, 192))
    command(tmp_path, "forget", "--site", "a", "--file", "data/monday.csv", "--yes")
    assert site.values() == hours(24, 192)


def test_the_same_rows_stay_forgotten_when_the_time_zone_is_corrected(tmp_path):
    site = Exports(tmp_path)
    site.write("a.csv", hours(0, 72))
    command(tmp_path, "forget", "--site", "a", *DAY, "--yes")
    site.configure(timezone="UTC-06:00")
    assert site.values() == hours(6, 31, -6) | hours(55, 78, -6)


def test_forget_takes_one_variable(tmp_path):
    site = Exports(tmp_path)
    wind = {"wind_speed": {"from": "other", "unit": "m/s"}}
    site.configure(columns=site.source()["columns"] | wind)
    site.write("a.csv", hours(0, 48))
    site.run()
    site.configure()
    assert "forget --variable wind_speed" in " ".join(site.run().notes)
    command(tmp_path, "forget", "--site", "a", "--variable", "wind_speed", "--yes")
    assert (site.values("wind_speed"), site.values()) == ({}, hours(0, 48))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Two sites. The grid has the name of the first, which the second names as its neighbour."""
    root, frame = tmp_path_factory.mktemp("sites"), island_frame(20)[["pv_power"]]
    project = write_site(root, frame, grid="island", models=["ridge"])
    write_site(root, frame, "other", grid="island", neighbours=["island"], latitude=-0.8)
    with (root / "sites" / "other.yaml").open("a") as file:
        file.write("# The island next door.\n")
    train(project, now=NOW)
    assert not night(project, NOW).failures
    return root


@pytest.fixture
def project(trained, tmp_path):
    return Project(shutil.copytree(trained, tmp_path / "copy"))


def rows_of(project, site):
    names = [name for name, schema in SCHEMAS.items() if "site" in schema.columns]
    return {name: len(table(project, name, f"site = '{site}'")) for name in names}


def test_remove_site_takes_only_that_site(project):
    others, totals = rows_of(project, "other"), table(project, "net_load")
    assert answer(project.root, "n\n", "remove-site", "island").exit_code == 1
    assert rows_of(project, "island")["readings"] == 480
    result = answer(project.root, "y\n", "remove-site", "island")
    assert "480 rows of readings" in result.output
    assert "other.yaml still names island" in result.output
    assert not any(rows_of(project, "island").values())
    left = {path.parent.name for path in project.warehouse.rglob("island*")}
    assert left == {
        "dispatch_scores",
        "dispatch_simulations",
        "grids",
        "net_load",
        "net_load_backtests",
        "net_load_days",
        "net_load_days_backtests",
    }
    assert (list(project.site_files()), rows_of(project, "other")) == (["other"], others)
    pd.testing.assert_frame_equal(table(project, "net_load"), totals)
    assert (project.root / "data" / "island.csv").exists()


def test_rename_site_survives_an_interruption_and_retrains_nothing(project, monkeypatch):
    before, moves, move = rows_of(project, "island"), [], site_data.move
    assert "is in use" in command(project.root, "rename-site", "island", "other").output

    def move_some(*paths):
        moves.append(paths)
        if len(moves) == 6:
            raise OSError("interrupted")
        return move(*paths)

    monkeypatch.setattr(site_data, "move", move_some)
    assert command(project.root, "rename-site", "island", "Baltra Ñ").exit_code == 1
    assert command(project.root, "rename-site", "island", "Baltra Ñ").exit_code == 0
    assert rows_of(project, "Baltra Ñ") == before
    assert not any(rows_of(project, "island").values())
    assert project.site("other").neighbours == ("Baltra Ñ",)
    assert "# The island next door." in (project.root / "sites" / "other.yaml").read_text("utf-8")
    assert "Baltra Ñ" in next(project.warehouse.glob("latest/sites/baltra*.csv")).read_text("utf-8")
    (project.root / "data" / "island.csv").unlink()
    outcomes = train(project, "Baltra Ñ", now=NOW)
    assert outcomes["train_ridge"].skipped
    assert outcomes["champion"].skipped
    assert rows_of(project, "Baltra Ñ")["readings"] == 480
