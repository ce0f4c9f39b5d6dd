"""Simulating from a fit, refitting in bulk, and the parametric bootstrap that joins the two."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np

from hetjax.engine.batch import Batch, chunk_size, chunks, estimate_batch, simulate_chunk
from hetjax.engine.compiled import call
from hetjax.engine.status import STATUSES, is_converged
from hetjax.errors import InputError, warn
from hetjax.inference.problem import Fitted, Problem


def _check_whole(name: str, value: Any, least: int) -> int:
    if (
        not isinstance(value, Integral)
        or isinstance(value, bool)
        or not least <= int(value) < 2**63
    ):
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def require_sampler(problem: Problem) -> None:
    """Refuse to simulate from a model that has no sampler."""
    if not problem.objective.can_simulate:
        raise InputError(
            "This model cannot simulate: give hj.Model a `simulate` function, or hj.Family a "
            "`sample` function."
        )


def _sampler(fitted: Fitted, data: Any, seed: Any) -> Callable[[np.ndarray], Any]:
    """From replicate numbers to draws for the padded `data`."""
    require_sampler(fitted.problem)
    fitted.require_maximum("Simulation")
    arguments = fitted.problem.objective, data, fitted.params, _check_whole("seed", seed, 0)
    return lambda index: call(simulate_chunk, *arguments, index, effort="large")


def simulate(fitted: Fitted, replicates: Any, seed: Any) -> Any:
    """Draws from the fitted model, stacked. Each depends on the seed and its own number alone."""
    count, problem = _check_whole("replicates", replicates, 1), fitted.problem
    data = problem.objective.padded(problem.data, batched=True)
    draw = _sampler(fitted, data, seed)
    pieces = [
        problem.objective.unpadded(draw(index), problem.data)
        for index in chunks(np.arange(count), chunk_size(problem.objective, data))
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *pieces)


def refit(problem: Problem, responses: Any, progress: bool) -> Batch:
    """Fit each of a stack of responses, exactly as a single fit would."""
    objective = problem.objective

    def take(index: np.ndarray) -> Any:
        return objective.padded_responses(jax.tree.map(lambda a: a[index], responses), problem.data)

    count, data = len(jax.tree.leaves(responses)[0]), objective.padded(problem.data, batched=True)
    return estimate_batch(objective, data, take, count, problem.settings, progress)


def count_statuses(codes: np.ndarray) -> str:
    """How many fits ended in each way."""
    return ", ".join(f"{n:,} {STATUSES[code]}" for code, n in enumerate(np.bincount(codes)) if n)


def bootstrap_limits(
    fitted: Fitted, indices: Sequence[int], level: float, replicates: Any, seed: Any, progress: bool
) -> np.ndarray:
    """Percentile limits. Draws are made a chunk at a time, so memory stays flat."""
    count, problem = _check_whole("replicates", replicates, 2), fitted.problem
    data = problem.objective.padded(problem.data, batched=True)
    draw = _sampler(fitted, data, seed)
    batch = estimate_batch(problem.objective, data, draw, count, problem.settings, progress)
    good = is_converged(batch.status)
    if not good.all():
        warn(
            f"{(~good).sum():,} of {count:,} bootstrap fits failed and were left out "
            f"({count_statuses(batch.status[~good])}), so the intervals may be too narrow."
        )
    if not good.any():
        return np.full((len(indices), 2), np.nan)
    # Order statistics, not interpolation, since an estimate can be infinite.
    ordered = np.sort(batch.values[good][:, list(indices)], axis=0)
    rank = max(int((len(ordered) + 1) * (1 - level) / 2 + 1e-9), 1)
    limits = ordered[[rank - 1, -rank]].T
    return np.where(problem.space.held[list(indices), None], np.nan, limits)
