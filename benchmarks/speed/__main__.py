"""Measure speed and memory: `python -m benchmarks.speed [CASE...]`.

Most figures are the wall-clock time, or the peak memory, of a whole process. Use a quiet machine.
"""

import argparse
import io
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from itertools import starmap, zip_longest
from pathlib import Path

from benchmarks.speed import database, fleets, ui
from benchmarks.speed.timing import Bench, Figure, timed

EARLIER_RELEASE = "3c90807"
_LOAD_DEFINITIONS = """
import sys
from pv_pipeline.orchestration.definitions import defs
defs.get_repository_def().load_all_definitions()
sys.exit("torch was imported" if "torch" in sys.modules else 0)
"""


def _median_seconds(*arguments: str) -> float:
    return statistics.median(timed(*arguments).seconds for _ in range(3))


def start_up(bench: Bench) -> list[Figure]:
    """Time `--help` and the loading of Dagster's definitions, as the median of three runs."""
    return [
        Figure("`pv-pipeline --help`", _median_seconds("-m", "pv_pipeline", "--help"), "s", 0.4),
        Figure(
            "Loading the definitions, without torch",
            _median_seconds("-c", _LOAD_DEFINITIONS),
            "s",
            3,
        ),
    ]


Case = Callable[[Bench], list[Figure]]
# These are also measured on the earlier release.
PAIRED: dict[str, Case] = {
    "first_run": fleets.first_run,
    "night": fleets.night,
    "busy": fleets.busy,
    "ui": ui.ui,
}
CASES: dict[str, Case] = PAIRED | {
    "thousand": fleets.thousand,
    "start_up": start_up,
    "large_file": fleets.large_file,
    "database": database.database,
}


def _earlier_release(folder: Path) -> Path:
    checkout = Path(__file__).parents[2]
    packed = subprocess.check_output(
        ["git", "archive", EARLIER_RELEASE, "pv_pipeline"], cwd=checkout
    )
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def table_row(figure: Figure, before: Figure | None) -> str:
    """A Markdown row with the figure, the earlier release's, the target, and whether it is met."""

    def written(each: Figure) -> str:
        return (
            f"{each.value:.{0 if each.value >= 100 else 1 if each.value >= 10 else 2}f} {each.unit}"
        )

    ratio, target, verdict = before and figure.value / before.value, "", ""
    value, limit = (ratio, figure.share) if figure.share else (figure.value, figure.limit)
    if value and limit:
        target = f"a ratio of {limit:.2f}" if figure.share else f"{limit:g} {figure.unit}"
        verdict = "yes" if value <= limit else "**no**"
    paired = [written(before), f"{ratio:.2f}"] if before else ["", ""]
    return f"| {' | '.join([figure.what, written(figure), *paired, target, verdict])} |"


def main() -> None:
    """Run the chosen cases, and print a table of their figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"Any of {', '.join(CASES)}.")
    parser.add_argument("--scale", type=float, default=1, help="Below 1, run smaller cases.")
    parser.add_argument("--unpaired", action="store_true", help="Leave out the earlier release.")
    options = parser.parse_args()
    cases = options.cases or list(CASES)
    if unknown := [case for case in cases if case not in CASES]:
        parser.error(f"no case is named {unknown[0]}. Choose from {', '.join(CASES)}.")
    print(
        "| Work | Now | Release 0.2.0 | Ratio | Target | Met |\n" + "| --- " * 6 + "|", flush=True
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        bench, earlier = Bench(Path(folder, "now"), options.scale), None
        if not options.unpaired and PAIRED.keys() & cases:
            earlier = Bench(
                Path(folder, "then"), options.scale, _earlier_release(Path(folder, "code"))
            )
        for case in cases:
            print(f"Measuring {case}…", file=sys.stderr)
            now, before = (
                CASES[case](bench),
                PAIRED[case](earlier) if earlier and case in PAIRED else [],
            )
            print("\n".join(starmap(table_row, zip_longest(now, before))), flush=True)


if __name__ == "__main__":
    main()
