"""A champion's earlier blends, kept so that a night need not forecast the last weeks again.

Calibration scores the blends of up to 45 days. A blend depends only on what was known at its issue
time, so it holds until that is corrected. A digest of each day's data shows when that has happened.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.features.history import History
from pv_pipeline.features.inputs import ForecastInputs
from pv_pipeline.features.time_axis import DAY
from pv_pipeline.features.timeline import FEATURE_HISTORY
from pv_pipeline.models.model import Prediction

_ARRAYS = ("issued", "mean", "quantiles", "tails", "days", "digests")


def _known(history: History, until: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each channel's rows that were known at `until`: times, values, and when each was judged."""
    for _, record in sorted(history.records.items()):
        seconds, values = record.seconds, record.known()
        judged = record.frame["untrusted_from"].to_numpy("M8[s]").view(np.int64)
        rows = (seconds <= until) & ~np.isnan(values)
        yield seconds[rows], values[rows], np.where(judged <= until, judged, 0)[rows].clip(0)
    for channel in history.weather:
        known_at, seconds = (epoch_seconds(channel.values[name]) for name in ("known_at", "time"))
        rows = known_at <= until
        yield seconds[rows], channel.values["value"].to_numpy(float)[rows], known_at[rows]
    for _, neighbour in sorted(history.neighbours.items()):
        yield from _known(neighbour, until)


def _daily_digests(history: History, until: int) -> tuple[np.ndarray, np.ndarray]:
    """The days since 1970 that have data, and a digest of what was known of each at `until`."""
    days, hashes = [np.empty(0, np.int64)], [np.empty(0, np.uint64)]
    for number, (seconds, values, judged) in enumerate(_known(history, until)):
        mixed = pd.util.hash_array(seconds + (number << 40))
        for column in (values.view(np.uint64), judged.view(np.uint64)):
            mixed = pd.util.hash_array(mixed ^ column)
        days.append(seconds // DAY)
        hashes.append(mixed)
    found, position = np.unique(np.concatenate(days), return_inverse=True)
    digests = np.zeros(len(found), np.uint64)
    np.add.at(digests, position, np.concatenate(hashes))
    return found, digests


@dataclass
class Hindcasts:
    """The blends of one champion. `arrays` is all that must be stored, by `RECIPE/NAME`.

    A recipe names all that a blend depends on apart from the data, such as its fallback level. Only
    the recipes that were used since it was loaded are in `renewed`.
    """

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    renewed: dict[str, np.ndarray] = field(default_factory=dict)

    def recall(
        self, recipe: str, history: History, wanted: ForecastInputs
    ) -> tuple[np.ndarray, Prediction] | None:
        """Return which of the wanted issue times have a blend that holds, and those blends."""
        if f"{recipe}/issued" not in self.arrays:
            return None
        issued, *blends, days, digests = (self.arrays[f"{recipe}/{n}"] for n in _ARRAYS)
        before = dict(zip(days, digests, strict=True))
        present = dict(zip(*_daily_digests(history, issued[-1]), strict=True))
        # The first days have left the history, and no wanted blend depends on them.
        first = (wanted.issue_seconds[0] - wanted.spec.delay) // DAY - FEATURE_HISTORY.days
        changed = [d for d in {*before, *present} if d >= first and before.get(d) != present.get(d)]
        # A blend reads the weather up to the end of its horizon.
        reach = wanted.leads * wanted.spec.step + DAY
        holds = issued < min(changed) * DAY - reach if changed else np.ones(len(issued), bool)
        _, rows, stored = np.intersect1d(wanted.issue_seconds, issued[holds], return_indices=True)
        return (rows, Prediction(*blends).take(stored)) if len(rows) else None

    def keep(self, recipe: str, history: History, issued: np.ndarray, blends: Prediction) -> None:
        """Replace a recipe's blends. `issued` are their (N,) issue times in seconds since 1970."""
        issued, rows = np.unique(issued, return_index=True)
        values = (issued, *vars(blends.take(rows)).values(), *_daily_digests(history, issued[-1]))
        self.renewed |= {f"{recipe}/{n}": each for n, each in zip(_ARRAYS, values, strict=True)}
