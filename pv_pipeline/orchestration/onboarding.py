"""The sensor that takes a site from its file to its forecast."""

import json
import time

import dagster as dg

from pv_pipeline.orchestration.jobs import SITE_JOBS, night_config, nightly_forecast, training_job
from pv_pipeline.orchestration.partitions import model_partition, partition_keys
from pv_pipeline.orchestration.resources import ProjectFolder
from pv_pipeline.orchestration.runs import (
    ATTEMPTS,
    SITE_TAG,
    STEP_TAG,
    ask_sites,
    attempts,
    busy_sites,
)
from pv_pipeline.sites.loading import is_valid_id
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.stage import Context, digest
from pv_pipeline.stages.timetable import Step, pending_steps

# Keeps a tick short when hundreds of sites are added at once.
_SITES_AT_ONCE = 25
_SECONDS_BETWEEN_ATTEMPTS = 3600


def _request(site: str, step: Step) -> dg.RunRequest:
    tags = {SITE_TAG: site, STEP_TAG: step.key}
    if step.model:
        partition = model_partition(site, step.model)
        return dg.RunRequest(job_name=training_job(step.model), partition_key=partition, tags=tags)
    if step.kind == "forecast":
        return dg.RunRequest(
            job_name=nightly_forecast.name, run_config=night_config([site]), tags=tags
        )
    return dg.RunRequest(job_name=f"{step.kind}_site", partition_key=site, tags=tags)


def _worth_trying(instance: dg.DagsterInstance, step: Step) -> bool:
    """The same inputs get three attempts: an hour after a failure, such as a full disk, or at
    once if the work was undone, as when a site file is changed and changed back."""
    earlier = attempts(instance, step.key)
    if not earlier or len(earlier) >= ATTEMPTS:
        return not earlier
    age = time.time() - earlier[0].create_timestamp.timestamp()
    return earlier[0].dagster_run.is_success or age > _SECONDS_BETWEEN_ATTEMPTS


def _match_partitions(instance: dg.DagsterInstance, wanted: dict[str, set[str]]) -> None:
    for name, keys in wanted.items():
        known = set(instance.get_dynamic_partitions(name))
        if keys - known:
            instance.add_dynamic_partitions(name, sorted(keys - known))
        for key in known - keys:
            instance.delete_dynamic_partition(name, key)


@dg.sensor(
    jobs=[*SITE_JOBS, nightly_forecast],
    minimum_interval_seconds=5,
    default_status=dg.DefaultSensorStatus.RUNNING,
    description="Keeps the partitions in step with sites/, and takes each new or changed site, or "
    "one due for retraining, through to its forecast.",
)
def site_files(context: dg.SensorEvaluationContext, folder: ProjectFolder) -> dg.SensorResult:
    instance, run = context.instance, Context(folder.open())
    valid, broken = run.project.sites()
    _match_partitions(instance, partition_keys(run.sites, list(broken)))

    # A file that breaks gets one run, which fails with its message where the user will look.
    # One that is mended gets a run that clears the failure.
    was_broken = json.loads(context.cursor or "{}")
    faults = {site: digest(message) for site, message in broken.items()}
    changed = [site for site in [*valid, *broken] if faults.get(site) != was_broken.get(site)]
    requests = [
        dg.RunRequest(job_name="prepare_site", partition_key=site, tags={SITE_TAG: site})
        for site in filter(is_valid_id, changed)
    ]
    for site_id in set(changed) & set(broken):
        context.log.warning("%s", broken[site_id])
    busy = {*changed, *busy_sites(instance)}

    def next_steps(run: Context, site: Site) -> list[Step]:
        if site.id in busy or site.id in broken or len(busy) >= _SITES_AT_ONCE:
            return []
        for group in pending_steps(run, site):
            if steps := [step for step in group if _worth_trying(instance, step)]:
                busy.add(site.id)
                return steps
        return []

    for site_id, steps in ask_sites(run, next_steps, context.log).items():
        requests += [_request(site_id, step) for step in steps]
    news = " ".join(broken.values()) or ("Sites are under way." if busy else "Nothing is pending.")
    return dg.SensorResult(requests, None if requests else news, json.dumps(faults))
