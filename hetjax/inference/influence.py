"""Case deletion: one Newton step towards the fit without each unit, and Cook's distance.

Deleting a unit takes its share, log p(its rows | the other rows), from the objective. Autodiff
gives that share's derivatives, by a route that suits the dependence among the rows. The step has
two parts. The coefficients b first move with the other parameters t held, by the curvature that is
left without the unit (Pregibon, 1981). That is exact in a Gaussian linear model. Then t moves along
the profile, and b with it. One unit's observed information on a variance is mostly noise, so there
every row is taken to hold an equal part of the whole.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.planning import places_within
from hetjax.engine.derivatives import rowwise
from hetjax.engine.objective import Objective, along_axes
from hetjax.engine.parameters import penalties
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.compiled import bind, call
from hetjax.engine.runtime.memory import require_memory
from hetjax.engine.runtime.progress import progress_bar
from hetjax.engine.solvers.batch import chunk_size, chunks
from hetjax.inference.batch_fits import Responses, batched
from hetjax.inference.fitted_rows import over_rows, predictors_at
from hetjax.inference.problem import Fitted
from hetjax.inference.robust.working import cluster_sums
from hetjax.inference.smooths import effective
from hetjax.interfaces.linear import LinearGaussian
from hetjax.interfaces.rows import RowModel

_WHOLE = 1e-8
"""A leverage this near one means that the unit holds all the information on something."""

_MOST_OBSERVED = 0.9
"""A cap on leverages where the objective need not be concave, so that they can pass one."""

_STRAIGHT = 1e-3
"""A smoothing variance whose coordinate is below this is on its boundary."""

_AT_ONCE = 2**21
"""About how many numbers the arrays for some units may hold."""


class Shares(NamedTuple):
    """The derivatives of some units' shares of the objective, with a first axis of units.

    Attributes:
        units: Their numbers.
        gradient: In b, and then in t.
        left: With `right`, a share's information on b, which is left' right.
        cross: Its information between b and t.
    """

    units: np.ndarray
    gradient: np.ndarray
    left: np.ndarray
    right: np.ndarray
    cross: np.ndarray


class OneStep:
    """Steps from a fit towards the fits without each unit. They are in the solver's coordinates, a
    row a unit, and NaN where what is left has no maximum in b.

    Args:
        coefficients: A mask of b.
        units: The unit of each row, or of each term.
        concave: Whether every share is concave in b, so that leverages need no cap.
    """

    def __init__(
        self, fitted: Fitted, coefficients: np.ndarray, units: np.ndarray, concave: bool
    ) -> None:
        self.fitted, self.units, self.concave = fitted, units, concave
        self.b, self.t = (np.flatnonzero(fitted.free & m) for m in (coefficients, ~coefficients))
        self.free, self.count = np.r_[self.b, self.t], int(units.max()) + 1

    @cached_property
    def _information(self) -> np.ndarray:
        return observed_information(self.fitted)

    @cached_property
    def _root(self) -> np.ndarray:
        """A root of the inverse of the information on b."""
        return _inverse_root(self._information, self.b)

    # From derivatives to steps

    def _given_others(self, shares: Shares) -> tuple[np.ndarray, np.ndarray]:
        """The step in b with t held, and the gradient in t where it ends."""
        root, size = self._root, len(self.b)
        basis, upper = np.linalg.qr((shares.left @ root).mT)
        leverages, axes = np.linalg.eigh(upper @ (shares.right @ root @ basis))
        basis, lost = basis @ axes, (abs(leverages - 1) < _WHOLE).any(axis=1)
        leverages = np.minimum(leverages, 1 - _WHOLE if self.concave else _MOST_OBSERVED)
        pull = -shares.gradient[:, :size] @ root
        more = leverages / (1 - leverages) * np.einsum("upm,up->um", basis, pull)
        step = (pull + np.einsum("upm,um->up", basis, more)) @ root.T
        step[lost] = np.nan
        # The trapezium rule: the information between b and t starts without the unit's part,
        # and is as the whole fit's again where b has its new maximum.
        between = self._information[np.ix_(self.b, self.t)]
        slope = np.einsum("up,upt->ut", step, shares.cross) / 2 - step @ between
        return step, slope - shares.gradient[:, size:]

    def _steps(self, parts: Iterable[tuple[np.ndarray, ...]], progress: bool) -> np.ndarray:
        """From some units at a time: their numbers, and what `_given_others` gives."""
        first, slopes = np.empty((self.count, len(self.b))), np.empty((self.count, len(self.t)))
        with progress_bar(self.count, "unit", progress) as bar:
            for units, step, slope in parts:
                first[units], slopes[units] = step, slope
                bar.update(len(np.unique(units)))
        between = self._root.T @ self._information[np.ix_(self.b, self.t)]
        profile = self._information[np.ix_(self.t, self.t)] - between.T @ between
        kept = 1 - np.bincount(self.units) / len(self.units)
        steps = np.zeros((self.count, len(self._information)))
        steps[:, self.t] = slopes @ np.linalg.inv(profile) / kept[:, None]
        steps[:, self.b] = first - steps[:, self.t] @ (self._root @ between).T
        steps[np.isnan(steps).any(axis=1)] = np.nan
        return steps

    def _of_shares(self, shares: Iterable[Shares], progress: bool) -> np.ndarray:
        return self._steps(((own.units, *self._given_others(own)) for own in shares), progress)

    def _some_units(self, numbers: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some units of one size at a time, and their rows, which each take so many `numbers`."""
        order, sizes = np.argsort(self.units, kind="stable"), np.bincount(self.units)
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes):
            own, most = np.flatnonzero(sizes == size), max(_AT_ONCE // (size * numbers + 1), 1)
            for some in np.split(own, np.arange(most, len(own), most)):
                yield some, order[starts[some, None] + np.arange(size)]

    # The routes to the derivatives

    def of_independent_rows(self, progress: bool) -> np.ndarray:
        """For a regression, whose rows are differentiated in their linear predictors."""
        objective: Any = self.fitted.problem.objective
        model, data = objective.regression, self.fitted.problem.data
        place = np.eye(model.space.size)[:, self.free]

        def design(j: int, rows: np.ndarray) -> np.ndarray:
            (key, matrix, *_), own = model.predictors[j], place[model.parts[j]]
            if matrix is None:
                return np.broadcast_to(own, (*rows.shape, len(self.free)))
            return np.asarray(data[matrix][rows] @ (model.space.leaf(key)[0].basis @ own))

        moves = np.array([place[part].any(axis=0) for part in model.parts])
        etas = predictors_at(model, self.fitted.params, data)
        return self._of_predictors(model, etas, design, moves, progress)

    def of_curve(self, progress: bool) -> np.ndarray:
        """For a nonlinear regression. Its predictors are linearised, as by Gauss and Newton, which
        makes the leverages free of how the curve is parameterised."""
        objective: Any = self.fitted.problem.objective
        slopes, etas = self.fitted.problem.run(_linearised, self.fitted.optimum.x, self.free)
        moves = np.array([each.any(axis=0) for each in slopes])
        model = objective.rows.row
        return self._of_predictors(model, etas, lambda j, rows: slopes[j][rows], moves, progress)

    def _of_predictors(
        self,
        model: RowModel,
        etas: list[np.ndarray],
        design: Callable[[int, np.ndarray], np.ndarray],
        moves: np.ndarray,
        progress: bool,
    ) -> np.ndarray:
        """`design(j, rows)` gives the slopes of predictor j in b and t, and row j of `moves` marks
        those that are not zero."""
        first, second = over_rows(_in_predictors, model, etas, self.fitted.problem.data)
        size = len(self.b)
        in_b, active = (np.flatnonzero(m.any(axis=1)).tolist() for m in (moves[:, :size], moves))

        def shares(units: np.ndarray, rows: np.ndarray) -> Shares:
            designs = {j: design(j, rows) for j in active}
            slopes = (np.einsum("ur,urk->uk", first[j][rows], designs[j]) for j in active)
            gradient = sum(slopes, np.zeros((len(units), len(self.free))))
            none = [np.zeros((len(units), 0, len(self.free)))]
            left = np.concatenate(none + [designs[j] for j in in_b], axis=1)[..., :size]
            bends = [
                -sum(second[min(j, k), max(j, k)][rows, None] * designs[k] for k in active)
                for j in in_b
            ]
            right = np.concatenate(none + bends, axis=1)
            return Shares(units, gradient, left, right[..., :size], left.mT @ right[..., size:])

        numbers = len(self.free) * (len(active) + len(self.t))
        return self._of_shares((shares(*some) for some in self._some_units(numbers)), progress)

    def of_gaussian_rows(self, progress: bool) -> np.ndarray:
        """For single rows of a Gaussian linear model with any covariance."""
        problem, size = self.fitted.problem, len(self.b)
        model: Any = problem.objective
        _require_room(self.count * (model.space.leaf("coef")[1].stop + 1) * (len(self.t) + 1))
        parts = problem.run(_conditional_rows, self.fitted.optimum.x, self.t)
        order = np.arange(self.count) if model.layout.order is None else model.layout.order
        places = np.argsort(order[: self.count])

        def shares(units: np.ndarray, rows: np.ndarray) -> Shares:
            in_b, in_t, design, bend, cross = (part[places[rows[:, 0]]] for part in parts)
            gradient, left = np.hstack([in_b[:, self.b], in_t]), design[:, None, self.b]
            return Shares(units, gradient, left, left * bend[:, None, None], cross[:, self.b])

        numbers = (size + 1) * (len(self.t) + 1)
        return self._of_shares((shares(*some) for some in self._some_units(numbers)), progress)

    def of_terms(
        self, objective: Objective, blocks: np.ndarray, progress: bool, check: bool = False
    ) -> np.ndarray:
        """For an `objective` with a term for each independent block of rows, given each row's.

        A unit's share is the sum of what each block loses without it. Blocks do not affect each
        other, so one pass over the data leaves a unit out of every block at once. To
        `check` is to look for units that hold all the information on some t, as well as on some b.
        """
        size, x, second = len(self.b), self.fitted.optimum.x, self.free if check else self.b
        pairs, piece = np.unique(blocks * self.count + self.units, return_inverse=True)
        block, unit = np.divmod(pairs, self.count)
        turn = places_within(block).astype(int)
        _require_room(len(pairs) * (len(second) + 1) * len(self.free))
        problem = replace(self.fitted.problem, objective=objective)

        def derivatives(held_out: np.ndarray | None) -> np.ndarray:
            data = problem.data if held_out is None else {**problem.data, "held_out": held_out}
            return np.asarray(replace(problem, data=data).run(_of_terms, x, second, self.free))

        passes = turn.max() + 1 if turn.any() else 0
        pieces = derivatives(np.zeros(len(blocks), bool) if passes else None)[block]
        with progress_bar(passes, "pass", progress) as bar:
            for now in range(passes):
                pieces[turn == now] -= derivatives(turn[piece] == now)[block[turn == now]]
                bar.update()
        totals = cluster_sums(unit, pieces)
        if check:
            root = _inverse_root(self._information, self.free)
            leverages = np.linalg.eigvalsh(root.T @ -np.nan_to_num(totals[:, 1:]) @ root)
            totals[(abs(leverages - 1) < _WHOLE).any(axis=1), 0] = np.nan
        totals = totals[:, : size + 1]
        if not self.concave:
            totals[:, 1:, :size] = -self._steadied(-totals[:, 1:, :size])

        def shares(units: np.ndarray) -> Shares:
            gradient, information = totals[units, 0], -totals[units, 1:]
            left = np.broadcast_to(np.eye(size), (len(units), size, size))
            return Shares(units, gradient, left, information[..., :size], information[..., size:])

        some = np.array_split(np.arange(self.count), -(-totals.size // _AT_ONCE) or 1)
        return self._of_shares(map(shares, some), progress)

    def _steadied(self, information: np.ndarray) -> np.ndarray:
        """Each unit's `information` on b; or an equal part for every row, if the negative leverages
        add up to more than all should. That is so along a curved ridge, where a unit's observed
        information is mostly its residual times the curvature. One that b needs keeps its own."""
        leverages = np.linalg.eigvalsh(self._root.T @ np.nan_to_num(information) @ self._root)
        if -np.minimum(leverages, 0.0).sum() <= len(self.b):
            return information
        parts = np.bincount(self.units)[:, None, None] / len(self.units)
        needed = np.reshape((abs(leverages - 1) < _WHOLE).any(axis=1), (-1, 1, 1))
        return np.where(needed, information, parts * self._information[np.ix_(self.b, self.b)])

    def of_masked(self, without: Responses, progress: bool) -> np.ndarray:
        """For any model: its own objective is expanded once on the data `without` each unit."""
        problem, x, size = self.fitted.problem, self.fitted.optimum.x, len(self.b)
        objective, data = batched(problem, list(without(np.zeros(1, int))))
        pieces = chunks(np.arange(self.count), min(chunk_size(objective, data), 32))

        def arguments(units: np.ndarray) -> tuple[Any, ...]:
            return objective, x, data, objective.padded_responses(without(units), problem.data)

        program = bind(_expansions, *arguments(pieces[0]), effort="batch")

        def part(units: np.ndarray) -> tuple[np.ndarray, ...]:
            moved, gradient, information = program(*arguments(units))
            own, identity = information[:, self.b[:, None], self.b], np.eye(size)
            own = self._root.T @ np.nan_to_num(own, posinf=0.0, neginf=0.0) @ self._root
            sound = np.linalg.eigvalsh(own).min(axis=1, initial=1.0) > _WHOLE
            own, pull = np.where(sound[:, None, None], own, identity), gradient[:, self.b]
            step = np.linalg.solve(own, (pull @ self._root)[..., None])[..., 0] @ self._root.T
            step[~sound] = np.nan
            along = np.einsum("up,upt->ut", step, information[:, self.b[:, None], self.t])
            return units, (moved - x)[:, self.b] + step, gradient[:, self.t] - along

        return self._steps(map(part, pieces), progress)


def _inverse_root(information: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(information[np.ix_(at, at)])).T


def _require_room(numbers: int) -> None:
    require_memory(40.0 * numbers, "This influence", "Delete groups of rows, named by `by`.")


def _in_predictors(model: RowModel, etas: list[Array], row: Any) -> Any:
    """Each row's first and second derivatives in its predictors."""
    return rowwise.derivatives(model.row_loglik, etas, row, range(len(etas)))[1:]


def _linearised(model: Any, x: Array, data: Any, free: Array) -> Any:
    """The slopes of a nonlinear regression's predictors in the `free` coordinates, and their
    values."""
    rows, work = model.rows, model.prepare(data)

    def etas(step: Array) -> Any:
        return (rows.etas(rows.predictors(model.space, x.at[free].add(step), work, []), work),) * 2

    return jax.jacfwd(etas, has_aux=True)(0.0 * free)


def _row_moments(model: LinearGaussian, x: Array, work: Any) -> tuple[Array, Array]:
    """The diagonal of V^-1, and V^-1 [X y] with a row for each row.

    Row i acts on the mixed model equations like one more row, that of R^-1 [Z X y]. The slope of
    log|V| in such a row's weight is what the effects take from the diagonal of R^-1, and the slope
    of tr(W'V^-1 W) in its entries is twice its row of V^-1 W.
    """
    ones = jnp.ones_like(work.row_mask)
    if work.whitening is None:
        whole = ones / model.variance(x, work)
        solved = jax.tree.map(lambda part: part * whole[None], work.rows)
    else:
        errors = model.errors(x, work)
        whole = errors.shares(work.row_mask, jnp.arange(len(ones)), None)
        solved = jax.tree.map(errors.solve, work.rows)

    def both(rows: Any, weight: Array) -> tuple[Array, Array]:
        sums = model.cross(rows, weight)
        extra = jax.tree.map(jnp.subtract, sums, model.cross(solved, ones))
        logdet, gram = model.reduce(x, jnp.zeros_like(x), work, False, extra=extra)
        return logdet, jnp.trace(gram)

    pull = jax.vjp(both, solved, ones)[1]
    entries, weight = jax.vmap(pull)(tuple(np.eye(2)))
    precision = jnp.where(work.row_mask > 0, whole - weight[0], 1.0)
    return precision, entries.dense[1, -1 - len(work.centre) :].T / 2


def _given_the_rest(solved: Array, precision: Array) -> Array:
    """A row's log-density given all others, from its entries of V^-1 (y - X b) and of V^-1."""
    return (jnp.log(precision) - solved**2 / precision) / 2


def _conditional_rows(model: LinearGaussian, x: Array, data: Any, t: Array) -> tuple[Array, ...]:
    """For each row's share: its gradients in all coefficients and in t, its row of V^-1 X, the
    curvature along that, and its information between the coefficients and t."""
    work, coef = model.prepare(data), x[model.space.leaf("coef")[1]]
    moments, linear = jax.linearize(lambda t_: _row_moments(model, x.at[t].add(t_), work), 0.0 * t)
    slopes = along_axes(linear, len(t), model.in_turn(work))

    def one(precision: Array, solved: Array, in_precision: Array, in_solved: Array) -> Any:
        def residual(b: Array, step: Array) -> Array:
            return (solved + step @ in_solved) @ jnp.append(work.centre - b, 1.0)

        def share(b: Array, step: Array) -> Array:
            return _given_the_rest(residual(b, step), precision + step @ in_precision)

        at = coef, jnp.zeros(len(t))
        bend = jax.grad(jax.grad(_given_the_rest))(residual(*at), precision)
        cross = jax.jacfwd(jax.grad(share), 1)(*at)
        return *jax.grad(share, (0, 1))(*at), solved[:-1], -bend, -cross

    return tuple(jax.vmap(one, (0, 0, 1, 1))(*moments, *slopes))


def _of_terms(objective: Objective, x: Array, data: Any, second: Array, free: Array) -> Array:
    """For each term, its gradient in the `free` coordinates, and below it the rows of its
    Hessian for some of those, the `second`."""
    work = objective.prepare(data)

    def gradients(step: Array) -> Array:
        at = x.at[second].add(step)
        return jax.jacfwd(lambda d: objective.terms(at.at[free].add(d), work))(0.0 * free)

    first, linear = jax.linearize(gradients, 0.0 * second)
    rows = along_axes(linear, len(second), first.size * len(second) > _AT_ONCE)
    return jnp.moveaxis(jnp.concatenate([first[None], rows]), 0, 1)


def _expansions(objective: Objective, x: Array, data: Any, responses: Any) -> Any:
    """For each of some data sets: the point that a solver would step from, and the gradient and
    the observed information there."""

    def one(response: Any) -> tuple[Array, Array, Array]:
        work = objective.prepare(objective.with_response(data, response))
        moved, expansion = objective.expand_for_step(x, work, ("observed",))
        return moved, expansion.gradient, expansion.information["observed"]

    return jax.vmap(one)(responses)


def observed_information(fitted: Fitted) -> np.ndarray:
    """That of the coordinates, at the estimates."""

    def compute() -> Any:
        return fitted.problem.generic().expand(fitted.optimum.x, "observed").information["observed"]

    return np.asarray(fitted.once(observed_information, compute))


def _values(space: Space, x: Array) -> Array:
    return jax.vmap(space.values)(x)


def changes(fitted: Fitted, steps: np.ndarray) -> np.ndarray:
    """The changes in the natural values after some `steps`, which stop at the ends of any range.
    They are NaN for a parameter on a boundary, which has no derivative to say if it would leave."""
    space, optimum = fitted.problem.space, fitted.optimum
    lower = space.each(lambda constraint: constraint.lower)
    x = np.where(fitted.free, np.maximum(optimum.x + steps, lower), optimum.x)
    moved = differences(fitted, call(_values, space, x))
    curved = penalties.smoothing(space) & fitted.free & (abs(optimum.x) > _STRAIGHT)
    moved[:, ~(space.reported(fitted.free) | space.held[space.owners] | curved)] = np.nan
    moved[np.isnan(steps).any(axis=1)] = np.nan
    return moved


def differences(fitted: Fitted, values: np.ndarray) -> np.ndarray:
    """Some rows of natural values less the fit's own, which may be infinite."""
    space, own = fitted.problem.space, fitted.optimum.values
    held = space.held[space.owners] & space.estimable
    with np.errstate(invalid="ignore"):
        moved = np.where((values == own) | held, 0.0, values - own)
    return np.where(space.estimable, moved, np.nan)


def coefficient_distances(
    fitted: Fitted, steps: np.ndarray, coefficients: np.ndarray, known: bool
) -> np.ndarray:
    """Cook's distances d' var(b)^-1 d / p, for the part d of each step that is in a mask of
    `coefficients`. If the other parameters count as `known`, var(b) ignores their errors.

    With smooths p is the effective number, and var(b)^-1 is the rows' information without the
    penalty, so that what is measured is the change in the curves.
    """
    space, information = fitted.problem.space, observed_information(fitted)
    b, t = (np.flatnonzero(fitted.free & mask) for mask in (coefficients, ~coefficients))
    precision, count = information[np.ix_(b, b)], len(b)
    if penalties.has_smooths(space):
        precision = precision - np.diag(penalties.precisions(space, fitted.optimum.x)[b])
        count = effective.degrees_of_freedom(fitted)[0][b].sum()
    elif not known:
        between = information[np.ix_(t, b)]
        precision = precision - between.T @ np.linalg.solve(information[np.ix_(t, t)], between)
    return np.asarray(np.sum((steps[:, b] @ precision) * steps[:, b], axis=1) / count)


def parameter_distances(fitted: Fitted, moved: np.ndarray) -> np.ndarray:
    """The same for changes in all the natural values that have a standard error."""
    optimum = fitted.with_information("observed", None).optimum
    at = np.flatnonzero(fitted.free & np.isfinite(optimum.se))
    scaled, se = moved[:, at] / optimum.se[at], optimum.se[at]
    precision = np.linalg.inv(optimum.vcov[np.ix_(at, at)] / np.outer(se, se))
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sum((scaled @ precision) * scaled, axis=1) / max(len(at), 1))


def resting_on(design: np.ndarray, units: np.ndarray) -> dict[int, np.ndarray]:
    """The units without which a design of full rank loses rank, each with a mask of the columns
    whose coefficients are then not estimable."""
    basis, upper = np.linalg.qr(design)
    sizes, lost = np.linalg.norm(upper, axis=0), {}
    for unit in np.flatnonzero(np.bincount(units, np.sum(basis**2, axis=1)) > 1 - _WHOLE):
        _, spread, axes = np.linalg.svd(basis[units == unit], full_matrices=False)
        if len(null := axes[spread**2 > 1 - _WHOLE]):
            parts = np.linalg.norm(np.linalg.solve(upper, null.T), axis=1) * sizes
            lost[int(unit)] = parts > 1e-6 * parts.max()
    return lost
