"""What a traced function will cost to run, read from its jaxpr: memory, work and serial steps."""

import math
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

from hetjax.engine.runtime import internals

_USUAL_TRIPS = 10
"""What a loop of unknown length counts as."""


class Cost(NamedTuple):
    """The counts for one evaluation, before XLA fuses any operations.

    Attributes:
        peak: The most numbers held at once.
        work: The numbers computed.
        steps: The operations, with each trip of a loop counted.
    """

    peak: int
    work: int
    steps: int


_costs: weakref.WeakKeyDictionary[Any, Cost] = weakref.WeakKeyDictionary()


def inner_jaxprs(value: Any) -> Iterator[Any]:
    """The jaxprs in one parameter of an equation."""
    for each in value if isinstance(value, tuple | list) else [value]:
        if hasattr(each, "eqns"):
            yield each


def cost(closed: Any) -> Cost:
    """That of a jaxpr."""
    if closed in _costs:
        return _costs[closed]
    jaxpr = internals.opened(closed)[0]
    last = {id(var): at for at, equation in enumerate(jaxpr.eqns) for var in equation.invars}
    last |= dict.fromkeys(map(id, jaxpr.outvars), len(jaxpr.eqns))
    held, freed, peak, work, steps = 0, [0] * (len(jaxpr.eqns) + 1), 0, 0, 0
    for at, equation in enumerate(jaxpr.eqns):
        within = [cost(each) for value in equation.params.values() for each in inner_jaxprs(value)]
        trips = (
            _USUAL_TRIPS if equation.primitive.name == "while" else equation.params.get("length", 1)
        )
        for var in equation.outvars:
            size = math.prod(getattr(var.aval, "shape", ()))
            held, work = held + size, work + size
            freed[last.get(id(var), at)] += size
        peak = max(peak, held + max((each.peak for each in within), default=0))
        work += sum(trips * each.work for each in within)
        steps += sum(trips * each.steps for each in within) or 1
        held -= freed[at]
    return _costs.setdefault(closed, Cost(peak, work, steps))
