import errno
import shutil
import sqlite3
from types import SimpleNamespace

import pytest

from pv_pipeline.core.errors import describe
from pv_pipeline.storage.project import Project


def caused_by(cause):
    error = RuntimeError("The step failed.")
    error.__cause__ = cause
    return error


def from_sqlite():
    connection = sqlite3.connect(":memory:")
    connection.execute("PRAGMA max_page_count = 1")
    with pytest.raises(sqlite3.OperationalError) as raised:
        connection.execute("CREATE TABLE runs (id)")
    connection.close()
    return raised.value


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.EDQUOT, "Quota"),
        OSError("[WinError 112] Error writing. There is not enough space on the disk."),
        RuntimeError('IO Error: Could not write file "pv.duckdb": No space left on device'),
        caused_by(OSError(errno.ENOSPC, "No queda espacio en el dispositivo")),
        caused_by(from_sqlite()),
    ],
)
def test_a_full_disk_is_called_a_full_disk(error):
    assert describe(error).startswith("The disk is full.")


def test_an_unexplained_error_is_put_down_to_the_disk_only_if_that_is_full(tmp_path, monkeypatch):
    Project(tmp_path).open()
    error = sqlite3.OperationalError("disk I/O error")
    assert "a fault in pv-pipeline" in describe(error)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=4096))
    assert describe(error).startswith("The disk is full, at ") and "I/O" in describe(error)
