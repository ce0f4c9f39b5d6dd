import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.models.test_reference_values import fit_case
from tests.restricted import dense
from tests.support import MEAN, SCALE, cases, designs, differences, frame

ALL = {c["id"]: c for c in cases("restricted.json") if c["method"] == "stably_adjusted"}
INTERIOR = [name for name, case in ALL.items() if "beta" in case["expect"]]
SOUND = ALL["stackloss-student_t-stably_adjusted-air_flow"]


@pytest.mark.parametrize("name", INTERIOR)
def test_each_adjustment_matches_or_is_reported_missing(name):
    expect = ALL[name]["expect"]
    missing = [key for key in ("delta", "nu") if expect[key] is None]
    if missing:
        with pytest.warns(hj.FitWarning, match=f"for {' and for '.join(missing)} has no interior"):
            fit = fit_case(ALL[name])
        assert (fit.status, fit.converged) == ("no_maximum", False)
        assert fit.scale_se.isna().all()
    else:
        fit = fit_case(ALL[name])
        assert fit.status == "converged"
        assert np.all(np.abs(fit.scale_coef - expect["lambda"]) < 1e-5 * fit.scale_se)
        assert fit.params["nu"] == pytest.approx(expect["nu"], rel=1e-6)
        assert fit.se["nu"] == pytest.approx(expect["se_nu"], rel=1e-5)
        assert fit.loglik == pytest.approx(expect["two_loglik"] / 2, abs=1e-6)
        assert_allclose(fit.coef_se, expect["se_beta"], rtol=1e-5)
    objectives = {"delta": "two_loglik", "nu": "two_loglik_nu_objective"}
    for key, own in (("coef", "beta"), ("delta", "delta"), ("nu", "nu")):
        rows = fit.adjustments[fit.adjustments.index.str.startswith(key)]
        assert set(rows.status) == {"no_maximum" if key in missing else "converged"}
        if key in missing:
            assert rows[["estimate", "se", "objective"]].isna().all(axis=None)
            continue
        assert np.all(np.abs(rows.estimate - expect[own]) < 1e-5 * rows.se)
        assert_allclose(rows.se, expect[f"se_{own}"], rtol=1e-5)
        if key in objectives:
            assert_allclose(rows.objective, expect[objectives[key]] / 2, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", [name for name in ALL if name not in INTERIOR])
def test_an_infinite_nu_leaves_the_gaussian_fit(name):
    with pytest.warns(hj.FitWarning, match="no stable adjustment"):
        fit = fit_case(ALL[name])
    gaussian = fit_case(ALL[name], family="normal", method="ml")
    assert (fit.status, fit.params["nu"]) == ("boundary", np.inf)
    assert 2 * fit.loglik == pytest.approx(
        ALL[name]["expect"].get("two_loglik", 2 * gaussian.loglik), abs=1e-6
    )
    assert_allclose(fit.scale_se, gaussian.scale_se, rtol=1e-5)


def test_the_objective_is_that_of_delta():
    fit = fit_case(SOUND)
    assert fit.model.objective(fit.params) == pytest.approx(fit.loglik, abs=1e-8)
    assert "(experimental)" in str(fit.summary())


def test_with_nu_held_only_the_coefficients_are_profiled():
    data, options = frame(40, nu=3), {"scale": SCALE, "family": hj.StudentT(3)}
    fit, (X, Z) = hj.fit(MEAN, data, method="stably_adjusted", **options), designs(data)
    anchor = hj.fit(MEAN, data, **options).params["scale_coef"]
    leverage = np.sum(np.linalg.qr(X / np.exp(Z @ anchor)[:, None])[0] ** 2, axis=1)

    def objective(scale):
        sigma = np.exp(Z @ scale)
        expected = dense.weighted_fit(data.y.values, X, 4 / 6 / sigma**2)[1] / (2 * np.pi)
        adjustment = np.linalg.slogdet(expected)[1] / 2 + (scale - anchor) @ Z.T @ leverage
        return dense.modified_profile(data.y.values, X, sigma, 3, "observed") + adjustment

    assert fit.loglik == pytest.approx(objective(fit.params["scale_coef"]), abs=1e-7)
    assert_allclose(differences(objective, fit.params["scale_coef"]), 0, atol=1e-5)


def test_what_needs_a_single_objective_is_refused():
    fit = fit_case(SOUND)
    with pytest.raises(hj.InputError, match="has no profile"):
        fit.profile("nu")
    with pytest.raises(hj.InputError, match="anchored at its own ML fit"):
        hj.compare(fit, fit_case(SOUND, method="ml", scale="~ air_flow + water_temp"))
    with pytest.raises(hj.InputError, match="anchored at its own ML fit"):
        hj.score_test(fit, scale="~ air_flow + water_temp")
    with pytest.raises(hj.InputError, match="needs a scale_link"):
        hj.fit("y ~ 1", {"y": [1.0, 2, 4]}, family="t", method=SOUND["method"], scale_link="sigma")


@pytest.mark.filterwarnings("ignore::hetjax.FitWarning")
def test_refits_equal_single_fits_whatever_their_status():
    fit = fit_case(SOUND)
    responses = fit.simulate(12, seed=1)
    refits = fit.refit(responses)
    assert {"converged", "boundary", "no_maximum"} <= set(refits.status)
    for i, y in enumerate(responses):
        single = fit.model.fit(y)
        assert single.status == refits.status[i]
        if single.converged:
            assert_allclose(refits.params["scale_coef"][i], single.scale_coef, rtol=1e-5)
            assert_allclose(refits.se["nu"][i], single.se["nu"], rtol=1e-4)
