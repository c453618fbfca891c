"""Parsed files kept as Parquet, so that a night's run parses only what is new."""

import hashlib
import json
import re
from dataclasses import fields
from datetime import tzinfo
from functools import cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from pv_pipeline.atomic import replacing
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sources.files.parsing import ParsedFile, Part, parse_file

_ENTRY = re.compile(r"([0-9a-f]{32})-\d+\.parquet")


@cache
def _reader_version() -> str:
    """An upgraded reader may read the same file differently."""
    code = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(code).hexdigest()


class ParseCache:
    """With no folder, it parses every time."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._used: set[str] = set()

    def parse(self, path: Path, source: FileSource, zone: tzinfo) -> ParsedFile:
        if self._folder is None:
            return parse_file(path, source, zone)
        status = path.stat()
        identity = (str(path), status.st_size, status.st_mtime_ns, source, zone, _reader_version())
        key = hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
        self._used.add(key)
        try:
            return _load(self._folder, key)
        except (OSError, pa.ArrowException, ValueError, KeyError, TypeError):
            parsed = parse_file(path, source, zone)
        _save(self._folder, key, parsed)
        return parsed

    def drop_unused(self) -> None:
        for path in self._folder.glob("*.parquet") if self._folder else ():
            if (entry := _ENTRY.fullmatch(path.name)) and entry[1] not in self._used:
                path.unlink(missing_ok=True)


def _save(folder: Path, key: str, parsed: ParsedFile) -> None:
    for number, part in enumerate(parsed.parts):
        facts = {each.name: getattr(part, each.name) for each in fields(Part)[1:]}
        about = {"sha256": parsed.sha256, "parts": len(parsed.parts), "facts": facts}
        table = pa.table(part.arrays, metadata={"about": json.dumps(about)})
        with replacing(folder / f"{key}-{number}.parquet") as aside:
            pq.write_table(table, aside, use_dictionary=False, write_page_checksum=True)


def _load(folder: Path, key: str) -> ParsedFile:
    parts: list[Part] = []
    while True:
        path = folder / f"{key}-{len(parts)}.parquet"
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            table = file.read(use_threads=False)
        about = json.loads(table.schema.metadata[b"about"])
        arrays = {name: table[name].to_numpy() for name in table.column_names}
        # Parquet has no timestamps in whole seconds.
        arrays = {k: a.astype("M8[s]") if a.dtype.kind == "M" else a for k, a in arrays.items()}
        parts.append(Part(arrays, **about["facts"]))
        if len(parts) == about["parts"]:
            return ParsedFile(about["sha256"], parts)
