"""Give models what was known at each issue time, and nothing else.

Training, backtests and live forecasts all get their inputs from `ForecastInputs`. Shapes are N
issue times by H leads. The target comes as an *index*, value ÷ `scale`: the clear-sky index for a
solar target, and load relative to its recent level. NaN means unknown, or too dark for an index.
Where readings arrive late, everything that looks back starts at the newest reading that is known.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.core.frames import epoch_seconds, first_known, known_mean
from pv_pipeline.core.glossary import DIRECTIONS
from pv_pipeline.features.climatology import CLIMATOLOGY_SHAPE, assumed_climatology
from pv_pipeline.features.normalised_series import NormalisedSeries
from pv_pipeline.features.power_curve import curve_power, speed_deviation
from pv_pipeline.features.spec import FeatureSpec
from pv_pipeline.features.timeline import MAX_LAG, Timeline
from pv_pipeline.features.weather_archive import from_index
from pv_pipeline.physics.pv import solar_value, split_ghi
from pv_pipeline.physics.wind import SPEED_HEIGHTS, hub_speed

# Named inputs: (N,) arrays that hold for an issue time, or (N, H) arrays by lead.
Columns = dict[str, np.ndarray]

# With less of the horizon than this, models that use weather forecasts are replaced by others.
HORIZON_COVERED = 0.75
# Readings that are older than this are of no more use than none.
OLD_READINGS_DAYS = 28
# In training, the readings of `with_old_readings` are from one to this many days old.
_TRAINING_AGE_DAYS = 14
# A share of the cut-out speed. It stands for `strongest_wind` in a spec that has none.
_ASSUMED_SEEN = 0.8
_STORM_ONSET_HOURS = 2


@dataclass(frozen=True)
class ForecastInputs:
    """What was known at each of N issue times. `inputs_at` makes one."""

    _timeline: Timeline
    _at: np.ndarray
    _weather_known: np.ndarray
    relative: bool = True
    old_readings: bool = False

    def __len__(self) -> int:
        return len(self._at)

    def take(self, rows: np.ndarray | slice) -> Self:
        """The inputs of the issue times that `rows` selects."""
        return replace(self, _at=self._at[rows], _weather_known=self._weather_known[rows])

    def followed_by(self, other: Self) -> Self:
        """The inputs of these issue times, and then of those of `other` on the same timeline."""
        known = np.r_[self._weather_known, other._weather_known]
        return replace(self, _at=np.r_[self._at, other._at], _weather_known=known)

    def absolute(self) -> Self:
        """The same inputs with one constant scale, night included, in place of the usual one."""
        return replace(self, relative=False)

    def with_usual_scale(self) -> Self:
        """The same inputs with the target's own scale. This undoes `absolute`."""
        return self if self.relative else replace(self, relative=True)

    def target_only(self) -> Self:
        """The same inputs without the site's other readings, its neighbours or its weather."""
        return replace(self, _timeline=self._timeline.target_only)

    def without_weather(self) -> Self:
        """The same inputs without weather forecasts."""
        return replace(self, _timeline=self._timeline.without_weather)

    def without_readings(self) -> Self:
        """The same inputs without any readings. The scale is then the long-term one."""
        return replace(self, _timeline=self._timeline.without_readings)

    def with_old_readings(self) -> Self:
        """The same inputs with only the target's readings, up to the last before they stopped.

        Where they have not stopped, those of the last days are hidden, so that a model can train
        on this case. How many days depends only on the issue time.
        """
        return replace(self, _timeline=self._timeline.without_inputs, old_readings=True)

    @property
    def spec(self) -> FeatureSpec:
        """The feature spec of the target and product."""
        return self._timeline.spec

    @property
    def leads(self) -> int:
        """H: the number of steps in the horizon."""
        return self.spec.product.leads

    @property
    def steps_per_day(self) -> int:
        """The number of the product's steps in 24 hours."""
        return self._timeline.axis.per_day

    @property
    def peak(self) -> float:
        """A constant of the target's size: the capacity, 1000 W/m² or the usual load."""
        return self._timeline.peak

    @property
    def issue_times(self) -> pd.DatetimeIndex:
        """(N,): the issue times in UTC."""
        return self._timeline.axis.times(self._at)

    @property
    def issue_seconds(self) -> np.ndarray:
        """(N,): the issue times in seconds since 1970."""
        return self._timeline.axis.start + self._timeline.axis.step * self._at

    @cached_property
    def age(self) -> np.ndarray:
        """(N or 1, 1): the steps from the newest reading that may be used to the issue time."""
        delay = self._timeline.delay_steps()
        age = np.zeros(1, int)
        if self.old_readings:
            # The golden ratio spreads consecutive numbers evenly between 0 and 1.
            draw = self.issue_seconds // self.spec.step * 0.6180339887 % 1
            drawn = (_TRAINING_AGE_DAYS**draw * self.steps_per_day).astype(int)
            age = np.minimum(self.steps_silent(), OLD_READINGS_DAYS * self.steps_per_day)
            age = np.where(self.has_readings(), drawn, age)
        return delay + age[:, None]

    @cached_property
    def shared(self) -> dict[str, Any]:
        """A cache of derived features, so that several models need not each compute them."""
        return {}

    def steps_in(self, hours: float) -> int:
        """The number of steps that is nearest to `hours`, and at least one."""
        return max(1, round(hours * 3600 / self.spec.step))

    # Known in advance

    @cached_property
    def scale(self) -> np.ndarray:
        """(N, H): the value that an index of 1 stands for. Zero at night."""
        return self.scale_at(None)

    def scale_at(self, offsets: np.ndarray | None) -> np.ndarray:
        """(N, offsets): the scale at `offsets` steps from the issue time. None means the leads."""
        timestamps = self._timestamps(offsets)
        series = self._target
        ratio = series.ratio if series.ratio_ahead is None else series.ratio_ahead
        ratio = ratio[self._days_known, timestamps % self.steps_per_day]
        return series.base[timestamps] * ratio * self._level

    def clear_value(self, offsets: np.ndarray | None = None) -> np.ndarray:
        """(N, offsets): a solar target under a clear sky, by physics and the site file alone."""
        return self._timeline.target.base[self._timestamps(offsets)]

    @property
    def share(self) -> np.ndarray:
        """(N, H): the capacity in service. A forecast is the index times `scale` times this."""
        return self._timeline.share[self._timestamps(None)]

    @property
    def active(self) -> np.ndarray:
        """(N, H): where there is anything to forecast."""
        return self.scale > 0

    def calendar(self, name: str, offsets: np.ndarray | None = None) -> np.ndarray:
        """`hour`, `weekday`, `month`, `day_of_year`, `holiday`, `day_off`, `solar_hour` or the
        sun's `elevation`, at each lead, or at `offsets` steps from the issue time."""
        return self._timeline.calendar[name][self._timestamps(offsets)]

    def climatology(self, table: np.ndarray | None = None) -> np.ndarray:
        """(N, H, 1 + quantiles): the usual index, or an assumed one if nothing is known."""
        if table is None and self.spec.climatology:
            table = np.reshape(self.spec.climatology, CLIMATOLOGY_SHAPE)
        if table is None:
            return np.tile(
                assumed_climatology(self.spec, self._timeline.site), (len(self), self.leads, 1)
            )
        off = self.calendar("day_off") & self.spec.traits.follows_calendar
        return table[self.calendar("month") - 1, off.astype(int), self.calendar("hour").astype(int)]

    # Readings up to the issue time

    def recent(self, steps: int, channel: str | None = None) -> np.ndarray:
        """(N, steps), oldest first, of the target or one of `spec.inputs`."""
        self._check_lag(steps)
        series, level = self._channel(channel)
        return series.index[self._known(channel) + np.arange(1 - steps, 1)] / level

    def readings(self, steps: int) -> np.ndarray:
        """(N, steps), oldest first: the target in its own unit, for the outer `capacity_kw`.

        They need no scale, so they reach twice as far back as `recent`, unless they are old.
        """
        self._check_lag(steps if self.old_readings else -(-steps // 2))
        return self._timeline.plain.values[self._known() + np.arange(1 - steps, 1)]

    def recent_mean(self, steps: int, channel: str | None = None, ago: int = 0) -> np.ndarray:
        """(N,): the mean over `steps` timestamps that end `ago` steps before the newest."""
        self._check_lag(steps + ago, ago)
        series, level = self._channel(channel)
        return (series.mean_index(self._known(channel) - ago, steps) / level)[:, 0]

    def latest(self) -> np.ndarray:
        """(N,): the last known index, or NaN if it is older than MAX_LAG."""
        known = self._known()[:, 0]
        last = self._target.last_indexed[known]
        usable = (last >= 0) & (known - last <= MAX_LAG.days * self.steps_per_day)
        return np.where(usable, self._target.index[last] / self._level[:, 0], np.nan)

    def same_time(self, days: int, every: int = 1) -> np.ndarray:
        """(N, H): the index at each lead's time of day, `days` earlier.

        Where that reading is not known yet, it goes further back, `every` days at a time. A
        target that follows the calendar uses local time, and so follows changes to summer time.
        """
        self._check_lag(days * self.steps_per_day, days - 1)
        pairs = self._timestamps(None), self.steps_skipped(every), self._known()
        return self._target.index[self._earlier(*pairs, days, every)] / self._level

    def over_earlier_days(
        self, days: int, summarise: Callable[[np.ndarray, np.ndarray], Columns]
    ) -> Columns:
        """(N, H) weighted means of `same_time` from 1 to `days` days earlier.

        `summarise` gets the readings, and whether each is from the same kind of day as the lead.
        Both are (days, M), because issue times that overlap share most of their work.
        """
        self._check_lag(days * self.steps_per_day)
        day, day_off = self.steps_per_day, self._timeline.calendar["day_off"]
        pairs = self._timestamps(None), self.steps_skipped(), self._known()
        size = self._timeline.axis.size
        key = (pairs[1] // day * size + pairs[0]) * size + self._earlier(*pairs, 1)
        _, first, where = np.unique(key.ravel(), return_index=True, return_inverse=True)
        timestamps, skipped, known = (np.broadcast_to(v, key.shape).flat[first] for v in pairs)
        back = np.arange(1, days + 1)[:, None]
        readings = self._target.index[self._earlier(timestamps, skipped, known, back)]
        alike = day_off[timestamps - skipped - back * day] == day_off[timestamps]
        means, level = summarise(readings, alike), self._level
        return {name: mean[where].reshape(key.shape) / level for name, mean in means.items()}

    def steps_skipped(self, every: int = 1) -> np.ndarray:
        """(N or 1, H): how much further `same_time` goes back, to reach a reading that is known."""
        period = every * self.steps_per_day
        return (np.arange(self.leads) + self.age) // period * period

    def typical(self, days: int) -> np.ndarray:
        """(N, H): the mean clear-sky index around each lead's time of day, over recent days."""
        self._check_lag(days * self.steps_per_day)
        slots = self._timestamps(None) % self.steps_per_day
        index = self._timeline.typical(days)[self._days_known, slots]
        return index / self._timeline.level[self._known()]

    def steps_missed(self) -> np.ndarray:
        """(N,): how many readings are overdue. Infinite after two days without any."""
        return self._timeline.steps_missed[self._at - self._timeline.delay_steps()]

    def steps_silent(self) -> np.ndarray:
        """(N,): the steps from the latest reading to the latest that is due, night included."""
        due = self._at - self._timeline.delay_steps()
        return due - self._timeline.last_reading[due]

    def has_readings(self) -> np.ndarray:
        """(N,): whether the readings are current.

        They are stale once they are overdue by the horizon: at least an hour, at most a day.
        """
        longest = self.steps_in(self.spec.traits.stale_hours)
        return self.steps_missed() <= min(max(self.leads, self.steps_in(1)), longest)

    # Weather forecasts known at the issue time

    def weather_by_source(
        self, variable: str, offsets: np.ndarray | None = None, neighbour: str | None = None
    ) -> list[tuple[str, np.ndarray]]:
        """The name of each source that has a variable, and its newest forecast, as in `weather`."""
        axis = self._timeline.axis
        centres = axis.start + axis.step * self._timestamps(offsets) - self.spec.sun_lag
        return [
            (archive.source, archive.at(centres, self._weather_known[:, None], axis.step))
            for archive in self._timeline.weather_at(neighbour).get(variable, [])
        ]

    def weather(
        self, variable: str, offsets: np.ndarray | None = None, neighbour: str | None = None
    ) -> np.ndarray:
        """The newest forecast for each lead or offset, here or at a `neighbour`.

        It is the mean of those `spec.weather_sources` that have a value, or else the value of
        the source with the highest priority. Irradiance comes as a clear-sky index.
        """
        found = self.weather_by_source(variable, offsets, neighbour)
        choices = [values for _, values in reversed(found)]
        averaged = [v for source, v in found if neighbour or source in self.spec.weather_sources]
        if len(found) > 1 and averaged and variable not in DIRECTIONS:
            choices.insert(0, known_mean(np.stack(averaged), 0))
        return first_known(*choices) if found else np.full(self._timestamps(offsets).shape, np.nan)

    def wind(
        self, offsets: np.ndarray | None = None, neighbour: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The forecast speed at the hubs of this site's wind farm in m/s, and its direction in
        radians. Each comes from the greatest height that has a value."""
        farm = self.spec.traits.plant_at(self._timeline.site)
        speeds = [hub_speed(self.weather(v, offsets, neighbour), v, farm) for v in SPEED_HEIGHTS]
        angles = [
            np.arctan2(*(self.weather(f"{v}_{f}", offsets, neighbour) for f in ("sin", "cos")))
            for v in ("wind_direction_100m", "wind_direction")
        ]
        return first_known(*speeds), first_known(*angles)

    def wind_power(self, speed: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The farm's power in kW at the result of `wind`, by its learned or its generic curve."""
        farm = self.spec.traits.plant_at(self._timeline.site)
        return curve_power(self.spec.power_curve, farm, speed, direction)

    def cut_out_chance(self) -> np.ndarray:
        """(N, H): the chance that a storm stops the wind farm, where training has not shown it.

        It builds up over the first hours, because a farm that runs now does not stop at once.
        """
        farm, speed = self.spec.traits.plant_at(self._timeline.site), self.wind()[0]
        seen = self.spec.strongest_wind or _ASSUMED_SEEN * farm.cut_out
        chance = np.where(speed > seen, ndtr((speed - farm.cut_out) / speed_deviation(speed)), 0)
        ahead = np.arange(1, self.leads + 1) + self.age + self.steps_silent()[:, None]
        return chance * np.minimum(ahead / self.steps_in(_STORM_ONSET_HOURS), 1)

    def clear_ghi(self) -> np.ndarray:
        """(N, H): the global irradiance under a clear sky, in W/m²."""
        return self._timeline.sky["ghi"].to_numpy()[self._timestamps(None)]

    def weather_news(self) -> np.ndarray:
        """(N,): when the newest weather forecast became known, in seconds since 1970; else 0."""
        arrivals = self._timeline.weather_arrivals
        return arrivals[np.searchsorted(arrivals, self._weather_known, side="right") - 1]

    def has_weather(self) -> np.ndarray:
        """(N,): whether weather forecasts cover nearly all of the horizon."""
        variable = self._timeline.key_weather
        if variable is None:
            return np.zeros(len(self), bool)
        return np.isfinite(self.weather(variable)).mean(axis=1) >= HORIZON_COVERED

    def physical(self, offsets: np.ndarray | None = None) -> np.ndarray:
        """The target, in its own unit, that the weather forecast implies."""
        key = "physical" if offsets is None else f"physical at {offsets.tolist()}"
        if key not in self.shared:
            self.shared[key] = self._physical(offsets)
        return self.shared[key]

    # Private access to the timeline

    def _physical(self, offsets: np.ndarray | None) -> np.ndarray:
        timeline, timestamps = self._timeline, self._timestamps(offsets)
        if self.spec.traits.plant == "wind":
            given = self.weather(self.spec.target, offsets)
            return first_known(self.wind_power(*self.wind(offsets)), given)
        target, clear = self.spec.target, timeline.sky.iloc[timestamps.ravel()]

        def forecast(name: str) -> np.ndarray:
            index = self.weather(name, offsets).ravel()
            return from_index(index, solar_value(name, clear, timeline.site))

        if timeline.key_weather == target:
            return forecast(target).reshape(timestamps.shape)
        columns = {name: clear[name].to_numpy() for name in ("zenith", "azimuth", "dni_extra")}
        columns |= {name: forecast(name) for name in ("ghi", "dni", "dhi", "bhi")}
        columns["temp_air"] = self.weather("temp_air", offsets).ravel()
        sky = pd.DataFrame(columns, clear.index)
        return solar_value(target, split_ghi(sky), timeline.site).reshape(timestamps.shape)

    def _timestamps(self, offsets: np.ndarray | None) -> np.ndarray:
        return self._at[:, None] + (np.arange(1, self.leads + 1) if offsets is None else offsets)

    def _earlier(
        self,
        timestamps: np.ndarray,
        skipped: np.ndarray,
        known: np.ndarray,
        days: Any,
        every: int = 1,
    ) -> np.ndarray:
        """The positions that `same_time` reads."""
        earlier = timestamps - days * self.steps_per_day - skipped
        if self.spec.traits.follows_calendar:
            offset = self._timeline.calendar["offset"]
            earlier = earlier + (offset[timestamps] - offset[earlier]) // self.spec.step
        return np.where(earlier > known, earlier - every * self.steps_per_day, earlier)

    def _known(self, channel: str | None = None) -> np.ndarray:
        """(N, 1): the position of a channel's newest reading that may be used."""
        age = self.age if channel is None else self._timeline.delay_steps(channel)
        return self._at[:, None] - age

    def _check_lag(self, steps: int, ago: int = 0) -> None:
        if ago < 0 or steps < 1:
            raise ValueError("a model may not look past the issue time")
        if steps > MAX_LAG.days * self.steps_per_day:
            raise Unsuitable(f"it would look back more than {MAX_LAG.days} days. Use fewer lags.")

    def _channel(self, name: str | None) -> tuple[NormalisedSeries, np.ndarray | float]:
        return (self._target, self._level) if name is None else (self._timeline.input(name), 1.0)

    @property
    def _target(self) -> NormalisedSeries:
        return self._timeline.target if self.relative else self._timeline.plain

    @property
    def _level(self) -> np.ndarray:
        known = self._known()
        return self._timeline.level[known] if self.relative else np.full(known.shape, self.peak)

    @property
    def _days_known(self) -> np.ndarray:
        return (self._known() + 1) // self.steps_per_day


def inputs_at(
    timeline: Timeline, times: pd.DatetimeIndex, weather_known: pd.Timestamp | None = None
) -> ForecastInputs:
    """The inputs for the issue times `times`, which must lie within the timeline.

    `weather_known` lets a forecast that is made late use a weather run that was fetched since.
    """
    if len(times) and (times.min() < timeline.first or times.max() > timeline.last):
        raise ValueError("issue times lie outside the timeline")
    known = epoch_seconds(times)
    if weather_known is not None:
        known = np.full(len(times), int(weather_known.timestamp()))
    return ForecastInputs(timeline, timeline.axis.positions(times), known)
