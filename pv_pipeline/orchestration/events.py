"""A step's outcome, as the metadata and checks that the UI shows."""

import json
import time
from contextlib import suppress
from typing import Any

import dagster as dg
from dagster._core.definitions.asset_checks.asset_check_evaluation import (
    AssetCheckEvaluationTargetMaterializationData,
)
from dagster._core.definitions.data_version import (
    CODE_VERSION_TAG,
    DATA_VERSION_IS_USER_PROVIDED_TAG,
    DATA_VERSION_TAG,
    DEFAULT_DATA_VERSION,
    NULL_EVENT_POINTER,
    get_input_data_version_tag,
    get_input_event_pointer_tag,
)

from pv_pipeline.errors import PipelineError
from pv_pipeline.orchestration.assets import ASSETS
from pv_pipeline.orchestration.partitions import GRIDS, SITES
from pv_pipeline.orchestration.resources import RunContext
from pv_pipeline.stages.stage import Context, Outcome, Stage, is_current, last_outcome
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS
from pv_pipeline.storage.tables import count_rows, last_rows, part_files

_PREVIEW_ROWS = 8
_SPECS = {asset.key.path[-1]: asset.get_asset_spec() for asset in ASSETS}


def _table_metadata(project: Project, table: str, owner: str) -> dict[str, Any]:
    paths = part_files(project, table, owner)
    metadata: dict[str, Any] = {"dagster/partition_row_count": sum(map(count_rows, paths))}
    if paths:
        rows = last_rows(paths[-1], _PREVIEW_ROWS).to_pandas(use_threads=False)
        records = json.loads(
            rows.to_json(orient="records", date_format="iso", date_unit="s", double_precision=3)
        )
        if records:
            schema = dg.TableSchema([dg.TableColumn(name) for name in rows])
            metadata["preview"] = dg.MetadataValue.table(
                [dg.TableRecord(r) for r in records], schema
            )
        metadata["folder"] = dg.MetadataValue.path(paths[0].parent)
    return metadata


def metadata_of(project: Project, asset: str, owner: str, outcome: Outcome) -> dict[str, Any]:
    metadata = {name: value for name, value in outcome.summary.items() if value is not None}
    if asset in SCHEMAS:
        metadata |= _table_metadata(project, asset, owner)
    for name, messages in (("notes", outcome.notes), ("problems", outcome.problems)):
        if messages:
            metadata[name] = dg.MetadataValue.text("\n".join(messages))
    return metadata | {"work": "already up to date" if outcome.skipped else "done"}


def check_results(asset: str, outcome: Outcome) -> list[dg.AssetCheckResult]:
    return [
        dg.AssetCheckResult(
            asset_key=asset,
            check_name=check.name,
            passed=check.passed,
            description=check.message,
            severity=dg.AssetCheckSeverity.WARN,
        )
        for check in outcome.checks
    ]


def _latest_event(run: RunContext, asset: dg.AssetKey, partition: str) -> int | None:
    made = dg.DagsterEventType.ASSET_MATERIALIZATION
    storage = run.instance.event_log_storage
    return storage.get_latest_storage_id_by_partition(asset, made, {partition}).get(partition)


def _provenance(run: RunContext, project: Project, asset: str, owner: str) -> dict[str, str]:
    """The tags that Dagster gives a materialization of its own, and judges staleness by."""
    spec = _SPECS[asset]
    tags = {CODE_VERSION_TAG: spec.code_version or run.run.run_id}
    for parent in (dep.asset_key for dep in spec.deps):
        pointer = _latest_event(run, parent, owner)
        version = last_outcome(project, owner, parent.path[-1]).version
        tags[get_input_event_pointer_tag(parent)] = str(pointer or NULL_EVENT_POINTER)
        tags[get_input_data_version_tag(parent)] = version or DEFAULT_DATA_VERSION.value
    return tags


def log_outcome(
    run: RunContext, project: Project, asset: str, owner: str, outcome: Outcome
) -> None:
    """Report a partition that this run made although it was not launched for it."""
    partitions = str((GRIDS if asset == "net_load" else SITES).name)
    if not run.instance.has_dynamic_partition(partitions, owner):
        run.instance.add_dynamic_partitions(partitions, [owner])
    tags = _provenance(run, project, asset, owner) | {
        DATA_VERSION_TAG: outcome.version,
        DATA_VERSION_IS_USER_PROVIDED_TAG: "true",
    }
    metadata = metadata_of(project, asset, owner, outcome)
    run.log_event(dg.AssetMaterialization(asset, partition=owner, metadata=metadata, tags=tags))
    if not outcome.checks:
        return
    # A check that names no materialization shows as not run for the latest one.
    target = AssetCheckEvaluationTargetMaterializationData(
        storage_id=_latest_event(run, dg.AssetKey(asset), owner) or 0,
        run_id=run.run.run_id,
        timestamp=time.time(),
    )
    for check in outcome.checks:
        run.log_event(
            dg.AssetCheckEvaluation(  # type: ignore[arg-type]
                dg.AssetKey(asset),
                check.name,
                check.passed,
                target_materialization_data=target,
                severity=dg.AssetCheckSeverity.WARN,
                description=check.message,
                partition=owner,
            )
        )


def confirm_unaffected(
    run: RunContext, context: Context, steps: tuple[Stage, ...], done: set[tuple[str, str]]
) -> None:
    """Report each step that was skipped although a parent was redone, or it would show as stale.
    `done` holds pairs of a site and a step."""
    for site_id in sorted({site for site, _ in done} & set(context.sites)):
        for stage in steps:
            parents = {(site_id, dep.asset_key.path[-1]) for dep in _SPECS[stage.name].deps}
            if (site_id, stage.name) in done or not parents & done:
                continue
            with suppress(PipelineError):
                if is_current(stage, context, context.sites[site_id]):
                    outcome = last_outcome(context.project, site_id, stage.name)
                    outcome.skipped = True
                    log_outcome(run, context.project, stage.name, site_id, outcome)
