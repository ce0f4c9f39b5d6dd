"""Calibration, down-weighting, the pure form, and what a scan says when something is wrong."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from hetjax.outliers import p_values
from hetjax.outliers.calibration import BootstrapPlan, Calibration
from tests.mixed.dense import ONE, Case
from tests.outliers.brute import Dense
from tests.support import differences

FORMULA = "y ~ x + z + (1 | g)"


def simulated(seed=0, rows=64):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.append(np.arange(rows - 16) % 16, rng.integers(16, size=16)))
    data = pd.DataFrame(rng.normal(size=(rows, 2)), range(100, 100 + rows), ["x", "z"])
    return data.assign(g=g, y=data.x + rng.normal(size=16)[g] + rng.normal(size=rows))


DATA = simulated()
DATA.loc[[107, 120], "y"] += [9, -7]
DATA.loc[DATA.g == 3, "y"] += 8


@functools.cache
def calibrated():
    return hj.fit(FORMULA, DATA).outliers().calibrate(199, 2, seed=1)


def test_thresholds_are_order_statistics_of_whole_scans_of_the_draws():
    fit, scan = hj.fit(FORMULA, DATA), calibrated()
    draws = [fit.model.scan(y).statistic for y in fit.simulate(199, seed=1)]
    largest = -np.sort(-np.array(draws))[:, :2]
    np.testing.assert_allclose(scan.thresholds, np.sort(largest, axis=0)[189], atol=1e-7)
    above = (largest[:, :1] >= scan.table.statistic.to_numpy()).sum(axis=0)
    np.testing.assert_allclose(scan.p_adjusted, (above + 1) / 200)
    assert list(scan.table.index[scan.table.flagged]) == [107, 120]
    assert "raise `ranks`" in repr(scan)
    assert "<table>" in scan._repr_html_()


@pytest.mark.parametrize("options", [{"chunk_size": 1}, {"chunk_size": 70}, {"screen": False}])
def test_neither_chunks_nor_the_screen_change_a_result(options):
    other = calibrated().calibrate(199, 2, seed=1, **options)
    assert other.thresholds.equals(calibrated().thresholds)
    assert other.table.equals(calibrated().table)


def test_flags_stop_at_the_first_miss():
    plan = BootstrapPlan(19, 3, 0, 0.05, "all", True, None)
    largest = np.tile([9.0, 6.0, 3.0], (19, 1))
    for statistic, flags in [([5, np.nan, 10, 4], [0, 0, 1, 0]), ([8, 7, 4, 0], [0, 0, 0, 0])]:
        assert list(Calibration.of(plan, largest, np.array(statistic)).flagged) == flags


def test_the_seed_and_the_error_rate_do():
    scan = calibrated()
    assert (scan.calibrate(199, 2, seed=2).thresholds != scan.thresholds).all()
    with pytest.warns(hj.FitWarning, match="All 2 ranks are flagged"):
        assert (scan.calibrate(199, 2, seed=1, alpha=0.2).thresholds < scan.thresholds).all()


@pytest.mark.parametrize("refit", ["scale", "none"])
def test_modes_that_hold_the_ratios_match_dense_algebra(refit):
    fit = hj.fit(FORMULA, DATA)
    dense = Dense(Case("", {"g": ONE}), DATA, fit.params)
    inverse, X = np.linalg.inv(dense.covariance(fit.params)), dense.X
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    Y = fit.simulate(99)
    t2 = (Y @ P) ** 2 / np.diag(P)
    t2 /= np.sum((Y @ P) * Y, axis=1, keepdims=True) / 61 if refit == "scale" else 1
    with pytest.warns(hj.FitWarning, match="All 1 ranks are flagged"):
        scan = fit.outliers(test="t2").calibrate(99, 1, refit=refit)
    assert scan.thresholds[1] == pytest.approx(np.sort(t2.max(axis=1))[94])


def test_a_long_calibration_shows_its_progress(capsys, monkeypatch):
    monkeypatch.setattr("hetjax.engine.runtime.progress._BAR_AFTER_SECONDS", 0)
    calibrated().calibrate(30, progress=False)
    assert "30/30" not in capsys.readouterr().err
    calibrated().calibrate(30)
    assert "30/30" in capsys.readouterr().err


@functools.cache
def downweighted():
    return calibrated().downweight().outliers(by="g").downweight(3)


def test_a_downweighted_fit_is_the_dense_model_with_those_variances():
    fit = downweighted()
    shifts, sigma2, g = fit.shifts, fit.sigma**2, fit.varcomp["g"].iloc[0, 0]
    assert list(shifts.index) == ["row 107", "row 120", "g 3 Intercept"]
    usual = np.array([sigma2, sigma2, g])
    np.testing.assert_allclose(shifts.weight, usual / (usual + shifts.variance))
    added = pd.Series(shifts.variance.to_numpy()[:2], [107, 120]).reindex(DATA.index, fill_value=0)
    np.testing.assert_allclose(fit.outlier_weights(), sigma2 / (sigma2 + added))

    X, Z = np.column_stack([np.ones(64), DATA.x, DATA.z]), np.eye(16)[DATA.g]
    G, R = np.diag(g + (np.arange(16) == 3) * shifts.variance.iloc[2]), np.diag(sigma2 + added)
    inverse = np.linalg.inv(Z @ G @ Z.T + R)
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    errors = R @ P @ DATA.y.to_numpy()
    close = functools.partial(np.testing.assert_allclose, atol=1e-8)
    close(fit.residuals(), errors)
    close(fit.predict()["mean"], DATA.y - errors)
    close(
        fit.predict(DATA.iloc[::-1], interval="prediction"),
        fit.predict(interval="prediction")[::-1],
    )
    close(fit.predict(DATA, random="zero")["mean"], X @ fit.coef)
    close(fit.residuals("studentized"), errors / np.sqrt(np.diag(R @ P @ R)))
    close(fit.residuals("deletion"), P @ DATA.y.to_numpy() / np.diag(P))
    close(fit.residuals("whitened"), errors / np.sqrt(np.diag(R)))
    close(fit.leverage(), 1 - np.diag(R @ P))
    own = (DATA.g == DATA.g[107]).to_numpy()
    t2 = errors[own] @ np.linalg.solve((R @ P @ R)[own][:, own], errors[own])
    close(fit.residuals(by="g")[DATA.g[107]], t2)
    assert "Variance shifts" in str(fit.summary())


def test_a_shifted_unit_is_not_scanned_or_shifted_again():
    scan = calibrated().downweight().outliers(test="t2")
    assert list(scan.table.index[scan.table.status == "not_estimable"]) == [107, 120]
    with pytest.raises(hj.InputError, match="'107' is not estimable"):
        scan.downweight(107)
    assert list(scan.delete(107).shifts.index) == ["row 120"]


def test_the_three_fits_stand_side_by_side():
    table, plain = calibrated().compare(), hj.fit(FORMULA, DATA.drop([107, 120]))
    assert list(table.columns.unique(0)) == ["null", "downweighted", "deleted"]
    np.testing.assert_allclose(table["deleted"].loc["coef.x"], [plain.coef.x, plain.coef_se.x])
    assert table.loc["varcomp.shift.row 107"].notna().tolist() == [0, 0, 1, 1, 0, 0]
    assert "dropped 2 as outliers" in str(calibrated().delete().summary())
    assert calibrated().downweight([]) is calibrated().delete([])
    assert calibrated().delete(calibrated().table.statistic > 1e9).nobs == 64


def test_the_pure_form_passes_through_jit_vmap_and_grad(x64):
    fit = hj.fit(FORMULA, DATA)
    Y = np.vstack([DATA.y, *fit.simulate(2), np.full(64, np.nan)])

    def one(y):
        result, pull = jax.vjp(lambda y: fit.model.scan(y)[:5], y)
        pick = jax.tree.map(np.zeros_like, [np.zeros(64)] * 5)
        pick[3][7] = 1.0
        return result, pull(tuple(pick))[0]

    columns, slopes = jax.jit(jax.vmap(one))(Y)
    for row, y in enumerate(Y[:3]):
        table = fit.model.fit(y).outliers().table
        np.testing.assert_allclose(np.array(columns)[:, row].T, table.iloc[:, :5], 1e-5, 1e-7)
    assert np.isnan(np.array(columns)[:, 3]).all()
    along = np.eye(64)[[7, 8, 30]]
    expected = differences(
        lambda h: fit.model.scan(Y[0] + h @ along).statistic[7], np.zeros(3), 1e-3
    )
    np.testing.assert_allclose(along @ slopes[0], expected, atol=1e-5)
    assert {hj.STATUSES[code] for code in fit.model.scan(Y[3]).status} == {"not_finite"}


def test_units_and_row_order_do_not_matter():
    table = calibrated().table
    other = hj.fit(FORMULA, DATA.assign(y=1e6 * DATA.y + 1e9).iloc[::-1]).outliers().table[::-1]
    np.testing.assert_allclose(other.statistic, table.statistic, atol=1e-7)
    np.testing.assert_allclose(other.variance, 1e12 * table.variance, rtol=1e-5)


def test_a_fit_by_ml_is_scanned_by_reml():
    scan = hj.fit(FORMULA, DATA, method="ml").outliers()
    np.testing.assert_allclose(scan.table.statistic, calibrated().table.statistic, atol=1e-8)
    assert "by REML" in repr(scan)


def test_units_that_cannot_be_estimated_get_a_status():
    data = DATA.assign(z=1.0 * (DATA.index == 101), x=DATA.x.mask(DATA.index == 102))
    with pytest.warns(hj.FitWarning, match="Dropped 1 of 64"):
        scan = hj.fit(FORMULA, data).outliers()
    table = scan.table
    assert list(table.status[[101, 102]]) == ["not_estimable", "dropped"]
    assert table.loc[[101, 102]].iloc[:, :5].isna().all(axis=None)
    assert table.drop([101, 102]).notna().all(axis=None)
    assert table.statistic.idxmax() == 107
    with pytest.raises(hj.InputError, match="does not use the row"):
        scan.downweight(102)


def test_what_rests_on_a_deleted_level_is_not_reported():
    fit = hj.fit("y ~ x + C(g == 0)", DATA)
    assert list(fit.cooks_distance(by="g").isna()) == [True] + [False] * 15
    scan = fit.outliers(test="t2")
    with pytest.warns(hj.FitWarning, match="aliased"):
        deleted = scan.compare(DATA.g == 0)["deleted"].estimate
    assert list(deleted.filter(regex="^coef").isna()) == [False, False, True]


def test_units_are_named_by_label_by_mask_or_by_an_equal_grouping():
    scan, data = calibrated(), DATA.assign(name=DATA.g.map(lambda g: f"n{15 - g:02}"))
    assert scan.delete(scan.table.statistic[[107, 101]] > 5).residuals().isna().idxmax() == 107
    by_name = hj.fit(FORMULA, data).outliers(by="name").table
    np.testing.assert_allclose(
        by_name.omega.sort_index()[::-1], hj.fit(FORMULA, data).outliers(by="g").table.omega
    )


@pytest.mark.parametrize("formula", ["y ~ x + z", FORMULA])
def test_a_gross_outlier_keeps_its_digits_and_an_exact_fit_is_unbounded(formula):
    clean = simulated()
    table = hj.fit(formula, clean.assign(y=clean.y + 1e8 * (clean.index == 105))).outliers().table
    assert table.variance[105] == pytest.approx(1e16, rel=1e-6)
    assert 1e16 / table.omega[105] == pytest.approx(
        hj.fit(formula, clean.drop(105)).sigma ** 2, rel=1e-4
    )
    row = hj.fit(formula, clean.assign(y=clean.x + (clean.index == 105))).outliers().table.loc[105]
    assert (row.status, row.statistic, row.omega, row.p_value) == ("unbounded", np.inf, np.inf, 0)


@pytest.mark.parametrize("df", [3.0, 30.0, 1e6, None])
@pytest.mark.parametrize("m", [1.0, 2.5])
def test_a_likelihood_ratio_has_the_p_value_of_its_f_statistic(m, df):
    ratio = np.array([1.001, 1.3, 4.0, 30.0, 400.0])
    excess = m * (ratio - 1)
    statistic = (excess if df is None else df * np.log1p(excess / df)) - m * np.log(ratio)
    exact = stats.chi2.sf(m * ratio, m) if df is None else stats.f.sf(ratio, m, df - m)
    np.testing.assert_allclose(p_values._tail(statistic, m, df, True), exact, rtol=1e-6)


def test_the_index_plot_shows_statistics_thresholds_and_flags():
    scan = calibrated()
    ax = scan.plot(ax=Figure().subplots())
    plain, flagged, *levels = ax.lines
    assert list(flagged.get_xdata()) == [7, 20]
    np.testing.assert_allclose(plain.get_ydata(), scan.table.statistic[~scan.flagged])
    assert [line.get_ydata()[0] for line in levels] == list(scan.thresholds)
    assert [text.get_text() for text in ax.texts] == ["107", "120"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, _: fit.outliers(by="h"), "'h'"),
        (lambda fit, _: fit.outliers(shift="common"), "need `by`"),
        (lambda fit, _: fit.outliers(by="g", shift="all"), "shift must be one of"),
        (lambda fit, _: fit.outliers(by="g", term="x"), "'g' has no random effect 'x'"),
        (lambda fit, _: fit.outliers("g", "common", "Intercept"), "term names a random effect"),
        (lambda fit, _: fit.outliers(test="wald"), "test must be one of"),
        (lambda fit, _: fit.outliers(information="observed"), "not to 'lrt'"),
        (lambda fit, _: fit.outliers("g", "common", test="one_step_a"), "one direction"),
        (lambda fit, _: fit.outliers().thresholds, "calibrate"),
        (lambda fit, _: fit.outliers().downweight(), "Name the units"),
        (lambda fit, _: fit.cooks_distance("random"), "kind must be one of"),
        (lambda _, scan: scan.downweight([7]), "no unit 7"),
        (lambda _, scan: scan.delete([True, False]), "needs 64 entries"),
        (lambda _, scan: scan.delete([101, 101]), "repeats a label"),
        (lambda _, scan: scan.calibrate(10), "at least 19"),
        (lambda _, scan: scan.calibrate(ranks=0), "ranks must be"),
        (lambda _, scan: scan.calibrate(alpha=5), "alpha must"),
        (lambda _, scan: scan.calibrate(refit="some"), "refit must be one of"),
        (lambda _, scan: scan.calibrate(resample="rows"), "resample must be one of"),
        (lambda _, scan: scan.forward_search(40), "steps can be at most"),
        (lambda fit, _: fit.outliers(shift="innovation"), "correlated in time"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(hj.InputError, match=message):
        call(hj.fit(FORMULA, DATA), calibrated())


def test_more_outliers_than_ranks_are_all_flagged_or_remarked_on():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 300))
    scan = hj.fit("y ~ x", {"x": x, "y": y + 12 * (np.arange(300) < 8)}).outliers(test="t2")
    calibrated = scan.calibrate(200)
    assert list(np.flatnonzero(calibrated.flagged)) == list(range(8))
    assert calibrated.downweight().sigma == pytest.approx(y[8:].std(), rel=0.02)
    with pytest.warns(hj.FitWarning, match="at least 3 more"):
        five = scan.calibrate(200, ranks=5)
    assert_allclose(five.thresholds, calibrated.thresholds[:5])
