"""The pretrained member, with its real weights. They are downloaded once, and kept."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.features.inputs import inputs_at
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.models.fitting import fit_model, run_model
from pv_pipeline.models.pretrained import chronos, weights
from pv_pipeline.models.pretrained.weights import DEFAULT_NAME, PINNED_REVISIONS
from pv_pipeline.models.registry import has_extra
from pv_pipeline.storage.model_files import count_set_aside
from tests.stages.test_no_future import rewritten
from tests.support.folders import command, night, table, train, write_site
from tests.support.histories import DAY_AHEAD, island, island_frame, island_history, island_timeline

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not has_extra(), reason="needs the extra")]

FRAME = island_frame(12)
CUT = FRAME.index[8 * 24 - 1]
MODELS = {"gaussian_process": {}, "chronos": {}}


@pytest.fixture(autouse=True)
def _weights():
    weights.download(DEFAULT_NAME, None, print)
    chronos._remembered.clear()


def forecast(frame, target, times, delay=0):
    site, weather = island(models=MODELS), {"weather": ("temp_air", "ghi"), "delay": delay}
    fitted = island_timeline(target, DAY_AHEAD, island_history(FRAME, site), CUT, **weather)
    timeline = Timeline(island_history(frame, site), fitted.spec, times[0], times[-1])
    return run_model(fit_model("chronos", {}, fitted, CUT), inputs_at(timeline, times))


@pytest.mark.parametrize(("target", "delay"), [("pv_power", 0), ("load", 0), ("load", 7200)])
def test_it_sees_neither_later_data_nor_the_other_issue_times_of_its_batch(target, delay):
    times = pd.date_range(CUT, periods=2)
    before = forecast(FRAME, target, times, delay)
    chronos._remembered.clear()
    after = forecast(rewritten(FRAME, CUT, 7), target, times, delay)
    np.testing.assert_allclose(after.quantiles[0], before.quantiles[0], rtol=1e-4, atol=0.01)
    assert np.abs(after.mean[1] - before.mean[1]).max() > 10
    actual = FRAME[target][CUT:].iloc[1:25]
    assert np.corrcoef(before.mean[0], actual)[0, 1] > 0.95
    assert before.mean[0].mean() == pytest.approx(actual.mean(), rel=0.25)


def test_a_champion_uses_it_says_so_and_survives_its_loss(tmp_path, monkeypatch):
    now, folder = FRAME.index[6 * 24 - 1], weights.locate(DEFAULT_NAME)[0]
    for seed, name in enumerate(("island", "other")):
        frame = island_frame(6, seed=seed)[["load"]]
        project = write_site(tmp_path, frame, name, ["load"], models=MODELS)
        results = train(project, name, now)
    assert "pretrained model" in results["backtests"].notes[0]
    cards = table(project, "model_versions", "model = 'chronos'")
    assert {json.loads(s)["revision"] for s in cards["settings"]} == {
        PINNED_REVISIONS[DEFAULT_NAME]
    }

    def latest():
        return table(project, "forecasts", "site = 'island'")

    chronos._remembered.clear()
    batches, call = [], chronos._call
    monkeypatch.setattr(
        chronos, "_call", lambda p, some, *a: batches.append(len(some)) or call(p, some, *a)
    )
    assert not night(project, now).failures
    whole = latest()
    assert (batches, set(whole["basis"])) == ([2], {"champion"})

    monkeypatch.setenv(weights.FOLDER_VARIABLE, str(tmp_path / "weights"))
    assert not night(project, now + pd.Timedelta("1min")).failures
    assert set(latest()["basis"]) == {"fewer_members: pretrained model missing"}
    np.testing.assert_allclose(latest()["mean"], whole["mean"], rtol=0.1)
    assert not count_set_aside(project)

    copy = tmp_path / "weights" / folder.parent.name / folder.name
    copy.mkdir(parents=True)
    for path in folder.iterdir():
        shutil.copyfile(path, copy / path.name)
    night(project, now + pd.Timedelta("2min"))
    np.testing.assert_allclose(latest()["mean"], whole["mean"], rtol=1e-4)


def test_run_takes_a_folder_of_the_project_and_names_one_that_cannot_be_loaded(tmp_path):
    (tmp_path / "mine").mkdir()
    for path in weights.locate(DEFAULT_NAME)[0].iterdir():
        with path.open("rb") as file:
            (tmp_path / "mine" / path.name).write_bytes(file.read(5000))
    models = MODELS | {"chronos": {"name": "mine"}}
    write_site(tmp_path, FRAME[["load"]][: 4 * 24], targets=["load"], models=models)
    result = command(tmp_path, "run")
    assert result.exit_code == 0, result.output
    assert "mine cannot be loaded" in result.output
