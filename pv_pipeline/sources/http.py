"""Requests over a poor link: time-outs, retries, one-line errors, and secrets kept out of them."""

import json
import logging
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache, lru_cache, partial
from http.cookiejar import DefaultCookiePolicy
from importlib import metadata
from time import monotonic, sleep
from typing import Any, TypeVar
from urllib.parse import quote, quote_plus, urlencode

import requests
import urllib3

from pv_pipeline.core.errors import ServiceError

Parsed = TypeVar("Parsed")

ATTEMPTS = 4
CONNECT_SECONDS = 4.0
QUICK_SECONDS = 10.0
LONGEST_WAIT_SECONDS = 60.0
DEAD_SECONDS = 120.0
# A host that answers, but badly, is left alone after this many requests fail in a row.
FAILURES_UNTIL_DEAD = 3
LARGEST_BODY_BYTES = 64 * 2**20

# A router may silently drop a connection that has been idle for longer.
_SESSION_SECONDS = 60
_PAGE_TAG = re.compile(rb"<(!doctype html|html|form|meta|script)\b", re.IGNORECASE)
_ACKNOWLEDGED = re.compile(rb"\W*((ok|accepted|received|success)\W*)+", re.IGNORECASE)
_LATER = "Try again later."
_CHECK_LINK = "Check the link and the address, then try again."


class InvalidReply(Exception):
    """Raised by a parser for a body that came with status 200 but cannot be used."""


class Refused(ServiceError):
    """The service rejected the request itself, so repeating it cannot help."""

    def __init__(self, message: str, reason: str = "", status: int = 400) -> None:
        super().__init__(message)
        self.reason, self.status = reason, status


@dataclass(frozen=True)
class _Failure:
    cause: str
    remedy: str = _LATER
    attempts: int = ATTEMPTS
    wait: float = 0.0
    host_is_down: bool = False
    refusal: str | None = None
    status: int = 0


_dead_hosts: dict[str, tuple[float, _Failure]] = {}
_failures_in_a_row: dict[str, int] = {}
_holding_secret: ContextVar[bool] = ContextVar("holding_secret", default=False)

# urllib3 logs whole URLs and redirects, and a logger's filter does not cover its children.
for _part in ("connection", "connectionpool", "poolmanager", "response", "util.retry"):
    logging.getLogger(f"urllib3.{_part}").addFilter(lambda _: not _holding_secret.get())


@contextmanager
def unlogged_addresses(secret: bool = True) -> Iterator[None]:
    """Keep the addresses of the requests made inside out of the log, if they are `secret`."""
    token = _holding_secret.set(secret)
    try:
        yield
    finally:
        _holding_secret.reset(token)


def forget_dead_hosts() -> None:
    """Forget earlier failures, so that the next request to any host is sent."""
    _dead_hosts.clear()
    _failures_in_a_row.clear()
    _session.cache_clear()


def endpoint(base: str, path: str) -> str:
    """Return `base` with `path` at its end, whether or not the user wrote it there."""
    return base.strip().rstrip("/").removesuffix(path) + path


def public_url(url: str, query: Mapping[str, Any]) -> str:
    """Return a request as lineage records it, without the password that a mirror's address may
    hold."""
    return f"{re.sub(r'//[^/]*@', '//', url)}?{urlencode(query, safe=',')}"


def get(
    service: str,
    url: str,
    query: Mapping[str, Any],
    parse: Callable[[bytes], Parsed],
    api_key: str | None = None,
    quick: bool = False,
    on_status: Callable[[int], None] = lambda status: None,
) -> tuple[Parsed, bytes]:
    """Return what `parse` makes of the reply, and its body. An `InvalidReply` from it is retried.

    A `quick` request is tried once, with a short time-out, and its failure is not counted.
    `on_status` gets the status of each attempt that is answered.
    """
    host = re.sub(r"^\w+://([^/]*@)?|[/?#].*", "", url)
    until, failure = _dead_hosts.get(host, (0.0, None))
    if failure is None or monotonic() >= until:
        params = {**query, "apikey": api_key} if api_key else query
        hooks = {"response": lambda reply, **_: on_status(reply.status_code)}
        attempt = partial(_attempt, "GET", url, parse, api_key, quick, params=params, hooks=hooks)
        outcome = attempt() if quick else _with_retries(attempt)
        if not isinstance(outcome, _Failure):
            if not quick:
                _failures_in_a_row.pop(host, None)
            return outcome
        failure = outcome
        if failure.refusal is None and not quick:
            count = _failures_in_a_row[host] = _failures_in_a_row.get(host, 0) + 1
            if failure.host_is_down or count >= FAILURES_UNTIL_DEAD:
                _dead_hosts[host] = (monotonic() + DEAD_SECONDS, failure)
    message = f"{service} ({_line(host, api_key)}) {failure.cause}. {failure.remedy}"
    if failure.refusal is None:
        raise ServiceError(message)
    raise Refused(message, failure.refusal, failure.status)


def post_json(
    url: str, payload: Any, headers: Mapping[str, str] | None = None, receiver: str = "The webhook"
) -> None:
    """Send `payload` to a receiver. Its URL is a secret, so neither it nor the reply is quoted."""
    options: dict[str, Any] = {
        "data": json.dumps(payload, default=str).encode(),
        "headers": headers or {},
        # A redirected POST turns into a GET, which would succeed and deliver nothing.
        "allow_redirects": False,
    }
    outcome = _with_retries(lambda: _attempt("POST", url, _receipt, url, **options))
    if isinstance(outcome, _Failure) and outcome.refusal is None:
        raise ServiceError(f"{receiver} {outcome.cause}. {outcome.remedy}")
    if isinstance(outcome, _Failure):
        remedy = f"Check {receiver.lower()}'s address."
        raise Refused(f"{receiver} {outcome.cause}. {remedy}", status=outcome.status)


def _receipt(body: bytes) -> bytes:
    """A login page or a firewall answers with status 200 too, and passes nothing on."""
    start = body[:4096].removeprefix(b"\xef\xbb\xbf").lstrip()
    is_page = start.startswith(b"<") and _PAGE_TAG.search(start)
    if is_page and not _ACKNOWLEDGED.fullmatch(re.sub(rb"<[^>]*>", b" ", start)):
        raise InvalidReply(
            "it is a web page, such as a login page. Check the address and the login"
        )
    return body


def wait(seconds: float) -> None:
    """Wait for a service's limit to pass. PV_PIPELINE_HTTP_BACKOFF below 1 shortens the wait."""
    sleep(seconds * min(_backoff(), 1))


@cache
def user_agent() -> str:
    """PVGIS's firewall has refused the default agents of HTTP libraries."""
    try:
        return f"pv-pipeline/{metadata.version('pv-pipeline')}"
    except metadata.PackageNotFoundError:
        return "pv-pipeline"


@lru_cache(maxsize=1)
def _session(*_period: float) -> requests.Session:
    """Return the connections of one process and period. Opening one takes several round trips."""
    session = requests.Session()
    session.cookies.set_policy(DefaultCookiePolicy(allowed_domains=[]))
    return session


def _seconds(variable: str, default: float, least: float) -> float:
    text = os.environ.get(variable, "").strip()
    try:
        value = float(text) if text else default
    except ValueError:
        value = math.nan
    if not least <= value <= 3600:
        raise ServiceError(f"{variable} is {text!r}. Set it to seconds, like {default:g}.")
    return value


def _backoff() -> float:
    return _seconds("PV_PIPELINE_HTTP_BACKOFF", 1, least=0)


def _with_retries(attempt: Callable[[], Parsed | _Failure]) -> Parsed | _Failure:
    backoff, tries = _backoff(), 0
    while True:
        outcome = attempt()
        tries += 1
        if not isinstance(outcome, _Failure) or tries >= outcome.attempts:
            return outcome
        sleep(max(outcome.wait, backoff * 2 ** (tries - 1)))


def _attempt(
    method: str,
    url: str,
    parse: Callable[[bytes], Parsed],
    secret: str | None,
    quick: bool = False,
    **options: Any,
) -> tuple[Parsed, bytes] | _Failure:
    """Send one request. A failure is returned, because a raised error would carry the URL."""
    timeout = _seconds("PV_PIPELINE_HTTP_TIMEOUT", 30, least=0.001)
    timeout = min(timeout, QUICK_SECONDS) if quick else timeout
    longest = 3 * QUICK_SECONDS if quick else max(20 * timeout, 60)
    headers = {"User-Agent": user_agent(), **options.pop("headers", {})}
    if method == "POST":
        headers["Content-Type"] = "application/json"
    # Connecting gets less time than answering, so that a dead link is noticed soon.
    connect = min(timeout, max(CONNECT_SECONDS, timeout / 8))
    options |= {"headers": headers, "timeout": (connect, timeout), "stream": True}
    send = _session(os.getpid(), monotonic() // _SESSION_SECONDS).request
    try:
        with unlogged_addresses(bool(secret)), send(method, url, **options) as reply:
            body = _read_body(reply, deadline=monotonic() + longest)
        if not 200 <= reply.status_code < 300:
            reason = _line(_reason(body), secret) if method == "GET" else ""
            return _status_failure(reply.status_code, reason, reply.headers.get("Retry-After"))
        return parse(body), body
    except InvalidReply as error:
        return _Failure(f"sent an unusable reply: {_line(str(error), secret)}")
    except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
        return _link_failure(error, timeout)


def _read_body(reply: requests.Response, deadline: float) -> bytes:
    body = bytearray()
    for chunk in reply.iter_content(4096):
        body += chunk
        if len(body) > LARGEST_BODY_BYTES:
            raise InvalidReply("it is far too long")
        if monotonic() > deadline:
            raise requests.ReadTimeout
    return bytes(body)


def _link_failure(error: Exception, timeout: float) -> _Failure:
    inner = error.args[0] if error.args else None
    if isinstance(error, requests.exceptions.SSLError):
        remedy = "Check this computer's clock, and any proxy or login page on the link."
        return _Failure("could not be reached securely", remedy, attempts=2, host_is_down=True)
    if isinstance(error, requests.ReadTimeout) or isinstance(
        inner, urllib3.exceptions.ReadTimeoutError
    ):
        remedy = "Try again later, or raise PV_PIPELINE_HTTP_TIMEOUT."
        return _Failure(f"did not answer within {timeout:g} s", remedy, 3, host_is_down=True)
    if isinstance(error, ValueError):
        return _Failure("has an invalid address", "Write it like https://host/path.", attempts=1)
    if isinstance(error, requests.ConnectionError) and not isinstance(
        inner, urllib3.exceptions.ProtocolError
    ):
        return _Failure("cannot be reached", _CHECK_LINK, attempts=2, host_is_down=True)
    return _Failure("sent a reply that was cut off", _CHECK_LINK)


def _status_failure(status: int, reason: str, retry_after: str | None) -> _Failure:
    said = f"(HTTP {status}: {reason})" if reason else f"(HTTP {status})"
    if status not in (408, 429) and status < 500:
        remedy = (
            "Check the API key and its plan." if status in (401, 403) else "Check its settings."
        )
        cause = f"refused the request {said}"
        return _Failure(cause, remedy, attempts=1, refusal=reason, status=status)
    cause = f"is limiting requests {said}" if status == 429 else f"is failing {said}"
    wait = _retry_after(retry_after)
    if status == 429 and reason.startswith(("Daily", "Hourly")):
        remedy = "Try again tomorrow." if reason.startswith("Daily") else "Try again in an hour."
        return _Failure(cause, remedy, attempts=1, host_is_down=True)
    if wait > LONGEST_WAIT_SECONDS:
        remedy = f"Try again in {math.ceil(wait / 60)} min."
        return _Failure(cause, remedy, attempts=1, host_is_down=True)
    if reason.startswith("Minutely") and not wait:
        wait = min(21 * _backoff(), LONGEST_WAIT_SECONDS)  # three waits outlast the minute
    return _Failure(cause, wait=wait)


def _retry_after(header: str | None) -> float:
    """Return the seconds that the header asks for, given as a number or as a date."""
    text = (header or "").strip()
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", text):
        return float(text)
    try:
        return max((parsedate_to_datetime(text) - datetime.now(UTC)).total_seconds(), 0)
    except (ValueError, TypeError):
        return 0.0


def _reason(body: bytes) -> str:
    """Return PVGIS's `message` or Open-Meteo's `reason`. Any other body is not quoted."""
    try:
        error = json.loads(body)
        return str(error.get("reason") or error.get("message") or "")
    except (ValueError, AttributeError, RecursionError):
        return ""


def _line(text: str, secret: str | None) -> str:
    """Return a server's text as one short, printable line without the secret."""
    if secret:
        forms = (secret, quote(secret), quote(secret, safe=""), quote_plus(secret))
        text = re.sub("|".join(map(re.escape, forms)), "***", text, flags=re.IGNORECASE)
    printable = "".join(letter if letter.isprintable() else " " for letter in text[:400])
    return " ".join(printable.split())[:200].rstrip(".")
