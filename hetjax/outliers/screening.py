"""Screening every unit at the null estimates: t^2, partial fit, score test and sensitivity."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.linalg.symmetric import diagonal, free_inverse, restrict
from hetjax.engine.objective import along_axes
from hetjax.engine.runtime.compiled import size_of
from hetjax.engine.runtime.control_flow import in_blocks
from hetjax.engine.status import Status
from hetjax.outliers.information import (
    ShiftInformation,
    inverse_among,
    movable,
    null_information,
    shift_information,
)
from hetjax.outliers.refit import Refit
from hetjax.outliers.variance_shift import Moments, VarianceShift, restored, unit_axes

_CONFOUNDED = 1e-8
"""A shift is one of the model's own variances if it keeps under this share of its information."""

_FAINT, _FAINT_UP_TO = 3.0, 1000
"""A correlation within this many standard errors of zero is faint, in up to this many rows."""

_AT_ONCE = 2**20
_SWEEPS = 200
_SINGLE_STARTS = 3


class Screening(NamedTuple):
    """What the null fit says of each unit. All but the first two fields have an axis of units.

    Attributes:
        deviance: The null model's deviance.
        t2: The squared studentized residual; for several columns, e'A^-1 e / s.
        estimable: Whether each added variance can be estimated.
        rank: The rank of A; for a common shift, the number of equal eigenvalues that it is like.
        pooled: e'e / s, on the scale where its mean is `rank`.
        sensitivity: The most that t changes by, for one standard error in the free coordinates.
        score: The score statistic, if asked for.
        roots: Starts for the added variances that are searched for, a row each.
        partial: The fit of one column with the ratios held. For several, one scoring step.
    """

    deviance: Any
    df: Any
    t2: Any
    estimable: Any
    rank: Any
    pooled: Any
    sensitivity: Any
    score: Any
    roots: Any
    partial: Refit


class _Null(NamedTuple):
    """What all units share. The inverses are of the information about s and the free ratios."""

    x: Array
    df: Array
    scale: Array
    expected: Array
    chosen: Any
    status: Array


def _score(rows: ShiftInformation, inverse: Array, estimable: Array) -> Array:
    """The one-sided score statistic: twice the most that the quadratic expansion gains."""
    matrix = restrict(rows.efficient(inverse), estimable)
    score = jnp.where(estimable, rows.score, 0.0)
    if len(score) == 1:
        return jnp.where(score[0] > 0, score[0] ** 2 / matrix[0, 0], 0.0)

    def climb(count: Array, step: Array) -> Array:
        j = count % len(score)
        best = step[j] + (score[j] - matrix[j] @ step) / jnp.abs(matrix[j, j])
        return step.at[j].set(jnp.maximum(best, 0.0))

    rough = lax.fori_loop(0, _SWEEPS * len(score), climb, jnp.zeros_like(score))
    return score @ free_inverse(matrix, ~(lax.stop_gradient(rough) <= 0)) @ score


def starts_for(variances: int) -> int:
    """How many rows `Screening.roots` has for a unit of several columns."""
    return 2 if variances == 1 else 2 + min(variances, _SINGLE_STARTS)


def _roots(
    vsom: VarianceShift, moments: Moments, errors: Array, scale: Array, step: Array
) -> Array:
    """Starts for several columns: from the scoring `step`, from the `errors` of deletion, and
    from each of the largest of those alone."""
    variances, precision = vsom.units.variances, diagonal(moments.gram)
    least, joint = 0.1 / precision, errors**2 / scale
    if variances == 1:
        least, joint = jnp.min(least, keepdims=True), jnp.max(joint, keepdims=True)
    starts = [step, joint]
    if variances > 1:
        order = jnp.argsort(-step * precision)[:_SINGLE_STARTS]
        starts += [jnp.where(jnp.arange(variances) == j, step, 0.0) for j in order]
    return jnp.sqrt(jnp.maximum(jnp.stack(starts), least[None]))


def _describe(
    vsom: VarianceShift, null: _Null, kind: Any, moments: Moments, slopes: Moments, columns: Any
) -> Screening:
    """Screen one unit. `columns` says which are estimable, and which are kept, as in `UnitData`."""
    (estimable, kept), variances = columns, vsom.units.variances
    moments = moments._replace(gram=moments.gram * estimable[:, None])
    safe = moments._replace(gram=restrict(moments.gram, estimable))
    rows = shift_information(vsom, moments, slopes, "expected", null.scale)
    left = diagonal(rows.efficient(null.expected))
    possible = jnp.any(estimable, keepdims=True) if variances == 1 else estimable
    possible &= ~(jnp.abs(left) < _CONFOUNDED * diagonal(rows.own))

    def studentized(gram: Array, residual: Array, square: Array) -> Array:
        return residual / jnp.sqrt(diagonal(gram) * (square / null.df if vsom.scalable else 1.0))

    def change(slope: Moments) -> Array:
        here = safe.gram, safe.residual, safe.square
        return jax.jvp(studentized, here, (slope.gram, slope.residual, slope.square))[1]

    changes = jax.vmap(change)(slopes)
    covariance = null.expected[1:, 1:, None]
    sensitivity = jnp.sqrt(jnp.abs(jnp.sum(changes[:, None] * covariance * changes[None])))

    errors = -vsom.deleted(safe, kept, null.df).left
    t2, rank = jnp.sum(errors * moments.residual) / null.scale, jnp.sum(kept).astype(float)
    nothing, deviance = jnp.zeros_like(errors), vsom.unshifted(moments, null.df)
    if len(kept) == 1:
        shift, roots, pooled = vsom.one_column(safe, nothing, null.df), jnp.zeros((1, 0)), t2
    else:
        step = jnp.maximum(rows.score, 0.0) / jnp.where(possible, diagonal(rows.own), jnp.inf)
        root = jnp.sqrt(lax.stop_gradient(step))
        shift = vsom.several_columns(safe, nothing, null.df, root, estimable)
        roots = lax.stop_gradient(_roots(vsom, safe, errors, null.scale, step)) * possible[None]
        trace = jnp.maximum(jnp.sum(diagonal(moments.gram)), 1e-100)
        rank = trace**2 / jnp.maximum(jnp.sum(moments.gram**2), 1e-200) if variances == 1 else rank
        pooled = rank * jnp.sum(moments.residual**2) / (trace * null.scale)
    score = jnp.zeros(())
    if kind is not None:
        rows = shift_information(vsom, moments, slopes, kind, null.scale)
        score = _score(rows, null.chosen, possible)
    status = jnp.where(jnp.any(possible), null.status, Status.NOT_ESTIMABLE)
    partial = Refit.of(safe, shift, null.x, deviance, status)
    return Screening(None, None, t2, possible, rank, pooled, sensitivity, score, roots, partial)


def screen(vsom: VarianceShift, data: Any, y: Array, x: Array, kind: Any) -> Screening:
    """Screen every unit at the null model's coordinates `x`. If `kind` gives the `weights` of an
    information, add a score test."""
    linear, at, count = vsom.linearised(), vsom.linear_coordinates(x), len(vsom.free)
    work, zero = linear.prepare(vsom.model.with_response(data, y)), jnp.zeros(count)
    df, in_turn = linear.df(work), linear.model.in_turn(work)
    moments_after = functools.partial(linear.moments, work, at)
    moments = moments_after(zero)
    scale = moments.square / df if vsom.scalable else jnp.ones(())
    expected, chosen = null_information(linear, work, moments_after, "expected", scale), None
    if kind is not None:
        moving = movable(linear, at, work)[0]
        information = null_information(linear, work, moments_after, kind, scale)
        chosen = inverse_among(linear, information, at, moving)
    every = jnp.append(vsom.scalable, np.ones(count, bool))
    ridge = 1 + 1e-12 * np.eye(1 + count)
    null = _Null(x, df, scale, free_inverse(expected * ridge, every), chosen, vsom.status(x))

    describe = functools.partial(_describe, linear, null, kind)
    if vsom.units.first is not None:
        every_unit, slope, estimable = jax.linearize(
            lambda step: linear.all_moments(at, step, work)[:2], zero, has_aux=True
        )
        slopes = along_axes(slope, count, in_turn or size_of(work.rows) > _AT_ONCE)
        by_unit = jax.vmap(describe, (unit_axes(0), unit_axes(1), 0))
        result = by_unit(every_unit, slopes, (estimable, estimable))
    else:

        def one(index: Array) -> Screening:
            unit = linear.unit(work, index)
            unit_moments, slope = jax.linearize(
                lambda step: restored(linear.unit_moments(at, step, unit), unit.taken), zero
            )
            slopes = along_axes(slope, count, in_turn)
            return describe(unit_moments, slopes, (unit.estimable, unit.kept))

        result = in_blocks(one, jnp.arange(vsom.units.size), lanes(vsom, data, 8))
    if vsom.decay is not None:  # t is then far from linear, so its slope says little
        faint = (jax.nn.sigmoid(x[vsom.decay]) ** 2 * df < _FAINT**2) & (df <= _FAINT_UP_TO)
        result = result._replace(sensitivity=jnp.where(faint, np.inf, result.sensitivity))
    return result._replace(deviance=vsom.unshifted(moments, df), df=df)


def lanes(vsom: VarianceShift, data: Any, most: int) -> int:
    """How many units to work on together: a power of two, up to `most`, that fits the cache."""
    width, rows = vsom.units.width, len(vsom.model.layout.row_mask)
    numbers = size_of(data) + width * (rows + width**2) + vsom.model.footprint
    return min(most, 1 << max((2**18 // numbers).bit_length() - 1, 0))
