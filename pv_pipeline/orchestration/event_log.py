"""Dagster's SQLite event log, made quicker for a night that reports thousands of events."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Self

from dagster._core.storage.event_log.sqlite.sqlite_event_log import (
    INDEX_SHARD_NAME,
    SQLITE_BUSY_TIMEOUT_SECONDS,
    SqliteEventLogStorage,
)
from sqlalchemy import Connection, Engine, NullPool, create_engine


class EventLog(SqliteEventLogStorage):
    """The same files. Dagster makes a new engine for each query, and so compiles each anew."""

    @classmethod
    def from_config_value(cls, inst_data: Any, config_value: Any) -> Self:
        return cls(inst_data=inst_data, **config_value)

    @cached_property
    def _index_engine(self) -> Engine:
        with super().index_connection():
            pass  # creates the tables if they are missing
        return create_engine(
            self.conn_string_for_shard(INDEX_SHARD_NAME),
            poolclass=NullPool,
            connect_args={"timeout": SQLITE_BUSY_TIMEOUT_SECONDS},
        )

    @contextmanager
    def index_connection(self) -> Iterator[Connection]:
        engine = self._index_engine
        with self._db_lock, engine.begin() as connection:
            yield connection
