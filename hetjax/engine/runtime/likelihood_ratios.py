"""Finding the likelihood ratios among an estimator's results, since none should be negative."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from hetjax.engine.runtime.graph import Graph

_COPIES = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")
_LINEAR = {"add": np.add, "sub": np.subtract, "neg": np.negative}


def likelihood_ratios(graph: Graph, sizes: Sequence[int]) -> list[int]:
    """The positions of the results that are a positive multiple of one fit's log-likelihood less
    that of a fit with fewer parameters.

    Args:
        graph: Its last results are the log-likelihoods.
        sizes: The number of parameters that each of those fits estimates.
    """
    jaxpr, first = graph.jaxpr, len(graph.jaxpr.outvars) - len(sizes)
    numbers = {v: c for v, c in zip(jaxpr.invars, graph.constants, strict=False) if not np.ndim(c)}
    weights = dict(zip(jaxpr.outvars[first:], np.eye(len(sizes)), strict=True))

    def find(table: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
        return [table[atom] for atom in atoms if not isinstance(atom, Literal) and atom in table]

    for equation in jaxpr.eqns:
        name, known = equation.primitive.name, find(weights, equation.invars)
        factor = find(numbers, equation.invars[name == "div" :])
        if name in _COPIES and known:
            weights[equation.outvars[0]] = known[0]
        elif name in _LINEAR and len(known) == len(equation.invars):
            weights[equation.outvars[0]] = _LINEAR[name](*known)
        elif name in ("mul", "div") and known and factor:
            weights[equation.outvars[0]] = known[0] * float(factor[0]) ** (
                -1 if name == "div" else 1
            )
    return [
        at
        for at, atom in enumerate(jaxpr.outvars[:first])
        for weight in find(weights, [atom])
        if np.count_nonzero(weight) == 2 and weight.sum() == 0 and weight @ sizes > 0
    ]
