"""The objectives of models with smooths, against dense algebra, differences and each other."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hetjax as hj
from hetjax.design.terms.splines import Spline
from hetjax.engine.parameters import penalties
from hetjax.engine.runtime.padding import SMALL_UP_TO
from tests.support import differences, load

DATA = load("smooths.csv").assign(t=np.tile(np.arange(15), 20))


def prior_precisions(fit):
    return penalties.precisions(fit._fitted.problem.space, fit._fitted.optimum.x)


@pytest.mark.parametrize("kind", ["cr", "cyclic", "tp"])
def test_a_penalty_is_the_integral_of_the_squared_second_derivative(kind):
    points = np.sort(np.random.default_rng(0).gamma(2, size=40))[:, None]
    spline, x = Spline.of(kind, points, 7), np.linspace(points[0], points[-1], 20001)
    axes, sizes = spline.penalty()
    bends = spline.functions(2)(x) @ axes
    roughness = integrate.trapezoid(bends[:, :, None] * bends[:, None], x[:, 0], axis=0)
    assert_allclose(roughness / roughness.max(), np.diag(sizes) / sizes.max(), atol=1e-5)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_linear_model_has_its_dense_likelihood(method):
    within = hj.AR1("t", by="g")
    fit = hj.fit(
        "y ~ a + te(x, z, k=4) + (1 | g)", DATA, scale="~ z", correlation=within, method=method
    )
    X, y, own = fit.model.data["X"], DATA["y"].to_numpy(), fit.predict()["sigma"].to_numpy()
    precision, same = (
        prior_precisions(fit)[: X.shape[1]],
        np.equal.outer(*[DATA["g"].to_numpy()] * 2),
    )
    lags, curved = abs(np.subtract.outer(*[DATA["t"].to_numpy()] * 2)), precision > 0
    V = same * (fit.varcomp["g"].iloc[0, 0] + np.outer(own, own) * fit.params["rho"] ** lags)
    whole, flat = V + X[:, curved] / precision[curved] @ X[:, curved].T, X[:, ~curved]
    expected = stats.multivariate_normal(flat @ fit.coef[~curved], whole).logpdf(y)
    if method == "reml":
        expected -= np.linalg.slogdet(flat.T @ np.linalg.solve(whole, flat) / (2 * np.pi))[1] / 2
    assert_allclose(fit.loglik, expected, atol=1e-7)
    assert_allclose(fit.model.objective(fit.params), expected, atol=1e-7)

    gram = X.T @ np.linalg.solve(V, X)
    edf = np.trace(np.linalg.solve(gram + np.diag(precision), gram))
    at_curves = stats.multivariate_normal(X @ fit.coef, V).logpdf(y)
    assert_allclose(
        [fit.smooths["edf"].iloc[0], fit.aic], [edf - 2, 2 * (edf + 4 - at_curves)], 1e-7
    )


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_poisson_model_has_its_dense_laplace_approximation(method):
    fit = hj.fit("count ~ a + s(x, k=6)", DATA, family="poisson", method=method)
    X, mean = fit.model.data["X"], fit.predict()["mean"].to_numpy()
    precision, coef = prior_precisions(fit)[:-1], fit.coef.to_numpy()
    curved = precision > 0
    assert_allclose(X.T @ (DATA["count"] - mean), precision * coef, atol=1e-6)
    over = curved | (method == "reml")
    curvature = (X.T * mean @ X + np.diag(precision))[np.ix_(over, over)]
    expected = stats.poisson(mean).logpmf(DATA["count"]).sum()
    expected += stats.norm(0, precision[curved] ** -0.5).logpdf(coef[curved]).sum()
    expected -= np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    assert_allclose([fit.loglik, fit.model.objective(fit.params)], expected, atol=1e-7)


def test_the_solvers_derivatives_are_those_of_the_objective():
    fit = hj.fit("y ~ s(x, k=4)", DATA, scale="~ s(z, k=4)", family="t", fixed={"nu": 5})
    model, free = fit._fitted.problem.objective, np.array([-2, -1])
    with jax.enable_x64(True):
        work, value = model.prepare(fit.model.data), jax.jit(model.profiled)
        expand = jax.jit(lambda x: model.expand_for_step(x, work, ("observed",)))
        x, (_, gradient, information, _) = expand(
            fit._fitted.optimum.x + np.eye(11)[free].sum(0) / 2
        )

        def at(own):
            return x.at[free].set(own)

        slope = differences(lambda own: value(at(own), work), np.array(x[free]))
        bend = differences(lambda own: expand(at(own))[1].gradient[free], np.array(x[free]))
    moving = np.delete(np.delete(np.array(information["observed"]), 8, 0), 8, 1)
    assert_allclose(gradient[free], slope, rtol=1e-5)
    assert_allclose(np.linalg.inv(np.linalg.inv(moving)[-2:, -2:]), -bend, rtol=1e-4)


def test_every_route_gives_the_same_fit():
    formula, scale = "y ~ s(x, k=5)", "~ s(z, k=4)"
    plain = hj.fit(formula, DATA, scale=scale)
    mixed = hj.fit(f"{formula} + (1 | g)", DATA, scale=scale, fixed={"varcomp.g": [[0.0]]})
    series = hj.fit(formula, DATA, scale=scale, correlation=hj.AR1("t", by="g"), fixed={"rho": 0})
    for other in (mixed, series):
        assert_allclose([other.loglik, other.aic], [plain.loglik, plain.aic], atol=1e-5)
        assert_allclose(other.smooths, plain.smooths, rtol=1e-4, atol=1e-8)


def test_your_own_family_has_smooths():
    own = hj.Family(lambda y, mu: y * jax.numpy.log(mu) - mu, {"mu": "log"})
    ours, built_in = (hj.fit("count ~ s(x)", DATA, family=f) for f in (own, "poisson"))
    assert_allclose(ours.coef, built_in.coef, atol=1e-6)


def test_a_nonlinear_parameter_can_be_smooth():
    parts, start = {"p": "~ s(x, k=6)", "q": "~ 1"}, {"p": 0, "q": 1}
    curve = hj.fit("y ~ p + q * w", DATA, nonlinear=parts, start=start)
    line = hj.fit("y ~ s(x, k=6) + w", DATA)
    assert_allclose([curve.loglik, curve.aic], [line.loglik, line.aic], atol=1e-5)
    assert_allclose(curve.curve()["estimate"], line.curve()["estimate"], atol=1e-5)


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_smooth_shrinks_to_a_straight_line_without_a_warning(family):
    x = np.repeat(np.linspace(0, 1, 30), 2)
    data = {"x": x, "y": np.round(20 * np.exp(x)) + np.resize([-3, 3], 60)}
    response = "y" if family == "poisson" else "log(y)"
    fit, line = (hj.fit(f"{response} ~ {t}", data, family=family) for t in ("s(x)", "x"))
    assert fit.status == "converged"
    assert_allclose(fit.smooths["edf"], 1, atol=1e-6)
    ours, expected = (each.predict(interval="confidence") for each in (fit, line))
    assert_allclose(ours, expected, rtol=1e-6)
    assert fit.confint("smooth_var", method="profile")["lower"].iloc[0] < 1e-9


@pytest.mark.parametrize("scale", [None, "~ s(z, k=5)"])
def test_units_and_the_order_of_rows_do_not_matter(scale):
    moved = DATA.assign(x=1e6 + DATA["x"] * 1e3, z=DATA["z"] * 1e-7, y=DATA["y"] * 1e-9)[::-1]
    first, second = (hj.fit("y ~ s(x)", data, scale=scale) for data in (DATA, moved))
    assert_allclose(second.smooths, first.smooths, rtol=1e-4, atol=1e-12)


def test_many_rows_are_fitted_from_their_cross_products():
    rng, count = np.random.default_rng(0), SMALL_UP_TO + 100
    data = pd.DataFrame({"x": rng.random(count), "w": rng.random(count) + 0.5})
    data["y"] = 1e5 + np.sin(5 * data["x"]) + data["w"] + rng.normal(size=count)
    fit = hj.fit("y ~ s(x)", data, weights="w", offset="w")
    assert len(fit._fitted.problem.generic().data["y"]) < 1000
    whole = fit.model.estimate()
    assert_allclose([fit.loglik, *fit.coef], [whole.loglik, *whole.params["coef"]], 0, 1e-5)
    assert_allclose(fit.coef_se, whole.se["coef"], rtol=1e-5)


@pytest.mark.parametrize("model", ["normal", "poisson", "scale"])
def test_bands_cover_across_the_function(model):
    rng, x = np.random.default_rng(1), np.linspace(0, 1, 200)
    truth, sigma = 1 + np.sin(6 * x) / 2 + x**2, np.exp(np.cos(5 * x) * (model == "scale") / 2 - 1)
    counts = model == "poisson"
    Y = rng.poisson(np.exp(truth), (400, 200)) if counts else rng.normal(truth, sigma, (400, 200))
    options = {"poisson": {"family": model}, "scale": {"scale": "~ s(x)"}}.get(model, {})
    fit = hj.fit("y ~ s(x)", {"x": x, "y": Y[0]}, **options)
    batch, X = fit.refit(Y, progress=False), fit.model.data["X"]
    assert set(batch.status) == {"converged"}
    bands = batch.contrast(pd.DataFrame(X, columns=[f"coef.{k}" for k in fit.coef.index]))
    truths = np.tile(truth, 400)
    assert 0.93 < np.mean((bands["lower"] < truths) & (truths < bands["upper"])) < 0.97


def test_a_surface_of_pure_noise_always_converges():
    fit = hj.fit("y ~ te(x, z)", DATA)
    noise = np.random.default_rng(0).normal(size=(200, len(DATA)))
    assert set(fit.refit(noise, progress=False).status) == {"converged"}


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_study_has_effective_degrees_of_freedom(precision):
    fit = hj.fit("y ~ s(x)", DATA)

    def simulate(key):
        return fit.model.simulate(key, fit.params)

    estimators = {"reml": lambda y: fit.model.estimate(y).smooths}
    study = hj.study(simulate, estimators, replicates=64, precision=precision, progress=False)
    mean = study.summary()["mean"].iloc[0]
    assert_allclose(mean, fit.refit(fit.simulate(200)).smooths["edf"].mean(), atol=0.25)
