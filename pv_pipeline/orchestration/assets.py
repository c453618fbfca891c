"""The assets. Each one runs a stage for one partition and reports the result to Dagster."""

import os
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any

import dagster as dg

from pv_pipeline.orchestration import partitions
from pv_pipeline.orchestration.events import materialize_result
from pv_pipeline.orchestration.jobs import fail_with, run_sites
from pv_pipeline.orchestration.partitions import external_assets, parents
from pv_pipeline.orchestration.resources import REPORT_URL_VARIABLE, ProjectFolder
from pv_pipeline.orchestration.runs import EXTRA_MODEL_TAG, PLACEHOLDER_VERSION, RETRAIN_TAG
from pv_pipeline.stages import graph as stages
from pv_pipeline.stages.cache import Step
from pv_pipeline.stages.operation.cycle import run_step, run_steps
from pv_pipeline.stages.operation.health import status_of
from pv_pipeline.stages.operation.mending import refresh_mending
from pv_pipeline.storage.owner_status import OVERDUE_AFTER
from pv_pipeline.storage.schemas import SCHEMAS

# The link belongs to the definitions and not to a run, so it has the port that is served now.
_URL = os.environ.get(REPORT_URL_VARIABLE)
_LINK = {"open": dg.MetadataValue.url(_URL)} if _URL else {}
_ON_PAGES = ("forecasts", "net_load", "dispatch_plans", "scores")
_DAILY = dg.FreshnessPolicy.time_window(fail_window=OVERDUE_AFTER)
_NOT_REQUESTED = "The site file does not ask for this model, so it was not trained."


def _options(
    name: str,
    keys: dg.PartitionsDefinition,
    description: str | None = None,
    checks: Mapping[str, str] = {},
    table: str | None = None,
) -> dict[str, Any]:
    specs = [
        dg.AssetCheckSpec(check, asset=name, description=text, partitions_def=keys)
        for check, text in checks.items()
    ]
    schema = SCHEMAS[table or name]
    columns = [dg.TableColumn(column, *described) for column, described in schema.columns.items()]
    return {
        "name": name,
        "partitions_def": keys,
        "description": description or schema.description,
        "check_specs": specs,
        "kinds": {"parquet", "duckdb"},
        "freshness_policy": _DAILY if name == stages.FORECASTS.name else None,
        "metadata": {
            **(_LINK if name in _ON_PAGES else {}),
            "dagster/column_schema": dg.TableSchema(columns),
            "dagster/table_name": table or name,
        },
    }


def _dependency(step: Step[Any], parent: str) -> dg.AssetDep:
    """Return an edge of the graph. Along a loose one, new data leaves the reader up to date.

    A night records only its forecast, which must not make `live_scores` look out of date.
    """
    reads = [each for each in step.inputs if each.name == parent]
    of_grid = step.owner == "grid" and all(r.scope == "grid" or not r.tracked for r in reads)
    loose = of_grid or parent == stages.FORECASTS.name
    return dg.AssetDep(parent, partition_mapping=partitions.LINEAGE_ONLY if loose else None)


def _site_asset(stage: Step, group: str, description: str | None = None, **more: str) -> Any:
    @dg.asset(
        **_options(stage.name, partitions.SITES, description, stage.checks, **more),
        group_name=group,
        deps=[_dependency(stage, name) for name in parents(stage)],
        code_version=stage.code_version,
    )
    def site_asset(context: dg.AssetExecutionContext, folder: ProjectFolder) -> Iterator[Any]:
        options = {
            "retrain": RETRAIN_TAG in context.run.tags,
            "new_data": stage in stages.PREPARATION,
        }
        with folder.stages(context, **options) as (run, _):
            site = run.project.site(context.partition_key)
            try:
                result = run_step(run, stage, site)
            finally:
                status_of(run, site.id, store=True)
            yield materialize_result(context, run, stage, site.id, result)
            if stage is stages.FORECASTS and site.grid:
                fail_with(context, run_steps(run, [], stages.GRID_STEPS, [site.grid]))

    return site_asset


def _training_asset(name: str, library: str, description: str) -> Any:
    keys = partitions.site_by_model(network=name == "networks")
    options = _options(name, keys, description, table="model_versions")
    options["kinds"] = {library}

    @dg.asset(
        **options,
        group_name="training",
        deps=parents(stages.TRAINING),
        code_version=stages.TRAINING.code_version,
        output_required=False,
    )
    def training_asset(context: dg.AssetExecutionContext, folder: ProjectFolder) -> Iterator[Any]:
        key, tags = context.multi_partition_key.keys_by_dimension, context.run.tags
        with folder.stages(context) as (run, _):
            site, model = run.project.site(key["site"]), key["model"]
            if EXTRA_MODEL_TAG in tags or model in partitions.requested_models(run, site):
                result = refresh_mending(step := stages.training(model), run, site)
                yield materialize_result(context, run, step, site.id, result)
            elif "dagster/backfill" in tags:
                # A backfill runs the champion only after every partition has a materialization.
                # The `old_runs` sensor deletes this placeholder when the backfill has ended.
                version = dg.DataVersion(PLACEHOLDER_VERSION)
                yield dg.MaterializeResult(metadata={"notes": _NOT_REQUESTED}, data_version=version)
            else:
                context.log.warning(_NOT_REQUESTED)

    return training_asset


def _grid_asset(stage: Step) -> Any:
    @dg.asset(
        **_options(stage.name, partitions.GRIDS, checks=stage.checks),
        group_name="forecasting",
        deps=[_dependency(stage, name) for name in parents(stage)],
        code_version=stage.code_version,
    )
    def grid_asset(
        context: dg.AssetExecutionContext, folder: ProjectFolder
    ) -> dg.MaterializeResult:
        with folder.stages(context) as (run, _):
            grid = context.partition_key
            try:
                return materialize_result(context, run, stage, grid, run_step(run, stage, grid))
            finally:
                status_of(run, grid, is_grid=True, store=True)

    return grid_asset


@dg.asset(
    partitions_def=partitions.DAYS,
    group_name="forecasting",
    deps=[dg.AssetDep("champion", partition_mapping=partitions.LINEAGE_ONLY)],
)
def replayed_nights(
    context: dg.AssetExecutionContext, folder: ProjectFolder
) -> dg.MaterializeResult:
    """Backfill this asset to replay missed days (UTC) with the data that was known then."""
    start, end = context.partition_time_window
    steps = (*stages.NEW_DATA, *stages.PUBLICATION)
    cycle = run_sites(context, folder, [], steps, since=start, as_of=end - timedelta(seconds=1))
    return dg.MaterializeResult(metadata={"sites on a fallback": len(cycle.fallbacks)})


class ReportConfig(dg.Config):
    """`language` is `en` or `es`. Without it, the report uses the language in settings.yaml."""

    language: str | None = None


@dg.asset(
    group_name="reporting",
    deps=["forecasts", "net_load", "dispatch_plans", "scores", "comparisons", "live_scores"],
    description="Forecasts, reserve and scores, as HTML."
    + (f" [Open the report]({_URL})." if _URL else ""),
    metadata=_LINK,
    kinds={"plotly"},
)
def report(
    context: dg.AssetExecutionContext, config: ReportConfig, folder: ProjectFolder
) -> dg.MaterializeResult:
    """Write the HTML report of all sites and grids."""
    from pv_pipeline.reports.writing import write_report

    with folder.stages(context) as (run, _):
        path = write_report(run.project, config.language, run.progress)
    return dg.MaterializeResult(metadata={"file": path})


ASSETS = [
    _site_asset(stages.SITE_FILE, "sources", "The site's YAML file, validated.", table="sites"),
    _site_asset(stages.READINGS, "sources"),
    _site_asset(stages.WEATHER, "sources"),
    _site_asset(
        stages.OBSERVATIONS,
        "cleaning",
    ),
    _site_asset(
        stages.PLAN,
        "training",
        "The periods that the models are trained on, and the plant's orientation. "
        "New readings do not change it until retraining is due.",
    ),
    _site_asset(stages.INPUT_SELECTION, "training"),
    _training_asset("models", "lightgbm", "Baselines, regressions and trees, by site and model."),
    _training_asset(
        "networks", "pytorch", "Neural networks, by site and model. They use a GPU if there is one."
    ),
    _site_asset(
        stages.CHAMPION,
        "evaluation",
        "The ensemble of models that issues the forecasts. It is chosen on validation data.",
        table="champion_weights",
    ),
    _site_asset(stages.BACKTESTS, "evaluation"),
    _site_asset(stages.SCORES, "evaluation"),
    _site_asset(stages.COMPARISONS, "evaluation"),
    _site_asset(stages.FORECASTS, "forecasting"),
    _site_asset(stages.LIVE_SCORES, "forecasting"),
    *map(_grid_asset, (*stages.GRID_STEPS, *stages.GRID_EVALUATION)),
    replayed_nights,
    report,
    *external_assets(),
]
