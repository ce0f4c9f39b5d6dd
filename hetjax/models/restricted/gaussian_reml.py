"""REML for the Gaussian location-scale model (Verbyla, 1993), with lme4's constant.

    l(beta, lambda) - 1/2 log|X' diag(1 / sigma^2) X| + p/2 log(2 pi)

The adjustment is free of beta, so maximising this over beta leaves the restricted likelihood of
lambda, and maximising over both gives REML with its generalised least squares estimate. The
solver therefore needs no inner solve, and a location coefficient has a profile too.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.derivatives import rowwise
from hetjax.engine.linalg.symmetric import free_inverse, logdet, restrict
from hetjax.engine.objective import Expansion, Objective
from hetjax.engine.runtime.padding import padded_size
from hetjax.interfaces.layout import Layout, Structure
from hetjax.interfaces.linear import Gaussian
from hetjax.interfaces.rows import Row, RowBlock
from hetjax.models.mixed.linear import LinearMixed
from hetjax.models.regression.likelihood import Regression
from hetjax.models.restricted.base import Restricted

_LOCATION, _SCALE = 0, 1
_BETA, _LAMBDA = (_LOCATION, _LOCATION), (_SCALE, _SCALE)
_SHARED_UP_TO = 2**26
"""The multiplications in the determinant's derivatives that an ML fit will spend to share code."""


class _GaussianRegression(Regression, Gaussian):
    def as_linear(self, data: Any, layout: Layout | None = None) -> LinearMixed:
        layout, scale = layout or Layout.of(Structure(len(data["y"]))), data["X_scale"]
        return LinearMixed(
            self.space,
            tuple(factor.name for factor in layout.structure.factors),
            layout,
            getattr(self, "integrated", None),
            self.predictors[_SCALE].link,
            scale.shape[1] == 1 and not np.ptp(scale) and "variances" not in data,
            layout.whitening is not None and "weights" in data,
        )


class GaussianREML(Restricted, _GaussianRegression):
    """The restricted log-likelihood of the Gaussian location-scale model."""

    def _precision(self, etas: Sequence[Array], row: Row) -> Array:
        return jnp.where(row["used"], jnp.exp(-2 * self.arguments(etas, row)["sigma"]), 0.0)

    def value(self, x: Array, work: RowBlock) -> Array:
        gram = restrict(self.gram(self._precision, x, work), self.integrated)
        return jnp.sum(self.terms(x, work)) + self.volume(logdet(gram))

    def loglik(self, params: Any, data: Any) -> Array:
        """The restricted likelihood, which ignores `params["coef"]`."""
        work, part = self.prepare(data), self.parts[_LOCATION]
        flat = self.space.flatten({**params, "coef": jnp.zeros(len(self.integrated))})
        x = self.space.coordinates(flat)
        x = x.at[part].set(jnp.where(self.integrated, 0.0, self.space.start[part]))
        # The likelihood is quadratic in beta, so one Newton step from anywhere reaches its peak.
        slope = jax.grad(lambda x: jnp.sum(self.terms(x, work)))(x)[part]
        step = free_inverse(self.gram(self._precision, x, work), self.integrated) @ slope
        return self.value(x.at[part].add(step), work)

    # Derivatives: to first order the determinant is one more term in each row.

    def _with_pull(self, determinant: rowwise.GramLogdet, block: RowBlock) -> RowBlock:
        """The rows with their "pull": the slope of -1/2 log|X'WX| in each one's precision."""
        pull = -rowwise.quadratic(determinant.slope, block.for_products()) / 2
        return block._replace(rows={**block.rows, "pull": pull})

    def _adjusted_row(self, etas: Sequence[Array], row: Row) -> Array:
        return self.row_loglik(etas, row) + row["pull"] * self._precision(etas, row)

    def _expected_pull(self, etas: Sequence[Array], row: Row) -> Array:
        """The determinant's share of expected information, in one row.

        Replacing yy' by its expectation comes to the determinant's second derivative along a
        path on which the variances are linear.
        """
        log_variance = rowwise.along(lambda *at: 2 * self.arguments(*at)["sigma"], _SCALE)
        slope = log_variance(tuple(etas), row)[1]

        def on_path(t: tuple[Array, ...], row: Row) -> Array:
            return 1 / (1 + t[0] * slope)

        bend = rowwise.along(rowwise.along(on_path, 0), 0)((jnp.zeros(()),), row)[1][1]
        return row["pull"] * self._precision(etas, row) * bend

    def expand(self, x: Array, work: RowBlock, kinds: tuple[str, ...]) -> Expansion:
        determinant = rowwise.GramLogdet.of(self.gram(self._precision, x, work), self.integrated)

        def one(block: RowBlock) -> tuple[Array, Array, dict[str, Array], Array]:
            row = self._with_pull(determinant, block).rows
            layout, etas = (
                rowwise.Designs(block.designs, self.parts, block.sparse),
                self.etas(x, block),
            )
            _, first, second = rowwise.derivatives(self._adjusted_row, etas, row, self.active)
            # The location's own block is free of y, so both kinds of information share it.
            shared, information = -layout.matrix({_BETA: second.pop(_BETA)}), {}
            if "observed" in kinds:
                information["observed"] = shared - layout.matrix(second)
            if "expected" in kinds:
                pair = self.row_information(etas, row)[_LAMBDA]
                pair += rowwise.per_row(self._expected_pull, etas, row)
                information["expected"] = shared + layout.matrix({_LAMBDA: pair})
            change = rowwise.per_row(rowwise.along(self._precision, _SCALE), etas, block.rows)[1]
            location, scale = block.for_products(), block.designs[_SCALE]
            value = jnp.sum(rowwise.per_row(self.row_loglik, etas, block.rows))
            jacobian = rowwise.moment(change, scale, location, location)
            return value, layout.gradient(first), information, jacobian

        value, gradient, information, jacobian = rowwise.over_blocks(one, work)
        part = self.parts[_SCALE]
        bend = rowwise.placed(determinant.curvature(jacobian) / 2, part, part, len(x))
        sign = {"observed": 1, "expected": -1}
        return Expansion(
            value + self.volume(determinant.value),
            gradient,
            {kind: matrix + sign[kind] * bend for kind, matrix in information.items()},
            {"precision_slopes": jacobian},
        )

    def scores(self, x: Array, work: RowBlock) -> Array:
        determinant = rowwise.GramLogdet.of(self.gram(self._precision, x, work), self.integrated)
        work = jax.vmap(lambda block: self._with_pull(determinant, block))(work)
        return self.row_scores(self._adjusted_row, x, work)


class GaussianML(_GaussianRegression):
    """The Gaussian log-likelihood. It is `GaussianREML` with no coefficient integrated out, so a
    small single fit shares that compiled code."""

    def generic(self, data: Any) -> tuple[Objective, np.ndarray]:
        model: Any
        model, places = super().generic(data)
        p, q = (part.stop - part.start for part in model.parts)
        if p * p * q * padded_size(len(data["X"]), False) > _SHARED_UP_TO:
            return model, places
        return GaussianREML(model.space, model.density, model.predictors, np.zeros(p, bool)), places
