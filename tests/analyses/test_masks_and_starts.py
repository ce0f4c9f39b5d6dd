"""Row masks for every family, and starts that are traced, several, or a function of the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose

import hetjax as hj
from tests.engine.test_replaced_data import frame

DATA = frame(0).assign(count=lambda d: d.k * d.t, positive=lambda d: np.exp(d.y / 4))
LOGISTIC = hj.Family(
    lambda y, mu, sigma: stats.logistic.logpdf(y, mu, sigma), {"mu": "identity", "sigma": "log"}
)
BINOMIAL = {"family": "binomial", "trials": "n"}
MODELS = {
    "poisson": ("count ~ x", {"family": "poisson"}),
    "negbin": ("count ~ x", {"family": "negbin"}),
    "binomial": ("k ~ x", BINOMIAL),
    "gamma": ("positive ~ x", {"family": "gamma"}),
    "skew-t": ("y ~ x", {"family": hj.SkewT(nu=5)}),
    "custom": ("y ~ x", {"family": LOGISTIC}),
    "floor": ("y ~ x", {"scale": "~ x", "sigma_min": 1.8}),
    "t-reml": ("y ~ x", {"family": hj.StudentT(4), "method": "reml"}),
    "partial-laplace": ("y ~ x", {"family": hj.StudentT(4), "method": "partial_laplace"}),
    "stably-adjusted": ("y ~ x", {"family": hj.StudentT(4), "method": "stably_adjusted"}),
    "ar1": ("y ~ x", {"correlation": hj.AR1("u", by="g")}),
    "glmm-reml": ("k ~ x + (1 | g)", BINOMIAL | {"method": "reml"}),
    "quadrature": ("count ~ x + (1 | g)", {"family": "poisson", "integrate": hj.Quadrature(7)}),
    "pql": ("k ~ x + (1 | g)", BINOMIAL | {"method": "pql"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_mask_gives_the_fit_to_the_rows_that_are_left(name):
    formula, options = MODELS[name]
    model = hj.from_formula(formula, DATA, **options)
    mask = (np.random.default_rng(0).random(len(DATA)) > 0.3) & (DATA.g != 3).to_numpy()
    mask[0], X = False, model.data["X"]
    data = {"y": np.where(mask, model.data["y"], np.nan), "X": np.where(mask[:, None], X, np.inf)}
    data["mask"], wanted = mask, hj.fit(formula, DATA[mask], **options)
    batch = model.fit().refit(jax.tree.map(lambda array: array[None], data))
    first = jax.tree.map(lambda a: a[0], (batch.params, batch.se, batch.loglik))
    fit = model.fit(data)
    for found in (first, model.estimate(data)[:3], (fit.params, fit.se, fit.loglik)):
        same = wanted.params, wanted.se, wanted.loglik
        jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-5, 1e-7), found, same)
    assert_allclose(batch.table()["df"], wanted.table()["df"], 1e-5)
    assert fit.nobs == mask.sum()


def mixture(p, y):
    return jax.nn.logsumexp(stats.norm.logpdf(y[:, None], p["mu"][None]), axis=1) - np.log(2)


THREE_CLUMPS = np.random.default_rng(0).normal(np.repeat([0, 18, 40], [20, 20, 20]), size=(5, 60))
MIXTURE = hj.Model(mixture, {"mu": [0.0, 28.0]})


def quantile_starts(y):
    return [{"mu": jnp.quantile(y, jnp.array(at))} for at in ([0.1, 0.6], [0.4, 0.9])]


def test_a_function_of_the_data_gives_several_starts_and_the_highest_peak_is_kept(x64):
    peaks = np.column_stack([THREE_CLUMPS[:, :40].mean(axis=1), THREE_CLUMPS[:, 40:].mean(axis=1)])
    fit = MIXTURE.fit(THREE_CLUMPS[0], start=quantile_starts)
    assert fit.loglik > MIXTURE.fit(THREE_CLUMPS[0]).loglik + 50
    traced = jax.vmap(lambda y: MIXTURE.estimate(y, start=quantile_starts))(THREE_CLUMPS)
    assert_allclose(fit.params["mu"], peaks[0], 1e-6)
    assert_allclose(fit.refit(THREE_CLUMPS).params["mu"], peaks, 1e-6)
    assert_allclose(traced.params["mu"], peaks, 1e-6)
    listed = MIXTURE.estimate(THREE_CLUMPS[0], start=[{"mu": [0, 28]}, {"mu[1]": 40, "mu[0]": 9}])
    assert_allclose(listed.params["mu"], peaks[0], 1e-6)


def test_starts_can_be_traced_and_have_no_derivative(x64):
    def found(second):
        return MIXTURE.estimate(THREE_CLUMPS[0], start={"mu[1]": second}).params["mu"]

    ends = jax.vmap(found)(jnp.array([24.0, 40.0]))
    for end, second in zip(ends, (24.0, 40.0), strict=True):
        assert_allclose(end, found(second), 1e-6)
    assert abs(ends[0, 1] - ends[1, 1]) > 4
    assert (jax.jacfwd(found)(40.0) == 0).all()


def test_a_mixed_model_starts_from_traced_values_and_keeps_what_is_held(x64, tmp_path):
    model = hj.from_formula("y ~ x + (x | g)", DATA, fixed={"coef.x": 1.0})
    fit = model.fit()

    @jax.jit
    def started(scale):
        return model.estimate(start={"coef": [scale, 5.0], "varcomp.g": scale * jnp.eye(2)})

    for scale in (0.0, 3.0):
        jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-5), started(scale).params, fit.params)
    assert hj.STATUSES[started(-1.0).status] == "not_finite"
    model.fit(start=lambda data: {"coef.Intercept": data["y"].mean()}).save(tmp_path / "fit")
    assert hj.load(tmp_path / "fit").loglik == pytest.approx(fit.loglik)
    with pytest.raises(hj.InputError, match="fixed cannot be traced"):
        jax.jit(lambda value: model.estimate(fixed={"coef.x": value}))(1.0)
