"""Stochastic volatility against an exact filter on a grid."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from tests.latent.brute import grid_filter, returns
from tests.support import differences

DAYS = pd.date_range("2020-01-01", periods=1000)


@pytest.fixture(scope="module", params=["normal", "t"])
def case(request):
    y = returns(1000, nu=6 if request.param == "t" else None)[0]
    y[[0, 400, 401, 402, 999]] = np.nan
    fit = hj.volatility(pd.Series(y, DAYS), request.param)
    return y, fit, grid_filter(y, **fit.params)


def test_the_fit_is_close_to_exact_maximum_likelihood(case):
    y, fit, (loglik, _, _) = case
    names, se = list(fit.params), np.array(list(fit.se.values()))
    x = np.array(list(fit.params.values()))

    def slope(t):
        return differences(
            lambda t: grid_filter(y, **dict(zip(names, x + se * t, strict=True)))[0], t, 0.01
        )

    covariance = np.linalg.inv(-differences(slope, 0 * x, 0.01))
    assert slope(0 * x) @ covariance @ slope(0 * x) / 2 < 0.02  # what exact ML would gain
    assert_allclose(np.diag(covariance) ** 0.5, 1, atol=0.05)
    assert (fit.status, fit.nobs) == ("converged", 995)
    assert fit.loglik == pytest.approx(loglik, abs=0.5)


def test_sampling_recovers_the_exact_likelihood_of_a_short_series():
    y = returns(200, sigma=0.4)[0]
    fit = hj.volatility(y)
    check, error = fit.check_laplace(32768), fit.loglik - grid_filter(y, **fit.params)[0]
    assert abs(check.error - error) < 3 * check.mc_error < abs(error)


def test_smoothing(case):
    y, fit, (_, h, posterior) = case
    table, beta, nu = fit.smooth(0.9), fit.params["beta"], fit.params.get("nu", 1e12)
    assert table.index.equals(DAYS)
    assert_allclose(table.h, posterior @ h, atol=0.01)
    assert_allclose(table.h_sd**2, posterior @ h**2 - (posterior @ h) ** 2, rtol=0.05)
    assert_allclose(table.rms_volatility, beta * np.sqrt(posterior @ np.exp(h)), rtol=0.01)
    scales = beta * np.exp(h / 2)
    inside = (table.lower.to_numpy()[:, None] < scales) & (scales < table.upper.to_numpy()[:, None])
    assert np.sum(posterior * inside) / 1000 == pytest.approx(0.9, abs=0.01)
    weights = np.sum(posterior * (nu + 1) / (nu + (y[:, None] / scales) ** 2), axis=1)
    assert_allclose(fit.outlier_weights(), weights, rtol=0.02)
    assert_allclose(fit.residuals(), y / table.volatility)


def test_forecasts(case):
    y, fit, _ = case
    _, h, posterior = grid_filter(np.append(y, np.full(20, np.nan)), **fit.params)
    table, ahead = fit.forecast(20, 0.99), posterior[-20:]
    assert_allclose(table.h, ahead @ h, atol=0.01)
    assert_allclose(table.h_sd**2, ahead @ h**2 - (ahead @ h) ** 2, rtol=0.05)
    scaled = table.return_upper.to_numpy()[:, None] / (fit.params["beta"] * np.exp(h / 2))
    beyond = np.sum(ahead * stats.t.sf(scaled, fit.params.get("nu", 1e12)), axis=1)
    assert_allclose(beyond, 0.005, rtol=0.1)


def test_units_do_not_matter(case):
    y, fit, _ = case
    small = fit.model.fit(y * 1e-6)
    assert small.loglik == pytest.approx(fit.loglik + 995 * np.log(1e6), abs=1e-7)
    assert small.params["phi"] == pytest.approx(fit.params["phi"], abs=1e-7)


def test_comparing_nu(case):
    y, fit, _ = case
    table = fit.compare_nu([4, np.inf])
    assert table.loglik[4] == pytest.approx(hj.volatility(y, hj.StudentT(4)).loglik, abs=1e-8)
    assert table.loglik[np.inf] == pytest.approx(hj.volatility(y).loglik, abs=1e-8)
    assert list(table.status) == ["converged"] * 2


def test_normal_against_t_is_tested_on_the_boundary():
    y = returns(1000, nu=6)[0]
    plain, heavy = hj.volatility(y), hj.volatility(y, "t")
    expected = stats.chi2.sf(2 * (heavy.loglik - plain.loglik), 1) / 2
    assert hj.compare(plain, heavy).p_value[1] == pytest.approx(expected)


def test_draws_follow_the_model_and_refit_as_they_would_alone():
    fit = hj.volatility(np.append(returns(999)[0], np.nan))
    Y, p = fit.simulate(300), fit.params
    assert np.isnan(Y).sum(axis=0).tolist() == [0] * 999 + [300]
    logs, variance = np.log(Y[:, :-1] ** 2), p["sigma"] ** 2 / (1 - p["phi"] ** 2)
    assert logs.mean() == pytest.approx(2 * np.log(p["beta"]) - 1.2704, abs=0.03)
    lagged = np.cov(logs[:, 5:].ravel(), logs[:, :-5].ravel())[0, 1]
    assert lagged == pytest.approx(variance * p["phi"] ** 5, abs=0.04)
    assert fit.refit(Y[:3]).loglik[2] == pytest.approx(fit.model.fit(Y[2]).loglik, abs=1e-8)


def test_constant_volatility_is_reported():
    y = np.random.default_rng(0).uniform(-1, 1, 1000)
    fit = hj.volatility(y)
    assert fit.status == "boundary"
    assert "constant" in str(fit)
    assert fit.confint("sigma", method="profile").lower.item() == 0
    assert fit.loglik == pytest.approx(
        stats.norm.logpdf(y, 0, np.mean(y**2) ** 0.5).sum(), abs=1e-6
    )


def test_rounding_does_not_choose_the_peak_under_vmap(x64):
    Y = np.random.default_rng(0).normal(size=(60, 100))
    model = hj.volatility(Y[0]).model
    jittered = Y * (1 + 1e-13 * np.random.default_rng(1).normal(size=Y.shape))
    mapped = jax.jit(jax.vmap(lambda y: model.estimate({"y": y}).loglik))(jittered)
    assert_allclose(mapped, [hj.volatility(y).loglik for y in Y], rtol=0, atol=1e-4)


def test_a_peak_where_odd_and_even_days_differ_is_found():
    y = np.random.default_rng(0).uniform(-1, 1, 400) * np.tile([1, 1.3], 200)
    fit = hj.volatility(y)
    assert fit.status == "boundary"
    assert fit.params["phi"] == pytest.approx(-1, abs=1e-4)
    assert fit.loglik > stats.norm.logpdf(y, 0, np.mean(y**2) ** 0.5).sum() + 1


def test_exact_zeros_draw_a_warning():
    y = returns(1000)[0]
    y[[3, 50]] = 0
    with pytest.warns(hj.FitWarning, match="exactly zero in rows 3, 50"):
        assert hj.volatility(y).converged


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.ones(5), {}, "at least 10"),
        (np.full(50, np.nan), {}, "at least 10"),
        (np.append(np.ones(20), np.inf), {}, "'returns' is not finite"),
        (np.ones((20, 2)), {}, "returns"),
        (["a"] * 20, {}, "'returns' must be numeric"),
        (np.ones(20), {"family": "poisson"}, "errors must be"),
        (np.resize([1.0, -1.0], 20), {"fixed": {"phi": 1.0}}, "phi"),
    ],
)
def test_mistakes_are_named(y, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.volatility(y, **options)


def test_the_highest_peak_is_kept_when_returns_hardly_cluster():
    for seed in range(8, 16):
        y = returns(1000, seed, sigma=0.06)[0]
        persistent = hj.volatility(y, start={"phi": 0.95, "sigma": 0.06})
        assert hj.volatility(y).loglik > persistent.loglik - 1e-6


def test_prices_and_dates_out_of_order_draw_warnings():
    y = pd.Series(hj.datasets.eustocks().iloc[:1001].select_dtypes("number").iloc[:, -1])
    changes = pd.Series(np.diff(np.log(y)) - 1e-4, DAYS)
    with pytest.warns(hj.FitWarning, match="sort_index"):
        hj.volatility(changes[::-1])
    with pytest.warns(hj.FitWarning, match="prices"):
        hj.volatility(changes.abs())
