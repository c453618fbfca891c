"""Check weather forecasts against physical limits and the site's climate.

A wrong unit spoils a whole day although its night looks right, so most tests judge the day.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pv_pipeline.cleaning.ranges import plausible_range, qcrad_ceiling
from pv_pipeline.cleaning.track import DAY, HOUR
from pv_pipeline.core.frames import epoch_seconds, utc_times
from pv_pipeline.core.glossary import DIRECTIONS, GLOSSARY
from pv_pipeline.core.targets import traits_of
from pv_pipeline.physics.sun import sun_position
from pv_pipeline.physics.wind import SPEED_HEIGHTS
from pv_pipeline.sites.fields import format_figure
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import WeatherChannel

# Weather models overshoot a natural bound a little, as a share of the variable's range.
_OVERSHOOT = 0.05
# A day with this share of impossible values is wrong as a whole.
_SPOILED_DAY = 0.1
# A day is judged if this many hours of it are given, or this many with the sun well up.
_LEAST_HOURS, _LEAST_SUNLIT_HOURS = 12, 4
# The darkest overcast lets through more than this share of the light above the atmosphere.
_LEAST_LIGHT = 0.001
# How far a day's mean may lie beyond every value that the site has had.
_CLIMATE_MARGINS = {"temp_air": 15.0, "pressure": 80.0}
# Where it freezes, a day can stay at 0 °C, and some data sets have nothing below that.
_SUBTROPICS, _FROST_FREE = 30, 5.0
_LEAST_CLIMATE = pd.Timedelta(days=14)
# No storm holds the wind this far above the site's strongest for this long.
_WIND_FACTOR, _LONGEST_STORM = 1.5, 3 * DAY


@dataclass(frozen=True)
class WeatherFault:
    """Wrong values of one channel. `bad` masks its rows, and `reason` gives the evidence.

    The values are `impossible` by physics, or else only unlike the site's climate.
    """

    channel: WeatherChannel
    bad: np.ndarray
    impossible: bool
    reason: str

    @property
    def share(self) -> float:
        """The share of the channel's rows that are wrong, from 0 to 1."""
        return float(self.bad.mean())


class _Days:
    """A channel's rows, grouped by day in solar time and, in an archive of runs, by run."""

    def __init__(self, site: Site, channel: WeatherChannel) -> None:
        rows = channel.values
        self.step = channel.step.total_seconds()
        self.values = rows["value"].to_numpy(float)
        self.centres = epoch_seconds(rows["time"]) - round(channel.sun_lag.total_seconds())
        day = (self.centres + round(site.longitude * 240)) // DAY
        run = epoch_seconds(rows["known_at"]) * rows["time"].duplicated().any()
        self.group = np.unique(run * 2**20 + day, return_inverse=True)[1]

    def total(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of `values` over its day."""
        return np.bincount(self.group, values)[self.group]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """For each row, the mean of `values` over its day."""
        return self.total(values) / self.total(np.ones(len(values)))

    def throughout(self, mask: np.ndarray) -> np.ndarray:
        """The rows of the days on which `mask` always holds, if enough of the day is given."""
        return (self.total(~mask) == 0) & (self.total(mask) * self.step >= _LEAST_HOURS * HOUR)


def _impossible(site: Site, variable: str, days: _Days) -> Iterator[tuple[np.ndarray, str]]:
    values, traits = days.values, traits_of(variable)
    low, high = plausible_range(variable, site)
    slack = _OVERSHOOT * (high - low) if np.isfinite(high - low) else 0
    if variable in DIRECTIONS:
        low = -180
    outside = ~np.isfinite(values) | (values < low - slack) | (values > high + slack)
    yield outside | (days.mean(outside) > _SPOILED_DAY), "is beyond what is physically possible"
    if traits.has_clear_sky:
        sun = sun_position(utc_times(days.centres), site.latitude, site.longitude)
        zenith, extra = sun["zenith"].to_numpy(), sun["dni_extra"].to_numpy()
        # A provider may label an interval by either end, so a whole step and an hour are allowed.
        least = np.maximum(zenith - 15 * (days.step / HOUR + 1), 0)
        bright = values > qcrad_ceiling(variable, least, extra)
        yield days.mean(bright) > _SPOILED_DAY, "is more than the sun can give at that time"
        if traits.faults == "daylight_sensor" and days.step <= DAY / 4:
            above = np.where(zenith < 75, extra * np.cos(np.radians(zenith)), 0)
            judged = days.total(above > 0) * days.step >= _LEAST_SUNLIT_HOURS * HOUR
            dark = days.total(np.maximum(values, 0)) < _LEAST_LIGHT * days.total(above)
            yield judged & dark, "has no daylight for a whole day"
    if variable in SPEED_HEIGHTS or (variable == "temp_air" and abs(site.latitude) < _SUBTROPICS):
        yield days.throughout(values == 0), "is exactly zero for a whole day"
    if variable == "relative_humidity":
        yield days.throughout(values <= 1), "looks like a fraction, and not per cent"


def _unusual(variable: str, days: _Days, climate: pd.Series) -> Iterator[tuple[np.ndarray, str]]:
    if climate.empty or climate.index.max() - climate.index.min() < _LEAST_CLIMATE:
        return
    low, high = climate.min(), climate.max()
    why = f"is unlike this site's earlier values, {format_figure(low)} to {format_figure(high)}"
    if margin := _CLIMATE_MARGINS.get(variable):
        mean = days.mean(days.values)
        yield (mean < low - margin) | (mean > high + margin), why
    if variable == "temp_air" and low > _FROST_FREE:
        yield days.throughout(days.values == 0), why
    if variable in SPEED_HEIGHTS and np.ptp(days.centres) + days.step >= _LONGEST_STORM:
        strong = np.median(days.values) > _WIND_FACTOR * climate.quantile(0.99)
        yield np.full(len(days.values), strong), why


def _reason(site: Site, channel: WeatherChannel, bad: np.ndarray, why: str) -> str:
    rows = channel.values[bad]
    first, last = (at.tz_convert(site.zone) for at in (rows["time"].min(), rows["time"].max()))
    low, high = (format_figure(value) for value in (rows["value"].min(), rows["value"].max()))
    return (
        f"The weather's {channel.variable} {why}: it is {low} to {high} "
        f"{GLOSSARY[channel.variable].unit} from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}. "
        "Check the source's `unit` and `timezone`."
    )


def weather_faults(
    site: Site, channels: Sequence[WeatherChannel], climate: Mapping[str, pd.Series] | None = None
) -> list[WeatherFault]:
    """Find the wrong values in a site's new weather forecasts.

    `climate` has the site's earlier values by variable, indexed by time. A variable with less than
    two weeks of them is judged by physics alone. No row is in two faults.
    """
    faults = []
    for channel in channels:
        variable = channel.variable
        if variable not in GLOSSARY or channel.values.empty:
            continue
        days, found = _Days(site, channel), np.zeros(len(channel.values), bool)
        earlier = (climate or {}).get(variable, pd.Series(dtype=float))
        tests = {True: _impossible(site, variable, days), False: _unusual(variable, days, earlier)}
        for impossible, results in tests.items():
            for wrong, why in results:
                if (bad := wrong & ~found).any():
                    reason = _reason(site, channel, bad, why)
                    faults.append(WeatherFault(channel, bad, impossible, reason))
                    found |= bad
    return faults


def without_faults(
    channels: Sequence[WeatherChannel], faults: Sequence[WeatherFault]
) -> list[WeatherChannel]:
    """The channels without the rows of these faults. A channel with no row left is dropped."""
    kept = []
    for channel in channels:
        if masks := [fault.bad for fault in faults if fault.channel is channel]:
            channel = replace(channel, values=channel.values[~np.any(masks, axis=0)])
        if len(channel.values):
            kept.append(channel)
    return kept
