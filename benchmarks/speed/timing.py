"""Timing a command, and the arguments and results of a speed case."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

# This small process starts the command, and adds up the memory of all its processes as it runs.
_STOPWATCH = """
import contextlib, subprocess, sys, time, psutil
start, peak = time.time(), 0
command = subprocess.Popen(sys.argv[1:], stdout=sys.stderr)
while (status := command.poll()) is None:
    with contextlib.suppress(psutil.Error):
        family = psutil.Process().children(recursive=True)
        peak = max(peak, sum(process.memory_info().rss for process in family))
    with contextlib.suppress(subprocess.TimeoutExpired):
        command.wait(0.25)
used = psutil.Process().cpu_times()
print(start, time.time() - start, peak, used.children_user + used.children_system)
sys.exit(status)
"""


@dataclass(frozen=True)
class Bench:
    """The settings of a speed benchmark.

    `folder` is for temporary files. A `scale` below 1 makes the cases smaller, for a quick trial.
    `code` is the folder of another release of the package, which is then the one that is measured.
    """

    folder: Path
    scale: float = 1
    code: Path | None = None

    def sized(self, full: int, least: int) -> int:
        """The size `full` multiplied by the scale, but not less than `least`."""
        return max(least, round(full * self.scale))

    def environment(self) -> dict[str, str]:
        """The variables of a measured process. Each release chooses its own number of threads."""
        kept = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}
        return kept | {"PYTHONPATH": str(self.code or Path(__file__).parents[2])}

    def command(self, root: Path, *arguments: str) -> "Timing":
        """Run and measure a pv-pipeline command in the project `root`."""
        given = ("-P", "-m", "pv_pipeline", "--project", root, *arguments)
        return timed(*given, environment=self.environment())


class Figure(NamedTuple):
    """One measured value. `limit` is the highest acceptable value, in the same unit.

    `share` is the highest acceptable ratio to the earlier release.
    """

    what: str
    value: float
    unit: str
    limit: float | None = None
    share: float | None = None


class Timing(NamedTuple):
    """A process's start (seconds since 1970), elapsed time, peak memory, text and CPU time."""

    started: float
    seconds: float
    gigabytes: float
    output: str
    cpu_seconds: float


def timed(*arguments: object, environment: dict[str, str] | None = None) -> Timing:
    """Run Python with these arguments, and measure it from start-up to exit."""
    command = [sys.executable, "-c", _STOPWATCH, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise SystemExit(f"{' '.join(command[4:])} failed:\n{done.stderr[-2000:]}")
    started, seconds, peak, cpu_seconds = map(float, done.stdout.split())
    return Timing(started, seconds, peak / 1e9, done.stderr, cpu_seconds)
