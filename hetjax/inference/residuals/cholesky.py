"""Cholesky residuals: multiplying by the inverse of V's Cholesky factor, without forming it.

That turns each row into its standardised innovation given the rows before, which a Kalman filter
finds. Its state is the effects that earlier rows have touched and later ones will.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from hetjax.errors import InputError
from hetjax.inference.effects.covariance import MarginalCovariance

_ROWS_AT_ONCE = 96
_LARGEST_STATE = 8000


def decorrelate(model: MarginalCovariance, vectors: np.ndarray) -> np.ndarray:
    """L^-1 `vectors`, where L L' = V with rows in the data's order, or by series and time."""
    white, design = model.whitener @ vectors, (model.whitener @ model.Z @ model.root).tocsr()
    if not design.nnz:
        return np.asarray(white)
    # Independent sets of rows may be taken one after another, which keeps the state small.
    links = sparse.block_array([[None, design], [design.T, None]])
    sets = csgraph.connected_components(links, directed=False)[1]
    order = model.order[np.argsort(sets[model.order], kind="stable")]
    design, result = design[order], np.empty_like(white)
    last = np.zeros(design.shape[1], int)
    np.maximum.at(last, design.indices, np.repeat(np.arange(len(order)), np.diff(design.indptr)))

    state, mean, covariance = np.zeros(0, int), np.zeros((0, white.shape[1])), np.zeros((0, 0))
    for at in range(0, len(order), _ROWS_AT_ONCE):
        rows, part = order[at : at + _ROWS_AT_ONCE], design[at : at + _ROWS_AT_ONCE]
        columns = np.union1d(state, part.indices)
        if len(columns) > _LARGEST_STATE:
            raise InputError(
                f"Cholesky residuals would tie over {_LARGEST_STATE:,} effects together at once. "
                "Sort the rows by the factor with most levels, or use another kind."
            )
        old, z = np.searchsorted(columns, state), np.zeros((len(rows), len(columns)))
        entries = part.tocoo()
        z[entries.row, np.searchsorted(columns, entries.col)] = entries.data
        prior, means = np.eye(len(columns)), np.zeros((len(columns), white.shape[1]))
        prior[np.ix_(old, old)], means[old] = covariance, mean
        cross = z @ prior
        lower = np.linalg.cholesky(cross @ z.T + np.eye(len(rows)))
        result[rows] = linalg.solve_triangular(lower, white[rows] - z @ means, lower=True)
        keep = last[columns] >= at + _ROWS_AT_ONCE
        gain = linalg.solve_triangular(lower, cross[:, keep], lower=True)
        state, mean = columns[keep], means[keep] + gain.T @ result[rows]
        covariance = prior[np.ix_(keep, keep)] - gain.T @ gain
    return result
