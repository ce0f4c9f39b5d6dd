"""Saved fits of a user's own likelihood, or of a joint model. The file has no code, so a loaded
fit has its likelihood only if the model is handed back."""

from typing import Any

import jax
import numpy as np

from hetjax.api.model.definition import Result
from hetjax.api.saved import plain
from hetjax.engine.parameters.constraints import Constraint, Interval, Positive
from hetjax.engine.parameters.positive_definite import Covariance
from hetjax.engine.parameters.space import in_order
from hetjax.errors import InputError
from hetjax.models.composed.custom import Custom

CONSTRAINTS = {
    "free": Constraint,
    "positive": Positive,
    "interval": Interval,
    "covariance": Covariance,
}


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
    names = {kind: name for name, kind in CONSTRAINTS.items()}
    constraints = {
        key: [names[type(each)], *([each.low, each.high] if isinstance(each, Interval) else [])]
        for key, each in zip(model.names.leaves, space.constraints, strict=True)
    }
    more = {"init": init, "constraints": constraints, "nobs": model.units(model.data)}
    return own | more | {"kind": "custom", "reml": model.reml}
