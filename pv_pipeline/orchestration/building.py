"""A project's Dagster definitions."""

from pathlib import Path

import dagster as dg

from pv_pipeline.orchestration.assets import ASSETS
from pv_pipeline.orchestration.automation import (
    lost_runs,
    new_readings,
    nightly,
    old_runs,
    weather_before_issue,
)
from pv_pipeline.orchestration.jobs import JOBS, replayed_nights
from pv_pipeline.orchestration.onboarding import site_files
from pv_pipeline.orchestration.reporting import REPORT_JOB, fresh_report, report_asset
from pv_pipeline.orchestration.resources import ProjectFolder


def build_definitions(root: Path) -> dg.Definitions:
    """No site file is read here, so a broken one cannot take the code location down."""
    return dg.Definitions(
        assets=[*ASSETS, replayed_nights, report_asset()],
        jobs=[*JOBS, REPORT_JOB],
        schedules=[nightly, weather_before_issue],
        sensors=[site_files, new_readings, fresh_report, lost_runs, old_runs],
        resources={
            "folder": ProjectFolder(root=str(root.resolve())),
            "io_manager": dg.InMemoryIOManager(),
        },
        # A process for each step would cost more than most steps do.
        executor=dg.in_process_executor,
    )
