"""The modified profile likelihood (Taylor 2005, section 6.2), at the beta that maximises l:

    l(beta, theta) - 1/2 log|X' diag(m) X| + p/2 log(2 pi).

With the observed curvature for m this is Laplace's method over beta, which is REML for any family.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import AdjustedErrors
from hetjax.engine.derivatives import rowwise
from hetjax.engine.derivatives.inner_maximum import Inner, inner_search
from hetjax.engine.linalg.symmetric import free_inverse, logdet, restrict
from hetjax.engine.objective import Expansion
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.pytree import static
from hetjax.families.normal import squared_distance
from hetjax.interfaces.rows import RowBlock
from hetjax.models.restricted.base import AtMode

CURVATURES = ("weighted", "observed", "expected")


class ModifiedProfile(AtMode, AdjustedErrors):
    """The modified profile log-likelihood.

    Attributes:
        curvature: What m is: "observed" or "expected" information about a row's location; or, for
            the t, "weighted": (nu - 1) / (nu + u) / sigma^2, for a squared scaled residual u.
        taylor: Whether the coefficients' errors are from their expected information.
        apart: Whether a profile holds a coefficient. That moves l, and leaves the determinant.
    """

    curvature: str = static()
    taylor: bool = static()
    apart: bool = static(default=False)

    def inner(self, u: Array, x: Array, work: RowBlock) -> Array:
        return self.regression.value(self.placed(u, x), work)

    def inner_expansion(self, u: Array, x: Array, work: RowBlock) -> Expansion:
        return self.location_expansion(self.row_loglik, self.placed(u, x), work)

    def adjustment(self, u: Array, x: Array, work: RowBlock) -> Array:
        gram = self.gram(self._weights, self.placed(u, x), work)
        return self.volume(logdet(restrict(gram, self.integrated)))

    def _weights(self, etas: Sequence[Array], row: Any) -> Array:
        if self.curvature == "observed":
            return -rowwise.derivatives(self.row_loglik, etas, row, [0])[2][0, 0]
        if self.curvature == "expected":
            return self.row_information(etas, row, [0])[0, 0]
        values = self.arguments(etas, row)
        mode = (1 - values["nu"]) / (1 + values["nu"] * squared_distance(row["y"], values))
        return jnp.where(row["used"], mode * jnp.exp(-2 * values["sigma"]), 0.0)

    @property
    def informations(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("expected", "observed") if self.taylor else AtMode.informations

    def with_space(self, space: Space) -> Self:
        apart = bool(np.any(space.held[: self.carried] & self.integrated))
        return replace(self, space=space, apart=apart)

    def expand_for_step(
        self, x: Array, work: RowBlock, kinds: tuple[str, ...]
    ) -> tuple[Array, Expansion]:
        return (x, self.expand(x, work, kinds)) if self.apart else self.at_mode(x, work, kinds)

    def expand(self, x: Array, work: RowBlock, kinds: tuple[str, ...]) -> Expansion:
        peak, expansion = self.at_mode(x, work, kinds)
        here, there = (self.regression.expand(at, work, kinds) for at in (x, peak))
        return jax.tree.map(lambda a, b, c: a + (b - c), expansion, here, there)

    def for_errors(self, x: Array, work: RowBlock, observed: Array) -> Array:
        return self.with_expected_location(x, work, observed) if self.taylor else observed

    def scores(self, x: Array, work: RowBlock) -> Array:
        """To first order the determinant is one more term in each row, which follows beta*."""
        gram = rowwise.GramLogdet.of(self.gram(self._weights, x, work), self.integrated)

        def pulled(x: Array, block: RowBlock) -> Array:
            weights = self._weights(self.etas(x, block), block.rows)
            return -weights * rowwise.quadratic(gram.slope, block.designs[0]) / 2

        is_coef, count = np.arange(len(x)) < self.carried, len(x)
        shares = jax.jacfwd(lambda x: jax.vmap(pulled, (None, 0))(x, work))(x).reshape(-1, count)
        observed = self.regression.expand(x, work, ("observed",)).information["observed"]
        tangent = np.eye(count) - free_inverse(observed, is_coef & ~self.space.held) @ observed
        return self.regression.scores(x, work) + shares @ tangent

    def separated(self, x: Array, work: RowBlock) -> Array | None:
        if not self.density.discrete:
            return None
        # Judged where the inner search ends, at a maximum or not.
        end = inner_search(Inner(self), (x, work), x[: self.carried], self.inner_limits(work))
        return super().separated(self.placed(end.x, x), work)
