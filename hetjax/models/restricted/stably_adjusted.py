"""The stably adjusted profile likelihood of the t (Taylor 2005, sections 5.2.4 and 8.3).

It works in (beta, delta, nu), where delta is the scale's coefficients less log(nu / (nu + 1))
in log sigma, which makes the three orthogonal. For one of them, theta, with the others profiled,

    l + 1/2 log|I| - 1/2 log|J| - 1/2 (theta - theta_ML)' d log|I| / d theta,

where I and J are the others' expected and observed information, and the derivative is at the ML
fit. The objectives for delta and for nu are maximised apart, each uphill from that fit. The
adjustment for beta is zero.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import Advice, Maximiser, Staged
from hetjax.engine.derivatives.inner_maximum import Nested, inner_limits
from hetjax.engine.linalg.symmetric import diagonal, free_inverse, logdet, matmul, restrict
from hetjax.engine.objective import Expansion, Objective, plain_expansion
from hetjax.engine.runtime.compiled import call_or_trace
from hetjax.engine.runtime.control_flow import scan, select
from hetjax.engine.runtime.precision import require_double
from hetjax.engine.solvers.estimate import Settings, maximum
from hetjax.engine.solvers.newton import Limits, Solution
from hetjax.engine.status import Status
from hetjax.interfaces.rows import RowBlock
from hetjax.models.regression.likelihood import Regression

_BUDGET = 60
"""A maximum near the ML fit takes far fewer steps, and a search with none can go on for ever."""


class Stages(NamedTuple):
    """The three fits: for beta, for delta and for nu.

    Attributes:
        values: Their estimates as flat values, with delta in the place of the scale's coefficients.
        se: Their standard errors.
        objective: Each one's maximum.
        status: How each search ended.
    """

    values: Any
    se: Any
    objective: Any
    status: Any


class _Work(NamedTuple):
    """The rows, and the change in the model's coordinates that comes nearest to adding one to
    every row's scale predictor."""

    rows: RowBlock
    level: Array


def _to_model(model: Regression, z: Array, work: _Work, sign: int = 1) -> Array:
    """The model's coordinates from the orthogonal ones `z`; with a `sign` of -1, the reverse."""
    tail = z[model.parts[2].start]
    return z + work.level * model.predictors[1].link.forward(-sign * jnp.log1p(tail))


def _orthogonalised(model: Regression, rows: RowBlock, x: Array) -> tuple[Array, _Work]:
    """`x` in orthogonal coordinates, and the work that defines those."""
    design, used, part = rows.designs[1], rows.rows["used"].astype(float), model.parts[1]
    gram = jnp.einsum("bin,bn,bjn->ij", design, used, design)
    level = free_inverse(gram, ~model.space.held[part]) @ jnp.einsum("bin,bn->i", design, used)
    work = _Work(rows, jnp.zeros(model.space.size).at[part].set(level))
    return _to_model(model, x, work, -1), work


def _expected(model: Regression, z: Array, work: _Work) -> Array:
    """Expected information in orthogonal coordinates."""
    jacobian = jax.jacfwd(partial(_to_model, model))(z, work)
    information = model.expected(_to_model(model, z, work), work.rows)
    return matmul(jacobian.T, matmul(information, jacobian))


def _others_and_slope(model: Regression, anchor: Array, mask: Array, work: _Work) -> Any:
    others = ~(mask | model.space.held)
    slope = jax.grad(lambda z: logdet(restrict(_expected(model, z, work), others)))(anchor)
    return others, jnp.where(mask, slope, 0.0)


class _BlockObjective(Nested):
    """The objective for one block, in orthogonal coordinates.

    Attributes:
        model: The likelihood.
        others: The coordinates that are profiled.
        anchor: The ML fit.
        slope: The derivative of log|I| there, in theta.
    """

    model: Regression
    others: Array
    anchor: Array
    slope: Array

    @classmethod
    def of(cls, model: Regression, anchor: Array, mask: Array, work: _Work) -> "_BlockObjective":
        """The objective for the block of the coordinates `mask`."""
        others, slope = call_or_trace(_others_and_slope, model, anchor, mask, work)
        return cls(replace(model.space, start=anchor), model, others, anchor, slope)

    @property
    def carried(self) -> int:
        return self.space.size

    @property
    def outer(self) -> np.ndarray:
        return np.arange(self.model.parts[1].start, self.space.size)

    def _joined(self, u: Array, x: Array) -> Array:
        return jnp.where(self.others, u, x)

    def _loglik(self, z: Array, work: _Work) -> Array:
        return self.model.value(_to_model(self.model, z, work), work.rows)

    def inner(self, u: Array, x: Array, work: _Work) -> Array:
        return self._loglik(self._joined(u, x), work)

    def inner_expansion(self, u: Array, x: Array, work: _Work) -> Expansion:
        return plain_expansion(partial(self._loglik, work=work), self._joined(u, x), ("observed",))

    def adjustment(self, u: Array, x: Array, work: _Work) -> Array:
        z, tail = self._joined(u, x), self.model.parts[2].start
        change = z - self.anchor
        if not self.model.predictors[2].constant:  # the adjustment is linear in nu, not 1 / nu
            change *= jnp.where(np.arange(len(z)) == tail, self.anchor[tail] / z[tail], 1.0)
        observed = restrict(self.inner_expansion(u, x, work).information["observed"], self.others)
        expected = restrict(_expected(self.model, z, work), self.others)
        return (logdet(expected) - logdet(observed) - self.slope @ change) / 2

    def inner_limits(self, work: _Work) -> Limits:
        lower = self.space.each(lambda constraint: constraint.lower)
        return inner_limits(self.others, self.model.reach(work.rows), lower)

    def reach(self, work: _Work) -> Array:
        return self.model.reach(work.rows) / 4

    def terms(self, x: Array, work: _Work) -> Array:
        return self.value(x, work)

    def loglik(self, params: Any, data: Any) -> Array:
        x = self.space.coordinates(self.space.flatten(params))
        z, work = _orthogonalised(self.model, self.model.prepare(data), x)
        return self.profiled(self._joined(self.anchor, z), work)


class StablyAdjusted(Regression, Advice):
    """The stably adjusted estimator. Its `loglik` is the objective for delta."""

    informations = ("observed",)
    unprofiled = ("coef", "scale_coef", "nu")
    generic = Objective.generic  # the stages are laid out by the columns and by whether nu is held
    is_staged = Staged.is_staged  # always

    @property
    def _blocks(self) -> Array:
        """The coordinates of delta, and those of nu unless it is fixed."""
        places = np.arange(self.space.size)
        parts = [self.parts[j] for j in self.active[1:]]
        masks = np.array([(places >= part.start) & (places < part.stop) for part in parts])
        return masks & ~self.space.held[None]

    def loglik(self, params: Any, data: Any) -> Array:
        model, rows = self.regression, self.prepare(data)
        settings = Settings("newton", "observed")
        ml = maximum(settings, settings.budget, model, rows)
        anchor, work = _orthogonalised(model, rows, ml.x)
        return _BlockObjective.of(model, anchor, self._blocks[0], work).loglik(params, data)

    def solution(self, work: RowBlock, maximise: Maximiser) -> Solution:
        require_double("Stable adjustment")
        model, ml = self.regression, maximise(self.regression, work)
        anchor, defining = call_or_trace(_orthogonalised, model, work, ml.x)

        def search(_: Any, block: Array) -> tuple[Any, Solution]:
            start = select(ml.status == Status.CONVERGED, anchor, anchor * np.nan)
            objective = _BlockObjective.of(model, start, block, defining)
            return None, maximise(objective, defining, most=_BUDGET)

        ends = scan(search, None, self._blocks)
        return call_or_trace(StablyAdjusted._combined, self, ml, ends, anchor, defining)

    def _combined(self, ml: Solution, searches: Solution, anchor: Array, work: _Work) -> Solution:
        """The estimate, from the ML fit and the `searches` for each block."""
        model, masks, observed = self.regression, self._blocks, searches.information["observed"]
        interior, converged = ml.status == Status.CONVERGED, searches.status == Status.CONVERGED
        ends, maxima = searches.x, jnp.where(converged, searches.value, jnp.nan)
        inverses = jax.vmap(free_inverse, (0, None))(observed, ~self.space.held)
        covariances = (masks[:, :, None] & masks[:, None, :]) * inverses
        adjusted = interior & jnp.any(masks, axis=0)
        lost = interior & jnp.any(masks & ~converged[:, None], axis=0)
        z = jnp.where(adjusted, jnp.sum(jnp.where(masks, ends, 0.0), axis=0), anchor)
        free = ~(self.space.held | ml.stuck | adjusted)
        expected = _expected(model, anchor, work)
        usable = (interior & converged)[:, None, None]
        covariance = free_inverse(expected, free) + jnp.sum(jnp.where(usable, covariances, 0.0), 0)

        to_values = jax.jacfwd(self.space.values)(z)
        variances = diagonal(matmul(matmul(to_values, covariance), to_values.T))
        status = jnp.where(converged, Status.CONVERGED, Status.NO_MAXIMUM)
        stages = Stages(
            self.space.values(z) + jnp.where(lost, jnp.nan, 0.0),
            jnp.where((variances > 0) & ~lost, variances, jnp.nan) ** 0.5,
            jnp.append(ml.value, maxima),
            jnp.append(ml.status, jnp.where(interior, status, Status.NOT_ESTIMABLE)),
        )
        to_model = partial(_to_model, model, work=work)
        jacobian, varying = jax.jacfwd(to_model)(z), ~(self.space.held | ml.stuck)
        information = free_inverse(matmul(matmul(jacobian, covariance), jacobian.T), varying)
        return ml._replace(
            x=jnp.where(jnp.any(lost), ml.x, to_model(z)),
            value=jnp.where(interior, maxima[0], ml.value),
            status=jnp.where(jnp.any(lost), Status.NO_MAXIMUM, ml.status),
            evaluations=jnp.maximum(ml.evaluations, jnp.max(searches.evaluations)),
            information={"observed": information},
            stages=stages,
        )

    def trouble(self, optimum: Any, params: Any, data: Any) -> str | None:
        if optimum.status == Status.BOUNDARY:
            return (
                "The ML estimate of nu is infinite, so there is no stable adjustment: this is the "
                'Gaussian ML fit. Use method="reml".'
            )
        if optimum.status != Status.NO_MAXIMUM:
            return None
        failed = np.array(["delta", "nu"])[np.flatnonzero(optimum.stages.status[1:])]
        return (
            f"The stably adjusted objective for {' and for '.join(failed)} has no interior "
            "maximum near the ML fit, so the estimates shown are the ML ones. "
            '`fit.adjustments` has each objective\'s own result. Use method="reml".'
        )
