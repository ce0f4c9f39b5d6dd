"""Sparse block L D L' factorisation, for independent blocks and nested, crossed or dense factors.

A vector is a tuple with an array of shape (effects, levels) for each factor of a `Plan`. The chain
is eliminated level by level. The remainder and the dense factors form its tail.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.crossproducts import add_up, take
from hetjax.engine.blocked.eliminate import Update, inner, remainder_width, total
from hetjax.engine.blocked.plan import Cells, Level, Member, Plan
from hetjax.engine.latent.tails import DenseTail, SparseTail
from hetjax.engine.linalg.symmetric import diagonal, inverse_and_logdet
from hetjax.engine.runtime.pytree import Pytree, static

Vector = tuple[Array, ...]


class Matrix(NamedTuple):
    """A symmetric matrix, by its rows for each level of the chain.

    Attributes:
        chain: Of shape (effects, columns, levels): the level's own columns, those of the levels
            that hold it, and those of the dense factors.
        cells: The same rows in the remainder's columns, if there is one.
        tail: The remainder and the dense factors with themselves, if there are any.
    """

    chain: tuple[Array, ...]
    cells: tuple[Any, ...]
    tail: Any


class Factored(NamedTuple):
    """The factorisation L D L', with NaN wherever the matrix is not positive definite.

    Attributes:
        logdet: By block if the pattern is `separable`.
        inverses: The blocks of D^-1 along the chain.
        gains: The columns of L that go with `Matrix.chain`, without the level's own.
        cells: The entries of L that go with `Matrix.cells`.
        tail: The factors of what is left of the tail.
    """

    logdet: Array
    inverses: tuple[Array, ...]
    gains: tuple[Array, ...]
    cells: tuple[Any, ...]
    tail: Any


def _invert(a: Array) -> tuple[Array, Array]:
    """The inverses and log-determinants of matrices stacked along a last axis."""
    if len(a) == 1:
        return 1 / a, jnp.log(a[0, 0])
    if len(a) == 2:
        off = (a[0, 1] + a[1, 0]) / 2
        pivot = a[1, 1] - off**2 / a[0, 0]
        top = jnp.stack([a[1, 1], -off, -off, a[0, 0]]).reshape(a.shape)
        return top / (a[0, 0] * pivot)[None, None], jnp.log(a[0, 0]) + jnp.log(pivot)
    return jax.vmap(inverse_and_logdet, -1, -1)(a)


def root_times(covariances: Array, noise: Array) -> Array:
    """Each level's `noise` times the Cholesky factor of its covariance."""
    if len(covariances) == 1:
        return jnp.sqrt(covariances[0]) * noise
    lower = jnp.moveaxis(jnp.linalg.cholesky(jnp.moveaxis(covariances, -1, 0)), 0, -1)
    return jnp.sum(lower * noise[None], axis=1)


class Sparse(Pytree):
    """The sparsity pattern of a `plan` whose factors have these `widths`."""

    plan: Plan
    widths: tuple[int, ...] = static()

    @classmethod
    def of_blocks(cls, count: int, width: int) -> "Sparse":
        level = Level(Member(0, count, 1, None, None), None, None)
        return cls(Plan((level,), (), None, ()), (width,))

    @property
    def separable(self) -> bool:
        """Whether there is one factor, whose levels are independent."""
        return len(self.widths) == len(self.plan.chain) == 1

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The shape, (effects, levels), of each array of a `Vector`."""
        members = sorted(self.plan.members, key=lambda m: m.index)
        return [(self.widths[m.index], m.groups * m.copies) for m in members]

    @property
    def _tail(self) -> tuple[Member, ...]:
        return (*self.plan.sparse, *self.plan.dense)

    @property
    def remainder(self) -> int:
        """How many columns of the tail are the remainder's."""
        return remainder_width(self.plan, self.widths)

    @property
    def tail(self) -> DenseTail | SparseTail:
        """The algebra of the tail."""
        large = self.plan.remainder
        return DenseTail(self.remainder) if large is None else SparseTail(large)

    @property
    def footprint(self) -> int:
        """About how many numbers that works on."""
        large = self.plan.remainder
        return self.order**2 if large is None else large.footprint

    @property
    def order(self) -> int:
        """The number of columns of the tail."""
        return sum(m.groups * m.copies * self.widths[m.index] for m in self._tail)

    def _places(self) -> list[tuple[int, slice]]:
        """Each factor of the tail, and its columns there."""
        ends = np.cumsum([0, *(np.prod(self.shapes[m.index]) for m in self._tail)]).tolist()
        return [(m.index, slice(*ends[i : i + 2])) for i, m in enumerate(self._tail)]

    def split(self, vector: Vector) -> tuple[list[Array], Any]:
        """A vector's parts along the chain, and its tail."""
        tail = [vector[m.index].T.ravel() for m in self._tail]
        chain = [vector[level.member.index] for level in self.plan.chain]
        return chain, jnp.concatenate(tail) if tail else None

    def join(self, chain: Sequence[Array], tail: Any) -> Vector:
        """The inverse of `split`."""
        parts = {level.member.index: x for level, x in zip(self.plan.chain, chain, strict=True)}
        parts |= {j: tail[part].reshape(-1, self.widths[j]).T for j, part in self._places()}
        return tuple(parts[j] for j in range(len(parts)))

    # Matrices

    def probed(self, times: Callable[[Vector], Vector]) -> Matrix:
        """The matrix that `times` multiplies by, from one product for each effect of the chain
        and each column of the tail."""
        shapes = [self.shapes[level.member.index] for level in self.plan.chain]
        ends = np.cumsum([0, *(width for width, _ in shapes)]).tolist()
        last, remainder = ends[-1], self.remainder

        def product(seed: Array) -> Any:
            chain = [
                jnp.broadcast_to(seed[at : at + shape[0], None], shape)
                for at, shape in zip(ends, shapes, strict=False)
            ]
            return self.split(times(self.join(chain, seed[last:])))

        products, tail = jax.vmap(product)(jnp.eye(last + self.order))
        chain, cells = [], []
        for at, level, rows in zip(ends, self.plan.chain, products, strict=False):
            chain.append(jnp.concatenate([rows[at:last], rows[last + remainder :]]).swapaxes(0, 1))
            cells.append(None if level.cells is None else _cells_of(rows[last:], level.cells))
        return Matrix(tuple(chain), tuple(cells), None if tail is None else tail[last:])

    def diagonal(self, matrix: Matrix) -> Vector:
        chain = [diagonal(rows[:, : len(rows)]) for rows in matrix.chain]
        return self.join(chain, None if matrix.tail is None else self.tail.diagonal(matrix.tail))

    def plus(self, matrix: Matrix, blocks: Sequence[Array]) -> Matrix:
        """A matrix with a block added for each level of each factor."""
        chain, tail = [], matrix.tail
        for level, rows in zip(self.plan.chain, matrix.chain, strict=True):
            margins = [(0, 0), (0, rows.shape[1] - len(rows)), (0, 0)]
            chain.append(rows + jnp.pad(blocks[level.member.index], margins))
        if tail is not None:
            tail = self.tail.plus(tail, [blocks[member.index] for member in self._tail])
        return Matrix(tuple(chain), matrix.cells, tail)

    def shifted(self, matrix: Matrix, shift: Vector) -> Matrix:
        """A matrix with `shift` added to its diagonal."""
        return self.plus(matrix, [s[None] * np.eye(len(s))[:, :, None] for s in shift])

    def factor(self, matrix: Matrix, rough: bool = False) -> Factored:
        """Eliminate the chain from its finest level up, and factor what is left of the tail. If
        `rough`, a log-determinant that would need probes is left unfinished."""
        remainder, dense = self.remainder, self.order - self.remainder
        tail, inverses, gains, cell_gains = matrix.tail, list[Array](), [], []
        logdet: Any = 0.0
        update: Any = None
        cell_update: Any = None
        updates = []
        between: Any = jnp.zeros((dense, remainder)) if dense else None
        corner: Any = jnp.zeros((dense, dense)) if dense else None
        for level, rows, cells in zip(self.plan.chain, matrix.chain, matrix.cells, strict=True):
            size, groups, nested = len(rows), level.member.groups, bool(inverses)
            above = rows.shape[1] - size - dense
            if nested:
                update = add_up(update, level.source, groups)
                rows -= update[:size]
            inverse, logdets = _invert(rows[:, :size])
            logdet += logdets if self.separable else jnp.sum(logdets)
            plain, scaled = rows[:, size:], None
            gain = inner(inverse, plain)
            update = inner(plain[:, :above], gain) + (update[size:, size:] if nested else 0.0)
            if dense:
                corner += total(plain[:, above:], gain[:, above:])
            if level.cells is not None:
                if nested:
                    cell_update = add_up(cell_update, level.cells.source, len(level.cells.group))
                    cells -= cell_update[:size]
                taken = inner(take(gain, level.cells.group), cells[:, None])[:, 0]
                scaled = inner(take(inverse, level.cells.group), cells[:, None])[:, 0]
                cell_update = taken[:above] + (cell_update[size:] if nested else 0.0)
                updates.append(Update(level.cells, inverse, cells, scaled))
                if dense:
                    between += add_up(taken[above:], level.cells.column, remainder)
            inverses.append(inverse)
            gains.append(gain)
            cell_gains.append(scaled)
        if tail is not None:
            between, corner = (between, corner) if inverses else (None, None)
            tail, part = self.tail.factor(tail, updates, between, corner, rough)
            logdet += part
        return Factored(logdet, tuple(inverses), tuple(gains), tuple(cell_gains), tail)

    # Factored matrices

    def _back(self, factored: Factored, chain: Sequence[Array], tail: Any) -> Vector:
        """L'^-1 times a vector."""
        chain = list(chain)
        upper: list[Array] = []
        for depth, level in reversed(list(enumerate(self.plan.chain))):
            x, known = chain[depth], list(upper)
            if self.plan.dense:
                dense = tail[self.remainder :, None]
                known.append(jnp.broadcast_to(dense, (len(dense), x.shape[1])))
            if known:
                x -= jnp.sum(factored.gains[depth] * jnp.concatenate(known)[None], axis=1)
            if level.cells is not None:
                products = factored.cells[depth] * take(tail, level.cells.column)[None]
                x -= add_up(products, level.cells.group, level.member.groups)
            chain[depth] = x
            upper = [take(jnp.concatenate([x, *upper]), level.source)] if depth else []
        return self.join(chain, tail)

    def solve(self, factored: Factored, vector: Vector) -> Vector:
        """The inverse times a vector."""
        chain, tail = self.split(vector)
        if len(self.widths) > 1 and chain:
            forward = jax.linear_transpose(lambda c, t: self._back(factored, c, t), chain, tail)
            chain, tail = forward(tuple(vector))
        chain = [inner(a, x[:, None])[:, 0] for a, x in zip(factored.inverses, chain, strict=True)]
        tail = None if tail is None else self.tail.solve(factored.tail, tail)
        return self._back(factored, chain, tail)

    def colouring(self, factored: Factored) -> Callable[[Vector], Vector]:
        """A linear map that gives standard normal noise the inverse as its covariance. With no
        noise in the finest level, that level gets its mean given the others."""
        of_tail: Any = None if factored.tail is None else self.tail.colouring(factored.tail)

        def colour(noise: Vector) -> Vector:
            chain, tail = self.split(noise)
            chain = [root_times(*pair) for pair in zip(factored.inverses, chain, strict=True)]
            return self._back(factored, chain, None if tail is None else of_tail(tail))

        return colour


def _cells_of(products: Array, cells: Cells) -> Array:
    """The cells' entries, from a level's products with each column of the tail."""
    # Cells are sorted, so any later one at the origin is padding.
    real = (cells.group > 0) | (cells.column > 0) | (np.arange(len(cells.group)) == 0)
    return jnp.where(real[None], products[cells.column, :, cells.group].T, 0.0)
