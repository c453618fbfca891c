"""Check the files of stored models, and set damaged versions aside. No model is loaded."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pv_pipeline.core.atomic import move, retry_refused
from pv_pipeline.core.errors import SiteError, Unsuitable, WarehouseError
from pv_pipeline.storage.paths import models_folder
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import CARD, damaged_copy, read_record

Card = dict[str, Any]

# PyTorch and LightGBM report a lack of memory, threads or a device with their general error class.
_RESOURCES = re.compile(r"out of memory|allocate|bad_alloc|new thread|cuda|os error", re.IGNORECASE)


class DamagedModel(WarehouseError):
    """A stored version cannot be used, however often it is tried."""

    notice_code = "damaged_model"

    def __init__(self, version: str, fault: str) -> None:
        super().__init__(
            f"The model {version} cannot be used ({fault}). `pv-pipeline run` trains another."
        )


def is_transient(error: BaseException) -> bool:
    """Whether the machine caused an error, and not the model: for example, a lack of memory."""
    if isinstance(error, DamagedModel | FileNotFoundError):
        return False
    return isinstance(error, MemoryError | OSError | ImportError) or bool(
        _RESOURCES.search(str(error))
    )


def file_checksum(path: Path) -> str:
    """The SHA-256 of a file."""
    with retry_refused(lambda: path.open("rb")) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def stored_versions(project: Project, site: str) -> list[str]:
    """The names of a site's model folders, intact or not."""
    return sorted(path.name for path in models_folder(project, site).glob("[!.]*") if path.is_dir())


def find_card(project: Project, site: str, version: str) -> Card | None:
    """A version's card, or None if it is missing or damaged."""
    card = read_record(models_folder(project, site) / version / CARD)
    return card if card and card.get("model_version") == version else None


def with_members(project: Project, site: str, version: str) -> list[str]:
    """A version and, if it is a champion, the versions that it blends."""
    return [version, *(find_card(project, site, version) or {}).get("members", {}).values()]


def has_version(project: Project, site: str, version: str) -> bool:
    """Whether a version and its members are stored. Only their cards are checked."""
    return all(find_card(project, site, each) for each in with_members(project, site, version))


def find_fault(project: Project, site: str, version: str) -> str | None:
    """Which of a version's own files is missing or differs from its checksum, if any."""
    folder = models_folder(project, site) / version
    if (card := find_card(project, site, version)) is None:
        return f"{CARD} is missing or damaged" if folder.exists() else "its files are gone"
    for name, checksum in card.get("checksums", {}).items():
        try:
            if file_checksum(folder / name) != checksum:
                return f"{name} is damaged"
        except FileNotFoundError:
            return f"{name} is missing"
    return None


def set_aside(project: Project, site: str, version: str) -> None:
    """Move a version to `warehouse/damaged`, which makes the step that wrote it run again."""
    if (folder := models_folder(project, site) / version).exists():
        with suppress(FileNotFoundError):
            move(folder, damaged_copy(project, site, version))


def count_set_aside(project: Project) -> int:
    """How many versions have ever been set aside, at all sites."""
    return sum(path.is_dir() for path in project.warehouse.glob("damaged/*/*"))


def set_aside_damaged(project: Project, site: str, versions: list[str]) -> dict[str, str]:
    """Check some versions' files. Returns the fault of each that cannot be used."""
    faults = {v: fault for v in versions if (fault := find_fault(project, site, v))}
    for version in faults:
        set_aside(project, site, version)
    return faults


def require_sound(project: Project, site: str, versions: list[str]) -> None:
    """Set aside whichever of these versions is damaged, and raise `DamagedModel` for the first."""
    for version, fault in set_aside_damaged(project, site, versions).items():
        raise DamagedModel(version, fault)


@contextmanager
def using(project: Project, site: str, version: str) -> Iterator[None]:
    """Run one version. If that fails, it is damaged only if its files are, and else stays."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, DamagedModel):
            require_sound(project, site, [version])
        raise


@contextmanager
def loading(project: Project, site: str, version: str) -> Iterator[None]:
    """Load one version. If that fails, set it aside and raise `DamagedModel`.

    The version stays in place after a transient error, and if its plug-in or its weights are
    missing. It can run again when they are installed.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, DamagedModel | SiteError | Unsuitable) or is_transient(error):
            raise
        set_aside(project, site, version)
        reason = str(error).partition("\n")[0][:200].rstrip(".")
        raise DamagedModel(version, f"{type(error).__name__}: {reason}") from error
