"""Where a network trains."""

from pv_pipeline.errors import Unsuitable


def choose_device(wanted: str) -> str:
    """`cpu` or `cuda`, for a `device` setting."""
    import torch

    if wanted == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    if wanted == "cuda" and not torch.cuda.is_available():
        raise Unsuitable("device is cuda, but PyTorch finds no GPU here. Set device: auto.")
    return wanted
