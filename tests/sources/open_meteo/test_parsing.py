import json

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.sources.http import InvalidReply
from pv_pipeline.sources.open_meteo.hourly import QUANTITIES, Column, parse_hourly
from pv_pipeline.sources.open_meteo.run_schedule import hour_of


def reply(key, unit, values, times=("1970-01-02T00:00", "1970-01-02T01:00"), offset=0):
    hourly = {"time": times, key: values}
    body = {"utc_offset_seconds": offset, "hourly_units": {key: unit}, "hourly": hourly}
    return json.dumps(body).encode()


@pytest.mark.parametrize(
    ("variable", "unit", "values", "expected"),
    [
        ("wind_speed", "km/h", [36, None], [10, np.nan]),
        ("temp_air", "°F", [32, 50], [0, 10]),
        ("ghi", "W/m²", [-0.5, -999], [0, np.nan]),
        ("ghi", "MJ/m²", [1, 2], [np.nan, np.nan]),
    ],
)
def test_units_are_read_from_the_reply(variable, unit, values, expected):
    column = Column(variable, 2)
    table = parse_hourly(reply(f"{column.key}_gfs", unit, values), [column], "gfs")
    np.testing.assert_allclose(table[column.key], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("times", "hours"),
    [(["1970-01-02T00:00", "1970-01-02T01:00"], [30, 31]), ([86400, 90000], [24, 25])],
)
def test_the_offset_applies_to_written_times_only(times, hours):
    body = reply("cloud_cover", "%", [1, 2], times, offset=-6 * 3600)
    assert list(parse_hourly(body, [Column("cloud_cover")], "m").index) == hours


@pytest.mark.parametrize(
    "body",
    [
        b"[]",
        b'{"error": true}',
        b"Unexpected error while streaming data",
        reply("cloud_cover", "%", [1]),
        reply("cloud_cover", "%", ["a", "b"]),
        reply("cloud_cover", "%", [], times=[]),
        reply("cloud_cover", "%", [1, 2], times=[3600, 3600]),
        reply("cloud_cover", "%", [1, 2], times=["today", None]),
        reply("cloud_cover", "%", [1, 2], offset=1800),
    ],
)
def test_nonsense_is_invalid(body):
    with pytest.raises(InvalidReply):
        parse_hourly(body, [Column("cloud_cover")], "m")


@pytest.mark.shared
def test_recorded_replies(shared):
    folder = shared / "samples" / "services"
    body = (folder / "open_meteo_forecast.json").read_bytes()
    table = parse_hourly(body, map(Column, QUANTITIES), "m")
    noon = table.loc[hour_of(pd.Timestamp("2026-03-02T12:00+01:00"))]
    assert noon["shortwave_radiation"] == 487.2
    assert noon["wind_speed_10m"] == pytest.approx(8.9 / 3.6)
    body = (folder / "open_meteo_previous_runs.json").read_bytes()
    table = parse_hourly(body, [Column("temp_air", 2)], "ecmwf_ifs025")
    assert table.iloc[0, 0] == pytest.approx((39.3 - 32) / 1.8)
