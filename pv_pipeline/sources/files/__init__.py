"""Users' files → readings."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pv_pipeline.sources.files.finding import matching_files

if TYPE_CHECKING:
    from pv_pipeline.sources.files.reading import read_source
    from pv_pipeline.sources.files.suggesting import Suggestion, suggest_source

__all__ = ["Suggestion", "matching_files", "read_source", "suggest_source"]

_MODULES = {"read_source": "reading", "Suggestion": "suggesting", "suggest_source": "suggesting"}


def __getattr__(name: str) -> Any:
    """Import the reader on first use, so that looking for files does not load pandas."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
