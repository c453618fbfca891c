"""Withdraw readings from forecasts once they are known to mislead.

The first readings of a stuck meter look right when they arrive, so they have a `known_value`. A
forecast that is issued before the fault shows may use them, and no later one may.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.run_faults import DARK_SHARE
from pv_pipeline.cleaning.track import LONGEST_RUN, NEVER, last_true, next_true
from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.core.targets import traits_of
from pv_pipeline.features.history import NEIGHBOUR, History, Record
from pv_pipeline.features.spec import FeatureSpec


def withdrawn_at(record: Record, capacity_kw: float | None) -> np.ndarray:
    """For each reading, when it is withdrawn in seconds since 1970, or NEVER.

    A distrusted reading is withdrawn when its run of equal values ends in a reading that is
    refused. The zeros of a plant's long outage are true while it lasts, and are withdrawn when the
    plant works again. Neither depends on any reading after that time.
    """
    known, distrusted = record.known(), record.frame["untrusted_from"].notna().to_numpy()
    withdrawn = np.full(len(known), NEVER)
    if not len(at := np.flatnonzero(distrusted & ~np.isnan(known))):
        return withdrawn
    seconds = np.append(record.seconds, NEVER)
    found = seconds.searchsorted(epoch_seconds(record.frame["untrusted_from"].iloc[at]))
    refused = np.append(distrusted & np.isnan(known), False)
    changes = np.append(np.diff(known, prepend=np.nan) != 0, True)
    run_end = next_true(changes)[np.minimum(found + ~refused[found], len(known))]
    withdrawn[at] = np.where(refused[run_end], seconds[run_end], NEVER)
    if capacity_kw:
        working = known > DARK_SHARE * capacity_kw
        stopped, back = seconds[last_true(working)[at] + 1], seconds[next_true(working)[at]]
        over = ~working[at] & (back - stopped > LONGEST_RUN)
        ended = np.where(over, np.maximum(back, seconds[found]), NEVER)
        withdrawn[at] = np.minimum(withdrawn[at], ended)
    return withdrawn


class _Withdrawals:
    """One record's withdrawn readings, with the times at which a forecast learns of each."""

    def __init__(self, history: History, variable: str, least_delay: timedelta) -> None:
        self.record = record = history.records[variable]
        times = withdrawn_at(record, traits_of(variable).capacity_kw(history.site))
        delay = int(max(record.delay, history.delay(variable), least_delay).total_seconds())
        self.rows = np.flatnonzero(times != NEVER)
        self.arrive, self.leave = record.seconds[self.rows] + delay, times[self.rows] + delay

    def pending(self, moments: np.ndarray) -> np.ndarray:
        """For each moment, whether a reading has come that is withdrawn only later."""
        come, gone = (np.sort(t).searchsorted(moments, "right") for t in (self.arrive, self.leave))
        return come > gone

    def until(self, moment: int) -> Record:
        """The record without the readings that were withdrawn by `moment`."""
        known = self.record.known().copy()
        known[self.rows[self.leave <= moment]] = np.nan
        return replace(self.record, frame=self.record.frame.assign(known_value=known))


def judged_histories(
    history: History, spec: FeatureSpec, times: pd.DatetimeIndex
) -> Iterator[tuple[np.ndarray, History]]:
    """Groups of issue times, as positions, each with the history as it was judged at those times.

    Most issue times share one history, because a forecast reads nothing after its issue time.
    """
    timed = replace(history, learned_delay=timedelta(seconds=spec.delay * spec.delay_learned))
    found: dict[tuple[str | None, str], _Withdrawals] = {}
    for name in (spec.target, *spec.inputs):
        neighbour = name.removeprefix(NEIGHBOUR) if name.startswith(NEIGHBOUR) else None
        owner, variable = (timed.neighbour(neighbour), spec.target) if neighbour else (timed, name)
        if variable in owner.records:
            each = _Withdrawals(
                owner, variable, timedelta(seconds=spec.delay * (name == spec.target))
            )
            found |= {(neighbour, variable): each} if len(each.rows) else {}
    if not found:
        yield np.arange(len(times)), history
        return
    moments = epoch_seconds(times)
    leaving = np.unique(np.concatenate([each.leave for each in found.values()]))
    pending = np.any([each.pending(moments) for each in found.values()], axis=0)
    groups = np.where(pending, leaving.searchsorted(moments, "right"), -1)
    for group in np.unique(groups):
        rows, judged = np.flatnonzero(groups == group), history
        for (neighbour, variable), each in found.items():
            owner = judged.neighbours[neighbour] if neighbour else judged
            records = owner.records | {variable: each.until(moments[rows].max())}
            owner = replace(owner, records=records)
            judged = (
                replace(judged, neighbours=judged.neighbours | {neighbour: owner})
                if neighbour
                else owner
            )
        yield rows, judged
