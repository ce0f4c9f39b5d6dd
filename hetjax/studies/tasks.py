"""A task, one range of replicates of one cell, and the worker that carries it out."""

import collections
import contextlib
import threading
from typing import NamedTuple

import cloudpickle
import jax

from hetjax.studies.cell import CellRunner, Map
from hetjax.studies.design import Design, cell_id
from hetjax.studies.results import Block

_CELLS_KEPT = 8


class Task(NamedTuple):
    """Replicates `start` to `stop` of the cell with this `cell_id`.

    Attributes:
        most: If given, stop after this many chunks.
        unless: Fingerprints for which nothing need be computed.
    """

    cell: str
    start: int
    stop: int
    most: int | None = None
    unless: frozenset[str] = frozenset()


class Answer(NamedTuple):
    """A task's block, if it needed one; the seconds that took; the replicates in a chunk; and
    `CellRunner.ratios`."""

    block: Block | None
    seconds: float
    chunk: int
    ratios: dict[str, tuple[str, ...]]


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
            if runner.fingerprint in task.unless:
                return Answer(None, 0.0, runner.chunk, runner.ratios)
            runner.compile(each)
        stop = min(task.stop, task.start + task.most * runner.chunk) if task.most else task.stop
        parts, seconds = runner.run(task.start, stop, each)
        block = Block(task.cell, task.start, stop, parts, runner.fingerprint)
        return Answer(block, seconds, runner.chunk, runner.ratios)


_STUDIES_KEPT = 2
_workers: dict[str, Worker] = {}
_arrival = threading.Lock()


def perform(token: str, pickled: bytes, x64: bool, task: Task) -> Answer:
    """What an executor runs. The `token` names a call of `hj.study`, with its design `pickled`.
    If that was in 64-bit mode, then so are any modules that the design makes a worker import."""
    with _arrival:
        if token not in _workers:
            with jax.enable_x64(True) if x64 else contextlib.nullcontext():
                _workers[token] = Worker(cloudpickle.loads(pickled))
        worker = _workers[token]
        while len(_workers) > _STUDIES_KEPT:
            del _workers[next(iter(_workers))]
    return worker.perform(task)
