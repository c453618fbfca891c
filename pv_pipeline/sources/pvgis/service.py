"""Asking PVGIS for one year of one plane, at most once."""

import calendar
import gzip
import hashlib
import json
import os
import re
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pv_pipeline.core.atomic import write_atomically
from pv_pipeline.sites.service_sources import PvgisSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources import http
from pv_pipeline.sources.pvgis.series import HORIZONTAL, Plane, Series, parse_series, plane_query
from pv_pipeline.sources.source_data import Origin

DEFAULT_URL = "https://re.jrc.ec.europa.eu/api/v5_3"
# The years of that version. A refusal names the years of any other, and those are used instead.
KNOWN_YEARS = (2005, 2023)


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
