"""Find the runs whose process has died.

A run holds a file lock, which the operating system frees however the process ends. Neither
Dagster's default launcher nor Celery notices a power cut, so such a run would stay started.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

from pv_pipeline.orchestration.runs import Status, find_runs
from pv_pipeline.storage.project import Project

LOST = "The run's process is gone: it was killed, or its machine stopped."
NEVER_STARTED = "No process started the run. In a cluster, check that its queue has a worker."

# A run takes its lock just after its start is logged, and frees it just before its end is.
_GRACE_SECONDS = 15
_START_SECONDS = 180
# A run may have to wait in Celery's queue while a worker is down.
_START_SECONDS_IN_CLUSTER = 3600


def _lock_file(project: Project, run_id: str) -> Path:
    return project.warehouse / "dagster" / "running" / f"{run_id}.lock"


@contextmanager
def run_lock(project: Project, run_id: str) -> Iterator[None]:
    """Hold the lock that shows that a run's process is alive, and delete its file afterwards."""
    path = _lock_file(project, run_id)
    try:
        with FileLock(path, thread_local=False):
            yield
    finally:
        with suppress(OSError):
            path.unlink()


def is_alive(project: Project, run_id: str) -> bool:
    """Return whether a process is executing the run."""
    path = _lock_file(project, run_id)
    try:
        if path.exists():
            FileLock(path, timeout=0).acquire().lock.release()
    except Timeout:
        return True
    return False


def end_dead_run(instance: dg.DagsterInstance, run_id: str) -> None:
    """Mark a run that has no process as failed, or as canceled if that was asked for."""
    if (run := instance.get_run_by_id(run_id)) is None or run.is_finished:
        return
    if run.status == Status.CANCELING:
        instance.report_run_canceled(run)
    else:
        instance.report_run_failed(run, LOST if run.status == Status.STARTED else NEVER_STARTED)


def end_lost_runs(
    instance: dg.DagsterInstance, project: Project, now: float | None = None
) -> list[str]:
    """End each run that has no process and has been silent for too long, and return their ids.

    This frees their slots and lets Dagster retry them. `now` is in seconds since 1970.
    """
    starting = _START_SECONDS_IN_CLUSTER if project.usable_settings().cluster else _START_SECONDS
    patience = dict.fromkeys([Status.NOT_STARTED, Status.STARTING], starting)
    patience |= dict.fromkeys([Status.STARTED, Status.CANCELING], _GRACE_SECONDS)
    lost = []
    for record in find_runs(instance, statuses=list(patience)):
        run = record.dagster_run
        if is_alive(project, run.run_id):
            continue
        events = instance.get_records_for_run(run.run_id, limit=1, ascending=False).records
        last = max([record.create_timestamp.timestamp(), *(event.timestamp for event in events)])
        if (now or time.time()) - last < patience[run.status]:
            continue
        end_dead_run(instance, run.run_id)
        with suppress(OSError):
            _lock_file(project, run.run_id).unlink()
        lost.append(run.run_id)
    return lost
