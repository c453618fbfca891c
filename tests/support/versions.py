"""The record of what each version of a step or a model gives, in tests/versions.json.

To rewrite it after raising a version: python -m tests.support.versions
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from pv_pipeline.models.registry import MODELS, PRETRAINED_MODELS
from pv_pipeline.stages import graph
from tests.support.sample_outputs import (
    SAMPLE_MODELS,
    model_output,
    step_outputs,
    write_sample_project,
)

RECORD = Path(__file__).parents[1] / "versions.json"
REWRITE = "python -m tests.support.versions"
# A share of a column's RMS. Other instruction sets and BLAS kernels moved no summary by more than
# 3e-6, except for 2e-5 in Levenberg-Marquardt, which amplifies rounding.
_TOLERANCE, _WIDER = 1e-4, {"ffnn_lm": 1e-3}

# What each step reads in the sample project. A model is fitted to frames, and so reads no step.
_DATA = ("readings", "weather_forecasts", "observations")
_MODELS = (*_DATA, "training_data", *SAMPLE_MODELS)
_UPSTREAM = {
    "observations": ("readings",),
    "training_data": _DATA,
    "input_selection": (*_DATA, "training_data"),
    "champion": _MODELS,
    "backtests": (*_MODELS, "champion"),
    "scores": (*_MODELS, "champion", "backtests"),
    "comparisons": (*_MODELS, "champion", "backtests"),
    "forecasts": (*_MODELS, "champion"),
    "live_scores": (*_MODELS, "champion", "forecasts"),
}


def current_versions():
    steps = (*graph.PREPARATION, *graph.EVALUATION, *graph.PUBLICATION)
    versions = {step.name: step.version for step in steps if step is not graph.SITE_FILE}
    # The revision of a pretrained model's weights is a part of its cache key.
    return versions | {
        name: MODELS[name].version for name in MODELS if name not in PRETRAINED_MODELS
    }


def read_record(path=RECORD):
    return json.loads(path.read_bytes()) if path.exists() else {}


def differences(name, recorded, output):
    """A line for each recorded summary that has changed. A new column or preset is no change."""

    def same(old, new):
        if isinstance(old, str) or not isinstance(new, list):
            return old == new
        allowed = _WIDER.get(name, _TOLERANCE) * old[1] + 1e-9
        return old[0] == new[0] and np.allclose(old[1:], new[1:], rtol=0, atol=allowed)

    changed = [key for key, old in recorded.items() if not same(old, output.get(key))]
    return [f"{key}: {recorded[key]} became {output.get(key)}" for key in changed]


def unraised(record, versions, outputs):
    """Name → differences, where the output has changed and no raised version accounts for it.

    A step's output also changes with what it reads. That needs no new version of its own.
    """
    known = [name for name in outputs if name in record]
    changes = {name: differences(name, record[name]["output"], outputs[name]) for name in known}
    return {
        name: changes[name]
        for name in known
        if changes[name]
        and versions[name] <= record[name]["version"]
        and not any(changes.get(earlier) for earlier in _UPSTREAM.get(name, ()))
    }


def rewrite(path, versions, outputs):
    """Write the record, or exit with the names whose version must be raised first."""
    record = read_record(path)
    if faults := unraised(record, versions, outputs):
        lines = [f"{name}: {line}" for name, found in faults.items() for line in found[:3]]
        advice = f"The record is unchanged. First raise the version of {', '.join(faults)}."
        sys.exit("\n".join([*lines, advice]))
    entries = []
    for name, output in outputs.items():
        old = record.get(name, {"version": None, "output": {}})
        if old["version"] == versions[name] and not differences(name, old["output"], output):
            # The old numbers stay, so that changes within the tolerance cannot add up unseen.
            output = output | old["output"]
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(output[key])}" for key in output)
        entries.append(f'"{name}": {{"version": {versions[name]}, "output": {{\n{lines}\n}}}}')
    path.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8", newline="\n")


if __name__ == "__main__":
    print("Running every step and model on the sample data.")
    with tempfile.TemporaryDirectory() as root, tempfile.TemporaryDirectory() as spare:
        steps = step_outputs(write_sample_project(Path(root)), Path(spare))
    versions = current_versions()
    rewrite(RECORD, versions, steps | {n: model_output(n) for n in MODELS if n in versions})
    print(f"Wrote {RECORD}.")
