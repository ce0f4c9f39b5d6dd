"""Slopes along a column, by differences, since a formula's terms are not written in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_STEP = 1e-6
_JUMP = 1e3
"""A change this many times that on the other side of a point is taken for a jump."""


class Along(NamedTuple):
    """A numeric column, with its lowest and highest values in the data."""

    name: str
    low: float
    high: float

    def _steps(self, x: np.ndarray) -> np.ndarray:
        """Smaller towards zero in a column that may be logged, and never lost in rounding."""
        span = self.high - self.low or 1.0
        size = np.clip(abs(x), 1e-4 * span, span) if self.low * self.high > 0 else span
        return np.asarray(np.maximum(_STEP * size, np.minimum(1e-11 * abs(x), 1e-2 * span)))

    def slopes(self, function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Those of a `function` that has a row for each `x`, with its value in the first column.

        Each is the mean of the slopes just below and just above `x`, so a jump at `x` itself does
        not count. A point within the data's range is not moved out of it, as a spline ends there.
        """
        inside, step = (self.low <= x) & (x <= self.high), self._steps(x)
        points = x + np.array([[-2], [-1], [1], [2]]) * step
        if self.low < self.high:
            points = np.where(inside, np.clip(points, self.low, self.high), points)
        changes = np.array([function(b) - function(a) for a, b in (points[:2], points[2:])])
        widths, sizes = points[1::2] - points[::2], abs(changes[..., 0])
        kept = (sizes <= _JUMP * sizes[::-1]) | (widths[::-1] < step / 2)
        total = np.where(kept[..., None], changes, 0.0).sum(axis=0)
        with np.errstate(invalid="ignore"):  # where the function has no value
            return np.asarray(total / (widths * kept).sum(axis=0)[:, None])
