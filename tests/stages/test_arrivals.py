"""A wrong file never gives a confident forecast: it is held, or undone, and nothing is lost."""

import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from click.testing import CliRunner

from pv_pipeline.cli.main import main
from pv_pipeline.stages.operation.health import find_alerts
from pv_pipeline.storage.project import Project
from tests.support.folders import (
    VALUES,
    command,
    context_at,
    night,
    table,
    train,
    write_readings,
    write_site,
)
from tests.support.histories import island_frame

FRAME = island_frame(40)
MEASURED = ["pv_power", "ghi", "temp_air", "load"]
TRAINED, NOW = FRAME.index[30 * 24 - 1], FRAME.index[34 * 24 - 1]
HOUR, DAY = pd.Timedelta("1h"), pd.Timedelta("1D")


def export(until, frame=FRAME):
    """The site's file at a time: its readings until then, and weather for 30 hours more."""
    rows = frame.loc[: until + 30 * HOUR].copy()
    rows.loc[rows.index > until, MEASURED] = np.nan
    return rows


def readings(project):
    rows = table(project, "readings", "value IS NOT NULL")
    return rows.set_index(["variable", "time"])["value"].sort_index()


def forecast(project, at=NOW):
    rows = table(project, "forecasts")
    return rows[rows["issue_time"] == at].reset_index(drop=True)


def alerts(project, now=NOW):
    return " ".join(alert.message for alert in find_alerts(context_at(project, now), ["island"]))


def arrivals(project, state):
    return table(project, "arrivals", f"state = '{state}' AND feeds = 'readings'")


def deliver(project, frame, now=NOW):
    write_readings(project.root, frame)
    assert not night(project, now).failures


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    root = tmp_path_factory.mktemp("arrivals")
    project = write_site(root, export(TRAINED), targets=("pv_power", "load"), models=["ridge"])
    train(project, now=TRAINED, evaluate=False)
    return project


@pytest.fixture(scope="module")
def healthy(trained, tmp_path_factory):
    project = Project(shutil.copytree(trained.root, tmp_path_factory.mktemp("healthy") / "copy"))
    deliver(project, export(NOW))
    assert set(forecast(project)["basis"]) == {"champion"}
    assert not alerts(project)
    return project


@pytest.fixture
def project(trained, tmp_path):
    return Project(shutil.copytree(trained.root, tmp_path / "copy"))


@pytest.fixture
def stopped_clock(monkeypatch):
    """`undo` and `accept` issue forecasts at the present time."""
    monkeypatch.setattr("pv_pipeline.stages.cache.now", NOW.to_pydatetime)


def assert_healthy(project, healthy):
    pd.testing.assert_series_equal(readings(project), readings(healthy))
    ours, theirs = forecast(project), forecast(healthy)
    np.testing.assert_allclose(ours[VALUES], theirs[VALUES], rtol=1e-6)
    assert set(ours["basis"]) == {"champion"}


def other_plant():
    return export(NOW, island_frame(40, seed=5) * [0.5, 1, 1, 0.37, 1, 1])


@pytest.mark.usefixtures("stopped_clock")
def test_another_plants_export_is_held_and_accept_and_undo_are_opposites(project, healthy):
    deliver(project, export(NOW), NOW - HOUR)
    deliver(project, other_plant())
    (held,) = arrivals(project, "held").itertuples()
    assert_healthy(project, healthy)
    assert f"pv-pipeline accept {held.arrival}" in alerts(project)
    assert "It would replace" in alerts(project)
    assert set(table(project, "arrivals", f"arrival = '{held.arrival}'")["state"]) == {"held"}
    assert held.arrival in command(project.root, "arrivals", "--held").output

    assert command(project.root, "accept", held.arrival).exit_code == 0
    assert readings(project)["load"].to_dict() == pytest.approx(
        other_plant()["load"].dropna().to_dict()
    )
    assert (readings(project) != readings(healthy)).sum() == held.rows_changed
    assert command(project.root, "undo", held.arrival, "--yes").exit_code == 0
    night(project, NOW)
    assert_healthy(project, healthy)
    assert not alerts(project)
    assert list(arrivals(project, "undone")["arrival"]) == [held.arrival]


def scaled(factor):
    rows = export(NOW)
    rows.loc[rows.index > TRAINED, "load"] *= factor
    return rows


def moved(shift):
    rows = export(NOW)
    late = rows.loc[(rows.index > TRAINED) & (rows.index <= NOW), MEASURED]
    late.index = late.index + shift
    return pd.concat([export(TRAINED)[MEASURED].dropna(), late]).combine_first(
        rows.drop(columns=MEASURED)
    )[rows.columns]


@pytest.mark.parametrize(
    ("wrong", "evidence"),
    [
        (lambda: scaled(1000), "is usual at those hours"),
        pytest.param(lambda: scaled(0.001), "is usual at those hours", marks=pytest.mark.slow),
        (lambda: moved(8 * HOUR), "8 h later"),
        (lambda: moved(pd.DateOffset(years=75)), "dated in the future, up to 2099"),
        pytest.param(
            lambda: moved(pd.DateOffset(years=1)), "year may be wrong", marks=pytest.mark.slow
        ),
    ],
    ids=["watts", "megawatts", "clock", "2099", "next year"],
)
def test_four_wrong_days_give_a_labelled_fallback_until_they_are_mended(
    project, trained, healthy, wrong, evidence
):
    deliver(project, wrong())
    assert evidence in alerts(project)
    pd.testing.assert_series_equal(readings(project), readings(trained))
    rows = forecast(project)
    assert rows["basis"].str.contains("stale").all()
    assert rows.loc[rows["target"] == "load", "mean"].between(1500, 5000).all()
    assert arrivals(project, "held")["rows_added"].sum() >= 4 * 88

    deliver(project, export(NOW), NOW + HOUR)
    assert_healthy(project, healthy)
    assert not alerts(project)


@pytest.mark.usefixtures("stopped_clock")
def test_ten_wrong_days_over_a_rolling_export_are_undone_and_forget_warns(project, healthy):
    deliver(project, export(NOW).iloc[-300:], NOW - 2 * HOUR)
    wrong = export(NOW).iloc[-270:]
    deliver(project, wrong.assign(load=wrong["load"] * 1.1), NOW - HOUR)
    last = arrivals(project, "used").sort_values("recorded_at").iloc[-1]
    assert (last["rows_added"], last["rows_changed"]) == (0, 240)
    notes = table(project, "notices")["message"].str.cat()
    assert "changed 240 stored values" in notes

    arguments = ["--project", str(project.root), "forget", "--site", "island", "--file", "data/*"]
    asked = CliRunner().invoke(main, arguments, input="n\n").output
    assert f"{4 * 34 * 24:,} readings will be removed" in asked
    assert "from 2024-03-01 01:00 to 2024-04-04 00:00" in asked
    assert f"undo {last['arrival']}" in asked
    assert command(project.root, "undo", last["arrival"], "--yes").exit_code == 0
    night(project, NOW)
    assert_healthy(project, healthy)


@pytest.mark.usefixtures("stopped_clock")
def test_a_forgotten_file_can_be_accepted_again_and_is_read_when_it_grows(project, healthy):
    before = readings(project)
    forget = ["forget", "--site", "island", "--file", "data/island.csv", "--yes"]
    assert "Removed 2,880 readings" in command(project.root, *forget).output
    assert readings(project).empty
    command(project.root, "accept", *arrivals(project, "undone")["arrival"])
    pd.testing.assert_series_equal(readings(project), before)
    command(project.root, *forget)
    deliver(project, export(NOW))
    assert_healthy(project, healthy)


def test_a_source_that_fails_blocks_no_other(project, healthy):
    path = project.root / "sites" / "island.yaml"
    site = yaml.safe_load(path.read_text("utf-8"))
    mast = {"path": "data/mast.csv", "columns": {"wind_speed": {"from": "v", "unit": "m/s"}}}
    site["sources"].append(site["sources"][0] | mast)
    path.write_text(yaml.safe_dump(site), "utf-8")
    (project.root / "data" / "mast.csv").write_text("<html>502 Bad Gateway</html>", "utf-8")
    deliver(project, export(NOW))
    assert_healthy(project, healthy)
    assert "data/mast.csv" in alerts(project)
    (unread,) = arrivals(project, "held").itertuples()
    assert "could not be read" in command(project.root, "accept", unread.arrival).output


def test_a_revised_weather_value_is_known_from_its_arrival_and_both_are_kept(project):
    time, revised = TRAINED + 18 * HOUR, export(TRAINED)
    old = revised.loc[time, "forecast_ghi"]
    for hours, value in ((2, 111.0), (5, old)):
        revised.loc[time, "forecast_ghi"] = value
        revised.loc[time, "forecast_temp_air"] += 0.1
        deliver(project, revised, TRAINED + hours * HOUR)
    expected = {time - 30 * HOUR: old, TRAINED + 2 * HOUR: 111.0, TRAINED + 5 * HOUR: old}
    for _ in ("appended", "made again from the archive"):
        rows = table(project, "weather_forecasts", "variable = 'ghi'")
        assert rows[rows["time"] == time].set_index("known_at")["value"].to_dict() == expected
        assert len(rows) == len(revised) + 2
        shutil.rmtree(project.warehouse / "tables" / "weather_forecasts")
        night(project, TRAINED + 6 * HOUR)


@pytest.mark.slow
def test_a_site_file_that_was_renamed_by_hand_gets_a_hint_that_works(project, healthy):
    (project.root / "sites" / "island.yaml").rename(project.root / "sites" / "isla.yaml")
    write_readings(project.root, export(NOW).iloc[-200:])
    night(project, NOW - HOUR)
    found = find_alerts(context_at(project, NOW), ["isla"])
    assert any('rename-site "island" "isla"' in alert.message for alert in found)
    assert command(project.root, "rename-site", "island", "isla", "--yes").exit_code == 0
    night(project, NOW)
    assert_healthy(project, healthy)
    assert not find_alerts(context_at(project, NOW), ["isla"])


def test_an_unknown_arrival_is_an_error_and_undo_asks(project):
    assert "There is no arrival 'x'" in command(project.root, "undo", "x").output
    (first,) = arrivals(project, "used")["arrival"]
    assert "used already" in command(project.root, "accept", first).output
    arguments = ["--project", str(project.root), "undo", first]
    assert CliRunner().invoke(main, arguments, input="n\n").exit_code == 1
    assert arrivals(project, "undone").empty


@pytest.mark.usefixtures("stopped_clock")
def test_a_correction_is_printed_and_undo_renews_the_forecast(project, healthy, monkeypatch):
    deliver(project, export(NOW), NOW - HOUR)
    write_readings(project.root, export(NOW).assign(load=lambda rows: rows["load"] * 0.88))
    printed = command(project.root, "forecast").output
    (wrong,) = arrivals(project, "used").query("rows_changed > 0")["arrival"]
    assert f"changed {34 * 24} stored values" in printed
    assert f"pv-pipeline undo {wrong}" in printed
    assert not np.allclose(forecast(project)["mean"], forecast(healthy)["mean"])
    undone = command(project.root, "undo", wrong, "--yes")
    assert "Renewed the forecasts of island" in undone.output
    assert_healthy(project, healthy)

    monkeypatch.setattr("pv_pipeline.api.project_folder.issue_again", lambda *_: 1 / 0)
    accepted = command(project.root, "accept", wrong)
    assert (accepted.exit_code, "could not renew" in accepted.output) == (0, True)
    assert arrivals(project, "undone").empty
