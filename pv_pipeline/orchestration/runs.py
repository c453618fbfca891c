"""Dagster's runs: their tags, which are going, which have died, and which may be deleted.

A run holds a file lock, which the operating system frees however the process ends. Neither
Dagster's default launcher nor Celery notices a power cut, so such a run would stay started.
"""

import logging
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import dagster as dg
from filelock import FileLock, Timeout

from pv_pipeline.orchestration import internals
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.operation.planner import Run, Trigger, plan
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import lock, read_state, write_state

SITE_TAG = "pv_pipeline/site"
# A digest of what a run was asked to do. Runs with the same value are attempts at the same work.
STEP_TAG = "pv_pipeline/step"
# Train a model although the site file does not list it.
EXTRA_MODEL_TAG = "pv_pipeline/extra_model"
# Move the training cut-off to the latest reading.
RETRAIN_TAG = "pv_pipeline/retrain"
# The data version of a materialization that exists only to let a backfill continue.
PLACEHOLDER_VERSION = "not asked for"
RUN_ATTEMPTS = 3
Status = dg.DagsterRunStatus

LOST = "The run's process is gone: it was killed, or its machine stopped."
NEVER_STARTED = "No process started the run. In a cluster, check that its queue has a worker."

# A run takes its lock just after its start is logged, and frees it just before its end is.
_GRACE_SECONDS = 15
_START_SECONDS = 180
# A run may have to wait in Celery's queue while a worker is down.
_START_SECONDS_IN_CLUSTER = 3600

KEPT_FOR = timedelta(days=30)
_BETWEEN_PRUNINGS = timedelta(days=1)
# This keeps a tick or a command short, and a query within SQLite's limit on parameters.
_AT_ONCE = 500
_FINISHED = [Status.SUCCESS, Status.FAILURE, Status.CANCELED]


def find_runs(
    instance: dg.DagsterInstance, limit: int | None = None, **filters: Any
) -> list[dg.RunRecord]:
    """Return the runs that match the fields of a `RunsFilter`, with the latest run first."""
    return list(instance.get_run_records(dg.RunsFilter(**filters), limit))


def unfinished(instance: dg.DagsterInstance, job: str | None = None) -> list[dg.DagsterRun]:
    """Return the runs that are waiting or executing, of one job or of all jobs."""
    statuses = [Status.QUEUED, Status.NOT_STARTED, Status.STARTING, Status.STARTED]
    return [record.dagster_run for record in find_runs(instance, job_name=job, statuses=statuses)]


def busy_sites(instance: dg.DagsterInstance) -> set[str]:
    """Return the sites that have an unfinished run of their own, whoever launched it."""
    names = (SITE_TAG, "dagster/partition/site", "dagster/partition")
    keys = {run.tags[name] for run in unfinished(instance) for name in names if name in run.tags}
    return keys & set(instance.get_dynamic_partitions("site")) if keys else keys


def in_cycles(instance: dg.DagsterInstance, job: str, everyone: Collection[str]) -> set[str]:
    """Return the sites or grids in a job's unfinished runs. A replay counts for nothing."""
    served: set[str] = set()
    for run in unfinished(instance, job):
        ops: Any = run.run_config.get("ops") or {"": {}}
        for config in (op.get("config", {}) for op in ops.values()):
            named = config.get("sites") or config.get("grids") or everyone
            served.update(() if config.get("as_of") else named)
    return served


def due_runs(
    context: Context,
    trigger: Trigger,
    log: logging.Logger,
    site_ids: Iterable[str] | None = None,
    grids: Iterable[str] = (),
) -> list[Run]:
    """Plan for some sites, or for all. An error at one is logged and does not stop the others."""
    errors: dict[str, str] = {}
    site_ids = context.sites if site_ids is None else site_ids
    runs = plan(context, site_ids, trigger, grids=grids, errors=errors)
    for owner, message in errors.items():
        log.warning("%s: %s", owner, message)
    return runs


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


def _runs_shown(instance: dg.DagsterInstance, asset: dg.AssetKey) -> Iterator[str]:
    """Yield the runs of each partition's latest materialization, and of a later failure."""
    if latest := instance.get_latest_materialization_event(asset):
        yield latest.run_id
    events = list(internals.latest_event_ids(instance, asset.path).values())
    for start in range(0, len(events), _AT_ONCE):
        some = dg.AssetRecordsFilter(asset, storage_ids=events[start : start + _AT_ONCE])
        yield from (r.run_id for r in instance.fetch_materializations(some, _AT_ONCE).records)
    yield from internals.unmaterialized_attempts(instance, asset)


def prune_runs(instance: dg.DagsterInstance, project: Project, now: datetime | None = None) -> int:
    """Delete old runs that no partition shows in the UI, and return how many were deleted.

    This works once a day, or at every call for as long as a backlog remains.
    """
    now = now or datetime.now(UTC)
    with lock(project, "_project", "pruning"):
        last = read_state(project, "_project", "pruning").get("at")
        if last and abs(now - datetime.fromisoformat(last)) < _BETWEEN_PRUNINGS:
            return 0
        old = instance.get_run_ids(dg.RunsFilter(statuses=_FINISHED, created_before=now - KEPT_FOR))
        assets = instance.get_asset_keys() if old else []
        kept = {run_id for asset in assets for run_id in _runs_shown(instance, asset)}
        expired = [run_id for run_id in old if run_id not in kept][-_AT_ONCE:]
        internals.delete_runs(instance, expired)
        if len(expired) < _AT_ONCE:
            write_state(project, "_project", "pruning", {"at": now.isoformat()})
    return len(expired)


def delete_placeholders(instance: dg.DagsterInstance, seen: dict[str, int]) -> dict[str, int]:
    """Delete the runs that marked an untrained model as materialized, once no backfill needs them.

    `seen` gives the id of the last event that was examined for each asset. The new ids are
    returned, for the next call.
    """
    for name in ("models", "networks"):
        newer = dg.AssetRecordsFilter(dg.AssetKey(name), after_storage_id=seen.get(name))
        records = instance.fetch_materializations(newer, _AT_ONCE, ascending=True).records
        if records and not internals.backfill_in_progress(instance):
            placeholders = [
                record.run_id
                for record in records
                if (made := record.asset_materialization)
                and (made.tags or {}).get("dagster/data_version") == PLACEHOLDER_VERSION
            ]
            internals.delete_runs(instance, placeholders, newer.asset_key)
            seen = seen | {name: records[-1].storage_id}
    return seen
