"""A user's own row density gets everything that a built-in one has."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import hetjax as hj
from tests.support import MEAN, SCALE, assert_same_fit, designs, flat, frame

OWN_T = hj.Family(
    lambda y, mu, sigma, nu: jstats.t.logpdf(y, nu, mu, sigma),
    {"mu": "identity", "sigma": "log", "nu": "log"},
    init={"nu": 5},
)
OWN_NORMAL = hj.Family(
    lambda y, mu, sigma: jstats.norm.logpdf(y, mu, sigma),
    {"mu": "identity", "sigma": "log"},
    sample=lambda key, mu, sigma: mu + sigma * jax.random.normal(key),
)
BERNOULLI = hj.Family(
    lambda y, p: y * jnp.log(p) + (1 - y) * jnp.log1p(-p),
    {"p": "logit"},
    nodes=lambda p: (jnp.array([0.0, 1.0]), jnp.stack([1 - p, p])),
    name="Bernoulli",
)


def test_a_hand_written_t_equals_the_built_in_one():
    arguments = {"scale": SCALE, "scale_link": "log_variance", "weights": "w", "offset": "o"}
    own, built_in = (hj.fit(MEAN, frame(200, nu=3), family=f, **arguments) for f in (OWN_T, "t"))
    assert_same_fit(own, built_in, tolerance=1e-6)
    limits = [fit.confint(["nu", "coef.x"], method="profile") for fit in (own, built_in)]
    assert_allclose(*limits, rtol=1e-5)
    assert_allclose(own.confint(), built_in.confint(), rtol=1e-4)
    for needs_a_sampler in (lambda: own.simulate(2), lambda: own.table(information="expected")):
        with pytest.raises(hj.InputError, match="`sample`"):
            needs_a_sampler()


def test_a_sampler_gives_expected_information_refits_and_prediction_intervals():
    data = frame()
    own, exact = (
        hj.fit(MEAN, data, scale=SCALE, family=f, method="ml") for f in (OWN_NORMAL, "normal")
    )
    table = own.table(["coef", "scale_coef"], information="expected")
    assert np.all((table.se_error > 0) & (table.se_error < 0.01 * table.se))
    assert np.all(np.abs(table.se - flat(exact.se)) < 4 * table.se_error)

    Y = own.simulate(5)
    assert_allclose(own.refit(Y).loglik, [exact.model.estimate(y).loglik for y in Y], atol=1e-8)
    ours, theirs = (fit.predict(data[:70], interval="prediction") for fit in (own, exact))
    assert np.all(np.abs(ours.upper - theirs.upper) < 0.1 * theirs.sigma)


def test_logistic_regression_by_fisher_scoring():
    data = frame(200).assign(hit=lambda d: d.y + 3 * d.o > 1)
    fit = hj.fit("hit ~ x + z", data, family=BERNOULLI, solver="fisher", information="expected")
    X, beta = designs(data)[0], np.zeros(3)
    for _ in range(20):
        p = special.expit(X @ beta)
        information = X.T @ (X * (p * (1 - p))[:, None])
        beta += np.linalg.solve(information, X.T @ (data.hit - p))
    assert_allclose(fit.coef, beta, rtol=1e-7)
    assert_allclose(fit.vcov, np.linalg.inv(information), rtol=1e-5)
    predicted = fit.predict(data, interval="confidence")
    assert list(predicted) == ["link", "mean", "lower", "upper"]
    se = np.sqrt(np.einsum("ij,jk,ik->i", X, np.linalg.inv(information), X))
    assert_allclose(predicted.upper, special.expit(X @ beta + 1.959964 * se), rtol=1e-5)
    assert fit.sigma is None
    assert "Location (logit p)" in str(fit.summary())
    for refused in ({"weights": "w"}, {"scale": "~ x"}):
        with pytest.raises(hj.InputError, match="no parameter 'sigma'"):
            hj.fit("hit ~ x", data, family=BERNOULLI, **refused)


def test_a_formula_for_every_parameter():
    data = frame(300)
    X, Z = designs(data)
    shape = np.exp(1 + 0.5 * data.x)
    data["y"] = np.random.default_rng(1).gamma(shape, np.exp(0.3 * data.z) / shape)
    gamma = hj.Family(
        lambda y, mu, shape: jstats.gamma.logpdf(y, shape, scale=mu / shape),
        {"mu": "log", "shape": "log"},
    )
    fit = hj.fit(MEAN, data, family=gamma, formulas={"shape": "~ x"})

    def deviance(theta):
        shape = np.exp(Z @ theta[3:])
        return -stats.gamma.logpdf(data.y, shape, scale=np.exp(X @ theta[:3]) / shape).sum()

    peer = optimize.minimize(deviance, np.zeros(5))
    assert fit.loglik == pytest.approx(-peer.fun, abs=1e-7)
    assert_allclose(np.r_[fit.coef, fit.params["shape_coef"]], peer.x, atol=1e-5)

    null = hj.fit(MEAN, data, family=gamma)
    assert hj.compare(null, fit).df[1] == 1
    assert hj.score_test(null, formulas={"shape": "~ x"}).p_value < 1e-4
    with pytest.warns(hj.FitWarning, match="support"):
        assert hj.fit(MEAN, data.assign(y=data.y - 1), family=gamma).status == "not_finite"


def test_a_density_can_read_other_columns():
    data = frame().assign(cut=lambda d: d.y > 2, y=lambda d: d.y.clip(upper=2))
    censored = hj.Family(
        lambda y, mu, sigma, cut: jnp.where(
            cut, jstats.norm.logsf(y, mu, sigma), jstats.norm.logpdf(y, mu, sigma)
        ),
        {"mu": "identity", "sigma": "log"},
        columns=["cut"],
    )
    fit = hj.fit(MEAN, data, family=censored)
    law = stats.norm(fit.predict(data[["x", "z"]])["mean"], fit.sigma)
    assert fit.loglik == pytest.approx(np.where(data.cut, law.logsf(2), law.logpdf(data.y)).sum())
    assert fit.coef["x"] == pytest.approx(2, abs=0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hj.Family(lambda y, m: y, {"mu": "identity"}), r"function of \(y, mu\)"),
        (lambda: hj.Family(lambda y, mu: y, {"mu": "cube"}), "link of 'mu'"),
        (lambda: hj.Family(lambda y, sigma: y, {"sigma": "log"}), "main formula"),
        (lambda: hj.Family(lambda y, mu: y, {"mu": "log"}, init={"mu": -1}), "positive"),
        (lambda: hj.Family(lambda y, mu: y, {"mu": "log"}, columns=["offset"]), "reserved"),
        (lambda: hj.StudentT(nu=0), "positive"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(hj.InputError, match=message):
        make()
