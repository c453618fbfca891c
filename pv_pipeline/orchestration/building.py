"""A project's Dagster definitions."""

from pathlib import Path

import dagster as dg

from pv_pipeline.orchestration.assets import ASSETS
from pv_pipeline.orchestration.automation import SCHEDULES, SENSORS
from pv_pipeline.orchestration.jobs import JOBS, replayed_nights
from pv_pipeline.orchestration.resources import ProjectFolder


def build_definitions(root: Path) -> dg.Definitions:
    """No site file is read here, so a broken one cannot take the code location down."""
    return dg.Definitions(
        assets=[*ASSETS, replayed_nights],
        jobs=JOBS,
        schedules=SCHEDULES,
        sensors=SENSORS,
        resources={
            "folder": ProjectFolder(root=str(root.resolve())),
            "io_manager": dg.InMemoryIOManager(),
        },
        # A process for each step would cost more than most steps do.
        executor=dg.in_process_executor,
    )
