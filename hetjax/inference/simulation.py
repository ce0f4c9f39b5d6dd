"""Drawing responses from a model in bulk. A draw depends on the seed and its own number alone."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hetjax.engine.objective import Objective
from hetjax.engine.runtime.compiled import call
from hetjax.engine.solvers.batch import chunk_size, chunks, simulate_chunk
from hetjax.errors import InputError, check_whole
from hetjax.inference.batch_fits import Responses, batched
from hetjax.inference.problem import Problem


def require_sampler(problem: Problem) -> None:
    """Refuse to simulate from a model that has no sampler."""
    if not problem.objective.can_simulate:
        raise InputError(
            "This model cannot simulate: give hj.Model a `simulate` function, or hj.Family a "
            "`sample` function."
        )


def padded_sampler(
    objective: Objective, data: Any, values: np.ndarray, seed: Any
) -> Callable[[np.ndarray], Any]:
    """From replicate numbers to draws at flat natural `values`, for the `batched` objective and
    data. One program draws any number of them, a chunk at a time."""
    arguments = objective, data, objective.space.unflatten(values), check_whole("seed", seed, 0)
    size = chunk_size(objective, data)

    def draw(index: np.ndarray) -> Any:
        pieces = [
            call(simulate_chunk, *arguments, at, effort="large") for at in chunks(index, size)
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(index)], *pieces)

    return draw


def sampler(problem: Problem, values: np.ndarray, seed: Any) -> Responses:
    """The same for a problem's own rows."""
    require_sampler(problem)
    objective, data = batched(problem)
    draw = padded_sampler(objective, data, values, seed)
    return lambda index: objective.unpadded(draw(index), problem.data)
