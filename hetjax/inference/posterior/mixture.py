"""The t as a two-stage scale mixture of uniforms (Yam, 2002), averaged over posterior draws.

A standard t in d dimensions is normal with variance lambda ~ InverseGamma(nu/2, nu/2), and so is
uniform on a ball of squared radius lambda v, with v ~ Gamma(d/2 + 1, 1/2). Given its square x,
lambda is InverseGamma((nu + d)/2, (nu + x)/2) and v is x / lambda plus an exponential of mean 2.
Neither is sampled: their means given each draw are averaged.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from hetjax.engine.linalg.triangular import mahalanobis
from hetjax.inference.posterior.diagnostics import mean_error
from hetjax.inference.posterior.row_draws import RowDraws
from hetjax.inference.posterior.run import Sample, over_draws


def _stages(square: Any, tail: Any, width: int = 1) -> dict[str, np.ndarray]:
    """The means of 1 / lambda, lambda, v and lambda v, given squares and 1 / nu."""
    weight, room = (1 + width * tail) / (1 + tail * square), 1 + (width - 2) * tail
    first = np.where(room > 0, (1 + tail * square) / np.where(room > 0, room, 1.0), np.inf)
    return {
        "weight": weight,
        "first_stage": first,
        "second_stage": 2 + square * weight,
        "both_stages": square + 2 * first,
    }


def _averaged(sample: Sample, square: np.ndarray, tail: Any, width: int = 1) -> dict[str, Any]:
    """The columns of a posterior's `mixture`, from squares with a row per draw."""
    each = _stages(square, tail, width)
    error = mean_error(np.moveaxis(sample.by_chain(each["weight"]), -1, 0))
    means = {name: values.mean(axis=0) for name, values in each.items()}
    return {"weight": means.pop("weight"), "weight_mcse": error, **means}


def _of_level(_: Any, covariance: Array, effects: Array) -> Array:
    return mahalanobis(covariance, effects)


def of_levels(sample: Sample, name: str) -> dict[str, Any]:
    """The mixture's columns for each level of the grouping factor `name`."""
    params = sample.fitted.problem.space.unflatten(sample.values)
    covariance = sample.fitted.effect_matrices(params)[name]
    tail = 1 / params["effects_nu"][name][:, None] if "effects_nu" in params else 0.0
    square = over_draws(_of_level, (), covariance, sample.latent[name])
    return _averaged(sample, square, tail, covariance.shape[1])


def of_days(sample: Sample) -> dict[str, Any]:
    """The mixture's columns for each return of a volatility model."""
    problem = sample.fitted.problem
    params = problem.space.unflatten(sample.values)
    square = (problem.data["y"] / params["beta"][:, None]) ** 2 * np.exp(-sample.latent["h"])
    return _averaged(sample, square, 1 / params["nu"][:, None] if "nu" in params else 0.0)


def _fitted_rows(sample: Sample) -> RowDraws:
    model: Any = sample.fitted.problem.objective
    factors = model.layout.structure.factors if hasattr(model, "layout") else ()
    codes = {factor.name: factor.codes for factor in factors}
    return RowDraws(sample, sample.fitted.problem.data, codes, "conditional", 0)


def of_rows(sample: Sample) -> dict[str, Any]:
    """The mixture's columns for each row of a formula model with t or normal errors."""
    parts = [
        _averaged(
            sample, ((c.data["y"] - c.mean) / c.natural["sigma"]) ** 2, c.arguments.get("nu", 0.0)
        )
        for c in _fitted_rows(sample)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def row_weights(sample: Sample) -> np.ndarray:
    """Each row's posterior mean outlier weight, which the skew t has too."""
    rows = _fitted_rows(sample)
    weight = rows.model.density.outlier_weight
    with jax.enable_x64(True):
        each = [weight(c.data["y"] + 0 * c.mean, c.arguments) for c in rows]
        return np.concatenate([np.mean(np.asarray(weights), axis=0) for weights in each])
