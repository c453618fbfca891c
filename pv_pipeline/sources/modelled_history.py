"""A site's `pvgis` source, from Open-Meteo's archive where PVGIS says "over the sea"."""

import gzip
import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from pv_pipeline.core.atomic import write_atomically
from pv_pipeline.core.errors import ServiceError
from pv_pipeline.sites.service_sources import ARCHIVE, OpenMeteoSource, PvgisSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.http import Refused
from pv_pipeline.sources.open_meteo.budget import Budget
from pv_pipeline.sources.open_meteo.client import RECHECK_SECONDS, account, request_hours
from pv_pipeline.sources.open_meteo.hourly import Column
from pv_pipeline.sources.pvgis.series import HORIZONTAL
from pv_pipeline.sources.pvgis.years import (
    KNOWN_YEARS,
    OverTheSea,
    read_pvgis,
    to_channels,
    years_of,
)
from pv_pipeline.sources.source_data import Origin, SourceData

_COLUMNS = [Column(name) for name in ("ghi", "dhi", "temp_air", "wind_speed")]
# ERA5 is five days late.
_LAG = pd.Timedelta(days=7)


def read_modelled_history(
    source: PvgisSource,
    site: Site,
    root: Path,
    cache: Path,
    now: pd.Timestamp,
    progress: Callable[[str], None] = lambda _: None,
) -> tuple[str, SourceData]:
    """Return the kind of origin, `pvgis` or `open_meteo_archive`, and the modelled hourly channels.

    `cache` is the project's cache folder. With no year at all, it raises `ServiceError`.
    """
    online = next((s for s in site.sources if isinstance(s, OpenMeteoSource)), None)
    # This folder exists only for a place that PVGIS has refused.
    folder = cache / ARCHIVE / f"{site.latitude:.5f}_{site.longitude:.5f}"
    if online is None or source.path is not None or not folder.exists():
        try:
            return "pvgis", read_pvgis(source, site, root, cache / "pvgis", progress)
        except OverTheSea:
            if online is None:
                raise
    folder.mkdir(parents=True, exist_ok=True)
    online = online.model_copy(update={"model": "era5"})
    place = f"PVGIS says that {site.latitude:g}, {site.longitude:g} is over the sea"
    progress(f"{place}, so Open-Meteo's archive is used in its place")
    entries, problems = [], list[str]()
    for year in years_of(source, KNOWN_YEARS):
        path = folder / f"{online.cell_selection}_{year}.json.gz"
        entry = _cached(path, online, now)
        if entry is None and not problems:
            progress(f"Open-Meteo: fetching {year} from the archive, in place of PVGIS")
            try:
                entry = _fetch(online, site, year, now, Budget.of_project(cache, now))
                write_atomically(path, gzip.compress(json.dumps(entry).encode()))
            except ServiceError as error:
                entry = {"problem": str(error)}
        if entry and "problem" not in entry:
            entries.append(entry)
        elif entry and not problems:
            problems.append(f"{place}, and Open-Meteo's archive lacks {year}: {entry['problem']}")
    if not entries:
        raise ServiceError(f"{problems[0]} Or give coordinates a little inland.")
    data = to_channels({HORIZONTAL: pd.concat(map(_as_pvgis_hours, entries))}, {}, site)
    data.origins = [Origin(e["location"], e["sha256"], pd.Timestamp(e["at"])) for e in entries]
    data.notes = [
        f"{place}, so the history is modelled from Open-Meteo's archive (ERA5, CC BY 4.0). "
        "If the site is not on a small island or a coast, check the signs of its coordinates.",
        *(note.replace("PVGIS", "Open-Meteo's archive") for note in data.notes),
    ]
    data.problems = problems
    return ARCHIVE, data


def _cached(path: Path, source: OpenMeteoSource, now: pd.Timestamp) -> dict[str, Any] | None:
    """Return a cached year. A refusal or an incomplete year expires after a month."""
    try:
        entry = json.loads(gzip.decompress(path.read_bytes()))
        recent = abs(now - pd.Timestamp(entry["at"])).total_seconds() < RECHECK_SECONDS
        return entry if entry["whole"] or (recent and entry["account"] == account(source)) else None
    except (OSError, EOFError, ValueError, KeyError, zlib.error):
        return None


def _fetch(
    source: OpenMeteoSource, site: Site, year: int, now: pd.Timestamp, budget: Budget
) -> dict[str, Any]:
    """Fetch a year as a cache entry. Its `problem` says why the server or the plan lacks it."""
    entry = {"at": now.isoformat(), "account": account(source), "whole": False}
    start, end = (pd.Timestamp(f"{year}-{day}", tz="UTC") for day in ("01-01", "12-31"))
    first, last = (int(day.timestamp() // 3600) for day in (start, min(end, now - _LAG)))
    if last < first:
        return entry | {"problem": "That year has no data yet. Change end_year."}
    try:
        table, origin = request_hours(
            source, site, _COLUMNS, first, last, now, budget, archive=True
        )
    except Refused as error:
        if error.status not in (403, 404):
            raise
        return entry | {"problem": "This plan or server has no archive. Use one that has."}
    if table[_COLUMNS[0].key].isna().all():
        return entry | {"problem": "This server has no ERA5 data. Use one that has."}
    values = {column.variable: table[column.key].tolist() for column in _COLUMNS}
    return entry | {
        "whole": end <= now - _LAG,
        "location": origin.location,
        "sha256": origin.sha256,
        "hours": table.index.tolist(),
        "values": values,
    }


def _as_pvgis_hours(entry: dict[str, Any]) -> pd.DataFrame:
    """PVGIS labels the mean of an hour of ERA5 with the middle of that hour."""
    middles = pd.to_datetime([hour * 3600 - 1800 for hour in entry["hours"]], unit="s", utc=True)
    hours = pd.DataFrame(entry["values"], middles.as_unit("us"))
    beam = (hours["ghi"] - hours["dhi"]).clip(lower=0)
    return hours.assign(irradiance=hours["ghi"], beam=beam, reconstructed=0)
