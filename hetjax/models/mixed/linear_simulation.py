"""Drawing a response from a linear mixed model, with new random effects."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hetjax.engine.linalg.triangular import semidefinite_root
from hetjax.interfaces.linear import LinearGaussian
from hetjax.interfaces.random_effects import normals


def draw_noise(model: LinearGaussian, key: Array) -> tuple[Array, list[Array]]:
    """Standard normals for the rows, and for each factor with a row per level."""
    layout, keys = model.layout, jax.random.split(key, 1 + len(model.factors))
    sizes = zip(keys[1:], layout.levels, model.varcomps, strict=True)
    effects = [normals(key, levels, (g.order,)) for key, levels, (g, _) in sizes]
    return normals(keys[0], len(layout.row_mask)), effects


def coloured(model: LinearGaussian, params: Any, noises: list[Array]) -> list[Array]:
    """Each factor's effects, before any known covariance mixes its levels."""
    effects, matrices = [], model.matrices(params).values()
    for matrix, (constraint, _), noise in zip(matrices, model.varcomps, noises, strict=True):
        inner = constraint.cobasis @ jnp.asarray(matrix) @ constraint.cobasis.T
        effects.append(noise @ (constraint.basis @ semidefinite_root(inner)).T)
    return effects


def response(
    model: LinearGaussian, params: Any, data: Any, noise: Array, effects: list[Array]
) -> Array:
    """Each row's response, from standard normal `noise` and the `coloured` effects."""
    layout, count, data = model.layout, len(data["X"]), model.layout.aligned(data)
    values = model.regression.row_arguments(params, data)
    sigma = jnp.exp(values["sigma"])
    if layout.whitening is None:
        y = values["mu"] + sigma * noise
    else:
        given = {name: params[name] for name in layout.whitening.names}
        y = values["mu"] + layout.whitening.at(given, sigma**2).colour(noise[None])[0]
    for j, (name, u) in enumerate(zip(model.factors, effects, strict=True)):
        u, design = (u if layout.roots[j] is None else layout.roots[j] @ u, data[f"Z_{name}"])
        if layout.codes[j] is None:
            y += design @ u.ravel()
        else:
            y += jnp.sum(design * u[layout.codes[j].T].reshape(design.shape), axis=1)
    return y[:count] if layout.order is None else jnp.zeros_like(y).at[layout.order].set(y)[:count]
