"""Tests and intervals for mixed models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from tests.mixed.dense import ONE, SLEEP, Case, table
from tests.support import differences, load

STUDY, DATA = hj.datasets.sleepstudy(), table()
INTERCEPTS = "reaction ~ days + (1 | subject)"
PUPS = "weight ~ treatment * sex + litter_size + (1 | litter)"


@pytest.fixture(scope="module")
def fits():
    return [hj.fit(formula, STUDY) for formula in ("reaction ~ days", INTERCEPTS, SLEEP)]


@pytest.fixture(scope="module")
def pups():
    return hj.fit(PUPS, load("ratpupweight.csv"))


def test_type_3_tables_equal_lmertests(pups):
    # From lmerTest 3.1-3: treatment, sex, litter_size and treatment:sex.
    table = pups.anova()
    assert list(table.index) == ["treatment", "sex", "litter_size", "treatment:sex"]
    assert_allclose(table.statistic, [11.48954866, 46.99144812, 46.86523571, 0.46558058], rtol=1e-6)
    assert_allclose(table.den_df, [24.27853736, 302.89993358, 31.79751104, 302.30311035], rtol=1e-6)
    table = pups.anova(df="kenward_roger")
    assert_allclose(table.statistic, [11.47705424, 46.81888088, 46.66364705, 0.46446953], rtol=1e-6)
    assert_allclose(table.den_df, [23.70146721, 302.59940951, 31.07518545, 301.86149512], rtol=1e-6)


def test_no_type_depends_on_the_coding(pups):
    other = hj.fit(
        PUPS.replace("treatment", "C(treatment, contr.helmert)"), load("ratpupweight.csv")
    )
    for kind in (1, 2, 3):
        assert_allclose(
            other.anova(kind, df="kenward_roger"), pups.anova(kind, df="kenward_roger"), rtol=1e-5
        )


def test_types_1_and_2_are_differences_in_sums_of_squares():
    data = DATA[(DATA.f != "p") | (DATA.top > 0)].assign(g=lambda d: np.where(d.top > 0, "u", "v"))
    with pytest.warns(hj.FitWarning, match="Dropped"):
        fit = hj.fit("y ~ f * g", data)
    # Information comes from just before the last step, so start at the maximum to have it there.
    fit = fit.model.fit(start={"scale_coef": fit.params["scale_coef"], "coef": fit.coef.dropna()})

    def squares(*columns):
        X = pd.get_dummies(data.assign(one="1", fg=data.f + data.g)[["one", *columns]]).to_numpy(
            float
        )
        return np.sum((data.y - X @ np.linalg.lstsq(X, data.y)[0]) ** 2) / fit.sigma**2

    rest = [squares("f") - squares("f", "g"), squares("f", "g") - squares("fg")]
    assert_allclose(fit.anova(1).statistic, [(squares() - squares("f")) / 2, *rest])
    assert_allclose(
        fit.anova(2).statistic, [(squares("g") - squares("f", "g")) / 2, *rest], rtol=1e-6
    )
    with pytest.raises(hj.InputError, match="need every cell"):
        fit.anova()


def test_a_contrast_equals_the_coefficient_of_a_recoded_fit(fits):
    moved = hj.fit(SLEEP, STUDY.assign(days=STUDY.days - 5))
    forms = [{"coef.Intercept": 1, "days": 5}, [1, 5], np.array([[1, 5]])]
    for form in (*forms, pd.DataFrame([forms[0]])):
        found = fits[2].contrast(form, df="kenward_roger").iloc[0]
        assert_allclose(found[:5], moved.table(df="kenward_roger").iloc[0], rtol=1e-5)
        assert_allclose(found[5:], moved.confint("coef.Intercept").iloc[0], rtol=1e-6)
    with pytest.raises(hj.InputError, match="2 numbers"):
        fits[2].contrast([1, 2, 3])
    assert np.isinf(fits[2].table(df="asymptotic").df).all()


def test_likelihood_ratios_use_the_boundary_mixture(fits):
    table = hj.compare(*fits)
    first, second = table.statistic[1:]
    assert table.df[1:].tolist() == [1, 2]
    assert table.p_value[1] == pytest.approx(stats.chi2.sf(first, 1) / 2)
    assert table.p_value[2] == pytest.approx(stats.chi2.sf(second, [1, 2]).mean())
    uncorrelated = hj.fit("reaction ~ days + (days || subject)", STUDY)
    inside = hj.compare(uncorrelated, fits[2]).iloc[1]
    assert inside.p_value == pytest.approx(stats.chi2.sf(inside.statistic, 1))
    held = hj.fit(INTERCEPTS, STUDY, fixed={"varcomp.subject": 0})
    assert_allclose(hj.compare(held, fits[1]).iloc[1], table.iloc[1], rtol=1e-7)


def test_fits_that_do_not_compare_are_refused(fits):
    with pytest.raises(hj.InputError, match=r'different fixed effects.*method="ml"'):
        hj.compare(hj.fit("reaction ~ I(days**2) + (1 | subject)", STUDY), fits[2])
    by_day = hj.fit("reaction ~ days + (1 | subject)", STUDY.assign(subject=np.arange(180) % 17))
    with pytest.raises(hj.InputError, match=r"not nested.*covariance of 'subject'"):
        hj.compare(by_day, fits[2])
    with pytest.raises(hj.InputError, match="different fixed effects"):
        hj.score_test(fits[1], "~ days + I(days**2) + (1 | subject)")


def dense_score(case, params, slopes):
    """U and the expected information of REML, given the derivatives of V."""
    (X, y), W = case.fixed(DATA), np.linalg.inv(case.covariance(params, DATA, np))
    P = W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W)
    score = np.array([y @ P @ S @ P @ y - np.trace(P @ S) for S in slopes]) / 2
    return score, np.einsum("iab,jba->ij", P @ slopes, P @ slopes) / 2


def test_the_score_test_of_a_variance_is_one_sided():
    case = Case(" + (1 | low)", {"low": ONE})
    fit, signs = case.model(DATA).fit(), []
    for labels in (DATA.a, DATA.y.rank().astype(int) % 8):
        same = [np.equal.outer(g, g) * 1.0 for g in (DATA.low.to_numpy(), labels.to_numpy())]
        score, information = dense_score(case, fit.params, np.array([np.eye(150), *same]))
        expected = (score[2] > 0) * score @ np.linalg.solve(information, score)
        found = hj.score_test(
            case.model(DATA.assign(g=labels)).fit(), "~ x + z + (1 | low) + (1 | g)"
        )
        assert found.statistic == pytest.approx(expected, rel=1e-6)
        assert found.p_value == pytest.approx(stats.chi2.sf(expected, 1) / 2 if expected else 1)
        signs.append(score[2] > 0)
    assert signs == [True, False]


def test_the_score_test_of_a_correlated_slope(fits):
    found = hj.score_test(fits[1], SLEEP)
    assert found.df == 2
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, [1, 2]).mean())
    moved = hj.fit(INTERCEPTS, STUDY.assign(days=3 * STUDY.days - 100))
    assert hj.score_test(moved, SLEEP).statistic == pytest.approx(found.statistic, rel=1e-7)


def test_the_score_test_of_autocorrelation():
    case = Case("", {})
    fit, time, series = case.model(DATA).fit(), DATA.t.to_numpy(), DATA.mid.to_numpy()
    adjacent = (np.abs(time[:, None] - time) == 1) & (series[:, None] == series)
    score, information = dense_score(case, fit.params, np.array([np.eye(150), adjacent]))
    found = hj.score_test(fit, correlation=hj.AR1("t", "mid"))
    assert found.statistic == pytest.approx(score @ np.linalg.solve(information, score), rel=1e-6)


def test_the_profile_of_a_small_variance_reaches_zero():
    data = load("dyestuff2.csv")
    fit = hj.fit("dye_yield ~ (1 | batch)", data)
    lower, upper = fit.confint("sd", method="profile").iloc[0]
    held = hj.fit("dye_yield ~ (1 | batch)", data, fixed={"varcomp.batch": upper**2})
    assert lower == 0
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)
    assert fit.profile("sd.batch", [upper]).loglik[0] == pytest.approx(held.loglik)


def test_bootstrap_intervals_for_standard_deviations_and_sigma(fits):
    found = fits[1].confint(["sd", "sigma"], method="bootstrap", replicates=4000)
    sigma = fits[1].sigma * np.sqrt(stats.chi2.ppf([0.025, 0.975], 161) / 161)
    between = (10 * fits[1].varcomp["subject"].iloc[0, 0] + fits[1].sigma ** 2) / 17
    sd = np.sqrt((between * stats.chi2.ppf([0.025, 0.975], 17) - fits[1].sigma ** 2) / 10)
    assert_allclose(found, [sd, sigma], rtol=0.03)
    assert_allclose(fits[1].confint("sigma").iloc[0], sigma, rtol=0.01)


def test_kenward_roger_with_weights_a_scale_model_and_autocorrelation():
    options = {"weights": "w", "scale": "~ z", "correlation": hj.AR1("t", "mid")}
    case = Case(" + (1 | mid)", {"mid": ONE}, options)
    fit, (X, _) = case.model(DATA).fit(), case.fixed(DATA)

    def covariance(t):
        params = {"scale_coef": t[:2], "varcomp": {"mid": t[2:3, None]}, "rho": t[3]}
        return case.covariance(params, DATA, np)

    at = np.array([*fit.scale_coef, fit.varcomp["mid"].iloc[0, 0], fit.params["rho"]])
    slopes, W = np.moveaxis(differences(covariance, at), -1, 0), np.linalg.inv(covariance(at))
    spread = np.linalg.inv(dense_score(case, fit.params, slopes)[1])
    plain, moved = np.linalg.inv(X.T @ W @ X), slopes @ W @ X
    P = X.T @ W @ moved
    second = np.einsum("ij,ina,jnb->ab", spread, moved, W @ moved)
    second -= np.einsum("ij,iab,jbc->ac", spread, P @ plain, P)
    change = np.diagonal(plain @ P @ plain, axis1=1, axis2=2) / np.diagonal(plain)
    table = fit.table(df="kenward_roger")
    assert_allclose(table.se**2, np.diagonal(plain + 2 * plain @ second @ plain), rtol=1e-6)
    assert_allclose(table.df, 2 / np.sum(change * (spread @ change), axis=0), rtol=1e-6)


def test_exact_average_errors_lie_at_the_mean_of_observed_and_expected(pups):
    names = ["scale_coef.Intercept", "varcomp.litter.Intercept"]

    def information(kind):
        fit = pups.model.fit(information=kind)
        return np.linalg.inv(fit.vcov.loc[names, names])

    mean = (information("observed") + information("expected")) / 2
    assert_allclose(information("exact_average"), mean, rtol=1e-5)
