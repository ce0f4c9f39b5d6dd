"""What the built-in regressions compute, against dense algebra and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hetjax as hj
from tests.support import MEAN, SCALE, assert_same_fit, dense_reml, designs, flat, frame

SIGMA = {
    "log_sigma": np.exp,
    "log_variance": lambda eta: np.exp(eta / 2),
    "sigma": lambda eta: eta,
    "variance": np.sqrt,
    "precision": lambda eta: eta**-0.5,
}
MODELS = {
    "ml": {"method": "ml"},
    "reml": {},
    "t4": {"family": hj.StudentT(nu=4)},
    "t": {"family": "t"},
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@pytest.mark.parametrize("link", SIGMA)
@pytest.mark.parametrize("kind", ["reml", "t"])
def test_every_link_reaches_the_maximum_of_an_independent_objective(link, kind):
    data = frame(120, nu=3).assign(u=lambda d: np.tanh(d.x), y=lambda d: d.y + d.o)
    fit = hj.fit(MEAN, data, scale="~ u", scale_link=link, weights="w", offset="o", **MODELS[kind])
    X, y = designs(data)[0], (data.y - data.o).values

    def loglik(theta):
        sigma = SIGMA[link](theta[3] + theta[4] * data.u.values) / np.sqrt(data.w.values)
        if kind == "reml":
            return dense_reml(y, X, sigma**2)[0]
        return stats.t.logpdf(y, theta[5], X @ theta[:3], sigma).sum()

    estimate = flat(fit.params)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(loglik(estimate), abs=1e-9)
    assert fit.model.objective(fit.params) == pytest.approx(fit.loglik, abs=1e-9)
    polished = optimize.minimize(lambda t: -loglik(t), estimate, method="Nelder-Mead")
    assert -polished.fun < fit.loglik + 1e-9


def test_constant_scale_reml_is_least_squares():
    data = frame()
    fit, X = hj.fit(MEAN, data), designs(data)[0]
    beta, rss = np.linalg.lstsq(X, data.y)[:2]
    se = np.sqrt(rss[0] / 77 * np.diag(np.linalg.inv(X.T @ X)))
    assert fit.sigma == pytest.approx(np.sqrt(rss[0] / 77))
    table = fit.table()
    assert list(table.columns) == ["estimate", "se", "df", "statistic", "p_value"]
    assert_allclose(table.p_value, 2 * stats.t.sf(np.abs(beta / se), 77), rtol=1e-4)
    assert_allclose(fit.confint("coef").upper, beta + stats.t.ppf(0.975, 77) * se, rtol=1e-6)
    assert fit.aic == pytest.approx(-2 * fit.loglik + 8)
    assert fit.bic == pytest.approx(-2 * fit.loglik + 4 * np.log(80))


def test_the_restricted_objective_ignores_the_coefficients():
    data = frame()
    model, (X, Z) = hj.from_formula(MEAN, data, scale=SCALE), designs(data)
    scale = np.array([0.3, -0.2])
    dense = dense_reml(data.y.values, X, np.exp(2 * Z @ scale))[0]
    assert model.objective({"scale_coef": scale}) == pytest.approx(dense, abs=1e-10)
    assert model.objective({"coef": [9, 9, 9], "scale_coef": scale}) == pytest.approx(dense)


@each_model
def test_row_order_changes_nothing(model):
    data = frame(nu=4)
    shuffled = data.sample(frac=1, random_state=1)
    assert_same_fit(*(hj.fit(MEAN, d, scale=SCALE, **model) for d in (data, shuffled)))


@each_model
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_change_nothing(model, unit):
    data = frame(nu=4)
    base = hj.fit(MEAN, data, scale=SCALE, **model)
    restricted = not model

    fit = hj.fit(MEAN, data.assign(x=data.x * unit), scale=SCALE, **model)
    factor = np.array([1, unit, 1, 1, unit, 1])[: len(flat(fit.params))]
    assert fit.status == base.status == "converged"
    assert fit.loglik == pytest.approx(base.loglik - restricted * np.log(unit), abs=1e-8)
    assert_allclose(flat(fit.params) * factor, flat(base.params), rtol=1e-8)
    assert_allclose(flat(fit.se) * factor, flat(base.se), rtol=1e-7)

    fit = hj.fit(MEAN, data.assign(y=data.y * unit), scale=SCALE, **model)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(base.loglik - (80 - 3 * restricted) * np.log(unit), abs=1e-8)
    assert_allclose(fit.coef / unit, base.coef, rtol=1e-8)
    assert_allclose(fit.scale_coef - [np.log(unit), 0], base.scale_coef, atol=1e-8)


@pytest.mark.parametrize("link", ["sigma", "variance", "precision"])
def test_units_of_the_response_change_nothing_under_other_links(link):
    data = frame(120, nu=4).assign(u=lambda d: np.tanh(d.x))
    fits = [
        hj.fit(
            MEAN,
            data.assign(y=data.y * k, o=data.o * k),
            scale="~ u",
            scale_link=link,
            weights="w",
            offset="o",
        )
        for k in (1.0, 1e-8, 1e8)
    ]
    for fit, unit in zip(fits[1:], (1e-8, 1e8), strict=True):
        assert fit.status == "converged"
        assert_allclose(fit.coef / unit, fits[0].coef, rtol=1e-8)


@each_model
def test_uncentred_columns_change_only_the_intercepts(model):
    data = frame(nu=4)
    base = hj.fit(MEAN, data, scale=SCALE, **model)
    fit = hj.fit(MEAN, data.assign(x=data.x + 1e8, y=data.y + 1e8), scale=SCALE, **model)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(base.loglik, abs=1e-5)
    assert_allclose(fit.coef[1:], base.coef[1:], rtol=1e-6)
    assert_allclose(fit.scale_se[1:], base.scale_se[1:], rtol=1e-4)


def test_term_order_changes_nothing():
    a, b = (hj.fit(f, frame(nu=4), scale=SCALE, family="t") for f in (MEAN, "y ~ z + x"))
    assert_allclose(a.coef, b.coef[a.coef.index], rtol=1e-7)


def test_weights_are_precisions():
    data = frame()
    fit = hj.fit(MEAN, data, weights="w")
    loglik, beta = dense_reml(data.y.values, designs(data)[0], fit.sigma**2 / data.w.values)
    assert (fit.loglik, fit.nobs) == (pytest.approx(loglik), 80)
    assert_allclose(fit.coef, beta)
    assert_allclose(fit.predict().sigma, fit.sigma / np.sqrt(data.w))

    scaled = hj.fit(MEAN, data, weights=data.w * 100)
    assert (scaled.loglik, scaled.sigma) == pytest.approx((fit.loglik, 10 * fit.sigma))
    assert_allclose(scaled.coef_se, fit.coef_se)


def test_zero_weight_drops_the_row_and_negative_raises():
    data = frame()
    data.loc[[3, 7], "w"] = 0
    fit = hj.fit(MEAN, data, weights="w")
    assert_same_fit(fit, hj.fit(MEAN, data.drop([3, 7]), weights="w"))
    assert fit.nobs == 78
    assert "2 of zero weight" in str(fit.summary())
    pure = hj.from_formula(MEAN, frame(), weights="w").estimate({"weights": data.w})
    assert pure.loglik == pytest.approx(fit.loglik)
    data.loc[5, "w"] = -1
    with pytest.raises(hj.InputError, match="'w' are negative in row 5"):
        hj.fit(MEAN, data, weights="w")


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_fixed_coefficient_is_an_offset(method):
    data = frame()
    fit = hj.fit(MEAN, data, scale=SCALE, method=method, fixed={"coef.x": 1.5})
    other = hj.fit("y ~ z", data, scale=SCALE, method=method, offset=1.5 * data.x)
    assert (fit.loglik, fit.aic) == pytest.approx((other.loglik, other.aic), abs=1e-9)
    assert fit.coef["x"] == pytest.approx(1.5, rel=1e-14)
    assert np.isnan(fit.coef_se["x"])
    assert_allclose(fit.coef.drop("x"), other.coef, rtol=1e-7)
    assert_allclose(fit.scale_se, other.scale_se, rtol=1e-5)
    assert fit.model.objective(fit.params) == pytest.approx(fit.loglik)
    limits = [f.confint("coef.z", method="profile") for f in (fit, other)]
    assert_allclose(*limits, rtol=1e-6)


def test_other_parameters_can_be_fixed():
    data = frame(nu=4)
    fit = hj.fit(MEAN, data, scale=SCALE, family="t", fixed={"nu": 4})
    assert_same_fit(fit, hj.fit(MEAN, data, scale=SCALE, family=hj.StudentT(nu=4)))
    constant = hj.fit(MEAN, data, scale=SCALE, fixed={"scale_coef": {"x": 0}})
    assert constant.loglik == pytest.approx(hj.fit(MEAN, data).loglik)
    everything = hj.fit(MEAN, data, scale=SCALE, family="t", fixed=fit.params)
    assert (everything.status, everything.loglik) == ("converged", pytest.approx(fit.loglik))


@pytest.mark.parametrize(
    "start", [{"nu": 1}, {"coef.z": 40, "scale_coef.x": -2}, {"coef": [0, 0, 0], "nu": np.inf}]
)
def test_poor_starts_reach_the_same_maximum(start):
    data = frame(nu=4)
    fits = (hj.fit(MEAN, data, scale=SCALE, family="t", start=s) for s in (start, None))
    assert_same_fit(*fits, tolerance=1e-6)


def test_a_start_chooses_among_peaks():
    y = np.r_[np.linspace(-0.1, 0.1, 9), 10 + np.linspace(-0.1, 0.1, 10)]
    cauchy = {"family": hj.StudentT(nu=1), "fixed": {"scale_coef": [-2.0]}}
    peaks = [hj.fit("y ~ 1", {"y": y}, start={"coef": [at]}, **cauchy) for at in (0.0, 10.0)]
    assert [round(fit.coef.iloc[0]) for fit in peaks] == [0, 10]


def test_light_tails_give_infinite_nu_and_the_gaussian_fit():
    data = frame().assign(y=lambda d: d.x + np.resize([-1, -0.3, 0.3, 1], 80))
    fit = hj.fit(MEAN, data, scale=SCALE, family="t")
    gaussian = hj.fit(MEAN, data, scale=SCALE, method="ml", information="observed")
    assert (fit.status, fit.converged, fit.singular) == ("boundary", True, False)
    assert (fit.params["nu"], fit.loglik) == (np.inf, pytest.approx(gaussian.loglik, abs=1e-10))
    assert_allclose(fit.coef_se, gaussian.coef_se, rtol=1e-5)
    assert fit.confint("nu", method="profile").upper.item() == np.inf
    assert (fit.outlier_weights() == 1).all()
    assert hj.fit(MEAN, data, scale=SCALE, family=hj.StudentT(np.inf)).loglik == pytest.approx(
        fit.loglik
    )


@pytest.mark.parametrize("nu", [2, None])
def test_bad_leverage_points_do_not_capture_the_t_fit(nu):
    data = frame(100, nu=4).assign(y=lambda d: d.y - 4 * d.z)
    data.loc[:9, "z"] += 12
    fit = hj.fit(MEAN, data, scale=SCALE, family=hj.StudentT(nu))
    assert abs(hj.fit(MEAN, data).coef["z"]) < 1
    assert fit.coef["z"] == pytest.approx(-5, abs=0.3)
    assert fit.outlier_weights()[:10].max() < 0.15


def test_a_wild_response_does_not_capture_the_t_fit():
    data = frame(nu=4)
    data.loc[0, "y"] = 1e12
    fit = hj.fit(MEAN, data, scale=SCALE, family=hj.StudentT(4))
    assert fit.converged
    assert_allclose(fit.coef, [1, 2, -1], atol=0.4)


def test_sigmas_five_orders_apart_are_no_collapse():
    rng = np.random.default_rng(1)
    g = np.repeat(["a", "b"], 30)
    y = np.where(g == "a", 1e-5, 1.0) * rng.normal(size=60)
    fit = hj.fit("y ~ g", {"y": y, "g": g}, scale="~ g")
    assert_allclose(fit.predict().sigma[[0, 59]], [y[:30].std(ddof=1), y[30:].std(ddof=1)], 1e-5)


def test_either_design_may_be_empty():
    data = frame()
    assert hj.fit("y ~ 0", data).sigma == pytest.approx(np.sqrt(np.mean(data.y**2)))
    known = hj.fit("y ~ 1", data, scale="~ 0", weights="w")
    assert known.coef.item() == pytest.approx(np.average(data.y, weights=data.w))
    assert known.coef_se.item() == pytest.approx(data.w.sum() ** -0.5)


def test_a_wide_design_matches_least_squares():
    data = frame(600).assign(g=np.arange(600) % 60)
    fit = hj.fit("y ~ C(g)", data)
    means = data.groupby("g").y.transform("mean")
    assert_allclose(fit.predict()["mean"], means, atol=1e-9)
    assert fit.sigma == pytest.approx(np.sqrt(((data.y - means) ** 2).sum() / 540))
