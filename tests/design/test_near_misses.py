"""Terms and files that resemble others, and must be read rightly or named for what they are."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetjax as hj

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"x": RNG.normal(size=40), "z": RNG.uniform(1, 3, 40), "k": RNG.integers(1, 6, 40)}
)
DATA = DATA.assign(g=list("abcd") * 10, y=DATA.x + RNG.normal(size=40), s=RNG.poisson(3, 40))
DAYS = 9 * np.arange(40)
DATA = DATA.assign(
    t=pd.to_timedelta(DAYS, unit="D"), day=pd.Timestamp("2020") + pd.to_timedelta(DAYS, unit="D")
)
MEANINGS = {
    "I(g %in% c('a', 'b') & x > 0)": DATA.g.isin(["a", "b"]) & (DATA.x > 0),
    "I(!(g %in% c('a')) | x > 1)": (DATA.g != "a") | (DATA.x > 1),
    "I(k %in% 1:3)": DATA.k <= 3,
    "I(t // 7)": DAYS // 7,
    "I((day - day.min()) // 7)": DAYS // 7,
    "I(t^2)": DAYS**2,
    "I(t > 100)": DAYS > 100,
}


@pytest.mark.parametrize("term", MEANINGS)
def test_a_term_means_what_it_seems_to(term):
    assert_allclose(hj.from_formula(f"y ~ {term}", DATA).data["X"][:, 1], MEANINGS[term])


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ `0` + `1`"])
def test_a_column_named_1_is_not_the_intercept(formula):
    frame = pd.DataFrame(DATA[["z", "x"]].to_numpy()).assign(y=DATA.y)
    assert_allclose(hj.from_formula(formula, frame).data["X"][:, 1:], DATA[["z", "x"]])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ I((g == 'a') & x > 0)", {}, "each comparison in brackets"),
        ("y ~ I((g %in% c('a')) + k.isin([1]))", {}, "adds two conditions"),
        ("y ~ x.groupby(g).transform('mean')", {}, "inside I"),
        ("I(y - x) ~ z", {"scale": "~ I(abs(x - y))"}, "holds the response"),
        ("cbind(s, k) ~ I(s / (s + k))", {"family": "binomial"}, "holds the response"),
        ("g ~ x", {"family": "binomial"}, "such as 'a', 'b', 'c', 'd'"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.from_formula(formula, DATA, **options)


def test_the_total_of_a_binomial_response_may_explain_it():
    model = hj.from_formula("cbind(s, k) ~ log(k + s)", DATA, family="binomial")
    assert_allclose(model.data["X"][:, 1], np.log(DATA.s + DATA.k))


@pytest.mark.parametrize("formula", ["y ~ I(lag(x) > 0)", "log(z) ~ lag(log(z))"])
def test_a_row_without_a_lag_is_dropped(formula):
    with pytest.warns(hj.FitWarning, match="Dropped 1 of 40"):
        hj.from_formula(formula, DATA)


def test_a_caret_keeps_its_meaning_on_new_data():
    with pytest.warns(hj.FitWarning, match="exclusive or"):
        fit = hj.fit("y ~ I(k^2) + C(k):x", DATA)
    assert_allclose(*(fit.predict({"k": [k], "x": [0.0]})["mean"] for k in (3, 3.0)))


@pytest.mark.parametrize("form", ["%b %Y", "%d-%b", "%Y-%b-%d", "%a %d %b %Y", "%Y-%m-%d %H:%M+01"])
def test_dates_as_text_draw_a_warning(form):
    dates = pd.Series(pd.date_range("2020-01-01", periods=8, freq="35D").repeat(5))
    with pytest.warns(hj.FitWarning, match="dates as text"):
        hj.from_formula("y ~ v", DATA.assign(v=dates.dt.strftime(form)))


def test_unless_the_formula_converts_them():
    model = hj.from_formula("y ~ pd.to_datetime(v)", DATA.assign(v=DATA.day.astype(str)))
    assert_allclose(np.diff(model.data["X"][:, 1]), 9)


def test_a_footer_is_shown():
    text = DATA[["y", "x"]].to_csv(index=False) + "Total,\n"
    with pytest.raises(hj.InputError, match=r"ends with 'Total'.*skipfooter=1"):
        hj.fit("y ~ x", pd.read_csv(io.StringIO(text)))


def test_a_kinship_matrix_may_come_from_a_file_with_numbers_for_labels():
    data, kinship = DATA.assign(id=np.repeat(range(10), 4)), pd.DataFrame(0.5 * np.eye(10) + 0.3)
    read = pd.read_csv(io.StringIO(kinship.to_csv()), index_col=0)
    fits = [hj.fit("y ~ x + (1 | id)", data, known_cov={"id": each}) for each in (read, kinship)]
    assert fits[0].loglik == fits[1].loglik


def test_a_held_coefficient_that_is_aliased_draws_a_warning():
    with pytest.warns(hj.FitWarning) as caught:
        hj.fit("y ~ age", DATA.assign(age=50), fixed={"coef.Intercept": 1, "coef.age": 0.1})
    assert any("'coef.age' is dropped as aliased" in str(each.message) for each in caught)


def test_resampling_only_some_arrays_draws_a_warning():
    fit, rows = hj.fit("y ~ x", DATA, scale="~ z"), RNG.integers(40, size=(1, 40))
    with pytest.warns(hj.FitWarning, match="keeps its old 'X_scale'"):
        fit.refit({key: fit.model.data[key][rows] for key in ("y", "X")})
