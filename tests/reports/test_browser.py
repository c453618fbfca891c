"""The pages in real Chromium, opened from disk with the network blocked."""

from datetime import timedelta
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import pytest

from pv_pipeline.reports.charts.drawing import as_label
from tests.reports.archipelago import FORMULA, GRID, MARKUP_ID, MARKUP_NAME, NOW
from tests.reports.reading import page_file
from tests.support.browser import OVERFLOWING, watch_errors

DRAWN = """[...document.querySelectorAll('.chart')].every(
    (box) => box.querySelector('.main-svg')?.width.baseVal.value === box.clientWidth)"""
MARKS_DRAWN = """[...document.querySelectorAll('.chart')].map(
    (box) => box.querySelectorAll('.js-line, .point, .hm image').length)"""


@pytest.fixture
def page(browser):
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.clock.set_fixed_time(NOW)
        errors, requested = watch_errors(page), []
        page.on("request", lambda request: requested.append(urlsplit(request.url).scheme))
        yield page
    assert errors == []
    assert set(requested) <= {"file", "data", "blob"}


def show(page, path):
    page.goto(path.as_uri())
    page.wait_for_function(DRAWN)


@pytest.mark.parametrize(
    ("language", "width"), [("es", 360), pytest.param("en", 1280, marks=pytest.mark.slow)]
)
def test_every_page_draws_its_charts_fits_the_screen_and_links_to_real_files(
    archipelago, page, language, width
):
    folder, charts = archipelago.warehouse / "reports", 0
    page.set_viewport_size({"width": width, "height": 800})
    for path in [folder / "index.html", *(folder / language).rglob("*.html")]:
        show(page, path)
        marks = page.evaluate(MARKS_DRAWN)
        assert all(marks), path
        charts += len(marks)
        assert page.evaluate(OVERFLOWING) == 0, path
        assert page.evaluate("window.ran") is None
        assert page.locator("#outdated").is_hidden()
        for link in map(urlsplit, page.evaluate("[...document.links].map((link) => link.href)")):
            assert link.scheme != "file" or Path(url2pathname(link.path)).is_file()
    assert charts > 40


def test_users_names_stay_text_from_the_overview_to_the_other_language(archipelago, page):
    show(page, archipelago.warehouse / "reports" / "index.html")
    names = page.locator(".who a").all_inner_texts()
    assert {GRID, MARKUP_NAME, FORMULA} <= set(names)
    page.locator(".who a").nth(names.index(FORMULA)).click()
    page.wait_for_url(lambda url: "/en/sites/" in url)
    page.get_by_text("Español").click()
    page.wait_for_url(lambda url: "/es/sites/" in url)
    page.wait_for_function(DRAWN)
    assert page.inner_text("h1") == FORMULA


def test_a_chart_keeps_names_as_text_answers_the_pointer_and_fits_the_paper(archipelago, page):
    show(page, page_file(archipelago, "town", "es"))
    neighbours = page.get_by_label("Correlación con los vecinos")
    assert neighbours.locator(".ytick").all_text_contents() == [MARKUP_ID]
    name = "<b>a</b> &amp; $x$ %{y}"
    neighbours.evaluate(
        "(box, label) => Plotly.relayout(box, {'yaxis.ticktext': [label]})", as_label(name)
    )
    assert neighbours.locator(".ytick").all_text_contents() == [name]

    forecast = page.locator(".chart").first
    forecast.hover(position={"x": 0.83 * forecast.bounding_box()["width"], "y": 150})
    page.wait_for_selector(".hoverlayer .legend")
    told = forecast.locator(".hoverlayer").text_content()
    assert "sáb 11 may, 1" in told and "Valor esperado" in told

    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.evaluate(DRAWN)
    assert forecast.bounding_box()["width"] < 186 / 25.4 * 96


def test_a_page_opened_the_next_day_says_that_it_is_old(archipelago, page):
    page.clock.set_fixed_time(NOW + timedelta(days=1))
    show(page, page_file(archipelago))
    assert page.locator("#outdated").is_visible()
    assert "written on 10 May 2024" in page.inner_text("#outdated")
