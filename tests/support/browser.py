"""Real Chromium, driven through Playwright."""

import os
import shutil
from contextlib import contextmanager

import pytest

OVERFLOWING = """[document.documentElement, ...document.querySelectorAll('.scroll, .jumps')].filter(
    (box) => box.scrollWidth > box.clientWidth).length"""
_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-domain-reliability",
    "--disable-sync",
    "--no-pings",
    # No name resolves, so nothing but loopback and files can be reached.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


@contextmanager
def chromium():
    """A headless browser. Skips the test where there is none."""
    playwright = pytest.importorskip("playwright.sync_api")
    program = os.environ.get("PV_PIPELINE_CHROMIUM") or shutil.which("chromium")
    if not program:
        pytest.skip("Chromium is absent: install it, or set PV_PIPELINE_CHROMIUM to its path")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()


def watch_errors(page):
    """A list that fills with the page's console errors, exceptions and failed requests."""
    errors = []
    page.on("console", lambda line: errors.append(line.text) if line.type == "error" else None)
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("requestfailed", lambda request: errors.append(f"{request.url}: {request.failure}"))
    return errors
