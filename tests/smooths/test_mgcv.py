"""Penalised smooths against mgcv, as `record_mgcv.R` recorded it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import ROOT, cases, load

DATA, MGCV, CRASH = load("smooths.csv"), cases("smooths.json"), hj.datasets.mcycle()
MODELS = {
    "mcycle": ("accel ~ s(times, k=20)", {}),
    "mcycle_scale": ("accel ~ s(times, k=20)", {"scale": "~ s(times)"}),
    "additive": ("y ~ s(x) + s(z) + a", {}),
    "p_spline": ("y ~ s(x, basis='ps', k=12) + s(z, bs='ps')", {}),
    "cyclic": ("y ~ s(day, basis='cyclic', knots=(0, 365)) + s(x)", {}),
    "thin_plate": ("y ~ s(x, basis='tp')", {}),
    "surface": ("y ~ s(x, z)", {}),
    "tensor": ("y ~ te(x, z)", {}),
    "by_factor": ("y ~ a + s(x, by=a)", {}),
    "by_number": ("y ~ s(x) + s(z, by=w)", {}),
    "poisson": ("count ~ s(x) + s(z)", {"family": "poisson"}),
    "binomial": ("yes ~ s(x) + s(day) + a", {"family": "binomial"}),
    "negbin": ("count ~ s(x) + s(day)", {"family": "negbin"}),
    "beta": ("share ~ s(x) + s(day)", {"family": "beta"}),
    "scale": ("y ~ s(x) + w", {"scale": "~ s(z) + a"}),
    "mixed": ("y ~ s(x) + (1 | g)", {}),
    "mixed_poisson": ("count ~ s(x) + (1 | g)", {"family": "poisson"}),
    "mixed_scale": ("y ~ s(x) + (1 | g)", {"scale": "~ s(z)"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_curves_and_degrees_of_freedom_are_mgcvs(name):
    (formula, options), peer = MODELS[name], MGCV[name]
    data = CRASH if name.startswith("mcycle") else DATA
    fit, rows = hj.fit(formula, data, **options), data[::10]
    own, link, se = fit.predict(rows), np.array(peer["link"]), np.array(peer["se"])
    predictors = np.column_stack([own["link"], np.log(own.get("sigma", own["mean"]))])
    assert fit.status == "converged"
    assert (abs(predictors[:, : link.shape[1]] - link) < 1e-3 * se).all()

    table, mixed = fit.smooths, name.startswith("mixed")
    expected = {key: np.atleast_1d(peer[key]) for key in ("edf", "p_value")}
    expected = {key: np.delete(each, 1) if mixed else each for key, each in expected.items()}
    by_expected_information = name in ("negbin", "beta")  # as mgcv's errors are for those
    assert_allclose(table["edf"], expected["edf"], atol=0.05 if by_expected_information else 1e-3)
    assert_allclose(table["p_value"], expected["p_value"], rtol=0.1, atol=2e-5)
    if not by_expected_information:
        curve, seen = fit.curve(table.index[0], rows), np.array(peer["term_se"]) > 0
        assert_allclose(curve["estimate"][seen], np.array(peer["term"])[seen], atol=1e-4)
        assert_allclose(curve["se"][seen], np.array(peer["term_se"])[seen], 5e-3 if mixed else 1e-4)
    if options and not mixed:  # mgcv's Gaussian likelihood takes another sigma
        count = (fit.bic - fit.aic) / (np.log(fit.nobs) - 2)
        assert_allclose(count - fit.aic / 2, peer["loglik"], atol=1e-3)


def test_a_stored_fit_with_smooths_opens():
    fit, peer = hj.load(ROOT / "tests/data/smooths_v2.hetjax"), MGCV["mcycle_scale"]
    assert_allclose(fit.smooths["edf"], peer["edf"], atol=1e-3)
    assert_allclose(fit.predict(CRASH[::10])["link"], np.array(peer["link"])[:, 0], atol=1e-3)
    assert_allclose(fit.model.objective(fit.params), fit.loglik, atol=1e-7)
