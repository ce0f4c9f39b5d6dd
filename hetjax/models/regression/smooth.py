"""A regression with penalised smooths in any of its predictors, for any family.

    l(b*) + log p(b* | v) - 1/2 log|H + P| + (number of b) / 2 log(2 pi)

This is Laplace's method over the coefficients b, whose prior p has the precision P. They are at
their mode b*, where the log-likelihood l has the curvature H (Wood, Pya and Säfken, 2016).
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.capabilities import Advice
from hetjax.engine.derivatives import rowwise
from hetjax.engine.derivatives.inner_maximum import Inner, Nested, inner_limits, inner_search
from hetjax.engine.linalg.symmetric import logdet, restrict
from hetjax.engine.objective import Expansion
from hetjax.engine.parameters import penalties
from hetjax.engine.solvers.newton import Limits
from hetjax.engine.status import Status
from hetjax.errors import listing
from hetjax.families.normal import HALF_LOG_2PI
from hetjax.interfaces.rows import RowBlock
from hetjax.models.regression.likelihood import Regression

_AT_ONCE_UP_TO = 20_000


class SmoothRegression(Nested, Regression, Advice):
    """The Laplace approximation above.

    Attributes:
        integrated: Which of the first coordinates count in the determinant. Under ML only the
            penalised ones do, though the others too are at b*.
    """

    integrated: Any

    informations = ("observed",)
    expected_route = None

    @property
    def restricted(self) -> bool:
        return penalties.is_restricted(self.space, self.integrated)

    @property
    def unprofiled(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.predictors[j].key for j in self._inner) * self.restricted

    # The inner maximum

    @property
    def carried(self) -> int:
        return len(self.integrated)

    @property
    def _is_inner(self) -> np.ndarray:
        return penalties.fitted_with_smooths(self.space)

    @property
    def _inner(self) -> list[int]:
        """The predictors whose coefficients are b."""
        return [j for j, part in enumerate(self.parts) if self._is_inner[part].any()]

    @property
    def outer(self) -> np.ndarray:
        moving = ~self._is_inner
        for predictor, part in zip(self.predictors, self.parts, strict=True):
            moving[part] &= not predictor.constant
        return np.flatnonzero(moving)

    def _placed(self, u: Array, x: Array) -> Array:
        count = self.carried
        return jnp.concatenate([jnp.where(self._is_inner[:count], u, x[:count]), x[count:]])

    def inner(self, u: Array, x: Array, work: RowBlock) -> Array:
        x = self._placed(u, x)
        return self.regression.value(x, work) + penalties.log_prior(self.space, x)

    def _gram(self, second: rowwise.Pairs, block: RowBlock) -> Array:
        """H for some rows, from their `second` derivatives."""
        matrix = rowwise.Designs(block.designs, self.parts).matrix(second)
        return -matrix[: self.carried, : self.carried]

    def _penalty(self, x: Array) -> Array:
        return jnp.diag(penalties.precisions(self.space, x)[: self.carried])

    def inner_expansion(self, u: Array, x: Array, work: RowBlock) -> Expansion:
        x, count = self._placed(u, x), self.carried

        def one(block: RowBlock) -> tuple[Array, Array, Array]:
            etas, layout = self.etas(x, block), rowwise.Designs(block.designs, self.parts)
            value, first, second = rowwise.derivatives(
                self.row_loglik, etas, block.rows, self._inner
            )
            return jnp.sum(value), layout.gradient(first)[:count], self._gram(second, block)

        value, gradient, gram = rowwise.over_blocks(one, work)
        prior, slope = jax.value_and_grad(penalties.log_prior, 1)(self.space, x)
        curvature, predictor = gram + self._penalty(x), np.zeros(len(x))
        for j, part in enumerate(self.parts):
            predictor[part] = j
        # It is mostly the terms between predictors that make it indefinite.
        within = np.equal.outer(predictor[:count], predictor[:count])
        information = {"observed": curvature, "safer": curvature * within}
        return Expansion(value + prior, gradient + slope[:count], information)

    def inner_limits(self, work: RowBlock) -> Limits:
        free = (self._is_inner & ~self.space.held)[: self.carried]
        return inner_limits(free, self.reach(work)[: self.carried])

    def in_turn(self, work: RowBlock) -> bool:
        return work.rows["y"].size > _AT_ONCE_UP_TO

    # The determinant

    @property
    def _volume(self) -> Array:
        """The constant of Laplace's method, for a flat prior on coefficients, not coordinates."""
        keys = (self.predictors[j].key for j in self._inner)
        units = sum(c.log_volume(self.integrated[at]) for c, at in map(self.space.leaf, keys))
        return jnp.sum(self.integrated) * HALF_LOG_2PI - units

    def adjustment(self, u: Array, x: Array, work: RowBlock) -> Array:
        curvature = self.inner_expansion(u, x, work).information["observed"]
        return self._volume - logdet(restrict(curvature, self.integrated)) / 2

    def _second(self, etas: Sequence[Array], block: RowBlock) -> rowwise.Pairs:
        return rowwise.derivatives(self.row_loglik, etas, block.rows, self._inner)[2]

    def expanded_adjustment(
        self, u: Array, x: Array, work: RowBlock, curvature: Array
    ) -> tuple[Callable[[Array, Array], Array], Callable[[Array, Array], Array]]:
        """To first order the determinant is one more term in each row. The rest needs only the
        change in H + P along each direction, so no derivative passes through a cross-product."""
        determinant, here = rowwise.GramLogdet.of(curvature, self.integrated), self._placed(u, x)
        slope, parts = determinant.slope, self.parts

        def pulls(designs: tuple[Array, ...]) -> rowwise.Pairs:
            return {
                (j, k): jnp.sum((slope[parts[j], parts[k]] @ designs[k]) * designs[j], 0)
                * (1 + (j < k))
                for j in self._inner
                for k in self._inner
                if j <= k
            }

        pull = lax.map(pulls, work.designs) if self.in_turn(work) else jax.vmap(pulls)(work.designs)

        def linear(u: Array, x: Array) -> Array:
            def one(block: RowBlock, pull: rowwise.Pairs) -> Array:
                second = self._second(self.etas(x, block), block)
                return jnp.asarray(sum(jnp.sum(second[pair] * pull[pair]) for pair in pull))

            x = self._placed(u, x)
            trace = jnp.sum(slope * self._penalty(x)) - jnp.sum(jax.vmap(one)(work, pull))
            return self._volume - (determinant.value + trace - jnp.sum(slope * curvature)) / 2

        def rest(in_u: Array, in_x: Array) -> Array:
            steps = jax.vmap(self._placed)(in_u, in_x)

            def along(function: Callable[[Array], Array]) -> Array:
                return jax.vmap(lambda step: jax.jvp(function, (here,), (step,))[1])(steps)

            def one(block: RowBlock) -> Array:
                return along(lambda x: self._gram(self._second(self.etas(x, block), block), block))

            return determinant.curvature(rowwise.over_blocks(one, work) + along(self._penalty)) / 2

        return linear, rest

    def loglik(self, params: Any, data: Any) -> Array:
        """The coefficients in `params` only start the search for their mode."""
        x = self.space.coordinates(self.space.flatten(params))
        return self.profiled(x, self.prepare(data))

    def separated(self, x: Array, work: RowBlock) -> Array | None:
        if not self.density.discrete:
            return None
        # Judged where the inner search ends, at a maximum or not.
        end = inner_search(Inner(self), (x, work), x[: self.carried], self.inner_limits(work))
        return super().separated(self._placed(end.x, x), work)

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        if optimum.status == Status.SEPARATION:
            return (
                "The data are separated: the terms can predict some rows perfectly, so the curves "
                "have no finite estimate. Look for a level or a range with one outcome only."
            )
        others = [self.density.names[j] for j in self._inner if j]
        lost = optimum.status in (Status.STALLED, Status.ITERATION_LIMIT, Status.NOT_FINITE)
        if not (others and lost):
            return None
        return (
            f"The search found no maximum. The data may say too little about {listing(others)} for "
            "a smooth, or drive it to an end of its range in some rows. Try it as a constant or a "
            "line first, or with a smaller k."
        )
