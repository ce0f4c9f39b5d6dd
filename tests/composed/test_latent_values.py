"""Latent values with their errors, and marked REML, against dense algebra."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as stats
import numpy as np
import pytest

import hetjax as hj
from tests.support import differences

N = 90
Y = np.cumsum(np.random.default_rng(0).normal(size=N)) + np.random.default_rng(1).normal(size=N)
STEPS = np.diff(np.eye(N), axis=0)


def walk(p, u, y):
    steps = stats.norm.logpdf(jnp.diff(u), 0, p["tau"])
    return steps.sum() + stats.norm.logpdf(y, u, p["sigma"]).sum()


def smoother(p):
    covariance = np.linalg.inv(STEPS.T @ STEPS / p[0] ** 2 + np.eye(N) / p[1] ** 2)
    return covariance @ Y / p[1] ** 2, covariance


@pytest.fixture(scope="module", params=[hj.Banded(1), "sparse"], ids=["banded", "sparse"])
def smoothed(request):
    loglik, init = hj.marginalize(walk, np.zeros(N), request.param), {"tau": 1.0, "sigma": 1.0}
    fit = hj.maximize(loglik, init, Y, constraints=dict.fromkeys(init, hj.positive))
    at = [fit.params["tau"], fit.params["sigma"]]
    slopes = differences(lambda p: smoother(p)[0], at)
    return fit, *smoother(at), slopes


def test_states_have_the_errors_of_the_dense_smoother(smoothed):
    fit, mode, covariance, slopes = smoothed
    table = fit.latent().loc["u"]
    np.testing.assert_allclose(table.estimate, mode, atol=1e-9)
    np.testing.assert_allclose(table.conditional_se**2, np.diag(covariance), rtol=1e-8)
    whole = covariance + slopes @ fit.vcov.to_numpy() @ slopes.T
    np.testing.assert_allclose(table.se**2, np.diag(whole), rtol=1e-7)


def test_functions_of_near_and_of_distant_states(smoothed):
    fit, mode, covariance, slopes = smoothed
    table = fit.latent(
        lambda p, u: {"step": jnp.diff(u), "sum": jnp.cumsum(u), "one": u[3] * p["tau"]}
    )
    assert list(table.index.unique("name")) == ["step", "sum", "one"]
    tau, vcov = fit.params["tau"], fit.vcov.to_numpy()
    cases = {"step": (STEPS, 0), "sum": (np.tri(N), 0), "one": (tau * np.eye(N)[[3]], [mode[3], 0])}
    for name, (matrix, direct) in cases.items():
        total = matrix @ slopes + direct
        variance = np.diag(matrix @ covariance @ matrix.T + total @ vcov @ total.T)
        np.testing.assert_allclose(table.se[name] ** 2, variance, rtol=1e-6)


@pytest.mark.parametrize("parameters", ["fixed", "estimated"])
def test_draws_have_the_joint_covariance(smoothed, parameters):
    fit, mode, covariance, slopes = smoothed
    if parameters == "estimated":
        covariance = covariance + slopes @ fit.vcov.to_numpy() @ slopes.T
    draws = fit.latent_draws(20_000, parameters=parameters)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mode).T)
    np.testing.assert_allclose(white @ white.T / 20_000, np.eye(N), atol=0.04)
    np.testing.assert_array_equal(fit.latent_draws(5, parameters=parameters), draws[:5])


@pytest.mark.parametrize("kind", ["linear", "binomial"])
def test_the_effects_of_a_mixed_model_are_its_latent_values(kind):
    if kind == "linear":
        fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
    else:
        formula, data = "incidence ~ period + (1 | herd)", hj.datasets.cbpp()
        fit = hj.fit(formula, data, family="binomial", trials="size")
    table, ((name, modes),) = fit.latent(), fit.ranef().items()
    np.testing.assert_allclose(table.estimate[name], modes.to_numpy().ravel(), atol=1e-6)
    conditional, predicted = (
        fit.ranef(each)[name].to_numpy().ravel() for each in ("conditional_sd", "prediction_sd")
    )
    np.testing.assert_allclose(table.conditional_se[name], conditional, rtol=1e-6)
    assert (table.se[name] > 0.99 * predicted).all()


def test_a_volatility_has_a_state_for_each_day():
    rng = np.random.default_rng(2)
    fit = hj.volatility(np.exp(np.sin(np.arange(150) / 9)) * rng.normal(size=150))
    assert len(fit.latent().loc["h"]) == 150
    assert fit.latent_draws(3)["h"].shape == (3, 150)


def test_a_model_without_latent_values_says_so():
    plain = hj.maximize(lambda p, y: stats.norm.logpdf(y, p["mu"]), {"mu": 0.0}, [1, 5])
    for fit in (plain, hj.fit("volume ~ diameter", hj.datasets.trees())):
        with pytest.raises(hj.InputError, match="no latent values"):
            fit.latent()


def test_simulation_finds_laplace_poor_for_binary_pairs_and_quadrature_good():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(500), 2)
    data = {"y": 1.0 * (2.5 * rng.normal(size=500)[g] > rng.logistic(size=1000)), "g": g}
    rough, fine = (
        hj.fit("y ~ (1 | g)", data, family="binomial", integrate=rule).check_bias(400)
        for rule in ("laplace", hj.Quadrature(25))
    )
    assert rough.verdict.startswith("poor")
    assert rough.p_value < 1e-6
    assert rough.loc["varcomp.g.Intercept", "bias"] < 0
    assert fine.verdict.startswith("good")
    assert fine.p_value > 0.01


def test_marked_coefficients_give_the_reml_of_a_regression():
    trees = hj.datasets.trees()
    built_in = hj.fit("volume ~ diameter", trees, scale="~ diameter")
    X = built_in.model.data["X"]
    fit = hj.maximize(
        lambda p, y: stats.norm.logpdf(y, X @ p["beta"], jnp.exp(X @ p["scale"])),
        {"beta": np.zeros(2), "scale": np.array([2.0, 0.0])},
        trees.volume,
        reml="beta",
    )
    assert fit.loglik == pytest.approx(built_in.loglik, abs=1e-8)
    np.testing.assert_allclose(fit.params["beta"], built_in.coef, rtol=1e-7)
    np.testing.assert_allclose(fit.params["scale"], built_in.scale_coef, rtol=1e-6)
    assert fit.model.objective({**fit.params, "beta": [0, 0]}) == pytest.approx(fit.loglik)
    with pytest.raises(hj.InputError, match="no profile"):
        fit.confint("beta", method="profile")


def test_marked_coefficients_give_the_reml_of_a_mixed_model():
    sleep = hj.datasets.sleepstudy()
    built_in = hj.fit("reaction ~ days + (1 | subject)", sleep)
    X, g = built_in.model.data["X"], sleep.subject.factorize()[0]

    def joint(p, u, y):
        rows = stats.norm.logpdf(y, X @ p["beta"] + p["sd"] * u[g], p["sigma"])
        return jax.ops.segment_sum(rows, g, 18) + stats.norm.logpdf(u)

    loglik = hj.marginalize(joint, np.zeros(18), hj.Blocks())
    init, positive = {"beta": np.zeros(2), "sd": 20.0, "sigma": 20.0}, hj.positive
    model = hj.Model(loglik, init, {"sd": positive, "sigma": positive}, reml="beta")
    fit = model.fit(sleep.reaction)
    assert fit.loglik == pytest.approx(built_in.loglik, abs=1e-7)
    assert fit.params["sigma"] == pytest.approx(built_in.sigma, rel=1e-6)
    np.testing.assert_allclose(fit.se["beta"], built_in.coef_se, rtol=1e-5)
    null = model.fit(sleep.reaction, fixed={"sd": 0})
    assert null.loglik == pytest.approx(hj.fit("reaction ~ days", sleep).loglik, abs=1e-7)
    assert hj.compare(null, fit).df[1] == 1
    with pytest.raises(hj.InputError, match="different fixed effects"):
        hj.compare(model.fit(sleep.reaction, fixed={"beta[1]": 0}), fit)
    with pytest.raises(hj.InputError, match="'sd' is constrained"):
        hj.Model(loglik, init, {"sd": positive}, reml="sd")
