"""The shortcuts that large data take give what the plain routes do."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import hetjax as hj
from hetjax.engine.derivatives import rowwise
from hetjax.engine.linalg.symmetric import inverse_and_logdet
from hetjax.engine.runtime import memory
from hetjax.engine.sampling.binomial import binomials
from hetjax.outliers import cook
from tests.mixed import crossed


@pytest.mark.parametrize("kind", ["fixed", "variance"])
def test_cooks_distances_of_many_groups(kind, monkeypatch):
    data = crossed.ratings(900, 120, 5).assign(y=lambda d: d.y + d.x * np.cos(d.user**2))
    ours = hj.fit("y ~ x + (x | user)", data).cooks_distance(kind, "user")
    monkeypatch.setattr(cook, "_MANY_SETS", 10**6)
    theirs = hj.fit("y ~ x + (x | user)", data).cooks_distance(kind, "user")
    assert_allclose(ours, theirs, rtol=1e-4, atol=1e-8)


def test_cholesky_residuals_of_crossed_factors():
    data = crossed.ratings(500, 60, 12)
    fit = hj.fit("y ~ x + (1 | user) + (1 | item)", data)
    V = fit.sigma**2 * np.eye(len(data))
    for name, g in fit.varcomp.items():
        V += g.iloc[0, 0] * np.equal.outer(*[data[name].to_numpy()] * 2)
    white = linalg.solve_triangular(np.linalg.cholesky(V), fit.residuals("marginal"), lower=True)
    assert_allclose(fit.residuals("cholesky"), white, atol=1e-9)


def test_a_factor_of_many_levels_is_held_sparsely():
    data = crossed.ratings(1500, 110, 5)
    fit = hj.fit("y ~ x + C(user)", data)
    X = fit.model.data["X"]
    assert "X values" in fit._fitted.problem.generic().data
    coef, (squares,) = np.linalg.lstsq(X, data["y"])[:2]
    variance = squares / np.subtract(*X.shape)
    assert_allclose(fit.coef, coef, atol=1e-8)
    assert_allclose(fit.coef_se**2, variance * np.diag(np.linalg.inv(X.T @ X)), rtol=1e-6)
    X = X + (np.arange(X.shape[1]) == 1) * 1e5  # so near the intercept that products lose digits
    assert rowwise.sparse_form(X, np.linalg.inv(np.linalg.qr(X)[1]) * len(X) ** 0.5) is None


def test_a_large_inverse_by_halves(x64):
    root = np.random.default_rng(0).normal(size=(801, 1200))
    inverse, logdet = jax.jit(inverse_and_logdet)(matrix := root @ root.T)
    assert_allclose(inverse @ matrix, np.eye(801), atol=1e-10)
    assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-12)


def test_binomial_draws_keep_the_streams_of_jax(x64):
    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), 20_000)
    trials, p = rng.choice([0, 1, 7, 60, 5000, 2.0**36], len(keys)), rng.random(len(keys)) ** 2
    p = np.where(trials > 1e6, np.exp(10 * p) / 2**36, p)
    p[:4], trials[:4] = [1, np.nan, 2, 1e-300], 5
    theirs = jax.jit(jax.vmap(jax.random.binomial))(keys, trials, p)
    assert_array_equal(jax.jit(binomials)(keys, trials, p), theirs)


def test_a_factor_across_one_long_series_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 16e9)
    time = np.arange(100_000)
    data = pd.DataFrame({"t": time, "day": time // 100, "y": np.cos(time**2.0)})
    with pytest.raises(hj.InputError, match=r"'day' cut across long series.*GB"):
        hj.from_formula("y ~ 1 + (1 | day)", data, correlation=hj.AR1("t"))
