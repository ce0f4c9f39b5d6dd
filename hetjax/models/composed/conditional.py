"""The rows of a formula model given its random effects, one term a row.

This is the plainest way to write any formula model. Nonlinear and joint models are built on it.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.crossproducts import take
from hetjax.engine.covariance.correlation import Whitening
from hetjax.engine.derivatives import rowwise
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.families.density import Values
from hetjax.families.normal import HALF_LOG_2PI
from hetjax.interfaces.random_effects import normals
from hetjax.interfaces.rows import Predictor, RowModel
from hetjax.models.composed.curve import Curve


class Conditional(Pytree):
    """Its methods take the `space` of the model's parameters, and their coordinates `x`. `effects`
    are an array for each factor, with a row for each level.

    Attributes:
        row: The family, with a link for each of its parameters.
        linear: The linear predictors: the family's own, or with those of the `curve` in place of
            the first.
        following: Functions of the mean that enter the scale's predictor, each times a design
            "X_fitted <j>". Their coefficients come after the scale's own.
        factors: The names of the grouping factors.
        targets: For each factor, the linear predictor that each of its effects enters.
        codes: For each factor, each row's level.
        order: The rows sorted by series and time, if there is a `whitening`.
    """

    row: RowModel
    linear: tuple[Predictor, ...] = static()
    curve: Curve | None = static()
    following: tuple[Curve, ...] = static()
    factors: tuple[str, ...] = static()
    targets: tuple[tuple[int, ...], ...] = static()
    codes: tuple[Any, ...]
    order: Any
    whitening: Whitening | None

    @property
    def in_mean(self) -> int:
        """How many of the `linear` predictors make the family's first parameter."""
        return len(self.curve.parameters) if self.curve else 1

    @property
    def every(self) -> tuple[Predictor, ...]:
        """The `linear` predictors, and then what each of the `following` is multiplied by."""
        scale = [each for each in self.linear if each.design == "X_scale"]
        return *self.linear, *(
            scale[0]._replace(design=f"X_fitted {j}") for j in range(len(self.following))
        )

    def prepare(self, space: Space, data: Any) -> dict[str, Any]:
        """The data with whitened designs, and under "row" what a row's density takes."""
        work = {key: jnp.asarray(array) for key, array in data.items() if key != "sigma_min"}
        work["row"], taken = self.row.row_data(work), dict[str, int]()  # type: ignore[assignment]
        for key, design, *_ in (each for each in self.every if each.design):
            first, own = taken.get(key, 0), work[str(design)]
            taken[key] = first + own.shape[1]
            work[str(design)] = own @ space.leaf(key)[0].basis[first : taken[key]]
        return work

    def by_row(self, effects: Sequence[Array]) -> list[Array]:
        """Each factor's effects, with a column for each row."""
        return [take(each.T, codes) for each, codes in zip(effects, self.codes, strict=True)]

    def predictors(self, space: Space, x: Array, work: Any, by_row: Sequence[Array]) -> list[Array]:
        """`every` predictor of every row. With nothing `by_row`, the effects are zero."""
        etas = []
        for j, predictor in enumerate(self.every):
            own = x[predictor.part(space)]
            design = work[predictor.design] if predictor.design else np.ones((len(work["X"]), 1))
            eta = jnp.sum(design * own[None], axis=1)
            etas.append(
                eta + work["effects"][:, j] if "effects" in work and j < len(self.linear) else eta
            )
        for name, targets, effects in zip(self.factors, self.targets, by_row, strict=False):
            for column, j in enumerate(targets):
                etas[j] += work[f"Z_{name}"][:, column] * effects[column]
        return etas

    def on_link(self, mean: Array) -> Array:
        """The family's first predictor, from its natural value. A mean of exactly zero, or a
        probability of one, is moved just inside its range."""
        link, parameter = self.row.predictors[0].link, self.row.density.parameters[0]
        if link.name != "identity":
            mean = jnp.where(mean == 0, jnp.finfo(mean.dtype).tiny ** 0.2, mean)
        if link.name not in ("identity", "log"):
            mean = jnp.where(mean == 1, 1 - jnp.finfo(mean.dtype).eps, mean)
        return link.forward(parameter.argument(mean))

    def mean(self, predictors: list[Array], work: Any) -> tuple[Array, Array]:
        """The family's first parameter, and its predictor."""
        if self.curve is not None:
            return (mean := self.curve(predictors[: self.in_mean], work)), self.on_link(mean)
        eta, parameter = predictors[0] + work.get("offset", 0.0), self.row.density.parameters[0]
        return parameter.natural(self.row.predictors[0].link.inverse(eta)), eta

    def etas(self, predictors: list[Array], work: Any) -> list[Array]:
        """The predictor of each of the family's parameters, from `every` one."""
        mean, first = self.mean(predictors, work)
        etas = [first, *predictors[self.in_mean : len(self.linear)]]
        for function, slope in zip(self.following, predictors[len(self.linear) :], strict=True):
            etas[self.row.density.names.index("sigma")] += slope * function([mean], work)
        return etas

    def _etas(self, space: Space, x: Array, work: Any, effects: Sequence[Array]) -> list[Array]:
        return self.etas(self.predictors(space, x, work, self.by_row(effects)), work)

    def _whitening(self, space: Space, x: Array, values: Values, used: Array) -> Whitening:
        assert self.whitening is not None
        variance = jnp.exp(2 * values["sigma"])[self.order]
        return self.whitening.skipping(used).at(self.whitening.arguments(space, x), variance)

    def terms(self, space: Space, x: Array, work: Any, effects: Sequence[Array]) -> Array:
        """Each row's log-density, given those before it in any series."""
        etas, row = self._etas(space, x, work, effects), work["row"]
        if self.whitening is None:
            return rowwise.per_row(self.row.row_loglik, etas, row)
        values, used = self.row.arguments(etas, row), row["used"][self.order]
        whitening = self._whitening(space, x, values, used)
        white = whitening.whiten(jnp.where(used, (row["y"] - values["mu"])[self.order], 0.0)[None])
        terms = -(white[0] ** 2 + whitening.log_variances()) / 2 - HALF_LOG_2PI
        return jnp.where(used, terms, 0.0)[jnp.argsort(self.order)]

    def simulate(self, key: Array, space: Space, x: Array, data: Any, effects: Any) -> Array:
        """A new response."""
        work = self.prepare(space, data)
        values = self.row.arguments(self._etas(space, x, work, effects), work["row"])
        if self.whitening is None:
            return self.row.density.draw(key, values)
        whitening = self._whitening(space, x, values, jnp.ones(len(self.order), bool))
        errors = whitening.colour(normals(key, len(self.order))[None])[0]
        return values["mu"] + errors[jnp.argsort(self.order)]
