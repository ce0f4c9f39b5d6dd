"""Many fits of one model: in chunks that fit the cache, on all cores, slow members regrouped.

A replicate's result depends on its own data alone, not on its chunk or on the others in it.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hetjax.engine.objective import Objective
from hetjax.engine.runtime.compiled import bind, size_of
from hetjax.engine.runtime.progress import progress_bar, stopping_on
from hetjax.engine.solvers.estimate import Settings, estimate, estimate_stepwise

Responses = Callable[[np.ndarray], Any]
"""From replicate numbers to their responses, stacked and padded for a batch."""

_LONG_WORK, _LONG_FOOTPRINT = 2**25, 2**19
"""A fit with more numbers times parameters than this, or a larger footprint, can take a second."""


class Batch(NamedTuple):
    """The fields of `Optimum` that are kept for each replicate, with a leading axis."""

    values: Any
    se: Any
    loglik: Any
    status: Any
    evaluations: Any


def estimate_chunk(
    objective: Objective, data: Any, responses: Any, budget: Array, *, settings: Settings
) -> Batch:
    """Fit each of a stack of responses. Pure."""

    def one(response: Any) -> Batch:
        end = estimate(
            objective, objective.with_response(data, response), budget, settings=settings
        )
        return Batch(end.values, end.se, end.loglik, end.status, end.evaluations)

    return jax.vmap(one)(responses)


def simulate_chunk(objective: Objective, data: Any, params: Any, seed: Array, index: Array) -> Any:
    """Draw the responses of the replicates numbered `index`. Pure."""
    root = jax.random.key(seed)
    return jax.vmap(lambda i: objective.simulate(jax.random.fold_in(root, i), params, data))(index)


def _numbers(objective: Objective, data: Any) -> int:
    """About how many numbers one fit works on."""
    return size_of(data) + objective.footprint + 4 * objective.space.size**2


def chunk_size(objective: Objective, data: Any) -> int:
    """Replicates per compiled call. It ignores how many there are, so one program serves all."""
    numbers, most = (2**18, 256) if jax.default_backend() == "cpu" else (2**26, 16384)
    fitting = numbers // _numbers(objective, data)
    return min(most, 1 << max(fitting.bit_length() - 1, 0))


def chunks(index: np.ndarray, size: int) -> list[np.ndarray]:
    """`index` in pieces of exactly `size`; the last is filled up with repeats."""
    return [np.resize(index[at : at + size], size) for at in range(0, len(index), size)]


def workers() -> int:
    """How many threads to run chunks on."""
    if jax.default_backend() != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores or 1) + 1  # the extra one prepares a chunk while the others run


@contextlib.contextmanager
def thread_pool(threads: int | None = None) -> Iterator[ThreadPoolExecutor]:
    """A pool that an interrupt leaves at once. Work that has not started is dropped."""
    pool = ThreadPoolExecutor(threads or workers())
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def usual_budget(evaluations: np.ndarray) -> int:
    """The number of steps that was enough for 90% of a chunk."""
    return int(np.quantile(evaluations, 0.9, method="higher"))


def _one_by_one(
    objective: Objective, data: Any, responses: Responses, count: int, settings: Settings, bar: Any
) -> Batch:
    """Fit replicates one at a time and stepwise, since one long call cannot be interrupted."""
    stopped = threading.Event()

    def fit(number: int) -> Batch:
        response = jax.tree.map(lambda stack: stack[0], responses(np.array([number])))
        with stopping_on(stopped):
            end = estimate_stepwise(objective, objective.with_response(data, response), settings)
        bar.update()
        return Batch(end.values, end.se, end.loglik, end.status, end.evaluations)

    with thread_pool() as pool:
        try:
            ends = [pool.submit(fit, 0).result(), *pool.map(fit, range(1, count))]
        finally:
            stopped.set()
    return Batch(*map(np.stack, zip(*ends, strict=True)))


def estimate_batch(
    objective: Objective,
    data: Any,
    responses: Responses,
    count: int,
    settings: Settings,
    progress: bool = True,
) -> Batch:
    """Fit `count` replicates, given `data` padded for a batch.

    A vectorised loop runs until its slowest member is done. So the first chunk shows how many
    steps most replicates need, the rest get that many, and those that need more are fitted
    again from their start, together, on a larger budget.
    """
    size = chunk_size(objective, data)
    work = _numbers(objective, data) * objective.space.size
    if size == 1 and (work > _LONG_WORK or objective.footprint > _LONG_FOOTPRINT):
        with progress_bar(count, "fit", progress) as bar:
            return _one_by_one(objective, data, responses, count, settings, bar)
    with jax.enable_x64(True):
        objective, data = jax.device_put((objective, data))

    index = chunks(np.arange(min(count, size)), size)[0]
    example = objective, data, responses(index), settings.budget
    program = bind(estimate_chunk, *example, effort="batch", settings=settings)

    def fit(index: np.ndarray, budget: int) -> Batch:
        return program(objective, data, responses(index), budget)

    def record(index: np.ndarray, part: Batch, budget: int) -> None:
        for whole, piece in zip(result, part, strict=True):
            whole[index] = piece
        done = index[(part.evaluations <= budget) | (budget == settings.budget)]
        pending[done] = False
        bar.update(len(set(done.tolist())))

    pending = np.ones(count, bool)
    with progress_bar(count, "fit", progress) as bar, thread_pool() as pool:
        pilot = pool.submit(program, *example).result()
        result = Batch(*(np.empty((count, *piece.shape[1:]), piece.dtype) for piece in pilot))
        usual = usual_budget(pilot.evaluations)
        record(index, pilot, settings.budget)
        for budget in (min(b, settings.budget) for b in (usual, 4 * usual, settings.budget)):
            pieces = chunks(np.flatnonzero(pending), size)
            for index, part in zip(
                pieces, pool.map(fit, pieces, [budget] * len(pieces)), strict=True
            ):
                record(index, part, budget)
    return result
