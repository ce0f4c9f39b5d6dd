"""Profiles that meet the edge of a likelihood's support, or of a parameter's range."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hetjax as hj

CUTOFF = stats.chi2.ppf(0.95, 1)


def location(level, sigma, xi):
    """That of an extreme value distribution with this hundred-year return level."""
    return level - sigma * ((-np.log(0.99)) ** -xi - 1) / xi


def extreme_value(p, y):
    z = 1 + p["xi"] * (y - location(**p)) / p["sigma"]
    safe = jnp.where(z > 0, z, 1.0)
    inside = -jnp.log(p["sigma"]) - (1 + 1 / p["xi"]) * jnp.log(safe) - safe ** (-1 / p["xi"])
    return jnp.where(z > 0, inside, -jnp.inf)


@pytest.mark.parametrize("seed", [4, 5])
def test_a_profile_follows_a_narrow_support(seed):
    y = stats.genextreme.rvs(-0.3, loc=100, scale=12, size=30, random_state=seed)
    start = {"level": 170.0, "sigma": 12.0, "xi": 0.1}
    fit = hj.maximize(extreme_value, start, y, constraints={"sigma": hj.positive})
    limits = fit.confint(method="profile")
    assert limits.notna().all(axis=None)
    level = limits.upper["level"]

    def deviance(p):
        centre, xi = p
        sigma = (level - centre) / (level - location(level, 1.0, xi))
        return 2 * (fit.loglik - stats.genextreme.logpdf(y, -xi, centre, sigma).sum())

    found = optimize.minimize(deviance, [y.min(), 0.9], method="Nelder-Mead", tol=1e-9)
    assert found.fun == pytest.approx(CUTOFF, abs=1e-5)
    assert fit.profile("level", [level]).statistic[0] == pytest.approx(CUTOFF, abs=1e-5)


def test_a_limit_may_be_where_the_support_ends():
    y = np.random.default_rng(0).normal(size=20)

    def loglik(p, y):
        return jnp.where(p["mean"] > y.mean() - 0.1, -((y - p["mean"]) ** 2) / 2, -jnp.inf)

    with pytest.warns(hj.FitWarning, match="not finite beyond mean = -0.283"):
        limits = hj.maximize(loglik, {"mean": 1.0}, y).confint(method="profile").iloc[0]
    assert list(limits - y.mean()) == pytest.approx([-0.1, np.sqrt(CUTOFF / 20)], abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*boundary")
@pytest.mark.parametrize("seed", [6, 9, 17])
def test_a_residual_variance_that_may_be_zero_has_that_limit(seed):
    rng = np.random.default_rng(seed)
    markers = rng.normal(size=(40, 60))
    kinship = markers @ markers.T / 60
    y = np.linalg.cholesky(kinship) @ rng.normal(size=40) * rng.choice([0.3, 1, 3])
    data = pd.DataFrame({"y": y + rng.normal(size=40), "id": range(40)})
    fit = hj.fit("y ~ 0 + (1 | id)", data, known_cov={"id": pd.DataFrame(kinship)})
    variance = data.y @ np.linalg.solve(kinship, data.y) / 40
    at_zero = stats.multivariate_normal.logpdf(data.y, cov=variance * kinship)
    assert 2 * (fit.loglik - at_zero) < CUTOFF
    assert fit.confint("scale_coef.Intercept", method="profile").lower.item() == -np.inf


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_a_variance_reaches_zero_though_the_rest_of_its_matrix_lies_on_a_ridge():
    rng, g = np.random.default_rng(6), np.repeat(np.arange(12), 6)
    (x, z), b = rng.normal(size=(72, 2)).T, rng.normal(size=(12, 3)) * rng.choice([0, 0.3, 1], 3)
    y = b[g, 0] + b[g, 1] * x + b[g, 2] * z + rng.normal(size=72)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g})
    fit = hj.fit("y ~ x + (x + z | g)", data)
    assert 2 * (fit.loglik - hj.fit("y ~ x + (0 + x + z | g)", data).loglik) < CUTOFF
    assert fit.confint("varcomp.g.Intercept", method="profile").lower.item() == 0
