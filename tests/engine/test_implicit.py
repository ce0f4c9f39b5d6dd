"""Derivatives through a fit, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import MEAN, SCALE, designs, frame

pytestmark = pytest.mark.usefixtures("x64")

LOG = hj.Model(lambda p, t: t * p["x"] - jnp.exp(p["x"]), {"x": 0.0})


def test_every_order_is_right():
    def outputs(t):
        end = LOG.estimate(t)
        return jnp.stack([end.params["x"], end.loglik, end.se["x"]])

    def exact(t):
        return jnp.stack([jnp.log(t), t * jnp.log(t) - t, t**-0.5])

    for derivative in (jax.jacrev, jax.jacfwd, jax.jacrev):
        outputs, exact = derivative(outputs), derivative(exact)
        assert_allclose(jax.jit(outputs)(2.5), exact(2.5), rtol=1e-5)


def test_an_optimum_nested_in_another_objective():
    fit = hj.maximize(
        lambda p, _: -((LOG.estimate(p["t"]).params["x"] - 1) ** 2) / 2,
        {"t": 1.0},
        constraints={"t": hj.positive},
    )
    assert (fit.params["t"], fit.se["t"]) == pytest.approx((np.e, np.e), rel=1e-5)


def test_the_gradient_of_least_squares_is_a_row_of_the_pseudoinverse():
    data = frame()
    model = hj.from_formula(MEAN, data)
    gradient = jax.grad(lambda y: model.estimate(y).params["coef"][1])(model.data["y"])
    assert_allclose(gradient, np.linalg.pinv(designs(data)[0])[1], rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize(
    ("family", "nu"), [("normal", 4), ("t", 3), ("t", None)], ids=["reml", "t", "boundary"]
)
def test_gradients_reach_every_array(family, nu):
    data = frame(30, nu=nu) if nu else frame(30).assign(y=lambda d: d.x + np.resize([-1, 1], 30))
    model = hj.from_formula(MEAN, data, scale=SCALE, family=family, weights="w")
    assert hj.STATUSES[model.estimate().status] == ("converged" if nu else "boundary")

    def summary(data):
        end = model.estimate(data)
        return end.params["coef"][1] + end.params["scale_coef"][1] + end.se["coef"][0] + end.loglik

    gradient, rng = jax.jit(jax.grad(summary))(model.data), np.random.default_rng(0)
    for key, array in model.data.items():
        change = rng.normal(size=array.shape)
        numeric = (
            summary({key: array + 1e-5 * change}) - summary({key: array - 1e-5 * change})
        ) / 2e-5
        assert np.sum(gradient[key] * change) == pytest.approx(numeric, rel=1e-4)


def test_derivatives_without_a_hessian():
    model = hj.Model(lambda p, t: t * p["x"] - jnp.exp(p["x"]), {"x": np.zeros(4100)})
    t = np.linspace(1, 3, 4100)
    gradient = jax.jit(jax.grad(lambda t: model.estimate(t).params["x"].sum()))(t)
    assert_allclose(gradient, 1 / t, rtol=1e-4)
