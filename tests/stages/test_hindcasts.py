"""A night that recalls its champion's earlier blends gives what one without them gives."""

import shutil

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.models.regression.ridge import Ridge
from pv_pipeline.storage.project import Project
from tests.support.folders import VALUES, night, table, train, write_readings, write_site
from tests.support.histories import island_frame

FRAME = island_frame(52)[["pv_power", "forecast_ghi"]]
NIGHTS = FRAME.index[24 * 40 - 1 : -48 : 24]
LAST = NIGHTS[-1]


def known_at(now):
    frame = FRAME.loc[: now + pd.Timedelta("30h")].copy()
    frame.loc[frame.index > now, "pv_power"] = np.nan
    return frame


@pytest.fixture(scope="module")
def yesterday(tmp_path_factory):
    root = tmp_path_factory.mktemp("hindcasts")
    project = write_site(root, known_at(NIGHTS[0]), models=["ridge"])
    train(project, now=NIGHTS[0], evaluate=False)
    write_readings(root, known_at(NIGHTS[-2]))
    night(project, NIGHTS[-2])
    return root


@pytest.mark.parametrize("change", ["none", "corrected reading", "damaged file"])
def test_only_the_blends_whose_data_changed_are_made_again(
    yesterday, tmp_path, monkeypatch, change
):
    frame, predict, counts, forecasts = known_at(LAST), Ridge.predict, {}, {}
    if change == "corrected reading":
        frame.loc[NIGHTS[-5] : NIGHTS[-4], "pv_power"] *= 0.7
    for name in ("recalled", "afresh"):
        project = Project(shutil.copytree(yesterday, tmp_path / name))
        (path,) = project.warehouse.glob("cache/hindcasts/island/*")
        if name == "afresh":
            path.unlink()
        elif change == "damaged file":
            path.write_bytes(path.read_bytes()[:-1] + b"x")

        def counted(model, inputs, name=name):
            counts[name] = len(inputs)
            return predict(model, inputs)

        monkeypatch.setattr(Ridge, "predict", counted)
        write_readings(project.root, frame)
        assert not night(project, LAST).failures
        forecasts[name] = table(project, "forecasts")[VALUES]
    np.testing.assert_allclose(forecasts["recalled"], forecasts["afresh"], atol=1e-3)
    everything = counts["afresh"]
    assert everything > 10
    if change == "corrected reading":
        assert 5 < counts["recalled"] < everything
    else:
        # The newest issue time is forecast, and is also the last of the hindcasts.
        assert counts["recalled"] == (2 if change == "none" else everything)
