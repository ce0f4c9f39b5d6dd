"""The forward search, thresholds from residuals, and the table that a scan reports."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from hetjax.engine.runtime import progress
from hetjax.outliers import calibration, resampling
from hetjax.outliers.calibration import BootstrapPlan, Calibration


@functools.cache
def masked():
    """Five outliers, which inflate sigma so far that none stands out."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=40), "y": rng.normal(size=40)})
    data.loc[:4, "y"] = 9 + 0.1 * data.y[:5]
    return data, hj.fit("y ~ x", data).outliers()


def test_a_forward_search_finds_what_one_scan_misses(tmp_path):
    _, scan = masked()
    assert not (scan.calibrate(199).p_adjusted <= 0.05).any()
    found = scan.forward_search(7, 199)
    table = found.table
    assert table.query("flagged").index.tolist() == [0, 1, 2, 3, 4]
    assert table.flagged.equals(table.p_adjusted <= 0.05)
    assert table.step.count() == table.p_adjusted.count() == 7
    assert table.query("step == 1").at_step.item() == pytest.approx(table.statistic.max())
    assert len(found.downweight().shifts) == 5
    found.save(tmp_path / "scan.hetjax")
    pd.testing.assert_frame_equal(hj.load(tmp_path / "scan.hetjax").table, table)
    with pytest.warns(hj.FitWarning, match="All 5 steps are flagged"):
        scan.forward_search(5, 39)


def test_the_second_step_scans_the_fit_with_the_first_unit_at_its_weight():
    data, scan = masked()
    path = scan.forward_search(7, 19).table.sort_values("step")
    weights = np.where(data.index == path.index[0], 1 / (1 + path.omega.iloc[0]), 1.0)
    wanted = hj.fit("y ~ x", data.assign(w=weights), weights="w").outliers().table.statistic
    assert wanted.idxmax() == path.index[1]
    assert path.at_step.iloc[1] == pytest.approx(wanted.max(), abs=1e-7)


def test_a_forward_search_of_counts_unmasks_them():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": np.append([70, 75, 80], rng.poisson(8, 37))})
    scan = hj.fit("y ~ 1", data, family="negbin").outliers()
    table = scan.forward_search(4, 19).table
    assert table.query("flagged").index.tolist() == [0, 1, 2]
    assert table.at_step.max() > 3 * table.statistic.max()


def test_a_search_is_flagged_up_to_its_last_large_step():
    plan = BootstrapPlan(99, 4, 0, 0.05, "all", True, None, "model", True)
    largest = np.column_stack([np.arange(99.0), np.zeros((99, 2)), np.arange(99.0)[::-1] / 2])
    found = Calibration.of_search(
        plan, largest, np.array([5, 2, 0, 3]), np.array([9, 99, 8, 96.5]), 6
    )
    assert found.flagged.tolist() == [True, False, True, True, False, True]
    assert_allclose(found.p_adjusted, [0.03, np.nan, 0.01, 0.03, np.nan, 0.01])
    assert_allclose(found.thresholds, 94)


def test_resampled_residuals_keep_the_shape_of_the_errors_but_not_an_outlier():
    errors = np.append(np.random.default_rng(0).laplace(size=4000), 1000.0)
    shares = np.array([1e-3, 0.02, 0.3, 0.5, 0.9, 0.999])
    ours = resampling.Law.of(errors).quantiles(shares)
    assert_allclose(ours, stats.laplace(scale=0.5**0.5).ppf(shares), 0.1, 0.03)


def test_resampled_responses_have_the_covariance_of_the_fit():
    rng, g = np.random.default_rng(0), np.arange(100) // 4
    data = pd.DataFrame({"g": g, "t": np.arange(100) % 4, "y": rng.normal(size=25)[g]})
    data["y"] += rng.standard_t(4, 100) + np.cumsum(rng.normal(size=(25, 4)), axis=1).ravel()
    fit = hj.fit("y ~ t + (1 | g)", data, correlation=hj.AR1("t", "g"), fixed={"rho": 0.5})
    draw = resampling.sampler(fit._result.equations, data.y.to_numpy(), 0)
    Y = draw(np.arange(4000))
    assert_allclose(Y[7], draw(np.array([7]))[0])
    errors = (Y - fit.predict(random="zero")["mean"].to_numpy()).reshape(-1, 4)
    wanted = fit.residual_cov(0).to_numpy() + fit.varcomp["g"].to_numpy()
    assert_allclose(errors.T @ errors / len(errors), wanted, 0.04)


def test_thresholds_from_heavy_tailed_residuals_are_higher():
    data = pd.DataFrame({"y": np.random.default_rng(2).laplace(size=200)})
    scan = hj.fit("y ~ 1", data).outliers()
    model, own = (scan.calibrate(199, resample=kind) for kind in ("model", "residuals"))
    assert own.thresholds[1] > 1.5 * model.thresholds[1]
    assert "draws of residuals" in repr(own)
    with pytest.raises(hj.InputError, match="at least 20 residuals"):
        hj.fit("y ~ 1", data[:12]).outliers().calibrate(resample="residuals")


@functools.cache
def sleep():
    data = hj.datasets.sleepstudy()
    data.loc[3, "reaction"] = np.nan
    with pytest.warns(hj.FitWarning):
        return data, hj.fit("reaction ~ days + (1 | subject)", data)


def test_a_table_of_rows_shows_their_values_signs_groups_and_verdicts():
    data, fit = sleep()
    table = fit.outliers().calibrate(199).table
    assert_allclose(table.observed, data.reaction)
    assert_allclose(table.observed - table.fitted, fit.residuals(), atol=1e-8)
    assert_allclose(table.sign, np.sign(fit.residuals("deletion")))
    assert table.subject.drop(3).tolist() == data.subject.drop(3).tolist()
    assert (table.verdict == "outlier").equals(table.p_adjusted <= 0.05)
    assert (table.verdict == "suspect").equals(table.flagged & (table.p_adjusted > 0.05))
    assert {"outlier", "suspect"} <= set(table.verdict)


def test_a_scan_by_subject_does_not_miss_one_that_is_erratic():
    data, fit = sleep()
    scan = fit.outliers("subject").calibrate(39)
    table, used = scan.table, data.assign(mean=fit.predict(data, "zero")["mean"]).dropna()
    assert_allclose(
        table[["observed", "fitted"]], used.groupby("subject")[["reaction", "mean"]].mean()
    )
    assert_allclose(table.sign, np.sign(fit.ranef()["subject"].Intercept))
    assert table.loc["s332", ["statistic", "verdict"]].tolist() == [0, "erratic"]
    assert "Erratic" in repr(scan)

    both = fit.outliers("subject", "either").table
    assert set(both.statistic.nlargest(2).index) == {"s308", "s332"}
    assert both.loc[["s332", "s309"], "kind"].tolist() == ["common", "effect"]
    assert_allclose(both.common, fit.outliers("subject", "common").table.statistic)


def test_units_are_named_as_they_are_printed():
    data = masked()[0].set_index(pd.date_range("2020-01-01", periods=40))
    left = hj.fit("y ~ x", data).outliers().delete(["2020-01-02", "2020-01-03 00:00:00"])
    assert left.residuals().isna().tolist() == [i in (1, 2) for i in range(40)]


def test_a_downweighted_level_has_its_weight():
    final = sleep()[1].outliers("subject").downweight(["s337"])
    weights = final.outlier_weights(by="subject")
    usual = final.varcomp["subject"].iloc[0, 0]
    assert weights["s337"] == pytest.approx(usual / (usual + final.shifts.variance.item()))
    assert (weights.drop("s337") == 1).all()


def test_a_calibration_says_how_long_it_has_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_BAR_AFTER_SECONDS", 0.0)
    monkeypatch.setattr(calibration, "_FIRST_DRAWS", 8)
    masked()[1].calibrate(99)
    assert "99 of 99 draws" in (shown := capsys.readouterr().err)
    assert "left" in shown
