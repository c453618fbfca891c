"""Timing a command, and what a speed case is given and gives back."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

# A child inherits its parent's peak memory, so a small process stands between them.
_STOPWATCH = """
import resource, subprocess, sys, time
start = time.time()
status = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
print(start, time.time() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


@dataclass(frozen=True)
class Bench:
    """`folder` is scratch space. A `scale` under 1 shrinks the cases, to try them out."""

    folder: Path
    data: Path | None = None
    scale: float = 1

    def sized(self, full: int, least: int) -> int:
        return max(least, round(full * self.scale))


class Figure(NamedTuple):
    what: str
    value: float
    unit: str
    limit: float | None = None


class Timing(NamedTuple):
    started: float
    seconds: float
    gigabytes: float
    output: str


def timed(*arguments: object) -> Timing:
    """Run Python with these arguments, from start-up to exit."""
    command = [sys.executable, "-c", _STOPWATCH, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(command[4:])} failed:\n{done.stderr[-2000:]}")
    started, seconds, peak = map(float, done.stdout.split())
    return Timing(
        started, seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), done.stderr
    )


def command(root: Path, *arguments: str) -> Timing:
    return timed("-m", "pv_pipeline", "--project", root, *arguments)
