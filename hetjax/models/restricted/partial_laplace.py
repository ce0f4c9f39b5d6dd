"""Partial-Laplace REML for the t (Taylor 2005, section 6.1).

Given each row's precision w, beta integrates out exactly. Laplace's method then integrates over w,
for which a = nu - 1, or over log w, for which a = nu + 1. Since -log|A| is the maximum over C of
log|C| - tr(AC) + p, the n precisions have their mode at w = a / (nu + u + d), where

    u = (y - x'beta)^2 / sigma^2,    d = x'Cx / sigma^2,    and beta and C maximise

    f = -a/2 sum log(1 + (u + d) / nu) + 1/2 log|C|.

With t(z) the density of a row at z scaled residuals, the objective is then

    sum [log t(sqrt(u + d)) + k(nu)] + 1/2 log|C| + p/2 log(2 pi e) - 1/2 log|2Q / a|.

Q is diagonal plus a matrix of rank p(p + 1)/2 or so, and time is linear in n. The term k(nu) is the
error of Laplace's method in one row. Everything is written in 1 / nu.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import AdjustedErrors, Maximiser, Staged
from hetjax.engine.derivatives import rowwise
from hetjax.engine.derivatives.inner_maximum import inner_limits, inner_maximum
from hetjax.engine.linalg.symmetric import (
    free_inverse,
    inverse_and_logdet,
    log_abs_det,
    logdet,
    restrict,
)
from hetjax.engine.objective import Expansion, Objective
from hetjax.engine.parameters.constraints import triangle
from hetjax.engine.runtime.compiled import call_or_trace
from hetjax.engine.runtime.precision import require_double
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.engine.solvers.newton import Limits, Solution
from hetjax.engine.special.large_shape import log_gamma_half_ratio, scaled_log1p, stirling_remainder
from hetjax.engine.status import Status, is_converged
from hetjax.families.normal import HALF_LOG_2PI, squared_distance
from hetjax.interfaces.rows import Row, RowBlock
from hetjax.models.restricted.base import AtMode

_ALONE = 1 - 1e-4
"""A row with more leverage than this has no off-diagonal entries in Q to speak of."""

_WIDEST_SIGMAS = 1e4


class Variant(NamedTuple):
    """The settings of `hj.PartialLaplace`."""

    log_scale: bool
    curvature: str
    corrected: bool
    coef: str


def laplace_error(tail: Array, log_scale: bool) -> Array:
    """k(nu), the error of Laplace's method in one row, at `tail` = 1 / nu."""
    remainder = stirling_remainder(2 * tail / (1 + tail))
    return -remainder if log_scale else 1 - scaled_log1p(tail, 2 / (1 - tail)) / 2 - remainder


class PartialLaplace(AtMode, AdjustedErrors):
    """The partial-Laplace objective. Its inner values are beta and C's lower triangle by rows."""

    variant: Variant = static()

    informations = ("expected", "observed")
    unprofiled = ("coef",)
    generic = Objective.generic  # the cost grows as the fourth power of the columns: no padding
    is_staged = Staged.is_staged  # always

    # The model

    def _shape(self, tail: Array) -> Array:
        """The shape constant a, over nu."""
        return 1 + tail if self.variant.log_scale else 1 - tail

    def _distance(self, etas: Sequence[Array], row: Row) -> tuple[Any, Array]:
        """The density's arguments and u + d. The last of `etas` is x'Cx."""
        values = self.arguments(etas[:-1], row)
        spread = etas[-1] * jnp.exp(-2 * values["sigma"])
        return values, squared_distance(row["y"], values) + spread

    def _row_inner(self, etas: Sequence[Array], row: Row) -> Array:
        values, distance = self._distance(etas, row)
        kernel = self._shape(values["nu"]) * scaled_log1p(values["nu"], distance)
        return jnp.where(row["used"], -kernel / 2, 0.0)

    def _precision(self, etas: Sequence[Array], row: Row) -> Array:
        """A row's precision at the mode, w / sigma^2."""
        values, distance = self._distance(etas, row)
        mode = self._shape(values["nu"]) / (1 + values["nu"] * distance)
        return jnp.where(row["used"], mode * jnp.exp(-2 * values["sigma"]), 0.0)

    def _row_rest(self, etas: Sequence[Array], row: Row) -> Array:
        """What a row's term of the objective has beyond its term of f."""
        values, distance = self._distance(etas, row)
        tail, (log_scale, _, corrected, _) = values["nu"], self.variant
        rest = log_gamma_half_ratio(2 * tail) - HALF_LOG_2PI - values["sigma"]
        rest += 0.0 if log_scale else -tail * scaled_log1p(tail, distance)
        rest += 0.0 if corrected else laplace_error(tail, log_scale)
        return jnp.where(row["used"], rest, 0.0)

    def inner(self, u: Array, x: Array, work: RowBlock) -> Array:
        return self._sum(self._row_inner, u, x, work) + logdet(self._spread(u)) / 2

    def adjustment(self, u: Array, x: Array, work: RowBlock) -> Array:
        observed = self.variant.curvature == "observed"
        log_q = (self._observed_q if observed else self._expected_q)(u, x, work)
        return self._sum(self._row_rest, u, x, work) + self.volume(log_q - jnp.sum(self.integrated))

    def _observed_q(self, u: Array, x: Array, work: RowBlock) -> Array:
        """log|2Q / a|. The joint curvature in w, beta and C has one determinant, whichever of them
        is eliminated first; and at fixed w that in beta and C is 2^-p |C|^-(p + 2)."""
        curvature = self.inner_expansion(u, x, work).information["observed"]
        count = jnp.sum(self.integrated)
        log_curvature = logdet(restrict(curvature, self._free))
        return log_curvature + (count + 2) * logdet(self._spread(u)) + count * math.log(2)

    def _expected_q(self, u: Array, x: Array, work: RowBlock) -> Array:
        """log|2Q / a| for 2Q = diag(a - 2h) + H o H, with H the hat matrix and h its diagonal."""
        (inverse, spread), count = inverse_and_logdet(self._spread(u)), self.carried

        def one(block: RowBlock) -> tuple[Array, Array]:
            etas, products = self._etas(u, x, block), self._products(block)
            precision = self._precision(etas, block.rows)
            tail = self._distance(etas, block.rows)[0]["nu"]
            leverage, share = precision * etas[-1], tail / self._shape(tail)
            alone = leverage > _ALONE
            diagonal = 1 - share * leverage * jnp.where(alone, 2 - leverage, 2.0)
            # With a > 1, Q is positive definite even where this diagonal is not.
            diagonal = jnp.where((diagonal > 0) | (share < 1), diagonal, jnp.nan)
            weight = jnp.where(alone, 0.0, share * precision**2 / diagonal)
            return jnp.sum(jnp.log(jnp.abs(diagonal))), rowwise.moment(weight, products, products)

        diagonal, moments = rowwise.over_blocks(one, work)
        i, j = np.tril_indices(count)
        paired = inverse[i][:, i] * inverse[j][:, j] + inverse[i][:, j] * inverse[j][:, i]
        prior = -(count + 1) * spread - (len(i) - count) * math.log(2)
        return diagonal + log_abs_det(paired / 2 + moments) - prior

    # C as the coefficients of one more predictor

    @property
    def _free(self) -> Array:
        i, j = np.tril_indices(self.carried)
        integrated = jnp.asarray(self.integrated)
        return jnp.concatenate([integrated, integrated[i] & integrated[j]])

    def _spread(self, u: Array) -> Array:
        return restrict(u[self.carried + triangle(self.carried)], self.integrated)

    def _products(self, block: RowBlock, doubled: bool = False) -> Array:
        """The products of each pair of integrated columns; if `doubled`, the design of x'Cx."""
        (i, j), design = np.tril_indices(self.carried), block.designs[0] * self.integrated[:, None]
        return design[i] * design[j] * np.where(doubled & (i != j), 2.0, 1.0)[:, None]

    def _etas(self, u: Array, x: Array, block: RowBlock) -> list[Array]:
        etas = self.etas(self.placed(u[: self.carried], x), block)
        return [*etas, u[self.carried :] @ self._products(block, doubled=True)]

    def _sum(self, function: rowwise.RowFunction, u: Array, x: Array, work: RowBlock) -> Array:
        def one(block: RowBlock) -> Array:
            return jnp.sum(rowwise.per_row(function, self._etas(u, x, block), block.rows))

        return rowwise.over_blocks(one, work)

    def inner_expansion(self, u: Array, x: Array, work: RowBlock) -> Expansion:
        count, last = self.carried, len(self.predictors)

        def one(block: RowBlock) -> Expansion:
            designs = block.designs[0], self._products(block, doubled=True)
            layout = rowwise.Designs(designs, (slice(0, count), slice(count, len(u))))
            etas = self._etas(u, x, block)
            value, first, second = rowwise.derivatives(self._row_inner, etas, block.rows, [0, last])
            second = {(j // last, k // last): each for (j, k), each in second.items()}
            gradient = layout.gradient({0: first[0], 1: first[last]})
            return Expansion(jnp.sum(value), gradient, {"observed": -layout.matrix(second)})

        value, gradient, information, _ = rowwise.over_blocks(one, work)
        places = np.eye(len(u))[:, count + triangle(count)]
        log_c = rowwise.GramLogdet.of(self._spread(u), self.integrated)
        return Expansion(
            value + log_c.value / 2,
            gradient + jnp.sum(places * log_c.slope[None], axis=(1, 2)) / 2,
            {"observed": information["observed"] - log_c.curvature(jnp.asarray(places)) / 2},
        )

    def inner_limits(self, work: RowBlock) -> Limits:
        return inner_limits(self._free, np.inf)

    def inner_start(self, x: Array, work: RowBlock) -> Array:
        gram = self.gram(lambda etas, row: self._precision([*etas, jnp.zeros(())], row), x, work)
        spread = free_inverse(gram, self.integrated)
        return jnp.concatenate([x[: self.carried], spread[np.tril_indices(self.carried)]])

    @property
    def footprint(self) -> int:
        return 4 * self.carried**4

    # The coefficients, once the rest is estimated

    def row_location(self, etas: Sequence[Array], row: Row) -> Array:
        """A row's term of what beta maximises: l, or Taylor's (6.1.26) less a constant."""
        if self.variant.coef == "ml":
            return self.row_loglik(etas, row)
        values = self.arguments(etas, row)
        square, tail = squared_distance(row["y"], values), values["nu"]
        return -(row["mode"] ** 2) * square * (2 + tail * square) / (4 * (1 - tail))

    def solution(self, work: RowBlock, maximise: Maximiser) -> Solution:
        require_double("Partial Laplace")
        end: Solution = maximise(self, work)
        x, status = call_or_trace(PartialLaplace._relocated, self, work, end.x, end.status)
        return end._replace(x=x, status=status)

    def _relocated(self, work: RowBlock, x: Array, status: Array) -> tuple[Array, Array]:
        """`x` with the coefficients that maximise `row_location`, and the resulting status."""
        if self.variant.coef != "ml":
            u = self.mode(x, work)

            def mode(block: RowBlock) -> Array:
                etas = self._etas(u, x, block)
                log_sigma = self.arguments(etas[:-1], block.rows)["sigma"]
                return self._precision(etas, block.rows) * jnp.exp(2 * log_sigma)

            work = work._replace(rows={**work.rows, "mode": rowwise.each_block(mode, work)})
        start, limits = x[: self.carried], super().inner_limits(work)
        coefficients = inner_maximum(_Location(self), (x, work), start, limits)
        lost = jnp.isnan(coefficients[0])
        status = jnp.where(lost & is_converged(status), Status.STALLED, status)
        return self.placed(jnp.where(lost, start, coefficients), x), status

    def for_errors(self, x: Array, work: RowBlock, observed: Array) -> Array:
        return self.with_expected_location(x, work, observed)

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        if not is_converged(optimum.status):
            return super().trouble(optimum, params, data)
        with jax.enable_x64(True):
            log_sigma = self.predictors[1].link.inverse(self.row_etas(params, data, np)[1])
        ratio = np.exp(np.ptp(np.asarray(log_sigma) - np.log(data.get("weights", 1.0)) / 2))
        if ratio <= _WIDEST_SIGMAS:
            return None
        return (
            f"sigma differs between rows by a factor of {ratio:.0e}, at which rounding error "
            'disturbs the partial-Laplace objective. Use method="reml".'
        )

    def _without_peak(self, has_nu: bool) -> str:
        return (
            "The search found no maximum of the partial-Laplace objective. It runs out of digits "
            'where sigma differs between rows by a factor of some thousands. Use method="reml".'
        )


class _Location(Pytree):
    """The sum of `row_location`, as an objective in beta. Its `work` is x and the rows."""

    model: PartialLaplace

    def value(self, x: Array, work: Any) -> Array:
        return self.expand(x, work, ()).value

    def expand(self, x: Array, work: Any, kinds: tuple[str, ...]) -> Expansion:
        model = self.model
        return model.location_expansion(model.row_location, model.placed(x, work[0]), work[1])
