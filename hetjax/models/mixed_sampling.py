"""Drawing a response from a linear mixed model, with new random effects."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from hetjax.engine.held_cholesky import semidefinite_root
from hetjax.models import autoregressive
from hetjax.models.grouped import normals

if TYPE_CHECKING:
    from hetjax.models.mixed import Mixed


def draw_response(model: "Mixed", key: Array, params: Any, data: Any) -> Array:
    """A response for each row of `data`."""
    layout, count = model.layout, len(data["X"])
    data, keys = layout.aligned(data), jax.random.split(key, 1 + len(model.factors))
    values = model.regression.row_arguments(params, data)
    sigma, noise = jnp.exp(values["sigma"]), normals(keys[0], len(layout.used))
    if layout.gap is None:
        y = values["mu"] + sigma * noise
    else:
        constraint = model.space.leaf("rho")[0]
        x = constraint.coordinates(jnp.asarray(params["rho"]))
        errors = autoregressive.Errors(
            sigma, autoregressive.correlations(constraint, x, layout.gap)
        )
        y = values["mu"] + errors.colour(noise[None])[0]

    for j, (name, (constraint, _)) in enumerate(zip(model.factors, model.varcomps, strict=True)):
        inner = constraint.cobasis @ jnp.asarray(params["varcomp"][name]) @ constraint.cobasis.T
        effects = normals(keys[j + 1], layout.levels[j], (len(inner),))
        effects = effects @ (constraint.basis @ semidefinite_root(inner)).T
        effects = effects if layout.roots[j] is None else layout.roots[j] @ effects
        design = data[f"Z_{name}"]
        if layout.codes[j] is None:
            y += design @ effects.ravel()
        else:
            y += jnp.sum(design * effects[layout.codes[j].T].reshape(design.shape), axis=1)
    return y[:count] if layout.order is None else jnp.zeros_like(y).at[layout.order].set(y)[:count]
