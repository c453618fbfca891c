"""A site's `pvgis` source: the years and planes that it needs, from PVGIS or a saved download."""

import hashlib
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pv_pipeline.core.errors import FileError, ServiceError
from pv_pipeline.physics.earth import distance_km
from pv_pipeline.physics.pv import arrays_of
from pv_pipeline.sites.service_sources import OpenMeteoSource, PvgisSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.http import InvalidReply, Refused
from pv_pipeline.sources.pvgis.conversion import to_channels, wants_plane_of_array
from pv_pipeline.sources.pvgis.series import (
    HORIZONTAL,
    Plane,
    Series,
    fixed_plane,
    parse_series,
    plane_of,
)
from pv_pipeline.sources.pvgis.service import Service
from pv_pipeline.sources.source_data import Origin, SourceData

DEFAULT_YEARS = 3

Replies = dict[tuple[Plane, int], tuple[Series, Origin]]
# Each message, with the years that it explains.
Failures = dict[str, set[int]]
SAME_PLACE_KM = 5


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
