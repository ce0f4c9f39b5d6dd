"""Cross-products of the designs, summed by group: the input to block elimination.

Every array has its rows, groups or cells along the last axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hetjax.engine.blocked.plan import Member, Plan

_FEW, _LONG = 12, 50_000
_AS_PRODUCT = 2**13
"""Up to this many rows times groups, a matrix product is quicker than a scatter and its gather."""

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class OrderedDesigns(NamedTuple):
    """The designs in the order of a plan; None where it has no such part.

    Attributes:
        chain: The effects of the chain of nested factors, finest first.
        sparse: The values that go with `Plan.columns`.
        dense: The effects of `Plan.dense`, then the other columns W.
    """

    chain: Any
    sparse: Any
    dense: Array


class Sums(NamedTuple):
    """The cross-products of `OrderedDesigns`.

    Attributes:
        chain: For each finest group, the chain times itself and then times `dense`.
        cells: The chain times the remainder (the crossed factors).
        sparse: The remainder times itself; for a large one, its entries alone.
        between: `dense` times the remainder.
        dense: `dense` times itself.
    """

    chain: Any
    cells: Any
    sparse: Any
    between: Any
    dense: Array


def _by_vectors(function: Callable[[Array], Array], values: Array, index: Any, axes: int) -> Array:
    """`function`, which acts on the last `axes`. XLA would first move those to the front, which
    for a few long vectors takes longer than the work itself, so they go one at a time."""
    leading = values.shape[: values.ndim - axes]
    if index.size < _LONG or not 1 < math.prod(leading) <= _FEW:
        return function(values)
    vectors = [values]
    for _ in leading:  # unlike indexing, this has a cheap transpose
        vectors = [part for whole in vectors for part in jnp.unstack(whole)]
    results = jnp.stack([function(vector) for vector in vectors])
    return results.reshape(*leading, *results.shape[1:])


def take(values: Array, index: Any) -> Array:
    """`values` at some positions along its last axis."""
    return _by_vectors(lambda v: v.at[..., index].get(**_UNCHECKED), jnp.asarray(values), index, 1)


def add_up(values: Array, index: Any, size: int) -> Array:
    """Sums of `values` by `index`, which has the shape of its last axes."""
    if index.ndim == 1 and len(index) * size <= _AS_PRODUCT:
        return values @ (index[:, None] == jnp.arange(size)[None]).astype(values.dtype)

    def scatter(values: Array) -> Array:
        zeros = jnp.zeros((*values.shape[: values.ndim - index.ndim], size))
        return zeros.at[..., index].add(values, **_UNCHECKED)

    return _by_vectors(scatter, values, index, index.ndim)


def _widened(member: Member, design: Array) -> Array:
    """A design with a column for each effect of a block."""
    if member.copy is None:
        return design
    slots, rows = member.copy.shape
    hit = member.copy[:, None, None, :] == jnp.arange(member.copies)[None, :, None, None]
    return jnp.sum(jnp.where(hit, design.reshape(slots, 1, -1, rows), 0.0), 0).reshape(-1, rows)


def arrange(plan: Plan, designs: Sequence[Array], others: Array) -> OrderedDesigns:
    """Each factor's design, and the `others` columns W, in the order of `plan`."""

    def stack(members: Sequence[Member], *more: Array) -> Any:
        parts = [*(_widened(member, designs[member.index]) for member in members), *more]
        return jnp.concatenate(parts) if parts else None

    chain = [level.member for level in plan.chain]
    return OrderedDesigns(stack(chain), stack(plan.sparse), stack(plan.dense, others))


def own_sums(plan: Plan, products: Array, width: int) -> Array:
    """`Sums.sparse`, from each row's products among the remainder's columns."""
    if plan.remainder is not None:
        return add_up(products, plan.remainder.entries.of_rows, len(plan.remainder.entries.rows))
    places = plan.columns[:, None].astype(int) * width + plan.columns[None]
    return add_up(products, places, width**2).reshape(width, width)


def sums(plan: Plan, rows: OrderedDesigns, width: int, weight: Any = None) -> Sums:
    """The cross-products of `rows` under a `weight` for each, for a remainder of this `width`."""

    def weighted(design: Array) -> Array:
        return design if weight is None else design * weight[None, :]

    chain = cells = sparse = between = None
    if plan.chain:
        finest, left = plan.chain[0], weighted(rows.chain)[:, None]
        right = jnp.concatenate([rows.chain, rows.dense])
        chain = add_up(left * right[None], finest.source, finest.member.groups)
        if finest.cells is not None:
            cells = add_up(left * rows.sparse[None], finest.cells.source, len(finest.cells.group))
    if plan.sparse:
        left, columns = weighted(rows.sparse), plan.columns
        sparse = own_sums(plan, left[:, None] * rows.sparse[None], width)
        between = add_up(rows.dense[:, None] * left[None], columns, width)
    return Sums(chain, cells, sparse, between, weighted(rows.dense) @ rows.dense.T)
