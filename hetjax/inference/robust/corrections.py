"""Sandwich covariances with small-sample corrections, and their degrees of freedom.

A cluster's residuals are too small by its leverage H. CR3 multiplies them by (I - H)^-1, and CR2 by
the symmetric matrix that makes the sandwich unbiased if the model's variances are right. The HC
corrections are the same for clusters of one row.
"""

from typing import Any, NamedTuple

import numpy as np

from hetjax.inference.problem import Fitted
from hetjax.inference.robust.working import DENSE_UP_TO, WorkingRows, by_size, cluster_sums

_NO_ROOM = 1e-10
"""A leverage this near one leaves no residual, so its direction is passed over."""


def _adjusted(design: np.ndarray, power: float) -> np.ndarray:
    """(I - H)^-power times each of some clusters' designs."""
    wide = design.shape[1] <= design.shape[2]
    leverages, axes = np.linalg.eigh(design @ design.mT if wide else design.mT @ design)
    room = np.where(1 - leverages > _NO_ROOM, 1 - leverages, np.inf)
    matrix = (axes * room[:, None] ** -power) @ axes.mT
    return np.asarray(matrix @ design if wide else design @ matrix)


def _unbiased(design: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The same for CR2, whose matrix is symmetric in the rows as they were before scaling."""
    room = np.eye(design.shape[1]) - design @ design.mT
    scale = (variances / variances.max(axis=1, keepdims=True))[..., None]
    sizes, axes = np.linalg.eigh(scale * room * scale.mT)
    kept = (np.linalg.eigvalsh(room) > _NO_ROOM) & (sizes > 0)
    inverse_root = (axes * np.where(kept, sizes, np.inf)[:, None] ** -0.5) @ axes.mT
    return np.asarray(scale * (inverse_root @ design))


def adjusted_design(working: WorkingRows, kind: int) -> np.ndarray:
    """What multiplies the residuals in the corrected scores, for CR<kind>."""
    adjusted, variances = working.design.copy(), working.variances
    for rows in by_size(working.clusters) if kind > 1 and len(adjusted) else ():
        even = variances is None or not np.ptp(variances[rows], axis=1).any()
        if variances is None or even or kind == 3 or rows.shape[1] > DENSE_UP_TO:
            adjusted[rows] = _adjusted(adjusted[rows], (kind - 1) / 2)
        else:
            adjusted[rows] = _unbiased(adjusted[rows], variances[rows])
    return adjusted


class Robust(NamedTuple):
    """A sandwich, as the reference distribution of tests. It stands in for a `Reference`.

    Attributes:
        correction: Such as "CR2"; None if there is none.
        basis: Takes the working parameters to the first few natural ones, which they cover.
        weights: The `adjusted_design`.
        df: Each parameter's degrees of freedom, short of Satterthwaite's.
        model_based: The fit with its usual standard errors.
    """

    correction: str | None
    working: WorkingRows
    basis: np.ndarray
    weights: np.ndarray
    df: np.ndarray
    model_based: Fitted

    @property
    def adjusted(self) -> None:
        """The covariance is the fit's own, with no further adjustment for a test."""

    def _spread(self, inner: np.ndarray) -> float:
        """The degrees of freedom of the Wishart law whose total variance is that of the sandwich of
        some combinations, were the working model right."""
        clusters, count = self.working.clusters, len(inner)
        weights = self.weights @ inner.T
        shared = np.empty((len(self.working.scores), count, inner.shape[1]))
        own = np.empty((len(shared), count, count))
        for j, column in enumerate(weights.T):
            shared[:, j] = cluster_sums(clusters, column[:, None] * self.working.design)
            own[:, j] = cluster_sums(clusters, column[:, None] * weights)
        # Clusters g and h add terms whose covariance is own[g] if g = h, less shared[g] shared[h]'.
        sizes, axes = np.linalg.eigh((own - shared @ shared.mT).sum(axis=0))
        if not sizes[0] > 1e-12 * np.trace(own.sum(axis=0)):
            return np.nan
        white = (axes / np.sqrt(sizes)).T
        own, shared = white @ own @ white.T, white @ shared
        traces, flat = np.trace(own, axis1=1, axis2=2), shared.reshape(len(shared), -1)
        total = np.sum(own * (own - 2 * shared @ shared.mT))
        total += traces @ (traces - 2 * np.sum(flat**2, axis=1))
        fewer = np.reshape(np.linalg.qr(flat, "r"), (-1, *shared.shape[1:]))  # same cross-products
        for each in fewer:
            pairs = fewer @ each.T
            total += np.sum(pairs * pairs.mT) + np.sum(np.trace(pairs, axis1=1, axis2=2) ** 2)
        return float(count * (count + 1) / total)

    def t_df(self, contrasts: np.ndarray) -> np.ndarray:
        """Satterthwaite's degrees of freedom of each combination alone."""
        inner = np.nan_to_num(contrasts) @ self.basis
        return np.array([self._spread(row[None]) if row.any() else np.nan for row in inner])

    def f_law(self, contrasts: np.ndarray) -> tuple[float, float]:
        """For a joint test by Hotelling's T^2: the denominator's df, and a factor for F."""
        whole = self._spread(contrasts @ self.basis)
        df = whole - len(contrasts) + 1
        return (df, df / whole) if df > 0 else (np.nan, np.nan)


def robust_fit(fitted: Fitted, parts: list[WorkingRows], correction: str | None) -> Fitted:
    """`fitted` with sandwich errors. The first of the `parts` has leverages, if the `correction`
    needs them. Any others cover more parameters, and are corrected at most as by CR1."""
    first, space, kind = parts[0], fitted.problem.space, int((correction or "0")[-1])
    count, weights = len(first.scores), adjusted_design(first, kind)
    by_row, coef = (correction or "").startswith("HC"), fitted.problem.names.leaves.get("coef")
    lost = fitted.free[slice(None) if coef is None else coef].sum() if by_row else 1
    factor = np.sqrt(count / (count - lost)) if kind else 1.0
    scores = first.scores * (factor if kind == 1 else 1.0)
    if kind > 1:
        gain = (weights - first.design) * first.residuals[:, None]
        scores = scores + cluster_sums(first.clusters, gain)
    influence = scores @ first.root.T + sum(factor * p.scores @ p.root.T for p in parts[1:])
    covariance = influence.T @ influence
    covered = np.any([part.root.any(axis=1) for part in parts], axis=0)
    jacobian, vcov, se = fitted.problem.generic().to_natural(
        fitted.optimum.x, fitted.free & covered, covariance
    )
    df = fitted.problem.objective.degrees_of_freedom(fitted.problem.data)
    df = df if by_row else np.full(space.size, count - 1.0)
    ends = [part.stop for _, part, _ in space.leaves() if first.root[part].any()]
    basis = np.nan_to_num(jacobian @ first.root)[: max(ends, default=0)]
    optimum: Any = fitted.optimum._replace(covariance=covariance, vcov=vcov, se=se)
    robust = Robust(correction, first, basis, weights, df, fitted)
    return Fitted(fitted.problem, optimum, fitted.memo, robust=robust)
