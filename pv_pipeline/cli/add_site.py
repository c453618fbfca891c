"""The `add-site` command."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pv_pipeline.cli.console import command_line, open_project, quote
from pv_pipeline.cli.file_options import (
    Degrees,
    echo,
    file_options,
    source_keys,
    suggest_and_read,
    with_flags,
)
from pv_pipeline.core.errors import FileError, SiteError
from pv_pipeline.core.glossary import TARGETS
from pv_pipeline.core.targets import traits_of

if TYPE_CHECKING:
    from pv_pipeline.sites.site import Site
    from pv_pipeline.sources.source_data import Channel

# The time zone map gives the open sea zones such as Etc/GMT-6, whose sign is reversed.
_AT_SEA = ("Etc/", "UTC")


def _timezone_at(latitude: float, longitude: float) -> str:
    from tzfpy import get_tz

    return get_tz(longitude, latitude) or f"UTC{round(longitude / 15):+03d}:00"


def _place(latitude: float, longitude: float) -> str:
    return f"{abs(latitude):g}° {'NS'[latitude < 0]}, {abs(longitude):g}° {'EW'[longitude < 0]}"


def _at_sea(latitude: float, longitude: float) -> str | None:
    """A warning if the place is open sea, with the change of sign that would reach land."""
    if not _timezone_at(latitude, longitude).startswith(_AT_SEA):
        return None
    for lat, lon in ((latitude, -longitude), (-latitude, longitude), (-latitude, -longitude)):
        if not (zone := _timezone_at(lat, lon)).startswith(_AT_SEA):
            remedy = f"Did you mean latitude {lat:g} and longitude {lon:g}, in {zone}?"
            break
    else:
        remedy = "South and west are negative."
    return (
        f"{_place(latitude, longitude)} is open sea. {remedy} If it is wrong, correct latitude, "
        "longitude and timezone in the site file."
    )


def _warnings(site: "Site", channels: "list[Channel]") -> list[str]:
    """Likely mistakes in the site's location or readings, so that they are fixed before
    training."""
    from pv_pipeline.cleaning.diagnosis import diagnose

    found = [_at_sea(site.latitude, site.longitude)]
    return [*filter(None, found), *(finding.message for finding in diagnose(site, channels))]


def _read_file(
    file: Path, root: Path, zone: str, place: tuple[float, float], keys: dict[str, Any]
) -> tuple[dict[str, Any], "list[Channel]"]:
    """Return the file's entry and its readings, after printing all that `read` would note."""
    found, data = suggest_and_read(file, root, zone, place, **{"timezone": zone} | keys)
    for assumption in found.assumptions:
        echo(f"Check: {assumption}")
    if not (found.entry["columns"] or "extra_columns" in keys):
        raise FileError(
            f"{file}: no header gives both a variable and its unit. Name one, like "
            f"--column pv_power NAME kW. Its numeric columns: {', '.join(found.unused)}."
        )
    for variable, column in found.entry["columns"].items():
        echo(f"{variable} will be read from {column['from']!r}, in {column['unit']}.")
    for kind, messages in (("Note", data.notes), ("Warning", data.problems)):
        for message in messages:
            echo(f"{kind}: {with_flags(message)}")
    if found.unused:
        echo(
            f"Note: {', '.join(found.unused[:12])} will not be read. If one is the operator's "
            "set-point, read it as pv_limit or wind_limit. Offer others with --extra-column."
        )
    newest = max((channel.values.index[-1] for channel in data.channels), default=None)
    if newest and "delay" not in keys and datetime.now(UTC) - newest > timedelta(days=1):
        echo(
            f"Note: its last reading is of {newest:%Y-%m-%d}. If readings always arrive late, add "
            "a `delay`, such as 2d, to its source, so that the scores allow for it."
        )
    return found.entry, data.channels


def _place_of(path: Path | None, given: dict[str, Any]) -> tuple[tuple[float, float], str]:
    """Return the coordinates and the time zone: of the site file at `path`, or else as given."""
    from pv_pipeline.sites.loading import load_site

    if path is None:
        if given["lat"] is None or given["lon"] is None:
            raise click.UsageError("A new site needs --lat and --lon.")
        place = given["lat"], given["lon"]
        return place, given["timezone"] or _timezone_at(*place)
    if not given["file"]:
        raise SiteError(f"{path} exists. Edit it, add a source with --file, or choose another id.")
    site = load_site(path)
    fixed = {"lat": site.latitude, "lon": site.longitude, "name": site.name, "grid": site.grid}
    fixed |= {"capacity_kw": site.pv.capacity_kw} if site.pv else {}
    fixed |= {"wind_kw": site.wind.capacity_kw} if site.wind else {}
    for key in (key for key in fixed if given[key] not in (None, fixed[key])):
        raise SiteError(
            f"{path} exists, with another --{key.replace('_', '-')}. Leave that option out to add "
            "the file to this site, or choose another id."
        )
    return (site.latitude, site.longitude), given["timezone"] or site.timezone


_SIZE = click.FloatRange(0, min_open=True)
_PLANT_OPTIONS = {"pv": ("PV", "--capacity-kw"), "wind": ("wind", "--wind-kw")}
_SITE_OPTIONS = ("lat", "lon", "capacity_kw", "wind_kw", "hub_height", "file", "timezone")


@click.command("add-site")
@click.argument("site_id", metavar="ID")
@click.option("--lat", type=Degrees(-90, 90), help="Latitude; south is negative.")
@click.option("--lon", type=Degrees(-180, 180), help="Longitude; west is negative.")
@click.option("--capacity-kw", type=_SIZE, help="PV capacity in kWp.")
@click.option("--wind-kw", type=_SIZE, help="A wind farm's capacity in kW.")
@click.option("--hub-height", type=_SIZE, default=80, help="Its hubs' height in m. Default: 80.")
@click.option("--timezone", help="The site's time zone. Default: found from the coordinates.")
@click.option("--name", help="The name that the report shows.")
@click.option("--grid", help="The id of the site's grid.")
@click.option(
    "--file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A file of readings or weather forecasts.",
)
@click.option("--file-timezone", help="The file's time zone, if it is not the site's.")
@file_options
@click.pass_obj
def add_site(root: Path, site_id: str, file_timezone: str | None, **options: Any) -> None:
    """Create a site file that asks for a daily forecast of today and tomorrow.

    If the site exists, add --file to its sources.
    """
    from pv_pipeline.cleaning.diagnosis import often_exports
    from pv_pipeline.core.atomic import write_atomically
    from pv_pipeline.sites.fields import parse_timezone
    from pv_pipeline.sites.loading import check_new_site_id, parse_site
    from pv_pipeline.sites.site import site_tasks
    from pv_pipeline.sites.template import site_file_text, with_source
    from pv_pipeline.sources.open_meteo.recommended import recommended_sources

    check_new_site_id(site_id)
    given = {key: options.pop(key) for key in (*_SITE_OPTIONS, "name", "grid")}
    keys, file = source_keys(options | {"timezone": file_timezone}), given["file"]
    if keys and file is None:
        raise click.UsageError("Some of these options describe a file. Name it with --file.")
    path = root / "sites" / f"{site_id}.yaml"
    # The file system is asked, because on Windows and macOS `Baltra.yaml` is `baltra.yaml`.
    existing = next(filter(Path.exists, (path, path.with_suffix(".yml"))), None)
    place, timezone = _place_of(existing, given)
    try:
        parse_timezone(timezone)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--timezone") from None
    open_project(root, create=True)
    source, channels = _read_file(file, root, timezone, place, keys) if file else (None, [])
    wind = given["wind_kw"] and {"capacity_kw": given["wind_kw"], "hub_height": given["hub_height"]}
    if exports := any(
        often_exports(c.values) for c in channels if traits_of(c.variable).can_export
    ):
        echo("Check: load is often negative, so the site gets `exports: true`.")
    if existing and source:
        added = {"pv": given["capacity_kw"] and {"capacity_kw": given["capacity_kw"]}, "wind": wind}
        text = with_source(path := existing, source, added | {"exports": exports})
    else:
        basics = given["name"] or site_id, *place, timezone, given["capacity_kw"], source
        more: dict[str, Any] = {"wind": wind, "exports": exports, "weather": recommended_sources}
        text = site_file_text(*basics, given["grid"], **more)
    site = parse_site(text, path)
    for channel in channels:
        if (plant := traits_of(channel.variable).plant) and not getattr(site, plant):
            kind, flag = _PLANT_OPTIONS[plant]
            raise SiteError(
                f"{file} holds {kind} power, so give the plant's size with {flag}. To read other "
                "columns instead, name them with --column."
            )
    write_atomically(path, text)
    click.echo(f"Wrote {path}: {_place(*place)}, in the time zone {site.timezone}.")
    forecast = {target for _, target in site_tasks(site)}
    for name in sorted({c.variable for c in channels if existing}.intersection(TARGETS) - forecast):
        click.echo(f"Note: to forecast {name} too, add it to `targets` in the site file.")
    for warning in _warnings(site, channels):
        click.echo(f"Warning: {warning}", err=True)
    click.echo(f"Next: {command_line(root, f'run --site {quote(site_id)}')}")
