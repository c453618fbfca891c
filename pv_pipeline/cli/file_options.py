"""The options with which `read` and `add-site` describe a file, and reading a file with them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pv_pipeline.core.errors import FileError

if TYPE_CHECKING:
    from pv_pipeline.sources.files import Suggestion
    from pv_pipeline.sources.source_data import SourceData

_OPTIONS = (
    click.option(
        "--label",
        type=click.Choice(["start", "middle", "end", "instant"]),
        help="Which moment of its interval a timestamp in the file marks.",
    ),
    click.option(
        "--column",
        "columns",
        type=(str, str, str),
        multiple=True,
        metavar="VARIABLE FROM UNIT",
        help="Read VARIABLE from the column FROM, which is in UNIT. May be repeated. Columns are "
        "added up if FROM has a *, or if VARIABLE is repeated. Default: found from the file.",
    ),
    click.option(
        "--where",
        type=(str, str),
        multiple=True,
        metavar="COLUMN VALUE",
        help="Read only these rows. Repeat it to read the rows of several values.",
    ),
    click.option(
        "--sum-over", metavar="COLUMN", help="Add up the rows of the parts that it names."
    ),
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="The order in 01/02/03."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", help="The file's text encoding, such as cp850."),
    click.option("--separator", help="What separates columns: a character, `tab` or `space`."),
    click.option("--sheet", help="Read only this sheet of a workbook, or this file of a zip."),
    click.option(
        "--time-column",
        "time_columns",
        multiple=True,
        help="A column of dates or times. Repeat it for each one, in order.",
    ),
    click.option("--issue-time-column", help="For weather forecasts: the column of issue times."),
    click.option("--known-ahead", help="For weather forecasts: how early they were known, as 24h."),
    click.option(
        "--ignore-offsets", is_flag=True, help="Use --timezone, whatever the file says about UTC."
    ),
    click.option("--step", help="The interval of the readings, such as 15min."),
    click.option(
        "--missing", multiple=True, help="A value that means no reading. May be repeated."
    ),
    click.option(
        "--blank-is-zero", is_flag=True, help="An empty cell of power or energy means zero."
    ),
    click.option(
        "--extra-column",
        "extra_columns",
        multiple=True,
        help="Another column of numbers to offer to the models. May be repeated.",
    ),
    click.option("--delay", help="How long after their timestamp the readings arrive, such as 2d."),
    click.option("--modelled", is_flag=True, help="The values come from a model, not a meter."),
)
_KEY_IN_MESSAGE = re.compile(
    r"`(timezone|label|date_order|decimal|encoding|separator|sheet|step|missing|where|sum_over"
    r"|blank_is_zero|ignore_offsets|time_column|issue_time_column|from|unit)s?[`:]"
)


class Degrees(click.FloatRange):
    """A coordinate. A comma is read as a decimal mark, because no coordinate has thousands."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """Return the number that was typed."""
        written: Any = str(value).replace(",", ".")
        return super().convert(written, param, ctx)


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command every option that describes a file."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def source_keys(options: dict[str, Any]) -> dict[str, Any]:
    """Return the keys of a `file` source that the options stand for."""

    def one_or_all(pairs: list[tuple[str, str]]) -> dict[str, Any]:
        found = {key: [v for k, v in pairs if k == key] for key, _ in pairs}
        return {key: values if len(values) > 1 else values[0] for key, values in found.items()}

    units = {variable: unit for variable, _, unit in options["columns"]}
    if any(units[variable] != unit for variable, _, unit in options["columns"]):
        raise click.UsageError("--column gives one variable two units. Add up columns of one unit.")
    sources = one_or_all([(variable, source) for variable, source, _ in options["columns"]])
    keys = options | {
        "where": one_or_all(options["where"]),
        "columns": {name: {"from": sources[name], "unit": units[name]} for name in units},
        "role": (options["issue_time_column"] or options["known_ahead"]) and "weather_forecast",
    }
    return {key: list(v) if isinstance(v, tuple) else v for key, v in keys.items() if v}


def with_flags(message: str) -> str:
    """Add the options that stand for the site file's keys that a message names."""
    keys = (
        "column" if key in ("from", "unit") else key for key in _KEY_IN_MESSAGE.findall(message)
    )
    flags = ", ".join(dict.fromkeys(f"--{key.replace('_', '-')}" for key in keys))
    told = not flags or re.search(r"\s--[a-z]", message)
    return message if told else f"{message} On the command line, use {flags}."


def suggest_and_read(
    file: Path, root: Path, site_zone: str, place: tuple[float, float] | None = None, **keys: Any
) -> tuple["Suggestion", "SourceData"]:
    """The `sources` entry that suits a file, and its data, which is empty if no column is found.

    `keys` are those of a file source. `site_zone` applies if the entry names no time zone. With a
    `place`, as latitude and longitude, the sun decides a `label` that the file leaves open.
    """
    from pv_pipeline.sites.file_source import FileSource
    from pv_pipeline.sites.loading import validate
    from pv_pipeline.sources.files import read_source, suggest_source
    from pv_pipeline.sources.files.suggesting import LABEL_GUESS
    from pv_pipeline.sources.source_data import SourceData

    def read() -> SourceData:
        return read_source(validate(FileSource, found.entry, file), root, site_zone, strict=True)

    try:
        found = suggest_source(file, keys.pop("timezone", None), root=root, **keys)
        if not found.entry["columns"] and "extra_columns" not in keys:
            return found, SourceData()
        data = read()
    except FileError as error:
        raise FileError(with_flags(str(error))) from None
    if place and LABEL_GUESS in found.assumptions:
        from pv_pipeline.cleaning.time_check import label_from_sun

        labels = {label_from_sun(*place, channel) for channel in data.channels} - {None}
        if len(labels) == 1:
            found.entry["label"] = label = labels.pop()
            said = f"Sunrise and sunset show that a timestamp marks its interval's {label}."
            found.assumptions[found.assumptions.index(LABEL_GUESS)] = said
            data = read()
    return found, data


def echo(text: str, err: bool = False) -> None:
    """Print without the control characters that a file's cells may hold."""
    click.echo("".join(c if c.isprintable() or c == "\n" else "?" for c in text), err=err)
