"""Jobs. One cannot span `site` and `site × model`, so a site's pipeline is three in a row."""

from datetime import datetime, timedelta
from typing import Any

import dagster as dg

from pv_pipeline.models.registry import MODELS
from pv_pipeline.orchestration.assets import QUEUE_TAG
from pv_pipeline.orchestration.partitions import DAYS
from pv_pipeline.orchestration.resources import ProjectFolder, RunContext, plain_failures
from pv_pipeline.stages import catalogue as stages
from pv_pipeline.stages.stage import Stage

# The run queue's limits and order go by these tags.
WORK_TAG = "pv_pipeline/work"
_BULK = {WORK_TAG: "bulk"}
_URGENT = {WORK_TAG: "forecast", "dagster/priority": "10"}


def _asset_job(name: str, assets: list[str] | tuple[Stage, ...], description: str) -> Any:
    names = [asset if isinstance(asset, str) else asset.name for asset in assets]
    return dg.define_asset_job(name, names, description=description, run_tags=_BULK)


def training_job(model: str) -> str:
    return "train_networks" if MODELS[model].network else "train_models"


class NightConfig(dg.Config):
    """No sites means all of them. `as_of` is an ISO time with its offset."""

    sites: list[str] = []  # noqa: RUF012
    as_of: str | None = None
    new_data: bool = True


def _night(
    context: RunContext,
    folder: ProjectFolder,
    sites: list[str],
    steps: tuple[Stage, ...],
    **when: datetime | None,
) -> dict[str, Any]:
    """One run for the whole fleet: a process for each site would cost more than its work."""
    from pv_pipeline.orchestration.events import log_outcome
    from pv_pipeline.stages.night import run_night

    with plain_failures():
        run = folder.context(context, **when)
        night = run_night(
            run,
            sites or list(run.project.site_files()),
            lambda grid, outcome: log_outcome(context, run.project, "net_load", grid, outcome),
            steps,
        )
    for owner, messages in night.problems.items():
        context.log.warning("%s: %s", owner, " ".join(messages))
    return vars(night)


def _raise_failures(night: dict[str, Any]) -> None:
    lines = [
        message if owner in message else f"{owner}: {message}"
        for owner, messages in night["failures"].items()
        for message in dict.fromkeys(messages)
    ]
    if lines:
        raise dg.Failure("\n".join(lines), allow_retries=False)


@dg.op(tags={QUEUE_TAG: "cpu"})
def issue_forecasts(
    context: dg.OpExecutionContext, config: NightConfig, folder: ProjectFolder
) -> None:
    steps = (*(stages.NEW_DATA if config.new_data else ()), *stages.PUBLICATION)
    as_of = datetime.fromisoformat(config.as_of) if config.as_of else None
    _raise_failures(_night(context, folder, config.sites, steps, as_of=as_of))


@dg.op(tags={QUEUE_TAG: "cpu"})
def fetch_weather(
    context: dg.OpExecutionContext, config: NightConfig, folder: ProjectFolder
) -> None:
    _raise_failures(_night(context, folder, config.sites, (stages.WEATHER,)))


@dg.job(
    run_tags=_URGENT,
    description="New data in and forecasts out, for many sites at once. No training.",
)
def nightly_forecast() -> None:
    issue_forecasts()


@dg.job(
    run_tags=_URGENT,
    description="Fetches the weather shortly before an issue time, so it is known by then.",
)
def weather_ahead() -> None:
    fetch_weather()


@dg.asset(
    partitions_def=DAYS,
    group_name="forecasting",
    deps=[dg.AssetDep("champion", partition_mapping=dg.AllPartitionMapping())],
    op_tags={QUEUE_TAG: "cpu"},
    description="Backfill this to replay missed days (UTC) with what was known then.",
)
def replayed_nights(
    context: dg.AssetExecutionContext, folder: ProjectFolder
) -> dg.MaterializeResult:
    start, end = context.partition_time_window
    steps = (*stages.NEW_DATA, *stages.PUBLICATION)
    night = _night(context, folder, [], steps, since=start, as_of=end - timedelta(seconds=1))
    _raise_failures(night)
    return dg.MaterializeResult(metadata={"sites on a fallback": len(night["fallbacks"])})


JOBS = [
    _asset_job(
        "prepare_site",
        stages.PREPARATION,
        "Reads and cleans a site's data, and fixes what its models learn from.",
    ),
    _asset_job("train_models", ["models"], "Trains one model at one site."),
    _asset_job("train_networks", ["networks"], "Trains one network at one site."),
    _asset_job(
        "evaluate_site",
        stages.EVALUATION,
        "Chooses a site's champion, then backtests and scores every model.",
    ),
    _asset_job("replay_nights", ["replayed_nights"], "Replays a missed day for every site."),
    nightly_forecast,
    weather_ahead,
]
