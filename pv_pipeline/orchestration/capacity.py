"""How many runs go at once, on which queue, and with how many threads."""

import os
from typing import Any

from pv_pipeline.sites.settings import ProjectSettings

WORK_TAG = "pv_pipeline/work"
QUEUE_TAG = "dagster-celery/queue"
FORECAST_JOBS = ("nightly_forecast", "weather_ahead")

# Each run holds its own copy of PyTorch and of a site's history, so memory ends before cores do.
_MOST_RUNS = 4
# LightGBM and PyTorch read the first; NumPy's BLAS reads one of the others.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_slots() -> int:
    return max(2, min(cores(), _MOST_RUNS))


def local_slots(settings: ProjectSettings) -> int:
    return settings.runs_at_once or default_slots()


def thread_limits(runs: int) -> dict[str, str]:
    """Environment variables that share the cores among this many runs. The user's own stay."""
    share = str(max(1, cores() // runs))
    return {name: os.environ.get(name, share) for name in _THREAD_VARIABLES}


def routing_tags(job: str, network: bool, gpus: int | None) -> dict[str, str]:
    """`gpus` is None on one machine, where networks take turns but share the CPU's slots."""
    if job in FORECAST_JOBS:
        return {WORK_TAG: "forecast", QUEUE_TAG: "cpu", "dagster/priority": "10"}
    queue = "gpu" if network and gpus != 0 else "cpu"
    return {WORK_TAG: "gpu" if network and gpus else "bulk", QUEUE_TAG: queue}


def run_limits(settings: ProjectSettings) -> dict[str, Any]:
    """Dagster's `concurrency.runs`. Bulk work always leaves a slot for the forecasts."""
    cluster = settings.cluster
    slots, gpus = (cluster.cpu_slots, cluster.gpus) if cluster else (local_slots(settings), 0)
    return {
        "max_concurrent_runs": slots + gpus,
        "tag_concurrency_limits": [
            {"key": WORK_TAG, "value": "bulk", "limit": slots - 1},
            {"key": QUEUE_TAG, "value": "cpu", "limit": slots},
            {"key": QUEUE_TAG, "value": "gpu", "limit": max(1, gpus)},
        ],
    }
