"""A known precision among a factor's levels, such as the inverse of a pedigree's relationships."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetjax.design.data.table import Table
from hetjax.design.terms.random_effects import GroupingFactor
from hetjax.errors import InputError, listing

_DENSE_UP_TO, _SINGULAR_UP_TO = 500, 3000
"""Up to so many levels the precision is inverted; or, if it is singular, up to so many."""


def _log_determinant(matrix: Any) -> float:
    """NaN unless the matrix is safely positive definite."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return np.nan
    pivots = factors.U.diagonal()
    return float(np.log(pivots).sum()) if pivots.min() > 1e-10 * pivots.max() else np.nan


def read(name: str, given: Any, table: Table) -> tuple[Any, Any]:
    """One entry of `known_precision`, as a covariance for `known_cov` if it is small; or else None,
    and its matrix, labels and log-determinant."""
    from scipy import sparse

    what = f"known_precision[{name!r}]"
    matrix, labels = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
    if isinstance(matrix, pd.DataFrame) and set(matrix.index) == set(matrix.columns):
        matrix, labels = matrix[matrix.index], matrix.index
    try:
        matrix = sparse.csr_array(
            matrix if sparse.issparse(matrix) else np.asarray(matrix, float), dtype=float
        )
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a matrix of numbers, or a pair of one and labels."
        ) from None
    size, dtype = (
        matrix.shape[0],
        getattr(table.column(name), "dtype", None) if name in table.names else None,
    )
    if labels is None and isinstance(dtype, pd.CategoricalDtype) and len(dtype.categories) == size:
        labels = dtype.categories
    if (
        matrix.shape != (size, size)
        or not abs(matrix - matrix.T).max() <= 1e-8 * abs(matrix).max() > 0
    ):
        raise InputError(f"{what} must be square, finite, symmetric and not all zero.")
    if labels is not None and not (len(labels := pd.Index(labels)) == size and labels.is_unique):
        raise InputError(f"{what} needs {size:,} distinct labels.")
    if size > _DENSE_UP_TO and np.isfinite(logdet := _log_determinant(matrix)):
        return None, (matrix, labels, logdet)
    if size > _SINGULAR_UP_TO:
        raise InputError(
            f"{what} is not positive definite, which it must be with over {_SINGULAR_UP_TO:,} "
            "levels. For a neighbour graph, add a little to the diagonal."
        )
    spread, axes = np.linalg.eigh(matrix.toarray())
    if spread[0] < -1e-9 * abs(spread[-1]):
        raise InputError(f"{what} is not positive semidefinite: it has eigenvalue {spread[0]:.3g}.")
    kept = spread > 1e-9 * spread[-1]
    covariance = axes[:, kept] / spread[kept] @ axes[:, kept].T
    return covariance if labels is None else pd.DataFrame(covariance, labels, labels), None


def with_precision(
    factor: GroupingFactor, matrix: Any, labels: Any, logdet: float
) -> GroupingFactor:
    """A factor with a sparse precision among its levels, which `labels` may add to."""
    what, levels, codes = f"known_precision[{factor.name!r}]", factor.levels, factor.row_levels
    if codes is None:
        raise InputError(f"{what} is too large for effects that come from Z.")
    if labels is not None:
        places = pd.Index(labels).get_indexer(levels)
        if (places < 0).any():
            raise InputError(f"{what} lacks the levels {listing(levels[places < 0])}.")
        codes, levels = places[codes].astype(np.int32), pd.Index(labels).set_names(levels.names)
    if len(levels) != matrix.shape[0]:
        raise InputError(
            f"{what} has {matrix.shape[0]:,} rows, but {len(levels):,} levels are in use. Pass "
            "(matrix, labels), so that they can be matched."
        )
    return replace(factor, levels=levels, codes=codes[None], precision=(matrix, logdet))
