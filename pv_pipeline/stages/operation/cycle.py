"""Carry out the work of one run, for many sites. One site's failure stops no other."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pv_pipeline.core.errors import PipelineError, describe
from pv_pipeline.forecasting.basis import is_degraded
from pv_pipeline.models.registry import has_extra
from pv_pipeline.outputs.push import push_forecasts
from pv_pipeline.outputs.webhook import Alert
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context, Step, StepResult, name_of
from pv_pipeline.stages.graph import FORECASTS, GRID_STEPS, READINGS
from pv_pipeline.stages.ingestion.remote_fetches import start_fetches
from pv_pipeline.stages.operation.health import find_alerts, notify, status_of, statuses_of
from pv_pipeline.stages.operation.mending import refresh_mending
from pv_pipeline.stages.operation.planner import Work, work_for
from pv_pipeline.stages.records import Published


@dataclass
class CycleResult:
    """What went wrong, by site or grid. `fallbacks` holds the basis of each degraded forecast."""

    failures: dict[str, list[str]] = field(default_factory=dict)
    problems: dict[str, list[str]] = field(default_factory=dict)
    fallbacks: dict[str, list[str]] = field(default_factory=dict)


def _note_forecast(
    context: Context, site_id: str, result: StepResult[Published], cycle: CycleResult
) -> None:
    if result.failures:
        cycle.failures.setdefault(site_id, []).extend(result.failures)
    for key, basis in result.record.bases.items():
        context.progress(f"{site_id}: issued {key} ({basis})")
        if is_degraded(basis):
            cycle.fallbacks.setdefault(site_id, []).append(f"{key}: {basis}")


def attempt(context: Context, work: Work, cycle: CycleResult) -> None:
    """Do one piece of work, and add its error or its problems to `cycle`."""
    step, subject, for_neighbour = work
    owner, result = step.owner_of(subject), None
    # A plan must not be made from totals that failed.
    if step.owner == "grid" and owner in cycle.failures:
        return
    try:
        result = refresh_mending(step, context, subject, for_neighbour, announce=True)
        if result.skipped:
            context.on_result(step, name_of(subject), result)
    except Exception as error:
        if not isinstance(error, PipelineError | OSError):
            logging.getLogger(__name__).debug("%s failed", owner, exc_info=True)
        if for_neighbour:
            context.progress(f"Continuing with the older data of {owner}. {describe(error)}")
        else:
            cycle.failures.setdefault(owner, []).append(describe(error))
    if result and result.problems and not for_neighbour:
        cycle.problems.setdefault(owner, []).extend(result.problems)
    if result and step is FORECASTS:
        _note_forecast(context, owner, result, cycle)


def run_step(context: Context, step: Step[Any], subject: Site | str) -> StepResult[Any]:
    """Do one step for a site or a grid, after its neighbours' work. Its error is raised."""
    sites = [subject] if isinstance(subject, Site) else []
    for work in work_for(context, sites, [step]):
        if work.step == step:
            break
        attempt(context, work, CycleResult())
    return refresh_mending(step, context, subject)


def _send(context: Context, site_ids: list[str], cycle: CycleResult) -> None:
    """Push the forecasts and plans, and post the alerts."""

    def unrecorded() -> Iterator[Alert]:
        """Yield each failure that no state file holds, as happens on a full disk."""
        recorded = find_alerts(context, site_ids) if cycle.failures else []
        for owner, messages in cycle.failures.items():
            for message in dict.fromkeys(messages):
                if not any(a.site == owner and message in a.message for a in recorded):
                    yield Alert("failures", owner, "night", message)

    if failed := push_forecasts(context.project, context.sites, context.started, context.progress):
        cycle.problems["push"] = failed
    if error := notify(context, site_ids, unrecorded()):
        cycle.problems.setdefault("webhook", []).append(error)


def run_steps(
    context: Context,
    site_ids: Sequence[str],
    steps: Sequence[Step[Any]],
    grids: Iterable[str] = (),
) -> CycleResult:
    """Do `steps` for some sites and grids, and what follows from them. Then write their status.

    After a step fails, the next step continues with the stored data. A site whose file is broken is
    forecast from the last accepted version. A live forecast or plan is pushed, and alerts are sent.
    """
    from pv_pipeline.stages.ingestion.fetched_weather import announce_forecast, catch_up_weather

    cycle, context.new_data, grids = CycleResult(), READINGS in steps, list(grids)
    context.nightly = context.new_data and FORECASTS in steps
    sites: list[Site] = []
    for site_id in site_ids:
        try:
            sites.append(context.project.site(site_id))
        except PipelineError as error:
            cycle.failures[site_id] = [str(error)]
            with suppress(KeyError):
                sites.append(context.sites[site_id])
    # Neighbours that run one after another can reuse the readings that are in memory.
    sites.sort(key=lambda site: site.grid or "")
    # All sources are asked at once, so that a slow server does not keep other sites waiting.
    for site in sites:
        start_fetches(context, site, [step.name for step in steps], limited=True)
    if is_live := context.nightly and context.as_of is None:
        announce_forecast(context, sites)
    touched = dict.fromkeys(site.id for site in sites)
    for work in work_for(context, sites, steps, grids):
        if work.step is FORECASTS and sites and work.subject is sites[0] and has_extra():
            from pv_pipeline.stages.training.pretrained import predict_ahead

            predict_ahead(context, sites)
        attempt(context, work, cycle)
        if work.step.owner == "site":
            touched[name_of(work.subject)] = None
    statuses_of(context, touched, store=True)
    for grid in grids:
        status_of(context, grid, is_grid=True, store=True)
    if context.as_of is None and {FORECASTS, *GRID_STEPS} & {*steps}:
        members = [site.id for grid in grids for site in context.grids.get(grid, ())]
        _send(context, list(dict.fromkeys([*site_ids, *members])), cycle)
    if is_live:
        catch_up_weather(context, sites)
    return cycle
