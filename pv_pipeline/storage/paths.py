"""The paths inside the warehouse, and whether their files have changed.

Users' names are encoded, so that none can act as a path.
"""

import hashlib
import os
import re
import threading
from collections import OrderedDict
from functools import lru_cache
from pathlib import Path
from typing import Generic, TypeVar

from pv_pipeline.sites.loading import is_refused_by_windows
from pv_pipeline.storage.project import Project

_PLAIN = re.compile(r"[a-z0-9][a-z0-9_-]{0,59}")
Content = TypeVar("Content")


@lru_cache(maxsize=20_000)
def safe_name(name: str) -> str:
    """Return a file name that no other name shares, even on a file system that ignores case."""
    if _PLAIN.fullmatch(name) and not is_refused_by_windows(name):
        return name
    readable = re.sub(r"[^a-z0-9_-]+", "_", name.lower()).strip("_-")[:40]
    return f"{readable or 'x'}~{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def table_folder(project: Project, table: str, owner: str) -> Path:
    """Return the folder of one site's or grid's Parquet files of a table."""
    return project.warehouse / "tables" / table / safe_name(owner)


def models_folder(project: Project, site: str) -> Path:
    """Return the folder that holds a subfolder for each of a site's model versions."""
    return project.warehouse / "models" / safe_name(site)


def archive_folder(project: Project, table: str, site: str) -> Path:
    """Return the folder of the raw files from which a site's rows of a table were read."""
    return project.warehouse / "archive" / table / safe_name(site)


def cache_folder(project: Project, kind: str, site: str) -> Path:
    """Return the folder of one kind of a site's data that can be fetched or computed again."""
    return project.warehouse / "cache" / kind / safe_name(site)


def state_file(project: Project, owner: str, name: str) -> Path:
    """Return the path of a JSON record of a site, a grid or the project."""
    return project.warehouse / "state" / safe_name(owner) / f"{name}.json"


def latest_file(project: Project, kind: str, owner: str, suffix: str) -> Path:
    """Return the path of an exported forecast. `kind` is `sites` or `grids`."""
    return project.warehouse / "latest" / kind / f"{safe_name(owner)}.{suffix}"


def file_stamp(path: Path | str) -> tuple[int, int, int] | None:
    """Return what changes whenever a file is written or replaced, or None if it is missing."""
    try:
        stat = os.stat(path)  # noqa: PTH116 (making a Path takes longer than this)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return stat.st_ino, stat.st_size, stat.st_mtime_ns


class FileMemory(Generic[Content]):
    """The contents of the files that were used last, up to a total of `limit` bytes.

    It lets one step hand a file on to the next in memory. A file that has changed is forgotten.
    """

    def __init__(self, limit: int) -> None:
        self._room, self._lock = limit, threading.Lock()
        self._files: OrderedDict[Path, tuple[object, Content, int]] = OrderedDict()

    def get(self, path: Path, stamp: object) -> Content | None:
        """Return a file's content, if it is remembered for this `file_stamp`."""
        with self._lock:
            if stamp is None or path not in self._files or self._files[path][0] != stamp:
                return None
            self._files.move_to_end(path)
            return self._files[path][1]

    def put(self, path: Path, stamp: object, content: Content, size: int) -> None:
        """Remember a file's content, and forget the oldest files to make room."""
        with self._lock:
            self._room += self._files.pop(path, (None, None, 0))[2] - size
            self._files[path] = stamp, content, size
            while self._room < 0:
                self._room += self._files.popitem(last=False)[1][2]
