"""A year of nights with faults: `python -m benchmarks.endurance [--nights N] [--seed N]`.

It runs the real commands on a simulated clock, and reads only their output and the SQL tables. The
exit status is 1 if a forecast is missing, a reading is lost or the pipeline does not recover.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from itertools import cycle
from pathlib import Path
from random import Random

import numpy as np
import pandas as pd

from benchmarks.endurance.commands import Commands, Result, listed, megabytes, query
from benchmarks.endurance.faults import FEWEST_NIGHTS, Fault, schedule
from benchmarks.endurance.plant import (
    SITE,
    SITE_FILE,
    TIMEZONE,
    WINDOW,
    Export,
    roof_data,
    weather_at,
)
from pv_pipeline.forecasting.basis import LATE_WEATHER
from tests.support.services import FAULTS, FakeOpenMeteo

# Even the fewest nights then cross the end of a month and of summer time.
_FIRST_NIGHT = "2024-10-26"
_HISTORY = pd.Timedelta(days=45)
_MINUTE = pd.Timedelta(minutes=1)
# On such a night a command may end with an error, because there is something to repair.
_ERRORS_ALLOWED = {Fault.MISSING, Fault.EMPTY, Fault.DAMAGED_MODEL, Fault.DAMAGED_STATE}
_WHOLE_FORECASTS = """
    SELECT issue_time, any_value(basis) AS basis FROM forecasts
    WHERE NOT replay AND issued_at < issue_time + INTERVAL 12 HOUR
      AND isfinite(mean) AND 0 <= q05 AND q05 <= q50 AND q50 <= q95
    GROUP BY issue_time HAVING count(*) = 48 AND count(DISTINCT valid_time) = 48
"""
_HEAVIEST_MEMBER = """
    SELECT member_version FROM champion_weights WHERE model_version = (
        SELECT arg_max(model_version, decided_at) FROM promotions WHERE decision = 'promoted')
    GROUP BY ALL ORDER BY sum(mean_weight) DESC, member_version LIMIT 1
"""


class Simulation:
    """A plant, its faults, and an operator who runs `run` only when `status` asks for it."""

    def __init__(self, root: Path, service: FakeOpenMeteo, data: pd.DataFrame, seed: int) -> None:
        self.root, self.service, self.random = root, service, Random(seed)
        self.logger = data[["pv_power", "temp_air"]].copy()
        self.export, self.commands = Export(root / "data" / "export.csv"), Commands()
        self.service_faults = cycle(self.random.sample(FAULTS, len(FAULTS)))
        self.results: dict[str, list[Result]] = {"forecast": [], "run": [], "status": []}
        self.played: Counter[Fault] = Counter()
        self.failures: list[str] = []
        self.basis, self.bases = "none", Counter[str]()
        self.faults: set[Fault] = set()
        self.now = pd.Timestamp(_FIRST_NIGHT, tz=TIMEZONE)
        self.before_correction = self.logger.iloc[:0]

    def fail(self, message: str) -> None:
        """Record a broken promise, with the night and its faults."""
        faults = ", ".join(sorted(self.faults)) or "no fault"
        self.failures.append(f"{self.now:%F} ({faults}): {message}")
        print(f"FAILED {self.failures[-1]}", file=sys.stderr)

    def command(self, name: str, *options: str, kill_at: int | None = None) -> Result:
        """Run a command ten minutes after the last one."""
        self.now += 10 * _MINUTE
        self.service.now = self.now
        result = self.commands(self.root, self.now, name, *options, kill_at=kill_at)
        self.results[name].append(result)
        failed = result.status and not result.killed and name != "status"
        if failed and not self.faults & _ERRORS_ALLOWED:
            self.fail(f"`{name}` ended with status {result.status}: {result.stderr[-600:]}")
        return result

    def kill(self, name: str, *options: str) -> None:
        """Kill a command during a random write. If it ends before that write, start it again."""
        writes = [result.writes for result in self.results[name] if not result.killed][-1]
        while writes:
            result = self.command(name, *options, kill_at=self.random.randint(1, writes))
            if result.killed:
                return
            writes = result.writes
        self.fail(f"`{name}` wrote no file, so it could not be killed")

    def install(self, retrain_after: int) -> None:
        """Add the site and train it on the day before the first night, from one longer export."""
        (self.root / "sites").mkdir()
        (self.root / "sites" / f"{SITE}.yaml").write_text(SITE_FILE)
        (self.root / "settings.yaml").write_text(f"retrain_after: {retrain_after}d\n")
        self.now -= pd.Timedelta(days=1)
        self.export.write(self.logger.loc[self.now - _HISTORY : self.now], self.now)
        if self.command("run").status:
            raise SystemExit(1)

    def _deliver_export(self, midnight: pd.Timestamp) -> None:
        """Overwrite the export with the last seven days, or do what tonight's fault says."""
        today = slice(midnight - pd.Timedelta(days=1) + _MINUTE, midnight)
        week = slice(midnight - WINDOW + _MINUTE, midnight)
        if Fault.DEAD_THERMOMETER in self.faults:
            self.logger.loc[today, "temp_air"] = np.nan
        if Fault.DEAD_METER in self.faults:
            self.logger.loc[today, "pv_power"] = np.nan
        if Fault.CORRECTED in self.faults:
            # The export from before the correction must be one that the pipeline has read.
            self.before_correction = self.logger.loc[week].copy()
            self.export.write(self.before_correction, self.now)
            self.command("forecast")
            # Around noon of the oldest day, so that no later export repeats the correction.
            moment = self.before_correction.index[self.random.randrange(40, 56)], "pv_power"
            self.logger.loc[moment] = round(np.nan_to_num(self.logger.loc[moment]) + 50, 1)
        rows = self.logger.loc[week]
        if Fault.MISSING in self.faults:
            self.export.path.unlink(missing_ok=True)
        elif Fault.EMPTY in self.faults:
            self.export.path.write_text("")
        elif Fault.CUT in self.faults:
            self.export.write(rows.iloc[: len(rows) // 2], self.now)
        elif Fault.RESTORED in self.faults:
            self.export.write(self.before_correction, self.now)
        elif Fault.LATE in self.faults:
            self._forecast(midnight)
            self.now += 360 * _MINUTE
            self.export.write(rows, self.now)
        else:
            self.export.write(rows, self.now)

    def _damage(self) -> None:
        """Empty the files of the champion's heaviest member, or one of the state files."""
        warehouse = self.root / "warehouse"
        if Fault.DAMAGED_MODEL in self.faults:
            folder = warehouse / "models" / SITE / query(self.root, _HEAVIEST_MEMBER).iat[0, 0]
            for path in set(folder.iterdir()) - {folder / "card.json"}:
                path.write_bytes(b"")
        if Fault.DAMAGED_STATE in self.faults:
            self.random.choice(sorted((warehouse / "state" / SITE).glob("*.json"))).write_bytes(b"")

    def _forecast(self, midnight: pd.Timestamp) -> None:
        """Run `forecast`, and again if it was killed, as a scheduler would. Check what it left."""
        if Fault.KILLED_FORECAST in self.faults:
            self.kill("forecast")
        self.command("forecast")
        bases = query(self.root, _WHOLE_FORECASTS).set_index("issue_time")["basis"]
        if midnight not in bases.index:
            self.fail(f"no forecast was issued: {self.results['forecast'][-1].stderr[-600:]}")
        self.basis = bases.get(midnight, "none")

    def _asks_for_run(self) -> bool:
        result = self.command("status", "--json")
        try:
            return json.loads(result.stdout)["sites"][0]["needs_run"]
        except ValueError:
            self.fail(f"`status` gave no JSON: {result.stderr[-600:]}")
            return False

    def check_readings(self) -> dict[str, int]:
        """Compare the whole `readings` table with all that the export has ever said."""
        sql = "SELECT time, variable, value FROM readings WHERE value IS NOT NULL"
        differences = self.export.differences(query(self.root, sql))
        if wrong := [f"{count} readings {what}" for what, count in differences.items() if count]:
            self.fail(", ".join(wrong))
        return differences

    def night(self, midnight: pd.Timestamp, faults: set[Fault]) -> None:
        """Play one night, and check its forecast and the readings."""
        self.now, self.faults = midnight, faults
        self.played.update(faults)
        self.service.recover()
        fault = next(self.service_faults) if Fault.SERVICE in faults else None
        if fault:
            self.service.fail(fault)
        os.environ["PV_PIPELINE_HTTP_TIMEOUT"] = "0.2" if fault == "timeout" else "120"
        self._damage()
        self._deliver_export(midnight)
        self._forecast(midnight)
        self.bases[f"`{self.basis}`"] += 1
        if Fault.DAMAGED_MODEL in faults and self.basis == "champion":
            self.fail("the basis does not say that the champion is damaged")
        if Fault.KILLED_RUN in faults:
            # The next night must then do with what the killed training left.
            self.kill("run", "--retrain")
        elif self._asks_for_run():
            self.command("run")
        self.check_readings()

    def check_recovery(self) -> None:
        """After the calm last nights, the champion must serve and no training may be left over."""
        # Without `ui`, nothing fetches the weather before the issue time.
        if self.basis not in ("champion", f"champion: {LATE_WEATHER}"):
            self.fail(f"the last forecast's basis is '{self.basis}'")
        if self._asks_for_run():
            self.fail("`status` still asks for `run`")


def _counted(counts: Counter) -> str:
    return "; ".join(f"{name}: {count}" for name, count in counts.most_common())


def _figures(simulation: Simulation, nights: pd.DatetimeIndex) -> dict[str, object]:
    """Make the last checks, and return the rows of the table of results."""
    root, results = simulation.root, simulation.results
    simulation.check_recovery()
    kept = int(nights.isin(query(root, _WHOLE_FORECASTS)["issue_time"]).sum())
    if kept < len(nights):
        simulation.fail(f"`forecasts` holds only {kept} of the {len(nights)} forecasts")
    differences = simulation.check_readings()
    decisions = Counter(query(root, "SELECT decision FROM promotions")["decision"])
    disk = megabytes(root / "warehouse")
    figures = {
        "Forecasts issued": f"{kept} of {len(nights)}",
        "Readings that were ever in the export": f"{simulation.export.expected.count().sum():,}",
        **{f"Readings {what}": count for what, count in differences.items()},
        "Forecasts by basis": _counted(simulation.bases),
        "Faults, in nights": _counted(simulation.played),
        "Champions trained": _counted(decisions),
    }
    for name, some in results.items():
        seconds = np.median([result.cpu_seconds for result in some])
        figures[f"`{name}`"] = f"{len(some)} times, median {seconds:.1f} CPU s"
    total = sum(result.cpu_seconds for some in results.values() for result in some)
    return figures | {
        "All commands": f"{total:.0f} CPU s",
        "Warehouse, MB": f"{disk.total():.1f}: {listed(disk)}",
        "Tables, MB": listed(megabytes(root / "warehouse" / "tables")),
        "Failed checks": len(simulation.failures),
    }


def play(root: Path, count: int, seed: int) -> bool:
    """Play `count` nights in the empty folder `root` and print the results. True if all is well."""
    data, started = roof_data(), time.monotonic()
    nights = pd.date_range(_FIRST_NIGHT, periods=count, freq="D", tz=TIMEZONE)
    with FakeOpenMeteo(partial(weather_at, data), seed, forecast_error=0.15) as service:
        for name in ("OPEN_METEO_API_KEY", "OPEN_METEO_PREVIOUS_RUNS_URL"):
            os.environ.pop(f"PV_PIPELINE_{name}", None)
        os.environ.update(PV_PIPELINE_OPEN_METEO_URL=service.url, PV_PIPELINE_HTTP_BACKOFF="0")
        simulation = Simulation(root, service, data, seed)
        simulation.install(retrain_after=min(30, count - 4))
        faults = schedule(count, simulation.random)
        for number, midnight in enumerate(nights):
            simulation.night(midnight, faults[number])
            print(
                f"Night {number + 1} of {count}, {time.monotonic() - started:.0f} s: "
                f"{simulation.basis} ({', '.join(sorted(faults[number])) or 'no fault'})",
                file=sys.stderr,
            )
        figures = _figures(simulation, nights)
    print("| Figure | Measured |\n| --- | --- |")
    print("\n".join(f"| {what} | {value} |" for what, value in figures.items()))
    return not simulation.failures


def main() -> None:
    """Read the arguments, play the nights and exit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=365, help=f"From {FEWEST_NIGHTS} to 365.")
    parser.add_argument("--seed", type=int, default=0, help="Decides when each fault comes.")
    parser.add_argument("--keep", type=Path, help="A new folder in which to leave the project.")
    options = parser.parse_args()
    if not FEWEST_NIGHTS <= options.nights <= 365:
        parser.error(f"--nights must be from {FEWEST_NIGHTS} to 365.")
    if options.keep and options.keep.exists():
        parser.error(f"{options.keep} exists already. Give --keep a new folder.")
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not play((options.keep or Path(folder)).resolve(), options.nights, options.seed))


if __name__ == "__main__":
    main()
