import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hetjax.families.student_t import STUDENT_T

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.parametrize("nu", [0.4, 1.0, 4.0, 300.0, np.inf]),
]


def values(nu):
    return {"mu": np.float64(1), "sigma": np.log(2.0), "nu": np.float64(1 / nu)}


def test_density(nu):
    y = np.array([-1e6, -3, 1, 1.001, 40])
    ours = jax.jit(jax.vmap(STUDENT_T.logpdf, (0, None)))(y, values(nu))
    assert_allclose(ours, stats.t.logpdf(y, nu, 1, 2), rtol=1e-12)


def test_sampler(nu):
    keys = jax.random.split(jax.random.key(0), 50_000)
    draws = jax.jit(jax.vmap(STUDENT_T.sample, (0, None)))(keys, values(nu))
    assert stats.kstest(np.asarray(draws), stats.t(nu, 1, 2).cdf).pvalue > 0.01


def test_quadrature_and_mixing_weights_have_unit_mass_and_mean(nu):
    assert jax.jit(STUDENT_T.nodes)(values(nu))[1].sum() == pytest.approx(1, abs=1e-12)
    precisions, probabilities = STUDENT_T.mixing({"nu": np.array([1 / nu])})
    assert probabilities @ precisions[:, 0] == pytest.approx(1, abs=1e-9)
