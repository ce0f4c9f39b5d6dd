"""Simulation from a fit, refits in bulk, and parametric bootstrap intervals."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np

from hetjax.engine.objective import Objective
from hetjax.engine.runtime.compiled import call
from hetjax.engine.solvers.batch import Batch, chunk_size, chunks, estimate_batch, simulate_chunk
from hetjax.engine.status import STATUSES, is_converged
from hetjax.errors import InputError, check_whole, warn
from hetjax.inference.intervals.derived import Quantity
from hetjax.inference.problem import Fitted, Problem
from hetjax.interfaces.random_effects import RandomEffects


def require_sampler(problem: Problem) -> None:
    """Refuse to simulate from a model that has no sampler."""
    if not problem.objective.can_simulate:
        raise InputError(
            "This model cannot simulate: give hj.Model a `simulate` function, or hj.Family a "
            "`sample` function."
        )


def batched(problem: Problem, varying: Collection[str] = ("y",)) -> tuple[Objective, Any]:
    """The objective and the data, in the form that batches take."""
    objective = problem.objective.for_batch(problem.data, varying)
    objective = objective.numbered() if isinstance(objective, RandomEffects) else objective
    return objective, objective.padded(problem.data, batched=True)


def sampler(
    fitted: Fitted, objective: Objective, data: Any, seed: Any
) -> Callable[[np.ndarray], Any]:
    """From replicate numbers to draws for the `batched` objective and data."""
    require_sampler(fitted.problem)
    fitted.require_maximum("Simulation")
    params = objective.space.unflatten(fitted.optimum.values)
    arguments = objective, data, params, check_whole("seed", seed, 0)
    return lambda index: call(simulate_chunk, *arguments, index, effort="large")


def simulate(fitted: Fitted, replicates: Any, seed: Any) -> Any:
    """Draws from the fitted model, stacked. Each depends on the seed and its own number alone."""
    count, problem = check_whole("replicates", replicates, 1), fitted.problem
    objective, data = batched(problem)
    draw = sampler(fitted, objective, data, seed)
    pieces = [
        objective.unpadded(draw(index), problem.data)
        for index in chunks(np.arange(count), chunk_size(objective, data))
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)


def refit(problem: Problem, responses: Any, progress: bool) -> Batch:
    """Fit each of a stack of responses, exactly as a single fit would."""
    objective, data = batched(problem, responses if isinstance(responses, dict) else ())

    def take(index: np.ndarray) -> Any:
        return objective.padded_responses(jax.tree.map(lambda a: a[index], responses), problem.data)

    count = len(jax.tree.leaves(responses)[0])
    return estimate_batch(objective, data, take, count, problem.settings, progress)


def count_statuses(codes: np.ndarray) -> str:
    return ", ".join(f"{n:,} {STATUSES[code]}" for code, n in enumerate(np.bincount(codes)) if n)


def bootstrap_limits(
    fitted: Fitted,
    wanted: Sequence[Quantity],
    level: float,
    replicates: Any,
    seed: Any,
    progress: bool,
) -> np.ndarray:
    """Percentile limits. Draws are made a chunk at a time, so memory stays flat."""
    count, problem = check_whole("replicates", replicates, 2), fitted.problem
    objective, data = batched(problem)
    draw = sampler(fitted, objective, data, seed)
    batch = estimate_batch(objective, data, draw, count, problem.settings, progress)
    good = is_converged(batch.status)
    if not good.all():
        warn(
            f"{(~good).sum():,} of {count:,} bootstrap fits failed and were left out "
            f"({count_statuses(batch.status[~good])}), so the intervals may be too narrow."
        )
    limits = np.full((len(wanted), 2), np.nan)
    for row, quantity in zip(limits, wanted, strict=True):
        draws = quantity.of(batch.values[good])
        # Order statistics, not interpolation, since an estimate can be infinite.
        ordered = np.sort(draws[~np.isnan(draws)])
        rank = max(int((len(ordered) + 1) * (1 - level) / 2 + 1e-9), 1)
        if len(ordered) and not problem.space.held[quantity.at]:
            row[:] = ordered[[rank - 1, -rank]]
    return limits
