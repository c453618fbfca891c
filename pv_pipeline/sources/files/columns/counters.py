"""Moved to `channels`."""

from pv_pipeline.sources.files.channels import looks_cumulative

__all__ = ["looks_cumulative"]
