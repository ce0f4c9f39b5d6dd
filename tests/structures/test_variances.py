"""Known variances, and a scale that follows the fitted mean."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

import hetjax as hj
from tests.structures.dense import apart, restricted, same
from tests.support import load

BCG, TREES = load("bcg.csv"), load("trees")
RANDOM = "yi ~ ablat + (1 | trial)"


def test_a_meta_regression_predicts_draws_refits_and_saves(tmp_path):
    fit = hj.fit(RANDOM, BCG, variances="vi")
    tau2, X = fit.varcomp["trial"].iloc[0, 0], np.c_[np.ones(13), BCG.ablat]
    loglik, _, vcov, _ = restricted(BCG.yi.to_numpy(), X, np.diag(tau2 + BCG.vi))
    assert fit.loglik == pytest.approx(loglik)
    assert fit.aic == pytest.approx(6 - 2 * loglik)
    new = {"ablat": [30], "trial": [99], "vi": [0.05]}
    with pytest.warns(hj.FitWarning, match="has not seen"):
        table = fit.predict(new, interval="prediction", df="asymptotic")
    half = 1.959964 * np.sqrt(tau2 + 0.05 + np.array([1, 30]) @ vcov @ [1, 30])
    assert (table.upper - table["mean"]).item() == pytest.approx(half)
    Y = fit.simulate(4000, seed=1)
    assert_allclose(Y.var(axis=0), tau2 + BCG.vi, rtol=0.1)
    single = hj.fit(RANDOM, BCG.assign(yi=Y[0]), variances="vi")
    assert fit.refit(Y[:2]).loglik[0] == pytest.approx(single.loglik)
    fit.save(tmp_path / "fit")
    assert str(hj.load(tmp_path / "fit")) == str(fit)


def test_a_constant_scale_is_the_variance_between_studies():
    effects = hj.fit(RANDOM, BCG, variances="vi")
    for formula in ("yi ~ ablat", RANDOM):
        scale = hj.fit(formula, BCG, variances="vi", scale="~ 1")
        assert scale.loglik == pytest.approx(effects.loglik)


def test_heterogeneity_is_tested_on_its_boundary():
    common, random = (hj.fit(f, BCG, variances="vi") for f in ("yi ~ ablat", RANDOM))
    expected = stats.chi2.sf(2 * (random.loglik - common.loglik), 1) / 2
    assert hj.compare(common, random).p_value.iloc[1] == pytest.approx(expected)


@pytest.mark.parametrize("value", [0.0, -1.0, np.inf])
def test_bad_variances(value):
    with pytest.raises(hj.InputError, match="'vi'"):
        hj.fit(RANDOM, BCG.assign(vi=BCG.vi.where(BCG.trial != 3, value)), variances="vi")


@pytest.mark.parametrize(("text", "function"), [("log(fitted)", np.log), ("fitted", lambda m: m)])
def test_a_scale_that_follows_the_mean_is_the_maximum_likelihood(text, function, tmp_path):
    def loss(p):
        mean = p[0] + p[1] * TREES.diameter
        return -stats.norm.logpdf(TREES.volume, mean, np.exp(p[2] + p[3] * function(mean))).sum()

    fit = hj.fit("volume ~ diameter", TREES, scale=f"~ {text}", method="ml")
    ours = np.r_[fit.params["coef"], fit.params["scale_coef"]]
    assert -loss(ours) == pytest.approx(fit.loglik)
    assert minimize(loss, ours, method="Nelder-Mead").fun == pytest.approx(-fit.loglik, abs=1e-8)
    assert list(fit.table("scale_coef").index) == ["Intercept", text]
    fit.save(tmp_path / "fit")
    new = hj.load(tmp_path / "fit").predict({"diameter": [12.0]})
    assert new.sigma.item() == pytest.approx(
        np.exp(ours[2] + ours[3] * function(new["mean"].item()))
    )


def test_it_combines_with_a_correlation_and_with_variances_by_visit():
    data = load("sleepstudy").query("days < 4")
    for within in (hj.AR1("days", "subject"), hj.Unstructured("days", "subject")):
        options = {"scale": "~ log(fitted)", "correlation": within, "method": "ml"}
        fit = hj.fit("reaction ~ days + code", data.assign(code=np.arange(72) // 4), **options)
        coef, scale, rho = (fit.params[k] for k in ("coef", "scale_coef", "rho"))
        mean = coef[0] + coef[1] * data.days + coef[2] * (np.arange(72) // 4)
        if np.ndim(rho):
            lower = np.zeros((4, 4))
            lower[np.tril_indices(4, -1)] = rho
            R, level = (lower + lower.T + np.eye(4))[np.ix_(data.days, data.days)], scale[data.days]
        else:
            R, level = rho ** apart(data, "days"), scale[0]
        sigma = np.exp(level + scale[-1] * np.log(mean))
        V = np.outer(sigma, sigma) * R * same(data, "subject")
        assert fit.loglik == pytest.approx(stats.multivariate_normal.logpdf(data.reaction, mean, V))


def test_a_column_called_fitted_is_only_a_column():
    data = TREES.assign(fitted=TREES.height)
    own, other = (hj.fit("volume ~ diameter", data, scale=f"~ {k}") for k in ("fitted", "height"))
    assert own.loglik == pytest.approx(other.loglik)


def test_the_logarithm_of_a_negative_mean_is_explained():
    with pytest.warns(hj.FitWarning, match="needs a positive mean"):
        hj.fit("I(volume - 40) ~ diameter", TREES, scale="~ log(fitted)")
