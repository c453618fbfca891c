import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks import peers
from benchmarks.peers.environments import FOLDER_VARIABLE, PEERS, PYTHON_VARIABLE, Peer
from benchmarks.peers.inputs import write_inputs
from tests.benchmarks.island_case import TEST_FROM, island_case
from tests.support.histories import INTRADAY, island_frame, island_history

# Forecasts the reading of a day before, less 5, and writes its rows backwards.
YESTERDAY = """
import json, pathlib, sys
import pandas as pd
inputs, outputs = map(pathlib.Path, sys.argv[1:])
readings = pd.read_parquet(inputs / "series.parquet").set_index("time")["reading"]
rows = pd.read_parquet(inputs / "issues.parquet").merge(pd.Series(range(1, 25), name="h"), "cross")
rows["valid_time"] = rows["issue_time"] + pd.to_timedelta(rows.pop("h"), "h")
rows["mean"] = readings.reindex(rows["valid_time"] - pd.Timedelta("24h")).to_numpy() - 5
rows[::-1].to_parquet(outputs / "naive.parquet")
(outputs / "seconds.json").write_text(json.dumps({"naive": 1.5}))
"""


@pytest.fixture(scope="module")
def case():
    return island_case()


@pytest.fixture
def script(tmp_path, monkeypatch):
    """The script of a peer named `toy`, which runs in this interpreter."""
    path = tmp_path / "toy.py"
    monkeypatch.setattr(Peer, "script", path)
    monkeypatch.setitem(PEERS, "toy", Peer("toy", "1", (), ("naive",)))
    monkeypatch.setattr(peers, "peer_python", lambda peer: sys.executable)
    return path


def test_rows_follow_the_champions_and_are_kept_for_the_next_run(case, script, tmp_path):
    script.write_text(YESTERDAY)
    [(name, rows, seconds)] = peers.peer_forecasts("toy", case, tmp_path)
    assert (name, seconds) == ("toy naive", 1.5)
    shared = ["issue_time", "valid_time", "lead_minutes", "daylight"]
    pd.testing.assert_frame_equal(rows[shared], case.rows("champion")[shared])
    yesterday = case.raw.reindex(rows["valid_time"] - pd.Timedelta("24h"))
    np.testing.assert_allclose(rows["mean"], (yesterday - 5).clip(lower=0))

    script.write_text("raise SystemExit('ran again')")
    retrained = replace(case, task=case.task.model_copy(update={"recipe": "newer code"}))
    [(_, again, _)] = peers.peer_forecasts("toy", retrained, tmp_path)
    pd.testing.assert_frame_equal(again, rows)
    periods = case.task.periods.model_copy(update={"test_from": TEST_FROM - pd.Timedelta("24h")})
    moved = replace(case, task=case.task.model_copy(update={"periods": periods}))
    assert not list(peers.peer_forecasts("toy", moved, tmp_path))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("raise ValueError('no licence')", "ValueError: no licence"),
        (YESTERDAY.replace("[::-1]", "[3:]"), "no forecast for 3 pairs"),
    ],
    ids=["crash", "gaps"],
)
def test_a_peer_that_fails_gives_one_line_and_no_rows(case, script, tmp_path, capsys, text, said):
    script.write_text(text)
    assert not list(peers.peer_forecasts("toy", case, tmp_path))
    _, message = capsys.readouterr().err.splitlines()
    assert "no figures for toy" in message and said in message


def test_openstef_says_which_python_it_needs(case, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv(FOLDER_VARIABLE, str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv(PYTHON_VARIABLE, raising=False)
    assert not list(peers.peer_forecasts("openstef", island_case(INTRADAY), tmp_path))
    assert capsys.readouterr().err == ""
    assert not list(peers.peer_forecasts("openstef", case, tmp_path))
    [message] = capsys.readouterr().err.splitlines()
    assert PYTHON_VARIABLE in message


def test_training_ends_at_the_split_and_weather_is_as_known_at_the_issue(case, tmp_path):
    frame = island_frame(days=20)
    history = island_history(frame)
    for channel in list(history.weather):
        late = channel.values.assign(known_at=channel.values["time"], value=999.0)
        history.weather.remove(channel)
        history.weather.append(replace(channel, values=pd.concat([channel.values, late])))
    write_inputs(replace(case, history=history), ("naive",), tmp_path)

    assert pd.read_parquet(tmp_path / "training.parquet")["time"].max() == TEST_FROM
    tested = pd.read_parquet(tmp_path / "series.parquet").set_index("time").loc[TEST_FROM:]
    for given, source in [("temp_air", "forecast_temp_air"), ("reading", "pv_power")]:
        np.testing.assert_allclose(tested[given], frame.loc[tested.index, source])
    np.testing.assert_allclose(tested["ghi"], frame.loc[tested.index, "forecast_ghi"], atol=15)
