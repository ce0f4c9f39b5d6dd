"""Row functions whose derivatives are worked out once for each row, in its few predictors.

A Hessian in many coefficients would otherwise pass through the whole function once for each. These
are stand-ins with the right value, and the right derivatives only as far as each one says.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.derivatives.rowwise import per_row
from hetjax.engine.runtime.control_flow import stored

Etas = tuple[Array, ...]


def _slopes(function: Callable[[Etas], Any], etas: Etas) -> tuple[Any, Any]:
    """The results, and their derivatives in each predictor along a new first axis."""

    def along(unit: Any) -> Any:
        return jax.jvp(
            function, (etas,), (tuple(u + 0 * eta for u, eta in zip(unit, etas, strict=True)),)
        )

    return stored(lambda: jax.vmap(along, out_axes=(None, 0))(np.eye(len(etas))), etas[0])


def _moved(slopes: Array, etas: Etas) -> Array:
    """Zero, with these slopes."""
    return jnp.asarray(
        sum(s * (eta - lax.stop_gradient(eta)) for s, eta in zip(slopes, etas, strict=True))
    )


def _expanded(function: Any, etas: Etas, rows: Any) -> tuple[Any, Any]:
    fixed, rows = lax.stop_gradient((etas, rows))
    results, slopes = _slopes(lambda at: per_row(function, at, rows), fixed)
    return jax.tree.map(lambda value, slope: value + _moved(slope, etas), results, slopes), slopes


def to_first_order(function: Any, etas: Sequence[Array], rows: Any) -> Any:
    """`per_row`, with first derivatives in the predictors."""
    return _expanded(function, tuple(etas), rows)[0]


def for_hessians(function: Any, etas: Sequence[Array], rows: Any) -> Any:
    """`per_row`, with a gradient in the predictors that has first derivatives of its own."""

    @jax.custom_vjp
    def results(etas: Etas, rows: Any) -> Any:
        return per_row(function, etas, rows)

    def forward(etas: Etas, rows: Any) -> tuple[Any, Any]:
        values, slopes = _expanded(function, etas, rows)
        return values, (etas, rows, slopes)

    def backward(kept: Any, weights: Any) -> tuple[Etas, None]:
        etas, rows, slopes = kept

        def pulled(etas: Etas, own: Any) -> Etas:
            return jax.vjp(lambda etas: function(etas, own[0]), etas)[1](own[1])[0]

        fixed, own = lax.stop_gradient((etas, (rows, weights)))
        bends = _slopes(lambda at: per_row(pulled, at, own), fixed)[1]
        first: Any = sum(jax.tree.leaves(jax.tree.map(lambda s, w: s * w[None], slopes, weights)))
        each = (first[j] + _moved(bend, etas) for j, bend in enumerate(bends))
        return tuple(g if eta.ndim else g.sum() for g, eta in zip(each, etas, strict=True)), None

    results.defvjp(forward, backward)
    return results(tuple(etas), rows)
