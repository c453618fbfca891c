"""Partitions: one for each site, each grid, each site with each model in use, and each day."""

import dagster as dg

from pv_pipeline.models.registry import is_network
from pv_pipeline.sites.site import Site
from pv_pipeline.stages.cache import Context
from pv_pipeline.stages.graph import trained_models, training, wanted_models

SITES = dg.DynamicPartitionsDefinition(name="site")
GRIDS = dg.DynamicPartitionsDefinition(name="grid")
DAYS = dg.DailyPartitionsDefinition(start_date="2010-01-01")
# An edge in the lineage alone. Mapped to every partition instead, one site's forecast would make
# every grid stale, and "Materialize all" would replay every day since 2010.
LINEAGE_ONLY = dg.SpecificPartitionsPartitionMapping([])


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
    listed = {model for site in context.sites.values() for model in wanted_models(site)}
    for network in (False, True):
        known = set(instance.get_dynamic_partitions(name := model_dimension(network)))
        sites = context.sites.values()
        others = {
            model
            for model in known - listed
            if any(context.result(training(model), site).record.extra for site in sites)
        }
        set_partitions(instance, name, {m for m in listed if is_network(m) == network} | others)


def model_partition(site: str, model: str) -> dg.MultiPartitionKey:
    """Return the partition key of one model at one site."""
    return dg.MultiPartitionKey({"site": site, "model": model})


def requested_models(context: Context, site: Site) -> set[str]:
    """Return the models that the site file lists, and others that a user has trained by name."""
    return {*wanted_models(site), *trained_models(context, site)}
