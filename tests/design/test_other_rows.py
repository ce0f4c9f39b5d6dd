"""Terms whose value in one row depends on other rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import frame

DATA = frame(40).assign(
    year=np.arange(2000, 2040), day=pd.date_range("2020-01-01", periods=40, freq="3D")
)
OLD, NEW = DATA[:30], DATA[30:].reset_index(drop=True)
ORDERS = {"sorted": np.arange(30), "reversed": np.arange(30)[::-1], "mixed": np.arange(30) * 7 % 30}


def since_first(values):
    return values - values.min()


def doubled(values):
    return 2 * values


SUMMARIES = {
    "I(year - year.min())": lambda d, old: d.year - old.year.min(),
    "I(year / max(year))": lambda d, old: d.year / old.year.max(),
    "I(x - x.sum() / len(x))": lambda d, old: d.x - old.x.mean(),
    "I((x - np.median(x)).abs())": lambda d, old: abs(d.x - old.x.median()),
    "I(x > x.quantile(0.3))": lambda d, old: d.x > old.x.quantile(0.3),
    "x.clip(upper=x.std())": lambda d, old: d.x.clip(upper=old.x.std()),
    "I((day - day.min()).dt.days)": lambda d, old: (d.day - old.day.min()).dt.days,
    "g.map(x.groupby(g).mean())": lambda d, old: d.g.map(old.groupby("g").x.mean()),
    "doubled(x - x.max())": lambda d, old: 2 * (d.x - old.x.max()),
    "doubled(center(x))": lambda d, old: 2 * (d.x - old.x.mean()),
}
RUNNING = {
    "x.cumsum()": lambda d: d.x.cumsum(),
    "np.cumsum(x)": lambda d: d.x.cumsum(),
    "np.maximum.accumulate(year)": lambda d: np.maximum.accumulate(d.year),
    "lag(x)": lambda d: d.x.shift(),
    "lag(y)": lambda d: d.y.shift(),
    "x.diff(2)": lambda d: d.x.diff(2),
    "log(w.shift(-1))": lambda d: np.log(d.w.shift(-1)),
    "I(x.shift().fillna(0))": lambda d: d.x.shift().fillna(0),
    "I(x.rolling(3, center=True).mean())": lambda d: d.x.rolling(3, center=True).mean(),
    "I(x.groupby(g).shift())": lambda d: d.groupby("g").x.shift(),
    "I(x.groupby(g).transform('mean'))": lambda d: d.groupby("g").x.transform("mean"),
    "x.rank()": lambda d: d.x.rank(),
    "np.arange(len(x))": lambda d: np.arange(len(d)),
    "since_first(year)": lambda d: since_first(d.year),
}


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
@pytest.mark.parametrize(("term", "column"), SUMMARIES.items(), ids=SUMMARIES)
def test_a_summary_is_remembered(term, column, order):
    old = OLD.iloc[order]
    fit = hj.fit(f"y ~ {term}", old)
    for new in (NEW, NEW[3:4]):
        wanted = fit.coef.iloc[0] + fit.coef.iloc[1] * np.asarray(column(new, old), float)
        assert_allclose(fit.predict(new)["mean"], wanted)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("term", [term for term in RUNNING if "accumulate" not in term])
def test_any_other_dependence_is_refused_for_new_data_in_any_order(term):
    for order in ORDERS.values():
        fit = hj.fit(f"y ~ {term}", OLD.iloc[order])
        for new in (NEW, NEW[3:4]):
            with pytest.raises(hj.InputError, match="depends on other rows"):
                fit.predict(new)
        assert_allclose(fit.predict(OLD.iloc[order]), fit.predict())


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("gaps", [[], ["y"], ["x"], ["y", "x", "g"]], ids=str)
@pytest.mark.parametrize("term", [*RUNNING, *list(SUMMARIES)[:2]])
def test_a_term_is_computed_before_rows_are_dropped(term, gaps):
    data = DATA.copy()
    for name, rows in zip(gaps, ([0, 9], [14], [20]), strict=False):
        data.loc[rows, name] = None
    column = RUNNING[term](data) if term in RUNNING else SUMMARIES[term](data, data)
    found = hj.from_formula(f"y ~ x + {term}", data).data
    wanted = hj.from_formula("y ~ x + made", data.assign(made=column)).data
    assert_allclose(found["X"], wanted["X"])


def test_a_lag_drops_its_first_row_and_says_so():
    with pytest.warns(
        hj.FitWarning, match=r"Dropped 1 of 40 rows for missing values in 'lag\(x\)'"
    ):
        model = hj.from_formula("y ~ center(lag(x))", DATA, weights="w")
    assert_allclose(model.data["X"][:, 1], DATA.x[:-1] - DATA.x[:-1].mean())
    assert_allclose(model.data["weights"], DATA.w[1:])
    with pytest.warns(hj.FitWarning, match="Dropped 1 of 40"):
        assert_allclose(hj.from_formula("y.diff() ~ 1", DATA).data["y"], np.diff(DATA.y))
    with pytest.raises(hj.InputError, match=r"'lag\(x\)' lacks values in rows that the fit used"):
        hj.score_test(hj.fit("y ~ x", DATA), scale="~ lag(x)")


def test_a_function_that_works_row_by_row_predicts_until_it_changes():
    factor = [2.0]

    def times(values):
        return factor[0] * values

    fit = hj.fit("y ~ times(x)", OLD)
    assert_allclose(fit.predict(NEW), hj.fit("y ~ x", OLD).predict(NEW))
    factor[0] = 3.0
    with pytest.raises(hj.InputError, match="something that has changed"):
        fit.predict(NEW)


def test_a_function_that_cannot_take_gaps_is_refused_only_if_the_order_counts():
    data = DATA.assign(year=DATA.year.where(DATA.index != 5))
    with pytest.warns(hj.FitWarning, match="Dropped 1"):
        assert len(hj.from_formula("y ~ year.astype(int)", data).data["y"]) == 39
    with pytest.raises(hj.InputError, match="follows the order of the rows"):
        hj.from_formula("y ~ I(year.astype(int).diff())", data)


def test_groups_made_from_other_rows():
    fit = hj.fit("y ~ 1 + (1 | I(x > x.median()))", OLD)
    effects = np.ravel(next(iter(fit.ranef().values())))
    wanted = fit.coef.iloc[0] + effects[1 * (NEW.x > OLD.x.median())]
    assert_allclose(fit.predict(NEW)["mean"], wanted)
    with pytest.raises(hj.InputError, match="depends on other rows"):
        hj.fit("y ~ 1 + (1 | pd.qcut(x, 4, labels=False))", OLD).predict(NEW)


@pytest.mark.parametrize(
    "arguments",
    [
        {"scale": "~ y"},
        {"scale": "~ log(abs(y))"},
        {"scale": "~ doubled(y)"},
        {"scale": "~ I(y.groupby(g).transform('std'))"},
        {"formula": "y ~ x + I(y > 0)"},
        {"formula": "y ~ x + (0 + y | g)"},
        {"formula": "y ~ x + offset(y / 2)"},
        {"formula": "log(w) ~ x", "scale": "~ w"},
        {"formula": "I(y - z) ~ x", "scale": "~ I((y - z)**2)"},
        {"family": "t", "formulas": {"nu": "~ y"}},
    ],
    ids=str,
)
def test_the_response_cannot_explain_itself(arguments):
    with pytest.raises(hj.InputError, match="holds the response"):
        hj.from_formula(**{"formula": "y ~ x", "data": DATA} | arguments)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_but_its_past_and_its_ingredients_can():
    assert hj.from_formula("y ~ x", DATA, scale="~ abs(lag(y))").data["X_scale"].shape == (39, 2)
    assert hj.from_formula("I(y - z) ~ z", DATA, scale="~ I(y + z)").data["X"].shape == (40, 2)
    with pytest.raises(hj.InputError, match="holds the response"):
        hj.score_test(hj.fit("y ~ x", DATA), scale="~ y")
    with pytest.warns(hj.FitWarning, match="weights='w' is the response"):
        hj.from_formula("w ~ x", DATA, weights="w")
