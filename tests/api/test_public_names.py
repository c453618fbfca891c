import ast
import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import pv_pipeline as pv
from tests.support.folders import write_site
from tests.support.histories import island_frame

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")


def test_the_reference_page_lists_exactly_the_public_names():
    listed = PAGE.partition("## Public names")[2].partition("##")[0]
    assert sorted(re.findall(r"`pv\.(\w+)`", listed)) == sorted(pv.__all__)
    for kind in (pv.Forecaster, pv.Project):
        methods = {name for name in vars(kind) if name[0] != "_"}
        assert set(re.findall(rf"^\| `{kind.__name__}\.(\w+)\(", PAGE, re.MULTILINE)) == methods


def test_every_public_name_loads_has_a_docstring_and_is_visible_to_editors():
    tree = ast.parse(Path(pv.__file__).read_text(encoding="utf-8"))
    typed = {node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
    for name in set(pv.__all__) - {"__version__"}:
        assert name in typed and inspect.getdoc(getattr(pv, name)), name
    assert re.fullmatch(r"\d+\.\d+\.\d+.*", pv.__version__)
    assert not hasattr(pv, "Forecast")


def test_importing_loads_no_library_and_a_forecaster_loads_no_dagster():
    script = """
import sys
before = set(sys.modules)
import pv_pipeline as pv
added = {name.partition(".")[0] for name in set(sys.modules) - before}
assert added - sys.stdlib_module_names == {"pv_pipeline"}, added
pv.Forecaster, pv.read, pv.Site
assert not {"dagster", "torch", "lightgbm"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


@pytest.mark.parametrize("name", ["read", "Forecaster", "Project"])
def test_the_docstring_examples_run(name, tmp_path, monkeypatch):
    module = inspect.getmodule(getattr(pv, name))
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(module, verbose=False)
    assert result.attempted and not result.failed


def test_read_gives_weather_its_known_at_and_explains_what_it_cannot_read(tmp_path):
    path = tmp_path / "export [1].csv"
    path.write_text("time,a\n2024-03-15 11:00,500\n2024-03-15 12:00,600\n")
    with pytest.raises(pv.FileError, match=r"Choose among 'a', like columns="):
        pv.read(path, "UTC", "end")
    with pytest.raises(pv.FileError, match="no such file"):
        pv.read(tmp_path / "absent.csv")
    columns = {"ghi": {"from": "a", "unit": "W/m2"}}
    with pytest.warns(pv.DataWarning):
        pv.read(path, columns=columns)
    weather = pv.read(path, "UTC-06:00", "start", columns=columns, known_ahead="12h")
    assert weather.index[0] == pd.Timestamp("2024-03-15T18:00Z")
    assert weather.iloc[0].tolist() == [pd.Timestamp("2024-03-15T06:00Z"), 500]


@pytest.mark.slow
def test_a_project_runs_forecasts_and_answers_queries(tmp_path):
    frame = island_frame(days=20)[["load"]]
    write_site(tmp_path, frame, targets=["load"], models=["seasonal_naive"])
    project = pv.Project(tmp_path)
    project.run()
    assert len(project.sql("SELECT * FROM scores WHERE site = ?", ["island"]))
    rows = project.forecast("island", as_of=frame.index[-1])
    assert list(rows.index) == list(frame.index[-24:] + pd.Timedelta("1D"))
    assert set(rows["basis"]) == {"champion"}
    with pytest.raises(pv.SiteError, match="has no site 'other'"):
        project.run(["other"])
    with pytest.raises(pv.PipelineError, match="cannot replay"):
        project.forecast(as_of=frame.index[100])


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_script_draws_its_plot(script, tmp_path):
    subprocess.run([sys.executable, script], check=True, cwd=tmp_path)
    assert "Plotly.newPlot" in (tmp_path / f"{script.stem}.html").read_text(encoding="utf-8")
    assert f"examples/{script.name}" in PAGE
