"""Input that trips up other packages, put to every kind of formula model."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from random_designs import KINDS, response

import hetjax as hj

ROWS = 120


class Case:
    """A kind of model, with a factor and an offset added, and data that suit it."""

    def __init__(self, kind):
        formula, self.options = KINDS[kind]
        self.formula, self.grouped = formula.replace("+ z", "+ f"), "|" in formula
        self.family = self.options.get("family", "normal")
        self.options = {**self.options, "offset": "o"}
        rng, g = np.random.default_rng(3), np.arange(ROWS) // 10
        x, z, o = rng.uniform(-1, 1, (3, ROWS))
        u, v, w = rng.normal(size=(3, 12))
        h = rng.integers(6, size=ROWS)
        predictor = 0.5 + x / 2 + o + self.grouped * (u[g] + v[g] * x + w[h]) / 2
        y = response(np.random.default_rng(2), self.family, predictor, np.exp(x / 4))
        columns = {"y": y, "x": x, "z": z, "o": o, "g": g, "h": h, "time": np.arange(ROWS)}
        self.data = pd.DataFrame(columns).assign(f=np.where(z**2 > 0.3, "b", "c"))

    def fit(self, data, formula=None, **options):
        return hj.fit(formula or self.formula, data, **self.options | options)

    @functools.cached_property
    def plain(self):
        return self.fit(self.data)

    @functools.cached_property
    def shorter(self):
        return self.fit(self.data.iloc[4:])


@pytest.fixture(scope="module", params=[kind for kind in KINDS if KINDS[kind][0]])
def case(request):
    return Case(request.param)


def same(fit, other):
    assert (fit.status, fit.nobs) == (other.status, other.nobs)
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-6)
    assert_allclose(fit.coef, other.coef, atol=1e-4)
    assert_allclose(fit.coef_se, other.coef_se, rtol=1e-3)


def test_missing_values_drop_their_rows_whatever_the_index(case):
    data = case.data.astype({"f": object, "o": "Float64"}).assign(unused=np.nan)
    data.loc[0, "y"], data.loc[1, "f"], data.loc[2, "o"] = np.nan, None, pd.NA
    data.loc[3, "g" if case.grouped else "x"] = np.nan
    data.loc[0, "f"] = "a"  # so the first level is left without rows
    with pytest.warns(hj.FitWarning, match="4 "):
        fit = case.fit(data.set_axis([7] * ROWS))
    same(fit, case.shorter)
    residuals = fit.residuals()
    assert list(residuals.index) == [7] * ROWS
    assert_allclose(residuals, [*[np.nan] * 4, *case.shorter.residuals()], atol=1e-4)


@pytest.mark.parametrize("column", ["y", "x", "o"])
def test_an_infinite_value_is_an_error_that_names_its_column(case, column):
    with pytest.raises(hj.InputError, match=f"'{column}'"):
        case.fit(case.data.assign(**{column: case.data[column].mask(case.data.index == 5, np.inf)}))


def test_order_and_the_type_of_labels_do_not_matter(case):
    labels = np.array([3.5, "b", 1, "a", 2, 10, -1, "1x", 0.25, 99, "z", 7], object)
    data = case.data.assign(g=labels[case.data.g], h=-case.data.h / 2)
    data["f"] = pd.Categorical(data.f, ["a", "b", "c"])
    same(case.fit(data.sample(frac=1, random_state=0)), case.plain)


def test_units_do_not_matter(case):
    shift = 0 if "||" in case.formula else 1e8
    fit, plain = case.fit(case.data.assign(x=case.data.x * 1e5 + shift)), case.plain
    assert fit.status == plain.status
    assert fit.coef["x"] * 1e5 == pytest.approx(plain.coef["x"], abs=1e-4)
    assert fit.coef_se["x"] * 1e5 == pytest.approx(plain.coef_se["x"], rel=1e-3)


def test_float32_data_are_fitted_in_float64(case):
    single = case.data.astype(dict.fromkeys("xzo", "float32"))
    fit, double = case.fit(single), case.fit(single.astype(dict.fromkeys("xzo", float)))
    assert fit.loglik == double.loglik
    assert not jax.config.jax_enable_x64


def test_one_new_row_is_coded_as_fitted_and_brings_its_offset(case):
    row, fitted = case.data.iloc[[17]].drop(columns="y"), case.plain.predict().link[17]
    assert case.plain.predict(row).link[17] == pytest.approx(fitted)
    assert case.plain.predict(row.assign(o=row.o + 1)).link[17] == pytest.approx(fitted + 1)
    with pytest.raises(hj.InputError, match="'f'"):
        case.plain.predict(row.assign(f="new"))
    if case.grouped:
        with pytest.warns(hj.FitWarning, match="'[gh]'"):
            unseen = case.plain.predict(row.assign(g=99, h=99))
        assert_allclose(unseen.link, case.plain.predict(row, random="zero").link)


def test_a_fit_keeps_its_data_and_no_variable_shadows_a_column(case):
    data, x = case.data.copy(), np.zeros(ROWS)
    fit = hj.fit(case.formula, data, **case.options)
    data.loc[:, "x"], data.loc[:, "y"] = x, x
    same(fit, case.plain)
    assert_allclose(fit.residuals(), case.plain.residuals())


def test_an_aliased_column_is_named_and_has_no_estimate(case):
    data = case.data.assign(twin=2 * case.data.x - 1)
    with pytest.warns(hj.FitWarning, match="'twin'"):
        fit = case.fit(data, case.formula.replace("+ f", "+ f + twin"))
    assert np.isnan(fit.coef["twin"])
    assert fit.loglik == pytest.approx(case.plain.loglik, abs=1e-6)


def test_weights_are_precisions_or_refused(case):
    weights = np.where(np.arange(ROWS) < 4, 0.0, 9.0)
    if case.plain.params.get("scale_coef") is None:
        with pytest.raises(hj.InputError, match="weights"):
            case.fit(case.data, weights=weights)
        return
    with pytest.raises(hj.InputError, match="weights"):
        case.fit(case.data, weights=weights - 1)
    fit = case.fit(case.data, weights=weights)
    same(fit, case.shorter)
    assert "of zero weight" in " ".join(str(fit.summary()).split())


def test_fits_to_different_rows_do_not_compare(case):
    with pytest.raises(hj.InputError, match="rows"):
        hj.compare(case.plain, case.shorter)
