"""The latest forecasts as CSV and JSON at a stable path, for SCADA and spreadsheets.

Windows cannot replace a file that is open in Excel. So each file is first written as
`NAME.pending`, and stays under that name until it can take the place of the older one.
"""

import json
import math
from contextlib import suppress
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from pv_pipeline.core.atomic import is_refusal, move, retry_refused, write_atomically
from pv_pipeline.core.errors import PipelineError, WarehouseError
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.forecasting.grid.actions import actions_of, interval_starts
from pv_pipeline.outputs.spreadsheets import mark_for_excel, rows_to_csv
from pv_pipeline.sites.grid_file import GridFile
from pv_pipeline.sites.site import Site, site_tasks
from pv_pipeline.storage.paths import latest_file
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import read_newest

PENDING = ".pending"
# Long enough for a program that only reads the file, and short enough not to delay other sites.
_WAIT_SECONDS = 2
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


def _publish(path: Path, text: str, durable: bool = True) -> list[str]:
    pending = path.with_name(path.name + PENDING)
    write_atomically(pending, text, durable=durable)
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


def _cells(column: pd.Series, zone: tzinfo) -> list[Any]:
    """Return a column as values for JSON: local times as text, and None for what is missing."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        codes, moments = pd.factorize(column.array)
        texts = [moment.astimezone(zone).isoformat() for moment in moments.to_pydatetime()]
        return [texts[code] if code >= 0 else None for code in codes]
    if column.dtype.kind == "f":
        numbers = column.to_numpy(float).round(10).tolist()
        return [number if math.isfinite(number) else None for number in numbers]
    return list(column.to_numpy(object, na_value=None))


def _utc_cells(times: pd.Series) -> list[str]:
    return [f"{moment}Z" for moment in times.to_numpy("datetime64[s]")]


def _records(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def as_document(table: str, rows: pd.DataFrame, site: Site) -> dict[str, Any]:
    """Return rows of `forecasts`, `net_load` or `dispatch_plans` as other programs get them.

    `site` is their owner, or one of their grid's sites. Times are in its time zone, with an offset,
    except `valid_time_utc`.
    """
    columns: dict[str, list[Any]] = {}
    for name in rows.columns.drop("model", errors="ignore"):
        if len(columns) == 3 and table == "forecasts":
            columns["unit"] = [GLOSSARY[target].unit for target in columns["target"]]
        elif len(columns) == 3 and table == "net_load":
            columns["unit"] = ["kW"] * len(rows)
        columns[name] = _cells(rows[name], site.zone)
        if name == "valid_time":
            columns["valid_time_utc"] = _utc_cells(rows[name])
    owner = {"site": site.id, "name": site.title}
    heading = owner if table == "forecasts" else {"grid": columns["grid"][0]}
    stamps = {"timezone": site.timezone, "stamps": "end of interval"}
    return heading | stamps | {"rows": _records(columns)}


def as_csv(records: list[dict[str, Any]]) -> str:
    """Return a document's rows as CSV that is safe to open in a spreadsheet."""
    return mark_for_excel(rows_to_csv([records[0], *(row.values() for row in records)]))


def _write(project: Project, kind: str, owner: str, document: dict[str, Any]) -> list[str]:
    # A row on each line is easy to read, and much quicker to write than indented JSON.
    rows = ",\n".join(map(json.dumps, document["rows"]))
    heading = json.dumps({key: value for key, value in document.items() if key != "rows"})
    text = f'{heading[:-1]}, "rows": [\n{rows}\n]}}\n'
    warnings = _publish(latest_file(project, kind, owner, "json"), text)
    path = latest_file(project, kind, owner, "csv")
    return warnings + _publish(path, as_csv(document["rows"]), durable=False)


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
    tasks = set(site_tasks(site))
    wanted = [
        task in tasks
        for task in zip(rows["product"].tolist(), rows["target"].tolist(), strict=True)
    ]
    rows = rows if all(wanted) else rows[wanted]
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
    kinds, columns = plan.set_index("valid_time").groupby("kind"), dict[str, pd.Series]()
    for name, rows in kinds.get_group("generator").groupby("unit", sort=False):
        columns |= {
            f"running.{name}": rows["running"].astype(int),
            f"power_kw.{name}": rows["power_kw"],
        }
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
    when = {"start": starts, "end": table.index.to_series()}
    shared = {"issue_time": local(first["issue_time"]), "replay": bool(first["replay"])}
    rows = table.round(3).assign(start_next=spare, **shared)
    columns = {name: _cells(times, site.zone) for name, times in when.items()}
    columns |= {f"{name}_utc": _utc_cells(times) for name, times in when.items()}
    columns |= {name: _cells(rows[name], site.zone) for name in rows}
    return {
        "grid": first["grid"],
        "timezone": site.timezone,
        **shared,
        "actions": [a._asdict() | {"time": local(a.time)} for a in actions_of(plan, fleet)],
        "rows": _records(columns),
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
