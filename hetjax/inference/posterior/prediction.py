"""Posterior predictions from a formula model."""

from typing import Any

import numpy as np
from jax import Array

from hetjax.engine.runtime.padding import pad_rows, padded_size
from hetjax.errors import InputError
from hetjax.families.skew_t import SKEW_T
from hetjax.inference.fitted_rows import Arrays, Codes
from hetjax.inference.posterior.row_draws import Chunk, RowDraws
from hetjax.inference.posterior.run import Sample, as_key, over_draws, seeds
from hetjax.inference.prediction.distribution import variates
from hetjax.inference.prediction.generalised_mixed import is_exponential, mean_over

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
_T_POINTS = 256


def _population_mean(rows: RowDraws, chunk: Chunk, j: int) -> np.ndarray | None:
    """Parameter `j` under each draw, averaged over new effects; None if it has none."""
    entering = [each for each in rows.factors if j in each.targets]
    if not entering:
        return None
    named = [(each, each.factor.name) for each in entering]
    spreads = np.stack([e.spread(chunk.data[f"Z_{n}"], chunk.codes[n], j) for e, n in named], -1)
    etas, tails = chunk.etas[..., j], np.stack([each.tail for each in entering], axis=1)
    if rows.model.predictors[j].link.name == "identity":
        return etas
    if tails.any() and is_exponential(rows.model, j):
        return np.full_like(etas, np.inf)
    if tails.any():
        distinct, which = np.unique(tails, axis=0, return_inverse=True)
        points = np.stack([variates(row, _T_POINTS) for row in distinct])[which.ravel()]
        weights = np.full(_T_POINTS, 1 / _T_POINTS)
    else:
        points, weights = np.tile(_NODES[:, None], (len(etas), 1, 1)), _WEIGHTS / _WEIGHTS.sum()
        spreads = np.hypot.reduce(spreads, -1, keepdims=True)
    padded = (pad_rows(a, padded_size(etas.shape[1], False, 32), axis=1) for a in (etas, spreads))
    means = over_draws(mean_over, (rows.model, weights), *padded, points, j=j)
    return np.asarray(means[:, : etas.shape[1]])


def _draws(rows: RowDraws, chunk: Chunk, marginal: bool) -> Arrays:
    """The posterior draws of each column of a prediction."""
    model, link = rows.model, chunk.etas[..., 0]
    columns, stated = {"link": link, "mean": chunk.mean}, model.density.latent is not SKEW_T
    if stated and model.density.mean is not None and marginal and rows.factors:
        raise InputError(
            'A posterior does not average a family\'s own `mean` over effects. Use random="zero", '
            "or average the draws of `simulate`."
        )
    for j, (name, predictor) in enumerate(zip(model.density.names, model.predictors, strict=True)):
        mean = _population_mean(rows, chunk, j) if marginal else None
        if j and predictor.design is not None:
            weight = chunk.data.get("weights", 1.0) if name == "sigma" else 1.0
            columns[name] = chunk.natural[name] if mean is None else mean / np.sqrt(weight)
        elif not j and mean is not None and model.density.mean is None:
            columns["mean"] = mean
    if model.density.mean and not stated:  # a skew t's mean is some sigmas from its location
        columns["mean"] = link + (chunk.mean - link) * columns["sigma"] / chunk.natural["sigma"]
    return columns


def predict(
    sample: Sample, data: Any, codes: Codes, random: str, interval: str | None, level: float
) -> Arrays:
    """Posterior means of the columns of a fit's `predict`, and any limits."""
    seed, marginal, parts = sample.plan.seed, random == "marginal", []
    rows = RowDraws(sample, data, codes, "zero" if marginal else random, seed)
    fresh = iter(RowDraws(sample, data, codes, random, seed)) if marginal else None
    sides = [(1 - level) / 2, (1 + level) / 2]
    for chunk in rows:
        draws = _draws(rows, chunk, marginal)
        parts.append({name: values.mean(axis=0) for name, values in draws.items()})
        if interval == "prediction":
            draws["mean"] = rows.responses(chunk if fresh is None else next(fresh))
        if interval is not None:
            limits = np.quantile(draws["mean"], sides, axis=0, method="inverted_cdf")
            parts[-1] |= {"lower": limits[0], "upper": limits[1]}
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _errors(target: Any, values: Array, key: Array) -> Array:
    return target.residuals(values, as_key(key))


def simulate(
    sample: Sample, data: Any, codes: Codes, random: str, seed: int, in_series: bool
) -> np.ndarray:
    """A response per draw and row. If `in_series`, rows are the fit's, with correlated errors."""
    rows = RowDraws(sample, data, codes, random, seed)
    drawn = np.hstack([chunk.mean if in_series else rows.responses(chunk) for chunk in rows])
    if in_series:
        keys = seeds(seed, 3, len(drawn))
        drawn += over_draws(_errors, (sample.target,), sample.values, keys)
    return drawn


def _replicate(model: Any, data: Any, values: Array, key: Array) -> Any:
    return model.simulate(as_key(key), model.space.unflatten(values), data)


def replicates(sample: Sample, seed: int) -> Any:
    """A data set from the model's own sampler, under each draw."""
    problem, keys = sample.fitted.problem, seeds(seed, 3, len(sample.values))
    return over_draws(_replicate, (problem.objective, problem.data), sample.values, keys)
