import os
import socket
import sys
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import dagster as dg
import pytest
import yaml
from click.testing import CliRunner

from pv_pipeline.cli.main import main
from pv_pipeline.orchestration.execution import instance as instance_module
from pv_pipeline.orchestration.execution.instance import environment, open_instance, prepare_home
from pv_pipeline.orchestration.execution.run_queue import RoutingCoordinator
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock
from tests.orchestration.islands import add_site, free_port


def project_with(root, **settings):
    (root / "settings.yaml").write_text(yaml.safe_dump(settings))
    return Project(root).open()


def refusal(root, *arguments):
    result = CliRunner().invoke(main, ["--project", str(root), *map(str, arguments)])
    assert result.exit_code != 0
    return result.output


def test_the_checkouts_dagster_yaml_gives_the_same_history_and_limits(empty, monkeypatch):
    own = (Path(__file__).parents[2] / "dagster.yaml").read_text()
    assert own == Path(instance_module.__file__).with_name("dagster.yaml").read_text()
    assert not (empty.root / "dagster.yaml").exists()
    (empty.root / "dagster.yaml").write_text(own)
    project_with(empty.root, runs_at_once=7)
    run = empty.pretend("nightly_forecast")
    with open_instance(empty.project) as ours:
        monkeypatch.chdir(empty.root)
        with dg.DagsterInstance.from_config(str(empty.root)) as dev:
            assert dev.get_run_ids() == ours.get_run_ids() == [run.run_id]
            limits = [each.get_concurrency_config().run_queue_config for each in (dev, ours)]
    assert limits[0] == limits[1] and limits[0].max_concurrent_runs == 7


def test_dagster_dev_is_refused_while_a_daemon_runs(empty, monkeypatch):
    home = str(prepare_home(empty.project))
    monkeypatch.setenv("DAGSTER_IS_DEV_CLI", "1")
    monkeypatch.chdir(empty.root)
    with lock(empty.project, "_project", "ui"), pytest.raises(SystemExit, match="already running"):
        dg.DagsterInstance.from_config(home)


def test_a_dagster_yaml_that_names_the_first_releases_classes_keeps_its_history(empty):
    run = empty.pretend("nightly_forecast")
    empty.instance.report_engine_event("before", run)
    own = {
        "run_coordinator": {
            "module": "pv_pipeline.orchestration.queueing",
            "class": "RoutingCoordinator",
            "config": {"dequeue_interval_seconds": 7, "gpus": 1},
        },
        "event_log_storage": {
            "module": "pv_pipeline.orchestration.event_log",
            "class": "EventLog",
            "config": {"base_dir": str(empty.project.warehouse / "dagster/history/runs")},
        },
    }
    if find_spec("dagster_celery"):
        own["run_launcher"] = {
            "module": "pv_pipeline.orchestration.workers",
            "class": "WorkerLauncher",
            "config": {"broker": "memory://"},
        }
    (empty.root / "dagster.yaml").write_text(yaml.safe_dump(own))
    with open_instance(empty.project) as instance:
        assert [entry.message for entry in instance.all_logs(run.run_id)] == ["before"]
        assert isinstance(instance.run_coordinator, RoutingCoordinator)
        assert instance.run_coordinator.dequeue_interval_seconds == 7
        assert isinstance(instance.run_launcher, dg.DefaultRunLauncher) != ("run_launcher" in own)


def test_the_users_instance_settings_win_but_telemetry_stays_off(tmp_path):
    own = {"telemetry": {"enabled": True}, "concurrency": {"runs": {"max_concurrent_runs": 9}}}
    (tmp_path / "dagster.yaml").write_text(yaml.safe_dump(own))
    written = yaml.safe_load((prepare_home(Project(tmp_path).open()) / "dagster.yaml").read_text())
    assert written["concurrency"] == own["concurrency"]
    assert written["telemetry"] == {"enabled": False}


def test_a_wrong_key_in_dagster_yaml_is_explained(tmp_path):
    add_site(tmp_path, "north")
    (tmp_path / "dagster.yaml").write_text("retension: {}")
    message = refusal(tmp_path, "forecast")
    assert "dagster.yaml" in message and "retension" in message and "Unexpected" not in message


def test_the_environment_overrides_the_settings_and_no_password_is_stored(tmp_path, monkeypatch):
    urls = {"redis_url": "redis://:hush@127.0.0.1:1", "postgres_url": "postgresql://127.0.0.1/a"}
    project = project_with(tmp_path, cluster=urls)
    monkeypatch.setenv("PV_PIPELINE_POSTGRES_URL", "postgres://me:hush@127.0.0.1/b")
    variables = environment(project)
    assert variables["PV_PIPELINE_POSTGRES_URL"] == "postgresql+psycopg2://me:hush@127.0.0.1/b"
    assert variables["PV_PIPELINE_REDIS_URL"] == urls["redis_url"]
    assert "hush" not in (project.warehouse / "dagster" / "dagster.yaml").read_text()


@pytest.mark.parametrize(
    ("redis", "expected"),
    [
        (None, "PV_PIPELINE_REDIS_URL"),
        ("hush@127.0.0.1", "expected an address"),
        ("redis://:hush@127.0.0.1:{port}", "Cannot use Redis"),
        ("redis://:hush/hush@127.0.0.1:{port}", "malformed"),
    ],
)
def test_a_cluster_that_cannot_be_reached_is_explained_without_its_password(
    tmp_path, redis, expected
):
    pytest.importorskip("dagster_celery")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        cluster = {
            "redis_url": redis and redis.format(port=port),
            "postgres_url": f"postgresql://me:hush@127.0.0.1:{port}/pv",
        }
        project_with(tmp_path, cluster=cluster)
        message = refusal(tmp_path, "worker")
    assert expected in message and "hush" not in message


def test_a_worker_needs_a_cluster_and_a_gpu_worker_a_gpu(tmp_path):
    project_with(tmp_path)
    assert "no `cluster` section" in refusal(tmp_path, "worker")
    project_with(tmp_path, cluster={"gpus": 0})
    assert "cluster.gpus is 0" in refusal(tmp_path, "worker", "--gpu", 0)
    assert "one network at a time" in refusal(tmp_path, "worker", "--gpu", 0, "--slots", 2)


def test_on_windows_a_worker_has_one_slot(tmp_path, monkeypatch):
    project_with(tmp_path, cluster={})
    monkeypatch.setattr(
        sys.modules["pv_pipeline.cli.servers"], "sys", SimpleNamespace(platform="win32")
    )
    assert "Start 3 workers" in refusal(tmp_path, "worker", "--slots", 3)


def test_a_cpu_worker_sees_no_gpu_and_a_gpu_has_one_worker(tmp_path, monkeypatch):
    celery_worker = pytest.importorskip("pv_pipeline.orchestration.execution.celery_worker")
    urls = {"redis_url": "redis://127.0.0.1:1", "postgres_url": "postgresql://127.0.0.1:1/a"}
    project_with(tmp_path, cluster=urls | {"gpus": 1})
    monkeypatch.setattr(instance_module, "open_instance", lambda _: dg.DagsterInstance.ephemeral())
    monkeypatch.setattr(celery_worker, "work", lambda *_: os.environ["CUDA_VISIBLE_DEVICES"])
    # Windows removes a variable whose value is empty.
    assert refusal(tmp_path, "worker").split()[-1] == "-1"
    monkeypatch.setattr(celery_worker, "work", lambda *_: refusal(tmp_path, "worker", "--gpu", 0))
    assert "already has a worker" in refusal(tmp_path, "worker", "--gpu", 0)


def test_the_ui_refuses_a_taken_port_and_a_second_daemon(tmp_path):
    project = project_with(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Choose another" in refusal(tmp_path, "ui", "--port", taken.getsockname()[1])
    with lock(project, "_project", "ui"):
        assert "already running" in refusal(tmp_path, "ui", "--port", free_port())
