"""Choose the `open_meteo` sources of a new site."""

from pv_pipeline.sources.open_meteo.fetching import recommended_sources as recommended_sources
