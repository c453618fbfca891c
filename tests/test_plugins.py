"""The package of docs/python.md is built and installed, and then used from the command line."""

import os
import re
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.storage.project import Project
from tests.support.folders import table

REPOSITORY = Path(__file__).parents[1]
PAGE = (REPOSITORY / "docs" / "python.md").read_text(encoding="utf-8")
DAGSTER = """
import sys
from pv_pipeline.models.registry import MODELS, is_network
import pv_pipeline.orchestration.definitions
for network in (False, True):
    print(network, *[name for name in MODELS if is_network(name) == network][-1:])
print(MODELS["unsound"].version, MODELS["ridge"].target, "island_model" in sys.modules)
"""
FAULTY = """
[pv_pipeline.models]
unsound = no_such_module:Model [network, v3]
ridge = island_model:LastHours
[pv_pipeline.sources]
unsound = no_such_module:Source
pvgis = island_source:Logger
"""


def blocks(language):
    section = PAGE.partition("## Write a plug-in")[2]
    return re.findall(rf"```{language}\n(.*?)```", section, re.S)


def python(packages, *arguments):
    path = os.pathsep.join(map(str, [REPOSITORY, *packages]))
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    return done.returncode, done.stdout + done.stderr


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Two folders: one with the page's package, and one with a package of faulty plug-ins."""
    package, target, faulty = (tmp_path_factory.mktemp(n) for n in ("package", "good", "faulty"))
    names = ("pyproject.toml", "island_model.py", "island_source.py")
    for name, text in zip(names, blocks("toml") + blocks("python"), strict=True):
        (package / name).write_text(text, encoding="utf-8")
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check")
    status, output = python([], "-m", "pip", "install", *offline, "--target", target, package)
    assert status == 0, output
    info = faulty / "faulty-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: faulty\nVersion: 1\n", encoding="utf-8")
    (info / "entry_points.txt").write_text(FAULTY, encoding="utf-8")
    return target, faulty


@pytest.fixture
def logger_url():
    times = pd.date_range(end=pd.Timestamp.now("UTC").floor("h"), periods=24 * 60, freq="h")
    # The level wanders, so recent hours forecast it better than earlier days do.
    load = 500 + np.random.default_rng(0).normal(0, 3, len(times)).cumsum()
    body = pd.DataFrame({"load": load}, times.rename("time")).to_csv().encode()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.slow
def test_a_plugin_runs_and_its_site_falls_back_without_it(installed, logger_url, tmp_path):
    project = Project(tmp_path).open()
    site = blocks("yaml")[0].replace("http://logger.example", logger_url)
    (tmp_path / "sites" / "island.yaml").write_text(site, encoding="utf-8")
    command = ("-m", "pv_pipeline", "--project", tmp_path)
    status, output = python(installed, *command, "run")
    assert status == 0, output
    assert len(table(project, "backtests", "model = 'last_hours'"))
    assert len(table(project, "champion_weights", "member = 'last_hours' AND mean_weight > 0"))
    assert set(table(project, "sources")["kind"]) == {"logger"}
    before = table(project, "forecasts")

    _, output = python([], *command, "forecast")
    assert "install that package" in output
    after = table(project, "forecasts")
    assert len(table(project, "readings")) == 24 * 60
    assert after["mean"].notna().all()
    assert set(after["model_version"]) - set(before["model_version"]), output


@pytest.mark.slow
def test_dagster_lists_plugins_without_importing_them(installed):
    _, output = python(installed, "-c", DAGSTER)
    assert "False last_hours\nTrue unsound\n3 .regression.ridge:Ridge False" in output


@pytest.mark.slow
def test_a_faulty_plugin_is_an_error_only_for_sites_that_name_it(installed, tmp_path):
    Project(tmp_path).open()
    for name, line in {
        "a": "models: [unsound]",
        "b": "sources: [{kind: unsound}]",
        "c": "models: [ridge]",
        "d": "sources: [{kind: pvgis}]",
        "e": "models: [last_hours, kernel]",
        "f": "",
    }.items():
        text = f"latitude: 0\nlongitude: 0\ntimezone: UTC\n{line}"
        (tmp_path / "sites" / f"{name}.yaml").write_text(text, encoding="utf-8")
    script = (
        "import pathlib, sys; from pv_pipeline.storage.project import Project;"
        "valid, broken = Project(pathlib.Path(sys.argv[1])).sites();"
        "print(*valid); print(*broken.values(), sep='\\n')"
    )
    valid, *errors = python(installed, "-c", script, tmp_path)[1].splitlines()
    assert valid == "e f"
    causes = ["of faulty cannot be imported"] * 2 + ["same name as a built-in"] * 2
    assert all(cause in error for cause, error in zip(causes, errors, strict=True))
