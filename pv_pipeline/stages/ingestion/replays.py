"""A site's history as it stood at an earlier moment, before the arrivals that came later."""

from dataclasses import replace
from datetime import datetime

import pandas as pd

from pv_pipeline.cleaning.clean import LOOKBACK, clean
from pv_pipeline.core.frames import stacked
from pv_pipeline.features.history import History, Record
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import WeatherChannel
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.ingestion.archived_data import ArchivedData
from pv_pipeline.stages.ingestion.source_steps import READINGS, WEATHER, Weather
from pv_pipeline.stages.readings import file_rows
from pv_pipeline.stages.weather_forecasts import WeatherRows
from pv_pipeline.storage.archive import listings
from pv_pipeline.storage.archive.index import Arrival, SourceHistory
from pv_pipeline.storage.histories import channels_of
from pv_pipeline.storage.state import lock
from pv_pipeline.storage.tables import Table


def later_arrivals(rows: pd.DataFrame, moment: datetime) -> tuple[pd.DataFrame, bool]:
    """The used arrivals that came after `moment`, and whether the site was running by then.

    A site's first arrivals, and all before it ran, are history that was brought in afterwards.
    Their new values count as known at their own times, and only their changes come later.
    """
    rows = rows[rows["rows_added"].notna()]
    start = rows["recorded_at"].min()
    running = bool(len(rows) and start <= moment)
    later = (rows["state"] == "used") & (rows["known_at"] > moment) & (rows["recorded_at"] > start)
    return rows[later & (running | (rows["rows_changed"] > 0))], running


def rows_without(files: ArchivedData, ids: set[str], running: bool) -> pd.DataFrame:
    """Return the rows of `readings` that the archive gives without the arrivals `ids`.

    `running` is as `later_arrivals` gives it. If it is false, those arrivals still fill gaps.
    """

    def choose(source: SourceHistory) -> list[Arrival]:
        source.set_apart(ids)
        used = source.used(waiting=False)
        # Put first, a later arrival fills gaps and replaces nothing.
        fillers = [] if running else [each for each in reversed(used) if each.id in ids]
        return fillers + [each for each in used if each.id not in ids]

    with lock(files.context.project, files.site.id, READINGS.name):
        files.open()
        return stacked(file_rows(files.read_used(choose), {}))


def _readings(
    context: Context, history: History, later: pd.DataFrame, running: bool
) -> dict[str, Record]:
    site = history.site
    rows = rows_without(ArchivedData(context, site, READINGS), set(later["arrival"]), running)
    first, records = later["first_time"].min(), dict(history.records)
    channels = channels_of(rows[rows["time"] >= first - LOOKBACK]) if len(rows) else []
    metered = {channel.variable for channel in channels if not channel.modelled}
    cleaned = clean(site, [c for c in channels if not (c.modelled and c.variable in metered)])
    for variable in records.keys() & context.result(READINGS, site).record.metered.keys():
        stored = records[variable].frame
        again = cleaned.get(variable, stored.iloc[:0])[stored.columns]
        frame = pd.concat([stored[stored.index < first], again[again.index >= first]])
        records[variable] = replace(records[variable], frame=frame.loc[stored.index[0] :])
    return {variable: record for variable, record in records.items() if len(record.frame)}


def _weather(context: Context, history: History, later: pd.DataFrame) -> list[WeatherChannel]:
    site, ids = history.site, set(later["arrival"])

    def choose(source: SourceHistory) -> list[Arrival]:
        source.set_apart(ids)
        return [each for each in source.used(waiting=False) if each.id not in ids]

    files = ArchivedData(context, site, WEATHER)
    with lock(context.project, site.id, WEATHER.name):
        files.open()
        rows = stacked(WeatherRows(site, Weather())(files.read_used(choose)))
    channels = []
    for channel in history.weather:
        if int(channel.source) in files.sources:
            columns = ["known_at", "time", "value"]
            values = channel.values.iloc[:0]
            if len(rows):
                its = (rows["source"] == int(channel.source)) & (
                    rows["variable"] == channel.variable
                )
                values = rows.loc[its & (rows["time"] >= channel.values["time"].min()), columns]
            channel = replace(channel, values=values)
        channels += [channel] if len(channel.values) else []
    return channels


def _listed(context: Context, site: Site) -> pd.DataFrame:
    return Table(context.project, listings.TABLE, site.id).read()


def as_known(context: Context, history: History, moment: datetime) -> History:
    """Return a history, with its neighbours', without what arrived after `moment`."""
    rows = _listed(context, history.site)
    later, running = later_arrivals(rows, moment)
    readings = later[(later["feeds"] == READINGS.name) & (later["first_time"] <= moment)]
    if len(readings) and history.records:
        history = replace(history, records=_readings(context, history, readings, running))
    # Revised weather has its own `known_at`, so only values that came late must be taken out.
    weather = later[(later["feeds"] == WEATHER.name) & running]
    if len(weather) and history.weather:
        history = replace(history, weather=_weather(context, history, weather))
    neighbours = {name: as_known(context, its, moment) for name, its in history.neighbours.items()}
    return replace(history, neighbours=neighbours)


def split_by_arrivals(
    context: Context, history: History, times: pd.DatetimeIndex
) -> list[tuple[History, pd.DatetimeIndex]]:
    """Split a replay's issue times where something arrived, and give each part its own history."""
    sites = [history.site, *(its.site for its in history.neighbours.values())]
    listed = [_listed(context, site) for site in sites]
    changes = [at for rows in listed for at in later_arrivals(rows, times[0])[0]["known_at"]]
    changes += [rows["recorded_at"].min() for rows in listed if len(rows)]
    parts = pd.DatetimeIndex(sorted(changes), tz="UTC").searchsorted(times, side="right")
    groups = (times[parts == part] for part in dict.fromkeys(parts))
    return [(as_known(context, history, some[0]), some) for some in groups]
