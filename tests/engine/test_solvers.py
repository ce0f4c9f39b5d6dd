"""The solvers on objectives built to trouble them."""

import jax.numpy as jnp
import jax.scipy.stats as stats
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import MEAN, SCALE, flat, frame


def test_a_curved_valley_with_an_indefinite_start():
    fit = hj.maximize(
        lambda p, _: -100 * (p["b"] - p["a"] ** 2) ** 2 - (1 - p["a"]) ** 2, {"a": -1.2, "b": 3.0}
    )
    assert_allclose([fit.params["a"], fit.params["b"]], 1, rtol=1e-9)
    assert_allclose(fit.vcov, np.linalg.inv([[802, -400], [-400, 200]]), rtol=1e-5)


def test_a_start_exactly_on_a_saddle_is_left():
    def loglik(p, _):
        return p["a"] * p["b"] - p["a"] ** 4 / 4 - p["b"] ** 4 / 4

    fit = hj.maximize(loglik, {"a": 0.0, "b": 0.0})
    assert (fit.status, fit.loglik) == ("converged", pytest.approx(0.5))


def test_trial_points_that_are_not_finite_are_survived():
    model = hj.Model(lambda p, _: jnp.log(p["x"]) - p["x"], {"x": 1e4})
    assert model.fit().params["x"] == pytest.approx(1)
    with pytest.warns(hj.FitWarning, match="not finite at the starting values"):
        assert model.fit(start={"x": -1}).status == "not_finite"


@pytest.mark.parametrize(
    "loglik",
    [lambda p, y: -((y - p["a"] - p["b"]) ** 2), lambda p, y: -((y - p["a"] * p["b"]) ** 2)],
    ids=["straight", "curved"],
)
def test_a_ridge_is_flat(loglik):
    with pytest.warns(hj.FitWarning, match="flat along 'a', 'b'"):
        fit = hj.maximize(loglik, {"a": 1.0, "b": 0.5}, np.array([1.0, 2.0, 4.0]))
    assert (fit.status, fit.converged) == ("flat", False)


def test_an_unused_parameter_is_named():
    with pytest.warns(hj.FitWarning, match="flat along 'spare',"):
        hj.maximize(lambda p, _: -((p["a"] - 1) ** 2), {"a": 0.0, "spare": 0.0})


def test_separation_is_not_convergence():
    x = np.linspace(-1, 1, 10)
    with pytest.warns(hj.FitWarning, match="flat along 'b'.*infinity"):
        fit = hj.maximize(lambda p, x: -jnp.logaddexp(0, -jnp.abs(x) * p["b"]), {"b": 0.0}, x)
    assert np.isnan(fit.se["b"])


def test_an_objective_without_a_maximum_is_not_converged():
    with pytest.warns(hj.FitWarning):
        assert not hj.maximize(lambda p, _: jnp.sqrt(1 + p["x"] ** 2), {"x": 1.0}).converged


def test_a_kink_is_not_converged():
    with pytest.warns(hj.FitWarning, match="kink"):
        fit = hj.maximize(lambda p, _: -jnp.abs(p["x"] - 0.3) - p["x"] ** 2, {"x": 2.0})
    assert fit.status == "stalled"


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_convergence_is_free_of_units(unit):
    y = unit * np.array([1.0, 2.0, 4.0, 9.0])
    fit = hj.maximize(
        lambda p, y: stats.norm.logpdf(y, p["mu"], p["sigma"]),
        {"mu": 0.0, "sigma": 1.0},
        y,
        constraints={"sigma": hj.positive},
    )
    assert fit.status == "converged"
    assert_allclose([fit.params["mu"], fit.params["sigma"]], [y.mean(), y.std()], rtol=1e-9)


@pytest.mark.parametrize(
    "solver", ["fisher", optax.lbfgs(), optax.adam(0.05)], ids=["fisher", "lbfgs", "adam"]
)
@pytest.mark.parametrize("family", ["normal", "t"])
def test_other_solvers_agree_with_newton(solver, family):
    data = frame(nu=4).assign(y=lambda d: d.y * 1e4)
    newton = hj.fit(MEAN, data, scale=SCALE, family=family)
    other = hj.fit(MEAN, data, scale=SCALE, family=family, solver=solver)
    assert other.loglik == pytest.approx(newton.loglik, abs=1e-9)
    assert np.all(np.abs(flat(other.params) - flat(newton.params)) < 1e-4 * flat(newton.se))
    assert_allclose(flat(other.se), flat(newton.se), rtol=1e-4)


def test_an_optimiser_that_does_not_arrive_says_so():
    with pytest.warns(hj.FitWarning, match="limit of 20,000 steps"):
        fit = hj.maximize(lambda p, _: -((p["x"] - 5) ** 2), {"x": 0.0}, solver=optax.sgd(1e-7))
    assert fit.status == "iteration_limit"
    assert 0 < fit.params["x"] < 0.1


def test_a_model_too_large_for_a_hessian_uses_lbfgs():
    counts = np.random.default_rng(0).poisson(6, 30_000) + 1.0
    model = hj.Model(lambda p, y: y * p["eta"] - jnp.exp(p["eta"]), {"eta": np.zeros(30_000)})
    fit = model.fit(counts)
    assert fit.status == "converged"
    assert_allclose(fit.params["eta"], np.log(counts), atol=1e-5)
    assert "no standard errors" in str(fit.summary())
    with pytest.raises(hj.InputError, match="too many"):
        _ = fit.vcov
    with pytest.raises(hj.InputError, match="limit is 4,000"):
        model.fit(counts, solver="newton")
