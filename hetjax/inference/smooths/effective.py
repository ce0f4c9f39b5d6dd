"""Effective degrees of freedom, and the information criteria that count them.

With P the coefficients' prior precision and C their covariance given all other parameters,
F = I - C P takes unpenalised estimates to penalised ones. Its diagonal is each one's share. All is
read from a fit's covariance, which may be traced or have a first axis of replicates.
"""

from typing import Any

import numpy as np

from hetjax.engine.parameters import penalties
from hetjax.engine.parameters.constraints import Whitened
from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.status import is_converged
from hetjax.errors import InputError
from hetjax.inference.problem import Fitted


def _integrated(fitted: Fitted) -> np.ndarray:
    """The coordinates that the objective integrates out."""
    model: Any = fitted.problem.objective
    own = model.marked if hasattr(model, "marked") else np.flatnonzero(model.integrated)
    return np.isin(np.arange(model.space.size), own)


def _coefficients(fitted: Fitted) -> np.ndarray:
    space = fitted.problem.space
    return np.asarray((penalties.fitted_with_smooths(space) | _integrated(fitted)) & ~space.held)


def _covariance(fitted: Fitted) -> Any:
    """That of the coordinates; or in a batch, which lacks it, that of the values. A penalised
    coefficient is the same in both."""
    fitted.require_covariance("A smooth's effective degrees of freedom")
    if hasattr(fitted.optimum, "covariance"):
        return fitted.optimum.covariance
    if fitted.problem.settings.information == "unconditional":
        raise InputError(
            'A batch by information="unconditional" has no effective degrees of freedom.'
        )
    return np.nan_to_num(fitted.optimum.vcov)


def _given_others(fitted: Fitted, own: np.ndarray) -> np.ndarray:
    """The covariance of some coordinates given the others; NaN for a fit that failed."""
    covariance, identity = _covariance(fitted), np.eye(len(own))
    xp, (inner, others) = namespace(covariance), map(np.flatnonzero, (own, ~own))
    sound = is_converged(fitted.optimum.status) & xp.isfinite(covariance).all(axis=(-2, -1))
    covariance = xp.where(sound[..., None, None], covariance, identity)
    size = xp.sqrt(abs(xp.diagonal(covariance, axis1=-2, axis2=-1)))[..., None]
    safe = xp.where(size > 0, size, 1.0)
    correlation = covariance / safe / safe.mT + identity * (size == 0)
    cross, size = correlation[..., others[:, None], inner], size[..., inner, :]
    explained = cross.mT @ xp.linalg.solve(correlation[..., others[:, None], others], cross)
    left = (correlation[..., inner[:, None], inner] - explained) * size * size.mT
    return xp.where(sound[..., None, None], left, np.nan)


def degrees_of_freedom(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """For each coordinate, the diagonals of F and of 2F - F^2. The second allows for the bias of
    smoothing, and is for tests. A parameter counts one unless it is held or a smoothing
    variance."""

    def compute() -> tuple[np.ndarray, np.ndarray]:
        space, x, own = fitted.problem.space, fitted.optimum.x, _coefficients(fitted)
        lost = _given_others(fitted, own) * penalties.precisions(space, x)[..., None, own]
        usual, place = ~space.held & ~penalties.smoothing(space), np.eye(len(own))[own]
        shares = lost.diagonal(axis1=-2, axis2=-1), (lost * lost.mT).sum(axis=-1)
        return usual - shares[0] @ place, usual - shares[1] @ place

    return fitted.once(degrees_of_freedom, compute)


def in_location(fitted: Fitted) -> Any:
    """The effective number of location coefficients."""
    return degrees_of_freedom(fitted)[0][..., fitted.problem.space.leaf("coef")[1]].sum(axis=-1)


def for_criteria(fitted: Fitted) -> tuple[float, float]:
    """The log-likelihood and the number of parameters that AIC takes, for a single fit.

    With smooths those are the likelihood at the estimated curves, which is what Laplace's method
    has once its prior and its volume are taken out, and the effective number.
    """
    space, x, loglik = fitted.problem.space, fitted.optimum.x, float(fitted.optimum.loglik)
    if not penalties.has_smooths(space):
        return loglik, fitted.estimated
    if not fitted.converged:
        return np.nan, np.nan
    own = _integrated(fitted)
    loglik -= penalties.log_densities(penalties.precisions(space, x), x).sum()
    loglik -= np.linalg.slogdet(2 * np.pi * _given_others(fitted, own))[1] / 2
    for constraint, part, _ in space.leaves():
        if isinstance(constraint, Whitened):
            loglik += np.log(np.diagonal(constraint.cobasis)[own[part]]).sum()
    return float(loglik), float(degrees_of_freedom(fitted)[0].sum())
