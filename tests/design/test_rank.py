"""Aliased columns are dropped, named and marked."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from hetjax.design.terms.rank import Span
from tests.support import MEAN, SCALE, frame


@pytest.mark.parametrize("family", ["normal", "t"])
def test_aliased_columns_of_either_design(family):
    data = frame(nu=4).assign(twice=lambda d: 2 * d.x, one=1.0)
    with pytest.warns(hj.FitWarning) as caught:
        fit = hj.fit("y ~ x + twice + z", data, scale="~ one + x", family=family)
    assert [str(w.message)[:15] for w in caught] == ["Dropped 'twice'", "Dropped 'one' f"]
    assert all(w.filename == __file__ for w in caught)
    plain = hj.fit(MEAN, data, scale=SCALE, family=family)
    assert (fit.loglik, fit.aic) == pytest.approx((plain.loglik, plain.aic), abs=1e-9)
    assert np.isnan([fit.coef["twice"], fit.coef_se["twice"], fit.scale_coef["one"]]).all()
    assert_allclose(fit.coef.dropna(), plain.coef, rtol=1e-7)
    assert_allclose(fit.scale_se.dropna(), plain.scale_se, rtol=1e-5)
    assert_allclose(
        fit.predict(data, interval="prediction"), plain.predict(interval="prediction"), 1e-5
    )
    assert fit.model.objective(fit.params) == pytest.approx(fit.loglik)
    assert fit.model.fit(start=fit.params).loglik == pytest.approx(fit.loglik)
    assert "not estimable: 'coef.twice', 'scale_coef.one'" in " ".join(str(fit.summary()).split())


def test_an_empty_cell_is_not_predicted():
    data = frame().assign(h=np.resize(["p", "q"], 80))
    empty = (data.g == "c") & (data.h == "q")
    with pytest.warns(hj.FitWarning, match=r"Dropped 'g\[T.c\]:h\[T.q\]'"):
        fit = hj.fit("y ~ g * h", data[~empty])
    with pytest.warns(hj.FitWarning, match="rows 5, 11, .* not estimable"):
        predicted = fit.predict(data)["mean"]
    assert_allclose(predicted, data.groupby(["g", "h"]).y.transform("mean").mask(empty))
    assert hj.wald_test(fit, "g:h").df == 1


def test_rounding_is_told_from_information():
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    one, year = np.ones(50), np.arange(1975.0, 2025)

    def estimable(*columns):
        return list(Span.of(np.column_stack(columns)).estimable)

    assert all(estimable(one, year, year**2, year**3))
    assert all(estimable(one, 1e9 + a, 1e-12 * b))
    assert estimable(one, 1e6 + a, 1e6 + b, (1e6 + a) - (1e6 + b)) == [True, True, True, False]
    assert estimable(0 * a, a, a / 3, b) == [False, True, False, True]


def test_collinearity_in_float32():
    data = frame()[["y", "x", "z"]].astype("float32").assign(total=lambda d: d.x + d.z)
    with pytest.warns(hj.FitWarning, match="Dropped 'total'"):
        assert np.isnan(hj.fit("y ~ x + z + total", data).coef["total"])
