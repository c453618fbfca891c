"""The shift's page in real Chromium, with a set clock."""

import re

import pandas as pd
import pytest

from pv_pipeline.reports.writing import write_report
from pv_pipeline.server.listening import serving
from pv_pipeline.storage.tables import write_part
from tests.reports.power_house import (
    BIG,
    FUEL,
    at,
    daily,
    write_measured,
    write_plan,
    write_power_house,
)
from tests.reports.reading import charts_of, page_file, words_of
from tests.support.browser import OVERFLOWING, watch_errors
from tests.support.fleets import write_grid
from tests.support.folders import command, night, table, write_site
from tests.support.histories import island_frame

SCREENS = [
    pytest.param(screen, id=f"{screen[0]}-{screen[1]}", marks=[pytest.mark.slow] * bool(number))
    for number, screen in enumerate([("es", 360), ("en", 1280), ("en", 360), ("es", 1280)])
]


@pytest.fixture
def house(tmp_path):
    return write_power_house(tmp_path)


@pytest.fixture
def tab(browser):
    with browser.new_context(timezone_id="Asia/Tokyo") as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        yield page


def sheets(page):
    return len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4")))


class Reader:
    def __init__(self, page, project, language):
        self.page, self.project, self.language = page, project, language

    def opens(self, when, written=None, owner="g"):
        write_report(self.project, now=at(written or when))
        self.page.clock.set_fixed_time(at(when).to_pydatetime())
        self.page.goto(page_file(self.project, owner, self.language, "grids").as_uri())
        assert self.page.evaluate(OVERFLOWING) == 0

    def waits_until(self, when):
        self.page.clock.set_fixed_time(at(when).to_pydatetime())
        self.page.evaluate("tick()")

    def text(self, selector):
        texts = self.page.locator(f"{selector} >> visible=true").all_inner_texts()
        return " ".join(" ".join(texts).split())

    def reads(self, selector, english, spanish):
        """`...` stands for any words between."""
        wanted = english if self.language == "en" else spanish
        pattern = ".*".join(map(re.escape, wanted.split("...")))
        assert re.search(pattern, self.text(selector), re.IGNORECASE)

    def top(self, selector):
        return self.page.locator(f"{selector} >> visible=true").first.bounding_box()["y"]


@pytest.fixture(params=SCREENS)
def reader(request, tab, house):
    language, width = request.param
    tab.set_viewport_size({"width": width, "height": 740})
    errors = watch_errors(tab)
    yield Reader(tab, house, language)
    assert errors == []


def test_in_the_afternoon_and_past_midnight_the_next_action_has_its_day(house, reader):
    write_plan(house, "2024-05-10 14:00")
    reader.opens("2024-05-10 14:10")
    reader.reads(
        ".present",
        f"{BIG} running G2 stopped Measured Fri 10 May, 13:55 15 min ago...62 %...Nothing is rep",
        f"{BIG} en marcha G2 parado Medido el vie 10 may, 13:55 hace 15 min...62 %...No consta",
    )
    reader.waits_until("2024-05-10 17:30")
    reader.reads(".clock", "10 May, 17:30", "10 may, 17:30")
    reader.reads(
        ".orders",
        "19:00 Today, Fri 10 May in 1 h 30 min Start two G2 The load rises...more than 520 kW",
        "19:00 Hoy, vie 10 may dentro de 1 h 30 min Arranque dos G2 Sube la demanda...de 520 kW",
    )
    reader.reads(
        ".later",
        "Today, Fri 10 May 21:00 Stop one G2; one stays running...23:00 Stop one G2; no G2 stays"
        "...Tomorrow, Sat 11 May 19:00 Start two G2",
        "Hoy, vie 10 may 21:00 Pare un G2; sigue uno en marcha...23:00 Pare un G2; no queda"
        "...Mañana, sáb 11 may 19:00 Arranque dos G2",
    )
    reader.reads(".present", "if the plan was followed...3 h 35 min ago", "se siguió...3 h 35 min")
    assert reader.top(".gensets") < 700

    reader.waits_until("2024-05-10 19:10")
    reader.reads(".next", "Do it now 19:00", "Hágalo ahora 19:00")
    reader.waits_until("2024-05-10 23:59")
    reader.reads(
        ".next",
        "Nothing more today 19:00 Tomorrow, Sat 11 May",
        "Nada más por hoy 19:00 Mañana, sáb 11 may",
    )
    reader.waits_until("2024-05-11 00:00")
    reader.reads(".next", "19:00 Today, Sat 11 May in 19 h", "19:00 Hoy, sáb 11 may dentro de 19 h")
    assert reader.text(".not-today") == ""
    assert "10 may" not in reader.text(".later").lower() + reader.text(".today h2").lower()
    reader.page.wait_for_function("document.querySelector('.chart').layout?.xaxis.range[0] > 23")


def test_an_hour_that_occurs_twice_is_told_apart(house, reader):
    write_plan(house, "2024-10-26 23:30", lambda hour: {BIG: 1, "G2": int(hour == 2)})
    reader.opens("2024-10-27 01:30")
    reader.reads(".next", "02:00 (UTC+0200)...in 30 min Start one", "02:00 (UTC+0200)...30 min")
    reader.waits_until("2024-10-27 02:30+02:00")
    reader.reads(".next", "03:00...in 1 h 30 min Stop one G2", "03:00...1 h 30 min Pare un G2")
    reader.waits_until("2024-10-27 23:30")
    reader.reads(".next", "02:00 Tomorrow, Mon 28 Oct", "02:00 Mañana, lun 28 oct")


def test_after_a_trip_the_action_is_due_now_and_a_shortfall_comes_first(house, reader):
    write_plan(house, "2024-05-10 00:00")
    small = {"running": lambda _: {BIG: 0, "G2": 2}, "before": {BIG: 0, "G2": 1}}
    write_plan(house, "2024-05-10 14:07", **small, out=[BIG], short=[19, 20], origin="entered")
    reader.opens("2024-05-10 14:08")
    reader.reads(
        ".next",
        "Do it now 14:07...Start one more G2; two will be running A genset is out of service",
        "Hágalo ahora 14:07...Arranque un G2 más; quedan dos en marcha Un grupo queda fuera",
    )
    reader.reads(
        ".present",
        f"1 of 2 running Entered...Out of service {BIG} until further notice",
        f"1 de 2 en marcha Anotado...Fuera de servicio {BIG} hasta nuevo aviso",
    )
    reader.reads(".gensets", f"{BIG} stopped · Out of service", f"{BIG} parado · Fuera de servicio")
    said = (
        "Shortfall of up to 120 kW Today, Fri 10 May, 19:00–21:00",
        "Déficit de hasta 120 kW Hoy, vie 10 may, 19:00–21:00",
    )
    reader.reads(".shortage.error", *said)
    assert reader.top(".shortage.error") < reader.top(".next")
    assert not re.search("litres|litros", reader.text("#shift"))
    assert sheets(reader.page) == 1
    reader.opens("2024-05-10 14:08", owner=None)
    reader.reads(".alarm", *said)
    assert reader.top(".alarm") < reader.top(".attention")
    red = reader.page.evaluate("getComputedStyle(document.querySelector('.alarm')).backgroundColor")
    assert red == "rgb(179, 38, 30)"
    reader.waits_until("2024-05-10 21:00")
    assert reader.text(".alarm") == ""


def test_a_stale_plan_says_so_and_one_that_has_ended_gives_no_order(house, reader):
    write_plan(house, "2024-05-10 00:00", origin="assumed")
    path = house.grid_files()["g"]
    path.write_text(path.read_text("utf-8").replace("400", "380"), "utf-8")
    reader.opens("2024-05-11 09:00", written="2024-05-10 00:05")
    reader.reads(
        "#shift",
        "more than a day old...older than the grid’s file...Assumed, not measured",
        "más de un día...anterior al archivo de la red...Supuesto, sin medir",
    )
    assert "The genset plan is out of date" in words_of(page_file(house))
    path.write_text("generators: [", "utf-8")
    reader.opens("2024-05-11 09:00")
    reader.reads("#shift", "file is broken...Start two G2", "tiene un error...Arranque dos G2")
    reader.waits_until("2024-05-12 00:00")
    reader.reads("#shift", "No plan. The last one ended", "No hay plan. El último terminó")
    assert reader.text(".board") == ""


@pytest.mark.slow
def test_five_gensets_fit_a_phone_and_the_shift_fits_one_sheet(tmp_path, tab):
    names = [f"Caterpillar {number}" for number in range(5)]
    house = write_power_house(tmp_path, [{"name": n, "capacity_kw": 200, **FUEL} for n in names])
    write_plan(house, "2024-05-10", lambda h: {n: int(h % 3 > 0 or n != names[0]) for n in names})
    tab.set_viewport_size({"width": 360, "height": 740})
    Reader(tab, house, "es").opens("2024-05-10 00:20")
    tab.click("#plan summary")
    assert tab.evaluate(OVERFLOWING) == 0
    assert tab.locator(".intervals tr").nth(2).inner_text().count("150") == 5
    assert sheets(tab) == 1


@pytest.mark.slow
def test_under_serve_the_page_follows_the_plan_and_says_when_the_server_is_lost(house, tab):
    write_plan(house, "2024-05-10 14:00")
    write_report(house, now=at("2024-05-10 14:00"))
    tab.clock.install(time=at("2024-05-10 14:01").to_pydatetime())
    with serving(house, 0) as url:
        tab.goto(f"{url}en/grids/g.html")
        house.grid_files()["g"].write_text(house.grid_files()["g"].read_text() + "min_running: 1")
        tab.clock.fast_forward(15_000)
        tab.get_by_text("older than the grid’s file").wait_for()
        write_plan(house, "2024-05-10 14:01", before={BIG: 0, "G2": 0})
        write_report(house, now=at("2024-05-10 14:01"), grids=["g"])
        tab.clock.fast_forward(15_000)
        tab.locator(".next >> visible=true").get_by_text(f"Start {BIG}").wait_for()
        tab.wait_for_load_state()
        assert tab.locator("#lost").is_hidden()
        assert tab.get_by_text("older than the grid’s file").is_hidden()
    tab.clock.fast_forward(15_000)
    tab.get_by_text("No connection to the server").wait_for()


def test_a_real_plan_after_a_trip_reaches_the_page(tmp_path):
    frame = island_frame(5)[["pv_power", "load"]]
    project = write_site(tmp_path, frame, targets=["pv_power", "load"], grid="g")
    outage = {"from": "2024-03-04 10:00", "until": "2024-03-04 22:00"}
    write_grid(tmp_path, 1500, genset={"out_of_service": [outage]})
    assert not night(project, "2024-03-04T07:00Z", as_of="2024-03-04T06:00Z").failures
    trip = ("--out", "genset=2", "--running", "genset=1", "--as-of", "2024-03-04T14:07")
    assert command(tmp_path, "plan", "--grid", "g", *trip).exit_code == 0
    rows = table(project, "dispatch_plans", "kind = 'unserved'")
    worst = rows["power_kw"][rows["issue_time"] == rows["issue_time"].max()].max()
    text = words_of(page_file(project, "g", kind="grids"))
    for said in (
        f"Shortfall of up to {worst:,.0f} kW",
        "1 of 3 running",
        "Entered Mon 4 Mar, 14:07",
        "until Mon 4 Mar, 22:00 genset (1 of 3) until further notice",
    ):
        assert said in text
    assert "could not be built" not in text
    chart = charts_of(page_file(project, "g", kind="grids"))["The day, planned and measured"]
    assert (
        chart["labels"][14] == "Mon 4 Mar, 14:00–15:00" and None not in chart["data"][0]["y"][:24]
    )
    overview = words_of(page_file(project))
    assert "Shortfall of up to" in overview and "a warning about the genset" not in overview


def test_the_day_and_the_week_are_compared_with_the_plan_that_was_in_force(house):
    write_plan(house, "2024-05-09 00:00")
    write_plan(house, "2024-05-10 12:00", lambda hour: daily(hour) | {"G2": 1}, before=daily(11))
    write_measured(house, "2024-05-09 00:00", "2024-05-10 15:00")
    write_report(house, now=at("2024-05-10 15:10"))
    page = page_file(house, "g", kind="grids")
    traces = charts_of(page)["The day, planned and measured"]["data"]
    assert traces[0]["y"][10:14] == [150, 150, 300, 300]
    assert traces[-1]["y"][13:16] == [160, 160, None]
    assert traces[-2]["y"][13] == pytest.approx(160 + 330, abs=0.5)
    # The big genset ran for 39 hours and the small ones for 6. The second plan asked for 3 more.
    assert (
        f"not measured {45 * 50:,} {48 * 47.5:,.0f} Starts 2 3 Running hours 45 h 48 h"
    ) in words_of(page)


def test_the_plans_files_start_a_genset_when_the_page_does(house):
    write_plan(house, "2024-05-10 14:00")
    write_report(house, now=at("2024-05-10 14:00"))
    folder = house.warehouse / "reports" / "es" / "files"
    plan = pd.read_csv(folder / "g_plan_2024-05-10.csv", sep=";", decimal=",")
    first = plan[plan["G2, unidades en marcha"] > 0].iloc[0]
    assert first[["Inicio", "Fin"]].tolist() == ["2024-05-10 19:00", "2024-05-10 20:00"]
    assert first[["Combustible, litros", "Reserva, kW"]].tolist() == [142.5, 80]
    actions = pd.read_csv(folder / "g_actions_2024-05-10.csv", sep=";")
    assert actions.loc[0, ["Hora", "Maniobra"]].tolist() == ["2024-05-10 19:00", "Arranque dos G2"]


@pytest.mark.parametrize(
    ("saved", "said"),
    [
        (300, "the plans saved 300 litres (3.0 %, 450 USD) against a start and stop controller"),
        (-300, "the plans saved nothing: they burned 300 litres (3.0 %, 450 USD) more than a"),
    ],
)
def test_one_sentence_gives_the_saving_against_the_controller(house, saved, said):
    rows = pd.DataFrame({"policy": ["forecast", "controller"], "saved_litres": [saved, 0]})
    rows["adjusted_litres"] = rows["fuel_litres"] = 10_000 - rows["saved_litres"]
    rows = rows.assign(starts=9, hours_short=0, curtailed_kwh=0, short_kwh=0, hours=168)
    rows = rows.assign(simulated_from=at("2024-05-01"), simulated_until=at("2024-05-08"))
    write_part(house, "dispatch_scores", "g", rows)
    write_report(house, now=at("2024-05-10"))
    text = words_of(page_file(house, "g", kind="grids"))
    assert f"Simulated from 1 May 2024 to 7 May 2024, {said}" in text
