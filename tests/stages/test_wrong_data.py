"""Wrong data ends in the healthy forecast or a labelled fallback, and an alert. None is lost."""

import shutil

import numpy as np
import pandas as pd
import pytest
import yaml

from pv_pipeline.stages.operation.health import find_alerts
from pv_pipeline.storage.project import Project
from tests.support.folders import context_at, night, table, train, write_readings, write_site
from tests.support.histories import island_frame

pytestmark = pytest.mark.slow

FRAME = island_frame(75)[["pv_power", "load", "forecast_ghi", "forecast_temp_air"]]
FRAME["load"] = (FRAME["load"] / 10).round()
READINGS, TRAINED = ["pv_power", "load"], 30


def midnight(day):
    return FRAME.index[24 * day - 1]


def between(first, last):
    return (FRAME.index > midnight(first)) & (FRAME.index <= midnight(last))


def as_on(day, frame):
    """The file at that midnight, which has the weather of the next day."""
    rows = frame[: midnight(day + 1)].copy()
    rows.loc[rows.index > midnight(day), READINGS] = np.nan
    return rows


def forecast_on(project, day, frame):
    write_readings(project.root, as_on(day, frame))
    now = midnight(day)
    assert not night(project, now).failures
    rows = table(project, "forecasts", f"issue_time = '{now}'").set_index(["target", "valid_time"])
    alerts = find_alerts(context_at(project, now), ["island"])
    return rows, " ".join(alert.message for alert in alerts if alert.kind != "fallbacks")


def error_of(rows, target):
    """The mean error, as a share of the mean reading."""
    observed = FRAME[target].loc[rows.loc[target].index]
    return (rows.loc[target, "mean"] - observed).abs().mean() / observed.mean()


@pytest.fixture(scope="module", params=[True, False], ids=["checked", "unchecked"])
def trained(request, tmp_path_factory):
    """With `check_arrivals: false` nothing is held, so cleaning must do all the work."""
    root, models = tmp_path_factory.mktemp("village"), ["seasonal_naive", "ridge"]
    project = write_site(root, as_on(TRAINED, FRAME), targets=READINGS, models=models)
    if not request.param:
        site = yaml.safe_load((path := root / "sites" / "island.yaml").read_text("utf-8"))
        site["sources"] = [source | {"check_arrivals": False} for source in site["sources"]]
        path.write_text(yaml.safe_dump(site), "utf-8")
    train(project, now=midnight(TRAINED), evaluate=False)
    return project, request.param


@pytest.fixture
def project(trained, tmp_path):
    return Project(shutil.copytree(trained[0].root, tmp_path / "project"))


def only(checked):
    return pytest.mark.parametrize("trained", [checked], indirect=True, ids=["site"])


@only(True)
@pytest.mark.parametrize(("level", "alert"), [(0, "has read 0"), (2599, "stuck at 2,599")])
def test_a_village_s_logger_fails_for_25_days(project, level, alert):
    frame = FRAME.assign(load=FRAME["load"].mask(between(31, 56), level))
    for day in (32, 56):
        rows, alerts = forecast_on(project, day, frame)
        assert f"{alert} since 2024-04-01 01:00" in alerts
        assert error_of(rows, "load") < 0.12
    assert "stale readings" in rows.loc["load", "basis"].iloc[0]
    rows, alerts = forecast_on(project, 57, frame)
    assert set(rows["basis"]) == {"champion"} and not alerts
    assert error_of(rows, "load") < 0.08
    assert len(table(project, "readings", f"variable = 'load' AND value = {level}")) == 25 * 24


def rmse_by_scope(root, load):
    split = {"validation_from": "2024-03-20T00:00", "test_from": "2024-03-28T00:00"}
    project = write_site(root, load.to_frame(), targets=["load"], models=["ridge"], split=split)
    notes = train(project, now=FRAME.index[-1])["scores"].notes
    rows = table(
        project, "scores", "model = 'champion' AND metric = 'rmse' AND lead_minutes IS NULL"
    )
    return rows.set_index("scope")["value"], " ".join(notes)


def test_scores_without_flagged_hours_are_those_of_the_mended_file(tmp_path):
    spoilt, note = rmse_by_scope(tmp_path / "a", FRAME["load"].mask(between(35, 60), 0))
    mended, _ = rmse_by_scope(tmp_path / "b", FRAME["load"].mask(between(35, 60)))
    assert spoilt["all"] > 5 * mended["all"]
    assert spoilt["unflagged"] == pytest.approx(mended["all"], rel=0.1)
    assert f"{spoilt['unflagged']:.3g} without" in note


@only(False)
@pytest.mark.parametrize("factor", [1000, 0.001])
def test_load_in_another_unit_that_is_not_held(project, factor):
    frame = FRAME.assign(load=FRAME["load"].mask(between(30, 34), factor * FRAME["load"]))
    rows, alerts = forecast_on(project, 34, frame)
    assert "load has" in alerts and "stale readings" in rows.loc["load", "basis"].iloc[0]
    assert error_of(rows, "load") < 0.12


@only(False)
@pytest.mark.parametrize(("year", "alert"), [(2080, "in the future"), (2000, "years before")])
def test_four_days_with_a_wrong_year_that_are_not_held(project, year, alert):
    stray = FRAME[READINGS].iloc[:96].rename(lambda time: time.replace(year=year))
    write_readings(project.root, pd.concat([as_on(31, FRAME), stray]).sort_index())
    assert not night(project, midnight(31)).failures
    alerts = find_alerts(context_at(project, midnight(31)), ["island"])
    assert alerts and all(alert in each.message for each in alerts)
    assert set(table(project, "forecasts")["basis"]) == {"champion"}
    assert len(table(project, "observations")) == 2 * 31 * 24
    assert len(table(project, "readings", f"year(time) = {year}")) == 2 * 96


@pytest.mark.parametrize(
    ("column", "spoil"),
    [
        ("forecast_ghi", lambda values: 3600 * values),
        ("forecast_ghi", lambda values: 0 * values),
        ("forecast_temp_air", lambda values: values + 273.15),
    ],
    ids=["joules", "zeros", "kelvin"],
)
def test_bad_weather_gives_a_sound_forecast_and_an_alert(trained, project, column, spoil):
    frame = FRAME.assign(**{column: FRAME[column].mask(between(31, 32), spoil(FRAME[column]))})
    rows, alerts = forecast_on(project, 31, frame)
    assert f"weather's {column.removeprefix('forecast_')}" in alerts
    assert error_of(rows, "pv_power") < 0.35 and error_of(rows, "load") < 0.08
    if trained[1] or column == "forecast_ghi":
        assert "no weather forecast" in rows.loc["pv_power", "basis"].iloc[0]
    assert table(project, "readings", "value IS NOT NULL")["time"].max() == midnight(31)
