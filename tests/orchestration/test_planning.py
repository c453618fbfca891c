"""What runs next, in the cases where several deciders once disagreed."""

import json

import dagster as dg
import pandas as pd
import pytest

from pv_pipeline.orchestration.jobs import cycle_config
from pv_pipeline.storage.paths import latest_file
from tests.orchestration.daemon import sites_of
from tests.orchestration.islands import add_site, write_readings, write_site
from tests.support.fleets import write_grid
from tests.support.folders import command, night, table, train
from tests.support.histories import DAY_AHEAD, INTRADAY

NIGHT, NOON = "2024-03-31T06:10Z", "2024-03-31T12:02Z"
SOON = {"soon": {"targets": ["load"], **INTRADAY}}
BOTH = {"day_ahead": {"targets": ["pv_power", "load"], **DAY_AHEAD}}


@pytest.fixture
def neighbours(empty, set_clock):
    """Two sites of a grid that are forecast at every step, each with a new file."""
    for seed, name in enumerate("ab"):
        add_site(empty.root, name, seed, grid="g", forecasts=SOON)
    for name in "ab":
        train(empty.project, name, NIGHT, evaluate=False)
    night(empty.project, NIGHT)
    set_clock(NOON)
    for seed, name in enumerate("ab"):
        write_readings(empty.root, name, days=30.25, seed=seed)
    return empty


def issued_at_noon(project, name):
    return table(project, name, "issue_time = '2024-03-31 12:00:00+00'")


def test_a_neighbour_whose_file_a_run_has_read_is_forecast_in_that_run(neighbours):
    neighbours.jobs.forecast(["a"])
    assert set(issued_at_noon(neighbours.project, "forecasts")["site"]) == {"a", "b"}
    totals = issued_at_noon(neighbours.project, "net_load")
    assert len(totals) and totals["mean"].notna().all()
    assert neighbours.sense("new_readings") == []


def test_readings_that_another_run_stored_are_forecast_while_a_night_is_going(neighbours):
    neighbours.instance.add_dynamic_partitions("site", ["a"])
    assert neighbours.jobs.launch("prepare_site", "a")
    neighbours.pretend("nightly_forecast", run_config=cycle_config(["a"]))
    (request,) = neighbours.sense("new_readings")
    assert sites_of(request) == ["b"]


def test_a_replay_never_replaces_live_totals_and_a_new_total_keeps_the_old(trained):
    project, live = trained.project, table(trained.project, "net_load")
    days = table(project, "net_load_days")
    (trained.root / "settings.yaml").write_text("reserve_coverage: 80")
    assert not night(project, NOON, as_of=NIGHT).failures
    pd.testing.assert_frame_equal(table(project, "net_load"), live)
    pd.testing.assert_frame_equal(table(project, "net_load_days"), days)

    night(project, NOON)
    assert set(table(project, "net_load")["reserve_coverage"]) == {80}
    earlier = table(project, "superseded_net_load").drop(columns="superseded_at")
    pd.testing.assert_frame_equal(earlier, live)


def test_replaying_a_later_day_leaves_the_exports_of_a_site_with_replay_at(empty):
    project = add_site(empty.root, "old", grid="g", replay_at="2024-03-20T00:10")
    night(project, NIGHT)
    paths = [latest_file(project, "sites", "old", "csv"), latest_file(project, "grids", "g", "csv")]
    before = [path.read_bytes() for path in paths]
    assert not night(project, NOON, as_of=NIGHT).failures
    assert table(project, "forecasts")["issue_time"].nunique() == 2
    assert [path.read_bytes() for path in paths] == before


def test_previewed_ticks_that_were_launched_early_do_not_use_up_the_night(trained):
    for _ in range(3):
        assert trained.obey(*trained.tick("nightly", "2024-04-01T06:00Z"))
    assert trained.tick("nightly", "2024-04-01T06:00Z")


def test_the_schedule_says_when_each_site_is_due_or_why_it_never_is(trained):
    add_site(trained.root, "old", replay_at="2024-03-20T00:10")
    (trained.root / "sites" / "typo.yaml").write_text("latitud: 1")
    assert trained.tick("nightly", "2024-03-31T07:00Z") == []
    north, old, typo = trained.said.splitlines()[1:]
    assert north.startswith("north: 2024-04-01 00:00")
    assert "never" in old and "replay_at" in old and "valid" in typo


def test_a_typo_in_the_settings_is_named_and_stops_no_new_site(trained):
    (trained.root / "settings.yaml").write_text("retrain_aftr: 9d")
    assert trained.sense("site_files") == []
    assert "settings.yaml" in trained.said and "retrain_after" in trained.said
    write_site(trained.root, "north", grid="isla", models=["seasonal_naive", "ridge"])
    assert [request.job_name for request in trained.sense("site_files")] == ["prepare_site"]


def test_a_grid_is_planned_again_when_its_file_or_its_readings_change(empty, set_clock):
    project = add_site(empty.root, "town", grid="g", forecasts=BOTH)
    write_grid(empty.root)
    empty.jobs.forecast(["town"])
    assert empty.sense("new_readings") == []

    def plans_again():
        (request,) = empty.sense("new_readings")
        assert request.job_name == "plan_grid"
        succeeded = empty.obey(request)
        assert empty.sense("new_readings") == []
        return succeeded

    def grid_alerts():
        return json.loads(command(empty.root, "status", "--json").stdout)["alerts"]

    set_clock(NOON)
    write_readings(empty.root, "town", days=30.25)
    assert plans_again()
    assert table(project, "observations")["time"].max() == pd.Timestamp("2024-03-31T12:00Z")

    path = empty.root / "grids" / "g.yaml"
    path.write_text((good := path.read_text()).replace("generators", "generatrs"))
    assert any("generatrs" in alert["message"] for alert in grid_alerts())
    assert not plans_again() and "generatrs" in empty.jobs.failures[-1]
    job = empty.jobs.definitions.resolve_implicit_global_asset_job_def()
    chosen = {"asset_selection": [dg.AssetKey("forecasts")], "partition_key": "town"}
    run = job.execute_in_process(instance=empty.instance, raise_on_error=False, **chosen)
    assert not run.success

    path.write_text(good)
    assert plans_again()
    assert not any("generatrs" in alert["message"] for alert in grid_alerts())


def test_the_champion_serves_at_a_new_issue_time_until_its_successor_is_trained(trained):
    project = trained.project
    (version,) = set(table(project, "forecasts")["model_version"])
    twice = {"targets": ["pv_power"], **DAY_AHEAD, "issue_at": ["00:00", "06:00"]}
    write_site(trained.root, "north", grid="isla", forecasts={"day_ahead": twice})
    write_readings(trained.root, "north", days=30.25)
    assert not night(project, NOON).failures
    rows = issued_at_noon(project, "forecasts")
    assert set(zip(rows["basis"], rows["model_version"], strict=True)) == {("champion", version)}
    assert rows["valid_time"].min() == pd.Timestamp("2024-03-31T13:00Z")

    train(project, "north", NOON, evaluate=False)
    night(project, NOON)
    assert version not in set(issued_at_noon(project, "forecasts")["model_version"])
