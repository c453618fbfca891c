"""A site's folder: replies that wait to be stored, and a ledger of what was fetched before.

A reply carries its own entry for the ledger, so its hours count as fetched exactly as long as
either the reply is readable or its rows were stored. One process uses a folder at a time.
"""

import gzip
import json
import time
import zlib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.core.atomic import PARTIAL, remove, write_atomically
from pv_pipeline.sources.source_data import Origin

ALL_HOURS = [[0, 10**7]]

_LEDGER = "ledger.json"
_REPLIES = "reply-*.json.gz"
_DAMAGE = (
    FileNotFoundError,
    gzip.BadGzipFile,
    EOFError,
    zlib.error,
    ValueError,
    TypeError,
    KeyError,
    AttributeError,
)

# Runs of hours since 1970, as [first, last].
Spans = list[list[int]]


def spans_of(numbers: np.ndarray) -> Spans:
    """Return the spans that hold exactly these whole numbers."""
    ordered = np.unique(numbers)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return [[int(run[0]), int(run[-1])] for run in runs if len(run)]


def hours_in(spans: Spans) -> np.ndarray:
    """Return every hour of the spans."""
    return np.concatenate([np.arange(0), *(np.arange(first, last + 1) for first, last in spans)])


def union(*sets: Spans) -> Spans:
    """Return the hours that are in any of the sets, whose spans may overlap or be in any order."""
    merged: Spans = []
    for first, last in sorted((int(a), int(b)) for spans in sets for a, b in spans if a <= b):
        if merged and first <= merged[-1][1] + 1:
            merged[-1][1] = max(merged[-1][1], last)
        else:
            merged.append([first, last])
    return merged


def difference(spans: Spans, removed: Spans) -> Spans:
    """Return the hours of `spans` that are not in `removed`."""
    left, cuts = [], union(removed)[::-1]
    for first, last in union(spans):
        while cuts and cuts[-1][0] <= last:
            left.append([first, cuts[-1][0] - 1])
            first = max(first, cuts[-1][1] + 1)
            if cuts[-1][1] > last:
                break
            cuts.pop()
        left.append([first, last])
    return union(left)


def intersection(spans: Spans, others: Spans) -> Spans:
    """Return the hours that are in both sets."""
    return difference(spans, difference(spans, others))


def shifted(spans: Spans, hours: int) -> Spans:
    """Return the same spans, `hours` later."""
    return [[first + hours, last + hours] for first, last in spans]


@dataclass
class Ledger:
    """What has been fetched under some `settings`. Spans are kept by column or by kind of run.

    `complete` hours are never asked for again. `doubted` ones came once in a column with no
    value at all. Each of `paused` is a time, a key, and spans not to ask for until that time.
    `live_at` is when the current run was last asked for, and `run` is when that run started and
    was published, if the server said so. Times are seconds since 1970. `cell` is the grid cell that
    the server chose for the site.
    """

    settings: str
    complete: dict[str, Spans] = field(default_factory=dict)
    doubted: dict[str, Spans] = field(default_factory=dict)
    live_at: float | None = None
    run: list[int] | None = None
    paused: list[tuple[float, str, Spans]] = field(default_factory=list)
    cell: str | None = None

    def add(self, entry: "Ledger") -> None:
        """Merge a later entry into this ledger."""
        for ours, theirs in ((self.complete, entry.complete), (self.doubted, entry.doubted)):
            for key, spans in theirs.items():
                if spans:
                    ours[key] = union(ours.get(key, []), spans)
        self.paused += [(float(at), key, union(spans)) for at, key, spans in entry.paused if spans]
        self.cell = entry.cell or self.cell
        if entry.live_at is not None:
            self.live_at, self.run = float(entry.live_at), entry.run
            self.paused = [pause for pause in self.paused if pause[0] > self.live_at]

    def settled(self, key: str, now: pd.Timestamp) -> Spans:
        """Return the hours of `key` that are not to be asked for now."""
        paused = (spans for at, of, spans in self.paused if of == key and at > now.timestamp())
        return union(self.complete.get(key, []), *paused)

    def lacks(self, kind: str, now: pd.Timestamp) -> bool:
        """Return whether the server or the plan was found to have no runs of this kind."""
        return self.settled(kind, now) == ALL_HOURS


@dataclass(frozen=True)
class Reply:
    """One answer from the service. One that gave no data has no origin, but may have an entry.

    `rows` maps a variable to lists of `known_at` and `time` (µs since 1970), `value` and
    `settings`.
    """

    rows: dict[str, dict[str, list[Any]]]
    origin: Origin | None
    entry: Ledger


def keep(cache: Path, reply: Reply) -> None:
    """Save a reply until `confirm_stored`."""
    origin = reply.origin and asdict(reply.origin)
    saved = {"rows": reply.rows, "origin": origin, "entry": asdict(reply.entry)}
    text = json.dumps(saved, default=pd.Timestamp.isoformat)
    # Some clocks tick too slowly to tell two replies apart, so the counter does.
    name = f"{time.time_ns():020d}-{time.perf_counter_ns():020d}"
    write_atomically(cache / _REPLIES.replace("*", name), gzip.compress(text.encode(), 1))


def recall(cache: Path, settings: str) -> tuple[Ledger, list[Reply], bool]:
    """Return all that was fetched, the replies not yet stored, and whether other settings were
    dropped."""
    stored, replies = read_ledger(cache), waiting_replies(cache)
    entries = [*([stored] if stored else []), *(reply.entry for reply in replies)]
    if any(entry.settings != settings for entry in entries):
        forget(cache)
        return Ledger(settings), [], True
    ledger = Ledger(settings)
    for entry in entries:
        ledger.add(entry)
    return ledger, replies, False


def confirm_stored(cache: Path) -> None:
    """Record that the rows which `fetch_weather` returned are stored, and delete their replies."""
    if replies := waiting_replies(cache):
        ledger = read_ledger(cache) or Ledger(replies[0].entry.settings)
        for reply in replies:
            ledger.add(reply.entry)
        write_ledger(cache, ledger)
    _remove_replies(cache)


def forget(cache: Path) -> None:
    """Delete the ledger and the replies, so that `fetch_weather` asks for everything again."""
    remove(cache / _LEDGER)
    _remove_replies(cache)


def _remove_replies(cache: Path) -> None:
    for path in [*cache.glob(_REPLIES), *cache.glob(f".*{PARTIAL}")]:
        remove(path)


def write_ledger(cache: Path, ledger: Ledger) -> None:
    """Replace the folder's ledger."""
    write_atomically(cache / _LEDGER, json.dumps(asdict(ledger)))


def read_ledger(cache: Path) -> Ledger | None:
    """Return the folder's ledger without the waiting replies; None if it is absent or damaged."""
    try:
        written = Ledger(**json.loads((cache / _LEDGER).read_bytes()))
        ledger = Ledger(written.settings)
        ledger.add(written)
    except _DAMAGE:
        return None
    return ledger


def waiting_replies(cache: Path) -> list[Reply]:
    """Return the replies not yet stored, oldest first. A damaged one is fetched again."""
    replies = []
    for path in sorted(cache.glob(_REPLIES)):
        try:
            saved = json.loads(gzip.decompress(path.read_bytes()))
            if origin := saved["origin"]:
                origin = Origin(**origin | {"arrived_at": pd.Timestamp(origin["arrived_at"])})
            replies.append(Reply(saved["rows"], origin, Ledger(**saved["entry"])))
        except _DAMAGE:
            continue
    return replies
