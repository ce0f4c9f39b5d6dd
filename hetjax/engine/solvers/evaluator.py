"""The solver's interface to an objective and its data, whether traced or driven in Python."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hetjax.engine.capabilities import Degeneracy, Staged
from hetjax.engine.objective import Expansion, Objective, Starts

HESSIAN_UP_TO = 4000
"""With more parameters than this no Hessian is formed, and there are no standard errors."""


class Faults(NamedTuple):
    """The results of the `Degeneracy` checks of these names, where a search ended.

    Attributes:
        collapsed: Two flags: supposing that the search succeeded, and that it failed.
    """

    vanished: Any
    collapsed: Any
    separated: Any


class Natural(NamedTuple):
    """The flat natural values at some coordinates.

    Attributes:
        jacobian: Their derivatives; None if there are too many for a Hessian.
        determined: The values that a constraint fixes, from `Staged.determined`.
    """

    values: Any
    jacobian: Any
    determined: Any


def faults(objective: Objective, work: Any, x: Array) -> Faults:
    """Run the objective's `Degeneracy` checks at `x`."""
    checks = objective if isinstance(objective, Degeneracy) else Degeneracy()
    collapsed = jnp.broadcast_to(checks.collapsed(x, work, jnp.array([False, True])), 2)
    return Faults(checks.vanished(x, work), collapsed, checks.separated(x, work))


def natural(objective: Objective, work: Any, x: Array) -> Natural:
    """The natural values at `x`, with their Jacobian."""
    space = objective.space
    if space.size > HESSIAN_UP_TO:
        return Natural(space.values(x), None, None)
    jacobian, values = jax.jacfwd(lambda x: (space.values(x),) * 2, has_aux=True)(x)
    determined = objective.determined(x, work) if isinstance(objective, Staged) else None
    return Natural(values, jacobian, determined)


class Evaluator:
    """An objective with its `work`, inside a trace. `CompiledEvaluator` is its twin on the host.

    Attributes:
        xp: The namespace of the arrays that it takes and gives.
    """

    xp: Any = jnp

    def __init__(self, objective: Objective, work: Any) -> None:
        self.objective, self._work = objective, work

    def run(self, function: Callable[..., Any], *args: Any, **static: Any) -> Any:
        """`function(objective, work, *args, **static)`."""
        return function(self.objective, self._work, *args, **static)

    def kinds(self, steps: str, errors: str) -> tuple[str, ...]:
        """The information to step by, then that for standard errors if it comes nearly free."""
        cheap = self.objective.expected_route in ("direct", "switched")
        both = cheap and (steps, errors) == ("observed", "expected")
        return (steps, errors) if both else (steps,)

    def starts(self) -> Starts:
        return self.objective.starts(self._work)

    def reach(self) -> Any:
        return self.objective.reach(self._work)

    def nearer(self, start: Any, limits: Any) -> Any:
        """Where Newton's method is to begin, for a search from `start`."""
        return start

    def expand_for_step(self, x: Any, kinds: tuple[str, ...]) -> tuple[Any, Expansion]:
        return self.objective.expand_for_step(x, self._work, kinds)

    def expand(self, x: Any, kind: str) -> Expansion:
        """The expansion at `x` itself, with at least this `kind` of information."""
        return self.objective.expand(x, self._work, (kind,))

    def faults(self, x: Any) -> Faults:
        return faults(self.objective, self._work, x)

    def natural(self, x: Any) -> Natural:
        return natural(self.objective, self._work, x)
