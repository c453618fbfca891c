"""Turn parsed replies into forecast rows, and rebuild a ledger from stored rows."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.sites.service_sources import OpenMeteoSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.open_meteo.hourly import HOUR_SECONDS, OVER_THE_HOUR, QUANTITIES, Column
from pv_pipeline.sources.open_meteo.ledger import Ledger, Reply, spans_of
from pv_pipeline.sources.open_meteo.run_schedule import (
    RUN_HOURS,
    days_needed,
    longest_horizon,
    needed_runs,
    runs_served,
)
from pv_pipeline.sources.source_data import WeatherChannel

LONGEST_RUN_DAYS = 15

_MICROSECOND = timedelta(microseconds=1)
_HOUR = HOUR_SECONDS * 10**6
_EPOCH = pd.Timestamp(0, tz="UTC").as_unit("us")

LIVE, SINGLE, PREVIOUS = "current_run", "single_run", "previous_run"
# Where two rows are known at the same moment, the earlier kind has the fresher forecast.
KINDS = (LIVE, SINGLE, PREVIOUS)

_TEXT = re.compile(
    rf"(.*) ({'|'.join(KINDS)})(?: days=(\d+) delay=(\d+)s( unrounded)?)?(?: extras=(\S+))?"
)


@dataclass(frozen=True)
class Settings:
    """The settings with which a row was fetched.

    `days` is the length of a single run, or how far back a previous run lies.
    `unrounded` marks previous runs from format 1, whose `known_at` ignores interpolation.
    `extras` are the extra variables that were asked for with a current or a single run.
    """

    place: str
    kind: str
    days: int = 0
    delay: timedelta = timedelta(0)
    unrounded: bool = False
    extras: tuple[str, ...] = ()

    def __str__(self) -> str:
        text = f"{self.place} {self.kind}"
        if self.kind != LIVE:
            text += f" days={self.days} delay={self.delay.total_seconds():.0f}s"
        if self.unrounded:
            text += " unrounded"
        return f"{text} extras={','.join(self.extras)}" if self.extras else text

    @classmethod
    def parse(cls, text: str) -> "Settings":
        """Return the settings that `str` wrote. Any other text stands for an unknown place."""
        if not (match := _TEXT.fullmatch(text)):
            return cls(text, LIVE)
        delay = timedelta(seconds=int(match[4] or 0))
        extras = tuple(match[6].split(",")) if match[6] else ()
        return cls(match[1], match[2], int(match[3] or 0), delay, bool(match[5]), extras)

    def corrected(self, delay: timedelta, keep_unrounded: bool = False) -> "Settings":
        """Return the settings of the same rows under another publication delay."""
        if self.kind == LIVE or (keep_unrounded and delay == self.delay):
            return self
        return replace(self, delay=delay, unrounded=False)


def place_of(source: OpenMeteoSource, site: Site) -> str:
    """Return the settings that decide the values themselves."""
    return f"{site.latitude:.5f} {site.longitude:.5f} {source.model} {source.cell_selection}"


def model_of(settings: str) -> str:
    """Return the weather model that a row's `settings` name, or an empty text if there is none.

    >>> model_of("-0.74000 -90.31000 icon_global nearest current_run")
    'icon_global'
    """
    return "".join(Settings.parse(settings).place.split(" ")[2:3])


def newest_run(hours: np.ndarray, days_before: int) -> np.ndarray:
    """Return the start of the newest run that each hour of a `previous_dayN` column may depend on.

    An hour between two steps of the model is interpolated, and the later step may come from the
    next run. So the hour is rounded up to the start of a run before the days are taken off.
    """
    return -(-hours // RUN_HOURS) * RUN_HOURS - 24 * days_before


def single_run_days(site: Site, delay: timedelta) -> int:
    """Return how many days of each single run the site needs."""
    return min(days_needed(longest_horizon(site), delay), LONGEST_RUN_DAYS)


def reply_rows(
    columns: Iterable[tuple[str, Settings, pd.Series]], seconds: float = 0
) -> dict[str, dict[str, list[Any]]]:
    """Return `Reply.rows`, made from each column's variable, settings and values by hour.

    `seconds` since 1970 is when a current run became known, or when a single run started.
    """
    rows: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for variable, settings, with_nulls in columns:
        if len(values := with_nulls.dropna()):
            hours = values.index.to_numpy()
            start = np.full(len(hours), round(seconds * 10**6))
            if settings.kind == PREVIOUS:
                start = newest_run(hours, settings.days) * _HOUR
            found = rows[variable]
            found["known_at"] += (start + settings.delay // _MICROSECOND).tolist()
            found["time"] += (hours * _HOUR).tolist()
            found["value"] += values.tolist()
            found["settings"] += [str(settings)] * len(hours)
    return rows


def labelled_channels(replies: list[Reply]) -> list[WeatherChannel]:
    """Return a channel for each variable, with a column `settings`. Two rows may share both
    times."""
    channels, hour = [], pd.Timedelta(hours=1)
    for variable in QUANTITIES:
        if parts := [pd.DataFrame(r.rows[variable]) for r in replies if variable in r.rows]:
            rows = pd.concat(parts, ignore_index=True)
            for name in ("known_at", "time"):
                rows[name] = rows[name].astype("datetime64[us]").dt.tz_localize("UTC")
            sun_lag = hour / 2 if variable in OVER_THE_HOUR else pd.Timedelta(0)
            channels.append(WeatherChannel(variable, rows, hour, sun_lag))
    return channels


def outranked(rows: pd.DataFrame, key: list[str]) -> pd.Series:
    """Return whether each row shares its `key` with a row of a fresher kind, or with a later
    row."""
    texts = rows["settings"].unique()
    rank = rows["settings"].map({t: -KINDS.index(Settings.parse(t).kind) for t in texts})
    order = rank.astype(int).sort_values(kind="stable").index
    return rows.loc[order].duplicated(key, keep="last").reindex(rows.index)


def with_delay(
    rows: pd.DataFrame, place: str, delay: timedelta, keep_unrounded: bool
) -> pd.DataFrame:
    """Return the rows, with `known_at` and `settings` of the place's history set for this delay."""
    for text in rows["settings"].unique():
        old = Settings.parse(text)
        new = old.corrected(delay, keep_unrounded)
        if old.place == place and new != old:
            rows, these = rows.copy(), rows["settings"] == text
            start = rows.loc[these, "known_at"] - old.delay
            if old.kind == PREVIOUS:
                hours = newest_run(_hours(rows.loc[these, "time"]), old.days)
                start = pd.Series(_EPOCH + (hours * _HOUR).astype("m8[us]"), start.index)
            rows.loc[these, "known_at"] = start + delay
            rows.loc[these, "settings"] = str(new)
    return rows


def entry_for(rows: pd.DataFrame, source: OpenMeteoSource, site: Site) -> Ledger:
    """Return the ledger's entry for stored rows, which must all be of the source's place and
    delay. A run counts only if it was fetched with all of the source's variables."""
    ledger, delay, extras = Ledger(""), source.publication_delay, set(source.extras_at(site))
    for (text, variable), some in rows.groupby(["settings", "variable"], observed=True):
        settings = Settings.parse(str(text))
        if settings.kind == PREVIOUS:
            key, spans = Column(str(variable), settings.days).key, spans_of(_hours(some["time"]))
        elif variable != "ghi" or not extras.issubset(settings.extras):
            continue
        elif settings.kind == LIVE:
            fetches = some["known_at"].drop_duplicates()
            key = LIVE
            spans = [span for at in fetches for span in runs_served(site, delay, at.timestamp())]
        elif settings.days >= single_run_days(site, delay):
            starts = set(_hours(some["known_at"].drop_duplicates() - delay).tolist())
            runs = needed_runs(site, delay, min(starts), max(starts) + RUN_HOURS)
            key, spans = SINGLE, [run.span for run in runs if starts.intersection(run.choices)]
        else:
            continue
        ledger.add(Ledger("", {key: spans}))
    return ledger


def _hours(times: pd.Series) -> np.ndarray:
    return times.dt.tz_convert(None).to_numpy().astype("M8[h]").astype(np.int64)
