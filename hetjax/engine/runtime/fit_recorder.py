"""A recorder of the fits that an estimator makes, while a study traces that estimator.

Through the recorder a study limits the fits' steps, so that slow replicates can be regrouped, sees
their statuses, and finds names for the entries of their arrays. It covers the fits that the
estimator calls directly. Those under a `jit`, `vmap`, `grad` or loop of its own run in full.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array

from hetjax.engine.runtime.internals import trace_state


@dataclass
class FitRecorder:
    """The fits of one trace.

    Attributes:
        budget: The most steps that any run of a solver may take for now.
        needed: For each fit, the budget with which it would be final.
        statuses: One per fit, as are `logliks` and `sizes` (the numbers of estimated parameters).
        estimates: By `id`, the arrays that are the "estimate" column of a table.
        ratios: Likewise, those that are likelihood ratios.
    """

    budget: Array
    needed: list[Array] = field(default_factory=list)
    statuses: list[Array] = field(default_factory=list)
    logliks: list[Array] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    estimates: dict[int, Array] = field(default_factory=dict)
    ratios: dict[int, Array] = field(default_factory=dict)
    _labels: dict[int, tuple[Array, dict[int, str]]] = field(default_factory=dict)
    _trace: Any = field(default_factory=trace_state)

    def allow(self, full: int) -> Array:
        """The budget for a fit whose own limit is `full`."""
        return jnp.minimum(self.budget, full)

    def record(self, end: Any, full: int, size: int) -> None:
        """Record the `Optimum` of a fit with a step limit of `full` and `size` parameters."""
        self.statuses.append(end.status)
        self.needed.append(jnp.minimum(end.evaluations, full))
        self.logliks.append(end.loglik)
        self.sizes.append(size)

    def label(self, array: Array, endings: dict[int, str]) -> None:
        """Give the distinct entries of an array, by flat position, endings for their names."""
        self._labels[id(array)] = array, endings

    def labels(self, array: Any) -> dict[int, str] | None:
        """The name endings that `label` attached to this very array, if any."""
        return self._labels[id(array)][1] if id(array) in self._labels else None


_open: ContextVar[FitRecorder | None] = ContextVar("recorder", default=None)


@contextlib.contextmanager
def recording(budget: Array) -> Iterator[FitRecorder]:
    recorder = FitRecorder(budget)
    token = _open.set(recorder)
    try:
        yield recorder
    finally:
        _open.reset(token)


def current() -> FitRecorder | None:
    """The open recorder, unless the caller is inside another transformation than its own."""
    recorder = _open.get()
    return recorder if recorder is not None and recorder._trace == trace_state() else None


_statuses: ContextVar[list[int] | None] = ContextVar("statuses", default=None)


@contextlib.contextmanager
def watching() -> Iterator[list[int]]:
    """A list that gains the status of each fit that an uncompiled estimator makes."""
    statuses: list[int] = []
    token = _statuses.set(statuses)
    try:
        yield statuses
    finally:
        _statuses.reset(token)


def report(status: Any) -> None:
    """Tell whoever is `watching` of a fit."""
    if (statuses := _statuses.get()) is not None:
        statuses.append(int(status))
