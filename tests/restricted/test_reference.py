"""Taylor's modified-profile and partial-Laplace fits, against values computed independently."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.models.test_reference_values import fit_case, in_formula_order
from tests.restricted.dense import METHODS
from tests.support import cases

ALL = {case["id"]: case for case in cases("restricted.json")}
FITS = [n for n, c in ALL.items() if c["method"].startswith(("modified", "partial"))]


def check(fit, case, beta):
    expect, order = case["expect"], in_formula_order(fit, case["scale_formula"], "scale_coef")
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(expect["two_loglik"] / 2, abs=1e-6)
    assert np.all(np.abs(fit.coef - beta) < 1e-5 * fit.coef_se)
    gap = fit.scale_coef.iloc[order] - expect["lambda"]
    assert np.all(np.abs(gap) < 1e-5 * np.array(expect["se_lambda"]))
    assert_allclose(fit.scale_se.iloc[order], expect["se_lambda"], rtol=1e-5)
    if "nu" in expect:
        assert fit.params["nu"] == pytest.approx(expect["nu"], abs=1e-5 * expect["se_nu"])
        assert fit.se["nu"] == pytest.approx(expect["se_nu"], rel=1e-5)


@pytest.mark.filterwarnings("ignore:With nu estimated, partial Laplace is inconsistent")
@pytest.mark.parametrize("name", FITS)
def test_taylors_methods(name):
    case = ALL[name]
    expect, fit = case["expect"], fit_case(case, method=METHODS[case["method"]])
    check(fit, case, expect.get("beta", expect.get("beta_profile")))
    if case["method"].startswith("modified") and "se_beta" in expect:
        assert_allclose(fit.coef_se, expect["se_beta"], rtol=1e-5)


@pytest.mark.parametrize("name", [n for n in FITS if "modified_profile_observed" in n])
def test_reml_is_the_observed_modified_profile(name):
    case = ALL[name]
    fit = fit_case(case, method="reml")
    check(fit, case, case["expect"]["beta"])
    if "se_beta" in case["expect"]:
        assert_allclose(fit.table("coef", "expected").se, case["expect"]["se_beta"], rtol=1e-5)


def test_partial_laplace_with_the_ml_coefficients():
    case = ALL["trees-student_t-partial_laplace-height"]
    check(fit_case(case, method=hj.PartialLaplace(coef="ml")), case, case["expect"]["beta_profile"])
