"""The limits of a single reading, given the variable, the plant and the sun."""

from collections.abc import Sequence
from math import inf

import numpy as np

from pv_pipeline.cleaning.track import HOUR, Track, median_before, track_of, values_at
from pv_pipeline.core.glossary import DIRECTIONS
from pv_pipeline.core.targets import TARGET_TRAITS, traits_of
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.source_data import Channel

# Cold panels under the bright edge of a cloud do exceed their nameplate.
CAPACITY_MARGIN = 1.3
# Zeniths past which twilight has faded, and past which even a poor clock explains no light.
DARK_ZENITH = 94
DEEP_NIGHT_ZENITH = 100
# W/m², added to QCRad's ratios, which alone reject clear evenings on a sound station.
_SENSOR_ERROR = 30.0

_LARGEST_CHANGE = {"temp_air": 20.0, "pressure": 30.0}
_RANGES = {
    "temp_air": (-90.0, 60.0),
    "relative_humidity": (0.0, 100.0),
    "wind_speed": (0.0, 115.0),
    "wind_speed_100m": (0.0, 115.0),
    **dict.fromkeys(DIRECTIONS, (0.0, 360.0)),
    "pressure": (300.0, 1100.0),
    **{f"cloud_cover{layer}": (0.0, 100.0) for layer in ("", "_low", "_mid", "_high")},
    "precipitation": (0.0, 2000.0),
    # An operator may write any large number for "no limit".
    **{traits.limit: (0.0, inf) for traits in TARGET_TRAITS.values() if traits.limit},
}


def plausible_range(variable: str, site: Site) -> tuple[float, float]:
    """Bounds, both included, that every cleaned value respects. Either may be infinite.

    A plant's upper bound is that of its largest capacity. That of load is the site file's
    `load`. An extra column has no bounds.
    """
    traits = traits_of(variable)
    if plant := traits.plant_at(site):
        largest = max(each.capacity_kw for each in (plant, *plant.changes))
        return traits.floor, CAPACITY_MARGIN * largest
    if traits.faults == "demand" and site.load:
        lowest = traits.floor_at(site) if site.load.min_kw is None else site.load.min_kw
        return max(lowest, traits.floor_at(site)), site.load.max_kw or inf
    if variable in TARGET_TRAITS:
        return traits.floor_at(site), traits.highest_reading
    return _RANGES.get(variable, (-inf, inf))


def bounds(track: Track) -> tuple[float, float | np.ndarray]:
    """`plausible_range`, with a plant's upper bound following its capacity at each reading."""
    low, high = plausible_range(track.variable, track.site)
    capacity = track.traits.capacity_kw(track.site)
    return low, CAPACITY_MARGIN * capacity * track.installed if capacity else high


def offset_allowance(track: Track) -> float | np.ndarray:
    """How far from zero a sensor's offset or an inverter's standby draw can put a reading."""
    if not track.traits.plant:
        return _SENSOR_ERROR
    return 0.03 * (track.traits.capacity_kw(track.site) or inf) * track.installed


def within_range(track: Track) -> np.ndarray:
    """The readings, with those just past a natural bound set to it and impossible ones NaN."""
    low, high = bounds(track)
    below = offset_allowance(track) if track.traits.has_clear_sky or track.traits.plant else 0
    above = 5 if track.variable == "relative_humidity" else 0
    possible = np.isfinite(track.raw) & (track.raw >= low - below) & (track.raw <= high + above)
    return np.where(possible, np.clip(track.raw, low, high), np.nan)


def sensor_beside(track: Track, variable: str, channels: Sequence[Channel]) -> np.ndarray:
    """Another measured variable's mean over each interval of `track`, from no later reading.

    It is NaN where there is no possible value, and for a sensor with a longer step.
    """
    channel = next((c for c in channels if c.variable == variable and not c.modelled), None)
    if channel is None or channel.step.total_seconds() > track.step:
        return np.full(len(track), np.nan)
    other = track_of(track.site, channel, track.seconds[0] - track.step, track.seconds[-1])
    latest = other.seconds.searchsorted(track.seconds, "right") - 1
    parts = latest[:, None] - np.arange(track.step // other.step)
    return values_at(within_range(other), parts).mean(axis=1)


def sudden_weather(track: Track, values: np.ndarray) -> np.ndarray:
    """A mask of temperature or pressure that changes faster than a weather front can explain."""
    if track.variable not in _LARGEST_CHANGE:
        return np.zeros(len(track), bool)
    largest = _LARGEST_CHANGE[track.variable] * (1 + min(track.step / HOUR, 1))
    return np.abs(values - median_before(values, np.arange(1, 8))) > largest


def qcrad_ceiling(variable: str, zenith: np.ndarray, dni_extra: np.ndarray) -> np.ndarray:
    """The physically possible irradiance in W/m² (QCRad, Long and Shi 2008)."""
    height = np.maximum(np.cos(np.radians(zenith)), 0)
    match variable:
        case "ghi":
            return 1.5 * dni_extra * height**1.2 + 100
        case "dhi":
            return 0.95 * dni_extra * height**1.2 + 50
        case "bhi":
            return dni_extra * height + 50
        case "dni":
            return dni_extra
    return np.full(len(zenith), inf)


def inconsistent(track: Track, parts: dict[str, np.ndarray]) -> np.ndarray:
    """Where this component fails QCRad's closure or diffuse-ratio test against the others."""
    failed = np.zeros(len(track), bool)
    if not {"ghi", "dhi", track.variable} <= parts.keys() or track.step > HOUR:
        return failed
    ghi, dhi = parts["ghi"], parts["dhi"]
    zenith = track.sun["zenith"].to_numpy()
    # The mean of a product is not the product of the means while the sun is rising fast.
    judged = zenith < 90 - 15 * track.step / HOUR
    if track.variable != "dni":
        failed |= dhi > ghi * np.where(zenith < 75, 1.05, 1.10) + _SENSOR_ERROR
    if "dni" in parts:
        total = parts["dni"] * track.sun_height + dhi
        failed |= np.abs(ghi - total) > total * np.where(zenith < 75, 0.08, 0.15) + _SENSOR_ERROR
    return failed & judged
