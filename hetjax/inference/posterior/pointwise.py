"""Pointwise log-likelihoods under each posterior draw, as leave-one-out checks need."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.errors import InputError
from hetjax.inference.fitted_rows import Codes
from hetjax.inference.posterior.row_draws import RowDraws
from hetjax.inference.posterior.run import Sample, over_draws


def _unit_terms(objective: Any, data: Any, values: Array) -> Array:
    return objective.terms_at(objective.space.unflatten(values), data)


def of_units(sample: Sample, objective: Any) -> np.ndarray:
    """The terms of an `objective`, with any latent values integrated out by its own rule."""
    terms = over_draws(_unit_terms, (objective, sample.fitted.problem.data), sample.values)
    if terms.ndim != 2 or terms.shape[1] < 2:
        raise InputError("This needs a log-likelihood with one term for each independent unit.")
    return np.asarray(terms)


def _row_terms(rows: Any, space: Any, data: Any, probes: Any, values: Array, shifts: Array) -> Any:
    x = space.coordinates(values)

    def terms(y: Array) -> Array:
        return rows.terms(space, x, rows.prepare(space, data | {"y": y, "effects": shifts}), [])

    if probes is None:
        return terms(data["y"])
    # A normal row given all others follows from the slope and the curvature in its own response.
    slope, linear = jax.linearize(jax.grad(lambda y: jnp.sum(terms(y))), jnp.asarray(data["y"]))

    def add(total: Array, place: Array) -> tuple[Array, None]:
        return total - (probes[0] == place) * linear(1.0 * (probes[0] == place)), None

    precision = jax.lax.scan(add, 0 * slope, probes[1])[0]
    return (jnp.log(precision / (2 * np.pi)) - slope**2 / precision) / 2


def of_rows(sample: Sample, rows: Any, space: Any, codes: Codes, places: Any) -> np.ndarray:
    """Each row's log-density given the random effects, and given the other rows of any series.
    `places` number the rows within their series."""
    data = sample.fitted.problem.data
    shifts = RowDraws(sample, data, codes, "conditional", 0).shifts(data, codes)
    probes = None if places is None else (places, np.arange(places.max() + 1))
    return np.asarray(over_draws(_row_terms, (rows, space, data, probes), sample.values, shifts))


def _day_terms(target: Any, values: Array, h: Array) -> Array:
    path = target.path(values)
    return path.density.logpdf(jnp.nan_to_num(path.y), path.arguments(h / path.sigma))


def of_days(sample: Sample) -> np.ndarray:
    """Each return's log-density given its volatility."""
    return np.asarray(over_draws(_day_terms, (sample.target,), sample.values, sample.latent["h"]))
