"""Detecting an unbounded likelihood (some sigma goes to zero) and complete separation."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from hetjax.engine.derivatives import rowwise
from hetjax.engine.linalg.symmetric import logdet, restrict
from hetjax.engine.runtime.precision import Tolerance
from hetjax.families.density import Density, Values

ROUNDING = Tolerance(1e-13, 5e-7)
"""A sigma this small beside its row's response is made of rounding error."""

SPREAD = 1e-3
"""A search that fails with some sigma this small beside the typical one was heading for zero."""

WALLED = ("sigma", "variance")
"""The scale links under which sigma reaches zero at finite coefficients."""

_PRESSED = 1e-2
"""A search that fails with a predictor this small beside its terms was pressed against zero."""

CERTAIN = -1e-5
"""A row with a log-probability above this is fitted perfectly."""

SATURATED = 11.5
"""A logit this large stands for a probability of 0 or 1."""

UNDETERMINED = Tolerance(1e-10, 1e-6)
"""A direction with this share of its sum of squares in the other rows rests on perfect ones."""


def weighted_gram(weight: Array, design: Array) -> Array:
    """X' diag(weight) X, for weights and a transposed design that are both by block of rows."""
    return rowwise.over_blocks(lambda b: rowwise.moment(b[0], b[1], b[1]), (weight, design))


def _low(values: Values, row: Values) -> Array:
    """The rows whose sigma is far below the typical one."""
    log_sigma, used = values["sigma"] + row.get("log_weight", 0.0) / 2, row["used"]
    typical = jnp.sum(jnp.where(used, log_sigma, 0.0)) / jnp.sum(used)
    return used & (log_sigma < typical + math.log(SPREAD))


def has_collapsed(density: Density, values: Values, row: Values, failed: Array) -> Array:
    """Whether some sigma ended at rounding level, or the search `failed` on its way there."""
    size = jnp.abs(row["y"]) if density.parameters[0].link.name == "identity" else 0 * row["y"] + 1
    smallest = jnp.min(jnp.where(size > 0, size, jnp.inf))
    floor = ROUNDING() * jnp.maximum(size, jnp.where(jnp.isinf(smallest), 1.0, smallest))
    vanished = jnp.any(row["used"] & (jnp.exp(values["sigma"]) < floor))
    return vanished | (failed & jnp.any(_low(values, row)))


def is_at_wall(values: Values, share: Array, row: Values, fitted: Array, failed: Array) -> Array:
    """Whether a search under a `WALLED` link ended where some sigma is about to turn negative.

    A restricted likelihood stays finite there, if the location has `fitted` columns enough to pass
    through those rows, and rounding error can then pass for a maximum. The `share` of a row is its
    scale's predictor over the size of the terms that sum to it.
    """
    vanishing = jnp.sum(_low(values, row) & (share < SPREAD))
    pressed = failed & jnp.any(row["used"] & (share < _PRESSED))
    return pressed | ((vanishing > 0) & (vanishing <= fitted))


def is_separated(terms: Array, design: Array, free: Any) -> Array:
    """Whether some combination of the `free` coefficients touches only rows that are fitted
    perfectly. The `terms` and the whitened `design` are by block, as in `Regression`."""
    weight = (terms <= CERTAIN).astype(float)
    gram = weighted_gram(weight, design)
    margin = UNDETERMINED() * (1 + jnp.sum(weight)) * jnp.eye(len(gram))
    return jnp.isnan(logdet(restrict(gram - margin, free))) & ~jnp.isnan(jnp.sum(terms))
