"""Predicted random effects by a traceable function, for pure functions and batches."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.latent.mode import search
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.status import is_converged
from hetjax.inference.problem import Fitted
from hetjax.interfaces.latent_effects import LatentEffects
from hetjax.interfaces.random_effects import RandomEffects, covariance_keys


def _conditional_modes(model: LatentEffects, data: Any, x: Array) -> list[Array]:
    mode, effects = model.conditional_mode(model.prepare(data), x), []
    for j, ((g, _), among) in enumerate(zip(model.varcomps, model.layout.roots, strict=True)):
        inner = (g.basis @ mode.roots[j] @ mode.effects[j]).T
        effects.append(inner if among is None else among @ inner)
    return effects


def _best_linear(model: RandomEffects, data: Any, x: Array) -> list[Array]:
    """G Z'V^-1 r, in which V^-1 r is minus the log-likelihood's slope in y."""
    slope = jax.grad(lambda y: model.value(x, model.prepare({**data, "y": y})))(data["y"] * 1.0)
    layout, effects = model.layout, []
    rows = layout.aligned({**data, "y": slope})
    weighted = jnp.where(layout.row_mask, -rows["y"], 0.0)
    for j, (name, (g, part)) in enumerate(zip(model.factors, model.varcomps, strict=True)):
        products, codes, among = (
            rows[f"Z_{name}"] * weighted[:, None],
            layout.codes[j],
            layout.roots[j],
        )
        if codes is None:
            sums = products.sum(axis=0).reshape(-1, g.order)
        else:
            sums = jax.ops.segment_sum(
                products.reshape(-1, g.order), codes.T.ravel(), layout.levels[j]
            )
        sums = sums @ g.basis @ g.inner(x[part]) @ g.basis.T
        sums = layout.related(j, sums, root=False)
        effects.append(sums if among is None else among @ (among.T @ sums))
    return effects


def _latent_modes(model: Any, data: Any, x: Array) -> list[Array]:
    joint, start, natural = model.latent_values(x, model.prepare(data))
    return list(natural(search(joint, False, start).point).values())


def predicted_effects(fitted: Fitted) -> list[Any]:
    """For each factor, a row per level and a column per effect; NaN for a fit that failed."""
    model, optimum = fitted.problem.objective, fitted.optimum
    function: Any = _latent_modes
    if isinstance(model, RandomEffects) and model.factors:
        function = _conditional_modes if isinstance(model, LatentEffects) else _best_linear
    elif not covariance_keys(model):
        return []
    sound = is_converged(optimum.status)[..., None, None]
    effects = fitted.each(function, fitted.problem, optimum.x)
    return [namespace(each).where(sound, each, np.nan) for each in effects]
