"""Refitting one unit's shifted or deleted model by Newton's method, from one start."""

from enum import IntEnum
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.derivatives.implicit import at_maximum
from hetjax.engine.linalg.symmetric import diagonal
from hetjax.engine.objective import Expansion, plain_expansion
from hetjax.engine.runtime.pytree import Pytree, static
from hetjax.engine.solvers.newton import Limits, Solution, newton
from hetjax.engine.solvers.singular import folds, settle
from hetjax.engine.status import Status, is_converged
from hetjax.interfaces.layout import level_variance
from hetjax.interfaces.linear import WeightedData
from hetjax.outliers.variance_shift import Moments, ShiftFit, UnitData, VarianceShift, restored

BUDGET = 300
_POLE = 1e12


class StartKind(IntEnum):
    """What to do before a search: nothing; move variances off zero; make the random effects
    large; make the residuals small in rows like the unit's; or give a `VarianceShift.decay` a high
    or a low value."""

    KEEP = 0
    NUDGE = 1
    LARGE = 2
    TIGHT = 3
    HIGH = 4
    LOW = 5


_FACTOR = 10.0
"""How much larger or smaller a start makes a standard deviation."""

_HIGH, _LOW = 0.0, -12.0


class Task(NamedTuple):
    """One search: its unit and its start.

    Attributes:
        x: The null model's coordinates to start from.
        root: Square roots of the added variances, unless those are profiled out. A zero stays.
        start: A `StartKind` code.
        deleting: Whether the shift is infinite; or for several columns, held very large.
    """

    unit: Any
    x: Any
    root: Any
    start: Any
    deleting: Any


class Refit(NamedTuple):
    """A unit's shifted model, where its search ended.

    Attributes:
        deviance: Minus twice the objective. It, `scale` and `variance` are those of the `ShiftFit`.
        unshifted: The null model's deviance at the same ratios.
        x: The coordinates, with the shifted model's coefficients.
        spread: The mean residual variance of the unit's rows.
    """

    deviance: Any
    unshifted: Any
    x: Any
    scale: Any
    variance: Any
    spread: Any
    status: Any

    @classmethod
    def of(cls, moments: Moments, shift: ShiftFit, x: Array, unshifted: Array, status: Any) -> Self:
        """The fit that has this `shift` at the variance parameters in `x`."""
        coef = moments.coef + jnp.sum(moments.coef_slopes.T * shift.left[None, :], axis=1)
        x, spread = jnp.concatenate([coef, x[len(coef) :]]), moments.spread
        return cls(shift.deviance, unshifted, x, shift.scale, shift.variance, spread, status)


def _contrast(vsom: VarianceShift, work: WeightedData, x: Array) -> Array:
    """About how many times the variance of a response exceeds the least residual variance."""
    model, rows = vsom.model, jnp.sum(work.row_mask)
    variance, whole = model.variance(x, work), jnp.zeros(())
    for covariance, root in zip(model.covariances(x), model.layout.roots, strict=True):
        whole += jnp.sum(diagonal(covariance)) * level_variance(root) * jnp.sum(work.weight) / rows
    return (whole + jnp.mean(variance)) * jnp.mean(1 / variance)


class ProfiledDeviance(Pytree):
    """A unit's objective in the free coordinates, followed by any roots of its added variances.

    Its work is the `UnitData`, the coordinates that are not free, and `Task.deleting`.

    Attributes:
        deletes: Whether the unit is deleted in every task.
    """

    vsom: VarianceShift
    deletes: bool = static(default=False)

    @property
    def roots(self) -> int:
        """How many added variances are searched for."""
        units = self.vsom.units
        return 0 if self.deletes or units.width == 1 else units.variances

    def shift(self, z: Array, work: tuple[UnitData, Array, Array]) -> tuple[Moments, ShiftFit]:
        """The unit's moments and its shift at `z`."""
        vsom, (unit, x, deleting) = self.vsom, work
        moments = vsom.unit_moments(x, z[: len(vsom.free)], unit)
        df = vsom.df(unit.work)
        if self.roots:
            root = z[-self.roots :]
            return moments, vsom.several_columns(moments, unit.taken, df, root, unit.estimable)
        deleted = vsom.deleted(moments, unit.kept, df)
        if self.deletes:
            return moments, deleted
        pairs = zip(deleted, vsom.one_column(moments, unit.taken, df), strict=True)
        return moments, ShiftFit(*(jnp.where(deleting, *pair) for pair in pairs))

    def value(self, z: Array, work: Any) -> Array:
        """The restricted log-likelihood, but for a constant and a barrier.

        Where a residual variance tends to zero, rounding error would soon make false maxima. If
        the likelihood levels off, the barrier stops the search about 1e-6 short of its limit. If
        it rises without bound, the search stops near `_POLE`.
        """
        deviance, vsom = self.shift(z, work)[1].deviance, self.vsom
        if vsom.free:
            x = work[1] + vsom.embedded(z[: len(vsom.free)])
            ratio = _contrast(vsom, work[0].work, x)
            deviance += ratio / (10 * _POLE) + (ratio / _POLE) ** 2
        return -deviance / 2

    def expand(self, z: Array, work: Any, kinds: tuple[str, ...]) -> Expansion:
        in_turn = self.vsom.model.in_turn(work[0].work)
        return plain_expansion(lambda z: self.value(z, work), z, kinds, in_turn)


def _sizes(vsom: VarianceShift, work: WeightedData, x: Array) -> tuple[Array, Array]:
    """For the coordinates of G: the size of the residuals, and a third of a pivot's standard error
    near zero. Both are zero for other coordinates."""
    model, rows = vsom.model, jnp.sum(work.row_mask)
    size = jnp.sqrt(jnp.sum(work.row_mask * model.variance(x, work)) / jnp.sum(work.weight))
    typical, least, layout = jnp.zeros(len(x)), jnp.zeros(len(x)), model.layout
    for (_, part), levels, root in zip(model.varcomps, layout.levels, layout.roots, strict=True):
        scale = size / jnp.sqrt(level_variance(root))
        typical = typical.at[part].set(scale)
        least = least.at[part].set(0.3 * scale * jnp.sqrt(levels / rows) / levels**0.25)
    return typical, least


def _started(
    vsom: VarianceShift, unit: UnitData, task: Task, typical: Array, least: Array
) -> Array:
    """`task.x`, moved as `task.start` says. A pivot of zero has no slope, so it must move."""
    model, work, x = vsom.model, unit.work, task.x
    governor, angle, _, _ = folds(model.space)
    moves = np.isin(np.arange(len(x)), vsom.free) & (governor >= 0) & ~angle
    pivot = moves & (governor == np.arange(len(x)))
    x = jnp.where(pivot & (jnp.abs(x) < least) & (task.start != StartKind.KEEP), least, x)
    if vsom.decay is not None:
        reset = jnp.where(task.start == StartKind.HIGH, _HIGH, _LOW)
        x = x.at[vsom.decay].set(jnp.where(task.start >= StartKind.HIGH, reset, x[vsom.decay]))
    if model.link.unit_free and not model.constant_scale:
        row = work.scale @ unit.rows / jnp.maximum(jnp.sum(unit.rows), 1.0)
        step = row * model.link.forward(-np.log(_FACTOR)) / jnp.maximum(row @ row, 1.0)
        x = x.at[model.space.leaf("scale_coef")[1]].add(step * (task.start == StartKind.TIGHT))
    return jnp.where(moves & (task.start == StartKind.LARGE), pivot * _FACTOR * typical, x)


def _settled(vsom: VarianceShift, end: Solution, near: Array) -> Solution:
    """`singular.settle`, for the free coordinates. Only those `near` zero can vanish: the
    objective levels off at infinity too, where the residual variance is nothing beside G."""
    free, count = np.array(vsom.free, int), len(vsom.free)
    observed = jnp.diagonal(end.information["observed"])
    curvature = vsom.embedded(jnp.where(jnp.abs(end.x) > near, 1 / near**2, observed)[:count])
    whole = end._replace(
        x=vsom.embedded(end.x[:count]),
        stuck=vsom.embedded(end.stuck[:count]) > 0,
        information={"observed": jnp.diag(curvature)},
    )
    held = ~np.isin(np.arange(len(curvature)), free)
    whole = settle(vsom.model.space, whole, held)
    x = jnp.concatenate([whole.x[free], end.x[count:]])
    stuck = jnp.concatenate([whole.stuck[free], end.stuck[count:]])
    return end._replace(x=x, stuck=stuck, status=whole.status)


class SearchEnd(NamedTuple):
    """A search's coordinates `z`, those in which it is stationary, and how it ended."""

    z: Any
    free: Any
    deviance: Any
    status: Any


def _work(
    profile: ProfiledDeviance, work: WeightedData, task: Task
) -> tuple[UnitData, Array, Array]:
    free = np.isin(np.arange(len(task.x)), profile.vsom.free)
    return profile.vsom.unit(work, task.unit), jnp.where(free, 0.0, task.x), task.deleting


def search(profile: ProfiledDeviance, work: WeightedData, task: Task, budget: Any) -> SearchEnd:
    """Maximise a unit's profiled objective by Newton's method."""
    vsom, space, roots = profile.vsom, profile.vsom.model.space, profile.roots
    free = np.array(vsom.free, int)
    if not len(free) + roots:
        return SearchEnd(jnp.zeros(0), jnp.zeros(0, bool), jnp.nan, vsom.status(task.x))
    profile, work, task = lax.stop_gradient((profile, work, task))
    unit_work, fold = _work(profile, work, task), folds(space)
    held = jnp.concatenate([np.zeros(len(free), bool), (task.root == 0) | task.deleting])
    typical, least = _sizes(vsom, work, task.x)
    unlimited = np.full(roots, np.inf)
    near = jnp.append(jnp.where(typical > 0, _FACTOR * typical, np.inf)[free], unlimited)
    limits = Limits(
        held,
        np.full(len(held), -np.inf),
        jnp.append(vsom.model.reach(work)[free], unlimited),
        np.append(space.each(lambda constraint: constraint.open_ended)[free], np.ones(roots, bool)),
        np.append(fold.governor[free] == free, np.ones(roots, bool)),
        np.append(fold.row[free], space.size + np.arange(roots)),
    )
    root = task.root * jnp.where(task.deleting & (task.start != StartKind.KEEP), _FACTOR**2, 1.0)
    start = jnp.concatenate([_started(vsom, unit_work[0], task, typical, least)[free], root])
    kinds = ("observed",)
    end = newton(lambda z: (z, profile.expand(z, unit_work, kinds)), kinds, start, limits, budget)
    end = _settled(vsom, end, near)
    vanished = end.x**2 * jnp.abs(jnp.diagonal(end.information["observed"])) < 1e-9
    vanished &= (np.arange(len(held)) >= len(free)) & is_converged(end.status)
    # A ridge leaves the parameters open, but not the statistic.
    status = jnp.where(end.status == Status.FLAT, Status.BOUNDARY, end.status)
    free = ~(held | end.stuck | vanished)
    return SearchEnd(jnp.where(vanished, 0.0, end.x), free, -2 * end.value, status)


def report(profile: ProfiledDeviance, work: WeightedData, task: Task, found: SearchEnd) -> Refit:
    """The model where a search ended. It can be differentiated in the data."""
    vsom, unit_work, z = profile.vsom, _work(profile, work, task), found.z
    if len(z):
        z = at_maximum(lambda *_: (), profile, unit_work, (z, ()), found.free)[0]
    (moments, shift), (unit, x, _) = profile.shift(z, unit_work), unit_work
    x += vsom.embedded(z[: len(vsom.free)])

    # Rounding error is all that is left of the residuals where the other rows fit exactly.
    response = jnp.sum(work.rows.dense[-1] ** 2 + jnp.sum(work.centre**2) * work.weight)
    size = jnp.sum(unit.work.rows.dense[-1] ** 2) + 1e-16 * response
    least = shift.scale * jnp.min(vsom.model.variance(x, work)) * jnp.sum(work.row_mask)
    pole = (least <= size / _POLE) | (_contrast(vsom, work, x) > _POLE / 10)
    pole &= found.status != Status.ITERATION_LIMIT
    unshifted = vsom.unshifted(restored(moments, unit.taken), vsom.df(work))
    return Refit.of(moments, shift, x, unshifted, jnp.where(pole, Status.UNBOUNDED, found.status))


def interior(vsom: VarianceShift, data: Any, x: Array, stuck: Array) -> Array:
    """A null fit's `x`. If its residual variance is `stuck` at zero, which leaves no digits for a
    unit's moments, that is raised to where the barrier would hold it."""
    model, work = vsom.model, vsom.prepare(data)
    if not model.constant_scale:
        return x
    at = model.space.leaf("scale_coef")[1].start
    excess = _contrast(vsom, work, x) / _POLE**0.5 / 10
    raised = model.link.forward(jnp.log(model.variance(x, work) * excess) / 2) / work.scale[0, 0]
    return x.at[at].set(jnp.where(stuck[at] & (excess > 1), raised, x[at]))


def refit(profile: ProfiledDeviance, data: Any, y: Array, task: Task, budget: Any) -> Refit:
    """Maximise one unit's shifted model for the response `y`, and report it."""
    work = profile.vsom.prepare(profile.vsom.model.with_response(data, y))
    return report(profile, work, task, search(profile, work, task, budget))


class Slope(NamedTuple):
    """The objective and its gradient in the free coordinates, their longest steps, and the fit."""

    value: Any
    gradient: Any
    reach: Any
    fit: Refit


def slope(profile: ProfiledDeviance, data: Any, y: Array, task: Task, _: None) -> Slope:
    """The `Slope` where a task with no roots starts."""
    vsom, free = profile.vsom, np.array(profile.vsom.free, int)
    work = vsom.prepare(vsom.model.with_response(data, y))
    unit_work = _work(profile, work, task)
    z = _started(vsom, unit_work[0], task, *_sizes(vsom, work, task.x))[free]
    value, gradient = jax.value_and_grad(profile.value)(z, unit_work)
    end = SearchEnd(z, np.zeros(len(z), bool), -2 * value, Status.CONVERGED)
    return Slope(value, gradient, vsom.model.reach(work)[free], report(profile, work, task, end))
