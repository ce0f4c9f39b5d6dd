"""What follows a fit of the further families: predictions, tests, batches, saving and the edges."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hetjax as hj
from hetjax.design.terms import censoring
from tests.families.test_peers import COUNTS, LUNG, MODELS, OWLS, PAPERS, SOUP, WINE, fitted

RNG = np.random.default_rng(0)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
WEIGHTS /= WEIGHTS.sum()


@pytest.mark.parametrize(
    "name",
    [
        *("zi_poisson", "pscl_hurdle", "truncated", "ordered_beta", "beta_binomial", "tweedie"),
        *("wine_mixed", "wine_nominal", "multinomial", "box_cox_t", "weibull", "intervals"),
    ],
)
def test_a_whole_analysis(name, tmp_path):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    fit, data = fitted(name), MODELS[name][1]
    table = fit.predict(data[:6])
    assert np.isfinite(table.drop(columns="mean", errors="ignore")).all(axis=None)
    if name != "multinomial":
        wide = fit.predict(data[:6], "marginal", "prediction", quantiles=[0.025, 0.975])
        assert (wide["lower"] <= wide["q0.025"] * 1.02).all()
        assert (wide["upper"] >= wide["q0.975"] * 0.98).all()
        near = fit.predict(data[:6], interval="confidence").dropna()
        assert ((near["lower"] < near["mean"]) & (near["mean"] < near["upper"])).all()
    scores = fit.residuals("quantile")
    assert abs(scores.mean()) < 0.3
    assert 0.7 < scores.std() < 1.3
    assert fit.anova()["p_value"].between(0, 1).all()
    assert fit.plot("qq").lines
    pyplot.close("all")

    fit.save(tmp_path / "fit")
    assert_allclose(hj.load(tmp_path / "fit").predict(data[:6]), table)
    draws = fit.simulate(3)
    batch = fit.refit(np.vstack([fit.model.data["y"], draws]))
    assert batch.loglik[0] == pytest.approx(fit.loglik, abs=1e-6)
    assert np.isfinite(batch.loglik).all()
    path = fit.vcov.index[0]
    wald, profile = (fit.confint(path, method=method).to_numpy() for method in ("wald", "profile"))
    assert_allclose(profile, wald, atol=0.25 * np.ptp(wald))


def test_predictions_of_a_zero_inflated_mixed_model():
    fit, new = fitted("zi_poisson"), pd.DataFrame({"mined": ["no", "yes"]})
    table = fit.predict(new, "marginal", quantiles=[0.5, 0.9], exceeds=[0, 3])
    X = np.array([[1, 0], [1, 1]])
    zero, sd = special.expit(X @ fit.params["zero_coef"]), fit.varcomp["site"].iloc[0, 0] ** 0.5
    means = np.exp((X @ fit.coef)[:, None] + sd * NODES)
    above = (1 - zero) * (stats.poisson.sf(np.arange(60)[:, None, None], means) @ WEIGHTS)
    assert_allclose(table["zero"], zero)
    assert_allclose(table["mean"], (1 - zero) * (means @ WEIGHTS))
    assert_allclose(table[["p>0", "p>3"]].T, above[[0, 3]], rtol=1e-6)
    assert_allclose(table[["q0.5", "q0.9"]].T, [np.argmax(above <= p, axis=0) for p in (0.5, 0.1)])


def test_quantiles_of_gaussian_and_survival_fits():
    fit = hj.fit("reaction ~ days + (1 | subject)", hj.datasets.sleepstudy())
    row = fit.predict({"days": [3]}, "marginal", quantiles=0.97, exceeds=300).iloc[0]
    law = stats.norm(row["mean"], (fit.sigma**2 + fit.varcomp["subject"].iloc[0, 0]) ** 0.5)
    assert_allclose(row[["q0.97", "p>300"]], [law.ppf(0.97), law.sf(300)])
    fit = fitted("weibull")
    row = fit.predict({"age": [60], "sex": [1]}, quantiles=0.5, exceeds=365).iloc[0]
    law = stats.weibull_min(1 / fit.sigma, scale=np.exp(row["link"]))
    assert_allclose(row[["mean", "q0.5", "p>365"]], [law.mean(), law.median(), law.sf(365)])
    with pytest.raises(hj.InputError, match="between 0 and 1"):
        fit.predict(quantiles=[50])


def test_ordinal_thresholds_labels_and_probabilities():
    words = ["none", "mild", "fair", "strong", "harsh"]
    data = WINE.assign(rating=pd.Categorical.from_codes(WINE["rating"] - 1, words, ordered=True))
    fit = hj.fit("rating ~ temp + contact", data, family="ordinal")
    assert_allclose(fit.coef, [2.5031, 1.5278], atol=1e-4)  # as ordinal::clm prints them
    assert_allclose(fit.params["thresholds"], [-1.3444, 1.2508, 3.4669, 5.0064], atol=1e-4)
    assert "none|mild" in str(fit.summary())
    row = fit.predict(data[:1], exceeds="mild").iloc[0]
    below = special.expit(fit.params["thresholds"] - row["link"])
    assert_allclose(row[[f"p[{word}]" for word in words]], np.diff([0, *below, 1]))
    assert row["p>mild"] == pytest.approx(1 - below[1])
    smaller = hj.fit("rating ~ 1", data, family="ordinal")
    shares = data["rating"].value_counts().to_numpy()
    assert smaller.loglik == pytest.approx(shares @ np.log(shares / 72))
    assert hj.compare(smaller, fit)["df"].iloc[-1] == 2


def test_a_multinomial_has_a_column_of_coefficients_for_each_category():
    data = SOUP.assign(answer=SOUP["sureness"].map(dict(enumerate("_aabbcc"))))
    fit = hj.fit("answer ~ prod", data, family="multinomial")
    shares = pd.crosstab(data["prod"], data["answer"], normalize="index")
    assert_allclose(fit.predict({"prod": list(shares.index)}), shares, atol=1e-7)
    assert_allclose(fit.coef.loc["Intercept"], np.log(shares.iloc[0, 1:] / shares.iloc[0, 0]), 1e-6)
    assert fit.anova().loc["prod", "df"] == 2


def test_a_censored_heteroscedastic_t_mixed_model():
    g, x = np.arange(1200) % 60, RNG.normal(size=1200)
    y = x + 0.8 * RNG.normal(size=60)[g] + np.exp(0.3 * x) * RNG.standard_t(5, 1200)
    data = pd.DataFrame({"g": g, "x": x, "y": np.maximum(y, -1), "below": y <= -1})
    fit = hj.fit("y ~ x + (1 | g)", data, scale="~ x", family=hj.Censored("t", left="below"))
    truth = {"coef.x": 1, "scale_coef.x": 0.3, "nu": 5, "varcomp.g.Intercept": 0.64}
    limits = fit.confint(list(truth), level=0.999)
    assert ((limits["lower"] < pd.Series(truth)) & (pd.Series(truth) < limits["upper"])).all()
    draws = fit.simulate(50)
    assert draws.min() == -1
    assert np.mean(draws == -1) == pytest.approx(data["below"].mean(), abs=0.03)


def test_unknown_limits_follow_the_law_of_the_censoring():
    time, limit = RNG.exponential(1, 20_000), RNG.exponential(2, 20_000)
    y = np.minimum(time, limit)
    drawn = censoring._right_limits(y, y, limit < time)
    assert (drawn[time < limit] > y[time < limit]).all()
    assert_allclose(np.quantile(drawn, [0.2, 0.5, 0.7]), -2 * np.log([0.8, 0.5, 0.3]), rtol=0.05)


def test_nesting_among_families():
    def test(smaller, larger):
        fits = (hj.fit("art ~ ment", PAPERS, family=family) for family in (smaller, larger))
        return hj.compare(*fits).iloc[-1]

    edge, inside = test("poisson", hj.ZeroInflated("poisson")), test("poisson", "compois")
    assert edge["p_value"] == pytest.approx(stats.chi2.sf(edge["statistic"], 1) / 2, abs=0)
    assert inside["p_value"] == pytest.approx(stats.chi2.sf(inside["statistic"], 1), abs=0)
    with pytest.raises(hj.InputError, match="not nested"):
        test("poisson", hj.Hurdle("poisson"))


@pytest.mark.parametrize("formulas", [None, {"zero": "~ x"}])
def test_no_excess_zeros_gives_the_plain_fit(formulas):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=300), "y": rng.binomial(6, 0.4, 300)})
    fit = hj.fit("y ~ x", data, family=hj.ZeroInflated("poisson"), formulas=formulas)
    plain = hj.fit("y ~ x", data, family="poisson")
    assert fit.status == "boundary"
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-5)
    assert_allclose([fit.coef, fit.coef_se], [plain.coef, plain.coef_se], atol=1e-5)
    assert "no excess zeros" in str(fit.summary())


def test_separation_names_its_cause():
    data = COUNTS.assign(count=COUNTS["count"] + (COUNTS["spp"] == "GP"))
    with pytest.warns(hj.FitWarning, match=r"zero part is separated.*GP"):
        hj.fit("count ~ mined", data, family=hj.Hurdle("poisson"), formulas={"zero": "~ spp"})
    data = LUNG.assign(arm=np.where(LUNG["censored"] & (LUNG["age"] > 65), "new", "old"))
    with pytest.warns(hj.FitWarning, match=r"separated.*arm"):
        hj.fit("time ~ arm", data, family=hj.Censored("weibull", right="censored"))


def test_an_ordered_beta_without_ones_holds_that_threshold():
    fit = hj.fit("I(calls / 40) ~ food", OWLS, family="ordered_beta")
    assert fit.status == "converged"
    assert "Held fixed: 'thresholds.one'" in str(fit.summary())


def test_an_empty_category_is_dropped_by_name():
    data = WINE.assign(rating=pd.Categorical(WINE["rating"], [1, 2, 2.5, 3, 4, 5], ordered=True))
    with pytest.warns(hj.FitWarning, match="empty categories 2.5"):
        fit = hj.fit("rating ~ temp + contact", data, family="ordinal")
    assert fit.loglik == pytest.approx(fitted("wine_logit").loglik)


@pytest.mark.parametrize(
    ("formula", "data", "family", "message"),
    [
        ("temp ~ contact", WINE, "ordinal", "'temp' has categories with no order"),
        ("time ~ age", LUNG, "ordinal", "distinct value"),
        ("capped ~ food", OWLS, "beta", "'capped' must be strictly between.*ordered_beta"),
        ("rate ~ food", OWLS, "lognormal", "'rate' must be positive"),
        ("I(-rate) ~ food", OWLS, "tweedie", "at least 0"),
        ("count ~ mined", COUNTS, hj.Truncated("poisson", lower=0), "above 0"),
        ("time ~ age", LUNG.assign(c=True), hj.Censored("weibull", right="c"), "Every row.*'c'"),
        ("time ~ age", LUNG, hj.Censored("weibull", right="sex"), "'sex' is not true or false"),
        ("time ~ age", LUNG, hj.Censored("weibull", upper="month"), "'month' is below"),
        ("time ~ age", LUNG, hj.Censored("weibull", right="censored", left="low"), "both sides"),
    ],
)
def test_bad_responses(formula, data, family, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit(formula, data, family=family)


def test_bad_wrappers():
    for make, message in [
        (lambda: hj.ZeroInflated("ordinal"), "numeric response"),
        (lambda: hj.Hurdle(hj.ZeroInflated("poisson")), "already has"),
        (lambda: hj.Truncated(hj.Censored("t", right="c"), 0), "Censoring comes last"),
        (lambda: hj.Truncated("t", 2, 1), "in that order"),
        (lambda: hj.Censored("t"), "name of a column"),
        (
            lambda: hj.Hurdle(hj.Family(lambda y, mu: -((y - mu) ** 2), {"mu": "identity"})),
            "sum to",
        ),
    ]:
        with pytest.raises(hj.InputError, match=message):
            make()


def test_checks_by_simulation_find_what_a_model_lacks():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    fit = hj.fit("count ~ mined + (1 | site)", COUNTS, family="poisson")
    assert (fit.check_residuals()["p_value"] < 0.01).all()
    assert (
        hj.fit("count ~ spp + mined + (1 | site)", COUNTS, family="negbin").check_residuals()[
            "p_value"
        ]
        > 0.05
    ).all()
    assert sum(bar.get_height() ** 2 for bar in fit.plot("rootogram").patches) > 0.98 * len(COUNTS)
    pyplot.close("all")


@pytest.mark.parametrize("name", ["zi_poisson", "wine_mixed", "weibull"])
def test_a_posterior_is_near_the_fit(name):
    fit = fitted(name)
    with warnings.catch_warnings(action="ignore", category=hj.FitWarning):
        posterior = fit.posterior(draws=200, chains=1, warmup=200)
    means = posterior.summary().loc[[f"coef.{each}" for each in fit.coef.index], "mean"]
    assert (abs(means.to_numpy() - fit.coef) < 0.7 * fit.coef_se).all()
    assert np.isfinite(posterior.predict(MODELS[name][1][:3], interval="prediction")).all(axis=None)
