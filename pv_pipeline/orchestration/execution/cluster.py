"""Send runs to a cluster's Celery workers."""

import logging
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import dagster as dg
from dagster_celery.launcher import CeleryRunLauncher
from dagster_celery.tags import DAGSTER_CELERY_TASK_ID_TAG

from pv_pipeline.orchestration.execution.run_queue import QUEUE_TAG, run_limits
from pv_pipeline.orchestration.internals import launch_without_daemon
from pv_pipeline.orchestration.resources import PROGRESS
from pv_pipeline.orchestration.runs import RUN_ATTEMPTS, Status, end_lost_runs, find_runs
from pv_pipeline.storage.project import Project

# Dagster's launcher declares its task again for each run.
warnings.filterwarnings("ignore", message="Task name 'execute_job' is already registered")

_POLL_SECONDS = 0.25
_SECONDS_BEFORE_HINT = 20


class WorkerLauncher(CeleryRunLauncher):
    """Dagster's Celery launcher, changed so that a run that a user stops is not retried."""

    def terminate(self, run_id: str) -> bool:
        """Mark a run as canceling and then stop it. Without the mark it would count as lost."""
        run = self._instance.get_run_by_id(run_id)
        if run is None or run.is_finished:
            return False
        self._instance.report_run_canceling(run)
        return DAGSTER_CELERY_TASK_ID_TAG not in run.tags or super().terminate(run_id)


@dataclass
class _Submission:
    request: dg.RunRequest
    attempts: int = 0
    run_id: str = ""
    log_cursor: str | None = None
    hint_at: float = 0


def _follow(instance: dg.DagsterInstance, sent: _Submission) -> dg.DagsterRun:
    """Show the run's new progress messages, and return its present state."""
    run = instance.get_run_by_id(sent.run_id)
    assert run is not None
    events = instance.get_records_for_run(sent.run_id, sent.log_cursor)
    sent.log_cursor = events.cursor
    for entry in (record.event_log_entry for record in events.records):
        if not entry.is_dagster_event and entry.level == logging.INFO:
            PROGRESS.info("%s", entry.user_message)
    if run.status == Status.STARTING and time.monotonic() > sent.hint_at:
        sent.hint_at, queue = float("inf"), run.tags[QUEUE_TAG]
        PROGRESS.info("Waiting for a %s worker. `pv-pipeline worker` starts one.", queue)
    return run


def run_on_workers(
    project: Project,
    instance: dg.DagsterInstance,
    defs: dg.Definitions,
    runs: list[dg.RunRequest],
    on_end: Callable[[int], None] = lambda position: None,
) -> list[str]:
    """Execute runs on the workers, and return the id of each one's last attempt, in their order.

    Only Dagster's daemon takes runs from the run queue, and a command must work without the daemon.
    So this function applies the queue's limits itself, and sends a run again if its worker died.
    `on_end` gets each run's position as it ends.
    """
    limits = run_limits(project.settings())["tag_concurrency_limits"]
    limit_of = {(limit["key"], limit["value"]): limit["limit"] for limit in limits}
    submissions = [_Submission(request) for request in runs]
    waiting, active = dict(enumerate(submissions)), dict[int, _Submission]()
    try:
        while waiting or active:
            others = find_runs(instance, statuses=[Status.STARTING, Status.STARTED])
            busy = Counter(tag for record in others for tag in record.dagster_run.tags.items())
            for number, sent in sorted(waiting.items()):
                tags = sent.request.tags.items()
                if all(busy[tag] < limit for tag, limit in limit_of.items() if tag in tags):
                    busy.update(tags)
                    job = defs.resolve_job_def(str(sent.request.job_name))
                    sent.run_id = launch_without_daemon(instance, job, sent.request)
                    sent.attempts, sent.log_cursor = sent.attempts + 1, None
                    sent.hint_at = time.monotonic() + _SECONDS_BEFORE_HINT
                    active[number] = waiting.pop(number)
            time.sleep(_POLL_SECONDS)
            end_lost_runs(instance, project)
            for number, sent in list(active.items()):
                if (run := _follow(instance, sent)).is_finished:
                    del active[number]
                lost = run.is_failure and run.tags.get("dagster/failure_reason") != "STEP_FAILURE"
                if lost and sent.attempts < RUN_ATTEMPTS:
                    PROGRESS.info("Run %s lost its worker. Trying again.", run.run_id[:8])
                    waiting[number] = sent
                elif run.is_finished:
                    on_end(number)
    finally:
        for sent in active.values():
            instance.run_launcher.terminate(sent.run_id)
    return [sent.run_id for sent in submissions]
