import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hetjax as hj
from tests.support import MEAN, SCALE, designs, frame

CUTOFF = stats.chi2.ppf(0.9, 1)


@pytest.mark.parametrize(("method", "df"), [("ml", 80), ("reml", 77)])
def test_profile_intervals_of_a_linear_model_have_closed_forms(method, df):
    data = frame()
    fit, X = hj.fit(MEAN, data, method=method), designs(data)[0]
    limits = fit.confint(method="profile", level=0.9)
    beta, rss = np.linalg.lstsq(X, data.y)[:2]
    half = np.sqrt(rss * np.expm1(CUTOFF / df) * np.diag(np.linalg.inv(X.T @ X)))
    assert_allclose(limits[:3].T, [beta - half, beta + half], rtol=1e-6)
    moves = [
        optimize.brentq(lambda s: df * (2 * s + np.expm1(-2 * s)) - CUTOFF, 0, far)
        for far in (-1, 1)
    ]
    assert_allclose(limits.loc["scale_coef.Intercept"], np.log(fit.sigma) + moves, atol=1e-7)


def test_the_default_profile_spans_the_interval_and_equals_held_fits():
    data = frame(nu=4)
    fit = hj.fit(MEAN, data, scale=SCALE, family="t")
    for name in ("nu", "scale_coef.x"):
        profile, limits = fit.profile(name), fit.confint(name, method="profile").iloc[0]
        assert list(profile) == ["value", "loglik", "statistic", "status"]
        assert profile.value.is_monotonic_increasing
        assert profile.value.min() < limits.lower < limits.upper <= profile.value.max()
        assert profile.statistic.min() == pytest.approx(0, abs=1e-9)
        held = hj.fit(MEAN, data, scale=SCALE, family="t", fixed={name: profile.value[3]})
        assert profile.loglik[3] == pytest.approx(held.loglik, abs=1e-8)
    gaussian = hj.fit(MEAN, data, scale=SCALE, method="ml")
    assert fit.profile("nu", [np.inf]).loglik[0] == pytest.approx(gaussian.loglik, abs=1e-9)
    lower, upper = fit.confint("nu").iloc[0]
    assert lower > 0
    assert lower * upper == pytest.approx(fit.params["nu"] ** 2)


def test_a_profile_that_runs_into_a_pole_says_so():
    fit = hj.fit(
        "stack_loss ~ air_flow + water_temp + acid_conc", hj.datasets.stackloss(), family="t"
    )
    with pytest.warns(hj.FitWarning) as caught:
        limits = fit.confint("nu", method="profile").iloc[0]
    assert "has no maximum beyond" in str(caught[-1].message)
    assert np.isnan(limits.lower)
    assert limits.upper > fit.params["nu"]
    assert fit.profile("nu", [0.1]).status[0] == "unbounded"


def test_bootstrap_percentiles_match_the_exact_sampling_law():
    fit = hj.fit(MEAN, frame())
    limits = fit.confint(method="bootstrap", replicates=20_000, level=0.9)
    standardised = (limits[:3].values - fit.coef.values[:, None]) / fit.coef_se.values[:, None]
    assert_allclose(standardised, [stats.norm.ppf([0.05, 0.95])] * 3, atol=0.05)
    exact = np.log(fit.sigma) + np.log(stats.chi2.ppf([0.05, 0.95], 77) / 77) / 2
    assert_allclose(limits.iloc[3], exact, atol=0.005)

    few = fit.confint("coef.x", method="bootstrap", replicates=39, seed=4)
    slopes = fit.refit(fit.simulate(39, seed=4)).params["coef"][:, 1]
    assert_allclose(few.iloc[0], [slopes.min(), slopes.max()])


def test_the_bootstrap_keeps_infinite_nu_and_counts_failures():
    fit = hj.fit(MEAN, frame(14, seed=2, nu=4), scale=SCALE, family="t")
    with pytest.warns(hj.FitWarning, match=r"\d+ of 200 bootstrap fits failed.*unbounded"):
        limits = fit.confint("nu", method="bootstrap", replicates=200)
    assert limits.upper.item() == np.inf
    assert limits.lower.item() > 0


def test_bad_requests():
    fit = hj.fit(MEAN, frame(), fixed={"z": -1})
    for call, message in [
        (lambda: fit.confint(level=95), "between 0 and 1"),
        (lambda: fit.confint(method="boot"), "'bootstrap'"),
        (lambda: fit.confint(method="profile", information="sandwich"), "wald"),
        (lambda: fit.profile("z"), "is fixed"),
        (lambda: fit.profile("coef"), "several numbers"),
        (lambda: fit.simulate(0), "at least 1"),
    ]:
        with pytest.raises(hj.InputError, match=message):
            call()
    assert "coef.z" not in fit.confint().index
