"""The Monte Carlo error that the probes of the matrix-free route leave in a fit."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hetjax.engine.objective import along_axes
from hetjax.inference.problem import Fitted

AIM, NOTABLE = 1 / 30, 0.1
"""Errors in the estimates, in standard errors: what is sought, and what is worth a warning."""


class ProbeError(NamedTuple):
    """Standard deviations over new sets of as many `probes`: that of the log-likelihood, and the
    largest of any estimate's, as a share of its standard error."""

    probes: int
    loglik: float
    estimates: float

    def __str__(self) -> str:
        return (
            f"conjugate gradients, with {self.probes:,} probes; Monte Carlo error\n"
            f"{self.loglik:.2g} in the log-likelihood, at most {self.estimates:.2g} se in an "
            "estimate"
        )


def _by_probe(model: Any, work: Any, x: Array) -> tuple[Array, Array]:
    """The value and gradient that each probe alone would give, but for a term that all share."""
    layout, large = model.layout, model.layout.plan.remainder

    def value(weights: Array, x: Array) -> Array:
        plan = layout.plan._replace(remainder=replace(large, weights=weights))
        return replace(model, layout=replace(layout, plan=plan)).value(x, work)

    values, linear = jax.linearize(lambda x: jax.grad(value)(large.weights, x), x)
    return values, along_axes(linear, len(x), True)


def _measured(fitted: Fitted) -> ProbeError:
    generic, optimum = fitted.problem.generic(), fitted.optimum
    values, slopes = generic.evaluator().run(_by_probe, generic.spread(optimum.x))
    steps, variances = optimum.covariance @ slopes[generic.places], np.diag(optimum.covariance)
    shares = steps.var(axis=1, ddof=1)[variances > 0] / variances[variances > 0]
    loglik, estimates = np.sqrt(np.array([values.var(ddof=1), shares.max(initial=0)]) / len(values))
    return ProbeError(len(values), float(loglik), float(estimates))


def probe_error(fitted: Fitted) -> ProbeError | None:
    """That of a fit, cached; None if it has no probes, or no maximum."""
    if not (fitted.problem.objective.stochastic and fitted.converged):
        return None
    return fitted.once(ProbeError, lambda: _measured(fitted))
