"""The arguments that every fitting call takes."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from hetjax.engine.objective import Objective
from hetjax.engine.solvers.estimate import STEPS_BY
from hetjax.engine.solvers.evaluator import HESSIAN_UP_TO
from hetjax.errors import InputError, check_choice, listing

_NEWTON_UP_TO = 1000
_CORRECTIONS = [f"{kind}{number}" for kind in ("HC", "CR") for number in range(4)]

Start = Mapping[str, Any] | Sequence[Mapping[str, Any]] | Callable[[Any], Any] | None


@dataclass(frozen=True)
class Options:
    """The fitting options as the user gave them; None leaves the choice to the model."""

    start: Any = None
    fixed: Any = None
    solver: Any = None
    information: Any = None
    cluster: Any = None
    correction: Any = None

    def updated(self, other: "Options") -> "Options":
        """These options, overridden by those that `other` gives."""
        given = {f.name: getattr(other, f.name) for f in fields(other)}
        given = {name: value for name, value in given.items() if value is not None}
        for name in ("cluster", "correction"):
            if name not in given and given.get("information", "sandwich") != "sandwich":
                given[name] = None
            elif name in given and given.setdefault("information", "sandwich") != "sandwich":
                raise InputError(f'{name} needs information="sandwich"; got {other.information!r}.')
        if other.correction is not None:
            check_choice("correction", other.correction, _CORRECTIONS)
        options = replace(self, **given)
        if options.cluster is not None and (options.correction or "").startswith("HC"):
            raise InputError(
                f"{options.correction} takes no cluster. Use CR{options.correction[-1]}."
            )
        return options

    @property
    def is_empty(self) -> bool:
        """Whether nothing was given."""
        return all(getattr(self, f.name) is None for f in fields(self))


@functools.cache
def _lbfgs() -> Any:
    import optax

    return optax.lbfgs()


def choose_solver(solver: Any, objective: Objective, structured: bool) -> Any:
    """The engine's solver for a `solver` argument."""
    size = objective.space.size
    if callable(getattr(solver, "init", None)) and callable(getattr(solver, "update", None)):
        return solver
    names = ("auto", *(name for name, kind in STEPS_BY.items() if kind in objective.informations))
    if solver is not None and (not isinstance(solver, str) or solver not in names):
        raise InputError(
            f"solver must be {listing(names)} or an optax optimiser such as optax.lbfgs(); "
            f"got {solver!r}."
        )
    if solver in (None, "auto"):
        small = size <= (HESSIAN_UP_TO if structured else _NEWTON_UP_TO)
        return objective.best_solver if small else _lbfgs()
    if size > HESSIAN_UP_TO:
        raise InputError(
            f"solver={solver!r} forms a Hessian, whose limit is {HESSIAN_UP_TO:,} parameters; this "
            f'model has {size:,}. Use solver="auto".'
        )
    return solver


def combine(start: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values to begin from, and which of them to hold."""
    held = ~np.isnan(fixed)
    return np.where(held, fixed, start), held
