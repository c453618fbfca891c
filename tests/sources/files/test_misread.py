"""Each file in misread/ and portals/ has one fault that real exports have.

Each folder's expected.tsv has the right value, or a word that the user must be told.
"""

import csv
import io
import shlex
from pathlib import Path

import pandas as pd
import pytest

from pv_pipeline.sites.loading import load_site
from pv_pipeline.sources.files import read_source
from tests.support.folders import command

FOLDER = Path(__file__).with_name("misread")
PORTALS = Path(__file__).with_name("portals")
ROWS = [
    row | {"file": folder / row["file"]}
    for folder in (FOLDER, PORTALS)
    for row in csv.DictReader(
        (folder / "expected.tsv").read_text("utf-8").splitlines(),
        delimiter="\t",
        quoting=csv.QUOTE_NONE,
    )
]
ZONE = ("--timezone", "UTC-05:00")


def readings(tmp_path, name, *flags):
    result = command(tmp_path, "read", FOLDER / name, "--csv", *flags)
    assert result.exit_code == 0, result.output
    return pd.read_csv(io.StringIO(result.stdout), index_col=0, parse_dates=True)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["file"].name)
def test_read_and_add_site_give_the_expected_value_or_message(row, tmp_path):
    flags, path = shlex.split(row["flags"]), row["file"]
    plants = ("--lat", 0, "--lon", -75, "--capacity-kw", 1000, "--wind-kw", 1000)
    added = command(tmp_path, "add-site", "new", *plants, "--file", path, *flags)
    if row["variable"] == "says":
        for result in (command(tmp_path, "read", path, *flags), added):
            assert row["value"] in result.output.replace(path.name, "")
        assert row["value"] in command(tmp_path, "read", path, *flags, "--csv").stderr
        return
    time, expected = pd.Timestamp(row["time"]), pytest.approx(float(row["value"]))
    assert readings(tmp_path, row["file"], *flags).loc[time, row["variable"]] == expected
    site = load_site(tmp_path / "sites" / "new.yaml")
    channels = read_source(site.sources[0], tmp_path, site.timezone).channels
    assert {c.variable: c.values.get(time) for c in channels}[row["variable"]] == expected


@pytest.mark.parametrize(
    ("name", "variables"),
    [
        ("inverter_number_and_ws.csv", ["pv_power"]),
        ("inverter_temperature.csv", ["pv_power"]),
        ("nuclear_beside_pv.csv", ["pv_power"]),
        ("globinc_before_globhor.csv", ["ghi", "poa"]),
        ("two_line_fixed_width.txt", ["ghi", "temp_air", "relative_humidity"]),
        ("interval_with_zone_suffix.csv", ["pv_power"]),
        (PORTALS / "coarse_counter_beside_power.csv", ["pv_power"]),
        (PORTALS / "energy_flows.csv", ["pv_power", "load"]),
        (PORTALS / "loss_as_limit.csv", ["pv_power", "ghi"]),
        (PORTALS / "fv_inside_a_word.csv", ["ghi"]),
        (PORTALS / "turbine_power_one_day.csv", ["wind_speed", "wind_power"]),
    ],
)
def test_only_the_measurements_are_proposed(name, variables, tmp_path):
    assert list(readings(tmp_path, name, *ZONE)) == variables


@pytest.mark.parametrize(
    ("name", "given", "named", "remedy", "largest"),
    [
        ("inverters_by_row.csv", "", "--sum-over", "--sum-over INVERTER", 600),
        ("inverters_by_row.csv", "", "--where", "--where INVERTER A", 100),
        ("two_plants_no_overlap.csv", "", "--where", "--where Planta Norte", 100),
        ("two_stations_overlap.csv", "", "'111'", "--where CodigoEstacion 111", 26.3),
        ("stacked_blocks.csv", "--column load Usage kWh", "#title", "--where #title received", 2.3),
        ("utc_header_load.csv", "", "--ignore-offsets", "--ignore-offsets", 631),
        (
            "no_header_time_in_parts.epw",
            "--column ghi #14 Wh/m2",
            "--time-column",
            " ".join(f"--time-column #{n}" for n in (1, 2, 3, 4)),
            900,
        ),
    ],
)
def test_the_remedy_that_a_message_names_works(name, given, named, remedy, largest, tmp_path):
    assert named in command(tmp_path, "read", FOLDER / name, *ZONE, *given.split()).output
    found = readings(tmp_path, name, *ZONE, *given.split(), *remedy.split())
    assert found.iloc[:, 0].max() == pytest.approx(largest)


def test_a_counter_and_numbered_inverters_need_no_option(tmp_path):
    assert readings(tmp_path, "inverters_by_column.csv", *ZONE)["pv_power"].max() == 600
    assert readings(tmp_path, "counter_kwh_in_name.csv", *ZONE)["pv_power"].max() < 20
