"""Store Open-Meteo's runs in the parts `open_meteo_YYYY-MM` of the two weather tables."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import chain, count
from pathlib import Path
from time import monotonic, time
from typing import Any

import pandas as pd

from pv_pipeline.cleaning.weather_check import weather_faults, without_faults
from pv_pipeline.core.atomic import remove
from pv_pipeline.core.errors import PipelineError
from pv_pipeline.core.frames import stacked
from pv_pipeline.core.messages import Finding, code_of, coded
from pv_pipeline.sites.service_sources import OpenMeteoSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.open_meteo.budget import Budget
from pv_pipeline.sources.open_meteo.client import columns_of, drop_old_replies
from pv_pipeline.sources.open_meteo.fetching import (
    RECENT,
    current_runs,
    ledger_settings,
    more_single_runs,
    past_runs,
    start_fetch,
)
from pv_pipeline.sources.open_meteo.ledger import (
    Ledger,
    confirm_stored,
    forget,
    read_ledger,
    waiting_replies,
    write_ledger,
)
from pv_pipeline.sources.open_meteo.past_runs import Fetch, conclude_history, wanted_single_runs
from pv_pipeline.sources.open_meteo.weather_rows import (
    Settings,
    entry_for,
    labelled_channels,
    model_of,
    outranked,
    place_of,
    with_delay,
)
from pv_pipeline.sources.source_data import SourceData
from pv_pipeline.stages.cache import Context, StepResult, digest
from pv_pipeline.stages.graph import SiteData, retraining_due
from pv_pipeline.stages.ingestion.file_tables import record_origins
from pv_pipeline.stages.ingestion.source_steps import WEATHER, Weather
from pv_pipeline.storage.histories import long_rows
from pv_pipeline.storage.paths import state_file
from pv_pipeline.storage.state import lock
from pv_pipeline.storage.tables import by_month, monthly_parts, part_file, read_table, write_part

_TABLE = "weather_forecasts"
SUPERSEDED = "superseded_weather_forecasts"
_ONLINE = "open_meteo"
_KEY = ["variable", "time", "known_at"]
# The `source` of a site's first model. -2 marks rows of files whose source is not known.
_FIRST = -1
# Sites that are further apart than this share no model's grid cell.
_NEAR_DEGREES = 0.5
# The time for history of all sites together: in a live forecast's run, and in any other.
_SECONDS_A_NIGHT, _SECONDS_FOR_SINGLE_RUNS = 8, 300
_BETWEEN_TURNS = timedelta(hours=20)
_NEVER = "1970-01-01T00:00:00+00:00"
# Wrong values are an alert for this long after they came.
_FAULT_LASTS = timedelta(hours=12)


@dataclass
class _Store:
    """A site's fetched rows. Those of its present settings are in use, and all others are kept.

    `sources` are by their number. `cut_offs` are those of the site's training data.
    `changed` says whether the rows in use have changed, and `faults` why new rows were left out.
    """

    context: Context
    site: Site
    sources: dict[int, OpenMeteoSource]
    cut_offs: list[str]
    keep_unrounded: bool
    changed: bool = False
    faults: list[str] = field(default_factory=list)

    def folder(self, number: int) -> Path:
        """Where replies wait. It is not in the cache, as a current run cannot be fetched again."""
        name = _ONLINE if number == _FIRST else f"{_ONLINE}{number}"
        return state_file(self.context.project, self.site.id, name).with_suffix("")

    def _folders(self) -> list[Path]:
        return sorted(self.folder(_FIRST).parent.glob(f"{_ONLINE}*/"))

    def add_replies(self) -> int:
        """Store the replies that are waiting, and count their rows."""
        replies, channels = [], []
        for folder in self._folders():
            replies += (its := waiting_replies(folder))
            found = labelled_channels(its)
            faults = weather_faults(self.site, found)
            channels += without_faults(found, faults)
            self.faults += [fault.reason for fault in faults]
        rows = stacked(long_rows(c.values, c).assign(source=_FIRST) for c in channels)
        for cut_off in map(pd.Timestamp, self.cut_offs if len(rows) else ()):
            # This hour had passed when it came, yet it would count as new training data.
            rows = rows[(rows["time"] > cut_off) | (rows["known_at"] <= cut_off)]
        for part, new in by_month(rows, "time", _ONLINE).items():
            self._sort_month(part, new)
        if origins := [reply.origin for reply in replies if reply.origin]:
            record_origins(self.context, self.site, _ONLINE, origins)
        for folder in self._folders():
            confirm_stored(folder)
        return len(rows)

    def outdated_folders(self, everything: bool) -> set[Path]:
        """Return the folders of removed sources, and those whose ledger must be made again."""
        outdated = set(self._folders())
        for number, source in self.sources.items():
            folder = self.folder(number)
            ledger = None if everything else read_ledger(folder)
            if ledger and ledger.settings == ledger_settings(source, self.site):
                outdated.remove(folder)
            else:
                outdated.add(folder)
        return outdated

    def sort_all(self, outdated: set[Path]) -> bool:
        """Apply the settings to every month, and renew these folders.

        Returns whether a row in use is unrounded.
        """
        for folder in outdated:
            # If this run is killed, a folder without a ledger makes the next one start here again.
            forget(folder)
            folder.mkdir(parents=True, exist_ok=True)
        project, site, unrounded = self.context.project, self.site, False
        ledgers = {
            number: Ledger(ledger_settings(source, site))
            for number, source in self.sources.items()
            if self.folder(number) in outdated
        }
        tables = (monthly_parts(project, t, site.id, _ONLINE) for t in (_TABLE, SUPERSEDED))
        for part in sorted({part for parts in tables for part in parts}):
            if part.endswith("-01"):
                self.context.progress(f"{site.id}: checking the stored weather of {part[-7:-3]}")
            ours = self._sort_month(part, pd.DataFrame())
            for number, ledger in ledgers.items():
                ledger.add(entry_for(ours[ours["source"] == number], self.sources[number], site))
            unrounded |= any(Settings.parse(text).unrounded for text in ours["settings"].unique())
        for number, ledger in ledgers.items():
            write_ledger(self.folder(number), ledger)
        for folder in outdated.difference(map(self.folder, ledgers)):
            remove(folder)
        return unrounded

    def _sort_month(self, part: str, new: pd.DataFrame) -> pd.DataFrame:
        """Put each row of a month in its table. Returns the rows of the site's sources."""
        project, site = self.context.project, self.site.id
        used, aside = (read_table(project, table, site, [part]) for table in (_TABLE, SUPERSEDED))
        rows = stacked([aside, used, new.assign(site=site)]).reindex(columns=used.columns)
        rows = rows.astype({"variable": str, "settings": str})
        for source in self.sources.values():
            place = place_of(source, self.site)
            rows = with_delay(rows, place, source.publication_delay, self.keep_unrounded)
        rows = rows.drop_duplicates([*_KEY, "settings"], keep="last")
        places = {text: Settings.parse(text).place for text in rows["settings"].unique()}
        place_of_row, wanted = rows["settings"].map(places), pd.Series(False, rows.index)
        for number, source in self.sources.items():
            its = place_of_row == place_of(source, self.site)
            rows = rows.assign(source=rows["source"].mask(its, number))
            variables = [column.variable for column in columns_of(source, self.site)]
            wanted |= its & rows["variable"].isin(variables)
        ours, key = rows[wanted], ["source", *_KEY]
        now_used = ours[~outranked(ours, key)].sort_values(key)
        now_aside = rows.drop(now_used.index).sort_values(["settings", *_KEY])

        def write(table: str, frame: pd.DataFrame) -> None:
            if frame.empty:
                remove(part_file(project, table, site, part))
            else:
                write_part(project, table, site, frame, part)

        moved = not _same(aside, now_aside)
        if moved:
            # Every row is saved here first, so that a kill between two writes loses none.
            write(SUPERSEDED, rows)
        if not _same(used, now_used):
            write(_TABLE, now_used)
            self.changed = True
        if moved:
            write(SUPERSEDED, now_aside)
        return ours


def _same(stored: pd.DataFrame, rows: pd.DataFrame) -> bool:
    return len(stored) == len(rows) and all(
        (stored[name].array == rows[name].array).all()
        for name in (*_KEY, "value", "settings", "source")
        if len(rows)
    )


def _history_from(context: Context, site: Site, after: list[str]) -> pd.Timestamp | None:
    """Return the start of the history to fetch. Runs from before any measurement are useless."""
    metered = SiteData(context, site).readings.metered
    starts = [context.since, context.as_of, *map(datetime.fromisoformat, metered.values())]
    if (first := min(filter(None, starts), default=None)) is None:
        return None
    later = [pd.Timestamp(moment) + pd.Timedelta(hours=1) for moment in after]
    return max([pd.Timestamp(first) - pd.Timedelta(days=1), *later])


def _numbered(
    context: Context, site: Site, sources: list[OpenMeteoSource], known: dict[str, int]
) -> dict[int, OpenMeteoSource]:
    """Return the first source of each model, by its `source` in the tables.

    A model keeps the number that it has. A new model gets the first free one of -1, -3, -4, ...
    """
    by_model: dict[str, OpenMeteoSource] = {}
    for source in sources:
        by_model.setdefault(source.model, source)
    if not known:
        parts = monthly_parts(context.project, _TABLE, site.id, _ONLINE)
        rows = read_table(context.project, _TABLE, site.id, parts, ["settings", "source"])
        known = {model_of(text): int(n) for text, n in rows.drop_duplicates().to_numpy()}
    numbered: dict[int, OpenMeteoSource] = {}
    for model in sorted(by_model, key=lambda model: model not in known):
        choices = chain([known.get(model, _FIRST), _FIRST], count(-3, -1))
        numbered[next(n for n in choices if n not in numbered)] = by_model[model]
    return dict(sorted(numbered.items(), reverse=True))


def _online_sources(site: Site) -> list[OpenMeteoSource]:
    return [source for source in site.sources if isinstance(source, OpenMeteoSource)]


def _start_fetches(store: _Store, unrounded: bool) -> tuple[list[Fetch], Budget]:
    """Return a fetch for each source, before any request, and the budget that they share."""
    context, site, now = store.context, store.site, pd.Timestamp(store.context.started)
    cache, live = context.project.warehouse / "cache", context.as_of is None
    others = [s for s in context.sites.values() if s.id != site.id and _online_sources(s)]
    budget, shared = Budget.of_project(cache, now, 1 + len(others)), None
    if any(
        max(abs(s.latitude - site.latitude), abs(s.longitude - site.longitude)) < _NEAR_DEGREES
        for s in others
    ):
        (shared := cache / _ONLINE).mkdir(parents=True, exist_ok=True)

    def progress(text: str) -> None:
        context.progress(f"{site.id}: {text}")

    fetches = []
    for number, source in store.sources.items():
        after = store.cut_offs if unrounded and number == _FIRST else []
        start, folder = _history_from(context, site, after), store.folder(number)
        fetches.append(
            start_fetch(source, site, folder, now, start, live, progress, budget, shared)
        )
    return fetches, budget


def _announcement(context: Context, site: Site) -> Path:
    return state_file(context.project, site.id, "forecast_waiting").with_suffix("")


def _until(context: Context, site: Site, deadline: float) -> Callable[[], bool]:
    """Return the test of whether the deadline has passed, or a live forecast waits for the site."""
    path = _announcement(context, site)

    def must_stop() -> bool:
        with suppress(OSError):
            # An older one is from a run that was killed.
            if abs(time() - path.stat().st_mtime) < _SECONDS_FOR_SINGLE_RUNS:
                return True
        return monotonic() > deadline

    return must_stop


@lru_cache(maxsize=8)
def _deadline_of_run(root: Path, started: datetime) -> float:
    """The first site that asks sets it, so that a dead link costs a run its time only once."""
    return monotonic() + _SECONDS_A_NIGHT


def announce_forecast(context: Context, sites: Iterable[Site]) -> None:
    """Make other runs stop fetching single runs for these sites, until this one has its weather."""
    for site in filter(_online_sources, sites):
        with suppress(OSError):
            _announcement(context, site).touch()


def catch_up_weather(context: Context, sites: Iterable[Site]) -> None:
    """Fetch history for a few seconds, once the live forecasts are out. The next run stores it."""
    deadline = monotonic() + _SECONDS_A_NIGHT
    for site in filter(_online_sources, sites):
        if monotonic() > deadline:
            break
        data = SiteData(context, site)
        if not (state := data.weather.online) or site.replay_at:
            continue
        sources = _numbered(context, site, _online_sources(site), state.get("numbers", {}))
        store = _Store(context, site, sources, state.get("unrounded_until") or [], False)
        # A failure here is met again, and reported, by the next run that needs the history.
        with (
            suppress(OSError, PipelineError),
            lock(context.project, site.id, WEATHER.name).acquire(blocking=False),
        ):
            if store.outdated_folders(everything=False):
                continue
            fetches, budget = _start_fetches(store, bool(store.cut_offs))
            budget.must_stop = _until(context, site, deadline)
            if fetches := [fetch for fetch in fetches if fetch.is_current]:
                past_runs(fetches)
                more_single_runs(fetches, state.get("refines", False))
                for fetch in fetches:
                    conclude_history(fetch)
    with suppress(OSError):
        drop_old_replies(context.project.warehouse / "cache" / _ONLINE)


def _fetch(store: _Store, unrounded: bool, state: dict[str, Any]) -> SourceData:
    """Fetch every source, and return their messages. With several, each names its model.

    `state` says whether the site `refines`, and gets the time `refined_at` of its last turn.
    """
    context, found = store.context, SourceData()
    fetches, budget = _start_fetches(store, unrounded)
    if context.nightly:
        remove(_announcement(context, store.site))
    current_runs(fetches)
    if not context.nightly or context.as_of:
        past_runs(fetches)
        # Each new past run makes the site train again, so a second `run` of a day fetches none.
        since = context.started - datetime.fromisoformat(state["refined_at"])
        if context.retrain or abs(since) >= _BETWEEN_TURNS:
            deadline = monotonic() + _SECONDS_FOR_SINGLE_RUNS / budget.sites
            budget.must_stop, before = _until(context, store.site, deadline), budget.spent
            more_single_runs(fetches, state["refines"])
            if budget.spent > before:
                state["refined_at"] = context.started.isoformat()
    elif not any(fetch.is_current for fetch in fetches):
        # The newest past run is then the best weather that this forecast can have.
        deadline = _deadline_of_run(context.project.root, context.started)
        budget.must_stop = lambda: monotonic() > deadline
        past_runs([replace(fetch, start=max(fetch.start, fetch.now - RECENT)) for fetch in fetches])
    for fetch in fetches:
        conclude_history(fetch)
        if not context.nightly and (left := len(wanted_single_runs(fetch, state["refines"]))):
            fetch.data.notes.append(
                f"{left:,} single runs are still to be fetched, a part of them each day. Until "
                "then, previous runs stand in for them where Open-Meteo has those."
            )
        name = f"{fetch.source.model}: " if len(fetches) > 1 else ""
        found.notes += [name + note for note in fetch.data.notes]
        found.problems += [coded(code_of(text), name + text) for text in fetch.data.problems]
    return found


def fetch_online(
    context: Context, site: Site, previous: StepResult[Weather]
) -> StepResult[Weather]:
    """Store the runs that the site lacks, and use only those of its present settings.

    If the site file has no such source any more, the last runs stay in use, unless the site moves.
    """
    fetched, before = previous.record.fetched, previous.record.online
    given = _online_sources(site)
    if not given and not before:
        return StepResult(fetched, {"rows fetched": 0}, Weather(fetched))
    listed = given or [
        OpenMeteoSource.model_validate(entry)
        for entry in before.get("sources") or [before["source"]]
    ]
    sources = _numbered(context, site, listed, before.get("numbers", {}))

    # Correcting the rows of format 1 retrains the site, so it waits for a training that is due.
    spans = SiteData(context, site).training.spans
    cut_offs = [span.last for span in spans.values() if span.last]

    def stays_trained() -> bool:
        return bool(cut_offs) and not (context.retrain or retraining_due(context, site))

    keep_unrounded = before.get("unrounded_until", cut_offs) == cut_offs and stays_trained()
    store = _Store(context, site, sources, cut_offs, keep_unrounded)
    added = store.add_replies()

    parts = [name for name in previous.files if name.rpartition("/")[2].startswith(_ONLINE)]
    unrounded, interrupted = bool(before.get("unrounded_until")), previous.fingerprint is None
    lost = not all((context.project.warehouse / name).exists() for name in parts)
    everything = lost or context.retrain or not before or (unrounded and not keep_unrounded)
    if outdated := store.outdated_folders(everything):
        unrounded = store.sort_all(outdated)

    online, resorted = SourceData(), store.changed and not added
    # For the same reason, the history of an earlier release is refined only from then on.
    state: dict[str, Any] = {"refines": before.get("refines") or not stays_trained()}
    state["refined_at"] = _NEVER if outdated else before.get("refined_at", _NEVER)
    if given:
        online = _fetch(store, unrounded, state)
        added += store.add_replies()
    if len(given) > len(sources):
        online.problems.append(
            "Two `open_meteo` sources have the same `model`, and only the first is used. Remove "
            "the other one, or give it another model."
        )
    if resorted:
        online.notes.append(
            "Open-Meteo's stored runs now follow the site's settings. Those of another place or "
            f"model are kept in `{SUPERSEDED}`."
        )
    if unrounded:
        online.notes.append(
            "Some previous runs from an earlier release count as known up to 5 h too early. They "
            "are corrected at the next retraining, or now by `pv-pipeline run --retrain`."
        )
    if store.changed or interrupted or lost:
        settings = [ledger_settings(source, site) for source in sources.values()]
        fetched = digest([fetched, context.started, added, *settings])
    recent = (context.started - _FAULT_LASTS).astimezone(UTC).isoformat()
    faults = {text: at for text, at in before.get("faults", {}).items() if at > recent}
    faults |= dict.fromkeys(store.faults, context.started.astimezone(UTC).isoformat())
    state |= {
        "faults": faults,
        "sources": [source.model_dump(mode="json") for source in sources.values()],
        "numbers": {source.model: number for number, source in sources.items()},
        "unrounded_until": cut_offs if unrounded else None,
    }
    record = Weather(fetched, state)
    result = StepResult(fetched, {"rows fetched": added}, record, online.notes, online.problems)
    result.findings = [Finding("warning", "bad_weather", text, "bad_weather") for text in faults]
    return result
