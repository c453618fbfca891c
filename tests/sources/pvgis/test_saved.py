import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pv_pipeline.core.errors import FileError
from pv_pipeline.sites.loading import load_site
from pv_pipeline.sites.service_sources import PvgisSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.http import InvalidReply
from pv_pipeline.sources.pvgis import read_pvgis
from pv_pipeline.sources.pvgis.series import Plane, parse_series

NOON = "20200101:1230,1.0,800.0,26.5,20.0,2.5,0.0"


def download(*rows, slope="30", azimuth="0", names="time,P,G(i),H_sun,T2m,WS10m,Int"):
    header = [
        "Latitude (decimal degrees):\t40.000",
        "Longitude (decimal degrees):\t-3.500",
        "Radiation database:\tPVGIS-ERA5",
        "",
        f"Slope: {slope} deg. (optimum)",
        f"Azimuth: {azimuth} deg. ",
    ]
    return "\r\n".join([*header, names, *(rows or [NOON]), "", "T2m: 2-m air temperature"])


@pytest.fixture
def read(tmp_path):
    def read(content, pv=None, latitude=40, **keys):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        plant = None if pv is False else {"capacity_kw": 100, **(pv or {})}
        site = Site(id="a", latitude=latitude, longitude=-3.5, timezone="UTC", pv=plant)
        return read_pvgis(PvgisSource(path="a.csv", **keys), site, tmp_path, tmp_path / "cache")

    return read


def table(data):
    return pd.DataFrame({channel.variable: channel.values for channel in data.channels})


def test_power_follows_the_sites_plant_not_the_p_column(read):
    data = read(download(), {"tilt": 30, "azimuth": 180, "losses": 10})
    # The cell is at 20 + 800/800 · 25 = 45 °C.
    power = 100 * 0.8 * (1 - 0.004 * 20) * 0.9
    expected = {"temp_air": 20, "wind_speed": 2.5, "poa": 800, "pv_power": power}
    assert table(data).iloc[0].to_dict() == pytest.approx(expected)
    assert all(channel.modelled for channel in data.channels)
    assert data.notes == data.problems == []
    assert data.origins[0].sha256 == hashlib.sha256(download().encode()).hexdigest()
    assert table(read(download(), {"inverter_limit_kw": 50}))["pv_power"].item() == 50


@pytest.mark.parametrize(("minute", "end", "lag"), [("30", 13, 30), ("09", 13, 51), ("00", 12, 0)])
def test_stamps_become_interval_ends(read, minute, end, lag):
    channel = read(download(NOON.replace(":1230", f":12{minute}"))).channels[0]
    assert list(channel.values.index) == [pd.Timestamp(2020, 1, 1, end, tz="UTC")]
    assert (channel.step, channel.sun_lag) == (pd.Timedelta("1h"), pd.Timedelta(minutes=lag))


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: "\ufeff" + text.replace("\r\n", ",,\n").replace("\t", ","),
        lambda text: "\n".join('"' + line.replace(",", '","') + '"' for line in text.splitlines()),
    ],
)
def test_a_spreadsheets_copy_reads_the_same(read, resave):
    copy = read(resave(download()), {"tilt": 30, "azimuth": 180})
    assert copy.notes == []
    pd.testing.assert_frame_equal(table(copy), table(read(download())))


def test_a_horizontal_download_is_transposed_for_each_array(read):
    text = download("20200101:1230,1,450,26.5,20,2,0", slope="0")
    south, north = ({"capacity_kw": 50, "tilt": 30, "azimuth": way} for way in (180, 0))
    plants = [{"tracking": "dual_axis"}, south, {"tilt": 0}, north, {"arrays": [south, north]}]
    rows = pd.concat([table(read(text, plant)) for plant in plants], ignore_index=True)
    assert (rows["ghi"] == 450).all()
    assert rows["poa"][0] > rows["poa"][1] > rows["poa"][2] == 450 > rows["poa"][3]
    assert rows["pv_power"][4] == pytest.approx(rows["pv_power"][1] + rows["pv_power"][3])
    assert set(table(read(text, pv=False))) == {"ghi", "temp_air", "wind_speed"}


def test_components_add_up_and_a_missing_one_is_not_zero(read):
    rows = ("20200101:1130,500,90,10,25,9,1,0", "20200101:1230,500,,10,25,9,1,0")
    data = read(download(*rows, names="time,Gb(i),Gd(i),Gr(i),H_sun,T2m,WS10m,Int"))
    np.testing.assert_array_equal(table(data)["poa"], [600, np.nan])


def test_reconstructed_hours_and_daytime_zeros_are_missing(read):
    data = read(
        download(
            "20200101:0330,0,0,0,5,1,1",
            "20200101:0730,0,0,2,5,1,0",
            "20200101:1130,0,0,25,9,1,0",
            "20200101:1230,0,400,26,9,1,1",
        )
    )
    np.testing.assert_array_equal(table(data)["pv_power"], [0, 0, np.nan, np.nan])
    assert table(data)["temp_air"].notna().all()
    assert ["Int = 1" in data.notes[0], "no light" in data.notes[1]] == [True, True]


def test_repeated_and_damaged_rows_are_counted(read):
    data = read(download(NOON, NOON, "20201301:1230,1,1,1,1,1,0", "20200101:1330,1.0,7"))
    assert len(table(data)) == 1
    assert ["1 repeated" in data.notes[0], "2 damaged" in data.notes[1]] == [True, True]


@pytest.mark.parametrize(
    ("pv", "warned"),
    [
        ({}, False),
        ({"tilt": 31}, False),
        ({"tilt": 30, "azimuth": 359}, False),
        ({"tilt": 10}, True),
        ({"azimuth": 180}, True),
        ({"tracking": "single_axis"}, True),
    ],
)
def test_another_plane_is_warned_of(read, pv, warned):
    data = read(download(azimuth="-179"), pv)
    assert ("is not the site's" in "".join(data.notes)) == warned
    assert table(data)["poa"].item() == 800


def test_another_place_and_a_lost_header_are_warned_of(read):
    assert "111 km" in read(download(), latitude=41).notes[0]
    assert "does not give a plane" in read(download().split("deg. \r\n")[1]).notes[0]


@pytest.mark.parametrize(
    ("mounting", "slope", "tracking"),
    [("two_axis", "-", "dual_axis"), ("inclined_axis", 0, "single_axis"), ("x", 30, "other")],
)
def test_a_tracker_is_never_taken_for_a_fixed_plane(mounting, slope, tracking):
    inputs = {
        "location": {"latitude": 1, "longitude": 2},
        "meteo_data": {"radiation_db": "PVGIS-ERA5"},
        "mounting_system": {mounting: {"slope": {"value": slope}, "azimuth": {"value": "-"}}},
    }
    outputs = {"hourly": [{"time": "20200101:1230", "G(i)": 1}]}
    for text in (
        json.dumps({"inputs": inputs, "outputs": outputs}),
        download(slope=slope, azimuth="-"),
    ):
        assert parse_series(text.encode()).plane == Plane(tracking)


def test_years_are_filtered(read):
    text = download(*(NOON.replace("2020", year) for year in ("2018", "2019", "2020")))
    data = read(text, start_year=2019, end_year=2021)
    assert list(table(data).index.year) == [2019, 2020]
    assert "nothing for 2021" in data.problems[0]
    with pytest.raises(FileError, match="covers 2018 to 2020"):
        read(text, start_year=2022)


@pytest.mark.parametrize(
    "content", ["", "<html>", "{}", '{"inputs": ', "a,b\n1,2", "time,G(i)", b"PK\x03\x04\xff"]
)
def test_another_kind_of_file_is_refused(read, content):
    with pytest.raises(FileError, match=r"a\.csv: not a PVGIS download.*Hourly data"):
        read(content)


def test_an_absent_file_is_named(tmp_path):
    site = Site(id="a", latitude=0, longitude=0, timezone="UTC")
    with pytest.raises(FileError, match=r"gone\.csv: .*project folder"):
        read_pvgis(PvgisSource(path="gone.csv"), site, tmp_path, tmp_path)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.integers(0, 220), st.integers(0, 30), st.text(',;"\n\t:-019.e\x00', max_size=5))
def test_damage_gives_a_series_or_a_reason(start, length, noise):
    text = download()
    try:
        series = parse_series((text[:start] + noise + text[start + length :]).encode())
    except InvalidReply as error:
        assert str(error).startswith("it")
    else:
        assert series.hours.index.notna().all()
        assert not np.isinf(series.hours).any(axis=None)


@pytest.mark.shared
@pytest.mark.parametrize(
    ("path", "hours", "plane"),
    [
        ("files/pvgis_resaved.csv", 24, Plane("fixed", 35, 1)),
        ("services/pvgis_tracker.json", 10, Plane("dual_axis")),
        ("services/pvgis_nsrdb_components.csv", 8760, Plane("fixed", 36, 190)),
        ("services/pvgis_horizontal_2020_2021.json", 17544, Plane()),
    ],
)
def test_recorded_replies(shared, path, hours, plane):
    series = parse_series((shared / "samples" / path).read_bytes())
    assert (series.hours["irradiance"].count(), series.plane) == (hours, plane)


@pytest.mark.shared
@pytest.mark.parametrize(
    ("name", "hours", "gaps"), [("delhi", 26304, 0), ("gran_canaria", 8760, 6)]
)
def test_real_downloads_agree_with_their_sites(shared, tmp_path, name, hours, gaps):
    site = load_site(shared / "benchmark" / "sites" / f"{name}.yaml")
    data = read_pvgis(site.sources[0], site, shared / "benchmark", tmp_path)
    assert (table(data)["pv_power"].count(), len(data.notes)) == (hours - gaps, bool(gaps))


def test_a_gap_in_which_the_sun_is_zero_too_is_missing(read):
    data = read(download(NOON, "20200101:1330,0,0,0,20,2,0", "20200101:2330,0,0,0,20,2,0"))
    assert table(data)["poa"].fillna(-1).tolist() == [800, -1, 0]
    assert "1 hours with no light" in data.notes[0]


@pytest.mark.shared
def test_the_eight_gaps_of_the_recorded_reply_are_missing(shared, tmp_path):
    name = "services/pvgis_horizontal_2020_2021.json"
    series = parse_series((shared / "samples" / name).read_bytes())
    site = Site(id="a", latitude=series.latitude, longitude=series.longitude, timezone="UTC")
    data = read_pvgis(PvgisSource(path=name), site, shared / "samples", tmp_path)
    assert table(data)["ghi"].isna().sum() == 8
