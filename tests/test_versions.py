"""A step or a model whose output changes gets a new version, and only a new version retrains."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pv_pipeline
from pv_pipeline.models.registry import DEFAULT_MODELS, MODELS, PRETRAINED_MODELS
from pv_pipeline.sites.units import UNITS
from pv_pipeline.storage.project import Project
from tests.support.folders import train, write_site
from tests.support.histories import island_frame
from tests.support.sample_outputs import (
    STEP_TABLES,
    model_output,
    step_outputs,
    summarise,
    unit_outputs,
    write_sample_project,
)
from tests.support.versions import (
    REWRITE,
    current_versions,
    differences,
    read_record,
    rewrite,
    unraised,
)

RECORD = read_record()


@pytest.fixture(scope="module")
def steps(tmp_path_factory):
    project = write_sample_project(tmp_path_factory.mktemp("sample"))
    return step_outputs(project, tmp_path_factory.mktemp("units"))


def assert_as_recorded(name, output):
    changes = differences(name, RECORD[name]["output"], output)
    advice = (
        f"The output of {name} has changed. Run `{REWRITE}`, which names the versions to raise."
    )
    assert not changes, "\n".join([advice, *changes])


def test_the_record_has_the_version_of_every_step_and_model():
    recorded = {name: entry["version"] for name, entry in RECORD.items()}
    assert recorded == current_versions(), f"Run `{REWRITE}`."


@pytest.mark.parametrize("name", STEP_TABLES)
def test_a_step_gives_what_its_version_gave(name, steps):
    assert_as_recorded(name, steps[name])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow)
        if entry.network and name not in DEFAULT_MODELS
        else name
        for name, entry in MODELS.items()
        if name not in PRETRAINED_MODELS
    ],
)
def test_a_model_gives_what_its_version_gave(name):
    assert_as_recorded(name, model_output(name))


def test_a_slightly_changed_unit_factor_is_noticed(steps, tmp_path, monkeypatch):
    monkeypatch.setitem(UNITS, "mph", UNITS["mph"]._replace(scale=0.4472))
    changed = steps | {"readings": steps["readings"] | unit_outputs(tmp_path)}
    faults = unraised(RECORD, current_versions(), changed)
    assert list(faults) == ["readings"]
    assert [line.partition(":")[0] for line in faults["readings"]] == ["in mph"]


@pytest.mark.parametrize(
    ("name", "constant", "value"),
    [
        ("knn", "regression.knn._COMPONENTS", 9),
        ("kernel", "regression.kernel._DAILY_INPUT_WEIGHT", 0.62),
        ("linear", "base_forecast._BRIGHTEST", 1.0),
    ],
)
def test_a_changed_constant_in_a_model_is_noticed(name, constant, value, monkeypatch):
    monkeypatch.setattr(f"pv_pipeline.models.{constant}", value)
    assert list(unraised(RECORD, current_versions(), {name: model_output(name)})) == [name]


def test_rounding_is_no_change_but_a_shift_in_time_is():
    load = island_frame(3)["load"].to_numpy()
    recorded = {"load": summarise(load)}
    assert not differences("ridge", recorded, {"load": summarise(load.astype("float32"))})
    assert differences("ridge", recorded, {"load": summarise([*load[1:], load[0]])})


def test_the_record_is_rewritten_only_for_a_raised_version(tmp_path):
    path, versions = tmp_path / "versions.json", {"backtests": 1, "ridge": 1, "lstm": 1}
    old, new = {"mean": summarise([1, 2])}, {"mean": summarise([1, 3])}
    rewrite(path, versions, dict.fromkeys(versions, old))
    before, outputs = path.read_bytes(), {"backtests": new, "ridge": new, "lstm": old}
    with pytest.raises(SystemExit, match=r"raise the version of ridge\.$"):
        rewrite(path, versions | {"lstm": 2}, outputs)
    with pytest.raises(SystemExit, match=r"raise the version of backtests\.$"):
        rewrite(path, versions | {"ridge": 2}, outputs | {"ridge": old})
    assert path.read_bytes() == before
    rewrite(path, versions | {"ridge": 2}, outputs)
    assert read_record(path) == {
        "backtests": {"version": 1, "output": new},
        "ridge": {"version": 2, "output": new},
        "lstm": {"version": 1, "output": old},
    }


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    root = tmp_path_factory.mktemp("trained")
    train(write_site(root, island_frame(12), models=["climatology", "knn"]), evaluate=False)
    return root


@pytest.mark.slow
def test_a_comment_in_a_models_file_retrains_nothing(trained, tmp_path):
    package = shutil.copytree(Path(pv_pipeline.__file__).parent, tmp_path / "pv_pipeline")
    with (package / "models" / "knn.py").open("a", encoding="utf-8") as source:
        source.write("# A comment.\n")
    script = (
        "import sys, pathlib, pv_pipeline; from tests.support.folders import Project, train\n"
        "outcomes = train(Project(pathlib.Path(sys.argv[1])), evaluate=False)\n"
        "print(pv_pipeline.__file__, *(n for n in outcomes if outcomes[n].skipped), sep='\\n')"
    )
    paths = os.pathsep.join(map(str, [tmp_path, Path(__file__).parents[1]]))
    imported, *skipped = subprocess.check_output(
        [sys.executable, "-c", script, trained],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        text=True,
    ).splitlines()
    assert Path(imported).parent.samefile(package)
    assert {"training_data", "train_climatology", "train_knn", "champion"} <= set(skipped)


def test_raising_a_models_version_retrains_that_model_alone(trained, tmp_path, monkeypatch):
    project = Project(shutil.copytree(trained, tmp_path / "copy"))
    before = train(project, evaluate=False)
    monkeypatch.setitem(MODELS, "knn", MODELS["knn"]._replace(version=MODELS["knn"].version + 1))
    after = train(project, evaluate=False)
    assert [name for name in after if not after[name].skipped] == ["train_knn", "champion"]
    old, new = (o["train_knn"].record.versions["main/pv_power"] for o in (before, after))
    assert not set(old.values()) & set(new.values())
