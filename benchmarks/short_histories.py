"""Fit on a few days before a week, forecast each day of that week, and print the pinball loss.

python -m benchmarks.short_histories ../shared
python -m benchmarks.short_histories ../shared --pretrained

The forecasts are hourly, issued at 00:00 for 24 hours, from the default models through the public
Python API. They see readings and weather as these come, and are scored against the file's values.
"""

import json
import os
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pandas as pd

import pv_pipeline as pv
from benchmarks.cases import markdown
from benchmarks.conditions.cases import DAY, Case, frames_of
from pv_pipeline.core.atomic import write_atomically
from pv_pipeline.core.quantiles import QUANTILE_NAMES, QUANTILES
from pv_pipeline.models.registry import PRETRAINED_VARIABLE, has_extra
from pv_pipeline.sites.loading import load_site

LENGTHS = (3, 14, 45, 200)
_PRODUCT = {"step": "1h", "horizon": "24h", "issue_at": "00:00"}
_COVERAGE = (75, 85)
# Coverage counts where q90 is above this share of the highest reading.
_LEAST_SHARE = 0.02


class Series(NamedTuple):
    """A site file, the first days of its weeks, and the targets in kW for each of `LENGTHS`."""

    path: str
    target: str
    weeks: str
    targets: tuple[float, ...]
    pretrained_targets: tuple[float, ...]


SERIES = {
    "el_hierro": Series(
        "benchmark/sites/el_hierro.yaml",
        "load",
        "2018-02-05 2018-05-07 2018-08-06 2018-11-05",
        (88, 74, 66, 63.5),
        (76, 66, 61, 60.5),
    ),
    "hebei_07": Series(
        "benchmark/sites/hebei_07.yaml",
        "pv_power",
        "2019-02-20 2019-03-25 2019-04-25 2019-05-25",
        (245, 230, 212, 188),
        (240, 225, 208, 187),
    ),
    "wind_01": Series(
        "contests/sites/wind_01.yaml",
        "wind_power",
        "2013-02-04 2013-05-06 2013-08-05 2013-11-04",
        (47, 42.5, 40.5, 39.3),
        (46, 41.5, 40, 39),
    ),
}


def case_of(folder: Path, series: Series) -> Case:
    """The target's readings and, for a plant, its weather forecasts. Nothing is late or split."""
    site = load_site(folder / series.path)
    readings, weather = frames_of(site, (folder / series.path).parents[1])
    weather = {} if series.target == "load" else weather
    product = {"day_ahead": _PRODUCT | {"targets": [series.target]}}
    case = Case(site, "day_ahead", series.target, readings[[series.target]], weather, folder)
    return case.with_keys(sources=[], split={}, forecasts=product)


def score_week(case: Case, week: str, days: int) -> dict[str, float]:
    """The sums over one week's `hours` of `pinball`, and over its `counted` hours of `inside`."""
    times = pd.date_range(week, periods=7, tz=case.site.zone).tz_convert("UTC")
    first = times[0] - days * DAY
    readings = case.readings[case.readings.index > first]
    weather = {source: frame[frame.index > first] for source, frame in case.weather.items()}
    known = {source: frame[frame["known_at"] <= times[0]] for source, frame in weather.items()}
    model = pv.Forecaster(case.site).fit(readings[: times[0]], known or None)
    rows = model.predict(times, readings, weather or None)
    rows = rows.assign(actual=case.actuals(rows.index)).dropna(subset="actual")
    under = rows[["actual"]].to_numpy() - rows[QUANTILE_NAMES].to_numpy()
    counted = rows[rows["q90"] > _LEAST_SHARE * case.values.max()]
    return {
        "pinball": float(np.maximum(QUANTILES * under, (QUANTILES - 1) * under).mean(axis=1).sum()),
        "hours": len(rows),
        "inside": int(counted["actual"].between(counted["q10"], counted["q90"]).sum()),
        "counted": len(counted),
    }


def _line(name: str, days: int, sums: pd.Series, target: float) -> dict[str, str]:
    pinball, inside = sums["pinball"] / sums["hours"], 100 * sums["inside"] / sums["counted"]
    return {
        "Case": name,
        "Days": str(days),
        "Pinball, kW": f"{pinball:.1f}",
        "Target": f"{target:g}",
        "Met": "yes" if pinball <= target else "NO",
        "Inside q10–q90, %": f"{inside:.1f}",
        "From {} to {}".format(*_COVERAGE): "yes"
        if _COVERAGE[0] <= inside <= _COVERAGE[1]
        else "NO",
    }


@click.command()
@click.argument(
    "folder", type=click.Path(exists=True, file_okay=False, path_type=Path), default="../shared"
)
@click.option(
    "--pretrained", is_flag=True, help="With `chronos`, which may have seen these series."
)
@click.option("--case", "names", type=click.Choice(SERIES), multiple=True, help="Only this case.")
@click.option("--days", "lengths", type=click.Choice(LENGTHS), multiple=True, help="Only this one.")
@click.option("--work", type=click.Path(path_type=Path), help="Keep each week's result, to resume.")
def main(
    folder: Path,
    pretrained: bool,
    names: tuple[str, ...],
    lengths: tuple[int, ...],
    work: Path | None,
) -> None:
    """Score short histories of the data in FOLDER/benchmark and FOLDER/contests."""
    if pretrained and not has_extra():
        raise click.UsageError('--pretrained needs `pip install "pv-pipeline[pretrained]"`.')
    os.environ[PRETRAINED_VARIABLE] = str(int(pretrained))
    warnings.simplefilter("ignore", pv.DataWarning)
    lines = []
    with tempfile.TemporaryDirectory() as scratch:
        work = (work or Path(scratch)) / ("pretrained" if pretrained else "own")
        work.mkdir(parents=True, exist_ok=True)
        for name in names or SERIES:
            series, case = SERIES[name], case_of(folder, SERIES[name])
            targets = series.pretrained_targets if pretrained else series.targets
            for days in lengths or LENGTHS:
                weeks = []
                for week in series.weeks.split():
                    if not (path := work / f"{name}-{days}-{week}.json").exists():
                        click.echo(f"{name}: {days} days before {week}", err=True)
                        write_atomically(path, json.dumps(score_week(case, week, days)))
                    weeks.append(json.loads(path.read_bytes()))
                target = targets[LENGTHS.index(days)]
                lines.append(_line(name, days, pd.DataFrame(weeks).sum(), target))
    click.echo(markdown(lines))
    if pretrained:
        click.echo("\nThese results use a pretrained model, which may have seen these series.")


if __name__ == "__main__":
    main()
