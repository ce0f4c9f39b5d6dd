"""An objective as three small programs, for a search that Python drives.

One program prepares the data and finds a start, one evaluates the objective with its derivatives,
and one inspects where the search ended. The solver and the standard errors are then NumPy, and
cost no compilation. Between two evaluations the search can be interrupted, and shows its progress.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import Switching
from hetjax.engine.objective import Expansion, Objective, Starts
from hetjax.engine.runtime import compiled, devices, progress
from hetjax.engine.runtime.compiled import Signature, effort_for, flattened, program_to_run
from hetjax.engine.runtime.compiler import Effort, Program
from hetjax.engine.solvers.approach import approach
from hetjax.engine.solvers.evaluator import Evaluator, Faults, Natural, faults, natural
from hetjax.engine.solvers.held_entries import HeldEntries

_BOTH = ("observed", "expected")
_SAME_POINT, _SAME_IF_STOCHASTIC = 1e-12, 1e-6
"""Squared distances, in standard errors."""

_FLAG = flattened(np.False_)[1]


def _begin(objective: Objective, data: Any, number: Array, *, prepared: bool) -> tuple[Any, ...]:
    """The arguments of the other programs, so that they stay on the device; and one start."""
    work = data if prepared else objective.prepare(data)
    at, *others = objective.starts(work)
    start = at(number), *others, jnp.asarray(objective.reach(work))
    return jax.tree.leaves(objective), work, start


def _expand_for_step(
    objective: Objective, work: Any, x: Array, _: Any, *, kinds: tuple[str, ...]
) -> Any:
    return objective.expand_for_step(x, work, kinds)


def _switched(objective: Switching, work: Any, x: Array, expected: Array) -> Any:
    return objective.switched(x, work, expected)


def _expand(objective: Objective, work: Any, x: Array, *, kind: str) -> Expansion:
    return objective.expand(x, work, (kind,))


def _slope(objective: Objective, work: Any, x: Array) -> Any:
    return objective.value_and_gradient(x, work)


def _inspect(objective: Objective, work: Any, x: Array) -> tuple[Faults, Natural]:
    return faults(objective, work, x), natural(objective, work, x)


def _gradient(objective: Objective, data: Any, *, prepared: bool) -> Array:
    work = data if prepared else objective.prepare(data)
    return jax.grad(objective.value)(jnp.asarray(objective.space.start), work)


class CompiledEvaluator(Evaluator):
    """An objective with its padded `data`, or with its work if that is `prepared`. It takes and
    gives NumPy arrays."""

    xp = np

    def __init__(
        self, objective: Objective, data: Any, effort: Effort | None = None, prepared: bool = False
    ) -> None:
        self.objective, self._held = objective, HeldEntries(objective.space)
        self._effort, self._light = effort or objective.effort(data), effort_for(data, 1)
        self._given, self._signature = flattened(self._held.plain(objective))
        leaves, signature = flattened(data, np.int64(0))
        self._given += leaves[:-1]
        static = (("prepared", prepared),)
        self._device = devices.current()
        if self._effort in ("large", "sums"):
            plain = self._held.plain(objective)
            cost = functools.partial(compiled.cost_of, _gradient, plain, data, prepared=prepared)
            self._device = devices.Placement.of(cost, 1).device
        self._begin = self._made(_begin, static, self._light, self._signature, signature)
        self._work_signature = flattened(self._begin.results[1])[1]
        self._point = flattened(objective.space.start)[1]
        self._programs: dict[Any, Program] = {}
        self._inspected: tuple[Any, Any] = None, None

    # Programs

    def _made(self, function: Any, static: Any, effort: Effort, *signatures: Signature) -> Program:
        return program_to_run(function, static, effort, *signatures, device=self._device)

    def _program(self, function: Any, effort: Effort, *more: Signature, **static: Any) -> Program:
        key = function, *static.values()
        if key not in self._programs:
            signatures = self._signature, self._work_signature, self._point, *more
            self._programs[key] = self._made(function, tuple(static.items()), effort, *signatures)
        return self._programs[key]

    def _stepper(self, kinds: tuple[str, ...]) -> Program:
        """The program for a step. It also gives expected information, where that is cheap."""
        route, effort = self.objective.expected_route, self._effort
        effort = "steps" if effort == "quick" else effort
        if route == "switched" and kinds == ("observed",):
            return self._program(_switched, effort, _FLAG)
        both = route == "direct" and set(kinds) <= set(_BOTH)
        return self._program(_expand_for_step, effort, _FLAG, kinds=_BOTH if both else kinds)

    def expect(self, kinds: tuple[str, ...]) -> None:
        """Trace what a search by these `kinds` will need, so that all compiles side by side."""
        if self._approaches:
            self._program(_slope, "large")
        self._stepper(kinds)
        self._program(_inspect, self._light)

    def _started(self, number: Any) -> Any:
        return compiled.run(self._begin, [*self._given, np.int64(number)])

    @functools.cached_property
    def _first(self) -> tuple[list[Any], Any, Any]:
        objective, work, start = self._started(0)
        return objective + jax.tree.leaves(work), work, _on_host(start)

    @property
    def work(self) -> Any:
        return _on_host(self._first[1])

    def _at(self, program: Program, x: np.ndarray, *args: Any) -> Any:
        return _on_host(compiled.run(program, [*self._first[0], x, *args]))

    def run(self, function: Callable[..., Any], *args: Any, **static: Any) -> Any:
        (leaves, first), (more, last) = flattened(self.objective), flattened(*args)
        signatures = first, self._work_signature, last
        program = self._made(function, tuple(static.items()), self._effort, *signatures)
        return _on_host(compiled.run(program, [*leaves, *jax.tree.leaves(self._first[1]), *more]))

    # What a search asks

    def kinds(self, steps: str, errors: str) -> tuple[str, ...]:
        switched = self.objective.expected_route == "switched"
        return (steps,) if switched else super().kinds(steps, errors)

    def starts(self) -> Starts:
        first, *others, _ = self._first[2]
        return Starts(lambda n: np.array(self._started(n)[2][0]) if n else first, *others)

    def reach(self) -> Any:
        return self._first[2][-1]

    @property
    def _approaches(self) -> bool:
        return self.objective.costly_hessian and self._held.plain(self.objective) is self.objective

    def nearer(self, start: Any, limits: Any) -> Any:
        def slope(x: np.ndarray) -> Any:
            value, gradient = self._at(self._program(_slope, "large"), x)
            progress.tick(value[()])
            return value[()], gradient

        return approach(slope, start, limits) if self._approaches else start

    def _evaluate(self, x: np.ndarray, kinds: tuple[str, ...], expected: bool) -> Any:
        def plain(x: np.ndarray) -> tuple[np.ndarray, Expansion]:
            x, expansion = self._at(self._stepper(kinds), x, np.bool_(expected))
            if "switched" in expansion.information:
                expansion.information[_BOTH[expected]] = expansion.information.pop("switched")
            return x, expansion._replace(value=expansion.value[()])

        return self._held.expand_for_step(plain, x)

    def expand_for_step(self, x: Any, kinds: tuple[str, ...]) -> tuple[Any, Expansion]:
        x, expansion = self._evaluate(x, kinds, False)
        progress.tick(expansion.value)
        return x, expansion

    def expand(self, x: Any, kind: str) -> Expansion:
        """The expansion at `x`, from the Newton step's program if that gives it and stays there."""
        cheap = self.objective.expected_route in ("direct", "switched")
        if kind == "observed" or (kind == "expected" and cheap):
            moved, expansion = self._evaluate(x, ("observed",), kind == "expected")
            gap = np.flatnonzero(moved != x)
            step, information = (moved - x)[gap], expansion.information[kind][np.ix_(gap, gap)]
            same = _SAME_IF_STOCHASTIC if self.objective.stochastic else _SAME_POINT
            if not abs(step @ information @ step) > same:
                return expansion
        return self.run(_expand, x, kind=kind)

    def _inspection(self, x: np.ndarray) -> tuple[Faults, Natural]:
        if self._inspected[0] is not x:
            program = self._program(_inspect, self._light)
            self._inspected = x, self._held.inspection(functools.partial(self._at, program), x)
        return self._inspected[1]

    def faults(self, x: Any) -> Faults:
        return self._inspection(x)[0]

    def natural(self, x: Any) -> Natural:
        return self._inspection(x)[1]


def _on_host(tree: Any) -> Any:
    return jax.tree.map(np.array, tree)
