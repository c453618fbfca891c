"""Dagster's partitions, and its dependencies, which are made from the inputs that steps declare.

Dagster cannot express a cycle or a dependency on some other sites' partitions, and it marks an
asset as stale whenever a parent changes. So an input from another site, from a previous run, or
one that is not tracked passes through an external asset, which the UI shows but never computes.
"""

import time
from typing import Any

import dagster as dg

from pv_pipeline.models.registry import is_network
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context, Input, Step
from pv_pipeline.stages.graph import STEPS, TRAINING, trained_models, training, wanted_models

_PREFIXES = {"neighbours": "neighbour_", "previous": "previous_", "donor": "donor_"}
_HISTORY = "history"
_IDLE_SECONDS = 60
_DESCRIPTIONS = {
    "neighbours": "The `{}` of the site's neighbours, which the reader brings up to date.",
    "previous": "The site's `{}` as its last run left it. An edge from there would make a cycle.",
    "donor": "The tuned settings in the `{}` or `networks` of the site that `tune.reuse` names.",
}

SITES = dg.DynamicPartitionsDefinition(name="site")
GRIDS = dg.DynamicPartitionsDefinition(name="grid")
DAYS = dg.DailyPartitionsDefinition(start_date="2010-01-01")
# An edge in the lineage alone. Mapped to every partition instead, one site's forecast would make
# every grid stale, and "Materialize all" would replay every day since 2010.
LINEAGE_ONLY = dg.SpecificPartitionsPartitionMapping([])


def _asset(read: Input) -> str:
    return _PREFIXES.get(read.scope, "") + read.name


def _is_history(step: Step[Any], read: Input) -> bool:
    return step.owner == "site" and not read.tracked and read.scope != "previous"


def parents(stage: Step) -> list[str]:
    """Return the names of the assets on which a step's asset depends."""
    names = dict.fromkeys(
        _HISTORY if _is_history(stage, read) else _asset(read) for read in stage.inputs
    )
    return [*names, "networks"] if TRAINING.name in names else [*names]


def external_assets() -> list[dg.AssetSpec]:
    """Return the assets that only show where an input comes from."""
    inputs = [read for stage in STEPS for read in stage.inputs]
    history = dg.AssetSpec(
        _HISTORY,
        deps=sorted({_asset(read) for s in STEPS for read in s.inputs if _is_history(s, read)}),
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


def model_dimension(network: bool) -> str:
    """Return the name of the partitions of the neural networks, or of all other models."""
    return "network" if network else "model"


def site_by_model(network: bool) -> dg.MultiPartitionsDefinition:
    """Return the partitions of every site with each network, or each other model, that is in use.

    A model that no site asks for has no partition, so a backfill launches no run for it.
    """
    models = dg.DynamicPartitionsDefinition(name=model_dimension(network))
    return dg.MultiPartitionsDefinition({"site": SITES, "model": models})


def set_partitions(instance: dg.DagsterInstance, name: str, keys: set[str]) -> None:
    """Add and delete dynamic partitions, so that there are just these."""
    known = set(instance.get_dynamic_partitions(name))
    if keys - known:
        instance.add_dynamic_partitions(name, sorted(keys - known))
    for key in known - keys:
        instance.delete_dynamic_partition(name, key)


def set_model_partitions(instance: dg.DagsterInstance, context: Context) -> None:
    """Keep a partition for each model that a site file lists, or that was trained by name."""
    # A command may be about to train a model by name, which must keep its partition until then.
    latest = instance.get_run_records(limit=1)
    at_work = any(
        (record.end_time or time.time()) > time.time() - _IDLE_SECONDS for record in latest
    )
    listed = {model for site in context.sites.values() for model in wanted_models(site)}
    for network in (False, True):
        known = set(instance.get_dynamic_partitions(name := model_dimension(network)))
        sites = context.sites.values()
        others = {
            model
            for model in known - listed
            if at_work or any(context.result(training(model), site).record.extra for site in sites)
        }
        set_partitions(instance, name, {m for m in listed if is_network(m) == network} | others)


def model_partition(site: str, model: str) -> dg.MultiPartitionKey:
    """Return the partition key of one model at one site."""
    return dg.MultiPartitionKey({"site": site, "model": model})


def requested_models(context: Context, site: Site) -> set[str]:
    """Return the models that the site file lists, and others that a user has trained by name."""
    return {*wanted_models(site), *trained_models(context, site)}
