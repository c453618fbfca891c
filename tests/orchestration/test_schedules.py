import dagster as dg
import pandas as pd
import pytest

from pv_pipeline.orchestration.jobs import cycle_config
from pv_pipeline.storage.database import query
from pv_pipeline.storage.paths import state_file
from tests.orchestration.daemon import sites_of
from tests.orchestration.islands import add_site, write_readings, write_site
from tests.support.histories import INTRADAY
from tests.support.services import FakeOpenMeteo


def issue_times(project):
    rows = query(project, "SELECT DISTINCT issue_time FROM forecasts ORDER BY 1")
    return [f"{time:%m-%d %H:%M}" for time in rows["issue_time"]]


def test_the_schedule_catches_up_once_after_downtime(trained, set_clock):
    assert trained.tick("nightly", "2024-04-01T05:55Z") == []
    set_clock(back := "2024-04-03T15:20Z")
    (request,) = trained.tick("nightly", back)
    assert trained.obey(request, "nightly_forecast")
    assert issue_times(trained.project) == ["03-31 06:00", "04-03 06:00"]
    assert trained.tick("nightly", "2024-04-03T15:25Z") == []


def test_only_the_sites_that_are_due_and_not_being_served_are_asked_for(trained):
    add_site(trained.root, "east", timezone="Asia/Tokyo")
    (request,) = trained.tick("nightly", "2024-03-31T07:00Z")
    assert sites_of(request) == ["east"]
    trained.pretend("nightly_forecast", run_config=cycle_config(["east"]))
    assert trained.tick("nightly", "2024-03-31T07:05Z") == []
    (request,) = trained.tick("nightly", "2024-04-01T06:00Z")
    assert sites_of(request) == ["north"]


def test_a_night_that_keeps_failing_is_left_until_the_next(trained):
    for minute in ("00", "05", "10"):
        (request,) = trained.tick("nightly", f"2024-04-01T06:{minute}Z")
        trained.pretend("nightly_forecast", dg.DagsterRunStatus.FAILURE, tags=request.tags)
    assert trained.tick("nightly", "2024-04-01T06:15Z") == []
    assert trained.tick("nightly", "2024-04-02T06:00Z")


def test_one_sites_unreadable_record_does_not_stop_the_schedule(trained):
    add_site(trained.root, "east")
    (record := state_file(trained.project, "north", "forecasts")).unlink()
    record.mkdir()
    (request,) = trained.tick("nightly", "2024-04-01T06:00Z")
    assert sites_of(request) == ["east"]


def test_weather_is_known_by_the_issue_time_although_the_first_fetch_fails(
    empty, set_clock, monkeypatch
):
    write_site(empty.root, "new", sources=[{"kind": "open_meteo"}])
    with FakeOpenMeteo(now=pd.Timestamp("2024-04-01T05:30Z")) as service:
        monkeypatch.setenv("PV_PIPELINE_OPEN_METEO_URL", service.url)
        service.fail("503")
        for minute in (30, 35):
            set_clock(now := f"2024-04-01T05:{minute}Z")
            (request,) = empty.tick("weather_before_issue", now)
            empty.obey(request, "weather_ahead")
            service.recover()
        assert empty.tick("weather_before_issue", "2024-04-01T05:40Z") == []
        service.fail("503")
        set_clock(now := "2024-04-01T06:00Z")
        empty.obey(*empty.tick("nightly", now), "nightly_forecast")
    rows = query(empty.project, "SELECT DISTINCT weather_known_at FROM forecasts")
    assert list(rows["weather_known_at"]) == [pd.Timestamp("2024-04-01T05:35Z")]


def test_new_readings_refresh_only_products_issued_at_every_step(trained, set_clock):
    add_site(trained.root, "quick", forecasts={"soon": {"targets": ["load"], **INTRADAY}})
    assert trained.obey(*trained.sense("site_files"))
    assert trained.sense("new_readings") == []
    set_clock("2024-03-31T12:02Z")
    for site_id in ("north", "quick"):
        write_readings(trained.root, site_id, days=30.25)
    (request,) = trained.sense("new_readings")
    assert sites_of(request) == ["quick"]
    assert trained.obey(request, "nightly_forecast")
    assert issue_times(trained.project)[-1] == "03-31 12:00"
    assert trained.sense("new_readings") == []

    (trained.root / "data" / "quick.csv").write_text("time,other\n2024-04-01 00:00,1\n")
    assert not trained.obey(*trained.sense("new_readings"), "nightly_forecast")
    assert trained.sense("new_readings") == []


@pytest.mark.slow
def test_a_backfilled_day_is_replayed_once(trained, set_clock):
    # A replay uses only what had arrived, so the day's readings come on time.
    write_readings(trained.root, "north", days=32)
    set_clock("2024-04-02T06:00Z")
    assert trained.jobs.launch("prepare_site", "north")
    write_readings(trained.root, "north", days=34)
    set_clock("2024-04-04T12:00Z")
    for _ in range(2):
        assert trained.jobs.launch("replay_nights", "2024-04-02")
    rows = query(trained.project, "SELECT * FROM forecasts WHERE replay")
    assert len(rows) == 24
    assert set(rows["issue_time"]) == {pd.Timestamp("2024-04-02T06:00Z")}
    assert set(rows["latest_reading"]) == {pd.Timestamp("2024-04-02T06:00Z")}


def test_a_mistyped_time_in_the_launchpad_is_explained(empty):
    assert not empty.jobs.launch("nightly_forecast", config=cycle_config([], as_of="2024-03-01"))
    assert "with an offset" in empty.jobs.failures[0]
