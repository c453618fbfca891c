"""What a backup holds, and reading one without trusting it."""

import hashlib
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from pydantic import BaseModel

from pv_pipeline.core.errors import WarehouseError
from pv_pipeline.sites.loading import is_refused_by_windows

MANIFEST = "manifest.json"
# A backup may unpack to this many times its size, plus this many bytes.
MOST_GROWTH, FREE_GROWTH = 200, 50_000_000
_MANIFEST_BYTES = 500_000_000
_BLOCK = 2**20
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError)


class Entry(NamedTuple):
    """A file's size in bytes, its checksum, and when it was changed, in ns since 1970."""

    size: int
    sha256: str
    changed: int


class Manifest(BaseModel):
    """A backup's files by their paths from the project folder.

    `notes` say what it leaves out. `damage` has the files that were already bad in the project.
    """

    made_at: datetime
    release: str
    files: dict[str, Entry] = {}
    notes: list[str] = []
    damage: dict[str, str] = {}


def stays_inside(name: str) -> bool:
    """Whether a path in a zip names a place inside the folder that it is unpacked to."""
    parts = name.split("/")
    if sys.platform == "win32" and any(
        ":" in part or part.endswith((".", " ")) or is_refused_by_windows(part) for part in parts
    ):
        return False
    return not ({"", ".", ".."} & set(parts) or "\\" in name or PureWindowsPath(name).drive)


class Backup(NamedTuple):
    """An open backup whose names and sizes have been checked."""

    zipped: zipfile.ZipFile
    manifest: Manifest

    def blocks(self, name: str) -> Iterator[bytes]:
        """Yield a file's content, and then raise `WarehouseError` if it is damaged or missing."""
        entry, checksum, fault = self.manifest.files[name], hashlib.sha256(), "damaged"
        try:
            with self.zipped.open(name) as file:
                while block := file.read(_BLOCK):
                    checksum.update(block)
                    yield block
        except KeyError:
            fault = "missing"
        except (*_ZIP_ERRORS, RuntimeError):
            pass
        else:
            if checksum.hexdigest() == entry.sha256:
                return
        raise WarehouseError(f"{name} is {fault} in {self.zipped.filename}.")


def _refused(path: Path, why: str) -> WarehouseError:
    return WarehouseError(f"{path} cannot be used as a backup: {why}. Use another copy of it.")


def _checked_manifest(path: Path, zipped: zipfile.ZipFile) -> Manifest:
    members, limit = zipped.infolist(), MOST_GROWTH * path.stat().st_size + FREE_GROWTH
    for member in members:
        if not stays_inside(member.filename.removesuffix("/")):
            raise _refused(path, f"it names {member.filename!r}, which is outside the folder")
        # Python unpacks the other methods without a bound on the memory.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise _refused(path, f"{member.filename!r} is not packed as `backup` packs it")
    if (size := sum(member.file_size for member in members)) > limit:
        raise _refused(
            path,
            f"it unpacks to {size / 1e6:,.0f} MB, and the limit is {MOST_GROWTH} times its size "
            f"plus {FREE_GROWTH / 1e6:.0f} MB",
        )
    try:
        with zipped.open(MANIFEST) as file:
            manifest = Manifest.model_validate_json(file.read(_MANIFEST_BYTES))
    except (KeyError, ValueError, RuntimeError):
        raise _refused(path, f"its {MANIFEST} is missing or damaged") from None
    if outside := [name for name in manifest.files if not stays_inside(name)]:
        raise _refused(path, f"it names {outside[0]!r}, which is outside the folder")
    return manifest


@contextmanager
def open_backup(path: Path) -> Iterator[Backup]:
    """Open a backup. One that is cut short, too large or names outside paths is refused."""
    with path.open("rb") as file:
        try:
            zipped = zipfile.ZipFile(file)
            manifest = _checked_manifest(path, zipped)
        except (*_ZIP_ERRORS, OSError):
            raise _refused(path, "it is cut short or damaged, or is not a zip") from None
        yield Backup(zipped, manifest)
