"""A step's outcome, as the metadata and checks that the UI shows."""

import json
from typing import Any

import dagster as dg
import pyarrow.parquet as pq

from pv_pipeline.orchestration.partitions import GRIDS, SITES
from pv_pipeline.orchestration.resources import RunContext
from pv_pipeline.stages.stage import Outcome
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS
from pv_pipeline.storage.tables import part_files

_PREVIEW_ROWS = 8


def _table_metadata(project: Project, table: str, owner: str) -> dict[str, Any]:
    paths = part_files(project, table, owner)
    metadata: dict[str, Any] = {
        "dagster/partition_row_count": sum(pq.read_metadata(p).num_rows for p in paths)
    }
    if paths:
        with pq.ParquetFile(paths[-1]) as file:
            last = (
                file.read_row_group(file.num_row_groups - 1) if file.num_row_groups else file.read()
            )
        rows = last.slice(max(0, len(last) - _PREVIEW_ROWS)).to_pandas()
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


def log_outcome(
    run: RunContext, project: Project, asset: str, owner: str, outcome: Outcome
) -> None:
    """Report a partition that this run made although it was not launched for it."""
    partitions = GRIDS if asset == "net_load" else SITES
    run.instance.add_dynamic_partitions(str(partitions.name), [owner])
    run.log_event(
        dg.AssetMaterialization(
            asset,
            partition=owner,
            metadata=metadata_of(project, asset, owner, outcome),
            tags={
                "dagster/data_version": outcome.version,
                "dagster/data_version_is_user_provided": "true",
            },
        )
    )
    for check in outcome.checks:
        run.log_event(
            dg.AssetCheckEvaluation(  # type: ignore[arg-type]
                dg.AssetKey(asset),
                check.name,
                check.passed,
                severity=dg.AssetCheckSeverity.WARN,
                description=check.message,
                partition=owner,
            )
        )
