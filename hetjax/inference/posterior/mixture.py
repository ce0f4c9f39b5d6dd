"""The t as a two-stage scale mixture of uniforms (Yam, 2002), averaged over posterior draws.

A standard t in d dimensions is normal with variance lambda ~ InverseGamma(nu/2, nu/2), and so is
uniform on a ball of squared radius lambda v, with v ~ Gamma(d/2 + 1, 1/2). Given its square x,
lambda is InverseGamma((nu + d)/2, (nu + x)/2) and v is x / lambda plus an exponential of mean 2.
Neither is sampled: their means given each draw are averaged.
"""

from typing import Any

import jax
import numpy as np

from hetjax.engine.linalg.triangular import mahalanobis
from hetjax.inference.fitted_rows import Arrays
from hetjax.inference.posterior.diagnostics import mean_error
from hetjax.inference.posterior.row_draws import RowDraws
from hetjax.inference.posterior.run import Sample, over_draws


def _averaged(sample: Sample, square: np.ndarray, tail: Any, width: int = 1) -> Arrays:
    """The columns of a posterior's `mixture`: the means of 1 / lambda, lambda, v and lambda v,
    given squares and 1 / nu with a row per draw."""
    weight, room = (1 + width * tail) / (1 + tail * square), 1 + (width - 2) * tail
    first = np.where(room > 0, (1 + tail * square) / np.where(room > 0, room, 1.0), np.inf)
    return {
        "weight": weight.mean(axis=0),
        "weight_mcse": mean_error(np.moveaxis(sample.by_chain(weight), -1, 0)),
        "first_stage": first.mean(axis=0),
        "second_stage": (2 + square * weight).mean(axis=0),
        "both_stages": (square + 2 * first).mean(axis=0),
    }


def of_levels(sample: Sample, name: str) -> Arrays:
    """The mixture's columns for each level of the grouping factor `name`."""
    params = sample.fitted.problem.space.unflatten(sample.values)
    covariance = sample.fitted.effect_matrices(params)[name]
    tail = 1 / params["effects_nu"][name][:, None] if "effects_nu" in params else 0.0
    square = over_draws(mahalanobis, (), covariance, sample.latent[name])
    return _averaged(sample, square, tail, covariance.shape[1])


def of_days(sample: Sample) -> Arrays:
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


def of_rows(sample: Sample) -> Arrays:
    """The mixture's columns for each row of a formula model with t or normal errors."""
    parts = []
    for chunk in _fitted_rows(sample):
        square = ((chunk.data["y"] - chunk.mean) / chunk.natural["sigma"]) ** 2
        parts.append(_averaged(sample, square, chunk.arguments.get("nu", 0.0)))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def row_weights(sample: Sample) -> np.ndarray:
    """Each row's posterior mean outlier weight, which the skew t has too."""
    rows = _fitted_rows(sample)
    weight = rows.model.density.outlier_weight
    with jax.enable_x64(True):
        each = [weight(c.data["y"] + 0 * c.mean, c.arguments) for c in rows]
        return np.concatenate([np.mean(np.asarray(weights), axis=0) for weights in each])
