"""The joint density of rows and their random effects.

    j(z) = sum_i log f(y_i; eta_i + Z_i L z) + sum_levels log p(z_level),    L L' = G

The law p of the standardised effects z is normal or a spherical t. A singular G is then an
ordinary point.
"""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.crossproducts import add_up
from hetjax.engine.derivatives import rowwise, tabulated
from hetjax.engine.derivatives.rowwise import Pairs
from hetjax.engine.latent.mode import Joint, ModeSearch, search
from hetjax.engine.latent.predictors import Columns, added, curvature
from hetjax.engine.latent.sparse import Factored, Matrix, Sparse, Vector
from hetjax.engine.linalg import triangular
from hetjax.engine.parameters.penalties import log_densities
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.engine.special.large_shape import log_gamma_half_ratio, scaled_log1p
from hetjax.families.normal import HALF_LOG_2PI
from hetjax.families.student_t import concave_kernel
from hetjax.interfaces.random_effects import RandomEffects
from hetjax.interfaces.rows import Row, RowModel


def level_density(tail: Array | None, square: Array, width: int) -> Array:
    """The log-density of a level's standardised effects, from their sum of squares. `tail` is
    1 / nu, or None if they are normal."""
    if tail is None:
        return -square / 2 - width * HALF_LOG_2PI
    constant = sum(jnp.log1p(k * tail) for k in range(width - 2, 0, -2)) - width * HALF_LOG_2PI
    constant += log_gamma_half_ratio(2 * tail) if width % 2 else 0.0
    return constant - (1 + width * tail) / 2 * scaled_log1p(jnp.full_like(square, tail), square)


def effects_density(model: RandomEffects, params: Any, latent: dict[str, Array]) -> Array:
    """The log-density of every factor's effects on their natural scale, with a row per level."""
    total = jnp.zeros(())
    for name, effects in latent.items():
        covariance = model.matrices(params)[name]
        tail = 1 / params["effects_nu"][name] if "effects_nu" in params else None
        square = triangular.mahalanobis(covariance, effects)
        total += jnp.sum(level_density(tail, square, len(covariance)))
        total -= len(effects) * triangular.log_diagonal(triangular.root_of(covariance))
    return total


class JointDensity(Joint, Pytree):
    """The joint log-density j(z) of a generalised mixed model.

    Attributes:
        model: The model of a row. It needs no parameter space.
        etas: The predictors without the effects.
        designs: Z L for each factor.
        codes: Each factor's level codes, as `added` takes them.
        tails: Each factor's 1 / nu; None for normal effects.
        flat: Under REML the last factor is a change in the coefficients, and this marks those
            that have a flat prior. The others have no design.
        priors: With smooths, the precisions that those have instead, and their values before the
            change.
        guided: Whether every t is replaced with a concave stand-in.
        tables: Whether it offers `by_tables`.
        over_rows: Any stand-in for `rowwise.per_row`.
    """

    pattern: Sparse
    model: RowModel
    etas: tuple[Array, ...]
    rows: Row
    designs: tuple[Columns, ...]
    codes: tuple[Any, ...]
    tails: Any
    flat: Any
    priors: Any = None
    guided: bool = static(default=False)
    tables: bool = static(default=False)
    over_rows: Any = static(default=None)

    def by_tables(self, reverse: bool) -> Self | None:
        tables = tabulated.for_hessians if reverse else tabulated.to_first_order
        return replace(self, over_rows=tables) if self.tables else None

    def _per_row(self, function: Any, u: Vector) -> Any:
        return (self.over_rows or rowwise.per_row)(function, self.predictors(u), self.rows)

    def predictors(self, u: Vector) -> list[Array]:
        """Every row's linear predictors, with the effects `u` added."""
        shifts = self.shifts(u)
        return [eta + shifts[j] if j in shifts else eta for j, eta in enumerate(self.etas)]

    def shifts(self, u: Vector) -> dict[int, Array]:
        """What the effects `u` add to each predictor that has any."""
        total: dict[int, Array] = {}
        for parts in map(added, self.designs, self.codes, u):
            total |= {j: total[j] + part if j in total else part for j, part in parts.items()}
        return total

    def _row(self, etas: tuple[Array, ...], row: Row) -> Array:
        guide = self.model.density.guide
        if not self.guided or guide is None:
            return self.model.row_loglik(etas, row)
        return jnp.where(row["used"], guide(row["y"], self.model.arguments(etas, row)), 0.0)

    def row_terms(self, etas: list[Array]) -> Array:
        """Each row's log-density, at some `predictors`."""
        return rowwise.per_row(self._row, etas, self.rows)

    def prior(self, j: int, z: Array) -> Array:
        """The log-density of each level of factor `j`."""
        square, width = jnp.sum(z**2, axis=0), len(z)
        if self.flat is not None and j == len(self.designs) - 1:
            own = (
                0.0 if self.priors is None else log_densities(self.priors[0], self.priors[1] + z[0])
            )
            return jnp.where(self.flat, own, -square / 2 - HALF_LOG_2PI)
        if self.tails is not None and self.guided:
            return -concave_kernel(self.tails[j], square)
        return level_density(None if self.tails is None else self.tails[j], square, width)

    def by_level(self, row_terms: Array, z: Array) -> Array:
        """The terms of each level of the finest factor, whose values are `z`."""
        finest = self.pattern.plan.chain[0]
        return add_up(row_terms, finest.source, z.shape[1]) + self.prior(finest.member.index, z)

    def _total(self, row_terms: Array, u: Vector) -> Array:
        if self.pattern.separable:
            return self.by_level(row_terms, u[0])
        priors = sum(jnp.sum(self.prior(j, z)) for j, z in enumerate(u))
        return jnp.sum(row_terms) + priors + self._related(u)

    def _related(self, u: Vector) -> Any:
        """What known precisions among levels add to the `prior`."""
        large = self.pattern.plan.remainder
        if large is None or large.entries.related is None:
            return 0.0
        return large.related_density(self.pattern.split(u)[1])

    def terms(self, u: Vector) -> Array:
        return self._total(self.row_terms(self.predictors(u)), u)

    # Derivatives, row by row

    @property
    def active(self) -> list[int]:
        """The predictors that have effects."""
        return sorted({j for design in self.designs for j in design.targets})

    def _prior_slope(self, j: int, z: Array) -> Array:
        return jax.grad(lambda z: jnp.sum(self.prior(j, z)))(z)

    def prior_curvature(self, j: int, z: Array) -> Array:
        """Minus the Hessian of each level's `prior`."""
        linear = jax.linearize(lambda z: self._prior_slope(j, z), z)[1]
        return jnp.stack([linear(-jnp.ones_like(z) * unit[:, None]) for unit in np.eye(len(z))])

    def _gradient(self, first: dict[int, Array], u: Vector) -> Vector:
        """The gradient in `u`, from the rows' `first` derivatives in their predictors."""
        (of_rows,) = jax.linear_transpose(self.shifts, u)(first)
        if self.pattern.plan.remainder is not None:
            of_rows = tuple(map(jnp.add, of_rows, jax.grad(self._related)(u)))
        return tuple(of_rows[j] + self._prior_slope(j, z) for j, z in enumerate(u))

    def slope(self, u: Vector) -> Vector:
        slopes = rowwise.gradients(self._row, self.active)
        return self._gradient(self._per_row(slopes, u), u)

    def row_derivatives(
        self, u: Vector, active: list[int]
    ) -> tuple[Array, dict[int, Array], Pairs]:
        """Each row's log-density, with first and second derivatives in the `active` predictors."""
        return self._per_row(rowwise.to_second_order(self._row, active), u)

    def local(self, u: Vector) -> tuple[Array, Vector, Matrix]:
        value, first, second = self.row_derivatives(u, self.active)
        matrix = curvature(self.pattern, self.designs, jax.tree.map(jnp.negative, second))
        matrix = self.pattern.plus(matrix, [self.prior_curvature(j, z) for j, z in enumerate(u)])
        return self._total(value, u), self._gradient(first, u), matrix

    # The mode

    def factor_for_step(self, matrix: Matrix) -> Factored:
        return self.pattern.factor(matrix, rough=True)

    @property
    def guide(self) -> Self:
        """A unimodal stand-in that no outlier can capture; this density itself, if it has no t."""
        return replace(self, guided=self.tails is not None or self.model.density.guide is not None)

    def find_mode(self, twice: bool) -> ModeSearch:
        """The mode that lies uphill from the `guide`'s. While a solver steps, coefficients may run
        off to infinity, so that separation can be reported."""
        strict = not twice or self.flat is None
        start = search(self.guide, True, strict=False).u if self.guide.guided else None
        return search(self, twice, start, strict)
