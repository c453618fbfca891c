"""Cases with their outcomes: to train on, or to score against."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pv_pipeline.features.past import Cases, cases_at
from pv_pipeline.features.timeline import Timeline

# Issue times are thinned to keep this many (issue time, lead) pairs at most.
MAX_PAIRS = 1_500_000
_HELD_OUT_EVERY = 7


@dataclass(frozen=True)
class Examples:
    """`outcomes` is (N, H) in the target's unit, NaN where it must not teach.

    `series` is the same readings as one regular series that ends at the cut-off.
    """

    cases: Cases
    outcomes: np.ndarray
    series: pd.Series

    def __len__(self) -> int:
        return len(self.cases)

    def take(self, rows: np.ndarray | slice) -> Self:
        return replace(self, cases=self.cases.take(rows), outcomes=self.outcomes[rows])

    @cached_property
    def usable(self) -> np.ndarray:
        return self.cases.active & ~np.isnan(self.outcomes)

    @cached_property
    def index(self) -> np.ndarray:
        """(N, H): what a model should predict. NaN where not usable."""
        return self.outcomes / np.where(self.usable, self.cases.scale, np.nan)

    @cached_property
    def weight(self) -> np.ndarray:
        """(N, H): turns an error in the index into one in the target's unit, up to a constant.
        Square it for a squared loss. Zero where not usable."""
        scale = np.where(self.usable, self.cases.scale, 0)
        return scale / scale[self.usable].mean()

    def held_out(self) -> np.ndarray:
        """(N,): a seventh of the cases, for early stopping. It is spread in two-day blocks so
        that training keeps every season, every weekday and the latest days."""
        days = (self.cases.issue_times[-1] - self.cases.issue_times).days.to_numpy()
        held = (days // 2 + days // 14) % _HELD_OUT_EVERY == 3
        return held if held.any() else np.arange(len(self)) < max(1, len(self) // _HELD_OUT_EVERY)


def _at_leads(cases: Cases, timeline: Timeline, values: np.ndarray) -> np.ndarray:
    issues = timeline.grid.positions(cases.issue_times)
    return values[issues[:, None] + np.arange(1, cases.leads + 1)]


def trusted_values(timeline: Timeline, until: pd.Timestamp) -> np.ndarray:
    """On the timeline's grid: the readings that could teach a model at `until`."""
    record, grid = timeline.record, timeline.grid
    values = grid.resample(record, record.trusted(until) if record else None)
    return np.where(grid.seconds <= until.timestamp(), values, np.nan)


def outcomes_known(cases: Cases, timeline: Timeline, until: pd.Timestamp) -> np.ndarray:
    """(N, H): the outcomes that may teach or choose a model at `until`."""
    return _at_leads(cases, timeline, trusted_values(timeline, until))


def outcomes_on_arrival(cases: Cases, timeline: Timeline) -> np.ndarray:
    """(N, H): each outcome as it was judged at its own stamp."""
    return _at_leads(cases, timeline, timeline.plain.values)


def outcomes_observed(cases: Cases, timeline: Timeline) -> np.ndarray:
    """(N, H): the measurements to score against, judged in hindsight."""
    record = timeline.record
    values = timeline.grid.resample(record, record.observed() if record else None)
    return _at_leads(cases, timeline, values)


def training_examples(
    timeline: Timeline, until: pd.Timestamp, relative: bool = True, smooth: int = 1
) -> Examples:
    """Everything that could teach a model at `until`. `smooth` is the width of a centred moving
    average of the outcomes; inputs are never smoothed."""
    series = pd.Series(
        trusted_values(timeline, until), timeline.grid.times(np.arange(timeline.grid.size))
    )
    if smooth > 1:
        series = series.rolling(smooth, center=True, min_periods=1).mean().where(series.notna())
    cases = cases_at(timeline, timeline.issue_times(timeline.first, until))
    cases = cases if relative else cases.absolute()
    if (excess := len(cases) * cases.leads / MAX_PAIRS) > 1:
        cases = cases.take(np.flatnonzero(np.random.default_rng(0).random(len(cases)) < 1 / excess))
    within = (series.index >= timeline.first) & (series.index <= until)
    examples = Examples(cases, _at_leads(cases, timeline, series.to_numpy()), series[within])
    return examples.take(np.flatnonzero(examples.usable.any(axis=1)))
