"""The report: its asset, its job, and the sensor that keeps it fresh."""

import os
import time
from typing import Any

import dagster as dg

from pv_pipeline.orchestration.report_server import URL_VARIABLE
from pv_pipeline.orchestration.resources import ProjectFolder, plain_failures
from pv_pipeline.orchestration.runs import busy_sites, unfinished

_SECONDS_BETWEEN_REPORTS = 3600


class ReportConfig(dg.Config):
    """`en` or `es`. Without it, the language in settings.yaml."""

    language: str | None = None


def report_config(language: str | None) -> dict[str, Any]:
    return dg.RunConfig({"report": ReportConfig(language=language)}).to_config_dict()


def report_asset() -> dg.AssetsDefinition:
    # The link belongs to the definition, not to a run, so it follows the port that `ui` has now.
    url = os.environ.get(URL_VARIABLE)
    link = f" [Open the report]({url})." if url else ""

    @dg.asset(
        group_name="reporting",
        deps=["forecasts", "net_load", "scores", "comparisons", "live_scores"],
        description=f"Forecasts, reserve and scores, as HTML.{link}",
        metadata={"open": dg.MetadataValue.url(url)} if url else None,
        kinds={"plotly"},
    )
    def report(
        context: dg.AssetExecutionContext, config: ReportConfig, folder: ProjectFolder
    ) -> dg.MaterializeResult:
        from pv_pipeline.reports.building import write_report

        with plain_failures():
            run = folder.context(context)
            path = write_report(run.project, config.language, run.say)
        return dg.MaterializeResult(metadata={"file": dg.MetadataValue.path(path)})

    return report


REPORT_JOB = dg.define_asset_job(
    "write_report",
    ["report"],
    description="Writes the HTML report.",
    run_tags={"dagster/priority": "5"},
)


def _last_made(instance: dg.DagsterInstance, asset: str) -> float:
    event = instance.get_latest_materialization_event(dg.AssetKey(asset))
    return event.timestamp if event else 0


def _latest_run(instance: dg.DagsterInstance, **filters: Any) -> dg.RunRecord | None:
    return next(iter(instance.get_run_records(dg.RunsFilter(**filters), limit=1)), None)


def _forecast_since(instance: dg.DagsterInstance, moment: float, tag: str, value: str) -> bool:
    run = _latest_run(instance, job_name="nightly_forecast", tags={tag: value})
    return run is not None and (run.end_time or 0) > moment


@dg.sensor(
    job=REPORT_JOB,
    minimum_interval_seconds=30,
    default_status=dg.DefaultSensorStatus.RUNNING,
    description="Rewrites the report after the nightly forecast and after new scores. Forecasts "
    "issued at every step rewrite it once an hour.",
)
def fresh_report(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
    instance = context.instance
    last = _latest_run(instance, job_name=REPORT_JOB.name)
    # Counted from the last attempt, so a report that fails waits for news like any other.
    tried = (last.start_time or last.create_timestamp.timestamp()) if last else 0
    scored = _last_made(instance, "scores")
    if max(scored, _last_made(instance, "forecasts")) <= tried:
        return dg.SkipReason("Nothing is newer than the report.")
    if unfinished(instance, REPORT_JOB.name):
        return dg.SkipReason("The report is being written.")
    overdue = time.time() - tried >= _SECONDS_BETWEEN_REPORTS
    after_night = _forecast_since(instance, tried, "dagster/schedule_name", "nightly")
    # When many sites are added at once, the report waits for the last of them.
    after_sites = not busy_sites(instance) and (
        scored > tried or _forecast_since(instance, tried, "dagster/sensor_name", "site_files")
    )
    if overdue or after_night or after_sites:
        return dg.RunRequest()
    return dg.SkipReason("The report will follow within the hour.")
