"""Add up the parts of a plant or a meter, such as inverters in rows or registers in columns."""

from dataclasses import dataclass, field, replace
from datetime import timedelta, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import FileError
from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.units import Unit
from pv_pipeline.sources.files.channels import SET_POINTS, make_channel, typical_step
from pv_pipeline.sources.files.overlaps import Rows
from pv_pipeline.sources.files.phrases import counted, quoted, utc_moment
from pv_pipeline.sources.files.timestamps.cells import DAY
from pv_pipeline.sources.source_data import Channel, SourceData, interval_means

# A part that first reports within this time was there before, and only its readings are missing.
_LATE_START = 30 * DAY
# The stored units of amounts. Others are of states, such as weather, and are averaged.
_ADDITIVE = ("kW", "kWh", "L/h")


class Term(NamedTuple):
    """One part of a sum: its value under `sum_over`, and its column. Either may be empty."""

    member: str = ""
    column: str = ""

    def __str__(self) -> str:
        return quoted(" ".join(filter(None, self)))


@dataclass
class PartCounts:
    """By variable: each UTC second from which its sum has more parts, with their number.

    A reading of all rows fills it in. A reading of only the recent rows is given it, because a
    part that has long been silent does not show in them.
    """

    by_variable: dict[str, list[tuple[int, int]]] = field(default_factory=dict)
    given: bool = False


def _on_one_grid(
    variable: str,
    terms: dict[Term, Rows],
    unit: Unit,
    source: FileSource,
    zone: tzinfo,
    notes: list[str],
) -> tuple[Channel, pd.DataFrame]:
    """The channel of the part with most rows, and a column for each part on its intervals.

    Each part is converted apart, because each has its own timestamps and counter resets.
    """

    def channel(term: Term, step: timedelta | None) -> Channel:
        own: list[str] = []
        stepped = source.model_copy(update={"step": step})
        made = make_channel(variable, terms[term], unit, stepped, zone, own)
        said[term] = [f"{term}: {note}" for note in own]
        return made

    said: dict[Term, list[str]] = {}
    longest = max(terms, key=lambda term: len(terms[term].times))
    usual = typical_step(np.diff(terms[longest].times))
    # A part with few rows, or with rows far apart, does not show the interval.
    steady = [t for t in terms if len(terms[t].times) > 12 or t == longest]
    steady = [t for t in steady if typical_step(np.diff(terms[t].times)) == usual] + [
        t for t in steady if len(set(np.diff(terms[t].times[:12]))) == 1
    ]
    made = {term: channel(term, source.step) for term in dict.fromkeys(steady)}
    step = max(each.step for each in made.values())
    for term in terms:
        if term not in made or made[term].step != step:
            made[term] = channel(term, step.to_pytimedelta())
    notes += [lines[0] for lines in said.values() if lines][:3]
    anchor, columns = made[longest].values.index[0], []
    for term in terms:
        values = made[term].values
        ends = anchor + (values.index - anchor).round(step)
        columns.append(values.set_axis(ends)[~ends.duplicated()])
    return made[longest], pd.concat(columns, axis=1, sort=True, ignore_index=True)


def _rises(seconds: np.ndarray, present: np.ndarray) -> list[tuple[int, int]]:
    """The times from which more parts report together than ever before."""
    most = np.maximum.accumulate(present)
    rises: list[tuple[int, int]] = []
    for row in np.flatnonzero(np.diff(most, prepend=0)):
        late = rises and seconds[row] - rises[-1][0] < _LATE_START
        rises.append((rises.pop()[0] if late else int(seconds[row]), int(most[row])))
    return rises


def _report(
    variable: str, table: pd.DataFrame, terms: list[Term], short: np.ndarray, data: SourceData
) -> None:
    seconds, first = epoch_seconds(table.index), int(short.argmax())
    absent = [str(terms[i]) for i in np.flatnonzero(table.iloc[first].isna())[:3]]
    data.notes.append(
        f"{variable} lacks a part in {counted(int(short.sum()), 'interval')} (first: "
        f"{', '.join(absent) or 'a part'} at {utc_moment(seconds[first])}). "
        "They are missing, because a sum without that part would be too low. If the file leaves "
        "out zeros, set `blank_is_zero: true`."
    )
    whole = seconds[~short & table.notna().any(axis=1).to_numpy()]
    if seconds[short][-1] - whole.max(initial=seconds[0]) >= DAY or not len(whole):
        recent = table[seconds > seconds[short][-1] - DAY].notna().any()
        working = [term for term, works in zip(terms, recent, strict=True) if works]
        key = "where" if working[0].member else "from"
        names = ", ".join(dict.fromkeys(quoted(term.member or term.column) for term in working))
        data.problems.append(
            f"The newest readings of {variable} lack a part, so they are not used. If that part "
            f"is gone for good, list the others in `{key}`: {names}."
        )


def summed_channel(
    variable: str,
    terms: dict[Term, Rows],
    unit: Unit,
    source: FileSource,
    zone: tzinfo,
    data: SourceData,
    counts: PartCounts,
) -> Channel:
    """Return the sum of a variable's parts. Notes and problems are added to `data`.

    An interval is missing if it has fewer parts than have reported together before. So parts may
    take turns or be replaced. Over `sum_over`, only power is added up, and weather is averaged.
    """
    if variable in SET_POINTS:
        # A set-point holds until the next one, so the parts need not be written together.
        held = pd.concat([pd.Series(r.values, r.times) for r in terms.values()], axis=1, sort=True)
        total = held.ffill().sum(axis=1, skipna=False)
        rows = Rows(total.index.to_numpy(), total.to_numpy())
        return make_channel(variable, rows, unit, source, zone, data.notes)
    like, table = _on_one_grid(variable, terms, unit, source, zone, data.notes)
    names = list(terms)
    if source.sum_over and unit.stored not in _ADDITIVE:
        means = {}
        for column in dict.fromkeys(term.column for term in names):
            cells = pd.concat(table[i] for i, term in enumerate(names) if term.column == column)
            means[Term(column=column)] = interval_means(variable, cells, cells.index)
        names, table = list(means), pd.concat(means.values(), axis=1, ignore_index=True)
    seconds, present = epoch_seconds(table.index), table.count(axis=1).to_numpy()
    if not counts.given:
        counts.by_variable[variable] = _rises(seconds, present)
        silent = [str(names[i]) for i in np.flatnonzero(table.count() == 0)]
        if silent and present.any():
            data.notes.append(
                f"{variable} is added up without {', '.join(silent[:6])}, which never reported. "
                "If such a part was running, the sum is too low."
            )
    rises = counts.by_variable.get(variable) or [(0, 0)]
    starts, numbers = np.array(rises).T
    expected = numbers[np.maximum(np.searchsorted(starts, seconds, "right") - 1, 0)]
    if (present > expected).any():
        raise FileError(f"{variable} has a new part, so all its rows must be read again.")
    for start, number in () if counts.given else rises[1:]:
        data.notes.append(
            f"{variable} is the sum of {number} parts from {utc_moment(start)} on, and of fewer "
            "before. If the plant grew then, add that under its `changes` in the site file."
        )
    if (short := (present > 0) & (present < expected)).any():
        _report(variable, table, names, short, data)
    values = table.sum(axis=1, min_count=1).mask(short)
    return replace(like, values=values.rename(variable).rename_axis("time"))
