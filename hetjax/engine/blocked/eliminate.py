"""Block elimination: log det(I + G Z'Z) and W'(I + Z G Z')^-1 W, one factor at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.blocked.crossproducts import Sums, add_up, take
from hetjax.engine.blocked.plan import Cells, Member, Plan
from hetjax.engine.blocked.solve import shrink, solve_large
from hetjax.engine.runtime.precision import Tolerance

_RIDGE = Tolerance(1e-9, 1e-4)
_FORMED_UP_TO = 200
_UNROLLED_UP_TO = 4
_FUSED_UP_TO = 6


def inner(left: Array, right: Array) -> Array:
    """L'R for matrices stacked along a last axis."""
    if len(left) > _UNROLLED_UP_TO:
        return jnp.einsum("abm,acm->bcm", left, right)
    first, *rest = (a[:, None] * b[None] for a, b in zip(left, right, strict=True))
    return sum(rest, first)


def total(left: Array, right: Array) -> Array:
    """The sum of `inner` over the stack."""
    if len(left) > _UNROLLED_UP_TO or left.shape[1] > _FUSED_UP_TO:
        return jnp.einsum("abm,acm->bc", left, right)
    return jnp.sum(inner(left, right), axis=-1)


class Update(NamedTuple):
    """One chain level's Schur complement update of the remainder: B'N B summed over its groups.
    `plain` and `shrunk` are B and N B at the cells, and `inverse` is N."""

    cells: Cells
    inverse: Array
    plain: Array
    shrunk: Array

    @property
    def groups(self) -> int:
        return self.inverse.shape[-1]

    def by_pairs(self, count: int) -> Array:
        """Its lower triangle, in the `count` places of `Cells.pairs`."""
        first, second, places = self.cells.pairs
        products = jnp.sum(take(self.plain, first) * take(self.shrunk, second), axis=0)
        return add_up(products, places, count)

    def formed(self, width: int) -> Array:
        if self.cells.pairs is None:
            places = self.cells.group.astype(int) * width + self.cells.column
            left, right = (
                add_up(values, places, self.groups * width).reshape(-1, width)
                for values in (self.plain, self.shrunk)
            )
            return left.T @ right
        lower = self.by_pairs(width**2).reshape(width, width)
        return (lower + lower.T) * (1 - jnp.eye(width) / 2)

    def times(self, vectors: Array) -> Array:
        spread = self.shrunk[:, None] * take(vectors, self.cells.column)[None]
        by_group = take(add_up(spread, self.cells.group, self.groups), self.cells.group)
        back = jnp.sum(self.plain[:, None] * by_group, axis=0)
        return add_up(back, self.cells.column, vectors.shape[1])


def remainder_width(plan: Plan, widths: Sequence[int]) -> int:
    """The order of the sparse remainder, given each factor's effects per level."""
    return sum(m.groups * m.copies * widths[m.index] for m in plan.sparse)


def _covariance_times(
    members: Sequence[Member], covariances: Sequence[Array]
) -> Callable[[Array], Array]:
    """Multiplication of row vectors by the covariance of all the effects of some factors."""

    def times(vectors: Array) -> Array:
        parts, at = [], 0
        for member in members:
            g, levels = covariances[member.index], member.groups * member.copies
            part = vectors[:, at : at + levels * len(g)].reshape(-1, levels, len(g))
            at += levels * len(g)
            if member.known is not None:
                part = jnp.einsum("vlk,lm->vmk", part, member.known)
            parts.append((g[0, 0] * part if len(g) == 1 else part @ g[None]).reshape(len(part), -1))
        return jnp.concatenate(parts, axis=1)

    return times


def _remainder(
    covariance: Callable[[Array], Array], gram: Array, updates: Sequence[Update], between: Array
) -> tuple[Array, Array]:
    """A dense block's log-determinant, and its Schur complement update of the later columns."""
    matrix = jnp.eye(len(gram)) + covariance(gram - sum(u.formed(len(gram)) for u in updates))

    def times(vectors: Array) -> Array:
        if len(gram) <= _FORMED_UP_TO or not updates:
            return vectors @ matrix
        return vectors + covariance(vectors @ gram - sum(u.times(vectors) for u in updates))

    logdet, solution = solve_large(matrix, times, covariance(between))
    return logdet, solution @ between.T


def _large_remainder(
    plan: Plan, covariances: Sequence[Array], own: Array, updates: Sequence[Update], between: Array
) -> tuple[Array, Array]:
    """The same for a large one. That must be symmetric, so it takes roots of G. A ridge far too
    small to move an estimate keeps their derivatives finite where G is singular."""
    remainder, entries, roots = plan.remainder, plan.remainder.entries, []
    ends = np.cumsum(list(map(np.prod, remainder.shapes)))[:-1]
    diagonals = jnp.split(lax.stop_gradient(take(own, entries.diagonal)), ends)
    for member, diagonal in zip(plan.sparse, diagonals, strict=True):
        g = covariances[member.index]
        ridge = _RIDGE() / jnp.mean(diagonal) + _RIDGE() ** 1.5 * lax.stop_gradient(jnp.trace(g))
        g += ridge * np.eye(len(g))
        roots.append(jnp.sqrt(g) if len(g) == 1 else jnp.linalg.cholesky(g))
    scaled = partial(remainder.times_roots, roots=roots)
    own = scaled(take(scaled(own, entries.columns), entries.mirror), entries.columns)
    own = remainder.with_related(own.at[entries.diagonal].add(1.0))
    updates = [
        u._replace(plain=scaled(u.plain, u.cells.column), shrunk=scaled(u.shrunk, u.cells.column))
        for u in updates
    ]
    between = scaled(between, jnp.arange(between.shape[1]))
    logdet, factored = remainder.factor(own, updates)
    return logdet - entries.logdet, remainder.solve(factored, between) @ between.T


def eliminate(plan: Plan, sums: Sums, covariances: Sequence[Array]) -> tuple[Array, Array]:
    """log det(I + G Z'Z) and W'(I + Z G Z')^-1 W, given each factor's covariance within a level."""
    chain, cells, sparse, between, dense = sums
    logdet, updates = jnp.zeros(()), []
    for depth, level in enumerate(plan.chain):
        member = level.member
        if depth:
            chain = add_up(chain, level.source, member.groups)
            if level.cells is not None:
                cells = add_up(cells, level.cells.source, len(level.cells.group))
        g = covariances[member.index]
        g = g if member.copies == 1 else jnp.kron(np.eye(member.copies), g)
        size, above = len(g), len(chain) - len(g)
        logdets, inverse = shrink(chain[:size, :size], g)
        plain = chain[:size, size:]
        shrunk = inner(inverse, plain)
        logdet += jnp.sum(logdets)
        dense -= total(plain[:, above:], shrunk[:, above:])
        if above:
            chain = chain[size:, size:] - inner(plain[:, :above], shrunk)
        if level.cells is not None:
            group, level_cells = level.cells.group, cells[:size, None]
            taken = inner(take(shrunk, group), level_cells)[:, 0]
            between -= add_up(taken[above:], level.cells.column, between.shape[1])
            scaled = inner(take(inverse, group), level_cells)[:, 0]
            updates.append(Update(level.cells, inverse, cells[:size], scaled))
            cells = cells[size:] - taken[:above]
    if plan.remainder is not None:
        part, taken = _large_remainder(plan, covariances, sparse, updates, between)
        logdet, dense = logdet + part, dense - taken
    elif plan.sparse:
        covariance = _covariance_times(plan.sparse, covariances)
        part, taken = _remainder(covariance, sparse, updates, between)
        logdet, dense = logdet + part, dense - taken
    if plan.dense:
        size = sum(m.copies * len(covariances[m.index]) for m in plan.dense)
        covariance = _covariance_times(plan.dense, covariances)
        part, taken = _remainder(covariance, dense[:size, :size], (), dense[size:, :size])
        logdet, dense = logdet + part, dense[size:, size:] - taken
    return logdet, (dense + dense.T) / 2
