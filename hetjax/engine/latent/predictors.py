"""Sparse curvature Z'W Z, for latent values that enter the rows through linear predictors.

Autodiff then acts on one row's function of its predictors, and sums by group carry the result to
a `Sparse` curvature, however many crossed levels there are.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.crossproducts import add_up, own_sums, take
from hetjax.engine.blocked.plan import Member
from hetjax.engine.derivatives.rowwise import Pairs
from hetjax.engine.latent.sparse import Matrix, Sparse
from hetjax.engine.runtime.pytree import Pytree, static


class Columns(Pytree):
    """A design with a column per row of data, and the predictor that each of its rows enters."""

    values: Array
    targets: tuple[int, ...] = static()

    def parts(self) -> list[tuple[int, np.ndarray]]:
        """Each predictor, with a mask of the rows of `values` that enter it."""
        return [(j, np.equal(self.targets, j)) for j in sorted(set(self.targets))]


def added(design: Columns, codes: Any, u: Array) -> dict[int, Array]:
    """What one factor's latent values add to each predictor. `codes` are as in `Factor`."""
    if codes is None:
        flat = u.T.ravel()
        return {j: jnp.where(mask, flat, 0.0) @ design.values for j, mask in design.parts()}
    products = design.values * jnp.concatenate([take(u, slot) for slot in codes])
    return {j: sum(products[i] for i in np.flatnonzero(mask)) for j, mask in design.parts()}  # type: ignore[misc]


def _stack(designs: Sequence[Columns], members: Sequence[Member]) -> Columns:
    parts = [designs[member.index] for member in members]
    return Columns(jnp.concatenate([d.values for d in parts]), sum((d.targets for d in parts), ()))


def _weighted(left: Columns, target: int, weights: Pairs) -> Array:
    """`left` times each row's weight between its own predictor and `target`."""
    pairs = [(min(j, target), max(j, target)) for j in left.targets]
    if len(set(pairs)) == 1:
        return left.values * weights[pairs[0]][None]
    return left.values * jnp.stack([weights[pair] for pair in pairs])


def _products(left: Columns, right: Columns, weights: Pairs) -> Array:
    """Each row's weighted outer product."""
    if len(set(right.targets)) == 1:
        return _weighted(left, right.targets[0], weights)[:, None] * right.values[None]
    each = [_weighted(left, target, weights) for target in right.targets]
    return jnp.stack(each, axis=1) * right.values[None]


def curvature(pattern: Sparse, designs: Sequence[Columns], weights: Pairs) -> Matrix:
    """Z'W Z, for each row's matrix of `weights` over the predictors."""
    plan, width = pattern.plan, pattern.remainder
    members = [level.member for level in plan.chain]
    crossed: Any = _stack(designs, plan.sparse) if plan.sparse else None
    chain, cells = [], []
    group = cell = sparse = between = dense = None
    for depth, level in enumerate(plan.chain):
        left = designs[level.member.index]
        columns = _stack(designs, [*members[depth:], *plan.dense])
        group = take(level.source, group) if depth else level.source
        chain.append(add_up(_products(left, columns, weights), group, level.member.groups))
        if level.cells is not None:
            cell = take(level.cells.source, cell) if depth else level.cells.source
            cells.append(add_up(_products(left, crossed, weights), cell, len(level.cells.group)))
    if plan.sparse:
        sparse = own_sums(plan, _products(crossed, crossed, weights), width)
    if plan.dense:
        left = _stack(designs, plan.dense)
        dense = sum(
            (_weighted(left, j, weights) @ left.values.T) * mask[None] for j, mask in left.parts()
        )
        if plan.sparse:
            between = add_up(_products(left, crossed, weights), plan.columns, width)
    tail = pattern.tail.joined(sparse, between, dense)
    return Matrix(tuple(chain), tuple(cells or [None] * len(chain)), tail)
