"""Decide how many runs execute at once, and on which queue."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import dagster as dg

from pv_pipeline.core.errors import PipelineError
from pv_pipeline.core.processors import default_slots
from pv_pipeline.models.registry import is_network
from pv_pipeline.orchestration.partitions import requested_models
from pv_pipeline.orchestration.resources import served_root
from pv_pipeline.sites.settings import ProjectSettings
from pv_pipeline.stages.cache import Context
from pv_pipeline.storage.project import Project

WORK_TAG = "pv_pipeline/work"
QUEUE_TAG = "dagster-celery/queue"


def cpu_slots(settings: ProjectSettings) -> int:
    """Return how many runs execute at once on CPUs, on this machine or in the cluster."""
    cluster = settings.cluster
    return cluster.cpu_slots if cluster else settings.runs_at_once or default_slots()


def run_limits(settings: ProjectSettings) -> dict[str, Any]:
    """Return Dagster's `concurrency.runs` setting. One slot is always left for forecasts."""
    slots, gpus = cpu_slots(settings), settings.cluster.gpus if settings.cluster else 0
    return {
        "max_concurrent_runs": slots + gpus,
        "tag_concurrency_limits": [
            {"key": WORK_TAG, "value": "bulk", "limit": slots - 1},
            {"key": QUEUE_TAG, "value": "cpu", "limit": slots},
            {"key": QUEUE_TAG, "value": "gpu", "limit": max(1, gpus)},
        ],
    }


def _fits_network(project: Project, job: str, partition: str | None, assets: Collection) -> bool:
    if partition and ("backtests" in assets if assets else job == "evaluate_site"):
        # The run itself reports a site file that cannot be read.
        with suppress(PipelineError, OSError):
            site = project.site(partition)
            refitted = requested_models(Context(project), site) if site.refit_every else ()
            return any(map(is_network, refitted))
    return job == "train_networks" or "networks" in assets


def routing_tags(
    project: Project, job: str, partition: str | None, assets: Collection[str] = ()
) -> dict[str, str]:
    """Return the tags that choose a run's queue and the limits that it counts against.

    `assets` holds the selected assets, and is empty if the run executes its whole job. A run that
    trains a network, or refits one in a backtest, goes to the `gpu` queue. On one machine such
    runs execute one at a time, and each also takes one of the ordinary slots.
    """
    if job in ("nightly_forecast", "weather_ahead", "plan_grid"):
        return {WORK_TAG: "forecast", QUEUE_TAG: "cpu", "dagster/priority": "10"}
    if _fits_network(project, job, partition, assets):
        cluster = project.usable_settings().cluster
        if cluster is None or cluster.gpus:
            return {WORK_TAG: "gpu" if cluster else "bulk", QUEUE_TAG: "gpu"}
    return {WORK_TAG: "bulk", QUEUE_TAG: "cpu"}


class RoutingCoordinator(dg.QueuedRunCoordinator):
    """Dagster's run queue, which here adds the routing tags to each run that it receives.

    Tags on the jobs would not be enough, because a run from the asset graph belongs to no job of
    ours, and because the queue of a backtest depends on its site.
    """

    def get_run_queue_config(self) -> Any:
        """Return the queue's limits. Those of settings.yaml hold unless dagster.yaml has others."""
        limits = run_limits(Project(served_root()).usable_settings())
        return super().get_run_queue_config()._replace(**limits)

    def submit_run(self, context: dg.SubmitRunContext) -> dg.DagsterRun:
        """Tag a run, and put it in the queue."""
        run = context.dagster_run
        assets = [key.path[-1] for key in run.asset_selection or ()]
        partition = run.tags.get("dagster/partition")
        tags = routing_tags(Project(served_root()), run.job_name, partition, assets)
        self._instance.add_run_tags(run.run_id, tags | {"dagster/retry_strategy": "ALL_STEPS"})
        return super().submit_run(context)
