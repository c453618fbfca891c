"""Jobs. One cannot span `site` and `site × model`, so a site's pipeline is three in a row."""

from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import dagster as dg

from pv_pipeline.models.registry import MODELS
from pv_pipeline.orchestration.partitions import DAYS, LINEAGE_ONLY
from pv_pipeline.orchestration.resources import ProjectFolder, RunContext, naming, plain_failures
from pv_pipeline.stages import catalogue as stages
from pv_pipeline.stages.stage import Outcome, Stage, now


def _asset_job(name: str, assets: list[str] | tuple[Stage, ...], description: str) -> Any:
    names = [asset if isinstance(asset, str) else asset.name for asset in assets]
    return dg.define_asset_job(name, names, description=description)


def training_job(model: str) -> str:
    return "train_networks" if MODELS[model].network else "train_models"


class NightConfig(dg.Config):
    """No sites means all of them. `as_of` is an ISO time with its offset."""

    sites: list[str] = []  # noqa: RUF012
    as_of: str | None = None
    new_data: bool = True


def night_config(sites: list[str], op: str = "issue_forecasts", **options: Any) -> dict[str, Any]:
    return dg.RunConfig({op: NightConfig(sites=sites, **options)}).to_config_dict()


def _night(
    context: RunContext,
    folder: ProjectFolder,
    sites: list[str],
    steps: tuple[Stage, ...],
    **when: datetime | None,
) -> dict[str, Any]:
    """One run for the whole fleet: a process for each site would cost more than its work."""
    from pv_pipeline.orchestration.events import confirm_unaffected, log_outcome
    from pv_pipeline.stages.night import run_night

    with plain_failures():
        run = folder.context(context, **when)
        sites, done, report = sites or list(run.project.site_files()), set(), run.on_refresh

        def on_refresh(stage: Stage, site: str, outcome: Outcome) -> None:
            done.add((site, stage.name))
            report(stage, site, outcome)

        run.on_refresh = on_refresh
        night = run_night(
            run,
            sites,
            lambda grid, outcome: log_outcome(context, run.project, "net_load", grid, outcome),
            steps,
        )
        confirm_unaffected(context, run, steps, done)
    for owner, messages in night.problems.items():
        context.log.warning("%s: %s", owner, " ".join(messages))
    return vars(night)


def _raise_failures(night: dict[str, Any]) -> None:
    lines = [
        naming(owner, message)
        for owner, messages in night["failures"].items()
        for message in dict.fromkeys(messages)
    ]
    if lines:
        raise dg.Failure("\n".join(lines), allow_retries=False)


def _past(text: str | None) -> datetime | None:
    if not text:
        return None
    with suppress(ValueError):
        if (moment := datetime.fromisoformat(text)).tzinfo and moment <= now():
            return moment
    raise dg.Failure(
        f"as_of: '{text}' is not a past time with an offset, like 2024-03-01T06:00-06:00.",
        allow_retries=False,
    )


@dg.op
def issue_forecasts(
    context: dg.OpExecutionContext, config: NightConfig, folder: ProjectFolder
) -> None:
    steps = (*(stages.NEW_DATA if config.new_data else ()), *stages.PUBLICATION)
    _raise_failures(_night(context, folder, config.sites, steps, as_of=_past(config.as_of)))


@dg.op
def fetch_weather(
    context: dg.OpExecutionContext, config: NightConfig, folder: ProjectFolder
) -> None:
    _raise_failures(_night(context, folder, config.sites, (stages.WEATHER,)))


@dg.job(
    description="New data in and forecasts out, for many sites at once. No training.",
)
def nightly_forecast() -> None:
    issue_forecasts()


@dg.job(
    description="Fetches the weather shortly before an issue time, so it is known by then.",
)
def weather_ahead() -> None:
    fetch_weather()


@dg.asset(
    partitions_def=DAYS,
    group_name="forecasting",
    deps=[dg.AssetDep("champion", partition_mapping=LINEAGE_ONLY)],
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


SITE_JOBS = [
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
]
JOBS = [
    *SITE_JOBS,
    _asset_job("replay_nights", ["replayed_nights"], "Replays a missed day for every site."),
    nightly_forecast,
    weather_ahead,
]
