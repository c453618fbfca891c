"""What the schedules and sensors ask of the run history, and how they look over the sites."""

import logging
from collections.abc import Callable
from typing import TypeVar

import dagster as dg

from pv_pipeline.errors import PipelineError, describe
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.stage import Context

SITE_TAG = "pv_pipeline/site"
# A digest of what a run was asked to do, by which its attempts are counted.
STEP_TAG = "pv_pipeline/step"
ATTEMPTS = 3
_UNFINISHED = [
    dg.DagsterRunStatus.QUEUED,
    dg.DagsterRunStatus.NOT_STARTED,
    dg.DagsterRunStatus.STARTING,
    dg.DagsterRunStatus.STARTED,
]
Answer = TypeVar("Answer")


def unfinished(instance: dg.DagsterInstance, job: str | None = None) -> list[dg.DagsterRun]:
    return list(instance.get_runs(dg.RunsFilter(job_name=job, statuses=_UNFINISHED)))


def busy_sites(instance: dg.DagsterInstance) -> set[str]:
    """Those with a run of their own under way, whoever launched it."""
    names = (SITE_TAG, "dagster/partition/site", "dagster/partition")
    keys = {run.tags[name] for run in unfinished(instance) for name in names if name in run.tags}
    return keys & set(instance.get_dynamic_partitions("site")) if keys else keys


def attempts(instance: dg.DagsterInstance, key: str) -> list[dg.RunRecord]:
    """The latest first."""
    return list(instance.get_run_records(dg.RunsFilter(tags={STEP_TAG: key}), limit=ATTEMPTS))


def ask_sites(
    context: Context, question: Callable[[Context, Site], Answer | None], log: logging.Logger
) -> dict[str, Answer]:
    """The sites that have an answer. One that cannot be asked does not hold up the others."""
    answers = {}
    for site_id, site in context.sites.items():
        try:
            if answer := question(context, site):
                answers[site_id] = answer
        except (PipelineError, OSError) as error:
            log.warning("%s: %s", site_id, describe(error))
    return answers
