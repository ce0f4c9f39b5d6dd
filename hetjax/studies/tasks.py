"""A task, one range of replicates of one cell, and the worker that carries it out."""

import collections
import contextlib
import threading
import time
from typing import NamedTuple

import cloudpickle
import jax

from hetjax.engine.runtime.devices import share_accelerators
from hetjax.engine.runtime.internals import has_started
from hetjax.studies.cell import CellRunner, Map
from hetjax.studies.design import Design, cell_id
from hetjax.studies.results import Block

_CELLS_KEPT = 8


class Task(NamedTuple):
    """Replicates `start` to `stop` of the cell with this `cell_id`.

    Attributes:
        most: If given, stop after this many times `CellRunner.least` replicates.
        unless: Fingerprints for which nothing need be computed.
    """

    cell: str
    start: int
    stop: int
    most: int | None = None
    unless: frozenset[str] = frozenset()


class Answer(NamedTuple):
    """The outcome of a task.

    Attributes:
        block: Its results, unless it needed none.
        seconds: The time that they took.
        least: As in `CellRunner`, and so is `ratios`.
        errors: By uncompiled estimator, the text of the first error that it raised.
    """

    block: Block | None
    seconds: float
    least: int
    ratios: dict[str, tuple[str, ...]]
    errors: dict[str, str]


class Worker:
    """Does the tasks of one study, and keeps its latest cells ready. Threads may share it."""

    def __init__(self, design: Design) -> None:
        self._design, self._lock = design, threading.Lock()
        self._cells = {cell_id(cell): cell for cell in design.cells}
        self._runners: collections.OrderedDict[str, CellRunner] = collections.OrderedDict()

    def perform(self, task: Task, each: Map = map) -> Answer:
        """Do a task, using `each` to map over its chunks."""
        with self._lock:
            runner = self._runners.pop(task.cell, None)
            if runner is None:
                runner = CellRunner(self._design, self._cells[task.cell])
                if task.cell == next(iter(self._cells)):
                    runner.require_repeatable()
            self._runners[task.cell] = runner
            if len(self._runners) > _CELLS_KEPT:
                self._runners.popitem(last=False)
            if runner.fingerprint in task.unless and not self._design.uncompiled:
                return Answer(None, 0.0, runner.least, runner.ratios, {})
            runner.compile(each)
        stop = min(task.stop, task.start + task.most * runner.least) if task.most else task.stop
        began, (parts, errors) = time.perf_counter(), runner.run(task.start, stop, each)
        for name, error in errors.items():
            if not task.start and not parts[name].columns:  # a mistake, more likely than bad luck
                raise error
        block = Block(task.cell, task.start, stop, parts, runner.fingerprint)
        texts = {name: f"{type(error).__name__}: {error}" for name, error in errors.items()}
        return Answer(block, time.perf_counter() - began, runner.least, runner.ratios, texts)


_STUDIES_KEPT = 2
_workers: dict[str, Worker] = {}
_arrival = threading.Lock()


def perform(token: str, pickled: bytes, x64: bool, task: Task) -> Answer:
    """What an executor runs. The `token` names a call of `hj.study`, with its design `pickled`.
    If that was in 64-bit mode, then so are any modules that the design makes a worker import."""
    with _arrival:
        if not has_started():
            share_accelerators()
        if token not in _workers:
            with jax.enable_x64(True) if x64 else contextlib.nullcontext():
                _workers[token] = Worker(cloudpickle.loads(pickled))
        worker = _workers[token]
        while len(_workers) > _STUDIES_KEPT:
            del _workers[next(iter(_workers))]
    return worker.perform(task)
