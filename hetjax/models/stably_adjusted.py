"""The stably adjusted profile likelihood of the t (Taylor 2005, sections 5.2.4 and 8.3).

It works in (beta, delta, nu), where delta is the scale's coefficients less log(nu / (nu + 1))
in log sigma, which makes the three orthogonal. For one of them, theta, with the others profiled,

    l + 1/2 log|I| - 1/2 log|J| - 1/2 (theta - theta_ML)' d log|I| / d theta,

where I and J are the others' expected and observed information, and the derivative is at the ML
fit. The objectives for delta and for nu are maximised apart, each uphill from that fit. The
adjustment for beta is zero.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from hetjax.engine.estimate import Settings, maximum
from hetjax.engine.linalg import diagonal, free_inverse, logdet, matmul, restrict
from hetjax.engine.nested import Nested, inner_limits
from hetjax.engine.newton import Limits, Solution
from hetjax.engine.objective import Expansion, Maximiser, plain_expansion
from hetjax.engine.precision import require_double
from hetjax.engine.status import Status
from hetjax.models.regression import Block, Regression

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

    rows: Block
    level: Array

    @classmethod
    def of(cls, model: Regression, work: Block) -> "_Work":
        design, used, part = work.designs[1], work.rows["used"].astype(float), model.parts[1]
        gram = jnp.einsum("bin,bn,bjn->ij", design, used, design)
        level = free_inverse(gram, ~model.space.held[part]) @ jnp.einsum("bin,bn->i", design, used)
        return cls(work, jnp.zeros(model.space.size).at[part].set(level))


def _shifted(model: Regression, z: Array, work: _Work, sign: int = 1) -> Array:
    """The model's coordinates from the orthogonal ones `z`; with a `sign` of -1, the reverse."""
    tail = z[model.parts[2].start]
    return z + work.level * model.predictors[1].link.forward(-sign * jnp.log1p(tail))


def _expected(model: Regression, z: Array, work: _Work) -> Array:
    """Expected information in orthogonal coordinates."""
    jacobian = jax.jacfwd(partial(_shifted, model))(z, work)
    information = model.expected(_shifted(model, z, work), work.rows)
    return matmul(jacobian.T, matmul(information, jacobian))


@register_dataclass
@dataclass(frozen=True)
class _Block(Nested):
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
    def of(cls, model: Regression, anchor: Array, own: Array, work: _Work) -> "_Block":
        space, others = replace(model.space, start=anchor), ~(own | model.space.held)
        block = cls(space, model, others, anchor, jnp.zeros_like(anchor))
        slope = jax.grad(block._log_expected)(anchor, work)
        return replace(block, slope=jnp.where(own, slope, 0.0))

    @property
    def carried(self) -> int:
        return self.space.size

    @property
    def outer(self) -> np.ndarray:
        return np.arange(self.model.parts[1].start, self.space.size)

    def _joined(self, u: Array, x: Array) -> Array:
        return jnp.where(self.others, u, x)

    def _log_expected(self, z: Array, work: _Work) -> Array:
        return logdet(restrict(_expected(self.model, z, work), self.others))

    def _loglik(self, z: Array, work: _Work) -> Array:
        return self.model.value(_shifted(self.model, z, work), work.rows)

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
        return (self._log_expected(z, work) - logdet(observed) - self.slope @ change) / 2

    def inner_limits(self, work: _Work) -> Limits:
        lower = self.space.each(lambda constraint: constraint.lower)
        return inner_limits(self.others, self.model.reach(work.rows), lower)

    def reach(self, work: _Work) -> Array:
        return self.model.reach(work.rows) / 4

    def terms(self, x: Array, work: _Work) -> Array:
        return self.value(x, work)

    def loglik(self, params: Any, data: Any) -> Array:
        work = _Work.of(self.model, self.model.prepare(data))
        z = _shifted(self.model, self.space.coordinates(self.space.flatten(params)), work, -1)
        return self.profiled(self._joined(self.anchor, z), work)


@register_dataclass
@dataclass(frozen=True)
class StablyAdjusted(Regression):
    """The estimator above. Its `loglik` is the objective for delta."""

    informations = ("observed",)
    unprofiled = ("coef", "scale_coef", "nu")

    @property
    def regression(self) -> Regression:
        return Regression(self.space, self.density, self.predictors)

    @property
    def _blocks(self) -> Array:
        """The coordinates of delta, and those of nu unless it is fixed."""
        places = np.arange(self.space.size)
        masks = [
            (places >= self.parts[j].start) & (places < self.parts[j].stop) for j in self.active
        ]
        return jnp.asarray(np.array(masks[1:]) & ~self.space.held[None])

    def loglik(self, params: Any, data: Any) -> Array:
        model, rows = self.regression, self.prepare(data)
        settings = Settings("newton", "observed")
        ml, work = maximum(settings, settings.budget, model, rows), _Work.of(model, rows)
        anchor = _shifted(model, ml.x, work, -1)
        return _Block.of(model, anchor, self._blocks[0], work).loglik(params, data)

    def solution(self, work: Block, maximise: Maximiser) -> Solution:
        require_double("Stable adjustment")
        model = self.regression
        return self._adjusted(maximise(model, work), _Work.of(model, work), maximise)

    def _adjusted(self, ml: Solution, work: _Work, maximise: Maximiser) -> Solution:
        model, masks = self.regression, self._blocks
        anchor, interior = _shifted(model, ml.x, work, -1), ml.status == Status.CONVERGED

        def search(own: Array) -> tuple[Array, ...]:
            block = _Block.of(model, jnp.where(interior, anchor, jnp.nan), own, work)
            end = maximise(block, work, most=_BUDGET)
            found, both = end.status == Status.CONVERGED, own[:, None] & own[None, :]
            covariance = both * free_inverse(end.information["observed"], ~self.space.held)
            return end.x, covariance, jnp.where(found, end.value, jnp.nan), found, end.evaluations

        ends, covariances, maxima, found, evaluations = lax.map(search, masks)
        adjusted = interior & jnp.any(masks, axis=0)
        lost = interior & jnp.any(masks & ~found[:, None], axis=0)
        z = jnp.where(adjusted, jnp.sum(jnp.where(masks, ends, 0.0), axis=0), anchor)
        free = ~(self.space.held | ml.stuck | adjusted)
        expected = _expected(model, anchor, work)
        usable = (interior & found)[:, None, None]
        covariance = free_inverse(expected, free) + jnp.sum(jnp.where(usable, covariances, 0.0), 0)

        to_values = jax.jacfwd(self.space.values)(z)
        variances = diagonal(matmul(matmul(to_values, covariance), to_values.T))
        status = jnp.where(found, Status.CONVERGED, Status.NO_MAXIMUM)
        stages = Stages(
            self.space.values(z) + jnp.where(lost, jnp.nan, 0.0),
            jnp.where((variances > 0) & ~lost, variances, jnp.nan) ** 0.5,
            jnp.append(ml.value, maxima),
            jnp.append(ml.status, jnp.where(interior, status, Status.NOT_ESTIMABLE)),
        )
        to_model = partial(_shifted, model, work=work)
        jacobian, varying = jax.jacfwd(to_model)(z), ~(self.space.held | ml.stuck)
        information = free_inverse(matmul(matmul(jacobian, covariance), jacobian.T), varying)
        return ml._replace(
            x=jnp.where(jnp.any(lost), ml.x, to_model(z)),
            value=jnp.where(interior, maxima[0], ml.value),
            status=jnp.where(jnp.any(lost), Status.NO_MAXIMUM, ml.status),
            evaluations=jnp.maximum(ml.evaluations, jnp.max(evaluations)),
            information={"observed": information},
            stages=stages,
        )
