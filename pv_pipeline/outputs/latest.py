"""The latest forecasts as CSV and JSON at a stable path, for SCADA and spreadsheets.

Windows cannot replace a file that is open in Excel. So each file is first written as
`NAME.pending`, and stays under that name until it can take the place of the older one.
"""

import json
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from pv_pipeline.core.atomic import is_refusal, move, retry_refused, write_atomically
from pv_pipeline.core.errors import PipelineError, WarehouseError
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.forecasting.grid.actions import actions_of, interval_starts
from pv_pipeline.outputs.spreadsheets import mark_for_excel, to_csv
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.sites.site import Site, site_tasks
from pv_pipeline.storage.forecast_log import read_newest
from pv_pipeline.storage.paths import latest_file
from pv_pipeline.storage.project import Project

PENDING = ".pending"
# Long enough for a program that only reads the file, and short enough not to delay other sites.
_WAIT_SECONDS = 2
_UTC = "%Y-%m-%dT%H:%M:%SZ"
# What a controller gets besides the gensets: its kind and column in `dispatch_plans`, and meaning.
CONTROL_COLUMNS = {
    "battery_kw": ("battery", "power_kw", "The battery's expected power; negative for charging"),
    "battery_setpoint_kw": ("battery", "setpoint_kw", "The power to ask of the battery"),
    "battery_target_kwh": ("battery", "charge_kwh", "The charge to reach at the interval's end"),
    "reserve_kw": ("unserved", "required_reserve_kw", "The reserve to hold"),
    "least_reserve_kw": ("unserved", "least_reserve_kw", "With less, start `start_next`"),
    "start_above_kw": ("generator", "start_above_kw", "The net load at which that happens"),
    "shortfall_kw": ("unserved", "power_kw", "Expected demand that cannot be met"),
    "curtailed_kw": ("curtailed", "power_kw", "Power that cannot be used or stored; negative"),
    "fuel_litres": ("generator", "fuel_litres", "The fuel of the interval"),
}


def _publish(path: Path, text: str) -> list[str]:
    pending = path.with_name(path.name + PENDING)
    write_atomically(pending, text)
    try:
        # It is not found if `catch_up_exports` has just moved it.
        with suppress(FileNotFoundError):
            move(pending, path, _WAIT_SECONDS)
    except OSError as error:
        if not is_refusal(error):
            raise
        return [
            f"{path} could not be replaced, so it kept an older forecast. Close the program that "
            "has it open, such as Excel. It is then replaced within a minute if `pv-pipeline ui` "
            "is running, or else at the next forecast."
        ]
    return []


def catch_up_exports(project: Project) -> list[Path]:
    """Replace the files that were in use at their last export and are free now. Returns them."""
    replaced = []
    for pending in project.warehouse.glob(f"latest/*/*{PENDING}"):
        with suppress(OSError):
            replaced.append(move(pending, pending.with_suffix(""), seconds=0))
    return replaced


@lru_cache(maxsize=64)
def _content(path: Path, *_version: int) -> bytes:
    """A file is opened once for each version, so that many readers never delay its replacement."""
    return retry_refused(path.read_bytes, _WAIT_SECONDS)


def read_export(project: Project, kind: str, owner: str) -> dict[str, Any] | None:
    """Return the newest exported JSON document, also if it is still pending, or None."""
    final = latest_file(project, kind, owner, "json")
    for path in (final.with_name(final.name + PENDING), final):
        try:
            stat = retry_refused(path.stat, _WAIT_SECONDS)
            document = json.loads(_content(path, stat.st_ino, stat.st_mtime_ns, stat.st_size))
        except FileNotFoundError:
            continue
        except (ValueError, RecursionError):
            document = None
        if not isinstance(document, dict) or not document.get("rows"):
            raise WarehouseError(f"{path.name} is damaged. `pv-pipeline forecast` writes it again.")
        return document
    return None


def as_document(table: str, rows: pd.DataFrame, site: Site) -> dict[str, Any]:
    """Return rows of `forecasts`, `net_load` or `dispatch_plans` as other programs get them.

    `site` is their owner, or one of their grid's sites. Times are in its time zone, with an offset,
    except `valid_time_utc`.
    """
    rows = rows.reset_index(drop=True).drop(columns="model", errors="ignore")
    if table == "forecasts":
        heading = {"site": site.id, "name": site.title}
        rows.insert(3, "unit", [GLOSSARY[target].unit for target in rows["target"]])
    else:
        heading = {"grid": rows["grid"][0]}
    if table == "net_load":
        rows.insert(3, "unit", "kW")
    rows.insert(
        rows.columns.get_loc("valid_time") + 1,
        "valid_time_utc",
        rows["valid_time"].dt.strftime(_UTC),
    )
    for name in rows.select_dtypes("datetimetz"):
        local = rows[name].dt.tz_convert(site.zone)
        rows[name] = [None if pd.isna(moment) else moment.isoformat() for moment in local]
    records = json.loads(rows.to_json(orient="records"))
    return heading | {"timezone": site.timezone, "stamps": "end of interval", "rows": records}


def as_csv(records: list[dict[str, Any]]) -> str:
    """Return a document's rows as CSV that is safe to open in a spreadsheet."""
    return mark_for_excel(to_csv(pd.DataFrame(records)))


def _write(project: Project, kind: str, owner: str, document: dict[str, Any]) -> list[str]:
    texts = {"json": json.dumps(document, indent=1), "csv": as_csv(document["rows"])}
    return [
        warning
        for suffix, text in texts.items()
        for warning in _publish(latest_file(project, kind, owner, suffix), text)
    ]


def replay_limit(sites: list[Site]) -> datetime | None:
    """Return the last issue time to show, if all these sites have `replay_at`. So a replay of a
    later day does not take the place of theirs."""
    moments = [site.moment(site.replay_at) for site in sites if site.replay_at]
    return max(moments) if moments and len(moments) == len(sites) else None


def _sites_to_ask(project: Project, grid: str, site: Site) -> list[Site]:
    """One site without `replay_at` settles `replay_limit`, which saves reading the others."""
    sites = project.sites()[0].values() if site.replay_at else ()
    return [each for each in sites if each.grid == grid] or [site]


def read_newest_plan(project: Project, grid: str, sites: list[Site]) -> pd.DataFrame:
    """Return the rows of the newest plan of a grid that has these sites."""
    limit = replay_limit(sites)
    # Plans are also made in the course of the replayed day.
    until = limit and limit + timedelta(days=1, seconds=-1)
    return read_newest(project, "dispatch_plans", grid, ["grid"], until)


def export_site(project: Project, site: Site) -> list[str]:
    """Write a site's latest forecasts. Returns a warning for each file that is in use."""
    rows = read_newest(project, "forecasts", site.id, ["product", "target"], replay_limit([site]))
    rows = rows[pd.MultiIndex.from_frame(rows[["product", "target"]]).isin(site_tasks(site))]
    if rows.empty:
        return []
    return _write(project, "sites", site.id, as_document("forecasts", rows, site))


def export_grid(project: Project, grid: str, site: Site) -> list[str]:
    """Write a grid's latest net load, in kW and in the time zone of `site`.

    Return a warning for each file that is in use.
    """
    until = replay_limit(_sites_to_ask(project, grid, site))
    rows = read_newest(project, "net_load", grid, ["product", "quantity"], until)
    return _write(project, "grids", grid, as_document("net_load", rows, site)) if len(rows) else []


def control_table(plan: pd.DataFrame) -> pd.DataFrame:
    """Return one plan's rows of `dispatch_plans` as a row for each interval, indexed by its end.

    The columns are `running.NAME` and `power_kw.NAME` for each genset, and `CONTROL_COLUMNS`.
    """
    kinds, columns = plan.set_index("valid_time").groupby("kind"), {}
    for name, rows in kinds.get_group("generator").groupby("unit", sort=False):
        columns |= {f"running.{name}": rows["running"], f"power_kw.{name}": rows["power_kw"]}
    for name, (kind, column, _) in CONTROL_COLUMNS.items():
        rows = kinds.get_group(kind) if kind in kinds.groups else plan.iloc[:0]
        columns[name] = rows[column].groupby(level=0).sum(min_count=1)
    return pd.DataFrame(columns, plan["valid_time"].drop_duplicates().sort_values())


def as_control(plan: pd.DataFrame, site: Site, fleet: GridFile | None = None) -> dict[str, Any]:
    """Return one plan's rows of `dispatch_plans` as a controller gets them, with its actions.

    `site` is one of the grid's sites. `fleet` tells how long before it is needed a genset starts.
    """

    def local(moment: pd.Timestamp) -> str:
        return str(moment.tz_convert(site.zone).isoformat())

    table, first = control_table(plan), plan.iloc[0]
    starts = interval_starts(plan).groupby(plan["valid_time"]).first()
    spare = plan.dropna(subset="start_above_kw").groupby("valid_time")["unit"].first()
    when = {"start": starts.map(local), "end": table.index.map(local)}
    when["start_utc"] = starts.dt.strftime(_UTC)
    when["end_utc"] = table.index.strftime(_UTC)
    shared = {"issue_time": local(first["issue_time"]), "replay": bool(first["replay"])}
    rows = pd.DataFrame(when).join(table.round(3)).assign(start_next=spare, **shared)
    return {
        "grid": first["grid"],
        "timezone": site.timezone,
        **shared,
        "actions": [a._asdict() | {"time": local(a.time)} for a in actions_of(plan, fleet)],
        "rows": json.loads(rows.reset_index(drop=True).to_json(orient="records")),
    }


def export_plan(project: Project, grid: str, site: Site) -> list[str]:
    """Write a grid's latest plan as `export_grid` writes its net load, and again for a
    controller."""
    rows, fleet = read_newest_plan(project, grid, _sites_to_ask(project, grid, site)), None
    if rows.empty:
        return []
    with suppress(PipelineError):
        fleet = project.grid_file(grid)
    warnings = _write(project, "dispatch", grid, as_document("dispatch_plans", rows, site))
    return warnings + _write(project, "control", grid, as_control(rows, site, fleet))
