"""What arrives after an issue time changes neither its backtest nor its replay."""

import shutil

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.storage.project import Project
from tests.support.folders import VALUES, night, table, train, write_readings, write_site
from tests.support.histories import island_frame

FRAME = island_frame(34)
MEASURED, WEATHER = ["pv_power", "ghi", "temp_air", "load"], ["forecast_ghi", "forecast_temp_air"]
HOUR = pd.Timedelta("1h")
ISSUE, END = FRAME.index[32 * 24 - 1], FRAME.index[-1]
SPLIT = {"validation_from": "2024-03-22T00:00", "test_from": "2024-03-28T00:00"}


def site(root, frame):
    return write_site(root, frame, targets=("pv_power", "load"), models=["ridge"], split=SPLIT)


def changed(columns, first, last, factor):
    rows = FRAME.copy()
    rows.loc[ISSUE + first * HOUR : ISSUE + last * HOUR, columns] *= factor
    return rows


def replayed(project, now):
    assert not night(project, now, as_of=ISSUE).failures
    rows = table(project, "forecasts")
    return rows.loc[rows["issue_time"] == ISSUE, VALUES].to_numpy()


@pytest.mark.slow
def test_revised_weather_reaches_no_earlier_backtest(tmp_path):
    revised, found = changed(WEATHER, -200, 24, 0.8), {}
    for name, versions in {"once": [FRAME], "later": [FRAME, revised], "first": [revised]}.items():
        project = site(tmp_path / name, FRAME)
        for hours, frame in enumerate(versions):
            write_readings(project.root, frame)
            night(project, END + hours * HOUR)
        train(project, now=END + 2 * HOUR)
        found[name] = table(project, "backtests", "model = 'champion'")[VALUES].to_numpy()
    np.testing.assert_allclose(found["later"], found["once"], rtol=1e-6)
    assert np.abs(found["first"] - found["once"]).max() > 10


# What the site's file lacks at the issue time, and what it holds a day later.
LATER = {
    "corrected readings": (FRAME, changed(["load", "pv_power"], -20, 0, 1.15)),
    "late readings": (changed(MEASURED, -20, 0, np.nan), FRAME),
    "revised weather": (FRAME, changed(WEATHER, 1, 24, 0.6)),
    "late weather": (changed(WEATHER, 1, 48, np.nan), FRAME),
}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    project = site(tmp_path_factory.mktemp("later"), FRAME.loc[: ISSUE - 24 * HOUR])
    train(project, now=ISSUE - 24 * HOUR, evaluate=False)
    return project


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * (n > 0)) for n, name in enumerate(LATER)]
)
def test_a_replay_uses_only_what_had_arrived(trained, tmp_path, case):
    then, later = LATER[case]
    project, timely = (Project(shutil.copytree(trained.root, tmp_path / name)) for name in "ab")
    write_readings(project.root, then)
    before = replayed(project, ISSUE)
    write_readings(project.root, later)
    np.testing.assert_allclose(replayed(project, END), before, rtol=1e-6)
    write_readings(timely.root, later)
    assert np.abs(replayed(timely, ISSUE) - before).max() > 10


@pytest.mark.slow
def test_history_that_is_brought_in_afterwards_is_replayed_but_not_its_corrections(tmp_path):
    project = site(tmp_path, FRAME.loc[: ISSUE - 24 * HOUR])
    train(project, now=END, evaluate=False)
    write_readings(tmp_path, FRAME)
    before = replayed(project, END + HOUR)
    assert set(table(project, "forecasts")["basis"]) == {"champion"}
    write_readings(tmp_path, LATER["corrected readings"][1])
    np.testing.assert_allclose(replayed(project, END + 2 * HOUR), before, rtol=1e-6)
