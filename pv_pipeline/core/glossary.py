"""The glossary: every variable, its stored unit and its meaning. Names follow pvlib."""

from typing import Literal, NamedTuple, get_args

Variable = Literal[
    "pv_power",
    "load",
    "ghi",
    "dni",
    "dhi",
    "bhi",
    "poa",
    "temp_air",
    "relative_humidity",
    "wind_speed",
    "wind_direction",
    "pressure",
    "cloud_cover",
    "cloud_cover_low",
    "cloud_cover_mid",
    "cloud_cover_high",
    "precipitation",
    "wind_speed_100m",
    "wind_direction_100m",
    "wind_power",
    "pv_limit",
    "wind_limit",
]
Target = Literal["pv_power", "wind_power", "load", "ghi", "dni", "dhi", "bhi", "poa"]


class Term(NamedTuple):
    """A variable's stored unit and its meaning."""

    unit: str
    meaning: str


GLOSSARY: dict[str, Term] = {
    "pv_power": Term("kW", "AC power of the PV plant"),
    "load": Term("kW", "electrical demand"),
    "ghi": Term("W/m2", "global horizontal irradiance"),
    "dni": Term("W/m2", "direct normal irradiance"),
    "dhi": Term("W/m2", "diffuse horizontal irradiance"),
    "bhi": Term("W/m2", "beam irradiance on the horizontal"),
    "poa": Term("W/m2", "irradiance in the plane of the array"),
    "temp_air": Term("degC", "air temperature"),
    "relative_humidity": Term("%", "relative humidity"),
    "wind_speed": Term("m/s", "wind speed"),
    "wind_direction": Term("deg", "where the wind comes from, clockwise from north"),
    "pressure": Term("hPa", "air pressure"),
    "cloud_cover": Term("%", "share of the sky under cloud"),
    "cloud_cover_low": Term("%", "share of the sky under low cloud"),
    "cloud_cover_mid": Term("%", "share of the sky under cloud at middle height"),
    "cloud_cover_high": Term("%", "share of the sky under high cloud"),
    "precipitation": Term("mm", "rain and snow in the interval"),
    "wind_speed_100m": Term("m/s", "wind speed 100 m above the ground"),
    "wind_direction_100m": Term("deg", "wind direction 100 m above the ground"),
    "wind_power": Term("kW", "AC power of the wind farm"),
    "pv_limit": Term("kW", "the operator's set-point for the PV plant"),
    "wind_limit": Term("kW", "the operator's set-point for the wind farm"),
}
TARGETS: tuple[str, ...] = get_args(Target)
IRRADIANCE = frozenset({"ghi", "dni", "dhi", "bhi", "poa"})
SOLAR = IRRADIANCE | {"pv_power"}
# Angles, which must be averaged and interpolated as vectors.
DIRECTIONS = frozenset({"wind_direction", "wind_direction_100m"})


def is_grid_variable(name: str) -> bool:
    """Return whether a variable is of a power house, and so belongs in a grid file."""
    return name in ("battery_charge", "fuel") or (name.startswith("power.") and name != "power.")
