"""The command line's two ways to carry out runs: in this process, or on a cluster's workers."""

import logging
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import dagster as dg
from dagster._core.definitions.reconstruct import ReconstructableRepository
from dagster._core.events import RunFailureReason

from pv_pipeline.orchestration.capacity import QUEUE_TAG, routing_tags, run_limits
from pv_pipeline.orchestration.liveness import end_lost_runs
from pv_pipeline.orchestration.resources import PROGRESS
from pv_pipeline.storage.project import Project

_QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
_ATTEMPTS = 3
_POLL_SECONDS = 0.25
_SECONDS_BEFORE_HINT = 20
_BUSY = [dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED]


@dataclass(frozen=True)
class Order:
    job: str
    partition: str | None = None
    config: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    attempt: int = 1

    def all_tags(self, gpus: int | None) -> dict[str, str]:
        # Dagster's daemon cannot retry a run that it did not launch.
        routing = routing_tags(self.job, self.job == "train_networks", gpus)
        return self.tags | routing | {"dagster/max_retries": "0"}


def run_here(instance: dg.DagsterInstance, definitions: dg.Definitions, order: Order) -> str:
    """Returns the run's id."""
    result = definitions.resolve_job_def(order.job).execute_in_process(
        run_config=order.config | _QUIET,
        instance=instance,
        partition_key=order.partition,
        tags=order.all_tags(gpus=None),
        raise_on_error=False,
    )
    return result.run_id


@dataclass
class _Sent:
    order: Order
    run_id: str
    cursor: str | None = None
    hint_at: float | None = field(default_factory=lambda: time.monotonic() + _SECONDS_BEFORE_HINT)


@dataclass
class Workers:
    """Sends runs to Celery under the run queue's limits, so it needs no daemon."""

    project: Project
    instance: dg.DagsterInstance
    definitions: dg.Definitions

    def _has_room(self, tags: dict[str, str], busy: list[dict[str, str]]) -> bool:
        return all(
            sum(other.get(limit["key"]) == limit["value"] for other in busy) < limit["limit"]
            for limit in run_limits(self.project.settings())["tag_concurrency_limits"]
            if tags.get(limit["key"]) == limit["value"]
        )

    def _send(self, order: Order, tags: dict[str, str]) -> _Sent:
        job = self.definitions.resolve_job_def(order.job)
        if order.partition:
            tags = tags | dict(job.get_tags_for_partition_key(order.partition, None))
        code = ReconstructableRepository.for_module(f"{__package__}.definitions", "defs")
        run = self.instance.create_run_for_job(
            job,
            run_config=order.config | _QUIET,
            tags=tags,
            job_code_origin=code.get_reconstructable_job(order.job).get_python_origin(),
        )
        self.instance.launch_run(run.run_id, workspace=None)  # type: ignore[arg-type]
        return _Sent(order, run.run_id)

    def _send_what_fits(self, waiting: dict[str, deque[Order]], gpus: int) -> Iterable[_Sent]:
        busy = [dict(run.tags) for run in self.instance.get_runs(dg.RunsFilter(statuses=_BUSY))]
        for orders in waiting.values():
            while orders and self._has_room(tags := orders[0].all_tags(gpus), busy):
                busy.append(tags)
                yield self._send(orders.popleft(), tags)

    def _follow(self, sent: _Sent) -> dg.DagsterRun:
        """Pass on the run's progress."""
        run = self.instance.get_run_by_id(sent.run_id)
        assert run is not None
        news = self.instance.get_records_for_run(sent.run_id, sent.cursor)
        sent.cursor = news.cursor
        for entry in (record.event_log_entry for record in news.records):
            if not entry.is_dagster_event and entry.level == logging.INFO:
                PROGRESS.info("%s", entry.user_message)
        if (
            run.status == dg.DagsterRunStatus.STARTING
            and sent.hint_at
            and time.monotonic() > sent.hint_at
        ):
            sent.hint_at = None
            PROGRESS.info(
                "Waiting for a %s worker. `pv-pipeline worker` starts one.", run.tags[QUEUE_TAG]
            )
        return run

    def run(self, orders: Iterable[Order], gpus: int) -> list[tuple[Order, str]]:
        """Wait for them all, and send again any whose worker died. Returns each one's last run."""
        waiting: dict[str, deque[Order]] = {"cpu": deque(), "gpu": deque()}
        for order in orders:
            waiting[order.all_tags(gpus)[QUEUE_TAG]].append(order)
        active: list[_Sent] = []
        done = []
        try:
            while active or any(waiting.values()):
                active.extend(self._send_what_fits(waiting, gpus))
                time.sleep(_POLL_SECONDS)
                end_lost_runs(self.instance, self.project)
                for sent in list(active):
                    if not (run := self._follow(sent)).is_finished:
                        continue
                    active.remove(sent)
                    if _lost_its_worker(run) and sent.order.attempt < _ATTEMPTS:
                        PROGRESS.info("Run %s lost its worker. Trying again.", run.run_id[:8])
                        again = replace(sent.order, attempt=sent.order.attempt + 1)
                        waiting[run.tags[QUEUE_TAG]].appendleft(again)
                    else:
                        done.append((sent.order, sent.run_id))
        finally:
            for sent in active:
                self.instance.run_launcher.terminate(sent.run_id)
        return done


def _lost_its_worker(run: dg.DagsterRun) -> bool:
    reason = run.tags.get("dagster/failure_reason")
    return run.is_failure and reason != RunFailureReason.STEP_FAILURE.value
