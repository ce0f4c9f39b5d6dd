"""Predictions from a nonlinear model: given its effects, at zero, or averaged over them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.latent.points import hermite
from hetjax.engine.runtime.compiled import call
from hetjax.engine.solvers.batch import chunks
from hetjax.engine.special.tails import critical_value
from hetjax.errors import InputError
from hetjax.families.normal import NORMAL
from hetjax.inference import latent
from hetjax.inference.effects.traced import predicted_effects
from hetjax.inference.fitted_rows import Arrays, Codes, RowValues, values_at
from hetjax.inference.prediction.distribution import variates
from hetjax.inference.problem import Fitted

_POINTS, _DRAWS, _AT_ONCE = 2**12, 2**14, 2**19
_NODES = {1: 40, 2: 24, 3: 14, 4: 8}
"""By the number of effects, the nodes for each. More effects are averaged at Sobol points."""


class _Rows(NamedTuple):
    """Some rows, and the standardised effects that those of no known level are averaged over.

    Attributes:
        codes: By factor, each row's level, or -1.
        points: A row for each point, and a column for each effect of each factor.
    """

    data: Arrays
    codes: list[np.ndarray]
    points: Any
    weights: Any


def _etas(objective: Any, x: Array, effects: Any, rows: _Rows) -> list[Array]:
    """The family's predictors, by point and row."""
    model, space = objective.rows, objective.space
    work, roots = model.prepare(space, rows.data), objective.effects.roots(space, x)

    def at(point: Array) -> list[Array]:
        noises = jnp.split(point, np.cumsum([len(root) for root in roots]))
        each = zip(model.factors, rows.codes, roots, noises, strict=False)
        by_row = [jnp.where(c[None] < 0, (L @ z)[:, None], effects[k][c].T) for k, c, L, z in each]
        return list(model.etas(model.predictors(space, x, work, by_row), work))

    return jax.vmap(at)(rows.points)


def _averaged(objective: Any, x: Array, effects: Any, rows: _Rows) -> dict[str, Array]:
    """The mean, and any other parameters that have formulas."""
    model = objective.rows.row
    density, row = model.density, model.row_data(rows.data)

    def columns(etas: list[Array]) -> dict[str, Array]:
        values, pairs = (
            model.arguments(etas, row),
            zip(density.parameters, model.predictors, strict=True),
        )
        others = {p.name: p.natural(values[p.name]) for p, each in list(pairs)[1:] if each.design}
        return {"mean": density.mean_of(values), **others}

    every = jax.vmap(columns)(_etas(objective, x, effects, rows))
    return {name: rows.weights @ values for name, values in every.items()}


def _target(objective: Any, x: Array, effects: Any, rows: _Rows) -> dict[str, Array]:
    """What a confidence interval is symmetric in: the mean, on the link's scale if it has one."""
    mean = _averaged(objective, x, effects, rows)["mean"]
    return {"target": mean if objective.rows.row.density.mean else objective.rows.on_link(mean)}


def _link(objective: Any, x: Array, effects: Any, rows: _Rows) -> dict[str, Array]:
    return {"target": _etas(objective, x, effects, rows)[0][0]}


def _variances(
    objective: Any, x: Array, effects: Any, rows: _Rows, covariance: Array, *, of: Any
) -> tuple[Array, Array, Array]:
    """A function `of` the rows, and its variance from the parameters and from any new effects."""

    def value(x: Array, shift: Array) -> tuple[Array, Array]:
        moved = rows._replace(points=rows.points + shift[None])
        return (of(objective, x, effects, moved)["target"],) * 2

    (own, new), centre = jax.jacfwd(value, (0, 1), has_aux=True)(x, 0 * rows.points[0])
    own = jnp.where(jnp.diagonal(covariance)[None] == 0, 0.0, own)
    return centre, jnp.sum((own @ covariance) * own, axis=1), jnp.sum(new**2, axis=1)


def _responses(objective: Any, x: Array, effects: Any, rows: _Rows, se: Array) -> Array:
    """A draw for each point and row. The `weights` are standard errors of the first predictor."""
    model, (first, *others) = objective.rows.row, _etas(objective, x, effects, rows)
    row, keys = model.row_data(rows.data), jax.random.split(jax.random.key(0), len(first))

    def draw(key: Array, *etas: Array) -> Array:
        return jax.vmap(model.density.sample, (None, 0))(key, model.arguments(etas, row))

    return jax.vmap(draw)(keys, first + rows.weights[:, None] * se[None], *others).astype(float)


class Predictor:
    """A fit's predictions for some rows, whose levels are `codes`. A factor with none has -1."""

    def __init__(self, fitted: Fitted, data: Arrays, codes: Codes) -> None:
        self._fitted, self._data = fitted, {k: a for k, a in data.items() if k != "y"}
        model: Any = fitted.problem.objective
        self._model = model
        groupings, unknown = self._model.effects.groupings, np.full((1, len(data["X"])), -1)
        self._codes = [codes.get(each.name, unknown)[0] for each in groupings]
        self._width, self._known = sum(each.width for each in groupings), bool(codes)
        modes = [np.zeros((1, each.width)) for each in groupings]
        modes = fitted.once("modes", lambda: predicted_effects(fitted)) if codes else modes
        self._effects = self._model.effects.named(modes)
        self._centre = np.zeros((1, self._width)), np.ones(1)

    def _by_chunk(self, function: Any, rule: Any, *args: Any, **static: Any) -> Any:
        """`function` of a few rows at a time. Its results have those along their last axis."""
        count, x, pieces = len(self._data["X"]), self._fitted.optimum.x, []
        size = min(_AT_ONCE // len(rule[0]), 1 << max(count - 1, 31).bit_length())
        after = static.pop("after", lambda result: result)
        for at in chunks(np.arange(count), size):
            rows = _Rows(*jax.tree.map(lambda a, at=at: a[at], (self._data, self._codes)), *rule)
            more = (each[at] if each.ndim == 1 else each for each in args)
            pieces.append(
                after(call(function, self._model, x, self._effects, rows, *more, **static))
            )
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :count], *pieces)

    def values(self, data: Arrays) -> RowValues:
        """Those of the rows, with new effects at zero. `data` may add their response."""
        etas = [eta[0] for eta in self._by_chunk(_etas, self._centre)]
        return values_at(self._model.rows.row, etas, data)

    def _population(self) -> tuple[np.ndarray, np.ndarray]:
        if self._width not in _NODES:
            return variates(np.zeros(self._width), _POINTS), np.full(_POINTS, 1 / _POINTS)
        rule = hermite(_NODES[self._width], self._width)
        points = rule.noise[0][..., 0]
        weights = np.exp(rule.log_weight[:, 0] - np.sum(points**2, axis=1) / 2)
        return points, weights / weights.sum()

    def _spread(self, of: Any, rule: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `_variances`, but with the error in any predicted effects among the parameters'."""
        fitted = self._fitted
        centre, own, new = self._by_chunk(_variances, rule, fitted.optimum.covariance, of=of)
        if self._known:
            spread = latent.spreads(fitted, of, _Rows(self._data, self._codes, *rule))["target"]
            own = spread.conditional + spread.estimation
        return centre, own, new

    def _new_responses(self, se: np.ndarray, level: float, new: bool) -> np.ndarray:
        if not self._model.can_simulate:
            raise InputError("A prediction interval needs the family's `sample` function.")

        def limits(draws: np.ndarray) -> np.ndarray:
            return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")

        points = variates(np.zeros(1 + self._width), _DRAWS)
        return self._by_chunk(_responses, (points[:, 1:] * new, points[:, 0]), se, after=limits)

    def columns(self, random: str, interval: str | None, level: float, df: Any) -> Arrays:
        """Those of a fit's `predict`."""
        row, values = self._model.rows.row, self.values(self._data)
        averaged = random == "marginal" and self._width
        rule = self._population() if averaged else self._centre
        means = self._by_chunk(_averaged, rule)
        columns = {"link": values.link, "mean": means.pop("mean"), **means}
        if interval is None:
            return columns
        self._fitted.require_maximum("An interval")
        sides = np.array([[-1], [1]]) * critical_value(level, df)
        if interval == "confidence":
            centre, own, new = self._spread(_target, rule)
            limits = centre + sides * np.sqrt(own + new * (random == "conditional"))
            if not row.density.mean:
                rest = list(values.etas.T[1:])
                limits = np.array([values_at(row, [end, *rest], self._data).mean for end in limits])
        else:
            own = self._spread(_link, self._centre)[1]
            unseen = random != "zero" and any((codes < 0).any() for codes in self._codes)
            if row.density is NORMAL and not unseen:
                limits = values.mean + sides * np.sqrt(own + columns["sigma"] ** 2)
            else:
                limits = self._new_responses(np.sqrt(own), level, unseen)
        return columns | {"lower": limits[0], "upper": limits[1]}
