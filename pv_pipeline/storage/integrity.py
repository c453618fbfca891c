"""Find the damaged and missing files of a warehouse, by their checksums."""

import hashlib
import logging
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from pv_pipeline.core.atomic import move
from pv_pipeline.storage.archive.index import Index
from pv_pipeline.storage.model_files import file_checksum
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.schemas import SCHEMAS
from pv_pipeline.storage.state import CARD, damaged_copy, read_record
from pv_pipeline.storage.tables import arrow_schema

_CHECKED = ("tables", "archive", "models", "state")
_Item = TypeVar("_Item")


def counted(text: str, items: Collection[_Item]) -> Iterator[_Item]:
    """Yield the items, and tell the progress bar how many are done."""
    log = logging.getLogger("pv_pipeline.progress")
    for done, item in enumerate(items):
        log.info(text, extra={"count": (done, len(items))})
        yield item
    log.info(text, extra={"count": (len(items), len(items))})


def is_sound_part(path: Path) -> bool:
    """Whether all of a Parquet file can be read, and its pages match any checksums they have.

    No checksum covers the footer, so its counts and a table's columns are checked too.
    """
    with pa.OSFile(str(path)) as file:
        try:
            part, rows = pq.ParquetFile(file, page_checksum_verification=True), 0
            for number in range(part.num_row_groups):
                (group := part.read_row_group(number, use_threads=False)).validate(full=True)
                rows += len(group)
            counted_right, fields = rows == part.metadata.num_rows, set(part.schema_arrow)
        except (pa.ArrowException, OSError, ValueError) as error:
            if isinstance(error, MemoryError) or getattr(error, "errno", None):
                raise
            return False
    if path.parents[2].name != "tables" or (table := path.parents[1].name) not in SCHEMAS:
        return counted_right
    needed = (f for f in arrow_schema(table) if f.name not in SCHEMAS[table].added.split())
    return counted_right and fields.issuperset(needed)


def set_aside_part(project: Project, path: Path) -> Path:
    """Move a table's part to `warehouse/damaged`, and return where it now is."""
    owner, table = path.parent.name, path.parents[1].name
    return move(path, damaged_copy(project, owner, f"{table}-{path.name}"))


def _is_sound_content(path: Path) -> bool:
    """Archived content is named after its checksum."""
    packed = pa.BufferReader(path.read_bytes())
    try:
        content = pa.CompressedInputStream(packed, "zstd").read()
    except (OSError, pa.ArrowException):
        return False
    return hashlib.sha256(content).hexdigest().startswith(path.stem)


def _named_files(warehouse: Path, path: Path) -> dict[Path, str | None] | None:
    """The files that a record names, each with any checksum. None if the record is damaged."""
    area = path.relative_to(warehouse).parts[0]
    if area == "archive":
        try:
            histories = Index.model_validate_json(path.read_bytes()).paths.values()
        except ValueError:
            return None
        contents = {arrival.content for each in histories for arrival in each.arrivals}
        return {path.with_name(f"{sha256[:32]}.zst"): None for sha256 in contents}
    if (record := read_record(path)) is None:
        return None if path.exists() else {}
    if area == "models":
        members = record.get("members", {}).values()
        own = {path.with_name(name): sha256 for name, sha256 in record.get("checksums", {}).items()}
        return own | {path.parents[1] / version / CARD: None for version in members}
    files = [warehouse / name for name in record.get("files", ()) if record.get("fingerprint")]
    # A year's part may have been split into months.
    return {f: None for f in files if f.exists() or not any(f.parent.glob(f"{f.stem}-*.parquet"))}


def _faults_of(warehouse: Path, path: Path) -> Iterator[tuple[Path, str]]:
    area = path.relative_to(warehouse).parts[0]
    if path.name in (CARD, "index.json") or (area, path.suffix) == ("state", ".json"):
        if (named := _named_files(warehouse, path)) is None:
            yield path, "damaged"
        for other, checksum in (named or {}).items():
            if not other.exists():
                yield other, "missing"
            elif checksum and file_checksum(other) != checksum:
                yield other, "damaged"
    elif path.suffix == ".parquet" and not is_sound_part(path):
        yield path, "damaged"
    elif (area, path.suffix) == ("archive", ".zst"):
        if not _is_sound_content(path):
            yield path, "damaged"
        if not path.with_name("index.json").exists():
            yield path.with_name("index.json"), "missing"


def checked_files(warehouse: Path) -> list[Path]:
    """The files that hold the tables, the archive, the models and the records of the steps."""
    return [
        path
        for area in _CHECKED
        for path in sorted((warehouse / area).rglob("*.*"))
        if path.suffix != ".lock"
        and not any(part.startswith(".") for part in path.relative_to(warehouse).parts)
        and path.is_file()
    ]


def find_damage(warehouse: Path, files: Iterable[Path]) -> dict[str, str]:
    """Check these files, and those that they name, while runs may go on.

    The result says `damaged` or `missing` by each bad file's path from the project folder.
    """

    def check(path: Path) -> list[tuple[Path, str]]:
        try:
            return list(_faults_of(warehouse, path))
        except FileNotFoundError:
            return []

    suspects = [path for path in files if check(path)]
    # A run may have been replacing a record's files, so each fault must show a second time.
    return {
        bad.relative_to(warehouse.parent).as_posix(): fault
        for path in suspects
        for bad, fault in check(path)
    }
