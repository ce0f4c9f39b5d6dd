"""Posteriors whose latent values are sampled, against quadrature and reference values."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats as laws
from numpy.testing import assert_allclose
from scipy import special, stats

import hetjax as hj
from hetjax.priors import Beta, Gamma, HalfT, InverseGamma, Normal
from tests.latent.brute import grid_filter, returns
from tests.posterior.common import (
    CASES,
    SALAMANDER,
    VAGUE,
    assert_mean,
    assert_moments,
    assert_on_grid,
    leniently,
)
from tests.support import load

CODES = np.repeat(np.arange(10), 3)
U = np.linspace(-25, 25, 2501)


def binary(seed=2):
    rng = np.random.default_rng(seed)
    return rng.binomial(1, special.expit(0.5 + 1.5 * rng.normal(size=10)[CODES]))


def level_likelihoods(y, b):
    """On the grid U, for each level, with a first axis for each intercept."""
    eta, successes = np.add.outer(b, U)[:, None], np.bincount(CODES, y)[:, None]
    return np.exp(successes * eta - 3 * np.logaddexp(0, eta))


@pytest.mark.parametrize("nu", [np.inf, 3])
def test_a_binary_mixed_model_matches_quadrature(nu):
    """With three rows a level, Laplace's approximation would be far off."""
    y = binary()
    effects = "normal" if nu == np.inf else hj.StudentT(nu)
    fit = hj.fit("y ~ 1 + (1 | g)", {"y": y, "g": CODES}, family="binomial", effects=effects)
    priors = {"coef": Normal(0, 1), "sd": Gamma(4, 3)}
    posterior = fit.posterior(priors, draws=4000)

    b, sd = np.linspace(-4, 4, 65), np.linspace(0.05, 6, 120)
    law = stats.t(min(nu, 1e9), scale=sd[:, None]).pdf(U)
    rows = level_likelihoods(y, b)
    levels = rows @ law.T + rows[..., [0, -1]].sum(-1)[..., None] * (1 - law.sum(1) * 0.02) / 0.04
    density = (
        np.log(levels).sum(axis=1) - b[:, None] ** 2 / 2 + stats.gamma(4, scale=1 / 3).logpdf(sd)
    )
    assert_on_grid(posterior.draws["coef"][..., 0], b[:, None], density)
    assert_on_grid(np.sqrt(posterior.draws["varcomp"]["g"][..., 0, 0]), sd, density)

    weights = np.exp(density - density.max()) / np.exp(density - density.max()).sum()

    def expected(values):
        return np.einsum("bs,bls->l", weights, rows @ (law * values).T / levels)

    mixed = np.flatnonzero(np.bincount(CODES, y) % 3)
    assert_mean(posterior.latent["g"][..., mixed, 0], expected(U)[mixed])
    if nu < np.inf:
        table = posterior.mixture("g").sort_index()
        truth = expected((nu + 1) / (nu + (U / sd[:, None]) ** 2))
        assert (abs(table.weight - truth) < 4 * table.weight_mcse).all()
        assert_allclose(posterior.outlier_weights("g"), table.weight)

    # A new level's probability: in the population, and as that of its responses.
    share = special.expit(np.add.outer(b, U)) @ law.T * 0.02 + (1 - law.sum(1) * 0.02) / 2
    population = posterior.predict({"g": [0]}, "marginal", "confidence", level=0.8).iloc[0]
    assert population["mean"] == pytest.approx(np.sum(weights * share), abs=0.004)
    inside = (share > population.lower) & (share < population.upper)
    assert weights[inside].sum() == pytest.approx(0.8, abs=0.02)
    with pytest.warns(hj.FitWarning, match="has not seen"):
        assert_mean(posterior.simulate({"g": [99]}), np.sum(weights * share))


def test_informative_levels_mix_as_well_as_uninformative_ones():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(80), 2)
    y = rng.poisson(np.exp(8 + rng.normal(size=80)[g]))
    fit = hj.fit("y ~ 1 + (1 | g)", {"y": y, "g": g}, family="poisson")
    posterior = fit.posterior({"coef": hj.priors.Flat(), "sd": hj.priors.Flat()})
    logs = np.log(np.bincount(g, y) / 2)
    assert_moments(posterior.draws["coef"][..., 0], logs.mean(), logs.var(ddof=1) / 80 * 79 / 76)
    assert posterior.summary().ess_bulk.min() > 2000


def test_effects_in_the_location_and_the_scale():
    rng = np.random.default_rng(1)
    g, G = np.repeat(np.arange(3), 6), np.diag([1.0, 0.25])
    y = rng.normal(size=3)[g] + np.array([0.5, 1, 2])[g] * rng.normal(size=18)
    fit = hj.fit(
        "y ~ 1 + (1 | g)",
        {"y": y, "g": g},
        scale="~ 1 + (1 | g)",
        method="ml",
        fixed={"coef": 0.0, "scale_coef": 0.0, "varcomp.g": G},
    )
    latent = fit.posterior(draws=2500).latent["g"]
    a, s = np.meshgrid(np.linspace(-6, 6, 401), np.linspace(-3, 3, 301))
    for level in range(3):
        rows = stats.norm(a, np.exp(s)).logpdf(y[g == level, None, None]).sum(axis=0)
        density = rows - a**2 / 2 - s**2 / 0.5
        assert_on_grid(latent[..., level, 0], a, density)
        assert_on_grid(latent[..., level, 1], s, density)


def test_sampled_effects_agree_with_composed_ones():
    """A t with a huge nu is the normal, but takes the route of any other family."""
    data = hj.datasets.sleepstudy().query("days % 3 == 0")
    formula = "reaction ~ days + (days | subject)"
    exact = hj.fit(formula, data).posterior(target_accept=0.9)
    sampled = leniently(
        hj.fit(formula, data, family=hj.StudentT(1e9), integrate="laplace"), exact.priors
    )
    both = []
    for each in (exact, sampled):
        both.append(each.derive(u=each.latent["subject"][:, :, :3]).summary())
    gap = both[0]["mean"] - both[1]["mean"]
    assert (abs(gap) < 4 * np.hypot(*(table.mean_mcse for table in both))).all()


def test_a_users_latent_values_are_sampled_and_not_approximated():
    successes = np.bincount(CODES, binary())

    def joint(p, u, y):
        return y * u["e"] - 3 * jnp.logaddexp(0, u["e"]) + laws.norm.logpdf(u["e"], 0, p["sd"])

    loglik = hj.marginalize(joint, {"e": np.zeros(10)}, hj.Blocks())
    fit = hj.maximize(loglik, {"sd": 1.0}, successes, constraints={"sd": hj.positive})
    posterior, sd = fit.posterior({"sd": Gamma(4, 2)}, draws=2500), np.linspace(0.05, 8, 160)
    levels = level_likelihoods(binary(), np.zeros(1))[0] @ stats.norm(0, sd[:, None]).pdf(U).T
    density = np.log(levels).sum(axis=0) + stats.gamma(4, scale=0.5).logpdf(sd)
    assert_on_grid(posterior.draws["sd"], sd, density)
    assert posterior.latent["u"]["e"].shape == (4, 2500, 10)


@pytest.mark.parametrize("nu", [np.inf, 4])
def test_volatility_matches_an_exact_filter(nu):
    y = returns(150, seed=1, nu=4, phi=0.9, sigma=0.4)[0]
    y[[0, 70]] = np.nan
    family = "normal" if nu == np.inf else hj.StudentT(nu)
    posterior = hj.volatility(y, family, fixed={"phi": 0.9, "beta": 1}).posterior(
        {"sigma": Gamma(6, 15)}, draws=1500
    )
    sigma = np.linspace(0.04, 1.2, 30)
    filters = [grid_filter(y, 0.9, s, 1.0, nu) for s in sigma]
    density = np.array([f[0] for f in filters]) + stats.gamma(6, scale=1 / 15).logpdf(sigma)
    assert_on_grid(posterior.draws["sigma"], sigma, density)

    weights = special.softmax(density)

    def expected(function):
        return sum(
            w * np.sum(p * function(h, s), axis=1)
            for w, s, (_, h, p) in zip(weights, sigma, filters, strict=True)
        )

    days = [0, 30, 70, 149]
    assert_mean(posterior.latent["h"][..., days], expected(lambda h, _: h)[days])
    smooth = posterior.smooth()
    assert_allclose(smooth.rms_volatility**2, expected(lambda h, _: np.exp(h)), rtol=0.07)
    tomorrow = posterior.forecast(2, level=0.8).iloc[0]
    assert tomorrow.h == pytest.approx(0.9 * expected(lambda h, _: h)[-1], abs=0.04)
    nodes = stats.norm.ppf((np.arange(200) + 0.5) / 200)[:, None]

    def within(h, s):
        return np.mean(
            2 * stats.t(min(nu, 1e9)).cdf(tomorrow.return_upper / np.exp((0.9 * h + s * nodes) / 2))
            - 1,
            axis=0,
        )

    assert expected(within)[-1] == pytest.approx(0.8, abs=0.02)
    for random in ("conditional", "marginal"):
        drawn = posterior.simulate(random)
        assert drawn.shape == (4, 1500, 150)
        assert (np.isnan(drawn) == np.isnan(y)).all()
    if nu < np.inf:
        truth = expected(lambda h, _: (nu + 1) / (nu + y[:, None] ** 2 * np.exp(-h)))
        assert_allclose(posterior.outlier_weights(), truth, atol=0.02)
        assert posterior.mixture().index[0] == np.nanargmin(truth)
        assert len(posterior.mixture()) == 148


@pytest.mark.parametrize("kind", ["normal", "t-bounded"])
@pytest.mark.parametrize("experiment", [1, 2, 3])
def test_the_salamander_posteriors_match_the_reference(experiment, kind):
    truth = CASES[f"salamander-exp{experiment}-bayes-{kind}"]["recomputed"]
    data = load("salamander.csv").query(f"experiment == {experiment}")
    data = data.assign(female=data.female_no, male=data.male_no)
    priors, options = {"coef": Normal(0, 1000), "varcomp": VAGUE}, {}
    if kind != "normal":
        priors["effects_nu"] = Gamma(0.001, 0.001, lower=2, upper=50)
        options = {"effects": "t", "integrate": hj.Importance(20)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hetjax.api.fits.base.warn", lambda _: None)  # the fit is only a start
        fit = hj.fit(SALAMANDER, data, family="binomial", **options)
    posterior = leniently(fit, priors, draws=2500, target_accept=0.9)
    found = posterior.summary(["coef", "sd", *["effects_nu"] * bool(options)])
    assert (abs(found["mean"] - truth["mean"]) < 4 * np.hypot(found.mean_mcse, truth["mcse"])).all()
    assert (abs(found.sd - truth["sd"]) < 4 * np.hypot(found.sd_mcse, truth["mcse"])).all()
    for sex in ("female", "male") if options else ():
        table = posterior.mixture(sex).sort_index()
        assert (
            abs(table.weight - truth[f"weight_{sex}"]) < 4 * np.sqrt(2) * table.weight_mcse
        ).all()


@pytest.mark.parametrize("name", ["normal", "df1", "df3", "df5", "df10", "df15", "df20"])
def test_the_volatility_posteriors_match_the_reference(name):
    truth, y = (
        CASES[f"sv-bayes-{name}"]["recomputed"],
        load("usd_gbp_1981.csv").set_index("t").y[1:],
    )
    family = "normal" if name == "normal" else hj.StudentT(float(name[2:]))
    priors = {"phi": Beta(20, 1), "sigma": InverseGamma(0.001, 0.001, on="variance")}
    posterior = leniently(
        hj.volatility(y, family, fixed={"beta": 1}), priors, draws=500, chains=2, warmup=200
    )
    found = posterior.summary()
    for path in ("phi", "sigma"):
        for ours, theirs in {"mean": "mean", "sd": "sd"}.items():
            rounding = 5e-5 * (path == "phi" and ours == "mean")
            assert (
                abs(found.loc[path, ours] - truth[path][theirs])
                < 4 * found.loc[path, f"{ours}_mcse"] + rounding
            )
    if "mean_exp_h" in truth:
        days = np.array(truth["mean_exp_h"]["t"]) - 1
        assert_mean(np.exp(posterior.latent["h"][..., days]), truth["mean_exp_h"]["value"])
    if "lowest_weights" in truth:
        table = posterior.mixture()
        assert list(table.index[:2]) == truth["lowest_weight_days"][:2]
        own = table.loc[truth["lowest_weight_days"]]
        assert (abs(own.weight - truth["lowest_weights"]) < 4 * own.weight_mcse).all()
        assert np.isinf(table.first_stage).all()


def counts(levels):
    rng = np.random.default_rng(4)
    g = np.repeat(np.arange(levels), 4)
    return pd.DataFrame({"y": rng.poisson(np.exp(1 + 0.8 * rng.normal(size=levels)[g])), "g": g})


def test_yams_estimator_reaches_the_maximum_of_a_small_model():
    data = counts(5)
    exact = hj.fit("y ~ 1 + (1 | g)", data, family="poisson", integrate=hj.Quadrature(25))
    near = {
        "coef": Normal(exact.coef.iloc[0] + 0.05, 0.08),
        "sd": Normal(np.log(exact.varcomp["g"].iloc[0, 0]) / 2 - 0.05, 0.08, on="log"),
    }
    found = exact.posterior(near, draws=40_000).maximum_likelihood()
    assert found.converged
    assert found.effective_size > 5000
    truth = exact.table(["coef", "varcomp"])
    assert (abs(found.table().estimate - truth.estimate) < 0.1 * truth.se).all()
    assert_allclose(found.table().se, truth.se, rtol=0.15)
    assert "effective" in repr(found)


def test_yams_estimator_for_a_linear_model_and_for_volatility():
    data = counts(5).assign(y=lambda d: np.sqrt(d.y))
    exact = hj.fit("y ~ 1 + (1 | g)", data, method="ml", fixed={"coef": 1.5, "scale_coef": -0.5})
    series = hj.volatility(returns(12, phi=0.5, sigma=1.5)[0], fixed={"phi": 0.5, "beta": 1.0})
    sigma = np.linspace(0.3, 4, 371)
    best = sigma[np.argmax([grid_filter(series.model.data["y"], 0.5, s, 1.0)[0] for s in sigma])]
    for fit, name, truth in [
        (exact, "varcomp.g.Intercept", exact.varcomp["g"].iloc[0, 0]),
        (series, "sigma", best),
    ]:
        near = {name: Normal(np.log(truth) - 0.03, 0.07, on="log")}
        found = fit.posterior(near, draws=10_000).maximum_likelihood().table().loc[name]
        assert abs(found.estimate - truth) < 0.1 * found.se


def test_yams_estimator_says_when_it_rests_on_few_draws():
    fit = hj.fit("y ~ 1 + (1 | g)", counts(400), family="poisson")
    posterior = leniently(fit, {"sd": HalfT(3, 1)}, draws=500, warmup=100)
    with pytest.warns(hj.FitWarning, match=r"effective draws.*hj\.Importance"):
        assert posterior.maximum_likelihood().effective_size < 100
