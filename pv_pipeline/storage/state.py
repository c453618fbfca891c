"""Small JSON records of what has been done, and the locks that give each file one writer."""

import json
import shutil
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from pv_pipeline.atomic import PARTIAL, write_atomically
from pv_pipeline.errors import WarehouseError
from pv_pipeline.storage.paths import safe_name, state_file
from pv_pipeline.storage.project import Project

_ABANDONED_SECONDS = 3600


def read_json(path: Path) -> dict[str, Any]:
    try:
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except ValueError:
        raise WarehouseError(f"{path} is damaged. Delete it and run again.") from None


def read_state(project: Project, owner: str, name: str) -> dict[str, Any]:
    return read_json(state_file(project, owner, name))


def write_state(project: Project, owner: str, name: str, state: dict[str, Any]) -> None:
    write_atomically(state_file(project, owner, name), json.dumps(state))


def lock(project: Project, owner: str, name: str) -> BaseFileLock:
    """Waits its turn. The system frees it if its process dies."""
    path = state_file(project, owner, name).with_suffix(".lock")
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(path)


def sweep_partial_files(project: Project, owner: str) -> None:
    """Delete what killed runs left half written. Nothing reads it, but it fills the disk."""
    for depth in ("*", "*/*"):
        for path in project.warehouse.glob(f"{depth}/{safe_name(owner)}/.*{PARTIAL}"):
            with suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
