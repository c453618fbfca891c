import numpy as np
import pytest

from tests.support.folders import night, table, train, write_site
from tests.support.histories import DAY_AHEAD, island_frame

DAYS = 200
END = island_frame(DAYS).index[-1]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """Two plants under different skies, and a feeder."""
    root = tmp_path_factory.mktemp("grid")
    for seed, (name, target) in enumerate(
        [("east", "pv_power"), ("west", "pv_power"), ("town", "load")]
    ):
        frame = island_frame(DAYS, seed=seed)[[target]]
        keys = {"grid": "g", "neighbours": [], "models": ["climatology"]}
        split = {"validation_from": "2024-05-01", "test_from": "2024-06-01"}
        project = write_site(root, frame, name, [target], split=split, **keys)
        train(project, name)
    night(project, END)
    return project


def test_totals_add_means_but_not_quantiles(project):
    totals = table(project, "net_load").set_index(["quantity", "valid_time"])
    parts = (
        table(project, "forecasts").groupby(["target", "valid_time"])[["mean", "q05", "q95"]].sum()
    )
    net = parts.loc["load", "mean"] - parts.loc["pv_power", "mean"]
    np.testing.assert_allclose(totals.loc["net_load", "mean"], net, atol=1e-3)
    widths = [
        (rows.loc["pv_power", "q95"] - rows.loc["pv_power", "q05"]).sum()
        for rows in (totals, parts)
    ]
    assert 0.55 < widths[0] / widths[1] < 0.85


def test_intervals_and_reserves_hold_their_share(project):
    rows = table(project, "net_load_backtests", "quantity = 'net_load' AND observed IS NOT NULL")
    assert rows["observed"].between(rows["q05"], rows["q95"]).mean() == pytest.approx(0.9, abs=0.04)
    covered = (rows["observed"] - rows["mean"]).between(-rows["reserve_down"], rows["reserve_up"])
    assert covered.mean() == pytest.approx(0.95, abs=0.03)


def test_a_site_without_a_forecast_is_not_counted_as_zero(project):
    frame = island_frame(3)[["pv_power"]]
    write_site(project.root, frame, "new", grid="g")
    write_site(project.root, frame, "odd", grid="g", product=DAY_AHEAD | {"issue_at": "06:00"})
    night(project, END, sites=["town"])
    totals = table(project, "net_load", "product = 'main'").set_index("quantity")
    assert totals.loc["net_load", "mean"].isna().all()
    assert totals.loc["load", "mean"].notna().all()
    assert set(totals["basis"]) == {"new has no forecast, odd is left out"}
