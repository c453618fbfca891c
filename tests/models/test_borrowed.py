from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pv_pipeline.core.errors import Unsuitable
from pv_pipeline.features.inputs import inputs_at
from pv_pipeline.features.selection.donors import choose_donor
from pv_pipeline.features.training_set import actuals_observed
from pv_pipeline.models.fitting import fit_model, run_model
from tests.support.folders import table, train, write_site
from tests.support.histories import (
    INTRADAY,
    island,
    island_frame,
    island_history,
    island_timeline,
)

CUT = pd.Timestamp("2024-03-05T06:00Z")


def older(days=150, seed=1):
    return island_frame(days + 40, start=CUT - pd.Timedelta(days=days), seed=seed)


def young(site=None, **neighbours):
    return replace(island_history(island_frame(40), site), neighbours=neighbours)


def lender_of(history, target="pv_power", until=CUT):
    return choose_donor(history, island_timeline(target, history=history).spec, until)


def test_the_nearest_neighbour_that_is_old_enough_lends():
    neighbours = {
        "far": island_history(older(), island(latitude=1)),
        "near": island_history(older(), island(latitude=-0.5)),
        "new": island_history(older(days=30)),
    }
    assert lender_of(young(**neighbours)) == "near"
    assert lender_of(young(island(neighbours=["far"]), **neighbours)) == "far"
    assert lender_of(young(island(neighbours=[]), **neighbours)) is None
    assert lender_of(young(**neighbours), "load") is None
    assert lender_of(replace(island_history(older()), neighbours=neighbours)) is None


def test_four_days_of_readings_do_better_with_a_borrowed_model():
    history = young(old=island_history(older()))
    timeline = island_timeline(history=history, until=CUT, donor="old", inputs=("temp_air",))
    inputs = inputs_at(timeline, timeline.issue_times(CUT, timeline.last))
    observed = actuals_observed(inputs, timeline)
    own, borrowed = (
        np.nanmean((run_model(fit_model(name, {}, timeline, CUT), inputs).mean - observed) ** 2)
        for name in ("lightgbm", "borrowed")
    )
    assert borrowed < 0.8 * own


def test_it_declines_without_a_lender():
    with pytest.raises(Unsuitable, match="beside an older one"):
        fit_model("borrowed", {}, island_timeline(), CUT)


def test_the_lender_is_in_the_lineage_and_its_corrections_retrain(tmp_path):
    keys = {"product": INTRADAY, "grid": "g", "models": {"borrowed": {"trees": 5}}}
    write_site(tmp_path, island_frame(20), **keys)
    versions = []
    for correction in (1, 0.95):
        project = write_site(tmp_path, older() * correction, "old", **keys)
        versions.append(train(project, evaluate=False)["train_borrowed"].version)
    assert set(table(project, "training_sources")["source_site"]) == {"island", "old"}
    assert versions[0] != versions[1]
