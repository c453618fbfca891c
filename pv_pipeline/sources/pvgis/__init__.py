"""Past hourly weather from PVGIS, and the power that a site's plant would have made of it."""

from pv_pipeline.sources.pvgis.reading import read_pvgis

__all__ = ["read_pvgis"]
