"""Choose the `open_meteo` sources of a new site."""

from collections.abc import Iterable
from typing import Any

from pv_pipeline.core.targets import traits_of
from pv_pipeline.sites.service_sources import WIND_AT_HEIGHT
from pv_pipeline.sources.open_meteo.hourly import CLOUD_LAYERS


def recommended_sources(targets: Iterable[str]) -> list[dict[str, Any]]:
    """Return the entries under `sources` that give a new site the best weather forecasts.

    They are the 9 km ECMWF model and ICON, and for sun or wind also GFS.

    >>> [entry["model"] for entry in recommended_sources(["load"])]
    ['ecmwf_ifs', 'icon_global']
    """
    traits = [traits_of(target) for target in targets]
    sun = any(each.has_clear_sky for each in traits)
    wind = any(WIND_AT_HEIGHT[0] in each.physical_weather for each in traits)
    extras = ["precipitation", *(CLOUD_LAYERS if sun else ())]
    # Only this model has years of single runs, and previous runs have no cloud layers.
    best = {"model": "ecmwf_ifs", "publication_delay": "7h", "extra_variables": extras}
    models: list[dict[str, Any]] = [best, {"model": "icon_global"}, {"model": "gfs_global"}]
    return [{"kind": "open_meteo", **model} for model in models[: 3 if sun or wind else 2]]
