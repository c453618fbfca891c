"""The schedule and the sensors. All are on from the start."""

from datetime import UTC
from typing import Any

import dagster as dg

from pv_pipeline.orchestration.jobs import (
    JOBS,
    NightConfig,
    nightly_forecast,
    training_job,
    weather_ahead,
)
from pv_pipeline.orchestration.partitions import model_partition, partition_keys
from pv_pipeline.orchestration.resources import ProjectFolder
from pv_pipeline.stages import timetable
from pv_pipeline.stages.stage import Context, digest

SITE_TAG = "pv_pipeline/site"
STEP_TAG = "pv_pipeline/step"
_UNFINISHED = [
    dg.DagsterRunStatus.QUEUED,
    dg.DagsterRunStatus.NOT_STARTED,
    dg.DagsterRunStatus.STARTING,
    dg.DagsterRunStatus.STARTED,
]
# Keeps a tick short when hundreds of sites are added at once.
_SITES_AT_ONCE = 25
_ATTEMPTS = 3


def night_config(sites: list[str], op: str = "issue_forecasts", **options: Any) -> dict[str, Any]:
    return dg.RunConfig({op: NightConfig(sites=sites, **options)}).to_config_dict()


def _unfinished(instance: dg.DagsterInstance, job: str | None = None) -> list[dg.DagsterRun]:
    return list(instance.get_runs(dg.RunsFilter(job_name=job, statuses=_UNFINISHED)))


def _times_tried(instance: dg.DagsterInstance, key: str) -> int:
    return instance.get_runs_count(dg.RunsFilter(tags={STEP_TAG: key}))


def _fleet_request(
    instance: dg.DagsterInstance, due: dict[str, object], op: str, attempts: int
) -> dg.RunRequest | dg.SkipReason:
    """One run for all the sites that are due, unless that very run has been tried enough."""
    due = {site: reason for site, reason in due.items() if reason}
    key = digest([op, due])
    job = nightly_forecast if op == "issue_forecasts" else weather_ahead
    if not due or _times_tried(instance, key) >= attempts:
        return dg.SkipReason("No site is due.")
    if any(run.tags.get(STEP_TAG) == key for run in _unfinished(instance, job.name)):
        return dg.SkipReason("The sites that are due are being served.")
    return dg.RunRequest(run_config=night_config(sorted(due), op), tags={STEP_TAG: key})


@dg.schedule(
    job=nightly_forecast,
    cron_schedule="*/5 * * * *",
    default_status=dg.DefaultScheduleStatus.RUNNING,
    description="Issues each site's forecasts at its `issue_at`, by its own clock. A schedule has "
    "one time zone, so this one looks every five minutes for the sites that are due.",
)
def nightly(
    context: dg.ScheduleEvaluationContext, folder: ProjectFolder
) -> dg.RunRequest | dg.SkipReason:
    run = Context(folder.open(), started=context.scheduled_execution_time.astimezone(UTC))
    due: dict[str, object] = {
        name: timetable.overdue_issue(run, site) for name, site in run.sites.items()
    }
    return _fleet_request(context.instance, due, "issue_forecasts", _ATTEMPTS)


@dg.schedule(
    job=weather_ahead,
    cron_schedule="*/5 * * * *",
    default_status=dg.DefaultScheduleStatus.RUNNING,
    description="Fetches Open-Meteo in the half hour before each site's `issue_at`.",
)
def weather_before_issue(
    context: dg.ScheduleEvaluationContext, folder: ProjectFolder
) -> dg.RunRequest | dg.SkipReason:
    run = Context(folder.open(), started=context.scheduled_execution_time.astimezone(UTC))
    due: dict[str, object] = {
        name: timetable.coming_issue(run, site) for name, site in run.sites.items()
    }
    return _fleet_request(context.instance, due, "fetch_weather", 1)


@dg.sensor(
    job=nightly_forecast,
    minimum_interval_seconds=30,
    default_status=dg.DefaultSensorStatus.RUNNING,
    description="Refreshes products issued at every step when their site's files change.",
)
def new_readings(
    context: dg.SensorEvaluationContext, folder: ProjectFolder
) -> dg.RunRequest | dg.SkipReason:
    if _unfinished(context.instance, nightly_forecast.name):
        return dg.SkipReason("Forecasts are being issued.")
    run = Context(folder.open())
    due: dict[str, object] = {
        name: timetable.new_readings(run, site) for name, site in run.sites.items()
    }
    return _fleet_request(context.instance, due, "issue_forecasts", 1)


def _request(site: str, step: timetable.Step) -> dg.RunRequest:
    tags = {SITE_TAG: site, STEP_TAG: step.key}
    if step.model:
        partition = model_partition(site, step.model)
        return dg.RunRequest(job_name=training_job(step.model), partition_key=partition, tags=tags)
    if step.kind == "forecast":
        return dg.RunRequest(
            job_name=nightly_forecast.name, run_config=night_config([site]), tags=tags
        )
    return dg.RunRequest(job_name=f"{step.kind}_site", partition_key=site, tags=tags)


def _worth_trying(instance: dg.DagsterInstance, step: timetable.Step, undone: bool) -> bool:
    """A step that failed is left alone until its inputs change. One that succeeded is only done
    again if it has been `undone`, as when a site file is changed and changed back."""
    runs = instance.get_runs(dg.RunsFilter(tags={STEP_TAG: step.key}), limit=_ATTEMPTS)
    return not runs or (undone and runs[0].is_success and len(runs) < _ATTEMPTS)


@dg.sensor(
    jobs=[job for job in JOBS if job.name not in ("replay_nights", "weather_ahead")],
    minimum_interval_seconds=10,
    default_status=dg.DefaultSensorStatus.RUNNING,
    description="Keeps the partitions in step with sites/, and takes each new or changed site, or "
    "one due for retraining, through to its forecast.",
)
def site_files(context: dg.SensorEvaluationContext, folder: ProjectFolder) -> dg.SensorResult:
    instance, run = context.instance, Context(folder.open())
    sites, broken = run.project.sites()
    changes: list[Any] = []
    for name, keys in partition_keys(run.sites, list(broken)).items():
        known = set(instance.get_dynamic_partitions(name))
        changes += (
            [dg.AddDynamicPartitionsRequest(name, sorted(keys - known))] if keys - known else []
        )
        changes += (
            [dg.DeleteDynamicPartitionsRequest(name, sorted(known - keys))] if known - keys else []
        )

    busy = {r.tags[SITE_TAG] for r in _unfinished(instance) if SITE_TAG in r.tags}
    requests: list[dg.RunRequest] = []
    for site_id in [*sites, *sorted(partition_keys({}, list(broken))["site"])]:
        if site_id in busy or len(busy) >= _SITES_AT_ONCE:
            continue
        # A broken file gets one run, which fails with its message where the user will look.
        groups = [[timetable.Step("prepare", digest(broken.get(site_id)))]]
        if site_id in sites:
            groups = timetable.pending_steps(run, sites[site_id])
        for group in groups:
            if steps := [step for step in group if _worth_trying(instance, step, site_id in sites)]:
                requests += [_request(site_id, step) for step in steps]
                busy.add(site_id)
                break
    for message in broken.values():
        context.log.debug("%s", message)
    return dg.SensorResult(requests, dynamic_partitions_requests=changes)


SCHEDULES = [nightly, weather_before_issue]
SENSORS = [site_files, new_readings]
