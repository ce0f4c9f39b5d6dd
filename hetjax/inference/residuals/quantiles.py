"""Quantile residuals (Dunn and Smyth 1996): each response's probability transform, as a normal
score. Under the model they are standard normal, whatever the family."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.runtime.compiled import call
from hetjax.engine.runtime.control_flow import in_blocks
from hetjax.engine.runtime.padding import pad_rows, padded_size
from hetjax.errors import InputError
from hetjax.families import tails
from hetjax.families.density import Density, Values
from hetjax.families.normal import NORMAL

_DRAWS = 4096
_ROWS_AT_ONCE = 64


def _counts(y: Array, values: Values, seed: Array, *, density: Density) -> tuple[Array, Array]:
    """How many of each row's own draws lie below its response, and how many equal it."""
    sample = density.sample
    assert sample is not None

    def one(i: Array) -> tuple[Array, Array]:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), i), _DRAWS)
        row = {name: array[i] for name, array in values.items()}
        draws = jax.vmap(sample, (0, None))(keys, row)
        return jnp.sum(draws < y[i]), jnp.sum(draws == y[i])

    return in_blocks(one, jnp.arange(len(y)), _ROWS_AT_ONCE)


def _around(y: Array, values: Values, *, density: Density) -> Any:
    def one(i: Array) -> Any:
        return tails.around(density, y[i], {name: array[i] for name, array in values.items()})

    return in_blocks(one, jnp.arange(len(y)), _ROWS_AT_ONCE)


def can_transform(density: Density) -> bool:
    """Whether the family has quantile residuals."""
    return density.law is not None or density.sample is not None or density.domain is not None


def normal_scores(
    density: Density, y: np.ndarray, values: Mapping[str, np.ndarray], seed: int
) -> np.ndarray:
    """The residuals, given what the density takes. A discrete or censored response is spread at
    random over its own step. With no distribution function, a response is ranked among draws."""
    from scipy.special import ndtri

    if density is NORMAL:
        return np.asarray((y - values["mu"]) * np.exp(-values["sigma"]))
    if not can_transform(density):
        raise InputError("Quantile residuals need the family's `sample` function.")
    share = np.random.default_rng(seed).random(len(y))
    if density.law is None:
        size = padded_size(len(y), False)
        padded = jax.tree.map(lambda array: pad_rows(array, size), (y, dict(values)))
        if density.domain is not None:
            chances = call(_around, *padded, effort="large", density=density)
            below, own, above = (each[: len(y)] for each in chances)
            lower, upper = below + share * own, above + (1 - share) * own
            return np.where(lower < upper, ndtri(lower), -ndtri(upper))
        below, tied = call(_counts, *padded, seed, effort="large", density=density)
        return ndtri((below[: len(y)] + share * (tied[: len(y)] + 1)) / (_DRAWS + 1))
    law = density.law(values)
    lower, upper = law.cdf(y), law.sf(y)
    if density.discrete:
        lower = share * lower + (1 - share) * law.cdf(y - 1)
        upper = share * upper + (1 - share) * law.sf(y - 1)
    return np.where(lower < upper, ndtri(lower), -ndtri(upper))
