"""A project written in each format opens whole. formats/write_defaults.py adds an archive."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.features.inputs import inputs_at
from pv_pipeline.models.fitting import run_model
from pv_pipeline.models.registry import DEFAULT_MODELS
from pv_pipeline.stages import graph
from pv_pipeline.stages.cache import Context, fingerprint
from pv_pipeline.stages.training.tasks import history_for, planned_tasks
from pv_pipeline.storage.model_store import load_champion, load_model
from pv_pipeline.storage.project import FORMAT_VERSION, Project
from pv_pipeline.storage.schemas import SCHEMAS
from pv_pipeline.storage.state import read_state
from tests.support.changed_features import change_features
from tests.support.folders import VALUES, command, night, table

FOLDER = Path(__file__).with_name("formats")
ARCHIVES = sorted(path.name.removesuffix(".tar.xz") for path in FOLDER.glob("*.tar.xz"))
FORECAST_KEY = ["site", "product", "target", "issue_time", "valid_time"]
# In kW, on plants of 1000 kW and a load of 3000 kW. Another CPU rounds differently.
TOLERANCE = {"rtol": 1e-3, "atol": 0.5}


def unpack(name, root):
    with tarfile.open(FOLDER / f"{name}.tar.xz") as archive:
        archive.extractall(root, filter="data")
    return Project(root)


@pytest.fixture(scope="module", params=ARCHIVES)
def opened(request, tmp_path_factory):
    """The project as it was written, and a copy that today's code has opened."""
    written, copy = (unpack(request.param, tmp_path_factory.mktemp("format")) for _ in range(2))
    return written, copy.open()


def stored_rows(project, name):
    """A table's rows, read from its files without any of today's code."""
    parts = project.warehouse.glob(f"tables/{name}/*/*.parquet")
    frames = [frame for frame in map(pd.read_parquet, parts) if len(frame)]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def cards(project):
    paths = project.warehouse.glob("models/*/*/card.json")
    return {(p.parent.parent.name, p.parent.name): json.loads(p.read_bytes()) for p in paths}


def assert_same_forecast_again(project):
    """Remove the issued forecasts, and issue those of the last night again."""
    issued = table(project, "forecasts")
    for path in project.warehouse.glob("tables/forecasts/[!_]*/*.parquet"):
        path.unlink()
    assert not night(project, issued["issued_at"].max()).failures
    latest = issued.groupby(FORECAST_KEY[:3])["issue_time"].transform("max")
    before = issued[issued["issue_time"] == latest].set_index(FORECAST_KEY).sort_index()
    again = table(project, "forecasts").set_index(FORECAST_KEY).sort_index()
    pd.testing.assert_frame_equal(*(rows[["model_version", "basis"]] for rows in (again, before)))
    assert again["model_version"].str.startswith("champion-").all()
    assert (again.groupby(FORECAST_KEY[:3])["mean"].max() > 100).all()
    np.testing.assert_allclose(again[VALUES], before[VALUES], **TOLERANCE)


def test_every_format_has_an_archive():
    assert {int(name.partition("-")[0]) for name in ARCHIVES} == {*range(1, FORMAT_VERSION + 1)}


def test_every_record_of_a_step_can_be_read(opened):
    """A record that does not fit its type counts as lost, and its step would run again."""
    _, project = opened
    context, read = Context(project), 0
    for site in context.sites.values():
        for step in (*graph.STEPS, *map(graph.training, DEFAULT_MODELS)):
            if step.owner == "site" and (stored := read_state(project, site.id, step.name)):
                assert context.result(step, site).version == stored["version"], step.name
                read += 1
    assert read > 10


def test_every_table_has_its_columns_and_its_rows(opened):
    written, project = opened
    names = {path.name for path in (written.warehouse / "tables").iterdir()}
    assert {"readings", "weather_forecasts", "backtests", "forecasts"} <= names <= set(SCHEMAS)
    for name, schema in SCHEMAS.items():
        rows, before = table(project, name), stored_rows(written, name)
        assert list(rows.columns) == list(schema.columns)
        if len(before):
            columns = list(before.columns)
            rows, before = (
                frame[columns].astype(before.dtypes).sort_values(columns, ignore_index=True)
                for frame in (rows, before)
            )
            pd.testing.assert_frame_equal(rows, before, check_exact=True, obj=name)


def test_every_model_loads_and_forecasts(opened):
    written, project = opened
    assert cards(project).keys() == cards(written).keys()
    context, kinds = Context(project), set()
    for site in context.sites.values():
        for task in planned_tasks(context, site).values():
            timeline = task.timeline(history_for(context, site, [task.operation]), task.operation)
            inputs = task.validation_inputs(timeline)[-1]
            for (owner, version), card in cards(written).items():
                if owner != site.id or not task.names.items() <= card.items():
                    continue
                kinds.add(card["model"])
                if card["model"] == "champion":
                    assert load_champion(project, owner, version).ensemble.members
                else:
                    forecast = run_model(load_model(project, owner, version), inputs)
                    assert forecast.quantiles.max() > 100
    assert kinds == {card["model"] for card in cards(written).values()}
    released = set(DEFAULT_MODELS) - {"gaussian_process"}
    assert kinds >= released - (set() if "older" in context.sites else {"borrowed"})


@pytest.mark.parametrize("features", ["unchanged", "changed"])
def test_each_stored_model_gives_the_backtest_that_it_gave(opened, features, monkeypatch):
    if features == "changed":
        change_features(monkeypatch)
    _, project = opened
    context, tested = Context(project), table(project, "backtests", "model != 'champion'")
    assert {"kernel", "lightgbm", "lstm", "ridge"} <= set(tested["model"])
    for (site_id, product, target), of_task in tested.groupby(FORECAST_KEY[:3]):
        site = project.site(site_id)
        task = planned_tasks(context, site)[f"{product}/{target}"]
        timeline = task.timeline(history_for(context, site, [task.evaluation]), task.evaluation)
        of_task = of_task[of_task["issue_time"] <= timeline.last]
        inputs = inputs_at(timeline, pd.DatetimeIndex(of_task["issue_time"].unique()))
        for version, rows in of_task.groupby("model_version"):
            forecast = run_model(load_model(project, site_id, version), inputs)
            values = np.dstack([forecast.mean, forecast.quantiles]).reshape(len(rows), -1)
            np.testing.assert_allclose(values, rows[VALUES], err_msg=version, **TOLERANCE)


def test_format_2_keeps_the_cache_keys_and_the_next_night_of_its_release(tmp_path):
    """2-defaults.json holds what release 0.2.0 made of its own warehouse."""
    project = unpack("2-defaults", tmp_path).open()
    released, context = json.loads((FOLDER / "2-defaults.json").read_bytes()), Context(project)
    steps = {step.name: step for step in (*graph.STEPS, *map(graph.training, DEFAULT_MODELS))}
    for site_id, keys in released.pop("keys").items():
        site = project.site(site_id)
        assert {name: fingerprint(steps[name], context, site) for name in keys} == keys
    assert not night(project, "2024-04-01T06:00Z").failures
    for name, columns in released.items():
        rows = table(project, name, "issue_time = '2024-04-01 06:00:00+00'")
        assert sorted(set(rows["basis"])) == columns.pop("basis")
        for column, values in columns.items():
            np.testing.assert_allclose(rows[column], np.array(values, float), **TOLERANCE)


def test_the_first_archives_champions_still_serve(tmp_path):
    """It is older than release 9d83aae, whose `run` would also have trained its models again."""
    assert_same_forecast_again(unpack("1", tmp_path).open())


@pytest.mark.slow
@pytest.mark.parametrize("features", ["unchanged", "changed"])
@pytest.mark.parametrize("name", [name for name in ARCHIVES if name.endswith("-defaults")])
def test_run_trains_nothing_and_the_forecast_stays(name, features, tmp_path, monkeypatch):
    if features == "changed":
        change_features(monkeypatch)
    project = unpack(name, tmp_path)
    before, issued = cards(project), stored_rows(project, "forecasts")
    monkeypatch.setattr("pv_pipeline.stages.cache.now", issued["issued_at"].max().to_pydatetime)
    result = command(tmp_path, "run")
    assert result.exit_code == 0, result.output
    after = cards(project)
    assert after.keys() == before.keys()
    # A migration may add to a card. A model trained again would have other `seconds`.
    assert all(card.items() <= after[key].items() for key, card in before.items())
    assert len(table(project, "model_versions")) == len(before)
    pd.testing.assert_frame_equal(
        *(
            rows.set_index(FORECAST_KEY).sort_index()[[*VALUES, "model_version", "basis"]]
            for rows in (table(project, "forecasts"), issued)
        ),
        check_dtype=False,
        **TOLERANCE,
    )
    assert_same_forecast_again(project)
