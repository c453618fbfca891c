"""The docs agree with the code, and their commands run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from pv_pipeline.models.registry import MODELS
from pv_pipeline.sites.loading import parse_site
from tests.support.services import FakeOpenMeteo, FakePvgis
from tools.references import DOCS, refreshed

PAGES = [
    page
    for pattern in ("docs/*.md", "*.md", "sites/README.md", "warehouse/README.md")
    for page in sorted(DOCS.parent.glob(pattern))
]


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_references_are_current_and_links_lead_somewhere(page):
    assert refreshed(text_of(page)) == text_of(page), "run: python -m tools.references"
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page_and_the_manual_every_model():
    assert all(
        f"docs/{page.name}" in text_of(DOCS.parent / "README.md") for page in DOCS.glob("*.md")
    )
    assert all(f"`{name}`" in text_of(DOCS / "forecasts.md") for name in MODELS)


def test_the_example_site_file_is_valid():
    site = parse_site(blocks(DOCS / "site-files.md", "yaml")[0], Path("baltra.yaml"))
    assert list(site.forecasts) == ["day_ahead", "intraday"]


@pytest.mark.slow
def test_the_commands_run_on_the_demo(tmp_path):
    """Every `sh` block of pv-pipeline commands, with loopback in place of the web services."""
    scripts = [
        block for page in PAGES for block in blocks(page, "sh") if block.startswith("pv-pipeline")
    ]
    assert len(scripts) > 5
    with FakePvgis() as pvgis, FakeOpenMeteo() as weather:
        variables = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PV_PIPELINE_PVGIS_URL": pvgis.url,
            "PV_PIPELINE_OPEN_METEO_URL": weather.url,
        }
        for script in ["pv-pipeline demo", *scripts]:
            done = subprocess.run(
                ["bash", "-ec", script], cwd=tmp_path, env=variables, capture_output=True, text=True
            )
            assert done.returncode == 0, f"{script}\n{done.stderr}"
