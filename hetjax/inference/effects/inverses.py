"""The inverse of a precision matrix on the host: dense, sparse or known only by its products.

The matrix is `own` less L'L for each sparse L in `lost`. Vectors are columns, and combinations of
the unknowns are the rows of a sparse matrix.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from scipy import linalg, sparse

from hetjax.engine.linalg import conjugate_gradients
from hetjax.engine.linalg.dissection import dissect
from hetjax.engine.linalg.supernodal import Supernodal
from hetjax.engine.runtime.compiled import call

_ENTRIES_AT_ONCE = 2**22
_SOLVED_UP_TO, _PROBES = 256, 256
"""So many variances are found by a solve each. Without a factor, more come from random probes."""


def row_chunks(rows: int, width: int) -> list[slice]:
    """Runs of rows that are few enough to hold densely."""
    step = max(_ENTRIES_AT_ONCE // max(width, 1), 1)
    return [slice(at, at + step) for at in range(0, rows, step)]


def row_sums(left: Any, right: Any) -> np.ndarray:
    """The diagonal of `left @ right.T`, where `left` is sparse."""
    return np.asarray(left.multiply(right).sum(axis=1)).ravel()


def _chunks(left: Any, right: Any, carry: Any, width: int) -> Any:
    """Some rows at a time, with those of both sets of combinations times `carry`."""
    for rows in row_chunks(left.shape[0], width):
        first = left[rows] @ carry
        yield rows, first, first if right is left else right[rows] @ carry


class DenseInverse:
    """An inverse that is `root @ root.T`."""

    def __init__(self, root: np.ndarray) -> None:
        self._root = root

    @functools.cached_property
    def _whole(self) -> np.ndarray:
        return np.asarray(self._root @ self._root.T)

    def times(self, vectors: Any) -> np.ndarray:
        """The inverse times `vectors`, which may be sparse."""
        if sparse.issparse(vectors):
            return np.asarray(vectors.T @ self._whole).T
        return np.asarray(self._root @ (self._root.T @ vectors))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A normal vector with the inverse as its covariance."""
        return np.asarray(self._root @ rng.standard_normal(self._root.shape[1]))

    def variances(self, left: Any, right: Any, carry: Any) -> np.ndarray:
        """The diagonal of `left @ carry @ inverse @ carry.T @ right.T`."""
        result = np.empty(left.shape[0])
        for rows, first, second in _chunks(left, right, carry, 16 + len(self._root)):
            result[rows] = row_sums(second, first @ self._whole)
        return result


def _logdet_slopes(pattern: Supernodal, entries: Any) -> Any:
    return jax.grad(lambda entries: pattern.factor(entries).logdet)(entries)


def _lanczos(times: Any, start: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """For each column, its Lanczos vectors with the diagonal and next subdiagonal entry of T."""
    vector, before, below = start / np.linalg.norm(start, axis=0), 0.0 * start, 0.0
    while True:
        image = times(vector) - below * before
        diagonal = np.einsum("ij,ij->j", image, vector)
        image -= diagonal * vector
        below = np.linalg.norm(image, axis=0)
        yield vector, diagonal, below
        vector, before = image / np.maximum(below, 1e-300), vector


def _inverse_root_times(times: Any, vectors: np.ndarray) -> np.ndarray:
    """A^-1/2 `vectors`, by Lanczos's method. A second pass makes the basis again, to save
    memory."""
    entries, residual, taken = [], np.ones(vectors.shape[1]), 0.0
    for _, diagonal, below in _lanczos(times, vectors):
        entries.append((diagonal, below))
        residual, taken = residual * below / (diagonal - taken), below**2 / (diagonal - taken)
        if not residual.max() > 1e-4:
            break
    weights = []
    for diagonal, below in np.transpose(entries):
        sizes, axes = linalg.eigh_tridiagonal(diagonal, below[:-1])
        weights.append(axes @ (axes[0] / np.sqrt(sizes)))
    steps = zip(np.transpose(weights), _lanczos(times, vectors), strict=False)
    return np.asarray(
        sum(w * vector for w, (vector, *_) in steps) * np.linalg.norm(vectors, axis=0)
    )


class SparseInverse:
    """The same methods for a sparse matrix. Systems are solved by conjugate gradients. Many
    variances come from a sparse factor, or if a `seed` is given from random probes."""

    def __init__(self, own: Any, lost: Sequence[Any] = (), seed: int | None = None) -> None:
        diagonal = own.diagonal() - sum(each.multiply(each).sum(axis=0) for each in lost)
        self._unit, self._seed = sparse.diags_array(diagonal**-0.5), seed
        self._own = (self._unit @ own @ self._unit).tocsr()
        self._lost = [(each @ self._unit).tocsr() for each in lost]

    def _scaled(self, vectors: np.ndarray) -> np.ndarray:
        """The matrix, scaled to a unit diagonal, times `vectors`."""
        return np.asarray(self._own @ vectors - sum(a.T @ (a @ vectors) for a in self._lost))

    def times(self, vectors: Any) -> np.ndarray:
        vectors = vectors.toarray(order="C") if sparse.issparse(vectors) else vectors
        right = self._unit @ vectors.reshape(len(vectors), vectors[0].size)
        solved = conjugate_gradients.solve(self._scaled, right)
        return np.asarray(self._unit @ solved).reshape(vectors.shape)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((self._own.shape[0], 1))
        return np.asarray(self._unit @ _inverse_root_times(self._scaled, noise)[:, 0])

    @functools.cached_property
    def _selected(self) -> tuple[Any, Any]:
        """The scaled matrix's pattern, and its inverse there: the slope of the log-determinant."""
        matrix = self._own - sum(each.T @ each for each in self._lost)
        links = abs(self._own) + sum(abs(each).T @ abs(each) for each in self._lost)
        below, size = sparse.tril(links + links.T, -1, "coo"), matrix.shape[0]
        rows, columns = (np.append(np.arange(size), each) for each in below.coords)
        pattern = Supernodal.of(dissect(sparse.csr_array(below + below.T) != 0), rows, columns)
        slopes = call(_logdet_slopes, pattern, sparse.csr_array(matrix)[rows, columns])
        half = sparse.csr_array((slopes / 2, (rows, columns)), matrix.shape)
        return ((links + links.T) != 0).astype(float), half + half.T

    @functools.cached_property
    def _probed(self) -> tuple[np.ndarray, np.ndarray]:
        """Probes z, and A^-1/2 z, whose covariance is the inverse as theirs is I."""
        shape = self._own.shape[0], _PROBES
        signs = np.random.default_rng(self._seed).choice([-1.0, 1.0], shape)
        return signs, _inverse_root_times(self._scaled, signs)

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        """That of the inverse."""
        unit = sparse.eye_array(self._own.shape[0], format="csr")
        return self.variances(unit, unit, unit)

    def _solved(self, left: Any, right: Any) -> np.ndarray:
        result = np.empty(left.shape[0])
        for rows in row_chunks(len(result), left.shape[1]):
            solved = conjugate_gradients.solve(self._scaled, left[rows].T.toarray(order="C"))
            result[rows] = row_sums(right[rows], solved.T)
        return result

    def variances(self, left: Any, right: Any, carry: Any) -> np.ndarray:
        carry, result = (carry @ self._unit).tocsr(), np.empty(left.shape[0])
        if len(result) <= _SOLVED_UP_TO:
            return self._solved(left @ carry, right @ carry)
        if self._seed is not None:
            signs, draws = (carry @ each for each in self._probed)
            for rows, first, second in _chunks(left, right, carry, _PROBES):
                plain, whole = (
                    np.einsum("ij,ij->i", left[rows] @ each, right[rows] @ each) / _PROBES
                    for each in (signs, draws)
                )
                result[rows] = row_sums(first, second) + whole - plain
            return result
        pattern, inverse = self._selected
        for rows, first, second in _chunks(left, right, carry, 256):
            a, b = ((each != 0).astype(float) for each in (first, second))
            values = row_sums(second, first @ inverse)
            outside = row_sums(b, a @ pattern) < a.sum(axis=1) * b.sum(axis=1)
            values[outside] = self._solved(first[outside], second[outside])
            result[rows] = values
        return result
