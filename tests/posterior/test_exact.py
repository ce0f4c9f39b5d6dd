"""Posteriors of models with a closed-form likelihood, against conjugate results."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hetjax as hj
from hetjax.priors import Beta, Flat, Gamma, HalfT, InverseWishart, Normal, Wishart
from tests.latent.brute import indicators
from tests.posterior.common import CASES, assert_mean, assert_moments, assert_on_grid, leniently
from tests.support import MEAN, designs, frame

GROWTH = "distance ~ I(age - 11) + (1 + I(age - 11) | subject)"
GIRLS = hj.datasets.orthodont().query("sex == 'female'")
JEFFREYS = {"coef": Flat(), "sigma": Flat(on="log")}


def dental_priors(r):
    inverse = Wishart(r, np.diag([1, 10]) / (r - 3), on="precision")
    return {"coef": Normal(0, 1000), "sigma": Flat(on="log"), "varcomp.subject": inverse}


@pytest.fixture(scope="module")
def girls():
    return hj.fit(GROWTH, GIRLS)


@pytest.mark.parametrize("r", [4, 7, 28])
def test_the_dental_posteriors_match_the_reference(girls, r):
    found = girls.posterior(dental_priors(r), draws=2500).summary()
    paths = [*found.index[:2], *found.index[3:6], "sigma"]
    for path, truth in zip(
        paths, CASES[f"dental-girls-bayes-r{r}"]["recomputed"].values(), strict=True
    ):
        for ours, theirs in {
            "mean": "mean",
            "median": "median",
            "lower": "q025",
            "upper": "q975",
        }.items():
            assert abs(found.loc[path, ours] - truth[theirs]) < 4 * found.loc[path, f"{ours}_mcse"]


def gibbs(r, sweeps=12_000, seed=0):
    """The conjugate sampler, for a design that every subject shares."""
    rng = np.random.default_rng(seed)
    y = GIRLS.pivot(index="subject", columns="age", values="distance")
    X, y = np.column_stack([np.ones(4), y.columns - 11]), y.to_numpy()
    beta, tau, W, kept = np.zeros(2), 1.0, np.eye(2), []

    def normal(precision, linear):
        covariance = np.linalg.inv(precision)
        return (
            linear @ covariance + rng.normal(size=linear.shape) @ np.linalg.cholesky(covariance).T
        )

    for _ in range(sweeps + 200):
        own = normal(tau * X.T @ X + W, tau * y @ X + W @ beta)
        beta = normal(len(y) * W + np.eye(2) / 1e6, W @ own.sum(axis=0))
        tau = rng.gamma(y.size / 2, 2 / np.sum((y - own @ X.T) ** 2))
        scale = np.linalg.inv((r - 3) * np.diag([1, 0.1]) + (own - beta).T @ (own - beta))
        root = rng.normal(size=(r + len(y), 2)) @ np.linalg.cholesky(scale).T
        W = root.T @ root
        kept.append(np.hstack([beta, tau**-0.5, np.linalg.inv(W).ravel(), (own - beta).ravel()]))
    return np.array(kept[200:])


def test_nuts_agrees_with_the_conjugate_gibbs_sampler(girls):
    posterior, theirs = girls.posterior(dental_priors(7), draws=2500, seed=1), gibbs(7)
    draws = posterior.draws
    parts = draws["coef"], np.exp(draws["scale_coef"]), draws["varcomp"]["subject"]
    ours = np.dstack([a.reshape(4, 2500, -1) for a in (*parts, posterior.latent["subject"])])
    for power in (1, 2):
        batches = ((theirs - theirs.mean(axis=0)) ** power).reshape(40, 300, -1).mean(axis=1)
        assert_mean((ours - theirs.mean(axis=0)) ** power, batches.mean(axis=0), stats.sem(batches))
    assert_allclose(posterior.ranef()["subject"], ours[..., 7:].mean(axis=(0, 1)).reshape(-1, 2))
    assert list(posterior.ranef("sd")["subject"].index) == sorted(set(GIRLS.subject))


def test_the_posterior_is_the_same_after_reml_and_ml_and_for_either_wishart(girls):
    priors = dental_priors(7)
    reml = girls.posterior(priors).summary()
    priors["varcomp.subject"] = InverseWishart(7, np.diag([4, 0.4]))
    ml = hj.fit(GROWTH, GIRLS, method="ml").posterior(priors, seed=5).summary()
    assert (abs(ml["mean"] - reml["mean"]) < 4 * np.hypot(ml.mean_mcse, reml.mean_mcse)).all()


def test_two_binomials():
    def loglik(p, _):
        return jnp.array([30, 10]) * jnp.log(p["p"]) + jnp.array([5, 35]) * jnp.log1p(-p["p"])

    fit = hj.maximize(loglik, {"p": [0.5, 0.5]}, constraints={"p": hj.interval(0, 1)})
    posterior = fit.posterior({"p": Beta(1, 1)}, draws=5000).derive(
        odds=lambda d: d["p"][0] / (1 - d["p"][0]) * (1 - d["p"][1]) / d["p"][1],
        large=lambda d: d["odds"] > 10,
        risk=lambda d: np.divide(*d["p"]),
    )
    truth = CASES["two-binomials"]["recomputed"]
    for name, key in {"odds": "mean_or", "large": "prob_or_gt_10", "risk": "mean_rr"}.items():
        assert_mean(posterior.draws[name], truth[key])


def test_a_weighted_regression_has_its_t_posterior_and_predictions():
    data, new = frame(30), frame(4, seed=1)
    fit = hj.fit(MEAN, data, weights="w", offset="o")
    posterior, X = fit.posterior(JEFFREYS, draws=5000), designs(data)[0]
    unscaled = np.linalg.inv(X.T * data.w.to_numpy() @ X)
    assert_moments(
        posterior.draws["coef"], fit.coef.to_numpy(), np.diag(unscaled) * fit.sigma**2 * 27 / 25
    )
    assert_mean(np.exp(-2 * posterior.draws["scale_coef"]), fit.sigma**-2)

    X = designs(new)[0]
    mean, spread = X @ fit.coef + new.o.to_numpy(), np.diag(X @ unscaled @ X.T)
    for interval, extra in {"confidence": 0, "prediction": 1 / new.w.to_numpy()}.items():
        law = stats.t(27, mean, fit.sigma * np.sqrt(spread + extra))
        limits = posterior.predict(new, interval=interval, level=0.8)
        assert_allclose(law.cdf(limits[["lower", "upper"]].T).T, [[0.1, 0.9]] * 4, atol=0.012)
    assert_moments(posterior.simulate(new), mean, law.var())


def test_uncentred_columns_and_a_far_off_prior_do_no_harm():
    year = np.linspace(1990, 2020, 30)
    data = frame(30).assign(x=year, z=year**2, y=lambda d: 1e-6 * (d.y + (year - 2005) ** 2 / 50))
    fit = hj.fit(MEAN, data, weights="w", offset=np.zeros(30))
    assert_moments(
        fit.posterior(JEFFREYS).draws["coef"],
        fit.coef.to_numpy(),
        fit.coef_se.to_numpy() ** 2 * 27 / 25,
    )

    fit = hj.fit(MEAN, frame(30), weights="w", offset="o")
    tight = fit.posterior({"coef.x": Normal(-5, 1e-5)})
    assert_moments(tight.draws["coef"][..., 1], -5, 1e-10)


def test_the_weights_and_both_stages_of_t_errors():
    y = np.append(np.linspace(-1.5, 1.5, 14), 7.0)
    fit = hj.fit("y ~ 1", {"y": y}, family=hj.StudentT(4), fixed={"scale_coef": 0.0})
    posterior = fit.posterior({"coef": Flat()}, draws=5000)
    mixture = posterior.mixture()
    assert mixture.index[0] == 14
    assert_allclose(posterior.outlier_weights(), mixture.weight.sort_index())

    # The outlier's two stages by brute force: the uniform's density, times both priors.
    mu, lam = np.linspace(-2, 2, 81), np.geomspace(1e-2, 1e7, 1200)[:, None, None]
    v = np.geomspace(1e-7, 80, 2400)[:, None]
    density = (
        stats.invgamma(2, scale=2).pdf(lam) * stats.gamma(1.5, scale=2).pdf(v) * np.sqrt(lam * v)
    )
    density = density * (
        ((7 - mu) ** 2 < lam[..., None] * v[..., None])
        @ stats.t(4).pdf(y[:14, None] - mu).prod(axis=0)
    )
    truth = [np.sum(density * each) / density.sum() for each in (1 / lam, lam, v, lam * v)]
    assert_allclose(mixture.drop(columns="weight_mcse").loc[14], truth, rtol=0.005)


def test_nu_is_sampled_from_a_fit_at_the_normal_limit():
    y = stats.norm.ppf(np.linspace(0.05, 0.95, 25))
    fit = hj.fit("y ~ 1", {"y": y}, family="t", fixed={"coef": 0.0, "scale_coef": 0.0})
    assert fit.params["nu"] == np.inf
    posterior, nu = fit.posterior(), np.linspace(0.05, 300, 6000)
    assert repr(posterior.priors) == repr({"nu": Gamma(2, 0.1)})
    density = stats.t(nu).logpdf(y[:, None]).sum(axis=0) + stats.gamma(2, scale=10).logpdf(nu)
    assert_on_grid(posterior.draws["nu"], nu, density)


def test_separated_data_have_a_posterior_under_proper_priors():
    data = pd.DataFrame({"x": np.linspace(-1, 1, 12), "y": np.arange(12) > 5})
    with pytest.warns(hj.FitWarning):
        fit = hj.fit("y ~ 0 + x", data, family="binomial")
    slope = np.linspace(-10, 40, 2000)
    density = -np.logaddexp(0, -np.outer(abs(data.x), slope)).sum(axis=0) - slope**2 / 50
    assert_on_grid(fit.posterior({"x": Normal(0, 5)}).draws["coef"][..., 0], slope, density)


def test_a_floor_on_sigma_truncates_it():
    data = frame(30)
    fit = hj.fit("y ~ 0 + x", data, sigma_min=3.0, fixed={"coef": 2.0})
    sigma = np.linspace(3, 9, 6001)[1:] - 0.0005
    density = stats.norm(0, sigma).logpdf((data.y - 2 * data.x).to_numpy()[:, None]).sum(axis=0)
    draws = fit.posterior({"sigma": Flat()}, draws=10_000).draws["scale_coef"][..., 0]
    assert_on_grid(np.exp(draws), sigma, density)


def test_effects_are_composed_under_kinship_crossing_and_correlated_errors():
    rng = np.random.default_rng(3)
    data = frame(48).assign(a=np.repeat(np.arange(8), 6), t=np.tile(np.arange(6), 8))
    data = data.sample(frac=1, random_state=0)
    kinship = np.cov(rng.normal(size=(8, 30)))
    G = np.array([[1.0, 0.3], [0.3, 0.5]])
    fixed = {"scale_coef": [0.1, 0.2], "rho": 0.6, "varcomp": {"a": 0.8, "g": G}}
    fit = hj.fit(
        "y ~ z + (1 | a) + (x | g)",
        data,
        scale="~ x",
        known_cov={"a": kinship},
        correlation=hj.AR1("t", "a"),
        fixed=fixed,
    )
    posterior = fit.posterior({"coef": Normal(0, 2)})

    sigma = np.exp(0.1 + 0.2 * data.x.to_numpy())
    lag, same = (
        abs(np.subtract.outer(*[data.t.to_numpy()] * 2)),
        np.equal.outer(*[data.a.to_numpy()] * 2),
    )
    R = np.outer(sigma, sigma) * 0.6**lag * same
    W = np.column_stack([np.ones(48), data.z, indicators(data.a, 1), indicators(data.g, 1, data.x)])
    prior = np.zeros((16, 16))
    prior[:2, :2], prior[2:10, 2:10], prior[10:, 10:] = (
        4 * np.eye(2),
        0.8 * kinship,
        np.kron(np.eye(3), G),
    )
    covariance = np.linalg.inv(W.T @ np.linalg.solve(R, W) + np.linalg.inv(prior))
    mean = covariance @ W.T @ np.linalg.solve(R, data.y)
    parts = posterior.draws["coef"], posterior.latent["a"], posterior.latent["g"]
    assert_moments(np.dstack([a.reshape(4, 1000, -1) for a in parts]), mean, np.diag(covariance))
    assert_array_equal(posterior.draws["rho"], fit.params["rho"])

    # Replicates keep the errors' correlation, and under "marginal" share new effects.
    pair = np.flatnonzero((data.a == 2) & data.t.isin([1, 2]))
    fresh = prior.copy()
    fresh[:2, :2] = covariance[:2, :2]
    for random, centre, spread in [
        ("conditional", W @ mean, W @ covariance @ W.T + R),
        ("marginal", W[:, :2] @ mean[:2], W @ fresh @ W.T + R),
    ]:
        gaps = (posterior.simulate(random=random) - centre)[..., pair]
        assert_mean(gaps, 0)
        assert_mean(gaps[..., None] * gaps[..., None, :], spread[np.ix_(pair, pair)])
    assert_allclose(
        posterior.predict()["mean"], W @ np.hstack([a.mean((0, 1)).ravel() for a in parts])
    )


def test_a_variance_is_sampled_from_a_singular_fit():
    data = pd.DataFrame({"g": np.repeat(np.arange(6), 4), "y": np.tile([-1.5, -0.5, 0.5, 1.5], 6)})
    fit = hj.fit("y ~ 1 + (1 | g)", data, fixed={"coef": 0.0, "scale_coef": 0.0})
    assert fit.singular
    sd = np.linspace(0, 6, 6001)[1:] - 0.0005
    density = -3 * np.log(0.25 + sd**2) + stats.t(3).logpdf(sd)
    draws = leniently(fit, {"sd": HalfT(3, 1)}, draws=2500).draws["varcomp"]["g"]
    assert_on_grid(np.sqrt(draws[..., 0, 0]), sd, density)
