"""Real Redis, real Postgres and two workers, all on loopback."""

import os
import shutil
import signal
import subprocess
from contextlib import ExitStack
from functools import partial

import dagster as dg
import pandas as pd
import pytest
import requests
import sqlalchemy

from pv_pipeline.orchestration.execution.instance import open_instance
from pv_pipeline.orchestration.execution.run_queue import QUEUE_TAG
from pv_pipeline.orchestration.runs import LOST
from pv_pipeline.storage.database import query
from tests.orchestration.islands import (
    NIGHT,
    add_fleet,
    add_site,
    command_line,
    free_port,
    night_tables,
    started,
    wait_for,
)
from tests.orchestration.servers import PASSWORD, postgres_server, redis_server, what_is_absent

# Skipped on import, so that the reason is listed even when slow tests are left out.
if absent := what_is_absent():
    pytest.skip(f"the cluster test needs {' and '.join(absent)}", allow_module_level=True)

pytestmark = pytest.mark.slow

MODELS = ["seasonal_naive", {"lightgbm": {"tune": {"trials": 2}}}, {"lstm": {"epochs": 2}}]
_SPAWN = "import billiard; billiard.set_start_method('spawn')"
_WINDOWS = (
    "import sys, types, pv_pipeline.cli.main;"
    "sys.modules['pv_pipeline.cli.servers'].sys = types.SimpleNamespace(platform='win32')"
)
_BACKFILL = """mutation($partitions: [PartitionRangeSelector!]) {
  launchPartitionBackfill(backfillParams: {
    partitionsByAssets: [
      {assetKey: {path: ["networks"]}, partitions: {ranges: $partitions}},
      {assetKey: {path: ["champion"]}, partitions: {ranges: [{start: "south", end: "south"}]}}
    ]
  }) { __typename }
}"""


def two_sites(root):
    add_site(root, "south", seed=1, models=["ridge", {"lstm": {"epochs": 2}}], refit_every="3d")
    return add_site(root, "north", models=MODELS)


def scores(project):
    return query(project, "SELECT * FROM scores ORDER BY site, model, scope, metric, lead_minutes")


class Cluster:
    def __init__(self, folder, stack):
        self.folder, self.stack, self.started = folder, stack, 0
        self.project = two_sites(folder / "project")

    def configure(self, gpus):
        text = f"cluster: {{cpu_slots: 2, gpus: {gpus}}}"
        (self.project.root / "settings.yaml").write_text(text)
        self.instance = self.stack.enter_context(open_instance(self.project))

    def start(self, *arguments, before=None):
        self.started += 1
        log = self.folder / f"{self.started}_{arguments[0]}.log"
        command = started(self.project.root, *arguments, log=log, before=before)
        process = self.stack.enter_context(command)
        process.log = log
        return process

    def runs(self, **filters):
        return self.instance.get_runs(dg.RunsFilter(**filters))

    def kill_in_mid_training(self, worker):
        def training():
            for run in self.runs(statuses=[dg.DagsterRunStatus.STARTED], tags={QUEUE_TAG: "gpu"}):
                if self.instance.all_logs(run.run_id, dg.DagsterEventType.STEP_START):
                    return run
            return None

        run = wait_for(training, "a network to start training")
        os.killpg(worker.pid, signal.SIGKILL)
        return run

    def assert_retried(self, killed):
        (failure,) = self.instance.all_logs(killed.run_id, dg.DagsterEventType.RUN_FAILURE)
        assert failure.dagster_event.message == LOST
        partition = {"dagster/partition": killed.tags["dagster/partition"]}
        latest, before, *_ = self.runs(tags=partition)
        assert latest.is_success and before.run_id == killed.run_id


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with ExitStack() as stack:
        monkeypatch.setenv("PV_PIPELINE_REDIS_URL", stack.enter_context(redis_server()))
        monkeypatch.setenv("PV_PIPELINE_POSTGRES_URL", stack.enter_context(postgres_server()))
        yield Cluster(tmp_path, stack)


def test_run_uses_both_queues_survives_a_killed_worker_and_scores_as_on_one_machine(cluster):
    cluster.configure(gpus=1)
    cpu, gpu = cluster.start("worker", "--slots", 2), cluster.start("worker", "--gpu", 0)
    command = cluster.start("run")
    killed = cluster.kill_in_mid_training(gpu)
    second_gpu = cluster.start("worker", "--gpu", 0, before=_WINDOWS)
    assert command.wait(600) == 0, command.log.read_text()
    assert "north: trained lstm" in command.log.read_text()
    cluster.assert_retried(killed)

    done = cluster.runs(statuses=[dg.DagsterRunStatus.SUCCESS])
    assert len(done) == 10
    for run in done:
        refits = (run.job_name, run.tags.get("dagster/partition")) == ("evaluate_site", "south")
        on_gpu = refits or run.job_name == "train_networks"
        own, other = (second_gpu, cpu) if on_gpu else (cpu, second_gpu)
        assert run.run_id in own.log.read_text() and run.run_id not in other.log.read_text()

    alone = two_sites(cluster.folder / "alone")
    subprocess.run(command_line(alone.root, "run"), check=True, capture_output=True)
    assert {"lstm", "lightgbm", "champion"} < set(scores(alone)["model"])
    pd.testing.assert_frame_equal(scores(cluster.project), scores(alone), rtol=1e-5)

    url = cluster.project.settings().cluster.postgres()
    with sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).connect() as database:
        assert database.scalar(sqlalchemy.text("SELECT count(*) FROM optuna.trials")) == 2
    stored = [path for path in cluster.project.warehouse.rglob("*") if path.is_file()]
    assert not [path for path in stored if path.suffix in (".db", ".sqlite3")]
    assert not [
        p for p in [*stored, *cluster.folder.glob("*.log")] if PASSWORD.encode() in p.read_bytes()
    ]

    second = subprocess.run(
        command_line(cluster.project.root, "worker", "--gpu", 0),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert "already has a worker" in second.stderr


def test_the_ui_sends_sites_and_backfills_to_workers_and_retries_a_killed_one(cluster):
    (cluster.project.root / "sites" / "north.yaml").unlink()
    cluster.configure(gpus=1)
    cluster.start("worker")
    gpu, port = cluster.start("worker", "--gpu", 0), free_port()
    cluster.start("ui", "--port", port)
    killed = cluster.kill_in_mid_training(gpu)
    gpu = cluster.start("worker", "--gpu", 0)
    wait_for(lambda: "lstm" in set(scores(cluster.project)["model"]), "the network's scores")
    cluster.assert_retried(killed)

    # As if another site used it.
    cluster.instance.add_dynamic_partitions("network", ["gru"])
    with requests.Session() as web:
        web.trust_env = False
        ranges = [{"start": key, "end": key} for key in ("lstm|south", "gru|south")]
        body = {"query": _BACKFILL, "variables": {"partitions": ranges}}
        assert (
            "LaunchBackfillSuccess" in web.post(f"http://127.0.0.1:{port}/graphql", json=body).text
        )
    (backfill,) = cluster.instance.get_backfills()
    tags = {"dagster/backfill": backfill.backfill_id}
    wait_for(lambda: sum(run.is_success for run in cluster.runs(tags=tags)) == 3, "the backfill")
    champion, *networks = cluster.runs(tags=tags)
    assert champion.asset_selection == {dg.AssetKey("champion")}
    assert all(run.run_id in gpu.log.read_text() for run in networks)
    shown = partial(cluster.instance.get_materialized_partitions, dg.AssetKey("networks"))
    wait_for(lambda: shown() == {"lstm|south"}, "the placeholder to be deleted")


def test_without_a_gpu_networks_train_on_a_cpu_worker_that_spawns_its_processes(cluster):
    cluster.configure(gpus=0)
    cpu = cluster.start("worker", before=_SPAWN)
    command = cluster.start("run", "--site", "south", "--model", "lstm")
    assert command.wait(600) == 0, command.log.read_text()
    (run,) = cluster.runs(job_name="train_networks")
    assert run.is_success and run.run_id in cpu.log.read_text()


def test_a_night_on_two_workers_is_that_of_one_process_even_if_a_worker_is_killed(cluster):
    shutil.rmtree(cluster.project.root / "sites")
    add_fleet(cluster.project.root)
    cluster.configure(gpus=0)
    workers = [cluster.start("worker", "--slots", 1) for _ in range(2)]
    command = cluster.start(*NIGHT)

    def busy_workers():
        runs = [run.run_id for run in cluster.runs(statuses=[dg.DagsterRunStatus.STARTED])]
        return [worker for worker in workers if any(r in worker.log.read_text() for r in runs)]

    wait_for(lambda: len(busy_workers()) == 2, "both workers to forecast")
    os.killpg(workers[0].pid, signal.SIGKILL)
    assert command.wait(600) == 0, command.log.read_text()
    assert "lost its worker" in command.log.read_text()
    alone = add_fleet(cluster.folder / "alone")
    subprocess.run(command_line(alone.root, *NIGHT), check=True, capture_output=True)
    for ours, theirs in zip(night_tables(cluster.project), night_tables(alone), strict=True):
        pd.testing.assert_frame_equal(ours, theirs)
