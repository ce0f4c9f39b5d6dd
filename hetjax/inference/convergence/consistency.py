"""The bias that an approximate likelihood leaves in the estimates, by simulation.

Under the model, the score of the exact likelihood has mean zero. Any mean that the approximation's
has, times the covariance of the estimates, is to first order their bias.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from hetjax.engine.objective import Objective
from hetjax.engine.parameters.penalties import has_smooths
from hetjax.engine.solvers.batch import Batch
from hetjax.engine.solvers.evaluator import natural
from hetjax.engine.special.tails import f_tail
from hetjax.errors import InputError, listing, warn
from hetjax.inference.batch_fits import BatchFits
from hetjax.inference.problem import Fitted
from hetjax.inference.simulation import sampler

_GOOD, _POOR = 0.25, 0.5
"""Biases in standard errors. They lower the coverage of a 95% interval by 0.7 and 2.9 points."""


def _score(objective: Objective, data: Any, x: Array) -> Array:
    return jax.grad(objective.value)(x, objective.prepare(data))


def _jacobian(objective: Objective, x: Array, data: Any) -> Array:
    return natural(objective, objective.prepare(data), x).jacobian


def scores(draws: BatchFits, fitted: Fitted) -> np.ndarray:
    """The score of each simulated data set, at the estimates, in the free coordinates."""
    at = draws.for_each(fitted.optimum.x)
    return np.asarray(draws.each(_score, draws.problem, at)[:, fitted.free])


def bias(fitted: Fitted, count: int, seed: int) -> tuple[dict[str, np.ndarray], float]:
    """Columns for each flat value, and the p-value of Hotelling's test that no score has a mean."""
    problem, optimum, free = fitted.problem, fitted.optimum, fitted.free
    if has_smooths(problem.space):
        raise InputError("Smooths are biased by design, so this check does not apply to them.")
    responses = sampler(problem, optimum.values, seed)
    unfitted: Any = Batch(*[np.zeros(count)] * len(Batch._fields))
    drawn = scores(BatchFits(problem, unfitted, responses=responses, varying=("y",)), fitted)
    drawn = drawn[np.isfinite(drawn).all(axis=1)]
    (used, size), mean = drawn.shape, drawn.sum(axis=0) / max(len(drawn), 1)
    if used <= size + 1:
        raise InputError(f"Only {used:,} replicates have a score, for {size:,} parameters.")
    if used < count:
        warn(f"{count - used:,} of {count:,} replicates have no finite score, and were left out.")
    jacobian = np.nan_to_num(problem.run(_jacobian, optimum.x))
    steps = drawn @ (jacobian @ optimum.covariance)[:, free].T + 0 * optimum.se
    square = used * mean @ np.linalg.solve(np.atleast_2d(np.cov(drawn.T)), mean)
    p_value = f_tail(np.float64(square * (used - size) / (size * (used - 1))), size, used - size)
    errors = steps.std(axis=0, ddof=1) / np.sqrt(used)
    columns = {"estimate": optimum.values, "se": optimum.se, "bias": steps.mean(axis=0)}
    return columns | {"mc_se": errors}, float(p_value)


def verdict(table: Any) -> str:
    """One word for the biases in a table, and the reason."""
    size, noise = abs(table["bias"]) / table["se"], 2 * table["mc_se"] / table["se"]
    for word, limit in (("poor", _POOR), ("fair", _GOOD)):
        if (off := size - noise > limit).any():
            return (
                f"{word}. The approximation biases {listing(table.index[off])}, by up to "
                f"{size[off].max():.2g} standard errors. Quadrature or a posterior would not."
            )
    if not (most := (size + noise).max()) < _POOR:
        return "unknown. The replicates are too few to judge the approximation; use more."
    return f"good. No bias exceeds {most:.2g} standard errors."
