"""One-step likelihood ratios: Gumedze's (2008) schemes A and B, for a shift of one column.

Scheme A steps the added variance, the ratios and the scale s together. Scheme B first sets s to
its value in the partial fit. If a variance turns negative, it is held at zero and the step is
taken again from there.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.objective import along_axes
from hetjax.engine.status import Status
from hetjax.outliers.information import (
    inverse_among,
    movable,
    null_information,
    shift_information,
    zeroed,
)
from hetjax.outliers.refit import Refit
from hetjax.outliers.variance_shift import Moments, VarianceShift, restored


class Scheme(NamedTuple):
    """Whether s moves with the rest, as in scheme A, and the `weights` of the information."""

    joint: Any
    kind: Any


class _Step(NamedTuple):
    """Where a step ends, in linear coordinates, and which of those it held at zero."""

    x: Array
    scale: Array
    variance: Array
    held: Array


def _without(vsom: VarianceShift, x: Array, held: Array) -> Array:
    """Linear coordinates `x`, with some entries of G at zero."""
    for constraint, part in vsom.model.entrywise:
        entries = jnp.where(held[part], 0.0, constraint.forward(x[part]))
        x = x.at[part].set(jnp.where(jnp.any(held[part]), constraint.coordinates(entries), x[part]))
    return x


def one_step(
    vsom: VarianceShift, data: Any, y: Array, x: Array, index: Array, scheme: Scheme
) -> Refit:
    """One unit's shifted model after a single scoring step. Its `x` holds linear coordinates."""
    linear, at = vsom.linearised(), vsom.linear_coordinates(x)
    work, zero, kind = (
        linear.prepare(vsom.model.with_response(data, y)),
        jnp.zeros(len(vsom.free)),
        scheme.kind,
    )
    unit, df, in_turn = linear.unit(work, index), linear.df(work), linear.model.in_turn(work)

    def moments(x: Array, step: Array, straight: bool = False) -> Moments:
        return restored(linear.unit_moments(x, step, unit, straight), unit.taken)

    null = moments(at, zero)
    scale = null.square / df if vsom.scalable else jnp.ones(())
    scale = jnp.where(scheme.joint, scale, linear.one_column(null, jnp.zeros(1), df).scale)

    def advance(before: _Step, number: Array) -> tuple[_Step, None]:
        negative = zeroed(linear, before.x, 0.0) & ~before.held
        held = before.held | negative
        start = _without(linear, at, held)
        moving = jnp.append(vsom.scalable & scheme.joint, ~held[np.array(vsom.free, int)])
        here, slope = jax.linearize(lambda step: moments(start, step), zero)
        rows = shift_information(linear, here, along_axes(slope, len(zero), in_turn), kind, scale)
        information = null_information(linear, work, partial(moments, start), kind, scale)
        inverse = inverse_among(linear, information, start, moving)
        variance = rows.score / rows.efficient(inverse)[0]
        step = -inverse @ rows.cross[0] * variance[0]
        after = _Step(start + linear.embedded(step[1:]), scale + step[0], variance, held)
        wanted = (number == 0) | jnp.any(negative)
        return jax.tree.map(lambda a, b: jnp.where(wanted, a, b), after, before), None

    vanished = ~movable(linear, at, work)[1]
    end = jax.lax.scan(advance, _Step(at, scale, jnp.zeros(1), vanished), jnp.arange(2))[0]
    there = linear.unit_moments(end.x, zero, unit)
    shift = linear.one_column(there, unit.taken, df, (end.variance[0], end.scale))
    failed = (end.variance[0] < 0) | jnp.any(zeroed(linear, end.x, 0.0) & ~end.held)
    status = jnp.where(jnp.any(end.held & ~vanished), Status.BOUNDARY, vsom.status(x))
    status = jnp.where(failed | jnp.isnan(shift.deviance), Status.STEP_FAILED, status)
    shift = shift._replace(scale=end.scale, variance=end.variance)
    return Refit.of(there, shift, end.x, linear.unshifted(null, df), status)
