"""What held parameters make estimable, which models are nested, and what survives a ridge."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj


@pytest.fixture(scope="module")
def cells():
    rng = np.random.default_rng(0)
    g, f = np.repeat(np.arange(15), 9), np.tile(np.arange(3), 45)
    y = rng.normal(size=15)[g] + rng.normal(size=(15, 3))[g, f] + rng.normal(size=135)
    columns = {"y": y, "g": g, "f": np.array(list("abc"))[f], "arm": g % 2, "row": range(135)}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, 135), t=np.arange(135) % 9)


def test_known_parameters_predict_one_new_group():
    data = pd.DataFrame({"g": "a", "x": range(6), "y": [3.1, 4.2, 4.8, 6.3, 6.9, 8.2]})
    known = {"varcomp.g.Intercept": 2.0, "coef.Intercept": 1.0, "coef.x": 1.0}
    fit = hj.fit("y ~ x + (1 | g)", data, fixed=known)
    wanted = 2 / (2 + fit.sigma**2 / 6) * (data.y - 1 - data.x).mean()
    assert fit.ranef()["g"].iloc[0, 0] == pytest.approx(wanted)
    free = hj.fit("y ~ x + (1 | g)", data, fixed={"coef": [1.0, 1.0]})
    gap = (data.y - 1 - data.x).mean()
    assert free.varcomp["g"].iloc[0, 0] == pytest.approx(gap**2 - free.sigma**2 / 6)
    with pytest.raises(hj.InputError, match="cannot be estimated"):
        fit.model.fit(fixed={"coef.x": 1.0})


@pytest.mark.parametrize("fixed", [{"scale_coef": [0.0]}, {"varcomp.row.Intercept": 1.0}])
def test_a_level_for_each_row_is_estimable_with_either_variance_held(cells, fixed):
    fit = hj.fit("y ~ 1 + (1 | row)", cells, fixed=fixed)
    assert fit.sigma**2 + fit.varcomp["row"].iloc[0, 0] == pytest.approx(cells.y.var())


def test_other_checks_allow_for_what_is_held(cells):
    plain = hj.fit("y ~ f", cells)
    absorbed = hj.fit("y ~ f + (1 | f)", cells, fixed={"varcomp.f.Intercept": 1.0})
    alone = hj.fit("y ~ f", cells, correlation=hj.AR1("t", by="row"), fixed={"rho": 0.5})
    assert_allclose([absorbed.loglik, alone.loglik], plain.loglik)
    with pytest.raises(hj.InputError, match="no rho to fit"):
        hj.fit("y ~ f", cells, correlation=hj.AR1("t", by="row"))
    options = {"family": hj.Binomial(link="probit"), "integrate": hj.Quadrature()}
    binary = hj.fit(
        "I(y > 0) ~ 1 + (1 | row)", cells, fixed={"varcomp.row.Intercept": 1}, **options
    )
    wanted = stats.norm.ppf(np.mean(cells.y > 0)) * np.sqrt(2)
    assert binary.coef["Intercept"] == pytest.approx(wanted, abs=1e-6)


def test_holding_a_column_that_is_aliased_is_remarked_on(cells):
    for fixed in ({"coef.t": 0.0}, {"coef.I(t + w)": 1.0}):
        with pytest.warns(hj.FitWarning) as caught:
            hj.fit("y ~ t + w + I(t + w)", cells, fixed=fixed)
        assert "whatever `fixed` holds" in str(caught[-1].message)


def test_compound_symmetry_is_nested_in_an_unstructured_matrix(cells):
    small = hj.fit("y ~ f + (1 | g) + (1 | g:f)", cells)
    for formula in ("y ~ f + (0 + f | g)", "y ~ f + (f | g)"):
        large = hj.fit(formula, cells)
        row, statistic = hj.compare(small, large).iloc[-1], 2 * (large.loglik - small.loglik)
        assert (row["df"], row["p_value"]) == (4, pytest.approx(stats.chi2.sf(statistic, 4)))
        score = hj.score_test(small, formula)
        assert (score["df"], score["statistic"]) == (4, pytest.approx(statistic, rel=0.4))
    with pytest.raises(hj.InputError, match="not nested"):
        hj.compare(small, hj.fit("y ~ f + (t | g)", cells))


def test_models_are_nested_however_they_are_written(cells):
    both = hj.fit("y ~ f + (1 | g) + (1 | g:f)", cells)
    for small in (
        hj.fit("y ~ f", cells, Z={"mine": np.eye(15)[cells.g]}),
        hj.fit("y ~ f + (1 | g)", cells, known_cov={"g": 2 * np.eye(15)}),
    ):
        assert hj.compare(small, both)["df"].iloc[-1] == 1
    weighted, modelled = (
        hj.fit("y ~ f", cells, weights="w"),
        hj.fit("y ~ f", cells, scale="~ log(w)"),
    )
    assert hj.compare(weighted, modelled)["df"].iloc[-1] == 1
    with pytest.raises(hj.InputError, match="weights differ"):
        hj.compare(weighted, hj.fit("y ~ f", cells, scale="~ w"))
    steps, halves = (
        hj.fit(formula, cells.assign(t=cells.t / unit), correlation=hj.AR1("t", by="g"))
        for formula, unit in [("y ~ f", 2), ("y ~ f + (1 | g)", 4)]
    )
    assert hj.compare(steps, halves)["df"].iloc[-1] == 1


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_coefficients_keep_their_errors_when_only_the_covariance_is_flat(cells, family):
    data = cells.assign(y=np.round(np.exp(1.5 + cells.y / 3)))
    with pytest.warns(hj.FitWarning, match="standard errors stand"):
        fit = hj.fit("y ~ arm + t + (arm | g)", data, family=family)
    identified = hj.fit("y ~ arm + t + (0 + arm | g) + (0 + I(1 - arm) | g)", data, family=family)
    assert fit.status == "flat"
    assert_allclose(fit.coef, identified.coef, atol=1e-4)
    assert_allclose(fit.table()["se"], identified.coef_se, rtol=1e-3)
    assert np.isnan(fit.se["varcomp"]["g"]).all()
    assert "standard errors stand" in str(fit.summary())


@pytest.mark.parametrize("unit", [8766, 1 / 3.6e12])
def test_the_unit_of_time_changes_no_prediction(unit, tmp_path):
    rng, hours = np.random.default_rng(0), np.arange(15)
    root = np.linalg.cholesky(0.6 ** np.abs(hours[:, None] - hours))
    y = rng.normal(size=(10, 15)) @ root.T + rng.normal(size=(10, 1))
    data = pd.DataFrame({"y": y.ravel(), "g": np.repeat(range(10), 15), "t": np.tile(hours, 10)})
    options = {"correlation": hj.AR1("t", by="g")}
    wanted = hj.fit("y ~ 1 + (1 | g)", data, **options)
    with pytest.warns(hj.FitWarning, match="median gap"):
        fit = hj.fit("y ~ 1 + (1 | g)", data.assign(t=2020 + data.t / unit), **options)
    fit.save(tmp_path / "fit")
    for each in (fit, hj.load(tmp_path / "fit")):
        assert each.params["rho"] == pytest.approx(wanted.params["rho"])
        assert_allclose(each.predict(interval="confidence"), wanted.predict(interval="confidence"))
        assert f"across {1 / unit:.6g}" in str(each.summary())
    assert_allclose(fit.simulate(2), wanted.simulate(2), atol=1e-6)
