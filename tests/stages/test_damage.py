"""A model or state file that cannot be used costs one target its best forecast, and no more."""

import json
import random

import pandas as pd
import pytest

from pv_pipeline.models.registry import MODELS
from pv_pipeline.models.regression.ridge import Ridge
from pv_pipeline.stages import backtests as backtesting
from pv_pipeline.stages import cache, forecasts, scores
from pv_pipeline.stages import champion as choosing
from pv_pipeline.stages.training.promotion import roll_back
from pv_pipeline.stages.training.serving_record import read_champions
from pv_pipeline.storage.migrations import checksums
from pv_pipeline.storage.model_files import find_fault, stored_versions, with_members
from pv_pipeline.storage.paths import latest_file, models_folder, state_file
from pv_pipeline.storage.state import read_state, write_state
from tests.support.folders import (
    VALUES,
    command,
    context_at,
    night,
    table,
    train,
    write_site,
)
from tests.support.histories import island_frame
from tests.support.two_champions import LOAD, NOW, PV, issued, pending, served, two_champions


def flip_a_digit(content):
    """The file still parses, but a number in it is another."""
    last = max(content.rfind(bytes([digit])) for digit in b"0123456789")
    at = last if content.startswith(b"{") and last > 0 else len(content) - 2
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


DAMAGE = {
    "emptied": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "garbage": lambda content: random.Random(0).randbytes(200),
    "a list": lambda content: b"[1, 2]",
    "another mapping": lambda content: b'{"main/pv_power": 3, "data": {"spans": 1}}',
    "an empty mapping": lambda content: b"{}",
    "flipped": flip_a_digit,
    "missing": None,
}


def damage(path, how="emptied"):
    path.unlink() if how == "missing" else path.write_bytes(DAMAGE[how](path.read_bytes()))


def files_of(project, champion):
    folders = (
        models_folder(project, "island") / v for v in with_members(project, "island", champion)
    )
    return [path for folder in folders for path in sorted(folder.iterdir())]


def set_aside(project):
    return list(project.warehouse.glob("damaged/island/*"))


def without_checksums(project):
    for path in models_folder(project, "island").glob("*/card.json"):
        card = json.loads(path.read_bytes())
        new = ("_checksum", "checksums", "evaluated", "conditions")
        path.write_text(json.dumps({k: v for k, v in card.items() if k not in new}), "utf-8")


def fail_for_pv(monkeypatch, owner, name, error, is_pv):
    real = getattr(owner, name)

    def failing(*arguments):
        if is_pv(*arguments):
            raise error
        return real(*arguments)

    monkeypatch.setattr(owner, name, failing)


@pytest.fixture
def project(tmp_path_factory):
    return two_champions(tmp_path_factory)


def test_every_kind_of_damage_to_every_file_of_a_model_is_found(project):
    for path in files_of(project, served(project)[0]):
        content = path.read_bytes()
        for how in DAMAGE:
            damage(path, how)
            if how == "missing" or path.read_bytes() != content:
                assert path.name in find_fault(project, "island", path.parent.name), how
            path.write_bytes(content)
        assert find_fault(project, "island", path.parent.name) is None


def test_every_kind_of_damage_to_a_record_reads_as_none_and_is_kept(project):
    path, record = state_file(project, "island", "tasks"), read_state(project, "island", "tasks")
    for how in DAMAGE:
        damage(path, how)
        assert read_state(project, "island", "tasks") == {}, how
        write_state(project, "island", "tasks", record)
    assert len(set_aside(project)) == len(DAMAGE) - 1


@pytest.mark.parametrize("file", [0, -1], ids=["champion", "member"])
def test_the_previous_champion_serves_until_the_damaged_one_is_trained_again(project, file):
    before, (newest, previous) = issued(project), served(project)
    rows = table(project, "forecasts")
    damage(path := files_of(project, newest)[file], "flipped")
    damaged = path.read_bytes()

    assert not night(project, NOW).failures
    assert issued(project) == before | {PV: ("previous_champion: damaged model", previous)}
    assert [(folder / path.name).read_bytes() for folder in set_aside(project)] == [damaged]
    assert pending(project) == (["train", "evaluate"] if file else ["evaluate"])

    train(project, now=NOW)
    assert pending(project) == ["forecast"]
    night(project, NOW)
    assert issued(project) == before
    pd.testing.assert_frame_equal(table(project, "forecasts")[VALUES], rows[VALUES])
    assert pending(project) == []


def test_with_no_sound_champion_a_fallback_serves(project):
    before = issued(project)
    for version in served(project, LOAD):
        damage(files_of(project, version)[-1])
    assert not night(project, NOW).failures
    assert issued(project) == before | {LOAD: ("readings_only: damaged model", "untrained")}


@pytest.mark.parametrize(
    ("error", "basis"),
    [
        (MemoryError(), "model could not run"),
        (PermissionError(13, "in use"), "model could not run"),
        (ImportError("no lightgbm"), "model could not run"),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), "model could not run"),
        (KeyError("a passing fault"), "model could not run"),
    ],
)
def test_an_error_in_a_forecast_sets_no_intact_model_aside(project, monkeypatch, error, basis):
    before = issued(project)
    fail_for_pv(monkeypatch, Ridge, "predict", error, lambda _, inputs: inputs.spec.solar)
    assert not night(project, NOW).failures
    assert issued(project)[PV][0].startswith(f"climatology: {basis}")
    assert issued(project)[LOAD] == before[LOAD]
    assert not set_aside(project)
    assert pending(project)[0] == "forecast"
    monkeypatch.undo()
    assert not night(project, NOW).problems
    assert issued(project) == before


def test_a_model_that_cannot_be_loaded_is_set_aside(project, monkeypatch):
    fail_for_pv(monkeypatch, Ridge, "load", KeyError("a part that is gone"), lambda *_: True)
    assert not night(project, NOW).failures
    assert issued(project)[PV][0].startswith("climatology: damaged model")
    assert set_aside(project) and pending(project)[0] == "train"


def test_models_without_checksums_load_and_the_migration_adds_them(project):
    before, newest = issued(project), served(project)[0]
    without_checksums(project)
    damage(files_of(project, newest)[-1], "cut")
    night(project, NOW)
    assert issued(project)[PV][0] == "previous_champion: damaged model"
    assert issued(project)[LOAD] == before[LOAD]

    for _ in range(2):
        checksums.migrate(project.warehouse)
    assert not any(find_fault(project, "island", v) for v in stored_versions(project, "island"))
    damage(path := files_of(project, served(project, LOAD)[0])[-1], "flipped")
    assert find_fault(project, "island", path.parent.name)


@pytest.mark.parametrize("format_1", [False, True])
def test_which_champion_serves_is_recovered_from_the_decisions(project, format_1):
    if format_1:
        without_checksums(project)
    for _ in ("promoted", "rolled back"):
        before = {key: served(project, key) for key in (PV, LOAD)}
        entries = read_champions(project, "island")[PV]
        damage(state_file(project, "island", "serving"))
        assert {key: served(project, key) for key in before} == before
        recovered = read_champions(project, "island")[PV]
        assert [(e["fits"], e["comparable"], "withdrawn" in e) for e in recovered] == [
            (e["fits"], e["comparable"], "withdrawn" in e) for e in entries
        ]
        if len(before[PV]) > 1:
            roll_back(context_at(project, NOW), project.site("island"))


@pytest.mark.slow
def test_with_every_record_damaged_the_same_champions_serve(project):
    before, kinds = issued(project), random.Random(1)
    for path in sorted(project.warehouse.glob("state/*/*.json")):
        damage(path, kinds.choice(list(DAMAGE)))
    assert not night(project, NOW).failures
    assert issued(project) == before
    train(project, now=NOW)
    assert not night(project, NOW).fallbacks
    assert pending(project) == []


@pytest.mark.slow
def test_any_one_damaged_file_is_survived_and_repaired(tmp_path_factory):
    sound, kinds = two_champions(tmp_path_factory), random.Random(2)
    paths = [*sorted(sound.warehouse.glob("state/*/*.json")), *files_of(sound, served(sound)[0])]
    for path in paths:
        project = two_champions(tmp_path_factory)
        damage(project.root / path.relative_to(sound.root), kinds.choice(list(DAMAGE)))
        assert not night(project, NOW).failures, path
        assert issued(project)[LOAD] == issued(sound)[LOAD], path
        train(project, now=NOW)
        night(project, NOW)
        assert issued(project) == issued(sound), path
        assert pending(project) == [], path
        assert len(table(project, "scores")) == len(table(sound, "scores")), path


def test_a_task_that_cannot_be_published_leaves_the_other(project, monkeypatch):
    def is_pv(context, product, champion, *_):
        return champion.ensemble.spec.target == "pv_power"

    fail_for_pv(monkeypatch, forecasts, "_task_rows", ValueError("no"), is_pv)
    later = NOW + pd.Timedelta("1D")
    [failure] = night(project, later).failures["island"]
    assert failure.startswith(PV)
    assert set(table(project, "forecasts", f"issue_time = '{later}'")["target"]) == {"load"}


@pytest.mark.parametrize(
    ("step", "owner", "name", "is_pv"),
    [
        ("train_ridge", Ridge, "fit", lambda _, training_set, __: training_set.inputs.spec.solar),
        ("champion", choosing, "_choose", lambda _, __, task, *___: task.key == PV),
        ("backtests", backtesting, "_backtest_task", lambda _, __, task, *___: task.key == PV),
        ("scores", scores, "_score_task", lambda _, __, task: task.key == PV),
    ],
)
def test_a_task_that_fails_leaves_the_other_and_is_retried(project, step, owner, name, is_pv):
    state_file(project, "island", step).unlink()
    if step == "train_ridge":
        damage(files_of(project, served(project)[0])[-1])
    with pytest.MonkeyPatch.context() as patch:
        fail_for_pv(patch, owner, name, MemoryError(), is_pv)
        [problem] = train(project, now=NOW)[step].problems
    assert problem.startswith(PV)
    assert set(table(project, "scores")["target"]) == {"load"}
    assert ("train" if step == "train_ridge" else "evaluate") in pending(project)
    train(project, now=NOW)
    assert set(table(project, "scores")["target"]) == {"load", "pv_power"}


def scored_champion(project):
    """The champion in the backtests, once it is shown not to have trained on them."""
    rows = table(project, "backtests", "model = 'champion' AND target = 'pv_power'")
    versions = table(project, "model_versions").set_index("model_version")
    [version] = set(rows["model_version"])
    assert versions.loc[version, "trained_until"] <= rows["issue_time"].min()
    assert len(table(project, "backtests", "target = 'pv_power'")) == 2 * len(rows)
    return versions.loc[version, "data_version"], versions["data_version"]


def test_a_rollback_reissues_and_rescores_and_a_run_does_not_undo_it(project, monkeypatch):
    monkeypatch.setattr(cache, "now", NOW.to_pydatetime)
    previous, totals = served(project)[1], table(project, "net_load")["mean"]
    result = command(project.root, "rollback", "--site", "island")
    assert result.exit_code == 0, result.output
    assert issued(project)[PV] == ("champion", previous)
    assert previous in latest_file(project, "sites", "island", "csv").read_text("utf-8")
    exported = pd.read_csv(latest_file(project, "grids", "g", "csv"))["mean"]
    assert sorted(exported) == sorted(table(project, "net_load")["mean"]) != sorted(totals)
    tested, data_versions = scored_champion(project)
    assert tested == data_versions[previous]

    state_file(project, "island", "champion").unlink()
    assert "put back" in train(project, now=NOW, retrain=True, evaluate=False)["champion"].notes[0]
    assert served(project) == [previous]


def test_a_rejected_challenger_is_not_scored_and_wins_if_the_incumbent_cannot_run(tmp_path):
    frame = island_frame(60)[["pv_power", "forecast_ghi"]]
    project = write_site(tmp_path, frame.iloc[: 40 * 24], models=["physical"])
    train(project, evaluate=False)
    [incumbent] = served(project)
    write_site(tmp_path, frame, models=["persistence"])
    assert train(project)["champion"].summary[f"{PV} version"] == incumbent
    tested, data_versions = scored_champion(project)
    assert tested == data_versions[incumbent]
    rmse = table(project, "scores", "metric = 'rmse' AND scope = 'all' AND lead_minutes IS NULL")
    assert rmse.set_index("model")["value"].idxmin() == "champion"

    damage(files_of(project, incumbent)[-1])
    night(project, frame.index[-1])
    assert "cannot run" in train(project, evaluate=False)["champion"].notes[0]
    assert served(project) != [incumbent] and len(served(project)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("has_checksums", [True, False])
def test_one_run_repairs_every_model(project, monkeypatch, has_checksums):
    monkeypatch.setattr(cache, "now", NOW.to_pydatetime)
    before = issued(project)
    if not has_checksums:
        without_checksums(project)
    for path in models_folder(project, "island").glob("ridge-*/arrays.safetensors"):
        damage(path)
    result = command(project.root, "run")
    assert result.exit_code == 0, result.output
    assert issued(project) == before


def test_a_model_whose_plug_in_is_uninstalled_is_kept(project, monkeypatch):
    before = issued(project)
    with monkeypatch.context() as patch:
        patch.delitem(MODELS, "ridge")
        night(project, NOW)
        assert "model could not run" in issued(project)[PV][0]
    assert not set_aside(project)
    night(project, NOW)
    assert issued(project) == before
