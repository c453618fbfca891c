"""Rows from the future, sources that are not checked, grids, and archives of earlier releases."""

import json
import shutil
from datetime import UTC

import numpy as np
import pytest

from pv_pipeline.sites.file_source import FileSource
from pv_pipeline.sources.files import parse_cache
from pv_pipeline.stages.cache import Context, refresh
from pv_pipeline.stages.graph import READINGS, SITE_FILE
from pv_pipeline.stages.readings import read_grid_sources
from pv_pipeline.storage.tables import read_table
from tests.support.exports import Exports, hour
from tests.support.folders import command

LOAD = {"load": {"from": "t", "unit": "kW"}}


def load(first, end, factor=1):
    return {
        n: round(factor * (100 + 30 * np.sin(n / 24 * 2 * np.pi)), 3) for n in range(first, end)
    }


@pytest.fixture
def site(tmp_path):
    site = Exports(tmp_path)
    site.configure(columns=LOAD)
    return site


@pytest.fixture
def clock(monkeypatch):
    def set_to(number):
        monkeypatch.setattr(
            "pv_pipeline.stages.cache.now", lambda: hour(number).replace(tzinfo=UTC)
        )

    return set_to


def listed(site, owner="a"):
    return read_table(site.project, "arrivals", owner)


def alerts(site):
    return [
        each.text for each in Context(site.project).result(READINGS, "a").findings if each.alert
    ]


def test_only_the_future_rows_of_a_first_file_are_held(site):
    far = load(660_000, 660_096)
    site.write("a.csv", load(0, 200) | far)
    assert site.values("load") == load(0, 200)
    rows = listed(site).set_index("state")
    assert rows["rows_added"].to_dict() == {"used": 200, "held": 96}
    assert "96 of its values are dated in the future, up to 2099" in alerts(site)[0]
    assert "cannot be used" in command(site.root, "accept", rows.loc["held", "arrival"]).output
    site.write("a.csv", load(0, 200) | far | load(200, 230))
    assert site.values("load") == load(0, 230)


def test_a_clock_that_runs_ahead_holds_the_whole_arrival_until_the_site_file_says_so(site, clock):
    clock(200)
    site.write("a.csv", load(0, 200))
    site.run()
    clock(206)
    site.write("a.csv", load(0, 214))
    assert site.values("load") == load(0, 200)
    assert "dated in the future" in alerts(site)[0]
    site.configure(columns=LOAD, timezone="UTC+08:00")
    assert site.values("load") == {n - 8: value for n, value in load(0, 214).items()}
    assert not alerts(site)


def test_zeros_for_the_rest_of_the_month_are_left_out_without_an_alert(site, clock):
    for now in (200, 224):
        clock(now)
        site.write("a.csv", load(0, now + 3) | load(now + 3, 744, 0))
        assert site.values("load") == load(0, now + 3)
        assert not alerts(site)


def test_a_real_change_of_level_is_accepted_once(site):
    site.write("a.csv", rows := load(0, 200))
    site.run()
    site.write("a.csv", rows := rows | load(200, 224, 5))
    assert site.values("load") == load(0, 200)
    assert (
        command(site.root, "accept", *listed(site).query("state == 'held'")["arrival"]).exit_code
        == 0
    )
    site.write("a.csv", rows := rows | load(224, 248, 5))
    assert (site.values("load"), alerts(site)) == (rows, [])


def test_a_source_that_is_not_checked_holds_nothing(site):
    site.configure(columns=LOAD, check_arrivals=False)
    site.write("a.csv", load(0, 200))
    site.run()
    site.write("a.csv", load(0, 224, 1000))
    assert site.values("load") == load(0, 224, 1000)
    assert sorted(listed(site)["rows_changed"]) == [0, 200]


def test_a_grids_arrivals_are_listed_and_undone_apart_from_those_of_a_site_of_its_name(site):
    site.configure(columns=LOAD, path="data/a.csv")
    with (site.root / "sites" / "a.yaml").open("a") as file:
        file.write("grid: a\n")
    columns = {"power.large": {"from": "t", "unit": "MW"}}
    sources = [FileSource(path="data/house.csv", label="end", columns=columns)]

    def power():
        channels, warnings = read_grid_sources(
            Context(site.project), "a", sources, site.project.site("a")
        )
        return [list(channel.values) for channel in channels], warnings

    assert "No file matches" in power()[1][0]
    for end in (5, 8):
        site.write("house.csv", dict.fromkeys(range(end), 2))
        assert power() == ([[2000] * end], [])
    (last,) = listed(site, "grid a").query("rows_added == 3")["arrival"]
    assert last in command(site.root, "arrivals").output
    assert command(site.root, "undo", last, "--yes").exit_code == 0
    assert power() == ([[2000] * 5], [])


def test_what_an_earlier_release_archived_can_be_listed_and_undone(site):
    for name, rows in {"a.csv": load(0, 48), "b.csv": load(40, 60, 1.1)}.items():
        site.write(name, rows)
        site.run()
    path = site.project.warehouse / "archive" / "readings" / "a" / "index.json"
    index = json.loads(path.read_bytes())
    for arrival in index["paths"]["data/*"]["arrivals"]:
        del arrival["id"], arrival["recorded_at"], arrival["known_at"]
    path.write_text(json.dumps({"paths": index["paths"]}))
    (site.project.warehouse / "tables" / "arrivals").rename(site.root / "unknown")
    line = next(x for x in command(site.root, "arrivals").output.splitlines() if "b.csv" in x)
    assert command(site.root, "undo", line.split()[0], "--yes").exit_code == 0
    assert site.values("load") == load(0, 48)
    assert sorted(listed(site)["state"]) == ["undone", "used"]


def test_another_power_house_is_held_but_new_rows_and_corrections_pass(site):
    columns = {"power.large": {"from": "t", "unit": "kW"}}
    sources = [FileSource(path="data/house.csv", label="end", columns=columns)]

    def deliver(rows):
        site.write("house.csv", rows)
        like = site.project.site("a")
        (channel,), warnings = read_grid_sources(Context(site.project), "g", sources, like)
        return list(channel.values) == pytest.approx(list(rows.values())), " ".join(warnings)

    rows = {}
    for change in (load(0, 200), load(200, 300, 0.1), load(10, 30, 2), load(50, 150, 1.05)):
        rows |= change
        assert deliver(rows) == (True, "")
    used, warning = deliver({hour: 0.45 * value for hour, value in rows.items()})
    assert not used
    assert "replace 300 stored values of power.large" in warning


def test_a_table_that_is_made_again_uses_no_parse_of_an_earlier_release(site, monkeypatch):
    parse, stored = parse_cache.parse_content, parse_cache.ParseCache
    site.write("a.csv", load(0, 48))
    with monkeypatch.context() as earlier:
        earlier.setattr(
            "pv_pipeline.stages.ingestion.archived_data.ParseCache",
            lambda folder, _: stored(folder, READINGS.version),
        )
        earlier.setattr(
            parse_cache,
            "parse_content",
            lambda content, *rest: parse(content.replace(b",100.0,", b",7.0,"), *rest),
        )
        assert site.values("load")[0] == 7
    shutil.rmtree(site.project.warehouse / "tables" / "readings")
    assert site.values("load") == load(0, 48)


def test_rename_site_asks_before_it_sets_readings_aside(site):
    def read(site_id):
        for step in (SITE_FILE, READINGS):
            refresh(step, Context(site.project), site.project.site(site_id))

    site.write("a.csv", load(0, 48))
    read("a")
    (site.root / "sites" / "a.yaml").rename(site.root / "sites" / "b.yaml")
    site.write("a.csv", load(48, 72))
    read("b")
    refused = command(site.root, "rename-site", "a", "b")
    assert "24 readings, from 2024-03-03 00:00 to 2024-03-03 23:00" in refused.output
    assert (refused.exit_code, len(read_table(site.project, "readings", "b"))) == (1, 24)
    assert command(site.root, "rename-site", "a", "b", "--yes").exit_code == 0
    assert len(read_table(site.project, "readings", "b")) == 48
