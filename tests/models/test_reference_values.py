"""Fits against values computed independently: Taylor's models, and R's packages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import cases, flat, load

ALL = {case["id"]: case for case in cases("location_scale.json")}
FITS = [name for name, case in ALL.items() if "beta" in case["expect"]]
SCORES = [n for n, c in ALL.items() if "score" in c["expect"] and "df" not in c["expect"]]
PEERS = {case["id"]: case for case in cases("peers.json")}


def fit_case(case, **changes):
    nu = None if case["nu"] == "estimated" else case["nu"]
    arguments = {
        "formula": case["location_formula"],
        "scale": case["scale_formula"],
        "family": "normal" if case["family"] == "normal" else hj.StudentT(nu),
        "method": case["method"],
    }
    return hj.fit(data=load(case["data"]), scale_link="log_variance", **arguments | changes)


def in_formula_order(fit, formula, key):
    """Positions of the coefficients as written, since formulaic puts interactions last."""
    names = [name.replace(" ", "") for name in getattr(fit, key).index]
    written = [term.replace(" ", "") for term in formula.partition("~")[2].split("+")]
    return [names.index(term) for term in ["Intercept", *written] if term != "1"]


@pytest.mark.parametrize("name", FITS)
def test_taylors_models(name):
    case = ALL[name]
    expect, fit = case["expect"], fit_case(case)
    order = in_formula_order(fit, case["scale_formula"], "scale_coef")
    assert fit.status == ("boundary" if expect.get("nu") == "inf" else "converged")
    assert fit.loglik == pytest.approx(expect["two_loglik"] / 2, abs=1e-6)
    assert np.all(np.abs(fit.coef - expect["beta"]) < 1e-4 * fit.coef_se)
    gap = fit.scale_coef.iloc[order] - expect["lambda"]
    assert np.all(np.abs(gap) < 1e-4 * fit.scale_se.iloc[order])
    if expect.get("nu") == "inf":
        assert fit.params["nu"] == np.inf
        assert np.isnan(fit.se["nu"])
        return

    own = "expected" if case["family"] == "normal" else "observed"
    se = {own: fit.se}
    other = ({"expected", "observed"} - {own}).pop()
    table = fit.table(list(fit.params), information=other).se
    se[other] = {key: table[table.index.str.split(".").str[0] == key].values for key in fit.params}
    assert_allclose(se["expected"]["coef"], expect["se_beta"], rtol=1e-4)
    assert_allclose(se["expected"]["scale_coef"][order], expect["se_lambda"], rtol=1e-4)
    observed = {**se["observed"], "scale_coef": se["observed"]["scale_coef"][order]}
    if case["method"] == "reml":
        assert_allclose(observed["scale_coef"], expect["se_lambda_observed"], rtol=1e-4)
    else:
        assert_allclose(
            flat(observed)[np.isfinite(flat(observed))], expect["se_observed_all"], rtol=1e-4
        )
    if "nu" in expect:
        assert fit.params["nu"] == pytest.approx(expect["nu"], abs=1e-4 * expect["se_nu"])
        assert se["expected"]["nu"] == pytest.approx(expect["se_nu"], rel=1e-4)
    if "weights" in expect:
        assert_allclose(fit.outlier_weights(), expect["weights"], rtol=1e-5)
    if "nu_profile_interval_95" in expect:
        limits = fit.confint("nu", method="profile").loc["nu"]
        assert_allclose(limits, expect["nu_profile_interval_95"], rtol=1e-5)


@pytest.mark.parametrize("name", SCORES)
def test_score_tests_against_constant_scale(name):
    case = ALL[name]
    test = hj.score_test(fit_case(case, scale="~ 1"), scale=case["scale_formula"])
    assert test.statistic == pytest.approx(case["expect"]["score"], rel=1e-5)
    assert test.df == case["scale_formula"].count("+") + 1


def test_score_test_for_location():
    case = ALL["trees-student_t-location_score_test-height"]
    null = fit_case(case, formula="I(volume**(1/3)) ~ diameter", method="ml")
    test = hj.score_test(null, "~ diameter + height")
    assert (test.statistic, test.df) == (pytest.approx(case["expect"]["score"], rel=1e-6), 1)


@pytest.mark.filterwarnings("ignore:The likelihood has no maximum")
@pytest.mark.parametrize("name", [n for n, c in ALL.items() if "two_loglik_at_nu" in c["expect"]])
def test_profiles_of_nu(name):
    points = ALL[name]["expect"]["two_loglik_at_nu"]
    profile = fit_case(ALL[name]).profile("nu", [float(nu) for nu in points])
    assert_allclose(profile.loglik, np.array(list(points.values())) / 2, atol=1e-6, rtol=0)


def test_no_interior_maximum_gives_the_boundary():
    case = ALL["stackloss-student_t-ml-water_temp+acid_conc"]
    fit = fit_case(case)
    assert (fit.status, fit.params["nu"]) == ("boundary", np.inf)
    assert fit.loglik == pytest.approx(case["expect"]["boundary_two_loglik"] / 2, abs=1e-6)


def test_a_printed_fit_that_is_no_maximum_is_reported():
    with pytest.warns(hj.FitWarning, match=r"no maximum.* row 48 .*'I\(sc \*\* 3\)'"):
        fit = fit_case(ALL["landrent-student_t-ml-sc+li+sc.li+sc2+sc2.li+sc3"])
    assert (fit.status, fit.converged) == ("unbounded", False)


@pytest.mark.parametrize("name", PEERS)
def test_r_packages(name):
    case = PEERS[name]
    expect, family = case["expect"], hj.StudentT(case["nu"]) if case["family"] == "t" else "normal"
    fit = hj.fit(
        case["formula"],
        load(case["data"]),
        scale=case["scale"],
        family=family,
        method=case["method"],
    )

    def values(by_name):
        return np.array(list(by_name.values()))

    assert (fit.converged, fit.singular, fit.nobs) == (True, False, expect["nobs"])
    assert fit.loglik == pytest.approx(expect["loglik"], abs=1e-6)
    assert np.all(np.abs(fit.coef - values(expect["coef"])) < 1e-4 * fit.coef_se)
    assert np.all(np.abs(fit.scale_coef - values(expect["scale_coef"])) < 1e-4 * fit.scale_se)
    assert_allclose(fit.coef_se, values(expect["se"]), rtol=1e-4)
    assert fit.sigma == (None if expect["sigma"] is None else pytest.approx(expect["sigma"]))
    if "nu" in expect:
        assert fit.params["nu"] == pytest.approx(float(expect["nu"]), rel=1e-5)
    for extra, se in expect["extras"].items():
        part = "scale_coef" if extra.startswith("scale") else "coef"
        assert_allclose(fit.table(part, extra.rpartition("_")[2]).se, values(se), rtol=1e-4)
