"""Open-Meteo's replies, checked and converted to the stored units."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pv_pipeline.sources.http import InvalidReply

HOUR_SECONDS = 3600


class Quantity(NamedTuple):
    """A variable as Open-Meteo sends it.

    `units` maps each name to a factor and an offset. A value outside `bounds` counts as missing.
    """

    key: str
    units: Mapping[str, tuple[float, float]]
    bounds: tuple[float, float]


_IRRADIANCE = {"W/m²": (1, 0), "W/m2": (1, 0)}
_SPEED = {"m/s": (1, 0), "km/h": (1 / 3.6, 0), "mp/h": (0.44704, 0), "kn": (1852 / 3600, 0)}
QUANTITIES = {
    "ghi": Quantity("shortwave_radiation", _IRRADIANCE, (0, 1600)),
    "dni": Quantity("direct_normal_irradiance", _IRRADIANCE, (0, 1600)),
    "dhi": Quantity("diffuse_radiation", _IRRADIANCE, (0, 1600)),
    "temp_air": Quantity("temperature_2m", {"°C": (1, 0), "°F": (5 / 9, -160 / 9)}, (-95, 65)),
    "relative_humidity": Quantity("relative_humidity_2m", {"%": (1, 0)}, (0, 100)),
    "wind_speed": Quantity("wind_speed_10m", {**_SPEED, "mph": _SPEED["mp/h"]}, (0, 120)),
    "cloud_cover": Quantity("cloud_cover", {"%": (1, 0)}, (0, 100)),
}
# Every source fetches these. It fetches the others only as its `extra_variables`.
USUAL_VARIABLES = tuple(QUANTITIES)
# No global model keeps these in its previous runs.
CLOUD_LAYERS = ("cloud_cover_low", "cloud_cover_mid", "cloud_cover_high")
QUANTITIES |= {layer: QUANTITIES["cloud_cover"]._replace(key=layer) for layer in CLOUD_LAYERS} | {
    "precipitation": Quantity("precipitation", {"mm": (1, 0), "inch": (25.4, 0)}, (0, 500)),
    "wind_speed_100m": QUANTITIES["wind_speed"]._replace(key="wind_speed_100m"),
    "wind_direction_100m": Quantity("wind_direction_100m", {"°": (1, 0)}, (0, 360)),
}
# These describe the hour that ends at their timestamp. The others are instants.
OVER_THE_HOUR = ("ghi", "dni", "dhi", "precipitation")
# Interpolating a model's steps to hours can overshoot a bound by a little.
_OVERSHOOT = 5


class Column(NamedTuple):
    """A variable as predicted `days_before` its time; 0 stands for the current run."""

    variable: str
    days_before: int = 0

    @property
    def key(self) -> str:
        """The column's name in Open-Meteo's requests and replies."""
        suffix = f"_previous_day{self.days_before}" if self.days_before else ""
        return QUANTITIES[self.variable].key + suffix


def parse_hourly(body: bytes, columns: Iterable[Column], model: str) -> pd.DataFrame:
    """Return the columns under their keys, indexed by whole UTC hours since 1970.

    A column that is absent, or whose unit is unknown, is all NaN. `attrs["cell"]` names the
    model's grid cell and the height to which the values are adjusted, or is None.
    """
    if not body.strip():
        raise InvalidReply("it is empty")
    try:
        reply = json.loads(body)
    except (ValueError, RecursionError):
        page = body.lstrip().startswith(b"<")
        raise InvalidReply(
            "it is a web page, not data" if page else "it is cut off or is not JSON"
        ) from None
    try:
        hours = _hours(reply["hourly"]["time"], reply["utc_offset_seconds"])
        values = {column.key: _values(reply, column, model, len(hours)) for column in columns}
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise InvalidReply("it holds no hourly forecast") from None
    table = pd.DataFrame(values, index=hours)
    table.attrs["cell"] = _cell(reply)
    return table


def _cell(reply: dict[str, Any]) -> str | None:
    try:
        # Open-Meteo adjusts the temperature to the height of the place, by 0.3 K in 50 m.
        return f"{reply['latitude']:.4f} {reply['longitude']:.4f} {reply['elevation'] // 50:.0f}"
    except (KeyError, TypeError, ValueError):
        return None


def _hours(timestamps: list[Any], utc_offset_seconds: int) -> np.ndarray:
    if timestamps and isinstance(timestamps[0], str):
        local = np.array(timestamps, dtype="datetime64[s]").astype("int64")
        seconds = local - int(utc_offset_seconds)
    else:  # Unix times are UTC whatever the offset says.
        seconds = np.array(timestamps, dtype="int64")
    if not len(seconds) or (seconds % HOUR_SECONDS).any() or (np.diff(seconds) <= 0).any():
        raise InvalidReply("its times are not whole UTC hours in order")
    return seconds // HOUR_SECONDS


def _values(reply: dict[str, Any], column: Column, model: str, length: int) -> np.ndarray:
    quantity = QUANTITIES[column.variable]
    key = column.key if column.key in reply["hourly"] else f"{column.key}_{model}"
    conversion = quantity.units.get(reply["hourly_units"].get(key))
    if key not in reply["hourly"] or conversion is None:
        return np.full(length, np.nan)
    values = np.array(reply["hourly"][key], dtype=float) * conversion[0] + conversion[1]
    if values.shape != (length,):
        raise InvalidReply(f"{column.key} does not have a value for each hour")
    low, high = quantity.bounds
    plausible = (values >= low - _OVERSHOOT) & (values <= high + _OVERSHOOT)
    return np.where(plausible, np.clip(values, low, high), np.nan)
