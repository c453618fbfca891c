"""Every flag that cleaning can put beside a value."""

from collections.abc import Collection
from typing import Any

import numpy as np

KEPT = {
    "ok": "a good reading",
    "night_offset": "a small reading with the sun down, set to zero",
    "clamped": "a reading just past a natural bound, set to that bound",
    "outage": "a real reading during a plant's outage or a blackout",
    "curtailment": "output was held down; with a set-point, the value is the available power",
    "sudden_change": "a real load that looked like an outlier until it lasted",
    "unavailable": "a real reading while the site file says that capacity was out of service",
    "load_shedding": "a real load while a part of it was switched off",
    "derated": "a real reading while a wind farm gave far less than the wind allowed",
    "cut_out": "a real reading while a storm stopped turbines",
    "limited": "a real reading under a set-point that the plant could have reached",
}
REJECTED = {
    "missing": "no reading",
    "out_of_range": "beyond what is physically possible",
    "above_capacity": "far more than the plant can produce",
    "light_at_night": "output or light with the sun well below the horizon",
    "inconsistent": "global, direct and diffuse irradiance contradict each other",
    "frozen": "one value repeated for longer than the meter's resolution explains",
    "dead_sensor": "no light for longer than weather explains, or zeros from a dead logger",
    "outlier": "a jump of load or weather, far outside the usual",
}
FILLS = {
    "night": "filled with zero because the sun was down",
    "interpolated": "filled from the readings on both sides",
    "neighbours": "filled from neighbouring sites",
}
FLAGS: dict[str, str] = {
    **KEPT,
    **REJECTED,
    **{
        f"{reason}+{fill}": f"{why}; {how}"
        for reason, why in REJECTED.items()
        for fill, how in FILLS.items()
    },
}
CODES = {flag: code for code, flag in enumerate(FLAGS)}
REASONS = [flag.partition("+")[0] for flag in FLAGS]


def has_reason(flags: Any, reasons: Collection[str]) -> np.ndarray:
    """A mask of the `flags`, a categorical from `clean`, that have one of these reasons."""
    return np.array([reason in reasons for reason in REASONS])[flags.codes]
