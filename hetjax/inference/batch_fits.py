"""Many fits of one model to other responses, and inference on each of them."""

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from hetjax.engine.objective import Objective
from hetjax.engine.runtime.compiled import bind
from hetjax.engine.solvers.batch import chunks, estimate_batch, place_chunks, thread_pool
from hetjax.errors import InputError
from hetjax.inference.problem import Fitted, Problem
from hetjax.interfaces.random_effects import RandomEffects

Responses = Callable[[np.ndarray], Any]
"""From replicate numbers to what replaces the model's data in each, stacked and not padded."""

_READ_ON_HOST = {"weights", "held_out", "X_scale"}
"""The arrays that degrees of freedom depend on."""


def batched(problem: Problem, varying: Collection[str] = ("y",)) -> tuple[Objective, Any]:
    """The objective and the data, in the form that batches take."""
    objective = problem.objective.for_batch(problem.data, varying)
    objective = objective.numbered() if isinstance(objective, RandomEffects) else objective
    return objective, objective.padded(problem.data, batched=True)


def _each_of_chunk(
    objective: Objective, data: Any, responses: Any, *arrays: Any, each: Any, static: Any
) -> Any:
    def one(response: Any, *own: Any) -> Any:
        return each(objective, objective.with_response(data, response), *own, **dict(static))

    return jax.vmap(one)(responses, *arrays)


@dataclass(frozen=True)
class BatchFits(Fitted):
    """A `Fitted` whose optimum is a `Batch`. Its problem has the model's own data.

    Attributes:
        varying: The keys of the arrays that the `responses` replace.
    """

    responses: Responses = field(kw_only=True)
    varying: Collection[str] = field(kw_only=True)

    is_single = False

    @classmethod
    def of(cls, problem: Problem, responses: Responses, count: int, progress: bool) -> "BatchFits":
        """Fit `count` replicates, each exactly as a single fit would."""
        first = responses(np.zeros(1, int))
        varying = list(first) if isinstance(first, dict) else ["y"]
        objective, data = batched(problem, varying)

        def padded(index: np.ndarray) -> Any:
            return objective.padded_responses(responses(index), problem.data)

        def start(response: Any) -> Any:
            assert problem.starts is not None
            return problem.starts(problem.objective.with_response(problem.data, response))

        def starts(index: np.ndarray) -> Any:
            with jax.enable_x64(True):
                return problem.starts and np.asarray(compiled(responses(index)))

        compiled = jax.jit(jax.vmap(start))
        end: Any = estimate_batch(
            objective, data, padded, count, problem.settings, progress, starts
        )
        return cls(problem, end, responses=responses, varying=varying)

    @classmethod
    def of_stack(cls, problem: Problem, stack: Any, progress: bool) -> "BatchFits":
        """Fit each of a stack of responses. It is not copied, so later tests check that a sample of
        it has not changed."""
        count = len(jax.tree.leaves(stack)[0])

        def take(index: np.ndarray) -> Any:
            return jax.tree.map(lambda array: array[index], stack)

        fits, some = cls.of(problem, take, count, progress), np.linspace(0, count - 1, 8, dtype=int)
        before = [leaf.tobytes() for leaf in jax.tree.leaves(take(some))]

        def unchanged(index: np.ndarray) -> Any:
            if [leaf.tobytes() for leaf in jax.tree.leaves(take(some))] != before:
                raise InputError("The responses have been overwritten since they were refitted.")
            return take(index)

        return replace(fits, responses=unchanged)

    @property
    def count(self) -> int:
        return len(self.optimum.status)

    @functools.cached_property
    def data(self) -> Any:
        data, keys = self.problem.data, _READ_ON_HOST.intersection(self.varying)
        if not keys:
            return data
        indices = np.array_split(np.arange(self.count), -(-self.count // 256))
        pieces = [{key: part[key] for key in keys} for part in map(self.responses, indices)]
        return data | {key: np.concatenate([piece[key] for piece in pieces]) for key in keys}

    def sample_of_data(self) -> Any:
        last = jax.tree.map(lambda stack: stack[0], self.responses(np.array([self.count - 1])))
        return self.problem.objective.with_response(self.problem.data, last)

    def each(
        self, function: Callable[..., Any], problem: Problem, *arrays: Any, **static: Any
    ) -> Any:
        objective, data = batched(problem, self.varying)

        def arguments(index: np.ndarray) -> tuple[Any, ...]:
            responses = objective.padded_responses(self.responses(index), problem.data)
            return objective, data, responses, *jax.tree.map(lambda a: a[index], arrays)

        static = {"each": function, "static": tuple(static.items())}
        one = np.zeros(1, int)
        placement, size = place_chunks(
            objective, data, self.count, _each_of_chunk, lambda: arguments(one)[2:], **static
        )
        pieces = chunks(np.arange(self.count), size)
        with placement.scope():
            program = bind(_each_of_chunk, *arguments(pieces[0]), effort="batch", **static)
        with thread_pool() as pool:
            ends = list(pool.map(lambda index: program(*arguments(index)), pieces))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.count], *ends)
