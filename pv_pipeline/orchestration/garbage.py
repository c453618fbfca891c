"""Python's garbage collector, set for a process that imports large libraries."""

import atexit
import gc


def collect_less_often() -> None:
    """Dagster, pandas and PyTorch make a million lasting objects as they load. By default Python
    looks through them again and again, and once more on its way out."""
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)
