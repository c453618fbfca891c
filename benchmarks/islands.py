"""Simulate each policy on the two islands, and the plan with readings that come less often.

python -m benchmarks.islands ../shared/islands

It trains `ridge` and two baselines. The period is the last 28 days, in steps of 10 minutes.
"""

import tempfile
from datetime import timedelta
from pathlib import Path

import click
import pandas as pd

from benchmarks.cases import markdown, timed_run, working_copy
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.grids.dispatch_scores import period_of, run_policies
from pv_pipeline.storage.tables import read_table

_MODELS = ("persistence", "seasonal_naive", "ridge")


def lines(grid: str, scores: pd.DataFrame) -> list[dict[str, str]]:
    """A line for each policy."""
    return [
        {
            "Grid": grid,
            "Policy": row.policy,
            "Litres": f"{row.adjusted_litres:,.0f}",
            "Saved, %": f"{100 * row.saved_litres / (row.adjusted_litres + row.saved_litres):.1f}",
            "Starts": f"{row.starts:.0f}",
            "Hours short": f"{row.hours_short:.1f}",
            "Settings": row.settings,
        }
        for row in scores.itertuples()
    ]


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--work", type=click.Path(path_type=Path), help="Keep the copy here, to resume.")
def main(folder: Path, work: Path | None) -> None:
    """Print litres, starts and hours short."""
    with tempfile.TemporaryDirectory() as scratch:
        project = working_copy(folder, work or Path(scratch))
        seconds = timed_run(project, *(f"--model={name}" for name in _MODELS))
        click.echo(f"`run` took {seconds:.0f} s.\n")
        context, found = Context(project), []
        for grid in context.grids:
            fleet = project.grid_file(grid)
            assert fleet, "each island has a grid file"
            found += lines(grid, read_table(project, "dispatch_scores", grid))
            for hours in (1, 24):
                period = period_of(context, grid, fleet.replay_days, every=timedelta(hours=hours))
                scores = run_policies(fleet, period, lambda *_: None, ("controller", "forecast"))[0]
                found += lines(grid, scores[1:])
        click.echo(markdown(found))


if __name__ == "__main__":
    main()
