"""Partitions: one for each site, each grid, each site × model and each day."""

import dagster as dg

from pv_pipeline.models.registry import MODELS
from pv_pipeline.sites.loading import is_valid_id
from pv_pipeline.sites.site import Site

SITES = dg.DynamicPartitionsDefinition(name="site")
GRIDS = dg.DynamicPartitionsDefinition(name="grid")
DAYS = dg.DailyPartitionsDefinition(start_date="2010-01-01")
# An edge in the lineage alone. Mapped to every partition instead, one site's forecast would make
# every grid stale, and "Materialize all" would replay every day since 2010.
LINEAGE_ONLY = dg.SpecificPartitionsPartitionMapping([])


def _site_by_model(network: bool) -> dg.MultiPartitionsDefinition:
    names = [name for name, entry in MODELS.items() if entry.network == network]
    return dg.MultiPartitionsDefinition(
        {"site": SITES, "model": dg.StaticPartitionsDefinition(names)}
    )


CPU_MODELS = _site_by_model(network=False)
NETWORKS = _site_by_model(network=True)


def model_partition(site: str, model: str) -> dg.MultiPartitionKey:
    return dg.MultiPartitionKey({"site": site, "model": model})


def partition_keys(sites: dict[str, Site], broken: list[str]) -> dict[str, set[str]]:
    """By partition set. A broken site keeps its partition, where its error can be seen."""
    return {
        "site": {*sites, *filter(is_valid_id, broken)},
        "grid": {site.grid for site in sites.values() if site.grid},
    }
