"""Nearing a maximum by gradients alone, where a Hessian costs as much as dozens of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hetjax.engine.solvers.newton import Limits

_OPTIONS = {"maxcor": 50, "maxfun": 500, "ftol": 1e-13, "gtol": 1e-5}


def approach(slope: Callable[[np.ndarray], Any], start: np.ndarray, limits: Limits) -> np.ndarray:
    """The best point that L-BFGS finds, from a function that gives the value and gradient. Newton's
    method must follow, since nothing here judges whether that is a maximum."""
    from scipy.optimize import Bounds, minimize

    free = ~np.asarray(limits.held)
    best: list[Any] = [np.inf, start]

    def loss(own: np.ndarray) -> tuple[float, np.ndarray]:
        x = start.copy()
        x[free] = own
        value, gradient = slope(x)
        if not np.isfinite(value + gradient[free].sum()):  # a wall to back away from
            return best[0] + 1e3, np.zeros(len(own))
        if -value < best[0]:
            best[:] = -value, x
        return -value, -gradient[free]

    bounds = Bounds(limits.lower[free], np.inf)
    minimize(loss, start[free], jac=True, method="L-BFGS-B", bounds=bounds, options=_OPTIONS)
    return np.asarray(best[1])
