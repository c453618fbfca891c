"""The paths inside the warehouse. Users' names are encoded, so that none can act as a path."""

import hashlib
import os
import re
from functools import lru_cache
from pathlib import Path

from pv_pipeline.sites.loading import is_refused_by_windows
from pv_pipeline.storage.project import Project

_PLAIN = re.compile(r"[a-z0-9][a-z0-9_-]{0,59}")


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
