"""Users' files → readings."""

from pv_pipeline.sources.files.finding import matching_files
from pv_pipeline.sources.files.plain import read_source

__all__ = ["matching_files", "read_source"]
