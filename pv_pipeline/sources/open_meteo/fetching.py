"""A site's `open_meteo` sources: the current runs, and then the earlier runs that they lack."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from pv_pipeline.core.errors import ServiceError
from pv_pipeline.core.messages import coded
from pv_pipeline.core.targets import traits_of
from pv_pipeline.sites.service_sources import WIND_AT_HEIGHT, OpenMeteoSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.open_meteo.budget import AT_ONCE, Budget, OverBudget
from pv_pipeline.sources.open_meteo.client import (
    STALLED_SECONDS,
    GridCell,
    KeyRefused,
    account,
    columns_of,
    has_key,
    latest_run,
    request_hours,
)
from pv_pipeline.sources.open_meteo.hourly import CLOUD_LAYERS, HOUR_SECONDS
from pv_pipeline.sources.open_meteo.ledger import (
    Ledger,
    Reply,
    recall,
    waiting_replies,
)
from pv_pipeline.sources.open_meteo.past_runs import (
    Fetch,
    conclude_history,
    cover_history,
    single_runs,
    wanted_single_runs,
)
from pv_pipeline.sources.open_meteo.run_schedule import (
    hour_of,
    longest_horizon,
    runs_served,
)
from pv_pipeline.sources.open_meteo.weather_rows import (
    LIVE,
    Settings,
    labelled_channels,
    outranked,
    place_of,
    reply_rows,
)
from pv_pipeline.sources.source_data import SourceData

RECENT = timedelta(days=2)
# Fetched beyond the horizon, so that this run can still be used while the link is down.
SPARE = timedelta(days=5)
FURTHEST = timedelta(days=15)
# Open-Meteo's servers do not all have a new run at once.
SPREADING_SECONDS = 600
# Single runs that take no more calls than this are fetched at once, in place of previous runs.
FEW_CALLS = 35


def recommended_sources(targets: Iterable[str]) -> list[dict[str, Any]]:
    """Return the entries under `sources` that give a new site the best weather forecasts.

    They are the 9 km ECMWF model and ICON, and for sun or wind also GFS.

    >>> [entry["model"] for entry in recommended_sources(["load"])]
    ['ecmwf_ifs', 'icon_global']
    """
    traits = [traits_of(target) for target in targets]
    sun = any(each.has_clear_sky for each in traits)
    wind = any(WIND_AT_HEIGHT[0] in each.physical_weather for each in traits)
    extras = ["precipitation", *(CLOUD_LAYERS if sun else ())]
    # Only this model has years of single runs, and previous runs have no cloud layers.
    best = {"model": "ecmwf_ifs", "publication_delay": "7h", "extra_variables": extras}
    models: list[dict[str, Any]] = [best, {"model": "icon_global"}, {"model": "gfs_global"}]
    return [{"kind": "open_meteo", **model} for model in models[: 3 if sun or wind else 2]]


def fetch_weather(
    source: OpenMeteoSource,
    site: Site,
    cache: Path,
    now: pd.Timestamp,
    history_from: pd.Timestamp | None,
    live: bool = True,
    progress: Callable[[str], None] = lambda _: None,
    budget: Budget | None = None,
) -> SourceData:
    """Return the forecast rows that are not stored yet. Store them, then call `confirm_stored`.

    `cache` is this site's own folder. The current run counts as known at `now`, so a replay
    of the past must pass `live=False`. A failure of the service is listed in `problems`.
    """
    fetch = start_fetch(source, site, cache, now, history_from, live, progress, budget)
    current_runs([fetch])
    past_runs([fetch])
    more_single_runs([fetch], refine=False)
    conclude_history(fetch)
    data, replies, key = fetch.data, waiting_replies(cache), ["known_at", "time"]
    data.origins = [reply.origin for reply in replies if reply.origin]
    for channel in labelled_channels(replies):
        rows = channel.values.loc[~outranked(channel.values, key), [*key, "value"]]
        data.weather.append(replace(channel, values=rows.sort_values(key, ignore_index=True)))
    return data


def ledger_settings(source: OpenMeteoSource, site: Site) -> str:
    """Return the settings that a ledger depends on. When they change, it is made again."""
    issues = sorted({f"{p.issue_at} {site.timezone}" for p in site.forecasts.values()})
    timing = f"{source.publication_delay} {longest_horizon(site)} {issues}"
    return " ".join([place_of(source, site), timing, account(source), *source.extras_at(site)])


def start_fetch(
    source: OpenMeteoSource,
    site: Site,
    cache: Path,
    now: pd.Timestamp,
    history_from: pd.Timestamp | None,
    live: bool,
    progress: Callable[[str], None],
    budget: Budget | None,
    shared: Path | None = None,
) -> Fetch:
    """Return a source's fetch, before any request. `cache` is the source's own folder, and `shared`
    that of the replies which sites in one grid cell share."""
    ledger, _, changed = recall(cache, ledger_settings(source, site))
    data = SourceData(notes=["Open-Meteo: the settings changed, so it is fetched anew."] * changed)
    now = now.tz_convert("UTC").as_unit("us")
    start = now - RECENT if history_from is None else history_from.tz_convert("UTC")
    start = max(start, pd.Timestamp(source.history_start, tz="UTC"))
    cell = GridCell(shared, ledger.cell, f"{hour_of(now)} {ledger.run}")
    return Fetch(source, site, now, cache, ledger, budget, progress, data, start, live, cell)


def _together(work: Callable[[Fetch], None], fetches: list[Fetch]) -> None:
    """On a slow link, most of a request's time is spent waiting."""
    if len(fetches) < 2:
        list(map(work, fetches))
        return
    with ThreadPoolExecutor(AT_ONCE) as pool:
        list(pool.map(work, fetches))


def current_runs(fetches: list[Fetch]) -> None:
    """Fetch the current run of each of a site's sources, and leave it in `waiting_replies`."""

    def work(fetch: Fetch) -> None:
        try:
            _current_run(fetch, alone=len(fetches) == 1)
        except ServiceError as error:
            fetch.error = error

    _together(work, [fetch for fetch in fetches if fetch.live and not fetch.is_current])
    others_work = any(fetch.is_current for fetch in fetches)
    for fetch in fetches:
        if fetch.error and others_work:
            message = f"No current run, so the other models are used: {fetch.error}"
            fetch.data.problems.append(message)
        elif fetch.error:
            message = f"No current weather forecast: {fetch.error}"
            fetch.data.problems.append(coded("no_current_weather", message))
        elif fetch.is_current and fetch.ledger.run:
            _check_run_times(fetch, *fetch.ledger.run)


def past_runs(fetches: list[Fetch]) -> None:
    """Cover the history of each of a site's sources, with as few requests as that takes."""
    budget = fetches[0].budget
    share = budget.fair_share(has_key()) / len(fetches) if budget else FEW_CALLS
    # For a model that is down, more failures in a row would stop the other models' requests too.
    others_work = any(fetch.is_current for fetch in fetches)
    fetches = [
        fetch
        for fetch in fetches
        if not (fetch.error and (others_work or isinstance(fetch.error, KeyRefused | OverBudget)))
    ]
    _together(partial(cover_history, few_calls=min(FEW_CALLS, share)), fetches)


def more_single_runs(fetches: list[Fetch], refine: bool) -> None:
    """Fetch single runs for as long as the budget allows: first where there is no previous run,
    and with `refine` then in place of previous runs, which are older forecasts."""
    working = [fetch for fetch in fetches if fetch.believes_nulls]
    with suppress(OverBudget, KeyRefused):
        for refining, fetch in product(range(1 + refine), working):
            fetch.data.notes += single_runs(fetch, wanted_single_runs(fetch, bool(refining)))


def _current_run(fetch: Fetch, alone: bool) -> None:
    source, site, now = fetch.source, fetch.site, fetch.now
    run, known_at = latest_run(source, now), now.timestamp()
    if run and known_at - run[1] < SPREADING_SECONDS:
        run = None
    entry = Ledger(fetch.ledger.settings, live_at=known_at, run=run)
    if run and run == fetch.ledger.run:
        return fetch.accept(Reply({}, None, entry))
    if run and known_at - run[1] > STALLED_SECONDS:
        # With the time of the fetch, it would look like a fresh forecast.
        known_at = run[1]

    fetch.progress(f"Open-Meteo: fetching the current run of {source.model}")
    horizon = longest_horizon(site)
    columns, extras = columns_of(source, site), source.extras_at(site)
    first, last = hour_of(now), hour_of(now + min(horizon + SPARE, FURTHEST))
    fetch.cell.edition = f"{first} {run}"
    table, origin = request_hours(
        source, site, columns, first, last, now, fetch.budget, cell=fetch.cell
    )
    # Hours that have passed are no forecast: the service has already corrected them.
    table = table.loc[first:]
    needed = table.reindex(range(first, hour_of(now + horizon) + 1))
    gaps = [column.variable for column in columns if needed[column.key].isna().any()]
    # Some models never have an extra variable. That is a fault only if a wind farm depends on it.
    optional = set(extras).difference(WIND_AT_HEIGHT if site.wind and alone else ())
    if gaps and optional.issuperset(gaps):
        fetch.data.notes.append(f"The current run of {source.model} lacks {', '.join(gaps)}.")
    elif gaps:
        # A run with gaps is fetched again, unless its model has stalled.
        entry.run = run if run and known_at == run[1] else None
        fetch.data.problems.append(
            f"Open-Meteo's current run lacks {', '.join(gaps)} for some or all of the horizon. "
            "If this lasts, choose another `model`."
        )
    entry.complete[LIVE] = runs_served(site, source.publication_delay, known_at)
    settings = Settings(place_of(source, site), LIVE, extras=extras)
    rows = reply_rows(((c.variable, settings, table[c.key]) for c in columns), known_at)
    return fetch.accept(Reply(rows, origin, entry))


def _check_run_times(fetch: Fetch, started: int, published: int) -> None:
    model, delay = fetch.source.model, fetch.source.publication_delay
    if fetch.now.timestamp() - published > STALLED_SECONDS:
        fetch.data.problems.append(
            f"Open-Meteo's model {model} has stalled: its latest run is from "
            f"{pd.Timestamp(started, unit='s'):%Y-%m-%d %H:%M} UTC. That run is used as an old "
            "forecast. If this lasts, check this computer's clock, or choose another `model`."
        )
    elif published - started > delay.total_seconds():
        fetch.data.notes.append(
            f"The latest run of {model} took {(published - started) / HOUR_SECONDS:.1f} h to "
            "appear, which is longer than `publication_delay`. If that is usual, raise the delay, "
            "because backtests would use runs before they were published."
        )
