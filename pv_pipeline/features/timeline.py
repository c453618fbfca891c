"""A site's history laid on one product's grid. Models never touch it: they get `Cases`."""

from copy import copy
from functools import cached_property

import numpy as np
import pandas as pd

from pv_pipeline.features.calendar import calendar
from pv_pipeline.features.daylight import Daylight, daylight
from pv_pipeline.features.envelope import smooth_over_day, trailing_days
from pv_pipeline.features.framing import Framing
from pv_pipeline.features.grid import DAY, grid_over, issue_times
from pv_pipeline.features.history import NEIGHBOUR, History
from pv_pipeline.features.series import (
    Series,
    clear_base,
    latest_known,
    peak_of,
    plain_series,
    solar_series,
    sun_timing,
)
from pv_pipeline.features.weather import WeatherArchive, weather_archive
from pv_pipeline.physics.clear_sky import clear_sky
from pv_pipeline.physics.sun import epoch_seconds, utc_times
from pv_pipeline.sites.variables import SOLAR

# Models may look REACH back, and the envelope there looks further. Nothing older than LOOKBACK
# affects a forecast, so a nightly run and a backtest agree although they load different spans.
REACH = pd.Timedelta(days=29)
LOOKBACK = pd.Timedelta(days=62)


class Timeline:
    """Serves issue times from `first` to `last`."""

    def __init__(
        self, history: History, framing: Framing, first: pd.Timestamp, last: pd.Timestamp
    ) -> None:
        self.history, self.framing, self.first, self.last = history, framing, first, last
        self.site = history.site.model_copy(update={"pv": framing.plant})
        self.record = history.target(framing.target, pd.Timedelta(framing.product.step))
        end = (last + framing.product.horizon).timestamp() + DAY
        self.grid = grid_over(
            (first - LOOKBACK).timestamp(), end, framing.step, framing.phase, self.site.longitude
        )
        self.peak = peak_of(framing.target, self.site) if framing.solar else framing.level
        self._inputs: dict[str, Series] = {}
        self._typical: dict[int, np.ndarray] = {}

    def issue_times(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        first, last = max(first, self.first), min(last, self.last)
        return issue_times(self.site, self.framing.product, self.framing.phase, first, last)

    @cached_property
    def target_only(self) -> "Timeline":
        # A copy keeps what is already worked out, of which the framing's inputs change nothing.
        bare = copy(self)
        bare.framing = self.framing.model_copy(update={"inputs": (), "weather": ()})
        return bare

    @cached_property
    def plain(self) -> Series:
        return plain_series(self.grid.resample(self.record), self.grid)

    @cached_property
    def daylight(self) -> Daylight:
        return daylight(self.grid, self.site, self.framing.sun_lag)

    @cached_property
    def target(self) -> Series:
        framing = self.framing
        if not framing.solar:
            return self.plain
        base = clear_base(framing.target, self.site, self.grid, (framing.sun_lag, framing.instant))
        profile = np.array(framing.profile) if framing.profile else 1.0
        return solar_series(self.plain.values, base, self.daylight, self.peak, profile)

    @cached_property
    def level(self) -> np.ndarray:
        """What load is relative to at each stamp: its mean over the last week, or four."""
        level = np.full(self.grid.size, 1.0 if self.framing.solar else self.framing.level)
        for days in () if self.framing.solar else (28, 7):
            window = pd.Series(self.plain.values).rolling(
                days * self.grid.per_day, min_periods=self.grid.per_day
            )
            mean = window.mean().abs().to_numpy()
            level = np.where(np.isnan(mean), level, np.maximum(mean, 0.05 * self.framing.level))
        return level

    def input(self, name: str) -> Series:
        """Another variable of this site, or a neighbour's target."""
        if name not in self._inputs:
            variable, history = name, self.history
            if name.startswith(NEIGHBOUR):
                variable = self.framing.target
                history = history.neighbours.get(name.removeprefix(NEIGHBOUR), History(self.site))
            record = history.records.get(variable)
            values = self.grid.resample(record)
            self._inputs[name] = plain_series(values, self.grid)
            if variable in SOLAR:
                timing = sun_timing(record, self.grid.step)
                base = clear_base(variable, history.site, self.grid, timing)
                peak = peak_of(variable, history.site)
                light = daylight(self.grid, history.site, timing[0])
                self._inputs[name] = solar_series(values, base, light, peak)
        return self._inputs[name]

    def typical(self, days: int) -> np.ndarray:
        """(day, slot): the mean index around that time of day over the `days` before."""
        if days not in self._typical:
            series = self.target
            parts = np.where(np.isnan(series.index), np.nan, [series.values, series.envelope])
            value, scale = (
                smooth_over_day(np.nansum(trailing_days(part, days), axis=-1), hours=0.5)
                for part in parts.reshape(2, -1, self.grid.per_day)
            )
            self._typical[days] = value / np.where(scale > 0, scale, np.nan)
        return self._typical[days]

    @cached_property
    def sky(self) -> pd.DataFrame:
        return clear_sky(utc_times(self.grid.seconds - self.framing.sun_lag), self.site)

    @cached_property
    def clock(self) -> dict[str, np.ndarray]:
        """Whatever is known in advance about each stamp."""
        middles = self.grid.seconds - self.grid.step // 2
        facts = calendar(utc_times(middles), self.site, with_holidays=not self.framing.solar)
        return facts | {
            "solar_hour": (middles + self.site.longitude * 240) % DAY / 3600,
            "elevation": 90 - self.sky["zenith"].to_numpy(),
        }

    @cached_property
    def last_reading(self) -> np.ndarray:
        return latest_known(self.plain.values)

    @cached_property
    def steps_missed(self) -> np.ndarray:
        """Stamps without a reading since the latest one. Night does not count for the sun."""
        due = np.cumsum(
            self.target.base > 0.05 * self.peak if self.framing.solar else self.plain.base
        )
        missed = due - due[self.last_reading]
        asleep = np.arange(self.grid.size) - self.last_reading > 2 * self.grid.per_day
        return np.where(asleep | (self.last_reading < 0), np.inf, missed)

    @cached_property
    def weather(self) -> dict[str, list[WeatherArchive]]:
        archives: dict[str, list[WeatherArchive]] = {}
        ends = self.grid.times(np.array([0, self.grid.size]))
        for channel in self.history.weather:
            rows = channel.values[channel.values["time"].between(*ends)]
            if len(rows):
                archive = weather_archive(channel, self.site, rows)
                archives.setdefault(channel.variable, []).append(archive)
        return archives

    @cached_property
    def weather_arrivals(self) -> np.ndarray:
        """When news of the variable that matters most arrived, in order, after a leading zero."""
        arrivals = [
            epoch_seconds(channel.values["known_at"])
            for channel in self.history.weather
            if channel.variable == self.key_weather
        ]
        return np.unique(np.concatenate([np.zeros(1, np.int64), *arrivals]))

    @cached_property
    def key_weather(self) -> str | None:
        sun = ("ghi", self.framing.target) if self.framing.solar else ()
        wanted = (*sun, *self.framing.weather)
        present = {channel.variable for channel in self.history.weather}
        return next((variable for variable in wanted if variable in present), None)
