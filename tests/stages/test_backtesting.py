import numpy as np
from scipy.stats import jarque_bera

from tests.support.folders import VALUES, table, train, write_site
from tests.support.histories import island_frame

SPLIT = {"validation_from": "2024-03-25", "test_from": "2024-04-10"}


def test_every_issue_time_and_lead_is_there_and_filled_values_are_not_scored(tmp_path):
    frame = island_frame(50)[["pv_power"]]
    gap = frame.index[45 * 24 + 11]
    project = write_site(tmp_path, frame.drop(gap), split=SPLIT, models=["climatology"])
    train(project)
    assert table(project, "observations", f"time = '{gap}'")["value"].iloc[0] > 0
    rows = table(project, "backtests", "model = 'champion'").set_index("valid_time")
    assert list(rows.index) == list(frame.index[40 * 24 :])
    assert list(rows.index[rows["observed"].isna()]) == [gap]

    scores = table(
        project, "scores", "model = 'champion' AND scope = 'all' AND lead_minutes IS NULL"
    )
    scores, rmse = (
        scores.set_index("metric"),
        np.sqrt(((rows["mean"] - rows["observed"]) ** 2).mean()),
    )
    power = frame["pv_power"].mask(frame.index == gap)
    naive = np.sqrt(((power.shift(24).fillna(power.shift(48)) - rows["observed"]) ** 2).mean())
    np.testing.assert_allclose(scores.loc[["rmse", "nrmse"], "value"], [rmse, rmse / 10])
    np.testing.assert_allclose(scores.loc["skill", "value"], 1 - rmse / naive, atol=1e-4)
    assert scores.loc["skill", "reference"] == "seasonal_naive"


def test_refitting_learns_from_the_test_period_but_only_from_its_past(tmp_path):
    frame = island_frame(100)[["load"]]
    frame.loc[(frame.index > "2024-04-10T06:00Z") & (frame.index.hour == 9), "load"] *= 1.15
    backtests = []
    for keys in ({}, {"refit_every": "30d"}):
        project = write_site(
            tmp_path, frame, targets=["load"], split=SPLIT, models=["climatology"], **keys
        )
        outcomes = train(project)
        backtests.append(table(project, "backtests", "model = 'champion'"))
    assert outcomes["train_climatology"].skipped
    fixed, refitted = backtests
    later = refitted["model_version"].str.endswith("+20240510")
    assert later.sum() == 30 * 24
    np.testing.assert_array_equal(refitted.loc[~later, VALUES], fixed.loc[~later, VALUES])
    changed = later & (fixed["valid_time"].dt.hour == 9)
    errors = [(rows["mean"] - rows["observed"])[changed].abs().mean() for rows in backtests]
    assert errors[1] < 0.7 * errors[0]


def test_the_tests_of_a_load_count_its_night(tmp_path):
    frame = island_frame(50)[["load"]]
    project = write_site(tmp_path, frame, targets=["load"], split=SPLIT, models=["climatology"])
    train(project)
    rows = table(project, "backtests", "model = 'climatology'")
    tested = table(project, "comparisons", "test = 'normality'")
    expected = jarque_bera((rows["mean"] - rows["observed"]).dropna()).statistic
    np.testing.assert_allclose(tested["statistic"], [expected], rtol=1e-3)
