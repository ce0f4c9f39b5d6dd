"""A row's own random effect by dense quadrature and a general-purpose optimiser."""

import numpy as np
from scipy import optimize, special

Z = np.linspace(-9, 9, 6001)


def integrated(loglik, eta, sd):
    """The log of the mean of exp loglik over a normal effect, for each of some predictors."""
    if np.isinf(sd):
        return np.logaddexp(loglik(-60.0), loglik(60.0)) - np.log(2) + 0 * eta
    terms = loglik(np.add.outer(eta, sd * Z)) - Z**2 / 2
    return special.logsumexp(terms, axis=-1) - special.logsumexp(-(Z**2) / 2)


def row_terms(logpdf, y, eta, row, sd):
    """Each row's log-likelihood, along the last axis, when one has an effect of its own."""
    terms = logpdf(y, eta)
    if sd and row is not None:
        terms[..., row] = integrated(lambda t: logpdf(y[row], t), eta[..., row], sd)
    return terms


def by_laplace(terms, sd):
    """The log of the mean of exp `terms`, a function of a group's effect, by differences."""

    def joint(z):
        return terms(sd * np.asarray(z)) - np.square(z) / 2

    z, h = optimize.minimize_scalar(lambda z: -joint(z), (-1, 1), tol=1e-12).x, 2e-3
    values = joint(z + h * np.arange(-2, 3))
    z += h * (values @ [1, -8, 0, 8, -1]) / (values @ [1, -16, 30, -16, 1])
    values = joint(z + h * np.arange(-2, 3))
    return values[2] - np.log(values @ [1, -16, 30, -16, 1] / (12 * h**2)) / 2


def by_grid(terms, sd):
    z = np.linspace(-7, 7, 141)
    return special.logsumexp(terms(sd * z) - z**2 / 2) - special.logsumexp(-(z**2) / 2)


def highest(function, start):
    end = optimize.minimize(lambda z: -function(z), start, method="BFGS", jac="3-point", tol=1e-4)
    return -end.fun, end.x
