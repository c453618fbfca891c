"""A project's allowance of Open-Meteo calls, shared by all its sites and processes."""

import json
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
from filelock import FileLock, Timeout

from pv_pipeline.core.atomic import write_atomically
from pv_pipeline.core.errors import ServiceError
from pv_pipeline.sources import http

DAILY_CALLS = "PV_PIPELINE_OPEN_METEO_DAILY_CALLS"
FREE_DAILY_CALLS = 10_000
PAID_DAILY_CALLS = 30_000
# The free service allows 5,000 calls an hour and 600 a minute, and five requests at once.
HOURLY_SHARE = 0.5
CALLS_A_MINUTE = 550
AT_ONCE = 4
# The rest of each limit is kept for current runs, which cannot be fetched later.
HISTORY_SHARE = 0.6
_HISTORY_CALLS_A_MINUTE = 450
# Single runs leave a part of that share for the previous runs of a site that is added later.
_SINGLE_RUN_SHARE = 0.5


class OverBudget(ServiceError):
    """A request was not sent, because the project has used its allowance of calls."""


class Postponed(OverBudget):
    """A request was not sent, because this fetch has had its turn. That is no fault."""


def weight(variables: int, days: float) -> float:
    """Return how many calls Open-Meteo counts for one request about one place and one model."""
    return max(1, variables / 10 * max(1, days / 14))


class Budget:
    """Counts weighted calls in the file at `path`, by hour, for the 24 hours up to `now`.

    It serves one of the project's `sites`, which has `spent` some calls through it. Once
    `must_stop` is set, history is asked for only until that returns true.
    """

    def __init__(self, path: Path, now: pd.Timestamp, sites: int = 1) -> None:
        self.path, self.sites, self.spent = path, sites, 0.0
        self.must_stop: Callable[[], bool] | None = None
        self._offset = now.timestamp() - time.monotonic()

    @classmethod
    def of_project(cls, cache: Path, now: pd.Timestamp, sites: int = 1) -> "Budget":
        """Return the budget that is kept in a project's cache folder."""
        return cls(cache / "open_meteo_calls.json", now, sites)

    def fair_share(self, paid: bool) -> float:
        """Return the calls after which a site leaves the hour's single runs to the other sites."""
        return _daily_calls(paid) * HOURLY_SHARE * _SINGLE_RUN_SHARE / self.sites

    def spend(self, calls: float, history: bool, paid: bool, single_run: bool = False) -> None:
        """Count calls before they are made, and first wait if this minute's limit is reached.

        Raises `OverBudget` if they would exceed the limit of the hour or of the day.
        """
        daily = _daily_calls(paid)
        allowed = daily * (_SINGLE_RUN_SHARE if single_run else HISTORY_SHARE if history else 1)
        a_minute = _HISTORY_CALLS_A_MINUTE if history else CALLS_A_MINUTE
        if single_run and self.spent + calls > self.fair_share(paid):
            raise Postponed
        self._check_turn()
        with self._counts() as (counts, hour, minute):
            day = sum(count for key, count in counts.items() if key.isdigit())
            if day + calls > allowed or counts.get(hour, 0) + calls > allowed * HOURLY_SHARE:
                rest = " The rest is kept for current runs." if history else ""
                raise (Postponed if single_run else OverBudget)(
                    f"This project has made {day:,.0f} of its {daily:,.0f} daily calls to "
                    f"Open-Meteo, and may make half of them in one hour.{rest} A later run "
                    f"continues. If your plan allows more, set {DAILY_CALLS}."
                )
            counts[hour] = counts.get(hour, 0) + calls
            self.spent += calls
            is_full = counts.get(minute, 0) + calls > a_minute * max(daily / FREE_DAILY_CALLS, 1)
            if not is_full:
                counts[minute] = counts.get(minute, 0) + calls
        if is_full:
            self._wait_for_next_minute()
            with self._counts() as (counts, _, minute):
                counts[minute] = counts.get(minute, 0) + calls

    def _check_turn(self) -> None:
        if self.must_stop and self.must_stop():
            raise Postponed

    def _wait_for_next_minute(self) -> None:
        seconds = 60 - time.time() % 60
        for pause in [1] * math.ceil(seconds) if self.must_stop else [seconds]:
            http.wait(pause)
            self._check_turn()

    def correct(self, calls: float) -> None:
        """Add the calls that retries made, or with a negative number, return unused ones."""
        if calls:
            with self._counts() as (counts, hour, _):
                counts[hour] = counts.get(hour, 0) + calls
                self.spent += calls

    @contextmanager
    def slot(self, history: bool) -> Iterator[None]:
        """Wait until few enough requests are under way. One slot is kept for current runs."""
        locks = [FileLock(self.path.with_suffix(f".{n}.lock")) for n in range(history, AT_ONCE)]
        while not any(map(_is_taken_now, locks)):
            time.sleep(0.05)
            self._check_turn()
        try:
            yield
        finally:
            for lock in locks:
                lock.release()

    @contextmanager
    def _counts(self) -> Iterator[tuple[dict[str, float], str, str]]:
        """Yield the locked counts and the keys of this hour and minute, then save the counts."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.with_suffix(".lock")):
            hour = int((self._offset + time.monotonic()) // 3600)
            minute = f"minute {int(time.time() // 60)}"
            try:
                counts = {k: float(v) for k, v in json.loads(self.path.read_bytes()).items()}
            except (FileNotFoundError, ValueError, TypeError, AttributeError):
                counts = {}
            # Hours far ahead were written under a wrong clock.
            kept = {minute, *map(str, range(hour - 23, hour + 24))}
            counts = {key: count for key, count in counts.items() if key in kept}
            yield counts, str(hour), minute
            write_atomically(self.path, json.dumps(counts), durable=False)


def _is_taken_now(lock: FileLock) -> bool:
    with suppress(Timeout):
        lock.acquire(blocking=False)
    return lock.is_locked


def _daily_calls(paid: bool) -> int:
    text = os.environ.get(DAILY_CALLS, "").strip()
    if not text:
        return PAID_DAILY_CALLS if paid else FREE_DAILY_CALLS
    if not text.isdecimal():
        raise ServiceError(f"{DAILY_CALLS} is {text!r}. Set it to a whole number, like 10000.")
    return int(text)
