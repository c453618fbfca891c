import shutil

import pytest

from pv_pipeline.core.errors import WarehouseError
from pv_pipeline.stages.graph import retraining_due
from pv_pipeline.stages.training.promotion import roll_back
from pv_pipeline.stages.training.serving_record import served_champions
from pv_pipeline.storage.paths import models_folder
from tests.support.folders import context_at, night, table, train, write_readings, write_site
from tests.support.histories import island_frame

FRAME = island_frame(260)[["pv_power", "forecast_ghi"]]
KEY = "main/pv_power"


def until(days, frame=FRAME):
    known = frame.iloc[: days * 24 + 30].copy()
    known.iloc[days * 24 :, 0] = None
    return known


def day(number):
    return FRAME.index[number * 24 - 1]


def served(project):
    return [entry["version"] for entry in served_champions(project, "island", KEY)]


@pytest.fixture
def project(tmp_path):
    project = write_site(tmp_path, until(60), models=["climatology"])
    train(project, evaluate=False)
    return project


def test_nothing_is_done_twice(project):
    assert all(outcome.skipped for outcome in train(project, evaluate=False).values())


def test_the_cut_off_stays_put_as_readings_arrive(project):
    write_readings(project.root, until(65))
    outcomes = train(project, evaluate=False)
    assert not outcomes["observations"].skipped
    assert outcomes["train_climatology"].skipped
    assert list(table(project, "training_data")["trained_until"]) == [day(60)]

    train(project, evaluate=False, retrain=True)
    assert sorted(table(project, "training_data")["trained_until"]) == [day(60), day(65)]
    assert train(project, evaluate=False)["train_climatology"].skipped


def test_corrected_readings_retrain(project):
    write_readings(project.root, until(60) * 0.9)
    assert not train(project, evaluate=False)["train_climatology"].skipped


def test_deleted_models_and_tables_are_made_again(project):
    for folder in ("models", "tables/observations"):
        shutil.rmtree(project.warehouse / folder)
    train(project, evaluate=False)
    assert len(table(project, "observations")) == 60 * 24
    assert not night(project, day(60)).fallbacks


def test_a_better_challenger_is_promoted_and_can_be_rolled_back(project):
    [first] = served(project)
    write_site(project.root, until(95), models=["climatology", "physical"])
    night(project, day(95))
    assert retraining_due(context_at(project), project.site("island")) == {
        KEY: "35 days of readings are new"
    }
    train(project, evaluate=False)

    decision = table(project, "promotions").dropna().iloc[0]
    assert decision["decision"] == "promoted"
    assert decision["challenger_rmse"] < decision["incumbent_rmse"]
    assert served(project) == [decision["model_version"], first]

    assert roll_back(context_at(project), project.site("island")) == {KEY: first}
    train(project, evaluate=False)
    assert served(project) == [first]
    with pytest.raises(WarehouseError, match="no earlier champion"):
        roll_back(context_at(project), project.site("island"))


def test_a_worse_challenger_is_rejected(tmp_path):
    project = write_site(tmp_path, until(60), models=["physical"])
    train(project, evaluate=False)
    before = served(project)
    write_site(tmp_path, until(95), models=["persistence"])
    notes = train(project, evaluate=False)["champion"].notes
    assert "keeps its champion" in notes[0]
    assert served(project) == before
    night(project, day(95))
    assert list(table(project, "forecasts")["model_version"].unique()) == before


def test_old_models_are_pruned_and_their_lineage_stays(project):
    for models in (["seasonal_naive"], ["physical"], ["persistence"], ["ridge"]):
        write_site(project.root, until(60), models=models)
        train(project, evaluate=False)
    recorded = table(project, "model_versions", "model = 'champion' AND role = 'operating'")
    stored = {path.name for path in models_folder(project, "island").iterdir()}
    assert len(recorded) == 5
    assert set(recorded["model_version"]) & stored == set(served(project))
    assert len(served(project)) == 3


@pytest.mark.parametrize("halved", [False, True])
def test_drift_calls_for_retraining(tmp_path, halved):
    project = write_site(tmp_path, until(120), models=["physical"])
    train(project, evaluate=False)
    frame = FRAME.copy()
    frame.loc[day(120) :, "pv_power"] *= 0.5 if halved else 1
    for number in range(120, 131):
        write_readings(tmp_path, until(number, frame))
        night(project, day(number))
    expected = {KEY: "the forecasts have drifted"} if halved else {}
    assert retraining_due(context_at(project), project.site("island")) == expected


def test_a_young_site_starts_on_physics_and_moves_to_a_champion(tmp_path):
    project = write_site(tmp_path, until(4))
    assert "needs 10 days" in train(project)["training_data"].notes[0]
    night(project, day(4))
    write_readings(tmp_path, until(40))
    train(project)
    night(project, day(40))
    assert list(table(project, "forecasts")["basis"].unique()) == [
        "weather_only: not trained",
        "champion",
    ]
