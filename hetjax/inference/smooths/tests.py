"""Tests of a smooth against zero and against a larger basis, and simultaneous bands."""

from collections.abc import Callable

import numpy as np

from hetjax.engine.linalg.triangular import semidefinite_root
from hetjax.engine.special.tails import chi_squared_tail, f_tail

_DRAWS = 20_000


def against_zero(
    columns: np.ndarray, coef: np.ndarray, covariance: np.ndarray, rank: float, den_df: float
) -> tuple[float, float, float]:
    """Wood's (2013) Wald test of the fitted values `columns @ coef`: F, its df, and the p-value.

    It takes their leading principal components, as many as the `rank`. A fraction mixes the last
    two in, so that the statistic keeps the mean and the variance of a chi-squared. Their relative
    sign is arbitrary, so both are tried, and the results averaged.
    """
    if not (np.isfinite(covariance).all() and rank > 0):
        return np.nan, np.nan, np.nan
    root = semidefinite_root(columns.T @ columns / len(columns), False).T
    sizes, axes = (a[..., ::-1] for a in np.linalg.eigh(root @ covariance @ root.T))
    usable = int(np.sum(sizes > 1e-13 * sizes[0]))
    z = np.append((root @ coef @ axes)[:usable] / np.sqrt(sizes[:usable]), 0.0)
    rank = float(np.clip(rank, 1, usable))
    whole, part = int(rank), rank % 1
    mixed = 2 * np.sqrt(part * (1 - part) / 2) * z[whole - 1] * z[whole] * np.array([-1, 1])
    statistics = (z[:whole] @ z[:whole] + part * z[whole] ** 2 + mixed) / rank
    return statistics.mean(), rank, float(np.mean(f_tail(statistics, rank, den_df)))


def against_larger(
    design: np.ndarray,
    larger: np.ndarray,
    scores: np.ndarray,
    weighted: Callable[[np.ndarray], np.ndarray],
) -> tuple[float, int, float]:
    """The score test of what some `larger` columns add to a `design`: chi-squared, df and p-value.

    `scores` are each row's, in its predictor, and `weighted` multiplies by their covariance.
    """
    size = np.linalg.norm(larger)
    own = np.linalg.lstsq(design.T @ weighted(design), design.T @ weighted(larger), 1e-12)[0]
    added = larger - design @ own
    axes, sizes, _ = np.linalg.svd(added, full_matrices=False)
    added = axes[:, sizes > 1e-6 * size]
    if not added.size:
        return 0.0, 0, 1.0
    slope = added.T @ scores
    statistic = float(slope @ np.linalg.lstsq(added.T @ weighted(added), slope)[0])
    return statistic, len(slope), float(chi_squared_tail(np.asarray(statistic), len(slope)))


def simultaneous_critical(scaled: np.ndarray, level: float, df: float) -> float:
    """The quantile of the largest |t| among some estimates, whose errors are the rows of `scaled`
    times standard normals. It is by simulation, with a fixed seed."""
    rng, size = np.random.default_rng(0), np.linalg.norm(scaled, axis=1)
    unit, largest = scaled[size > 0] / size[size > 0, None], np.zeros(_DRAWS)
    draws = rng.standard_normal((scaled.shape[1], _DRAWS))
    for rows in np.array_split(unit, 1 + len(unit) // 200):
        largest = np.maximum(largest, abs(rows @ draws).max(axis=0, initial=0))
    spread = np.sqrt(rng.chisquare(df, _DRAWS) / df) if np.isfinite(df) else 1.0
    return float(np.quantile(largest / spread, level))
