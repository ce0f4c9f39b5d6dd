import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import hetjax as hj
from hetjax.engine.special.t_cdf import _by_quadrature, log_t_cdf
from tests.support import MEAN, SCALE, cases, designs, differences, frame, load

ROWS = 300


def density(y, mu, sigma, nu, alpha):
    z = (y - mu) / sigma
    slant = stats.t.cdf(alpha * z * np.sqrt((nu + 1) / (nu + z**2)), nu + 1)
    return 2 / sigma * stats.t.pdf(z, nu) * slant


def skewed(sign=1):
    data, rng = frame(ROWS), np.random.default_rng(3)
    noise = stats.skewnorm.rvs(3, size=ROWS, random_state=rng) / np.sqrt(rng.gamma(2, 0.5, ROWS))
    return data.assign(y=sign * (1 + 2 * data.x - data.z + np.exp(0.4 * data.x) * noise))


@pytest.fixture(scope="module")
def fit():
    return hj.fit(MEAN, skewed(), scale=SCALE, family="skew_t")


def first_row(fit):
    row = fit.predict().iloc[0]
    return row.link, row.sigma, fit.params["nu"], fit.params["alpha"]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("orders", [(0, 0), (1, 0), (0, 1), (0, 2), (1, 1), (2, 2)])
def test_the_distribution_function_and_its_derivatives(orders):
    def exact(x, tail):
        nu = 1 / tail
        beyond = mp.betainc(nu / 2, 0.5, 0, nu / (nu + x * x), regularized=True) / 2
        return mp.log(beyond) if x < 0 else mp.log1p(-beyond)

    function = log_t_cdf
    for argument in [0] * orders[0] + [1] * orders[1]:
        function = jax.grad(function, argument)
    x, tail = (
        a.ravel() for a in np.meshgrid([-1e4, -9, -0.501, -0.499, 0.1, 3], [0.01, 0.3, 0.99])
    )
    with mp.workdps(40):
        expected = [
            float(mp.diff(exact, (mp.mpf(a), mp.mpf(b)), orders))
            for a, b in zip(x, tail, strict=True)
        ]
    assert_allclose(jax.jit(jax.vmap(function))(x, tail), expected, rtol=1e-8, atol=1e-10)


@pytest.mark.usefixtures("x64")
def test_its_derivative_rule_equals_plain_autodiff():
    points = np.array([[-3.0, 0.2], [0.3, 0.5], [1.5, 0.05]])

    def hessians(function):
        return jax.jit(jax.vmap(jax.hessian(lambda at: function(at[0], at[1]))))(points)

    assert_allclose(hessians(log_t_cdf), hessians(_by_quadrature), rtol=1e-8)


@pytest.mark.usefixtures("x64")
def test_the_normal_limit_of_the_distribution_function():
    x = np.array([-60, -3, 0, 0.4, 2.0])
    value, slope = jax.vmap(jax.value_and_grad(log_t_cdf, 1), (0, None))(x, 0.0)
    assert_allclose(value, stats.norm.logcdf(x), rtol=1e-11)
    # Fisher's expansion: F = Phi - phi (x + x^3) / (4 nu) + ...
    hazard = np.exp(stats.norm.logpdf(x) - stats.norm.logcdf(x))
    assert_allclose(slope, -hazard * (x + x**3) / 4, rtol=1e-9)


def test_the_fit_maximises_the_density(fit):
    data, (X, Z) = skewed(), designs(skewed())

    def loglik(p):
        return np.log(density(data.y.values, X @ p[:3], np.exp(Z @ p[3:5]), *p[5:])).sum()

    at = np.hstack([fit.coef, fit.scale_coef, fit.params["nu"], fit.params["alpha"]])
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(loglik(at), abs=1e-8)
    assert_allclose(differences(loglik, at), 0, atol=1e-4)
    hessian = differences(lambda p: differences(loglik, p, 1e-4), at, 1e-3)
    assert_allclose(np.diag(fit.vcov), np.diag(np.linalg.inv(-hessian)), rtol=1e-3)


def test_a_mirrored_response_mirrors_the_fit(fit):
    mirrored = hj.fit(MEAN, skewed(-1), scale=SCALE, family="skew_t")
    assert mirrored.loglik == pytest.approx(fit.loglik, abs=1e-8)
    assert mirrored.params["alpha"] == pytest.approx(-fit.params["alpha"], rel=1e-6)


def test_means_weights_and_quantile_residuals_are_integrals_of_the_density(fit):
    row, y = first_row(fit), skewed().y
    mean = integrate.quad(lambda y: y * density(y, *row), -np.inf, np.inf)[0]
    assert fit.predict()["mean"][0] == pytest.approx(mean, rel=1e-7)
    assert fit.residuals()[0] == pytest.approx(y[0] - mean, abs=1e-6)
    residuals, predicted = fit.residuals("quantile"), fit.predict()
    for i in (0, residuals.idxmin(), residuals.idxmax()):
        own = (predicted.link[i], predicted.sigma[i], *row[2:])
        below = integrate.quad(density, -np.inf, y[i], own, epsabs=1e-13)[0]
        assert residuals[i] == pytest.approx(stats.norm.ppf(below), abs=1e-6)

    def joint(w, power):
        normal = stats.skewnorm.pdf(y[0], row[3], row[0], row[1] / np.sqrt(w))
        return w**power * normal * stats.gamma.pdf(w, row[2] / 2, scale=2 / row[2])

    moments = [integrate.quad(joint, 0, np.inf, (power,))[0] for power in (0, 1)]
    assert fit.outlier_weights()[0] == pytest.approx(moments[1] / moments[0], rel=1e-6)


def test_draws_refits_and_errors_agree(fit):
    draws, row = fit.simulate(4000), first_row(fit)
    for point in np.quantile(draws[:, 0], [0.05, 0.5, 0.95]):
        below = integrate.quad(density, -np.inf, point, row)[0]
        assert below == pytest.approx(
            np.mean(draws[:, 0] < point), abs=4 * np.sqrt(below * (1 - below) / 4000)
        )
    refits = fit.refit(draws[:200], progress=False)
    assert refits.converged.mean() > 0.99
    expected = fit.table(["coef", "scale_coef"], "expected").se
    spread = np.hstack([refits.params[key][refits.converged] for key in ("coef", "scale_coef")])
    assert_allclose(spread.std(axis=0), expected, rtol=0.15)


def test_the_interval_for_the_mean_allows_for_every_parameter(fit):
    X, Z = designs(skewed())

    def mean(p):
        nu, alpha = p[5:]
        size = np.sqrt(nu / np.pi) * special.gamma((nu - 1) / 2) / special.gamma(nu / 2)
        return X @ p[:3] + np.exp(Z @ p[3:5]) * alpha / np.hypot(1, alpha) * size

    at = np.hstack([fit.coef, fit.scale_coef, fit.params["nu"], fit.params["alpha"]])
    slope, limits = differences(mean, at), fit.predict(interval="confidence")
    half = stats.norm.ppf(0.975) * np.sqrt(np.sum((slope @ fit.vcov.values) * slope, axis=1))
    assert_allclose([limits.lower, limits.upper], [mean(at) - half, mean(at) + half], atol=1e-7)


def test_symmetry_is_no_boundary(fit):
    t = hj.fit(MEAN, skewed(), scale=SCALE, family="t")
    test = hj.compare(t, fit).iloc[1]
    assert (test.df, test.p_value) == (1, pytest.approx(stats.chi2.sf(test.statistic, 1)))
    level = hj.fit(MEAN, skewed(), scale=SCALE, family="skew_t", fixed={"alpha": 0.0})
    assert level.loglik == pytest.approx(t.loglik, abs=1e-8)


def test_the_skew_normal_by_reml():
    data = frame(ROWS)
    data["y"] = data.x + stats.skewnorm.rvs(-3, size=ROWS, random_state=1)
    fit, X = hj.fit(MEAN, data, family=hj.SkewT(np.inf), method="reml"), designs(data)[0]

    def loglik(beta):
        return stats.skewnorm.logpdf(data.y, fit.params["alpha"], X @ beta, fit.sigma).sum()

    curvature = -differences(lambda beta: differences(loglik, beta, 1e-4), fit.coef, 1e-4)
    laplace = loglik(fit.params["coef"]) - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    assert fit.loglik == pytest.approx(laplace, abs=1e-5)
    assert fit.params["alpha"] == pytest.approx(-3, abs=3 * fit.se["alpha"])


def test_a_random_intercept_by_quadrature():
    data = skewed()[:80].assign(g=np.arange(80) % 10)
    data["y"] += np.random.default_rng(0).normal(size=10)[data.g]
    options = {"scale": SCALE, "family": hj.SkewT(4), "fixed": {"alpha": 3.0}}
    with pytest.warns(hj.FitWarning, match="poor for skew t"):
        hj.from_formula(f"{MEAN} + (1 | g)", data, **options)
    fit = hj.fit(f"{MEAN} + (1 | g)", data, integrate=hj.Quadrature(60), **options)
    zero, alpha = fit.predict(random="zero"), fit.params["alpha"]
    effects = np.linspace(-8, 8, 2001)[:, None]
    rows = np.log(density(data.y.values, zero.link.values + effects, zero.sigma.values, 4, alpha))
    prior = stats.norm.pdf(effects, 0, np.sqrt(fit.params["varcomp"]["g"][0, 0])) * 0.008
    exact = np.log(np.sum(prior * np.exp(rows @ np.eye(10)[data.g]), axis=0)).sum()
    assert fit.loglik == pytest.approx(exact, abs=1e-6)
    assert_allclose(zero["mean"] - zero.link, zero.sigma * alpha / np.hypot(1, alpha))
    assert_allclose(fit.predict(random="marginal")["mean"], zero["mean"])


def test_the_marietta_reference():
    (case,) = (case for case in cases("restricted.json") if case["family"] == "skew_t")
    expect, data = case["expect"], load(case["data"])
    fit = hj.fit(case["location_formula"], data, family="skew_t", scale_link="log_variance")
    assert fit.loglik == pytest.approx(expect["two_loglik"] / 2, abs=1e-6)
    for key, name in {"coef": "beta", "scale_coef": "lambda", "nu": "nu", "alpha": "alpha"}.items():
        assert np.all(np.abs(fit.params[key] - expect[name]) < 1e-4 * fit.se[key])
        assert_allclose(fit.se[key], expect[f"se_{name}"], rtol=1e-4)
    assert fit.predict({"crsp": [0.0]})["mean"][0] == pytest.approx(
        expect["mean_intercept"], abs=1e-7
    )
