"""The `add-site` command."""

import sys
from contextlib import suppress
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
from pv_pipeline.core.glossary import TARGETS, is_grid_variable
from pv_pipeline.core.targets import traits_of

if TYPE_CHECKING:
    from pv_pipeline.sites.site import Site
    from pv_pipeline.sources.source_data import Channel

# The time zone map gives the open sea zones such as Etc/GMT-6, whose sign is reversed.
_AT_SEA = ("Etc/", "UTC")
_SIZE = click.FloatRange(0, min_open=True)
_PLANT_OPTIONS = {"pv": ("PV", "--capacity-kw"), "wind": ("wind", "--wind-kw")}
_SITE_OPTIONS = ("lat", "lon", "capacity_kw", "wind_kw", "hub_height", "file", "timezone")
_OTHER_OPTIONS = ("name", "grid", "targets", "offline", "power_house", "battery")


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


def _power_house_hint(headers: list[str]) -> str:
    from pv_pipeline.sources.files.columns.names import is_genset, may_be_a_reading

    gensets = any(is_genset(name) and may_be_a_reading(name) for name in headers)
    return " To start a grid file from the gensets' columns, use --power-house." * gensets


def _read_file(
    file: Path, root: Path, zone: str, place: tuple[float, float] | None, keys: dict[str, Any]
) -> tuple[dict[str, Any], "list[Channel]"]:
    """Return the file's entry and its readings, after printing all that `read` would note."""
    found, data = suggest_and_read(file, root, zone, place, **{"timezone": zone} | keys)
    owner = "the grid file" if keys.get("power_house") else "the site file"
    for assumption in found.assumptions:
        echo(f"Check: {with_flags(assumption).replace('the site file', owner)}")
    if not (found.entry["columns"] or "extra_columns" in keys):
        example = "power.GENSET" if keys.get("power_house") else "pv_power"
        raise FileError(
            f"{file}: no header gives both a variable and its unit. Name one, like "
            f"--column {example} NAME kW. Its numeric columns: {', '.join(found.unused)}."
            + _power_house_hint([] if keys.get("power_house") else found.unused)
        )
    for variable, column in found.entry["columns"].items():
        echo(f"{variable} will be read from {column['from']!r}, in {column['unit']}.")
    for kind, messages in (("Note", data.notes), ("Warning", data.problems)):
        for message in messages:
            echo(f"{kind}: {with_flags(message)}")
    if keys.get("power_house"):
        return found.entry, data.channels
    if found.unused:
        echo(
            f"Note: {', '.join(found.unused[:12])} will not be read. If one is the operator's "
            "set-point, read it as pv_limit or wind_limit. Offer others with --extra-column."
            + _power_house_hint(found.unused)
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
    if not given["file"] or given["targets"]:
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


def _checked_zone(name: str) -> str:
    from pv_pipeline.sites.fields import parse_timezone

    try:
        parse_timezone(name)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--timezone") from None
    return name


def _existing(path: Path) -> Path | None:
    # The file system is asked, because on Windows and macOS `Baltra.yaml` is `baltra.yaml`.
    return next(filter(Path.exists, (path, path.with_suffix(".yml"))), None)


def _at_a_terminal() -> bool:
    return bool(sys.stdin and sys.stdin.isatty() and sys.stdout.isatty())


def _ask_what_to_forecast(given: dict[str, Any]) -> None:
    """Put the answers into `given`. A script cannot answer, so it is told what was chosen."""
    if not _at_a_terminal():
        echo(
            "Check: what should this site forecast? Nothing says so, and it gets ghi, the "
            "irradiance. For PV power give --capacity-kw, for wind power --wind-kw, and for load "
            "--file. Or name it with --target."
        )
        return
    target = click.prompt("What should this site forecast?", type=click.Choice(TARGETS))
    given["targets"] = [target]
    if plant := traits_of(target).plant:
        kind, flag = _PLANT_OPTIONS[plant]
        size = click.prompt(f"The {kind} plant's capacity in kW", type=_SIZE)
        given[flag[2:].replace("-", "_")] = size


def _sites_of(root: Path, grid: str) -> "list[Site]":
    project, sites = open_project(root, create=True), []
    for site_id in project.site_files():
        with suppress(SiteError):
            sites.append(project.site(site_id))
    return [site for site in sites if site.grid == grid]


def _peaks(channels: "list[Channel]", columns: dict[str, Any]) -> dict[str, float]:
    """Each genset's highest power in kW, less rare spikes. One that never ran leaves `columns`."""
    peaks = {}
    for channel in (each for each in channels if each.variable.startswith("power.")):
        name, running = channel.variable.removeprefix("power."), channel.values[channel.values > 0]
        if len(running):
            peaks[name] = float(running[running <= 1.5 * running.quantile(0.98)].max())
        else:
            del columns[channel.variable]
            echo(f"Check: {name} never ran, so its size is unknown. Add it to the grid file.")
    return peaks


def _add_power_house(root: Path, grid: str, given: dict[str, Any], keys: dict[str, Any]) -> None:
    """Start a grid file from a power house's export, or add the export to one that exists."""
    import yaml

    from pv_pipeline.core.atomic import write_atomically
    from pv_pipeline.sites.grid_file import GridFile
    from pv_pipeline.sites.loading import read_mapping, validate
    from pv_pipeline.sites.template import grid_file_text, with_source

    if not given["file"] or any(given[key] for key in ("capacity_kw", "wind_kw", "targets")):
        raise click.UsageError("A power house needs --file, and has no plant or --target.")
    sites, place = _sites_of(root, grid), (given["lat"], given["lon"])
    zone = keys.get("timezone") or given["timezone"] or next((s.timezone for s in sites), None)
    if zone is None and None in place:
        raise click.UsageError(f"The grid '{grid}' has no site yet, so give its --timezone.")
    zone = _checked_zone(zone or _timezone_at(*place))
    source, channels = _read_file(given["file"], root, zone, None, keys | {"power_house": True})
    existing = _existing(path := root / "grids" / f"{grid}.yaml")
    battery = given["battery"] and dict(
        zip(("energy_kwh", "power_kw"), given["battery"], strict=True)
    )
    known = battery or (existing and read_mapping(existing).get("battery"))
    if not known and source["columns"].pop("battery_charge", None):
        echo("Check: the battery is left out, because its size is unknown. Give --battery KWH KW.")
    if existing:
        text = with_source(path := existing, source, {"battery": battery})
    elif peaks := _peaks(channels, source["columns"]):
        text = grid_file_text(given["name"] or grid, peaks, battery, source)
    else:
        raise FileError(
            f"{given['file']}: no column shows a genset running. Name each one, like "
            "--column power.GENSET NAME kW."
        )
    validate(GridFile, yaml.safe_load(text), path)
    write_atomically(path, text)
    click.echo(f"Wrote {path}.")
    if not existing:
        click.echo("Check: its capacities and fuel figures are guesses. Correct them there.")
    load = f"add-site SITE --grid {quote(grid)} --lat LAT --lon LON --file FILE_OF_LOAD"
    click.echo(f"Next: {command_line(root, 'run' if sites else load)}")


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
    "--target",
    "targets",
    type=click.Choice(TARGETS),
    multiple=True,
    help="What to forecast. May be repeated. Default: its plants, and the file's load or ghi.",
)
@click.option("--offline", is_flag=True, help="Write no source that needs the internet.")
@click.option(
    "--power-house", is_flag=True, help="--file has the gensets' power: write the grid file of ID."
)
@click.option(
    "--battery", type=(_SIZE, _SIZE), metavar="KWH KW", help="The size of a power house's battery."
)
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

    If the site exists, add --file to its sources. With --power-house, create a grid file.
    """
    from pv_pipeline.cleaning.diagnosis import often_exports
    from pv_pipeline.core.atomic import write_atomically
    from pv_pipeline.sites.loading import check_new_site_id, parse_site
    from pv_pipeline.sites.site import site_tasks
    from pv_pipeline.sites.template import evident_targets, site_file_text, with_source
    from pv_pipeline.sources.open_meteo.fetching import recommended_sources

    check_new_site_id(site_id)
    given = {key: options.pop(key) for key in (*_SITE_OPTIONS, *_OTHER_OPTIONS)}
    keys, file = source_keys(options | {"timezone": file_timezone}), given["file"]
    if keys and file is None:
        raise click.UsageError("Some of these options describe a file. Name it with --file.")
    if given["power_house"] or any(map(is_grid_variable, keys.get("columns", ()))):
        check_new_site_id(grid := given["grid"] or site_id)
        _add_power_house(root, grid, given, keys)
        return
    for kind, flag in (_PLANT_OPTIONS[p] for t in given["targets"] if (p := traits_of(t).plant)):
        if not given[flag[2:].replace("-", "_")]:
            raise click.UsageError(f"To forecast {kind} power, give the plant's size with {flag}.")
    if given["battery"]:
        raise click.UsageError("--battery belongs to a power house. Add --power-house.")
    existing = _existing(path := root / "sites" / f"{site_id}.yaml")
    place, timezone = _place_of(existing, given)
    _checked_zone(timezone)
    open_project(root, create=True)
    source, channels = _read_file(file, root, timezone, place, keys) if file else (None, [])
    evident = evident_targets(given["capacity_kw"], given["wind_kw"], source)
    unsized = any(traits_of(channel.variable).plant for channel in channels)
    if not (existing or given["targets"] or evident or unsized):
        _ask_what_to_forecast(given)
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
        more |= {"targets": dict.fromkeys(given["targets"]), "offline": given["offline"]}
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
    if given["offline"] and not any(each.gives_weather for each in site.sources):
        click.echo("Note: with no weather forecast, it is forecast from its readings and the sun.")
    click.echo(f"Next: {command_line(root, f'run --site {quote(site_id)}')}")
