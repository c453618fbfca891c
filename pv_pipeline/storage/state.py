"""Small JSON records of what has been done, and the locks that give each file one writer."""

import hashlib
import json
import os
import shutil
import time
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from pv_pipeline.core.atomic import PARTIAL, remove, retry_refused, write_atomically
from pv_pipeline.storage.paths import FileMemory, file_stamp, safe_name, state_file
from pv_pipeline.storage.project import Project

CARD = "card.json"
_ABANDONED_SECONDS = 3600
_CHECKSUM = "_checksum"
# The text of the records that this process has written, or has found to be sound.
_SOUND = FileMemory[bytes](16_000_000)


def _checksum(record: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()[:16]


def with_checksum(record: dict[str, Any]) -> str:
    """Return a record as JSON, with a checksum from which `read_record` detects damage."""
    plain = json.loads(json.dumps(record, default=str))
    return json.dumps(plain | {_CHECKSUM: _checksum(plain)})


def write_record(path: Path, record: dict[str, Any], durable: bool = True) -> None:
    """Replace a JSON file with a record and its checksum."""
    write_atomically(path, text := with_checksum(record), durable=durable)
    _SOUND.put(path, file_stamp(path), text.encode(), len(text))


def read_record(path: Path) -> dict[str, Any] | None:
    """A record without its checksum, or None if the file is missing or damaged.
    A file that is only locked raises its OSError."""
    if (content := _SOUND.get(path, stamp := file_stamp(path))) is not None:
        record = json.loads(content)
        record.pop(_CHECKSUM, None)
        return record
    try:
        record = json.loads(content := retry_refused(path.read_bytes))
    except (FileNotFoundError, ValueError, RecursionError):
        return None
    if not isinstance(record, dict):
        return None
    stated = record.pop(_CHECKSUM, None)
    # A model of format 1 may lack checksums. The upgrade has given one to every state file.
    exempt = stated is None and path.name == CARD
    if not exempt and stated != _checksum(record):
        return None
    _SOUND.put(path, stamp, content, len(content))
    return record


def is_sound(path: Path) -> bool:
    """Whether a file exists and, if it is a JSON record, matches its checksum."""
    if path.suffix != ".json":
        return path.exists()
    return _SOUND.get(path, file_stamp(path)) is not None or read_record(path) is not None


def is_damaged(path: Path) -> bool:
    """Whether a JSON record exists but cannot be used."""
    return path.exists() and not is_sound(path)


def damaged_copy(project: Project, owner: str, name: str) -> Path:
    """A new path in which to keep a damaged file or folder. Nothing reads or deletes it."""
    folder = project.warehouse / "damaged" / safe_name(owner)
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{datetime.now(UTC):%Y%m%d}-{uuid.uuid4().hex[:6]}-{name}"


def read_state(project: Project, owner: str, name: str) -> dict[str, Any]:
    """A site's, grid's or project's record. It is empty if the file is missing or damaged."""
    return read_record(state_file(project, owner, name)) or {}


def write_state(
    project: Project, owner: str, name: str, state: dict[str, Any], durable: bool = True
) -> None:
    """Replace a record. A damaged one is first copied to `warehouse/damaged`.

    One that is not `durable` may be lost in a power cut, but not when its process is killed.
    """
    path = state_file(project, owner, name)
    if is_damaged(path):
        shutil.copyfile(path, damaged_copy(project, owner, path.name))
    write_record(path, state, durable)


def lock(project: Project, owner: str, name: str) -> BaseFileLock:
    """Return a lock that waits until it is free. The system frees it if its process dies."""
    path = state_file(project, owner, name).with_suffix(".lock")
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(path)


def sweep_partial_files(project: Project, owner: str) -> None:
    """Delete what killed runs left half written. Nothing reads it, but it fills the disk."""
    name, warehouse = safe_name(owner), project.warehouse
    parents = [f"{warehouse}/{kind}" for kind in ("state", "models")]
    for kind in ("tables", "archive", "cache"):
        with suppress(FileNotFoundError):
            parents += [entry.path for entry in os.scandir(warehouse / kind)]
    for parent in parents:
        with suppress(FileNotFoundError, NotADirectoryError):
            for entry in list(os.scandir(f"{parent}/{name}")):
                partial = entry.name.startswith(".") and entry.name.endswith(PARTIAL)
                if partial and time.time() - entry.stat().st_mtime > _ABANDONED_SECONDS:
                    remove(Path(entry.path))
