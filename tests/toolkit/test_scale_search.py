"""Finding a scale model: log squared residuals, added variables, tests and profile surfaces."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hetjax as hj
from tests.support import MEAN, SCALE, cases, dense_reml, designs, frame, load

DATA = frame()


def test_log_squared_residuals_are_from_deletion_residuals():
    data = DATA.assign(z=DATA.z.where(DATA.index != 3))
    with pytest.warns(hj.FitWarning, match="Dropped 1"):
        fit = hj.fit(MEAN, data, weights="w", offset="o", family=hj.StudentT(3))
    used = data.dropna()
    root = np.sqrt(used.w.values)
    X, y = designs(used)[0] * root[:, None], (used.y - used.o).values * root
    deleted = [
        y[i] - X[i] @ np.linalg.lstsq(np.delete(X, i, 0), np.delete(y, i))[0] for i in range(len(y))
    ]
    expected = np.log(np.square(deleted)) + 1.2703628 + special.digamma(1.5) - np.log(1.5)
    assert_allclose(fit.residuals("log_squared"), np.insert(expected, 3, np.nan), atol=1e-6)


@pytest.mark.parametrize("nu", [None, 3])
def test_they_estimate_the_log_variance(nu):
    data = frame(4000, nu=nu)
    fit = hj.fit(MEAN, data, family=hj.StudentT(nu) if nu else "normal")
    line = stats.linregress(data.x, fit.residuals("log_squared"))
    assert line.intercept == pytest.approx(0, abs=3 * line.intercept_stderr)
    assert line.slope == pytest.approx(0.8, abs=3 * line.stderr)


def test_a_row_of_leverage_one_has_none():
    fit = hj.fit("y ~ x + lone", DATA.assign(lone=DATA.index == 5))
    assert fit.residuals("log_squared").isna().tolist() == (DATA.index == 5).tolist()
    assert fit.added_variable("x").isna().any(axis=1).sum() == 1


def test_the_slope_of_an_added_variable_is_its_multiple_regression_coefficient():
    fit = hj.fit(MEAN, DATA, scale=SCALE)
    design = np.column_stack([designs(DATA)[1], DATA.z**2])
    slopes = np.linalg.lstsq(design, fit.residuals("log_squared"))[0]
    for parts, slope in (
        (fit.added_variable("I(z**2)"), slopes[2]),
        (fit.added_variable("x", given="~ I(z**2)"), slopes[1]),
    ):
        assert stats.linregress(parts.iloc[:, 0], parts.log_squared).slope == pytest.approx(slope)
    assert list(fit.added_variable("g")) == ["g[T.b]", "g[T.c]", "log_squared"]
    for term, message in (("x", "already has 'x'"), ("xx", "no column 'xx'"), ("1", "varies")):
        with pytest.raises(hj.InputError, match=message):
            fit.added_variable(term)


@pytest.mark.parametrize("kind", ["normal-reml", "student_t-ml"])
def test_the_table_of_tests_is_taylors(kind):
    known = {case["id"]: case for case in cases("location_scale.json")}
    null, *others = (known[f"trees-{kind}-{s}"] for s in ("const", "height", "diameter+diameter2"))
    family = hj.StudentT(3) if kind == "student_t-ml" else "normal"
    fit = hj.fit(null["location_formula"], load(null["data"]), family=family)
    table = hj.scale_tests(fit, [case["scale_formula"] for case in others])
    assert table.index.tolist() == [case["scale_formula"] for case in (null, *others)]
    assert table.aic.iloc[0] == fit.aic
    table = table.iloc[1:]
    ratios = [case["expect"]["two_loglik"] - null["expect"]["two_loglik"] for case in others]
    assert_allclose(table.lrt, ratios, atol=1e-6)
    assert_allclose(table.score, [case["expect"]["score"] for case in others], rtol=1e-5)
    assert_allclose(table.lrt_p, stats.chi2.sf(ratios, [1, 2]), rtol=1e-5)
    assert_allclose(table.score_p, stats.chi2.sf(table.score, table.df))


def test_a_candidate_without_a_test_keeps_its_row():
    fit = hj.fit(MEAN, DATA, scale=SCALE)
    with pytest.warns(hj.FitWarning, match="lacks a test") as caught:
        table = hj.scale_tests(fit, ["~ z", "~ 1"])
    assert len(caught) == 2
    assert table[["score", "lrt"]].isna().all(axis=None)
    assert table.aic["~ z"] == pytest.approx(hj.fit(MEAN, DATA, scale="~ z").aic)
    with pytest.raises(hj.InputError, match="no column 'q'"):
        hj.scale_tests(fit, ["~ z", "~ q"])


def test_a_surface_over_the_scale_is_the_restricted_likelihood():
    fit, (X, Z) = hj.fit(MEAN, DATA, scale=SCALE), designs(DATA)
    names = ["scale_coef.Intercept", "scale_coef.x"]
    surface = fit.profile(names, ([0.3, -0.1], [0.0, 0.2, 0.5]))
    assert surface[names].values.tolist() == [[a, b] for a in (0.3, -0.1) for b in (0.0, 0.2, 0.5)]
    expected = [dense_reml(DATA.y.values, X, np.exp(2 * Z @ at))[0] for at in surface[names].values]
    assert_allclose(surface.loglik, expected, atol=1e-8, rtol=0)


def test_a_default_surface_holds_the_confidence_region():
    data, names = frame(nu=3), ["nu", "scale_coef.x"]
    fit = hj.fit(MEAN, data, scale=SCALE, family="t")
    surface = fit.profile(names)
    grid = surface.pivot(index="nu", columns="scale_coef.x", values="statistic").values
    assert grid.min() == pytest.approx(0, abs=1e-7)
    assert min(grid[0].min(), grid[:, 0].min(), grid[:, -1].min()) > stats.chi2.ppf(0.95, 2)
    cell = surface.iloc[100]
    held = hj.fit(MEAN, data, scale=SCALE, family="t", fixed=cell[names].to_dict())
    assert cell.loglik == pytest.approx(held.loglik, abs=1e-7)
    for bad, values in ((names, [1, 2, 3]), (["nu", "coef"], None), (names, ([-1.0], [0.0]))):
        with pytest.raises(hj.InputError):
            fit.profile(bad, values)
