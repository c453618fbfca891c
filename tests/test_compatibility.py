"""Programs that were written against release 0.1 keep working.

released_names.json lists that release's public names, with their arguments and attributes.
"""

import ast
import inspect
import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import pv_pipeline
from pv_pipeline.compatibility import MODULES, NAMES

RELEASED = json.loads(Path(__file__).with_name("released_names.json").read_bytes())
PACKAGE = Path(pv_pipeline.__file__).parent

# The model of that release's docs/architecture.md, and a notebook that uses the old keywords.
PROGRAM = """
import numpy as np
import pandas as pd

from pv_pipeline.evaluation.comparison import compare, error_breakdown
from pv_pipeline.evaluation.metrics import Outcomes, percentage_errors, score_table
from pv_pipeline.features.examples import outcomes_known, training_examples
from pv_pipeline.features.gaps import first_known
from pv_pipeline.features.past import Cases, cases_at
from pv_pipeline.features.timeline import Timeline
from pv_pipeline.forecasting.champion import Champion, Recipe
from pv_pipeline.forecasting.issuing import issue
from pv_pipeline.models.bands import band_ends, pooled_errors
from pv_pipeline.models.references import usual_index
from pv_pipeline.models.running import run_model
from pv_pipeline.models.spread import PointModel
from tests.support.histories import island_timeline


class LastThreeHours(PointModel):
    def point(self, cases: Cases) -> np.ndarray:
        self.facts["target"], self.arrays["hours"] = cases.framing.target, cases.clock("hour")
        return first_known(cases.recent_mean(cases.steps_in(3))[:, None], usual_index(cases))


made = island_timeline("load")
timeline = Timeline(history=made.history, framing=made.framing, first=made.first, last=made.last)
examples = training_examples(timeline=timeline, until=timeline.last)
model = LastThreeHours(LastThreeHours.Settings())
model.fit(examples=examples, progress=print)
forecast = run_model(model=model, cases=examples.cases)
assert isinstance(examples.cases, Cases) and model.metadata["target"] == "load"
assert 0 < np.nanmean(np.abs(forecast.mean / examples.outcomes - 1)) < 0.5
assert made.framing.model_copy(update={"lender": "a"}).lender == "a"
champion = Champion(recipe=Recipe(framing=timeline.framing, blends={}))
issued = issue(champion, timeline.history, examples.cases.issue_times[-2:])
assert champion.recipe.best_rung is None and len(issued.cases) == 2
observed = outcomes_known(cases=issued.cases, timeline=timeline, until=timeline.last)
step, zone = pd.Timedelta(seconds=timeline.grid.step), timeline.site.clock
outcomes = Outcomes(issued.cases.issue_times, step, observed, observed > 0, zone, None)
scores = score_table({"a": issued.forecast}, outcomes=outcomes, reference=("b", observed * 2))
assert scores.query("metric == 'skill'")["value"].min() > 0.3
assert band_ends(examples=examples) == []
assert pooled_errors(examples=examples, forecast=examples.index * 0).shape == examples.index.shape
assert percentage_errors(forecast=issued.forecast, outcomes=outcomes).shape == observed.shape
assert len(compare(forecasts={"a": issued.forecast}, outcomes=outcomes))
assert len(error_breakdown(forecasts={"a": issued.forecast}, outcomes=outcomes))
assert len(error_breakdown(forecasts={"a": issued.forecast}, actuals=outcomes))
"""


def accepts(function, arguments):
    """Methods of a class at an unchanged path show their new arguments, and translate the old."""
    known = set(inspect.signature(function).parameters)
    if hasattr(function, "__wrapped__") and inspect.isfunction(function):
        known |= set(inspect.getclosurevars(function).nonlocals.get("renamed", ()))
    return set(arguments) <= known


def faults_of_class(kind, members):
    fields = [name for name, member in members.items() if member == "field"]
    if hasattr(kind, "model_fields"):
        keywords = {*kind.model_fields, *(field.alias for field in kind.model_fields.values())}
        yield from (name for name in fields if name not in keywords)
    elif fields and not accepts(kind.__new__ if issubclass(kind, tuple) else kind.__init__, fields):
        yield "constructor"
    for name, member in members.items():
        declared = any(name in vars(base).get("__annotations__", ()) for base in kind.__mro__)
        if member == "instance":
            declared = name in inspect.unwrap(kind.__init__).__code__.co_names
        if not declared and not hasattr(kind, name):
            yield name
        elif isinstance(member, list):
            method = getattr(kind, name)
            # An old method name is a property that returns the new method.
            if isinstance(method, property):
                method = method.fget(kind)
            if not accepts(method, member):
                yield f"{name}()"


def test_every_released_name_imports_and_takes_its_arguments():
    code = f"import runpy; runpy.run_path({__file__!r}, run_name='__main__')"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_program_that_uses_the_old_names_runs():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True, cwd=Path(__file__).parents[1])


@pytest.mark.parametrize("folder", [PACKAGE, PACKAGE.parent / "benchmarks"])
def test_our_own_code_uses_no_old_name(folder):
    gone = {
        old
        for old, new in MODULES.items()
        if old != new and not PACKAGE.joinpath(*old.split(".")).is_dir()
    }
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("pv_pipeline"):
                module = node.module.partition(".")[2]
                used = {module, *(f"{module}.{name.name}".lstrip(".") for name in node.names)}
                assert not used & {*gone, *NAMES}, path


if __name__ == "__main__":
    # In a process of its own, because the first old name changes classes for good.
    faults = []
    for module, names in RELEASED.items():
        for name, expected in names.items():
            value = getattr(import_module(f"pv_pipeline.{module}"), name)
            if isinstance(expected, dict):
                faults += [f"{module}.{name}: {it}" for it in faults_of_class(value, expected)]
            elif expected:
                # Tools that bind arguments by the signature must find the released keywords.
                shown = list(inspect.signature(value).parameters)
                if [argument for argument in shown if argument in expected] != expected:
                    faults.append(f"{module}.{name}")
    sys.exit("\n".join(faults) or 0)
