"""Scans of random unbalanced designs, against dense refits with one more variance term."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize, stats

import hetjax as hj
from hetjax.outliers import second_order
from hetjax.outliers.host_scan import Runner
from tests.mixed.dense import ONE, TWO, Case, kinship, memberships, table
from tests.outliers.brute import Dense, of_unit
from tests.support import differences

ROWS = 70
CASES = {
    "regression": Case("", {}, {"weights": "w", "offset": "o"}),
    "scale": Case("", {}, {"scale": "~ z"}),
    "crossed": Case(
        " + (x || mid) + (1 | b)", {"mid": TWO, "b": ONE}, {"scale": "~ z", "weights": "w"}
    ),
    "series": Case(" + (1 | top)", {"top": ONE}, {"correlation": hj.AR1("clock", "mid")}),
    "known": Case(
        " + (1 | a)", {"a": ONE}, {"known_cov": {"a": kinship(8)}, "Z": {"m": memberships(ROWS)}}
    ),
}


@functools.cache
def prepared(name):
    data = table(ROWS, seed=3)
    data.loc[5, "y"] += 9
    fit = CASES[name].model(data).fit()
    return data, fit, Dense(CASES[name], data, fit.params)


def extra_terms(data, label, by=None, shift=None, term=None):
    if by is None:
        directions = [data.index == label]
    elif by == "m":
        directions = [memberships(ROWS).toarray()[:, label]]
    elif shift == "common":
        return [np.diag(1.0 * (data[by] == label))]
    elif shift == "separate":
        directions = [data.index == row for row in data.index[data[by] == label]]
    else:
        columns = data.assign(Intercept=1.0)
        directions = [(data[by] == label) * columns[name] for name in term or ["Intercept"]]
    return [np.outer(d, d).astype(float) for d in directions]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in CASES),
        ("regression", {"by": "low", "shift": "separate"}),
        ("scale", {"by": "a", "shift": "common"}),
        ("crossed", {"by": "mid", "term": ["Intercept", "x"]}),
        ("series", {"by": "low", "shift": "correlated"}),
        ("known", {"by": "m"}),
    ],
    ids=str,
)
def test_a_scan_equals_refits_with_an_extra_variance(name, options):
    data, fit, dense = prepared(name)
    scan = fit.outliers(**options)
    table, params, null = scan.table, scan.params, dense.at(fit.params)
    assert set(table.status) <= {"converged", "boundary"}
    positive = table.statistic[table.statistic > 0].sort_values()
    for label in (positive.index[-1], positive.index[len(positive) // 2], table.statistic.idxmin()):
        extra = extra_terms(data, label, **options)
        best = dense.best(extra)[0]
        assert table.statistic[label] == pytest.approx(2 * (best - null[0]), abs=1e-6)

    # Every unit's reported parameters attain its statistic.
    if options.get("shift") != "separate":
        variances = table.filter(like="variance." if "term" in options else "variance").to_numpy()
        for unit, (label, distance) in enumerate(scan.cooks_distance().items()):
            own, extra = of_unit(params, unit), extra_terms(data, label, **options)
            value, beta, _ = dense.at(own, variances[unit], extra)
            assert table.statistic[label] == pytest.approx(2 * (value - null[0]), abs=1e-7)
            np.testing.assert_allclose(own["coef"], beta, atol=1e-8)
            assert distance == pytest.approx(
                (beta - null[1]) @ null[2] @ (beta - null[1]) / 3, abs=1e-8
            )
            if not options:
                residual = CASES[name].residual(own, data, np)[unit, unit]
                assert table.omega[label] == pytest.approx(table.variance[label] / residual)


@pytest.mark.parametrize(("name", "by"), [("crossed", None), ("series", None), ("scale", "a")])
def test_deletion_equals_a_refit_without_the_rows(name, by):
    data, fit, dense = prepared(name)
    distances, (_, beta, precision) = fit.cooks_distance(by=by), dense.at(fit.params)
    for label in (distances.idxmax(), distances.index[1]):
        step = (
            dense.best(rows=np.asarray((data.index if by is None else data[by]) != label))[1] - beta
        )
        assert distances[label] == pytest.approx(step @ precision @ step / 3, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("series", {}),
        ("scale", {"by": "a", "shift": "common"}),
        ("scale", {"by": "low", "shift": "separate"}),
    ],
    ids=str,
)
def test_score_statistics_match_dense_traces(name, options, x64):
    data, fit, dense = prepared(name)
    start, unravel = ravel_pytree({k: v for k, v in fit.params.items() if k != "coef"})
    slopes = differences(lambda z: dense.covariance(jax.tree.map(np.asarray, unravel(z))), start)
    slopes = slopes[..., np.asarray(start) != 0]  # a variance of zero stays out of the information
    inverse, X = np.linalg.inv(dense.covariance(fit.params)), dense.X
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    for label, statistic in fit.outliers(**options, test="score").table.statistic.items():
        extra, residual = extra_terms(data, label, **options), P @ dense.y
        score = np.array([residual @ D @ residual - np.sum(P * D) for D in extra]) / 2
        products = P @ np.array([*extra, *np.moveaxis(slopes, -1, 0)])
        information = np.einsum("aij,bji->ab", products, products) / 2
        root = np.linalg.cholesky(np.linalg.inv(information)[: len(extra), : len(extra)])
        gap = optimize.nnls(np.linalg.inv(root), root.T @ score)[1]
        assert statistic == pytest.approx(
            np.sum((root.T @ score) ** 2) - gap**2, rel=1e-5, abs=1e-7
        )


def test_regression_has_its_textbook_forms():
    data, fit, _ = prepared("regression")
    X, y = CASES["regression"].fixed(data)
    X, y, df = X * np.sqrt(data[["w"]].to_numpy()), y * np.sqrt(data.w.to_numpy()), ROWS - 3
    hat = X @ np.linalg.pinv(X)
    residuals, leverage = y - hat @ y, np.diag(hat)
    t2 = residuals**2 / (1 - leverage) / (residuals @ residuals / df)
    exact = stats.f.sf(t2 * (df - 1) / (df - t2), 1, df - 1)
    for test in ("lrt", "t2", "score"):
        scan = fit.outliers(test=test)
        assert scan.law == "exact: F(1, 66)"
        np.testing.assert_allclose(scan.table.t2, t2, rtol=1e-9)
        np.testing.assert_allclose(
            scan.table.p_value, np.where((t2 > 1) | (test == "t2"), exact, 1), rtol=1e-7
        )
    np.testing.assert_allclose(fit.cooks_distance(), t2 * leverage / (1 - leverage) / 3, rtol=1e-8)
    np.testing.assert_allclose(
        fit.cooks_distance("variance"), df * (t2 - 1) ** 2 / (2 * (df - 1) ** 2)
    )


def test_held_values_stay_held():
    data, case = table(ROWS, seed=3), Case(" + (1 | mid)", {"mid": ONE})
    fit = case.model(data).fit(fixed={"scale_coef.Intercept": 0.5, "coef.z": 0.0})
    scan, dense = fit.outliers(), Dense(case, data, fit.params)
    dense.X, unit = dense.X[:, :2], scan.table.statistic.argmax()
    own, extra = of_unit(scan.params, unit), extra_terms(data, unit)
    assert (own["scale_coef"][0], own["coef"][2]) == pytest.approx((0.5, 0.0))

    def gain(g, variance):
        params = own | {"varcomp": {"mid": own["varcomp"]["mid"] * g}}
        return 2 * (
            dense.at(params, [scan.table.variance[unit] * variance], extra)[0]
            - dense.at(fit.params)[0]
        )

    assert gain(1, 1) == pytest.approx(scan.table.statistic[unit], abs=1e-8)
    assert all(
        gain(*near) < gain(1, 1) for near in [(0.999, 1), (1.001, 1), (1, 0.999), (1, 1.001)]
    )
    assert "chi-square(1)" in scan.law


def test_a_residual_variance_of_zero_is_a_boundary_and_no_pole():
    known, rng = kinship(20), np.random.default_rng(0)
    case, found = Case(" + (1 | g)", {"g": ONE}, {"known_cov": {"g": known}}), set()
    data = pd.DataFrame(rng.normal(size=(20, 2)), columns=["x", "z"]).assign(g=range(20), y=0.0)
    for _ in range(6):
        data["y"] = np.linalg.cholesky(known) @ rng.normal(size=20) + 0.2 * rng.normal(size=20)
        fit = case.model(data).fit()
        table, dense = fit.outliers().table, Dense(case, data, fit.params | {"scale_coef": [-2.0]})
        unit = table.statistic.argmax()
        best = dense.best(extra_terms(data, unit))[0]
        assert table.statistic[unit] == pytest.approx(
            2 * (best - dense.at(fit.params)[0]), abs=1e-5
        )
        assert set(table.status) <= {"converged", "boundary"}
        found.add(fit.sigma < 1e-3)
    assert found == {True, False}


def test_a_shift_can_revive_a_rho_that_the_fit_has_at_zero():
    data = table(ROWS, seed=3).assign(y=np.random.default_rng(21).standard_t(4, ROWS))
    fit = CASES["series"].model(data).fit()
    scan, dense = fit.outliers(), Dense(CASES["series"], data, fit.params | {"rho": 0.3})
    gain = dense.best(extra_terms(data, 35))[0] - dense.at(fit.params)[0]
    assert fit.params["rho"] < 1e-9 < 0.1 < scan.params["rho"][35]
    assert scan.table.statistic[35] == pytest.approx(2 * gain, abs=1e-6)


def test_the_series_for_large_data_equals_exact_searches(monkeypatch):
    data = table(1100, seed=4).assign(g=np.arange(1100) % 137)
    rng = np.random.default_rng(0)
    data["y"] = data.x + rng.normal(size=137)[data.g] + rng.standard_t(5, 1100)
    fit, searched = hj.fit("y ~ x + (1 | g)", data), []
    maxima = Runner.maxima
    monkeypatch.setattr(
        Runner,
        "maxima",
        lambda self, *args: searched.append((args[-1] > 0).sum()) or maxima(self, *args),
    )
    quick = fit.outliers()
    monkeypatch.setattr(second_order, "TOLERANCE", 0.0)
    exact = fit.outliers()
    assert 0 < searched[0] < searched[1] / 4
    np.testing.assert_allclose(quick.table.statistic, exact.table.statistic, atol=2e-7, rtol=0)
    np.testing.assert_allclose(quick.table.omega, exact.table.omega, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(
        quick.cooks_distance(), exact.cooks_distance(), rtol=1e-3, atol=1e-12
    )
