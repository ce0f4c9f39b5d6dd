"""Parameter values that users give by name: starts that the data decide, and values to simulate
at."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hetjax.api.model.arrays import as_array
from hetjax.engine.runtime.compiled import is_traced
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.runtime.user_functions import call_user
from hetjax.errors import InputError, listing
from hetjax.inference.intervals.derived import Quantity, derived, quantities
from hetjax.inference.problem import Problem


def is_plain(start: Any) -> bool:
    """Whether a `start` argument is at most one set of numbers, known before any data."""
    return not (callable(start) or isinstance(start, list | tuple) or is_traced(start))


def start_function(problem: Problem, start: Any, known: np.ndarray) -> Callable[[Any], Any]:
    """`Problem.starts` for any other. The `known` values are those held, and a custom `init`."""

    def starts(data: Any) -> Any:
        if isinstance(data, dict) and "held_out" in data:
            data = {**data, "mask": ~data["held_out"]}
        given = call_user("start", start, data) if callable(start) else start
        several = given if isinstance(given, list | tuple) and len(given) else [given]
        rows = [problem.names.read("start", each) for each in several]
        xp = namespace(*rows)
        return xp.stack([xp.where(problem.space.held | xp.isnan(row), known, row) for row in rows])

    return starts


def _quantity(problem: Problem, name: str) -> Quantity | None:
    """The standard deviation or correlation that a name stands for, if it does."""
    if name in problem.names.leaves or not re.match(r"sigma|(.*\.)?(sd|cor)\.", name):
        return None
    found = [q for q in quantities(problem, name) if q.path in derived(problem)]
    if len(found) > 1:
        raise InputError(
            f"{name!r} holds several numbers; name one of {listing(q.path for q in found)}."
        )
    return found[0] if found else None


@np.errstate(all="ignore")
def flat_values(problem: Problem, params: Any, usual: np.ndarray) -> Any:
    """Flat natural values: those that `params` gives by name, and otherwise the `usual` ones. The
    names may be "sigma", and those of `Fit.confint` for standard deviations and correlations. A
    standard deviation that changes leaves its correlations as they were."""
    if not isinstance(params, Mapping):
        raise InputError(f'params must be a dict such as {{"{problem.names.paths[0]}": 1.0}}.')
    named = {name: q for name in params if (q := _quantity(problem, str(name)))}
    given = problem.names.read("params", {k: v for k, v in params.items() if k not in named})
    values = list(namespace(given).where(given != given, usual, given))
    stated = {quantity.path: as_array(name, params[name]) for name, quantity in named.items()}
    for path in (path for path, value in stated.items() if value.ndim):
        raise InputError(f"params for {path!r} must be one number.")
    for quantity in (q for q in named.values() if not q.variances):
        sd = stated[quantity.path]
        if not is_traced(sd) and not (sd > 0 or (sd == 0 and quantity.path != "sigma")):
            raise InputError(f"{quantity.path!r} is a standard deviation; got {sd:g}.")
        values[quantity.at] = quantity.inverse(sd)
    changed = {quantity.at for quantity in named.values()}
    for quantity in derived(problem).values():
        if quantity.variances and changed & {quantity.at, *quantity.variances}:
            first, second = (values[at] for at in quantity.variances)
            before = np.nan_to_num(quantity.of(usual)) + 0 * usual[quantity.at]
            covariance = stated.get(quantity.path, before) * (first * second) ** 0.5
            own = given[quantity.at]
            values[quantity.at] = namespace(own, covariance).where(own != own, covariance, own)
    flat, space = namespace(*values).stack(values), problem.space
    if is_traced(flat):
        return flat
    if len(lacking := np.array(problem.names.paths)[np.isnan(flat) & space.estimable]):
        raise InputError(f"params gives no value for {listing(lacking)}.")
    space.pinned(np.array(flat), np.zeros(space.size, bool), problem.names.paths)
    return np.asarray(flat)
