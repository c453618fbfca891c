"""Telling a live run from one whose process died.

A run holds a file lock, which the system frees however the process ends. Neither Dagster's own
launcher nor Celery notices a power cut: to them the run stays started for ever.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

from pv_pipeline.storage.project import Project

Status = dg.DagsterRunStatus
LOST = "The run's process is gone: it was killed, or its machine stopped."
NEVER_STARTED = "No process took up the run. In a cluster, check that its queue has a worker."

# A run takes its lock just after its start is logged, and frees it just before its end is.
_GRACE_SECONDS = 15
_START_SECONDS = 180
# A run may have to wait in Celery's queue while a worker is down.
_START_SECONDS_IN_CLUSTER = 3600


def _lock_file(project: Project, run_id: str) -> Path:
    folder = project.warehouse / "dagster" / "running"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{run_id}.lock"


def _forget(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def alive(project: Project, run_id: str) -> Iterator[None]:
    path = _lock_file(project, run_id)
    try:
        with FileLock(path, thread_local=False):
            yield
    finally:
        _forget(path)


def _is_alive(project: Project, run_id: str) -> bool:
    path = _lock_file(project, run_id)
    if not path.exists():
        return False
    try:
        with FileLock(path, timeout=0):
            return False
    except Timeout:
        return True


def _silence(instance: dg.DagsterInstance, record: dg.RunRecord, now: float) -> float:
    events = instance.get_records_for_run(record.dagster_run.run_id, limit=1, ascending=False)
    times = [event.timestamp for event in events.records]
    return now - max([*times, record.create_timestamp.timestamp()])


def end_lost_runs(
    instance: dg.DagsterInstance, project: Project, now: float | None = None
) -> list[str]:
    """Mark them as failed, which frees their slots and lets Dagster retry them."""
    starting = _START_SECONDS_IN_CLUSTER if project.settings().cluster else _START_SECONDS
    patience = {
        Status.NOT_STARTED: starting,
        Status.STARTING: starting,
        Status.STARTED: _GRACE_SECONDS,
        Status.CANCELING: _GRACE_SECONDS,
    }
    lost = []
    for record in instance.get_run_records(dg.RunsFilter(statuses=list(patience))):
        run = record.dagster_run
        if _is_alive(project, run.run_id):
            continue
        if _silence(instance, record, now or time.time()) < patience[run.status]:
            continue
        if run.status == Status.CANCELING:
            instance.report_run_canceled(run)
        else:
            instance.report_run_failed(run, LOST if run.status == Status.STARTED else NEVER_STARTED)
        _forget(_lock_file(project, run.run_id))
        lost.append(run.run_id)
    return lost
