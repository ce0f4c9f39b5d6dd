import jax.numpy as jnp
import jax.scipy.stats as stats
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import hetjax as hj

POINTS = np.random.default_rng(0).multivariate_normal([1, 2], [[2, 0.8], [0.8, 1]], 60)
SAMPLE = np.cov(POINTS.T, bias=True)
BIVARIATE = hj.Model(
    lambda p, y: stats.multivariate_normal.logpdf(y, p["mean"], p["cov"]),
    {"mean": [0.0, 0.0], "cov": np.eye(2)},
    {"cov": hj.covariance},
)
COIN = hj.Model(
    lambda p, y: y * jnp.log(p["p"]) + (1 - y) * jnp.log1p(-p["p"]),
    {"p": 0.5},
    {"p": hj.interval(0, 1)},
)


def test_a_covariance_matrix_has_the_wishart_errors():
    fit = BIVARIATE.fit(POINTS)
    assert_allclose(fit.params["cov"], SAMPLE, rtol=1e-8)
    variance = (SAMPLE**2 + np.outer(np.diag(SAMPLE), np.diag(SAMPLE))) / 60
    assert_allclose(fit.se["cov"], np.sqrt(variance), rtol=1e-5)
    assert list(fit.vcov.index) == ["mean[0]", "mean[1]", "cov[0,0]", "cov[1,0]", "cov[1,1]"]


def test_an_entry_of_a_covariance_can_be_fixed_and_profiled():
    fit = BIVARIATE.fit(POINTS, fixed={"cov[0,1]": 0})
    assert_allclose(fit.params["cov"], np.diag(np.diag(SAMPLE)), rtol=1e-8)
    assert BIVARIATE.fit(POINTS, fixed={"cov[1,0]": 1.5}).params["cov"][0, 1] == 1.5

    def excess(v):
        return 60 * (np.log(v / SAMPLE[1, 1]) + SAMPLE[1, 1] / v - 1) - 3.841458820694124

    limits = [optimize.brentq(excess, SAMPLE[1, 1], far) for far in (0.1, 10)]
    assert_allclose(
        BIVARIATE.fit(POINTS).confint("cov[1,1]", method="profile").iloc[0], limits, 1e-6
    )


def test_a_singular_covariance_is_a_boundary():
    def loglik(p, y):
        return stats.multivariate_normal.logpdf(y, jnp.zeros(2), p["cov"] + jnp.eye(2))

    y = POINTS - POINTS.mean(axis=0)
    fit = hj.maximize(loglik, {"cov": np.eye(2)}, y, constraints={"cov": hj.covariance})
    values, vectors = np.linalg.eigh(SAMPLE)
    assert values[0] < 1 < values[1]
    assert (fit.status, fit.converged, fit.singular) == ("boundary", True, True)
    assert_allclose(fit.params["cov"], (values[1] - 1) * np.outer(*[vectors[:, 1]] * 2), atol=1e-4)


def test_an_interval():
    fit = COIN.fit([1, 0, 0, 0, 0])
    assert (fit.params["p"], fit.se["p"]) == pytest.approx((0.2, np.sqrt(0.16 / 5)), rel=1e-5)
    logits = np.log(0.25) + np.array([-1, 1]) * 1.959964 / np.sqrt(5 * 0.16)
    assert_allclose(fit.confint().iloc[0], 1 / (1 + np.exp(-logits)), rtol=1e-5)


def test_an_estimate_at_the_edge_of_its_interval():
    fit = COIN.fit([0] * 5)
    assert (fit.status, fit.singular) == ("boundary", False)
    assert fit.params["p"] < 1e-7
    assert np.isnan(fit.se["p"])
    assert_allclose(fit.confint(method="profile").iloc[0], [0, 1 - np.exp(-3.841459 / 10)], 1e-5)


@pytest.mark.parametrize(("limits", "peak"), [((2, np.inf), 7.0), ((-np.inf, 2), -7.0)])
def test_half_open_intervals(limits, peak):
    fit = hj.maximize(
        lambda p, _: -((p["x"] - peak) ** 2) / 2,
        {"x": peak / 2},
        constraints={"x": hj.interval(*limits)},
    )
    assert (fit.params["x"], fit.se["x"]) == pytest.approx((peak, 1), rel=1e-5)


def test_values_outside_a_constraint_are_named():
    with pytest.raises(hj.InputError, match="'p' must be strictly between 0 and 1; got 1"):
        COIN.fit([1], start={"p": 1})
    with pytest.raises(hj.InputError, match=r"'cov.*positive definite"):
        BIVARIATE.fit(POINTS, start={"cov": [[1, 2], [2, 1]]})
    with pytest.raises(hj.InputError, match="must be symmetric"):
        BIVARIATE.fit(POINTS, start={"cov": [[1, 0.2], [0, 1]]})
    with pytest.raises(hj.InputError, match="lo < hi"):
        hj.interval(1, 0)
