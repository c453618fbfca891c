"""Several Open-Meteo models at one site, and their extra variables."""

from datetime import timedelta

import pandas as pd
import pytest

from pv_pipeline.core.atomic import remove
from pv_pipeline.sites.service_sources import WIND_AT_HEIGHT, OpenMeteoSource
from pv_pipeline.sites.site import Site
from pv_pipeline.sources.open_meteo import client, fetch_weather, fetching, past_runs
from pv_pipeline.sources.open_meteo.budget import (
    FREE_DAILY_CALLS,
    HISTORY_SHARE,
    HOURLY_SHARE,
    weight,
)
from pv_pipeline.sources.open_meteo.fetching import recommended_sources
from pv_pipeline.sources.open_meteo.hourly import CLOUD_LAYERS, USUAL_VARIABLES
from pv_pipeline.sources.open_meteo.run_schedule import needed_runs
from pv_pipeline.sources.open_meteo.weather_rows import model_of
from pv_pipeline.stages.ingestion import fetched_weather
from tests.stages.test_fetched_weather import DAY, HOUR, LATER, NOW, Island
from tests.support.histories import DAY_AHEAD
from tests.support.services import FakeOpenMeteo

ECMWF, ICON, GFS = ({"model": name} for name in ("ecmwf_ifs025", "icon_global", "gfs_global"))
WIND = {"capacity_kw": 2400, "hub_height": 60}


@pytest.fixture
def service():
    with FakeOpenMeteo(now=NOW) as fake:
        yield fake


def numbers(island, table="weather_forecasts"):
    pairs = island.rows(table)[["settings", "source"]].drop_duplicates().to_numpy()
    return sorted({(model_of(text), number) for text, number in pairs})


def rows_of(island, number):
    return island.rows().query("source == @number").reset_index(drop=True)


def asked(island):
    return {request.query["models"] for request in island.service.requests}


def test_models_are_added_reordered_and_removed_apart(tmp_path, service):
    island = Island(tmp_path, service, days=1)
    island.fetch()
    first = island.rows()
    island.configure(several=[ICON, ECMWF])
    assert (island.fetch().problems, asked(island)) == ([], {"icon_global"})
    assert numbers(island) == [("ecmwf_ifs025", -1), ("icon_global", -3)]
    pd.testing.assert_frame_equal(rows_of(island, -1), first)
    both, icon = island.rows(), rows_of(island, -3)
    assert len(icon) == len(first) and not icon["value"].equals(first["value"])

    island.configure(several=[ICON])
    island.fetch()
    assert (numbers(island), asked(island)) == ([("icon_global", -3)], set())
    assert numbers(island, "superseded_weather_forecasts") == [("ecmwf_ifs025", -1)]

    island.configure(several=[ICON, ECMWF])
    island.fetch()
    state = tmp_path / "warehouse" / "state" / "island"
    for path in [state / "weather_forecasts.json", *state.glob("open_meteo*")]:
        remove(path)
    island.fetch()
    assert island.history_requests == []
    pd.testing.assert_frame_equal(island.rows(), both)


def test_a_model_that_is_down_or_stalled_does_not_disturb_the_others(tmp_path, service):
    island = Island(tmp_path, service, days=1)
    island.configure(several=[ICON, GFS, ECMWF])
    service.fail("503", when=lambda request: request.query["models"] == "icon_global")
    service.stalled["gfs_global"] = NOW - DAY
    down, stalled = island.fetch().problems
    assert down.startswith("icon_global: No current run") and "gfs_global has stalled" in stalled
    newest = island.rows().groupby("source")["known_at"].max()
    assert newest[-4] == NOW and newest[-3] <= NOW - DAY
    assert rows_of(island, -4)["time"].min() < NOW - DAY
    kinds = [request.is_history for request in service.requests]
    assert kinds == sorted(kinds), "every current run comes before any history"

    service.recover()
    service.stalled.clear()
    assert island.fetch(NOW + DAY).problems == []
    assert rows_of(island, -1)["time"].min() < NOW - DAY
    assert "ecmwf_ifs025" not in {r.query["models"] for r in island.history_requests}


@pytest.mark.slow
def test_a_model_that_began_later_or_is_misspelt_leaves_the_others_whole(tmp_path, service):
    service.single_runs_from = "2024-09-03"
    island = Island(tmp_path, service, days=6)
    island.configure(several=[{"model": "ecmwf_ifs"}, {"model": "icon_globl"}, GFS, GFS])
    misspelt, twice = island.fetch().problems
    assert misspelt.startswith("icon_globl: ") and "same `model`" in twice
    oldest = island.rows().groupby("source")["time"].min()
    assert oldest[-4] < NOW - 6 * DAY < NOW - 3 * DAY < oldest[-1]
    island.fetch(NOW + DAY)
    assert island.history_requests == []


@pytest.mark.slow
@pytest.mark.parametrize("writes", range(3))
def test_a_failure_while_a_model_returns_loses_nothing(tmp_path, service, monkeypatch, writes):
    island = Island(tmp_path, service, days=1)
    island.configure(several=[ECMWF, ICON])
    island.fetch()
    size = len(island.rows())
    island.configure()
    island.fetch()
    before, write, left = island.rows(), fetched_weather.write_part, iter(range(writes))

    def failing(*arguments):
        if next(left, None) is None:
            raise OSError("the disk is full")
        write(*arguments)

    island.configure(several=[ECMWF, ICON])
    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(fetched_weather, "write_part", failing)
        patch.setattr(fetched_weather, "write_ledger", failing)
        island.fetch()
    island.configure()
    island.fetch()
    pd.testing.assert_frame_equal(island.rows(), before)
    assert len(island.rows("superseded_weather_forecasts")) == size - len(before)


@pytest.mark.parametrize("now", [NOW, pytest.param(LATER, marks=pytest.mark.slow)])
def test_a_new_wind_farm_gets_the_history_of_wind_at_height(tmp_path, service, now):
    service.now = now
    island = Island(tmp_path, service, days=1)
    island.fetch()
    assert set(island.rows()["variable"]) == set(USUAL_VARIABLES)
    island.keys["wind"] = WIND
    island.configure()
    assert island.fetch().problems == []
    counts = island.rows()["variable"].value_counts()
    assert set(counts.index) == {*USUAL_VARIABLES, *WIND_AT_HEIGHT}
    assert counts["wind_speed_100m"] == counts["wind_direction_100m"] == counts["wind_speed"]
    island.fetch(retrain=True)
    assert island.history_requests == []


def test_cloud_layers_come_from_whole_runs_only(tmp_path, service):
    service.now, service.missing_runs = LATER, ["2026-05-03T12:00", "2026-05-03T18:00"]
    island = Island(tmp_path, service, days=1)
    island.configure(model="ecmwf_ifs", extra_variables=[*CLOUD_LAYERS, "precipitation"])
    outcome = island.fetch()
    assert outcome.problems == outcome.notes == []
    rows = island.rows()
    kinds = rows["settings"].str.split().str[4].groupby(rows["variable"]).agg(set)
    assert kinds["cloud_cover_low"] == {"current_run", "single_run"}
    assert kinds["precipitation"] == {"current_run", "single_run", "previous_run"}
    lags = rows.groupby("variable")["sun_lag_seconds"].max()
    assert (lags["precipitation"], lags["cloud_cover_low"]) == (1800, 0)
    island.configure(model="ecmwf_ifs")
    island.fetch()
    assert set(island.rows()["variable"]) == set(USUAL_VARIABLES)
    assert {r.query.get("run") for r in island.history_requests} == set(service.missing_runs)


@pytest.mark.slow
def test_a_model_without_wind_at_height_is_a_problem_only_if_it_is_alone(tmp_path, service):
    island = Island(tmp_path, service, days=1, wind=WIND)
    island.configure(model="gem_global")
    (problem,) = island.fetch().problems
    assert "lacks wind_direction_100m, wind_speed_100m" in problem
    island.configure(several=[{"model": "gem_global"}, GFS])
    assert island.fetch(NOW + DAY).problems == []


def test_each_issue_time_of_a_day_gets_its_run(tmp_path, service):
    service.now = LATER
    island = Island(tmp_path, service, days=1, product=DAY_AHEAD | {"issue_at": ["00:00", "12:00"]})
    assert island.fetch().problems == []
    known = island.rows()["known_at"].drop_duplicates()
    for issue in pd.date_range(end=LATER.ceil("h"), periods=4, freq="12h"):
        assert issue - known[known <= issue].max() < 6 * HOUR
    island.fetch(LATER + 12 * HOUR)
    assert (len(service.requests), island.history_requests) == (1, [])


def planned_site(targets, issues):
    product = {"targets": targets, "step": "1h", "horizon": "48h"}
    product |= {1: {"issue_at": "00:00"}, 2: {"issue_at": ["06:00", "18:00"]}}.get(issues, {})
    plants = {"pv": {"capacity_kw": 1}, "wind": WIND if "wind_power" in targets else None}
    return Site(latitude=-0.7, longitude=-90, timezone="UTC", forecasts={"p": product}, **plants)


@pytest.mark.parametrize("today", ["2026-12-24", "2031-06-01"])
@pytest.mark.parametrize("issues", [1, 2, 96])
@pytest.mark.parametrize("targets", [["load"], ["pv_power", "wind_power", "load"]])
def test_the_recommended_sources_fit_the_quota(tmp_path, monkeypatch, targets, issues, today):
    """The real planning of requests runs, and each request is weighed instead of sent."""
    now, site, calls = pd.Timestamp(today, tz="UTC"), planned_site(targets, issues), []

    def previous_runs(fetch, chunks):
        for chunk in chunks:
            first, last = (end(end(hours) for hours in chunk.values()) // 24 for end in (min, max))
            calls.append(weight(len(chunk), last - first + 1))

    monkeypatch.setattr(fetching, "single_runs", lambda *_: [])
    monkeypatch.setattr(past_runs, "_previous_runs", previous_runs)
    entries = recommended_sources(targets)
    sources = [OpenMeteoSource(**entry) for entry in entries]
    for source in sources:
        fetch_weather(source, site, tmp_path, now, now - 20 * 365 * DAY, live=False)
    # The previous runs of all the years, for two sites in one hour.
    assert 200 < sum(calls) <= FREE_DAILY_CALLS * HISTORY_SHARE * HOURLY_SHARE / 2
    assert sources[0].model == "ecmwf_ifs" and len(sources) in (2, 3)
    assert now.date() - sources[0].history_start > timedelta(days=270)
    # At worst, each of a day's runs is fetched twice as a current run and once as a single run.
    assert len(needed_runs(site, timedelta(hours=8), 240, 263)) == min(issues, 4)
    assert sum(4 * 3 * weight(len(client.columns_of(s, site)), 8) for s in sources) < 50


@pytest.mark.slow
def test_the_recommended_sources_fetch_without_a_problem(tmp_path, service):
    service.now = pd.Timestamp("2026-04-10T05:30Z")
    island = Island(tmp_path, service, days=20, wind=WIND)
    island.configure(several=recommended_sources(["pv_power", "wind_power"]))
    outcome = island.fetch()
    assert outcome.problems == outcome.notes == []
    assert numbers(island) == [("ecmwf_ifs", -1), ("gfs_global", -4), ("icon_global", -3)]
    oldest = island.rows().groupby(["source", "variable"])["time"].min()
    assert len(oldest) == 13 + 9 + 9 and (oldest < service.now - 20 * DAY).all()
    service.calls = 0
    island.fetch(service.now + DAY)
    assert service.calls == pytest.approx(3.3)
