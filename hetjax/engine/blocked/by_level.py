"""The likelihood's derivatives in many entries of G at the cost of one evaluation.

With V = I + Z G Z', M = Z'V^-1 Z and U = Z'V^-1 W, a change D in G gives, to second order,

    log det V + tr(M D) - tr(M D M D) / 2,        W'V^-1 W - U'D U + U'D M D U.

D repeats one small block for every level of a factor. So the sums over levels are taken once, and a
derivative along one more parameter costs nothing that grows with the data.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from hetjax.engine.blocked.crossproducts import add_up
from hetjax.engine.blocked.solve import shrink
from hetjax.engine.derivatives.gaussian import Taylor
from hetjax.engine.runtime.pytree import Pytree, static

MOST_EFFECTS = 2500
"""With several factors M is a dense matrix, of at most this order."""


class ByLevel(Pytree):
    """The cross-products of [Z W], with the factor that has most effects first.

    Attributes:
        order: The factors, by their places in the model.
        shapes: The levels of each of those, and its effects a level.
        own: The first factor with itself, by level.
        between: It with all later columns, by level.
        rest: Those with themselves.
    """

    order: tuple[int, ...] = static()
    shapes: tuple[tuple[int, int], ...] = static()
    own: Array
    between: Array
    rest: Array

    @classmethod
    def of(
        cls, designs: Sequence[Array], codes: Sequence[Any], levels: Sequence[int], others: Array
    ) -> "ByLevel":
        """From each factor's design and its `Factor.codes`, and the `others` columns W."""
        order = sorted(range(len(designs)), key=lambda j: -levels[j] * len(designs[j]))
        first, *later = [(designs[j], codes[j][0], levels[j]) for j in order]
        later.append((others, None, 1))

        def cross(left: Any, right: Any) -> Array:
            (a, rows, count), (b, columns, width) = left, right
            if rows is None:
                return a @ b.T if columns is None else cross(right, left).T
            cells = rows if columns is None else rows * width + columns
            sums = add_up(a[:, None] * b[None], cells, count * width)
            sums = sums.reshape(len(a), len(b), count, width).transpose(2, 0, 3, 1)
            return sums.reshape(count * len(a), -1)

        shapes = tuple((levels[j], len(designs[j])) for j in order)
        own = cross(first, (first[0], None, 1)).reshape(*shapes[0], -1)
        between = jnp.hstack([cross(first, each) for each in later]).reshape(*shapes[0], -1)
        rest = jnp.block([[cross(left, right) for right in later] for left in later])
        return cls(tuple(order), shapes, own, between, rest)

    def _absorbed(self, covariances: Sequence[Array]) -> tuple[Array, Array, Array, Array, Any]:
        """log det V, and [Z W]'V^-1 [Z W] in parts like this record's. With several factors, the
        first with itself also loses a dense matrix, which comes last."""
        logdets, inverse = shrink(jnp.moveaxis(self.own, 0, -1), covariances[0])
        inverse, width = jnp.moveaxis(inverse, -1, 0), len(self.rest)
        shrunk = inverse @ self.between
        own = self.own - self.own @ inverse @ self.own
        between = (self.between - self.own @ shrunk).reshape(-1, width)
        rest = self.rest - self.between.reshape(-1, width).T @ shrunk.reshape(-1, width)
        if len(covariances) == 1:
            return jnp.sum(logdets), own, between, rest, None
        each = zip(self.shapes[1:], covariances[1:], strict=True)
        joined = block_diag(*(jnp.kron(np.eye(levels), g) for (levels, _), g in each))
        size = len(joined)
        logdet, inverse = shrink(rest[:size, :size, None], joined)
        gain, rows = between[:, :size] @ inverse[:, :, 0], rest[:size]
        left = between - gain @ rows, rest - rows.T @ inverse[:, :, 0] @ rows
        return jnp.sum(logdets) + logdet[0], own, *left, gain @ between[:, :size].T

    def expansion(self, covariances: Sequence[Array]) -> Taylor:
        """That around each factor's G. A change is a list like `covariances`."""
        logdet, own, between, rest, lost = self._absorbed([covariances[j] for j in self.order])
        ends = np.cumsum([0, *(levels * width for levels, width in self.shapes[1:])]).tolist()
        parts, last = [slice(None), *map(slice, ends, ends[1:])], slice(ends[-1], None)
        rows, gram = [between, *(rest[at] for at in parts[1:])], rest[last, last]
        shaped = [a[:, last].reshape(*s, -1) for a, s in zip(rows, self.shapes, strict=True)]
        pairs = list(combinations_with_replacement(range(len(parts)), 2))

        def block(i: int, j: int) -> Array:
            """Two factors' part of M, by level and effect."""
            shape = *self.shapes[i], *self.shapes[j]
            if j:
                return rows[i][:, parts[j]].reshape(shape)
            return own[:, :, None] * np.eye(len(own))[:, None, :, None] - lost.reshape(shape)

        def first(change: Sequence[Array]) -> tuple[Array, Array]:
            value, moved = logdet, (gram + gram.T) / 2
            for i, (j, u) in enumerate(zip(self.order, shaped, strict=True)):
                traces = own.sum(0) if lost is None else jnp.einsum("lalb->ab", block(i, i))
                value += jnp.sum(traces * change[j])
                moved -= jnp.einsum("apbq,ab->pq", jnp.einsum("lap,lbq->apbq", u, u), change[j])
            return value, moved

        def second(change: Sequence[Array], weights: Array, determinant: bool) -> Array:
            total = jnp.zeros(())
            for i, j in pairs:
                left = shaped[i] @ weights
                if lost is None:
                    outer = left @ shaped[j].mT - determinant * own / 2
                    sums = jnp.einsum("lbc,lad->abcd", own, outer)
                else:
                    outer = jnp.einsum("lap,mdp->lamd", left, shaped[j])
                    outer = outer - block(i, j) / 2 if determinant else outer
                    sums = jnp.einsum("lbmc,lamd->abcd", block(i, j), outer)
                pulled = jnp.einsum("abcd,cd->ab", sums, change[self.order[j]])
                total += (1 + (i < j)) * jnp.sum(change[self.order[i]] * pulled)
            return total

        return Taylor(gram, first, second)
