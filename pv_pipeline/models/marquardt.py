"""Levenberg-Marquardt least squares, with optional Bayesian regularisation.

The damping follows Hagan and Menhaj (1994), and the regularisation MacKay's evidence
framework as Foresee and Hagan (1997) joined it to this method.
"""

from collections.abc import Callable, Iterator

import numpy as np

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-12, 1e10
_TINY = 1e-30

Function = Callable[[np.ndarray], np.ndarray]


def levenberg_marquardt(
    residuals: Function, jacobian: Function, weights: np.ndarray, bayesian: bool = False
) -> Iterator[np.ndarray]:
    """Yield ever better weights, until no step lowers |residuals|² + penalty · |weights|².

    The penalty is zero, or if `bayesian`, is estimated again after each step as the ratio of the
    noise's variance to the weights'.
    """
    damping, penalty, error = _FIRST_DAMPING, 0.0, residuals(weights)
    while True:
        slopes = jacobian(weights)
        # One decomposition serves every damping that is tried, and counts the weights in use.
        curvature, axes = np.linalg.eigh(slopes.T @ slopes)
        curvature = np.maximum(curvature, 0)
        gradient = axes.T @ (slopes.T @ error + penalty * weights)
        cost = error @ error + penalty * (weights @ weights)
        while True:
            trial = weights - axes @ (gradient / (curvature + penalty + damping))
            error = residuals(trial)
            if error @ error + penalty * (trial @ trial) < cost:
                break
            damping *= 10
            if damping > _MOST_DAMPING:
                return
        weights, damping = trial, max(damping / 10, _LEAST_DAMPING)
        if bayesian:
            in_use = (curvature / (curvature + max(penalty, _LEAST_DAMPING))).sum()
            noise = error @ error / max(len(error) - in_use, 1)
            penalty = noise * in_use / max(weights @ weights, _TINY)
        yield weights
