"""The steps of a grid, and their records. It loads no slow library.

A grid's steps run after the forecasts of its sites, and whenever their inputs or settings change.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pv_pipeline.core.errors import PipelineError
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.sites.source_kinds import file_states, news_of
from pv_pipeline.stages.cache import Context, Input, Step


@dataclass
class Totals:
    """`inputs` changes with the grid's backtests. `errors` has each product's errors by Monday."""

    inputs: str | None = None
    errors: dict[str, Any] = field(default_factory=dict)


def valid_grid_file(context: Context, grid: str) -> GridFile | None:
    """Return a grid's file, or None if it has none or it is invalid, which the plan reports."""
    with suppress(PipelineError, OSError):
        return context.project.grid_file(grid)
    return None


def usual_fleet(fleet: GridFile) -> GridFile:
    """Return a grid file without a day's charge and outages, which say nothing of the past."""
    return fleet.model_copy(
        update={
            "generators": [g.model_copy(update={"out_of_service": ()}) for g in fleet.generators],
            "battery": fleet.battery and fleet.battery.model_copy(update={"charge": None}),
        }
        | {"name": None, "assumed": False, "large_ramp_kw": None}
    )


def _power_house(context: Context, grid: str) -> list[object]:
    """Return what changes with the grid file, and with the data of its sources."""
    project, fleet = context.project, valid_grid_file(context, grid)
    path = project.grid_files().get(grid)
    news = [news_of(s, project.root, context.started) for s in (fleet.sources if fleet else ())]
    return [file_states([path] if path else []), news]


def _simulated_fleet(context: Context, grid: str) -> list[object]:
    fleet = valid_grid_file(context, grid)
    return [fleet and repr(usual_fleet(fleet))]


NET_LOAD = Step(
    "net_load",
    "grids.net_load:update_net_load",
    (Input("forecasts", "grid"), Input("backtests", "grid"), Input("observations", "grid")),
    version=3,
    owner="grid",
    record=Totals,
    checks={"basis": "No fallback was needed."},
    always_runs=lambda *_: True,
)
DISPATCH: Step[Any] = Step(
    "dispatch_plans",
    "grids.dispatch_plans:update_plan",
    (Input(NET_LOAD),),
    owner="grid",
    checks={
        "feasible": "The plan meets demand, holds the reserve and keeps the grid file's rules."
    },
    settings=_power_house,
    always_runs=lambda *_: True,
)
SIMULATION: Step[Any] = Step(
    "dispatch_scores",
    "grids.dispatch_plans:score_plans",
    (Input(NET_LOAD, key=lambda context, grid: context.result(NET_LOAD, grid).record.inputs),),
    ("dispatch_scores",),
    owner="grid",
    settings=_simulated_fleet,
)
# The quick steps, which follow every forecast, and the slow ones, which get a run of their own.
GRID_STEPS = (NET_LOAD, DISPATCH)
GRID_EVALUATION = (SIMULATION,)
