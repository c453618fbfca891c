"""Everything on record for a site, before any issue time limits what may be seen."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import timedelta

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.core.targets import traits_of
from pv_pipeline.physics.capacity import capacity_share
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import WeatherChannel

NEIGHBOUR = "neighbour:"
NEIGHBOUR_WEATHER = "weather_at:"
# With less of a plant in service than this, its readings say little about the whole.
_LEAST_SHARE = 0.05
# A change that was found this near to a date of the site file is taken to be the declared one.
_SAME_CHANGE_SECONDS = 14 * 86400


@dataclass(frozen=True)
class Record:
    """One cleaned variable. `frame` has the columns that `cleaning.clean` gives.

    Each reading becomes known `delay` after its timestamp.
    """

    frame: pd.DataFrame
    step: pd.Timedelta
    sun_lag: pd.Timedelta
    modelled: bool = False
    delay: timedelta = timedelta()

    @property
    def seconds(self) -> np.ndarray:
        """The end of each interval, in seconds since 1970."""
        return epoch_seconds(pd.DatetimeIndex(self.frame.index))

    def known(self) -> np.ndarray:
        """Each reading as it was judged when it arrived."""
        return self.frame["known_value"].to_numpy(float)

    def trusted(self, until: pd.Timestamp) -> np.ndarray:
        """The readings that a model may train on at `until`. The others are NaN."""
        until -= self.delay
        usable = (self.frame.index <= until) & ~(self.frame["untrusted_from"] <= until).to_numpy()
        return np.where(usable, self.known(), np.nan)

    def observed(self) -> np.ndarray:
        """The readings that forecasts are scored against: measured, never filled."""
        return self.frame["value"].where(self.frame["measured"]).to_numpy(float)

    def span(self) -> tuple[pd.Timestamp, pd.Timestamp] | None:
        """The times of the first and last readings that were accepted, or None if none was."""
        times = self.frame.index[self.frame["known_value"].notna()]
        return (times[0], times[-1]) if len(times) else None


@dataclass(frozen=True)
class History:
    """A site's readings, weather forecasts and neighbours.

    `long_term` is modelled data, such as PVGIS's, for variables that are also measured.
    `learned_delay` applies to the readings whose sources give no `delay`. `level_changes` has, by
    variable, changes that the site file does not declare: from when (seconds since 1970), and by
    which factor.
    """

    site: Site
    records: dict[str, Record] = field(default_factory=dict)
    weather: list[WeatherChannel] = field(default_factory=list)
    neighbours: dict[str, "History"] = field(default_factory=dict)
    long_term: dict[str, Record] = field(default_factory=dict)
    learned_delay: timedelta = timedelta()
    level_changes: dict[str, list[tuple[int, float]]] = field(default_factory=dict)

    def delay(self, variable: str) -> timedelta:
        """How long after their timestamp a variable's readings become known."""
        given = self.site.delay_of(variable)
        return self.learned_delay if given is None else given

    def is_live(self, variable: str) -> bool:
        """Whether new readings of a variable can be expected. That is not so for PVGIS's years."""
        record = self.records.get(variable)
        given = any(variable in source.gives_variables for source in self.site.sources)
        return record is not None and (given or not record.modelled)

    def is_declared(self, variable: str, start: int) -> bool:
        """Whether the site file has a change or an outage near `start`, in seconds since 1970."""
        if (plant := traits_of(variable).plant_at(self.site)) is None:
            return False
        dates = [each.start for each in (*plant.changes, *plant.availability)]
        return any(
            abs(self.site.moment(date).timestamp() - start) < _SAME_CHANGE_SECONDS
            for date in (*dates, *(period.until for period in plant.availability))
        )

    def with_changes(self, variable: str, changes: Iterable[tuple[int, float]]) -> "History":
        """The history with these changes as its `level_changes`, unless they are declared."""
        undeclared = [each for each in changes if not self.is_declared(variable, each[0])]
        return replace(self, level_changes={variable: undeclared})

    def share(self, variable: str, ends: np.ndarray, step: int) -> np.ndarray:
        """`capacity_share` for the intervals with these ends, with the undeclared changes too."""
        share = capacity_share(self.site, variable, ends, step)
        for start, factor in self.level_changes.get(variable, ()):
            share = np.where(ends > start, share * factor, share)
        return share

    def record(self, variable: str) -> Record | None:
        """A variable's record for the models, with its delay.

        Its known values are what the plant would have given at its outer `capacity_kw`. Models
        therefore learn one plant, however its capacity varies.
        """
        if (record := self.records.get(variable)) is None:
            return None
        share = self.share(variable, record.seconds, int(record.step.total_seconds()))
        frame = record.frame
        if (share != 1).any():
            usable = np.where(share >= _LEAST_SHARE, share, np.nan)
            frame = frame.assign(known_value=record.known() / usable)
        return replace(record, frame=frame, delay=max(record.delay, self.delay(variable)))

    def neighbour(self, site_id: str) -> "History":
        """A neighbour's history, or an empty one. It gets this site's learned delay."""
        found = self.neighbours.get(site_id, History(self.site))
        return replace(found, learned_delay=self.learned_delay)

    def target(self, variable: str, step: pd.Timedelta) -> Record | None:
        """The record to forecast, unless it is absent or too coarse for `step`."""
        record = self.record(variable)
        return record if record and record.step <= step else None
