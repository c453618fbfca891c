"""Celery's two ends: the launcher that sends runs, and the worker that takes them."""

import os
import socket
import warnings
from contextlib import AbstractContextManager
from typing import Any

from celery.signals import task_prerun
from dagster_celery.launcher import CeleryRunLauncher
from dagster_celery.make_app import make_app
from dagster_celery.tags import DAGSTER_CELERY_TASK_ID_TAG
from dagster_celery.tasks import create_execute_job_task
from filelock import Timeout

from pv_pipeline.errors import PipelineError
from pv_pipeline.storage.paths import safe_name
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock

# Dagster's launcher declares its task anew for each run.
warnings.filterwarnings("ignore", message="Task name 'execute_job' is already registered")

# A process keeps its imports from run to run, and is replaced before its memory can pile up.
_RUNS_A_PROCESS = 50


class WorkerLauncher(CeleryRunLauncher):
    def terminate(self, run_id: str) -> bool:
        """Record the wish first, or the stopped run would count as lost and be retried."""
        run = self._instance.get_run_by_id(run_id)
        if run is None or run.is_finished:
            return False
        self._instance.report_run_canceling(run)
        return DAGSTER_CELERY_TASK_ID_TAG not in run.tags or super().terminate(run_id)


def claim_gpu(project: Project, index: int) -> AbstractContextManager[object]:
    name = f"gpu{index}_{safe_name(socket.gethostname().replace('.', '_'))}"
    try:
        return lock(project, "_project", name).acquire(timeout=0)
    except Timeout:
        raise PipelineError(f"GPU {index} here already has a worker. Choose another.") from None


def _announce(kwargs: dict[str, Any], **_: Any) -> None:
    print(f"Taking run {kwargs['execute_job_args_packed']['pipeline_run_id']}", flush=True)


def work(redis_url: str, queue: str, slots: int) -> int:
    """Take runs from a queue until stopped. Returns the exit status."""
    config = {
        "worker_prefetch_multiplier": 1,
        # A busy worker must not reserve a run that an idle one could start.
        "worker_disable_prefetch": True,
        "worker_max_tasks_per_child": _RUNS_A_PROCESS,
        "broker_connection_retry_on_startup": True,
        "broker_connection_max_retries": None,
    }
    app = make_app({"broker": redis_url, "backend": redis_url, "config_source": config})
    create_execute_job_task(app)
    task_prerun.connect(_announce)
    worker = app.Worker(
        hostname=f"{queue}-{os.getpid()}@{socket.gethostname()}",
        queues=[queue],
        concurrency=slots,
        loglevel="WARNING",
        quiet=True,
        redirect_stdouts=False,
        without_mingle=True,
        without_gossip=True,
    )
    worker.start()
    return worker.exitcode or 0
