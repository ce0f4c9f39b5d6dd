"""A warning names the level, the start or the method that is at fault, and nothing else."""

import multiprocessing
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import MEAN, frame


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("level", ["q", "A"])
def test_a_scale_level_with_one_row_is_named_alone(level, method):
    for seed in range(30):
        y = np.random.default_rng(seed).normal(5, 2.5, 96)
        data = pd.DataFrame({"f": [level, *list("abc" * 32)[1:]], "y": y})
        message = said(lambda data=data: hj.fit("y ~ f", data, scale="~ f", method=method))
        assert f"f = '{level}'" in message
        assert not any(f"T.{other}" in message for other in "abc")


def test_a_reference_level_without_events_is_named_alone():
    data = frame().assign(y=lambda d: (d.y > 1) & (d.g != "a"))
    message = said(lambda: hj.fit("y ~ g + x", data, family="binomial"))
    assert "separated: 'g' can predict rows 0, 3, 6, 9, 12, 15, 18, 21 and 19 more" in message
    assert "g = 'a'" in message


def test_separation_by_levels_is_found_under_a_known_covariance():
    g = np.repeat(np.arange(20), 4)
    data = pd.DataFrame({"g": g, "y": np.cos(g**2) > 0})
    among = 0.3 ** np.abs(np.subtract.outer(range(20), range(20)))
    with pytest.warns(hj.FitWarning, match="constant within every level of 'g'"):
        fit = hj.fit("y ~ 1 + (1 | g)", data, family="binomial", known_cov={"g": among})
    assert fit.status == "separation"


def test_a_symmetric_start_moves_on(x64):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(200), rng.uniform(0, 10, 200)]
    y = np.where(rng.random(200) < 0.4, X @ [1, 2], X @ [8, -0.5]) + rng.normal(size=200) / 2

    def loglik(p, y):
        each = jax.scipy.stats.norm.logpdf(y[:, None], X @ p["b"].T, p["s"])
        return jax.nn.logsumexp(jnp.log(jnp.array([p["p"], 1 - p["p"]])) + each, axis=1)

    init = {"b": np.zeros((2, 2)), "s": np.ones(2), "p": 0.5}
    fit = hj.maximize(loglik, init, y, constraints={"s": hj.positive, "p": hj.interval(0, 1)})
    assert_allclose(sorted(fit.params["b"].tolist()), [[1, 2], [8, -0.5]], atol=0.2)
    assert fit.refit(y[None]).loglik[0] == pytest.approx(fit.loglik)


def test_a_likelihood_built_on_reml_cannot_estimate_the_coefficients():
    data = frame()

    def ridge(method):
        model = hj.from_formula(MEAN, data, method=method)
        init = {"coef": np.ones(3), "scale_coef": np.zeros(1)}
        return hj.maximize(lambda p, _: model.objective(p) - jnp.sum(p["coef"] ** 2) / 2, init)

    with pytest.warns(hj.FitWarning, match="REML objective ignores coef"):
        ridge("reml")
    fit, X = ridge("ml"), np.c_[np.ones(80), data.x, data.z]
    penalty = np.exp(2 * fit.params["scale_coef"]) * np.eye(3)
    assert_allclose(fit.params["coef"], np.linalg.solve(X.T @ X + penalty, X.T @ data.y))
    model = hj.from_formula(MEAN, data)
    scale = hj.maximize(
        lambda p, _: model.objective({"coef": jnp.ones(3), **p}), {"scale_coef": [0.0]}
    )
    assert_allclose(scale.params["scale_coef"], model.fit().params["scale_coef"], rtol=1e-6)


def test_a_likelihood_sees_numbers_when_jit_is_disabled():
    seen, y = [], np.array([1.0, 2.0, 6.0])
    # While one of these exists, every model is searched for calls of it.
    _sparse = hj.marginalize(lambda p, u, y: -(u @ u), np.zeros(3), "sparse")

    def loglik(p, y):
        seen.append(float(y[0]))
        assert p["sigma"] > 0
        return jax.scipy.stats.norm.logpdf(y, p["mu"], p["sigma"])

    with jax.disable_jit():
        fit = hj.maximize(loglik, {"mu": 2.0, "sigma": 2.0}, y, constraints={"sigma": hj.positive})
        assert fit.model.objective(fit.params) == pytest.approx(fit.loglik)
        assert "Units" in str(fit.summary())
        built_in = hj.fit("y ~ 1", {"y": y})
        assert_allclose(built_in.refit(y[None]).params["coef"], 3)
    assert_allclose([fit.params["mu"], fit.params["sigma"]], [3, y.std()])
    assert len(seen) > 5


def fit_and_report(pipe):
    try:
        pipe.send(hj.fit(MEAN, frame()).status)
    except hj.InputError as error:
        pipe.send(str(error))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_refuses_and_does_not_hang():
    hj.fit(MEAN, frame())
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=fit_and_report, args=[theirs])
    child.start()
    answer = ours.recv() if ours.poll(60) else "nothing"
    child.kill()
    assert 'get_context("spawn")' in answer
