"""Many fits of one model: in chunks that fit the cache, on all cores, slow members regrouped.

A replicate's result depends on its own data alone, not on its chunk or on the others in it.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hetjax.engine.objective import Objective
from hetjax.engine.runtime import devices
from hetjax.engine.runtime.compiled import bind, cost_of, size_of
from hetjax.engine.runtime.devices import Placement
from hetjax.engine.runtime.progress import progress_bar, stopping_on
from hetjax.engine.solvers.estimate import Optimum, Settings, estimate, estimate_stepwise

Responses = Callable[[np.ndarray], Any]
"""From replicate numbers to their responses, stacked and padded for a batch."""

_CACHE_NUMBERS = 2**18
"""The most numbers in a chunk on a CPU, where it should stay in the cache."""

_LONG_WORK, _LONG_FOOTPRINT = 2**25, 2**19
"""A fit with more numbers times parameters than this, or a larger footprint, can take a second."""


_MOST_COVARIANCES = 2**27
"""A batch keeps each replicate's covariance matrix if they hold up to so many numbers in all."""


class Batch(NamedTuple):
    """The fields of `Optimum` that are kept for each replicate, with a leading axis."""

    x: Any
    values: Any
    loglik: Any
    vcov: Any
    se: Any
    status: Any
    stuck: Any
    evaluations: Any

    @classmethod
    def of(cls, end: Optimum, vcov: bool) -> "Batch":
        kept = cls(*(getattr(end, name) for name in cls._fields))
        return kept if vcov else kept._replace(vcov=None)


def estimate_chunk(
    objective: Objective,
    data: Any,
    responses: Any,
    budget: Array,
    starts: Any = None,
    *,
    settings: Settings,
    vcov: bool = True,
) -> Batch:
    """Fit each of a stack of responses, from any stack of `starts`. Pure."""

    def one(response: Any, starts: Any) -> Batch:
        own = objective.with_response(data, response)
        return Batch.of(estimate(objective, own, budget, starts, settings=settings), vcov)

    return jax.vmap(one)(responses, starts)


def simulate_chunk(objective: Objective, data: Any, params: Any, seed: Array, index: Array) -> Any:
    """Draw the responses of the replicates numbered `index`. Pure."""
    root, objective = (
        jax.random.key(seed),
        replace(objective, space=objective.space.following(params)),
    )
    return jax.vmap(lambda i: objective.simulate(jax.random.fold_in(root, i), params, data))(index)


def _numbers(objective: Objective, data: Any) -> int:
    """About how many numbers one fit works on."""
    return size_of(data) + objective.footprint + 4 * objective.space.size**2


def chunk_size(objective: Objective, data: Any) -> int:
    """Replicates per call on a CPU. It ignores how many there are, so one program serves all."""
    return devices.power_of_two(min(_CACHE_NUMBERS / _numbers(objective, data), 256))


def place_chunks(
    objective: Objective,
    data: Any,
    count: int,
    chunk: Callable[..., Any],
    rest: Callable[[], Any],
    **static: Any,
) -> tuple[Placement, int]:
    """Where `count` replicates of `chunk(objective, data, *rest(), **static)` are to run, and in
    chunks of what size. The `rest` of its arguments are for one replicate."""
    placement = Placement.of(lambda: cost_of(chunk, objective, data, *rest(), **static), count)
    return placement, placement.lanes or chunk_size(objective, data)


def chunks(index: np.ndarray, size: int) -> list[np.ndarray]:
    """`index` in pieces of exactly `size`; the last is filled up with repeats."""
    return [np.resize(index[at : at + size], size) for at in range(0, len(index), size)]


def workers() -> int:
    """How many threads to run chunks on."""
    if devices.current() in devices.accelerators():
        return 3  # to prepare a chunk, and to collect one, while another runs
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores or 1) + 1  # the extra one prepares a chunk while the others run


class _Pool(ThreadPoolExecutor):
    """Its threads keep the caller's `jax.default_device`, which is a setting of each thread."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
        device = devices.chosen()

        def run() -> Any:
            with jax.default_device(device):
                return function(*args, **named)

        return super().submit(run)


@contextlib.contextmanager
def thread_pool(threads: int | None = None) -> Iterator[ThreadPoolExecutor]:
    """A pool that an interrupt leaves at once. Work that has not started is dropped."""
    pool = _Pool(threads or workers())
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
        return Batch.of(end, count * objective.space.size**2 <= _MOST_COVARIANCES)

    with thread_pool() as pool:
        try:
            ends = [pool.submit(fit, 0).result(), *pool.map(fit, range(1, count))]
        finally:
            stopped.set()
    return jax.tree.map(lambda *leaves: np.stack(leaves), *ends)


def estimate_batch(
    objective: Objective,
    data: Any,
    responses: Responses,
    count: int,
    settings: Settings,
    progress: bool = True,
    starts: Callable[[np.ndarray], Any] = lambda index: None,
) -> Batch:
    """Fit `count` replicates, given `data` padded for a batch, from any `starts` as in `estimate`.

    A vectorised loop runs until its slowest member is done. So the first chunk shows how many
    steps most replicates need, the rest get that many, and those that need more are fitted
    again from their start, together, on a larger budget.
    """
    index, vcov = np.zeros(1, int), count * objective.space.size**2 <= _MOST_COVARIANCES
    static: dict[str, Any] = {"settings": settings, "vcov": vcov}

    def arguments(index: np.ndarray, budget: int) -> tuple[Any, ...]:
        return objective, data, responses(index), budget, starts(index)

    placement, size = place_chunks(
        objective, data, count, estimate_chunk, lambda: arguments(index, 1)[2:], **static
    )
    work = _numbers(objective, data) * objective.space.size
    long = work > _LONG_WORK or objective.footprint > _LONG_FOOTPRINT
    if size == 1 and long and starts(index) is None:
        with progress_bar(count, "fit", progress) as bar:
            return _one_by_one(objective, data, responses, count, settings, bar)
    with jax.enable_x64(True):
        objective, data = jax.device_put((objective, data), placement.device)
    index = chunks(np.arange(min(count, size)), size)[0]
    example = arguments(index, settings.budget)
    with placement.scope():
        program, threads = bind(estimate_chunk, *example, effort="batch", **static), workers()

    def fit(index: np.ndarray, budget: int) -> Batch:
        return program(*arguments(index, budget))

    def record(index: np.ndarray, part: Batch, budget: int) -> None:
        for whole, piece in zip(*map(jax.tree.leaves, (result, part)), strict=True):
            whole[index] = piece
        done = index[(part.evaluations <= budget) | (budget == settings.budget)]
        pending[done] = False
        bar.update(len(set(done.tolist())))

    pending = np.ones(count, bool)
    with progress_bar(count, "fit", progress) as bar, thread_pool(threads) as pool:
        first = chunks(np.arange(min(count, size * max(threads - 1, 1))), size)
        pilots = list(pool.map(fit, first, [settings.budget] * len(first)))
        result = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), pilots[0])
        usual = usual_budget(pilots[0].evaluations)
        for index, part in zip(first, pilots, strict=True):
            record(index, part, settings.budget)
        for budget in (min(b, settings.budget) for b in (usual, 4 * usual, settings.budget)):
            waiting = np.flatnonzero(pending)
            # What would not fill a chunk waits for the slow members.
            pieces = chunks(waiting[: len(waiting) // size * size], size)
            pieces = pieces if budget == usual < settings.budget else chunks(waiting, size)
            parts = pool.map(fit, pieces, [budget] * len(pieces))
            for index, part in zip(pieces, parts, strict=True):
                record(index, part, budget)
    return result
