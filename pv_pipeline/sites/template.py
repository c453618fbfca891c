"""The commented site and grid files that `add-site` writes, and the sources that it adds."""

import json
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta
from math import ceil, floor, log10
from pathlib import Path
from typing import Any

import yaml

from pv_pipeline.core.errors import SiteError
from pv_pipeline.core.targets import traits_of
from pv_pipeline.sites.fields import parse_timezone

_TEMPLATE = """\
# An island, plant, station or feeder. The file's name is its id.
name: {name}
latitude: {latitude}  # degrees; south is negative
longitude: {longitude}  # degrees; west is negative
timezone: {timezone}  # the time zone that people there use
# country: EC  # for public holidays, when forecasting load
{grid}  # sites that share a grid add up to one net load
{plant}
{sources}

forecasts:
  day_ahead:
    targets: [{targets}]
    step: 1h
    horizon: {hours}h  # today and tomorrow, also when the clocks change
    issue_at: "00:00"  # in the site's time zone; remove it to issue at every step

# models: [seasonal_naive, lightgbm, lstm]  # without this, a fast and strong default set
"""
_PLANT = """
pv:
  capacity_kw: {capacity_kw:.10g}
  losses: 14  # % lost to wiring, soiling and the inverter
  # tilt: 10  # without angles they are learned from readings, or else face the equator
  # azimuth: 180  # compass: 180 is south
  # inverter_limit_kw: {capacity_kw:.10g}
{dated}"""
_WIND = """
wind:
  capacity_kw: {capacity_kw:.10g}
  hub_height: {hub_height:g}  # metres above the ground
{dated}"""
_DATED = """\
  # changes: [{from: 2025-06-01, capacity_kw: 500}]  # when the plant grew or shrank
  # availability: [{from: 2025-09-01, until: 2025-09-08, kw: 0}]  # outages, past or planned
"""
_PVGIS = """\
  - kind: pvgis  # past weather, modelled; `pv-pipeline read FILE` prints an entry for your meter"""
_WEATHER = "  # Weather forecasts. They are free for non-commercial use; otherwise set an API key."
_NO_SOURCES = "# No readings yet. Add a file with `pv-pipeline add-site ID --file FILE`."
_GRID = """\
# A power house. The file's name is the `grid` of the sites that it supplies.
name: {name}
assumed: true  # remove this when the figures below are those of the data sheets

# Each capacity is the most that the export shows, and the fuel figures are only typical.
# A data sheet's litres an hour may replace those two: fuel_curve: {{0.5: 85, 0.75: 121, 1: 160}}
generators:
{generators}

{battery}
min_running: 1  # 0 if the battery can form the grid alone
# min_reserve_kw: 100  # a reserve that is always held
# fuel_price: {{per_litre: 1.1, currency: USD}}

sources:
{source}
"""
# A diesel genset's usual fuel: litres an hour for each kW of capacity, and litres for each kWh.
_IDLE_LITRES, _LITRES_PER_KWH = 0.035, 0.235


def _text(value: str) -> str:
    return json.dumps(value, ensure_ascii=False)


def _items(entries: Iterable[dict[str, Any]], indent: int = 2) -> str:
    text = yaml.safe_dump(
        list(entries), sort_keys=False, allow_unicode=True, default_flow_style=None, width=200
    )
    return "\n".join(" " * indent + line for line in text.splitlines())


def _hours_of_two_days(timezone: str) -> int:
    """The longest that today and tomorrow last, which is when the clocks are put back."""
    zone, year = parse_timezone(timezone), datetime.now().year
    days = [datetime(year + later, month, 1) for later in (0, 1) for month in range(1, 13)]
    offsets = [zone.utcoffset(day) or timedelta() for day in days]
    return 48 + ceil((max(offsets) - min(offsets)) / timedelta(hours=1))


def evident_targets(
    capacity_kw: float | None, wind: object, file_source: dict[str, Any] | None
) -> list[str]:
    """Return what a site's plants and its file of readings show that it should forecast."""
    columns = {} if not file_source or "role" in file_source else file_source.get("columns", {})
    plants = {"pv_power": capacity_kw, "wind_power": wind}
    return [*filter(plants.get, plants), *filter(columns.get, ("load", "ghi"))]


def site_file_text(
    name: str,
    latitude: float,
    longitude: float,
    timezone: str,
    capacity_kw: float | None = None,
    file_source: dict[str, Any] | None = None,
    grid: str | None = None,
    years: tuple[int, int] | None = None,
    *,
    wind: dict[str, float] | None = None,
    exports: bool = False,
    weather: Callable[[list[str]], list[dict[str, Any]]] = lambda _: [{"kind": "open_meteo"}],
    targets: Sequence[str] = (),
    offline: bool = False,
) -> str:
    """Return the text of a new site file, with comments that explain its keys.

    `wind` has `capacity_kw` and `hub_height`. `weather` returns the weather sources for targets.
    Without `targets`, they are the evident ones, or else `ghi`. `offline` names no web service.
    """
    targets = list(targets) or evident_targets(capacity_kw, wind, file_source) or ["ghi"]
    sources = [_items([file_source])] if file_source else []
    if not offline and any(traits_of(target).has_clear_sky for target in targets):
        sources.append(_PVGIS.split(";")[0] if file_source else _PVGIS)
        sources += [f"    start_year: {years[0]}", f"    end_year: {years[1]}"] if years else []
    if not offline:
        sources += [_WEATHER, _items(weather(targets))]
    plants = [
        "exports: true  # load may be negative\n" * exports,
        _PLANT.format(capacity_kw=capacity_kw, dated=_DATED) if capacity_kw else "",
        _WIND.format(**wind, dated=_DATED) if wind else "",
    ]
    return _TEMPLATE.format(
        name=_text(name),
        latitude=latitude,
        longitude=longitude,
        timezone=timezone,
        grid=f"grid: {_text(grid)}" if grid else "# grid: my_island",
        plant="".join(plants),
        sources="\n".join(["sources:", *sources]) if sources else _NO_SOURCES,
        targets=", ".join(targets),
        hours=_hours_of_two_days(timezone),
    )


def _typical_genset(name: str, peak_kw: float) -> dict[str, Any]:
    digit = 10 ** max(0, floor(log10(peak_kw)) - 1)
    capacity = ceil(peak_kw / digit) * digit
    idle = round(capacity * _IDLE_LITRES, 2)
    return {
        "name": name,
        "capacity_kw": capacity,
        "litres_per_hour": idle,
        "litres_per_kwh": _LITRES_PER_KWH,
    }


def grid_file_text(
    name: str, peaks_kw: dict[str, float], battery: dict[str, float] | None, source: dict[str, Any]
) -> str:
    """Return the text of a new grid file. `peaks_kw` has each genset's highest power."""
    size = battery or {"energy_kwh": 1000, "power_kw": 500}
    figures = ", ".join(f"{key}: {value:.10g}" for key, value in size.items())
    return _GRID.format(
        name=_text(name),
        generators=_items(_typical_genset(*each) for each in peaks_kw.items()),
        battery=f"{'' if battery else '# '}battery: {{{figures}}}",
        source=_items([source]),
    )


def with_source(path: Path, source: dict[str, Any], keys: dict[str, Any]) -> str:
    """Return a site or grid file's text with one more source, and those `keys` that it lacks.

    Its comments stay. Keys whose value is empty are left out.
    """
    text = path.read_bytes().decode("utf-8-sig", "surrogateescape").replace("\r\n", "\n")
    try:
        top: Any = yaml.compose(text := text.rstrip() + "\n", yaml.SafeLoader)
    except yaml.YAMLError:
        raise SiteError(f"{path} is not in UTF-8. Save it as UTF-8, and try again.") from None
    nodes = {key.value: node for key, node in top.value}
    if source in (yaml.safe_load(text).get("sources") or ()):
        raise SiteError(f"{path} already has this source.")
    if (listed := nodes.get("sources")) is None and not top.flow_style:
        text += f"sources:\n{_items([source])}\n"
    elif isinstance(listed, yaml.SequenceNode) and not listed.flow_style:
        # The list ends where the next key begins, but comments above that key belong to it.
        above = text[: listed.end_mark.index].splitlines(keepends=True)
        while not above[-1].strip() or above[-1].startswith("#"):
            above.pop()
        head = "".join(above)
        text = f"{head}{_items([source], listed.start_mark.column)}\n{text[len(head) :]}"
    else:
        raise SiteError(f"{path} has its sources on one line. Add this one:\n{_items([source])}")
    missing = {key: value for key, value in keys.items() if value and key not in nodes}
    return text + (yaml.safe_dump(missing, sort_keys=False) if missing else "")
