from datetime import UTC, datetime, timedelta

import dagster as dg
from dagster._core.execution.backfill import BulkActionStatus, PartitionBackfill

from pv_pipeline.orchestration import runs as history
from pv_pipeline.orchestration.execution.launcher import launcher
from pv_pipeline.orchestration.partitions import model_partition
from pv_pipeline.orchestration.runs import prune_runs
from pv_pipeline.storage.paths import state_file
from tests.orchestration.islands import add_site, write_readings
from tests.support.folders import table

FINISHED = dg.DagsterRunStatus.SUCCESS


def prune_after(daemon, days):
    return prune_runs(daemon.instance, daemon.project, datetime.now(UTC) + timedelta(days=days))


def on_show(instance):
    made = dg.DagsterEventType.ASSET_MATERIALIZATION
    return {
        asset: instance.get_latest_storage_id_by_partition(asset, made)
        for asset in instance.get_asset_keys()
    }


def test_old_runs_go_but_not_what_a_partition_shows(trained, set_clock):
    set_clock("2024-04-03T06:10Z")
    trained.jobs.forecast(["north"])
    instance, (stale_night,) = trained.instance, trained.instance.get_run_ids(limit=1)
    add_site(trained.root, "south")
    trained.jobs.forecast(["south"])
    (trained.root / "sites" / "south.yaml").write_text("{")
    assert not trained.jobs.launch("prepare_site", "south")
    write_readings(trained.root, "north", days=34)
    set_clock("2024-04-04T06:10Z")
    trained.jobs.forecast(["north"])
    trained.pretend("nightly_forecast")

    def seen():
        return on_show(instance), trained.stale("north"), len(table(trained.project, "forecasts"))

    runs, before = set(instance.get_run_ids()), seen()
    assert prune_after(trained, 29) == 0
    assert prune_after(trained, 31) == 1
    assert runs - set(instance.get_run_ids()) == {stale_night}
    assert seen() == before
    assert not list(trained.project.warehouse.rglob(f"{stale_night}*"))
    key = dg.AssetCheckKey(dg.AssetKey("forecasts"), "basis")
    checks = instance.event_log_storage.get_asset_check_execution_history(key, 10)
    assert [check.partition for check in checks] == ["north", "south", "north"]


def test_a_backfills_placeholder_stays_until_the_backfill_has_ended(trained):
    backfill = PartitionBackfill("abc", BulkActionStatus.REQUESTED, False, {}, 0.0)
    trained.instance.add_backfill(backfill)
    tags = {"dagster/backfill": "abc"}
    for model in ("knn", "seasonal_naive"):
        assert trained.jobs.launch("train_models", model_partition("north", model), tags=tags)
    trained.sense("old_runs")
    assert trained.shown_as_materialized("models") == {"knn|north", "seasonal_naive|north"}
    assert trained.jobs.launch("evaluate_site", "north", tags=tags)

    trained.instance.update_backfill(backfill.with_status(BulkActionStatus.COMPLETED_SUCCESS))
    trained.sense("old_runs")
    assert trained.shown_as_materialized("models") == {"seasonal_naive|north"}
    assert trained.stale("north") == set()


def test_it_prunes_once_a_day_unless_a_backlog_is_left(empty, monkeypatch):
    monkeypatch.setattr(history, "_AT_ONCE", 2)
    for _ in range(3):
        empty.pretend("nightly_forecast", FINISHED)
    assert [prune_after(empty, 31), prune_after(empty, 31)] == [2, 1]
    empty.pretend("nightly_forecast", FINISHED)
    assert [prune_after(empty, 31.5), prune_after(empty, 32.5)] == [0, 1]


def test_both_the_sensor_and_a_command_prune(empty, monkeypatch):
    monkeypatch.setattr(history, "KEPT_FOR", timedelta(days=-1))
    empty.pretend("nightly_forecast", FINISHED)
    empty.sense("old_runs")
    assert not empty.instance.get_run_ids()

    state_file(empty.project, "_project", "pruning").unlink()
    with launcher(empty.project):
        empty.pretend("nightly_forecast", FINISHED)
    assert not empty.instance.get_run_ids()
