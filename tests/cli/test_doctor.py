import os
import re
import shutil
import socket
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from pv_pipeline.cli import doctor
from pv_pipeline.cli.doctor import GROUPS, run_check
from pv_pipeline.models import device
from tests.support.folders import command
from tests.support.services import FakeOpenMeteo, FakePvgis

PLACE = "latitude: -0.7\nlongitude: -90.3\ntimezone: Pacific/Galapagos\n"
ONLINE = PLACE + "sources: [{kind: pvgis}, {kind: open_meteo}]"


def write(root, **files):
    (root / "sites").mkdir(exist_ok=True)
    for name, text in files.items():
        (root / ("" if name == "settings" else "sites") / f"{name}.yaml").write_text(text)


def run_doctor(root, monkeypatch, *checks):
    monkeypatch.setattr(doctor, "GROUPS", [checks])
    return command(root, "doctor")


def test_every_dependency_is_checked():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    needed = {re.match(r"[\w-]+", line)[0] for line in project["project"]["dependencies"]}
    assert needed <= {name for group in GROUPS for name in group}


@pytest.mark.slow
def test_a_sound_install_passes_outside_a_project(tmp_path):
    result = command(tmp_path / "new", "doctor")
    assert result.exit_code == 0, result.output
    assert "PyTorch and LightGBM run together" in result.stdout
    assert "There is no site here" in result.stdout
    assert not list(tmp_path.iterdir())


def test_a_library_that_is_missing_or_crashes_fails_only_its_own_check(tmp_path, monkeypatch):
    (tmp_path / "torch.py").write_text("import os; os._exit(139)")
    (tmp_path / "duckdb.py").write_text("import duckdb_engine_that_is_absent")
    (tmp_path / "lightgbm.py").write_text("raise OSError('not loaded: @rpath/libomp.dylib')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    result = run_doctor(tmp_path, monkeypatch, "lightgbm", "torch", "duckdb", "click")
    lightgbm, crashed, missing, sound = result.stdout.splitlines()[1:]
    assert "brew install libomp" in lightgbm
    assert crashed == "FAILED  torch: The check crashed Python (exit status 139)."
    assert "FAILED  duckdb: A library cannot be loaded" in missing
    assert sound.startswith("ok      click: ")
    assert (result.exit_code, result.stderr) == (1, "Error: 3 of the checks failed.\n")


def test_a_library_that_hangs_fails(tmp_path, monkeypatch):
    (tmp_path / "torch.py").write_text("import time; time.sleep(600)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(doctor, "_MOST_SECONDS", 0.2)
    assert (
        "FAILED  torch: The check did not end" in run_doctor(tmp_path, monkeypatch, "torch").stdout
    )


def test_each_service_is_asked_once_and_no_secret_is_printed(tmp_path, monkeypatch):
    with FakePvgis() as pvgis, FakeOpenMeteo() as weather:
        monkeypatch.setenv("PV_PIPELINE_PVGIS_URL", pvgis.url)
        monkeypatch.setenv("PV_PIPELINE_OPEN_METEO_URL", weather.url)
        monkeypatch.setenv("PV_PIPELINE_OPEN_METEO_API_KEY", "hush+key")
        mirror = pvgis.url.replace("//", "//ana:hush@") + "/hush"
        write(
            tmp_path,
            a=ONLINE,
            b=ONLINE,
            mirror=PLACE + f"sources: [{{kind: open_meteo, url: '{mirror}'}}]",
            broken=PLACE + "sources: [{kind: open_meteo, model: 'key=hush'}]",
            unreadable=PLACE + "name: *hush",
            settings=f"webhook_url: ['{weather.url}/hush']",
        )
        before = sorted(tmp_path.rglob("*"))
        result = run_doctor(tmp_path, monkeypatch, *GROUPS[-1])
    assert (len(pvgis.requests), len(weather.requests)) == (2, 1)
    for expected in (
        "ok      PVGIS for a: 8,760 hours of 2015",
        "ok      Open-Meteo for a: 24 hours",
        "FAILED  Open-Meteo for mirror:",
        "FAILED  broken.yaml: It is not valid at sources[0].model.",
        "FAILED  unreadable.yaml: It is not valid at line 4.",
        "FAILED  settings.yaml: It is not valid at webhook_url.",
    ):
        assert expected in result.stdout
    assert "hush" not in result.output
    assert result.exit_code == 1
    assert sorted(tmp_path.rglob("*")) == before


def test_a_cluster_whose_server_is_down_fails(tmp_path, monkeypatch):
    write(tmp_path, settings="cluster: {}")
    # Bound but not listening, so it refuses connections.
    with socket.socket() as down:
        down.bind(("127.0.0.1", 0))
        server = f"ana:hush@127.0.0.1:{down.getsockname()[1]}/0"
        monkeypatch.setenv("PV_PIPELINE_REDIS_URL", f"redis://{server}")
        monkeypatch.setenv("PV_PIPELINE_POSTGRES_URL", f"postgresql://{server}")
        [finding] = run_check("cluster", tmp_path)
    assert finding == ("FAILED", "cluster", "Cannot use Redis. `pv-pipeline run` says why.")


def test_secrets_are_removed_from_any_message(monkeypatch):
    monkeypatch.setenv("PV_PIPELINE_OPEN_METEO_API_KEY", "a+b")
    text = f"a+b, a%2Bb at redis://:p@ss@127.0.0.1:1/0?key=k. See {Path.home() / 'x'}"
    assert doctor._without_secrets(text) == f"***, *** at redis://127.0.0.1:1. See ~{os.sep}x"


@pytest.mark.parametrize(("free", "status"), [(1e8, "FAILED"), (1e9, "warning"), (1e10, "ok")])
def test_a_full_disk_fails(tmp_path, monkeypatch, free, status):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    assert [finding.status for finding in run_check("disk", tmp_path)] == [status]


def test_a_gpu_that_cannot_train_is_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(device, "gpu_fault", lambda: "The GPU failed.")
    [finding] = run_check("GPU", tmp_path)
    assert (finding.status, "on the CPU" in finding.text) == ("warning", True)
