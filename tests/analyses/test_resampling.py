"""Bootstraps and permutation tests, against refits of resampled frames, SciPy and closed forms."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from tests.engine.test_replaced_data import frame

DATA = frame(0).query("t < 4 + g % 5").assign(part=lambda d: d.t % 2, arm=lambda d: d.g % 2)
SKEWED = np.random.default_rng(3).lognormal(size=40)


@pytest.mark.parametrize(
    ("formula", "options", "cluster"),
    [
        ("y ~ x", {"scale": "~ x", "weights": "w"}, None),
        ("k ~ x", {"family": "poisson"}, "g"),
        ("y ~ x + (1 | g/part)", {}, None),
        ("y ~ x + (1 | t)", {"correlation": hj.AR1("t", by="g")}, "g"),
        ("k ~ x + (1 | g)", {"family": "binomial", "trials": "n"}, None),
    ],
    ids=["cases", "clusters", "nested", "crossed-series", "binomial"],
)
def test_each_replicate_is_the_fit_to_a_resampled_frame(formula, options, cluster):
    fit = hj.fit(formula, DATA, **options)
    batch = fit.bootstrap(3, seed=5, resample="case", cluster=cluster)
    units = DATA.g.to_numpy() if "g" in formula else np.arange(len(DATA))
    units = units if cluster is None else pd.factorize(DATA.g)[0]
    for at in range(3):
        drawn = np.random.default_rng([5, at]).integers(units.max() + 1, size=units.max() + 1)
        again = pd.concat(DATA[units == unit].assign(g=new) for new, unit in enumerate(drawn))
        wanted = hj.fit(formula, again, **options)
        assert batch.loglik[at] == pytest.approx(wanted.loglik, abs=1e-6)
        assert_allclose(batch.table().loc[at], wanted.table(), 1e-4, 1e-9)


@pytest.mark.parametrize("custom", [False, True])
def test_bca_limits_of_a_mean_are_scipys(custom):
    fit = hj.fit("y ~ 1", {"y": SKEWED})
    fit = hj.maximize(lambda p, y: -((y - p["mu"]) ** 2), {"mu": 0.0}, SKEWED) if custom else fit
    found = fit.confint("mu" if custom else "coef", method="bca", resample="case", replicates=3999)
    draws = fit.bootstrap(3999, resample="case").params["mu" if custom else "coef"].ravel()
    same = stats.bootstrap((SKEWED,), np.mean, n_resamples=9, method="basic")
    same.bootstrap_distribution = draws
    wanted = stats.bootstrap((SKEWED,), np.mean, n_resamples=0, bootstrap_result=same)
    ranks = np.searchsorted(np.sort(draws), [found.iloc[0], wanted.confidence_interval])
    assert_allclose(*ranks, atol=2)  # SciPy interpolates between draws, and counts from zero
    assert found["upper"].item() > np.quantile(draws, 0.985)


def test_parametric_bca_limits_of_sigma_are_nearly_exact():
    fit = hj.fit("y ~ 1", {"y": SKEWED[:20]})
    exact = fit.sigma * np.sqrt(19 / stats.chi2.ppf([0.95, 0.05], 19))
    options = {"level": 0.9, "replicates": 40_000}
    assert_allclose(fit.confint("sigma", method="bca", **options).iloc[0], exact, 0.015)
    assert fit.confint("sigma", method="bootstrap", **options)["upper"].item() < 0.95 * exact[1]


@pytest.mark.parametrize("cluster", [None, "g", "h"])
def test_the_wild_bootstrap_of_least_squares_has_the_sandwich_variance(cluster):
    fit = hj.fit("y ~ x", DATA)
    X, residuals, rows = fit.model.data["X"], fit.residuals().to_numpy(), len(DATA)
    labels = DATA[cluster].to_numpy() if cluster else np.arange(rows)
    scores = pd.DataFrame(X * residuals[:, None]).groupby(labels).sum() @ np.linalg.inv(X.T @ X)
    variance = (scores**2).sum() * len(scores) / (len(scores) - 1) * (rows - 1) / (rows - 2)
    draws = fit.bootstrap(8000, resample="wild", cluster=cluster).params["coef"]
    assert_allclose(draws.var(axis=0), variance, 0.05)
    assert fit.confint(method="bca", resample="wild", cluster=cluster).shape == (2, 2)


def test_a_permutation_test_of_clusters_has_the_exact_p_value():
    rng, cluster = np.random.default_rng(2), np.repeat(range(8), 4)
    data = pd.DataFrame({"g": cluster, "arm": np.where(cluster < 4, "a", "b")})
    data["y"] = (cluster >= 4) + rng.normal(size=8)[cluster] + rng.normal(size=32) / 3
    means = data.groupby("g").y.mean().to_numpy()
    gaps = [abs(means[list(a)].mean() - means.mean()) for a in itertools.combinations(range(8), 4)]
    exact = np.mean(np.array(gaps) >= gaps[0] - 1e-12)
    for test in (
        hj.fit("y ~ arm + (1 | g)", data).permutation_test("arm", 4000),
        hj.fit("y ~ arm", data).permutation_test("arm", 4000, cluster="g"),
    ):
        assert abs(test["p_value"] - exact) < 3 * test["mc_se"] < 0.03


def test_a_shuffle_moves_every_term_of_the_column_and_stays_within_groups(monkeypatch):
    from hetjax.api.fits import permutation

    seen, of = [], permutation.BatchFits.of
    monkeypatch.setattr(permutation.BatchFits, "of", lambda *a: seen.append(of(*a)) or seen[0])
    formula, options = "y ~ x * part + (1 | g)", {"scale": "~ part"}
    assert hj.fit(formula, DATA, **options).permutation_test("part", 5)["df"] == 2
    data = DATA.assign(part=seen[0].responses(np.array([4]))["X"][0, :, 2])
    assert (data.part != DATA.part).any()
    assert (data.groupby("g").part.sum() == DATA.groupby("g").part.sum()).all()
    assert seen[0].optimum.loglik[4] == pytest.approx(hj.fit(formula, data, **options).loglik)


def test_what_cannot_be_resampled_says_why():
    crossed, counts = (
        hj.fit("y ~ x + (1 | g) + (1 | t)", DATA),
        hj.fit("k ~ x", DATA, family="poisson"),
    )
    whole = hj.maximize(lambda p, y: -jax.numpy.sum((y - p["mu"]) ** 2), {"mu": 0.0}, SKEWED)
    for call, message in [
        (lambda: crossed.bootstrap(resample="case"), "independent groups"),
        (lambda: crossed.bootstrap(cluster="g"), "takes no cluster"),
        (lambda: crossed.confint("sd", method="bca", resample="wild", cluster="g"), "'coef' only"),
        (lambda: crossed.confint(resample="case"), "resample applies"),
        (lambda: crossed.permutation_test("g"), "No fixed term reads"),
        (lambda: crossed.permutation_test("x", cluster="g"), "constant within"),
        (lambda: counts.bootstrap(resample="wild"), "normal or t"),
        (lambda: counts.bootstrap(resample="cluster"), "needs `cluster`"),
        (lambda: whole.bootstrap(resample="case"), "one term per"),
    ]:
        with pytest.raises(hj.InputError, match=message):
            call()
