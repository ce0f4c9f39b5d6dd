"""The moments of sigma, logged responses, quantile residuals and their plots."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from tests.support import MEAN, SCALE, cases, designs, frame, load

DATA = frame()


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_moments_of_sigma_are_lmvars():
    (case,) = (c for c in cases("restricted.json") if c["method"] == "ml_lmvar_quantities")
    expect, data = case["expect"], load(case["data"])
    fit = hj.fit(case["location_formula"], data, scale=case["scale_formula"], method="ml")
    assert fit.loglik == pytest.approx(expect["loglik"], abs=1e-6)
    assert np.all(np.abs(fit.coef - expect["beta_mu"]) < 1e-5 * fit.coef_se)
    assert np.all(np.abs(fit.scale_coef - expect["beta_sigma"]) < 1e-5 * fit.scale_se)
    assert_allclose(fit.scale_se, expect["se_beta_sigma"], rtol=1e-6)
    rows = np.array(expect["rows"]) - 1
    for moments in (
        fit.sigma_moments().iloc[rows],
        fit.sigma_moments(data[["diameter"]].iloc[rows]),
    ):
        assert_allclose(moments.sigma, expect["sigma_hat"], rtol=1e-5)
        assert_allclose(moments["mean"], expect["mean_sigma_hat"], rtol=1e-5)
        assert_allclose(moments.variance, expect["var_sigma_hat"], rtol=1e-5)


@pytest.mark.parametrize("link", ["log_sigma", "variance"])
def test_the_limits_of_a_constant_sigma_are_free_of_its_link(link):
    fit = hj.fit(MEAN, DATA, scale_link=link)
    half = stats.norm.ppf(0.95) / np.sqrt(2 * (len(DATA) - 3))
    limits = fit.sigma_moments(DATA[:1], level=0.9, weights=[4.0])[["lower", "upper"]]
    assert_allclose(limits.iloc[0], fit.sigma / 2 * np.exp([-half, half]), rtol=1e-6)


def test_a_logged_response_is_lognormal():
    fit, (X, Z) = hj.fit(MEAN, DATA, scale=SCALE, method="ml"), designs(DATA)
    logged = fit.predict(interval="prediction")
    law = stats.lognorm(logged.sigma, scale=np.exp(logged["mean"]))
    plain = fit.predict(interval="prediction", exponentiate=True)
    assert_allclose(plain[["mean", "median", "sd"]].T, [law.mean(), law.median(), law.std()])
    assert_allclose(plain[["lower", "upper"]], np.exp(logged[["lower", "upper"]]))
    slope = np.hstack([X, Z * logged.sigma.values[:, None] ** 2])
    half = stats.norm.ppf(0.975) * np.sqrt(np.sum((slope @ fit.vcov.values) * slope, axis=1))
    limits = fit.predict(DATA, interval="confidence", exponentiate=True)
    assert_allclose([limits.lower, limits.upper], law.mean() * np.exp([-half, half]))


def test_a_logged_t_response_has_no_mean():
    fit = hj.fit(MEAN, DATA, scale=SCALE, family=hj.StudentT(4))
    plain = fit.predict(exponentiate=True)
    assert np.isinf(plain[["mean", "sd"]]).all(axis=None)
    assert_allclose(plain["median"], np.exp(fit.predict()["mean"]))
    with pytest.raises(hj.InputError, match="normal and t families only"):
        hj.fit("w ~ x", DATA, family="gamma").predict(exponentiate=True)
    with pytest.raises(hj.InputError, match="natural log"):
        hj.fit("log10(w) ~ x + z", DATA).predict(exponentiate=True)


def test_quantile_residuals_of_continuous_families():
    data = DATA.assign(y=np.append(DATA.y[:-1], 1e9))
    fit = hj.fit(MEAN, data, scale=SCALE, family=hj.StudentT(4))
    expected = stats.norm.isf(stats.t.sf(fit.residuals("scaled"), 4))
    assert_allclose(fit.residuals("quantile"), expected, rtol=1e-8)
    fit = hj.fit(MEAN, DATA, scale=SCALE)
    assert_allclose(fit.residuals("quantile"), fit.residuals("scaled"))
    fit = hj.fit("w ~ x", DATA, family="gamma")
    below = stats.gamma.cdf(DATA.w, fit.sigma**-2, scale=fit.predict()["mean"] * fit.sigma**2)
    assert_allclose(fit.residuals("quantile"), stats.norm.ppf(below), rtol=1e-8)


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial"])
def test_those_of_counts_are_normal_and_lie_within_their_step(family):
    data, rng = frame(500), np.random.default_rng(0)
    mean = np.exp(0.5 * data.x)
    data["y"] = {
        "poisson": rng.poisson(mean),
        "negbin": rng.negative_binomial(2, 2 / (2 + mean)),
        "binomial": rng.binomial(3, mean / (1 + mean)),
    }[family]
    fit = hj.fit("y ~ x", data, family=family, trials=3 if family == "binomial" else None)
    mean, theta = fit.predict()["mean"], fit.params.get("theta", 1.0)
    law = {
        "poisson": stats.poisson(mean),
        "negbin": stats.nbinom(theta, theta / (theta + mean)),
        "binomial": stats.binom(3, mean),
    }[family]
    residuals = fit.residuals("quantile")
    below = stats.norm.cdf(residuals)
    assert np.all((law.cdf(data.y - 1) <= below + 1e-9) & (below <= law.cdf(data.y) + 1e-9))
    assert stats.kstest(residuals, "norm").pvalue > 0.05
    assert residuals.equals(fit.residuals("quantile", seed=0))
    assert not residuals.equals(fit.residuals("quantile", seed=1))


def test_a_custom_family_ranks_each_response_among_draws():
    def family(**sample):
        links = {"mu": "identity", "sigma": "log"}
        return hj.Family(
            lambda y, mu, sigma: jax.scipy.stats.logistic.logpdf(y, mu, sigma), links, **sample
        )

    sampled = family(sample=lambda key, mu, sigma: mu + sigma * jax.random.logistic(key))
    fit = hj.fit(MEAN, DATA, family=sampled)
    below = stats.logistic.cdf(fit.residuals("scaled"))
    assert_allclose(stats.norm.cdf(fit.residuals("quantile")), below, atol=0.03)
    with pytest.raises(hj.InputError, match="`sample`"):
        hj.fit(MEAN, DATA, family=family()).residuals("quantile")


def test_two_fits_overlay_on_a_qq_plot(ax):
    fits = {"constant": hj.fit(MEAN, DATA), "modelled": hj.fit(MEAN, DATA, scale=SCALE)}
    for label, fit in fits.items():
        assert fit.plot("qq", ax=ax, label=label) is ax
        assert_allclose(ax.lines[-1].get_ydata(), np.sort(fit.residuals("quantile")))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(fits)


def test_the_histogram_is_of_probabilities(ax):
    fit = hj.fit(MEAN, DATA, scale=SCALE)
    heights = [bar.get_height() for bar in fit.plot("histogram", ax=ax).patches]
    below = stats.norm.cdf(fit.residuals("scaled"))
    assert_allclose(heights, np.histogram(below, len(heights), (0, 1), density=True)[0])


def test_plots_of_the_scale(ax):
    fit = hj.fit(MEAN, DATA, scale=SCALE)
    points = fit.plot("added_variable", "z", ax=ax).lines[0].get_xydata()
    assert_allclose(points, fit.added_variable("z"))
    points = fit.plot("log_squared", "z", ax=ax).lines[2].get_xydata()
    assert_allclose(points.T, [DATA.z, fit.residuals("log_squared")])
    peak = fit.plot("profile", ["scale_coef.x", "coef.z"], ax=ax).lines[4].get_xydata()
    assert_allclose(peak, [[fit.scale_coef["x"], fit.coef["z"]]])
    for arguments in (("scatter",), ("added_variable",), ("qq", "x")):
        with pytest.raises(hj.InputError):
            fit.plot(*arguments, ax=ax)
