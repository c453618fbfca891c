"""A site's `pvgis` source: the years and planes that it needs, from PVGIS or a saved download."""

import calendar
import gzip
import hashlib
import json
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pv_pipeline.core.atomic import write_atomically
from pv_pipeline.core.errors import FileError, ServiceError
from pv_pipeline.physics import pv
from pv_pipeline.physics.pv import arrays_of
from pv_pipeline.physics.sun import distance_km, sun_position
from pv_pipeline.sites.service_sources import OpenMeteoSource, PvgisSource
from pv_pipeline.sites.site import Site, site_tasks
from pv_pipeline.sources import http
from pv_pipeline.sources.http import InvalidReply, Refused
from pv_pipeline.sources.pvgis.series import (
    HORIZONTAL,
    Plane,
    Series,
    fixed_plane,
    parse_series,
    plane_of,
    plane_query,
)
from pv_pipeline.sources.source_data import Channel, Origin, SourceData

PVGIS_STEP = pd.Timedelta(hours=1)
# Above this height of the sun, even a shaded plane under a storm gets some diffuse light.
SURELY_LIT_DEGREES = 5

DEFAULT_URL = "https://re.jrc.ec.europa.eu/api/v5_3"
# The years of that version. A refusal names the years of any other, and those are used instead.
KNOWN_YEARS = (2005, 2023)

DEFAULT_YEARS = 3

Replies = dict[tuple[Plane, int], tuple[Series, Origin]]
# Each message, with the years that it explains.
Failures = dict[str, set[int]]
SAME_PLACE_KM = 5


def wants_plane_of_array(site: Site) -> bool:
    """Return whether a site needs the irradiance on its modules."""
    return site.pv is not None or "poa" in _targets(site)


def to_channels(
    tables: Mapping[Plane, pd.DataFrame], lighting: Mapping[Plane, Plane], site: Site
) -> SourceData:
    """Return channels and notes, made from each plane's `Series.hours`.

    `lighting` says which table gives the irradiance on each plane of the site. A plane that it
    leaves out is transposed from the horizontal table. One whose table is absent has no irradiance.
    """
    timestamps = pd.DatetimeIndex(pd.concat(tables.values()).index)
    # ERA5's :30 is the middle of its hour, and SARAH's :10 is an instant. Both locate the sun.
    sun_lag = pd.Series(timestamps.ceil("h") - timestamps).mode().iloc[0]
    ends = timestamps.ceil("h").unique().sort_values()
    data = SourceData()
    sun = sun_position(ends - sun_lag, site.latitude, site.longitude)
    height = pd.Series(90 - sun["zenith"].to_numpy(), ends)
    hours = {
        plane: _screened(table, plane, height, data.notes).reindex(ends)
        for plane, table in tables.items()
    }
    weather = pd.concat(hours.values())[["temp_air", "wind_speed"]].groupby(level=0).first()
    values = {name: weather[name].to_numpy() for name in ("temp_air", "wind_speed")}

    sky = None
    if HORIZONTAL in hours:
        level = hours[HORIZONTAL]
        sky = sun.assign(ghi=level["irradiance"].to_numpy(), bhi=level["beam"].to_numpy())
        sky = pv.split_ghi(sky)
        values["ghi"] = sky["ghi"].to_numpy()
        if level["beam"].notna().any():
            for name in sorted(_targets(site) & {"dni", "dhi", "bhi"}):
                values[name] = pv.solar_value(name, sky, site)
    if lighting or wants_plane_of_array(site):
        values |= _plant_values(hours, lighting, sky, weather["temp_air"], site, data.notes)

    for name, column in values.items():
        if not np.isnan(column).all():
            series = pd.Series(column, ends, name=name)
            data.channels.append(Channel(name, series, PVGIS_STEP, sun_lag, modelled=True))
    return data


def _targets(site: Site) -> set[str]:
    return {target for _, target in site_tasks(site)}


def _screened(
    table: pd.DataFrame, plane: Plane, sun_height: pd.Series, notes: list[str]
) -> pd.DataFrame:
    """Return one row for each interval end, with unreliable irradiance set to NaN.

    `sun_height` is in degrees. It is calculated, because PVGIS's `H_sun` is 0 in a gap.
    """
    table = table.set_axis(pd.DatetimeIndex(table.index).ceil("h"))
    repeated = table.index.duplicated()
    table = table[~repeated].copy()
    height = sun_height.reindex(table.index)
    night = (height <= 0) & (table["irradiance"] == 0)
    filled = (table["reconstructed"] == 1) & ~night
    dark = (table["irradiance"] <= 0) & (height > SURELY_LIT_DEGREES) & ~filled
    table.loc[filled | dark, ["irradiance", "beam"]] = np.nan
    for rows, what in (
        (repeated, "repeated hours were dropped"),
        (filled, "hours that PVGIS reconstructed (Int = 1) count as missing"),
        (dark, "hours with no light while the sun was up count as missing"),
    ):
        if rows.any():
            notes.append(f"PVGIS, {plane}: {rows.sum()} {what}.")
    return table


def _plant_values(
    hours: Mapping[Plane, pd.DataFrame],
    lighting: Mapping[Plane, Plane],
    sky: pd.DataFrame | None,
    temp_air: pd.Series,
    site: Site,
    notes: list[str],
) -> dict[str, np.ndarray]:
    light = []
    for array in pv.arrays_of(site):
        source = lighting.get(plane_of(array))
        if source is not None and source in hours:
            light.append(hours[source]["irradiance"].to_numpy())
        elif source is None and sky is not None:
            light.append(pv.plane_of_array(sky, array))
        else:
            return {}
    values = {"poa": pv.plant_poa(light, site)}
    if site.pv is not None:
        if unknown := int(temp_air.isna().sum()):
            notes.append(
                f"PVGIS: {unknown} hours have no temperature, so their power assumes "
                f"{pv.TYPICAL_AIR_DEGC:g} °C."
            )
        values["pv_power"] = pv.plant_power(light, temp_air.to_numpy(), site)
    return values


class Service:
    """Requests to PVGIS for one site, with a cache that sites may share."""

    def __init__(self, source: PvgisSource, site: Site, cache: Path) -> None:
        base = source.url or os.environ.get("PV_PIPELINE_PVGIS_URL") or DEFAULT_URL
        self.url = http.endpoint(base, "/seriescalc")
        self.cache = cache
        self.place = {
            "lat": f"{site.latitude:.5f}",
            "lon": f"{site.longitude:.5f}",
            "usehorizon": str(int(source.use_horizon)),
            **({"raddatabase": source.database} if source.database else {}),
        }

    def available_years(self) -> tuple[int, int]:
        """Return the first and the last year that PVGIS is known to have for this place."""
        try:
            first, last = json.loads(self._entry(self.place, "years.json").read_bytes())
            return int(first), int(last)
        except (OSError, ValueError, TypeError):
            return KNOWN_YEARS

    def learn_years(self, refusal: http.Refused) -> bool:
        """Remember the range that the refusal of a year names. False for any other refusal."""
        match = re.search(r"year.*?(\d{4}) and (\d{4})", refusal.reason, re.IGNORECASE)
        if match:
            years = json.dumps([int(match[1]), int(match[2])])
            write_atomically(self._entry(self.place, "years.json"), years)
        return bool(match)

    def cached(self, plane: Plane, year: int) -> tuple[Series, Origin] | None:
        """Return a cached year, or None if it is absent or fails gzip's checksum."""
        try:
            entry = self._entry(self._query(plane, year), f"{year}.gz").read_bytes()
            location, fetched_at, body = gzip.decompress(entry).split(b"\n", 2)
            origin = _origin(location.decode(), body, pd.Timestamp(fetched_at.decode()))
            return _whole_year(year)(body), origin
        except (OSError, EOFError, ValueError, zlib.error, http.InvalidReply):
            return None

    def fetch(self, plane: Plane, year: int) -> tuple[Series, Origin]:
        """Fetch one year of one plane, and keep the reply in the cache."""
        query = self._query(plane, year)
        series, body = http.get("PVGIS", self.url, query, _whole_year(year))
        origin = _origin(http.public_url(self.url, query), body, pd.Timestamp.now("UTC"))
        entry = f"{origin.location}\n{origin.arrived_at.isoformat()}\n".encode() + body
        write_atomically(self._entry(query, f"{year}.gz"), gzip.compress(entry, compresslevel=3))
        return series, origin

    def sample(self, year: int) -> Series:
        """Return one horizontal year in the shortest form that PVGIS has, tried once and not
        cached."""
        query = self._query(HORIZONTAL, year) | {"components": "0", "outputformat": "csv"}
        return http.get("PVGIS", self.url, query, _whole_year(year), quick=True)[0]

    def _query(self, plane: Plane, year: int) -> dict[str, str]:
        years = {"startyear": str(year), "endyear": str(year)}
        return {**self.place, **years, **plane_query(plane), "outputformat": "json"}

    def _entry(self, query: dict[str, str], ending: str) -> Path:
        """Return a cache file. Its name ignores the host, so a new mirror uses the same files."""
        version = re.findall(r"/(v\d+_\d+)", f"{DEFAULT_URL} {self.url}")[-1]
        digest = hashlib.sha256(json.dumps([version, query], sort_keys=True).encode()).hexdigest()
        return self.cache / f"{query['lat']}_{query['lon']}_{digest[:12]}_{ending}"


def _origin(location: str, body: bytes, fetched_at: pd.Timestamp) -> Origin:
    return Origin(location, hashlib.sha256(body).hexdigest(), fetched_at)


def _whole_year(year: int) -> Callable[[bytes], Series]:
    def parse(body: bytes) -> Series:
        series = parse_series(body)
        hours = series.hours[pd.DatetimeIndex(series.hours.index).year == year]
        found, expected = hours["irradiance"].count(), 24 * (365 + calendar.isleap(year))
        if found < expected - 24:
            raise http.InvalidReply(f"it has only {found} of the year's {expected} hours")
        if hours["temp_air"].isna().all():
            raise http.InvalidReply("it has no temperature")
        return replace(series, hours=hours)

    return parse


class OverTheSea(ServiceError):
    """PVGIS has no land at the site's coordinates, as happens on small islands."""


def check_pvgis(source: PvgisSource, site: Site) -> str:
    """Return one line on PVGIS's reply to one request, which is tried once. Raises
    `ServiceError`."""
    if source.path is not None:
        return "not called, because the site reads a saved download"
    service = Service(source, site, Path())
    # Every database of every version has this year.
    year = source.end_year or source.start_year or 2015
    try:
        series = service.sample(year)
    except Refused as error:
        if _is_sea(error.reason) and any(isinstance(s, OpenMeteoSource) for s in site.sources):
            return "answers that the site is over the sea, so Open-Meteo's archive is used"
        raise ServiceError(_explain(error, site)) from None
    return f"{len(series.hours):,} hours of {year} from {series.database or 'PVGIS'}"


def read_pvgis(
    source: PvgisSource,
    site: Site,
    root: Path,
    cache: Path,
    progress: Callable[[str], None] = lambda _: None,
) -> SourceData:
    """Return modelled hourly channels, from a saved download under `root` or from the service.

    Years that fail are listed in `problems`. With no year at all, it raises `ServiceError`.
    """
    if source.path is not None:
        return read_saved(source, site, root)

    wanted = map(plane_of, arrays_of(site)) if wants_plane_of_array(site) else ()
    # PVGIS's single axis neither backtracks nor stops, so ours is transposed from the horizontal.
    lighting = {plane: plane for plane in wanted if plane.tracking != "single_axis"}
    planes = list(dict.fromkeys([*lighting, HORIZONTAL]))
    service = Service(source, site, cache)
    years = years_of(source, service.available_years())
    replies, failures = _collect(service, planes, years, site, progress)
    if (corrected := years_of(source, service.available_years())) != years:
        replies, failures = _collect(service, planes, corrected, site, progress)
    if not replies:
        message = next(iter(failures))
        raise OverTheSea(message) if _is_sea(message) else ServiceError(message)

    tables = {
        plane: pd.concat(parts)
        for plane in planes
        if (parts := [series.hours for (of, _), (series, _) in replies.items() if of == plane])
    }
    data = to_channels(tables, lighting, site)
    data.origins = [origin for _, origin in replies.values()]
    databases = sorted({series.database or "PVGIS" for series, _ in replies.values()})
    data.notes.insert(0, f"Modelled from {' and '.join(databases)}. PVGIS © European Union.")
    data.problems = [
        f"Missing for {', '.join(map(str, sorted(failed)))}: {message}"
        for message, failed in failures.items()
    ]
    return data


def years_of(source: PvgisSource, available: tuple[int, int]) -> range:
    """Return the years that the source asks for, given the first and the last that are
    available."""
    first, last = available
    end = source.end_year or max(last, source.start_year or last)
    return range(source.start_year or min(max(end - DEFAULT_YEARS + 1, first), end), end + 1)


def _collect(
    service: Service, planes: list[Plane], years: range, site: Site, progress: Callable[[str], None]
) -> tuple[Replies, Failures]:
    replies: Replies = {}
    failures: Failures = defaultdict(set)
    refusal, still_possible = "", years
    for year in years:
        for plane in planes:
            if reply := service.cached(plane, year):
                replies[plane, year] = reply
                continue
            if year not in still_possible:
                failures[refusal].add(year)
                continue
            progress(
                f"PVGIS: fetching {year} ({plane}), year {year - years[0] + 1} of {len(years)}"
            )
            try:
                replies[plane, year] = service.fetch(plane, year)
            except Refused as error:
                if service.learn_years(error):
                    first, last = service.available_years()
                    still_possible = range(first, last + 1)
                    refusal = f"PVGIS has only {first} to {last}. Change start_year and end_year."
                else:
                    still_possible, refusal = range(0), _explain(error, site)
                failures[refusal].add(year)
            except ServiceError as error:
                progress(f"PVGIS: {year} did not arrive")
                failures[str(error)].add(year)
    return replies, failures


def _is_sea(words: str) -> bool:
    return "over the sea" in words.lower()


def _explain(error: Refused, site: Site) -> str:
    place = f"{site.latitude:g}, {site.longitude:g}"
    if _is_sea(error.reason):
        return (
            f"PVGIS says that {place} is over the sea. Check the signs of latitude and "
            "longitude; on a coast, give more decimals or a point a little inland."
        )
    if "coverage" in error.reason.lower():
        return (
            f"PVGIS does not cover {place}. Check latitude and longitude, "
            "or set database: PVGIS-ERA5, which covers nearly all land."
        )
    return str(error)


def read_saved(source: PvgisSource, site: Site, root: Path) -> SourceData:
    """Read modelled hourly channels from a PVGIS download in the project folder `root`."""
    name = str(source.path)
    try:
        raw, written = (root / name).read_bytes(), (root / name).stat().st_mtime
        series = parse_series(raw)
    except OSError as error:
        raise FileError(
            f"{name}: {error.strerror}. Give the path from the project folder, "
            "or remove `path` to call PVGIS."
        ) from None
    except InvalidReply as error:
        raise FileError(
            f"{name}: not a PVGIS download, because {error}. "
            "Download 'Hourly data' from PVGIS as CSV or JSON."
        ) from None

    hours, absent = _chosen_years(series.hours, source)
    planes = [plane_of(array) for array in arrays_of(site)]
    plane = series.plane or (planes[0] if site.pv else HORIZONTAL)
    if plane == HORIZONTAL:
        lighting = {HORIZONTAL: HORIZONTAL} if HORIZONTAL in planes else {}
    else:
        lighting = dict.fromkeys(planes, plane)
    data = to_channels({plane: hours}, lighting, site)
    arrived_at = pd.Timestamp(written, unit="s", tz="UTC").floor("us").as_unit("us")
    data.origins.append(Origin(name, hashlib.sha256(raw).hexdigest(), arrived_at))
    data.notes += [f"{name}: {warning}" for warning in _warnings(series, plane, site)]
    if absent:
        data.problems.append(
            f"{name}: it has nothing for {', '.join(map(str, absent))}. "
            "Download those years too, or change start_year and end_year."
        )
    return data


def _chosen_years(hours: pd.DataFrame, source: PvgisSource) -> tuple[pd.DataFrame, list[int]]:
    """The hours of the years asked for, and which of those years the file lacks."""
    years = pd.DatetimeIndex(hours.index).year
    wanted = range(source.start_year or years.min(), (source.end_year or years.max()) + 1)
    if not years.isin(wanted).any():
        raise FileError(
            f"{source.path}: it covers {years.min()} to {years.max()}, none of the years asked "
            "for. Change start_year and end_year, or remove them."
        )
    return hours[years.isin(wanted)], sorted(set(wanted) - set(years))


def _warnings(series: Series, plane: Plane, site: Site) -> list[str]:
    warnings = []
    if series.unreadable_rows:
        warnings.append(f"{series.unreadable_rows} damaged rows were dropped.")
    if series.latitude is not None and series.longitude is not None:
        km = distance_km(site, series.latitude, series.longitude)
        if km > SAME_PLACE_KM:
            warnings.append(
                f"it is for {series.latitude:g}, {series.longitude:g}, about {km:.0f} km from "
                "the site. Check the site's latitude and longitude."
            )
    if series.plane is None:
        warnings.append(f"its header does not give a plane, so it is taken as {plane}.")
    elif plane != HORIZONTAL and (others := _other_planes(plane, site)):
        warnings.append(
            f"its plane ({plane}) is not the site's ({'; '.join(map(str, others))}), and the "
            "power is that of the download's plane. Correct `pv`, or download the horizontal "
            "plane, which suits any plant."
        )
    return warnings


def _other_planes(plane: Plane, site: Site) -> list[Plane]:
    """The site's planes that differ from `plane` in something that the site file states."""
    plant = site.pv
    if plant is None:
        return []
    if plant.orientation_given:
        stated = [plane_of(array) for array in arrays_of(site)]
    elif plant.tilt is None and plant.azimuth is None and plant.tracking is None:
        stated = []
    else:
        tilt = plane.tilt if plant.tilt is None else plant.tilt
        stated = [fixed_plane(tilt, plane.azimuth if plant.azimuth is None else plant.azimuth)]
    return [other for other in dict.fromkeys(stated) if not other.matches(plane)]
