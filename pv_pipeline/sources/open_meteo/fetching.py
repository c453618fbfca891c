"""A site's `open_meteo` source: the current run, and the earlier runs that it still lacks."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.errors import ServiceError
from pv_pipeline.sites.service_sources import OpenMeteoSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sites.variables import IRRADIANCE
from pv_pipeline.sources.http import Refused
from pv_pipeline.sources.open_meteo import previous_runs
from pv_pipeline.sources.open_meteo.ledger import Ledger, Reply, keep, recall
from pv_pipeline.sources.open_meteo.parsing import HOUR_SECONDS, QUANTITIES, Column
from pv_pipeline.sources.open_meteo.previous_runs import Wanted, hour_of
from pv_pipeline.sources.open_meteo.service import day_of, request_hours
from pv_pipeline.sources.readings import SourceData, WeatherChannel

DEFAULT_HORIZON = timedelta(days=2)
RECENT = timedelta(days=2)
# Fetched beyond the horizon, so that this run can stand in while the link is down.
SPARE = timedelta(days=5)
FURTHEST = timedelta(days=15)
STILL_CURRENT = timedelta(minutes=45)
FAILED_CHUNKS_IN_A_ROW = 2

_MICROSECOND = timedelta(microseconds=1)
_HOUR_MICROSECONDS = HOUR_SECONDS * 10**6


def fetch_weather(
    source: OpenMeteoSource,
    site: Site,
    cache: Path,
    now: pd.Timestamp,
    history_from: pd.Timestamp | None,
    live: bool = True,
    progress: Callable[[str], None] = lambda _: None,
) -> SourceData:
    """Forecast rows that are not yet confirmed as stored. Store them, then `confirm_stored`.

    `cache` is this site's own folder. The current run is stamped as known at `now`, so a replay
    of the past must pass `live=False`. A failure of the service is listed in `problems`.
    """
    now = now.tz_convert("UTC").as_unit("us")
    settings = (
        f"{site.latitude:.5f} {site.longitude:.5f} {source.model} {source.cell_selection} "
        f"{source.publication_delay}"
    )
    ledger, replies, changed = recall(cache, settings)
    data = SourceData()
    if changed:
        data.notes.append("Open-Meteo: the place or the model changed, so it is fetched anew.")

    def accept(arriving: Iterator[Reply]) -> None:
        for reply in arriving:
            keep(cache, reply)
            replies.append(reply)

    age = None if ledger.live_at is None else now.timestamp() - ledger.live_at
    if live and (age is None or not 0 <= age < STILL_CURRENT.total_seconds()):
        progress("Open-Meteo: fetching the current run")
        accept(_current_run(source, site, settings, now, data))
    start = now - RECENT if history_from is None else history_from.tz_convert("UTC")
    accept(_previous_runs(source, site, ledger, start, now, data, progress))

    data.origins = [reply.origin for reply in replies]
    data.weather = _channels(replies)
    return data


def _horizon(site: Site) -> timedelta:
    return max((product.horizon for product in site.forecasts.values()), default=DEFAULT_HORIZON)


def _current_run(
    source: OpenMeteoSource, site: Site, settings: str, now: pd.Timestamp, data: SourceData
) -> Iterator[Reply]:
    columns = [Column(variable) for variable in QUANTITIES]
    first, last = hour_of(now), hour_of(now + min(_horizon(site) + SPARE, FURTHEST))
    try:
        table, origin = request_hours(source, site, columns, first, last, now)
    except ServiceError as error:
        data.problems.append(f"No current weather forecast: {error}")
        return
    # Hours that have passed are no forecast: the service has already corrected them.
    table = table.loc[first:]
    needed = table.reindex(range(first, hour_of(now + _horizon(site)) + 1))
    if gaps := [column.variable for column in columns if needed[column.key].isna().any()]:
        data.problems.append(
            f"Open-Meteo's current run lacks {', '.join(gaps)} for some or all of the horizon. "
            "If this lasts, choose another `model`."
        )
    known_at = (now - pd.Timestamp(0, tz="UTC")) // _MICROSECOND
    rows = _rows(table, dict.fromkeys(columns, table.index.to_numpy()), lambda *_: known_at)
    yield Reply(rows, origin, Ledger(settings, live_at=now.timestamp()))


def _previous_runs(
    source: OpenMeteoSource,
    site: Site,
    ledger: Ledger,
    start: pd.Timestamp,
    now: pd.Timestamp,
    data: SourceData,
    progress: Callable[[str], None],
) -> Iterator[Reply]:
    delay = source.publication_delay
    days = previous_runs.days_needed(_horizon(site), delay)
    if days > previous_runs.MOST_DAYS_BEFORE:
        days = previous_runs.MOST_DAYS_BEFORE
        data.notes.append(f"Open-Meteo keeps previous runs for under {days} days ahead only.")
    start = max(start, pd.Timestamp(source.history_start, tz="UTC"))
    chunks = previous_runs.in_chunks(previous_runs.missing_hours(ledger, start, now, days, delay))

    def known_at(column: Column, times: np.ndarray) -> np.ndarray:
        return times - previous_runs.notice(column, delay) // _MICROSECOND

    failures = 0
    empty: set[str] = set()
    for number, wanted in enumerate(chunks, 1):
        hours = np.concatenate(list(wanted.values()))
        period = f"{day_of(hours.min())} to {day_of(hours.max())}"
        progress(f"Open-Meteo: fetching previous runs, {period}, {number} of {len(chunks)}")
        try:
            table, origin = request_hours(source, site, list(wanted), hours.min(), hours.max(), now)
        except ServiceError as error:
            failures += 1
            stop = isinstance(error, Refused) or failures == FAILED_CHUNKS_IN_A_ROW
            earlier = " or earlier" if stop and number < len(chunks) else ""
            data.problems.append(f"No previous runs for {period}{earlier}: {error}")
            if stop:
                break
            continue
        failures = 0
        empty |= {column.variable for column in wanted if table[column.key].isna().all()}
        entry = previous_runs.ledger_entry(table, wanted, ledger, now)
        yield Reply(_rows(table, wanted, known_at), origin, entry)
    if empty:
        data.problems.append(
            f"Some of Open-Meteo's previous runs have no {', '.join(sorted(empty))}. "
            "If this lasts, choose another `model` or a later `history_start`."
        )


def _rows(
    table: pd.DataFrame, wanted: Wanted, known_at: Callable[[Column, np.ndarray], Any]
) -> dict[str, dict[str, list[Any]]]:
    rows: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for column, hours in wanted.items():
        values = table[column.key].reindex(hours).dropna()
        if len(values):
            times = values.index.to_numpy() * _HOUR_MICROSECONDS
            found = rows[column.variable]
            found["known_at"] += np.broadcast_to(known_at(column, times), len(times)).tolist()
            found["time"] += times.tolist()
            found["value"] += values.tolist()
    return rows


def _channels(replies: list[Reply]) -> list[WeatherChannel]:
    channels = []
    hour = pd.Timedelta(hours=1)
    for variable in QUANTITIES:
        parts = [pd.DataFrame(reply.rows[variable]) for reply in replies if variable in reply.rows]
        if not parts:
            continue
        # The current run comes first, so it wins where it ties with a previous one.
        rows = pd.concat(parts).drop_duplicates(["known_at", "time"])
        rows = rows.sort_values(["known_at", "time"], ignore_index=True)
        for name in ("known_at", "time"):
            rows[name] = rows[name].astype("datetime64[us]").dt.tz_localize("UTC")
        sun_lag = hour / 2 if variable in IRRADIANCE else pd.Timedelta(0)
        channels.append(WeatherChannel(variable, rows, hour, sun_lag))
    return channels
