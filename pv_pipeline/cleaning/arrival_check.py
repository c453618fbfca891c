"""Whether new readings look like the same plant, in the same unit and on the same clock.

Each test compares hourly means with the stored days that are nearest in time. Zeros and stuck
values pass: they may be a real outage, and cleaning flags those that are not.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.ranges import plausible_range
from pv_pipeline.cleaning.track import HOUR
from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.core.glossary import GLOSSARY
from pv_pipeline.core.targets import traits_of
from pv_pipeline.sites.fields import format_figure as figure
from pv_pipeline.sites.site import Site

_REFERENCE_DAYS = 28
_LEAST_DAYS = 3

# Load is held if a day is this many times its usual level, or this many times below it. A storm
# or a holiday can empty a feeder for a day or two, so the bound tightens only after that.
_RISE, _FALL, _LASTING_FALL = 3.0, 8.0, 2.5
# A few hours can be an outage or a spike, so only a change of prefix (kW to MW) counts for them.
_PREFIX = 200.0
_FEW_HOURS = 6

_LEAST_SHIFT_HOURS = 3
_GOOD_FIT, _POOR_FIT = 0.85, 0.4

# Replacing less than this is a correction, whatever the new values are.
_LONG_REPLACEMENT = timedelta(hours=36)
# Mean differences, as shares of the level: as they are, and after the best change of scale.
_RECALIBRATION, _OTHER_PATTERN = 0.2, 0.08

_LONG_JUMP = timedelta(days=300)


class Fault(NamedTuple):
    """Why an arrival is held. `evidence` is a sentence with the figures."""

    code: Literal["future", "other_plant", "unit", "clock", "weather", "unreadable"]
    evidence: str


class Difference(NamedTuple):
    """Masks of the new values that the store lacks and that it has otherwise, and its values."""

    added: np.ndarray
    changed: np.ndarray
    old: np.ndarray


def difference(new: pd.Series, stored: pd.Series) -> Difference:
    """Compare new values with the stored ones that have the same index. Neither holds NaN."""
    old = stored.reindex(new.index).to_numpy(float)
    added = np.isnan(old)
    return Difference(added, ~added & ~np.isclose(new.to_numpy(), old, rtol=1e-9, atol=0), old)


def _unit(variable: str) -> str:
    if variable in GLOSSARY:
        return GLOSSARY[variable].unit
    # A charge is in % or in kWh, as its source gives it.
    return {"battery_charge": "", "fuel": "L/h"}.get(variable, "kW")


def _seconds(values: pd.Series) -> np.ndarray:
    return epoch_seconds(pd.DatetimeIndex(values.index))


def _by_day(values: pd.Series, end: int) -> tuple[np.ndarray, np.ndarray]:
    """Hourly means, shape (days, 24), for spans of 24 hours that end whole days from `end`.

    Also returns how many days after `end` each span ends. Spans without a value are left out.
    """
    hours = 23 - (end - _seconds(values)) // HOUR
    days, rows = np.unique(hours // 24, return_inverse=True)
    cells, size = rows * 24 + hours % 24, 24 * len(days)
    counts = np.bincount(cells, minlength=size)
    sums = np.bincount(cells, values.to_numpy(), size)
    return (sums / np.where(counts, counts, np.nan)).reshape(-1, 24), days


def _median(days: np.ndarray) -> np.ndarray:
    """Each hour's median over the days that have it. `np.nanmedian` takes ten times as long."""
    ordered, count = np.sort(days, axis=0), (~np.isnan(days)).sum(axis=0)
    middle = np.maximum([(count - 1) // 2, count // 2], 0)
    return np.take_along_axis(ordered, middle, axis=0).mean(axis=0)


@dataclass
class _Usual:
    """The stored days nearest to an arrival, as hourly means of shape (days, 24)."""

    site: Site
    variable: str
    days: np.ndarray

    def __post_init__(self) -> None:
        self.profile = _median(self.days)
        self.unit = _unit(self.variable)

    def fault(self, day: np.ndarray) -> Fault | None:
        """Judge 24 hourly means, of which some may be NaN."""
        running = ~np.isnan(day) & (day != 0)
        if not running.any() or (running.sum() > 1 and np.ptp(day[running]) == 0):
            return None
        return self._level_fault(day, running) or self._clock_fault(day)

    def _level_fault(self, day: np.ndarray, running: np.ndarray) -> Fault | None:
        low, high = plausible_range(self.variable, self.site)
        values, peak = day[running], np.nanmax(np.abs(self.days))
        typical, highest = float(np.median(values)), float(np.sort(values)[-_FEW_HOURS // 2 :][0])
        # A limit that the stored readings break too is a fault of the site file.
        if highest > max(high, _RISE * peak) or typical > max(high, 1.5 * peak):
            possible = f"at most {figure(high)} {self.unit} is possible"
            return self._unit_fault(highest, possible, "up to")
        if traits_of(self.variable).scale == "recent_level":
            if 0 < typical < min(low, np.nanmin(np.abs(self.days))):
                return self._unit_fault(typical, f"the least possible is {figure(low)} {self.unit}")
            enough = running.sum() >= _FEW_HOURS
            return self.demand_fault(day, *((_RISE, _FALL) if enough else (_PREFIX, _PREFIX)))
        # Snow or a calm leaves almost nothing too, but not a whole ordinary day in miniature.
        largest, working = np.abs(values).max(), self.profile > 0.2 * peak
        in_miniature = peak / 20 < 1000 * largest < 1.5 * peak and values.min() > -largest / 5
        if in_miniature and (day[working] > largest / 50).sum() >= _FEW_HOURS:
            usual = f"the stored days reach {figure(peak)} {self.unit}"
            return self._unit_fault(largest, usual, "at most")
        return None

    def demand_fault(self, day: np.ndarray, rise: float, fall: float) -> Fault | None:
        """A level that is far from the usual one at those hours, and from every stored day's."""
        hours = ~np.isnan(day) & (day != 0) & ~np.isnan(self.profile)
        if not hours.any():
            return None
        filled = np.where(np.isnan(self.days), self.profile, self.days)
        levels, level = np.abs(filled[:, hours]).mean(axis=1), np.abs(day[hours]).mean()
        if not len(levels := levels[levels > 0]):
            return None
        usual = float(np.median(levels))
        if level > max(rise * usual, 1.5 * levels.max()) or (
            level < min(usual / fall, levels.min() / 1.5)
        ):
            return self._unit_fault(level, f"{figure(usual)} {self.unit} is usual at those hours")
        return None

    def _unit_fault(self, found: float, expected: str, how: str = "about") -> Fault:
        return Fault(
            "unit",
            f"Its {self.variable} is {how} {figure(found)} {self.unit}, but {expected}. "
            "It may have another unit, or be from another plant.",
        )

    def _is_ordinary(self, day: np.ndarray) -> bool:
        """Whether the stored days share one pattern, and this day has its level and its swing.
        A storm can move the pattern too, but it does not keep those."""
        regular = np.quantile(_correlations(self.days, self.profile), 0.2) > 1.5 * _POOR_FIT
        ratios = [of(day) / (of(self.profile) or np.nan) for of in (np.nanmean, np.nanstd)]
        return bool(regular and 0.7 < ratios[0] < 1.4 and ratios[1] > 0.5)

    def _clock_fault(self, day: np.ndarray) -> Fault | None:
        if np.isnan(day).sum() > 4 or np.isnan(self.profile).any():
            return None
        shifts = np.arange(-11, 13)
        fits = _correlations(self.profile[(np.arange(24) - shifts[:, None]) % 24], day)
        shift, unshifted = int(shifts[fits.argmax()]), fits[shifts == 0][0]
        if abs(shift) < _LEAST_SHIFT_HOURS or fits.max() < _GOOD_FIT or unshifted > _POOR_FIT:
            return None
        if traits_of(self.variable).has_clear_sky:
            # Clouds can move a day's peak, but only a clock puts light into the night.
            night = np.nanmax(self.days, axis=0) < 0.02 * np.nanmax(self.days)
            lit = np.nansum(day[night]) > 0.1 * max(np.nansum(day), np.sum(self.profile) / 4)
            if not lit:
                return None
        elif not self._is_ordinary(day):
            return None
        return Fault(
            "clock",
            f"The daily pattern of its {self.variable} comes {abs(shift)} h "
            f"{'later' if shift > 0 else 'earlier'} than on the stored days (correlation "
            f"{fits.max():.2f} with that shift, and {unshifted:.2f} without). Its clock or its "
            "time zone may have changed.",
        )


def _correlations(rows: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Each row's correlation with `other`, over the hours that both have. It is 0 if undefined."""
    both = ~np.isnan(rows) & ~np.isnan(other)
    count = np.maximum(both.sum(axis=1, keepdims=True), 1)
    x, y = (np.where(both, each, 0) for each in (rows, other))
    x, y = (both * (each - each.sum(axis=1, keepdims=True) / count) for each in (x, y))
    spread = np.sqrt((x**2).sum(axis=1) * (y**2).sum(axis=1))
    return (x * y).sum(axis=1) / np.where(spread > 0, spread, np.inf)


def _usual(site: Site, variable: str, stored: pd.Series, end: int) -> _Usual | None:
    days, after = _by_day(stored, end)
    working = np.nanmax(days, axis=1, initial=-np.inf) > np.nanmin(days, axis=1, initial=np.inf)
    nearest = np.argsort(np.abs(after[working]), kind="stable")[:_REFERENCE_DAYS]
    return _Usual(site, variable, days[working][nearest]) if len(nearest) >= _LEAST_DAYS else None


def _replacement_fault(
    variable: str, new: pd.Series, old: np.ndarray, usual: _Usual | None, end: int
) -> Fault | None:
    """`new` replaces `old`. A correction keeps the pattern, or brings the values nearer to the
    usual day."""
    values = new.to_numpy()
    level = max(np.abs(old).mean(), np.abs(values).mean())
    scale = old @ values / max(old @ old, 1e-300)
    apart, unexplained = (np.abs(values - factor * old).mean() / level for factor in (1, scale))
    if (apart < _RECALIBRATION and unexplained < _OTHER_PATTERN) or np.ptp(old) == 0:
        return None
    if usual:
        expected = usual.profile[(23 - (end - _seconds(new)) // HOUR) % 24]
        before, after = (np.nansum(np.abs(each - expected)) for each in (old, values))
        if after < 0.7 * before:
            return None
    was, becomes = (f"{figure(each.mean())} {_unit(variable)}".strip() for each in (old, values))
    return Fault(
        "other_plant",
        f"It would replace {len(new):,} stored values of {variable}, with a mean of {was}, by "
        f"values with a mean of {becomes} that differ from them by {apart:.0%}. It may be from "
        "another plant, or have another unit or clock.",
    )


def readings_fault(
    site: Site, variable: str, new: pd.Series, stored: pd.Series, step: timedelta
) -> Fault | None:
    """Return why new readings of a target do not fit the stored ones, or None if they do.

    Both series are in the stored unit, without NaN, and by the UTC ends of intervals of `step`.
    `stored` should reach four weeks to each side. With under three days, only a replacement of
    stored values is judged.
    """
    added, changed, old = difference(new, stored)
    if stored.empty or not (added.any() or changed.any()):
        return None
    fresh = new[added | changed]
    end = int(_seconds(fresh)[-1])
    kept = stored.drop(new.index[changed]) if changed.any() else stored
    usual = _usual(site, variable, kept, end)
    if changed.sum() * step >= _LONG_REPLACEMENT and (
        fault := _replacement_fault(variable, new[changed], old[changed], usual, end)
    ):
        return fault
    if usual is None:
        return None
    days = _by_day(fresh, end)[0][-_REFERENCE_DAYS:]
    faults = [usual.fault(day) for day in days]
    # One odd day in a long file is left to cleaning, unless the next forecast would start from it.
    if faults[-1] or 3 * sum(map(bool, faults)) > len(faults):
        return next(filter(None, reversed(faults)))
    if traits_of(variable).scale == "recent_level" and len(days) >= _LEAST_DAYS:
        low = [usual.demand_fault(day, np.inf, _LASTING_FALL) for day in days[-_LEAST_DAYS:]]
        return low[-1] if all(low) else None
    return None


def power_house_fault(
    site: Site, variable: str, new: pd.Series, stored: pd.Series, step: timedelta
) -> Fault | None:
    """Like `readings_fault`, for a variable of a grid file. Operators may run a genset at any
    level and hour, so only a long replacement of stored values is judged."""
    _, changed, old = difference(new, stored)
    if changed.sum() * step < _LONG_REPLACEMENT:
        return None
    replacing = new[changed]
    end = int(_seconds(replacing)[-1])
    # Within the period, a wrong file leaves only zeros unchanged, and they are no usual day.
    kept = stored[(stored.index < replacing.index[0]) | (stored.index > replacing.index[-1])]
    usual = _usual(site, variable, kept, end) if len(kept) else None
    return _replacement_fault(variable, replacing, old[changed], usual, end)


def long_jump(times: pd.DatetimeIndex, waited: timedelta) -> tuple[pd.Timestamp, Fault] | None:
    """Find a gap in sorted `times` that is far longer than the time `waited` since the arrival
    before, as a wrong year makes. Returns the last time before the gap, and the fault."""
    waited = max(waited, timedelta())
    jumps = np.flatnonzero(times[1:] - times[:-1] >= _LONG_JUMP + waited)
    if not len(jumps):
        return None
    before, after = times[jumps[0]], times[jumps[0] + 1]
    return before, Fault(
        "future",
        f"Its dates jump from {before:%Y-%m-%d} to {after:%Y-%m-%d}, although the arrival before "
        f"it came only {waited.total_seconds() / HOUR:,.0f} h earlier. The year may be wrong.",
    )
