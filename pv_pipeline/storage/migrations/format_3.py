"""From format 2 to 3: each step, a grid's too, has a typed record and a list of findings."""

from pathlib import Path
from typing import Any

from pv_pipeline.core.atomic import remove, write_atomically
from pv_pipeline.core.messages import Finding
from pv_pipeline.storage.migrations.parts import (
    Parts,
    finish_swaps,
    read_part,
    rewrite_folder,
    split_by_month,
)
from pv_pipeline.storage.state import read_record, with_checksum

State = dict[str, Any]
# The files that held the alerts of a grid's steps.
_GRID_ALERTS = {"net_load": "alerts", "dispatch_plans": "dispatch_alerts"}
# Every problem of these steps, and of the training of a model, is a task that failed.
_EVALUATION = ("champion", "backtests", "scores", "comparisons")


def _findings(state: State) -> list[Finding]:
    found = [
        Finding("warning", None, text, "failures" if text in state["failures"] else "problems")
        for text in state.get("problems", [])
    ]
    found += [
        Finding("warning", name, text, name if name in ("clock", "drift") else None)
        for name, passed, text in state.get("checks", [])
        if not passed
    ]
    return found + [Finding("note", None, text) for text in state.get("notes", [])]


def _renewed(step: str, state: State) -> State:
    data, failures, more = state["data"], [], []
    if step in _EVALUATION or step.startswith("train_"):
        failures = state.get("problems", [])
    if step == "forecasts":
        failures, changed = data.pop("failures", []), data.pop("changed_plants", {})
        more = [Finding("note", "level_change", text, "drift", t) for t, text in changed.items()]
    if step == "backtests":
        data = {"champion": data.pop("champion", None), "models": data}
    state |= {"data": data, "failures": failures}
    return state | {"findings": _findings(state) + more}


def _renew_grid(folder: Path) -> None:
    for step, name in _GRID_ALERTS.items():
        if (alerts := read_record(folder / f"{name}.json")) is None:
            continue
        path = folder / f"{step}.json"
        if "data" not in (record := read_record(path) or {}):
            error = next(iter(alerts.get("failures", [])), None)
            state = {"data": record, "problems": alerts.get("problems", []), "error": error}
            write_atomically(path, with_checksum(_renewed(step, state)))
        remove(folder / f"{name}.json")


def _monthly_scores(folder: Path) -> Parts:
    return split_by_month(read_part(folder / "all.parquet"), "day")


def migrate(warehouse: Path) -> None:
    """No cache key changes, so no model is trained again. It may be run again."""
    for path in warehouse.glob("state/*/*.json"):
        state = read_record(path) or {}
        if "fingerprint" in state and "data" in state and "findings" not in state:
            write_atomically(path, with_checksum(_renewed(path.stem, state)))
    for folder in warehouse.glob("state/grid_*"):
        _renew_grid(folder)
    # Format 2 split the single file of format 1 only when its site was next scored.
    finish_swaps(warehouse)
    for path in sorted(warehouse.glob("tables/live_scores/*/all.parquet")):
        rewrite_folder(path.parent, _monthly_scores)
    finish_swaps(warehouse)
