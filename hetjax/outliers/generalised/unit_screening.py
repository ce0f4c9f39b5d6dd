"""From the screening of rows and of shared effects to that of units, on the host."""

from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.latent.row_effect import INFINITE
from hetjax.outliers.generalised.directions import Directions
from hetjax.outliers.generalised.screening import RowScreening, SharedScreening

_ABSORBED = 1e-8
"""The coefficients absorb a direction that keeps less than this share of its information."""

_POSSIBLE = 0.5
"""In a normal model a shift needs t^2 above one. This leaves room for the others."""


class UnitScreening(NamedTuple):
    """By response and unit, and from `estimable` on by added variance too.

    Attributes:
        rank: How many dimensions `t2` has.
        sign: That of the unit's first residual; zero if its rows each have their own.
        possible: Whether a shift may raise the likelihood.
        gain: About how far, for a single row; NaN for any other unit.
        precision: a, as a mean over any rows that each have their own effect.
        weight: The mean information of one of the unit's rows.
        start: A finite variance near the best.
        endless: Whether an infinite one is better.
        variance: The estimate by moments.
        score: The slope in the variance, for effects by row; and `information` is its variance.
    """

    t2: Any
    rank: Any
    sign: Any
    possible: Any
    gain: Any
    estimable: Any
    precision: Any
    weight: Any
    start: Any
    endless: Any
    variance: Any
    score: Any
    information: Any

    def contenders(self, ranks: int | None) -> np.ndarray:
        """The `possible` units, less those that cannot be among the largest `ranks`. A row's true
        gain is within a few tenths of its `gain` unless that is large, so the margins are wide."""
        if ranks is None:
            return np.asarray(self.possible)
        bar = np.partition(np.nan_to_num(self.gain), -ranks, axis=1)[:, -ranks, None]
        return np.asarray(self.possible & ~(2 * self.gain + 0.1 < 0.8 * np.minimum(bar, 4.0)))

    @property
    def largest(self) -> np.ndarray:
        """The variance that stands for an infinite one."""
        return np.asarray(self.start * (10 * INFINITE) ** 2)


def _of_rows(units: Directions, rows: RowScreening) -> UnitScreening:
    usable = rows.precision > _ABSORBED * rows.weight
    t2, total = np.where(usable, rows.residual**2 / rows.precision, 0.0), units.summed
    count, own = total(np.ones_like(t2), 0), units.slots >= 0
    estimable, precision = total(usable, 0) > 0, total(rows.precision) / count
    single = own.sum(axis=1) == 1
    t2_unit, rank = (np.sum(each[:, units.slots] * own, axis=2) for each in (t2, usable))
    likely = ((rows.gain > 0) | (t2 > _POSSIBLE))[:, units.slots[:, 0]]
    endless = estimable & (total(rows.endless & (rows.gain > 0), 0) == count)
    endless |= estimable & (single[:, None] & (total(rows.endless, 0) > 0))
    moments = np.maximum(total(t2, 0) / count - 1, 0.0) / precision
    information = np.maximum(rows.precision**2 / 2 + rows.excess, rows.precision**2 / 4)
    return UnitScreening(
        t2_unit,
        rank,
        np.sign(rows.residual[:, units.slots[:, 0]]) * single,
        estimable.any(axis=2) & (likely | ~single),
        np.where(single & estimable.any(axis=2), rows.gain[:, units.slots[:, 0]], np.nan),
        estimable,
        precision,
        total(rows.weight, 0) / count,
        total(rows.start, -1) / count,
        endless,
        np.where(endless & (total(rows.gain, 0) > 0), np.inf, moments),
        total(rows.score),
        total(information, 2),
    )


def _of_shared(units: Directions, shared: SharedScreening) -> UnitScreening:
    precision, residual = np.diagonal(shared.precision, axis1=2, axis2=3), shared.residual
    estimable = (precision > _ABSORBED * shared.weight) & (shared.weight > 0)
    size = np.where(estimable, precision**-0.5, 0.0)
    correlations = np.nan_to_num(shared.precision * size[..., None] * size[..., None, :])
    roots, axes = np.linalg.eigh(correlations)
    along = np.einsum("ruk,rukl->rul", residual * size, axes)
    t2 = np.sum(np.where(roots > _ABSORBED, along**2 / roots, 0.0), axis=2)
    moments = np.maximum(residual**2 / precision - 1, 0.0) / precision
    squares = np.asarray(units.shared.power(2).sum(axis=1)).reshape(units.total, -1)
    return UnitScreening(
        t2,
        np.sum(roots > _ABSORBED, axis=2),
        np.sign(residual[..., 0]),
        estimable.any(axis=2),
        np.full(t2.shape, np.nan),
        estimable,
        precision,
        shared.weight / squares,
        np.maximum(moments, 1 / precision),
        np.zeros_like(estimable),
        moments,
        np.zeros_like(moments),
        np.maximum(precision**2 / 2 + shared.excess, precision**2 / 4),
    )


def by_unit(
    units: Directions, rows: RowScreening | None, shared: SharedScreening | None
) -> UnitScreening:
    """Each unit's screening. Its effects are either all by row or all shared."""
    with np.errstate(all="ignore"):
        first, second = rows and _of_rows(units, rows), shared and _of_shared(units, shared)
    if first is None or second is None:
        return first or second  # type: ignore[return-value]
    by_row = (units.slots >= 0).any(axis=1)
    pairs = zip(first, second, strict=True)
    return UnitScreening(
        *(np.where(by_row.reshape(-1, *[1] * (a.ndim - 2)), a, b) for a, b in pairs)
    )
