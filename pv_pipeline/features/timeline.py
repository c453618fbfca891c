"""A site's history on one product's time axis. Models read it only through `ForecastInputs`."""

from copy import copy
from dataclasses import replace
from datetime import timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from pv_pipeline.core.frames import epoch_seconds, utc_times
from pv_pipeline.core.targets import traits_of
from pv_pipeline.features.history import NEIGHBOUR, History
from pv_pipeline.features.normalised_series import (
    Daylight,
    NormalisedSeries,
    clear_base,
    daylight,
    latest_known,
    peak_of,
    plain_series,
    smooth_over_day,
    solar_series,
    sun_timing,
    trailing_days,
)
from pv_pipeline.features.spec import FeatureSpec
from pv_pipeline.features.time_axis import DAY, axis_over, issue_times
from pv_pipeline.features.weather_archive import WeatherArchive, weather_archives
from pv_pipeline.physics.sun import clear_sky
from pv_pipeline.sites.site import Site


def calendar_arrays(
    times: pd.DatetimeIndex, site: Site, with_holidays: bool
) -> dict[str, np.ndarray]:
    """`hour`, `weekday` (Monday is 0), `month`, `day_of_year`, `holiday`, `day_off`, `offset`.

    A day off is a holiday or the country's weekend. `offset` is seconds ahead of UTC.
    """
    local = times.tz_convert(site.zone).tz_localize(None)
    dates, weekend = list(site.holidays), {5, 6}
    if with_holidays and site.country:
        import holidays

        years = range(local[0].year, local[-1].year + 1)
        public = holidays.country_holidays(site.country, subdiv=site.subdivision, years=years)
        dates, weekend = dates + list(public), public.weekend
    holiday = local.normalize().isin(pd.to_datetime(dates))
    return {
        "hour": (local.hour + local.minute / 60).to_numpy(),
        "weekday": local.day_of_week.to_numpy(),
        "month": local.month.to_numpy(),
        "day_of_year": local.day_of_year.to_numpy(),
        "holiday": holiday,
        "day_off": holiday | local.day_of_week.isin(weekend),
        "offset": (local - times.tz_localize(None)).total_seconds().to_numpy().astype(int),
    }


# Models may look MAX_LAG back, and the envelope there looks further. Nothing older than
# FEATURE_HISTORY affects a forecast, so live runs and backtests agree although their spans differ.
MAX_LAG = pd.Timedelta(days=29)
FEATURE_HISTORY = pd.Timedelta(days=62)


def longest_delay(spec: FeatureSpec, sites: list[Site]) -> timedelta:
    """How much further back than FEATURE_HISTORY late readings at these sites make a model look."""
    return max(timedelta(seconds=spec.delay), *(site.longest_delay for site in sites))


class Timeline:
    """The series that forecasts need for the issue times from `first` to `last`."""

    def __init__(
        self, history: History, spec: FeatureSpec, first: pd.Timestamp, last: pd.Timestamp
    ) -> None:
        if spec.delay_learned:
            history = replace(history, learned_delay=timedelta(seconds=spec.delay))
        # A delay that was declared after the training still hides the readings that it holds back.
        delay = max(timedelta(seconds=spec.delay), history.delay(spec.target))
        history = history.with_changes(spec.target, spec.level_changes)
        changes = tuple(history.level_changes[spec.target])
        spec = spec.model_copy(
            update={"delay": int(delay.total_seconds()), "level_changes": changes}
        )
        self.history, self.spec, self.first, self.last = history, spec, first, last
        self.site = history.site.model_copy(update={"pv": spec.plant})
        record = history.target(spec.target, pd.Timedelta(spec.product.step))
        self.record = replace(record, delay=delay) if record else None
        sites = [history.site, *(each.site for each in history.neighbours.values())]
        start = (first - FEATURE_HISTORY - longest_delay(spec, sites)).timestamp()
        end = (last + spec.product.horizon).timestamp() + DAY
        self.axis = axis_over(start, end, spec.step, spec.phase, self.site.longitude)
        self.peak = (
            spec.level if spec.traits.scale == "recent_level" else spec.traits.size(self.site)
        )
        self._inputs: dict[str, NormalisedSeries] = {}
        self._typical: dict[int, np.ndarray] = {}
        self._weather: dict[str | None, dict[str, list[WeatherArchive]]] = {}

    def issue_times(self, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
        """The product's issue times from `first` to `last` that this timeline serves."""
        first, last = max(first, self.first), min(last, self.last)
        return issue_times(self.site, self.spec.product, self.spec.phase, first, last)

    def _channel(self, name: str) -> tuple[History, str]:
        if name.startswith(NEIGHBOUR):
            return self.history.neighbour(name.removeprefix(NEIGHBOUR)), self.spec.target
        return self.history, name

    def delay_steps(self, name: str | None = None) -> int:
        """The steps until a reading of the target, or of one of `spec.inputs`, becomes known."""
        if name is None:
            return -(-self.spec.delay // self.spec.step)
        history, variable = self._channel(name)
        return -(-history.delay(variable) // self.spec.product.step)

    def _with_spec(self, **changes: object) -> "Timeline":
        # A copy keeps the cached series, which do not depend on the spec's inputs.
        bare = copy(self)
        for name in [name for name in vars(bare) if name.startswith("without_")]:
            delattr(bare, name)
        bare.spec = self.spec.model_copy(update=changes)
        return bare

    @cached_property
    def without_weather(self) -> "Timeline":
        """The same timeline, with a spec that names no weather."""
        return self._with_spec(weather=(), weather_neighbours=())

    @cached_property
    def without_inputs(self) -> "Timeline":
        """The same timeline, with a spec that names no readings but the target's."""
        return self._with_spec(inputs=())

    @property
    def target_only(self) -> "Timeline":
        """The same timeline, with a spec that names neither other readings nor weather."""
        return self.without_inputs.without_weather

    @cached_property
    def without_readings(self) -> "Timeline":
        """The same timeline, as if no reading had ever arrived."""
        bare = self._with_spec(inputs=(), metered=False)
        for name in ("plain", "target", "level", "last_reading", "steps_missed"):
            vars(bare).pop(name, None)
        bare.record, bare._typical = None, {}
        return bare

    @cached_property
    def share(self) -> np.ndarray:
        """The capacity in service at each timestamp, as a multiple of the outer `capacity_kw`."""
        return self.history.share(self.spec.target, self.axis.seconds, self.axis.step)

    @cached_property
    def plain(self) -> NormalisedSeries:
        """The target's readings on the axis, in its own unit and with a scale of 1."""
        return plain_series(self.axis.resample(self.record), self.axis)

    @cached_property
    def daylight(self) -> Daylight:
        """Solar noon and the length of daylight on each day of the axis."""
        return daylight(self.axis, self.site, self.spec.sun_lag)

    @cached_property
    def target(self) -> NormalisedSeries:
        """The target's readings, with its clear-sky scale if it has one."""
        spec = self.spec
        if not spec.traits.has_clear_sky:
            return self.plain
        base = clear_base(spec.target, self.site, self.axis, (spec.sun_lag, spec.instant))
        profile = np.array(spec.profile) if spec.profile else 1.0
        days = spec.delay // DAY if self.record else 0
        ahead = daylight(self.axis, self.site, spec.sun_lag, days) if days else None
        return solar_series(self.plain.values, base, self.daylight, self.peak, profile, ahead)

    @cached_property
    def level(self) -> np.ndarray:
        """The part of the scale that is fixed at the issue time, for each timestamp.

        It is 1 for a clear-sky scale and `peak` for a constant one. A recent level is the mean
        size of the last week's readings, or of the last four weeks' if that week has too few.
        """
        level = np.full(self.axis.size, 1.0 if self.spec.traits.has_clear_sky else self.peak)
        for days in (28, 7) if self.spec.traits.scale == "recent_level" else ():
            window = pd.Series(np.abs(self.plain.values)).rolling(
                days * self.axis.per_day, min_periods=self.axis.per_day
            )
            mean = window.mean().to_numpy()
            level = np.where(np.isnan(mean), level, np.maximum(mean, 0.05 * self.spec.level))
        return level

    def input(self, name: str) -> NormalisedSeries:
        """Another variable of this site, or a neighbour's target."""
        if name not in self._inputs:
            history, variable = self._channel(name)
            record = history.record(variable)
            values = self.axis.resample(record)
            self._inputs[name] = plain_series(values, self.axis)
            if traits_of(variable).has_clear_sky:
                timing = sun_timing(record, self.axis.step)
                base = clear_base(variable, history.site, self.axis, timing)
                peak = peak_of(variable, history.site)
                light = daylight(self.axis, history.site, timing[0])
                self._inputs[name] = solar_series(values, base, light, peak)
        return self._inputs[name]

    def typical(self, days: int) -> np.ndarray:
        """(day, slot): the mean index around that time of day over the `days` before."""
        if days not in self._typical:
            series = self.target
            parts = np.where(np.isnan(series.index), np.nan, [series.values, series.envelope])
            value, scale = (
                smooth_over_day(np.nansum(trailing_days(part, days), axis=-1), hours=0.5)
                for part in parts.reshape(2, -1, self.axis.per_day)
            )
            self._typical[days] = value / np.where(scale > 0, scale, np.nan)
        return self._typical[days]

    @cached_property
    def sky(self) -> pd.DataFrame:
        """The sun's position in degrees and the clear-sky irradiance in W/m², at each timestamp."""
        return clear_sky(utc_times(self.axis.seconds - self.spec.sun_lag), self.site)

    @cached_property
    def calendar(self) -> dict[str, np.ndarray]:
        """Whatever is known in advance about each timestamp."""
        middles = self.axis.seconds - self.axis.step // 2
        return calendar_arrays(utc_times(middles), self.site, self.spec.traits.follows_calendar) | {
            "solar_hour": (middles + self.site.longitude * 240) % DAY / 3600,
            "elevation": 90 - self.sky["zenith"].to_numpy(),
        }

    @cached_property
    def last_reading(self) -> np.ndarray:
        """For each timestamp, the position of the latest reading; -1 before the first."""
        # Readings of a plant that is out of service are no inputs, but they did arrive.
        arrived = self.history.records[self.spec.target] if self.record else None
        return latest_known(self.axis.resample(arrived))

    @cached_property
    def steps_missed(self) -> np.ndarray:
        """The steps since the latest reading. The night does not count for a solar target."""
        least = 0.05 * self.peak if self.spec.traits.has_clear_sky else 0
        due = np.cumsum(self.target.base > least)
        missed = due - due[self.last_reading]
        silent = np.arange(self.axis.size) - self.last_reading > 2 * self.axis.per_day
        return np.where(silent | (self.last_reading < 0), np.inf, missed)

    @property
    def weather(self) -> dict[str, list[WeatherArchive]]:
        """The archives of each forecast weather variable, one for each source."""
        return self.weather_at(None)

    def weather_at(self, neighbour: str | None) -> dict[str, list[WeatherArchive]]:
        """`weather` at a neighbour, or at this site for None."""
        if neighbour not in self._weather:
            history = self.history if neighbour is None else self.history.neighbour(neighbour)
            site = self.site if neighbour is None else history.site
            ends = self.axis.times(np.array([0, self.axis.size]))
            self._weather[neighbour] = weather_archives(history.weather, site, *ends)
        return self._weather[neighbour]

    @cached_property
    def weather_arrivals(self) -> np.ndarray:
        """When each forecast of `key_weather` arrived, in order, after a leading zero."""
        arrivals = [
            epoch_seconds(channel.values["known_at"])
            for channel in self.history.weather
            if channel.variable == self.key_weather
        ]
        return np.unique(np.concatenate([np.zeros(1, np.int64), *arrivals]))

    @cached_property
    def key_weather(self) -> str | None:
        """The variable whose presence decides whether a weather forecast is available, or None."""
        wanted = (*self.spec.traits.physical_weather, *self.spec.weather)
        present = {channel.variable for channel in self.history.weather}
        return next((variable for variable in wanted if variable in present), None)
