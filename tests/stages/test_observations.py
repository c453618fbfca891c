import numpy as np
import pandas as pd
import pytest

from pv_pipeline.core.errors import FileError
from pv_pipeline.stages import graph as stages
from pv_pipeline.stages.operation.cycle import run_step
from pv_pipeline.storage.tables import part_file, part_files
from tests.support.folders import command, context_at, table, write_readings, write_site
from tests.support.histories import island_frame


def ingest(project, name="island"):
    context, site = context_at(project), project.site(name)
    return [run_step(context, stage, site) for stage in stages.NEW_DATA][-1]


def faulty(days, seed):
    frame = island_frame(days, start="2023-09-01T06:00Z", seed=seed)[
        ["pv_power", "load", "temp_air"]
    ]
    random = np.random.default_rng(seed)
    for start in random.integers(0, len(frame) - 40, 25):
        column = random.integers(3)
        frame.iloc[start : start + random.integers(1, 40), column] = random.choice(
            [np.nan, frame.iloc[start, column]]
        )
    return frame


def test_cleaning_only_the_tail_gives_the_same_table_as_cleaning_everything(tmp_path):
    frame = faulty(300, 1)
    frame.iloc[150 * 24 - 50 : 250 * 24, 2] = np.nan
    grown = write_site(tmp_path / "grown", frame.iloc[: 100 * 24])
    for days in (100, 122, 123, 150, 240, 255, 256, 290, 300):
        write_readings(grown.root, frame.iloc[: days * 24 + 5])
        tail = ingest(grown)
    whole = write_site(tmp_path / "whole", frame)
    assert tail.summary == ingest(whole).summary
    pd.testing.assert_frame_equal(
        table(grown, "observations"), table(whole, "observations"), rtol=1e-6
    )


@pytest.mark.slow
def test_nights_with_gaps_late_rows_and_an_undo_give_the_table_of_one_cleaning(tmp_path):
    frames = {"island": faulty(80, 2), "next_door": faulty(80, 3)}
    frames["island"].iloc[72 * 24 + 8 : 73 * 24, 0] = np.nan

    def deliver(root, **days):
        for name, count in days.items():
            project = write_site(root, frames[name].iloc[: count * 24], name, grid="g")
        ingest(project)
        return project

    for own, other in [(70, 70), (71, 66), (74, 70), (77, 70), (77, 78), (79, 78)]:
        grown = deliver(tmp_path / "grown", island=own, next_door=other)
    last = table(grown, "arrivals", "site = 'island'").sort_values("last_time")["arrival"].iloc[-1]
    assert command(grown.root, "undo", last, "--yes").exit_code == 0
    ingest(grown)
    whole = deliver(tmp_path / "whole", island=77, next_door=78)
    rows = [table(each, "observations", "site = 'island'") for each in (grown, whole)]
    assert "missing+neighbours" in set(rows[0]["flag"][rows[0]["time"] > "2023-11-12"])
    pd.testing.assert_frame_equal(*rows, rtol=1e-6)


def test_a_night_leaves_earlier_months_alone(tmp_path):
    frame = faulty(300, 0)
    project = write_site(tmp_path, frame.iloc[:-24])
    ingest(project)
    old = [part_file(project, name, "island", "2023-12") for name in ("readings", "observations")]
    written = [path.stat().st_mtime_ns for path in old]
    write_readings(tmp_path, frame)
    ingest(project)
    assert [path.stat().st_mtime_ns for path in old] == written
    assert table(project, "observations")["time"].max() == frame.index[-1]


def test_a_dead_sensor_does_not_make_a_night_clean_old_months(tmp_path):
    frame = faulty(300, 0)
    frame.iloc[30 * 24 :, 2] = np.nan
    project = write_site(tmp_path, frame.iloc[:-24])
    ingest(project)
    parts = part_files(project, "observations", "island")[:-2]
    written = [path.stat().st_mtime_ns for path in parts]
    write_readings(tmp_path, frame)
    ingest(project)
    assert len(parts) == 8
    assert [path.stat().st_mtime_ns for path in parts] == written
    assert table(project, "observations")["time"].max() == frame.index[-1]


def test_checks_report_impossible_and_missing_readings(tmp_path):
    frame = island_frame(30)[["pv_power", "temp_air"]]
    project = write_site(tmp_path, frame.iloc[: 20 * 24])
    assert all(check.passed for check in ingest(project).checks)
    frame.iloc[50, 1] = -265
    frame.iloc[500:700, 1] = np.nan
    write_readings(tmp_path, frame)
    failed = {check.name: check.message for check in ingest(project).checks if not check.passed}
    assert set(failed) == {"range", "completeness"}
    assert "temp_air: 1" in failed["range"]
    assert table(project, "observations", "raw_value = -265")["measured"].tolist() == [False]


def test_a_neighbour_is_read_as_needed_and_fills_a_gap(tmp_path):
    frame = island_frame(20)[["pv_power"]]
    write_site(tmp_path, frame, "next_door", grid="g", latitude=-0.72)
    write_site(tmp_path, frame, "broken", grid="g")
    (tmp_path / "data" / "broken.csv").write_text("nonsense")
    project = write_site(tmp_path, frame.drop(frame.index[200:260]), grid="g")
    ingest(project)
    filled = table(project, "observations", "site = 'island' AND flag = 'missing+neighbours'")
    np.testing.assert_allclose(
        filled["value"], frame["pv_power"].loc[filled["time"]], rtol=0.1, atol=5
    )
    assert len(filled) > 20
    assert filled["known_value"].isna().all()


def test_a_bad_file_changes_no_table_and_is_on_record(tmp_path):
    project = write_site(tmp_path, island_frame(20)[["pv_power"]])
    ingest(project)
    before = [table(project, name) for name in ("readings", "observations", "sources")]
    (tmp_path / "data" / "island.csv").write_text("time,other\n2024-01-01 00:00,1\n")
    with pytest.raises(FileError, match=r"island\.csv"):
        ingest(project)
    for name, rows in zip(("readings", "observations", "sources"), before, strict=True):
        pd.testing.assert_frame_equal(table(project, name), rows)
    assert table(project, "notices", "level = 'error'")["stage"].tolist() == ["readings"]


def test_a_night_writes_only_the_months_of_weather_that_changed(tmp_path):
    frame = island_frame(40, start="2023-12-10T06:00Z")
    project = write_site(tmp_path, frame.iloc[:-24])
    ingest(project)
    old = part_file(project, "weather_forecasts", "island", "files_2023-12")
    written = old.stat().st_mtime_ns
    write_readings(tmp_path, frame)
    ingest(project)
    assert old.stat().st_mtime_ns == written
    assert table(project, "weather_forecasts")["time"].max() == frame.index[-1]

    frame.loc[frame.index[0], "forecast_temp_air"] = 3.25
    write_readings(tmp_path, frame)
    ingest(project)
    assert len(table(project, "weather_forecasts", "variable = 'temp_air' AND value = 3.25")) == 1
