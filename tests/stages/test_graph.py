"""A step reads only what it declares, and runs after the steps that it reads."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pv_pipeline.stages import graph, input_selection
from pv_pipeline.stages.cache import Context, Step, refresh
from pv_pipeline.stages.grids import grid_steps
from pv_pipeline.stages.training import serving_record
from pv_pipeline.storage import database, state, tables
from pv_pipeline.storage.paths import state_file
from pv_pipeline.storage.project import Project
from pv_pipeline.storage.state import read_state
from pv_pipeline.storage.tables import read_table
from tests.support.fleets import write_grid
from tests.support.folders import context_at, night, table, train, write_readings, write_site
from tests.support.histories import island_frame
from tests.support.services import FakeOpenMeteo

SITES = ("east", "west")
FRAMES = {
    name: island_frame(22, seed=seed)[["pv_power", "ghi"]].assign(forecast_ghi=lambda f: f["ghi"])
    for seed, name in enumerate(SITES)
}
FIRST, LAST = FRAMES["east"].index[[14 * 24 - 1, -1]]


class Watcher:
    """Sees every file that a step opens or writes. A file belongs to the steps that wrote it."""

    def __init__(self):
        self.running, self.writers, self.reads = [], {}, set()

    @contextmanager
    def watching(self, project):
        self.warehouse = project.warehouse
        call, move, result = Step.call, Path.replace, Context.result

        def watched_call(stage, context, subject, *more):
            if stage.owner == "grid":
                owner = f"grid {subject}"
                members = {s.id for s in context.sites.values() if s.grid == subject}
                scopes = {"grid": members, "site": {owner}}
            else:
                owner, neighbours = subject.id, {s.id for s in context.neighbours(subject)}
                scopes = {"site": {owner}, "previous": {owner}, "neighbours": neighbours}
            name = graph.TRAINING.name if stage.arguments else stage.name
            declared = {(i.name, site) for i in stage.inputs for site in scopes.get(i.scope, ())}
            self.running.append((name, owner, frozenset({*declared, (name, owner)})))
            try:
                return call(stage, context, subject, *more)
            finally:
                # The state file is written after the work, and is the step's too.
                self._wrote(state_file(project, owner, stage.name))
                self.running.pop()

        def watched_move(source, target):
            self._wrote(target)
            return move(source, target)

        def watched_result(context, step, subject):
            self._read(state_file(project, step.owner_of(subject), step.name))
            return result(context, step, subject)

        def watched(opener):
            return lambda path, *more, **named: self._read(path) or opener(path, *more, **named)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Step, "call", watched_call)
            patch.setattr(Context, "result", watched_result)
            patch.setattr(Path, "replace", watched_move)
            for where, name in [
                (Path, "open"),
                (pa, "OSFile"),
                (pq, "read_table"),
                (tables, "_read"),
                (state, "read_record"),
            ]:
                patch.setattr(where, name, watched(getattr(where, name)))
            patch.setattr(serving_record, "read_record", state.read_record)
            patch.setattr(database, "_connect", lambda *_: pytest.fail("A step used SQL."))
            yield

    def _key(self, path):
        inside = self.running and isinstance(path, str | Path)
        if inside and Path(path).is_relative_to(self.warehouse):
            parts = Path(path).relative_to(self.warehouse).parts[:3]
            return parts if parts[0] in ("tables", "state", "models") else None
        return None

    def _wrote(self, path):
        if key := self._key(path):
            self.writers.setdefault(key, set()).add(self.running[-1][:2])

    def _read(self, path):
        if (key := self._key(path)) and not Path(path).name.startswith("."):
            self.reads.add((*self.running[-1], key))

    def undeclared(self):
        found = set()
        for step, owner, allowed, key in self.reads:
            writers = self.writers.get(key, set())
            # A champion's result includes the files of the models that are its members.
            is_member = key[0] == "models" and ("champion", key[1]) in allowed
            if writers and not writers & allowed and not is_member:
                found.add((step, owner, "/".join(key)))
        return found


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """Two neighbours on a grid are trained, forecast and scored, and then one is retrained."""
    root, watcher = tmp_path_factory.mktemp("graph"), Watcher()
    with FakeOpenMeteo(now=LAST) as service, watcher.watching(Project(root)):
        online = [{"kind": "open_meteo", "url": service.url}]
        for name, more in zip(SITES, ([], online), strict=True):
            keys = {"grid": "g", "models": ["climatology"], "more_sources": more}
            project = write_site(root, FRAMES[name].loc[:FIRST], name, **keys)
        write_grid(root)
        service.now = FIRST
        for name in SITES:
            train(project, name, FIRST)
        assert not night(project, FIRST).failures
        for name in SITES:
            write_readings(root, FRAMES[name], name)
        service.now = LAST
        assert not night(project, LAST).failures
        train(project, "east", LAST)
    return project, watcher


def test_no_step_reads_what_it_does_not_declare(watched):
    project, watcher = watched
    assert watcher.undeclared() == set()
    reads = {(step, owner, "/".join(key)) for step, owner, _, key in watcher.reads}
    assert {step for step, *_ in reads} >= {step.name for step in graph.STEPS} - {"site_file"}
    assert reads >= {
        ("observations", "east", "tables/readings/west"),
        ("training_data", "east", "tables/observations/west"),
        ("training_data", "east", "state/east/live_scores.json"),
        ("models", "east", "tables/weather_forecasts/east"),
        ("net_load", "grid g", "tables/backtests/west"),
    }
    assert len(table(project, "training_data", "site = 'east'")) == 2


@pytest.mark.parametrize(
    ("read", "name", "owner", "expected"),
    [
        (read_table, "scores", "east", "tables/scores/east"),
        (read_table, "training_data", "west", "tables/training_data/west"),
        (
            lambda p, name, owner: read_state(p, owner, name),
            "scores",
            "east",
            "state/east/scores.json",
        ),
    ],
)
def test_a_planted_read_is_found(watched, monkeypatch, read, name, owner, expected):
    (project, before), watcher = watched, Watcher()
    watcher.writers, work = before.writers, input_selection.tabulate_inputs

    def planted(context, site, previous):
        read(project, name, owner)
        return work(context, site, previous)

    monkeypatch.setattr(input_selection, "tabulate_inputs", planted)
    with watcher.watching(project):
        graph.INPUT_SELECTION.call(context_at(project, LAST), project.site("east"), None)
    assert watcher.undeclared() == {("input_selection", "east", expected)}


def test_new_readings_reach_a_neighbours_forecast_and_retrain_nothing(watched, tmp_path):
    project = Project(shutil.copytree(watched[0].root, tmp_path / "copy"))
    later = LAST + pd.Timedelta("1D")
    for name, frame in FRAMES.items():
        write_readings(project.root, pd.concat([frame, frame[-24:].shift(freq="1D")]), name)
    night(project, later, ["east"])
    assert read_table(project, "observations", "west")["time"].max() == later
    context, site = context_at(project, later), project.site("east")
    assert not refresh(graph.PLAN, context, site).skipped
    assert refresh(graph.training("climatology"), context, site).skipped


def test_the_jobs_run_every_step_after_its_inputs():
    order = [*graph.PREPARATION, graph.TRAINING, *graph.EVALUATION, *graph.PUBLICATION]
    names = [step.name for step in (*order, *graph.GRID_STEPS, *graph.GRID_EVALUATION)]
    modules = (graph, grid_steps)
    declared = {s.name for module in modules for s in vars(module).values() if isinstance(s, Step)}
    assert sorted(names) == sorted(declared)
    for step in graph.STEPS:
        for read in step.inputs:
            is_earlier = names.index(read.name) < names.index(step.name)
            assert is_earlier == (read.scope not in ("previous", "donor"))
