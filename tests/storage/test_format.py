"""A project written in each format opens whole.

To add the archive of a new format: python -m tests.storage.test_format
"""

import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.features.past import cases_at
from pv_pipeline.models.registry import DEFAULT_MODELS
from pv_pipeline.models.running import run_model
from pv_pipeline.stages.stage import Context
from pv_pipeline.stages.tasks import history_for, planned_tasks
from pv_pipeline.storage.model_store import load_model
from pv_pipeline.storage.project import FORMAT_VERSION, Project
from pv_pipeline.storage.schemas import SCHEMAS
from tests.support.folders import VALUES, night, quick_settings, table, train, write_site
from tests.support.histories import island_frame

ARCHIVES = Path(__file__).with_name("formats")
END = pd.Timestamp("2024-03-31T06:00Z")


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def project(request, tmp_path_factory):
    root = tmp_path_factory.mktemp("format")
    with tarfile.open(ARCHIVES / f"{request.param}.tar.xz") as archive:
        archive.extractall(root, filter="data")
    return Project(root).open()


def test_every_table_has_its_columns(project):
    for name, schema in SCHEMAS.items():
        assert list(table(project, name).columns) == list(schema.columns)
    assert len(table(project, "observations", "variable = 'load'")) == 30 * 24


def test_each_stored_model_gives_the_backtest_that_it_gave(project):
    context, site = Context(project), project.site("island")
    history = history_for(context, site, [])
    for task in planned_tasks(context, site).values():
        timeline = task.timeline(history, task.evaluation)
        tested = table(project, "backtests", f"target = '{task.target}' AND model != 'champion'")
        assert {"lightgbm", "lstm", "ridge"} <= set(tested["model"])
        for version, rows in tested.groupby("model_version"):
            cases = cases_at(timeline, pd.DatetimeIndex(rows["issue_time"].unique()))
            forecast = run_model(load_model(project, site.id, version), cases)
            np.testing.assert_allclose(forecast.mean.ravel(), rows["mean"], rtol=1e-3, atol=0.5)


def test_its_champion_still_serves(project):
    issued = table(project, "forecasts")
    for path in (project.warehouse / "tables" / "forecasts" / "island").iterdir():
        path.unlink()
    assert not night(project, END).failures
    again = table(project, "forecasts")
    assert list(again["model_version"]) == list(issued["model_version"])
    np.testing.assert_allclose(again[VALUES], issued[VALUES], rtol=1e-3, atol=0.5)


def without_cache_or_owner(entry):
    entry.uname = entry.gname = ""
    return None if "/cache" in entry.name else entry


def write_archive():
    frame = island_frame(32)
    frame.loc[frame.index > END, ["pv_power", "load", "ghi", "temp_air"]] = np.nan
    models = {name: quick_settings(name) for name in DEFAULT_MODELS}
    ARCHIVES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as root:
        project = write_site(
            Path(root), frame, targets=["pv_power", "load"], grid="g", models=models
        )
        train(project, now=END)
        night(project, END)
        with tarfile.open(ARCHIVES / f"{FORMAT_VERSION}.tar.xz", "x:xz") as archive:
            archive.add(root, ".", filter=without_cache_or_owner)


if __name__ == "__main__":
    write_archive()
