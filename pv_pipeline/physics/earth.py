"""Distances on the ground."""

import numpy as np

from pv_pipeline.sites.site import Site

_RADIUS_KM = 6371


def distance_km(site: Site, latitude: float, longitude: float) -> float:
    """From the site to a place, along the great circle (the haversine formula)."""
    phi, other_phi = np.radians([site.latitude, latitude])
    across = np.sin(np.radians(longitude - site.longitude) / 2) ** 2
    haversine = np.sin((other_phi - phi) / 2) ** 2 + np.cos(phi) * np.cos(other_phi) * across
    return float(2 * _RADIUS_KM * np.arcsin(np.sqrt(min(haversine, 1))))
