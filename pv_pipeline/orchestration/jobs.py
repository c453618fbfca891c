"""The jobs. One job cannot mix `site` with `site × model` partitions, so a site needs several."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any

import dagster as dg

from pv_pipeline.models.registry import is_network
from pv_pipeline.orchestration.events import RunContext
from pv_pipeline.orchestration.partitions import model_partition
from pv_pipeline.orchestration.resources import ProjectFolder, with_owner
from pv_pipeline.outputs.push import push_forecasts
from pv_pipeline.stages import graph as stages
from pv_pipeline.stages.cache import Step, now
from pv_pipeline.stages.operation.cycle import CycleResult, run_steps
from pv_pipeline.stages.operation.planner import Run


class CycleConfig(dg.Config):
    """An empty `sites` means all sites. `as_of` is a past time in ISO format, with its offset.

    Without `fetch`, URL and SQL sources are not asked, and what they gave before is read.
    """

    sites: list[str] = []  # noqa: RUF012
    as_of: str | None = None
    new_data: bool = True
    fetch: bool = True


def cycle_config(sites: list[str], op: str = "issue_forecasts", **options: Any) -> dict[str, Any]:
    """Return the run config of a forecast cycle. `options` are further `CycleConfig` fields."""
    return dg.RunConfig({op: CycleConfig(sites=sites, **options)}).to_config_dict()


def request_for(run: Run, tags: dict[str, str]) -> dg.RunRequest:
    """Return the request that carries out a planned run."""
    request = partial(dg.RunRequest, tags=tags)
    if run.model:
        key = model_partition(run.owner, run.model)
        return request(job_name=training_job(run.model), partition_key=key)
    if run.kind == "forecast":
        return request(job_name="nightly_forecast", run_config=cycle_config([run.owner]))
    if run.kind == "plan":
        config = dg.RunConfig({"plan_grids": GridConfig(grids=[run.owner])})
        return request(job_name="plan_grid", run_config=config.to_config_dict())
    job = "evaluate_grid" if run.kind == "simulate" else f"{run.kind}_site"
    return request(job_name=job, partition_key=run.owner)


def training_job(model: str) -> str:
    """Return the name of the job that trains a model."""
    return "train_networks" if is_network(model) else "train_models"


def run_sites(
    context: RunContext,
    folder: ProjectFolder,
    sites: list[str],
    steps: tuple[Step, ...],
    grids: Sequence[str] = (),
    **options: Any,
) -> CycleResult:
    """Run stages for many sites in this one run, and fail the run at its end if any site failed.

    A process for each site would take longer to start than the site's work takes.
    An empty `sites` means all sites, or those of `grids`. `options` are fields of the `Context`.
    """
    with folder.stages(context, **options) as (run, recorder):
        recorder.is_routine = bool(grids) or stages.FORECASTS in steps
        members = [site.id for grid in grids for site in run.grids.get(grid, ())]
        cycle = run_steps(
            run, members if grids else sites or list(run.project.site_files()), steps, grids
        )
    fail_with(context, cycle)
    return cycle


def fail_with(context: RunContext, cycle: CycleResult) -> None:
    """Log a cycle's problems, and fail the run if a site or a grid has failed."""
    for owner, messages in cycle.problems.items():
        context.log.warning("%s: %s", owner, " ".join(messages))
    if lines := [with_owner(owner, m) for owner, some in cycle.failures.items() for m in some]:
        raise dg.Failure("\n".join(dict.fromkeys(lines)), allow_retries=False)


def _past_time(text: str) -> datetime:
    with suppress(ValueError):
        if (moment := datetime.fromisoformat(text)).tzinfo and moment <= now():
            return moment
    raise dg.Failure(
        f"as_of: '{text}' is not a past time with an offset, like 2024-03-01T06:00-06:00.",
        allow_retries=False,
    )


@dg.op
def issue_forecasts(
    context: dg.OpExecutionContext, config: CycleConfig, folder: ProjectFolder
) -> None:
    """Read the new data, issue the forecasts, and score the earlier forecasts."""
    steps = (*(stages.NEW_DATA if config.new_data else ()), *stages.PUBLICATION)
    as_of = _past_time(config.as_of) if config.as_of else None
    run_sites(context, folder, config.sites, steps, as_of=as_of, fetch=config.fetch)


@dg.op
def fetch_weather(
    context: dg.OpExecutionContext, config: CycleConfig, folder: ProjectFolder
) -> None:
    """Fetch and store the latest weather forecasts."""
    run_sites(context, folder, config.sites, (stages.WEATHER,))


class GridConfig(dg.Config):
    """The names of some grids."""

    grids: list[str]


@dg.op
def plan_grids(context: dg.OpExecutionContext, config: GridConfig, folder: ProjectFolder) -> None:
    """Read the grids' new readings, and plan their gensets again."""
    steps: tuple[Step[Any], ...] = (stages.READINGS, stages.OBSERVATIONS, *stages.GRID_STEPS)
    run_sites(context, folder, [], steps, config.grids, fetch=False)


@dg.job
def plan_grid() -> None:
    """Plans a grid again from its newest readings, state and grid file. It issues no forecast."""
    plan_grids()


@dg.op
def send_unsent(context: dg.OpExecutionContext, folder: ProjectFolder) -> None:
    """Push the forecasts that have not arrived. A destination that fails gives a warning."""
    with folder.stages(context) as (run, _):
        for problem in push_forecasts(run.project, run.sites, run.started, run.progress):
            context.log.warning("%s", problem)


@dg.job
def catch_up_pushes() -> None:
    """Sends each destination under `push` in settings.yaml the forecasts that it lacks."""
    send_unsent()


@dg.job
def nightly_forecast() -> None:
    """Reads new data and issues forecasts for many sites in one run. It trains no model."""
    issue_forecasts()


@dg.job
def weather_ahead() -> None:
    """Fetches the weather shortly before an issue time, so that it is known by then."""
    fetch_weather()


def _asset_job(name: str, assets: list[str] | tuple[Step, ...], text: str, **more: Any) -> Any:
    names = [asset if isinstance(asset, str) else asset.name for asset in assets]
    return dg.define_asset_job(name, names, description=text, **more)


SITE_JOBS = [
    _asset_job("prepare_site", stages.PREPARATION, "Reads and cleans a site's data for training."),
    _asset_job("train_models", ["models"], "Trains one model at one site."),
    _asset_job("train_networks", ["networks"], "Trains one network at one site."),
    _asset_job("evaluate_site", stages.EVALUATION, "Chooses a site's champion, and scores it."),
    _asset_job("evaluate_grid", stages.GRID_EVALUATION, "Simulates what a grid's plans save."),
]
REPORT_JOB = _asset_job(
    "write_report", ["report"], "Writes the HTML report.", run_tags={"dagster/priority": "5"}
)
REPLAY_JOB = _asset_job("replay_nights", ["replayed_nights"], "Replays a day for every site.")
JOBS = [
    *SITE_JOBS,
    REPORT_JOB,
    REPLAY_JOB,
    nightly_forecast,
    weather_ahead,
    plan_grid,
    catch_up_pushes,
]
