"""Many rows, which are worked through in blocks, and what large samples show."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.restricted import dense
from tests.support import MEAN, SCALE, designs, differences, frame

DATA = frame(30_000, nu=3)


def test_reml_in_blocks_equals_its_definition():
    fit, (X, Z) = hj.fit(MEAN, DATA, scale=SCALE, family="t", method="reml"), designs(DATA)
    at = np.append(fit.params["scale_coef"], fit.params["nu"])

    def objective(point):
        return dense.modified_profile(DATA.y.values, X, np.exp(Z @ point[:2]), point[2], "observed")

    assert fit.loglik == pytest.approx(objective(at), abs=1e-6)
    # A step of one standard error along a column of the covariance lowers it by a half.
    covariance = fit.vcov.values[3:, 3:]
    for step in (covariance / np.sqrt(np.diag(covariance))).T:
        ends = objective(at + step / 10), objective(at - step / 10)
        assert 100 * (np.mean(ends) - fit.loglik) == pytest.approx(-0.5, rel=1e-3)
        assert ends[0] == pytest.approx(ends[1], abs=1e-4)


def test_partial_laplace_is_consistent_for_nu_only_once_corrected():
    ml = hj.fit(MEAN, DATA, scale=SCALE, family="t")
    with pytest.warns(hj.FitWarning, match=r"inconsistent.*corrected=True"):
        plain = hj.fit(MEAN, DATA, scale=SCALE, family="t", method="partial_laplace")
    assert plain.params["nu"] == pytest.approx(5.983, abs=3 * plain.se["nu"])
    assert plain.params["nu"] > 3 + 10 * plain.se["nu"]
    fit = hj.fit(MEAN, DATA, scale=SCALE, family="t", method=hj.PartialLaplace(corrected=True))
    assert fit.params["nu"] == pytest.approx(ml.params["nu"], abs=0.05 * ml.se["nu"])
    assert_allclose(fit.scale_se, ml.scale_se, rtol=1e-3)
    assert fit.se["nu"] == pytest.approx(ml.se["nu"], rel=1e-3)

    def objective(scale):
        return fit.model.objective({"scale_coef": scale, "nu": fit.params["nu"]})

    assert_allclose(differences(objective, fit.params["scale_coef"]) * fit.scale_se, 0, atol=1e-4)
