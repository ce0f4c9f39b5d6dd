"""Second-order (Taylor) refits of all units at once, for data so large that each matters little.

The null deviance is expanded to third order in the free coordinates, and each unit's moments to
second. A unit's objective is then a small formula, and the error in its maximum is of fourth order
in the step. Units for which that error may matter are left to exact searches.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.linalg.symmetric import inverse_and_logdet
from hetjax.engine.parameters.constraints import triangle
from hetjax.outliers.refit import ProfiledDeviance, Refit
from hetjax.outliers.variance_shift import Moments, ShiftFit, unit_axes

TOLERANCE = 1e-6
"""The largest estimated error in a deviance to accept. True errors are several times less."""


def _expansion(function: Any, size: int) -> tuple[Any, Any, Any]:
    """The value at zero, and first and second derivatives along leading axes, a pair at a time."""
    rows, columns = np.tril_indices(size)
    place, unit = triangle(size), np.eye(size)

    def along(pair: tuple[Array, Array]) -> Any:
        def first(step: Array) -> Any:
            return jax.jvp(function, (step,), (pair[0],))

        (value, slope), (_, bend) = jax.jvp(first, (jnp.zeros(size),), (pair[1],))
        return value, slope, bend

    value, slope, bend = lax.map(along, (unit[rows], unit[columns]))
    orders = (value, 0), (slope, np.diagonal(place)), (bend, place)
    return tuple(jax.tree.map(lambda leaf, at=at: leaf[at], tree) for tree, at in orders)


def _along(step: Array, derivative: Array) -> Array:
    return jnp.sum(step.reshape(-1, *[1] * (derivative.ndim - 1)) * derivative, axis=0)


def expanded(profile: ProfiledDeviance, data: Any, y: Array, x: Array) -> tuple[Refit, Array]:
    """The refits of units with a `first` row, and the estimated error in each deviance."""
    vsom, size = profile.vsom, len(profile.vsom.free)
    work = vsom.prepare({**data, "y": y})
    df = vsom.df(work)
    series = _expansion(lambda step: vsom.all_moments(x, step, work)[::2], size)
    moments, (gradient, hessian, third) = zip(*series, strict=True)
    inverse = inverse_and_logdet(hessian)[0]
    null = vsom.unshifted(moments[0], df)

    # How fast the curvature changes, per standard error. It is never taken to be zero.
    raised = jnp.einsum("abc,ai,bj,ck->ijk", third, inverse, inverse, inverse)
    skew = jnp.sqrt(2 * jnp.abs(jnp.sum(raised * third)) + 8 / df)

    def one(*taylor: Moments) -> tuple[Refit, Array]:
        def at(step: Array) -> tuple[Array, tuple[Moments, ShiftFit, Array]]:
            here = jax.tree.map(lambda a, b, c: a + _along(step, b + _along(step, c) / 2), *taylor)
            # The coefficients' slopes are the largest of the moments, and the deviance needs none.
            slopes = taylor[0].coef_slopes + _along(step, taylor[1].coef_slopes)
            here = here._replace(coef_slopes=slopes)
            if profile.deletes:
                shift = vsom.deleted(here, jnp.ones(1, bool), df)
            else:
                shift = vsom.one_column(here, jnp.zeros(1), df)
            rise = _along(step, gradient + _along(step, hessian + _along(step, third) / 3) / 2)
            return rise + shift.deviance - vsom.unshifted(here, df), (here, shift, rise)

        def squared(step: Array) -> Array:
            return _along(step, _along(step, hessian)) / 2

        # One step by the null model's curvature, and one by the unit's, which must be positive.
        slope = jax.grad(lambda step: at(step)[0])
        first = -_along(slope(jnp.zeros(size)), inverse)
        left, linear = jax.linearize(slope, first)
        second = -_along(left, inverse_and_logdet(jax.vmap(linear)(np.eye(size)))[0])
        step = first + second
        change, (here, shift, rise) = at(step)
        length, correction = squared(step), squared(second)
        error = skew * length * (skew * length + jnp.sqrt(correction))
        error += correction**2 / (length + 1e-100)
        shift, point = shift._replace(deviance=null + change), x + vsom.embedded(step)
        return Refit.of(here, shift, point, null + rise, vsom.status(x)), error

    return jax.vmap(one, tuple(map(unit_axes, range(3))))(*moments)
