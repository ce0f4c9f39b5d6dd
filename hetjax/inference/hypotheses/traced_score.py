"""Score tests by a traceable function, for pure functions and batches.

The tests are those of `score` and `variance_score`. The null's estimates take their places in the
larger model by name, so that model must keep the null's columns.
"""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.linalg.symmetric import diagonal, free_inverse
from hetjax.engine.objective import Objective
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.status import is_converged
from hetjax.errors import InputError, listing
from hetjax.inference.hypotheses import covariance_nesting
from hetjax.inference.hypotheses.variance_score import (
    NEGLIGIBLE,
    functional,
    in_ratios,
    linear_form,
)
from hetjax.inference.problem import Fitted, Problem
from hetjax.interfaces.linear import LinearGaussian

_MOST_SIGNED = 8


def _two_sided(model: Objective, data: Any, values: Array, free: Array, *, kind: str) -> Array:
    x = jnp.where(model.space.held, model.space.start, model.space.coordinates(values))
    _, gradient, information, _ = model.expand_for_step(x, model.prepare(data), (kind,))[1]
    gradient = jnp.where(free, gradient, 0.0)
    return gradient @ free_inverse(information[kind], free) @ gradient


def _vanished(model: LinearGaussian, x: Array, possible: list[Any]) -> Array:
    """A row for each entry of G that the null estimated at zero, and rows of zeros for the rest."""
    rows = []
    for (g, part), span in zip(model.entrywise, possible, strict=True):
        if span.size:
            sizes, axes = jnp.linalg.eigh(span.T @ g.inner(x[part]) @ span)
            zero = (span @ axes * (sizes <= 1e-10 * sizes[-1])[None]).T
            rows += [functional(g, part, len(x), a, b) for a in zero for b in zero]
    return jnp.stack(rows)


def _one_sided(
    model: LinearGaussian,
    data: Any,
    values: Array,
    free: Array,
    signed: Array,
    possible: list[Any],
    *,
    kind: str,
) -> Array:
    """The most that the quadratic expansion gains with the `signed` combinations not negative."""
    x = model.space.coordinates(values)
    gradient, information = in_ratios(model, data, x, kind=kind)
    size = abs(diagonal(information))
    unit = jnp.where(free & (size > 0), size**-0.5, 1.0 * free)
    gradient, information = gradient * unit, information * unit[:, None] * unit[None]
    still = jnp.zeros_like(information)
    if any(span.size for span in possible):
        rows = _vanished(model, x, possible) * unit[None]
        rows /= jnp.linalg.norm(rows, axis=1, keepdims=True).clip(1e-30)
        sizes, axes = jnp.linalg.eigh(rows.T @ rows)
        still = (axes * (sizes > 1e-7)[None]) @ axes.T
    moves = jnp.eye(len(x)) - still
    covariance = moves @ free_inverse(moves @ information @ moves + still, free) @ moves
    step, signed = covariance @ gradient, signed * unit[None]

    def loss(active: Any) -> Array:
        """What holding these combinations at zero costs, if they all press that way."""
        pressure = -free_inverse(signed @ covariance @ signed.T, active) @ signed @ step
        return jnp.where((pressure >= 0).all(), -pressure @ signed @ step, 0.0)

    subsets = np.array(list(itertools.product([False, True], repeat=len(signed))), bool)
    statistic = gradient @ step - (jax.vmap(loss)(subsets).max() if len(signed) else 0.0)
    return jnp.where(statistic <= NEGLIGIBLE, 0.0, statistic)


def _null_values(null: Fitted, own: Problem, larger: Problem) -> tuple[Any, Any]:
    """The null's estimates among the flat values of `larger`, and which of those are stuck."""
    paths, xp = own.names.paths, namespace(null.optimum.values)
    if lost := [path for path in paths if path not in larger.names.paths]:
        raise InputError(
            f"Here the larger model must keep the null's parameters by name, but lacks "
            f"{listing(lost)}."
        )
    rest = np.zeros(larger.space.size)
    if (correlation := getattr(larger.objective, "layout", None)) is not None:
        correlation = correlation.structure.correlation
        rest = np.nan_to_num(larger.names.read("start", correlation and correlation.independent))
    source = np.array([paths.index(path) if path in paths else -1 for path in larger.names.paths])
    stuck = null.optimum.stuck[..., source] & (source >= 0)
    return xp.where(source >= 0, null.optimum.values[..., source], rest), stuck


def _larger_data(null: Fitted, own: Problem, larger: Problem) -> Any:
    """The larger model's data, with whatever the null's fits replaced in their own."""
    if larger.data is own.data:
        return null.problem.data
    given = {k: a for k, a in null.problem.data.items() if a is not own.data.get(k)}
    for key in {*given, *getattr(null, "varying", ())} & own.data.keys():
        if not np.array_equal(own.data[key], larger.data.get(key)):
            raise InputError(
                f"These fits replace {key!r}, which the larger formula changes. Fit the larger "
                "model with `fixed` instead, and name what to release in `free`."
            )
    model: Any = own.objective
    for key, design in ((p.key, p.design) for p in model.regression.predictors if p.design):
        columns = [list(larger.names.labels[key]).index(name) for name in own.names.labels[key]]
        if not np.allclose(own.data[design], larger.data[design][:, columns]):
            raise InputError("Here the larger model must keep the null's columns as they are.")
    if len(given.get("y", own.data["y"])) != len(own.data["y"]):
        raise InputError("A larger formula needs the model's own number of rows.")
    return larger.data | given


def score_statistic(null: Fitted, own: Problem, larger: Problem, kind: str) -> Any:
    """The statistic for each fit; NaN where the fit failed, or the information is not definite.

    Args:
        null: The smaller model's fits.
        own: That model, on its own data.
        larger: The larger model, likewise.
        kind: The kind of information.
    """
    (values, stuck), space = _null_values(null, own, larger), larger.space
    data = _larger_data(null, own, larger)
    if isinstance(larger.objective, LinearGaussian) or kind.endswith("average"):
        model, signed = linear_form(own, larger)
        if len(signed) > _MOST_SIGNED:
            raise InputError(f"Here a score test can add up to {_MOST_SIGNED} variances.")
        usual = covariance_nesting.embedded(own, larger, partial(covariance_nesting.generic, own))
        spans = [null.for_each(covariance_nesting.span(usual[name])) for name in model.factors]
        free = ~space.held & ~(stuck & ~space.each(lambda c: isinstance(c, Semidefinite)))
        problem = replace(larger, objective=model, data=data)
        statistic = null.each(
            _one_sided, problem, values, free, null.for_each(signed), spans, kind=kind
        )
    elif any(isinstance(c, Semidefinite) and c.has_pattern for c in space.constraints):
        raise InputError("Here a score test cannot keep part of a covariance matrix fixed.")
    else:
        problem = replace(larger, data=data)
        statistic = null.each(_two_sided, problem, values, ~space.held & ~stuck, kind=kind)
    return namespace(statistic).where(is_converged(null.optimum.status), statistic, np.nan)
