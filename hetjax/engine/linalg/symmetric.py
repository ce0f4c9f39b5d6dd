"""Inverses and log-determinants of small symmetric matrices, by the sweep operator.

LAPACK costs a call per matrix, which dominates a batch of tiny problems, and unrolled algebra
costs compile time. Small matrices therefore go through one short loop, which compiles to
a few kernels whatever the size. The loop takes any trailing axes, and `vmap` puts its batch
there, so that each step is vector arithmetic along the batch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.runtime.precision import Tolerance

SMALLEST_PIVOT = Tolerance(1e-13, 5e-7)
"""A pivot below this fraction of its diagonal entry is rounding error."""

_LAPACK_FROM, _HALVED_FROM = 48, 800
_FUSED_UP_TO = 11


def _batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have `vmap` add its axis after all others, for a function that allows trailing axes."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *args: Array) -> tuple[Any, Any]:
        moved = (
            jnp.moveaxis(a, 0, -1) if has_axis else jnp.broadcast_to(a[..., None], (*a.shape, size))
            for a, has_axis in zip(args, batched, strict=True)
        )
        result = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), wrapped(*moved))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _indices(a: Array) -> tuple[np.ndarray, np.ndarray]:
    """Row and column numbers, shaped to broadcast against A."""
    index = np.arange(len(a)).reshape(len(a), *[1] * (a.ndim - 2))
    return index[:, None], index[None, :]


def identity_like(a: Array) -> Array:
    """The identity in the first two axes, shaped to broadcast against A."""
    if isinstance(a, np.ndarray) and a.ndim == 2:
        return np.eye(len(a))
    return jnp.equal(*_indices(a)).astype(a.dtype)


def _row(a: Array, j: Array) -> Array:
    return lax.dynamic_index_in_dim(a, j, keepdims=False, allow_negative_indices=False)


def diagonal(a: Array) -> Array:
    """The diagonal of the first two axes, as a strided slice, which fuses as a gather cannot."""
    size = len(a)
    if isinstance(a, np.ndarray):
        return a.reshape(size * size, *a.shape[2:])[:: size + 1]
    return lax.slice_in_dim(a.reshape(size * size, *a.shape[2:]), 0, size * size, size + 1)


def matmul(a: Any, b: Any) -> Array:
    """`a @ b` for matrices, as a fused sum when they are too small to repay a library call."""
    if max(*a.shape, b.shape[1]) > _FUSED_UP_TO or namespace(a, b) is np:
        return a @ b
    return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)


def restrict(a: Array, free: Array) -> Array:
    """A with the identity in the rows and columns that are not `free`."""
    xp = namespace(a, free)
    return xp.where(free[:, None] & free[None, :], a, identity_like(a))


def _sweep(a: Array, floor: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant; NaN unless every pivot is above its `floor`."""
    row, column = _indices(a)

    # The pivot's row is carried, not sliced out within the step, where it prevents vectorising.
    def step(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        m, line, logdet = state
        pivot = jnp.where(_row(line, j) > _row(floor, j), _row(line, j), jnp.nan)
        left = jnp.where(row == j, -1.0, line[:, None])
        right = jnp.where(column == j, -1.0, line[None, :])
        m = jnp.where((row == j) | (column == j), 0.0, m) - left * (right * (1 / pivot)[None, None])
        return m, _row(m, j + 1), logdet + jnp.log(jnp.abs(pivot))

    m, _, logdet = lax.fori_loop(0, len(a), step, (a, a[0], jnp.zeros(a.shape[2:], a.dtype)))
    return -m, logdet


def _by_cholesky(a: Array, floor: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant, as from `_sweep`, of one large matrix."""
    if len(a) >= _HALVED_FROM:  # block elimination takes half the work, all in matrix products
        half = len(a) // 2
        first, logdet = _by_cholesky(a[:half, :half], floor[:half])
        gain = a[half:, :half] @ first
        last, more = _by_cholesky(a[half:, half:] - gain @ a[half:, :half].T, floor[half:])
        below = -(last @ gain)
        return jnp.block([[first - gain.T @ below, below.T], [below, last]]), logdet + more
    lower = jnp.linalg.cholesky(a)
    root = lax.linalg.triangular_solve(lower, jnp.eye(len(a)), left_side=True, lower=True)
    poison = jnp.where(jnp.all(diagonal(lower) ** 2 > floor), 0.0, jnp.nan)
    return root.T @ root + poison, 2 * jnp.sum(jnp.log(diagonal(lower))) + poison


def _on_host(a: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, Any]:
    """The inverse and log-determinant, as from `_sweep`, of one NumPy matrix."""
    try:
        upper = np.linalg.cholesky(a).T
    except np.linalg.LinAlgError:
        upper = np.zeros_like(a)
    pivots = upper.diagonal()
    if not (pivots * pivots > floor).all():
        return np.full_like(a, np.nan), np.nan
    root = np.linalg.inv(upper)  # an upper triangle needs no pivoting, so units cannot matter
    return root @ root.T, 2 * np.log(pivots).sum()


def with_inverter(function: Callable[..., Any], a: Any, *others: Any) -> Any:
    """`function(invert, a, *others)` with the `invert(matrix, floor)` that suits the matrix A.

    `function` must allow trailing axes on its arrays, and must not be differentiated.
    """
    if all(isinstance(each, np.ndarray) for each in (a, *others)):
        return function(_on_host, a, *others)
    if len(a) < _LAPACK_FROM:
        return _batch_last(lambda *arrays: function(_sweep, *arrays))(a, *others)
    return function(_by_cholesky, a, *others)


def _inverse_and_logdet(a: Any) -> Any:
    if not len(a):
        return a, namespace(a).zeros((), a.dtype)
    return with_inverter(lambda invert, a: invert(a, SMALLEST_PIVOT() * abs(diagonal(a))), a)


@jax.custom_jvp
def inverse_and_logdet(a: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant of a positive definite matrix; NaN for any other."""
    return _inverse_and_logdet(jnp.asarray(a))


def _inverse_rule(
    function: Callable[[Array], Any], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (a,), (da,) = primals, tangents
    inverse, logdet = function(a)
    return (inverse, logdet), (-matmul(matmul(inverse, da), inverse), jnp.sum(inverse * da))


inverse_and_logdet.defjvp(partial(_inverse_rule, inverse_and_logdet))


def logdet(a: Array) -> Array:
    """The log-determinant of a positive definite matrix; NaN for any other."""
    return inverse_and_logdet(a)[1]


@jax.custom_jvp
def _inverse_and_log_abs_det(a: Array) -> tuple[Array, Array]:
    return _batch_last(lambda a: _sweep(a, jnp.full_like(a[0], -jnp.inf)))(a)


_inverse_and_log_abs_det.defjvp(partial(_inverse_rule, _inverse_and_log_abs_det))


def log_abs_det(a: Array) -> Array:
    """log|det A| for a symmetric matrix that may be indefinite. There is no pivoting."""
    return _inverse_and_log_abs_det(a)[1]


def free_inverse(a: Array, free: Any) -> Array:
    """The inverse of the `free` block of a positive definite matrix, padded with zeros."""
    a, xp = restrict(a, free), namespace(a, free)
    inverse = (_inverse_and_logdet if xp is np else inverse_and_logdet)(a)[0]
    return xp.where(free[:, None] & free[None, :], inverse, 0.0)


def spectrum(a: Any) -> tuple[Any, Any]:
    """Rising eigenvalues, and eigenvectors as columns, of symmetric matrices in the last two axes.
    They are NaN for a matrix that is not finite."""
    xp = namespace(a)
    if a.shape[-1] == 1:
        return a[..., 0], xp.ones_like(a)
    finite = xp.isfinite(a).all(axis=(-2, -1), keepdims=True)
    sizes, axes = xp.linalg.eigh(xp.where(finite, a, 0.0))
    return xp.where(finite[..., 0], sizes, np.nan), xp.where(finite, axes, np.nan)


def whitener(covariance: Any) -> tuple[Any, Any]:
    """A matrix W for which W C W' = I, and the least eigenvalue of the correlations in C."""
    xp = namespace(covariance)
    unit = xp.diagonal(covariance, axis1=-2, axis2=-1)[..., None, :] ** -0.5
    sizes, axes = spectrum(covariance * unit * unit.mT)
    return axes.mT * unit / xp.sqrt(sizes[..., None]), sizes[..., 0]
