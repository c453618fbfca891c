import shutil

import pytest

from pv_pipeline.reports.writing import write_report
from pv_pipeline.storage.project import Project
from tests.reports.archipelago import NOW, run_archipelago
from tests.support.browser import chromium


@pytest.fixture(scope="session")
def archipelago(tmp_path_factory):
    """With its report written. Tests that change anything take `project`."""
    built = run_archipelago(tmp_path_factory.mktemp("archipelago"))
    write_report(built, now=NOW)
    return built


@pytest.fixture
def project(archipelago, tmp_path):
    return Project(shutil.copytree(archipelago.root, tmp_path / "copy [1] #a"))


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened
