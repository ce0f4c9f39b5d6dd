"""The restricted likelihoods of the t, from their definitions, with n x n matrices."""

import numpy as np
from scipy import optimize, special, stats

import hetjax as hj

METHODS = {
    "reml": "reml",
    "modified_profile": "modified_profile",
    "modified_profile_observed": hj.ModifiedProfile(curvature="observed"),
    "modified_profile_expected": hj.ModifiedProfile(curvature="expected"),
    "partial_laplace": "partial_laplace",
    "partial_laplace_observed": hj.PartialLaplace(curvature="observed"),
    "partial_laplace_log": hj.PartialLaplace(log_scale=True),
    "partial_laplace_log_observed": hj.PartialLaplace(log_scale=True, curvature="observed"),
    "partial_laplace_log_corrected": hj.PartialLaplace(corrected=True),
    "stably_adjusted": "stably_adjusted",
}


def weighted_fit(y, X, precision):
    gram = X.T @ (precision[:, None] * X)
    return np.linalg.solve(gram, X.T @ (precision * y)), gram


def location(y, X, sigma, nu):
    """The t's ML coefficients at known sigma, by reweighting."""
    w = np.ones(len(y))
    for _ in range(500):
        beta = weighted_fit(y, X, w / sigma**2)[0]
        w = (nu + 1) / (nu + ((y - X @ beta) / sigma) ** 2)
    return beta


def modified_profile(y, X, sigma, nu, curvature):
    z = (y - X @ location(y, X, sigma, nu)) / sigma
    m = {
        "weighted": (nu - 1) / (nu + z**2),
        "observed": (nu + 1) * (nu - z**2) / (nu + z**2) ** 2,
        "expected": (nu + 1) / (nu + 3),
    }[curvature]
    logdet = np.linalg.slogdet(weighted_fit(y, X, m / sigma**2)[1] / (2 * np.pi))[1]
    return np.sum(stats.t.logpdf(z, nu) - np.log(sigma)) - logdet / 2


def precisions(y, X, sigma, nu, log_scale):
    """The mode of w, the hat matrix there, and the residuals times sqrt(w) / sigma."""
    w, a = np.ones(len(y)), nu + (1 if log_scale else -1)
    for _ in range(400):
        beta, gram = weighted_fit(y, X, w / sigma**2)
        z, scaled = (y - X @ beta) / sigma, X / sigma[:, None]
        w = a / (nu + z**2 + np.sum(scaled * np.linalg.solve(gram, scaled.T).T, axis=1))
    root = np.sqrt(w)[:, None] * scaled
    return w, root @ np.linalg.solve(gram, root.T), z * np.sqrt(w)


def curvature_q(hat, t, a, curvature):
    if curvature == "observed":
        return (a * np.eye(len(t)) - hat**2 - 2 * np.outer(t, t) * hat) / 2
    return (np.diag(a - 2 * np.diag(hat)) + hat**2) / 2


def partial_laplace(y, X, sigma, nu, log_scale=False, curvature="expected", corrected=False):
    (n, p), a = X.shape, nu + (1 if log_scale else -1)
    w, hat, t = precisions(y, X, sigma, nu, log_scale)
    value = p / 2 * np.log(2 * np.pi) + n * (nu / 2 * np.log(nu / 2) - special.gammaln(nu / 2))
    value -= np.linalg.slogdet(curvature_q(hat, t, a, curvature))[1] / 2
    value -= np.linalg.slogdet(weighted_fit(y, X, w / sigma**2)[1])[1] / 2
    value += np.sum(-np.log(sigma) - t**2 / 2 + (nu + 1) / 2 * np.log(w) - nu / 2 * w)
    error = np.log(2 * np.pi) / 2 + nu / 2 * np.log(a / 2) - a / 2 - special.gammaln((nu + 1) / 2)
    return value - corrected * n * error


def peak(function, start):
    """Where a function of a few numbers is highest."""
    options = {"xatol": 1e-7, "fatol": 1e-12}
    return optimize.minimize(lambda x: -function(x), start, method="Nelder-Mead", options=options).x
