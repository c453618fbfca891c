"""A site with two targets, each of which has a champion and an earlier one."""

import shutil
from functools import cache
from itertools import groupby

from pv_pipeline.stages.operation.planner import Trigger, plan
from pv_pipeline.stages.training.serving_record import served_champions
from pv_pipeline.storage.project import Project
from tests.support.folders import context_at, night, table, train, write_readings, write_site
from tests.support.histories import island_frame

FRAME = island_frame(31)[["pv_power", "load"]]
NOW = FRAME.index[-1]
PV, LOAD = "main/pv_power", "main/load"


@cache
def _original(base):
    """The second training comes a day after the first, so it is promoted without a trial."""
    root = base / "two_champions"
    project = write_site(
        root, FRAME.iloc[:-24], targets=["pv_power", "load"], grid="g", models=["ridge"]
    )
    train(project, now=NOW, evaluate=False)
    write_readings(root, FRAME)
    train(project, now=NOW, retrain=True)
    night(project, NOW)
    return root


def two_champions(factory):
    """A copy of its own for each test. `factory` is pytest's `tmp_path_factory`."""
    copy = shutil.copytree(_original(factory.getbasetemp()), factory.mktemp("copy") / "project")
    return Project(copy)


def served(project, key=PV):
    return [entry["version"] for entry in served_champions(project, "island", key)]


def issued(project):
    """Task → the basis and the version of its newest forecast."""
    rows = table(project, "forecasts").sort_values("issue_time")
    return {f"main/{r.target}": (r.basis, r.model_version) for r in rows.itertuples()}


def pending(project):
    """The kinds of step that the sensor would launch."""
    runs = plan(context_at(project, NOW), ["island"], Trigger.CHANGES)
    return [kind for kind, _ in groupby(run.kind for run in runs)]
