"""The variance shift outlier model (Gumedze, 2008): a low-rank update of the REML likelihood.

A unit with columns D gains the covariance D W D'. With P the REML projection, A = D'PD and
e = D'Py, minus twice the restricted log-likelihood is

    ld + log|I + W A| + q - e'(I + W A)^-1 W e,    ld = log|V| + log|X'V^-1 X|,    q = y'Py.

Deleting the unit is the limit of infinite W. Where the model allows V any overall scale s, that
is profiled out, which turns the terms in y into df times their logarithm. For one column, W is
profiled out too. Any smoothing variances are held, as multiples of s.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.linalg.symmetric import (
    diagonal,
    free_inverse,
    inverse_and_logdet,
    matmul,
    restrict,
)
from hetjax.engine.parameters import penalties
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.engine.solvers.singular import folds
from hetjax.engine.status import Status
from hetjax.interfaces.linear import LinearGaussian, WeightedData
from hetjax.outliers.units import Selection, Units

_ABSORBED = 1e-10
"""A column of D lies in the span of X if less than this share of it is outside."""

_FEW_ROWS, _FEW_GROUPS, _LEVERAGE = 48, 12, 0.1
"""Data are thin with no more units than these, or if a row has more leverage in the scale model."""

_TINY = 1e-280


class Moments(NamedTuple):
    """All that a shift needs of the null model, at some variance parameters.

    Attributes:
        logdet: ld = log|V| + log|X'V^-1 X|.
        square: q = y'Py.
        coef: The coordinates of the coefficients.
        gram: A = D'PD.
        residual: e = D'Py.
        coef_slopes: How the coefficients move as y moves along each column of D.
        spread: The mean residual variance of the unit's rows.
    """

    logdet: Array
    square: Array
    coef: Array
    gram: Array
    residual: Array
    coef_slopes: Array
    spread: Array


def unit_axes(axis: int) -> Any:
    """For `vmap`: `VarianceShift.all_moments`, or its derivatives, have the units on this axis."""
    return Moments._make([None] * 3 + [axis] * 4)


class UnitData(NamedTuple):
    """The data, with one unit's D between X and y.

    y is replaced by its residual from X and D, so that a gross outlier costs no digits.

    Attributes:
        taken: The multiple of each column of D that has been taken from y.
        estimable: The columns that X does not absorb.
        kept: As many of those as are independent of each other, given X.
        rows: One for each of the unit's rows.
    """

    work: WeightedData
    taken: Array
    estimable: Array
    kept: Array
    rows: Array


class ShiftFit(NamedTuple):
    """A shifted model at some variance parameters.

    Attributes:
        deviance: Minus twice its objective, but for a constant.
        scale: The overall scale s.
        variance: The diagonal of W, or its one value, as multiples of s.
        left: `UnitData.taken`, less the predicted shifts.
    """

    deviance: Array
    scale: Array
    variance: Array
    left: Array


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def _independent(gram: Array, floor: Array) -> Array:
    """The columns that add more than their `floor` to the span of those before."""

    def step(j: Array, matrix: Array) -> Array:
        later = jnp.where((jnp.arange(len(gram)) > j) & (matrix[j, j] > floor[j]), matrix[j], 0.0)
        return matrix - later[:, None] * later[None, :] / jnp.maximum(matrix[j, j], _TINY)

    gram = lax.stop_gradient(gram)
    return diagonal(lax.fori_loop(0, len(gram) - 1, step, gram)) > floor


class VarianceShift(Pytree):
    """The restricted likelihood with a variance shift, for any one of some `units`.

    Attributes:
        model: The null model, which must be restricted.
        free: The coordinates of `model` that a shift re-estimates, beside any overall scale.
        scalable: Whether there is an overall scale. One scale coefficient then stays put.
        constant: The scale coordinates that raise every row's predictor by one.
        thin: Whether so few units inform some variance that any of them might overturn it.
    """

    model: LinearGaussian
    units: Units
    free: tuple[int, ...] = static()
    scalable: bool = static()
    constant: Any
    thin: Any

    def refitting(self, what: str) -> Self:
        """This model, re-estimating "all" its variance parameters, the "scale" alone or "none"."""
        if what == "all":
            return self
        return replace(self, free=(), scalable=self.scalable and what == "scale")

    def values(self, x: Array, scale: Array) -> Array:
        """The flat natural values at coordinates `x`, with V multiplied by `scale`."""
        model, part = self.model, self.model.space.leaf("scale_coef")[1]
        after, before = model.link.forward(jnp.log(scale) / 2), model.link.forward(0.0)
        if model.link.unit_free:
            values = model.space.values(x.at[part].add(after * self.constant))
        else:
            values = model.space.values(x.at[part].multiply(after / before))
        for _, part in model.varcomps:
            values = values.at[part].multiply(scale)
        if penalties.has_smooths(model.space):
            values = values.at[model.space.leaf(penalties.KEY)[1]].multiply(scale)
        return values

    @property
    def decay(self) -> int | None:
        """`Whitening.decay`, if that coordinate is free."""
        whitening = self.model.layout.whitening
        at = None if whitening is None else whitening.decay(self.model.space)
        return at if at in self.free else None

    def status(self, x: Array) -> Array:
        """The status of a maximum at `x`: on the boundary if a pivot is zero."""
        (governor, angle, _, _), space = folds(self.model.space), self.model.space
        pivot = (governor == np.arange(len(x))) & ~angle & ~space.held
        return jnp.where(jnp.any(pivot & (x == 0)), Status.BOUNDARY, Status.CONVERGED)

    def linearised(self) -> Self:
        """This model with the entries of each G, and not its factor, as coordinates."""
        return replace(self, model=self.model.linearised())

    def linear_coordinates(self, x: Array) -> Array:
        """`x` in the coordinates of the `linearised` model."""
        for constraint, part in self.model.entrywise:
            x = x.at[part].set(constraint.inner(x[part])[constraint.positions])
        return x

    def embedded(self, step: Array) -> Array:
        """A step in the `free` coordinates, as one in all."""
        place = np.equal.outer(np.arange(self.model.space.size), self.free)
        return jnp.sum(jnp.where(place, step[None, :], 0.0), axis=1)

    def df(self, work: WeightedData) -> Array:
        """The residual degrees of freedom, n - p."""
        return jnp.sum(work.row_mask) - jnp.sum(self.model.unpenalised(self.model.integrated))

    # From data to work

    def _with_columns(self, work: WeightedData, columns: Array, centre: Array) -> WeightedData:
        """`work` with these `columns` in the place of y."""
        rows = work.rows._replace(dense=jnp.concatenate([work.rows.dense[:-1], columns]))
        sums = None if work.sums is None else self.model.cross(rows)
        return work._replace(rows=rows, sums=sums, centre=centre, by_level=None)

    def prepare(self, data: Any) -> WeightedData:
        """The model's `WeightedData`, with any held coefficients moved into the offset."""
        work, space = self.model.prepare(data), self.model.space
        start = jnp.asarray(space.start)[space.leaf("coef")[1]]
        centre = jnp.where(self.model.integrated, work.centre, start)
        fixed, y = work.rows.dense[-1 - len(centre) : -1], work.rows.dense[-1]
        return self._with_columns(work, (y + (work.centre - centre) @ fixed)[None], centre)

    def unit(self, work: WeightedData, index: Array) -> UnitData:
        """The data with the columns D of the unit numbered `index`."""
        columns, rows = self.units.design(self.model, work, index)
        if self.units.shift == "removed":
            others = jax.tree.map(lambda part: part * (1 - rows[None]), work.rows)
            work = work._replace(rows=others, row_mask=work.row_mask - rows)
            both, no = jnp.concatenate([0 * columns, others.dense[-1:]]), jnp.zeros(1, bool)
            return UnitData(self._with_columns(work, both, work.centre), jnp.zeros(1), no, no, rows)
        fixed, y = work.rows.dense[-1 - len(work.centre) : -1], work.rows.dense[-1]
        solver = (
            free_inverse(fixed @ fixed.T, self.model.unpenalised(self.model.integrated)) @ fixed
        )
        outside = columns - (columns @ solver.T) @ fixed
        gram, floor = outside @ outside.T, _ABSORBED * jnp.sum(columns**2, axis=1)
        estimable = diagonal(gram) > floor
        if len(gram) == 1:
            kept, inverse = estimable, estimable[None] / jnp.where(estimable[None], gram, 1.0)
        else:
            kept = _independent(gram, floor)
            inverse = free_inverse(gram, kept)
        taken = lax.stop_gradient(_times(inverse, _times(outside, y)))
        if self.units.innovation:  # its true direction moves with the correlation
            taken, estimable, kept = 0 * taken, rows.any()[None], rows.any()[None]
        y = y - taken @ columns
        shift = lax.stop_gradient(solver @ y)
        both = jnp.concatenate([columns, (y - shift @ fixed)[None]])
        work = self._with_columns(work, both, work.centre + shift)
        return UnitData(work, taken, estimable, kept, rows)

    # The null model

    def _row_variances(self, x: Array, work: WeightedData) -> Array:
        return self.model.variance(x, work) / jnp.where(work.row_mask > 0, work.weight, 1.0)

    def _inherited(self, x: Array, work: WeightedData) -> WeightedData:
        """A unit's `work`, with its row's innovation passed on to later rows."""
        errors, (column, y) = self.model.errors(x, work), jnp.split(work.rows.dense[-2:], 2)
        column = errors.colour(column * jnp.exp(-errors.log_variances() / 2)) * work.row_mask
        dense = jnp.concatenate([work.rows.dense[:-2], column, y])
        return work._replace(rows=work.rows._replace(dense=dense))

    def moments(
        self, work: WeightedData, x: Array, step: Array, straight: bool = False, extra: Any = None
    ) -> Moments:
        """The moments, without `spread`, after a `step` in the free coordinates. `straight` and
        `extra` go to `LinearGaussian.reduce`."""
        model, count = self.model, len(work.centre)
        logdet, gram = model.reduce(x, self.embedded(step), work, straight, extra=extra)
        inverse, part = inverse_and_logdet(restrict(gram[:count, :count], model.integrated))
        cross = jnp.where(model.integrated[:, None], gram[:count, count:], 0.0)
        solved = matmul(inverse, cross) if count else cross
        rest = gram[count:, count:] - (matmul(cross.T, solved) if count else 0.0)
        coef, slopes = work.centre + solved[:, -1], solved[:, :-1].T
        square, residual = rest[-1, -1], rest[-1, :-1]
        return Moments(logdet + part, square, coef, rest[:-1, :-1], residual, slopes, jnp.zeros(()))

    def unit_moments(
        self, x: Array, step: Array, unit: UnitData, straight: bool = False
    ) -> Moments:
        """`moments` of a unit. A column that X absorbs gets a one on the diagonal of A."""
        work = unit.work
        work = self._inherited(x + self.embedded(step), work) if self.units.innovation else work
        moments = self.moments(work, x, step, straight)
        total = jnp.sum(unit.rows * self._row_variances(x + self.embedded(step), unit.work))
        return moments._replace(
            gram=restrict(moments.gram, unit.estimable),
            residual=jnp.where(unit.estimable, moments.residual, 0.0),
            spread=total / jnp.maximum(jnp.sum(unit.rows), 1.0),
        )

    def all_moments(
        self, x: Array, step: Array, work: WeightedData
    ) -> tuple[Moments, Array, Array]:
        """`moments` of every unit at once; which are estimable; and the null deviance's gradient.

        A unit with a `first` row acts on the equations like one more row, D'R^-1 [Z X y]. The
        deviance's derivatives in that row's weight and entries give A, e and `coef_slopes`.
        """
        model, units, df = self.model, self.units, self.df(work)

        def deviance(step: Array, extra: Any) -> tuple[Array, Moments]:
            moments = self.moments(work, x, step, extra=extra)
            return self.unshifted(moments, df), moments

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(model.cross, work.rows))
        (gradient, cotangent), null = jax.grad(deviance, (0, 1), has_aux=True)(step, nothing)
        direction = units.direction(model, work)
        if not all(any(p.start <= i < p.stop for _, p in model.varcomps) for i in self.free):
            x = x + self.embedded(step)  # otherwise R is constant, which spares much work
        if work.whitening is None:
            precision = jnp.ones_like(direction) / model.variance(x, work)
            solved = jax.tree.map(lambda part: part * precision[None], work.rows)
            whole = direction**2 * precision
        elif units.innovation:
            errors = model.errors(x, work)
            precision = jnp.exp(-errors.log_variances())
            solved = jax.tree.map(lambda part: errors.whiten(part) * precision**0.5, work.rows)
            whole = direction**2 * precision
        else:
            errors, single = model.errors(x, work), units.shift == "observation"
            solved = jax.tree.map(errors.solve, work.rows)
            whole = errors.shares(direction, units.codes[0], None if single else units.size)
        rows = units.shared(jax.tree.map(lambda part: part * direction[None], solved))
        entries, weight = jax.vjp(model.cross, rows, jnp.ones_like(direction))[1](cotangent)

        slope = df / null.square if self.scalable else 1.0
        columns = entries.dense[-1 - len(work.centre) :][:, units.first] / 2
        whole, count = units.totals(whole), jnp.maximum(units.totals(work.row_mask), 1.0)
        residual = columns[-1] / slope
        gram = whole - weight[units.first] + slope * residual**2
        coef_slopes = columns[:-1].T + columns[-1][:, None] * (null.coef - work.centre)[None]
        estimable = (gram > _ABSORBED * whole) & (whole > 0)
        moments = null._replace(
            gram=jnp.where(estimable, gram, 1.0)[:, None, None],
            residual=jnp.where(estimable, residual, 0.0)[:, None],
            coef_slopes=coef_slopes[:, None],
            spread=units.totals(work.row_mask * self._row_variances(x, work)) / count,
        )
        return moments, estimable[:, None], gradient

    # The objective

    def _profiled(
        self, logdet: Array, square: Array, df: Array, scale: Any = None
    ) -> tuple[Array, Array]:
        """The deviance and s, which is at its best unless it is given."""
        if not self.scalable:
            return logdet + square, jnp.ones_like(square)
        if scale is None:
            return logdet + df * jnp.log(square), square / df
        return logdet + df * (jnp.log(df * scale) - 1) + square / scale, scale

    def unshifted(self, moments: Moments, df: Array) -> Array:
        """The null model's deviance."""
        return self._profiled(moments.logdet, moments.square, df)[0]

    def one_column(
        self, moments: Moments, taken: Array, df: Array, given: tuple[Array, Array] | None = None
    ) -> ShiftFit:
        """The best shift along one direction, or that with a `given` added variance and s."""
        a, e = moments.gram[0, 0], moments.residual[0]
        rest = jnp.maximum(moments.square - e**2 / a, _TINY)
        error = e / a + taken[0]
        explained = a * error**2
        ratio = explained * (df - 1) / rest if self.scalable else explained
        growth = jnp.where(ratio > 1, ratio, 1.0) if given is None else 1 + given[0] * a
        logdet, square = moments.logdet + jnp.log(growth), rest + explained / growth
        deviance, scale = self._profiled(logdet, square, df, None if given is None else given[1])
        return ShiftFit(deviance, scale, ((growth - 1) / a)[None], (error / growth - e / a)[None])

    def several_columns(
        self, moments: Moments, taken: Array, df: Array, root: Array, estimable: Array
    ) -> ShiftFit:
        """The shift whose added variances are the squares of `root`, where `estimable`."""
        gram, residual, lower = moments.gram, moments.residual, root * estimable
        inverse, part = inverse_and_logdet(np.eye(len(gram)) + lower[:, None] * gram * lower[None])
        standard = _times(inverse, lower * (residual + _times(gram, taken)))
        left = taken - lower * standard
        square = moments.square + jnp.sum(left * (2 * residual + _times(gram, left)) + standard**2)
        return ShiftFit(*self._profiled(moments.logdet + part, square, df), root**2, left)

    def deleted(self, moments: Moments, kept: Array, df: Array) -> ShiftFit:
        """The model without the unit."""
        if len(kept) == 1:
            inverse, part = 1 / moments.gram, jnp.log(moments.gram[0, 0])
        else:
            inverse, part = inverse_and_logdet(restrict(moments.gram, kept))
        left = -_times(inverse, jnp.where(kept, moments.residual, 0.0))
        square = jnp.maximum(moments.square + jnp.sum(left * moments.residual), _TINY)
        deviance, scale = self._profiled(moments.logdet + part, square, df - jnp.sum(kept))
        return ShiftFit(deviance, scale, jnp.full(self.units.variances, jnp.inf), left)


def restored(moments: Moments, taken: Array) -> Moments:
    """The moments of y itself, from those of a `UnitData`."""
    moved = _times(moments.gram, taken)
    return moments._replace(
        square=moments.square + jnp.sum(taken * (2 * moments.residual + moved)),
        coef=moments.coef + _times(moments.coef_slopes.T, taken),
        residual=moments.residual + moved,
    )


def variance_shift_model(model: LinearGaussian, data: Any, selection: Selection) -> VarianceShift:
    """The variance shift model for a `selection`, on the host. V has an overall scale unless a held
    value, the scale formula or the structure of some G forbids it."""
    space, (whitening, part) = model.space, model.space.leaf("scale_coef")
    loose = ~space.held[part]
    design = data["X_scale"] @ whitening.basis[:, loose]
    constant = np.mean(design, axis=0)  # the columns are orthonormal
    if model.link.unit_free:
        scalable = bool(loose.any() and np.abs(design @ constant - 1).max() < 1e-7)
    else:
        scalable = bool(loose.any() and not space.start[part][~loose].any())
    scalable &= len(model.entrywise) == len(model.factors) and "variances" not in data
    scalable &= not any(np.nan_to_num(constraint.pinned).any() for constraint, _ in model.entrywise)
    scalable &= not (space.held & penalties.smoothing(space)).any()
    free = [
        int(i) for i in np.flatnonzero(~space.held & ~penalties.smoothing(space)) if i >= part.start
    ]
    if scalable:
        del free[np.argmax(np.abs(constant))]
    largest = np.max(np.sum(design**2, axis=1))
    own_sigma = largest > _LEVERAGE * len(design) and not model.constant_scale
    few = _FEW_ROWS if selection.shift == "observation" else _FEW_GROUPS
    thin = own_sigma or selection.total <= max(few, 4 * len(free))
    whole = np.zeros(len(loose))
    whole[loose] = constant
    return VarianceShift(model, Units.of(selection, model), tuple(free), scalable, whole, thin)
