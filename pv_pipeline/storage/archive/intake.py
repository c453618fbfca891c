"""Taking new and changed files into the archive, and accepting those that can be read."""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple, TypeVar

from pv_pipeline.core.errors import FileError
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sources.files import increments
from pv_pipeline.sources.files.finding import matching_files
from pv_pipeline.sources.files.formats.opening import read_bytes, unpacked
from pv_pipeline.sources.files.limits import MAX_ROWS
from pv_pipeline.storage.archive.index import (
    Archive,
    Arrival,
    FileVersion,
    Index,
    SourceHistory,
    sha256_of,
)

log = logging.getLogger(__name__)
Result = TypeVar("Result")

# Increments are joined up to this many lines, so that a file which grows every few minutes
# makes few of them, and a run reads little.
_JOINED_LINES = 2_000
# How many files that went or changed are tried as the earlier version of a new one.
_CANDIDATES = 8
# Another file is the earlier version only if this share of its lines is still there.
_LEAST_SHARED = 0.3


class Version(NamedTuple):
    """A file as a source has it now. `stat` is its size and its time in nanoseconds."""

    location: str
    stat: tuple[int, int]
    content: bytes


@dataclass
class Delivery:
    """What a source has that is new, oldest first, and which files it no longer has.

    `versions` may be read only once. After `problems` the source's other data is still read,
    and after `errors` it is not.
    """

    versions: Iterable[Version] = ()
    gone: Iterable[str] = ()
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


@dataclass
class Scan:
    """What a path matches now. `earlier` gives each new version's predecessor, by digest."""

    files: dict[str, FileVersion]
    new: list[Arrival] = field(default_factory=list)
    earlier: dict[str, str | None] = field(default_factory=dict)
    # The version before, where that could not be read yet.
    waiting: dict[str, str] = field(default_factory=dict)
    # The digests of gzip files' content.
    unpacked: list[str] = field(default_factory=list)
    # The files that no longer have the lines of a held arrival, whose alert therefore ends.
    mended: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _continues(history: SourceHistory, sources: list[FileSource], root: Path) -> bool:
    """Whether sources with a new path are the same ones: only the path changed, or files moved."""
    path = {"path": sources[0].path}
    if [source.model_copy(update=path) for source in history.settings[-1]] == sources:
        return True
    with suppress(FileError):
        files = matching_files(sources[0], root)
        return any(history.has_seen(sha256_of(read_bytes(file))) for file in files)
    return False


def update_settings(index: Index, sources: list[FileSource], root: Path) -> None:
    """Record the sources that each path has now. A path that was edited keeps its history."""
    sources = [each.model_copy(update={"credit": None, "check_arrivals": True}) for each in sources]
    paths = dict.fromkeys(source.path for source in sources)
    for path in paths:
        same = [source for source in sources if source.path == path]
        if path not in index.paths:
            left = (old for old in index.paths if old not in paths)
            old = next((old for old in left if _continues(index.paths[old], same, root)), None)
            index.paths[path] = index.paths.pop(old) if old else SourceHistory()
        history = index.paths[path]
        history.after = list(takewhile(path.__ne__, paths))
        if history.settings[-1:] != [same]:
            history.settings[len(history.settings) - (not history.settings_work) :] = [same]
            history.settings_work = False
            # New settings may read what could not be read, or did not fit.
            for arrival in history.arrivals:
                if not arrival.accepted or arrival.state == "held":
                    arrival.accepted = None


def _tables(
    archive: Archive, history: SourceHistory, *digests: str
) -> list[dict[str | None, increments.Text]]:
    """The tables of some versions of a file, by sheet."""
    formats, versions = history.settings[-1], [archive.get(sha256) for sha256 in digests]
    if plain := increments.plain_texts(versions, formats[0]):
        return [{None: text} for text in plain]
    return [increments.as_texts(raw, [*formats]) for raw in versions]


def _arrivals(
    archive: Archive, history: SourceHistory, whole: Arrival, scan: Scan, context: int
) -> list[Arrival]:
    """The whole file, or each of its tables' new lines if it shares some with its predecessor."""
    if (earlier := scan.earlier[whole.sha256]) is None or not archive.has(earlier):
        return [whole]
    try:
        new, old = _tables(archive, history, whole.sha256, earlier)
    except FileError:
        return [whole]
    # A mended file may hold good lines that came with the bad ones, and so were never used.
    before = [a for a in history.arrivals if a.accepted and a.location == whole.location][-1:]
    before += [a for a in history.arrivals if a.accepted and a.sha256 == earlier]
    if any(arrival.state != "used" for arrival in before):
        old = {s: old[s] for s in old.keys() & new if increments.continues(new[s], old[s])}
        scan.mended += [] if old else [whole.location]
    waiting = scan.waiting.get(whole.location, earlier)
    if waiting == whole.sha256 and context < MAX_ROWS:
        same = (a for a in history.arrivals if a.sha256 == waiting and a.accepted is None)
        return [arrival.model_copy(update={"settings": whole.settings}) for arrival in same]
    # A line that a version in between had changed is new again.
    with suppress(FileError):
        between = waiting not in (earlier, whole.sha256)
        for sheet, text in _tables(archive, history, waiting)[0].items() if between else ():
            if sheet in old and not text.body.startswith(old[sheet].body):
                both = set(text.body.splitlines(True)).__contains__
                body = b"".join(filter(both, old[sheet].body.splitlines(True)))
                old[sheet] = old[sheet]._replace(body=body)
    found = {sheet: increments.increment(new[sheet], old.get(sheet), context) for sheet in new}
    if not any(found.values()):
        return [whole]
    arrivals = []
    for sheet, text in new.items():
        every_line = [increments.Span(1, 1, MAX_ROWS)]
        content, lines = found[sheet] or (text.header + text.body, every_line)
        if lines:
            changes = {"lines": lines, "sheet": sheet, "separator": text.separator}
            arrivals.append(whole.model_copy(update=changes | {"content": archive.put(content)}))
    return arrivals


def _predecessor(
    content: Callable[[str], bytes], sha256: str, own: list[str], others: dict[str, bool]
) -> str | None:
    """The earlier version that a new one continues: at its own location, or one that moved.
    `others` says of each file that changed whether it is gone."""
    new = content(sha256)
    grown = [old for old in [*own, *others] if content(old) and new.startswith(content(old))]
    gone = [old for old in others if others[old] and _LEAST_SHARED * len(content(old)) <= len(new)]
    if grown or (len(own) < 2 and not gone):
        return max(grown or own, key=lambda old: len(content(old)), default=None)
    lines = set(new.splitlines())
    earlier = {old: set(content(old).splitlines()) for old in [*own, *gone]}
    shared = {old: len(lines & theirs) for old, theirs in earlier.items()}
    likely = [old for old in gone if shared[old] >= _LEAST_SHARED * len(earlier[old])]
    return max([*own, *likely], key=shared.__getitem__, default=None)


def arrival_id(*facts: object) -> str:
    """An id that people can type. A file that feeds two tables has the same one in both."""
    return sha256_of(" ".join(map(str, facts)).encode())[:10]


def _new_arrival(
    history: SourceHistory, owner: str, location: str, version: FileVersion, now: datetime
) -> Arrival:
    assert version.stat
    written = datetime.fromtimestamp(version.stat[1] // 1000 / 10**6, UTC)
    arrival = Arrival(
        id=arrival_id(owner, location, version.sha256, written),
        location=location,
        sha256=version.sha256,
        content=version.sha256,
        arrived_at=written,
        recorded_at=now,
        # A copy keeps its original's time, but it was not here when the last arrival was read.
        known_at=min(max(written.replace(microsecond=0), history.recorded_at or written), now),
        settings=len(history.settings) - 1,
    )
    tried = next((a for a in history.waiting() if a.sha256 == version.sha256), None)
    same = tried.model_dump(include={"id", "recorded_at", "known_at"}) if tried else {}
    return arrival.model_copy(update=same)


def take_in(
    archive: Archive, history: SourceHistory, delivery: Delivery, owner: str, now: datetime
) -> Scan:
    """Add each version that was never seen to the history, as arrivals that wait to be read.

    A file that was touched, renamed, packed, restored or cut short brings nothing new.
    """

    @lru_cache(_CANDIDATES + 3)
    def content(sha256: str) -> bytes:
        # Without the copy of a file's last version, the next version is read whole.
        raw = archive.get(sha256) if archive.has(sha256) else b""
        with suppress(FileError):
            return unpacked(raw)
        return raw

    waiting = {at: last for at, last in history.last_waiting().items() if archive.has(last)}
    scan = Scan(dict(history.files), waiting=waiting)
    for location in delivery.gone:
        scan.files[location] = scan.files[location].model_copy(update={"stat": None})
    changed = []
    for location, stat, raw in delivery.versions:
        changed.append((location, FileVersion(sha256=archive.put(raw), stat=stat)))
        if len(changed) % 200 == 0:
            log.info("%s: archived %d files", history.settings[-1][0].path, len(changed))
    current = scan.files | dict(changed)
    moved = [
        (old.sha256, current[location].stat is None)
        for location, old in history.files.items()
        if old.stat
        and not old.forgotten
        and not (current[location].stat and current[location].sha256 == old.sha256)
    ][-_CANDIDATES:]
    for location, version in changed:
        sha256, last = version.sha256, scan.files.get(location)
        own = [old for old in (last.sha256, last.replaced) if old] if last else []
        scan.files[location] = version
        if last and last.forgotten:
            scan.earlier[sha256] = None
            scan.new.append(_new_arrival(history, owner, location, version, now))
        elif last and (last.sha256 == sha256 or content(last.sha256).startswith(content(sha256))):
            if last.sha256 != sha256:
                scan.notes.append(f"{location} was emptied or cut short. Its readings are kept.")
                scan.mended += [location] if content(sha256) else []
            version.sha256, version.replaced = last.sha256, last.replaced
        elif sha256 in scan.earlier or history.has_seen(plain := sha256_of(content(sha256))):
            version.replaced = own[-1] if own else None
            if own:
                scan.mended.append(location)
                scan.notes.append(
                    f"{location} is again a file that was read before, so it replaces no later "
                    "value. To make its values count, put only those rows in a new file."
                )
        else:
            others = {old: gone for old, gone in moved if old not in own}
            scan.earlier[sha256] = _predecessor(content, sha256, own, others)
            scan.unpacked += [plain] if plain != sha256 else []
            scan.new.append(_new_arrival(history, owner, location, version, now))
    content.cache_clear()
    _set_waiting(archive, history, scan, increments.CONTEXT_LINES)
    return scan


def _set_waiting(archive: Archive, history: SourceHistory, scan: Scan, context: int) -> None:
    """Put the scan's new versions last, in place of earlier attempts at them or at their start."""
    arrivals = [
        arrival
        for whole in scan.new
        for arrival in _arrivals(archive, history, whole, scan, context)
    ]

    def is_replaced(old: Arrival) -> bool:
        return old.sha256 in scan.earlier or (
            old.state == "used"
            and any(
                archive.get(new.content).startswith(archive.get(old.content))
                for new in arrivals
                if new.location == old.location
            )
        )

    history.arrivals = [a for a in history.arrivals if a.accepted or not is_replaced(a)] + arrivals


def read_waiting(
    archive: Archive, history: SourceHistory, scan: Scan, read: Callable[[list[Arrival]], Result]
) -> Result:
    """Return `read` of the accepted arrivals and of the waiting ones, which become accepted.

    A file that is still there and cannot be read raises its error. An earlier version that cannot
    be read is left out, and is tried again when the source's settings change.
    """

    def attempt(without: list[Arrival]) -> Result:
        left_out = set(map(id, without))
        return read([arrival for arrival in history.used() if id(arrival) not in left_out])

    with suppress(FileError):
        return attempt([])
    gone = [a for a in history.used() if a.accepted is None and a.sha256 not in scan.earlier]
    try:
        result = attempt(gone)
    except FileError:
        # The reader may need more of the file, and its errors should give the file's own lines.
        verdicts = {a.id: (a.state, a.until) for a in history.waiting()}
        _set_waiting(archive, history, scan, MAX_ROWS)
        for arrival in history.waiting():
            arrival.state, arrival.until = verdicts.get(arrival.id, ("used", None))
        result = attempt(gone)
    for number, arrival in enumerate(gone):
        try:
            result = attempt(gone[number + 1 :])
        except FileError as error:
            arrival.accepted = False
            scan.notes.append(f"An earlier version of a file was left out. {error}")
    return result


def _join_last(archive: Archive, arrivals: list[Arrival]) -> None:
    earlier, later = arrivals[-2:]
    same = ("location", "settings", "sheet", "forgotten", "accepted", "state", "after", "until")
    if (
        earlier.lines
        and later.lines
        and len(later.lines) == 1
        and later.state == "used"
        and sum(span.length for span in earlier.lines + later.lines) <= _JOINED_LINES
        and all(getattr(earlier, name) == getattr(later, name) for name in same)
    ):
        first, second = archive.get(earlier.content), archive.get(later.content)
        if found := increments.joined(first, earlier.lines, second, later.lines[0]):
            earlier.content, earlier.lines = archive.put(found[0]), found[1]
            earlier.followers += f"{later.id}:{found[2]} "
            earlier.latest_time = max(earlier.latest_time or 0, later.latest_time or 0)
            arrivals.pop()


def mark_read(
    archive: Archive, history: SourceHistory, scan: Scan, only_added: bool
) -> list[Arrival]:
    """Record that the waiting arrivals were read. Returns one arrival for each new version.

    A version that has `only_added` values may share the entry of the one before it.
    """
    waiting = history.waiting()
    versions = {arrival.sha256: arrival for arrival in [*waiting, *scan.new]}
    for arrival in waiting:
        arrival.accepted = True
    # A file that is gone and has a successor is not needed for comparison any more.
    succeeded = set(scan.earlier.values())
    history.files = {at: v for at, v in scan.files.items() if v.stat or v.sha256 not in succeeded}
    history.settings_work = True
    history.seen += "".join(f"{sha256[:16]} " for sha256 in [*versions, *scan.unpacked])
    seen_at = [history.recorded_at, *(arrival.recorded_at for arrival in waiting)]
    history.recorded_at = max(filter(None, seen_at), default=None)
    if only_added and len(waiting) == 1 < len(history.arrivals):
        _join_last(archive, history.arrivals)
    return list(versions.values())
