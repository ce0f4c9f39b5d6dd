"""Integrals over latent values by plain NumPy, and data to try them on."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from tests.support import differences


def grouped(groups=20, size=6, seed=0):
    """Covariates and factors: `a` within `top`, and `b` across both. `u` is an effect of `a`."""
    rng = np.random.default_rng(seed)
    a = np.repeat(np.arange(groups), size)
    b, (x, z) = rng.integers(5, size=len(a)), rng.normal(size=(2, len(a)))
    return pd.DataFrame(
        {"a": a, "top": a // 4, "b": b, "x": x, "z": z, "u": rng.normal(size=groups)[a]}
    )


def by_level(row_logpdf, codes, law, limit=12.0, count=2001):
    """Each level's log-integral by the trapezoid rule, with the nodes and their posterior weights.

    `row_logpdf` takes a column of values of the effect, and gives a row of terms for each.
    """
    t = np.linspace(-1, 1, count) * np.arcsinh(limit)
    nodes, widths = np.sinh(t)[:, None], np.cosh(t)[:, None] * (t[1] - t[0])
    member = np.equal.outer(np.asarray(codes), np.unique(codes))
    logs = row_logpdf(nodes) @ member + law.logpdf(nodes) + np.log(widths)
    return special.logsumexp(logs, axis=0), nodes, special.softmax(logs, axis=0)


def dense_laplace(row_logpdf, designs, flat=0):
    """Laplace's approximation for standard normal u, with its mode and curvature.

    `row_logpdf` takes one predictor for each of the `designs`, which all multiply u. The last
    `flat` values of u have a flat prior instead.
    """
    prior = 1.0 * (np.arange(designs[0].shape[1]) < designs[0].shape[1] - flat)

    def joint(u):
        return (
            row_logpdf(*(Z @ u for Z in designs)).sum()
            - prior @ u**2 / 2
            + flat * np.log(2 * np.pi) / 2
        )

    def derivatives(u, h=2e-3):
        etas, steps = np.array([Z @ u for Z in designs]), h * np.eye(len(designs))[:, :, None]

        def slope(etas, step):
            at = [row_logpdf(*(etas + k * step)) for k in (-2, -1, 1, 2)]
            return (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * h)

        gradient, curvature = -prior * u, np.diag(prior)
        for Z, step in zip(designs, steps, strict=True):
            gradient = gradient + Z.T @ slope(etas, step)
            for W, other in zip(designs, steps, strict=True):
                at = [slope(etas + k * other, step) for k in (-2, -1, 1, 2)]
                second = (at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * h)
                curvature -= Z.T @ (second[:, None] * W)
        return gradient, curvature

    start = np.zeros(designs[0].shape[1])
    u = optimize.minimize(lambda u: -joint(u), start, jac=lambda u: -derivatives(u)[0]).x
    for _ in range(3):
        gradient, curvature = derivatives(u)
        u = u + np.linalg.solve(curvature, gradient)
    return joint(u) - np.linalg.slogdet(curvature)[1] / 2, u, curvature


def indicators(codes, *columns):
    """The design of effects that each multiply one of `columns`, level by level."""
    levels = np.equal.outer(np.asarray(codes), np.unique(codes))
    values = np.column_stack([np.broadcast_to(column, len(levels)) for column in columns])
    return (levels[:, :, None] * values[:, None, :]).reshape(len(levels), -1)


def assert_maximum(loglik, x, se, tolerance=1e-3):
    """That `x` maximises `loglik`, with these standard errors, by finite differences."""
    x, se = np.asarray(x, float), np.asarray(se, float)

    def slope(t):
        return differences(lambda t: loglik(x + se * t), t, 2e-3)

    zero = np.zeros(len(x))
    covariance = np.linalg.inv(-differences(slope, zero, 2e-3))
    np.testing.assert_allclose(covariance @ slope(zero), 0, atol=tolerance)
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, 1, atol=tolerance)


def returns(days, seed=0, nu=None, phi=0.95, sigma=0.25):
    """A series with stochastic volatility, and its log variance."""
    rng = np.random.default_rng(seed)
    h = sigma * rng.normal(size=days)
    h[0] /= np.sqrt(1 - phi**2)
    for t in range(1, days):
        h[t] += phi * h[t - 1]
    noise = rng.normal(size=days) if nu is None else rng.standard_t(nu, size=days)
    return 0.8 * np.exp(h / 2) * noise, h


def grid_filter(y, phi, sigma, beta, nu=np.inf, count=161):
    """The exact log-likelihood of stochastic volatility, a grid of h, and each day's posterior."""
    spread = sigma / np.sqrt(1 - phi**2)
    h = np.linspace(-7, 7, count) * spread
    move = stats.norm.pdf(h, phi * h[:, None], sigma) * (h[1] - h[0])
    seen = stats.t.pdf(y[:, None], min(nu, 1e12), scale=beta * np.exp(h / 2))
    seen[np.isnan(y)] = 1
    state, loglik, filtered = stats.norm.pdf(h, 0, spread) * (h[1] - h[0]), 0.0, []
    for day in seen:
        loglik += np.log(state @ day)
        filtered.append(state * day / (state @ day))
        state = filtered[-1] @ move
    later = np.ones(count)
    for t in range(len(y) - 2, -1, -1):
        later = move @ (seen[t + 1] * later)
        later /= later @ filtered[t]
        filtered[t] = filtered[t] * later
    return loglik, h, np.array(filtered)
