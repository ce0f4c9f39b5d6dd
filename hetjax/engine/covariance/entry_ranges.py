"""The ranges of single entries of a covariance matrix, for their profiles and intervals."""

import math
from typing import Any

import numpy as np
from jax import Array

from hetjax.engine.parameters.constraints import Constraint, Interval, Positive
from hetjax.engine.runtime.control_flow import namespace


class CovarianceRange(Constraint):
    """One covariance taken alone, in multiples of a `unit`."""

    unit: float

    reach = 1.0

    def forward(self, x: Array) -> Array:
        return self.unit * x

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return values / self.unit


class VarianceRange(Positive):
    """One variance taken alone. Its coordinate is a standard deviation, which may be zero."""

    unit: float

    lower = 0.0
    reach = 1.0
    requirement = "zero or more"

    def forward(self, x: Array) -> Array:
        return self.unit * x**2

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(values / self.unit)


class CorrelationRange(Constraint):
    """One correlation taken alone. Its coordinate is an angle, which may reach either end."""

    lower, upper = -math.pi / 2, math.pi / 2
    reach = 1.0
    requirement = "between -1 and 1"

    def forward(self, x: Array) -> Array:
        return namespace(x).sin(x)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return np.arcsin(values)

    def spread(self, value: Any, change: Any) -> Any:
        return Interval(-1.0, 1.0).spread(value, change)
