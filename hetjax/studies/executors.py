"""Where tasks run: in this process, or on a Dask client or a `concurrent.futures` executor."""

import contextlib
import functools
import io
import queue
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from typing import Any

import cloudpickle
import jax

from hetjax.engine.solvers.batch import workers
from hetjax.errors import InputError, warn
from hetjax.studies.design import Design
from hetjax.studies.tasks import Answer, Task, Worker, perform

Answers = Iterator[tuple[Task, Answer]]


class InProcess:
    """The in-process executor: one task at a time, with its chunks on all cores."""

    def __init__(self, design: Design) -> None:
        self.threads = workers()
        self._worker, self._pool = Worker(design), ThreadPoolExecutor(self.threads)

    def answers(self, tasks: deque[Task]) -> Answers:
        """Work through `tasks`, which the caller may add to meanwhile."""
        while tasks:
            task = tasks.popleft()
            yield task, self._worker.perform(task, self._pool.map)

    def close(self) -> None:
        """Give up any work that has not started."""
        self._pool.shutdown(wait=False, cancel_futures=True)


def check_executor(executor: Any) -> None:
    """Refuse what is no executor, and one whose workers would hang."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a Dask client or a concurrent.futures executor; got {executor!r}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "This executor forks its workers, and JAX hangs after a fork. Make it by "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def processes_per_machine(executor: Any) -> int:
    """The most worker processes that an executor has on one machine, as far as it tells."""
    if hasattr(executor, "nthreads"):  # Dask, whose workers have addresses
        hosts = [address.rpartition(":")[0] for address in executor.nthreads()]
        return max(map(hosts.count, hosts), default=1)
    return int(getattr(executor, "_max_workers", 1))


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _in_64_bits(rebuild: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with jax.enable_x64(True):
        return rebuild(*arguments)


class _Pickler(cloudpickle.Pickler):
    """Also sends whole a function under `functools.cache` that a worker could not import, and
    keeps a worker from rounding JAX's arrays to 32 bits."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, jax.Array) and jax.dtypes.issubdtype(obj.dtype, jax.numpy.number):
            return _in_64_bits, obj.__reduce__()
        if isinstance(obj, functools._lru_cache_wrapper):
            function: Any = obj.__wrapped__
            if function.__module__ in (None, "__main__") or "<locals>" in function.__qualname__:
                return _cached, (function, obj.cache_parameters())
        return super().reducer_override(obj)


class Remote(InProcess):
    """All tasks at once, a thread each, on the user's executor, which is left open.

    Dask itself repeats the tasks of a worker that dies. A pool of processes breaks instead, and
    then this process does what is left.
    """

    def __init__(self, design: Design, executor: Any) -> None:
        super().__init__(design)
        self._executor, self._token = executor, uuid.uuid4().hex
        self._running: dict[int, tuple[Any, Task]] = {}
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._broken, self.threads = False, 1
        try:
            with io.BytesIO() as stream:
                _Pickler(stream).dump(design)
                self._pickled = stream.getvalue()
        except Exception as error:
            raise InputError(
                f"The study's functions use something that cannot be sent to a worker: {error}"
            ) from error
        if hasattr(executor, "scatter"):  # Dask: one copy a worker, which it can make again
            self._pickled = executor.submit(bytes, self._pickled, key=f"study-{self._token}")

    def _next(self, tasks: deque[Task]) -> tuple[Task, Answer]:
        while tasks:
            x64 = jax.dtypes.canonicalize_dtype(float) == "float64"
            future = self._executor.submit(perform, self._token, self._pickled, x64, tasks[0])
            self._running[id(future)] = future, tasks.popleft()
            future.add_done_callback(self._ended.put)
        future = self._ended.get()
        answer = future.result()
        return self._running.pop(id(future))[1], answer

    def answers(self, tasks: deque[Task]) -> Answers:
        while (tasks or self._running) and not self._broken:
            try:
                yield self._next(tasks)
            except BrokenExecutor as error:
                warn(f"The executor broke, so this process will finish the study. {error}")
                self._broken, self.threads = True, workers()
                tasks.extend(task for _, task in self._running.values())
                self._running.clear()
        yield from super().answers(tasks)

    def close(self) -> None:
        for future, _ in self._running.values():
            with contextlib.suppress(Exception):  # without its scheduler, which is the real error
                future.cancel()
        self._running.clear()
        super().close()
