"""The code location that Dagster loads. The variable PV_PIPELINE_PROJECT names its project."""

from pathlib import Path

import dagster as dg

from pv_pipeline.orchestration import assets, collect_less_often, jobs, sensors
from pv_pipeline.orchestration.resources import ProjectFolder, served_root


def build_definitions(root: Path) -> dg.Definitions:
    """Return a project's definitions. No site file is read, so a broken one cannot stop this."""
    return dg.Definitions(
        assets=assets.ASSETS,
        jobs=jobs.JOBS,
        schedules=sensors.SCHEDULES,
        sensors=sensors.SENSORS,
        resources={
            "folder": ProjectFolder(root=str(root.resolve())),
            "io_manager": dg.InMemoryIOManager(),
        },
        # A process for each step would take longer to start than most steps take.
        executor=dg.in_process_executor,
    )


collect_less_often()
defs = build_definitions(served_root())
