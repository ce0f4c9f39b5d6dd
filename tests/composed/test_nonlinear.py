"""Nonlinear formulas: against quadrature and linear models, and with the rest of the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.ode import odeint
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import hetjax as hj
from tests.composed import examples
from tests.support import differences, load

POWER = {"nonlinear": {"a": "~ 1", "b": "~ 1"}, "start": {"a": 0.1, "b": 2}}


def trees(formula="volume ~ a * diameter^b", **options):
    return hj.fit(formula, hj.datasets.trees(), **{**POWER, **options})


def concentration(data, lke, lka, lcl):
    ke, ka, time = np.exp(lke), np.exp(lka), data["time"].to_numpy()[:, None]
    rise = np.exp(-ke * time) - np.exp(-ka * time)
    return data["dose"].to_numpy()[:, None] * ke * ka / np.exp(lcl) / (ka - ke) * rise


GRID = np.stack(np.meshgrid(*[np.linspace(-6, 6, 161)] * 2)).reshape(2, -1)
LOG_WEIGHTS = stats.norm.logpdf(GRID).sum(axis=0) + 2 * np.log(12 / 160)


def by_trapezoids(values):
    lke, lka, lcl, log_sigma, *variances = values
    effects, total = np.sqrt(variances)[:, None] * GRID, 0.0
    for _, rows in hj.datasets.theoph().groupby("subject"):
        mean = concentration(rows, lke, lka + effects[0], lcl + effects[1])
        terms = stats.norm.logpdf(rows.conc.to_numpy()[:, None], mean, np.exp(log_sigma))
        total += logsumexp(terms.sum(axis=0) + LOG_WEIGHTS)
    return total


def test_quadrature_maximises_the_integral_by_trapezoids():
    fit = examples.theoph("||", integrate=hj.Quadrature(31)).fit()
    table = fit.table(list(fit.params)).loc[fit.vcov.index]
    assert fit.loglik == pytest.approx(by_trapezoids(table.estimate), abs=1e-6)
    np.testing.assert_allclose(differences(by_trapezoids, table.estimate) * table.se, 0, atol=1e-4)


SLEEP = hj.datasets.sleepstudy().assign(
    w=np.tile([1.0, 2.0], 90), site=np.repeat(np.arange(6), 30), rater=np.arange(180) * 7 % 11
)
SLEEP["y"] = SLEEP.reaction / 30 + np.cos(SLEEP.site * 2) + np.sin(SLEEP.rater)
CBPP = hj.datasets.cbpp()
LINEAR = {
    "slopes": ("days + (days | subject)", {}),
    "reml": ("days + (days | subject)", {"method": "reml"}),
    "nested": ("days + (1 | site/subject)", {"weights": "w"}),
    "crossed": ("days + (1 | subject) + (1 | rater)", {}),
    "series": ("days + (1 | subject)", {"correlation": hj.AR1("days", "subject")}),
    "scale": ("days + (1 | subject)", {"scale": "~ days + (1 | subject)"}),
    "t": ("days", {"family": "t", "scale": "~ days"}),
    "skew_t": ("days", {"family": hj.SkewT(nu=6)}),
    "gamma": ("days + (1 | subject)", {"family": "gamma"}),
}


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_curve_gives_the_linear_model(name):
    terms, options = LINEAR[name]
    options, mean = {"method": "ml", **options}, "exp(m)" if name == "gamma" else "m"
    shuffled = SLEEP.sample(frac=1, random_state=0)
    linear = hj.fit(f"y ~ {terms}", shuffled, **options)
    fit = hj.fit(f"y ~ {mean}", shuffled, nonlinear={"m": f"~ {terms}"}, **options)
    assert fit.loglik == pytest.approx(linear.loglik, abs=1e-7)
    np.testing.assert_allclose(fit.coef, linear.coef, rtol=1e-5)
    np.testing.assert_allclose(fit.predict()["mean"], linear.predict()["mean"], rtol=1e-5)


@pytest.mark.parametrize(("family", "mean"), [("binomial", "plogis(m)"), ("poisson", "exp(m)")])
def test_counts_take_their_mean_on_its_natural_scale(family, mean):
    options = {"family": family, "trials": "size" if family == "binomial" else None}
    options["integrate"], terms = "laplace", "period + (1 | herd)"
    linear = hj.fit(f"incidence ~ {terms}", CBPP, **options)
    fit = hj.fit(f"incidence ~ {mean}", CBPP, nonlinear={"m": f"~ {terms}"}, **options)
    assert fit.loglik == pytest.approx(linear.loglik, abs=1e-7)
    for random in ("zero", "marginal"):
        ours, theirs = (f.predict(CBPP[:9], random, "confidence") for f in (fit, linear))
        np.testing.assert_allclose(ours["mean"], theirs["mean"], rtol=1e-5)
    ours, theirs = (f.predict(CBPP[:9], "zero", "confidence") for f in (fit, linear))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)
    ours, theirs = (f.predict(CBPP[:9], "marginal", "prediction") for f in (fit, linear))
    np.testing.assert_allclose(ours.upper, theirs.upper, atol=1)


def test_a_dose_of_zero_has_derivatives():
    rng, dose = np.random.default_rng(0), np.repeat([0, 0.1, 0.3, 1, 3, 10, 30], 6)
    data = {"dose": dose, "y": rng.binomial(40, 0.9 * dose**0.8 / (2**0.8 + dose**0.8)), "n": 40}
    parts, start = dict.fromkeys(["top", "ed50", "h"], "~ 1"), {"top": 0.8, "ed50": 1, "h": 1}
    options = {"nonlinear": parts, "start": start, "family": "binomial", "trials": "n"}
    fit = hj.fit("y ~ top * dose^h / (ed50^h + dose^h)", data, **options)

    def loss(p):
        return -stats.binom.logpmf(
            data["y"], 40, p[0] / (1 + (p[1] / (dose + 1e-99)) ** p[2])
        ).sum()

    best = minimize(loss, [0.9, 2, 0.8], method="Nelder-Mead", tol=1e-10)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    with pytest.warns(hj.FitWarning, match=r"in 6 rows.*Where a dose is zero"):
        hj.fit("y ~ top * plogis(h * (log(dose) - log(ed50)))", data, **options)


@pytest.mark.parametrize("solver", ["by_steps", "adaptive"])
def test_your_own_function_can_solve_an_equation(solver):
    def adaptive(age, top, r0, rate):
        times = jnp.array([0.0, age])
        return odeint(lambda y, _, top, k: k * (top - y), r0, times, top, rate)[1]

    def by_steps(age, top, r0, rate):
        def step(y, _):
            middle = y + age / 400 * rate * (top - y)
            return y + age / 200 * rate * (top - middle), None

        return jax.lax.scan(step, r0, length=200)[0]

    data, parts = load("loblolly.csv"), {"top": "~ 1 + (1 | seed)", "r0": "~ 1", "lrc": "~ 1"}
    options = {"nonlinear": parts, "start": {"top": 100, "r0": -8, "lrc": -3}, "method": "ml"}
    closed = hj.fit("height ~ top + (r0 - top) * exp(-exp(lrc) * age)", data, **options)
    solved = hj.fit(f"height ~ {solver}(age, top, r0, np.exp(lrc))", data, **options)
    assert solved.loglik == pytest.approx(closed.loglik, abs=1e-4)
    np.testing.assert_allclose(solved.coef, closed.coef, rtol=1e-4)
    np.testing.assert_allclose(solved.coef_se, closed.coef_se, rtol=1e-3)
    with pytest.raises(hj.InputError, match=rf"{solver}.*no code"):
        solved.save("never.hetjax")


@pytest.fixture(scope="module")
def drug():
    return examples.theoph("||").fit()


def test_predictions_for_a_subject_a_typical_one_and_the_population(drug):
    new = pd.DataFrame({"dose": 4.0, "time": [1.0, 6.0], "subject": "s03"})
    (lke, lka, lcl), own = drug.coef, drug.ranef()["subject"].loc["s03"].to_numpy()
    expected = concentration(new, lke, lka + own[0], lcl + own[1])[:, 0]
    np.testing.assert_allclose(drug.predict(new)["mean"], expected)

    typical = drug.predict(new.drop(columns="subject"), "zero", "confidence")
    slopes = differences(lambda p: concentration(new, *p)[:, 0], drug.coef)
    se = np.sqrt(np.diag(slopes @ drug.vcov.to_numpy()[:3, :3] @ slopes.T))
    np.testing.assert_allclose(typical.upper - typical["mean"], 1.959964 * se, rtol=1e-6)

    effects = np.sqrt(np.diag(drug.varcomp["subject"]))[:, None] * GRID
    curves, weights = (
        concentration(new, lke, lka + effects[0], lcl + effects[1]),
        np.exp(LOG_WEIGHTS),
    )
    population = drug.predict(new, "marginal", "prediction")
    np.testing.assert_allclose(population["mean"], curves @ weights, rtol=1e-6)
    spread = np.hypot(drug.sigma, se)[:, None]
    below = stats.norm.cdf(population.upper.to_numpy()[:, None], curves, spread) @ weights
    np.testing.assert_allclose(below, 0.975, atol=0.004)


def test_a_subjects_band_is_that_of_its_latent_values(drug):
    def at_one_hour(p, u):
        ke, (ka, cl) = jnp.exp(p["lke"]), jnp.exp(jnp.r_[p["lka"], p["lcl"]] + u["subject"][2])
        return 4 * ke * ka / cl / (ka - ke) * (jnp.exp(-ke) - jnp.exp(-ka))

    new = pd.DataFrame({"dose": 4.0, "time": [1.0, 1.0, np.nan], "subject": ["s03", "new", "s01"]})
    with pytest.warns(hj.FitWarning, match="has not seen"):
        band = drug.predict(new, interval="confidence")
    np.testing.assert_allclose(band[["lower", "upper"]][:1], drug.latent(at_one_hour).iloc[:, 2:4])
    width = band.upper - band.lower
    assert width[1] > 3 * width[0]
    assert np.isnan(width[2])


def test_draws_have_the_moments_of_the_model(drug):
    Y = drug.simulate(4000)
    assert (abs(Y.mean(0) - drug.predict(random="marginal")["mean"]) < 4 * Y.std(0) / 63).all()
    held = drug.simulate(4000, random="conditional") - drug.predict()["mean"].to_numpy()
    assert held.std() == pytest.approx(drug.sigma, rel=0.01)


def test_a_masked_batch_equals_single_fits(drug):
    Y, mask = drug.simulate(3), np.random.default_rng(0).random((3, 132)) > 0.2
    batch = drug.refit({"y": Y, "mask": mask})
    single = drug.model.fit({"y": Y[1], "mask": mask[1]})
    assert single.nobs == mask[1].sum()
    assert batch.loglik[1] == pytest.approx(single.loglik, abs=1e-7)
    np.testing.assert_allclose(
        batch.ranef()["subject"].loc[1], single.ranef()["subject"], atol=1e-5
    )


def test_tests_and_intervals_of_a_mixed_model(drug):
    smaller = drug.model.fit(fixed={"varcomp.subject.lcl.Intercept": 0})
    test = hj.compare(smaller, drug).iloc[1]
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-6, abs=0)
    upper = drug.confint("sd.subject.lka.Intercept", method="profile").upper.iloc[0]
    held = drug.model.fit(fixed={"varcomp.subject.lka.Intercept": upper**2})
    assert 2 * (drug.loglik - held.loglik) == pytest.approx(3.841459, abs=1e-4)
    assert drug.check_laplace().verdict.startswith("good")


def test_sandwich_errors_are_those_of_the_linear_model():
    options = {"method": "ml", "information": "sandwich", "cluster": "subject"}
    linear = hj.fit("y ~ days", SLEEP, **options)
    fit = hj.fit("y ~ m", SLEEP, nonlinear={"m": "~ days"}, **options)
    np.testing.assert_allclose(fit.table(), linear.table(), rtol=1e-6)
    with pytest.raises(hj.InputError, match='need method="ml"'):
        trees().table(information="sandwich")


def test_one_number_starts_or_holds_a_whole_predictor():
    data, parts = hj.datasets.cats(), {"a": "~ sex", "b": "~ sex"}
    options = {"nonlinear": parts, "method": "ml", "start": {"a": 4}}
    fit = hj.fit("heart_wt ~ a * body_wt^b", data, fixed={"b": 1}, **options)
    assert fit.params["b"].tolist() == [1, 0]
    through_zero = hj.fit("heart_wt ~ 0 + body_wt:sex", data, method="ml")
    assert fit.loglik == pytest.approx(through_zero.loglik)
    free = hj.fit("heart_wt ~ a * body_wt^b", data, **options)
    assert hj.score_test(fit).statistic == pytest.approx(hj.compare(fit, free).statistic[1], 0.2)


def test_a_second_fit_compiles_nothing(compilations):
    trees()
    before = len(compilations)
    trees(start={"a": 0.2, "b": 1.5})
    assert len(compilations) == before


def test_a_fit_is_saved_whole(drug, tmp_path):
    drug.save(tmp_path / "drug.hetjax")
    loaded = hj.load(tmp_path / "drug.hetjax")
    assert str(loaded) == str(drug)
    pd.testing.assert_frame_equal(loaded.predict(), drug.predict())


def test_a_posterior_is_near_the_fit(drug):
    posterior = drug.posterior(draws=600, chains=2, warmup=300, target_accept=0.9)
    means = posterior.summary().loc[drug.coef.index, "mean"]
    assert (abs(means - drug.coef) < drug.coef_se / 2).all()


def test_bootstraps_and_power():
    fit = trees(method="ml")
    spread = fit.bootstrap(400, resample="case").params["b"].std()
    assert spread == pytest.approx(fit.table(information="sandwich").se.iloc[1], rel=0.35)
    size = fit.power("b", params={"b": 2.2, "a": 0.1}, value=2.2, along="rows", values=[124])
    assert size["power"].iloc[0] == pytest.approx(0.055, abs=0.025)


def test_a_failed_search_names_the_missing_starts():
    with pytest.warns(hj.FitWarning, match="none for 'a', 'b'"):
        trees("volume ~ a * log(b - diameter)", start=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "volume ~ a * diamter^b"}, "'diamter'.*diameter"),
        ({"formula": "volume ~ a * diameter"}, "'b', which .* does not use"),
        ({"formula": "volume ~ a * diameter^b +"}, "cannot be read"),
        ({"formula": "volume ~ a * volume^b"}, "reads the response"),
        ({"formula": "volume ~ a * diameter^b * GRID"}, "one number for a row"),
        ({"formula": "volume ~ a * stats.norm.cdf(b)"}, "concrete numbers"),
        ({"formula": "volume ~ a if b else 1"}, "not arithmetic"),
        ({"formula": "volume ~ scale * b", "nonlinear": {"scale + b": "~ 1"}}, "'scale' is taken"),
        ({"nonlinear": ["a", "b"]}, "must be a dict"),
        ({"offset": "height"}, "no offset"),
        ({"method": "pql"}, '"ml" or "reml"'),
        ({"family": "t", "correlation": hj.AR1("height")}, "normal family|same time|repeat"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(hj.InputError, match=message):
        trees(**options)


def test_what_needs_a_linear_mean_says_so():
    fit = trees()
    with pytest.raises(AttributeError, match="nonlinear mean has no anova"):
        fit.anova()
    for refused in (
        lambda: hj.score_test(fit, scale="~ diameter"),
        lambda: fit.bootstrap(resample="wild"),
        lambda: fit.table(df="kenward_roger"),
        lambda: hj.scale_tests(fit, "~ diameter"),
        lambda: hj.wald_test(fit, np.ones((1, 5))),
    ):
        with pytest.raises(hj.InputError):
            refused()


PUROMYCIN = {
    "conc": np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2),
    "rate": [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200],
}
SATURATING = "rate ~ Vm * conc / (K + conc)"


@pytest.mark.parametrize("start", [None, {"K": 0.1}, {"Vm": 200}])
def test_a_lacking_start_does_not_cross_a_pole(start):
    fit = hj.fit(SATURATING, PUROMYCIN, nonlinear={"Vm + K": "~ 1"}, start=start)
    np.testing.assert_allclose(fit.coef, [212.68, 0.06412], rtol=1e-3)


def test_a_curve_that_is_worse_than_a_constant_warns():
    with pytest.warns(hj.FitWarning, match="worse than a constant"):
        hj.fit(SATURATING, PUROMYCIN, nonlinear={"Vm + K": "~ 1"}, start={"Vm": 26, "K": -0.19})
