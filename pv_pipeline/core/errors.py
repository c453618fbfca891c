"""Failures that a user can fix. Each message names the cause and the remedy."""

import errno
import re
import shutil
from contextlib import suppress
from pathlib import Path

# Text in the loader's error → what to install. pip cannot install these.
_SYSTEM_LIBRARIES = {
    "libomp.dylib": "LightGBM needs the OpenMP library. Install it with `brew install libomp`.",
    "libgomp.so": "LightGBM needs the OpenMP library. Install it with `apt install libgomp1`, "
    "or from your system's libgomp package.",
    "or one of its dependencies": "A library needs the Microsoft Visual C++ Redistributable. "
    "Install it with `winget install Microsoft.VCRedist.2015+.x64`.",
}
# As the C library, Windows, SQLite and Postgres word it. Libraries pass on only the text.
_NO_SPACE = re.compile(
    r"no space left|not enough space on the disk|disk (is )?full|disk quota exceeded", re.IGNORECASE
)
# A writer that fails deletes its unfinished file, which frees this many bytes or so.
_AS_GOOD_AS_FULL = 2_000_000
# The warehouses that this process has opened.
written_folders: set[Path] = set()


class PipelineError(Exception):
    """Shown as one message, without a traceback."""


class SiteError(PipelineError):
    """A site file, or the project's settings, says something invalid."""


class FileError(PipelineError):
    """A data file cannot be read, or can be read in more than one way."""


class ServiceError(PipelineError):
    """A web service is unreachable, refuses a request or sends nonsense."""


class WarehouseError(PipelineError):
    """The warehouse cannot be opened, or lacks what a step needs."""


class Unsuitable(PipelineError):
    """A model does not suit a product. The run goes on without it."""


def is_full_disk(error: BaseException | None) -> bool:
    """Whether an error, or one that caused it, says that a disk has no space."""
    seen = set()
    while error is not None and id(error) not in seen:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            return True
        if _NO_SPACE.search(str(error)):
            return True
        seen.add(id(error))
        error = error.__cause__ or error.__context__
    return False


def _nearly_full() -> Path | None:
    for folder in list(written_folders):
        with suppress(OSError):
            if shutil.disk_usage(folder).free < _AS_GOOD_AS_FULL:
                return folder
    return None


def describe(error: BaseException) -> str:
    """Any failure as one message for the user."""
    if isinstance(error, PipelineError):
        return str(error)
    advice = "Free some space and run again; no table was harmed."
    if is_full_disk(error):
        return f"The disk is full. {advice}"
    # SQLite, PyTorch and LightGBM report a write that failed without its cause.
    if folder := _nearly_full():
        return f"The disk is full, at {folder}. {advice} ({type(error).__name__}: {error})"
    if isinstance(error, OSError | ImportError):
        for sign, remedy in _SYSTEM_LIBRARIES.items():
            if sign in str(error):
                return remedy
    if isinstance(error, ImportError):
        return f"A library cannot be loaded: {error}. Install pv-pipeline again."
    if isinstance(error, PermissionError):
        return (
            f"{error}. Close any program that has the file open, and check that the project "
            "folder exists and can be written."
        )
    if isinstance(error, OSError):
        return f"{error}. Check that the project folder exists and can be written."
    return (
        f"Unexpected {type(error).__name__}: {error}. This is a fault in pv-pipeline; "
        "set PV_PIPELINE_DEBUG=1 to see where."
    )
