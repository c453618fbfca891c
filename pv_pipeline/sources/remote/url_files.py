"""Fetch the files of a URL source that are new or have changed, over a link that often fails."""

import json
import re
import socket
from collections.abc import Callable
from contextlib import closing, suppress
from datetime import date, datetime, timedelta
from functools import partial
from hashlib import sha256
from pathlib import Path
from time import monotonic
from typing import TypeVar
from urllib.parse import urlsplit

from pv_pipeline.core.atomic import remove, write_atomically
from pv_pipeline.core.errors import PipelineError, ServiceError
from pv_pipeline.core.secrets import (
    expand_url,
    hiding_secrets,
    redact,
    without_echoes,
    without_password,
)
from pv_pipeline.sites.fields import format_duration, parse_timezone
from pv_pipeline.sites.remote_sources import DATE_FIELD, UrlSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.http import wait
from pv_pipeline.sources.remote.connection import (
    Connection,
    FileRefused,
    Interrupted,
    Transfer,
    WebConnection,
)
from pv_pipeline.sources.remote.file_servers import FILE_SERVERS
from pv_pipeline.sources.remote.spool import ATTEMPTS_WITHOUT_PROGRESS, Fetch, FetchState

Result = TypeVar("Result")

# A transfer that continues a file repeats this many bytes, to see that it is the same file.
_COMPARED_BYTES = 2048
# If a file changes while it is fetched, it is fetched again unless this much has already come.
_WORTH_KEEPING_BYTES = 1_000_000
_MOST_BYTES_AT_ONCE = 5_000_000_000
# A missing day is asked for again for this long.
_LATE = timedelta(days=60)
_MOST_REFUSALS_IN_A_ROW = 10
_SECONDS_BETWEEN_PROGRESS = 10
_WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype html|html)", re.IGNORECASE)


def _connect(source: UrlSource, url: str, root: Path, timeout: float) -> Connection:
    try:
        parts = urlsplit(url)
        if not parts.hostname or parts.port == 0:
            raise ValueError
        if parts.scheme in ("http", "https"):
            return WebConnection(source, timeout)
        server = FILE_SERVERS[parts.scheme]
    except (ValueError, KeyError):
        raise ServiceError("It is not a valid URL. Write it like sftp://USER@HOST/PATH.") from None
    return server(source, parts, root, timeout)


def _link_error(error: Exception, timeout: timedelta) -> Exception:
    if isinstance(error, TimeoutError):
        return Interrupted(
            f"It was silent for {format_duration(timeout)}. Check the link, or raise `timeout`."
        )
    if isinstance(error, ConnectionError | socket.gaierror) or hasattr(error, "errors"):
        return Interrupted("It cannot be reached. Check the link and the address.")
    return Interrupted("The transfer was cut off.") if isinstance(error, EOFError) else error


def _days(source: UrlSource, today: date) -> dict[str, date]:
    """Return each URL with the last day that has it. A forecast may be named after tomorrow."""
    if source.start is None:
        return {source.path: today}

    def written(day: date, field: re.Match[str]) -> str:
        return format(day, field[1] or "%Y-%m-%d")

    count = (today - source.start).days + 1 + source.gives_weather
    days = (source.start + timedelta(days=n) for n in range(count))
    return {DATE_FIELD.sub(partial(written, day), source.path): day for day in days}


def _wanted(source: UrlSource, days: dict[str, date], state: FetchState, full: bool) -> list[str]:
    """Return the URLs to ask for. Those that failed come last, so that they hold up no other."""
    status = {url: state.asked.get(without_password(url)) for url in days}
    newest = max((days[url] for url in days if status[url] == "found"), default=None)
    today = max(days.values(), default=date.min)

    def is_wanted(url: str) -> bool:
        ages = [today - days[url], *([abs(newest - days[url])] if newest else [])]
        if status[url] is None or min(ages) <= source.overlap:
            return True
        if status[url] == "missing":
            return full and (not newest or min(ages) <= _LATE)
        return status[url] == "failed" and full

    return sorted(filter(is_wanted, days), key=lambda url: status[url] == "failed")


class _Downloader:
    """Keeps one connection, and makes a new one after each failure."""

    def __init__(self, source: UrlSource, fetch: Fetch) -> None:
        self.source, self.fetch, self.spool = source, fetch, fetch.spool
        self.connection: Connection | None = None
        self.received, self.longest, self.reported = 0, 0, monotonic()

    def close(self) -> None:
        connection, self.connection = self.connection, None
        if connection:
            with suppress(Exception):
                connection.close()

    def _retrying(self, url: str, work: Callable[[Connection], Result]) -> Result:
        """Attempts go on for as long as one of every few gets further into the file."""
        failures, self.longest, timeout = 0, 0, self.source.timeout
        while True:
            self.fetch.check_time()
            before = self.longest
            try:
                self.connection = self.connection or _connect(
                    self.source, url, self.fetch.root, timeout.total_seconds()
                )
                return work(self.connection)
            except FileNotFoundError:
                raise
            except Exception as error:
                if isinstance(error, PipelineError) and not isinstance(error, Interrupted):
                    raise
                self.close()
                failures = 0 if self.longest > before else failures + 1
                if failures >= ATTEMPTS_WITHOUT_PROGRESS:
                    raise _link_error(error, timeout) from None
            wait(failures**2)

    def _report(self, location: str) -> None:
        if monotonic() - self.reported > _SECONDS_BETWEEN_PROGRESS:
            self.reported = monotonic()
            self.fetch.progress(f"{self.received / 1e6:,.1f} MB so far, now at {location}")

    def _check_size(self, size: int) -> None:
        if size > (most := self.source.max_size_mb) * 1e6:
            raise FileRefused(f"It is larger than {most:g} MB. Split it, or raise `max_size_mb`.")

    def _receive(self, transfer: Transfer, start: bytes, part: Path, location: str) -> bool:
        """Write `start` and the rest of the file to `part`. False if the file starts otherwise."""
        self._check_size(transfer.size or 0)
        expected = start[transfer.offset :] if transfer.offset else b""
        with part.open("r+b" if part.exists() else "wb") as file:
            if transfer.offset:
                file.write(start)
            file.truncate()
            for chunk in transfer.chunks:
                if not chunk.startswith(expected[: len(chunk)]):
                    return False
                file.write(chunk[len(expected) :])
                file.flush()
                expected, self.received = expected[len(chunk) :], self.received + len(chunk)
                self.longest = max(self.longest, file.tell())
                self._check_size(file.tell())
                self._report(location)
                self.fetch.check_time()
            if expected or file.tell() < (transfer.size or 0):
                raise Interrupted("The transfer was cut off.")
        return True

    def _download(self, url: str, location: str, connection: Connection) -> None:
        """Continue an interrupted transfer, or a file that has grown, or else fetch it whole."""
        part = self.spool.folder / f"{sha256(location.encode()).hexdigest()[:16]}.part"
        about, last = part.with_suffix(".json"), self.spool.state.files.get(location)
        known = last.validators if last and not (last.appended and self.fetch.full) else []
        start, began_with, appended = b"", None, False
        with suppress(FileNotFoundError, ValueError):
            start, (began_with, appended) = part.read_bytes(), json.loads(about.read_bytes())
        if not start and not self.fetch.full:
            start, appended = self.spool.previous(location), True
        for offset in (max(len(start) - _COMPARED_BYTES, 0), 0):
            if (transfer := connection.open(url, offset, known)) is None:
                break
            with closing(transfer.chunks):
                same = began_with == [*transfer.validators, transfer.size]
                grown = (transfer.size or 0) > len(start) and (
                    appended or len(start) > _WORTH_KEEPING_BYTES
                )
                # A compressed transfer has no size, and may have other validators.
                resumable = same or grown or (began_with and began_with[-1] is None)
                if transfer.offset and not resumable:
                    continue
                appended = bool(transfer.offset) and (appended or not same)
                version = [*transfer.validators, transfer.size]
                if not transfer.offset:
                    remove(part)
                write_atomically(about, redact(json.dumps([version, appended])))
                try:
                    if not self._receive(transfer, start, part, location):
                        continue
                except FileRefused:
                    remove(part)
                    raise
            content = part.read_bytes()
            remove(part)
            if _WEB_PAGE.match(content):
                raise FileRefused("It is a web page, not data. Check `path` and the login.")
            content = without_echoes(content, self.source.path, *self.source.headers.values())
            fetched = self.spool.add(location, content, self.fetch.now)
            fetched.validators = list(map(redact, transfer.validators)) if transfer.reliable else []
            fetched.appended = appended
            break
        remove(part)
        remove(about)

    def fetch_url(self, written: str) -> str:
        """Fetch the files that one URL names. Return `found`, `missing` or `failed`."""
        url, name, status = expand_url(written), without_password(written), "missing"
        folder = re.sub(r"(://[^/]*/(?:[^/*?]*/)*)[^/]*[*?].*", r"\1", name).rstrip("/")
        for match, rest in self._retrying(url, lambda server: server.matches(url)).items():
            location = f"{folder}/{redact(rest)}" if rest else name
            if self.received > _MOST_BYTES_AT_ONCE:
                raise ServiceError("Over 5 GB have come, so the rest is left for the next fetch.")
            try:
                self._retrying(url, partial(self._download, match, location))
                status = "failed" if status == "failed" else "found"
            except FileNotFoundError:
                pass
            except FileRefused as error:
                self.fetch.problems.append(f"{location} was not fetched. {error}")
                status = "failed"
        return status


def fetch(source: UrlSource, run: Fetch) -> None:
    """Put the source's new and changed files in its spool. A failure of the server is raised."""
    state, days, refusals = run.spool.state, _days(source, run.now.date()), 0
    wanted = _wanted(source, days, state, run.full)
    with closing(_Downloader(source, run)) as downloader:
        for url in wanted:
            state.asked[without_password(url)] = status = downloader.fetch_url(url)
            refusals = refusals + 1 if status == "failed" else 0
            if refusals >= _MOST_REFUSALS_IN_A_ROW:
                break
    if len(run.problems) > 3:
        run.problems[2:] = [f"{run.problems[2]} Likewise {len(run.problems) - 3} more."]
    status_of = {day: state.asked.get(without_password(url)) for url, day in days.items()}
    found = [day for day, status in status_of.items() if status == "found"]
    if not found and not run.problems:
        keys = "`path` and `start`" if source.start else "`path`"
        raise ServiceError(f"The server has no such file. Check {keys}.")
    gaps = [d for d, status in status_of.items() if status == "missing" and found and d < found[-1]]
    if gaps:
        run.notes.append(
            f"{source.location}: the server has no file for {len(gaps):,} of the days. The latest "
            f"is {gaps[-1]}."
        )


def check(source: UrlSource, site: Site) -> str:
    """Read the start of the newest file of the last days, and return one line for `doctor`."""
    today = datetime.now(parse_timezone(source.timezone or site.timezone)).date()
    days, timeout = _days(source, today), min(source.timeout, timedelta(seconds=15))
    recent = list(days)[:-8:-1]
    with hiding_secrets():
        try:
            first = expand_url(next(iter(days), source.path))
            with closing(_connect(source, first, Path(), timeout.total_seconds())) as server:
                for written in dict.fromkeys([*recent, *list(days)[:1]]):
                    for url in list(server.matches(expand_url(written)))[-1:]:
                        with suppress(FileNotFoundError):
                            transfer = server.open(url, 0, [])
                            assert transfer
                            with closing(transfer.chunks):
                                if _WEB_PAGE.match(next(transfer.chunks, b"")):
                                    raise ServiceError("It is a web page, not data. Check `path`.")
                            which = f" of {days[written]}" if source.start else ""
                            return f"The file{which} can be fetched."
        except Exception as error:
            raise _link_error(error, timeout) from None
        when = " for the last 7 days, nor for `start`" if source.start else ""
        raise ServiceError(f"The server has no such file{when}. Check `path`.")
