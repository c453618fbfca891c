"""Fetch the single and previous runs that a source still lacks."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import ServiceError
from pv_pipeline.sites.service_sources import OpenMeteoSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.http import Refused
from pv_pipeline.sources.open_meteo.budget import Budget, OverBudget, Postponed, weight
from pv_pipeline.sources.open_meteo.client import (
    RECHECK_SECONDS,
    GridCell,
    KeyRefused,
    columns_of,
    day_of,
    request_hours,
    request_run,
)
from pv_pipeline.sources.open_meteo.hourly import HOUR_SECONDS, USUAL_VARIABLES, Column
from pv_pipeline.sources.open_meteo.ledger import (
    ALL_HOURS,
    Ledger,
    Reply,
    Spans,
    difference,
    intersection,
    keep,
    shifted,
)
from pv_pipeline.sources.open_meteo.run_schedule import (
    MOST_DAYS_BEFORE,
    SETTLING_HOURS,
    Run,
    Wanted,
    days_needed,
    first_previous_run,
    first_single_run,
    hour_of,
    in_chunks,
    ledger_entry,
    longest_horizon,
    missing_hours,
    needed_runs,
)
from pv_pipeline.sources.open_meteo.weather_rows import (
    LIVE,
    PREVIOUS,
    SINGLE,
    Settings,
    place_of,
    reply_rows,
    single_run_days,
)
from pv_pipeline.sources.source_data import SourceData

STILL_CURRENT = timedelta(minutes=45)
FAILED_REQUESTS_IN_A_ROW = 2
# The archive of single runs has gaps of several days. After a longer one, it has ended.
ABSENT_HOURS_IN_A_ROW = 7 * 24

_RETRY_SECONDS = 3 * 86400
_NO_SINGLE_RUN = "no_single_run"
# The plan does not include the API, or the server does not have it.
_CLOSED = (403, 404)


@dataclass
class Fetch:
    """One source's fetch in progress. `data` holds its notes and problems.

    History is wanted from `start` on, and `error` is why the current run did not come.
    """

    source: OpenMeteoSource
    site: Site
    now: pd.Timestamp
    folder: Path
    ledger: Ledger
    budget: Budget | None
    progress: Callable[[str], None]
    data: SourceData
    start: pd.Timestamp
    live: bool
    cell: GridCell
    error: ServiceError | None = None

    @property
    def is_current(self) -> bool:
        """Whether the current run was asked for a short time ago, and came."""
        age = self.now.timestamp() - (self.ledger.live_at or 0)
        return 0 <= age < STILL_CURRENT.total_seconds()

    @property
    def believes_nulls(self) -> bool:
        """If the current run failed too, history that is absent counts as a passing fault."""
        return self.is_current or not self.live

    def accept(self, reply: Reply) -> None:
        """Save a reply, and count its hours as fetched."""
        reply.entry.cell = self.cell.name
        keep(self.folder, reply)
        self.ledger.add(reply.entry)

    def pause(self, kind: str, spans: Spans = ALL_HOURS, seconds: float = RECHECK_SECONDS) -> None:
        """Stop asking for some runs for a while; by default, for a kind that the server lacks."""
        pause = (self.now.timestamp() + seconds, kind, spans)
        self.accept(Reply({}, None, Ledger(self.ledger.settings, paused=[pause])))


def _days_before(fetch: Fetch) -> int:
    return days_needed(longest_horizon(fetch.site), fetch.source.publication_delay)


def _lacking(fetch: Fetch) -> Spans:
    """Return the starts of the runs for past issue times that no whole run has served."""
    ledger, delay = fetch.ledger, fetch.source.publication_delay
    newest = hour_of(fetch.now - delay)
    if fetch.is_current and ledger.run:
        # For a run that never came, the archive repeats an older one, which would look fresh.
        newest = min(newest, ledger.run[0] // HOUR_SECONDS)
    latest = needed_runs(fetch.site, delay, newest - 72, newest)
    last = max(run.start for run in latest if run.needed_at <= fetch.now.timestamp())
    first = hour_of(fetch.start) - 24 * min(_days_before(fetch), MOST_DAYS_BEFORE)
    held = [*ledger.complete.get(LIVE, []), *ledger.complete.get(SINGLE, [])]
    return difference([[first, last]], held)


def wanted_single_runs(fetch: Fetch, refine: bool = False) -> list[Run]:
    """Return the runs to fetch, newest first. Only `refine` adds those that previous runs fill."""
    ledger, source = fetch.ledger, fetch.source
    oldest = pd.Timestamp(first_single_run(source.model), tz="UTC")
    unwanted = [
        [0, max(hour_of(oldest), hour_of(fetch.start) - 24) - 1],
        *ledger.settled(SINGLE, fetch.now),
        *ledger.complete.get(_NO_SINGLE_RUN, []),
        *([] if refine else shifted(ledger.complete.get(Column("ghi", 1).key, []), -24)),
    ]
    spans, delay = difference(_lacking(fetch), unwanted), source.publication_delay
    return [run for span in spans for run in needed_runs(fetch.site, delay, *span)][::-1]


def cover_history(fetch: Fetch, few_calls: float) -> None:
    """Get weather for all past issue times with few requests.

    That is through previous runs, unless the single runs take no more than `few_calls`.
    """
    ledger, now, delay = fetch.ledger, fetch.now, fetch.source.publication_delay
    runs, calls = wanted_single_runs(fetch), weight(len(columns_of(fetch.source, fetch.site)), 1)
    try:
        if len(runs) * calls <= few_calls:
            with suppress(Postponed):
                fetch.data.problems += single_runs(fetch, runs)
        if not ledger.lacks(PREVIOUS, now):
            # A single run reaches as far as the previous runs from before it would.
            starts = _lacking(fetch)
            if intersection(ledger.complete.get(SINGLE, []), [[0, hour_of(fetch.start)]]):
                starts = difference(starts, [[0, hour_of(fetch.start) - 24]])
            start = max(fetch.start, pd.Timestamp(first_previous_run(fetch.source.model), tz="UTC"))
            days = min(_days_before(fetch), MOST_DAYS_BEFORE)
            extras = fetch.source.extras_at(fetch.site)
            missing = missing_hours(ledger, start, now, days, delay, starts, extras)
            _previous_runs(fetch, in_chunks(missing))
    except Postponed:
        pass
    except (OverBudget, KeyRefused) as error:
        fetch.data.problems.append(f"Past weather forecasts are incomplete: {error}")


def conclude_history(fetch: Fetch) -> None:
    """Note what the server cannot give, and stop asking one that has no past runs at all."""
    ledger, now = fetch.ledger, fetch.now
    if _days_before(fetch) > (most := MOST_DAYS_BEFORE):
        fetch.data.notes.append(f"Open-Meteo keeps previous runs for under {most} days ahead only.")
    if SINGLE in ledger.complete:
        return
    no_previous, no_single = ledger.lacks(PREVIOUS, now), ledger.lacks(SINGLE, now)
    if no_previous and not no_single and _NO_SINGLE_RUN in ledger.complete:
        fetch.pause(SINGLE)
    if no_previous or (no_single and not _has_previous(ledger)):
        fetch.data.notes.append(
            f"Open-Meteo gives no past runs of {fetch.source.model} here; the Standard plan and "
            "self-hosted servers have none. Each current run is kept, and models learn from them "
            "after about three months. If your plan changes, run `pv-pipeline run --retrain`."
        )


def _has_previous(ledger: Ledger) -> bool:
    return any("previous_day" in key for key in ledger.complete)


def _single_run(fetch: Fetch, run: Run, starts: list[int]) -> tuple[Reply, bool]:
    """Return the first of these runs that the archive has, and whether it covers the horizon."""
    source, site, delay = fetch.source, fetch.site, fetch.source.publication_delay
    days, entry = single_run_days(site, delay), Ledger(fetch.ledger.settings)
    settings = Settings(place_of(source, site), SINGLE, days, delay, extras=source.extras_at(site))
    end = int((run.needed_at + longest_horizon(site).total_seconds()) // HOUR_SECONDS)
    for start in starts:
        hours = 24 * days + 1 + run.start - start
        try:
            table, origin = request_run(
                source, site, start, hours, fetch.now, fetch.budget, fetch.cell
            )
        except Refused as error:
            if error.status in _CLOSED:
                raise
            continue
        # As in a current run, the hours before it was published are left out.
        table = table.loc[start + int(delay.total_seconds() // HOUR_SECONDS) :]
        columns = ((c.variable, settings, table[c.key]) for c in columns_of(source, site))
        if rows := reply_rows(columns, start * HOUR_SECONDS):
            return Reply(rows, origin, entry), table[Column("ghi").key].loc[end:].notna().any()
    return Reply({}, None, entry), False


def single_runs(fetch: Fetch, runs: list[Run]) -> list[str]:
    """Fetch single runs, and return a message if some failed. Raises `OverBudget`."""
    absent, failures, problems = 0, 0, []
    for number, run in enumerate(runs):
        if number % 25 == 0:
            model = fetch.source.model
            fetch.progress(f"Open-Meteo: single runs of {model}, {number + 1} of {len(runs)}")
        try:
            # In a gap of several days, the run before is missing too.
            reply, covered = _single_run(fetch, run, run.choices[: 1 if absent else 2])
        except (OverBudget, KeyRefused):
            raise
        except Refused:
            fetch.pause(SINGLE)
            break
        except ServiceError as error:
            failures, problems = failures + 1, [f"No single run of {day_of(run.start)}: {error}"]
            if fetch.believes_nulls:
                # Else a run that always fails would keep every older one waiting.
                fetch.pause(SINGLE, [run.span], _RETRY_SECONDS)
            if failures == FAILED_REQUESTS_IN_A_ROW or not fetch.believes_nulls:
                break
            continue
        if not reply.rows and not fetch.believes_nulls:
            break
        absent, failures = 0 if reply.rows else absent + run.start - run.first + 1, 0
        ended = absent > ABSENT_HOURS_IN_A_ROW
        spans = [other.span for other in runs[number:]] if ended else [run.span]
        reply.entry.complete[SINGLE if covered else _NO_SINGLE_RUN] = spans
        fetch.accept(reply)
        if ended:
            break
    return problems


def _previous_runs(fetch: Fetch, chunks: list[Wanted]) -> None:
    source, ledger, now = fetch.source, fetch.ledger, fetch.now
    place, failures = place_of(source, fetch.site), 0
    empty: set[str] = set()
    for number, wanted in enumerate(chunks, 1):
        hours = np.concatenate(list(wanted.values()))
        first, last = int(hours.min()), int(hours.max())
        period = f"{day_of(first)} to {day_of(last)}"
        fetch.progress(
            f"Open-Meteo: previous runs of {source.model}, {period}, {number} of {len(chunks)}"
        )
        try:
            table, origin = request_hours(
                source, fetch.site, list(wanted), first, last, now, fetch.budget, cell=fetch.cell
            )
            if (blank := table.isna().all(axis=None)) and not fetch.believes_nulls:
                raise ServiceError("Open-Meteo sent only nulls. Try again later.")
        except (OverBudget, KeyRefused):
            raise
        except ServiceError as error:
            if isinstance(error, Refused) and error.status in _CLOSED:
                return fetch.pause(PREVIOUS)
            failures += 1
            stop = isinstance(error, Refused) or failures == FAILED_REQUESTS_IN_A_ROW
            earlier = " or earlier" if stop and number < len(chunks) else ""
            fetch.data.problems.append(f"No previous runs for {period}{earlier}: {error}")
            if stop:
                break
            continue
        failures = 0
        recent = last >= hour_of(now) - SETTLING_HOURS
        if blank and recent and not _has_previous(ledger):
            return fetch.pause(PREVIOUS)
        if blank:
            fetch.data.notes.append(f"Open-Meteo has no past runs of {source.model} for {period}.")
        else:
            empty |= {column.variable for column in wanted if table[column.key].isna().all()}
        columns = (
            (
                column.variable,
                Settings(place, PREVIOUS, column.days_before, source.publication_delay),
                table[column.key].reindex(asked),
            )
            for column, asked in wanted.items()
        )
        entry = ledger_entry(table, wanted, ledger, now)
        fetch.accept(Reply(reply_rows(columns), origin, entry))
    if empty:
        is_fault = empty.intersection(USUAL_VARIABLES)
        (fetch.data.problems if is_fault else fetch.data.notes).append(
            f"Some of Open-Meteo's previous runs have no {', '.join(sorted(empty))}. "
            "If this lasts, choose another `model`."
        )
    return None
