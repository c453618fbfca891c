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

from pv_pipeline.atomic import PARTIAL, write_atomically
from pv_pipeline.sources.readings import Origin

# Runs of hours since 1970, as [first, last].
Spans = list[list[int]]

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
)


def spans_of(numbers: np.ndarray) -> Spans:
    ordered = np.unique(numbers)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return [[int(run[0]), int(run[-1])] for run in runs if len(run)]


def hours_in(spans: Spans) -> np.ndarray:
    return np.concatenate([np.arange(0), *(np.arange(first, last + 1) for first, last in spans)])


@dataclass
class Ledger:
    """What has been fetched under some `settings`. Spans are kept by the column's key.

    `complete` hours are never asked for again. `doubted` ones came once in a column with no
    value at all. `live_at` is when the current run was last fetched, in seconds since 1970.
    """

    settings: str
    complete: dict[str, Spans] = field(default_factory=dict)
    doubted: dict[str, Spans] = field(default_factory=dict)
    live_at: float | None = None

    def add(self, entry: "Ledger") -> None:
        for ours, theirs in ((self.complete, entry.complete), (self.doubted, entry.doubted)):
            for key, spans in theirs.items():
                ours[key] = spans_of(hours_in(ours.get(key, []) + spans))
        if entry.live_at is not None:
            self.live_at = entry.live_at


@dataclass(frozen=True)
class Reply:
    """`rows` maps a variable to lists of `known_at` and `time` (µs since 1970) and `value`."""

    rows: dict[str, dict[str, list[Any]]]
    origin: Origin
    entry: Ledger


def keep(cache: Path, reply: Reply) -> None:
    origin = {**asdict(reply.origin), "arrived_at": reply.origin.arrived_at.isoformat()}
    text = json.dumps({"rows": reply.rows, "origin": origin, "entry": asdict(reply.entry)})
    path = cache / _REPLIES.replace("*", f"{time.time_ns():020d}-{reply.origin.sha256[:8]}")
    write_atomically(path, gzip.compress(text.encode(), compresslevel=1))


def recall(cache: Path, settings: str) -> tuple[Ledger, list[Reply], bool]:
    """All that was fetched, the replies not yet stored, and whether other settings were dropped."""
    stored, replies = _read_ledger(cache), _read_replies(cache)
    entries = [*([stored] if stored else []), *(reply.entry for reply in replies)]
    if any(entry.settings != settings for entry in entries):
        forget(cache)
        return Ledger(settings), [], True
    ledger = Ledger(settings)
    for entry in entries:
        ledger.add(entry)
    return ledger, replies, False


def confirm_stored(cache: Path) -> None:
    """Say that the rows which `fetch_weather` returned are safe, so their replies can go."""
    if replies := _read_replies(cache):
        ledger = _read_ledger(cache) or Ledger(replies[0].entry.settings)
        for reply in replies:
            ledger.add(reply.entry)
        write_atomically(cache / _LEDGER, json.dumps(asdict(ledger)))
    _remove_replies(cache)


def forget(cache: Path) -> None:
    """Start over: the next `fetch_weather` asks for everything again."""
    (cache / _LEDGER).unlink(missing_ok=True)
    _remove_replies(cache)


def _remove_replies(cache: Path) -> None:
    for path in [*cache.glob(_REPLIES), *cache.glob(f".*{PARTIAL}")]:
        path.unlink(missing_ok=True)


def _read_ledger(cache: Path) -> Ledger | None:
    try:
        written = Ledger(**json.loads((cache / _LEDGER).read_bytes()))
        ledger = Ledger(written.settings, live_at=written.live_at and float(written.live_at))
        ledger.add(Ledger(written.settings, written.complete, written.doubted))
    except (*_DAMAGE, AttributeError):
        return None
    return ledger


def _read_replies(cache: Path) -> list[Reply]:
    """Oldest first. A damaged one is passed over, and so its hours are fetched again."""
    replies = []
    for path in sorted(cache.glob(_REPLIES)):
        try:
            saved = json.loads(gzip.decompress(path.read_bytes()))
            origin = {**saved["origin"], "arrived_at": pd.Timestamp(saved["origin"]["arrived_at"])}
            replies.append(Reply(saved["rows"], Origin(**origin), Ledger(**saved["entry"])))
        except _DAMAGE:
            continue
    return replies
