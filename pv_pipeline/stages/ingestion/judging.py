"""Compare each new arrival with the stored values: count what it changes, and hold it if it is
wrong. An ordinary arrival's rows are handed on, so that no other file has to be read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.arrival_check import (
    Fault,
    difference,
    long_jump,
    power_house_fault,
    readings_fault,
)
from pv_pipeline.cleaning.weather_check import weather_faults
from pv_pipeline.core.errors import FileError
from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.core.glossary import GLOSSARY, is_grid_variable
from pv_pipeline.core.targets import TARGET_TRAITS
from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sites.site import Site, site_tasks
from pv_pipeline.sites.units import unit_for
from pv_pipeline.sources.files.channels import SET_POINTS
from pv_pipeline.sources.files.timestamps.cells import DAY
from pv_pipeline.sources.source_data import Channel, SourceData, WeatherChannel, merge_onto
from pv_pipeline.storage.archive.index import Listing, SourceHistory
from pv_pipeline.storage.archive.intake import arrival_id
from pv_pipeline.storage.archive.parsed import NewVersion
from pv_pipeline.storage.archive.revisions import revised

# How far ahead of this computer's clock a reading and a weather forecast may be dated.
_CLOCK_ERROR, _LONGEST_FORECAST = timedelta(hours=2), timedelta(days=100)
# Rows that lie this far ahead are set apart even if they are empty.
_FAR_DAYS = 3650
# A weather file is held if this share of a variable's values is wrong.
_BAD_WEATHER = 0.3
_NOTHING = pd.Series([], pd.DatetimeIndex([], tz="UTC").as_unit("us"), float)

# A variable, and whether it is modelled (readings) or the position of its source (weather).
Key = tuple[str, int]


@dataclass
class _Stored:
    """One channel's newest values by time, and for forecasts with issue times by both times."""

    channel: Channel
    runs: pd.Series | None = None


def _by_run(rows: pd.DataFrame) -> pd.Series:
    return rows.set_index(["known_at", "time"])["value"]


def _stored_channels(rows: pd.DataFrame, issued: set[int]) -> dict[Key, _Stored]:
    if rows.empty:
        return {}
    found, weather = {}, "known_at" in rows
    codes, variables = pd.factorize(rows["variable"])
    which = rows["source" if weather else "modelled"].to_numpy(int)
    times, values = pd.DatetimeIndex(rows["time"]), rows["value"].to_numpy()
    known = [epoch_seconds(rows["known_at"])] if weather else []
    keys = np.array([*known, epoch_seconds(times), which, codes])
    order = np.lexsort(keys)
    ends = np.flatnonzero(np.diff(keys[-2:, order]).any(axis=0)) + 1
    steps, lags = (rows[name].to_numpy() for name in ("step_seconds", "sun_lag_seconds"))
    for at in np.split(order, ends):
        newest, last = at[np.append(np.diff(keys[-3, at]) > 0, True)], at[-1]
        timing = (pd.Timedelta(seconds=int(each[last])) for each in (steps, lags))
        channel = Channel(variables[codes[last]], pd.Series(values[newest], times[newest]), *timing)
        runs = _by_run(rows.iloc[at]) if weather and which[last] in issued else None
        found[channel.variable, int(which[last])] = _Stored(channel, runs)
    return found


def _updated(old: pd.Series, new: pd.Series) -> pd.Series:
    both = pd.concat([old, new])
    if both.index.is_monotonic_increasing and both.index.is_unique:
        return both
    return both[~both.index.duplicated(keep="last")].sort_index()


def _times(values: pd.Series) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(values.index.get_level_values(-1))


def _channels(found: list[SourceData]) -> list[Channel | WeatherChannel]:
    return [*(c for data in found for c in data.channels), *(c for d in found for c in d.weather)]


def _is_measured(channel: Channel | WeatherChannel) -> bool:
    """A set-point, a modelled value or an extra column may be given for the future."""
    known = channel.variable in GLOSSARY or is_grid_variable(channel.variable)
    return known and channel.variable not in SET_POINTS and not getattr(channel, "modelled", False)


def _valued_times(channel: Channel | WeatherChannel) -> pd.DatetimeIndex:
    if isinstance(channel, WeatherChannel):
        return pd.DatetimeIndex(channel.values["time"])
    return _times(channel.values.dropna())


def channel_fault(
    site: Site, channel: Channel | WeatherChannel, new: pd.Series, stored: Channel
) -> tuple[Fault | None, bool]:
    """Return why one channel holds its arrival, if it does, and whether all of its rows may stay.

    `new` has its values on the intervals of `stored`. Of readings, only a power house's and those
    that the site forecasts are judged, so that a broken thermometer does not hold back the load.
    """
    if isinstance(channel, WeatherChannel):
        faults = weather_faults(site, [channel], {channel.variable: stored.values})
        wrong = (Fault("weather", each.reason) for each in faults if each.share >= _BAD_WEATHER)
        return next(wrong, None), not faults
    step = max(stored.step, channel.step)
    if is_grid_variable(channel.variable):
        return power_house_fault(site, channel.variable, new, stored.values.dropna(), step), True
    targets = {target for _, target in site_tasks(site)} or TARGET_TRAITS
    if channel.variable not in targets or channel.modelled:
        return None, True
    return readings_fault(site, channel.variable, new, stored.values.dropna(), step), True


@dataclass
class _Change:
    """What one channel of an arrival does to the stored one. `new` has no NaN."""

    key: Key
    channel: Channel | WeatherChannel
    new: pd.Series
    added: np.ndarray
    changed: np.ndarray
    # Whether its rows are those that reading it together with all other files would give.
    exact: bool


@dataclass
class Judge:
    """Judges one table's new arrivals in turn, each against the stored `rows` and those before it.

    `now` is the latest time that a clock here has shown. `other_plant` has, by id, the evidence
    against files that were held when their readings were judged. Afterwards, `listings` has a row
    for each arrival, and `future` the time after which its rows are held as a second arrival.
    `appended` has the new data by source, unless other files must be read to make the rows.
    """

    site: Site
    rows: pd.DataFrame
    sources: Mapping[int, FileSource]
    now: datetime
    other_plant: Mapping[str, str] = field(default_factory=dict)
    listings: dict[str, Listing] = field(default_factory=dict)
    future: dict[str, tuple[int, str]] = field(default_factory=dict)
    appended: list[tuple[int, SourceData]] | None = field(default_factory=list)

    def __post_init__(self) -> None:
        issued = {place for place, source in self.sources.items() if source.issue_time_column}
        self._stored = _stored_channels(self.rows, issued)
        # Files that come together at the start are not judged by each other: any may be wrong.
        self._established = set(self._stored)

    def judge(self, version: NewVersion, history: SourceHistory, places: list[int]) -> None:
        """List a version, and set its state. `places` are the positions of its sources."""
        first = version.arrivals[0]
        listing = self.listings[first.id] = first.listing()
        checked = all(self.site.sources[place].check_arrivals for place in places)
        try:
            found, until, future = self._read(version, history, places, checked)
        except FileError:
            self.appended = None
            return
        changes = [
            c for place, data in zip(places, found, strict=True) for c in self._compare(place, data)
        ]
        fault = self._fault(first.id, changes)
        fault = fault if checked else None
        _count(listing, changes)
        if future and future.code == "clock":
            fault = fault or Fault("clock", future.reason or "")
        if future and not fault and any(len(change.new) for change in changes):
            later = future.model_copy(update={"arrival": arrival_id(first.id, until)})
            self.listings[later.arrival] = later
            self.future[first.id] = until, later.arrival
        elif future:
            fault, until = fault or Fault("future", future.reason or ""), 0
            listing.rows_added = (listing.rows_added or 0) + (future.rows_added or 0)
            listing.first_time = listing.first_time or future.first_time
            listing.last_time = future.last_time or listing.last_time
            listing.settled = future.settled and fault.code == "future"
        listing.state = "held" if fault else "used"
        listing.code, listing.reason = fault or (None, None)
        for arrival in version.arrivals:
            arrival.state, arrival.until = listing.state, until or None
        if not fault:
            plain = version.stands_alone() and not until and not first.forgotten
            self._take(changes, found, places, listing.known_at, plain)

    def _read(
        self, version: NewVersion, history: SourceHistory, places: list[int], checked: bool
    ) -> tuple[list[SourceData], int, Listing | None]:
        """Each source's data. If some is dated in the future, the data ends at the UTC second that
        is returned, and the listing describes the rest."""
        if not version.readable:
            raise FileError("It cannot be read.")
        first, weather = version.arrivals[0], self.sources[places[0]].gives_weather
        limit = pd.Timestamp(self.now + (_LONGEST_FORECAST if weather else _CLOCK_ERROR))
        days_ahead = ((version.span() or (0, 0))[1] - limit.timestamp()) / DAY
        evidence = None
        # Rows that lie decades ahead cannot be read together with the others.
        if not checked or days_ahead < 2:
            found = version.read(first.after, None)
            channels = list(filter(_is_measured, _channels(found)))
            if not checked or not channels:
                return found, 0, None
            limit += max(channel.step for channel in channels)
            if jump := self._jump(channels, history, first.recorded_at or self.now):
                limit, evidence = min(jump[0], limit), jump[1].evidence
            elif not any((_valued_times(channel) > limit).any() for channel in channels):
                return found, 0, None
        until = int(limit.timestamp())
        later = _channels(version.read(until, None))
        measured = [each for each in later if _is_measured(each) and len(_valued_times(each))]
        if not measured and days_ahead < _FAR_DAYS:
            return version.read(first.after, None), 0, None
        future = self._future(first.listing(), measured, limit)
        future.reason = evidence or future.reason
        return version.read(first.after, until), until, future

    def _future(
        self, listing: Listing, channels: list[Channel | WeatherChannel], limit: pd.Timestamp
    ) -> Listing:
        """The listing of the values that are dated after `limit`."""
        times = pd.DatetimeIndex(_NOTHING.index.append([*map(_valued_times, channels)]))
        readings = [channel.values for channel in channels if isinstance(channel, Channel)]
        listing.state, listing.code = "held", "future"
        listing.rows_added, listing.rows_changed = len(times), 0
        # Some exports fill the rest of the month with zeros, which is worth no alert.
        listing.settled = len(readings) == len(channels) and not any(v.any() for v in readings)
        listing.reason = "Some of its rows are dated in the future, and have no values."
        if len(times):
            listing.first_time, listing.last_time = times.min(), times.max()
            listing.reason = (
                f"{len(times):,} of its values are dated in the future, up to "
                f"{times.max().tz_convert(self.site.zone):%Y-%m-%d %H:%M}. The clock of the logger "
                "or of this computer, or the source's `timezone`, may be wrong."
            )
        runs_on = readings and not listing.settled and times.min() - limit < timedelta(days=1)
        if runs_on and self._established:
            # Readings that run on past the present show a wrong clock, which all of them share.
            listing.code = "clock"
        return listing

    def _jump(
        self, channels: list[Channel | WeatherChannel], history: SourceHistory, seen: datetime
    ) -> tuple[pd.Timestamp, Fault] | None:
        ends = [self._stored[key].channel.values.index[-1] for key in self._established]
        if not ends or not history.recorded_at:
            return None
        times = pd.DatetimeIndex([latest := max(ends)]).append([*map(_valued_times, channels)])
        return long_jump(times[times >= latest].sort_values(), seen - history.recorded_at)

    def _compare(self, place: int, data: SourceData) -> list[_Change]:
        source, changes = self.sources[place], []
        for channel in _channels([data]):
            key = channel.variable, int(getattr(channel, "modelled", place))
            stored = self._stored.get(key)
            axis = stored.channel if stored else None
            timing = channel.step, channel.sun_lag
            exact = axis is not None and timing == (axis.step, axis.sun_lag)
            old = axis.values if axis else _NOTHING
            if isinstance(channel, Channel):
                values = channel.values
                if axis and not (exact := exact and _is_on_grid(values, axis)):
                    values = (
                        merge_onto(axis, [channel]).values if channel.step <= axis.step else values
                    )
                exact = exact and not len(values.index.intersection(old.index))
                new = values.dropna()
            elif source.issue_time_column:
                new = _by_run(channel.values)
                old = stored.runs if stored and stored.runs is not None else new.iloc[:0]
            else:
                new = pd.Series(channel.values["value"].to_numpy(), _valued_times(channel))
            added, changed, _ = difference(new, old)
            if source.issue_time_column or source.hindsight:
                exact = exact and bool(added.all())
            exact = exact and _needs_no_other_rows(source, channel)
            changes.append(_Change(key, channel, new, added, changed, bool(exact)))
        return changes

    def _fault(self, arrival: str, changes: list[_Change]) -> Fault | None:
        faults = []
        for change in (each for each in changes if each.key in self._established):
            stored = self._stored[change.key].channel
            fault, is_clean = channel_fault(self.site, change.channel, change.new, stored)
            change.exact = change.exact and is_clean
            faults += [fault] if fault else []
        if arrival in self.other_plant:
            return Fault("other_plant", self.other_plant[arrival])
        return next(iter(faults), None)

    def _take(
        self,
        changes: list[_Change],
        found: list[SourceData],
        places: list[int],
        known_at: datetime,
        plain: bool,
    ) -> None:
        """Add a used arrival to the stored values, and to `appended` if its rows stand alone."""
        for change in (each for each in changes if len(each.new)):
            channel, new = change.channel, change.new
            empty = Channel(channel.variable, _NOTHING, channel.step, channel.sun_lag)
            stored = self._stored.setdefault(change.key, _Stored(empty))
            if new.index.nlevels > 1:
                stored.runs = new if stored.runs is None else _updated(stored.runs, new)
                new = new.droplevel(0)
            stored.channel = replace(stored.channel, values=_updated(stored.channel.values, new))
        plain = plain and not any(data.notes or data.problems for data in found)
        if self.appended is None or not plain or not all(change.exact for change in changes):
            self.appended = None
            return
        by_channel = {id(change.channel): change for change in changes}
        for place, data in zip(places, found, strict=True):
            weather = []
            for channel in data.weather:
                change = by_channel[id(channel)]
                added = channel.values if change.added.all() else channel.values[change.added]
                weather.append(replace(channel, values=added))
                if change.changed.any():
                    weather.append(revised(channel, change.changed, known_at))
            self.appended.append((place, replace(data, weather=weather)))


def _is_on_grid(values: pd.Series, axis: Channel) -> bool:
    return not (values.index[0] - axis.values.index[0]) % axis.step


def _needs_no_other_rows(source: FileSource, channel: Channel | WeatherChannel) -> bool:
    """A counter needs the row before, and a set-point's step depends on all of its rows."""
    unit = unit_for(channel.variable, source.all_columns[channel.variable].unit)
    return unit.kind != "counter" and channel.variable not in SET_POINTS and not source.step


def _count(listing: Listing, changes: list[_Change]) -> None:
    listing.rows_added = sum(int(change.added.sum()) for change in changes)
    listing.rows_changed = sum(int(change.changed.sum()) for change in changes)
    times = [_times(change.new)[change.added | change.changed] for change in changes]
    if times := [each for each in times if len(each)]:
        listing.first_time = min(each.min() for each in times)
        listing.last_time = max(each.max() for each in times)
