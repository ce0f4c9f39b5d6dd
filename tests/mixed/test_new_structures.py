"""A residual correlation and a structure for G, added from outside the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import hetjax as hj
from hetjax.engine.covariance.correlation import Serial
from hetjax.engine.covariance.effects import CovarianceStructure
from tests.support import differences


class RationalQuadratic(Serial):
    name = "Rational quadratic"

    def parameters(self, series):
        return {"range": (np.median(series.gap[series.gap > 0]), hj.positive)}

    def between(self, params, a, b):
        return 1 / (1 + ((a - b) / params["range"]) ** 2)


class Exchangeable(CovarianceStructure):
    def constraints(self, order):
        return {"variance": hj.positive, "share": hj.interval(-1 / (order - 1), 1)}

    def start(self, variances):
        return {"variance": variances.mean(), "share": 0.2}

    def matrix(self, params, order):
        return params["variance"] * (params["share"] + (1 - params["share"]) * jnp.eye(order))


exchangeable = Exchangeable()
FORMULA, CORRELATION = "y ~ x + f + exchangeable(0 + f | g)", RationalQuadratic("t", by="s")
TRUTH = np.array([0.2, 1.5, 0.4, 0.9])
NAMES = ["scale_coef.Intercept", "varcomp.g.variance", "varcomp.g.share", "range"]


def unbalanced():
    """Two series in each group, of uneven lengths and times, with the rows shuffled."""
    rng, s = np.random.default_rng(0), np.repeat(np.arange(36), np.resize([4, 7, 5], 36))
    data = pd.DataFrame({"s": s, "g": s // 2, "x": rng.normal(size=len(s))})
    data["t"] = data.groupby("s").cumcount() + rng.uniform(0, 0.4, len(s))
    data["f"], data["w"] = rng.choice(list("pqr"), len(s)), rng.uniform(0.5, 2, len(s))
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


DATA = unbalanced()
X = np.c_[np.ones(len(DATA)), DATA.x, DATA.f == "q", DATA.f == "r"]


def same(column):
    return np.equal.outer(*[DATA[column].to_numpy()] * 2)


def residual(theta):
    sigma, apart = (
        np.exp(theta[0]) / np.sqrt(DATA.w.to_numpy()),
        np.subtract.outer(*[DATA.t.values] * 2),
    )
    return np.outer(sigma, sigma) * same("s") / (1 + (apart / theta[3]) ** 2)


def covariance(theta):
    return residual(theta) + same("g") * theta[1] * (theta[2] + (1 - theta[2]) * same("f"))


DATA["y"] = np.random.default_rng(1).multivariate_normal(
    X[:, 1], covariance(TRUTH), method="cholesky"
)


OBSERVED = DATA.y.to_numpy()


def dense(theta, y=OBSERVED):
    """The restricted log-likelihood, the coefficients, their covariance and the projection P."""
    inverse = np.linalg.inv(covariance(theta))
    vcov = np.linalg.inv(X.T @ inverse @ X)
    P = inverse - inverse @ X @ vcov @ X.T @ inverse
    logdets = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(vcov)[1]
    return (
        (logdets - y @ P @ y - (len(y) - 4) * np.log(2 * np.pi)) / 2,
        vcov @ X.T @ inverse @ y,
        vcov,
        P,
    )


def variances(params):
    own = params["varcomp"]["g"]
    return np.stack(
        [params["scale_coef"][..., 0], own["variance"], own["share"], params["range"]], -1
    )


def fitted(data=DATA, formula=FORMULA, **options):
    return hj.fit(formula, data, correlation=CORRELATION, weights="w", **options)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_the_fit_is_the_dense_maximum(fit):
    theta = variances(fit.params)
    loglik, coef, vcov, P = dense(theta)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(loglik, abs=1e-9)
    assert_allclose(differences(lambda t: dense(t)[0], theta), 0, atol=1e-5)
    assert_allclose(fit.coef, coef, rtol=1e-8)
    assert_allclose(fit.coef_se, np.sqrt(np.diag(vcov)), rtol=1e-6)
    slopes = [P @ (covariance(theta + h) - covariance(theta - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    expected = np.einsum("aij,bji->ab", slopes, slopes) / 2
    assert_allclose(fit.vcov.loc[NAMES, NAMES], np.linalg.inv(expected), rtol=1e-4)
    assert_allclose(fit.varcomp["g"], theta[1] * (theta[2] + (1 - theta[2]) * np.eye(3)))
    assert "Rational quadratic in t, by s" in str(fit)


def test_satterthwaite_tests_are_the_dense_ones(fit):
    theta, steps = variances(fit.params), 1e-3 * np.eye(4)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * dense(theta + i * a + j * b)[0] for i, j in signs) / 4e-6 for a in steps]
        for b in steps
    ]
    slopes = np.array([np.diag(dense(theta + h)[2] - dense(theta - h)[2]) / 2e-3 for h in steps])
    spread = np.sum(slopes * np.linalg.solve(-np.array(hessian), slopes), axis=0)
    assert_allclose(fit.table().df, 2 * np.diag(dense(theta)[2]) ** 2 / spread, rtol=1e-4)


def test_draws_have_the_dense_covariance_and_refits_reach_the_dense_maxima(fit):
    Y = fit.simulate(4000, seed=1)
    lower = np.linalg.cholesky(covariance(variances(fit.params)))
    white = np.linalg.solve(lower, (Y - X @ fit.coef.to_numpy()).T)
    assert_allclose(white @ white.T / 4000, np.eye(len(DATA)), atol=0.09)
    batch = fit.refit(Y[:4])
    assert batch.converged.all()
    for y, theta, loglik in zip(Y, variances(batch.params), batch.loglik, strict=False):
        assert loglik == pytest.approx(dense(theta, y)[0], abs=1e-8)
        assert loglik == pytest.approx(fitted(DATA.assign(y=y)).loglik, abs=1e-7)


def test_effects_and_residuals_are_the_dense_ones(fit):
    theta = variances(fit.params)
    errors = residual(theta) @ dense(theta)[3] @ DATA.y.to_numpy()
    assert_allclose(fit.residuals(), errors, atol=1e-8)
    assert_allclose(fit.predict()["mean"], DATA.y - errors, atol=1e-8)
    marginal, V = fit.residuals("marginal"), covariance(theta)
    wanted = [marginal[i] @ np.linalg.solve(V[np.ix_(i, i)], marginal[i]) for i in (DATA.g == 0,)]
    assert fit.residuals("distance", by="g")[0] == pytest.approx(wanted[0])


def test_zero_weights_in_a_batch_leave_rows_out(fit):
    weights = DATA.w.to_numpy() * (np.arange(len(DATA)) % 7 > 0)
    batch = fit.refit({"weights": weights[None]})
    assert batch.loglik[0] == pytest.approx(fitted(DATA.assign(w=weights)).loglik, abs=1e-7)


def test_profiles_and_comparisons_work(fit):
    upper = fit.confint("varcomp.g.share", method="profile").upper.item()
    held = fitted(fixed={"varcomp.g.share": upper})
    assert hj.compare(held, fit).p_value.iloc[1] == pytest.approx(0.05, abs=1e-5)
    assert hj.compare(fit, fitted(formula="y ~ x + f + (0 + f | g)")).df.iloc[1] == 4
    assert np.isfinite(fit.table(df="kenward_roger")[["se", "df"]]).all(axis=None)


def test_a_scan_equals_a_fit_with_the_shift(fit):
    scan = fit.outliers()
    row = int(scan.table.statistic.argmax())
    shifted = fitted(Z={"shift": np.eye(len(DATA))[:, [row]]})
    assert scan.table.statistic.max() == pytest.approx(2 * (shifted.loglik - fit.loglik), abs=1e-5)


def test_a_posterior_is_near_the_fit(fit):
    with pytest.warns(hj.FitWarning, match="effective"):
        posterior = fit.posterior(draws=150, chains=2, warmup=150)
    assert_allclose(np.median(posterior.draws["range"]), fit.params["range"], rtol=0.2)
    assert np.corrcoef(posterior.predict()["mean"], fit.predict()["mean"])[0, 1] > 0.99


def test_the_structure_serves_other_families():
    data = DATA.assign(n=np.random.default_rng(2).poisson(np.exp(1 + DATA.y / 3)))
    fit = hj.fit("n ~ x + exchangeable(0 + f | g)", data, family="poisson")
    plain = hj.from_formula("n ~ x + (0 + f | g)", data, family="poisson")
    params = fit.params | {"varcomp": jax.tree.map(np.asarray, {"g": fit.varcomp["g"].values})}
    assert fit.converged
    assert fit.loglik == pytest.approx(plain.objective(params), abs=1e-8)


def test_what_is_not_supported_says_so(fit, tmp_path):
    with pytest.raises(hj.InputError, match="your own covariance structure cannot be saved"):
        fit.save(tmp_path / "fit")


def test_a_random_intercept_lies_on_the_boundary_of_the_structure(fit):
    test = hj.compare(fitted(formula="y ~ x + f + (1 | g)"), fit).iloc[1]
    assert test.p_value == pytest.approx(chi2.sf(test.statistic, 1) / 2, rel=1e-6, abs=0)
