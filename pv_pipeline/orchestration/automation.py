"""What issues forecasts unattended. Everything is on from the start."""

from collections.abc import Mapping
from datetime import UTC

import dagster as dg

from pv_pipeline.orchestration.jobs import night_config, nightly_forecast, weather_ahead
from pv_pipeline.orchestration.liveness import end_lost_runs
from pv_pipeline.orchestration.pruning import KEPT_FOR, prune_runs
from pv_pipeline.orchestration.resources import ProjectFolder
from pv_pipeline.orchestration.runs import ATTEMPTS, STEP_TAG, ask_sites, attempts, unfinished
from pv_pipeline.stages import timetable
from pv_pipeline.stages.catalogue import WEATHER, outcome_of
from pv_pipeline.stages.stage import Context, digest


def _fleet_request(
    instance: dg.DagsterInstance, job: dg.JobDefinition, due: Mapping[str, object], tries: int
) -> dg.RunRequest | dg.SkipReason:
    """One run for all the sites that are due, unless that very run has been tried enough."""
    op = job.nodes[0].name
    served: set[str] = set()
    for run in unfinished(instance, job.name):
        config = run.run_config.get("ops", {}).get(op, {}).get("config", {})  # type: ignore[attr-defined]
        served.update(() if config.get("as_of") else config.get("sites") or due)
    if not due:
        return dg.SkipReason("No site is due.")
    due = {site: reason for site, reason in due.items() if site not in served}
    if not due:
        return dg.SkipReason("The sites that are due are being served.")
    key = digest([op, due])
    if len(attempts(instance, key)) >= tries:
        return dg.SkipReason(f"Already tried for {', '.join(due)}.")
    return dg.RunRequest(run_config=night_config(sorted(due), op), tags={STEP_TAG: key})


def _at_tick(context: dg.ScheduleEvaluationContext, folder: ProjectFolder) -> Context:
    return Context(folder.open(), started=context.scheduled_execution_time.astimezone(UTC))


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
    due = ask_sites(_at_tick(context, folder), timetable.overdue_issue, context.log)
    return _fleet_request(context.instance, nightly_forecast, due, ATTEMPTS)


@dg.schedule(
    job=weather_ahead,
    cron_schedule="*/5 * * * *",
    default_status=dg.DefaultScheduleStatus.RUNNING,
    description="Fetches Open-Meteo in the half hour before each site's `issue_at`.",
)
def weather_before_issue(
    context: dg.ScheduleEvaluationContext, folder: ProjectFolder
) -> dg.RunRequest | dg.SkipReason:
    run = _at_tick(context, folder)
    due = ask_sites(run, timetable.coming_issue, context.log)
    troubled = ask_sites(
        run, lambda _, site: site.id in due and outcome_of(run, site, WEATHER).problems, context.log
    )
    return _fleet_request(context.instance, weather_ahead, due, ATTEMPTS if troubled else 1)


@dg.sensor(
    job=nightly_forecast,
    minimum_interval_seconds=30,
    default_status=dg.DefaultSensorStatus.RUNNING,
    description="Refreshes products issued at every step when their site's files change.",
)
def new_readings(
    context: dg.SensorEvaluationContext, folder: ProjectFolder
) -> dg.RunRequest | dg.SkipReason:
    if unfinished(context.instance, nightly_forecast.name):
        return dg.SkipReason("Forecasts are being issued.")
    due = ask_sites(Context(folder.open()), timetable.new_readings, context.log)
    return _fleet_request(context.instance, nightly_forecast, due, 1)


@dg.sensor(
    minimum_interval_seconds=15,
    default_status=dg.DefaultSensorStatus.RUNNING,
    description="Fails each run whose process has died, so that it frees its slot and is retried.",
)
def lost_runs(context: dg.SensorEvaluationContext, folder: ProjectFolder) -> dg.SkipReason:
    lost = end_lost_runs(context.instance, folder.open())
    return dg.SkipReason(f"Ended {', '.join(lost)}." if lost else "No run is lost.")


@dg.sensor(
    minimum_interval_seconds=3600,
    default_status=dg.DefaultSensorStatus.RUNNING,
    description=f"Deletes runs older than {KEPT_FOR.days} days, but none that holds a partition's "
    "latest materialization or failure.",
)
def old_runs(context: dg.SensorEvaluationContext, folder: ProjectFolder) -> dg.SkipReason:
    return dg.SkipReason(f"Deleted {prune_runs(context.instance, folder.open())} runs.")
