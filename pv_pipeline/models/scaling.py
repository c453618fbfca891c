"""Putting a model's inputs on one scale."""

from typing import Literal

import numpy as np

# In scaled units. A wild reading must not throw a model far outside what it has seen.
LIMIT = 6.0
_CONSTANT = 1e-6


def fit_scaling(rows: np.ndarray, kind: Literal["standard", "minmax"]) -> np.ndarray:
    """(3, columns): each column's offset, spread and mean, over its known values."""
    scaling = np.tile([[0.0], [1.0], [0.0]], rows.shape[1])
    for number, column in enumerate(rows.T):
        known = column[np.isfinite(column)].astype(float)
        if len(known):
            mean = known.mean()
            offset, spread = (
                (known.min(), np.ptp(known)) if kind == "minmax" else (mean, known.std())
            )
            scaling[:, number] = offset, spread if spread > _CONSTANT else 1.0, mean
    return scaling


def scaled(rows: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    """An unknown value is taken to be its column's mean."""
    offset, spread, mean = scaling
    return (np.where(np.isfinite(rows), rows, mean) - offset) / spread
