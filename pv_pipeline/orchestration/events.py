"""Turn the result of a stage into the materializations, metadata and checks that the UI shows."""

import json
import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import dagster as dg

from pv_pipeline.core.errors import PipelineError
from pv_pipeline.orchestration.dependencies import parents
from pv_pipeline.orchestration.internals import check_target, latest_event_ids, provenance_tags
from pv_pipeline.stages.cache import Context, Step, StepResult, is_current
from pv_pipeline.stages.graph import FORECASTS, STEPS
from pv_pipeline.stages.grids.grid_steps import NET_LOAD
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS

RunContext = dg.OpExecutionContext | dg.AssetExecutionContext
REPORT_URL_VARIABLE = "PV_PIPELINE_REPORT_URL"
# A run from the command line cannot know the port of a later `ui`, so it assumes the default.
_USUAL_REPORT_URL = "http://127.0.0.1:3001/"
_PREVIEW_ROWS = 8
# Passed checks and previews are most of the cost of recording a cycle, so only some sites get them.
_SITES_WITH_PASSED_CHECKS = 25
_WARN = dg.AssetCheckSeverity.WARN


def _chart_and_link(project: Project, asset: str, owner: str) -> dict[str, Any]:
    """The newest forecast of a site or a grid as an image, and the address of its page."""
    from pv_pipeline.reports.previews import forecast_preview

    kind = "sites" if asset == FORECASTS.name else "grids"
    images, page = forecast_preview(project, kind, owner)
    url = os.environ.get(REPORT_URL_VARIABLE, _USUAL_REPORT_URL) + page
    return (
        {"chart": dg.MetadataValue.md(images), "page": dg.MetadataValue.url(url)} if images else {}
    )


def _metadata(
    project: Project, asset: str, owner: str, result: StepResult, previews: bool = True
) -> dict[str, Any]:
    from pv_pipeline.storage.tables import count_rows, last_rows, part_files

    metadata = {name: value for name, value in result.summary.items() if value is not None}
    paths = part_files(project, asset, owner) if asset in SCHEMAS and previews else []
    if paths and asset in (FORECASTS.name, NET_LOAD.name):
        # An invalid settings or site file is reported by the steps, and only costs the chart here.
        with suppress(PipelineError):
            metadata = _chart_and_link(project, asset, owner) | metadata
    if asset in SCHEMAS and previews:
        metadata["dagster/partition_row_count"] = sum(map(count_rows, paths))
    if paths:
        rows = last_rows(paths[-1], _PREVIEW_ROWS).to_pandas(use_threads=False)
        text = rows.to_json(orient="records", date_format="iso", date_unit="s", double_precision=3)
        if records := [dg.TableRecord(record) for record in json.loads(text)]:
            schema = dg.TableSchema([dg.TableColumn(name) for name in rows])
            metadata["preview"] = dg.MetadataValue.table(records, schema)
        metadata["folder"] = paths[0].parent
    passed = [check.name for check in result.checks if check.passed]
    texts = {"notes": result.notes, "problems": result.problems, "checks passed": passed}
    metadata |= {name: "\n".join(lines) for name, lines in texts.items() if lines}
    return metadata | {"work": "already up to date" if result.skipped else "done"}


def materialize_result(
    run: dg.AssetExecutionContext, project: Project, owner: str, result: StepResult
) -> dg.MaterializeResult:
    """Return the result of the asset that is being executed, for the site or grid `owner`."""
    for problem in result.problems:
        run.log.warning("%s", problem)
    return dg.MaterializeResult(
        metadata=_metadata(project, run.asset_key.path[-1], owner, result),
        data_version=dg.DataVersion(result.version),
        check_results=[
            dg.AssetCheckResult(check_name=name, passed=passed, description=text, severity=_WARN)
            for name, passed, text in result.checks
        ],
    )


class Recorder:
    """Records partitions that a run has updated although it was not launched for them.

    Queries of the event log are slow, so each one is made once for all sites and then reused.
    Failed checks are recorded for every site, but passed checks, previews and charts only for the
    project's first 25 sites and their grids.
    """

    def __init__(self, run: RunContext, context: Context) -> None:
        self._run, self._context, self._project = run, context, context.project
        self._recorded: dict[str, set[str]] = defaultdict(set)
        self._event_ids: dict[str, dict[str, int]] = {}
        self._partitions: dict[str, list[str]] = {}

    @cached_property
    def _in_full(self) -> set[str | None]:
        first = list(self._project.site_files())[:_SITES_WITH_PASSED_CHECKS]
        sites = self._context.sites
        return {*first, *(sites[name].grid for name in first if name in sites)}

    def record(self, step: Step[Any], owner: str, result: StepResult[Any]) -> None:
        """Record a step's result as a materialization of a site's or a grid's partition."""
        inputs: dict[str, Any] = dict.fromkeys(parents(step), (None, ""))
        for parent in (each for each in STEPS if each.name in inputs and each.owner == step.owner):
            if parent.name not in self._event_ids:
                self._event_ids[parent.name] = latest_event_ids(self._run.instance, parent.name)
            version = self._context.result(parent, owner).version
            inputs[parent.name] = self._event_ids[parent.name].get(owner), version
        tags = provenance_tags(step.code_version, result.version, inputs)
        self._record(step.name, step.owner, owner, result, tags)

    def record_unchanged(self, context: Context, stages: tuple[Step, ...]) -> None:
        """Record each up-to-date stage whose input was recorded, so it is not shown as stale."""
        updated = {(owner, asset) for asset, some in self._recorded.items() for owner in some}
        for site_id in sorted({owner for owner, _ in updated} & set(context.sites)):
            for stage in stages:
                inputs = {(site_id, parent) for parent in parents(stage)}
                if (
                    (site_id, stage.name) in updated
                    or stage.owner != "site"
                    or not inputs & updated
                ):
                    continue
                with suppress(PipelineError):
                    if is_current(stage, context, context.sites[site_id]):
                        result = replace(context.result(stage, site_id), skipped=True)
                        self.record(stage, site_id, result)

    def _record(
        self, asset: str, dimension: str, owner: str, result: StepResult, tags: dict[str, str]
    ) -> None:
        run = self._run
        if owner not in self._partitions.get(dimension, ()):
            run.instance.add_dynamic_partitions(dimension, [owner])
            self._partitions[dimension] = list(run.instance.get_dynamic_partitions(dimension))
        few = owner in self._in_full
        metadata = _metadata(self._project, asset, owner, result, previews=few)
        run.log_event(dg.AssetMaterialization(asset, partition=owner, metadata=metadata, tags=tags))
        self._recorded[asset].add(owner)
        self._event_ids.pop(asset, None)
        checks = [check for check in result.checks if few or not check.passed]
        target = check_target(run, asset, owner) if checks else None
        for name, passed, text in checks:
            evaluation: Any = dg.AssetCheckEvaluation(
                dg.AssetKey(asset), name, passed, {}, target, _WARN, text, partition=owner
            )
            run.log_event(evaluation)
