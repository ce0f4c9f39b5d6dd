"""A row's expected (Fisher) information: the mean over y of products of autodiff scores."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
from jax import Array, lax

from hetjax.engine.derivatives import rowwise
from hetjax.families.density import Density, Values


def _scores(density: Density, y: Array, values: Values, active: Sequence[int]) -> dict[int, Array]:
    """The derivatives of one log-density in its `active` arguments."""

    def logpdf(arguments: tuple[Array, ...], y: Array) -> Array:
        return density.logpdf(y, {**values, **dict(zip(density.names, arguments, strict=True))})

    return rowwise.gradients(logpdf, active)(tuple(values[name] for name in density.names), y)


def _by_quadrature(density: Density, values: Values, active: Sequence[int]) -> rowwise.Pairs:
    assert density.nodes is not None
    nodes, weights = density.nodes(values)
    scores = jax.vmap(lambda y: _scores(density, y, values, active))(jnp.asarray(nodes, float))
    scores = {j: jnp.where(weights > 0, score, 0.0) for j, score in scores.items()}
    pairs = combinations_with_replacement(active, 2)
    return {(j, k): jnp.sum(weights * scores[j] * scores[k]) for j, k in pairs}


def expected_information(
    density: Density, actual: Values, rows: int, active: Sequence[int]
) -> rowwise.Pairs:
    """Each row's expected information about the density's `active` arguments, by quadrature."""
    values = dict(actual)
    if density.symmetric_location_scale:
        # Location and scale only set the units, so rows of one shape share a single quadrature.
        values |= {"mu": jnp.zeros(()), "sigma": jnp.zeros(())}
    if all(jnp.ndim(value) == 0 for value in values.values()):
        pairs = _by_quadrature(density, values, active)
    else:
        each = {name: jnp.broadcast_to(value, rows) for name, value in values.items()}
        pairs = lax.map(lambda one: _by_quadrature(density, one, active), each, batch_size=256)
    if density.symmetric_location_scale:
        # The location's score is odd and the others are even, so their products average zero.
        pairs = {(j, k): value for (j, k), value in pairs.items() if j > 0 or k == 0}
        pairs[0, 0] *= jnp.exp(-2 * actual["sigma"])
    return pairs


def drawn_information(
    key: Array, density: Density, values: Values, rows: int, active: Sequence[int]
) -> rowwise.Pairs:
    """An unbiased estimate of `expected_information`, from one simulated response per row."""

    def one(key: Array, values: Values) -> rowwise.Pairs:
        assert density.sample is not None
        y = lax.stop_gradient(jnp.asarray(density.sample(key, values), float))
        scores = _scores(density, y, values, active)
        return {(j, k): scores[j] * scores[k] for j, k in combinations_with_replacement(active, 2)}

    each = {name: jnp.broadcast_to(value, rows) for name, value in values.items()}
    return jax.vmap(one)(jax.random.split(key, rows), each)
