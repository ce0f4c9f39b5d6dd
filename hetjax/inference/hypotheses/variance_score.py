"""The score test of a larger Gaussian linear model, one-sided in any variances that it adds.

It is taken in the entries of G, since a variance of zero has no slope in G's factor. Observed
information depends on the parameters chosen: as in Gumedze (2008), they are the ratios of G to
the residual variance.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, optimize

from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.solvers.held_entries import OBSERVED_SHARE
from hetjax.errors import InputError
from hetjax.inference.hypotheses import covariance_nesting
from hetjax.inference.hypotheses.score import indefinite
from hetjax.inference.problem import Fitted, Problem
from hetjax.interfaces.linear import LinearGaussian, as_linear_mixed

NEGLIGIBLE = 1e-7
"""A smaller statistic is zero, where a one-sided test has its atom."""


def in_ratios(model: LinearGaussian, data: Any, x: Array, *, kind: str) -> tuple[Array, Array]:
    work = model.prepare(data)
    _, gradient, information, _ = model.expand(x, work, (kind,))
    entries = np.zeros(len(x), bool)
    for _, part in model.entrywise:
        entries[part] = True

    def log_variance(x: Array) -> Array:
        return jnp.sum(work.row_mask * jnp.log(model.variance(x, work))) / jnp.sum(work.row_mask)

    bend = jnp.outer(jnp.where(entries, gradient, 0.0), jax.grad(log_variance)(x))
    return gradient, information[kind] - OBSERVED_SHARE.get(kind, 0.0) * (bend + bend.T)


def functional(constraint: Any, part: slice, size: int, a: Any, b: Any) -> Any:
    """a'G b as a linear function of all the coordinates."""
    rows, columns = constraint.positions
    weights = a[rows] * b[columns] + (rows != columns) * a[columns] * b[rows]
    return namespace(weights).pad(weights, (part.start, size - part.stop))


def linear_form(null: Problem, larger: Problem) -> tuple[LinearGaussian, np.ndarray]:
    """The larger model in the entries of G, and a `functional` for each variance that it adds."""
    model, size = as_linear_mixed(larger.objective, larger.data).linearised(), larger.space.size
    if len(model.entrywise) < len(model.factors):
        raise InputError(
            "A score test is not supported with a covariance structure. Use hj.compare."
        )
    added, blocks = covariance_nesting.added_effects(null, larger), model.entrywise
    pairs = zip(model.factors, blocks, strict=True)
    signed = [functional(*block, size, v, v) for name, block in pairs for v in added[name].T]
    return model, np.reshape(signed, (-1, size))


def score_statistic(
    null: Fitted, larger: Problem, values: np.ndarray, free: np.ndarray, kind: str
) -> float:
    """The score statistic: twice the most that the larger model's quadratic expansion can gain.

    Args:
        null: The smaller model's fit.
        larger: The larger model.
        values: Its flat values at the null; those of "varcomp" are filled in here.
        free: Its parameters that may move, but for variances that the null has at zero.
        kind: The kind of information.
    """
    model, signed = linear_form(null.problem, larger)
    estimated = covariance_nesting.embedded(null.problem, larger, null.effect_covariance)
    usual = covariance_nesting.embedded(
        null.problem, larger, partial(covariance_nesting.generic, null.problem)
    )
    x, size = np.empty(len(values)), len(values)
    for constraint, part, _ in model.space.leaves():
        with np.errstate(all="ignore"):
            x[part] = constraint.inverse(np.nan_to_num(values[part]))
    still = list(np.eye(size)[~free])
    for name, (constraint, part) in zip(model.factors, model.entrywise, strict=True):
        x[part] = estimated[name][constraint.positions]
        if null.optimum.stuck.any() and usual[name].any():
            # What the null estimated at zero stays there, and so out of the information.
            possible = covariance_nesting.span(usual[name])
            vanished = (
                possible @ covariance_nesting.null_space(possible.T @ estimated[name] @ possible)
            ).T
            still += [functional(constraint, part, size, a, b) for a in vanished for b in vanished]

    generic = replace(larger, objective=model).generic()
    gradient, information = map(generic.cut, generic.run(in_ratios, x, kind=kind))
    unit = 1 / np.sqrt(np.where(np.diagonal(information) != 0, np.abs(np.diagonal(information)), 1))
    moves = np.diag(unit)
    if still:
        fixed = np.array(still) * unit
        moves = moves @ linalg.null_space(
            fixed / np.linalg.norm(fixed, axis=1)[:, None].clip(1e-300)
        )
    gradient, information = gradient @ moves, moves.T @ information @ moves
    if not np.linalg.eigvalsh(information)[0] > 1e-11:
        raise indefinite(kind)
    step = np.linalg.solve(information, gradient)
    statistic = float(gradient @ step)
    if len(signed):
        bounded = signed @ moves
        bounded /= np.linalg.norm(bounded, axis=1)[:, None]
        root = np.linalg.inv(np.linalg.cholesky(bounded @ np.linalg.solve(information, bounded.T)))
        statistic -= optimize.nnls(root, root @ bounded @ step)[1] ** 2
    return statistic if statistic > NEGLIGIBLE else 0.0
