"""The schedules, which issue forecasts and fetch the weather at each site's own times."""

from datetime import UTC
from inspect import getdoc
from typing import Any

import dagster as dg

from pv_pipeline.orchestration.execution.run_queue import cpu_slots
from pv_pipeline.orchestration.jobs import cycle_config, nightly_forecast, weather_ahead
from pv_pipeline.orchestration.resources import ProjectFolder, served_root
from pv_pipeline.orchestration.runs import RUN_ATTEMPTS, STEP_TAG, due_runs, find_runs, in_cycles
from pv_pipeline.stages.cache import Context, digest
from pv_pipeline.stages.graph import WEATHER
from pv_pipeline.stages.operation.planner import Run, Trigger, split_sites
from pv_pipeline.stages.operation.timetable import next_forecast
from pv_pipeline.storage.project import Project

_SITES_LISTED = 50
Tick = dg.RunRequest | list[dg.RunRequest] | dg.SkipReason


def _schedule(job: dg.JobDefinition) -> Any:
    """A schedule has one time zone, but each site has its own. So it looks every five minutes."""
    on = dg.DefaultScheduleStatus.RUNNING
    return lambda function: dg.schedule(
        "*/5 * * * *", job=job, default_status=on, description=getdoc(function)
    )(function)


def request_cycle(
    instance: dg.DagsterInstance,
    job: dg.JobDefinition,
    runs: list[Run],
    attempts: int,
    **options: Any,
) -> Tick:
    """Request runs for the sites that are due and not in an unfinished run of the job.

    They are split among the CPU slots. The same planned runs get at most `attempts` runs.
    """
    if not runs:
        return dg.SkipReason("No site is due.")
    op, served = job.nodes[0].name, in_cycles(instance, job.name, [run.owner for run in runs])
    if not (due := {run.owner: run for run in runs if run.owner not in served}):
        return dg.SkipReason("The sites that are due are already in a run.")
    context, requests = Context(Project(served_root())), []
    for sites in split_sites(context, due, cpu_slots(context.project.usable_settings())):
        tags = {STEP_TAG: digest([op, {site: due[site].key for site in sites}])}
        # A previewed tick may have been launched before its time, and is then no attempt.
        since = max(filter(None, (due[site].since for site in sites)), default=None)
        earlier = [r.dagster_run for r in find_runs(instance, tags=tags, created_after=since)]
        if job is nightly_forecast and since:
            earlier = [run for run in earlier if not run.is_success]
        if len(earlier) < attempts:
            config = cycle_config(sorted(sites), op, **options)
            requests.append(dg.RunRequest(job_name=job.name, run_config=config, tags=tags))
    return requests or dg.SkipReason(f"This was already tried for {', '.join(due)}.")


def _at_tick(context: dg.ScheduleEvaluationContext, folder: ProjectFolder) -> Context:
    return Context(folder.open(), started=context.scheduled_execution_time.astimezone(UTC))


@_schedule(nightly_forecast)
def nightly(context: dg.ScheduleEvaluationContext, folder: ProjectFolder) -> Tick:
    """Issues each site's forecasts when its `issue_at` has passed in the site's time zone."""
    run = _at_tick(context, folder)
    if due := due_runs(run, Trigger.ISSUE_TIME, context.log):
        return request_cycle(context.instance, nightly_forecast, due, RUN_ATTEMPTS)
    listed = list(run.project.site_files())[:_SITES_LISTED]
    lines = [f"{name}: {next_forecast(run, run.sites.get(name))}" for name in listed]
    return dg.SkipReason("\n".join(["No site is due. The next forecasts:", *lines]))


@_schedule(weather_ahead)
def weather_before_issue(context: dg.ScheduleEvaluationContext, folder: ProjectFolder) -> Tick:
    """Fetches the weather from Open-Meteo in the half hour before each site's `issue_at`."""
    run = _at_tick(context, folder)
    due = due_runs(run, Trigger.BEFORE_ISSUE, context.log)
    failed = any(run.result(WEATHER, each.owner).problems for each in due)
    return request_cycle(context.instance, weather_ahead, due, RUN_ATTEMPTS if failed else 1)


SCHEDULES = [nightly, weather_before_issue]
