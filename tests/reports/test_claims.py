"""A page claims no more than its tables bear out."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from pv_pipeline.core.messages import Finding
from pv_pipeline.reports.localisation import LANGUAGES, Translator
from pv_pipeline.reports.site_status import read_site, sites_of
from pv_pipeline.reports.writing import write_report
from pv_pipeline.stages import graph
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.operation.cycle import run_steps
from pv_pipeline.storage.database import query
from pv_pipeline.storage.owner_status import read_status, write_status
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import part_file, post_notices, read_table
from tests.reports.archipelago import FORMULA, GRID, MARKUP_ID, NOW, write_site
from tests.reports.editing import change, keep_only
from tests.reports.reading import page_file, words_of


@pytest.mark.parametrize(
    ("stage", "message", "english", "spanish"),
    [
        ("readings", "Cannot be reached.", "modelled history, from PVGIS", "modelado, de PVGIS"),
        (
            "weather_forecasts",
            "No previous runs",
            "requested from Open-Meteo",
            "solicitados a Open-Meteo",
        ),
    ],
)
def test_a_banner_names_the_service_that_failed(project, stage, message, english, spanish):
    keep_only(project, FORMULA)
    post_notices(project, FORMULA, stage, [Finding("warning", None, message)], NOW)
    write_report(project, now=NOW)
    for owner in (FORMULA, None):
        text = words_of(page_file(project, owner))
        assert english in text and "did arrive" not in text
        assert spanish in words_of(page_file(project, owner, "es"))


@pytest.mark.parametrize(
    ("stage", "code", "heading"),
    [
        ("weather_forecasts", "no_current_weather", "current weather forecast could not be"),
        ("champion", "damaged_model", "A model is damaged"),
        ("scores", "skill", "worse than a simple reference"),
        ("live_scores", "drift", "much larger than usual"),
        ("forecasts", "freshness", "Recent readings are missing"),
        ("forecasts", "no_readings", "until the site has readings"),
        ("forecasts", "basis", None),
        ("scores", None, "a warning about the test scores"),
    ],
)
def test_rewording_a_message_changes_nothing_but_its_text(tmp_path, stage, code, heading):
    project, pages = Project(tmp_path).open(), []
    write_site(project, "new")
    misleading = "No current weather forecast: the champion loses, and has drifted"
    for text in (misleading, "It comes from a fallback", "Other words"):
        post_notices(project, "new", stage, [Finding("warning", code, text)], NOW)
        write_report(project, now=NOW)
        files = [page_file(project, owner, each) for owner in ("new", None) for each in LANGUAGES]
        pages.append([words_of(path).replace(text, "MESSAGE") for path in files])
    assert pages[0] == pages[1] == pages[2]
    assert heading in pages[0][0] if heading else "MESSAGE" not in pages[0][0]


def test_the_stages_give_their_codes(archipelago):
    rows = query(archipelago, "select distinct site, code from notices")
    assert set(rows.itertuples(index=False, name=None)) >= {
        ("cut_off", "no_current_weather"),
        ("cut_off", "modelled"),
        ("cut_off", "basis"),
        (MARKUP_ID, "hindsight"),
    }


def test_a_notice_from_before_codes_is_shown_under_a_general_heading(tmp_path):
    project = Project(tmp_path).open()
    write_site(project, "old")
    post_notices(
        project, "old", "live_scores", [Finding("warning", None, "load has drifted.")], NOW
    )
    path = part_file(project, "notices", "old", "live_scores")
    pq.write_table(pq.ParquetFile(path).read().drop_columns("code"), path)
    write_report(project, now=NOW)
    text = words_of(page_file(project, "old"))
    assert "a warning about the scores of recent forecasts" in text and "load has drifted." in text


def test_the_archive_is_credited_where_it_replaces_pvgis(project):
    keep_only(project, "cut_off")
    change(project, "sources", "cut_off", lambda rows: rows.replace("pvgis", "open_meteo_archive"))
    write_report(project, now=NOW)
    for owner in ("cut_off", None):
        for language, credit in (("en", "from the archive of"), ("es", "del archivo de")):
            text = words_of(page_file(project, owner, language))
            assert f"ERA5, {credit} Open-Meteo.com (CC BY 4.0)" in text
            assert ": PVGIS ©" not in text


def test_a_banner_names_the_file_that_failed(project):
    keep_only(project, MARKUP_ID)
    (project.root / "other.csv").write_text("time,watts\n2024-05-01 12:00Z,1\n")
    run_steps(Context(project, started=NOW), [MARKUP_ID], [graph.READINGS])
    write_report(project, now=NOW)
    for owner in (MARKUP_ID, None):
        text = words_of(page_file(project, owner))
        assert "were added. File: other.csv" in text and "File: weather.csv" not in text
    assert "Archivo: other.csv" in words_of(page_file(project, language="es"))


def test_a_champion_that_had_no_weather_says_so_if_its_site_has_a_source(project):
    keep_only(project, "town", MARKUP_ID)
    change(
        project,
        "forecasts",
        MARKUP_ID,
        lambda rows: rows.assign(basis="champion", weather_known_at=None),
    )
    write_report(project, now=NOW)
    for owner, kind in ((MARKUP_ID, "sites"), (GRID, "grids")):
        assert "made without a weather forecast" in words_of(page_file(project, owner, kind=kind))
        assert "se hizo sin pronóstico" in words_of(page_file(project, owner, "es", kind))
    assert "Current No weather forecast" in words_of(page_file(project))
    assert "without a weather forecast" not in words_of(page_file(project, "town"))

    change(project, "forecasts", MARKUP_ID, lambda rows: rows.assign(weather_known_at=NOW))
    [status] = [s for s in sites_of(project) if s.id == MARKUP_ID]
    read_site(project, status, pd.Timestamp(NOW))
    assert not status.lacks_weather(status.outlooks[0])


def test_the_night_alone_gives_the_sun_no_live_score(project):
    keep_only(project, "town")
    assert words_of(page_file(project, "town")).count("Forecasts as issued") == 2
    change(project, "live_scores", "town", lambda rows: rows.assign(coverage_80=np.nan))
    write_report(project, now=NOW)
    text = words_of(page_file(project, "town"))
    assert text.count("Forecasts as issued") == 1 and "could not be built" not in text


def test_sites_and_grids_give_their_reserve_at_one_level(archipelago):
    overview = words_of(page_file(archipelago))
    assert "kW 97.5 % level" in overview and "kW 95 % level" not in overview
    assert "kW nivel del 97,5 %" in words_of(page_file(archipelago, language="es"))
    assert "be enough 97.5 % of the time" in words_of(page_file(archipelago, "town"))
    grid = words_of(page_file(archipelago, GRID, kind="grids"))
    assert grid.count("be enough 97.5 % of the time") == 2 and "errors move together" in grid


def test_a_grid_of_one_forecast_does_not_speak_of_a_sum(project):
    keep_only(project, MARKUP_ID)
    write_report(project, now=NOW)
    for path in (page_file(project), page_file(project, GRID, kind="grids")):
        text = words_of(path)
        assert "how often it should be enough" in text and "move together" not in text


def test_the_first_tested_forecast_is_told_from_the_start_of_the_held_out_data(project):
    keep_only(project, "town")
    first = read_table(project, "backtests", "town")["issue_time"].min()
    first, words = first.tz_convert("Pacific/Galapagos"), Translator("en")
    held_out = first - pd.Timedelta(hours=20)
    change(project, "training_data", "town", lambda rows: rows.assign(test_from=held_out))
    write_report(project, now=NOW)
    text = words_of(page_file(project, "town"))
    assert f"The test ran from {words.day(first, 'prose')}" in text
    assert (
        f"Held out from {words.day(held_out)} "
        f"The test’s first forecast was issued on {words.day(first)}."
    ) in text


def test_the_overview_raises_the_alerts_that_health_raises(project):
    keep_only(project, FORMULA)
    change(project, "forecasts", FORMULA, lambda rows: rows.assign(replay=True))
    status = read_status(project, FORMULA)
    status.findings.append(Finding("warning", "damage", "v1 is torn.", "damage", step="champion"))
    status.forecasts[0]["replay"] = True
    write_status(project, status)
    write_report(project, now=NOW)
    assert "v1 is torn." in words_of(page_file(project, FORMULA))
    assert "should have been issued" not in words_of(page_file(project))
    write_report(project, now=NOW + pd.Timedelta(hours=27))
    assert "should have been issued" in words_of(page_file(project))


def test_the_error_without_flagged_hours_stands_beside_the_whole_one(project):
    keep_only(project, MARKUP_ID)

    def with_unflagged(rows):
        rows = rows[rows["scope"] != "unflagged"]
        return pd.concat([rows, rows[rows["scope"] == "all"].assign(scope="unflagged", value=30)])

    change(project, "scores", MARKUP_ID, with_unflagged)
    write_report(project, now=NOW)
    assert "with them, and 30.0 kW without them" in words_of(page_file(project, MARKUP_ID))
