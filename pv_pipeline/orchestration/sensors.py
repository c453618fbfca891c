"""The schedules and sensors, which launch what is due and keep the run history in order."""

import json
import time
from collections.abc import Callable
from datetime import UTC
from functools import partial
from inspect import getdoc
from itertools import count, groupby
from typing import Any

import dagster as dg

from pv_pipeline.core.errors import PipelineError, describe
from pv_pipeline.orchestration.execution.run_queue import cpu_slots
from pv_pipeline.orchestration.jobs import (
    REPORT_JOB,
    SITE_JOBS,
    catch_up_pushes,
    cycle_config,
    nightly_forecast,
    plan_grid,
    request_for,
    weather_ahead,
)
from pv_pipeline.orchestration.partitions import set_model_partitions, set_partitions
from pv_pipeline.orchestration.resources import ProjectFolder, served_root
from pv_pipeline.orchestration.runs import (
    RUN_ATTEMPTS,
    SITE_TAG,
    STEP_TAG,
    busy_sites,
    delete_placeholders,
    due_runs,
    end_lost_runs,
    find_runs,
    in_cycles,
    prune_runs,
    unfinished,
)
from pv_pipeline.outputs.push import has_unsent
from pv_pipeline.sites.loading import is_valid_id
from pv_pipeline.sites.source_kinds import file_states
from pv_pipeline.stages.cache import Context, digest
from pv_pipeline.stages.graph import WEATHER
from pv_pipeline.stages.ingestion.remote_fetches import poll_sources
from pv_pipeline.stages.operation.health import notify
from pv_pipeline.stages.operation.planner import Run, Trigger, next_forecast, split_sites
from pv_pipeline.storage.project import Project

_SITES_LISTED = 50
Tick = dg.RunRequest | list[dg.RunRequest] | dg.SkipReason

# This keeps a tick short when hundreds of sites are added at once.
_SITES_AT_ONCE = 25
# In a large project, a tick examines this many sites in turn, besides those that just changed.
_SITES_A_TICK = 50
_JUST_CHANGED_SECONDS = 120
# Looking for new readings may take at most this share of one core.
_LARGEST_TIME_SHARE = 0.1
_SECONDS_BETWEEN_ATTEMPTS = 3600
_SECONDS_BETWEEN_REPORTS = 3600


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


def _sensor(seconds: int, **targets: Any) -> Any:
    on = dg.DefaultSensorStatus.RUNNING
    return lambda function: dg.sensor(
        minimum_interval_seconds=seconds, default_status=on, description=getdoc(function), **targets
    )(function)


def _may_attempt(instance: dg.DagsterInstance, step: Run) -> bool:
    """Allow three attempts with the same inputs. After a failure, the next waits for an hour.

    After a success it does not wait: the work was undone, as when a site file is changed back.
    """
    earlier = find_runs(instance, RUN_ATTEMPTS, tags={STEP_TAG: step.key})
    if not earlier or len(earlier) >= RUN_ATTEMPTS:
        return not earlier
    age = time.time() - earlier[0].create_timestamp.timestamp()
    return earlier[0].dagster_run.is_success or age > _SECONDS_BETWEEN_ATTEMPTS


def _next_runs(instance: dg.DagsterInstance, due: list[Run]) -> list[Run]:
    """Return a site's first run that may be attempted. Its models are trained side by side."""
    for _, group in groupby(due, lambda run: run.kind == "train" or run):
        if allowed := [run for run in group if _may_attempt(instance, run)]:
            return allowed
    return []


def _request(run: Run) -> dg.RunRequest:
    return request_for(run, {SITE_TAG: run.owner, STEP_TAG: run.key})


_turns = count()


def _in_turn(run: Context, instance: dg.DagsterInstance) -> set[str]:
    """Return the sites to examine now, so that a tick's work does not grow with the project."""
    files, since = run.project.site_files(), time.time() - _JUST_CHANGED_SECONDS
    turns = -(-len(files) // _SITES_A_TICK)
    if turns < 2:
        return set(files)
    recent = find_runs(instance, 2 * _SITES_AT_ONCE)
    ran = [r.dagster_run.tags.get(SITE_TAG, "") for r in recent if (r.end_time or 0) > since]
    edited = [name for name, _, ns in file_states([*files.values()]) if ns / 1e9 > since]
    edited = [name.rpartition(".")[0] for name in edited[:_SITES_A_TICK]]
    return {*list(files)[next(_turns) % turns :: turns], *ran, *edited}


@_sensor(jobs=[*SITE_JOBS, nightly_forecast], seconds=5)
def site_files(context: dg.SensorEvaluationContext, folder: ProjectFolder) -> dg.SensorResult:
    """Launches the next run that a site needs when it is new, changed or due for retraining.

    It also keeps one partition for each file in sites/, and one for each grid and model.
    """
    instance, run = context.instance, Context(folder.open())
    valid, broken = run.project.sites()
    # A broken site file keeps its partition, because its error is shown there.
    set_partitions(instance, "site", {*run.sites, *filter(is_valid_id, broken)})
    set_partitions(instance, "grid", set(run.grids))
    set_model_partitions(instance, run)

    # A file that breaks gets one run, which fails with its message where the user will look.
    # A file that is fixed gets a run that clears the failure.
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

    examined = _in_turn(run, instance)
    for site_id in (name for name in run.sites if name in examined and name not in broken):
        if site_id not in busy and len(busy) < _SITES_AT_ONCE:
            due = _next_runs(instance, due_runs(run, Trigger.CHANGES, context.log, [site_id]))
            requests += [_request(each) for each in due]
            busy.update(each.owner for each in due)
    # A simulation waits for its sites, whose backtests may be about to change.
    simulated = {
        each.tags.get("dagster/partition") for each in unfinished(instance, "evaluate_grid")
    }
    members = {grid: {site.id for site in sites} for grid, sites in run.grids.items()}
    grids = [
        g for g, ids in members.items() if ids & examined and not ids & busy and g not in simulated
    ]
    due = due_runs(run, Trigger.CHANGES, context.log, [], grids)
    requests += [request_for(d, {STEP_TAG: d.key}) for d in due if _may_attempt(instance, d)]
    errors = list(broken.values())
    files: list[Callable[[], object]] = [partial(run.project.grid_file, grid) for grid in grids]
    for read in (run.project.settings, *files):
        try:
            read()
        except (PipelineError, OSError) as error:
            errors.append(describe(error))
    reason = " ".join(errors) or ("Sites are in runs." if busy else "Nothing is pending.")
    return dg.SensorResult(requests, None if requests else reason, json.dumps(faults))


@_sensor(jobs=[nightly_forecast, plan_grid], seconds=1)
def new_readings(context: dg.SensorEvaluationContext, folder: ProjectFolder) -> Tick:
    """Issues the products that have no `issue_at` again when their site's data files change.

    It plans a grid again when its readings, its state or its grid file are new. It also asks URL
    and SQL sources for new data, in the background.
    """
    run, began = Context(folder.open()), time.time()
    if 0 < float(context.cursor or 0) - began < _SECONDS_BETWEEN_ATTEMPTS:
        return dg.SkipReason("The last look at the files took long, so this one waits.")
    for site in run.sites.values():
        try:
            poll_sources(run, site)
        except (PipelineError, OSError) as error:
            context.log.warning("%s: %s", site.id, describe(error))
    instance = context.instance
    served = in_cycles(instance, "nightly_forecast", run.sites)
    due = due_runs(run, Trigger.NEW_DATA, context.log, run.sites.keys() - served)
    tick = request_cycle(instance, nightly_forecast, due, 1, fetch=False)
    requests = tick if isinstance(tick, list) else []
    # A forecast's run ends with the plan of its grid.
    served.update(each.owner for each in due if requests)
    taken = {run.sites[name].grid for name in served if name in run.sites}
    grids = run.grids.keys() - taken - in_cycles(instance, "plan_grid", run.grids)
    for each in due_runs(run, Trigger.NEW_DATA, context.log, [], sorted(grids)):
        if not find_runs(instance, 1, tags=(tags := {STEP_TAG: each.key})):
            requests.append(request_for(each, tags))
    if (seconds := time.time() - began) > 1:
        context.update_cursor(str(began + seconds / _LARGEST_TIME_SHARE))
    return requests or tick


@_sensor(job=REPORT_JOB, seconds=10)
def fresh_report(context: dg.SensorEvaluationContext) -> Tick:
    """Rewrites the report after the nightly forecast, after new scores and after a new plan.

    Other forecasts reach the report within an hour.
    """
    instance = context.instance
    # The time of the last attempt counts, so a report that failed also waits for new results.
    last = find_runs(instance, 1, job_name="write_report")
    tried = (last[0].start_time or last[0].create_timestamp.timestamp()) if last else 0

    def is_newer(asset: str) -> bool:
        event = instance.get_latest_materialization_event(dg.AssetKey(asset))
        return event is not None and event.timestamp > tried

    def has_forecast(tags: dict[str, Any]) -> bool:
        latest = find_runs(instance, 1, job_name="nightly_forecast", tags=tags)
        return any((record.end_time or 0) > tried for record in latest)

    has_plan = is_newer("dispatch_plans") or is_newer("dispatch_scores")
    if last and not (has_plan or is_newer("scores") or is_newer("forecasts")):
        return dg.SkipReason("Nothing is newer than the report.")
    if unfinished(instance, "write_report"):
        return dg.SkipReason("The report is being written.")
    overdue = time.time() - tried >= _SECONDS_BETWEEN_REPORTS
    # When many sites are added at once, the report waits for the last of them.
    after_sites = not busy_sites(instance) and (
        is_newer("scores") or has_forecast({"dagster/sensor_name": "site_files"})
    )
    if overdue or has_plan or after_sites or has_forecast({"dagster/schedule_name": "nightly"}):
        return dg.RunRequest()
    return dg.SkipReason("The report will follow within the hour.")


@_sensor(seconds=15)
def lost_runs(context: dg.SensorEvaluationContext, folder: ProjectFolder) -> dg.SkipReason:
    """Fails each run whose process has died, so that its slot is free and Dagster retries it.

    It also replaces each exported forecast file that was open in another program until now.
    """
    project = folder.open()
    # This test avoids importing pandas into the code server.
    if any(project.warehouse.glob("latest/*/*.pending")):
        from pv_pipeline.outputs.latest import catch_up_exports

        catch_up_exports(project)
    lost = end_lost_runs(context.instance, project)
    return dg.SkipReason(f"Ended {', '.join(lost)}." if lost else "No run is lost.")


@_sensor(seconds=60)
def old_runs(context: dg.SensorEvaluationContext, folder: ProjectFolder) -> dg.SkipReason:
    """Deletes runs older than 30 days, unless they hold the latest state of a partition.

    After a backfill, it also deletes the runs of the models that no site file asked for.
    """
    seen = delete_placeholders(context.instance, json.loads(context.cursor or "{}"))
    context.update_cursor(json.dumps(seen))
    return dg.SkipReason(f"Deleted {prune_runs(context.instance, folder.open())} old runs.")


@_sensor(seconds=300)
def alerts(context: dg.SensorEvaluationContext, folder: ProjectFolder) -> dg.SkipReason:
    """Posts new alerts, such as failed training, and earlier undelivered ones to the webhook."""
    if error := notify(Context(folder.open())):
        context.log.warning("%s", error)
    return dg.SkipReason(error or "No alert is waiting to be sent.")


@_sensor(job=catch_up_pushes, seconds=300)
def unsent_forecasts(context: dg.SensorEvaluationContext, folder: ProjectFolder) -> Tick:
    """Pushes the forecasts that a destination lacks, as after an outage."""
    run = Context(folder.open())
    try:
        unsent = has_unsent(run.project, run.sites)
    except PipelineError as error:
        return dg.SkipReason(str(error))
    if not unsent or unfinished(context.instance, "catch_up_pushes"):
        return dg.SkipReason("Forecasts are being pushed." if unsent else "Nothing is unsent.")
    return dg.RunRequest()


SENSORS = [site_files, new_readings, fresh_report, lost_runs, old_runs, alerts, unsent_forecasts]
