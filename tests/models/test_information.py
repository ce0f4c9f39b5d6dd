"""Autodiff information against the closed forms of Taylor (2005) and textbook sandwiches."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import polygamma

import hetjax as hj
from tests.support import MEAN, SCALE, designs, frame


def expected_information(fit, values=None):
    """The model's expected information about its natural parameters, optionally elsewhere."""
    if values is None:
        return np.linalg.inv(fit.vcov)
    problem = fit._fitted.problem
    with jax.enable_x64(True):
        x = problem.space.coordinates(np.asarray(values))

        def natural(objective, data):
            inner = objective.expand(x, objective.prepare(data), ("expected",)).information
            jacobian = jax.jacfwd(objective.space.coordinates)(np.asarray(values))
            return jacobian.T @ inner["expected"] @ jacobian

        return np.asarray(jax.jit(natural)(problem.objective, problem.data))


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_gaussian(method):
    data = frame()
    fit = hj.fit(MEAN, data, scale=SCALE, scale_link="log_variance", method=method, weights="w")
    X, Z = designs(data)
    weighted = X * np.sqrt(data.w.values / np.exp(Z @ fit.scale_coef.values))[:, None]
    rest = np.eye(len(X)) - (weighted @ np.linalg.pinv(weighted) if method == "reml" else 0)
    closed = block_diag(weighted.T @ weighted, Z.T @ rest**2 @ Z / 2)
    assert_allclose(expected_information(fit), closed, rtol=1e-5, atol=1e-9)


def test_reml_under_a_link_that_is_not_log():
    data = frame()
    fit = hj.fit(MEAN, data, scale="~ w", scale_link="sigma")
    X, Z = designs(data)[0], np.column_stack([np.ones(len(data)), data.w])
    sigma = Z @ fit.scale_coef.values
    weighted, jacobian = X / sigma[:, None], 2 * Z / sigma[:, None]
    rest = np.eye(len(X)) - weighted @ np.linalg.pinv(weighted)
    closed = jacobian.T @ rest**2 @ jacobian / 2
    assert_allclose(expected_information(fit)[3:, 3:], closed, rtol=1e-5)


@pytest.mark.parametrize("nu", [0.3, 1.0, 3.0, 8.0, 200.0])
def test_student_t(nu):
    data = frame(nu=4)
    fit = hj.fit(MEAN, data, scale=SCALE, scale_link="log_variance", family="t")
    X, Z = designs(data)
    n, scale = len(X), np.array([0.2, 0.7])
    trigamma = polygamma(1, nu / 2) - polygamma(1, (nu + 1) / 2)
    closed = block_diag(
        (nu + 1) / (nu + 3) * X.T @ (X / np.exp(Z @ scale)[:, None]),
        nu / (2 * (nu + 3)) * Z.T @ Z,
        n / 4 * trigamma - n * (nu + 5) / (2 * nu * (nu + 1) * (nu + 3)),
    )
    closed[3:5, 5] = closed[5, 3:5] = -Z.sum(axis=0) / ((nu + 1) * (nu + 3))
    assert_allclose(expected_information(fit, [1, 2, 3, *scale, nu]), closed, rtol=1e-8, atol=1e-14)


def test_student_t_with_a_formula_for_nu():
    data = frame(400, nu=3)
    fit = hj.fit(MEAN, data, family="t", formulas={"nu": "~ x"}, information="expected")
    X, Z = designs(data)
    nu = np.exp(Z @ fit.params["nu_coef"])
    trigamma = polygamma(1, nu / 2) - polygamma(1, (nu + 1) / 2)
    about_log_nu = nu**2 * (trigamma / 4 - (nu + 5) / (2 * nu * (nu + 1) * (nu + 3)))
    information = expected_information(fit)
    assert_allclose(information[4:, 4:], Z.T @ (Z * about_log_nu[:, None]), rtol=1e-6)
    location = (nu + 1) / (nu + 3) / fit.sigma**2
    assert_allclose(information[:3, :3], X.T @ (X * location[:, None]), rtol=1e-6)
    assert_allclose(fit.predict().nu, nu)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_sandwiches_are_whites_and_liang_and_zegers(method):
    data = frame().assign(clinic=np.arange(80) % 16 * 1.5)
    X = designs(data)[0]
    scores = X * (data.y.values - X @ np.linalg.lstsq(X, data.y)[0])[:, None]
    bread = np.linalg.inv(X.T @ X)
    totals = np.array([scores[data.clinic == c].sum(axis=0) for c in data.clinic.unique()])

    fit = hj.fit(MEAN, data, method=method, information="sandwich")
    assert_allclose(fit.vcov.iloc[:3, :3], bread @ scores.T @ scores @ bread, rtol=1e-6)
    clustered = np.sqrt(np.diag(bread @ totals.T @ totals @ bread))
    table = fit.table(cluster="clinic")
    assert_allclose(table.se, clustered, rtol=1e-6)
    assert list(table.df) == [15] * 3
    assert_allclose(hj.fit(MEAN, data, method=method, cluster=data.clinic).coef_se, clustered, 1e-6)


@pytest.mark.parametrize(
    "arguments", [{"method": "reml", "scale_link": "precision"}, {"family": "t"}], ids=["reml", "t"]
)
def test_row_by_row_derivatives_equal_plain_autodiff_over_several_blocks(arguments, x64):
    data = frame(4500, nu=5)
    model = hj.from_formula(MEAN, data, scale="~ w", weights="w", offset="o", **arguments)
    objective = model._definition.template.objective
    x = np.array([1.0, 2.0, -0.5, 0.7, 0.1, 0.2])[: objective.space.size]

    @jax.jit
    def both(objective, data):
        work = objective.prepare(data)
        plain = (f(objective.value)(x, work) for f in (lambda f: f, jax.grad, jax.hessian))
        return objective.expand(x, work, ("observed",)), objective.scores(x, work), *plain

    structured, scores, value, gradient, hessian = both(objective, model.data)
    assert structured.value == pytest.approx(float(value), rel=1e-13)
    assert_allclose(structured.gradient, gradient, rtol=1e-10)
    assert_allclose(scores.sum(axis=0), gradient, rtol=1e-10)
    assert_allclose(structured.information["observed"], -hessian, rtol=1e-9)
