"""`pv-pipeline read`: how a file is understood, and the `sources` entry that reads it."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pv_pipeline.cli.file_options import (
    Degrees,
    echo,
    file_options,
    source_keys,
    suggest_and_read,
    with_flags,
)
from pv_pipeline.core.errors import FileError

if TYPE_CHECKING:
    from pv_pipeline.sources.source_data import SourceData


def _write_csv(data: "SourceData") -> None:
    import numpy as np
    import pandas as pd

    series = {channel.variable: channel.values for channel in data.channels} | {
        channel.variable: channel.values.set_index(["time", "known_at"])["value"]
        for channel in data.weather
    }
    table = pd.concat(series, axis=1, sort=True).reset_index()
    for name in table.columns.difference(list(series)):
        times = table[name].dt.tz_localize(None).to_numpy()
        table[name] = np.datetime_as_string(times, unit="s", timezone="UTC")
    table.to_csv(sys.stdout, index=False, float_format="%.10g", lineterminator="\n")


def _summary(data: "SourceData") -> list[str]:
    from pv_pipeline.core.glossary import GLOSSARY
    from pv_pipeline.sites.fields import format_duration

    series = [(each.variable, each.step, each.values) for each in data.channels] + [
        (each.variable, each.step, each.values.set_index("time")["value"]) for each in data.weather
    ]
    lines = []
    for variable, step, values in series:
        known = values.dropna()
        if len(known):
            first, last = known.index.min(), known.index.max()
            missing = max((last - first) // step + 1 - known.index.nunique(), 0)
            unit = f" {GLOSSARY[variable].unit}" if variable in GLOSSARY else ""
            lines.append(
                f"{variable}: {len(known):,} values from {known.min():.6g} to "
                f"{known.max():.6g}{unit}, every "
                f"{format_duration(step)}, with {missing:,} missing. The first ends at "
                f"{first:%Y-%m-%d %H:%M} and the last at {last:%Y-%m-%d %H:%M} UTC."
            )
    return lines


def _section(title: str, lines: list[str], err: bool = False) -> None:
    if lines:
        echo("\n".join([title, *(f"  {line}" for line in lines), ""]), err)


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--timezone", help="The file's time zone, such as America/Lima or UTC-04:00.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the readings as CSV, before cleaning.")
@click.option("--lat", type=Degrees(-90, 90), help="With --lon, the sun then decides the label.")
@click.option("--lon", type=Degrees(-180, 180), help="Longitude; west is negative.")
@file_options
@click.pass_obj
def read(
    project: Path | None,
    file: Path,
    as_csv: bool,
    lat: float | None,
    lon: float | None,
    **options: Any,
) -> None:
    """Show how FILE is understood, and print a `sources` entry for it."""
    place = None if lat is None or lon is None else (lat, lon)
    suggestion, data = suggest_and_read(
        file, project or Path(), "UTC", place, **source_keys(options)
    )
    if not (suggestion.entry["columns"] or options["extra_columns"]):
        advice = (
            "no header says what its column measures. Choose from "
            f"{', '.join(map(repr, suggestion.unused[:40])) or 'the columns'} with --column, "
            "for example: --column pv_power NAME kW."
        )
        if as_csv:
            raise FileError(
                " ".join([f"{file}: {advice}", *map(with_flags, suggestion.assumptions)])
            )
        suggestion.assumptions.append(f"Nothing was read: {advice}")
    if not as_csv:
        _section(str(file), suggestion.understood)
        _section("Readings", _summary(data))
    unused = [", ".join(suggestion.unused)] if suggestion.unused else []
    _section("Other columns of numbers", unused, err=as_csv)
    _section("Notes", [*map(with_flags, data.notes)], err=as_csv)
    _section("To check", [*map(with_flags, [*suggestion.assumptions, *data.problems])], err=as_csv)
    if as_csv:
        _write_csv(data)
    else:
        echo(f"sources:\n{suggestion.yaml.rstrip()}")
