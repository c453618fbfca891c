"""One variable's merged rows → a channel on one grid, in its stored unit. Times are in seconds."""

from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.core.errors import FileError
from pv_pipeline.core.targets import TARGET_TRAITS
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.units import Unit
from pv_pipeline.sources.files.limits import MAX_STEPS, MAX_YEARS
from pv_pipeline.sources.files.overlaps import Rows
from pv_pipeline.sources.files.phrases import counted, duration, utc_moment
from pv_pipeline.sources.files.timestamps.cells import DAY
from pv_pipeline.sources.files.timestamps.row_times import BEFORE_END
from pv_pipeline.sources.source_data import TOTALS, Channel, WeatherChannel, interval_means

_SIXTIETHS = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
_ROUND = np.concatenate([_SIXTIETHS, _SIXTIETHS * 60, np.array([1, 2, 3, 4, 6, 8, 12, 24]) * 3600])
_BETWEEN = np.sqrt(_ROUND * np.append(_ROUND[1:], 2 * DAY))
_STRETCH_ROWS = 20
SET_POINTS = frozenset(traits.limit for traits in TARGET_TRAITS.values() if traits.limit)
# The step for a log that has a row only when a set-point changes.
_EVENT_STEP = 60


def _classes(gaps: np.ndarray) -> np.ndarray:
    """The index of the nearest round step; one past the last for a gap of days."""
    return np.searchsorted(_BETWEEN, gaps).astype(np.int8)


def typical_step(gaps: np.ndarray) -> int | None:
    """Return the usual gap between rows in seconds, or None if no gap is positive."""
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return None
    gaps = gaps[:: len(gaps) // 200_000 | 1]
    classes = _classes(gaps)
    counts = np.bincount(classes)
    commonest = best = int(counts.argmax())
    # Where many rows are missing, the commonest gap may be two steps.
    for shorter in np.flatnonzero(counts[:commonest] >= len(gaps) / 4)[::-1]:
        if commonest == len(_ROUND) or _ROUND[commonest] / _ROUND[shorter] in (2, 3):
            best = shorter
    exact = int(np.median(gaps[classes == best]))
    if best == len(_ROUND):
        return exact
    steady = (gaps == exact).mean() > 0.5 and len(gaps) > 3
    return exact if steady and abs(exact / _ROUND[best] - 1) > 0.07 else int(_ROUND[best])


def own_steps(times: np.ndarray, usual: int, label: str) -> np.ndarray:
    """Return each row's step. It is `usual`, except in long periods with another step.

    A longer step must last most of a day, so that a night's sparse rows pass for gaps.
    """
    steps = np.full(len(times), usual, np.int32)
    gaps = np.diff(times)
    classes = _classes(gaps)
    starts = np.flatnonzero(np.diff(classes, prepend=-1))
    stops = np.append(starts[1:], len(gaps))[: len(starts)]
    other = (stops - starts >= _STRETCH_ROWS) & (classes[starts] != _classes(np.array(usual)))
    for start, stop in zip(starts[other], stops[other], strict=True):
        step = typical_step(gaps[start:stop]) or usual
        if step < usual or (step <= DAY and times[stop] - times[start] > 0.8 * DAY):
            # The row between two stretches belongs with the gap that its interval covers.
            first, last = (start, stop) if label == "start" else (start + 1, stop + 1)
            before = start == 0 or gaps[start - 1] > max(step, usual) * 1.5
            after = stop == len(gaps) or gaps[stop] > max(step, usual) * 1.5
            steps[start if before else first : stop + 1 if after else last] = step
    return steps


class Placement(NamedTuple):
    """Where each row goes, how far from that its own timestamp says it is, and the sun's lag."""

    ends: np.ndarray
    drift: np.ndarray
    sun_lag: float


def drift_allowed(step: int) -> int:
    """Return how many seconds a timestamp may be off the grid and still count as on it."""
    return min(step // 2, 59)


def _centred(offsets: np.ndarray, step: int) -> np.ndarray:
    return (offsets + step // 2) % step - step // 2


def _usual_offset(times: np.ndarray, step: int) -> int:
    """How far past a whole step most timestamps fall, within half a step; 0 if they wander."""
    offsets = times[:: len(times) // 100_000 | 1] % step
    rough = round(np.angle(np.exp(2j * np.pi * offsets / step).sum()) * step / (2 * np.pi))
    deviations = np.sort(_centred(offsets - rough, step))
    middle = deviations[len(deviations) // 2]
    steady = (np.abs(deviations - middle) <= drift_allowed(step)).mean() >= 0.5
    return int(_centred(rough + middle, step)) if steady else 0


def place(times: np.ndarray, step: int, label: str, zone: tzinfo) -> Placement:
    """Put rows on the grid. One that is a minute or more off goes to the next interval's end."""
    ends = times + int(BEFORE_END[label] * step)
    usual = _usual_offset(ends, step)
    allowed = drift_allowed(step)
    middle = int(ends[len(ends) // 2])
    clock = datetime.fromtimestamp(middle, zone).utcoffset()
    offset_seconds = int(clock.total_seconds()) if clock else 0
    lag = 0.0 if label == "instant" else step / 2
    if abs(usual) <= allowed:
        shift = -usual
    elif abs(local := int(_centred(np.array(usual + offset_seconds), step))) <= allowed:
        shift = -local
    elif label == "instant" or usual == -60:  # 10:59 is the last minute of the hour to 11:00
        shift = -usual % step
        lag += shift if label == "instant" else 0
    else:
        shift = round(usual / 60) * 60 - usual
    grid = -((usual + allowed - ends) // step) * step + usual
    return Placement(grid + shift, (ends - grid).astype(np.int32), lag)


def best_in_each(ends: np.ndarray, drift: np.ndarray, values: np.ndarray) -> np.ndarray | slice:
    """Return the rows to keep where sorted `ends` repeat: one with a value, and then the
    nearest."""
    if (np.diff(ends) > 0).all():
        return slice(None)
    order = np.lexsort((np.abs(drift), np.isnan(values), ends))
    return order[np.diff(ends[order], prepend=ends[0] - 1) > 0]


def _slight_falls(totals: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Where a meter that counts both ways runs back a little, as an inverter's does by night."""
    rises = gains[gains > 0]
    most = 0.05 * np.quantile(rises, 0.9) if len(rises) else 0
    return (gains < 0) & (-gains < np.minimum(most, np.abs(totals) / 100))


def looks_cumulative(values: np.ndarray, least_rises: int = 8) -> bool:
    """Return whether values seldom fall, as a total that is reset at most daily does."""
    known = values[~np.isnan(values)]
    moves = np.diff(known)
    rises, falls = (moves > 0).sum(), (moves < 0) & ~_slight_falls(known[1:], moves)
    # A morning's power only rises too, but then it sinks by degrees.
    gradual = (falls & (known[1:] > known[:-1] / 2)).sum()
    return bool(rises >= least_rises and falls.sum() <= rises / 6 and gradual <= rises / 20)


def _rebounds(totals: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Leaps back to the old total, after a logger wrote 0 for a meter that it could not reach."""
    rows = np.arange(len(totals))
    last_fall = np.maximum.accumulate(np.where(gains < 0, rows, 0))
    before_fall = totals[np.maximum(last_fall - 1, 0)]
    previous = totals - gains
    rising = gains[gains > 0]
    usual = np.median(rising) if len(rising) else 0
    regained = (last_fall > 0) & (previous < before_fall) & (totals >= before_fall)
    from_nothing = (previous == 0) & (gains > 1000 * usual)
    return (
        from_nothing
        | (regained & (last_fall == rows - 1) & (previous > 0))
        | (regained & (gains > 20 * usual))
    )


def interval_energy(
    ends: np.ndarray, totals: np.ndarray, step: int, variable: str, notes: list[str]
) -> np.ndarray:
    """Unknown across a reset, and after a gap, whose energy belongs to no one interval."""
    known = np.flatnonzero(~np.isnan(totals))
    gains = np.diff(totals[known], prepend=np.nan)
    slight = _slight_falls(totals[known], gains)
    falls = (gains < 0) & ~slight
    if falls.sum() > max(5, (gains > 0).sum() / 3):
        raise FileError(
            f"{variable} falls {int(falls.sum()):,} times, so it is not a counter. If each value "
            "is the energy of its interval, drop `_counter` from `unit`."
        )
    broken = falls | _rebounds(totals[known], np.where(slight, 0, gains))
    if broken.any():
        notes.append(
            f"The counter of {variable} fell back {counted(int(falls.sum()), 'time')}, "
            f"which leaves {counted(int(broken.sum()), 'interval')} unknown."
        )
    adjacent = np.diff(ends[known], prepend=ends[0]) == step
    energy = np.full(len(totals), np.nan)
    # Rounding sheds the noise that subtracting two large totals leaves.
    energy[known] = np.where(adjacent & ~broken, np.round(gains, 8), np.nan)
    return energy


def _utc(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex((seconds * 10**6).view("M8[us]"), name="time").tz_localize("UTC")


def _span(seconds: float) -> pd.Timedelta:
    return pd.Timedelta(microseconds=round(seconds * 10**6)).as_unit("us")


def _given_step(source: FileSource) -> int | None:
    return int(source.step.total_seconds()) if source.step else None


def _checked_step(step: int | None, times: np.ndarray) -> int:
    if step is None:
        raise FileError("one timestamp does not show the interval between readings. Set `step`.")
    if step > DAY:
        raise FileError(
            f"its readings are {step // DAY} days apart, and at most one day is allowed. "
            "Check `date_order`, or export shorter intervals."
        )
    first, last = times.min(), times.max()
    if last - first > MAX_YEARS * 366 * DAY or (last - first) // step > MAX_STEPS:
        raise FileError(
            f"its timestamps run from {utc_moment(first)} to {utc_moment(last)} in steps of "
            f"{duration(step)}, past the limit of {MAX_YEARS} years or {MAX_STEPS:,} steps. "
            "Correct any wrong dates, or set a longer `step`."
        )
    return step


def _converted(values: np.ndarray, unit: Unit, seconds: np.ndarray | int) -> np.ndarray:
    stored = values * unit.scale + unit.shift
    return stored if unit.kind == "level" else stored * (3600 / seconds)


def _label(source: FileSource, unit: Unit) -> str:
    """Energy is never an instant: a total read at t covers the interval that ends there."""
    return "end" if source.label == "instant" and unit.is_total else source.label


def _without_padding(rows: Rows) -> Rows:
    """A column that is filled only every few rows has a longer step than its table."""
    known = ~np.isnan(rows.values)
    if not 12 <= known.sum() <= len(known) / 2 + 1:
        return rows
    gaps = np.diff(rows.times[known])
    step = typical_step(gaps)
    sparse = step != typical_step(np.diff(rows.times)) and (gaps == step).mean() > 0.8
    return rows.take(known) if sparse else rows


def _is_counter(ends: np.ndarray, values: np.ndarray, unit: Unit) -> bool:
    """Power may rise for a whole morning, so it must also start far above zero or last days."""
    if not (unit.is_total or unit.stored == "kW") or (span := ends[-1] - ends[0]) <= DAY / 2:
        return False
    suspect = unit.is_total or span > 5 * DAY or values[0] > values[-1] / 2
    return bool(suspect and looks_cumulative(values))


def _on_own_grid(
    variable: str, rows: Rows, step: int, unit: Unit, label: str, zone: tzinfo, notes: list[str]
) -> tuple[pd.Series, float]:
    ends, drift, lag = place(rows.times, step, label, zone)
    kept = best_in_each(ends, drift, rows.values)
    ends, drift, values = ends[kept], drift[kept], rows.values[kept]
    if extra := len(rows.times) - len(ends):
        if extra > len(ends) / 4 and unit.kind == "energy":
            raise FileError(
                f"the energy of {variable} comes at irregular times, so the length of its "
                "intervals is unknown. Export it at a fixed interval, or as power."
            )
        notes.append(f"Dropped {counted(extra, 'row')} between the steps of {duration(step)}.")
    if moved := int(np.count_nonzero(drift)):
        notes.append(f"Moved {counted(moved, 'timestamp')} onto the grid of {duration(step)}.")
    if label == "instant" and lag:
        notes.append(f"Each instant stands for the interval that ends {duration(int(lag))} later.")
    seconds: np.ndarray | int = step
    if unit.kind == "counter":
        values = interval_energy(ends, values, step, variable, notes)
        slip = np.diff(drift, prepend=0)
        seconds = step + np.where(np.abs(slip) > 2 * drift_allowed(step), slip, 0)
    elif _is_counter(ends, values, unit):
        counter = f"{unit.name.removesuffix('h')}{'h' * (unit.stored == 'kW')}_counter"
        countable = unit.stored in ("kW", "L/h") and unit.name != "Ws"
        remedy = f"set `unit: {counter}`" if countable else "export it by interval"
        notes.append(f"{variable} hardly ever falls. If it is a counter, {remedy}.")
    return pd.Series(_converted(values, unit, seconds), ends, copy=False), lag


def _coarsened(
    variable: str, values: pd.Series, own: int, step: int, phase: int, label: str
) -> pd.Series:
    """Means of the longer intervals that are complete. Instants are picked, not averaged."""
    ends = -((phase - values.index.to_numpy()) // step) * step + phase
    if label == "instant":
        return values[ends == values.index]
    complete = values.groupby(ends).count() == step // own
    means = interval_means(variable, values, ends).where(complete)
    return means * (step // own) if variable in TOTALS else means


def _is_event_log(times: np.ndarray) -> bool:
    """Whether rows come at irregular times or hours apart, and so not at a logger's step."""
    gaps = np.diff(times)
    step = typical_step(gaps)
    return step is None or step > 3600 or (np.abs(gaps - step) <= step / 10).mean() < 0.5


def _event_channel(variable: str, rows: Rows, unit: Unit, step: int) -> Channel:
    """Each change goes to the interval in which it came into force. Cleaning carries it on."""
    ends = rows.times // step * step + step
    last = np.append(np.diff(ends) > 0, True)
    values = pd.Series(_converted(rows.values[last], unit, step), _utc(ends[last]), name=variable)
    return Channel(variable, values, _span(step), _span(step / 2))


def make_channel(
    variable: str, rows: Rows, unit: Unit, source: FileSource, zone: tzinfo, notes: list[str]
) -> Channel:
    """Put a variable's rows on regular UTC intervals, in its stored unit. Adds to `notes`."""
    label, given = _label(source, unit), _given_step(source)
    if variable not in SET_POINTS:
        rows = _without_padding(rows)
    elif _is_event_log(rows.times):
        step = _checked_step(given or _EVENT_STEP, rows.times)
        return _event_channel(variable, rows, unit, step)
    usual = typical_step(np.diff(rows.times))
    if given and (usual is None or (given % usual and usual > given) or len(rows.times) < 4):
        usual = given
    _checked_step(max(usual, given or 0) if usual else None, rows.times)
    assert usual is not None
    steps = own_steps(rows.times, usual, label)
    counts = pd.Series(steps).value_counts()
    covered = counts * counts.index
    step = given or int(covered.index[covered >= covered.sum() / 10].max(skipna=True))
    pieces, lag, phase = [], 0.0 if label == "instant" else step / 2, 0
    for own in sorted(counts.index, reverse=True):
        some = rows if len(counts) == 1 else rows.take(steps == own)
        many = f"{counted(len(some.times), 'row')} at steps of {duration(own)}"
        if step % own and (label != "instant" or own % step):
            notes.append(
                f"Dropped {many} among those of {duration(step)}. Set `step` to keep them."
            )
            continue
        values, own_lag = _on_own_grid(variable, some, own, unit, label, zone, notes)
        if own == step:
            lag, phase = own_lag, values.index[0] % step
        else:
            notes.append(f"Brought {many} to steps of {duration(step)}.")
            values = _coarsened(variable, values, own, step, phase, label)
        pieces.append(values)
    if not pieces:
        raise FileError(f"`step` must be a multiple of {duration(usual)}, the file's interval.")
    merged = pieces[0] if len(pieces) == 1 else pd.concat(pieces).groupby(level=0).first()
    series = pd.Series(merged.to_numpy(), _utc(merged.index.to_numpy()), name=variable)
    return Channel(variable, series, _span(step), _span(lag), source.modelled)


def known_ahead(channel: Channel, source: FileSource) -> WeatherChannel:
    """Turn a channel into forecasts that were known `source.known_ahead` before their time."""
    frame = channel.values.dropna().rename("value").reset_index()
    frame.insert(0, "known_at", frame["time"] - source.known_ahead)
    return WeatherChannel(channel.variable, frame, channel.step, channel.sun_lag, source.hindsight)


def make_issued_channel(
    variable: str, rows: Rows, unit: Unit, source: FileSource, zone: tzinfo, notes: list[str]
) -> WeatherChannel:
    """`rows` are sorted by issue and then by time."""
    assert rows.issues is not None
    label = _label(source, unit)
    gaps = np.where(np.diff(rows.issues) == 0, np.diff(rows.times), 0)
    usual = typical_step(gaps) or typical_step(np.diff(np.unique(rows.times)))
    step = _checked_step(usual or _given_step(source), rows.times)
    if _given_step(source) not in (None, step):
        raise FileError(f"its forecasts come in steps of {duration(step)}. Remove `step`.")
    ends, drift, lag = place(rows.times, step, label, zone)
    keep = ~np.isnan(rows.values)
    if label != "instant":
        # Far leads often come as means of longer intervals.
        before, after = np.append(0, gaps), np.append(gaps, 0)
        own, other = (after, before) if label == "start" else (before, after)
        longer = keep & (np.where(own > 0, own, other) > 1.5 * step) & (other != step)
        if unit.is_total:
            longer |= keep & (own > 1.5 * step)
        if longer.any():
            many = counted(int(longer.sum()), "forecast")
            notes.append(f"Dropped {many} for intervals longer than {duration(step)}.")
        keep &= ~longer
    frame = pd.DataFrame(
        {
            "known_at": _utc(rows.issues),
            "time": _utc(ends),
            "value": _converted(rows.values, unit, step),
        }
    )
    nearest_first = np.flatnonzero(keep)[np.argsort(np.abs(drift[keep]), kind="stable")]
    frame = frame.iloc[nearest_first].drop_duplicates(["known_at", "time"])
    frame = frame.sort_values(["known_at", "time"], ignore_index=True)
    return WeatherChannel(variable, frame, _span(step), _span(lag), source.hindsight)
