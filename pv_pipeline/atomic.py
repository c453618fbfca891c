"""Writing a file so that a reader, or a crash, finds it either old or new but always whole."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL = ".partial"


def flush(path: Path) -> None:
    """Make sure that a file is on the disk, so that a power cut cannot empty it."""
    with path.open("r+b") as written:
        os.fsync(written.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path beside `path` to write; it takes the place of `path` if no error is raised."""
    path.parent.mkdir(parents=True, exist_ok=True)
    aside = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        yield aside
        flush(aside)
        aside.replace(path)
    finally:
        aside.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    with replacing(path) as aside:
        aside.write_bytes(content.encode() if isinstance(content, str) else content)
