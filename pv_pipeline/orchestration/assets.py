"""The assets. Each is a thin shell around a stage."""

from collections.abc import Iterable
from typing import Any

import dagster as dg

from pv_pipeline.orchestration.partitions import CPU_MODELS, GRIDS, LINEAGE_ONLY, NETWORKS, SITES
from pv_pipeline.orchestration.resources import ProjectFolder, plain_failures
from pv_pipeline.stages import catalogue as stages
from pv_pipeline.stages.stage import Context, Outcome, Stage, refresh
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS

# Run tags: train a model that the site file does not list; move the training cut-off.
EXTRA_MODEL_TAG = "pv_pipeline/extra_model"
RETRAIN_TAG = "pv_pipeline/retrain"

_CHECKS = {
    "schema": "Columns and types match the table's schema.",
    "duplicates": "No key appears twice.",
    "range": "Every reading is physically possible.",
    "completeness": "At least 90 % of the stamps have a value.",
    "clock": "The readings keep time with the sun.",
    "units": "The readings' size fits their unit and the capacity.",
    "skill": "The champion beats its plain reference in the test period.",
    "basis": "No fallback was needed.",
    "freshness": "The readings were current at the issue time.",
    "drift": "Recent errors are in line with those of validation.",
}


def _described(
    name: str,
    partitions: dg.PartitionsDefinition,
    description: str | None,
    checks: str,
    table: str | None = None,
) -> dict[str, Any]:
    options: dict[str, Any] = {
        "name": name,
        "partitions_def": partitions,
        "description": description,
    }
    if schema := SCHEMAS.get(table or name):
        columns = [
            dg.TableColumn(n, kind, meaning) for n, (kind, meaning) in schema.columns.items()
        ]
        options |= {
            "description": description or schema.description,
            "kinds": {"parquet", "duckdb"},
            "metadata": {
                "dagster/column_schema": dg.TableSchema(columns),
                "dagster/table_name": table or name,
            },
        }
    specs = [
        dg.AssetCheckSpec(check, asset=name, description=_CHECKS[check], partitions_def=partitions)
        for check in checks.split()
    ]
    return options | {"check_specs": specs}


def _result(
    context: dg.AssetExecutionContext, project: Project, owner: str, outcome: Outcome
) -> dg.MaterializeResult:
    from pv_pipeline.orchestration.events import check_results, metadata_of

    asset = context.asset_key.path[-1]
    for problem in outcome.problems:
        context.log.warning("%s", problem)
    return dg.MaterializeResult(
        metadata=metadata_of(project, asset, owner, outcome),
        data_version=dg.DataVersion(outcome.version),
        check_results=check_results(asset, outcome),
    )


def _add_up_grid(context: dg.AssetExecutionContext, run: Context, grid: str) -> None:
    """A grid's totals follow its sites' forecasts, however those were launched."""
    from pv_pipeline.orchestration.events import log_outcome
    from pv_pipeline.stages.grids import add_up

    log_outcome(context, run.project, "net_load", grid, add_up(run, grid))


def _site_asset(
    stage: Stage,
    group: str,
    deps: Iterable[str],
    description: str | None = None,
    checks: str = "",
    table: str | None = None,
) -> dg.AssetsDefinition:
    @dg.asset(
        **_described(stage.name, SITES, description, checks, table),
        group_name=group,
        deps=list(deps),
        code_version=stage.code_version,
    )
    def site_asset(
        context: dg.AssetExecutionContext, folder: ProjectFolder
    ) -> dg.MaterializeResult:
        with plain_failures():
            run = folder.context(context, retrain=RETRAIN_TAG in context.run.tags)
            site = run.project.site(context.partition_key)
            outcome = refresh(stage, run, site)
            if stage is stages.FORECASTS and site.grid:
                _add_up_grid(context, run, site.grid)
            return _result(context, run.project, site.id, outcome)

    return site_asset


def _training_asset(
    name: str, partitions: dg.MultiPartitionsDefinition, library: str, description: str
) -> dg.AssetsDefinition:
    options = _described(name, partitions, description, "", "model_versions")
    options["kinds"] = {library}

    @dg.asset(
        **options,
        group_name="training",
        deps=["training_data"],
        code_version=stages.training(name).code_version,
    )
    def training_asset(
        context: dg.AssetExecutionContext, folder: ProjectFolder
    ) -> dg.MaterializeResult:
        keys = context.multi_partition_key.keys_by_dimension
        with plain_failures():
            glance = Context(folder.open())
            site, model = glance.project.site(keys["site"]), keys["model"]
            asked = {*stages.wanted_models(site), *stages.trained_models(glance, site)}
            if model not in asked and EXTRA_MODEL_TAG not in context.run.tags:
                # Materialized all the same, or a backfill would never reach the champion.
                return dg.MaterializeResult(
                    metadata={"notes": "The site file does not ask for this model."},
                    data_version=dg.DataVersion("not asked for"),
                )
            run = folder.context(context)
            return _result(
                context, run.project, site.id, refresh(stages.training(model), run, site)
            )

    return training_asset


@dg.asset(
    **_described("net_load", GRIDS, None, "basis"),
    group_name="forecasting",
    deps=[dg.AssetDep("forecasts", partition_mapping=LINEAGE_ONLY)],
)
def net_load(context: dg.AssetExecutionContext, folder: ProjectFolder) -> dg.MaterializeResult:
    from pv_pipeline.stages.grids import add_up

    with plain_failures():
        run, grid = folder.context(context), context.partition_key
        return _result(context, run.project, grid, add_up(run, grid))


ASSETS = [
    _site_asset(stages.SITE_FILE, "sources", [], "The site's YAML file, validated.", table="sites"),
    _site_asset(stages.READINGS, "sources", ["site_file"]),
    _site_asset(stages.WEATHER, "sources", ["site_file", "readings"]),
    _site_asset(
        stages.OBSERVATIONS,
        "cleaning",
        ["readings"],
        checks="schema duplicates range completeness clock units",
    ),
    _site_asset(
        stages.PLAN,
        "training",
        ["observations", "weather_forecasts"],
        "What the models learn from: the periods, and the plant's orientation. "
        "It stays put as readings arrive, until retraining is due.",
    ),
    _site_asset(stages.INPUT_SELECTION, "training", ["training_data"]),
    _training_asset(
        "models", CPU_MODELS, "lightgbm", "References, regressions and trees, by site and model."
    ),
    _training_asset(
        "networks",
        NETWORKS,
        "pytorch",
        "Neural networks, by site and model. They use a GPU if there is one.",
    ),
    _site_asset(
        stages.CHAMPION,
        "evaluation",
        ["models", "networks"],
        "The blend of models that issues the forecasts, chosen on validation data.",
        table="champion_weights",
    ),
    _site_asset(
        stages.BACKTESTS, "evaluation", ["champion", "observations"], checks="schema duplicates"
    ),
    _site_asset(stages.SCORES, "evaluation", ["backtests"], checks="skill"),
    _site_asset(stages.COMPARISONS, "evaluation", ["backtests"]),
    _site_asset(
        stages.FORECASTS,
        "forecasting",
        ["champion", "observations", "weather_forecasts"],
        checks="basis freshness",
    ),
    _site_asset(stages.LIVE_SCORES, "forecasting", ["forecasts", "observations"], checks="drift"),
    net_load,
]
