"""A fit inside the caller's own `jit`, `vmap` or `grad`, or inside a study."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from hetjax.engine.parameters.space import representatives
from hetjax.engine.runtime import fit_recorder
from hetjax.engine.runtime.internals import trace_state
from hetjax.engine.solvers.estimate import estimate
from hetjax.inference.problem import Fitted, Problem

_estimate = jax.jit(estimate, static_argnames="settings")


@dataclass(frozen=True)
class TracedFit(Fitted):
    """A `Fitted` whose data and optimum are traced."""

    trace: Any = field(default_factory=trace_state)

    is_single = False

    @classmethod
    def of(cls, problem: Problem) -> "TracedFit":
        """Fit the problem, and tell any study that is recording."""
        objective, settings = problem.objective.for_batch(problem.data, ()), problem.settings
        fits, full = fit_recorder.current(), settings.budget
        starts = None if problem.starts is None else problem.starts(problem.data)
        with jax.disable_jit(False):
            budget = fits.allow(full) if fits else full
            end = _estimate(objective, problem.data, budget, starts, settings=settings)
        if fits is not None:
            fits.record(end, full, int((~problem.space.held).sum()))
        return cls(problem, end)

    def each(
        self, function: Callable[..., Any], problem: Problem, *arrays: Any, **static: Any
    ) -> Any:
        objective = problem.objective.for_batch(problem.data, ())
        with jax.disable_jit(False):
            return jax.jit(function, static_argnames=static)(
                objective, problem.data, *arrays, **static
            )

    def once(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Nothing is kept from within a further transformation, since it would outlive that."""
        return super().once(key, compute) if self.trace == trace_state() else compute()


def label_parameters(problem: Problem, tree: Any) -> None:
    """Tell any study what the entries of each array in a `tree` like `params` are called."""
    if (fits := fit_recorder.current()) is None:
        return
    names, places = problem.names, problem.space.unflatten(np.arange(problem.space.size), -1)
    keys = {place: key for key, at in names.leaves.items() for place in at.ravel().tolist()}
    for array, at in zip(jax.tree.leaves(tree), jax.tree.leaves(places), strict=True):
        first = at[at >= 0].min(initial=len(names.paths))
        distinct = {int(i): int(at.flat[i]) for i in representatives(np.maximum(at - first, -1))}
        fits.label(array, {i: names.paths[p].removeprefix(keys[p]) for i, p in distinct.items()})
