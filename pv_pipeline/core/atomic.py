"""Changing files so that a reader, or a crash, finds each one either old or new but always whole.

Windows refuses to rename, replace or delete a file while any other process has it open, such as a
virus scanner, a backup or a query. Use `move` and `remove`, which wait for that to end.
"""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

PARTIAL = ".partial"
RETRY_SECONDS = 10.0

# On Windows, a deleted file stays in its folder until the last process closes it.
_WINDOWS_FOLDER_NOT_EMPTY = 145

Result = TypeVar("Result")


def is_refusal(error: BaseException) -> bool:
    """Whether an error may only mean that another process has the file open."""
    return (
        isinstance(error, PermissionError)
        or getattr(error, "errno", None) == errno.EBUSY
        or getattr(error, "winerror", None) == _WINDOWS_FOLDER_NOT_EMPTY
    )


def retry_refused(operation: Callable[[], Result], seconds: float = RETRY_SECONDS) -> Result:
    """Run a file operation, and repeat it for about `seconds` while the system refuses it."""
    pause, waited = 0.01, 0.0
    while True:
        try:
            return operation()
        except OSError as error:
            if waited >= seconds or not is_refusal(error):
                raise
        time.sleep(pause)
        pause, waited = min(2 * pause, 0.5), waited + pause


def move(source: Path, target: Path, seconds: float = RETRY_SECONDS) -> Path:
    """Rename a file or folder, and return `target`. A file replaces any file at `target`;
    for a folder, `target` must not exist."""
    return retry_refused(lambda: source.replace(target), seconds)


def remove(path: Path) -> None:
    """Delete a file, or a folder with all that it holds. It need not exist."""

    def delete() -> None:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    retry_refused(delete)


def flush(path: Path) -> None:
    """Make sure that a file is on the disk, so that a power cut cannot empty it."""
    with retry_refused(lambda: path.open("r+b")) as written:
        os.fsync(written.fileno())


@contextmanager
def replacing(path: Path, seconds: float = RETRY_SECONDS, durable: bool = True) -> Iterator[Path]:
    """Yield a path beside `path` to write; it takes the place of `path` if no error is raised.

    Unless it is `durable`, a power cut may leave it empty, so use that only for a derived file.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    aside = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        yield aside
        if durable:
            flush(aside)
        move(aside, path, seconds)
    except BaseException:
        # A failure to tidy up must not hide the failure to write.
        with suppress(OSError):
            remove(aside)
        raise


def write_atomically(
    path: Path, content: str | bytes, seconds: float = RETRY_SECONDS, durable: bool = True
) -> None:
    """Write bytes, or text as UTF-8, waiting up to `seconds` for a file that is in use."""
    with replacing(path, seconds, durable) as aside:
        aside.write_bytes(content.encode() if isinstance(content, str) else content)
