"""Dagster's SQLite event log, made quicker for a night that reports thousands of events."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from dagster import EventLogEntry
from dagster._core.storage.event_log.sqlite.sqlite_event_log import (
    INDEX_SHARD_NAME,
    SQLITE_BUSY_TIMEOUT_SECONDS,
    SqliteEventLogStorage,
)
from sqlalchemy import Connection, Engine, StaticPool, create_engine


class EventLog(SqliteEventLogStorage):
    """The same files: an index, and a shard for each run. Dagster opens one, compiles the query
    and syncs the disk several times for each event. Here the index and the latest run stay open."""

    def __init__(self, base_dir: str, inst_data: Any = None) -> None:
        self._engines: dict[str, Engine] = {}
        self._tables: set[str] = set()
        super().__init__(base_dir, inst_data)

    @classmethod
    def from_config_value(cls, inst_data: Any, config_value: Any) -> Self:
        return cls(inst_data=inst_data, **config_value)

    def _open(self, shard: str) -> Engine:
        # One connection can serve every thread, because they take turns under `_db_lock`.
        engine = create_engine(
            self.conn_string_for_shard(shard),
            poolclass=StaticPool,
            connect_args={"timeout": SQLITE_BUSY_TIMEOUT_SECONDS, "check_same_thread": False},
        )
        if shard not in self._initialized_dbs or not Path(self.path_for_shard(shard)).exists():
            self._initdb(engine)
            self._initialized_dbs.add(shard)
        with engine.connect() as connection:
            # A power cut may then lose the last events, but cannot damage the file.
            connection.exec_driver_sql("PRAGMA synchronous = NORMAL")
        return engine

    def _close_run(self) -> None:
        for shard in set(self._engines) - {INDEX_SHARD_NAME}:
            self._engines.pop(shard).dispose()

    @contextmanager
    def _connect(self, shard: str) -> Iterator[Connection]:
        with self._db_lock:
            if shard not in self._engines:
                if shard != INDEX_SHARD_NAME:
                    self._close_run()
                self._engines[shard] = self._open(shard)
            with self._engines[shard].begin() as connection:
                yield connection

    def has_table(self, table_name: str) -> bool:
        if table_name not in self._tables and super().has_table(table_name):
            self._tables.add(table_name)
        return table_name in self._tables

    def store_event(self, event: EventLogEntry) -> None:
        super().store_event(event)
        # The UI follows a run by watching this file, but the event is still in SQLite's journal.
        with suppress(OSError):
            os.utime(self.path_for_shard(event.run_id))

    def delete_events(self, run_id: str) -> None:
        """Dagster only empties the run's file, which then keeps its size."""
        super().delete_events(run_id)
        with self._db_lock:
            self._close_run()
            for ending in ("", "-wal", "-shm"):
                with suppress(OSError):
                    Path(self.path_for_shard(run_id) + ending).unlink()

    def dispose(self) -> None:
        super().dispose()
        with self._db_lock:
            while self._engines:
                self._engines.popitem()[1].dispose()
