"""Additive and innovation outliers in series, against dense algebra."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, signal

import hetjax as hj
from hetjax.outliers import by_gradients
from tests.outliers.brute import reml
from tests.support import load

ROWS, INNOVATION, ADDITIVE = 60, 12, 45


def simulated():
    noise = np.random.default_rng(1).normal(size=(2, ROWS // 2))
    noise[0, INNOVATION] += 7
    y = signal.lfilter([1], [1, -0.7], noise).ravel() - 7 * (np.arange(ROWS) == ADDITIVE)
    return pd.DataFrame({"y": y, "t": np.arange(ROWS) % 30, "s": np.arange(ROWS) // 30})


DATA = simulated()
X = np.column_stack([np.ones(ROWS), DATA.t])


def covariance(phi, theta):
    weights = signal.lfilter([1, theta], [1, -phi], np.arange(3000) == 0)
    lags = [weights[: 3000 - k] @ weights[k:] for k in range(30)]
    return np.kron(np.eye(2), linalg.toeplitz(lags))


def highest(row, moving_average):
    """The restricted likelihood when one innovation has a variance of its own."""

    def deviance(z):
        lower = np.linalg.cholesky(covariance(np.tanh(z[1]), np.tanh(z[2]) * moving_average))
        sizes = np.exp(2 * z[0]) + z[3] ** 2 * (np.arange(ROWS) == row)
        return -2 * reml(X, DATA.y.to_numpy(), lower * sizes @ lower.T)[0]

    return optimize.minimize(deviance, [0, 0.6, 0, 4.0], method="BFGS", tol=1e-5).fun


@functools.cache
def either():
    fit = hj.fit("y ~ t", DATA.sample(frac=1, random_state=0), correlation=hj.AR1("t", "s"))
    return fit, fit.outliers(shift="either")


@pytest.mark.parametrize("arma", [False, True], ids=["ar1", "arma"])
def test_innovations_equal_dense_refits(arma):
    if arma:
        fit = hj.fit("y ~ t", DATA, correlation=hj.ARMA(1, 1, "t", "s"))
        ours = fit.outliers(shift="innovation").table.statistic
        assert "ar.lag1" in str(fit)
    else:
        ours = either()[1].table.innovation
    null = highest(None, arma)
    for row in {*ours.nlargest(3).index, 0, 29}:
        assert ours[row] == pytest.approx(null - highest(row, arma), abs=1e-5)


def test_either_tells_the_kinds_apart_and_downweights_each_in_its_own_way():
    fit, scan = either()
    table = scan.table
    assert table.loc[[INNOVATION, ADDITIVE], "kind"].tolist() == ["innovation", "additive"]
    assert table.loc[[INNOVATION, ADDITIVE], "sign"].tolist() == [1, -1]
    np.testing.assert_allclose(table.additive, fit.outliers().table.statistic)
    np.testing.assert_allclose(table.statistic, table[["additive", "innovation"]].max(axis=1))
    assert table.s.sort_index().tolist() == DATA.s.tolist()

    with pytest.warns(hj.FitWarning, match="does not remove its innovation"):
        scan.delete([INNOVATION])
    with pytest.raises(hj.InputError, match='not "either"'):
        scan.forward_search()

    final = scan.downweight([INNOVATION])
    assert 2 * (final.loglik - fit.loglik) >= table.statistic[INNOVATION]
    rho, later = scan.params["rho"][table.index.get_loc(INNOVATION)], np.arange(ROWS) - INNOVATION
    added = final.shifts.omega.item() * rho ** (2 * later) * (later >= 0) * (DATA.s == 0)
    np.testing.assert_allclose(final.outlier_weights().sort_index(), 1 / (1 + added))


def test_either_is_calibrated_by_the_larger_statistic():
    fit, scan = either()
    each = [fit.outliers(shift=kind).calibrate(19) for kind in ("additive", "innovation")]
    assert scan.calibrate(19).thresholds[1] == max(own.thresholds[1] for own in each)


def test_searches_by_gradients_equal_those_by_newton(monkeypatch):
    chicks = load("chickweight.csv").query("chick <= 24")
    fit = hj.fit(
        "weight ~ time + (time | chick)",
        chicks,
        scale="~ time",
        correlation=hj.AR1("time", "chick"),
    )
    ours = fit.outliers().table
    monkeypatch.setattr(by_gradients, "suits", lambda _: False)
    wanted = fit.outliers().table
    np.testing.assert_allclose(ours.statistic, wanted.statistic, atol=1e-6)
    assert ours.status.equals(wanted.status)
