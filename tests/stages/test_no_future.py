"""From source file to forecast: change all data after an issue time, and the forecast stays."""

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.models.point_model import PointModel
from pv_pipeline.models.registry import MODELS, PRETRAINED_MODELS, Entry
from pv_pipeline.stages.cache import refresh
from pv_pipeline.stages.graph import BACKTESTS
from tests.support.folders import VALUES, context_at, quick_settings, table, train, write_site
from tests.support.histories import DAY_AHEAD, INTRADAY, island_frame

# tests/models/test_chronos.py tests the others in the same way.
OWN_MODELS = [name for name in MODELS if name not in PRETRAINED_MODELS]
SPLIT = {"validation_from": "2024-03-22T00:00", "test_from": "2024-03-28T00:00"}
# Between them they have the sun and load, both kinds of product, weather and a neighbour.
SCENES = {
    "pv_power": (INTRADAY, pd.Timestamp("2024-03-30T17:00Z")),
    "load": (DAY_AHEAD, pd.Timestamp("2024-03-28T06:00Z")),
}


class Cheat(PointModel):
    """Reaches behind the door for the next reading."""

    def point(self, inputs):
        return np.nan_to_num(inputs._target.index[inputs._timestamps(None)] / inputs._level, nan=1)


def rewritten(frame, issue_time, seed):
    """Other weather, a frozen meter, a gap, a spike and a shorter file, from the issue time on.
    The readings up to it are frozen too, which only later ones could reveal."""
    other = (
        island_frame(len(frame) // 24, start=frame.index[0] - pd.Timedelta("1h"), seed=seed) * 0.6
    )
    later = np.flatnonzero(frame.index > issue_time)
    other.iloc[later[:9]] = frame.loc[issue_time].to_numpy()
    other.iloc[later[12:20]] = np.nan
    other.iloc[later[26]] *= 50
    changed = frame.copy()
    for name in frame:
        known_until = issue_time + pd.Timedelta("30h" if name.startswith("forecast_") else "0h")
        changed[name] = frame[name].where(frame.index <= known_until, other[name])
    return changed.iloc[:-30]


def backtests(root, target, models, changed):
    product, issue_time = SCENES[target]
    # The neighbour is old enough to lend a model.
    older = island_frame(79, start="2024-01-16T06:00Z", seed=1)
    frames = {"island": island_frame(34), "next_door": older}
    frames["island"].loc[issue_time - pd.Timedelta("1h"), target] = np.nan
    for seed, (name, frame) in enumerate(frames.items()):
        project = write_site(
            root,
            rewritten(frame, issue_time, 7 + seed) if changed else frame,
            name,
            [target],
            product,
            grid="island",
            neighbours=[other for other in frames if other != name],
            split=SPLIT,
            models={model: quick_settings(model) for model in models},
        )
    train(project, evaluate=False)
    refresh(BACKTESTS, context_at(project), project.site("island"))
    return table(project, "backtests")


def both_versions(folders, models):
    """Target → the backtests before and after the change."""
    return {
        target: [
            backtests(folders.mktemp(target), target, models, changed) for changed in (False, True)
        ]
        for target in SCENES
    }


@pytest.fixture(scope="module")
def forecasts(tmp_path_factory):
    return both_versions(tmp_path_factory, OWN_MODELS)


def assert_blind_to_the_future(forecasts, model):
    compared = 0
    for target, versions in forecasts.items():
        before, after = (
            rows.loc[(rows["model"] == model) & (rows["issue_time"] <= SCENES[target][1]), VALUES]
            for rows in versions
        )
        np.testing.assert_allclose(after, before, rtol=1e-5, atol=1e-3)
        compared += len(before)
    assert compared, f"{model} forecast nothing, so nothing was tested"


@pytest.mark.parametrize("model", [*OWN_MODELS, "champion"])
def test_a_forecast_does_not_change_with_later_data(forecasts, model):
    assert_blind_to_the_future(forecasts, model)


def test_a_model_that_cheats_is_caught(tmp_path_factory, monkeypatch):
    monkeypatch.setitem(MODELS, "cheat", Entry(f"{__name__}:Cheat"))
    forecasts = both_versions(tmp_path_factory, ["cheat"])
    with pytest.raises(AssertionError, match="Not equal"):
        assert_blind_to_the_future(forecasts, "cheat")


def test_the_change_does_reach_later_forecasts(forecasts):
    for target, versions in forecasts.items():
        later = SCENES[target][1] + pd.Timedelta("2D")
        before, after = (
            rows.loc[(rows["model"] == "champion") & (rows["issue_time"] == later), "mean"]
            for rows in versions
        )
        assert np.abs(before.to_numpy() - after.to_numpy()).max() > 10
