"""Reading tables that have one header row and one time column."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd

from pv_pipeline.sites.fields import parse_timezone
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.units import unit_for
from pv_pipeline.sources.files.finding import matching_files
from pv_pipeline.sources.readings import Channel, Origin, SourceData, WeatherChannel


def _table(path: Path, zone: str) -> pd.DataFrame:
    if path.suffix == ".xlsx":
        table = pd.read_excel(path, engine="calamine")
    else:
        table = pd.read_csv(path, sep=";" if b";" in path.read_bytes()[:200] else ",")
    stamps = table["time"] if "time" in table else table.iloc[:, 0]
    times = pd.DatetimeIndex(pd.to_datetime(stamps, dayfirst="/" in str(stamps.iloc[0])))
    if times.tz is None:
        times = times.tz_localize(
            parse_timezone(zone), ambiguous=~times.duplicated(), nonexistent="NaT"
        )
    return table.set_axis(times.tz_convert("UTC").as_unit("us").rename("time"))[times.notna()]


def read_source(
    source: FileSource, root: Path, site_timezone: str, cache: Path | None = None
) -> SourceData:
    paths = matching_files(source, root)
    table = pd.concat([_table(path, source.timezone or site_timezone) for path in paths])
    table = table[~table.index.duplicated(keep="last")].sort_index()
    step = table.index.to_series().diff().mode()[0]
    table.index += step * {"start": 1, "middle": 0.5}.get(source.label, 0)
    table = table[np.asarray(table.index == table.index.floor(step))]
    lag = pd.Timedelta(0) if source.label == "instant" else step / 2
    data = SourceData()
    for path in paths:
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        written = pd.Timestamp(path.stat().st_mtime, unit="s", tz="UTC")
        data.origins.append(Origin(str(path.relative_to(root)), digest, written))
    for variable, column in source.columns.items():
        unit = unit_for(variable, column.unit)
        values = table[column.source].astype(float) * unit.scale + unit.shift
        if source.known_ahead is None:
            data.channels.append(Channel(variable, values.rename(variable), step, lag))
        else:
            frame = values.dropna().rename("value").reset_index()
            frame.insert(0, "known_at", frame["time"] - source.known_ahead)
            data.weather.append(WeatherChannel(variable, frame, step, lag, source.hindsight))
    return data
