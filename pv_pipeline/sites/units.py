"""The units a file may use for each variable, and how each becomes the stored unit."""

import re
import unicodedata
from typing import Literal, NamedTuple

from pv_pipeline.core.glossary import GLOSSARY, is_grid_variable
from pv_pipeline.sites.fields import nearest


class Unit(NamedTuple):
    """Stored value = reading × scale + shift; energy is then divided by the interval's hours."""

    name: str
    stored: str
    scale: float = 1.0
    shift: float = 0.0
    kind: Literal["level", "energy", "counter"] = "level"

    @property
    def is_total(self) -> bool:
        """Whether a value is an amount over an interval, as energy and rain are."""
        return self.kind != "level" or self.stored == "mm"


_PREFIXES = {"": 1e-3, "k": 1.0, "M": 1e3, "G": 1e6}
UNITS: dict[str, Unit] = {
    unit.name: unit
    for unit in (
        *(Unit(f"{p}W", "kW", scale) for p, scale in _PREFIXES.items()),
        *(Unit(f"{p}Wh", "kW", scale, kind="energy") for p, scale in _PREFIXES.items()),
        *(Unit(f"{p}Wh_counter", "kW", scale, kind="counter") for p, scale in _PREFIXES.items()),
        Unit("Ws", "kW", 1e-3 / 3600, kind="energy"),
        Unit("W/m2", "W/m2"),
        Unit("kW/m2", "W/m2", 1e3),
        Unit("Wh/m2", "W/m2", kind="energy"),
        Unit("kWh/m2", "W/m2", 1e3, kind="energy"),
        Unit("J/m2", "W/m2", 1 / 3600, kind="energy"),
        Unit("kJ/m2", "W/m2", 1e3 / 3600, kind="energy"),
        Unit("MJ/m2", "W/m2", 1e6 / 3600, kind="energy"),
        Unit("J/cm2", "W/m2", 1e4 / 3600, kind="energy"),
        Unit("degC", "degC"),
        Unit("degF", "degC", 5 / 9, -32 * 5 / 9),
        Unit("K", "degC", 1.0, -273.15),
        Unit("%", "%"),
        Unit("fraction", "%", 100.0),
        Unit("okta", "%", 12.5),
        Unit("m/s", "m/s"),
        Unit("km/h", "m/s", 1 / 3.6),
        Unit("mph", "m/s", 0.44704),
        Unit("knots", "m/s", 1852 / 3600),
        Unit("deg", "deg"),
        Unit("mm", "mm"),
        Unit("inches", "mm", 25.4),
        Unit("hPa", "hPa"),
        Unit("Pa", "hPa", 0.01),
        Unit("kPa", "hPa", 10.0),
        Unit("bar", "hPa", 1e3),
        Unit("mmHg", "hPa", 1.333224),
        Unit("inHg", "hPa", 33.86389),
    )
}
# The unit of an extra column, whose numbers are stored as they are written.
AS_WRITTEN = Unit("", "")
_LITRES = {"L": 1.0, "gal": 3.785411784, "m3": 1e3}
# These stand apart from `UNITS`, because a charge in kWh is a level, and because `L` in a header
# is as likely to name a phase.
_GRID_UNITS = {
    "battery_charge": [
        UNITS["%"],
        UNITS["fraction"],
        *(Unit(f"{p}Wh", "kWh", scale) for p, scale in _PREFIXES.items()),
    ],
    "fuel": [
        Unit(name + ending, "L/h", litres, kind=kind)  # type: ignore[arg-type]
        for name, litres in _LITRES.items()
        for ending, kind in {"": "energy", "_counter": "counter", "/h": "level"}.items()
    ],
}
_SPELLINGS = {name.lower(): name for name in UNITS} | {
    spelling: name
    for name, spellings in {
        "W": "watt watts vatios",
        "kW": "kilowatt kilowatts",
        "kWh": "kilowatt-hours",
        "MW": "megawatt megawatts",
        "W/m2": "wm2 wm-2 watts/m2 w/sqm",
        "Wh/m2": "whm2 whm-2",
        "degC": "c °c celsius",
        "degF": "f °f fahrenheit",
        "K": "kelvin",
        "%": "pct percent",
        "m/s": "ms ms-1 mps m/seg meters/second",
        "km/h": "kmh kph km/hr",
        "knots": "kt kn knot nudos",
        "deg": "° degree degrees grados graus gr",
        "hPa": "mbar mb",
    }.items()
    for spelling in spellings.split()
}


def find_unit(spelling: str) -> Unit | None:
    """Return the unit that `kw`, `W/m²` or `°C` stands for. `mW` is not taken for `MW`."""
    plain = unicodedata.normalize("NFKC", spelling.replace("º", "°"))
    plain = re.sub(r"[\s^*·]", "", plain)
    other = plain.startswith("mW") or plain in ("WS", "ws")  # milliwatts, and wind speed
    name = None if other else _SPELLINGS.get(plain.lower())
    return UNITS[name] if name else None


def _volume_in(spelling: str) -> str:
    """`litres`, `lts/h` or `galones_counter`, as the table spells them."""
    plain = unicodedata.normalize("NFKC", spelling).lower().replace(" ", "")
    plain = re.sub(r"^(l|lts?|lit(re|er|ro)s?)(?![a-z])", "L", plain)
    return re.sub(r"^gal(s|l?on(e?s)?)", "gal", plain).replace("/hr", "/h")


def unit_for(variable: str, spelling: str) -> Unit:
    """Return the unit with this spelling. Raises `ValueError` if it does not suit the variable."""
    # An extra column has no unit, and may well be called `fuel`.
    if variable not in GLOSSARY and not (spelling and is_grid_variable(variable)):
        return AS_WRITTEN
    stored = GLOSSARY[variable].unit if variable in GLOSSARY else "kW"
    fitting = _GRID_UNITS.get(variable) or [u for u in UNITS.values() if u.stored == stored]
    known = find_unit(spelling)
    name = known.name if known else _volume_in(spelling)
    if unit := next((unit for unit in fitting if unit.name == name), None):
        return unit
    advice = nearest(spelling, [unit.name for unit in fitting])
    raise ValueError(f"'{spelling}' is not a unit of {variable}. {advice}")
