"""PVGIS's planes, and its hourly series in JSON or CSV, as sent or as saved by a spreadsheet."""

import csv
import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pv_pipeline.sites.plant import Array
from pv_pipeline.sources.http import InvalidReply

SAME_TILT_DEGREES = 2
SAME_AZIMUTH_DEGREES = 5
_COMPONENTS = ["Gb(i)", "Gd(i)", "Gr(i)"]
_TABLE_HEADER = re.compile(r'\s*"?time"?\s*([,;\t])', re.IGNORECASE)
_DATA_ROW = re.compile(r'\s*"?\d')


@dataclass(frozen=True)
class Plane:
    """`tracking` is as in a site file, or `other`. Only a fixed plane has angles (compass)."""

    tracking: str = "fixed"
    tilt: float = 0.0
    azimuth: float = 180.0

    def matches(self, other: "Plane") -> bool:
        """Return whether two planes are so alike that one can be used for the other."""
        turn = abs((self.azimuth - other.azimuth + 180) % 360 - 180)
        nearly_level = max(self.tilt, other.tilt) <= SAME_TILT_DEGREES
        return (
            self.tracking == other.tracking
            and abs(self.tilt - other.tilt) <= SAME_TILT_DEGREES
            and (turn <= SAME_AZIMUTH_DEGREES or nearly_level)
        )

    def __str__(self) -> str:
        if self.tracking != "fixed":
            return f"{self.tracking.replace('_', '-')} tracker"
        return f"tilt {self.tilt:g}°, azimuth {self.azimuth:g}°" if self.tilt else "horizontal"


HORIZONTAL = Plane()


def fixed_plane(tilt: float, azimuth: float) -> Plane:
    """Return a fixed plane. Both angles are in degrees, and an azimuth of 180 is south."""
    return Plane("fixed", float(tilt), float(azimuth % 360)) if tilt else HORIZONTAL


def plane_of(array: Array) -> Plane:
    """Return the plane of an array from `physics.pv.arrays_of`."""
    if array.tracking in ("single_axis", "dual_axis"):
        return Plane(array.tracking)
    return fixed_plane(array.tilt or 0, array.azimuth or 0)


def plane_query(plane: Plane) -> dict[str, str]:
    """Return the parameters that ask PVGIS for this plane."""
    if plane.tracking == "dual_axis":
        return {"trackingtype": "2"}
    # Only the horizontal plane's beam is of use: other planes can be worked out from it.
    parts = {"components": "1"} if plane == HORIZONTAL else {}
    return {"angle": f"{plane.tilt:g}", "aspect": f"{plane.azimuth - 180:g}", **parts}


@dataclass(frozen=True)
class Series:
    """An hourly series from PVGIS. A field that the header did not give is None.

    `hours` is indexed by PVGIS's own UTC timestamps.
    Its columns are `irradiance`, `beam`, `sun_height`, `temp_air`, `wind_speed` and
    `reconstructed`, with NaN where a value or the whole column was absent.
    """

    hours: pd.DataFrame
    plane: Plane | None
    latitude: float | None
    longitude: float | None
    database: str | None
    unreadable_rows: int = 0


def parse_series(raw: bytes) -> Series:
    """Read an hourly series from PVGIS. Raises `InvalidReply` if it cannot be used."""
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        text = raw.decode("utf-16", errors="replace").strip()
    else:
        text = raw.decode("utf-8-sig", errors="replace").strip()
    if not text:
        raise InvalidReply("it is empty")
    if text.startswith("<"):
        raise InvalidReply("it is a web page, not data")
    return _from_json(text) if text.startswith("{") else _from_csv(text)


def _from_json(text: str) -> Series:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise InvalidReply("its JSON is cut off or damaged") from None
    try:
        inputs = document["inputs"]
        mounting, angles = next(iter(inputs["mounting_system"].items()))
        slope, aspect = (angles.get(key, {}).get("value") for key in ("slope", "azimuth"))
        hours, unreadable = _hours(pd.DataFrame(document["outputs"]["hourly"]))
        return Series(
            hours,
            _plane(_number(slope), _number(aspect), mounting),
            _number(inputs["location"]["latitude"]),
            _number(inputs["location"]["longitude"]),
            _database(str(inputs["meteo_data"]["radiation_db"])),
            unreadable,
        )
    except (KeyError, TypeError, ValueError, AttributeError, StopIteration):
        raise InvalidReply("it holds no hourly series") from None


def _from_csv(text: str) -> Series:
    lines = text.splitlines()
    for start, line in enumerate(lines):  # noqa: B007
        if match := _TABLE_HEADER.match(line):
            break
    else:
        raise InvalidReply("it has no header line like time,G(i),H_sun,T2m")
    table = [lines[start], *filter(_DATA_ROW.match, lines[start + 1 :])]
    try:
        names, *rows = csv.reader(table, delimiter=match[1])
    except csv.Error:
        raise InvalidReply("its table is damaged") from None
    names = ["time", *(name.strip() for name in names[1:])]
    while not names[-1]:
        names.pop()
    # A short row may end in the middle of a number, and a long one has its columns shifted.
    width = len(names)
    whole = [row[:width] for row in rows if len(row) >= width and not any(row[width:])]
    hours, unreadable = _hours(pd.DataFrame(whole, columns=names))
    header = "\n".join(lines[:start])
    slope, aspect = _header_value(header, "slope"), _header_value(header, "azimuth")
    return Series(
        hours,
        None if slope is None else _plane(_number(slope), _number(aspect)),
        _number(_header_value(header, "latitude")),
        _number(_header_value(header, "longitude")),
        _database(header),
        unreadable + len(rows) - len(whole),
    )


def _header_value(header: str, name: str) -> str | None:
    pattern = rf'^"?{name}[^:\n]*:[ \t",;]*(-?\d+(?:[.,]\d+)?)?'
    match = re.search(pattern, header, re.IGNORECASE | re.MULTILINE)
    return (match[1] or "-") if match else None


def _database(text: str) -> str | None:
    match = re.search(r"PVGIS-\w+", text)
    return match[0] if match else None


def _number(value: Any) -> float | None:
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def _plane(slope: float | None, aspect: float | None, mounting: str | None = None) -> Plane:
    """A CSV does not name its mounting: an angle that moves is written as a dash."""
    if mounting in (None, "fixed") and slope is not None and aspect is not None:
        return fixed_plane(slope, aspect + 180)
    if mounting == "two_axis" or (mounting is None and slope is None and aspect is None):
        return Plane("dual_axis")
    return Plane("single_axis" if not slope and mounting != "vertical_axis" else "other")


def _hours(table: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """The table under our names, and how many of its rows had no valid timestamp."""
    table = table.loc[:, ~table.columns.duplicated()]

    def numbers(name: str) -> pd.Series:
        column = table[name] if name in table else pd.Series(np.nan, table.index)
        if not pd.api.types.is_numeric_dtype(column):
            column = pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")
        return column.astype(float).where(np.isfinite)

    if "G(i)" in table:
        irradiance = numbers("G(i)")
    else:
        irradiance = pd.concat(map(numbers, _COMPONENTS), axis=1).sum(axis=1, skipna=False)
    if irradiance.isna().all():
        raise InvalidReply("it has no irradiance: neither G(i) nor Gb(i), Gd(i) and Gr(i)")
    hours = pd.DataFrame(
        {
            "irradiance": irradiance,
            "beam": numbers("Gb(i)"),
            "sun_height": numbers("H_sun"),
            "temp_air": numbers("T2m"),
            "wind_speed": numbers("WS10m"),
            "reconstructed": numbers("Int"),
        }
    )
    written = table["time"].astype(str).str.strip().str.replace(":", "T")
    written = written.where(written.str.fullmatch(r"(19|20)\d{6}T\d{4}"))
    timestamps = pd.to_datetime(written, format="%Y%m%dT%H%M", utc=True, errors="coerce")
    if timestamps.isna().all():
        raise InvalidReply("it has no timestamps like 20200131:1230")
    hours.index = pd.DatetimeIndex(timestamps).as_unit("us").rename(None)
    return hours[hours.index.notna()].sort_index(kind="stable"), int(timestamps.isna().sum())
