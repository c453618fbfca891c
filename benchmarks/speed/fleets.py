"""Speed on synthetic sites: the forecast cycle, a second run, and a large file.

Each site has a 48 h day-ahead product. Its hourly power and its weather forecasts are each in one
CSV file that grows by a day. One site is trained with the default models. The others use copies of
its champion, but each reads, cleans, forecasts and scores its own data. Ten sites form a grid, and
every grid reads the same ten sets of files. At the night that is timed, each champion is 20 days
old, and has issued a forecast on each of those days.
"""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from benchmarks.speed.timing import Bench, Figure, Timing, timed
from pv_pipeline.core.atomic import write_atomically
from pv_pipeline.stages.cache import now
from pv_pipeline.storage.database import query
from pv_pipeline.storage.project import Project
from tests.support.histories import ISLAND, island_frame

_DAY = timedelta(days=1)
_FLEET_DAYS, _GRID_SIZE, _CHAMPION_DAYS = 365, 10, 20
# This is half a day ago, so that the latest issue time stays the same while the benchmark runs.
_ISSUE = now().replace(minute=0, second=0) - _DAY / 2
_STATUS = """
import sys
from pv_pipeline.cli.main import main
try:
    main(["--project", sys.argv[1], "status", "--json"])
except SystemExit:
    pass  # The exit status describes the sites.
"""
_TICKS = """
import sys, time
from pathlib import Path
import dagster as dg
from pv_pipeline.orchestration import sensors
from pv_pipeline.orchestration.definitions import build_definitions
from pv_pipeline.orchestration.execution.instance import open_instance
from pv_pipeline.storage.project import Project
root = Path(sys.argv[1])
defs, instance = build_definitions(root), open_instance(Project(root))
given = {"instance_ref": instance.get_ref(), "definitions": defs, "resources": defs.resources}
for sensor in (sensors.site_files, sensors.new_readings, sensors.site_files):
    with dg.build_sensor_context(**given) as context:
        start = time.time()
        sensor.evaluate_tick(context)
        print(time.time() - start)
"""
# A replay makes many nights at once. They are then marked as live, so that they are scored.
_PAST_NIGHTS = """
import sys
from datetime import datetime, timedelta
from pathlib import Path
import pandas as pd
from pv_pipeline.stages import cache, graph
from pv_pipeline.storage import tables
from pv_pipeline.storage.project import Project
project = Project(Path(sys.argv[1])).open()
since, last = map(datetime.fromisoformat, sys.argv[2:])
context = cache.Context(project, since=since, as_of=last - timedelta(hours=1))
for step in (*graph.NEW_DATA, graph.FORECASTS):
    for site in context.sites.values():
        cache.refresh(step, context, site)
for site in context.sites:
    for path in tables.part_files(project, "forecasts", site):
        rows = pd.read_parquet(path).assign(replay=False)
        tables.write_part(project, "forecasts", site, rows, path.stem)
"""
_FORECAST_AT = """
import sys
from datetime import datetime
from pv_pipeline.cli.main import main
from pv_pipeline.stages import cache
cache.now = lambda: datetime.fromisoformat(sys.argv[2])
main(["--project", sys.argv[1], "forecast"])
"""
_READ_AND_CLEAN = """
import sys
from pathlib import Path
from pv_pipeline.stages import cache, graph
from pv_pipeline.storage.project import Project
project = Project(Path(sys.argv[1])).open()
for step in (graph.READINGS, graph.OBSERVATIONS):
    cache.refresh(step, cache.Context(project), project.site("large"))
"""


def _source(path: str, **units: str) -> dict[str, object]:
    columns = {name: {"from": name, "unit": unit} for name, unit in units.items()}
    return {"kind": "file", "path": path, "label": "end", "columns": columns}


def _write_site(root: Path, name: str, data: str = "", **keys: object) -> None:
    local = _ISSUE.astimezone(pd.Timestamp(0, tz=str(ISLAND["timezone"])).tzinfo)
    product = {
        "targets": ["pv_power"],
        "step": "1h",
        "horizon": "48h",
        "issue_at": f"{local:%H:%M}",
    }
    weather = _source(f"data/{data or name}_weather.csv", ghi="W/m2", temp_air="degC")
    weather |= {"role": "weather_forecast", "known_ahead": "54h"}
    site = ISLAND | {
        "sources": [_source(f"data/{data or name}.csv", pv_power="kW"), weather],
        "forecasts": {"day_ahead": product},
    }
    write_atomically(root / "sites" / f"{name}.yaml", yaml.safe_dump(site | keys))


@cache
def _frame(days: int, seed: int) -> pd.DataFrame:
    return island_frame(days + 3, start=_ISSUE - days * _DAY, seed=seed)


def _write_data(root: Path, name: str, days: int, seed: int, days_ago: int) -> None:
    frame, until = _frame(days, seed), _ISSUE - days_ago * _DAY
    write_atomically(root / "data" / f"{name}.csv", frame.loc[:until, ["pv_power"]].to_csv())
    weather = frame.loc[: until + timedelta(hours=54)].filter(like="forecast_")
    weather = weather.rename(columns=lambda column: column.removeprefix("forecast_"))
    write_atomically(root / "data" / f"{name}_weather.csv", weather.to_csv())


@cache
def _trained(bench: Bench) -> tuple[Path, Timing]:
    _write_site(root := bench.folder / "trained", "model")
    _write_data(root, "model", bench.sized(_FLEET_DAYS, 60), 0, _CHAMPION_DAYS)
    return root, bench.command(root, "run")


def _copy_site(source: Path, name: str, target: Path, new_name: str, pattern: str) -> None:
    """Link a site's files in the warehouse. The pipeline replaces a file, and never edits it."""
    for folder in (source / "warehouse").glob(f"{pattern}/{name}"):
        copy = (target / folder.relative_to(source)).with_name(new_name)
        shutil.copytree(
            folder, copy, ignore=shutil.ignore_patterns("*.lock"), copy_function=os.link
        )


def _write_member(root: Path, number: int) -> None:
    data = f"site_{number % _GRID_SIZE:04}"
    _write_site(root, f"site_{number:04}", data, grid=f"grid_{number // _GRID_SIZE}")


@cache
def _first_grid(bench: Bench) -> Path:
    """One grid as it is after yesterday's forecast."""
    root, trained = bench.folder / "grid", _trained(bench)[0]
    for number in range(_GRID_SIZE):
        _write_member(root, number)
        _write_data(root, name := f"site_{number:04}", bench.sized(_FLEET_DAYS, 60), number, 1)
        _copy_site(trained, "model", root, name, "models")
        serving = (trained / "warehouse/state/model/serving.json").read_bytes()
        write_atomically(root / f"warehouse/state/{name}/serving.json", serving)
    shutil.copy(trained / "warehouse/format.json", root / "warehouse")
    since, yesterday = (str(_ISSUE - days * _DAY) for days in (_CHAMPION_DAYS, 1))
    variables = bench.environment() | {"PV_PIPELINE_PROCESSES": "1"}
    timed("-P", "-c", _PAST_NIGHTS, root, since, yesterday, environment=variables)
    timed("-P", "-c", _FORECAST_AT, root, yesterday, environment=variables)
    return root


@cache
def _night(bench: Bench, sites: int) -> tuple[Path, Timing]:
    """Time `forecast` after one new day of data, with the previous day's forecasts in place."""
    first, root = _first_grid(bench), bench.folder / f"fleet_{sites}"
    shutil.copytree(first / "data", root / "data")
    for number in range(sites):
        _write_member(root, number)
        for pattern in ("*", "*/*"):
            _copy_site(first, f"site_{number % _GRID_SIZE:04}", root, f"site_{number:04}", pattern)
    shutil.copy(first / "warehouse/format.json", root / "warehouse")
    # Copied sites lack what a night leaves besides: their grid's totals and Dagster's events.
    bench.command(root, "forecast", "--as-of", (_ISSUE - _DAY).isoformat())
    for number in range(_GRID_SIZE):
        _write_data(root, f"site_{number:04}", bench.sized(_FLEET_DAYS, 60), number, days_ago=0)
    timing = bench.command(root, "forecast")
    if timing.output.count("issued day_ahead/pv_power (champion)") != sites:
        raise SystemExit(f"Not every site was forecast by its champion:\n{timing.output[-2000:]}")
    return root, timing


def first_run(bench: Bench) -> list[Figure]:
    """The time of a site's first `run` at the defaults, and of a second with nothing to do."""
    root, first = _trained(bench)
    again = [bench.command(root, "run") for _ in range(3)]
    if any(": trained " in timing.output for timing in again):
        raise SystemExit(f"The second run trained something:\n{again[0].output}")
    return [
        Figure("A first `run` of a site", first.seconds, "s", share=0.8),
        Figure("A `run` with nothing to do", sorted(t.seconds for t in again)[1], "s"),
    ]


def busy(bench: Bench) -> list[Figure]:
    """How much longer a first `run` takes while another program keeps one core busy."""
    idle, other = _trained(bench)[1], replace(bench, folder=bench.folder / "busy")
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinning:
        try:
            loaded = _trained(other)[1]
        finally:
            spinning.kill()

    def lstm(timing: Timing) -> float:
        return float(re.findall(r"trained lstm .* in ([\d.]+) s", timing.output)[0])

    return [
        Figure("A first `run` with one core busy", loaded.seconds / idle.seconds, "× idle", 2),
        Figure("`lstm` in that run", lstm(loaded) / lstm(idle), "× idle", 2),
    ]


def night(bench: Bench) -> list[Figure]:
    """`forecast` for 20 sites, and what each further site adds up to 60."""
    few, many = (_night(bench, sites)[1] for sites in (20, 60))
    further = (many.seconds - few.seconds) / 40, (many.cpu_seconds - few.cpu_seconds) / 40
    return [
        Figure("A night of 20 sites", few.seconds, "s", share=0.4),
        Figure("Its processor time", few.cpu_seconds, "s"),
        Figure("A night, for each further site", further[0], "s", share=0.4),
        Figure("Its processor time", further[1], "s"),
    ]


def thousand(bench: Bench) -> list[Figure]:
    """`forecast` for 1,000 sites, and then the commands and sensors that look at all of them."""
    sites = _GRID_SIZE * bench.sized(100, 1)
    root, timing = _night(bench, sites)
    status, ticks = timed("-c", _STATUS, root), timed("-c", _TICKS, root).output.split()[-2:]
    every_page, overview = (bench.command(root, "report").seconds for _ in range(2))
    return [
        Figure(f"A night of {sites:,} sites", timing.seconds, "s", 150),
        Figure("Its peak memory, over all processes", timing.gigabytes, "GB", 2),
        Figure("`status` of those sites", status.seconds, "s", 1.5),
        Figure("`report` with every page, in both languages", every_page, "s", 45),
        Figure("`report` when only the overview is written", overview, "s", 3),
        Figure("A tick of the sensor `new_readings`", float(ticks[0]), "s"),
        Figure("A tick of the sensor `site_files`", float(ticks[1]), "s"),
    ]


def large_file(bench: Bench) -> list[Figure]:
    """The time and the peak memory to read and clean 5 million readings, one for each minute."""
    rows, root = bench.sized(5_000_000, 10_000), bench.folder / "large"
    hourly = island_frame(rows // 1440 + 2, start="2012-01-01T00:00Z")["pv_power"]
    power = hourly.shift(freq="-30min").resample("1min").interpolate().iloc[:rows]
    power = (power * np.random.default_rng(0).uniform(0.9, 1, rows)).round(2)
    _write_site(root, "large", sources=[_source("large.csv", pv_power="kW") | {"timezone": "UTC"}])
    power.tz_localize(None).to_csv(root / "large.csv")
    timing = timed("-c", _READ_AND_CLEAN, root)
    if (cleaned := query(Project(root), "SELECT count(*) FROM observations").iat[0, 0]) != rows:
        raise SystemExit(f"{cleaned} of {rows} rows were cleaned.")
    what = f"A CSV of {rows:,} rows read, cleaned and stored"
    return [
        Figure(what, timing.seconds, "s", 30),
        Figure(f"{what}: peak memory", timing.gigabytes, "GB", 2),
    ]
