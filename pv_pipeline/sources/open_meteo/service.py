"""One request to Open-Meteo: the address, the key, and what makes a reply valid."""

import hashlib
import os
from collections.abc import Sequence
from datetime import date, timedelta

import pandas as pd

from pv_pipeline.sites.service_sources import OpenMeteoSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources import http
from pv_pipeline.sources.open_meteo.parsing import Column, parse_hourly
from pv_pipeline.sources.readings import Origin

_ENVIRONMENT = "PV_PIPELINE_OPEN_METEO_"


def day_of(hour: int) -> date:
    return date(1970, 1, 1) + timedelta(days=int(hour) // 24)


def _setting(name: str) -> str | None:
    return os.environ.get(_ENVIRONMENT + name, "").strip() or None


def address(source: OpenMeteoSource, previous_runs: bool) -> str:
    """The site file's address, else the environment's, else Open-Meteo's free or paid host."""
    host = "previous-runs-api" if previous_runs else "api"
    default = f"https://{'customer-' if _setting('API_KEY') else ''}{host}.open-meteo.com"
    if previous_runs:
        base = source.previous_runs_url or source.url or _setting("PREVIOUS_RUNS_URL")
    else:
        base = source.url
    base = (base or _setting("URL") or default).rstrip("/").removesuffix("/v1")
    return http.endpoint(base, "/v1/forecast")


def request_hours(
    source: OpenMeteoSource,
    site: Site,
    columns: Sequence[Column],
    first_hour: int,
    last_hour: int,
    now: pd.Timestamp,
) -> tuple[pd.DataFrame, Origin]:
    """The columns, as from `parse_hourly`, over the whole UTC days that hold these hours."""
    url = address(source, previous_runs=columns[0].days_before > 0)
    query = {
        "latitude": f"{site.latitude:.5f}",
        "longitude": f"{site.longitude:.5f}",
        "hourly": ",".join(column.key for column in columns),
        "models": source.model,
        "start_date": day_of(first_hour).isoformat(),
        "end_date": day_of(last_hour).isoformat(),
        "timezone": "GMT",
        "wind_speed_unit": "ms",
        "cell_selection": source.cell_selection,
    }
    ghi = [column for column in columns if column.variable == "ghi"]

    def parse(body: bytes) -> pd.DataFrame:
        table = parse_hourly(body, columns, source.model)
        table = table.loc[first_hour // 24 * 24 : last_hour // 24 * 24 + 23]
        if table.empty:
            raise http.InvalidReply("it is for other days than those asked for")
        # A short-range model has no older runs, but every model has a latest one.
        has_latest = any(column.days_before <= 1 for column in ghi)
        if has_latest and table[[column.key for column in ghi]].isna().all(axis=None):
            raise http.InvalidReply(f"it has no irradiance in W/m² from {source.model}")
        return table

    table, body = http.get("Open-Meteo", url, query, parse, _setting("API_KEY"))
    return table, Origin(http.public_url(url, query), hashlib.sha256(body).hexdigest(), now)
