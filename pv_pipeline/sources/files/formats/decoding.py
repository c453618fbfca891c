"""Moved to `formats.delimited`."""

from pv_pipeline.sources.files.formats.delimited import to_utf8

__all__ = ["to_utf8"]
