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
from pv_pipeline.storage.paths import archive_folder


@dataclass
class Totals:
    """`inputs` changes with the grid's backtests. `errors` has each product's errors by Monday.

    `untested` has the parts that each product's backtests leave out.
    """

    inputs: str | None = None
    errors: dict[str, Any] = field(default_factory=dict)
    untested: dict[str, list[str]] = field(default_factory=dict)


@dataclass
class Advised:
    """A digest of what the last plan was made from, and the rules that it breaks."""

    news: str | None = None
    shortfalls: list[str] = field(default_factory=list)


def valid_grid_file(context: Context, grid: str) -> GridFile | None:
    """Return a grid's file, or None if it has none or it is invalid, which the plan reports."""
    with suppress(PipelineError, OSError):
        return context.project.grid_file(grid)
    return None


def usual_fleet(fleet: GridFile) -> GridFile:
    """Return what a simulation uses of a grid file. A day's charge and outages are no part."""
    return fleet.model_copy(
        update={
            "generators": [g.model_copy(update={"out_of_service": ()}) for g in fleet.generators],
            "battery": fleet.battery and fleet.battery.model_copy(update={"charge": None}),
        }
        | {"name": None, "assumed": False, "large_ramp_kw": None, "sources": (), "fuel_price": None}
    )


def _power_house(context: Context, grid: str) -> list[object]:
    """Return what changes with the grid file, and with the data of its sources."""
    project, fleet = context.project, valid_grid_file(context, grid)
    path = project.grid_files().get(grid)
    news = [news_of(s, project.root, context.started) for s in (fleet.sources if fleet else ())]
    # Undoing or accepting an arrival changes the archive's index.
    index = archive_folder(project, "readings", f"grid {grid}") / "index.json"
    return [file_states([path, index] if path else []), news]


def _simulated_fleet(context: Context, grid: str) -> list[object]:
    fleet = valid_grid_file(context, grid)
    return [fleet and repr(usual_fleet(fleet))]


# Net load changes with these, so the steps after it need not track them.
_OF_SITES = tuple(Input(name, "grid", tracked=False) for name in ("forecasts", "observations"))
NET_LOAD = Step(
    "net_load",
    "grids.net_load:update_net_load",
    (Input("forecasts", "grid"), Input("backtests", "grid"), Input("observations", "grid")),
    version=5,
    owner="grid",
    record=Totals,
    checks={"basis": "No fallback was needed."},
    always_runs=lambda *_: True,
)
DISPATCH = Step(
    "dispatch_plans",
    "grids.dispatch_plans:update_plan",
    (Input(NET_LOAD), *_OF_SITES),
    version=2,
    owner="grid",
    record=Advised,
    checks={
        "feasible": "The plan meets demand, holds the reserve and keeps the grid file's rules."
    },
    settings=_power_house,
    always_runs=lambda *_: True,
)
SIMULATION: Step[Any] = Step(
    "dispatch_scores",
    "grids.dispatch_scores:score_plans",
    (
        Input(NET_LOAD, key=lambda context, grid: context.result(NET_LOAD, grid).record.inputs),
        *_OF_SITES,
        Input(DISPATCH, tracked=False),
    ),
    ("dispatch_scores", "dispatch_simulations"),
    version=2,
    owner="grid",
    settings=_simulated_fleet,
)
# The quick steps, which follow every forecast, and the slow ones, which get a run of their own.
GRID_STEPS: tuple[Step[Any], ...] = (NET_LOAD, DISPATCH)
GRID_EVALUATION = (SIMULATION,)
