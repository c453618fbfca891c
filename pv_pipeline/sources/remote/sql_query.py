"""Run a query read-only, in chunks and with a time-out, on any database that SQLAlchemy knows."""

import re
from collections.abc import Generator, Sequence
from contextlib import suppress
from datetime import datetime, tzinfo
from importlib.util import find_spec
from pathlib import Path
from queue import Empty, Full, Queue
from threading import Event, Thread
from typing import Any

import sqlalchemy as sa

from pv_pipeline.core.errors import ServiceError
from pv_pipeline.core.secrets import expand_url
from pv_pipeline.sites.fields import format_duration
from pv_pipeline.sites.remote_sources import SqlSource
from pv_pipeline.sources.remote.connection import Interrupted

# The names of the columns, and some rows.
Chunk = tuple[list[str], Sequence[Sequence[Any]]]

CHUNK_ROWS = 5_000
# Any other database is protected only by the check of the query, and by never committing.
_READ_ONLY = {
    "sqlite": "PRAGMA query_only = ON",
    **dict.fromkeys(("postgresql", "mysql", "mariadb", "oracle"), "SET TRANSACTION READ ONLY"),
}
# What installs a driver, where that is not the package of its own name.
_EXTRAS = {"psycopg2": "postgres", "pymysql": "mysql"}
_PACKAGES = {"MySQLdb": "mysqlclient", "mysql": "mysql-connector-python"}
_LOGIN = re.compile(r"password|authenticat|login|denied|does not exist", re.IGNORECASE)


def open_engine(written: str, root: Path, seconds: int, create: bool = False) -> sa.Engine:
    """Return the engine for a URL that may name secrets. It waits `seconds` for a connection.

    A SQLite file's path starts from `root`. The file must exist, unless `create` is set.
    """
    try:
        url = sa.make_url(re.sub(r"^postgres:", "postgresql:", expand_url(written)))
    except (sa.exc.ArgumentError, ValueError):
        raise ServiceError("`url` is not valid. Write it like postgresql://USER@HOST/DB.") from None
    options = {}
    if url.drivername == "postgresql":
        url = url.set(drivername=f"postgresql+psycopg{'' if find_spec('psycopg') else '2'}")
    if url.drivername.startswith("postgresql+psycopg"):
        options = {"connect_timeout": seconds, "keepalives_idle": seconds}
    if url.drivername in ("mysql", "mariadb") and not find_spec("MySQLdb"):
        url = url.set(drivername=f"{url.drivername}+pymysql")
    if url.drivername.endswith("+pymysql"):
        options = {"connect_timeout": seconds}
    if url.get_backend_name() == "sqlite":
        options = {"timeout": seconds}
        if "uri" not in url.query:
            # SQLite would create the file.
            if not (path := root / (url.database or "")).is_file() and not create:
                raise ServiceError(f"There is no file {path}. Correct `url`.")
            url = url.set(database=str(path))
    try:
        return sa.create_engine(url, poolclass=sa.NullPool, connect_args=options)
    except sa.exc.NoSuchModuleError:
        raise ServiceError(f"SQLAlchemy does not know {url.drivername}. Correct `url`.") from None
    except ImportError as error:
        module = error.name or url.get_driver_name()
        remedy = f"Run `pip install {_PACKAGES.get(module, module)}`."
        if module in _EXTRAS:
            remedy = f'Run `pip install ".[{_EXTRAS[module]}]"` in the folder of pv-pipeline.'
        raise ServiceError(f"It needs the driver {module}. {remedy}") from None


def _execute(
    source: SqlSource, root: Path, since: datetime, zone: tzinfo, stop: Event
) -> Generator[Chunk, None, None]:
    engine = open_engine(source.url, root, int(source.timeout.total_seconds()))
    try:
        connection = engine.connect()
    except sa.exc.DBAPIError as error:
        if _LOGIN.search(said := str(error.orig).strip()):
            raise ServiceError(f"It refused the login: {said}. Check `url`.") from None
        raise Interrupted(f"It cannot be reached: {said}") from None
    dialect = engine.dialect.name
    values = {
        # SQLite compares text. With a space, this also comes before the same time with a T.
        "since": since.isoformat(" ") if dialect == "sqlite" else since,
        "since_unix": int(since.replace(tzinfo=since.tzinfo or zone).timestamp()),
    }
    # SQLAlchemy would not find the parameter in `:since::date`.
    statement = sa.text(re.sub(r"(:since(?:_unix)?)::", r"(\1)::", source.statement))
    try:
        with connection:
            if dialect in _READ_ONLY:
                connection.exec_driver_sql(_READ_ONLY[dialect])
            if dialect == "postgresql":
                milliseconds = int(source.timeout.total_seconds() * 1000)
                connection.exec_driver_sql(f"SET LOCAL statement_timeout = {milliseconds + 500}")
            if dialect == "sqlite":
                driver: Any = connection.connection.driver_connection
                driver.set_progress_handler(stop.is_set, 100_000)
            result = connection.execution_options(yield_per=CHUNK_ROWS).execute(statement, values)
            for rows in result.partitions(CHUNK_ROWS):
                yield list(result.keys()), rows
    except sa.exc.StatementError as error:
        said = str(error.orig).strip().partition("\n")[0].rstrip(".")
        if getattr(error, "connection_invalidated", False):
            raise Interrupted(f"The connection was cut off: {said}") from None
        raise ServiceError(f"The query failed: {said}. Check `query`.") from None


def run_query(
    source: SqlSource, root: Path, since: datetime, zone: tzinfo
) -> Generator[Chunk, None, None]:
    """Yield the query's rows. A `since` without a time zone is in `zone`.

    The query runs in a thread, because most drivers wait for ever on a link that has gone silent.
    """
    chunks: Queue[Chunk | Exception | None] = Queue(2)
    stop = Event()

    def hand_over(item: Chunk | Exception | None) -> bool:
        while not stop.is_set():
            with suppress(Full):
                chunks.put(item, timeout=0.2)
                return True
        return False

    def work() -> None:
        try:
            if all(map(hand_over, _execute(source, root, since, zone, stop))):
                hand_over(None)
        except Exception as error:
            hand_over(error)

    Thread(target=work, daemon=True).start()
    try:
        while (item := chunks.get(timeout=source.timeout.total_seconds())) is not None:
            if isinstance(item, Exception):
                raise item
            yield item
    except Empty:
        raise ServiceError(
            f"It was silent for {format_duration(source.timeout)}. Check the link, add an index "
            "on the time column, or raise `timeout`."
        ) from None
    finally:
        stop.set()
