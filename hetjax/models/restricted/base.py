"""Base classes for the restricted likelihoods (REML and its relatives) of a regression."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.capabilities import Advice
from hetjax.engine.derivatives import rowwise
from hetjax.engine.derivatives.inner_maximum import Nested, inner_limits
from hetjax.engine.linalg.symmetric import free_inverse, matmul
from hetjax.engine.objective import Expansion, Objective
from hetjax.engine.runtime.padding import pad_zeros
from hetjax.engine.solvers.newton import Limits
from hetjax.engine.status import Status
from hetjax.families.normal import HALF_LOG_2PI
from hetjax.interfaces.rows import RowBlock
from hetjax.models.regression.likelihood import Regression
from hetjax.models.regression.starts import location_start

_AT_ONCE_UP_TO = 20_000


class Restricted(Regression):
    """A regression whose location coefficients are integrated out, exactly or nearly.

    Attributes:
        integrated: The columns of X that count in p and in the determinant. One whose
            coefficient the user fixed is an offset, and does not.
    """

    integrated: Any

    restricted = True

    def generic(self, data: Any) -> tuple[Objective, np.ndarray]:
        model: Any
        model, places = super().generic(data)
        width = model.parts[0].stop
        return replace(model, integrated=pad_zeros(self.integrated, (width,))), places

    def degrees_of_freedom(self, data: Any) -> np.ndarray:
        """n - p for the location, if a scale is estimated: exact for a constant normal scale."""
        df = super().degrees_of_freedom(data)
        scaled = self.density.scale is not None
        if scaled and not self.space.held[self.space.leaf("scale_coef")[1]].all():
            df[self.parts[0]] = len(data["y"]) - np.sum(self.integrated)
        return df

    def gram(self, weights: rowwise.RowFunction, x: Array, work: RowBlock) -> Array:
        """X' M X for the whitened design, where `weights(etas, rows)` is the diagonal of M."""

        def one(block: RowBlock) -> Array:
            design = block.for_products()
            return rowwise.moment(weights(tuple(self.etas(x, block)), block.rows), design, design)

        return rowwise.over_blocks(one, work)

    def volume(self, whitened_logdet: Array) -> Array:
        """p/2 log(2 pi) - 1/2 log|X' M X|, given that log-determinant for the whitened design."""
        units = self.space.leaf("coef")[0].log_volume(self.integrated)
        return jnp.sum(self.integrated) * HALF_LOG_2PI - units - whitened_logdet / 2


class AtMode(Nested, Restricted, Advice):
    """A restricted likelihood evaluated at an inner maximum, whose first entries are beta."""

    @property
    def carried(self) -> int:
        return len(self.integrated)

    @property
    def outer(self) -> np.ndarray:
        places = np.arange(self.space.size)
        return np.array([i for j in self.active[1:] for i in places[self.parts[j]]], int)

    def in_turn(self, work: RowBlock) -> bool:
        return work.rows["y"].size > _AT_ONCE_UP_TO

    def placed(self, coefficients: Array, x: Array) -> Array:
        return jnp.concatenate([coefficients, x[self.carried :]])

    def inner_limits(self, work: RowBlock) -> Limits:
        """The limits of an inner search over the location coefficients."""
        return inner_limits(self.integrated, self.reach(work)[: self.carried])

    def location_expansion(
        self, function: rowwise.RowFunction, x: Array, work: RowBlock
    ) -> Expansion:
        """The value, gradient and information of a sum over rows, in the location coefficients."""

        def one(block: RowBlock) -> Expansion:
            etas, design = self.etas(x, block), block.designs[0]
            value, first, second = rowwise.derivatives(function, etas, block.rows, [0])
            information = {"observed": -rowwise.moment(second[0, 0], design, design)}
            return Expansion(jnp.sum(value), rowwise.moment(first[0], design), information)

        return rowwise.over_blocks(one, work)

    def loglik(self, params: Any, data: Any) -> Array:
        """The restricted likelihood, which ignores `params["coef"]`."""
        work, count = self.prepare(data), self.carried
        x = self.space.coordinates(self.space.flatten({**params, "coef": jnp.zeros(count)}))
        start = location_start(*lax.stop_gradient((self, work, x)))
        start = jnp.where(self.integrated, start, self.space.start[:count])
        return self.profiled(self.placed(start, x), work)

    def at_mode(self, x: Array, work: RowBlock, kinds: tuple[str, ...]) -> tuple[Array, Expansion]:
        x, expansion = super().at_mode(x, work, kinds)
        if "expected" in kinds:
            expansion.information["expected"] = self._expected(x, work)
        return x, expansion

    def _expected(self, x: Array, work: RowBlock) -> Array:
        """The likelihood's own expected information, which differs by relative order p / n."""
        return self.regression.expand(x, work, ("expected",)).information["expected"]

    def with_expected_location(self, x: Array, work: RowBlock, observed: Array) -> Array:
        """Taylor's information: expected for the coefficients, and apart from it the `observed`
        information of the restricted likelihood."""
        beta = np.arange(len(x)) < self.carried
        inverse = free_inverse(observed, beta & ~self.space.held)
        rest = observed - matmul(observed, matmul(inverse, observed))
        expected = self._expected(x, work)
        return jnp.where(np.outer(beta, beta), expected, np.outer(~beta, ~beta) * rest)

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        if optimum.status not in (Status.STALLED, Status.ITERATION_LIMIT):
            return None
        if 1 < params.get("nu", np.inf) < 1.01:
            return (
                "This restricted likelihood has no interior maximum: it rises without limit as nu "
                'falls to 1. Hold nu with hj.StudentT(nu=...), or use method="reml".'
            )
        return self._without_peak("nu" in params)

    def _without_peak(self, has_nu: bool) -> str:
        remedy = 'method="modified_profile" with nu held, or ' * has_nu
        return (
            "The search found no maximum of the restricted likelihood. It spikes where a local "
            "maximum in the coefficients is about to vanish, as can happen with heavy tails and "
            f'few rows. Try other `start` values, or {remedy}method="ml".'
        )
