"""Moved to `columns.numbers`."""

from pv_pipeline.sources.files.columns.numbers import as_text

__all__ = ["as_text"]
