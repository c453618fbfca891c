"""The latest forecasts as CSV and JSON at a stable path, for SCADA and spreadsheets."""

import json
from datetime import tzinfo

import pandas as pd

from pv_pipeline.atomic import write_atomically
from pv_pipeline.sites.site import Site
from pv_pipeline.sites.variables import GLOSSARY
from pv_pipeline.stages.tasks import site_tasks
from pv_pipeline.storage.forecast_log import read_newest
from pv_pipeline.storage.paths import latest_file
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.spreadsheets import to_csv


def _write(
    project: Project,
    kind: str,
    owner: str,
    rows: pd.DataFrame,
    clock: tzinfo,
    heading: dict[str, str],
) -> None:
    """Times are on the local clock, with their offset; `valid_time_utc` repeats one in UTC."""
    rows = rows.reset_index(drop=True)
    rows.insert(
        rows.columns.get_loc("valid_time") + 1,
        "valid_time_utc",
        rows["valid_time"].dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    )
    for name in rows.select_dtypes("datetimetz"):
        local = rows[name].dt.tz_convert(clock)
        rows[name] = [None if pd.isna(moment) else moment.isoformat() for moment in local]
    # The mark tells Excel that accented names are UTF-8; plain ASCII is left plain for SCADA.
    text = to_csv(rows)
    write_atomically(
        latest_file(project, kind, owner, "csv"), text if text.isascii() else f"\ufeff{text}"
    )
    document = heading | {
        "stamps": "end of interval",
        "rows": json.loads(rows.to_json(orient="records")),
    }
    write_atomically(latest_file(project, kind, owner, "json"), json.dumps(document, indent=1))


def _latest_forecasts(project: Project, site: Site) -> pd.DataFrame:
    rows = read_newest(project, "forecasts", site.id, ["product", "target"])
    return rows[pd.MultiIndex.from_frame(rows[["product", "target"]]).isin(site_tasks(site))]


def export_site(project: Project, site: Site) -> None:
    rows = _latest_forecasts(project, site).drop(columns="model")
    if len(rows):
        rows.insert(3, "unit", [GLOSSARY[target].unit for target in rows["target"]])
        heading = {"site": site.id, "name": site.title, "timezone": site.timezone}
        _write(project, "sites", site.id, rows, site.clock, heading)


def export_grid(project: Project, grid: str, clock_site: Site) -> None:
    rows = read_newest(project, "net_load", grid, ["product", "quantity"])
    if len(rows):
        rows.insert(3, "unit", "kW")
        _write(
            project,
            "grids",
            grid,
            rows,
            clock_site.clock,
            {"grid": grid, "timezone": clock_site.timezone},
        )
