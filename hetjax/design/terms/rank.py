"""Rank deficiency: finding the aliased columns of a design, and the estimable predictions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

DOUBLE, SINGLE = 1e-12, 3e-7
"""A column is aliased if changing the data by this fraction would make it so. The second is for
data that have been rounded to float32."""

_WELL_CONDITIONED = 1e-6
_BLOCK = 8192


@dataclass(frozen=True)
class Span:
    """What a design can estimate.

    Attributes:
        root: A square R with R'R = X'X / n.
        estimable: False for each column that is a combination of earlier ones.
        tolerance: The precision by which that was judged.
        centre: What was taken from each column first, if the model has a constant elsewhere.
    """

    root: np.ndarray
    estimable: np.ndarray
    tolerance: float
    centre: Any = None

    @classmethod
    def of(cls, design: np.ndarray, tolerance: float = DOUBLE) -> "Span":
        rows, width = design.shape
        with np.errstate(all="ignore"):
            gram = design.T @ design / rows
            size = np.sqrt(gram.diagonal())
            unit = gram / size / size[:, None]
        # The cross-product is much cheaper than a QR, and will do if nothing is near collinear.
        sound = np.isfinite(unit).all() and (size > 1e-140).all()
        if sound and width == 1:
            return cls(size[None], np.ones(1, bool), tolerance)
        if sound and np.linalg.eigvalsh(unit).min(initial=1) > _WELL_CONDITIONED:
            return cls(np.linalg.cholesky(unit).T * size, np.ones(width, bool), tolerance)
        root: Any = np.zeros((width, width))
        step = max(_BLOCK, 4 * width)
        for at in range(0, rows, step):
            root = np.linalg.qr(np.vstack([root, design[at : at + step]]), mode="r")
        root /= np.sqrt(rows)
        return cls(root, _independent(root, tolerance), tolerance)

    def covers(self, design: np.ndarray) -> np.ndarray:
        """For each row of a new design, whether its prediction is estimable."""
        kept, dropped = self.estimable, ~self.estimable
        if kept.all():
            return np.ones(len(design), bool)
        design = design if self.centre is None else design - self.centre
        size = _norms(self.root)
        relation = np.linalg.lstsq(self.root[:, kept] / size[kept], self.root[:, dropped])[0]
        scaled = design[:, kept] / size[kept]
        gap = np.abs(design[:, dropped] - scaled @ relation)
        allowed = np.abs(scaled).max(axis=1, initial=0)[:, None] * np.abs(relation).sum(axis=0)
        return np.all(gap <= max(1e-8, 30 * self.tolerance) * allowed, axis=1)


def _norms(root: np.ndarray) -> np.ndarray:
    size = np.hypot.reduce(root, axis=0)
    return np.where(size > 0, size, 1.0)


def _independent(root: np.ndarray, tolerance: float) -> np.ndarray:
    """Gram-Schmidt from left to right, passing over columns that leave only rounding error."""
    width = len(root)
    basis, inverse = np.zeros((2, width, width))
    keep, rank = np.zeros(width, bool), 0
    for j, column in enumerate((root / _norms(root)).T):
        along = basis[:rank] @ column
        rest = column - along @ basis[:rank]
        rest -= (basis[:rank] @ rest) @ basis[:rank]
        length, weights = np.linalg.norm(rest), inverse[:rank, :rank] @ along
        if length > tolerance * (1 + np.abs(weights).sum()):
            basis[rank] = rest / length
            inverse[:rank, rank], inverse[rank, rank] = -weights / length, 1 / length
            keep[j], rank = True, rank + 1
    return keep
