"""Choosing the matrix-free route for a mixed model, and the number of its probes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hetjax.api.formula import methods
from hetjax.api.formula.specification import Specification
from hetjax.design.build import Design
from hetjax.engine.blocked.matrix_free import Iterative
from hetjax.engine.runtime.memory import available_memory
from hetjax.errors import InputError, TooLargeError
from hetjax.inference.convergence.probe_error import AIM, probe_error
from hetjax.inference.problem import Fitted

_MOST_PROBES, _MOST_NUMBERS = 4096, 2**28
"""The limits on probes chosen automatically, and on the `footprint` that they may have."""


def with_iterative(design: Design, settings: Iterative | None) -> Design:
    """`design`, to be fitted with these settings; by the exact route if there are none."""
    return replace(design, dependence=design.dependence._replace(iterative=settings))


def defined(
    define: Callable[[Design], Any], specification: Specification, design: Design, asked: Any
) -> Any:
    """A model's definition: by the matrix-free route if `integrate` has `asked` for it, or if that
    is "auto" and the exact route will not fit in memory."""
    plain = specification.curve is None and not specification.following
    plain &= specification.rule is None and specification.method not in methods.ALTERNATING
    plain &= design.times is None or not design.dependence.precisions
    if isinstance(asked, Iterative):
        if not plain:
            raise InputError(
                "hj.Iterative is not supported with a nonlinear mean, a scale that follows the "
                "mean, or both correlated residuals and a large known_precision."
            )
        return define(with_iterative(design, asked))
    try:
        return define(design)
    except TooLargeError:
        if asked != "auto" or not plain or design.dependence.known:
            raise
    return define(with_iterative(design, Iterative()))


def more_probes(design: Design, fitted: Fitted) -> Iterative | None:
    """Settings with enough probes, if this fit had too few and their number was left open."""
    settings, error = design.dependence.iterative, probe_error(fitted)
    if error is None or settings.probes is not None or not error.estimates > AIM:
        return None
    model: Any = fitted.problem.objective
    room = min(_MOST_NUMBERS, available_memory() / 64) / model.layout.plan.remainder.footprint
    doublings = min(math.ceil(2 * math.log2(error.estimates / AIM) + 0.5), math.log2(room) // 1)
    probes = min(int(error.probes * 2**doublings), _MOST_PROBES)
    return replace(settings, probes=probes) if probes > error.probes else None
