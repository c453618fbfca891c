"""Run each contest by its protocol, and print our rank among the published results."""

import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.cases import markdown
from benchmarks.contests import protocols
from benchmarks.contests.protocols import Progress, Result
from pv_pipeline.models.registry import PRETRAINED_VARIABLE

CONTESTS = ("gefcom_solar", "gefcom_wind", "surfrad", "panama")
Rows = list[dict[str, str]]


def _leaderboard(folder: Path, contest: str) -> pd.DataFrame:
    return pd.read_csv(folder / "data" / contest / "leaderboard.csv", index_col=0)


def series_of(folder: Path, contest: str) -> dict[str, Callable[[Progress], Result]]:
    """The function that scores each of a contest's series, by the name of its saved result."""
    paths = sorted((folder / "sites").glob(f"{contest.removeprefix('gefcom_')}*.yaml"))
    if not paths:
        raise click.UsageError(f"{folder / 'sites'} has no site file of {contest}.")
    if contest == "panama":
        return {"panama": partial(protocols.panama, paths[0])}
    if contest == "surfrad":
        pairs = [(path, target) for target in ("ghi", "dni") for path in paths]
        return {f"{p.stem}_{target}": partial(protocols.surfrad, p, target) for p, target in pairs}
    months = _leaderboard(folder, contest).filter(like="task").shape[1]
    return {path.stem: partial(protocols.gefcom, path, paths, months) for path in paths}


def _line(name: str, measure: str, ours: float, others: pd.Series, digits: int) -> dict[str, str]:
    """A score that equals a published one, at the published digits, ranks behind it."""
    return {
        "Contest": name,
        "Measure": measure,
        "Ours": f"{ours:.{digits}f}",
        "Best published": f"{others.min():.{digits}f}",
        "Rank": f"{1 + (others <= round(ours, digits)).sum()} of {len(others) + 1}",
    }


def _gefcom_lines(contest: str, results: dict[str, Result], board: pd.DataFrame) -> Rows:
    """The mean over the months, and then each month."""
    losses, hours = ([result[key] for result in results.values()] for key in ("pinball", "hours"))
    months, teams = np.average(losses, axis=0, weights=hours), board.drop("benchmark")
    by_month = zip(months, teams.filter(like="task").items(), strict=True)
    return [_line(contest, "pinball", months.mean(), teams["mean"], 5)] + [
        _line(f"{contest}, month {number}", "pinball", ours, others.dropna(), 5)
        for number, (ours, (_, others)) in enumerate(by_month, 1)
    ]


def _surfrad_lines(results: dict[str, Result], board: pd.DataFrame) -> Rows:
    """For each variable, all stations together and then each station."""
    lines = []
    for target in ("ghi", "dni"):
        own = {name.split("_")[1]: r for name, r in results.items() if name.endswith(target)}
        mse, steps = (pd.DataFrame(own).loc[key] for key in ("mse", "steps"))
        errors = {"pooled": np.average(mse, weights=steps)} | dict(mse)
        others = board[board["target"] == target]
        lines += [
            _line(f"surfrad {target}, {name}", "RMSE W/m2", np.sqrt(error), others[name], 1)
            for name, error in errors.items()
        ]
    return lines


def ranks(folder: Path, contest: str, results: dict[str, Result]) -> Rows:
    """The table of a contest, from the result of each of its series."""
    if contest == "panama":
        found = results["panama"]
        return [_line(contest, "MAPE %", found["mape"], pd.Series([found["operator"]]), 2)]
    board = _leaderboard(folder, contest)
    if contest == "surfrad":
        return _surfrad_lines(results, board)
    return _gefcom_lines(contest, results, board)


@click.command()
@click.argument(
    "folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default="../shared/contests",
)
@click.option(
    "--contest", "contests", type=click.Choice(CONTESTS), multiple=True, help="Only this contest."
)
@click.option(
    "--work", type=click.Path(path_type=Path), help="Keep each series' result here, to resume."
)
@click.option("--jobs", type=click.IntRange(1), default=1, help="Series to run at the same time.")
def main(folder: Path, contests: tuple[str, ...], work: Path | None, jobs: int) -> None:
    """Print our rank in each contest whose data is in FOLDER, which is not changed."""
    # A pretrained model may have seen these series.
    os.environ[PRETRAINED_VARIABLE] = "0"
    planned = {contest: series_of(folder, contest) for contest in contests or CONTESTS}
    pool = ProcessPoolExecutor(jobs, get_context("spawn"))
    with tempfile.TemporaryDirectory() as scratch, pool:
        (work := work or Path(scratch)).mkdir(parents=True, exist_ok=True)
        run = partial(pool.map if jobs > 1 else map, partial(protocols.saved_result, work=work))
        running = {contest: run(series, series.values()) for contest, series in planned.items()}
        for contest, results in running.items():
            named = dict(zip(planned[contest], results, strict=True))
            click.echo(markdown(ranks(folder, contest, named)) + "\n")


if __name__ == "__main__":
    main()
