"""The restricted likelihoods of a regression, against dense algebra and their limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hetjax as hj
from tests.restricted import dense
from tests.restricted.dense import METHODS
from tests.support import MEAN, SCALE, designs, differences, flat, frame

MAIN = ["reml", "modified_profile", "partial_laplace"]
DATA = frame(40, nu=3)
T3 = hj.StudentT(nu=3)


def fit_by(name, data=DATA, family=T3, **options):
    return hj.fit(MEAN, data, scale=SCALE, family=family, method=METHODS[name], **options)


def by_definition(name, y, X, sigma, nu):
    observed = "observed" if name.endswith("observed") or name == "reml" else None
    if name.startswith("partial"):
        variant = "_log" in name, observed or "expected", name.endswith("corrected")
        return dense.partial_laplace(y, X, sigma, nu, *variant)
    curvature = observed or ("expected" if name.endswith("expected") else "weighted")
    return dense.modified_profile(y, X, sigma, nu, curvature)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "stably_adjusted"])
def test_objectives_equal_their_definitions_and_tend_to_gaussian_reml(name):
    options = {"scale": SCALE, "weights": "w", "offset": "o"}
    model = hj.from_formula(MEAN, DATA, family="t", method=METHODS[name], **options)
    (X, Z), scale = designs(DATA), np.array([0.2, 0.3])
    sigma, y = np.exp(Z @ scale) / np.sqrt(DATA.w.values), (DATA.y - DATA.o).values
    for nu in (2.5, 3.0, 40.0):
        value = model.objective({"scale_coef": scale, "nu": nu})
        assert value == pytest.approx(by_definition(name, y, X, sigma, nu), abs=1e-7)
    gaussian = hj.from_formula(MEAN, DATA, **options).objective({"scale_coef": scale})
    gaps = [
        model.objective({"scale_coef": scale, "nu": nu}) - gaussian for nu in (1e6, 1e9, np.inf)
    ]
    assert abs(gaps[0]) < 1e-2
    assert gaps[1] == pytest.approx(gaps[0] / 1000, rel=0.01)
    assert gaps[2] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", [*MAIN, "modified_profile_expected"])
def test_fits_tend_to_gaussian_reml(name):
    gaussian = hj.fit(MEAN, DATA, scale=SCALE, information="observed")
    for nu, tolerance in ((1e6, 1e-4), (np.inf, 1e-7)):
        fit = fit_by(name, family=hj.StudentT(nu))
        assert_allclose(flat(fit.params)[:-1], flat(gaussian.params), atol=tolerance)
        assert_allclose(fit.scale_se, gaussian.scale_se, rtol=100 * tolerance)
    se = gaussian.coef_se if name == "reml" else gaussian.table(information="expected").se
    assert_allclose(fit.coef_se, se, rtol=1e-5)
    assert set(fit.table().df) == {len(DATA) - 3}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("log_scale", [False, True])
def test_observed_q_is_the_autodiff_curvature_in_the_precisions(log_scale):
    (X, Z), y, nu, scale = designs(DATA), DATA.y.values, 4.0, np.array([0.1, 0.4])
    sigma = np.exp(Z @ scale)
    w, hat, t = dense.precisions(y, X, sigma, nu, log_scale)

    def joint(point):
        w = jnp.exp(point) if log_scale else point
        gram = X.T @ (X * (w / sigma**2)[:, None])
        residual = y - X @ jnp.linalg.solve(gram, X.T @ (y * w / sigma**2))
        rows = jax.scipy.stats.norm.logpdf(residual, 0, sigma / jnp.sqrt(w))
        rows += jax.scipy.stats.gamma.logpdf(w, nu / 2, scale=2 / nu) + log_scale * jnp.log(w)
        return jnp.sum(rows) - jnp.linalg.slogdet(gram / (2 * np.pi))[1] / 2

    mode, unit = (np.log(w), 1.0) if log_scale else (w, np.outer(w, w))
    curvature = -jax.jit(jax.hessian(joint))(mode)
    q = dense.curvature_q(hat, t, nu + 2 * log_scale - 1, "observed")
    assert_allclose(curvature * unit, q, atol=1e-9)
    method = hj.PartialLaplace(log_scale=log_scale, curvature="observed")
    model = hj.from_formula(MEAN, DATA, scale=SCALE, family="t", method=method)
    laplace = float(joint(mode)) - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    assert model.objective({"scale_coef": scale, "nu": nu}) == pytest.approx(laplace, abs=1e-8)


@pytest.mark.parametrize("nu", [2.2, 3.0])
@pytest.mark.parametrize("distance", [12.0, 1e5])
def test_partial_laplace_with_a_row_of_extreme_leverage(nu, distance):
    data = DATA.assign(z=np.append(DATA.z[:-1], distance))
    (X, Z), fit = designs(data), fit_by("partial_laplace", data, hj.StudentT(nu))

    def objective(scale):
        return dense.partial_laplace(data.y.values, X, np.exp(Z @ scale), nu)

    assert fit.loglik == pytest.approx(objective(fit.params["scale_coef"]), abs=1e-7)
    assert_allclose(differences(objective, fit.params["scale_coef"]), 0, atol=1e-4)


@pytest.mark.parametrize("name", MAIN)
def test_a_fixed_coefficient_is_an_offset(name):
    fit = fit_by(name, fixed={"coef.z": -1.0})
    (X, Z), y = designs(DATA), (DATA.y + DATA.z).values

    def objective(scale):
        return by_definition(name, y, X[:, :2], np.exp(Z @ scale), 3.0)

    assert fit.coef["z"] == pytest.approx(-1)
    assert fit.loglik == pytest.approx(objective(fit.params["scale_coef"]), abs=1e-7)
    assert_allclose(differences(objective, fit.params["scale_coef"]), 0, atol=1e-4)


@pytest.mark.parametrize("name", MAIN)
def test_refits_equal_single_fits(name):
    fit = fit_by(name)
    responses = fit.simulate(4)
    responses[2, 0] = np.nan
    refits = fit.refit(responses)
    assert refits.status.tolist() == ["converged", "converged", "not_finite", "converged"]
    for i in (0, 3):
        single = fit.model.fit(responses[i])
        assert refits.loglik[i] == pytest.approx(single.loglik, abs=1e-8)
        for key in ("coef", "scale_coef"):
            assert_allclose(refits.params[key][i], single.params[key], atol=1e-6)
            assert_allclose(refits.se[key][i], single.se[key], rtol=1e-5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["reml", "partial_laplace"])
def test_estimates_differentiate_through_the_inner_maximum(name):
    model, y = fit_by(name).model, DATA.y.values
    step = np.cos(np.arange(len(y)))

    def estimates(y):
        end = model.estimate(y)
        return jnp.hstack([end.params["coef"], end.params["scale_coef"], end.loglik])

    with jax.numpy_rank_promotion("raise"):
        slope = jax.jvp(estimates, (y,), (step,))[1]
    expected = differences(lambda t: np.asarray(estimates(y + t * step)), [0.0], 1e-4)[:, 0]
    assert_allclose(slope, expected, rtol=1e-4, atol=1e-5)


def test_a_coefficients_profile_under_reml_keeps_the_determinant():
    fit, (X, Z), y = fit_by("reml"), designs(DATA), DATA.y.values
    value = fit.coef["z"] + 2 * fit.coef_se["z"]

    def likelihood(y, X, sigma):
        return stats.t.logpdf(y, 3, X @ dense.location(y, X, sigma, 3), sigma).sum()

    def objective(scale):
        sigma = np.exp(Z @ scale)
        drop = likelihood(y, X, sigma) - likelihood(y - value * X[:, 2], X[:, :2], sigma)
        return dense.modified_profile(y, X, sigma, 3, "observed") - drop

    profile = fit.profile("coef.z", [fit.coef["z"], value])
    best = objective(dense.peak(objective, fit.params["scale_coef"]))
    assert_allclose(profile.loglik, [fit.loglik, best], atol=1e-6, rtol=0)
    with pytest.raises(hj.InputError, match="has no profile"):
        fit_by("partial_laplace").profile("coef.z")


def test_tests_between_restricted_fits():
    normal, t = hj.fit(MEAN, DATA, scale=SCALE), fit_by("reml", family="t")
    test = hj.compare(normal, t).iloc[1]
    assert test.statistic == pytest.approx(2 * (t.loglik - normal.loglik))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    with pytest.raises(hj.InputError, match=r"by REML and by modified profile .* do not compare"):
        hj.compare(fit_by("modified_profile"), t)

    null, (X, Z) = fit_by("reml", fixed={"scale_coef.x": 0.0}), designs(DATA)

    def slope(scale):
        def objective(scale):
            return dense.modified_profile(DATA.y.values, X, np.exp(Z @ scale), 3, "observed")

        return differences(objective, scale, 1e-4)

    score, bend = (
        slope(null.params["scale_coef"]),
        differences(slope, null.params["scale_coef"], 1e-3),
    )
    for kind, information in (("observed", -bend), ("expected", Z.T @ Z)):
        expected = score @ np.linalg.solve(information, score)
        assert hj.score_test(null, information=kind).statistic == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["reml", "modified_profile", "modified_profile_expected"])
def test_a_formula_for_nu_gives_each_row_its_own(name):
    options = {"scale": SCALE, "family": "t", "formulas": {"nu": "~ x"}}
    model, (X, Z) = hj.from_formula(MEAN, DATA, method=METHODS[name], **options), designs(DATA)
    params = {"scale_coef": np.array([0.2, 0.3]), "nu_coef": np.array([1.6, 0.2])}
    sigma, nu = (np.exp(Z @ value) for value in params.values())
    expected = by_definition(name, DATA.y.values, X, sigma, nu)
    assert model.objective(params) == pytest.approx(expected, abs=1e-7)


def test_the_weighted_profile_says_when_nu_runs_to_one():
    data = frame(40, nu=0.9)
    with pytest.warns(hj.FitWarning, match="as nu falls to 1"):
        assert not fit_by("modified_profile", data, "t").converged
    assert fit_by("reml", data, "t").params["nu"] < 1


def test_sandwich_errors_under_reml_tend_to_the_gaussian_ones():
    fit = fit_by("reml", family=hj.StudentT(np.inf), information="sandwich")
    gaussian = hj.fit(MEAN, DATA, scale=SCALE, information="sandwich")
    assert_allclose(flat(fit.se)[:-1], flat(gaussian.se), rtol=1e-6)


def test_reml_for_another_family_is_laplaces_method():
    data = DATA.assign(y=np.random.default_rng(0).gamma(3, np.exp(DATA.x) / 3))
    fit, X = hj.fit(MEAN, data, family="gamma", method="reml"), designs(data)[0]
    mean = np.exp(X @ fit.params["coef"])
    assert_allclose(X.T @ (data.y / mean - 1), 0, atol=1e-7)

    def objective(log_sigma):
        shape = np.exp(-2 * log_sigma[0])
        gram = X.T @ (X * (shape * data.y.values / mean)[:, None]) / (2 * np.pi)
        return (
            stats.gamma.logpdf(data.y, shape, scale=mean / shape).sum()
            - np.linalg.slogdet(gram)[1] / 2
        )

    assert fit.loglik == pytest.approx(objective(fit.params["scale_coef"]), abs=1e-8)
    assert differences(objective, fit.params["scale_coef"]) == pytest.approx(0, abs=1e-5)


def test_reml_with_nothing_but_coefficients_and_with_separation():
    data = DATA.assign(y=(DATA.o > 0).astype(float))
    fit, X = hj.fit(MEAN, data, family="binomial", method="reml"), designs(data)[0]
    ml, p = hj.fit(MEAN, data, family="binomial"), special.expit(X @ fit.params["coef"])
    logdet = np.linalg.slogdet(X.T @ (X * (p * (1 - p))[:, None]) / (2 * np.pi))[1]
    assert fit.loglik == pytest.approx(ml.loglik - logdet / 2, abs=1e-8)
    assert_allclose(fit.coef_se, ml.coef_se, rtol=1e-6)
    with pytest.warns(hj.FitWarning, match="'x'"):
        apart = fit.model.fit((DATA.x > 0).values.astype(float))
    assert apart.status == "separation"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "t_reml"}, "method must be one of"),
        ({"method": "partial_laplace", "family": "normal"}, 'only for family="t"'),
        ({"method": "modified_profile", "scale": "~ (1 | g)"}, "independent rows"),
        ({"method": "modified_profile", "family": hj.StudentT(1)}, "needs nu > 1"),
        ({"method": "partial_laplace", "fixed": {"nu": 0.5}}, "needs nu > 1"),
        ({"method": "partial_laplace", "sigma_min": 0.1}, "with sigma_min"),
        ({"method": "stably_adjusted", "formulas": {"nu": "~ x"}}, "formula for nu"),
        ({"method": "partial_laplace", "information": "sandwich"}, "not supported"),
    ],
)
def test_what_is_not_supported_is_refused(options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit(MEAN, DATA, **{"family": "t", **options})


def test_settings_are_checked():
    for make in (
        lambda: hj.ModifiedProfile(curvature="fisher"),
        lambda: hj.PartialLaplace(corrected="yes"),
        lambda: hj.PartialLaplace(log_scale=True, coef="taylor"),
    ):
        with pytest.raises(hj.InputError):
            make()
    wide = np.random.default_rng(0).normal(size=(200, 42))
    with pytest.raises(hj.InputError, match="limit is 40"):
        hj.fit(wide[:, 0], wide[:, 1:], family="t", method="partial_laplace")
