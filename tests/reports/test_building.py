import shutil
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.core.errors import PipelineError
from pv_pipeline.reports import writing
from pv_pipeline.reports.charts import analysis
from pv_pipeline.reports.writing import write_report
from pv_pipeline.stages import graph
from pv_pipeline.stages.cache import Context, is_current
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.tables import part_files
from tests.reports.archipelago import FORMULA, GRID, MARKUP_ID, NOW, write_site
from tests.reports.editing import change, keep_only
from tests.reports.large import write_large_site
from tests.reports.reading import charts_of, page_file, words_of


def rewritten(project, now=NOW):
    said = []
    write_report(project, progress=said.append, now=now)
    return {line.partition(": writing")[0] for line in said if ": writing" in line}


def test_an_empty_project_says_how_to_start_in_the_language_asked_for(tmp_path):
    project = Project(tmp_path).open()
    assert "no sites yet" in words_of(write_report(project))
    (tmp_path / "settings.yaml").write_text("language: es")
    assert "aún no tiene sitios" in words_of(write_report(project))
    assert "no sites yet" in words_of(write_report(project, "en"))
    with pytest.raises(PipelineError, match="en or es"):
        write_report(project, "fr")


def test_only_pages_whose_inputs_changed_are_written_again(project):
    # The message about its file names the folder, which has moved.
    assert rewritten(project) == {"typo"}
    assert rewritten(project, NOW + timedelta(hours=5)) == set()
    change(project, "scores", "cut_off", lambda rows: rows.assign(modelled=False))
    page_file(project, FORMULA, "es").unlink()
    assert rewritten(project) == {"cut_off", FORMULA}
    assert "Models, best first Modelled" not in words_of(page_file(project, "cut_off"))


def test_a_files_credit_is_shown_as_text_wherever_its_data_is_and_makes_no_work(project):
    keep_only(project, "town", MARKUP_ID, FORMULA)
    rewritten(project)
    path, credit = project.site_files()["town"], "<b>Elecgalápagos</b> & {co}"
    text = path.read_text(encoding="utf-8").replace("  label:", f"  credit: {credit}\n  label:")
    path.write_text(text, encoding="utf-8")
    assert rewritten(project) == {"town", MARKUP_ID, GRID}
    for owner, kind in ((None, ""), ("town", "sites"), (MARKUP_ID, "sites"), (GRID, "grids")):
        assert f"Datos: {credit}" in words_of(page_file(project, owner, "es", kind))
    assert "Data:" not in words_of(page_file(project, FORMULA))
    context = Context(project, started=NOW)
    for stage in (graph.READINGS, graph.OBSERVATIONS):
        assert is_current(stage, context, context.sites["town"])


def test_deleted_sites_lose_their_pages_and_time_ages_the_rest(project):
    keep_only(project, FORMULA)
    for hours, said in ((24.5, "Today · Saturday"), (27, "Overdue"), (49, "Expired")):
        assert rewritten(project, NOW + timedelta(hours=hours)) == {FORMULA}
        text = words_of(page_file(project, FORMULA))
        assert said in text and "Tomorrow" not in text + words_of(page_file(project))
    assert set((project.warehouse / "reports").glob("*/*/*.html")) == {
        page_file(project, FORMULA, language) for language in ("en", "es")
    }


def test_a_replay_is_not_called_tomorrow_and_a_missing_total_is_not_zero(project):
    keep_only(project, MARKUP_ID)
    change(project, "forecasts", MARKUP_ID, lambda rows: rows.assign(replay=True))
    blank = dict.fromkeys(["mean", "q10", "q90", "reserve_up", "reserve_down"], np.nan)
    blank["replay"] = True
    change(
        project, "net_load", GRID, lambda rows: rows.assign(**blank, basis="town has no forecast")
    )
    write_report(project, now=NOW)
    grid = page_file(project, GRID, kind="grids")
    for path in (page_file(project), page_file(project, MARKUP_ID), grid):
        assert "Replay" in words_of(path) and "Tomorrow" not in words_of(path)
    assert "town has no forecast" in words_of(grid)
    assert "Energy – Peak – Reserve up –" in words_of(grid)


def test_sites_with_the_same_fault_share_a_sentence(project):
    keep_only(project, "town")
    basis = "town has no forecast, a is on clear_sky, b has no forecast, something new"
    change(project, "net_load", GRID, lambda rows: rows.assign(basis=basis))
    write_report(project, now=NOW)
    assert (
        "2 sites have no forecast, so the totals that need them are blank: Puerto Ayora; b. "
        "The forecast of a is based on a cloudless sky, because the site has no history. "
        "The reserve does not cover clouds at that site. something new"
    ) in words_of(page_file(project))


def test_a_night_has_no_peak_hour(project):
    keep_only(project, FORMULA)
    change(project, "forecasts", FORMULA, lambda rows: rows.assign(mean=0.0))
    write_report(project, now=NOW)
    assert "Peak 0 kW no sun is expected" in words_of(page_file(project, FORMULA))


def test_a_broken_file_keeps_its_forecast_and_a_damaged_table_costs_only_its_section(project):
    keep_only(project, "cut_off", FORMULA)
    (project.root / "sites" / f"{FORMULA}.yaml").write_text("pv: [")
    part_files(project, "scores", "cut_off")[0].write_bytes(b"torn")
    for _ in range(2):
        said = []
        write_report(project, progress=said.append, now=NOW)
        assert any("cut_off" in line and "is damaged" in line for line in said)
        assert "Part of this report could not be built" in words_of(page_file(project))
    assert set(charts_of(page_file(project, "cut_off"))) == {
        "PV power",
        "PV power, by day and hour",
    }
    assert "last valid version is in use" in words_of(page_file(project, FORMULA))
    assert "PV power" in charts_of(page_file(project, FORMULA))


def test_a_page_that_cannot_be_drawn_says_so_and_spares_the_others(project, monkeypatch):
    keep_only(project, "cut_off", FORMULA)
    monkeypatch.setattr(analysis, "by_lead", lambda *_: 1 / 0)
    write_report(project, now=NOW + timedelta(days=1))
    failed = words_of(page_file(project, "cut_off"))
    assert "ZeroDivisionError" in failed and "Tomorrow" not in failed
    assert "Today" in words_of(page_file(project, FORMULA))


def test_a_site_that_has_never_run_gets_a_page(tmp_path):
    project = Project(tmp_path).open()
    product = {"targets": ["load"], "step": "1h", "horizon": "3h"}
    write_site(project, "new", grid="g", forecasts={"<i>p</i>": product})
    write_report(project)
    assert "No forecast: Load (<i>p</i>)" in words_of(page_file(project))
    for path in (page_file(project, "new"), page_file(project, "g", kind="grids")):
        assert "No forecast has been issued" in words_of(path)
        assert "could not be built" not in words_of(path)


def test_ten_years_and_a_million_backtest_rows_make_a_small_page(tmp_path):
    project = Project(tmp_path).open()
    write_large_site(project, "large")
    write_report(project, now=pd.Timestamp("2024-01-01T06:00Z"))
    page = page_file(project, "large")
    assert {"A cloudy week", "Training of lstm", "PV power, by day and hour"} <= set(
        charts_of(page)
    )
    assert page.stat().st_size < 500_000


def test_a_grid_without_pv_shows_load_rather_than_net_load(project):
    keep_only(project, "town")
    change(project, "net_load", GRID, lambda rows: rows[rows["quantity"] != "pv_power"])
    write_report(project, now=NOW)
    assert set(charts_of(page_file(project, GRID, kind="grids"))) == {
        "Load",
        "Reserve for each interval",
    }


def test_the_overview_alone_reads_no_table_and_no_site_file(project, monkeypatch):
    rewritten(project)
    before = words_of(page_file(project))
    page_file(project).unlink()
    monkeypatch.delattr(Project, "sites")
    monkeypatch.delattr("pyarrow.parquet.ParquetFile")
    assert rewritten(project) == set() and words_of(page_file(project)) == before


def test_a_page_that_a_power_cut_emptied_is_written_again(project):
    rewritten(project)
    page_file(project, FORMULA).write_bytes(b"")
    assert rewritten(project) == {FORMULA}


def test_one_grid_can_be_written_alone_and_the_rest_follows_later(project):
    rewritten(project)
    change(project, "forecasts", "town", lambda rows: rows)
    said = []
    write_report(project, progress=said.append, now=NOW, grids=[GRID])
    assert said == [f"{GRID}: writing its page of the report"]
    assert rewritten(project) == {"town"}


@pytest.mark.slow
def test_several_processes_write_the_same_pages(project, monkeypatch):
    rewritten(project)
    folder = project.warehouse / "reports"
    alone = {path: words_of(path) for path in folder.glob("e?/**/*.*")}
    shutil.rmtree(folder)
    monkeypatch.setenv("PV_PIPELINE_PROCESSES", "2")
    monkeypatch.setattr(writing, "_PAGES_FOR_A_PROCESS", 1)
    rewritten(project)
    assert {path: words_of(path) for path in folder.glob("e?/**/*.*")} == alone
