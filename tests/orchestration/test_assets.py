import subprocess
import sys

import dagster as dg
import pandas as pd
import pytest
from dagster._core.definitions.assets.graph.asset_graph_subset import AssetGraphSubset
from dagster._core.definitions.partitions.context import partition_loading_context

from pv_pipeline.core.atomic import write_atomically
from pv_pipeline.orchestration import events
from pv_pipeline.orchestration.partitions import model_partition
from pv_pipeline.orchestration.resources import with_owner
from pv_pipeline.stages.graph import STEPS
from pv_pipeline.storage.database import query
from pv_pipeline.storage.tables import part_file, read_table, write_part
from tests.orchestration.islands import add_site, write_readings


def test_the_definitions_load_without_slow_libraries_or_a_look_at_the_sites(tmp_path):
    (tmp_path / "sites").mkdir()
    (tmp_path / "sites" / "bad.yaml").write_text("{")
    code = (
        "import sys, dagster; from pv_pipeline.orchestration.definitions import build_definitions;"
        "from pathlib import Path;"
        "dagster.Definitions.validate_loadable(build_definitions(Path(sys.argv[1])));"
        "print({'numpy', 'torch', 'lightgbm', 'pvlib', 'plotly', 'celery'} & set(sys.modules))"
    )
    loaded = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert (loaded.stdout.strip(), loaded.stderr) == ("set()", "")


@pytest.mark.slow
def test_staleness_follows_the_data(trained, set_clock):
    assert trained.stale("north") == set()
    write_readings(trained.root, "north", days=31)
    set_clock("2024-04-01T06:10Z")
    assert trained.jobs.launch("nightly_forecast")
    assert trained.stale("north") == set()
    trained.jobs.forecast(trained.jobs.run(["north"]), new_data=False)
    assert trained.stale("north") == set()

    write_readings(trained.root, "north", days=32)
    set_clock("2024-04-02T06:10Z")
    assert trained.jobs.launch("prepare_site", "north")
    assert trained.stale("north") == {"backtests", "forecasts", "live_scores"}


def test_the_night_reports_code_version_preview_and_checks(trained):
    made = trained.latest("forecasts")
    asset = trained.repository.asset_graph.get(dg.AssetKey("forecasts"))
    assert made.tags["dagster/code_version"] == asset.code_version
    champion = trained.latest("champion").tags["dagster/data_version"]
    assert made.tags["dagster/input_data_version/champion"] == champion
    assert made.metadata["dagster/partition_row_count"].value == 24
    assert made.metadata["preview"].records[0].data["site"] == "north"

    key = dg.AssetCheckKey(dg.AssetKey("forecasts"), "freshness")
    check = trained.instance.get_latest_asset_check_evaluation_record(key).evaluation
    (record,) = trained.instance.fetch_materializations(key.asset_key, limit=1).records
    assert (check.passed, check.partition) == (True, "north")
    assert check.target_materialization_data.storage_id == record.storage_id


def test_a_night_records_the_forecast_and_failed_checks_and_lists_passed_ones(
    trained, set_clock, monkeypatch
):
    monkeypatch.setattr(events, "_SITES_WITH_PREVIEWS", 0)
    set_clock("2024-04-05T06:10Z")
    trained.jobs.forecast(["north"])
    (night,) = trained.instance.get_run_ids(limit=1)
    logged = trained.instance.all_logs(night, dg.DagsterEventType.ASSET_CHECK_EVALUATION)
    checks = [entry.dagster_event.event_specific_data for entry in logged]
    assert "freshness" in {check.check_name for check in checks}
    assert not any(check.passed for check in checks)
    assert trained.latest("live_scores").metadata["checks passed"].value == "drift"
    made = trained.instance.all_logs(night, dg.DagsterEventType.ASSET_MATERIALIZATION)
    assert [entry.dagster_event.asset_key.path[0] for entry in made] == ["forecasts", "net_load"]

    write_readings(trained.root, "north", days=35)
    trained.jobs.forecast(["north"])
    key = dg.AssetCheckKey(dg.AssetKey("forecasts"), "freshness")
    assert trained.instance.get_latest_asset_check_evaluation_record(key).evaluation.passed


def test_a_forecast_names_its_files_its_next_time_and_its_units(trained):
    shown = {name: each.value for name, each in trained.latest("forecasts").metadata.items()}
    assert shown["site file"].endswith("north.yaml") and "data/north.csv" in shown["raw files"]
    assert shown["next forecast"].startswith("2024-04-01 00:00")
    mean = shown["day_ahead/pv_power mean, kW"]
    assert mean > 0 and mean == float(f"{mean:.4g}")
    assert not [value for value in shown.values() if "127.0.0.1" in str(value)]


def test_only_the_models_in_use_have_partitions(trained):
    trained.sense("site_files")
    graph, store = trained.repository.asset_graph, {"dynamic_partitions_store": trained.instance}
    models, networks = (graph.get(dg.AssetKey(n)).partitions_def for n in ("models", "networks"))
    assert models.get_partition_keys(**store) == ["seasonal_naive|north"]
    assert networks.get_partition_keys(**store) == []


def test_a_model_that_was_not_asked_for_is_neither_trained_nor_shown_as_trained(trained):
    assert trained.jobs.launch("train_networks", model_partition("north", "lstm"))
    assert trained.shown_as_materialized("networks") == set()
    models = query(trained.project, "SELECT DISTINCT model FROM model_versions")["model"]
    assert "seasonal_naive" in set(models) and "lstm" not in set(models)
    assert trained.settle() == []


def test_a_backfill_of_a_site_reaches_no_replay(trained):
    graph = trained.repository.asset_graph
    mapping = graph.get_partition_mapping(dg.AssetKey("replayed_nights"), dg.AssetKey("champion"))
    sites = graph.get(dg.AssetKey("champion")).partitions_def
    days = graph.get(dg.AssetKey("replayed_nights")).partitions_def
    north = sites.subset_with_partition_keys(["north"])
    assert len(mapping.get_downstream_partitions_for_partitions(north, sites, days)) == 0


def test_materializing_forecasts_adds_up_the_grid(trained, set_clock):
    set_clock("2024-04-01T06:10Z")
    job = trained.jobs.definitions.resolve_implicit_global_asset_job_def()
    job.execute_in_process(
        instance=trained.instance, asset_selection=[dg.AssetKey("forecasts")], partition_key="north"
    )
    assert trained.latest("net_load").metadata["day_ahead issue time"].value[:10] == "2024-04-01"


def test_a_damaged_old_file_is_set_aside_by_name_and_fails_no_site(trained, set_clock):
    add_site(trained.root, "a")
    damaged = part_file(trained.project, "forecasts", "a", "2020-01")
    write_atomically(damaged, "cut off")
    write_part(trained.project, "forecasts", "a", pd.DataFrame(), "2020-02")
    set_clock("2024-04-01T06:10Z")
    assert trained.jobs.launch("nightly_forecast")
    notices = read_table(trained.project, "notices", "a").query("code == 'damaged_table'")
    assert notices["message"].item().startswith(f"{damaged} was damaged")
    assert not damaged.exists() and len(read_table(trained.project, "forecasts", "a"))
    assert read_table(trained.project, "forecasts", "north")["issue_time"].nunique() == 2


@pytest.mark.parametrize(
    ("message", "named"),
    [
        ("pv: cannot replay", True),
        ("pv has no earlier champion", True),
        ("/srv/sites/pv.yaml, line 1", True),
        ("/srv/sites/old_pv.yaml, line 1", False),
        ("This is a fault in pv-pipeline", False),
    ],
)
def test_a_failure_names_its_site_once(message, named):
    assert with_owner("pv", message) == (message if named else f"pv: {message}")


def test_the_lineage_shows_neighbours_history_and_feedback(empty):
    def parents(name):
        return {
            key.path[-1] for key in empty.repository.asset_graph.get(dg.AssetKey(name)).parent_keys
        }

    assert parents("observations") == {"readings", "neighbour_readings"}
    assert parents("neighbour_readings") == {"readings"}
    assert parents("networks") == {"training_data", "history", "donor_models"}
    assert parents("history") >= {"observations", "neighbour_observations", "weather_forecasts"}
    assert "previous_live_scores" in parents("training_data")
    assert parents("net_load") == {"forecasts", "backtests", "observations"}
    assert parents("dispatch_plans") == {"net_load", "forecasts", "observations"}
    assert "neighbour_weather_forecasts" in parents("forecasts") & parents("history")
    # A backfill fails on a cycle, which loading the definitions does not notice.
    assert empty.repository.asset_graph.toposorted_asset_keys_by_level[0] >= {
        dg.AssetKey("site_file")
    }


def test_materialize_all_reaches_every_step_of_the_chosen_site_and_no_other(empty):
    empty.instance.add_dynamic_partitions("site", ["north", "south"])
    for dimension, model in (("model", "ridge"), ("network", "lstm")):
        empty.instance.add_dynamic_partitions(dimension, [model])
    graph = empty.repository.asset_graph
    selected = [key for key in graph.materializable_asset_keys if graph.get(key).is_partitioned]
    with partition_loading_context(dynamic_partitions_store=empty.instance):
        north = graph.get(root := dg.AssetKey("site_file")).partitions_def
        start = AssetGraphSubset({root: north.subset_with_partition_keys(["north"])})
        reached = graph.bfs_filter_subsets(lambda key, _: key in selected, start)
        sites = {
            key.path[-1]: {name.rpartition("|")[2] for name in subset.get_partition_keys()}
            for key, subset in reached.partitions_subsets_by_asset_key.items()
            if len(subset)
        }
    names = {step.name for step in STEPS if step.owner == "site"} | {"networks"}
    assert sites == {name: {"north"} for name in names}
