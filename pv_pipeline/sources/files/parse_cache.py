"""Parsed files kept as Parquet, so that a forecast cycle parses only what is new."""

import hashlib
import json
import re
from collections.abc import Callable
from dataclasses import fields
from datetime import tzinfo
from functools import partial
from importlib import metadata
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from pv_pipeline.core.atomic import remove
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sources.files.formats.opening import read_bytes
from pv_pipeline.sources.files.parsing import ParsedFile, Part, parse_content

_ENTRY = re.compile(r"([0-9a-f]{32})-\d+\.parquet")


class ParseCache:
    """With no folder, it parses every time. Another `version` of the reader parses again."""

    def __init__(self, folder: Path | None, version: object = None) -> None:
        self._folder = folder
        self._version = version or metadata.version("pv-pipeline")
        self._used: set[str] = set()

    def parse(self, path: Path, source: FileSource, zone: tzinfo) -> ParsedFile:
        """Return a file's rows. The file is opened only if its size or time has changed."""
        status = path.stat()
        name = f"{path} {status.st_size} {status.st_mtime_ns}"
        return self.parse_content(name, partial(read_bytes, path), source, zone)

    def parse_content(
        self, name: str, content: Callable[[], bytes], source: FileSource, zone: tzinfo
    ) -> ParsedFile:
        """Return the rows in `content()`, which must be the same whenever `name` is."""
        if self._folder is None:
            return parse_content(content(), source, zone)
        key = hashlib.sha256(repr((name, source, zone, self._version)).encode()).hexdigest()[:32]
        self._used.add(key)
        try:
            return _load(self._folder, key)
        except (OSError, pa.ArrowException, ValueError, KeyError, TypeError):
            parsed = parse_content(content(), source, zone)
        _save(self._folder, key, parsed)
        return parsed

    def drop_unused(self) -> None:
        """Delete the entries that this object was not asked for."""
        for path in self._folder.glob("*.parquet") if self._folder else ():
            if (entry := _ENTRY.fullmatch(path.name)) and entry[1] not in self._used:
                remove(path)


def _save(folder: Path, key: str, parsed: ParsedFile) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for number, part in enumerate(parsed.parts):
        facts = {each.name: getattr(part, each.name) for each in fields(Part)[1:]}
        about = {"sha256": parsed.sha256, "parts": len(parsed.parts), "facts": facts}
        table = pa.table(part.arrays, metadata={"about": json.dumps(about)})
        # An entry that a crash has torn fails its checksums, and is parsed again.
        path = folder / f"{key}-{number}.parquet"
        pq.write_table(table, path, use_dictionary=False, write_page_checksum=True)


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
