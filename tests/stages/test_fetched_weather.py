"""Open-Meteo's rows in the warehouse, against a server that serves whole runs."""

import shutil

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.core.frames import epoch_seconds
from pv_pipeline.features.weather_archive import build_weather_archive
from pv_pipeline.stages.cache import refresh
from pv_pipeline.stages.graph import READINGS, WEATHER
from pv_pipeline.stages.ingestion import fetched_weather
from pv_pipeline.storage.histories import load_weather
from pv_pipeline.storage.tables import part_files, read_table
from tests.support.folders import context_at, night, table, train, write_site
from tests.support.histories import DAY_AHEAD, INTRADAY, ISLAND, island_frame
from tests.support.services import FakeOpenMeteo

DAY, HOUR = pd.Timedelta("1D"), pd.Timedelta("1h")
# The island's products are issued at 06:00 UTC.
NOW, LATER = pd.Timestamp("2024-09-05T05:30Z"), pd.Timestamp("2026-05-05T05:30Z")
KEY = "PV_PIPELINE_OPEN_METEO_API_KEY"


class Island:
    """A site with `days` of readings up to the service's first `now`."""

    def __init__(self, root, service, days=8, name="island", **keys):
        self.root, self.service, self.name, self.keys = root, service, name, keys
        times = pd.date_range(end=service.now.floor("h"), periods=24 * days, freq="h", name="time")
        self.readings = pd.DataFrame({"pv_power": np.arange(len(times)) % 24}, times)
        self.configure()
        refresh(READINGS, context_at(self.project, service.now), self.project.site(name))

    def configure(self, online=True, latitude=ISLAND["latitude"], several=({},), **source):
        entry = {"kind": "open_meteo", "url": self.service.url, **source}
        sources = [entry | each for each in several] * online
        self.project = write_site(
            self.root,
            self.readings,
            self.name,
            more_sources=sources,
            latitude=latitude,
            **self.keys,
        )

    def fetch(self, now=None, **options):
        self.service.now = now or self.service.now
        self.service.requests.clear()
        context = context_at(self.project, self.service.now, **options)
        return refresh(WEATHER, context, self.project.site(self.name))

    def rows(self, name="weather_forecasts"):
        return read_table(self.project, name, self.name)

    @property
    def history_requests(self):
        return [request for request in self.service.requests if request.is_history]


@pytest.fixture
def service():
    with FakeOpenMeteo(now=NOW) as fake:
        yield fake


def published_at(service, numbers, model):
    """When the newest run behind each numbered wind speed appeared, in seconds."""
    first = pd.Timestamp(service.numbered_from, tz="UTC").timestamp() / 3600
    return service.published(first + 6 * np.ceil(np.round(numbers, 3)), model) * 3600


@pytest.mark.parametrize(
    ("now", "model", "product", "oldest_hours"),
    [
        (NOW, "ecmwf_ifs025", DAY_AHEAD, None),
        (NOW, "ecmwf_ifs025", INTRADAY, None),
        (LATER, "ecmwf_ifs025", DAY_AHEAD, 5),
        pytest.param(NOW, "ecmwf_ifs", INTRADAY, 14, marks=pytest.mark.slow),
    ],
)
def test_no_input_comes_from_a_run_that_was_not_yet_published(
    tmp_path, service, now, model, product, oldest_hours
):
    service.now, service.numbered_from = now, f"{now - 15 * DAY:%F}"
    island = Island(tmp_path, service, days=3, product=product)
    island.configure(model=model)
    assert island.fetch().problems == island.fetch(now + DAY).problems == []
    (wind,) = (
        c for c in load_weather(island.project, "island", None) if c.variable == "wind_speed"
    )
    rows = wind.values
    assert (published_at(service, rows["value"], model) <= epoch_seconds(rows["known_at"])).all()

    issues = pd.date_range(now.ceil("h") - 3 * DAY, now + DAY, freq="h")
    issues = epoch_seconds(issues if product is INTRADAY else issues[::24])[:, None]
    leads = 3600 * np.arange(1, pd.Timedelta(product["horizon"]) // HOUR + 1)
    archive = build_weather_archive(wind, island.project.site("island"), rows)
    published = published_at(service, archive.at(issues + leads, issues, 3600), model)
    assert (published <= issues).all()
    if oldest_hours:
        assert all("run" in request.query for request in island.history_requests)
        assert (issues - published).max() <= oldest_hours * 3600


def test_the_server_leaks_through_interpolation_as_the_real_one_does(tmp_path, service):
    service.numbered_from = "2024-08-20"
    island = Island(tmp_path, service, days=2)
    island.fetch()
    rows = island.rows().query("variable == 'wind_speed' and settings.str.contains('days=1')")
    naive = epoch_seconds(rows["time"] - DAY + 8 * HOUR)
    assert (published_at(service, rows["value"], "ecmwf_ifs025") - naive).max() > 3600


@pytest.mark.parametrize("first", [pytest.param(NOW, marks=pytest.mark.slow), LATER])
@pytest.mark.parametrize("plan", ["professional", "standard", "self_hosted"])
def test_a_second_night_asks_for_no_history(tmp_path, service, monkeypatch, plan, first):
    monkeypatch.setenv(KEY, service.key)
    service.now, service.plan = first, plan
    island = Island(tmp_path, service, days=3)
    outcomes = [island.fetch()]
    assert island.history_requests
    outcomes.append(island.fetch(first + DAY))
    assert (len(service.requests), island.history_requests) == (1, [])
    # A night that begins after the issue time needs that day's run, if the plan has it.
    outcomes.append(island.fetch(first + 2 * DAY + HOUR))
    assert len(island.history_requests) == (plan == "professional")
    for outcome in outcomes:
        assert outcome.problems == []
        assert ("no past runs" in " ".join(outcome.notes)) == (plan != "professional")
    collected = island.rows().query("settings.str.endswith('current_run')")
    assert collected["known_at"].nunique() == 3


def test_a_better_plan_is_noticed(tmp_path, service, monkeypatch):
    monkeypatch.setenv(KEY, service.key)
    service.plan = "standard"
    island = Island(tmp_path, service, days=2)
    island.fetch()
    service.plan = "professional"
    assert island.fetch(NOW + DAY, retrain=True).notes == []
    assert island.rows()["time"].min() < NOW - 2 * DAY


def test_a_period_without_an_archive_is_asked_for_once(tmp_path, service):
    service.archive_from = NOW.floor("D") - 5 * DAY
    island = Island(tmp_path, service, days=100, product=INTRADAY)
    outcome = island.fetch()
    assert (outcome.problems, len(island.history_requests)) == ([], 2)
    assert "no past runs of ecmwf_ifs025 for 2024-05" in outcome.notes[0]
    island.fetch(NOW + HOUR)
    assert island.history_requests == []


def test_previous_runs_fill_in_for_two_missing_single_runs(tmp_path, service):
    service.now, service.missing_runs = LATER, ["2026-05-02T12:00", "2026-05-02T18:00"]
    island = Island(tmp_path, service, days=4)
    assert island.fetch().problems == []
    known = island.rows().query("settings.str.contains('previous_run')")["known_at"]
    assert [f"{at:%d %H}" for at in (known.min(), known.max())] == ["02 08", "03 02"]
    island.fetch(LATER + DAY)
    assert island.history_requests == []


def test_a_site_refreshed_every_15_minutes_asks_only_for_new_runs(tmp_path, service):
    island = Island(tmp_path, service, days=1, product=INTRADAY)
    island.fetch()
    service.calls = 0
    for quarter in range(1, 20):
        island.fetch(NOW + quarter * HOUR / 4)
    # The run of 00:00 appears at 07:45, and is asked for again once all servers have it.
    assert service.calls == 2


def test_sites_share_a_budget_in_which_current_runs_come_first(tmp_path, service, monkeypatch):
    monkeypatch.setenv("PV_PIPELINE_OPEN_METEO_DAILY_CALLS", "12")
    service.now = LATER
    first, second = (Island(tmp_path, service, name=name, days=6) for name in "ab")
    third = Island(tmp_path, service, name="c", days=6)
    second.configure(latitude=10)
    third.configure(latitude=20)
    assert first.fetch().problems == []
    for island in (second, third):
        (problem,) = island.fetch().problems
        assert "kept for current runs" in problem
        assert (island.rows()["known_at"] == LATER).any()
    assert (service.calls, third.history_requests) == (pytest.approx(4.4), [])
    assert second.fetch(LATER + DAY).problems == []


@pytest.mark.parametrize(("key", "words"), [("wrong", "key is wrong"), ("", "needs an API key")])
def test_a_wrong_or_missing_key_is_named(tmp_path, service, monkeypatch, key, words):
    monkeypatch.setenv(KEY, key)
    service.plan = "standard"
    (problem,) = Island(tmp_path, service, days=1).fetch().problems
    assert words in problem and KEY in problem
    assert len(service.requests) == 1


@pytest.mark.parametrize("seen_before", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_stalled_model_gives_an_old_forecast(tmp_path, service, seen_before):
    island = Island(tmp_path, service, days=1)
    if seen_before:
        island.fetch()
    service.stalled_at, service.now = NOW, NOW.ceil("h") + DAY
    night(island.project, service.now)
    assert "old weather forecast" in table(island.project, "forecasts")["basis"][0]
    (problem,) = island.fetch().problems
    assert "has stalled: its latest run is from 2024-09-04 18:00" in problem
    service.stalled_at = None
    assert island.fetch(NOW + 2 * DAY).problems == []
    assert island.rows()["known_at"].max() == NOW + 2 * DAY


@pytest.mark.parametrize("now", [NOW, pytest.param(LATER, marks=pytest.mark.slow)])
def test_a_corrected_delay_is_applied_without_a_download(tmp_path, service, now):
    service.now = now
    island = Island(tmp_path, service, days=2)
    island.configure(publication_delay="1h")
    first = island.fetch()
    assert "longer than `publication_delay`" in first.notes[0]
    before = island.rows()
    service.fail("hang_up")
    island.configure(publication_delay="12h")
    assert island.fetch().version != first.version
    live = before["settings"].str.endswith("current_run")
    expected = before.assign(
        known_at=before["known_at"].where(live, before["known_at"] + 11 * HOUR)
    )
    columns = ["variable", "time", "known_at", "value"]
    assert sorted(island.rows()[columns].values.tolist()) == sorted(
        expected[columns].values.tolist()
    )
    island.configure(publication_delay="1h")
    island.fetch()
    pd.testing.assert_frame_equal(island.rows(), before)


@pytest.mark.parametrize(
    "change",
    [
        {"latitude": 10},
        pytest.param({"model": "icon_global"}, marks=pytest.mark.slow),
        pytest.param({"cell_selection": "sea"}, marks=pytest.mark.slow),
    ],
)
def test_rows_of_other_settings_are_set_aside_and_come_back(tmp_path, service, change):
    island = Island(tmp_path, service, days=2)
    island.fetch()
    before = island.rows()
    island.configure(**change)
    island.fetch()
    assert len(island.rows()) == len(before)
    assert not set(island.rows()["settings"]) & set(before["settings"])
    service.fail("hang_up")
    island.configure()
    island.fetch()
    pd.testing.assert_frame_equal(island.rows(), before)
    assert len(island.rows("superseded_weather_forecasts")) == len(before)
    assert island.history_requests == []


@pytest.mark.parametrize("writes", range(4))
def test_a_failure_while_rows_move_loses_none(tmp_path, service, monkeypatch, writes):
    island = Island(tmp_path, service, days=5)
    island.fetch()
    before, write, left = island.rows(), fetched_weather.write_part, iter(range(writes))

    def failing(*arguments):
        if next(left, None) is None:
            raise OSError("the disk is full")
        write(*arguments)

    island.configure(latitude=10)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(fetched_weather, "write_part", failing)
        island.fetch()
    service.fail("hang_up")
    island.configure()
    island.fetch()
    pd.testing.assert_frame_equal(island.rows(), before)
    assert island.rows("superseded_weather_forecasts").empty


@pytest.mark.parametrize("now", [NOW, pytest.param(LATER, marks=pytest.mark.slow)])
def test_removing_the_source_the_cache_or_the_ledger_loses_nothing(tmp_path, service, now):
    service.now = now
    island = Island(tmp_path, service, days=2)
    version, before = island.fetch().version, island.rows()
    island.configure(online=False)
    island.fetch()
    pd.testing.assert_frame_equal(island.rows(), before)
    shutil.rmtree(tmp_path / "warehouse" / "cache")
    island.configure()
    assert (island.fetch().version, service.requests) == (version, [])
    (tmp_path / "warehouse" / "state" / "island" / "open_meteo" / "ledger.json").write_text("[")
    island.fetch()
    assert island.history_requests == []
    pd.testing.assert_frame_equal(island.rows(), before)


def test_a_fetch_reads_and_writes_only_the_months_that_it_adds_to(tmp_path, service):
    island = Island(tmp_path, service, days=40, product=INTRADAY)
    island.fetch()
    *old, _ = part_files(island.project, "weather_forecasts", "island")
    assert [path.stem for path in old] == ["open_meteo_2024-07", "open_meteo_2024-08"]
    for path in old:
        path.write_bytes(b"not to be opened")
    assert island.fetch(NOW + DAY).summary["rows fetched"] > 0
    assert {path.read_bytes() for path in old} == {b"not to be opened"}


@pytest.mark.slow
def test_models_learn_from_runs_collected_night_by_night(tmp_path, monkeypatch):
    frame = island_frame(200)
    readings, end = frame[["pv_power"]], frame.index[-1].floor("D") - DAY + 6 * HOUR
    ghi = frame[["ghi"]].shift(freq=-HOUR / 2)
    with FakeOpenMeteo(lambda at: ghi.reindex(at, method="nearest"), plan="self_hosted") as service:
        online = [{"kind": "open_meteo", "url": service.url}]
        project = write_site(tmp_path, readings.loc[:end], more_sources=online)
        for service.now in pd.date_range(end=end, periods=100):
            refresh(WEATHER, context_at(project, service.now), project.site("island"))
        summary = train(project, now=end, evaluate=False)["input_selection"].summary
    assert "forecast ghi" in summary["main/pv_power"]


def test_a_night_with_a_wrong_clock_does_not_give_up_single_runs(tmp_path, service):
    service.now = LATER
    island = Island(tmp_path, service, days=1)
    context = context_at(island.project, LATER + 400 * DAY)
    assert refresh(WEATHER, context, island.project.site("island")).problems
    assert island.fetch().problems == []
    assert island.history_requests and all("run" in r.query for r in island.history_requests)


@pytest.mark.slow
def test_a_fetch_in_the_hour_of_the_cut_off_retrains_nothing(tmp_path, service):
    readings, service.now = island_frame(21)[["pv_power"]], pd.Timestamp("2024-03-20T06:00Z")
    online = [{"kind": "open_meteo", "url": service.url}]
    project = write_site(tmp_path, readings, more_sources=online, models=["climatology"])
    train(project, now=service.now, evaluate=False)
    (tmp_path / "warehouse" / "state" / "island" / "open_meteo" / "ledger.json").unlink()
    outcomes = train(project, now=service.now + HOUR / 4, evaluate=False)
    assert outcomes["weather_forecasts"].summary["rows fetched"] > 0
    assert outcomes["train_climatology"].skipped
