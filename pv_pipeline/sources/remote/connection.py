"""What a download needs from a server, whatever its protocol, and how HTTP gives it.

fsspec's own HTTP client has no conditional request, and follows any redirect.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import urljoin, urlsplit

import requests
import urllib3
from requests.auth import HTTPBasicAuth

from pv_pipeline.core.errors import ServiceError
from pv_pipeline.core.secrets import expand, holds_secret
from pv_pipeline.sites.remote_sources import UrlSource
from pv_pipeline.sources.http import user_agent

_MOST_REDIRECTS = 8


class FileRefused(ServiceError):
    """One file cannot be had, although the server answers. Asking again at once cannot help."""


class Interrupted(ServiceError):
    """The link or the server failed in a way that may pass."""


class Transfer(NamedTuple):
    """A file's bytes from `offset` on. `size` is that of the whole file, if the server says it.

    `validators` change with the file. They are not `reliable` if the server gives none, or if the
    file is so new that another change could have the same time.
    """

    validators: list[str]
    reliable: bool
    size: int | None
    offset: int
    chunks: Generator[bytes, None, None]


class Connection(ABC):
    """One connection to a server. URLs have their secrets filled in."""

    def matches(self, url: str) -> dict[str, str]:
        """Return the files that a URL names, oldest first.

        Each has its path from the first part with a wildcard on, which is empty if there is none.
        """
        return {url: ""}

    @abstractmethod
    def open(self, url: str, offset: int, known: list[str]) -> Transfer | None:
        """Start a transfer, or return None if the file still has the `known` validators.

        Raises `FileNotFoundError` if there is no such file.
        """

    @abstractmethod
    def close(self) -> None:
        """End the connection."""


class _Session(requests.Session):
    def resolve_redirects(self, *_: object, **__: object) -> Generator:
        """Follow none. The original also reads a redirect's body, whatever its size."""
        yield from ()


class WebConnection(Connection):
    """Asks only for what has changed, and sends secrets to no server but the source's own."""

    def __init__(self, source: UrlSource, timeout: float) -> None:
        self._source, self._timeout, self._session = source, timeout, _Session()
        self._session.headers["User-Agent"] = user_agent()
        self._reply: requests.Response | None = None

    def _get(self, url: str, headers: dict[str, str]) -> requests.Response:
        private = {name: expand(value) for name, value in self._source.headers.items()}
        first, login = url, requests.utils.get_auth_from_url(url)
        for _ in range(_MOST_REDIRECTS):
            own = not self._session.should_strip_auth(first, url)
            if not own and holds_secret(url, self._source.path, *self._source.headers.values()):
                raise ServiceError(
                    f"It redirects to {urlsplit(url).hostname}, with a secret in the address, so "
                    "the request was not sent there. If you trust that server, put it in `path`."
                )
            if self._reply is not None:
                self._reply.close()
            if not own:
                self._session.cookies.clear()
            self._reply = reply = self._send(
                url, (private if own else {}) | headers, login if own and any(login) else None
            )
            if not reply.is_redirect:
                return reply
            url = urljoin(url, reply.headers["Location"])
        raise FileRefused("It redirects without end. Check `path` and the login.")

    def _send(
        self, url: str, headers: dict[str, str], login: tuple[str, str] | None
    ) -> requests.Response:
        auth = login and (login[0].encode(), login[1].encode())
        try:
            return self._session.get(
                url,
                headers=headers,
                auth=auth and HTTPBasicAuth(*auth),
                timeout=self._timeout,
                stream=True,
            )
        except requests.exceptions.SSLError:
            raise ServiceError(
                "Its certificate was not accepted. Check this computer's clock. If the server has "
                "a certificate of your own, put that file's path in REQUESTS_CA_BUNDLE."
            ) from None
        except requests.Timeout:
            raise TimeoutError from None
        except requests.ConnectionError:
            raise ConnectionError from None

    def open(self, url: str, offset: int, known: list[str]) -> Transfer | None:
        """Send a conditional request. It is compressed, unless it starts inside the file."""
        headers = {"Range": f"bytes={offset}-", "Accept-Encoding": "identity"} if offset else {}
        if known:
            etag, modified = known
            headers |= {"If-None-Match": etag} if etag else {"If-Modified-Since": modified}
        reply = self._get(url, headers)
        status, said = reply.status_code, reply.headers
        encoded = said.get("Content-Encoding", "identity") != "identity"
        if offset and (
            status == 416
            or (status == 206 and (encoded or f" {offset}-" not in said.get("Content-Range", "")))
        ):
            return self.open(url, 0, known)
        if status not in (200, 206):
            # A short body is read, so that the connection can be used again.
            with suppress(OSError, urllib3.exceptions.HTTPError):
                reply.raw.read(16_384)
            if status == 304 and known:
                return None
            raise _status_error(status)
        size = said.get("Content-Length", "") if not encoded else ""
        if status == 206:
            size = said.get("Content-Range", "").rpartition("/")[2]
        return Transfer(
            [said.get("ETag", ""), said.get("Last-Modified", "")],
            _is_reliable(reply),
            int(size) if size.isdecimal() else None,
            offset if status == 206 else 0,
            _chunks(reply),
        )

    def close(self) -> None:
        """End the connection."""
        if self._reply is not None:
            self._reply.close()
        self._session.close()


def _status_error(status: int) -> Exception:
    if status in (204, 404, 410):
        return FileNotFoundError()
    if status == 401:
        return ServiceError("It refused the login (HTTP 401). Check the user and the secret.")
    if status in (408, 429, 502, 503, 504):
        return Interrupted(f"It is busy or failing (HTTP {status}).")
    return FileRefused(f"It was refused (HTTP {status}). Check `path`, the login and the server.")


def _is_reliable(reply: requests.Response) -> bool:
    with suppress(KeyError, ValueError, TypeError):
        sent, changed = (parsedate_to_datetime(reply.headers[n]) for n in ("Date", "Last-Modified"))
        return (sent - changed).total_seconds() > 1
    return "ETag" in reply.headers


def _chunks(reply: requests.Response) -> Generator[bytes, None, None]:
    """Yield bytes as they come, so that a cut loses none of them."""
    try:
        while chunk := reply.raw.read1(65_536, decode_content=True):
            yield chunk
    except urllib3.exceptions.HTTPError:
        raise Interrupted("The transfer was cut off.") from None
