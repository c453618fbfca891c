"""The `weather_forecasts` asset: store the weather forecasts of a site's sources."""

from dataclasses import replace
from functools import partial

import pandas as pd

from pv_pipeline.core.errors import FileError
from pv_pipeline.core.frames import stacked
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context, StepResult, digest
from pv_pipeline.stages.ingestion.fetched_weather import fetch_online
from pv_pipeline.stages.ingestion.file_tables import FileData, RebuildNeeded, update_from_files
from pv_pipeline.stages.ingestion.source_steps import WEATHER, Weather
from pv_pipeline.storage.histories import long_rows

_KEY = ["source", "variable", "time", "known_at"]


def _rows(found: FileData, site: Site, steps: dict[str, float]) -> list[pd.DataFrame]:
    """The table's rows. `steps` has the seconds of each source's variables, which new rows must
    match; if everything was read, it is filled in again."""
    if found.start is None:
        steps.clear()
    positions = {
        variable: position
        for position, source in enumerate(site.sources)
        if isinstance(source, FileSource) and source.gives_weather
        for variable in source.all_columns
    }
    frames = []
    if len(old := found.inherited):
        frames.append(old.assign(source=old["variable"].map(positions).fillna(-2).astype(int)))
    for position, data in found.sources:
        for channel in data.weather:
            key, step = f"{position} {channel.variable}", channel.step.total_seconds()
            if found.start is not None and steps.get(key) != step:
                raise RebuildNeeded
            steps[key] = step
            frames.append(long_rows(channel.values, channel).assign(source=position))
    return [stacked(frames).drop_duplicates(_KEY, keep="last")] if frames else []


def update_weather(
    context: Context, site: Site, previous: StepResult[Weather]
) -> StepResult[Weather]:
    """Update `weather_forecasts`. A file that cannot be read does not stop the fetching."""
    steps = dict(previous.record.steps)
    rows = partial(_rows, site=site, steps=steps)
    try:
        found, files = update_from_files(context, site, WEATHER, "files", previous, rows)
    except FileError:
        fetch_online(context, site, previous)
        raise
    online = fetch_online(context, site, previous)
    return replace(
        online,
        version=digest([files["parts"], online.version]),
        record=replace(online.record, files=files, steps=steps),
        notes=found.notes + online.notes,
        problems=found.problems + online.problems,
    )
