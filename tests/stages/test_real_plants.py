"""Late readings, dated changes, outages and several issue times, from files to forecasts."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml

from pv_pipeline.stages.forecasts import with_arrival
from pv_pipeline.stages.graph import NEW_DATA, retraining_due
from pv_pipeline.stages.operation.cycle import run_steps
from pv_pipeline.stages.operation.health import find_alerts
from pv_pipeline.storage.project import Project
from tests.support.folders import (
    VALUES,
    context_at,
    night,
    table,
    train,
    write_readings,
    write_site,
)
from tests.support.histories import DAY_AHEAD, INTRADAY, island, island_frame

DAY = pd.Timedelta(days=1)
FRAME = island_frame(75)
TRAINED = pd.Timestamp("2024-04-20T06:00Z")
SPLIT = {"validation_from": "2024-04-01", "test_from": "2024-04-20"}
MODELS = ["climatology", "ridge"]


def arrived(frame, now, delay=0 * DAY):
    """The file as it is at `now`: late readings, and weather forecasts for 30 hours."""
    frame = frame.loc[: now + pd.Timedelta("30h")].copy()
    frame.loc[frame.index > now - delay, ~frame.columns.str.startswith("forecast_")] = np.nan
    return frame


def edit(project, change):
    path = project.site_files()["island"]
    site = yaml.safe_load(path.read_text(encoding="utf-8"))
    change(site)
    path.write_text(yaml.safe_dump(site), encoding="utf-8")


def forecast_at(project, frame, now, delay=0 * DAY):
    write_readings(project.root, arrived(frame, now, delay))
    assert not night(project, now + pd.Timedelta("5min")).failures
    return table(project, "forecasts", f"issue_time = '{now}'")


def notes(project, code):
    return table(project, "notices", f"code = '{code}'")["message"].tolist()


def test_a_live_night_with_late_files_equals_its_backtest(tmp_path):
    keys = {"targets": ["pv_power", "load"], "models": MODELS}
    live = write_site(tmp_path / "live", arrived(FRAME, TRAINED, 2 * DAY), **keys)
    edit(live, lambda site: site["sources"][0].update(delay="2d"))
    train(live, now=TRAINED, evaluate=False)
    whole, now = Project(shutil.copytree(live.root, tmp_path / "whole")).open(), TRAINED + 9 * DAY
    issued = forecast_at(live, FRAME, now, 2 * DAY)
    assert set(issued["basis"]) == {"champion"}
    assert (issued["latest_reading"] == now - 2 * DAY).all()

    def replayed():
        night(whole, FRAME.index[-1], as_of=now)
        return table(whole, "forecasts", f"issue_time = '{now}'")[columns]

    # The same models give the same forecast after all the later readings have come. A replay
    # leaves out later arrivals, so the last two days come on time, and only `delay` hides them.
    write_readings(whole.root, arrived(FRAME, now))
    run_steps(context_at(whole, now), ["island"], NEW_DATA)
    write_readings(whole.root, FRAME)
    columns = [*VALUES, "q01", "q99"]
    np.testing.assert_allclose(issued[columns], replayed(), rtol=1e-4, atol=0.01)
    # And such a replay is what a backtest gives, with the models that it tests.
    whole = write_site(tmp_path / "tested", FRAME, split=SPLIT, **keys)
    edit(whole, lambda site: site["sources"][0].update(delay="2d"))
    train(whole)
    tested = table(whole, "backtests", f"model = 'champion' AND issue_time = '{now}'")
    np.testing.assert_allclose(tested[columns], replayed(), rtol=1e-4, atol=0.01)


def test_a_delay_is_learned_from_the_arrivals_and_trained_for(tmp_path):
    first = arrived(FRAME, TRAINED, 2 * DAY)
    project = write_site(tmp_path, first, targets=["load"], models=MODELS)
    train(project, now=TRAINED, evaluate=False)
    for now in pd.date_range(TRAINED, periods=4):
        assert not notes(project, "delay_learned")
        assert "stale readings" in forecast_at(project, FRAME, now, 2 * DAY)["basis"][0]
    assert "`delay: 48h`" in notes(project, "delay_learned")[0]
    site = project.site("island")
    assert "delay" in retraining_due(context_at(project, now), site)["main/load"]
    train(project, now=now, evaluate=False)
    assert not retraining_due(context_at(project, now), site)
    assert set(forecast_at(project, FRAME, now + DAY, 2 * DAY)["basis"]) == {"champion"}


@pytest.mark.parametrize(
    ("target", "ages", "hours"),
    [
        ("load", [24] * 5, 24),
        ("load", [0, 0, *range(24, 500, 24), 0, 0], 0),
        ("load", [*range(24, 745, 24)] * 3 + [24], 744),
        ("load", [48] * 9 + [0] * 9, 0),
        ("pv_power", [5] * 5, 0),
        ("pv_power", [12] * 5, 12),
    ],
    ids=["daily", "one outage", "monthly", "link repaired", "asleep at night", "since noon"],
)
def test_the_delay_is_the_usual_age_of_the_newest_reading(target, ages, hours):
    site, record = island(forecasts={"p": {"targets": [target], **DAY_AHEAD}}), {}
    for now, age in zip(pd.date_range(TRAINED, periods=len(ages)), ages, strict=True):
        record = with_arrival(record, site, f"p/{target}", now, now - pd.Timedelta(hours=age))
    assert record["delay"] == hours * 3600


def test_nights_do_not_hide_the_delay_of_an_intraday_plant():
    site, record = island(forecasts={"p": {"targets": ["pv_power"], **INTRADAY}}), {}
    for now in pd.date_range(TRAINED, periods=72, freq="h"):
        record = with_arrival(record, site, "p/pv_power", now, now - pd.Timedelta("1h"))
    assert record["delay"] == 3600


@pytest.fixture
def plant(tmp_path):
    project = write_site(tmp_path, arrived(FRAME, TRAINED), models=MODELS)
    train(project, now=TRAINED, evaluate=False)
    return project


def scaled(factor, first, last=FRAME.index[-1]):
    inside = (FRAME.index > first) & (FRAME.index <= last)
    return FRAME.assign(pv_power=FRAME["pv_power"] * np.where(inside, factor, 1))


def test_dated_changes_and_outages_apply_at_once_without_training(plant):
    usual = forecast_at(plant, FRAME, TRAINED)
    dated = {
        "changes": [{"from": "2024-04-20", "capacity_kw": 2000}],
        "availability": [{"from": "2024-04-20T12:00", "until": "2024-04-22", "kw": 0}],
    }
    edit(plant, lambda site: site["pv"].update(dated))
    steps = train(plant, now=TRAINED, evaluate=False)
    assert steps["train_ridge"].skipped and steps["champion"].skipped
    rows = forecast_at(plant, FRAME, TRAINED + pd.Timedelta(0))
    np.testing.assert_allclose(rows["mean"][:12], 2 * usual["mean"][:12], atol=1e-3)
    assert (rows.loc[12:, VALUES] == 0).all(axis=None)

    frame, back = scaled(2, TRAINED), TRAINED + 2 * DAY
    frame.loc[TRAINED + pd.Timedelta("13h") : back, "pv_power"] = 0
    after = forecast_at(plant, frame, back)
    assert set(after["basis"]) == {"champion"}
    assert after["mean"].sum() == pytest.approx(
        frame["pv_power"][back : back + DAY].sum(), rel=0.15
    )


def test_an_undeclared_change_is_followed_and_its_entry_ends_the_notice(plant):
    frame, now = scaled(0.5, TRAINED), TRAINED + 14 * DAY
    rows = forecast_at(plant, frame, now)
    assert rows["mean"].sum() == pytest.approx(frame["pv_power"][now : now + DAY].sum(), rel=0.2)
    (note,) = notes(plant, "level_change")
    assert note in [alert.message for alert in find_alerts(context_at(plant, now), ["island"])]
    entry = yaml.safe_load(re.search(r"`(changes: .*?)`", note)[1])
    assert entry["changes"][0]["capacity_kw"] == pytest.approx(500, rel=0.2)
    edit(plant, lambda site: site["pv"].update(entry))
    declared = forecast_at(plant, frame, now + DAY)
    assert not notes(plant, "level_change")
    assert declared["mean"].sum() == pytest.approx(
        frame["pv_power"][now + DAY : now + 2 * DAY].sum(), rel=0.2
    )


def test_a_product_is_issued_and_tested_at_each_of_its_times(tmp_path):
    product = DAY_AHEAD | {"issue_at": ["06:00", "18:00"]}
    project = write_site(tmp_path, FRAME[: 24 * 40], "island", ["load"], product, models=MODELS)
    train(project)
    for hours in (13, 25):
        assert not night(project, FRAME.index[24 * 40 - 1] + pd.Timedelta(hours=hours - 6)).failures
    for name in ("backtests", "forecasts"):
        local = table(project, name)["issue_time"].dt.tz_convert("Pacific/Galapagos")
        assert set(local.dt.hour) == {6, 18}
