"""The entries under `sources` whose rows are on a server: files by URL, and SQL queries.

Both take the keys of a local file, because what they fetch is archived and read as files are.
"""

import hashlib
import re
from datetime import date, datetime, timedelta
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from pv_pipeline.core.secrets import check_references, is_url, without_password, without_references
from pv_pipeline.sites.fields import Day, Duration
from pv_pipeline.sites.file_source import FileSource

DATE_FIELD = re.compile(r"\{date(?::([^{}]+))?\}")
URL_SCHEMES = ("http", "https", "sftp", "ftp", "s3")
_SECOND, _DAY = timedelta(seconds=1), timedelta(days=1)
# The schemes that each key is for.
_SCHEME_KEYS = {
    "headers": ("http", "https"),
    "host_key": ("sftp",),
    "key_file": ("sftp",),
    "endpoint": ("s3",),
}
_QUOTED_OR_COMMENT = re.compile(r"""'[^']*'|"[^"]*"|(--[^\n]*|/\*.*?\*/)""", re.DOTALL)


class RemoteSource(FileSource):
    """The keys that say what to ask a server for, how often, and how long to wait."""

    start: Day | None = Field(None, description="The first day to fetch.")
    overlap: Duration = Field(
        2 * _DAY,
        le=36500 * _DAY,
        description="How far before the newest data to look for late and corrected rows.",
    )
    every: Duration | None = Field(
        None,
        ge=10 * _SECOND,
        description="How often `ui` asks. Else 5min, or 1h if every product has `issue_at`.",
    )
    timeout: Duration = Field(
        30 * _SECOND, ge=_SECOND, le=_DAY, description="How long the server may be silent."
    )
    wait: Duration = Field(
        120 * _SECOND,
        ge=_SECOND,
        le=_DAY,
        description="How long a forecast waits for this source.",
    )
    max_size_mb: float = Field(
        200, gt=0, le=1000, description="The largest file, or month of a query's rows."
    )

    built_in: ClassVar[bool] = False
    # The module in `sources.remote` with the functions `fetch` and `check`.
    module: ClassVar[str]

    @property
    def location(self) -> str:
        """The source's name in the archive and in messages. It holds no password."""
        return without_password(self.path)

    @property
    def service(self) -> str:
        """The source's `location`."""
        return self.location

    def as_file(self) -> FileSource:
        """Return the settings that read what was fetched."""
        keys = {name: getattr(self, name) for name in FileSource.model_fields}
        keys.update(kind="file", path=self.location)
        return FileSource.model_construct(**keys)

    def news(self, root: Path, now: datetime) -> object:
        """Return a constant, because the source's spool says when something is new."""
        return []

    def check(self, site: Any) -> str:
        """Ask the server once. Relative paths start from the current folder."""
        return resolve_name(f"pv_pipeline.sources.remote.{self.module}:check")(self, site)

    @field_validator("start")
    @classmethod
    def _since_1970(cls, start: date | None) -> date | None:
        if start and start.year < 1970:
            raise ValueError("it must be in 1970 or later.")
        return start


class UrlSource(RemoteSource):
    """Files on a web, SFTP, FTP or S3 server."""

    headers: dict[str, str] = Field({}, description="HTTP: headers to send, such as a token.")
    host_key: tuple[str, ...] = Field((), description="SFTP: the server's fingerprint, or several.")
    key_file: str | None = Field(None, description="SFTP: the path of your private key.")
    endpoint: str | None = Field(None, description="S3: the URL of a server that is not Amazon's.")

    module: ClassVar[str] = "url_files"

    @field_validator("host_key", mode="before")
    @classmethod
    def _fingerprints(cls, value: Any) -> Any:
        keys = [value] if isinstance(value, str) else value
        for key in keys if isinstance(keys, list | tuple) else ():
            if not re.fullmatch(r"SHA256:[A-Za-z0-9+/]{43}=?", str(key)):
                raise ValueError(
                    "expected SHA256: and 43 characters. Without this key, `pv-pipeline doctor` "
                    "shows the server's fingerprint."
                )
        return keys

    @model_validator(mode="after")
    def _url_is_complete(self) -> Self:
        for text in (self.path, self.endpoint or "", *self.headers.values()):
            check_references(text)
        # The scheme is not known yet if a secret gives it.
        if written := re.match(r"([\w+]+)://", self.path):
            if (scheme := written[1].lower()) not in URL_SCHEMES:
                raise ValueError(
                    f"path: {scheme}:// cannot be fetched. Use one of {', '.join(URL_SCHEMES)}, "
                    "or `kind: sql` for a database."
                )
            for key, schemes in _SCHEME_KEYS.items():
                if getattr(self, key) and scheme not in schemes:
                    raise ValueError(f"{key} is only for {schemes[-1]}://. Remove it.")
        path = without_references(self.path)
        formats = DATE_FIELD.findall(path)
        if re.search("[{}]", DATE_FIELD.sub("", path)) or not all(
            re.fullmatch(r"([^%]|%[YymdjGVbB%])*", each) for each in formats
        ):
            raise ValueError(
                "path: write a date like {date:%Y%m%d}, with %Y, %y, %m, %d, %j, %G, %V, %b or %B. "
                "For several files a day, put * in the name."
            )
        if formats and not self.start:
            raise ValueError("path has a date, so add the first day, like start: 2025-01-01.")
        if self.start and not formats:
            raise ValueError("start needs a date in path, like {date:%Y%m%d}.")
        return self


class SqlSource(RemoteSource):
    """The rows of a query. The name of each column of its result is that column's header."""

    kind: Literal["sql"] = "sql"  # type: ignore[assignment]
    path: str = Field("", exclude=True, repr=False)
    url: str = Field(description="The database, as a SQLAlchemy URL.")
    query: str = Field(description="One SELECT. `:since` is the time from which rows are needed.")

    module: ClassVar[str] = "sql_rows"

    @property
    def location(self) -> str:
        """The database's URL without its password, and a digest of the query."""
        query = hashlib.sha256(" ".join(self.query.split()).encode()).hexdigest()[:6]
        return f"{without_password(self.url)}#query-{query}"

    @property
    def statement(self) -> str:
        """The query without its comments and its last semicolon."""
        return _statement(self.query)

    def as_file(self) -> FileSource:
        """Return the settings that read the rows, which are archived as CSV."""
        written = {"encoding": "utf-8", "separator": ",", "decimal": self.decimal or "."}
        return super().as_file().model_copy(update=written)

    @field_validator("path", "encoding", "separator", "sheet")
    @classmethod
    def _only_for_files(cls, value: str | None) -> str | None:
        if value:
            raise ValueError("this key is for files. Remove it.")
        return value

    @field_validator("url")
    @classmethod
    def _is_a_url(cls, url: str) -> str:
        if not is_url(check_references(url)):
            raise ValueError("write it like postgresql://USER@HOST/DATABASE or sqlite:///FILE.")
        return url

    @field_validator("query")
    @classmethod
    def _only_reads(cls, query: str) -> str:
        code = _QUOTED_OR_COMMENT.sub("''", _statement(query))
        if not re.match(r"[\s(]*(select|with)\b", code, re.IGNORECASE) or ";" in code:
            raise ValueError("it must be one statement that starts with SELECT or WITH.")
        if "${" in query:
            raise ValueError("a secret may be in `url`, but not in the query.")
        return query


def _statement(query: str) -> str:
    bare = _QUOTED_OR_COMMENT.sub(lambda found: " " if found[1] else found[0], query)
    return bare.strip().rstrip("; \n")


def as_file(source: FileSource) -> FileSource:
    """Return the settings that read a source's files, whether they are local or fetched."""
    return source.as_file() if isinstance(source, RemoteSource) else source
