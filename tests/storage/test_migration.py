"""The migration survives a kill or a full disk at any write, and files that rotated meanwhile."""

import errno
import json
import os
import pathlib
import shutil

import pandas as pd
import pytest

from pv_pipeline.core.errors import WarehouseError
from pv_pipeline.stages import graph as stages
from pv_pipeline.stages.cache import Context, refresh
from pv_pipeline.storage.project import FORMAT_VERSION
from tests.storage.test_format import unpack
from tests.support.folders import table


class Killed(BaseException):
    pass


def contents(project):
    files = (path for path in project.warehouse.rglob("[!.]*") if path.is_file())
    return {p.relative_to(project.root): p.read_bytes() for p in files if p.suffix != ".lock"}


@pytest.mark.parametrize("fault", [Killed(), OSError(errno.ENOSPC, "No space left on device")])
def test_an_interrupted_migration_ends_as_an_undisturbed_one(fault, tmp_path, monkeypatch):
    """Each attempt gets one rename or flush further. After a kill, nothing is tidied either."""
    expected = contents(unpack("1", tmp_path / "undisturbed").open())
    project, left, attempts = unpack("1", tmp_path / "disturbed"), [0], 0

    def interrupting(real, counts):
        def operation(*arguments, **options):
            left[0] -= counts
            if left[0] < 0 and (counts or isinstance(fault, Killed)):
                raise fault
            return real(*arguments, **options)

        return operation

    while True:
        attempts += 1
        left[0] = attempts
        with monkeypatch.context() as patch:
            patch.setattr(pathlib.Path, "replace", interrupting(pathlib.Path.replace, 1))
            patch.setattr(os, "fsync", interrupting(lambda _: None, 1))
            patch.setattr(pathlib.Path, "unlink", interrupting(pathlib.Path.unlink, 0))
            patch.setattr("shutil.rmtree", interrupting(shutil.rmtree, 0))
            try:
                project.open()
                break
            except type(fault):
                assert (
                    json.loads((project.warehouse / "format.json").read_text())["format"]
                    < FORMAT_VERSION
                )
    assert attempts > 10
    assert contents(project) == expected


def test_a_lost_stamp_changes_nothing(tmp_path):
    project = unpack("1", tmp_path).open()
    expected = contents(project)
    (project.warehouse / "format.json").unlink()
    assert contents(project.open()) == expected
    assert json.loads((project.warehouse / "format.json").read_text())["format"] == FORMAT_VERSION


def ingest(project):
    for stage in (stages.READINGS, stages.WEATHER):
        refresh(stage, Context(project), project.site("island"))
    return [
        table(project, name).dropna(subset="value") for name in ("readings", "weather_forecasts")
    ]


def test_rows_whose_file_rotated_before_the_upgrade_stay(tmp_path):
    project = unpack("1", tmp_path).open()
    before = [table(project, n).dropna(subset="value") for n in ("readings", "weather_forecasts")]
    path = tmp_path / "data" / "island.csv"
    header, *rows = path.read_text().splitlines(keepends=True)
    for first in (400, 500):
        path.write_text("".join([header, *rows[first:]]))
        for now, then in zip(ingest(project), before, strict=True):
            pd.testing.assert_frame_equal(*(f.reset_index(drop=True) for f in (now, then)))


def test_a_label_corrected_with_the_upgrade_leaves_no_old_row(tmp_path):
    project = unpack("1", tmp_path).open()
    before, sources = table(project, "readings").dropna(subset="value"), table(project, "sources")
    path = tmp_path / "sites" / "island.yaml"
    path.write_text(path.read_text().replace("label: end", "label: start"))
    after, _ = ingest(project)
    assert list(after["time"]) == list(before["time"] + pd.Timedelta("1h"))
    assert len(table(project, "sources")) == len(sources)


@pytest.mark.parametrize("name", ["sources/island/readings", "readings/island/2024"])
def test_a_damaged_part_stops_the_migration_with_its_name(tmp_path, name):
    project = unpack("1", tmp_path)
    (project.warehouse / "tables" / f"{name}.parquet").write_bytes(b"")
    with pytest.raises(WarehouseError, match=r"\.parquet is damaged\. Restore it"):
        project.open()
