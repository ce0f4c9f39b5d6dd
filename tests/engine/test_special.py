import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hetjax.engine.special.large_shape import log_gamma_half_ratio, scaled_log1p

pytestmark = pytest.mark.usefixtures("x64")
mp.mp.dps = 80


def test_gamma_ratio_and_its_derivatives():
    def exact(s):
        return mp.loggamma(1 / s + 0.5) - mp.loggamma(1 / s) + mp.log(s) / 2

    points, function = np.array([1e-12, 1e-5, 0.02, 0.5, 2.0, 30.0]), log_gamma_half_ratio
    for order, limit in enumerate([0, -1 / 8, 0]):
        expected = [float(mp.diff(exact, mp.mpf(s), order)) for s in points]
        assert_allclose(jax.vmap(function)(points), expected, rtol=1e-11, atol=1e-12 * (order > 0))
        assert function(0.0) == pytest.approx(limit, abs=1e-12)
        function = jax.grad(function)


def test_the_fourth_derivatives_that_restricted_likelihoods_need():
    ratio, scaled = log_gamma_half_ratio, scaled_log1p
    for _ in range(4):
        ratio, scaled = jax.grad(ratio), jax.grad(scaled)
    for s in (1e-4, 0.0199, 0.0201, 0.7):
        exact = mp.diff(
            lambda s: mp.loggamma(1 / s + 0.5) - mp.loggamma(1 / s) + mp.log(s) / 2, s, 4
        )
        assert float(ratio(s)) == pytest.approx(float(exact), abs=1e-9)
        exact = mp.diff(lambda t: mp.log1p(t) / t, s, 4)
        assert float(scaled(s, 1.0)) == pytest.approx(float(exact), rel=1e-7)


@pytest.mark.parametrize(
    "orders", [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (0, 4)]
)
def test_scaled_log1p_and_its_derivatives(orders):
    t, u = (
        a.ravel() for a in np.meshgrid([1e-14, 1e-3, 0.0199, 0.0201, 0.3, 5], [1e-6, 1, 40, 1e9])
    )
    function = scaled_log1p
    for argument in [0] * orders[0] + [1] * orders[1]:
        function = jax.grad(function, argument)
    expected = [
        float(mp.diff(lambda t, u: mp.log1p(t * u) / t, (mp.mpf(a), mp.mpf(b)), orders))
        for a, b in zip(t, u, strict=True)
    ]
    rtol = 1e-15 if orders == (0, 0) else 1e-9
    assert_allclose(jax.jit(jax.vmap(function))(t, u), expected, rtol=rtol)


def test_scaled_log1p_at_its_limits():
    assert scaled_log1p(0.0, 3.0) == 3
    assert jax.grad(scaled_log1p)(0.0, 3.0) == pytest.approx(-4.5)
    assert scaled_log1p(0.5, np.inf) == np.inf
    assert np.isnan(scaled_log1p(0.5, np.nan))
