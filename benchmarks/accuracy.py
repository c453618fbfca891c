"""Measure the accuracy on a folder of sites, and compare it with the baselines and the peers.

python -m benchmarks.accuracy ../shared/benchmark
"""

import os
import tempfile
from pathlib import Path

import click
import pandas as pd

from benchmarks.cases import Case, cases_of, figures, markdown, timed_run, working_copy
from benchmarks.peers import PEERS, peer_forecasts
from pv_pipeline.models.registry import PRETRAINED_VARIABLE
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import read_table

BASELINES = ("persistence", "clearsky_persistence", "seasonal_naive", "climatology")
_NOWCAST_MINUTES = 60


def _by_lead(case: Case, rows: pd.DataFrame) -> dict[int, dict[str, float]]:
    """The scores by lead in minutes. A daily product has one entry, 0, for all its leads."""
    if case.task.evaluation.product.issue_at is not None:
        return {0: figures(case, rows)}
    return {int(lead): figures(case, some) for lead, some in rows.groupby("lead_minutes")}


def _line(case: Case, model: str, rows: pd.DataFrame, seconds: float | None) -> dict[str, str]:
    by_lead, whole = _by_lead(case, rows), figures(case, rows)
    leads = sorted(by_lead)
    leads = sorted({leads[0], leads[(len(leads) - 1) // 2], leads[-1]})
    line = {
        "Case": case.name,
        "Minutes ahead": " / ".join(map(str, leads)) if leads[0] else "the day",
        "Model": model,
        "RMSE": " / ".join(f"{by_lead[lead]['rmse']:.4g}" for lead in leads),
        "MAE": " / ".join(f"{by_lead[lead]['mae']:.4g}" for lead in leads),
    }
    formats = {
        "MAPE %": ("mape", ".2f"),
        "r": ("r", ".4f"),
        "Pinball": ("pinball", ".4g"),
        "In q10–q90 %": ("inside", ".1f"),
        "In q01–q99 %": ("inside_98", ".1f"),
    }
    line |= {
        title: format(whole[key], spec) if key in whole else ""
        for title, (key, spec) in formats.items()
    }
    if len(by_lead) > 1 and "inside" in whole:
        held = [found["inside"] for found in by_lead.values()]
        line["By lead"] = f"{min(held):.1f} to {max(held):.1f}"
    return line | {"Seconds per fit": "" if seconds is None else f"{seconds:.1f}"}


def margin_over_baselines(case: Case) -> float | None:
    """How much lower the champion's RMSE is than the best baseline's, in %.

    This is the smallest margin at any lead up to an hour. It is None if there is no such lead or no
    baseline.
    """
    scored = {
        model: _by_lead(case, case.rows(model)) for model in BASELINES if len(case.rows(model))
    }
    margins = [
        100 * (1 - found["rmse"] / min(by_lead[lead]["rmse"] for by_lead in scored.values()))
        for lead, found in _by_lead(case, case.rows("champion")).items()
        if scored and lead <= _NOWCAST_MINUTES
    ]
    return min(margins, default=None)


def _our_lines(project: Project, case: Case) -> list[dict[str, str]]:
    seconds = read_table(project, "model_versions", case.site.id).set_index("model_version")[
        "seconds"
    ]
    models = list(case.backtests["model"].unique())
    baselines = [model for model in models if model in BASELINES]
    best = sorted(baselines, key=lambda model: figures(case, case.rows(model))["rmse"])[:1]
    learned = sorted(set(models) - {*baselines, "champion"})
    return [
        _line(
            case,
            model,
            rows := case.rows(model),
            seconds.dropna().get(rows["model_version"].iloc[0]),
        )
        for model in (*best, *learned, "champion")
    ]


def _peer_lines(case: Case, work: Path) -> list[dict[str, str]]:
    return [
        _line(case, name, rows, seconds)
        for peer in PEERS
        for name, rows, seconds in peer_forecasts(peer, case, work)
    ]


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--site", "site_ids", multiple=True, help="Only this site. May be repeated.")
@click.option(
    "--work", type=click.Path(path_type=Path), help="Keep the working copy here, to resume."
)
@click.option("--peers/--no-peers", default=True, help="Install and run the peers.")
def main(folder: Path, site_ids: tuple[str, ...], work: Path | None, peers: bool) -> None:
    """Run every site of FOLDER at the defaults, and print the test period's figures."""
    # A pretrained model may have seen these series.
    os.environ[PRETRAINED_VARIABLE] = "0"
    with tempfile.TemporaryDirectory() as scratch:
        project = working_copy(folder, work or Path(scratch))
        lines, summary = [], []
        for site_id in site_ids or project.site_files():
            seconds = timed_run(project, "--site", site_id)
            for case in cases_of(project, site_id):
                lines += _our_lines(project, case)
                lines += _peer_lines(case, project.root) if peers else []
                margin = margin_over_baselines(case)
                summary.append(
                    {
                        "Case": case.name,
                        "Smallest margin over the best baseline, %": ""
                        if margin is None
                        else f"{margin:.1f}",
                        "Seconds for the site's whole run": f"{seconds:.0f}",
                    }
                )
    click.echo(f"{markdown(lines)}\n\n{markdown(summary)}")


if __name__ == "__main__":
    main()
