"""Forecast inputs with their actuals, to train on or to score against."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import utc_times
from pv_pipeline.features.inputs import ForecastInputs, inputs_at
from pv_pipeline.features.timeline import Timeline

# Issue times are thinned to keep this many (issue time, lead) pairs at most.
MAX_PAIRS = 1_500_000
_HELD_OUT_EVERY = 7


@dataclass(frozen=True)
class TrainingSet:
    """Inputs for N issue times, and what was then measured.

    `actuals` is (N, H) in the target's unit, and NaN where it is left out of training. `series` is
    the same readings as one regular series that ends at the cut-off. Both are for the plant's
    outer `capacity_kw`.
    """

    inputs: ForecastInputs
    actuals: np.ndarray
    series: pd.Series

    def __len__(self) -> int:
        return len(self.inputs)

    def take(self, rows: np.ndarray | slice) -> Self:
        """The training set of the issue times that `rows` selects."""
        return replace(self, inputs=self.inputs.take(rows), actuals=self.actuals[rows])

    def sample(self, most: int) -> Self:
        """At most `most` issue times, drawn at random because a stride can follow the day."""
        return self.take(np.sort(np.random.default_rng(0).permutation(len(self))[:most]))

    @cached_property
    def usable(self) -> np.ndarray:
        """(N, H): where there is both something to forecast and a trusted actual."""
        return self.inputs.active & ~np.isnan(self.actuals)

    @cached_property
    def index(self) -> np.ndarray:
        """(N, H): what a model should predict. NaN where not usable."""
        return self.actuals / np.where(self.usable, self.inputs.scale, np.nan)

    @cached_property
    def weight(self) -> np.ndarray:
        """(N, H): turns an error in the index into one in the target's unit, up to a constant.
        Square it for a squared loss. Zero where not usable."""
        scale = np.where(self.usable, self.inputs.scale, 0)
        return scale / scale[self.usable].mean()

    def held_out(self) -> np.ndarray:
        """(N,): a mask of a seventh of the issue times, for early stopping.

        It is spread in two-day blocks, so that training keeps every season, every weekday and the
        latest days.
        """
        days = (self.inputs.issue_times[-1] - self.inputs.issue_times).days.to_numpy()
        held = (days // 2 + days // 14) % _HELD_OUT_EVERY == 3
        return held if held.any() else np.arange(len(self)) < max(1, len(self) // _HELD_OUT_EVERY)


def _at_leads(inputs: ForecastInputs, timeline: Timeline, values: np.ndarray) -> np.ndarray:
    issues = timeline.axis.positions(inputs.issue_times)
    return values[issues[:, None] + np.arange(1, inputs.leads + 1)]


def trusted_values(timeline: Timeline, until: pd.Timestamp) -> np.ndarray:
    """The readings that a model may train on at `until`, on the timeline's axis."""
    record, axis = timeline.record, timeline.axis
    values = axis.resample(record, record.trusted(until) if record else None)
    return np.where(axis.seconds <= until.timestamp() - timeline.spec.delay, values, np.nan)


def actuals_known(inputs: ForecastInputs, timeline: Timeline, until: pd.Timestamp) -> np.ndarray:
    """(N, H): the actuals that may be used at `until` to train or to choose a model."""
    return _at_leads(inputs, timeline, trusted_values(timeline, until) * timeline.share)


def actuals_on_arrival(inputs: ForecastInputs, timeline: Timeline) -> np.ndarray:
    """(N, H): each actual as it was judged at its own timestamp."""
    return _at_leads(inputs, timeline, timeline.plain.values * timeline.share)


def actuals_observed(inputs: ForecastInputs, timeline: Timeline) -> np.ndarray:
    """(N, H): the measurements to score against, judged in hindsight."""
    record = timeline.record
    values = timeline.axis.resample(record, record.observed() if record else None)
    return _at_leads(inputs, timeline, values)


def training_set_at(
    timeline: Timeline, until: pd.Timestamp, relative: bool = True, smooth: int = 1
) -> TrainingSet:
    """Everything that a model may train on at `until`.

    `smooth` is the width, in steps, of a centred moving average of the actuals. Inputs are never
    smoothed.
    """
    series = pd.Series(trusted_values(timeline, until), utc_times(timeline.axis.seconds))
    if smooth > 1:
        series = series.rolling(smooth, center=True, min_periods=1).mean().where(series.notna())
    inputs = inputs_at(timeline, timeline.issue_times(timeline.first, until))
    inputs = inputs if relative else inputs.absolute()
    if (excess := len(inputs) * inputs.leads / MAX_PAIRS) > 1:
        draws = np.random.default_rng(0).random(len(inputs))
        inputs = inputs.take(np.flatnonzero(draws < 1 / excess))
    within = (series.index >= timeline.first) & (series.index <= until)
    whole = TrainingSet(inputs, _at_leads(inputs, timeline, series.to_numpy()), series[within])
    return whole.take(np.flatnonzero(whole.usable.any(axis=1)))
