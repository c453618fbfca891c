"""Write a backup while runs go on, check one, and make a project from one.

A kill at any moment leaves a sound warehouse, so a copy of a site's files as they were at one
moment is sound too. A backup therefore takes no lock: it copies a site's files, and copies those
that changed meanwhile again, until none has changed.
"""

import os
import shutil
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from pv_pipeline.core.atomic import PARTIAL, flush, move, remove, replacing, retry_refused
from pv_pipeline.core.errors import FileError, PipelineError, WarehouseError
from pv_pipeline.core.secrets import is_url
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.loading import read_mapping, read_text
from pv_pipeline.sources.files.finding import matching_files
from pv_pipeline.storage.backups.manifest import (
    MANIFEST,
    Entry,
    Manifest,
    open_backup,
    stays_inside,
)
from pv_pipeline.storage.backups.scrubbing import without_secrets
from pv_pipeline.storage.integrity import checked_files, counted, find_damage
from pv_pipeline.storage.model_files import file_checksum
from pv_pipeline.storage.paths import safe_name
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import write_state

Stamps = dict[str, tuple[int, int, int]]

_SETTINGS = ("settings.yaml", "dagster.yaml", "workspace.yaml")
# The folders of the warehouse that hold a folder for each site or grid.
_OWNED = ("state", "models", "damaged", "tables/*", "archive/*", "cache/*")
# Dagster's history of runs, and what is written again.
_LEFT_OUT = ("dagster", "reports", "pv.duckdb", "cache/duckdb")
_PACKED = (".parquet", ".zst", ".gz", ".zip", ".xlsx")
_LONGEST_WAIT_SECONDS = 600


def _stamps(root: Path, paths: Iterable[Path], without: Iterable[Path] = ()) -> Stamps:
    """What shows a change of each file at or under `paths`, by its path from `root`."""
    stamps, skipped, waiting = {}, set(without), list(paths)
    while waiting:
        path = waiting.pop()
        if path in skipped or path.name.endswith((".lock", PARTIAL)):
            continue
        with suppress(FileNotFoundError):
            if path.is_dir():
                waiting += path.iterdir()
            else:
                stat = path.stat()
                name = path.relative_to(root).as_posix()
                stamps[name] = stat.st_mtime_ns, stat.st_size, stat.st_ino
    return stamps


def _copy(root: Path, name: str, staging: Path) -> None:
    (staging / name).parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileNotFoundError):
        changed = (root / name).stat().st_mtime_ns
        retry_refused(lambda: shutil.copyfile(root / name, staging / name))
        os.utime(staging / name, ns=(changed, changed))


def _copy_at_one_moment(root: Path, folders: Callable[[], list[Path]], staging: Path) -> list[str]:
    copied: Stamps = {}
    deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
    while (present := _stamps(root, folders())) != copied:
        if copied and time.monotonic() > deadline:
            raise WarehouseError(f"{folders()[0]} keeps changing. Back up when the run has ended.")
        for name in present.keys() | copied.keys():
            if name not in present:
                remove(staging / name)
            elif present[name] != copied.get(name):
                _copy(root, name, staging)
        copied = present
    return sorted(copied)


def _warehouse_copies(project: Project, staging: Path) -> Iterator[list[str]]:
    """Copy the files of one site or grid at a time, then the rest, and yield their names."""
    root, warehouse = project.root, project.warehouse

    def parents() -> list[Path]:
        found = (path for pattern in _OWNED for path in warehouse.glob(pattern))
        return [path for path in found if path.is_dir() and path not in left_out]

    def folders(owner: str) -> list[Path]:
        return [
            parent / name for parent in parents() for name in {owner, records.get(owner, owner)}
        ]

    left_out = [warehouse / name for name in _LEFT_OUT]
    # A grid's records are in a folder of another name than its tables.
    grids = {site.grid for site in project.sites()[0].values() if site.grid}
    records = {safe_name(name): safe_name(f"grid {name}") for name in grids}
    owners = {path.name for parent in parents() for path in parent.iterdir() if path.is_dir()}
    owners = owners - set(records.values()) | set(records)
    for owner in counted("Copying sites", sorted(owners, key=lambda name: (name in records, name))):
        yield _copy_at_one_moment(root, partial(folders, owner), staging)
    owned = [path for parent in parents() for path in parent.iterdir() if path.is_dir()]
    rest = sorted(_stamps(root, [warehouse], [*left_out, *owned]))
    for name in rest:
        _copy(root, name, staging)
    yield rest


def _settings_copies(project: Project, staging: Path, notes: list[str]) -> list[str]:
    """Copy the settings, site and grid files without the secrets that are written in them."""
    paths = [*project.site_files().values(), *project.grid_files().values()]
    names = [path.relative_to(project.root).as_posix() for path in paths]
    names += [name for name in _SETTINGS if (project.root / name).is_file()]
    for name in names:
        try:
            text = read_text(project.root / name)
            scrubbed, variables = without_secrets(text, Path(name).stem)
        except (PipelineError, yaml.YAMLError, RecursionError):
            notes.append(f"{name} is left out: it is not valid YAML, so it may hide a secret.")
            continue
        _copy(project.root, name, staging)
        if scrubbed != text:
            (staging / name).write_bytes(scrubbed.encode())
        if variables:
            notes.append(
                f"{name} has a secret, which is left out. After a restore, write it back in place "
                f"of {', '.join(f'${{{variable}}}' for variable in variables)}."
            )
    return names


def _data_files(project: Project, notes: list[str]) -> list[str]:
    """The files inside the project folder that the sources read."""
    root, names = Path(os.path.abspath(project.root)), set()  # noqa: PTH100
    for path in (*project.site_files().values(), *project.grid_files().values()):
        sources: Any = []
        with suppress(PipelineError):
            sources = read_mapping(path).get("sources")
        for source in sources if isinstance(sources, list) else ():
            pattern = source.get("path") if isinstance(source, dict) else None
            if not isinstance(pattern, str) or is_url(pattern):
                continue
            try:
                found = matching_files(
                    FileSource.model_construct(path=pattern, label="end", columns={}), root
                )
            except FileError:
                continue
            files = [Path(os.path.normpath(file)) for file in found]
            inside = [f.relative_to(root).as_posix() for f in files if f.is_relative_to(root)]
            names.update(inside := list(filter(stays_inside, inside)))
            if len(inside) < len(files):
                notes.append(
                    f"{pattern} is outside the project folder, so it is left out. The readings "
                    "that came from it are in the backup."
                )
    return sorted(names - {MANIFEST})


def _holds_secret(path: Path) -> bool:
    """Whether a file is a step's copy of a site file with a secret. The step makes it again."""
    if not path.name.endswith("site_file.json"):
        return False
    try:
        return bool(without_secrets(path.read_text("utf-8", "replace"), "")[1])
    except yaml.YAMLError:
        return True


def _pack(zipped: zipfile.ZipFile, staging: Path, names: list[str], manifest: Manifest) -> None:
    """Move copies into the zip."""
    for name in names:
        copy = staging / name
        if copy.exists() and name not in manifest.files and not _holds_secret(copy):
            stat = copy.stat()
            manifest.files[name] = Entry(stat.st_size, file_checksum(copy), stat.st_mtime_ns)
            zipped.write(copy, name, zipfile.ZIP_STORED if name.endswith(_PACKED) else None)
        remove(copy)


def _record(project: Project, target: Path, manifest: Manifest) -> None:
    record = {"made_at": manifest.made_at.isoformat(), "file": str(target.resolve())}
    # A backup is most needed when the project's own disk cannot be written.
    with suppress(OSError):
        write_state(project, "_project", "backup", record)


def _is_backup(path: Path) -> bool:
    """A workbook and a logger's export may be zips too, so only the manifest tells."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as zipped:
        return MANIFEST in zipped.namelist()


def write_backup(project: Project, target: Path) -> Manifest:
    """Write all that the project needs to a zip, read it back, and return its manifest.

    An earlier backup at `target` is replaced only by a whole new one.
    """
    if target.resolve().is_relative_to(project.warehouse.resolve()):
        raise WarehouseError(f"{target} is inside the warehouse. Put it on another disk.")
    if target.exists() and target.stat().st_size and not _is_backup(target):
        raise WarehouseError(f"{target} exists and is not a backup. Choose another name.")
    now = datetime.now(UTC).replace(microsecond=0)
    manifest = Manifest(made_at=now, release=version("pv-pipeline"))
    with replacing(target) as aside, TemporaryDirectory(PARTIAL, ".", target.parent) as folder:
        staging = Path(folder)
        with zipfile.ZipFile(aside, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as zipped:
            _pack(zipped, staging, _settings_copies(project, staging, manifest.notes), manifest)
            for names in _warehouse_copies(project, staging):
                copies = staging / "warehouse"
                damage = find_damage(copies, checked_files(copies))
                # A record may name a file that is copied at another moment.
                manifest.damage |= {
                    name: fault
                    for name, fault in damage.items()
                    if fault == "damaged" or not (project.root / name).exists()
                }
                _pack(zipped, staging, names, manifest)
                remove(copies)
            # These come last, so that none is older than what the archive has of it.
            for name in counted("Copying data files", _data_files(project, manifest.notes)):
                _copy(project.root, name, staging)
                _pack(zipped, staging, [name], manifest)
            manifest.notes = list(dict.fromkeys(manifest.notes))
            zipped.writestr(MANIFEST, manifest.model_dump_json(indent=1))
        if faults := check_backup(aside)[1]:
            raise WarehouseError(f"{faults[0]} The disk did not keep it: use another one.")
    _record(project, target, manifest)
    return manifest


def check_backup(path: Path) -> tuple[Manifest, list[str]]:
    """A backup's manifest, and a message for each file that does not match it."""
    faults = []
    with open_backup(path) as backup:
        for name in counted("Checking the backup", backup.manifest.files):
            try:
                for _ in backup.blocks(name):
                    pass
            except WarehouseError as error:
                faults.append(str(error))
    return backup.manifest, faults


def restore_backup(path: Path, folder: Path) -> Manifest:
    """Make a project in an empty or new folder. If the backup is bad, nothing is left there."""
    if folder.exists() and any(folder.iterdir()):
        raise WarehouseError(f"{folder} is not empty. Name an empty folder, or a new one.")
    with open_backup(path) as backup:
        manifest = backup.manifest
        folder.mkdir(parents=True, exist_ok=True)
        size = sum(member.file_size for member in backup.zipped.infolist())
        if size > (free := shutil.disk_usage(folder).free):
            raise WarehouseError(
                f"The disk is too full: the backup needs {size / 1e6:,.0f} MB, and {folder} has "
                f"{free / 1e6:,.0f} MB free. Free some space, or restore to another disk."
            )
        with TemporaryDirectory(PARTIAL, ".", folder) as staging:
            for name, entry in counted("Restoring", manifest.files.items()):
                (file := Path(staging, name)).parent.mkdir(parents=True, exist_ok=True)
                with file.open("xb") as written:
                    written.writelines(backup.blocks(name))
                flush(file)
                os.utime(file, ns=(entry.changed, entry.changed))
            for entry_path in sorted(Path(staging).iterdir(), reverse=True):
                move(entry_path, folder / entry_path.name)
    (folder / "sites").mkdir(exist_ok=True)
    _record(Project(folder).open(), path, manifest)
    return manifest
