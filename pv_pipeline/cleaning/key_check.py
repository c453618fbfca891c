"""`often_exports` has moved to `diagnosis`."""

from pv_pipeline.cleaning.diagnosis import often_exports

__all__ = ["often_exports"]
