from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hetjax.engine.linalg import symmetric
from hetjax.engine.solvers.direction import direction

pytestmark = pytest.mark.usefixtures("x64")


def definite(size, seed=0):
    root = np.random.default_rng(seed).normal(size=(size + 3, size))
    return root.T @ root


@pytest.mark.parametrize("size", [1, 5, 60])
def test_inverse_and_logdet_in_any_units(size):
    a, units = definite(size), np.logspace(-8, 8, size)
    function = jax.jit(symmetric.inverse_and_logdet)
    inverse, logdet = function(a * np.outer(units, units))
    assert_allclose(inverse * np.outer(units, units), np.linalg.inv(a), rtol=1e-8)
    assert logdet == pytest.approx(np.linalg.slogdet(a)[1] + 2 * np.log(units).sum())
    assert np.isnan(function(-a)[1])


def test_a_singular_matrix_has_no_inverse():
    assert np.isnan(symmetric.inverse_and_logdet(jnp.ones((3, 3)))[0]).all()


def test_the_derivative_rule_equals_plain_autodiff():
    a, b = definite(4), definite(4, 1)

    def third(inverse_and_logdet):
        def f(t):
            inverse, logdet = inverse_and_logdet(a + jnp.sin(t) * b)
            return inverse[0, 1] * logdet

        return float(jax.jit(jax.grad(jax.jacfwd(jax.grad(f))))(0.3))

    plain = third(lambda m: (jnp.linalg.inv(m), jnp.linalg.slogdet(m)[1]))
    assert third(symmetric.inverse_and_logdet) == pytest.approx(plain, rel=1e-9)


def test_the_log_determinant_of_an_indefinite_matrix():
    a, b = definite(5) - 4 * np.eye(5), definite(5, 1)
    assert set(np.sign(np.linalg.eigvalsh(a))) == {-1, 1}

    def derivatives(function):
        def f(t):
            return function(a + jnp.sin(t) * b / 50)

        return jax.jit(lambda t: (f(t), jax.grad(f)(t), jax.hessian(f)(t)))(0.3)

    plain = derivatives(lambda m: jnp.linalg.slogdet(m)[1])
    assert_allclose(derivatives(symmetric.log_abs_det), plain, rtol=1e-9)


@pytest.mark.parametrize("size", [6, 60])
def test_directions(size):
    a, gradient = definite(size), np.cos(np.arange(size))
    free, step = np.arange(size) != 2, jax.jit(partial(direction, peers=np.arange(size)))
    result = step(gradient, a, free, 1e-7)
    inverse = np.linalg.inv(a[np.ix_(free, free)])
    assert result.definite
    assert result.step[2] == 0
    assert_allclose(result.step[free], inverse @ gradient[free], rtol=1e-8)
    assert_allclose(result.variance[free], np.diag(inverse), rtol=1e-8)

    indefinite = a - 0.5 * np.trace(a) / size * np.eye(size)
    result = step(gradient, indefinite, free, 1e-7)
    assert not result.definite
    assert result.step @ gradient == pytest.approx(result.decrement)
    escape = step(1e-9 * gradient, indefinite, free, 1e-7).step
    assert escape @ indefinite @ escape < 0 <= escape @ gradient


def test_nested_batches_equal_single_calls():
    matrices = np.array([[definite(3, 2 * i + j) for j in range(2)] for i in range(4)])
    gradient, free = np.arange(3.0), np.ones(3, bool)
    steps = jax.vmap(
        jax.vmap(lambda a: direction(gradient, a, free, 1e-7, np.arange(len(free))).step)
    )(matrices)
    assert_allclose(steps, np.linalg.solve(matrices, gradient), rtol=1e-10)
