"""What the pages say, checked against the tables."""

import codecs
import re

import pandas as pd
import pytest

from pv_pipeline.reports.localisation import Translator
from pv_pipeline.reports.writing import write_report
from pv_pipeline.storage.database import query
from tests.reports.archipelago import FORMULA, GRID, MARKUP_ID, MARKUP_NAME, NOW
from tests.reports.editing import change, keep_only
from tests.reports.reading import charts_of, page_file, words_of

TOMORROW = "valid_time > '2024-05-11 06:00Z' and valid_time <= '2024-05-12 06:00Z'"
NEWEST = "issue_time = '2024-05-10 06:00Z'"


def one(project, sql):
    return query(project, sql).iloc[0].tolist()


def test_a_sites_page_and_the_overview_give_tomorrows_figures(archipelago):
    energy, peak, to_q05, to_q01 = one(
        archipelago,
        "select sum(mean) / 1000, max(mean), max(mean - q05), max(mean - q01) from forecasts "
        f"where site = 'town' and target = 'pv_power' and {NEWEST} and {TOMORROW}",
    )
    for owner in ("town", None):
        english = words_of(page_file(archipelago, owner))
        [reserve] = re.findall(
            rf"{energy:.2f} MWh.*?Peak {peak:.0f} kW.*?Reserve (\d+) kW", english
        )
        assert to_q05 < int(reserve) < to_q01
        spanish = words_of(page_file(archipelago, owner, "es"))
        assert f"Energía {energy:.2f} MWh".replace(".", ",") in spanish
    assert "Mañana · sábado, 11 de mayo de 2024" in words_of(page_file(archipelago, "town", "es"))


def test_the_forecast_is_drawn_in_local_time_after_the_last_readings(archipelago):
    [forecast, reading] = one(
        archipelago,
        f"select mean, (select value from observations where site = 'town' and variable = 'load' "
        "and time = '2024-05-10 01:00Z') from forecasts where site = 'town' and target = 'load' "
        f"and {NEWEST} and valid_time = '2024-05-11 19:00Z'",
    )
    chart = charts_of(page_file(archipelago, "town"))["Load"]
    *_, expected, measured = (
        dict(zip(chart["labels"], t["y"], strict=False)) for t in chart["data"]
    )
    assert expected["Sat 11 May, 12:00–13:00"] == pytest.approx(forecast, abs=0.1)
    assert measured["Thu 9 May, 18:00–19:00"] == pytest.approx(reading, abs=0.1)
    assert expected["Thu 9 May, 18:00–19:00"] is measured["Sat 11 May, 12:00–13:00"] is None


def test_the_sentence_gives_the_champions_skill_and_its_doubt(archipelago):
    [skill] = one(
        archipelago,
        "select 100 * value from scores where site = 'town' and target = 'load' and scope = 'all' "
        "and model = 'champion' and metric = 'skill' and lead_minutes is null",
    )
    assert (
        f"its error was {skill:.0f} % lower than that of repeating an earlier day. "
        "The test is too short to rule out chance."
    ) in words_of(page_file(archipelago, "town"))


@pytest.mark.parametrize(
    ("target", "scope", "opening"),
    [("load", "all", "The"), ("pv_power", "daylight", "In daylight, the")],
)
def test_the_average_error_leaves_out_the_night_only_for_the_sun(
    archipelago, target, scope, opening
):
    [mae] = one(
        archipelago,
        f"select value from scores where site = 'town' and target = '{target}' and metric = 'mae' "
        f"and scope = '{scope}' and model = 'champion' and lead_minutes is null",
    )
    said = f"{opening} average error was {Translator('en').number(mae)} kW"
    assert said in words_of(page_file(archipelago, "town"))


def test_a_trained_site_has_every_chart(archipelago):
    assert set(charts_of(page_file(archipelago, "town"))) >= {
        "PV power",
        "Load",
        "Error by lead time",
        "Error by hour",
        "Error by month",
        "Forecast and actual values",
        "Can the bands be trusted?",
        "Forecasts as issued",
        "Tuning of ridge",
        "Correlation with neighbours",
        "PV power, by day and hour",
    }
    assert {"The clearest week", "A cloudy week"} <= set(
        charts_of(page_file(archipelago, "cut_off"))
    )


@pytest.mark.parametrize(
    ("site", "mark"), [("cut_off", "Modelled data"), (MARKUP_ID, "Hindsight weather")]
)
def test_optimistic_scores_are_marked_wherever_they_are_shown(archipelago, site, mark):
    text = words_of(page_file(archipelago, site))
    for title in ("Models, best first", "Error by lead time", "Can the bands be trusted?"):
        assert f"{title} {mark}" in text
    assert text.index(mark) < text.index("Models, best first")
    assert mark not in words_of(page_file(archipelago, "town"))


def test_a_site_with_no_history_claims_nothing(archipelago):
    text = words_of(page_file(archipelago, FORMULA))
    for said in ("a cloudless sky", "Reserve –", "has not been tested", "no readings yet"):
        assert said in text
    assert "MWh at most" in text and "expected" not in text.lower()


def test_a_failed_source_and_a_broken_file_are_explained_in_spanish(archipelago):
    overview = words_of(page_file(archipelago, language="es"))
    assert "Isabela No se pudo obtener de Open-Meteo" in overview
    assert "typo El archivo del sitio tiene un error" in overview
    assert overview.index("typo") < overview.index("Isabela") < overview.index(GRID)
    site = words_of(page_file(archipelago, "cut_off", "es"))
    assert "Detalles, en inglés" in site and "HTTP 500" in site
    assert "El pronóstico se basa en lo habitual para la época y la hora." in site
    assert "latitud" in words_of(page_file(archipelago, "typo", "es"))


def test_services_are_credited_where_their_data_is_shown(archipelago):
    for owner, credited in ((None, True), ("cut_off", True), ("town", False)):
        markup = page_file(archipelago, owner).read_text(encoding="utf-8")
        assert ('href="https://open-meteo.com/"' in markup) == credited
        assert ("PVGIS © European Union" in markup) == credited


def test_a_grids_page_gives_net_load_reserve_and_their_record(archipelago):
    up, down = one(
        archipelago,
        "select max(reserve_up), max(reserve_down) from net_load "
        f"where quantity = 'net_load' and {NEWEST} and {TOMORROW}",
    )
    [covered] = one(
        archipelago,
        "select 100 * avg((observed between mean - reserve_down and mean + reserve_up)::int) "
        "from net_load_backtests where quantity = 'net_load'",
    )
    text = words_of(page_file(archipelago, GRID, kind="grids"))
    for said in (
        f"Reserve up {up:,.0f} kW",
        f"Reserve down {down:,.0f} kW",
        f"the reserves covered {Translator('en').number(covered, 1)} %",
        f"The forecast of {MARKUP_NAME} is based on a model that needs no weather forecast.",
        "Hindsight weather",
        "This one is a fallback, so its errors may be larger.",
    ):
        assert said in text


def test_a_fallbacks_blend_is_shown_beside_the_champions_own(archipelago):
    shares = query(
        archipelago,
        "select member, 100 * avg(mean_weight) as share from champion_weights where site = ? and "
        "rung = 'readings_only' and model_version in (select model_version from forecasts) "
        "group by member order by share desc",
        [MARKUP_ID],
    )
    member, share = shares.iloc[0]
    text = words_of(page_file(archipelago, MARKUP_ID))
    assert member == "ridge.readings_only" and "Model weights" in text
    assert f"Weights used this time ridge (without weather) {share:.0f} %" in text
    usual = words_of(page_file(archipelago, "town"))
    assert "Model weights" in usual and "Weights used this time" not in usual
    assert "were then trained again on all the data" in usual


def downloads_of(page, separator):
    found = {}
    for link in re.findall(r'href="([^"]*)" download', page.read_text(encoding="utf-8")):
        assert (page.parent / link).read_bytes().startswith(codecs.BOM_UTF8)
        decimal = "," if separator == ";" else "."
        found[link.rpartition("/")[2]] = pd.read_csv(
            page.parent / link, sep=separator, decimal=decimal
        )
    return found


def test_a_download_has_each_intervals_start_and_end_and_suits_a_spanish_excel(archipelago):
    [mean] = one(
        archipelago,
        f"select mean from forecasts where site = 'town' and target = 'load' and {NEWEST} "
        "and valid_time = '2024-05-11 19:00Z'",
    )
    name = "town_forecast_2024-05-10.csv"
    english = downloads_of(page_file(archipelago, "town"), ",")[name]
    [row] = english.query("Start == '2024-05-11 12:00' and Quantity == 'Load'").to_dict("records")
    assert (row["End"], row["Time zone"]) == ("2024-05-11 13:00", "UTC-0600")
    assert row["Expected"] == pytest.approx(mean, abs=0.001)
    spanish = downloads_of(page_file(archipelago, "town", "es"), ";")[name]
    assert spanish["Valor esperado"].tolist() == english["Expected"].tolist()


def test_the_overview_and_a_grid_have_downloads_in_which_names_stay_text(archipelago):
    [overview] = downloads_of(archipelago.warehouse / "reports" / "index.html", ",").values()
    assert {f"'{FORMULA}", "town", GRID} <= set(overview["Id"])
    [totals] = downloads_of(page_file(archipelago, GRID, "es", "grids"), ";").values()
    assert totals["Reserva a subir"].max() > 0


def test_a_grid_of_one_forecast_gives_the_error_of_its_sites_page(project):
    keep_only(project, MARKUP_ID)
    change(project, "net_load", GRID, lambda rows: rows[rows["quantity"] == "pv_power"])
    write_report(project, now=NOW)
    pages = page_file(project, MARKUP_ID), page_file(project, GRID, kind="grids")
    site, grid = (re.findall(r"average error was (\S+) kW \(MAE", words_of(p)) for p in pages)
    assert site == grid != []


def test_every_reason_for_an_input_is_in_spanish(archipelago):
    reasons = query(archipelago, "select distinct reason from input_selection")["reason"]
    text = words_of(page_file(archipelago, "town", "es"))
    assert len(reasons) > 3 and "retardo" in text and not any(each in text for each in reasons)
    assert not [reason for reason in reasons if Translator("es").message(reason) == reason]
