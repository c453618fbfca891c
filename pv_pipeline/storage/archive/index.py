"""What a site's archive holds: compressed content, and an index of what arrived when."""

import hashlib
from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Literal, NamedTuple

import pyarrow as pa
from pydantic import BaseModel

from pv_pipeline.core.atomic import remove, write_atomically
from pv_pipeline.core.errors import WarehouseError
from pv_pipeline.sites.fields import parse_timezone
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sources.files.increments import Span

State = Literal["used", "held", "undone"]

# New content waits in memory up to this size, because most of it is replaced before it is saved.
_UNSAVED_BYTES = 2**25


class Forgotten(NamedTuple):
    """The intervals that end after `start` and up to `end`, in UTC seconds, of one variable or of
    all. `timezone` is the one in which the file was read when they were taken out."""

    start: int
    end: int
    variable: str | None
    timezone: str = "UTC"

    def seconds(self, zone: tzinfo | None) -> tuple[int, int, str | None]:
        """The period that the same rows have when the file is read in `zone`."""
        then = parse_timezone(self.timezone)
        start, end = (
            int(datetime.fromtimestamp(at, then).replace(tzinfo=zone or then).timestamp())
            for at in (self.start, self.end)
        )
        return start, end, self.variable


class Listing(BaseModel):
    """A row of the table `arrivals`. One that is `settled` raises no alert, though it is held."""

    arrival: str
    location: str
    recorded_at: datetime
    known_at: datetime
    state: State = "used"
    rows_added: int | None = None
    rows_changed: int | None = None
    first_time: datetime | None = None
    last_time: datetime | None = None
    code: str | None = None
    reason: str | None = None
    settled: bool = False

    @property
    def raises_alert(self) -> bool:
        """Whether it waits for the user to accept it or to undo it."""
        return self.state == "held" and not self.settled


class Arrival(BaseModel):
    """One version of a file, or only its new `lines`. Times in numbers are UTC seconds."""

    # A version with several sheets has an entry for each, with the same id.
    id: str = ""
    state: State = "used"
    location: str
    sha256: str
    content: str
    # When the file was written, when it was first seen, and from when its revisions are known.
    arrived_at: datetime
    recorded_at: datetime | None = None
    known_at: datetime | None = None
    # The position in `SourceHistory.settings` of those that held when it arrived.
    settings: int
    lines: list[Span] | None = None
    sheet: str | None = None
    separator: str | None = None
    # None until it has been read. False if it could not be read and its file is gone.
    accepted: bool | None = None
    latest_time: int | None = None
    forgotten: list[Forgotten] = []
    # Rows that are dated in the future are an arrival of their own. These bound each one's rows.
    after: int | None = None
    until: int | None = None
    # "ID:LINE " for each later version that only added lines, which start at LINE of `content`.
    followers: str = ""

    def listing(self) -> Listing:
        """Its row of the table `arrivals`, with nothing counted."""
        return Listing(
            arrival=self.id,
            location=self.location,
            recorded_at=self.recorded_at or self.arrived_at,
            known_at=self.known_at or self.arrived_at,
            state=self.state,
        )

    def ids(self) -> list[str]:
        """The ids of all versions whose lines it holds."""
        return [self.id, *(each.partition(":")[0] for each in self.followers.split())]

    def apart(self, ids: Container[str]) -> list["Arrival"]:
        """The same lines as several entries, so that each of these versions has its own."""
        if not self.lines or not any(each in ids for each in self.ids()):
            return [self]
        entries = [self.model_copy(update={"followers": ""})]
        for follower in self.followers.split():
            name, _, text = follower.partition(":")
            if name not in ids and (last := entries[-1]).id not in ids:
                last.followers += f"{follower} "
                continue
            *spans, span = entries[-1].lines or self.lines
            kept = int(text) - span.line
            entries[-1].lines = [*spans, span._replace(length=kept)]
            rest = Span(int(text), span.line_in_file + kept, span.length - kept)
            entries.append(self.model_copy(update={"id": name, "lines": [rest], "followers": ""}))
        return entries


class FileVersion(BaseModel):
    """The last version read at a location. `stat` is its size and time, or None if it is gone."""

    sha256: str
    stat: tuple[int, int] | None
    # If an old version was restored, the one that it replaced. The next may follow either.
    replaced: str | None = None
    # The user took the file out, so its next version is read whole.
    forgotten: bool = False


class SourceHistory(BaseModel):
    """Everything that one `path` of a site file has matched, in the order of arrival."""

    # Each list holds the sources that had this path at one time. The last is the newest.
    settings: list[list[FileSource]] = []
    # Whether the newest settings have read the files. If not, the next ones take their place.
    settings_work: bool = False
    # The paths that came before this one when the site file last listed it.
    after: list[str] = []
    arrivals: list[Arrival] = []
    files: dict[str, FileVersion] = {}
    # The start of each version's digest. One text loads much faster than a list of them.
    seen: str = ""
    # By the digest of a source's settings: how many parts its sums have. See `PartCounts`.
    part_counts: dict[str, dict[str, list[tuple[int, int]]]] = {}

    # When its last new version was seen.
    recorded_at: datetime | None = None

    def waiting(self) -> list[Arrival]:
        """The arrivals that have not been read yet."""
        return [arrival for arrival in self.arrivals if arrival.accepted is None]

    def used(self, waiting: bool = True) -> list[Arrival]:
        """The arrivals that make the table, with or without those that wait to be read."""
        read = (True, None) if waiting else (True,)
        return [a for a in self.arrivals if a.state == "used" and a.accepted in read]

    def set_apart(self, ids: Container[str]) -> list[Arrival]:
        """Give these versions entries of their own, and return those."""
        self.arrivals = [entry for arrival in self.arrivals for entry in arrival.apart(ids)]
        return [arrival for arrival in self.arrivals if arrival.id in ids]

    def last_waiting(self) -> dict[str, str]:
        """Location → the digest of its newest version that has not been read yet."""
        return {arrival.location: arrival.sha256 for arrival in self.waiting()}

    def has_seen(self, sha256: str) -> bool:
        """Whether a file with this content has been read before, under any name."""
        return f"{sha256[:16]} " in self.seen


class Index(BaseModel):
    """The history of each `path`.

    `revision` rises whenever the user takes readings out or back in, and `reads` whenever the
    table is to change. `listings` has those that are held, and those that the table may still lack.
    """

    paths: dict[str, SourceHistory] = {}
    revision: int = 0
    reads: int = 0
    listings: dict[str, Listing] = {}

    def arrivals(self) -> Iterator[Arrival]:
        """The arrivals of all paths."""
        return (arrival for history in self.paths.values() for arrival in history.arrivals)

    def needs(self, sha256: str) -> bool:
        """Whether a table is made from this content. Other content only shows what is new."""
        return any(
            sha256 == arrival.content or (sha256 == arrival.sha256 and not arrival.accepted)
            for arrival in self.arrivals()
        )

    def content_in_use(self) -> Iterator[str]:
        """The digests of all content that the archive must keep."""
        for history in self.paths.values():
            yield from (arrival.content for arrival in history.arrivals)
            yield from history.last_waiting().values()
            for version in history.files.values():
                yield from filter(None, (version.sha256, version.replaced))


def sha256_of(content: bytes) -> str:
    """The digest by which content is stored and recognised."""
    return hashlib.sha256(content).hexdigest()


@dataclass
class Archive:
    """One folder for a site and table. Only the step that writes that table may change it."""

    folder: Path
    _unsaved: dict[str, bytes] = field(default_factory=dict)
    _saved_index: bytes = b""

    def _damaged(self, path: Path) -> WarehouseError:
        return WarehouseError(
            f"{path} is damaged or missing. Restore it from a backup. Without a backup, move "
            f"{self.folder} to another place and run again: the stored readings then stay, but "
            "later corrections to the site file reach only those whose files still exist."
        )

    def _file(self, sha256: str) -> Path:
        return self.folder / f"{sha256[:32]}.zst"

    def read_index(self) -> Index:
        """The index, which is empty for a new site."""
        path = self.folder / "index.json"
        try:
            if path.exists() or any(self.folder.glob("*.zst")):
                self._saved_index = path.read_bytes()
                return Index.model_validate_json(self._saved_index)
        except (ValueError, FileNotFoundError):
            raise self._damaged(path) from None
        self.write_index(Index())
        return Index()

    def write_index(self, index: Index) -> None:
        """Save the content that the index names and then the index. Other content is deleted."""
        named = set(index.content_in_use())
        for sha256 in named & self._unsaved.keys():
            self._save(sha256, durable=index.needs(sha256))
        text = index.model_dump_json(by_alias=True, exclude_defaults=True).encode()
        if text != self._saved_index:
            write_atomically(self.folder / "index.json", text)
            self._saved_index = text
            kept = {sha256[:32] for sha256 in named}
            for path in self.folder.iterdir():
                if path.suffix == ".zst" and path.stem not in kept:
                    remove(path)

    def _save(self, sha256: str, durable: bool = True) -> None:
        packed = pa.compress(self._unsaved.pop(sha256), "zstd", asbytes=True)
        write_atomically(self._file(sha256), packed, durable=durable)

    def put(self, content: bytes) -> str:
        """Take content, and return its digest. It is on the disk once an index names it."""
        if not self.has(sha256 := sha256_of(content)):
            self._unsaved[sha256] = content
        if len(self._unsaved) > 100 or sum(map(len, self._unsaved.values())) > _UNSAVED_BYTES:
            for each in list(self._unsaved):
                self._save(each)
        return sha256

    def has(self, sha256: str) -> bool:
        """Whether content with this digest is stored, and no power cut has left it blank."""
        with suppress(FileNotFoundError):
            if sha256 not in self._unsaved:
                with self._file(sha256).open("rb") as file:
                    return any(file.read(4))
        return sha256 in self._unsaved

    def get(self, sha256: str) -> bytes:
        """The content with this digest, checked against it."""
        if sha256 in self._unsaved:
            return self._unsaved[sha256]
        try:
            packed = pa.BufferReader(self._file(sha256).read_bytes())
        except FileNotFoundError:
            raise self._damaged(self._file(sha256)) from None
        try:
            content = pa.CompressedInputStream(packed, "zstd").read()
        except (OSError, pa.ArrowException):
            content = b""
        if sha256_of(content) != sha256:
            raise self._damaged(self._file(sha256))
        return content
