"""Moved to `formats.layout`."""

from pv_pipeline.sources.files.formats.layout import Table

__all__ = ["Table"]
