import numpy as np
import pytest
from scipy import stats

import hetjax as hj
from tests.support import MEAN, SCALE, designs, frame

DATA = frame(nu=4)


def fit(formula=MEAN, data=DATA, **arguments):
    return hj.fit(formula, data, **arguments)


def rss(formula):
    X = hj.from_formula(formula, DATA).data["X"]
    return np.linalg.lstsq(X, DATA.y)[1][0]


def test_the_three_tests_of_a_linear_model_have_closed_forms():
    small, large = fit("y ~ x", method="ml"), fit("y ~ x + g", method="ml")
    rss0, rss1 = rss("y ~ x"), rss("y ~ x + g")
    wald, score = hj.wald_test(large, "g"), hj.score_test(small, "y ~ x + g")
    ratio = hj.compare(large, small)
    assert list(ratio.index) == [1, 0]
    assert wald.den_df == np.inf
    wald["statistic"] *= wald.df
    assert wald.statistic == pytest.approx(80 * (rss0 - rss1) / rss1, rel=1e-5)
    assert score.statistic == pytest.approx(80 * (rss0 - rss1) / rss0, rel=1e-6)
    assert ratio.statistic[0] == pytest.approx(80 * np.log(rss0 / rss1), rel=1e-6)
    for test in (wald, score, ratio.loc[0]):
        assert (test.df, test.p_value) == (2, pytest.approx(stats.chi2.sf(test.statistic, 2)))


def test_wald_contrasts_and_values():
    both = fit(scale=SCALE)
    contrast = np.array([0, 1, 2, 0, 0])
    expected = (both.coef["x"] + 2 * both.coef["z"] - 0.5) ** 2 / (contrast @ both.vcov @ contrast)
    assert hj.wald_test(both, {"coef.x": 1, "z": 2}, 0.5).statistic == pytest.approx(expected)
    row = both.table("scale_coef").loc["x"]
    assert hj.wald_test(both, "scale_coef.x").p_value == pytest.approx(row.p_value)
    with pytest.raises(hj.InputError, match="redundant"):
        hj.wald_test(both, ["z", {"z": 2}])
    with pytest.raises(hj.InputError, match="ambiguous"):
        hj.wald_test(both, "x")
    few = pytest.warns(hj.FitWarning, match="only 3 clusters for 3 coefficients")
    with few, pytest.raises(hj.InputError, match="too few clusters"):
        hj.wald_test(both, "coef", cluster="g")


def test_breusch_pagan_with_weights_and_any_link():
    X, Z = designs(DATA)
    root = np.sqrt(DATA.w.values)
    residuals = (
        root * DATA.y - root[:, None] * X @ np.linalg.lstsq(root[:, None] * X, root * DATA.y)[0]
    )
    a = residuals**2 / np.mean(residuals**2) - 1
    for link in ("log_sigma", "precision"):
        test = hj.score_test(fit(method="ml", weights="w", scale_link=link), scale=SCALE)
        assert test.statistic == pytest.approx(a @ Z @ np.linalg.lstsq(Z, a)[0] / 2, rel=1e-6)


def test_releasing_a_fixed_parameter_equals_adding_its_term():
    held = fit(scale=SCALE, fixed={"scale_coef.x": 0})
    assert hj.score_test(held).statistic == pytest.approx(
        hj.score_test(fit(), scale=SCALE).statistic
    )
    assert hj.compare(held, fit(scale=SCALE)).df[1] == 1


def test_normal_against_t_uses_the_boundary_mixture():
    normal, t = fit(method="ml"), fit(family="t")
    row = hj.compare(normal, t).loc[1]
    assert row.p_value == pytest.approx(stats.chi2.sf(row.statistic, 1) / 2)
    row = hj.compare(normal, fit(family="t", scale=SCALE)).loc[1]
    assert row.p_value == pytest.approx(stats.chi2.sf(row.statistic, [1, 2]).mean())
    row = hj.compare(fit(family=hj.StudentT(9)), t).loc[1]
    assert row.p_value == pytest.approx(stats.chi2.sf(row.statistic, 1))
    light = DATA.assign(y=np.resize([-1.0, 1.0], 80))
    assert hj.compare(fit(data=light, method="ml"), fit(data=light, family="t")).p_value[1] == 1


def test_nesting_is_judged_by_span_not_by_spelling():
    table = hj.compare(
        fit("y ~ z + x", scale_link="variance"),
        fit(scale="~ I(2 * x + 1)"),
        fit(scale="~ poly(x, 2)", scale_link="log_variance"),
    )
    assert list(table.df[1:]) == [1, 1]
    assert list(table.statistic[1:]) == pytest.approx(2 * np.diff(table.loglik))


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ({"formula": "y ~ x"}, {}, r'different fixed effects.*method="ml"'),
        ({"formula": "y ~ I(2 * x) + z"}, {"scale": SCALE}, "different fixed effects"),
        ({"offset": "o"}, {"scale": SCALE}, "different fixed effects"),
        ({}, {"family": "t"}, "REML fit does not compare"),
        ({"data": DATA[1:]}, {"scale": SCALE}, "different rows"),
        ({"formula": "o ~ x + z"}, {"scale": SCALE}, "different rows or responses"),
        ({"scale": "~ z"}, {"scale": SCALE}, "equally many"),
        ({"scale": "~ z"}, {"scale": "~ x + w"}, "not nested: they differ in sigma"),
        ({"weights": "w"}, {"scale": SCALE}, "weights differ"),
        ({"method": "ml"}, {"scale": SCALE, "family": hj.StudentT(4)}, "differ in nu"),
        ({"family": "t"}, {"scale": "~ x + z", "method": "ml"}, "differ in nu"),
        ({"family": hj.StudentT(3)}, {"scale": SCALE, "family": hj.StudentT(4)}, "differ in nu"),
    ],
)
def test_fits_that_do_not_compare_are_refused(small, large, message):
    with pytest.raises(hj.InputError, match=message):
        hj.compare(fit(**small), fit(**large))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "y ~ x + z + w"}, 'method="ml"'),
        ({"scale": "~ z + w"}, "not nested"),
        ({"scale": SCALE}, "nothing to test"),
        ({}, "nothing to test"),
        ({"formula": "o ~ x + z"}, "same response"),
        ({"scale": "~ x + gappy"}, "'gappy' lacks values"),
        ({"free": "z"}, "did not hold"),
    ],
)
def test_score_tests_that_make_no_sense_are_refused(arguments, message):
    with pytest.raises(hj.InputError, match=message):
        hj.score_test(fit(data=DATA.assign(gappy=DATA.w.shift()), scale=SCALE), **arguments)


def test_a_known_sigma_gives_a_normal_reference():
    studies = {"y": [0.5, 0.3, 0.6], "w": [25.0] * 3}
    pooled = hj.fit("y ~ 1", studies, weights="w", fixed={"scale_coef": 0.0}).table().iloc[0]
    assert pooled.p_value == pytest.approx(2 * stats.norm.sf(1.4 / 3 * np.sqrt(75)))
