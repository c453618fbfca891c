"""The tags on runs, and the questions that schedules and sensors ask about runs and sites."""

import logging
from collections.abc import Collection, Iterable
from typing import Any

import dagster as dg

from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.operation.planner import Run, Trigger, plan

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
