"""Random effects that a simulation holds at given values, and does not draw anew."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.arrays import as_array
from hetjax.design.build import Design
from hetjax.design.terms.random_effects import GroupingFactor
from hetjax.engine.runtime.control_flow import namespace
from hetjax.errors import InputError, check_choice, listing


def _values(factor: GroupingFactor, given: Any) -> Any:
    """A row per level and a column per effect. A frame or a series is matched by its labels."""
    what, shape = f"random[{factor.name!r}]", (len(factor.levels), len(factor.columns))
    if isinstance(given, pd.Series | pd.DataFrame):
        if len(absent := factor.levels.difference(given.index)):
            raise InputError(f"{what} has no effects for the levels {listing(absent)}.")
        given = pd.DataFrame(given).loc[factor.levels]
        given = (
            given[list(factor.columns)] if set(given) == set(factor.columns) else given
        ).to_numpy()
    values = as_array(what, given)
    if values.shape not in (shape, shape[:1] * (shape[1] == 1), ()):
        raise InputError(f"{what} must have shape {shape}, levels by effects; got {values.shape}.")
    return namespace(values).broadcast_to(
        values.reshape(-1, 1) if values.ndim < 2 else values, shape
    )


def read(design: Design, random: Any, predicted: Callable[[], Any] | None) -> dict[str, Any]:
    """By factor, the effects that a `random` argument holds. Only a fit has `predicted` ones."""
    words = ("new", "zero", *["conditional"] * (predicted is not None))
    if not isinstance(random, Mapping):
        random = dict.fromkeys(design.effects, check_choice("random", random, words))
    held = {}
    for name, given in random.items():
        factor = design.effects[check_choice("A key of random", name, design.effects)]
        word = check_choice(f"random[{name!r}]", given, words) if isinstance(given, str) else None
        if word == "conditional" and predicted is not None:
            held[name] = _values(factor, predicted()[name])
        elif word != "new":
            held[name] = _values(factor, 0.0 if word == "zero" else given)
    return held


def added(design: Design, keys: Sequence[Any], data: Any, held: Mapping[str, Any]) -> Any:
    """`data` in which the `held` effects are known "effects" on the predictors, whose designs have
    these `keys`. Their own designs are zero, so that what is drawn for them adds nothing."""
    for name, values in held.items():
        factor = design.effects[name]
        Z, codes = data[factor.key], factor.codes
        by_row = values[None] if codes is None else values[codes.T]
        terms = (Z.reshape(len(Z), -1, len(factor.columns)) * by_row).sum(axis=1)
        effects = terms @ np.array([[own == key for key in keys] for own in factor.designs], float)
        data = {
            **data,
            factor.key: np.zeros(Z.shape),
            "effects": data.get("effects", 0.0) + effects,
        }
    return data
