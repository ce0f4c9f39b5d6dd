import jax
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


TIMES = np.column_stack([np.ones(5), np.arange(5.0) - 2])
LINES = hj.Model(
    lambda p, y: stats.multivariate_normal.logpdf(
        y, TIMES @ p["coef"], TIMES @ p["G"] @ TIMES.T + p["sigma"] ** 2 * jnp.eye(5)
    ),
    {"coef": np.zeros(2), "G": np.eye(2), "sigma": 1.0},
    {"G": hj.covariance, "sigma": hj.positive},
)


def lines(seed, unit=1.0):
    """Ten groups, whose effects often have a singular estimate, and the built-in model of them."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(size=(10, 2)) * [[1, 0.3, 0][seed % 3], [0.3, 0][seed % 2]]
    y = unit * ((1 + effects) @ TIMES.T + rng.normal(size=(10, 5)))
    data = {"y": y.ravel(), "x": np.tile(TIMES[:, 1], 10), "g": np.repeat(range(10), 5)}
    return y, hj.from_formula("y ~ x + (x | g)", data, method="ml")


@pytest.mark.parametrize("unit", [1e-3, 10, 1e3])
def test_a_covariance_reaches_its_maximum_from_a_start_in_other_units(unit):
    for seed in range(24):
        y, built_in = lines(seed, unit)
        ours, theirs = LINES.fit(y), built_in.fit()
        assert (ours.status, ours.loglik) == (theirs.status, pytest.approx(theirs.loglik, abs=1e-5))


@pytest.mark.parametrize("seed", range(8))
def test_profiles_of_a_covariance_are_those_of_the_built_in_model(seed):
    y, built_in = lines(seed)
    ours = LINES.fit(y).confint("G", method="profile")
    assert_allclose(ours, built_in.fit().confint("varcomp", method="profile"), atol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_any_entries_of_a_covariance_can_be_held(seed, x64):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 8)) * 10.0 ** rng.integers(-3, 4, (4, 1))
    values, held = (root @ root.T)[np.tril_indices(4)], rng.random(10) < seed / 25
    constraint = hj.covariance.arranged(values, held)
    x = constraint.inverse(values)
    assert_allclose(constraint.forward(jnp.asarray(x)), values, rtol=1e-9)
    moved = np.asarray(constraint.forward(jnp.asarray(x + 0.01 * rng.normal(size=10) * ~held)))
    assert_allclose(moved[held], values[held], rtol=1e-9)
    assert (moved != values)[~held].all()
    assert np.isfinite(jax.jacrev(constraint.forward)(jnp.asarray(x))).all()
