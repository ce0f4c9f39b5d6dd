"""Estimators that run as plain Python beside compiled ones, and a replicate's data."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hetjax as hj
from tests.studies.common import moments, normals, plain, record_runs, small_blocks

X = np.linspace(-1, 1, 12)


def by_scipy(y, n):
    test = stats.ttest_1samp(y, 0)
    y[:] = 0  # which no other estimator may see
    return {"mean": test._estimate, "p_value": test.pvalue}


def selecting(y, n):
    """Its names differ between replicates, and it fails in some."""
    if y[0] > 4:
        raise ZeroDivisionError("too large")
    return {"first": y[0]} | ({"rare": y[1]} if y[1] > 3.5 else {})


def both(replicates=100, **options):
    estimators = {"scipy": by_scipy, "moments": moments, "again": lambda y, n: {"mean": y.mean()}}
    return plain(replicates, estimators=estimators, uncompiled=["scipy", "again"], **options)


def test_all_estimators_see_the_same_data_wherever_they_run(tmp_path, monkeypatch):
    table = both().to_frame()
    means = table.pivot(index=["n", "replicate"], columns="estimator", values="mean")
    assert_allclose(means[["scipy", "again"]], means[["moments"] * 2])
    with ThreadPoolExecutor(2) as pool:
        both(40, executor=pool, checkpoint=tmp_path)
    ranges = record_runs(monkeypatch)
    pd.testing.assert_frame_equal(both(checkpoint=tmp_path).to_frame(), table)
    assert sum(stop - start for start, stop in ranges) <= 2 * 100
    pd.testing.assert_frame_equal(hj.load(tmp_path).to_frame(), table)


def test_a_checkpoint_notices_a_change_that_no_source_shows(tmp_path):
    shift = [0]
    options = {"estimators": {"e": lambda y, n: {"x": y[0] + shift[0]}}, "uncompiled": "e"}
    plain(20, checkpoint=tmp_path, **options)
    shift[0] = 1
    with pytest.raises(hj.InputError, match="gave other results"):
        plain(20, checkpoint=tmp_path, **options)


def test_names_may_vary_and_errors_are_failures(tmp_path, monkeypatch):
    small_blocks(monkeypatch.setattr)
    options = {"estimators": {"s": selecting, "m": lambda y, n: {"y": y[:2]}}, "grid": {"n": [5]}}
    for _ in range(2):
        with pytest.warns(hj.FitWarning, match="of 's'"):
            result = plain(uncompiled="s", checkpoint=tmp_path, **options)
        ours, drawn = (part for _, part in result.to_frame().groupby("estimator", sort=False))
        failed, second = drawn["y[0]"].to_numpy() > 4, drawn["y[1]"].to_numpy()
        assert_array_equal(ours.status, np.where(failed, "failed", "converged"))
        assert_array_equal(ours.rare, np.where((second > 3.5) & ~failed, second, np.nan))
    with pytest.warns(hj.FitWarning, match="'s' first raised ZeroDivisionError: too large"):
        plain(uncompiled="s", **options)


def test_a_fit_a_table_and_an_estimate_give_the_same_columns():
    model = hj.from_formula("~ x", {"x": X})
    estimators = {
        "compiled": lambda y, n: model.estimate(y),
        "fit": lambda y, n: hj.fit("y ~ x", {"x": X, "y": y}),
        "table": lambda y, n: {"coef": model.fit(y).table()},
        "pure": lambda y, n: model.estimate(y).table(),
    }
    result = plain(10, estimators=estimators, grid={"n": [12]}, uncompiled=["fit", "table"])
    table = result.to_frame().set_index(["estimator", "replicate"])
    for name in estimators:
        assert_allclose(table.loc[name, "coef.x"], table.loc["compiled", "coef.x"], 1e-7)
    assert_allclose(table.loc["fit", "se.coef.x"], table.loc["pure", "se.coef.x"], 1e-7)
    summary = result.summary({"coef.x": 0}).xs("coef.x", level="quantity")
    assert_allclose(summary.mean_se, summary.mean_se.iloc[0], 1e-7)


def test_a_fit_that_fails_inside_is_a_failure_and_no_warning():
    def separated(y, n):
        return hj.fit("y ~ x", {"x": X, "y": X > 0}, family="binomial").coef

    with pytest.warns(hj.FitWarning, match=r"3 of 3 of 'e' \(3 separation") as seen:
        plain(3, estimators={"e": separated}, grid={"n": [2]}, uncompiled="e")
    assert len(seen) == 1


def test_mistakes_are_raised_at_once():
    with pytest.raises(AttributeError, match="maen"):
        plain(estimators={"e": lambda y, n: {"x": y.maen()}}, uncompiled="e")
    with pytest.raises(hj.InputError, match="uncompiled must be one of"):
        plain(uncompiled="moment")
    with pytest.raises(hj.InputError, match="uncompiled="):
        plain(estimators={"e": lambda y, n: {"x": float(y[0])}})


def test_a_replicates_data_come_back(tmp_path):
    def simulate(key, n):
        return {"y": normals(key, n), "key": jax.random.fold_in(key, 1), "n": n}

    def estimator(data, n):
        return {"last": data["y"][-1], "own": jax.random.uniform(data["key"])}

    result = plain(50, simulate=simulate, estimators={"e": estimator}, checkpoint=tmp_path)
    row = result.to_frame().iloc[83]
    for stored in (hj.load(tmp_path), pickle.loads(pickle.dumps(result))):
        with pytest.raises(hj.InputError, match="simulate="):
            stored.data(0, row)
        assert_array_equal(stored.data(33, {"n": 12}, simulate)["y"], result.data(33, row)["y"])
    data = result.data(row.replicate, row)
    with jax.enable_x64(True):
        assert estimator(data, 12) == pytest.approx({"last": row["last"], "own": row.own}, 1e-14)
    with pytest.raises(hj.InputError, match="pick one cell"):
        result.data(0)
