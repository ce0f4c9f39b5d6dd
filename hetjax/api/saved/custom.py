"""Saved fits of a user's own likelihood, or of a joint model. The file has no code, so a loaded
fit has its likelihood only if the model is handed back."""

from dataclasses import replace
from typing import Any, NoReturn

import jax
import numpy as np

from hetjax.api.model.base import Model
from hetjax.api.model.definition import Definition, Result
from hetjax.api.model.options import Options
from hetjax.api.saved import plain
from hetjax.engine.parameters.constraints import Constraint, Interval, Positive
from hetjax.engine.parameters.positive_definite import Covariance
from hetjax.engine.parameters.space import in_order
from hetjax.errors import InputError
from hetjax.inference.problem import Problem
from hetjax.models.composed.custom import Custom

_CONSTRAINTS = {
    "free": Constraint,
    "positive": Positive,
    "interval": Interval,
    "covariance": Covariance,
}


def _absent(*_: Any) -> NoReturn:
    raise InputError("This needs the likelihood, and a file holds no code. Pass model= to hj.load.")


class _WithoutCode(Definition):
    """A stand-in, for whatever follows from the estimates and their covariance alone."""

    count: int | None

    def units(self, data: Any) -> int | None:
        return self.count

    def problem(self, data: Any, errors: bool = True) -> Problem:
        problem = replace(self.template, data=data)
        if problem.settings.information != "sandwich":
            return problem
        return problem.with_information("sandwich", self.clusters(self.options.cluster, data))


def require_plain(what: str, tree: Any) -> None:
    """Refuse a pytree that would come back from a file in another form."""
    arrays: list[np.ndarray] = []
    back = plain.decode(plain.encode(tree, arrays), arrays.__getitem__)
    if str(jax.tree.structure(back)) != str(jax.tree.structure(tree)):
        raise InputError(f"To be saved, {what} must be arrays in plain dicts, lists and tuples.")


def record(fit: Result[Any]) -> dict[str, Any]:
    model, space = fit.definition, fit.definition.objective.space
    require_plain("the data", model.data)
    own = {"kind": "joint", "data": model.data}
    if not isinstance(model.objective, Custom):
        return own
    leaves = [model.init[part][entries] for _, part, entries in space.leaves()]
    require_plain("the parameters", init := in_order(space.treedef, space.order, leaves))
    names = {kind: name for name, kind in _CONSTRAINTS.items()}
    constraints = {
        key: [names[type(each)], *([each.low, each.high] if isinstance(each, Interval) else [])]
        for key, each in zip(model.names.leaves, space.constraints, strict=True)
    }
    more = {"init": init, "constraints": constraints, "nobs": model.units(model.data)}
    return own | more | {"kind": "custom", "reml": model.reml}


def restored(stored: dict[str, Any], given: Any) -> tuple[Model, Definition]:
    """The model, which is a stand-in unless it is `given`, and its definition as it was fitted."""
    if given is None and stored["kind"] == "joint":
        raise InputError("This is a joint fit, and a file holds no code. Pass model= to hj.load.")
    if given is None:
        limits = {
            k: _CONSTRAINTS[name](*ends) for k, (name, *ends) in stored["constraints"].items()
        }
        given = object.__new__(Model)
        given._definition = _WithoutCode(_absent, stored["init"], limits, _absent, stored["reml"])
        given._definition.count = stored["nobs"]
    if not isinstance(given, Model):
        raise InputError(f"model must be the hj.Model that was fitted; got {type(given).__name__}.")
    model = given._definition
    if list(model.names.paths) != stored["paths"]:
        raise InputError("model has other parameters than the fit had.")
    model = model.with_options(Options(**stored["options"]))
    return given, model if stored["data"] is None else model.on(stored["data"])
