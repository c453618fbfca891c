import socket
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

import pv_pipeline.orchestration
from pv_pipeline.cli.main import main
from pv_pipeline.orchestration.home import environment, prepare_home
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock
from tests.orchestration.islands import free_port


def project_with(root, **settings):
    (root / "settings.yaml").write_text(yaml.safe_dump(settings))
    return Project(root).open()


def refusal(root, *arguments):
    result = CliRunner().invoke(main, ["--project", str(root), *map(str, arguments)])
    assert result.exit_code != 0
    return result.output


@pytest.mark.parametrize("name", ["dagster.yaml", "workspace.yaml"])
def test_the_checkouts_files_are_the_packaged_ones(name):
    packaged = Path(pv_pipeline.orchestration.__file__).with_name(name)
    assert (Path(__file__).parents[2] / name).read_bytes() == packaged.read_bytes()


def test_the_users_instance_settings_win_but_telemetry_stays_off(tmp_path):
    own = {"telemetry": {"enabled": True}, "concurrency": {"runs": {"max_concurrent_runs": 9}}}
    (tmp_path / "dagster.yaml").write_text(yaml.safe_dump(own))
    written = yaml.safe_load((prepare_home(Project(tmp_path).open()) / "dagster.yaml").read_text())
    assert written["concurrency"] == own["concurrency"]
    assert written["telemetry"] == {"enabled": False}


def test_a_wrong_key_in_dagster_yaml_is_explained(tmp_path):
    project_with(tmp_path)
    (tmp_path / "dagster.yaml").write_text("retension: {}")
    message = refusal(tmp_path, "report")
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


def test_the_ui_refuses_a_taken_port_and_a_second_daemon(tmp_path):
    project = project_with(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Choose another" in refusal(tmp_path, "ui", "--port", taken.getsockname()[1])
    with lock(project, "_project", "ui"):
        assert "already running" in refusal(tmp_path, "ui", "--port", free_port())
