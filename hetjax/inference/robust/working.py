"""Any fit as a linear model of working rows, which is what a small-sample correction acts on.

The rows are uncorrelated with unit variance, and have the fit's information and scores.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hetjax.engine.derivatives import rowwise
from hetjax.engine.parameters.constraints import Whitened
from hetjax.engine.runtime.memory import require_memory
from hetjax.families.normal import NORMAL
from hetjax.inference.fitted_rows import over_rows, predictors_at
from hetjax.inference.problem import Fitted
from hetjax.interfaces.rows import RowModel

DENSE_UP_TO = 2000
"""The most working rows in a cluster for which a dense matrix is formed."""

_MOST_OBSERVED = 0.75
"""A cap on leverages by observed information, which unlike expected ones can pass one."""


class WorkingRows(NamedTuple):
    """Working rows, in parameters whose information is the identity.

    Attributes:
        root: Takes those parameters to the solver's coordinates.
        scores: A row for each cluster.
        clusters: Each working row's cluster.
        variances: What each row was divided by the root of, if the rows are those of a response.
    """

    root: np.ndarray
    scores: np.ndarray
    design: np.ndarray
    residuals: np.ndarray
    clusters: np.ndarray
    variances: np.ndarray | None = None


def by_size(clusters: np.ndarray) -> Iterator[np.ndarray]:
    """Matrices of positions, with a row for each of some clusters of one size."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        own, step = starts[sizes == size], max(2**22 // size**2, 1)
        for at in range(0, len(own), step):
            yield order[own[at : at + step, None] + np.arange(size)]


def cluster_sums(clusters: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sums of an array's rows, by cluster."""
    from scipy.sparse import csr_array

    member = csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))))
    return np.asarray(member @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


def _root(covariance: np.ndarray) -> np.ndarray:
    """A factor of a covariance matrix, without columns for the coordinates that do not vary."""
    varies = np.diagonal(covariance) > 0
    root = np.zeros((len(covariance), varies.sum()))
    root[varies] = np.linalg.cholesky(covariance[np.ix_(varies, varies)])
    return root


def _require_room(rows: int, columns: int) -> None:
    require_memory(40.0 * rows * columns, "This sandwich", "Leave out the correction.")


def _of_clusters(
    root: np.ndarray, scores: np.ndarray, information: Any, most: float
) -> WorkingRows:
    """From each cluster's scores and information, both in the parameters of `root`."""
    leverages, axes = np.linalg.eigh(information)
    size = np.sqrt(np.where(leverages > 1e-13, np.minimum(leverages, most), 0.0))
    residuals = np.einsum("gab,ga->gb", axes, scores) / np.where(size > 0, size, np.inf)
    design = (axes * size[:, None]).mT.reshape(-1, root.shape[1])
    clusters = np.arange(len(scores)).repeat(root.shape[1])
    return WorkingRows(root, scores, design, residuals.ravel(), clusters)


def _derivatives(objective: Any, x: Array, data: Any, *, second: bool) -> tuple[Array, Any]:
    def scores(x: Array) -> tuple[Array, Array]:
        return (objective.scores(x, objective.prepare(data)),) * 2

    return jax.jacfwd(scores, has_aux=True)(x)[::-1] if second else (scores(x)[0], None)


def of_terms(
    fitted: Fitted, objective: Any, clusters: np.ndarray, leverages: bool, among: Any = True
) -> WorkingRows:
    """From an `objective` with a term for each independent unit, given the units' clusters.

    Without `leverages` there are only scores. Only the coordinates `among` a mask count.
    """
    observed = fitted.with_information("observed", None).optimum.covariance
    root = _root(observed * (among & fitted.free)[:, None] * among)
    _require_room(len(clusters), len(root) ** (1 + leverages))
    problem = replace(fitted.problem, objective=objective)
    scores, second = problem.run(_derivatives, fitted.optimum.x, second=leverages)
    scores = cluster_sums(clusters, np.where(fitted.free, scores, 0.0)) @ root
    scores -= scores.mean(axis=0)  # those of the likelihood do not sum to zero at REML estimates
    if not leverages:
        return WorkingRows(root, scores, scores[:0], np.zeros(0), clusters[:0])
    second = cluster_sums(clusters, np.where(fitted.free[:, None] & fitted.free, second, 0.0))
    # One cluster's observed information on a variance is mostly noise, so all share it equally.
    linear = fitted.problem.space.each(lambda constraint: isinstance(constraint, Whitened))
    second = np.where((linear[:, None] & linear) | ~linear.any(), second, second.mean(axis=0))
    return _of_clusters(root, scores, -root.T @ second @ root, _MOST_OBSERVED)


def _row_derivatives(model: RowModel, etas: list[Array], row: Any) -> tuple[Any, Any, Any]:
    """Each row's scores and information in its predictors, and any variance of its response."""
    density, every = model.density, list(range(len(etas)))
    _, first, second = rowwise.derivatives(model.row_loglik, etas, row, every)
    information = {pair: -values for pair, values in second.items()}
    if density.nodes is not None:
        information = model.row_information(etas, row, every)
    values, variance = model.arguments(etas, row), None
    if density is NORMAL:
        variance = jax.numpy.exp(2 * values["sigma"])
    elif density.has_deviance and density.moments:
        variance = density.moments(values)[1] / row.get("trials", 1.0) ** 2
    return first, information, variance


def of_regression(fitted: Fitted, clusters: np.ndarray) -> WorkingRows:
    """For independent rows: a working row for each of a row's predictors. Its information is the
    expected one if the family has that exactly."""
    objective: Any = fitted.problem.objective
    model, data, free = objective.regression, fitted.problem.data, fitted.free
    etas = predictors_at(model, fitted.params, data)
    first, pairs, variance = over_rows(_row_derivatives, model, etas, data)
    active = [j for j, part in enumerate(model.parts) if free[part].any()]
    rows, count = len(clusters), len(active)
    _require_room(rows * count, len(free))
    designs, information = np.zeros((rows, count, len(free))), np.zeros((rows, count, count))
    for a, j in enumerate(active):
        key, design = model.predictors[j][:2]
        own = 1.0 if design is None else data[design] @ model.space.leaf(key)[0].basis
        designs[:, a, model.parts[j]] = own * free[model.parts[j]]
        for b, k in enumerate(active):
            information[:, a, b] = pairs.get((min(j, k), max(j, k)), 0.0)
    slopes = np.stack([first[j] for j in active], axis=1)
    sizes, axes = np.linalg.eigh(information)
    half = (axes * np.sqrt(np.maximum(sizes, 0.0))[:, None]) @ axes.mT
    design = (half @ designs).reshape(-1, len(free))
    if model.density.nodes is None:
        root = _root(fitted.with_information("observed", None).optimum.covariance)
    else:
        root = _root(np.linalg.inv(design.T @ design + np.diag(~free)) * free * free[:, None])
    scores = cluster_sums(clusters, np.einsum("ia,iap->ip", slopes, designs)) @ root
    residuals = np.einsum("iab,ib->ia", np.linalg.pinv(half, hermitian=True), slopes).ravel()
    plain = variance is None or clusters.max() + 1 == rows
    variances = None if plain else variance.repeat(count)
    parts = design @ root, residuals, clusters.repeat(count), variances
    return WorkingRows(root, scores - scores.mean(axis=0), *parts)


def _blocks(matrix: Any, rows: np.ndarray) -> np.ndarray:
    """The diagonal blocks of M M' for a sparse M, whose rows in different blocks are orthogonal."""
    own, size = matrix[rows.ravel()], rows.shape[1]
    entries, blocks = (own @ own.T).tocoo(), np.zeros((len(rows), size, size))
    same = entries.row // size == entries.col // size
    row, column = entries.row[same], entries.col[same]
    blocks[row // size, row % size, column % size] = entries.data[same]
    return blocks


def of_gaussian(fitted: Fitted, equations: Any, clusters: np.ndarray, dense: bool) -> WorkingRows:
    """For the coefficients of a linear mixed model. If `dense`, and no cluster is too large, the
    rows are the principal components of each cluster's responses."""
    model, part = equations.model, fitted.problem.space.leaf("coef")[1]
    inner = np.linalg.cholesky(equations.coefficient_covariance)
    root = np.zeros((len(fitted.free), len(inner)))
    root[np.flatnonzero(~fitted.problem.space.held[part])] = inner
    design = model.X @ inner
    weighted = equations.solve(design)
    scores = cluster_sums(clusters, weighted * model.marginal[:, None])
    if not dense or np.bincount(clusters).max() > DENSE_UP_TO:
        _require_room(len(scores), inner.size)
        information = np.empty((len(scores), *inner.shape))
        for rows in by_size(clusters):
            information[clusters[rows[:, 0]]] = design[rows].mT @ weighted[rows]
        return _of_clusters(root, scores, information, 1.0)
    both, variances = np.column_stack([design, model.marginal]), np.empty(len(design))
    effects, whitener = (model.Z @ model.root).tocsr(), model.whitener.T.tocsr()
    for rows in by_size(clusters):
        errors = np.linalg.inv(_blocks(whitener, rows))
        variances[rows], axes = np.linalg.eigh(_blocks(effects, rows) + errors)
        both[rows] = axes.mT @ both[rows] / np.sqrt(variances[rows])[..., None]
    return WorkingRows(root, scores, both[:, :-1], both[:, -1], clusters, variances)
