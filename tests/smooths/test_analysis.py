"""What follows from a fit with smooths, and the input that it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from hetjax.engine.parameters import penalties
from tests.support import load

DATA, CRASH = load("smooths.csv").assign(t=np.tile(np.arange(15), 20)), hj.datasets.mcycle()


@pytest.fixture(scope="module")
def fit():
    return hj.fit("y ~ a + s(x) + s(z)", DATA)


def test_tables_show_smooths_and_not_their_coefficients(fit):
    assert list(fit.table().index) == ["Intercept", "a[T.v]"]
    assert not any("s(" in path for path in [*fit.tidy().index, *fit.confint().index])
    assert len(fit.table("s(x)")) == 9
    text = str(hj.fit("y ~ s(x, k=4) + (1 | g)", DATA))
    assert "Smooths" in text
    assert "[1]" not in text
    assert "uses nearly all its degrees of freedom" in " ".join(text.split())


@pytest.mark.parametrize("basis", ["cr", "ps", "cyclic", "tp"])
def test_derivatives_are_those_of_the_curve(basis):
    own, at, step = hj.fit(f"y ~ s(x, basis={basis!r})", DATA), np.array([0.15, 0.5, 0.83]), 1e-5
    for order in (1, 2):
        below, above = (own.curve(at=at + h, derivative=order - 1) for h in (-step, step))
        change = (above["estimate"] - below["estimate"]) / (2 * step)
        assert_allclose(own.curve(at=at, derivative=order)["estimate"], change, rtol=1e-5)
    slopes = own.slopes("x", by="x", at={"x": at}).table
    assert_allclose(slopes[["estimate", "se"]], own.curve(at=at, derivative=1).iloc[:, 1:3], 1e-4)


@pytest.mark.parametrize("basis", ["cr", "ps", "tp"])
def test_prediction_outside_the_range_is_linear_and_warns(basis):
    own = hj.fit(f"y ~ s(x, basis={basis!r})", DATA)
    with pytest.warns(hj.FitWarning, match=r"'x' is outside the range that s\(x\)"):
        means = own.predict({"x": [2.0, 3, 4, -1, -2, -3]})["mean"].to_numpy().reshape(2, 3)
    assert_allclose(np.diff(means, 2), 0, atol=1e-8)


def test_a_cyclic_smooth_repeats():
    own = hj.fit("y ~ s(day, basis='cyclic', knots=[0, 365])", DATA)
    assert np.ptp(own.predict({"day": [10, 375, -355]})["mean"]) < 1e-12


def test_a_simultaneous_band_holds_whole_draws_of_the_curve(fit):
    band, pointwise = (fit.curve("s(x)", simultaneous=flag) for flag in (True, False))
    own = [path for path in fit.vcov.index if path.startswith("coef.s(x)")]
    columns = fit._smooth("s(x)").smooth.term.at(band[["x"]].to_numpy())
    df = fit.table()["df"].iloc[0]
    errors = stats.multivariate_t(None, fit.vcov.loc[own, own], df, seed=1).rvs(20000) @ columns.T
    inside = (abs(errors) < (band["upper"] - band["estimate"]).to_numpy()).all(axis=1)
    assert abs(inside.mean() - 0.95) < 0.007
    assert (band["upper"] > pointwise["upper"]).all()


def test_unconditional_errors_add_the_uncertainty_in_the_smoothness():
    own = hj.fit("count ~ s(x, k=6)", DATA[:60], family="poisson")
    variance, step = own.params["smooth_var"][0], 0.01
    below, above = (
        own.model.fit(fixed={"smooth_var": [variance * np.exp(h)]}) for h in (-step, step)
    )
    bend = (2 * own.loglik - below.loglik - above.loglik) / step**2
    slope = (above.curve()["estimate"] - below.curve()["estimate"]) / (2 * step)
    expected = np.sqrt(own.curve()["se"] ** 2 + slope**2 / bend)
    assert_allclose(own.curve(information="unconditional")["se"], expected, rtol=1e-4)
    narrow, wide = (
        own.predict(interval="confidence", information=k) for k in (None, "unconditional")
    )
    assert (wide["upper"] > narrow["upper"]).all()


def test_the_check_finds_a_basis_that_is_too_small():
    with pytest.warns(hj.FitWarning, match=r"'s\(times\)' is too stiff"):
        table = hj.fit("accel ~ s(times, k=5)", CRASH).check_smooths()
    knots = np.quantile(CRASH["times"].unique(), np.linspace(0, 1, 5))
    halves = np.interp(np.arange(9) / 2, range(5), knots)
    small, large = (hj.fit(f"accel ~ s(times, knots={k.tolist()})", CRASH) for k in (knots, halves))
    lost = [np.linalg.lstsq(f.model.data["X"], CRASH["accel"])[1][0] for f in (small, large)]
    assert_allclose(table["statistic"], (lost[0] - lost[1]) / small.sigma**2, rtol=1e-6)
    enough = hj.fit("accel ~ s(times, k=20)", CRASH, scale="~ s(times)").check_smooths()
    assert (enough["p_value"] > 0.01).all()


def test_z_scores_undo_quantiles():
    own = hj.fit("log(count + 1) ~ s(x)", DATA, scale="~ s(z, k=4)")
    new = pd.DataFrame({"x": [0.2, 0.7, 0.5], "z": 0.5})
    new["count"] = np.expm1(own.predict(new, quantiles=0.9)["q0.9"]) * [1, 1, np.nan]
    assert_allclose(own.predict(new, z_score=True)["z_score"], [1.2815516, 1.2815516, np.nan], 1e-6)

    counts = hj.fit("count ~ x", DATA, family="poisson").predict(z_score=True)
    law = stats.poisson(counts["mean"])
    middle = law.sf(DATA["count"]) + law.pmf(DATA["count"]) / 2
    assert_allclose(counts["z_score"], stats.norm.isf(middle), rtol=1e-6)

    scaled = hj.fit("scale(y) ~ x", DATA)
    assert_allclose(scaled.predict(DATA[:3], z_score=True), scaled.predict(z_score=True)[:3])


def test_a_scan_is_the_likelihood_ratio_at_the_fits_smoothness(fit):
    X, y = fit.model.data["X"], DATA["y"].to_numpy()
    precision = penalties.precisions(fit._fitted.problem.space, fit._fitted.optimum.x)[: X.shape[1]]
    flat, scan = precision == 0, fit.outliers()
    row, df = scan.table["statistic"].idxmax(), len(y) - flat.sum()

    def deviance(omega):
        V = np.eye(len(y)) + X[:, ~flat] / (precision[~flat] * fit.sigma**2) @ X[:, ~flat].T
        V[row, row] += omega
        inverse = np.linalg.inv(V)
        gram, cross = X[:, flat].T @ inverse @ X[:, flat], X[:, flat].T @ inverse @ y
        square = y @ inverse @ y - cross @ np.linalg.solve(gram, cross)
        return np.linalg.slogdet(V)[1] + np.linalg.slogdet(gram)[1] + df * np.log(square)

    expected = deviance(0) - deviance(scan.table.loc[row, "omega"])
    assert_allclose(scan.table.loc[row, "statistic"], expected, rtol=1e-6)
    assert 0 <= 2 * (scan.downweight([row]).loglik - fit.loglik) - expected < 0.1
    assert_allclose(fit.leverage().sum(), 2 + fit.smooths["edf"].sum())


def test_a_posterior_with_known_variances_is_the_fits_normal(fit):
    held = {key: fit.params[key] for key in ("scale_coef", "smooth_var")}
    posterior = fit.model.fit(fixed=held).posterior({"coef": hj.priors.Flat()}, progress=False)
    draws = posterior.draws["coef"].reshape(-1, len(fit.coef))
    assert_allclose((draws.mean(axis=0) - fit.coef) / fit.coef_se, 0, atol=0.07)
    assert_allclose(draws.std(axis=0), fit.coef_se, rtol=0.07)


def test_the_posterior_of_a_smoothing_variance_is_its_restricted_likelihood():
    own = hj.fit("y ~ s(x, k=6)", DATA[:60], fixed={"scale_coef": [0.0]})
    priors = {"coef": hj.priors.Flat(), "smooth_var": hj.priors.Normal(-2, 2, on="log")}
    logs = np.log(own.posterior(priors, 2000, progress=False).draws["smooth_var"])
    grid = np.linspace(-9, 4, 60)
    heights = [own.model.objective(own.params | {"smooth_var": np.exp([at])}) for at in grid]
    weights = np.exp(np.array(heights) - own.loglik) * stats.norm(-2, 2).pdf(grid)
    assert_allclose(logs.mean(), np.average(grid, weights=weights), atol=0.06)


def test_a_batch_chooses_the_smoothness_again(fit):
    responses = fit.simulate(3)
    edf = fit.refit(responses).smooths["edf"]
    assert_allclose(edf[2], fit.model.fit(responses[2]).smooths["edf"], atol=1e-4)


def test_a_fit_is_kept_whole(tmp_path):
    data = DATA.assign(date=pd.Timestamp("2021-01-01") + pd.to_timedelta(DATA["day"].round(), "D"))
    own = hj.fit("y ~ a + s(log(x + 1), by=a, k=5) + s(date, k=4) + s(z, w, k=8)", data)
    own.save(tmp_path / "fit")
    for other in (hj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(own))):
        assert_allclose(
            other.predict(data[:5], interval="confidence"),
            own.predict(data[:5], interval="confidence"),
        )
        assert_allclose(other.smooths, own.smooths)
    assert own.curve("s(date)", ["2021-03-01"])["date"].iloc[0] == pd.Timestamp("2021-03-01")


def test_other_terms_are_tested_beside_smooths(fit):
    by_ml = fit.update(method="ml")
    ratio = hj.compare(by_ml.update("~ . - a"), by_ml)["statistic"].iloc[1]
    assert_allclose(fit.drop1().loc["a", "statistic"], ratio, atol=1e-6)
    assert_allclose(fit.means("a").pairs()["se"], fit.table().loc["a[T.v]", "se"])
    wider = fit.update(scale="~ z")
    score, ratio = hj.score_test(fit, scale="~ z"), hj.compare(fit, wider).iloc[1]
    assert_allclose(score["statistic"], ratio["statistic"], rtol=0.25)
    line = hj.fit("y ~ a + x", DATA, method="ml")
    assert hj.aic_table({"line": line, "curves": fit}).index[0] == "curves"
    with pytest.raises(hj.InputError, match="different smooths"):
        hj.compare(line, by_ml)
    with pytest.raises(hj.InputError, match="different fixed effects"):
        hj.compare(fit.update("~ . - a"), fit)
    with pytest.raises(hj.InputError, match="smooths must stay"):
        hj.score_test(fit, scale="~ s(z)")


def test_the_figures_show_the_curves(fit):
    first, _ = fit.plot("smooths")
    assert_allclose(first.lines[0].get_ydata(), fit.curve("s(x)")["estimate"])
    assert hj.fit("y ~ te(x, z)", DATA).plot("smooths").get_title().startswith("te(x, z), edf 7.8")
    own = hj.fit("accel ~ s(times, k=20)", CRASH, scale="~ s(times)")
    top = own.plot("centiles").lines[-1]
    assert_allclose(
        top.get_ydata(), own.predict({"times": top.get_xdata()}, quantiles=0.97)["q0.97"]
    )


def test_your_own_function_named_s_still_wins():
    def s(x):
        return x**2

    assert list(hj.fit("y ~ s(x)", DATA).coef.index) == ["Intercept", "s(x)"]


def test_a_by_factor_without_its_main_effect_warns():
    with pytest.warns(hj.FitWarning, match="share one height"):
        own = hj.fit("y ~ s(x, by=a)", DATA)
    with pytest.raises(hj.InputError, match="has not seen: 'q'"):
        own.predict({"x": [0.5], "a": ["q"]})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(t, k=20)", {}, "'t' has only 15 distinct values"),
        ("y ~ s(yes)", {}, "'yes' has only 2 distinct values.*Use C"),
        ("y ~ s(a)", {}, "by=a"),
        ("y ~ s(x):a", {}, "a term of its own"),
        ("y ~ exp(s(x))", {}, "a term of its own"),
        ("y ~ (s(x) | g)", {}, "has a smooth inside it"),
        ("y ~ s(g, bs='re')", {}, r"\(1 \| g\)"),
        ("y ~ s(x, 5)", {}, "name any k="),
        ("y ~ s(x, kk=5)", {}, "Did you mean 'k'"),
        ("y ~ s(x, k=2)", {}, "at least 3"),
        ("y ~ s(x, basis='gp')", {}, "basis must be"),
        ("y ~ s(x, knots=[0, 1, 0.5])", {}, "knots must rise"),
        ("y ~ s(x, z, w)", {}, "too many columns"),
        ("y ~ s(x, I(2 * x))", {}, "lie on a line"),
        ("y ~ te(x, z, k=[4, 4, 4])", {}, "one value or 2"),
        ("y ~ s(x) + s(x, k=5)", {}, r"s\(x\) twice"),
        ("y ~ s(log(x - 0.5))", {}, r"log\(x - 0.5\)"),
        ("y ~ x", {"scale": "~ s(fitted)"}, "cannot read 'fitted'"),
        ("y ~ s(x)", {"sigma_min": 0.1}, "not supported with sigma_min"),
        ("y ~ s(x)", {"cluster": "g"}, "Sandwich errors are not supported with smooths"),
        ("y ~ s(x) + (1 | g)", {"effects": "t"}, "not supported with t effects"),
        ("y ~ x", {"information": "unconditional"}, "not supported for this model"),
    ],
)
def test_bad_smooths_are_refused_by_name(formula, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit(formula, DATA, **options)


def test_cross_validation_chooses_the_smoothness_in_each_fold():
    own, fold = hj.fit("y ~ s(x, k=5)", DATA), np.arange(300) % 3
    held_out = own.cross_validate(fold).predictions["mean"][fold == 0]
    without = own.model.fit({"mask": fold != 0})
    assert_allclose(held_out, without.predict(DATA[fold == 0])["mean"], atol=1e-5)


def test_separation_by_a_smooth_is_named():
    with pytest.warns(hj.FitWarning, match="separated"):
        own = hj.fit("yes ~ s(x)", DATA.assign(yes=DATA["x"] > 0.5), family="binomial")
    assert own.smooths.isna().all(axis=None)
    assert "separation" in str(own)
