"""The parameters of penalised smooths: coefficients with normal priors, and their variances.

A coefficient b_j has the precision sum_k w_kj / v_k, for its weights w and the smoothing variances
v. That is zero for a coefficient with no penalty.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.parameters.constraints import Positive, Whitened
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.runtime.precision import Tolerance
from hetjax.engine.runtime.pytree import static

KEY = "smooth_var"
"""The entry of `params` that has the smoothing variances. It comes last."""

_FLOOR = Tolerance(1e-8, 1e-3)


class SmoothingVariances(Positive):
    """Variances v = unit (sinh(x)^2 + a minute floor).

    Large ones so move on the log scale. The objective is even in x, so a smooth that shrinks to a
    straight line is at an ordinary maximum, x = 0.

    Attributes:
        unit: About the sampling variance of a coefficient.
        usual: The coordinates to start from.
    """

    unit: Any
    usual: Any

    reach = 1.5
    open_ended = False
    requirement = "at least zero"

    def forward(self, x: Array) -> Array:
        return self.unit * (namespace(x).sinh(x) ** 2 + _FLOOR())

    def inverse(self, values: Any) -> Any:
        xp = namespace(values)
        above = values / self.unit - _FLOOR()
        root = xp.where(above > 0, xp.sqrt(xp.where(above > 0, above, 1.0)), 0.0)
        return xp.where(values >= 0, xp.arcsinh(root), np.nan)

    def reported(self, free: Any, held: Any) -> Any:
        return free & False

    def marginal(self, position: int) -> "SmoothingVariances":
        return _OneSided(self.unit[position], self.usual[position])


class _OneSided(SmoothingVariances):
    lower = 0.0


class Penalised(Whitened):
    """Coefficients of which some belong to smooths. Those are their own coordinates.

    Attributes:
        weights: A row for each of the space's smoothing variances.
        mask: Which coefficients have a penalty.
    """

    weights: Any
    mask: tuple[bool, ...] = static()

    @classmethod
    def with_weights(cls, plain: Whitened, weights: np.ndarray) -> "Penalised":
        return cls(**vars(plain), weights=weights, mask=tuple((weights.sum(axis=0) > 0).tolist()))

    def plain(self) -> Whitened:
        return Whitened(self.root, self.basis, self.cobasis, self.estimable, self.held)


def has_smooths(space: Space) -> bool:
    return any(isinstance(constraint, Penalised) for constraint in space.constraints)


def penalised(space: Space) -> np.ndarray:
    """Which coordinates are coefficients with a penalty."""
    mask = np.zeros(space.size, bool)
    for constraint, part, _ in space.leaves():
        mask[part] = constraint.mask if isinstance(constraint, Penalised) else False
    return mask


def smoothing(space: Space) -> np.ndarray:
    """Which coordinates are smoothing variances."""
    return space.each(lambda constraint: isinstance(constraint, SmoothingVariances))


def fitted_with_smooths(space: Space) -> np.ndarray:
    """The coefficients that REML integrates out: those of the location, and of every predictor
    that has a smooth."""
    first = np.arange(space.size) < space.leaves()[0][1].stop
    return first | space.each(lambda constraint: isinstance(constraint, Penalised))


def is_restricted(space: Space, integrated: np.ndarray) -> bool:
    """Whether integrating over these first coordinates is REML, and not ML with smooths."""
    if not has_smooths(space):
        return True
    return bool((integrated & ~penalised(space)[: len(integrated)]).any())


def without_penalties(space: Space) -> Space:
    """This space with flat priors. Its smoothing variances then have no effect."""
    plain = (c.plain() if isinstance(c, Penalised) else c for c in space.constraints)
    return replace(space, constraints=tuple(plain))


def weights_of(space: Space) -> Any:
    """Those of every coordinate."""
    count = smoothing(space).sum()
    blocks = [
        c.weights if isinstance(c, Penalised) else np.zeros((count, part.stop - part.start))
        for c, part, _ in space.leaves()
    ]
    return namespace(*blocks).hstack(blocks)


def precisions(space: Space, x: Any) -> Any:
    """Each coordinate's prior precision. `x` may have a first axis of replicates."""
    constraint, part = space.leaf(KEY)
    inverse = 1 / constraint.forward(x[..., part])
    weights = weights_of(space)
    return (inverse[..., None] * weights.reshape((1,) * (x.ndim - 1) + weights.shape)).sum(axis=-2)


def log_densities(precision: Any, b: Any) -> Any:
    """Each coefficient's log prior; zero for a flat one."""
    xp = namespace(precision, b)
    return (xp.log(xp.where(precision > 0, precision / (2 * np.pi), 1.0)) - precision * b**2) / 2


def log_prior(space: Space, x: Array) -> Array:
    return jnp.sum(log_densities(precisions(space, x), x))


def usual_penalties(space: Space) -> Array:
    """The precisions at the start, as multiples of the rows' information on a coefficient."""
    return (1 / jnp.sinh(space.leaf(KEY)[0].usual) ** 2) @ weights_of(space)


def with_usual_smoothness(space: Space, start: Array) -> Array:
    """A start for all the coordinates, from one for any number of the first."""
    if not has_smooths(space):
        return start
    constraint, part = space.leaf(KEY)
    return jnp.concatenate([start[: part.start], constraint.usual])
