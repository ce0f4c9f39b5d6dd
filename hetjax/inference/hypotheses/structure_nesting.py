"""Whether one structured covariance lies within another, by fitting the larger to the smaller.

Both are evaluated at a sample of pairs of rows, the smaller at parameters in no special position.
That decides any two structures, a user's own too, and effects against correlated residuals.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.correlation import of_group
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.runtime.compiled import bind, call
from hetjax.inference.hypotheses.covariance_nesting import not_nested, structure_of
from hetjax.inference.problem import Problem
from hetjax.interfaces.linear import Gaussian, as_linear_mixed

_PAIRS, _EXACT, _FAR = 3000, 1e-6, 3.0


class _Pairs(NamedTuple):
    """What a model's covariance reads of some pairs of rows. Arrays have the pair's two first."""

    same: np.ndarray
    designs: list[np.ndarray]
    related: list[np.ndarray]
    scale: Any
    weights: Any
    series: Any


def is_structured(problem: Problem) -> bool:
    structure = structure_of(problem)
    return structure.series is not None or any(structure.covariances)


def _sample(problems: tuple[Problem, ...]) -> np.ndarray:
    """Pairs of rows: each with itself, and with others of its levels and its series."""
    rng, count = np.random.default_rng(0), len(problems[0].data["y"])
    structures = list(map(structure_of, problems))
    groups = [f.codes[0] for each in structures for f in each.factors if f.codes is not None]
    groups += [codes for each in structures if (codes := each.series_codes) is not None]
    pairs = []
    for codes in [np.arange(count), np.zeros(count, int), *groups]:
        order, sizes, first = (
            np.argsort(codes),
            np.bincount(codes),
            rng.integers(count, size=_PAIRS),
        )
        start = (np.cumsum(sizes) - sizes)[codes[first]]
        pairs.append([first, order[start + rng.integers(sizes[codes[first]])]])
    return np.hstack(pairs)


def _read(model: Any, data: Any, pairs: np.ndarray) -> _Pairs:
    structure, designs, related, series = model.layout.structure, [], [], None
    for factor in structure.factors:
        if factor.codes is None or len(factor.codes) > 1:
            raise not_nested(f"the effects of {factor.name!r} come from a matrix")
        if factor.precision is not None:
            raise not_nested(f"the effects of {factor.name!r} have a large known_precision")
        a, b = factor.codes[0][pairs]
        designs.append(data[f"Z_{factor.name}"][pairs])
        related.append(1.0 * (a == b) if factor.known is None else factor.known[a, b])
    if (own := structure.series) is not None:
        at = np.argsort(own.order)[pairs]
        group = None if own.group is None else own.group[at[0]]
        series = np.equal(*own.codes[at]), own.time[at], group
    scale = data["X_scale"][pairs] if isinstance(model, Gaussian) else None
    weights = data.get("weights", np.ones(len(data["y"])))[pairs]
    return _Pairs(np.equal(*pairs), designs, related, scale, weights, series)


def _entries(model: Any, pairs: _Pairs, x: Array) -> Array:
    total = jnp.zeros(len(pairs.same))
    for (g, part), design, related in zip(
        model.varcomps, pairs.designs, pairs.related, strict=True
    ):
        left, right = design @ g.basis[None]
        total += related * jnp.sum(left @ g.inner(x[part]) * right, axis=1)
    if pairs.scale is None:
        return total
    whitening, part = model.space.leaf("scale_coef")
    sigma = jnp.exp(model.link.inverse(pairs.scale @ (whitening.basis @ x[part]))) / jnp.sqrt(
        pairs.weights
    )
    correlations: Any = pairs.same
    if pairs.series is not None:
        errors, (together, time, group) = model.layout.whitening, pairs.series
        params = errors.arguments(model.space, x)

        def of(own: Any) -> Array:
            apart = together * errors.correlation.between(own, *time)
            return jnp.where(pairs.same, errors.correlation.own(own, time[0]), apart)

        if group is None:
            correlations = of(params)
        else:
            each = jax.vmap(lambda g: of(of_group(params, g)))(
                np.arange(len(params[next(iter(params))]))
            )
            correlations = each[group, np.arange(len(group))]
    return total + sigma[0] * sigma[1] * correlations


def _with_slopes(model: Any, pairs: _Pairs, x: Array) -> tuple[Array, Array]:
    slopes, values = jax.jacfwd(lambda x: (_entries(model, pairs, x),) * 2, has_aux=True)(x)
    return values, slopes


def _start(model: Any, data: Any) -> Array:
    start = model.starts(model.prepare(data)).at(0)
    return jnp.where(model.space.held, model.space.start, start)


def edges(smaller: Problem, larger: Problem) -> int:
    """How many of the variance parameters of `larger` must be on a boundary to give `smaller`.

    Raises:
        InputError: If no values of them do.
    """
    from scipy.optimize import least_squares

    pairs, sides = _sample((smaller, larger)), []
    for problem in (smaller, larger):
        model: Any = problem.objective
        model = as_linear_mixed(model, problem.data) if isinstance(model, Gaussian) else model
        if not hasattr(model, "layout"):
            raise not_nested("no parameters of the larger leave the rows independent")
        first = model.space.leaf("coef")[1].stop
        free = ~model.space.held & (np.arange(model.space.size) >= first)
        x = call(_start, model, problem.data)
        sides.append((model, _read(model, problem.data, pairs), x, free))
    (inner, few, at, moving), (outer, many, start, free) = sides
    target = call(
        _entries,
        inner,
        few,
        at * (1 - 0.1 * moving * np.cos(np.arange(len(at))) ** 2) + 0.01 * moving,
    )
    program, size = bind(_with_slopes, outer, many, start), abs(target).max()

    def both(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = start.copy()
        x[free] = own
        values, slopes = program(outer, many, x)
        return np.nan_to_num((values - target) / size, nan=1e3), np.nan_to_num(
            slopes[:, free] / size
        )

    tolerances = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    end = least_squares(
        lambda x: both(x)[0], start[free], lambda x: both(x)[1], max_nfev=300, **tolerances
    )
    if abs(end.fun).max() > _EXACT:
        raise not_nested("no parameters of the larger give the covariance of the smaller")
    x, space = start.copy(), outer.space
    x[free] = end.x
    idle = np.zeros(len(x), bool)
    idle[free] = abs(end.jac).max(axis=0) * np.maximum(abs(start[free]), 1.0) < _EXACT**0.5
    ends = space.each(lambda c: c.open_ended) & idle & (abs(x - start) > _FAR)
    pivots = np.zeros(len(x), bool)
    for constraint, part, _ in space.leaves():
        if isinstance(constraint, Semidefinite):
            pivots[part.start + constraint.scales] = True
    return int((ends | (pivots & free & (abs(x) < 1e-2 * abs(start)))).sum())
