"""From files and Open-Meteo to the `weather_forecasts` table."""

from datetime import datetime

import pandas as pd

from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.service_sources import OpenMeteoSource
from pv_pipeline.sites.site import Site, is_weather
from pv_pipeline.sources.open_meteo import confirm_stored, fetch_weather, forget
from pv_pipeline.sources.readings import SourceData
from pv_pipeline.stages.catalogue import (
    READINGS,
    WEATHER,
    outcome_of,
    source_files,
)
from pv_pipeline.stages.ingestion import origin_rows, read_file_source
from pv_pipeline.stages.stage import Context, Outcome, digest, is_intact
from pv_pipeline.storage.histories import long_rows
from pv_pipeline.storage.paths import cache_folder
from pv_pipeline.storage.tables import keep_parts, merge_rows, part_files, stacked, write_part

TABLE = "weather_forecasts"
_ONLINE = "open_meteo"


def _rows(data: SourceData, source: int) -> pd.DataFrame:
    return stacked(long_rows(c.values, c).assign(source=source) for c in data.weather)


def _by_year(rows: pd.DataFrame, prefix: str) -> dict[str, pd.DataFrame]:
    years = rows.groupby(rows["time"].dt.year) if len(rows) else ()
    return {f"{prefix}_{year}": some for year, some in years}


def _online_parts(context: Context, site: Site) -> list[str]:
    parts = (path.stem for path in part_files(context.project, TABLE, site.id))
    return [part for part in parts if part.startswith(_ONLINE)]


def _store_files(context: Context, site: Site, before: dict[str, str]) -> dict[str, object]:
    """`before` has a digest of each part that is stored. One that is the same is not written."""
    found = {
        position: read_file_source(context, site, position, source)
        for position, source in enumerate(site.sources)
        if isinstance(source, FileSource) and is_weather(source)
    }
    rows = stacked(_rows(data, position) for position, data in found.items())
    parts = _by_year(rows, "files")
    digests = {
        part: str(pd.util.hash_pandas_object(some, index=False).sum())
        for part, some in parts.items()
    }
    for part, some in parts.items():
        if digests[part] != before.get(part):
            write_part(context.project, TABLE, site.id, some, part)
    keep_parts(context.project, TABLE, site.id, [*parts, *_online_parts(context, site)])
    origins = stacked(origin_rows("file", data.origins) for data in found.values())
    write_part(context.project, "sources", site.id, origins, "weather_files")
    return {
        "content": digest(digests) if digests else "",
        "parts": digests,
        "notes": [note for data in found.values() for note in data.notes],
    }


def _fetch(context: Context, site: Site, source: OpenMeteoSource, previous: Outcome) -> SourceData:
    project, cache = context.project, cache_folder(context.project, _ONLINE, site.id)
    stored = [name for name in previous.files if _ONLINE in name.rpartition("/")[2]]
    if not all((project.warehouse / name).exists() for name in stored):
        forget(cache)
    # Earlier runs are worth their download only where measurements can be set against them.
    metered = outcome_of(context, site, READINGS).data.get("metered", {})
    starts = [context.since, context.as_of, *map(datetime.fromisoformat, metered.values())]
    first = min(filter(None, starts), default=None)
    data = fetch_weather(
        source,
        site,
        cache,
        pd.Timestamp(context.started),
        pd.Timestamp(first) - pd.Timedelta(days=1) if first else None,
        live=context.as_of is None,
        progress=lambda text: context.say(f"{site.id}: {text}"),
    )
    for part, rows in _by_year(_rows(data, -1), _ONLINE).items():
        merge_rows(project, TABLE, site.id, rows, part)
    merge_rows(project, "sources", site.id, origin_rows(_ONLINE, data.origins), _ONLINE)
    confirm_stored(cache)
    return data


def gather(context: Context, site: Site, previous: Outcome) -> Outcome:
    """Fetched runs are kept for good: no later request can bring them back."""
    fetched, online = previous.data.get("fetched", ""), SourceData()
    if source := next((s for s in site.sources if isinstance(s, OpenMeteoSource)), None):
        online = _fetch(context, site, source, previous)
        if online.weather or previous.fingerprint is None:
            fetched = digest([fetched, context.started, [o.sha256 for o in online.origins]])
    inputs = digest([source_files(context, site, weather=True), WEATHER.code_version])
    files = previous.data.get("files", {}) if is_intact(context.project, previous) else {}
    if files.get("inputs") != inputs:
        files = _store_files(context, site, files.get("parts", {})) | {"inputs": inputs}
    return Outcome(
        digest([files["content"], fetched]),
        {"rows fetched": sum(len(channel.values) for channel in online.weather)},
        {"files": files, "fetched": fetched},
        files["notes"] + online.notes,
        online.problems,
    )
