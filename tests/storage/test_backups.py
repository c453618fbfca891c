import json
import shutil
import threading
import zipfile

import pandas as pd
import pytest
import yaml

from pv_pipeline.core.errors import WarehouseError
from pv_pipeline.storage.backups import backup_files
from pv_pipeline.storage.backups.backup_files import restore_backup, write_backup
from pv_pipeline.storage.backups.scrubbing import without_secrets
from pv_pipeline.storage.project import Project
from tests.storage.test_format import ARCHIVES, unpack
from tests.support.folders import command, night, table, train, write_readings, write_site
from tests.support.histories import island_frame

FRAME = island_frame(24)[["pv_power", "load", "forecast_ghi"]]
GENSETS = {"name": "diesel", "count": 4, "capacity_kw": 1500}
GRID = {"generators": [GENSETS | {"litres_per_hour": 20, "litres_per_kwh": 0.25}]}


def midnight(day):
    return FRAME.index[24 * day - 1]


def advance(project, day):
    write_readings(project.root, FRAME[: midnight(day + 1)].assign(**readings_until(day)))
    return night(project, midnight(day) + pd.Timedelta("5min"))


def readings_until(day):
    return {name: FRAME[name][: midnight(day)] for name in ("pv_power", "load")}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = tmp_path_factory.mktemp("original")
    keys = {"targets": ("pv_power", "load"), "grid": "isla", "models": ["climatology", "ridge"]}
    project = write_site(root, FRAME[: midnight(18)], **keys)
    (root / "grids").mkdir()
    (root / "grids" / "isla.yaml").write_text(yaml.safe_dump(GRID), encoding="utf-8")
    (root / "settings.yaml").write_text("reserve_coverage: 90\n", encoding="utf-8")
    train(project, now=midnight(18))
    assert not advance(project, 19).failures
    return project


@pytest.fixture
def project(original, tmp_path):
    return Project(shutil.copytree(original.root, tmp_path / "project"))


@pytest.fixture(scope="module")
def backup(original, tmp_path_factory):
    write_backup(original, path := tmp_path_factory.mktemp("disk") / "backup.zip")
    return path


def flip_bits(path):
    content = bytearray(path.read_bytes())
    for share in (0.2, 0.3, 0.4):
        content[int(share * len(content))] ^= 1
    path.write_bytes(content)


def assert_works_like(project, restored, day):
    assert command(restored.root, "verify").exit_code == 0
    models = sorted(path.name for path in project.warehouse.glob("models/*/*"))
    for each in (project, restored):
        assert not advance(each, day).failures
    steps = train(restored, now=midnight(day), evaluate=False)
    assert all(steps[name].skipped for name in ("train_ridge", "train_climatology", "champion"))
    assert sorted(path.name for path in restored.warehouse.glob("models/*/*")) == models
    # A plan whose step was cut off is issued again a second later.
    tonight = f"issue_time BETWEEN '{midnight(day)}' AND '{midnight(day) + pd.Timedelta('5min')}'"
    for name in ("forecasts", "dispatch_plans"):
        ours, theirs = (table(each, name, tonight) for each in (project, restored))
        assert len(ours)
        pd.testing.assert_frame_equal(ours, theirs)


def test_a_restored_project_has_its_grid_and_gives_the_same_forecast_and_plan(project, tmp_path):
    (project.root / ".env").write_text("KEY=1", encoding="utf-8")
    assert command(project.root, "backup", tmp_path / "b.zip").exit_code == 0
    assert command(tmp_path, "verify", tmp_path / "b.zip").exit_code == 0
    assert command(tmp_path, "restore", tmp_path / "b.zip", tmp_path / "new").exit_code == 0
    names = {path.name for path in (tmp_path / "new").iterdir()}
    assert names == {"sites", "grids", "settings.yaml", "data", "warehouse"}
    assert_works_like(project, Project(tmp_path / "new"), 20)


def test_status_says_when_the_last_backup_was_made(project, tmp_path):
    (project.warehouse / "state").joinpath(
        backup_files.safe_name("_project"), "backup.json"
    ).unlink(missing_ok=True)
    assert "No backup has been made" in command(project.root, "status").output
    made_at = write_backup(project, tmp_path / "b.zip").made_at
    assert f"Last backup: {made_at.astimezone():%Y-%m-%d}" in command(project.root, "status").output
    document = json.loads(command(project.root, "status", "--json").output)
    assert document["last_backup"]["made_at"] == made_at.isoformat()


def test_a_night_between_two_copied_files_leaves_no_mixture(project, tmp_path, monkeypatch):
    copy, nights = backup_files._copy, [20]

    def interrupted(root, name, staging):
        copy(root, name, staging)
        if nights and "tables/readings" in name:
            advance(project, nights.pop())

    monkeypatch.setattr(backup_files, "_copy", interrupted)
    write_backup(project, tmp_path / "b.zip")
    restore_backup(tmp_path / "b.zip", tmp_path / "new")
    restored = Project(tmp_path / "new")
    for name in ("readings", "observations", "forecasts"):
        pd.testing.assert_frame_equal(table(restored, name), table(project, name))
    assert not nights and command(restored.root, "verify").exit_code == 0


@pytest.mark.slow
def test_backups_that_are_taken_during_a_run_work(project, tmp_path):
    running = threading.Thread(target=advance, args=(project, 20))
    running.start()
    paths = []
    while running.is_alive() and len(paths) < 3:
        paths.append(tmp_path / f"{len(paths)}.zip")
        assert not write_backup(project, paths[-1]).damage
    running.join()
    assert paths
    for path in paths:
        restore_backup(path, path.with_suffix(""))
        assert_works_like(project, Project(path.with_suffix("")), 20)


@pytest.mark.parametrize(
    "pattern",
    [
        "tables/readings/island/*.parquet",
        "archive/readings/island/*.zst",
        "models/island/*/recipe.json",
        "state/island/champion.json",
    ],
)
def test_verify_names_a_damaged_file_and_a_missing_one(project, tmp_path, pattern):
    index = (project.warehouse / "archive/readings/island/index.json").read_text("utf-8")
    paths = sorted(project.warehouse.glob(pattern))
    path = next(p for p in paths if p.suffix != ".zst" or f'"content":"{p.stem}' in index)
    name = path.relative_to(project.root).as_posix()
    flip_bits(path)
    result = command(project.root, "verify")
    assert result.exit_code == 1 and f"{name} is damaged" in result.output
    assert write_backup(project, tmp_path / "b.zip").damage == {name: "damaged"}
    assert command(tmp_path, "verify", tmp_path / "b.zip").exit_code == 1
    if "state" not in pattern:
        path.unlink()
        result = command(project.root, "verify")
        assert result.exit_code == 1 and f"{name} is missing" in result.output


@pytest.mark.parametrize("spoil", [flip_bits, lambda p: p.write_bytes(p.read_bytes()[:-500])])
def test_a_bad_backup_is_refused_and_leaves_nothing(backup, tmp_path, spoil):
    spoil(path := shutil.copyfile(backup, tmp_path / "b.zip"))
    for arguments in (["verify", path], ["restore", path, tmp_path / "new"]):
        result = command(tmp_path, *arguments)
        assert result.exit_code == 1 and "damaged" in result.output
    assert not list(tmp_path.glob("new/*"))


@pytest.mark.parametrize(
    ("name", "size", "why"),
    [
        ("../outside.txt", 1, "outside the folder"),
        ("sites/../../outside.txt", 1, "outside the folder"),
        ("C:/outside.txt", 1, "outside the folder"),
        ("sites/zeros", 200_000_000, "the limit is 200 times its size"),
    ],
)
def test_a_zip_that_leaves_the_folder_or_is_too_large_is_refused(tmp_path, name, size, why):
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as zipped:
        zipped.writestr(name, b"0")
        zipped.getinfo(name).file_size = size
    with pytest.raises(WarehouseError, match=why):
        restore_backup(tmp_path / "b.zip", tmp_path / "a" / "new")
    assert [path.name for path in tmp_path.iterdir()] == ["b.zip"]


def test_restore_and_backup_replace_nothing_else(backup, project):
    assert "is not empty" in command(project.root, "restore", backup, project.root).output
    assert (
        "is not a backup" in command(project.root, "backup", project.root / "settings.yaml").output
    )


@pytest.mark.parametrize("name", ["meter.xlsx", "export.zip"])
def test_a_backup_never_replaces_another_zip(project, tmp_path, name):
    with zipfile.ZipFile(tmp_path / name, "w") as zipped:
        zipped.writestr("readings.csv", "time,load")
    before = (tmp_path / name).read_bytes()
    assert "is not a backup" in command(project.root, "backup", tmp_path / name).output
    assert (tmp_path / name).read_bytes() == before


@pytest.mark.parametrize(
    "comment",
    [
        "# webhook_url: https://127.0.0.1/hunter2",
        "# old: tgram://123:hunter2/55",
        "# Authorization: Bearer hunter2",
        "# api_key = hunter2",
    ],
)
def test_a_secret_in_a_comment_is_left_out(comment):
    text, _ = without_secrets(f"{comment}\nlanguage: es {comment}\n", "settings")
    assert "hunter2" not in text
    assert yaml.safe_load(text) == {"language": "es"}


def test_a_backup_holds_no_secret(tmp_path):
    source = {"kind": "file", "path": "https://ana:hunter22@127.0.0.1/a.csv", "label": "end"}
    source |= {"headers": {"X-Key": "hunter33"}, "columns": {"ghi": {"from": "g", "unit": "W/m2"}}}
    project = write_site(tmp_path / "p", FRAME[:48], more_sources=[source])
    record = project.warehouse / "state" / "island" / "site_file.json"
    record.parent.mkdir(parents=True)
    record.write_text(json.dumps({"data": {"site": project.site("island").chosen()}}), "utf-8")
    (project.root / "settings.yaml").write_text(
        "# was ftp://ana:hunter44@127.0.0.1/\nwebhook_url: https://127.0.0.1/hunter55 # ours\n"
        "alerts: {phone: 'tgram://hunter66/1'}\n"
        "push:\n  a: {url: 'https://127.0.0.1/hunter77'}\n"
        "  b: {url: 'postgresql://ana:hunter88@127.0.0.1/db', table: t}\n",
        encoding="utf-8",
    )
    notes = write_backup(project, tmp_path / "b.zip").notes
    with zipfile.ZipFile(tmp_path / "b.zip") as zipped:
        assert not [name for name in zipped.namelist() if b"hunter" in zipped.read(name)]
    assert "${PV_PIPELINE_SECRET_SETTINGS_WEBHOOK_URL}" in notes[1]
    restore_backup(tmp_path / "b.zip", tmp_path / "new")
    restored = Project(tmp_path / "new")
    assert restored.settings().push["b"].table == "t"
    assert restored.site("island").sources[-1].path.startswith("https://ana:${PV_PIPELINE_SECRET")


def test_names_of_secrets_and_all_other_text_stay():
    text = (
        "# Año\nheaders: {Accept: text/csv, Key: 'Bearer ${PV_PIPELINE_SECRET_A}'}\nurl: a://b/c\n"
    )
    assert without_secrets(text, "x") == (text, [])
    scrubbed, _ = without_secrets("a: &k |\n  hunter\nheaders: {Key: *k}\nb: 1\n", "x")
    assert "hunter" not in scrubbed and yaml.safe_load(scrubbed)["b"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ARCHIVES)
def test_the_warehouse_of_every_format_passes_verify(tmp_path, name):
    result = command(unpack(name, tmp_path).root, "verify")
    assert result.exit_code == 0, result.output
