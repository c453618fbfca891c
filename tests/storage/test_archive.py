"""What was once read stays, whatever becomes of the file, and the later arrival wins."""

import gzip
import io
import random
import shutil

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.core.errors import FileError, WarehouseError
from pv_pipeline.sources.files import parse_cache
from pv_pipeline.stages import graph as stages
from pv_pipeline.storage.archive.index import Archive
from pv_pipeline.storage.paths import archive_folder
from tests.support.exports import ROLES, Exports, hour, hours, lines
from tests.support.folders import table


@pytest.fixture
def any_weather(monkeypatch):
    """The values here number the hours, and so are no possible temperatures."""
    for module in ("weather_forecasts", "ingestion.judging"):
        monkeypatch.setattr(f"pv_pipeline.stages.{module}.weather_faults", lambda *_: [])


@pytest.fixture(params=ROLES)
def site(request, tmp_path, any_weather):
    return Exports(tmp_path, request.param)


@pytest.fixture
def meter(tmp_path):
    return Exports(tmp_path)


def roll(site, days, write=None):
    """Overwrite one file every day with its last three days."""
    for day in range(3, days + 1):
        values = hours(24 * (day - 3), 24 * day)
        site.write("export", write(values) if write else values)
        site.run()


def arrivals(site):
    index = Archive(archive_folder(site.project, site.table, "a")).read_index()
    return [arrival for history in index.paths.values() for arrival in history.arrivals]


def test_a_rolling_export_and_a_deleted_file_lose_nothing(site):
    site.write("february.csv", hours(-48, 0))
    roll(site, 6)
    site.path("february.csv").unlink()
    assert site.values() == hours(-48, 144)
    site.path("export").unlink()
    shutil.rmtree(site.root / "warehouse" / "cache")
    assert site.values() == hours(-48, 144)
    assert "What was read before is kept" in site.run().problems[0]
    assert len(table(site.project, "sources")) == 5


def test_an_old_file_that_is_touched_restored_or_extended_undoes_no_correction(site):
    site.write("old.csv", hours(0, 48))
    site.run()
    site.write("fix.csv", {5: 55, 6: 66})
    corrected = hours(0, 48) | {5: 55, 6: 66}
    assert site.values() == corrected
    site.touch(site.path("old.csv"))
    assert site.values() == corrected
    site.write("old.csv", hours(0, 50) | {7: 77})
    corrected |= hours(48, 50) | {7: 77}
    assert site.values() == corrected
    site.write("old.csv", hours(0, 48))
    assert "read before" in " ".join(site.run().notes)
    site.write("copy.csv", hours(0, 48))
    assert site.values() == corrected
    site.write("second_fix.csv", {5: 5, 6: 6})
    assert site.values() == corrected | {5: 5, 6: 6}


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_the_values_are_the_latest_seen_whatever_happens_to_the_files(site, seed):
    chance, fresh = random.Random(seed), iter(range(10_000, 10**6))
    files, expected, backups = {}, {}, []

    def write(name, values):
        files[name] = values
        site.write(name, values)

    def new_values(first, count):
        values = {number: next(fresh) for number in range(first, first + count)}
        expected.update(values)
        return values

    write("0.csv", new_values(700, 60))
    for step in range(1, 30):
        assert site.values() == expected
        backups += [(name, site.path(name).read_bytes(), values) for name, values in files.items()]
        name = chance.choice(list(files) or [None])
        actions = "overwrite grow roll correct truncate rename rotate touch delete restore add"
        action, old = chance.choice(actions.split()) if name else "add", files.get(name)
        if action in ("add", "overwrite") or not old:
            name = name if action == "overwrite" else f"{step}.csv"
            write(name, new_values(chance.randrange(600, 900), chance.randrange(3, 90)))
        elif action in ("grow", "roll"):
            kept = dict(list(old.items())[chance.randrange(len(old)) * (action == "roll") :])
            write(name, kept | new_values(max(old) + 1, chance.randrange(1, 30)))
        elif action == "correct":
            write(name, old | new_values(chance.choice(list(old)), 1))
        elif action == "truncate":
            whole = site.path(name).read_bytes()
            site.write(name, whole[: chance.randrange(len(whole) + 1)])
        elif action in ("rename", "rotate"):
            site.path(name).rename(site.path(f"{step}.csv"))
            files[f"{step}.csv"] = files.pop(name)
            if action == "rotate" and site.path(f"{step}.csv").read_text() == lines(old):
                write(f"{step}.csv", old | new_values(max(old) + 1, 2))
        elif action == "touch":
            site.touch(site.path(name))
        elif action == "delete":
            site.path(name).unlink()
            del files[name]
        else:
            name, content, files[name] = chance.choice(backups)
            site.write(name, content)
    assert site.values() == expected
    site.configure(missing="n/a")
    assert site.values() == expected


def as_frame(values):
    return pd.read_csv(io.StringIO(lines(values)), parse_dates=["time"]).assign(t=lambda f: f.t / 8)


def as_workbook(values):
    as_frame(values).to_excel(file := io.BytesIO(), index=False, sheet_name="Datos")
    return file.getvalue()


FORMATS = {
    "utf16": lambda v: as_frame(v).to_csv(index=False, sep=";", decimal=",").encode("utf-16"),
    "gzip": lambda v: gzip.compress(as_frame(v).to_csv(index=False).encode()),
    "title_and_footer": lambda v: (
        f"Export {max(v)}\n{as_frame(v).to_csv(index=False)}Total,{len(v)},"
    ),
    "newest_first": lambda v: as_frame(v)[::-1].to_csv(index=False),
    "workbook": as_workbook,
    "parquet": lambda v: as_frame(v).to_parquet(),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_is_kept_as_its_new_lines_with_every_column(meter, name):
    roll(meter, 6, FORMATS[name])
    assert meter.values() == {number: number / 8 for number in range(144)}
    assert [arrival.lines is None for arrival in arrivals(meter)][:2] == [True, False]
    meter.configure(columns={"temp_air": {"from": "other", "unit": "degC"}})
    assert meter.values() == hours(0, 144, 1000)


def test_corrections_to_the_site_file_reach_files_that_are_gone(site):
    roll(site, 6)
    site.configure(timezone="UTC-06:00")
    assert site.values() == hours(6, 150, -6)
    site.configure(label="start")
    assert site.values() == hours(1, 145, -1)
    site.configure(columns={"temp_air": {"from": "other", "unit": "K"}})
    assert site.values() == pytest.approx(hours(0, 144, 1000 - 273.15))
    site.configure(columns={"wind_speed": {"from": "other", "unit": "m/s"}})
    assert (site.values("wind_speed"), site.values()) == (hours(0, 144, 1000), {})


def test_a_corrected_known_ahead_leaves_no_optimistic_row(tmp_path, any_weather):
    site = Exports(tmp_path, "weather_forecasts")
    roll(site, 5)
    site.configure(known_ahead="12h")
    assert site.values() == hours(0, 120)
    rows = table(site.project, "weather_forecasts")
    assert set(rows["time"] - rows["known_at"]) == {pd.Timedelta("12h")}


def test_a_file_that_grows_is_kept_once_and_read_only_at_its_end(meter, monkeypatch):
    noise = np.random.default_rng(0).normal(20, 5, 20_000).round(4).tolist()
    meter.write("log.csv", dict(enumerate(noise[:19_900])))
    meter.run()
    first, parsed, parse = meter.archived_bytes(), [], parse_cache.parse_content
    monkeypatch.setattr(
        parse_cache, "parse_content", lambda raw, *a: parsed.append(raw) or parse(raw, *a)
    )
    for end in range(19_925, 20_001, 25):
        meter.write("log.csv", dict(enumerate(noise[:end])))
        meter.run()
    assert meter.values() == dict(enumerate(noise))
    assert meter.archived_bytes() < 2.1 * first
    assert len(arrivals(meter)) == 2
    assert max(raw.count(b"\n") for raw in parsed) < 400


def test_a_file_that_grows_under_a_new_name_every_night_is_kept_once_too(meter):
    noise, sizes = np.random.default_rng(0).normal(20, 5, 3000).round(4).tolist(), []
    for end in range(2900, 3001, 25):
        meter.path(f"until_{end - 25}.csv").unlink(missing_ok=True)
        meter.write(f"until_{end}.csv", dict(enumerate(noise[:end])))
        assert meter.values() == dict(enumerate(noise[:end]))
        sizes.append(meter.archived_bytes())
    assert sizes[-1] < 1.2 * sizes[1]


def test_a_counter_and_a_repeated_hour_that_come_line_by_line_equal_the_whole_file(tmp_path):
    times = pd.date_range("2024-10-26T20:00Z", periods=20, freq="30min").tz_convert("Europe/Madrid")
    rows = ["time,e", *(f"{at:%d/%m/%Y %H:%M},{min(n, 7) ** 2}" for n, at in enumerate(times))]
    found = []
    for name, ends in {"grown": range(5, 22), "whole": [21]}.items():
        (tmp_path / name).mkdir()
        site = Exports(tmp_path / name)
        columns = {"load": {"from": "e", "unit": "kWh_counter"}}
        site.configure(timezone="Europe/Madrid", columns=columns)
        for end in ends:
            site.write("log.csv", "\n".join(rows[:end]) + "\n")
            values = site.values("load")
        found.append(values)
    assert found[0] == found[1]
    assert list(found[0].values()) == [2, 6, 10, 14, 18, 22, 26] + [0] * 12


def test_forecasts_with_issue_times_stay_when_their_file_is_overwritten(tmp_path):
    site = Exports(tmp_path, "weather_forecasts")
    site.configure(known_ahead=None, issue_time_column="run")
    for day in (1, 2, 3):
        rows = (f"2024-03-{day + 1:02} {n:02}:00,2024-03-0{day} 06:00,{day}" for n in range(24))
        site.write("latest.csv", "\n".join(["time,run,t", *rows, ""]))
        site.run()
    rows = table(site.project, "weather_forecasts")
    assert rows.groupby(rows["known_at"].dt.day)["value"].sum().to_dict() == {1: 24, 2: 48, 3: 72}


def test_adding_reordering_moving_and_removing_sources_loses_nothing(site):
    roll(site, 5)
    site.write("wind/w.csv", hours(0, 24))
    wind = site.source(path="data/wind/*", columns={"wind_speed": {"from": "t", "unit": "m/s"}})
    for sources in ([wind, site.source()], [site.source(), wind], [wind], [wind, site.source()]):
        site.configure(sources)
        assert (site.values(), site.values("wind_speed")) == (hours(0, 120), hours(0, 24))
    site.write("moved/export", site.path("export").read_bytes())
    site.configure([site.source(path="data/moved/*", timezone="UTC-01:00")])
    assert (site.values(), site.values("wind_speed")) == (hours(1, 121, -1), hours(0, 24))
    assert "data/wind/* is no longer a source" in " ".join(site.run().notes)


def test_an_export_that_changes_its_layout_keeps_its_history(site):
    roll(site, 5)
    site.write("export", lines(hours(100, 150, 273.15), "time,kelvin,other"))
    with pytest.raises(FileError, match="data/export: no column is called 't'"):
        site.run()
    site.configure(columns={"temp_air": {"from": "kelvim", "unit": "K"}})
    with pytest.raises(FileError, match="Did you mean 'kelvin'"):
        site.run()
    site.configure(columns={"temp_air": {"from": "kelvin", "unit": "K"}})
    assert site.values() == hours(0, 150)
    site.write("export", lines(hours(124, 174, 273.15), "time,kelvin,other"))
    assert site.values() == hours(0, 174)


def test_a_misspelt_column_is_an_error_although_earlier_settings_would_read_it(meter):
    roll(meter, 4)
    wind = {"wind_speed": {"from": "other", "unit": "m/s"}}
    meter.configure(columns=wind | {"temp_air": {"from": "tt", "unit": "degC"}})
    with pytest.raises(FileError, match="no column is called 'tt'"):
        meter.run()


def test_nights_on_which_a_bad_file_stops_the_step_lose_nothing(site):
    roll(site, 3)
    site.write("bad.csv", lines(hours(0, 24)) + lines(hours(0, 24, 9)).partition("\n")[2])
    for day in range(4, 10):
        site.write("export", hours(24 * (day - 3), 24 * day))
        with pytest.raises(
            FileError, match=r"data/bad\.csv: 24 timestamps have more than one value"
        ):
            site.run()
    site.path("bad.csv").unlink()
    assert site.values() == hours(0, 216)


def test_a_file_that_is_repaired_is_read_whole(meter):
    meter.write("a.csv", lines(hours(0, 48), "time,wrong,other"))
    with pytest.raises(FileError):
        meter.run()
    meter.write("a.csv", hours(0, 48))
    assert meter.values() == hours(0, 48)


def test_a_sensor_that_writes_only_words_stops_no_other(meter):
    wind = {"wind_speed": {"from": "other", "unit": "m/s"}}
    meter.configure(columns=meter.source()["columns"] | wind)
    roll(meter, 3)
    text = "".join(f"2024-03-20 {n:02}:00,Bad Input,{n}\n" for n in range(24))
    meter.write("export", f"time,t,other\n{text}")
    assert (len(meter.values("wind_speed")), meter.values()) == (96, hours(0, 72))


def by_meter(first, end, meters):
    rows = (f"{hour(n):%Y-%m-%d %H:%M},{m},{n}" for n in range(first, end) for m in meters)
    return "\n".join(["time,meter,t", *rows, ""])


def test_a_meter_that_falls_silent_costs_the_other_in_its_file_nothing(meter):
    wind = {"wind_speed": {"from": "t", "unit": "m/s"}}
    meter.configure(
        [meter.source(where={"meter": "A"}), meter.source(where={"meter": "B"}, columns=wind)]
    )
    for day, meters in enumerate(["AB", "A", "AB"]):
        meter.write("export", by_meter(24 * day, 24 * day + 24, meters))
        meter.run()
    assert (meter.values(), meter.values("wind_speed")) == (
        hours(0, 72),
        hours(0, 24) | hours(48, 72),
    )
    meter.configure(where={"meter": "B"})
    assert meter.values() == hours(0, 24) | hours(48, 72)
    meter.configure(where={"meter": "C"})
    with pytest.raises(FileError, match="no row has 'C'"):
        meter.run()


def test_removing_one_of_two_meters_of_a_variable_keeps_its_readings(meter):
    meter.configure([meter.source(where={"meter": name}) for name in "AB"])
    meter.write("export", by_meter(0, 24, "A") + by_meter(24, 48, "B").partition("\n")[2])
    meter.run()
    meter.configure(where={"meter": "B"})
    assert meter.values() == hours(0, 48)


@pytest.mark.parametrize("own_source", [True, False])
def test_a_column_that_the_export_gains_can_be_read(meter, own_source):
    roll(meter, 4)
    meter.write("export", lines(hours(48, 120), "time,t2,g"))
    columns = [{"temp_air": {"from": "t2", "unit": "degC"}}, {"load": {"from": "g", "unit": "kW"}}]
    columns = columns if own_source else [columns[0] | columns[1]]
    meter.configure([meter.source(columns=some) for some in columns])
    assert (meter.values(), meter.values("load")) == (hours(0, 120), hours(48, 120, 1000))
    meter.configure([meter.source(columns=some, timezone="UTC-06:00") for some in columns])
    assert meter.values() == hours(6, 126, -6)


@pytest.mark.parametrize("event", ["packed", "grown_and_packed", "restored"])
def test_old_lines_that_come_back_another_way_undo_no_correction(meter, event):
    meter.write("a.csv", hours(0, 48))
    meter.run()
    meter.write("a.csv", hours(24, 72))
    meter.write("fix.csv", {60: 99, 61: 99})
    meter.run()
    if event == "restored":
        meter.write("a.csv", hours(0, 48))
        meter.run()
        meter.write("a.csv", hours(48, 96))
    else:
        end = 72 if event == "packed" else 80
        meter.write("a.1.csv.gz", gzip.compress(lines(hours(24, end)).encode()))
        meter.write("a.csv", hours(end, 96))
    assert meter.values() == hours(0, 96) | {60: 99, 61: 99}


def test_a_correction_that_is_taken_back_counts(meter):
    meter.write("a.csv", hours(0, 48))
    meter.run()
    meter.write("bad.csv", lines(hours(0, 9), "time,x,y"))
    for values in (hours(0, 50) | {5: 99}, hours(0, 52)):
        meter.write("a.csv", values)
        with pytest.raises(FileError):
            meter.run()
    meter.path("bad.csv").unlink()
    assert meter.values() == hours(0, 52)
    meter.write("fix.csv", {5: 99, 6: 99})
    meter.run()
    meter.path("a.csv").unlink()
    meter.write("new.csv", {5: 5, 6: 6})
    assert meter.values() == hours(0, 52)


def test_a_file_that_also_gives_weather_keeps_the_readings_of_a_removed_source(meter):
    weather = meter.source(**ROLES["weather_forecasts"])
    other = weather | {"columns": {"temp_air": {"from": "other", "unit": "degC"}}}
    meter.configure([meter.source(), other])
    roll(meter, 4)
    meter.configure([other])
    assert meter.values() == hours(0, 96)
    meter.configure()
    meter.run()
    meter.configure([weather])
    assert meter.values() == {}


def test_a_removed_source_of_corrections_still_wins(meter):
    meter.write("a.csv", hours(0, 48))
    meter.write("fix/b.csv", {5: 99, 6: 99})
    meter.configure([meter.source(), meter.source(path="data/fix/*")])
    meter.run()
    meter.configure()
    assert meter.values() == hours(0, 48) | {5: 99, 6: 99}


def test_a_logger_that_slows_down_gives_a_warning_whose_advice_works(meter):
    meter.write("a.csv", hours(0, 3000))
    meter.run()
    meter.write("b.csv", dict.fromkeys(range(3000, 3100, 2), 7))
    assert "Set `step`" in meter.run().problems[0]
    meter.configure(step="2h")
    assert meter.values()[3098] == 7
    assert not meter.run().problems


def test_a_note_gives_the_line_of_the_file(meter):
    meter.write("a.csv", hours(0, 900))
    meter.run()
    meter.write("a.csv", lines(hours(0, 910)).replace(",905,", ",oops,"))
    assert "'oops' on line 907" in " ".join(meter.run().notes)


def test_a_new_version_of_the_step_reads_everything_again(meter, monkeypatch):
    meter.configure(columns={"temp_air": {"from": "t", "unit": "K"}})
    roll(meter, 5)
    monkeypatch.setattr("pv_pipeline.sources.files.channels._converted", lambda v, *_: v + 1)
    assert meter.run().skipped
    monkeypatch.setitem(vars(stages.READINGS), "version", stages.READINGS.version + 1)
    assert meter.values() == hours(0, 120, 1)


@pytest.mark.parametrize("damaged", ["index.json", "*.zst"])
def test_a_damaged_archive_costs_no_reading_if_its_advice_is_followed(site, damaged):
    roll(site, 6)
    folder = archive_folder(site.project, site.table, "a")
    for path in folder.glob(damaged):
        path.write_bytes(path.read_bytes()[:50])
    site.write("export", hours(96, 168))
    with pytest.raises(WarehouseError, match="Without a backup, move"):
        site.run()
    folder.rename(site.root / "elsewhere")
    assert site.values() == hours(0, 168)
    site.write("export", hours(120, 192))
    assert site.values() == hours(0, 192)


def test_new_keys_at_their_defaults_make_no_upgraded_warehouse_read_everything_again(meter):
    meter.write("a.csv", hours(0, 48))
    assert meter.run().record.files["recipe"] == "0352f6d4cffcbf14"


def test_a_copy_for_comparison_that_a_power_cut_left_blank_costs_nothing(meter):
    roll(meter, 4)
    archive = Archive(archive_folder(meter.project, "readings", "a"))
    copy = archive.read_index().paths["data/*"].files["data/export"].sha256
    (archive.folder / f"{copy[:32]}.zst").write_bytes(b"")
    meter.write("export", hours(48, 120))
    assert meter.values() == hours(0, 120)
