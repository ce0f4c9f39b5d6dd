"""Functions of the parameters, against closed forms and reparametrised fits."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as stats
import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.stats import chi2, genextreme, norm

import hetjax as hj


def dose(p):
    return {"dose": (40 - p["coef"][0]) / p["coef"][1]}


@pytest.fixture(scope="module")
def line():
    return hj.fit("volume ~ diameter", hj.datasets.trees(), method="ml")


def test_the_delta_method_matches_its_closed_form(line):
    (a, b), vcov = line.coef, line.vcov.to_numpy()[:2, :2]
    slope = np.array([-1 / b, -(40 - a) / b**2])
    row, se = line.derive(dose, level=0.9).loc["dose"], np.sqrt(slope @ vcov @ slope)
    expected = (40 - a) / b + np.array([-1, 1]) * norm.ppf(0.95) * se
    np.testing.assert_allclose(row, [(40 - a) / b, se, *expected], rtol=1e-9)


def test_a_profile_is_that_of_the_reparametrised_line(line):
    x, y = hj.datasets.trees().diameter, hj.datasets.trees().volume
    best = np.sum(line.residuals() ** 2)

    def excess(at):
        rest = np.sum((y - 40) ** 2) - ((x - at) @ (y - 40)) ** 2 / np.sum((x - at) ** 2)
        return len(y) * np.log(rest / best) - chi2.ppf(0.95, 1)

    row = line.derive(dose, method="profile").loc["dose"]
    expected = [brentq(excess, 13, row.estimate), brentq(excess, row.estimate, 18)]
    np.testing.assert_allclose(row[["lower", "upper"]], expected, rtol=1e-7)


def test_a_bootstrap_takes_percentiles_of_the_refits(line):
    coef = line.bootstrap(399, seed=3).params["coef"]
    values = np.sort((40 - coef[:, 0]) / coef[:, 1])
    row = line.derive(dose, method="bootstrap", replicates=399, seed=3).loc["dose"]
    np.testing.assert_allclose(row[["lower", "upper"]], values[[9, 389]])


@pytest.mark.parametrize("resample", ["parametric", "case"])
def test_bca_limits_move_with_a_monotone_function(line, resample):
    how = {"method": "bca", "replicates": 399, "resample": resample}
    derived = line.derive(lambda p: 3 * p["coef"][1], **how)[["lower", "upper"]]
    np.testing.assert_allclose(derived, 3 * line.confint("diameter", **how), rtol=1e-9)


def test_a_return_level_has_the_profile_of_a_direct_search():
    y = genextreme.rvs(-0.1, 10, 2, size=80, random_state=1)

    def loglik(p, y):
        t = 1 + p["xi"] * (y - p["mu"]) / p["sigma"]
        return -jnp.log(p["sigma"]) - (1 + 1 / p["xi"]) * jnp.log(t) - t ** (-1 / p["xi"])

    def level(p):
        return p["mu"] + p["sigma"] * ((-np.log(0.99)) ** -p["xi"] - 1) / p["xi"]

    init = {"mu": 10.0, "sigma": 2.0, "xi": 0.1}
    fit = hj.maximize(loglik, init, y, constraints={"sigma": hj.positive})
    row = fit.derive(level, method="profile").iloc[0]
    for limit in row[["lower", "upper"]]:

        def loss(p, limit=limit):
            mu = limit - level({"mu": 0, "sigma": p[0], "xi": p[1]})
            return -genextreme.logpdf(y, -p[1], mu, p[0]).sum()

        xi = 0.2 if limit > row.estimate else -0.05
        end = minimize(loss, [2.0, xi], method="Nelder-Mead", tol=1e-11)
        assert 2 * (fit.loglik + end.fun) == pytest.approx(chi2.ppf(0.95, 1), abs=1e-5)
    assert row.upper - row.estimate > 1.5 * (row.estimate - row.lower)


def heritability(p):
    between = p["varcomp"]["g"][0, 0]
    return between / (between + jnp.exp(2 * p["scale_coef"][0]))


@pytest.mark.parametrize("spread", [1.0, 0.3])
def test_a_heritability_has_the_profile_of_the_balanced_design(spread):
    rng, g = np.random.default_rng(4), np.repeat(np.arange(12), 5)
    y = spread * rng.normal(size=12)[g] + rng.normal(size=60)
    means = y.reshape(12, 5).mean(axis=1)
    between, within = 5 * np.sum((means - y.mean()) ** 2), np.sum((y - means[g]) ** 2)

    def deviance(h):
        ratio = 1 + 5 * h / (1 - h)
        return 59 * np.log(within + between / ratio) + 11 * np.log(ratio)

    row = hj.fit("y ~ (1 | g)", {"y": y, "g": g}).derive(heritability, method="profile").iloc[0]

    def excess(h):
        return deviance(h) - deviance(row.estimate) - chi2.ppf(0.95, 1)

    lower = brentq(excess, 0, row.estimate) if excess(0) > 0 else 0.0
    assert (lower == 0) == (spread < 1)
    expected = [lower, brentq(excess, row.estimate, 0.999)]
    np.testing.assert_allclose(row[["lower", "upper"]], expected, atol=1e-5)


def test_batches_and_traced_estimates_agree_with_single_fits(line, x64):
    Y = line.simulate(3)
    single = line.model.fit(Y[1]).derive(dose, method="profile").iloc[0]
    np.testing.assert_allclose(line.refit(Y).derive(dose, method="profile").iloc[1], single, 1e-6)
    traced = jax.jit(lambda y: line.model.estimate(y).derive(dose))(Y[1])
    assert traced["se"][0] == pytest.approx(single.se)


def test_arrays_and_nested_dicts_are_labelled_in_the_order_written(line):
    table = line.derive(lambda p: {"z": p["coef"], "a": {"b": p["coef"].sum()}})
    assert list(table.index) == ["z[0]", "z[1]", "a.b"]
    np.testing.assert_allclose(table.se[:2], line.coef_se)


def test_a_held_parameter_adds_no_error():
    fit = hj.fit("volume ~ diameter", hj.datasets.trees(), fixed={"coef.Intercept": -30})
    assert fit.derive(lambda p: p["coef"].sum()).se.iloc[0] == pytest.approx(fit.coef_se.iloc[1])


@pytest.mark.parametrize(
    ("function", "message"),
    [("coef", "Pass a function"), (lambda p: "a", "return numbers"), (lambda p: {}, "nothing")],
)
def test_bad_functions_are_refused(line, function, message):
    with pytest.raises(hj.InputError, match=message):
        line.derive(function)


def test_a_variance_held_at_zero_is_tested_on_its_boundary():
    sleep = hj.datasets.sleepstudy()
    g, y = sleep.subject.factorize()[0], sleep.reaction.to_numpy() / 50

    def joint(p, u, y):
        rows = stats.norm.logpdf(y, p["mu"] + p["sd"] * u[g], p["sigma"])
        return jax.ops.segment_sum(rows, g, 18) + stats.norm.logpdf(u)

    model = hj.Model(
        hj.marginalize(joint, np.zeros(18), hj.Blocks()),
        {"mu": 5.0, "sd": 1.0, "sigma": 1.0},
        {"sd": hj.positive, "sigma": hj.positive},
    )
    null = model.fit(y, fixed={"sd": 0})
    assert null.params["sd"] == 0
    assert null.status == "converged"
    assert null.loglik == pytest.approx(norm.logpdf(y, y.mean(), y.std()).sum())
    test = hj.compare(null, model.fit(y)).iloc[1]
    assert test.p_value == pytest.approx(chi2.sf(test.statistic, 1) / 2, rel=1e-6, abs=0)
    with pytest.raises(hj.InputError, match="boundary"):
        hj.score_test(null)
    with pytest.warns(hj.FitWarning, match="holds a positive parameter at zero"):
        model.fit(y, fixed={"sigma": 0})


GUMBEL = hj.Family(
    lambda y, mu, sigma: -(y - mu) / sigma - jnp.exp(-(y - mu) / sigma) - jnp.log(sigma),
    {"mu": "identity", "sigma": "log"},
    mean=lambda mu, sigma: mu + np.euler_gamma * sigma,
)

INFLATED = hj.Family(
    lambda y, rate, p: jnp.log((y == 0) * p + (1 - p) * stats.poisson.pmf(y, rate)),
    {"rate": "log", "p": "logit"},
    mean=lambda rate, p: (1 - p) * rate,
)


def test_a_family_states_its_mean():
    cats = hj.datasets.cats()
    fit = hj.fit("heart_wt ~ body_wt", cats, family=GUMBEL)
    table = fit.predict(interval="confidence")
    np.testing.assert_allclose(table["mean"], table.link + np.euler_gamma * fit.sigma)
    np.testing.assert_allclose(fit.residuals(), cats.heart_wt - table["mean"])
    slope = np.array([1, cats.body_wt[0], np.euler_gamma * fit.sigma])
    half = norm.ppf(0.975) * np.sqrt(slope @ fit.vcov @ slope)
    assert table.upper[0] - table["mean"][0] == pytest.approx(half)


def test_a_stated_mean_is_averaged_over_random_effects():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 8)
    y = rng.poisson(np.exp(1.5 + 0.5 * rng.normal(size=30)[g])) * (rng.random(240) > 0.3)
    fit = hj.fit("y ~ (1 | g)", {"y": y, "g": g}, family=INFLATED)
    kept, variance = 1 - fit.params["p"], fit.varcomp["g"].iloc[0, 0]
    own = fit.predict(interval="confidence")
    np.testing.assert_allclose(own["mean"], kept * np.exp(own.link))
    np.testing.assert_allclose(own.lower * own.upper, own["mean"] ** 2)
    marginal = fit.predict(random="marginal")["mean"]
    np.testing.assert_allclose(marginal, kept * np.exp(fit.coef.iloc[0] + variance / 2))
