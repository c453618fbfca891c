"""Turn the result of a step into the materializations, metadata and checks that the UI shows."""

import json
import re
from contextlib import suppress
from typing import Any

import dagster as dg

from pv_pipeline.core.errors import PipelineError
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.orchestration.internals import check_target, latest_event_ids, provenance_tags
from pv_pipeline.orchestration.partitions import parents
from pv_pipeline.sites.site import Site
from pv_pipeline.stages import graph
from pv_pipeline.stages.cache import Context, Step, StepResult
from pv_pipeline.stages.operation.planner import next_forecast
from pv_pipeline.storage.schemas import SCHEMAS

RunContext = dg.OpExecutionContext | dg.AssetExecutionContext
_PREVIEW_ROWS = 8
_FILES_NAMED = 20
# A chart and a preview take longer than a forecast, so a larger project's night has none.
_SITES_WITH_PREVIEWS = 6
_WARN = dg.AssetCheckSeverity.WARN
# A figure of a task that has the unit of its target.
_IN_UNITS = re.compile(r".*/(\w+) .*\b(mean|rmse|mae|pinball)", re.IGNORECASE)


def _figures(summary: dict[str, Any]) -> dict[str, Any]:
    """Round each figure to four digits, and put its unit after its name."""
    figures = {}
    for name, value in summary.items():
        if (task := _IN_UNITS.fullmatch(name)) and task[1] in GLOSSARY:
            name = f"{name}, {GLOSSARY[task[1]].unit}"
        if value is not None:
            figures[name] = float(f"{value:.4g}") if isinstance(value, float) else value
    return figures


def _origins(context: Context, site: Site, every_month: bool) -> dict[str, Any]:
    """The site file, its sources, and the newest of the files and requests that they gave."""
    from pv_pipeline.storage.tables import monthly_parts, read_table

    project = context.project
    parts = None if every_month else monthly_parts(project, "sources", site.id)[-1:]
    rows = read_table(project, "sources", site.id, parts, ["location", "arrived_at"])
    names = list(dict.fromkeys(rows.sort_values("arrived_at", ascending=False)["location"]))
    more = ["The table `sources` lists the others."] if len(names) > _FILES_NAMED else []
    given = (getattr(s, "location", None) or getattr(s, "path", s.kind) for s in site.sources)
    paths = (project.root / f"sites/{site.id}.{end}" for end in ("yaml", "yml"))
    return {
        "site file": next(filter(lambda path: path.exists(), paths), None),
        "sources": ", ".join(dict.fromkeys(map(str, given))),
        "raw files": ", ".join(names[:_FILES_NAMED] + more),
    }


def _preview(context: Context, step: Step[Any], owner: str) -> dict[str, Any]:
    """The size and the last rows of the step's table and, for a forecast, its chart."""
    from pv_pipeline.storage.tables import count_rows, last_rows, part_files

    project, metadata = context.project, dict[str, Any]()
    paths = part_files(project, step.name, owner)
    if paths and step in (graph.FORECASTS, graph.GRID_STEPS[0]):
        from pv_pipeline.reports.previews import forecast_preview

        # An invalid settings or site file is reported by the steps, and only costs the chart here.
        with suppress(PipelineError):
            images, _ = forecast_preview(project, f"{step.owner}s", owner)
            metadata |= {"chart": dg.MetadataValue.md(images)} if images else {}
    metadata["dagster/partition_row_count"] = sum(map(count_rows, paths))
    if paths:
        rows = last_rows(paths[-1], _PREVIEW_ROWS).to_pandas(use_threads=False)
        text = rows.to_json(orient="records", date_format="iso", date_unit="s", double_precision=3)
        if records := [dg.TableRecord(record) for record in json.loads(text)]:
            schema = dg.TableSchema([dg.TableColumn(name) for name in rows])
            metadata["preview"] = dg.MetadataValue.table(records, schema)
        metadata["folder"] = paths[0].parent
    return metadata


def _metadata(
    context: Context, step: Step[Any], owner: str, result: StepResult[Any], previews: bool = True
) -> dict[str, Any]:
    metadata = _preview(context, step, owner) if previews and step.name in SCHEMAS else {}
    metadata |= _figures(result.summary)
    texts: dict[str, Any] = {
        "notes": "\n".join(result.notes),
        "problems": "\n".join(result.problems),
        "checks passed": ", ".join(check.name for check in result.checks if check.passed),
    }
    if step in (graph.SITE_FILE, graph.READINGS, graph.WEATHER, graph.FORECASTS):
        site = context.sites[owner]
        texts |= _origins(context, site, previews) | {"next forecast": next_forecast(context, site)}
    if step is graph.FORECASTS:
        latest = graph.SiteData(context, context.sites[owner]).observations.latest
        texts["latest reading"] = max(latest.values(), default=None)
    metadata = {name: text for name, text in texts.items() if text} | metadata
    return metadata | {"work": "already up to date" if result.skipped else "done"}


def materialize_result(
    run: dg.AssetExecutionContext,
    context: Context,
    step: Step[Any],
    owner: str,
    result: StepResult[Any],
) -> dg.MaterializeResult:
    """Return the result of the asset that is being executed, for the site or grid `owner`."""
    for problem in result.problems:
        run.log.warning("%s", problem)
    return dg.MaterializeResult(
        metadata=_metadata(context, step, owner, result),
        data_version=dg.DataVersion(result.version or "nothing"),
        check_results=[
            dg.AssetCheckResult(check_name=name, passed=passed, description=text, severity=_WARN)
            for name, passed, text in result.checks
        ],
    )


class Recorder:
    """Records partitions that a run has updated although it was not launched for them.

    An event costs as much as a step. So a run that forecasts or plans records each site's forecast
    and each grid's steps, and another step only if it has problems, or if the UI would otherwise
    show it as missing or out of date. A check is recorded when it fails, and when it first passes.
    """

    def __init__(self, run: RunContext, context: Context) -> None:
        self._run, self._context = run, context
        # The id of each partition's latest event, by asset. It is None until it is looked up.
        self._events: dict[str, dict[str, int | None]] = {}
        self._partitions: dict[str, set[str]] = {}
        self.is_routine = False

    def _event_id(self, asset: str, owner: str) -> int:
        """Queries of the event log are slow, so one is made for all partitions and then reused."""
        if asset not in self._events:
            self._events[asset] = dict(latest_event_ids(self._run.instance, asset))
        elif self._events[asset].get(owner, 0) is None:
            self._events[asset] |= latest_event_ids(self._run.instance, asset, {owner})
        return self._events[asset].get(owner) or 0

    def _parents(self, step: Step[Any]) -> list[Step[Any]]:
        return [s for s in graph.STEPS if s.name in parents(step) and s.owner == step.owner]

    def _is_shown_as_current(self, step: Step[Any], owner: str) -> bool:
        inputs = [each for each in self._parents(step) if each is not graph.FORECASTS]
        newest = max((self._event_id(each.name, owner) for each in inputs), default=0)
        return self._event_id(step.name, owner) > newest

    def record(self, step: Step[Any], owner: str, result: StepResult[Any]) -> None:
        """Record a step's result as a materialization of a site's or a grid's partition."""
        if result.skipped:
            if (
                self.is_routine
                and step.owner == "site"
                and not self._is_shown_as_current(step, owner)
            ):
                self._materialize(step, owner, result)
            return
        previous = result.replaced or StepResult()
        passed_before = {check.name for check in previous.checks if check.passed}
        checks = [c for c in result.checks if not c.passed or c.name not in passed_before]
        is_news = result.problems or previous.problems or previous.error
        routine = self.is_routine and step.owner == "site" and step is not graph.FORECASTS
        if not routine or is_news or not self._is_shown_as_current(step, owner):
            self._materialize(step, owner, result)
        target = check_target(self._run, self._event_id(step.name, owner)) if checks else None
        for name, passed, text in checks:
            evaluation: Any = dg.AssetCheckEvaluation(
                dg.AssetKey(step.name), name, passed, {}, target, _WARN, text, partition=owner
            )
            self._run.log_event(evaluation)

    def _materialize(self, step: Step[Any], owner: str, result: StepResult[Any]) -> None:
        run, context = self._run, self._context
        if step.owner not in self._partitions:
            self._partitions[step.owner] = set(run.instance.get_dynamic_partitions(step.owner))
        if owner not in self._partitions[step.owner]:
            run.instance.add_dynamic_partitions(step.owner, [owner])
            self._partitions[step.owner].add(owner)
        inputs: dict[str, Any] = dict.fromkeys(parents(step), (None, ""))
        for parent in self._parents(step):
            version = context.result(parent, owner).version
            inputs[parent.name] = self._event_id(parent.name, owner), version
        previews = len(context.sites) <= _SITES_WITH_PREVIEWS
        event = dg.AssetMaterialization(
            step.name,
            partition=owner,
            metadata=_metadata(context, step, owner, result, previews),
            tags=provenance_tags(step.code_version, result.version, inputs),
        )
        run.log_event(event)
        if step.name in self._events:
            self._events[step.name][owner] = None
