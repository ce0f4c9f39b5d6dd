"""Unstructured and diagonal covariances of random effects: a block diagonal, semidefinite G.

A block moves through an unconstrained Cholesky factor, in a basis where its design is orthonormal.
The objective is even in each pivot, so a singular maximum is an ordinary one that Newton's method
reaches quadratically, with no bound to stick to on the way.
"""

import functools
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.entry_ranges import CorrelationRange, CovarianceRange, VarianceRange
from hetjax.engine.covariance.held_cholesky import Pattern, coordinates_of, factor_at
from hetjax.engine.linalg.symmetric import matmul
from hetjax.engine.linalg.triangular import semidefinite_root
from hetjax.engine.parameters.constraints import Constraint, triangle
from hetjax.engine.runtime.pytree import static

Form = Literal["root", "entries"] | Pattern
"""A block's coordinates: those of its Cholesky factor, its entries, or a factor that keeps some
entries held."""

_ALMOST_ONE = 1 - 1e-6
"""What a correlation of one is held at. At one itself, later rows of the factor are not unique."""


class CorrelatedBlock(NamedTuple):
    """Correlated effects: a run of `size` columns from `first`, with flat values from `at`."""

    first: int
    size: int
    at: int
    form: Form = "root"

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def part(self) -> slice:
        return slice(self.at, self.at + self.size * (self.size + 1) // 2)

    @property
    def places(self) -> np.ndarray:
        """Each element's position in the flat vector."""
        return self.at + triangle(self.size)


@functools.lru_cache
def _layout(blocks: tuple[CorrelatedBlock, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    places = np.full((blocks[-1].columns.stop,) * 2, -1)
    for block in blocks:
        places[block.columns, block.columns] = block.places
    rows, columns = np.nonzero(np.tril(places >= 0))
    return places, rows, columns


class Semidefinite(Constraint):
    """An `EffectCovariance` whose flat values are the lower triangles of the blocks, by rows.

    Attributes:
        linear: Whether the coordinates are entries, in which V is linear, and not a factor.
        correlation: The position of a flat value that stands for a correlation, if any does.
        root: Block by block, an upper triangular R with R'R the design's mean cross-product.
        basis: The matrix is `basis @ inner(x) @ basis.T`.
        cobasis: The inverse of `basis`.
        typical: A likely size for a diagonal entry of `inner`, to fill in a partial start.
        pinned: The flat values that are held; NaN for the others.
        lower_mask: Where the factor may be nonzero: a lower triangle, in each block's own order.
    """

    blocks: tuple[CorrelatedBlock, ...] = static()
    linear: bool = static()
    correlation: int | None = static()
    root: np.ndarray
    basis: np.ndarray
    cobasis: np.ndarray
    typical: Any
    pinned: np.ndarray
    lower_mask: np.ndarray

    @classmethod
    def of(cls, sizes: tuple[int, ...], root: np.ndarray, typical: float) -> "Semidefinite":
        blocks = [CorrelatedBlock(0, sizes[0], 0)]
        for size in sizes[1:]:
            blocks.append(CorrelatedBlock(blocks[-1].columns.stop, size, blocks[-1].part.stop))
        basis, pinned = np.linalg.inv(root), np.full(blocks[-1].part.stop, np.nan)
        numbers = root, basis, root, np.float64(typical), pinned, np.tri(len(root), dtype=bool)
        return cls(tuple(blocks), False, None, *numbers)

    requirement = "part of a positive semidefinite matrix"

    @property
    def order(self) -> int:
        return self.blocks[-1].columns.stop

    def entries(self, shape: tuple[int, ...] = ()) -> np.ndarray:
        return _layout(self.blocks)[0]

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each flat value."""
        return _layout(self.blocks)[1:]

    @property
    def scales(self) -> np.ndarray:
        return np.diagonal(self.entries())

    def matrix_of(self, params: Any) -> Any:
        return params

    def root_of(self, params: Any) -> Array:
        inner = self.cobasis @ jnp.asarray(params) @ self.cobasis.T
        return jnp.asarray(self.basis @ semidefinite_root(inner))

    def near(self, lower: Array) -> Array:
        return lower[self.positions]

    def _square(self, flat: Any, keep: np.ndarray) -> Any:
        xp = jnp if isinstance(flat, Array) else np
        return xp.where(keep, flat[np.maximum(self.entries(), 0)], 0.0)

    # Traced

    def factor(self, x: Array) -> Array:
        """The Cholesky factors of the blocks that have one, each in its own order of rows."""
        inside = np.zeros((self.order, self.order), bool)
        for block in self.blocks:
            inside[block.columns, block.columns] = block.form == "root"
        lower = self._square(jnp.asarray(x), inside & self.lower_mask)
        for block in self.blocks:
            if isinstance(block.form, Pattern):
                block_factor = factor_at(block.form, x[block.places])
                lower = lower.at[block.columns, block.columns].set(block_factor)
        return lower

    def root_at(self, x: Array) -> Array:
        """A matrix L with L L' equal to `inner`."""
        root = self.factor(x)
        for block in (block for block in self.blocks if block.form == "entries"):
            root = root.at[block.columns, block.columns].set(semidefinite_root(x[block.places]))
        return root

    def inner(self, x: Array) -> Array:
        """The covariance of the effects of the design `Z @ basis`."""
        lower = self.factor(x)
        matrix, direct = matmul(lower, lower.T), np.zeros((self.order, self.order), bool)
        for block in self.blocks:
            direct[block.columns, block.columns] = block.form == "entries"
        return matrix + self._square(jnp.asarray(x), direct) if direct.any() else matrix

    def forward(self, x: Array) -> Array:
        matrix = matmul(matmul(self.basis, self.inner(x)), self.basis.T)
        rows, columns = self.positions
        values = matrix[rows, columns]
        if self.correlation is None:
            return values
        i, j = rows[self.correlation], columns[self.correlation]
        spread = jnp.sqrt(matrix[i, i] * matrix[j, j])
        return values.at[self.correlation].divide(jnp.where(spread > 0, spread, 1.0))

    def entrywise(self) -> "Semidefinite":
        """This constraint with the entries of `inner` as coordinates."""
        blocks = tuple(block._replace(form="entries") for block in self.blocks)
        return replace(self, blocks=blocks, linear=True)

    @property
    def has_pattern(self) -> bool:
        """Whether held entries have given some block other coordinates than its factor's."""
        return not self.linear and any(block.form != "root" for block in self.blocks)

    def as_root(self) -> "Semidefinite":
        """This constraint with the entries of its factor as coordinates, whatever is held."""
        blocks = tuple(block._replace(form="root") for block in self.blocks)
        return replace(self, blocks=blocks, correlation=None)

    def coordinates(self, values: Array) -> Array:
        natural = self._square(jnp.asarray(values), self.entries() >= 0)
        inner = self.cobasis @ natural @ self.cobasis.T
        if self.linear:
            return inner[self.positions]
        direct = np.array([b.form == "entries" for b in self.blocks for _ in range(b.size)])
        x = jnp.where(direct[:, None], inner, semidefinite_root(inner))[self.positions]
        held = [isinstance(block.form, Pattern) for block in self.blocks]
        return jnp.where(np.repeat(held, [b.part.stop - b.at for b in self.blocks]), np.nan, x)

    def start_at(self, values: Array) -> Array | None:
        """A pivot of exactly zero has no slope, so a search could not leave it."""
        if self.has_pattern:
            return None
        x, (rows, columns) = self.coordinates(values), self.positions
        return jnp.where((rows == columns) & (x == 0), jnp.sqrt(self.typical) / 100, x)

    def folds(self) -> tuple[np.ndarray, np.ndarray]:
        """Per coordinate: the one whose fold (singular point) leaves it without effect, or -1; and
        whether it is an angle. A pivot's fold is at zero, and an angle's where its cosine is."""
        governor, angle = np.full(self.blocks[-1].part.stop, -1), []
        for block in self.blocks:
            form = block.form
            order = form.order if isinstance(form, Pattern) else range(block.size)
            for place, i in enumerate(() if form == "entries" else order):
                spherical = isinstance(form, Pattern) and (i, i) in form.held
                for j in order[: place + 1]:
                    at = block.places[i, j]
                    governor[at] = at if spherical else block.places[j, j]
                    angle += [at] * spherical
        return governor, np.isin(np.arange(len(governor)), angle)

    def throughout(self, flags: Any) -> Any:
        """For each flat value, whether any in its block is flagged."""
        number = np.searchsorted([b.at for b in self.blocks], np.arange(len(flags)), "right")
        return ((number[:, None] == number[None, :]) & flags[None, :]).any(axis=1)

    def reported(self, free: Any, held: Any) -> Any:
        return free & ~self.throughout(~free & ~held)

    # On the host

    @property
    def usual(self) -> np.ndarray:
        """A likely size for each variance."""
        return np.asarray(self.typical / np.sum(self.root**2, axis=0))

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """`inner` from flat natural values. A block with a NaN is NaN."""
        natural = self._square(values, self.entries() >= 0)
        if self.correlation is not None:
            i, j = (index[self.correlation] for index in self.positions)
            natural[i, j] = natural[j, i] = natural[i, j] * np.sqrt(natural[i, i] * natural[j, j])
        for block in self.blocks:
            square = block.columns, block.columns
            natural[square] = self.cobasis[square] @ natural[square] @ self.cobasis[square].T
        return natural

    def estimated(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`matrix`, taken from `x` where it can be: values lose digits to uncentred columns."""
        matrix = self.matrix(values)
        for block in self.blocks:
            if block.form == "root":
                lower = np.tril(x[block.places])
                matrix[block.columns, block.columns] = lower @ lower.T
        return matrix

    def inverse(self, values: np.ndarray) -> np.ndarray:
        x, matrix = np.empty(len(values)), self.matrix(values)
        for block in self.blocks:
            submatrix = matrix[block.columns, block.columns]
            square = semidefinite_root(submatrix)
            if isinstance(block.form, Pattern):
                square = coordinates_of(block.form, submatrix) + 0 * square
            elif block.form == "entries":
                square = submatrix + 0 * square
            x[block.part] = square[np.tril_indices(block.size)]
            if isinstance(block.form, Pattern) and block.form.correlation:
                x[self.correlation] = np.clip(values[self.correlation], -_ALMOST_ONE, _ALMOST_ONE)
            # A pivot of exactly zero has no slope, so a search could not leave it.
            pivots = np.diagonal(block.places)
            pivots = pivots[(x[pivots] == 0) & np.isnan(self.pinned[pivots])]
            if block.form != "entries":
                x[pivots] = np.sqrt(np.trace(submatrix) or self.typical) / 100
        return x

    def implied(self, values: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self.positions
        absent = rows[held & (values == 0) & (rows == columns)]
        forced = (np.isin(rows, absent) | np.isin(columns, absent)) & ~held
        return np.where(forced, 0.0, values), held | forced

    def arranged(self, values: np.ndarray, held: np.ndarray) -> "Semidefinite":
        blocks, cobasis, place = [], self.root.copy(), np.arange(self.order)
        for block in self.blocks:
            form: Form = "entries" if self.linear else "root"
            pinned = held[block.places]
            if block.size > 1 and pinned.any():
                square = block.columns, block.columns
                cobasis[square] = np.diag(np.linalg.norm(self.root[square], axis=0))
                absent = np.diagonal(pinned & (values[block.places] == 0))
                correlation = self.correlation is not None and held[self.correlation]
                correlation = correlation and self.correlation in block.places
                whole = self.linear or pinned.all()
                form = "entries" if whole else Pattern.of(pinned, absent, bool(correlation))
            if isinstance(form, Pattern):  # rows that are zero come last
                rest = [i for i in range(block.size) if i not in form.order]
                place[block.columns] = block.first + np.argsort([*form.order, *rest])
            blocks.append(block._replace(form=form))
        basis, pinned = np.linalg.inv(cobasis), np.where(held, values, np.nan)
        moved: Any = {"basis": basis, "cobasis": cobasis, "lower_mask": place[:, None] >= place}
        return replace(self, blocks=tuple(blocks), pinned=pinned, **moved)

    def feasible(self, values: np.ndarray, held: np.ndarray) -> np.ndarray:
        rows, columns = self.positions
        usual = np.where(rows == columns, self.usual[rows], 0.0)
        values = np.where(np.isnan(values) & self.throughout(~np.isnan(values)), usual, values)
        for _ in range(60):
            broken = np.isnan(self.inverse(values)) & ~np.isnan(values) & self.throughout(held)
            if not broken.any():
                break
            moved = np.where(rows == columns, np.maximum(2 * values, usual / 100), values / 2)
            values = np.where(self.throughout(broken) & ~held, moved, values)
        return values

    def marginal(self, position: int) -> Constraint:
        i, j = (index[position] for index in self.positions)
        spread = np.sqrt(self.usual)
        if position == self.correlation:
            return CorrelationRange()
        return VarianceRange(spread[i] ** 2) if i == j else CovarianceRange(spread[i] * spread[j])
