"""Dagster's dependencies, made from the inputs that each step declares.

Dagster cannot express a cycle or a dependency on some other sites' partitions, and it marks an
asset as stale whenever a parent changes. So an input from another site, from a previous run, or
one that is not tracked passes through an external asset, which the UI shows but never computes.
"""

import dagster as dg

from pv_pipeline.stages.cache import Input, Step
from pv_pipeline.stages.graph import STEPS, TRAINING

_PREFIXES = {"neighbours": "neighbour_", "previous": "previous_", "donor": "donor_"}
_HISTORY = "history"
_DESCRIPTIONS = {
    "neighbours": "The `{}` of the site's neighbours, which the reader brings up to date.",
    "previous": "The site's `{}` as its last run left it. An edge from there would make a cycle.",
    "donor": "The tuned settings in the `{}` or `networks` of the site that `tune.reuse` names.",
}


def _asset(read: Input) -> str:
    return _PREFIXES.get(read.scope, "") + read.name


def _is_history(read: Input) -> bool:
    return not read.tracked and read.scope != "previous"


def parents(stage: Step) -> list[str]:
    """Return the names of the assets on which a step's asset depends."""
    names = dict.fromkeys(_HISTORY if _is_history(read) else _asset(read) for read in stage.inputs)
    return [*names, "networks"] if TRAINING.name in names else [*names]


def external_assets() -> list[dg.AssetSpec]:
    """Return the assets that only show where an input comes from."""
    inputs = [read for stage in STEPS for read in stage.inputs]
    history = dg.AssetSpec(
        _HISTORY,
        deps=sorted({_asset(read) for read in inputs if _is_history(read)}),
        description="The stored data from which features are made. New data here is no reason to "
        "train again: `training_data` decides that.",
        group_name="cleaning",
    )
    others = [
        dg.AssetSpec(
            name,
            deps=[read.name] if read.scope == "neighbours" else [],
            description=_DESCRIPTIONS[read.scope].format(read.name),
            group_name="cleaning" if read.scope == "neighbours" else "feedback",
        )
        for name, read in {_asset(r): r for r in inputs if r.scope in _PREFIXES}.items()
    ]
    return [history, *others]
