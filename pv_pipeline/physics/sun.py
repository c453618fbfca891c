"""The position of the sun, and the length of the day."""

from functools import cache, lru_cache

import numpy as np
import pandas as pd
from pvlib import atmosphere, clearsky, irradiance, location, spa

from pv_pipeline.core.frames import epoch_seconds, utc_times
from pv_pipeline.physics.pv import solar_value
from pv_pipeline.sites.site import Site

_DAY = 86400
_BLOCK = 256 * _DAY
_DELTA_T = 69.0

_YEAR_SECONDS = 365.2425 * 86400

_RADIUS_KM = 6371


@cache
def _almanac(block: int) -> np.ndarray:
    """For each midnight UTC: its time, the hour angle at Greenwich, the declination and the
    irradiance above the atmosphere."""
    days = np.arange(block * _BLOCK, (block + 1) * _BLOCK, _DAY, dtype=float)
    sidereal, ascension, declination = spa.solar_position(
        days, 0, 0, 0, 1013.25, 12, _DELTA_T, 0.5667, sst=True
    )
    extra = irradiance.get_extra_radiation(utc_times(days).day_of_year.to_numpy())
    return np.array([days, (sidereal - ascension) % 360, declination, extra])


def _almanac_over(seconds: np.ndarray) -> np.ndarray:
    blocks = range(seconds.min() // _BLOCK, (seconds.max() + _DAY) // _BLOCK + 1)
    return np.hstack([_almanac(block) for block in blocks])


def noon_and_daylength(
    after: np.ndarray, latitude: float, longitude: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first solar noon after each moment, and the length of that day in seconds.

    `after` and the noons are seconds since 1970. The coordinates are degrees north and east.
    """
    days, midnight_angle, declination, _ = _almanac_over(np.r_[after, after.max() + _DAY])
    hour_angle = np.interp(after, days, midnight_angle) + 360 * (after % _DAY) / _DAY + longitude
    noon = after + -hour_angle % 360 * _DAY / 360
    delta = np.radians(np.interp(noon, days, declination))
    setting = np.arccos(np.clip(-np.tan(np.radians(latitude)) * np.tan(delta), -1, 1))
    return noon, setting / np.pi * _DAY


def sun_position(times: pd.DatetimeIndex, latitude: float, longitude: float) -> pd.DataFrame:
    """True `zenith` and compass `azimuth` in degrees, and `dni_extra` in W/m².

    NREL's SPA (Reda and Andreas 2004) runs once a day and is interpolated, which stays within
    0.01° of running it at every timestamp and is what lets millions of rows be cleaned in seconds.
    """
    seconds = epoch_seconds(times)
    if not len(seconds):
        return pd.DataFrame(columns=["zenith", "azimuth", "dni_extra"], index=times, dtype=float)
    days, midnight_angle, declination, extra = _almanac_over(seconds)
    turned = 360 * (seconds % _DAY) / _DAY
    hour_angle = np.radians(np.interp(seconds, days, midnight_angle) + turned + longitude)
    delta, phi = np.radians(np.interp(seconds, days, declination)), np.radians(latitude)
    up = np.sin(phi) * np.sin(delta) + np.cos(phi) * np.cos(delta) * np.cos(hour_angle)
    south = np.cos(hour_angle) * np.sin(phi) - np.tan(delta) * np.cos(phi)
    return pd.DataFrame(
        {
            "zenith": np.degrees(np.arccos(np.clip(up, -1, 1))),
            "azimuth": (np.degrees(np.arctan2(np.sin(hour_angle), south)) + 180) % 360,
            "dni_extra": np.interp(seconds, days, extra),
        },
        index=times,
    )


@lru_cache(maxsize=4096)
def _air(latitude: float, longitude: float) -> tuple[np.ndarray, float]:
    """Monthly Linke turbidity and the altitude, from the maps that pvlib ships."""
    months = pd.date_range("2001-01-01", periods=12, freq="MS", tz="UTC")
    turbidity = clearsky.lookup_linke_turbidity(months, latitude, longitude, interp_turbidity=False)
    return turbidity.to_numpy(), float(location.lookup_altitude(latitude, longitude))


def clear_sky(times: pd.DatetimeIndex, site: Site) -> pd.DataFrame:
    """The sun's position with clear `ghi`, `dni`, `dhi` in W/m² (Ineichen and Perez 2002)."""
    sky = sun_position(times, site.latitude, site.longitude)
    monthly, map_altitude = _air(site.latitude, site.longitude)
    altitude = map_altitude if site.altitude is None else site.altitude
    day = sky["zenith"].to_numpy() < 90
    zenith = sky["zenith"].to_numpy()[day]
    month = epoch_seconds(times)[day] % _YEAR_SECONDS / _YEAR_SECONDS * 12
    airmass = atmosphere.get_absolute_airmass(
        atmosphere.get_relative_airmass(zenith), atmosphere.alt2pres(altitude)
    )
    turbidity = np.interp(month, np.arange(12) + 0.5, monthly, period=12)
    clear = clearsky.ineichen(
        zenith, airmass, turbidity, altitude, sky["dni_extra"].to_numpy()[day]
    )
    for name in ("ghi", "dni", "dhi"):
        values = np.zeros(len(times))
        values[day] = clear[name]
        sky[name] = values
    return sky


def clear_value(variable: str, times: pd.DatetimeIndex, site: Site) -> np.ndarray:
    """A solar variable at these instants under a clear sky, in its stored unit."""
    return solar_value(variable, clear_sky(times, site), site)


def distance_km(site: Site, latitude: float, longitude: float) -> float:
    """From the site to a place, along the great circle (the haversine formula)."""
    phi, other_phi = np.radians([site.latitude, latitude])
    across = np.sin(np.radians(longitude - site.longitude) / 2) ** 2
    haversine = np.sin((other_phi - phi) / 2) ** 2 + np.cos(phi) * np.cos(other_phi) * across
    return float(2 * _RADIUS_KM * np.arcsin(np.sqrt(min(haversine, 1))))
