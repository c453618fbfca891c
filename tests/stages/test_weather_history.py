"""Past weather forecasts come within the quota, for every site, and delay no live forecast."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pandas as pd
import pytest

from pv_pipeline.sources import http
from pv_pipeline.sources.open_meteo.budget import DAILY_CALLS
from pv_pipeline.sources.open_meteo.fetching import recommended_sources
from pv_pipeline.stages.ingestion import fetched_weather
from pv_pipeline.storage.paths import state_file
from pv_pipeline.storage.tables import part_files
from tests.stages.test_fetched_weather import DAY, HOUR, LATER, NOW, Island
from tests.support.folders import night, table, train, write_site
from tests.support.histories import island_frame
from tests.support.services import FakeOpenMeteo


@pytest.fixture
def service():
    with FakeOpenMeteo(now=LATER) as fake:
        yield fake


def is_single(request):
    return "run" in request.query


def single_runs(island):
    """The starts of the stored single runs."""
    rows = island.rows().query("settings.str.contains('single_run')")
    return sorted({f"{at - 8 * HOUR:%m-%d %H}" for at in rows["known_at"]})


def counted(project):
    counts = json.loads((project.warehouse / "cache" / "open_meteo_calls.json").read_text())
    return sum(calls for hour, calls in counts.items() if hour.isdigit())


def test_every_site_gets_previous_runs_first_and_single_runs_on_later_days(
    tmp_path, service, monkeypatch
):
    monkeypatch.setenv(DAILY_CALLS, "56")
    islands = [Island(tmp_path, service, name=name, days=9) for name in "ab"]
    islands[1].configure(latitude=10)
    stored = []
    for island in islands:
        outcome = island.fetch()
        assert not outcome.problems and "still to be fetched" in outcome.notes[0]
        assert not is_single(island.history_requests[0])
        assert island.rows()["time"].min() < LATER - 9 * DAY
        stored.append(single_runs(island))
    assert stored == [["04-30 18", "05-01 18", "05-02 18", "05-03 18"]] * 2
    island.fetch(LATER + HOUR / 2)
    assert island.history_requests == []
    for day in (1, 2):
        outcome = island.fetch(LATER + day * DAY)
    assert outcome.notes == [] and len(single_runs(island)) == 10
    assert not outcome.problems


@pytest.mark.parametrize("late_errors", [False, True])
def test_the_run_before_stands_in_for_a_missing_one(tmp_path, service, late_errors):
    service.missing_runs, service.late_errors = ["2026-05-02T18:00"], late_errors
    island = Island(tmp_path, service, days=3)
    assert island.fetch().problems == []
    assert single_runs(island) == ["04-30 18", "05-01 18", "05-02 12", "05-03 18"]
    assert all(map(is_single, island.history_requests))
    assert counted(island.project) == service.calls == 6
    island.fetch(retrain=True)
    assert island.history_requests == []


def test_a_run_that_always_fails_holds_up_no_older_one(tmp_path, service):
    service.fail("html", when=lambda request: request.query.get("run") == "2026-05-03T18:00")
    island = Island(tmp_path, service, days=3)
    assert "No single run of 2026-05-03" in island.fetch().problems[0]
    assert single_runs(island) == ["04-30 18", "05-01 18", "05-02 18"]
    service.recover()
    assert island.fetch(LATER + 4 * DAY).problems == []
    assert "05-03 18" in single_runs(island)


def test_refused_calls_are_counted(tmp_path, service):
    service.fail("503", times=2)
    island = Island(tmp_path, service, days=1)
    assert island.fetch().problems == []
    assert counted(island.project) == service.calls == len(service.requests)


def test_sites_in_one_grid_cell_share_their_requests(tmp_path, service):
    latitudes = {"a": -0.74, "b": -0.76, "c": -0.9}
    islands = {name: Island(tmp_path, service, name=name, days=3) for name in latitudes}
    for name, island in islands.items():
        island.configure(latitude=latitudes[name])
    for now, expected in ((LATER, [5, 1, 5]), (LATER + DAY, [1, 0, 1])):
        asked = []
        for island in islands.values():
            assert island.fetch(now).problems == []
            asked.append(len(service.requests))
        assert asked == expected
    a, b = (islands[name].rows().query("known_at != @LATER") for name in "ab")
    assert a["value"].tolist() == b["value"].tolist() and (b["site"] == "b").all()
    assert len(service.meta_requests) == 2


def test_requests_share_a_connection(tmp_path, service):
    Island(tmp_path, service, days=10).fetch()
    assert len(service.requests) > 10 and service.connections <= 2


def test_gem_is_known_to_stall(tmp_path, service):
    island = Island(tmp_path, service, days=1)
    island.configure(model="gem_global")
    service.stalled_at = LATER - 2 * DAY
    assert any("has stalled" in problem for problem in island.fetch().problems)


def test_a_night_asks_for_history_only_after_all_its_forecasts(tmp_path, service):
    islands = [Island(tmp_path, service, name=name, days=2) for name in "ab"]
    project, issued = islands[0].project, []

    def note_forecasts(request):
        if request.is_history:
            issued.append([bool(part_files(project, "forecasts", name)) for name in "ab"])

    service.fail("html", when=note_forecasts)
    assert not night(project, LATER).problems
    assert issued and all(map(all, issued))
    assert islands[0].fetch().summary["rows fetched"] > 0 and service.requests == []
    assert len(single_runs(islands[0])) == 3


def test_history_after_a_night_stops_at_its_deadline(tmp_path, service, monkeypatch):
    island = Island(tmp_path, service, days=20)
    monkeypatch.setattr(fetched_weather, "monotonic", lambda: 2 * len(service.requests))
    assert not night(island.project, LATER).problems
    assert len(island.history_requests) == 5


def test_a_night_without_a_current_run_takes_the_newest_past_one(tmp_path, service):
    island = Island(tmp_path, service, days=20)
    service.fail("400", when=lambda request: not request.is_history)
    night(island.project, LATER + HOUR)
    assert single_runs(island)[-1] == "05-04 18" and len(island.history_requests) <= 4


def test_a_failing_service_is_asked_for_history_by_one_site_only(tmp_path, service, monkeypatch):
    islands = [Island(tmp_path, service, name=name, days=2) for name in "abc"]
    monkeypatch.setattr(fetched_weather, "monotonic", lambda: 10 * len(service.requests))
    service.fail("400")
    cycle = night(islands[0].project, LATER)
    assert set(cycle.problems) == set("abc") and len(islands[0].history_requests) == 1


def test_a_forecast_stops_another_run_that_fetches_its_history(tmp_path, service, monkeypatch):
    monkeypatch.setattr(fetched_weather, "_SECONDS_A_NIGHT", 0)
    island, refining = Island(tmp_path, service, days=60), Event()
    island.configure(model="ecmwf_ifs")
    announcement = state_file(island.project, "island", "forecast_waiting").with_suffix("")

    def hold_until_announced(request):
        if is_single(request):
            refining.set()
        for _ in range(1000):
            if is_single(request) and not announcement.exists():
                time.sleep(0.01)

    service.fail("html", when=hold_until_announced)
    with ThreadPoolExecutor() as pool:
        other_run = pool.submit(island.fetch)
        assert refining.wait(60)
        assert not night(island.project, LATER).failures
    assert not other_run.result().problems and sum(map(is_single, service.requests)) == 1


def test_impossible_weather_is_left_out_and_is_an_alert(tmp_path, service):
    service.now, service.weather = NOW, lambda times: pd.DataFrame({"ghi": 900.0}, times)
    island = Island(tmp_path, service, days=1)
    for now in (NOW, NOW + HOUR / 4):
        findings = [f for f in island.fetch(now).findings if f.code == "bad_weather"]
        assert findings and all(finding.alert for finding in findings)
    ghi = island.rows().query("variable == 'ghi'")
    assert not (ghi["time"].dt.hour == 6).any()


@pytest.mark.slow
def test_the_history_of_an_earlier_release_is_refined_only_for_a_retraining(tmp_path, service):
    readings = island_frame(20, start="2026-04-15T00:00Z")[["pv_power"]]
    online = [{"kind": "open_meteo", "url": service.url}]
    project = write_site(tmp_path, readings, more_sources=online, models=["climatology"])
    service.fail((404, {}), when=is_single)
    train(project, now=LATER, evaluate=False)
    service.recover()
    path = state_file(project, "island", "weather_forecasts")
    state = json.loads(path.read_text())
    del state["data"]["online"]["refines"]
    path.write_text(json.dumps(state))
    (path.parent / "open_meteo" / "ledger.json").unlink()
    assert train(project, now=LATER + HOUR / 4, evaluate=False)["train_climatology"].skipped
    service.requests.clear()
    train(project, now=LATER + HOUR / 3, evaluate=False, retrain=True)
    assert sum(map(is_single, service.requests)) >= 20


@pytest.mark.slow
def test_five_new_sites_all_train_on_weather_within_the_real_quota(tmp_path, monkeypatch):
    now, skipped, real_time = pd.Timestamp("2026-12-20T05:30Z"), [0.0], time.time

    def skip(seconds):
        skipped[0] += seconds

    # The minutes that the quota needs pass at once, for the server too.
    monkeypatch.setenv("PV_PIPELINE_HTTP_BACKOFF", "1")
    monkeypatch.setattr(http, "sleep", skip)
    monkeypatch.setattr(time, "time", lambda: real_time() + skipped[0])
    monkeypatch.setattr(fetched_weather, "_SECONDS_FOR_SINGLE_RUNS", 5)
    times = pd.date_range(end=now.floor("h"), periods=24 * 730, freq="h", name="time")
    with FakeOpenMeteo(now=now) as service:
        service.quota = True
        online = [entry | {"url": service.url} for entry in recommended_sources(["pv_power"])]
        for name, latitude in zip("abcde", range(5), strict=True):
            sky = service.sky(times - HOUR / 2, latitude, -90)
            readings = pd.DataFrame({"pv_power": sky["ghi"].to_numpy() / 2}, times)
            place = {"latitude": latitude, "longitude": -90, "models": ["climatology"]}
            project = write_site(tmp_path, readings, name, more_sources=online, **place)
        for name in "abcde":
            outcomes = train(project, name, now, evaluate=False)
            assert outcomes["weather_forecasts"].problems == []
            assert "forecast ghi" in outcomes["input_selection"].summary["main/pv_power"]
    assert service.over_quota == 0 and service.calls < 3100
    old = table(project, "weather_forecasts", f"time < '{times[0]}' AND variable = 'ghi'")
    assert old.groupby("site")["source"].nunique().to_dict() == dict.fromkeys("abcde", 2)
