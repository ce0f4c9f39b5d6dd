"""The formula language for random effects, and inputs that trip up other packages."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.mixed.dense import SLEEP, kinship, memberships, table

DATA, STUDY = table(), hj.datasets.sleepstudy()


@pytest.fixture(scope="module")
def fit():
    return hj.fit(SLEEP, STUDY)


def pattern(formula, **options):
    """Each factor's effects, in their correlated blocks."""
    effects = hj.from_formula(formula, DATA, **options)._definition.design.effects
    return {
        name: [" ".join(block) for block in np.split(np.array(e.columns), np.cumsum(e.blocks)[:-1])]
        for name, e in effects.items()
    }


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(1 | a)", {"a": ["Intercept"]}),
        ("(x | a)", {"a": ["Intercept x"]}),
        ("(0 + x | a)", {"a": ["x"]}),
        ("(x - 1|a)", {"a": ["x"]}),
        ("(x || a)", {"a": ["Intercept", "x"]}),
        ("(1 | a) + (0 + x + z | a)", {"a": ["Intercept", "x z"]}),
        ("(1 | a) + (1 | a)", {"a": ["Intercept"]}),
        ("(1 | a:b) + (0 + x | b:a)", {"a:b": ["Intercept", "x"]}),
        ("(1 | top/mid/b)", {k: ["Intercept"] for k in ("top", "top:mid", "top:mid:b")}),
        ("(f | a)", {"a": ["Intercept f[T.q] f[T.r]"]}),
        ("(0 + f || a)", {"a": ["f[p]", "f[q]", "f[r]"]}),
        (
            "(I((x > 0) | (z > 0)) | I(low // 2))",
            {"I(low // 2)": ["Intercept I((x > 0) | (z > 0))"]},
        ),
    ],
)
def test_the_formula_language(terms, expected):
    assert pattern(f"y ~ x + {terms}") == expected


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ (1 | a)", 1),
        ("y ~ (1 | a) + x - 1", 1),
        ("y ~ 0 + (1 | a)", 0),
        ("y ~ x + (1|a) + z", 3),
    ],
)
def test_the_fixed_part_is_what_is_left(formula, columns):
    assert hj.from_formula(formula, DATA).data["X"].shape[1] == columns


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + 1 | a", {}, "in brackets"),
        ("y ~ x * (1 | a)", {}, "in brackets"),
        ("y ~ x - (1 | a)", {}, "in brackets"),
        ("y ~ (1 | )", {}, "needs effects, one bar and a grouping factor"),
        ("y ~ (1 | a | b)", {}, "one bar"),
        ("y ~ (1 | 1)", {}, "needs a grouping factor"),
        ("y ~ (0 | a)", {}, "has no effects"),
        ("y ~ (1 | lwo)", {}, "Did you mean 'low'"),
        ("y ~ (1 | a) + (x | a)", {}, "'Intercept' is in more than one term of 'a'"),
        ("y ~ (C(low) | a)", {}, "the limits are"),
        ("y ~ (1 | obs)", {}, "'obs' cannot be told apart from the residual's"),
        ("y ~ (1 | I(0 * a))", {}, "only one level"),
        ("y ~ f + (1 | f)", {}, "also a fixed effect"),
        ("y ~ x", {"Z": {"m": DATA[["x"]].assign(one=1)}}, "'m' cannot be estimated"),
        ("y ~ (1 | a)", {"known_cov": {"a": np.full((8, 8), 0.3)}}, "'a' cannot be estimated"),
        ("y ~ (1 | a)", {"fixed": {"sd.a.Intercept": 1}}, "Only confint and profile"),
        ("y ~ (1 | a)", {"fixed": {"varcomp.a": pd.DataFrame(1, ["x"], ["x"])}}, "be labelled"),
        ("y ~ x", {"family": "t", "correlation": hj.AR1("x", "a")}, "only for the normal family"),
        ("y ~ x", {"family": "t", "information": "average"}, "not supported for this model"),
        ("y ~ x", {"correlation": "ar1"}, "must be like hj.AR1"),
        ("y ~ x", {"correlation": hj.AR1("b", "a")}, "'b' repeats within a level of 'a'"),
        ("y ~ x", {"correlation": hj.AR1("f", "a")}, "'f' must be numeric"),
        ("y ~ x", {"correlation": hj.AR1("t", "obs")}, "no rho to fit"),
        ("y ~ (1 | a)", {"known_cov": {"b": np.eye(5)}}, "'b', which has no random effects"),
        ("y ~ (1 | a)", {"known_cov": {"a": np.eye(5)}}, "8 levels are in use"),
        ("y ~ (1 | a)", {"known_cov": {"a": pd.DataFrame(np.eye(7))}}, "lacks the levels 7"),
        ("y ~ (1 | a)", {"known_cov": {"a": 1 - np.eye(8)}}, "not positive semidefinite"),
        ("y ~ (1 | a)", {"known_cov": {"a": np.tri(8)}}, "symmetric"),
        ("y ~ x", {"Z": {"m": np.ones((3, 2))}}, "has 3 rows, but the data have 150"),
        ("y ~ x", {"Z": {"m": np.full((150, 2), np.nan)}}, r"Z\['m'\] is not finite"),
        ("y ~ x", {"Z": np.ones((150, 2))}, "must be a dict"),
        ("y ~ (x | a)", {"fixed": {"varcomp.a": [[1, 2], [2, 1]]}}, "positive semidefinite"),
        ("y ~ (x || a)", {"fixed": {"varcomp.a": [[2, 1], [1, 2]]}}, "must be zero between"),
        ("y ~ (x | a)", {"start": {"varcomp.a.x": -1}}, "'varcomp.a.x' must be part"),
    ],
)
def test_bad_models_are_refused_by_name(formula, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.from_formula(formula, DATA, **options)


def test_one_row_per_level_is_refused_only_if_it_mimics_the_residual():
    assert pattern("y ~ (0 + x | obs)")
    assert pattern("y ~ (1 | obs)", weights="w")
    assert pattern("y ~ (1 | obs)", known_cov={"obs": kinship(150)})
    pairs = STUDY[STUDY.days.isin([0, 9])]
    with pytest.raises(hj.InputError, match="no level has more rows than its 2"):
        hj.fit(SLEEP, pairs)
    assert hj.from_formula(SLEEP, STUDY.groupby("subject").sample(2, random_state=0))


def test_aliased_effects_are_dropped_by_name():
    with pytest.warns(hj.FitWarning, match=r"Dropped 'I\(2 \* x\)' from \(x"):
        assert pattern("y ~ (x + I(2 * x) | a)") == {"a": ["Intercept x"]}


def test_one_mask_covers_groups_effects_time_and_own_designs():
    data = DATA.astype({"a": "Int64"})
    data.loc[0, "a"], data.loc[1, "z"], data.loc[2, "t"], data.loc[3, "mid"] = (
        None,
        None,
        None,
        None,
    )
    data.loc[4, "w"], data.loc[5, "o"] = 0, None
    options = {"correlation": hj.AR1("t", "mid"), "weights": "w"}
    with pytest.warns(hj.FitWarning, match="Dropped 4 of 150 rows"):
        model = hj.from_formula("y ~ (z | a)", data, Z={"m": memberships()}, **options)
    clean = hj.from_formula("y ~ (z | a)", DATA[5:], Z={"m": memberships()[5:]}, **options)
    for key, array in clean.data.items():
        assert_allclose(model.data[key], array)


NUMBER = pd.factorize(STUDY.subject)[0]


@pytest.mark.parametrize(
    "labels",
    [
        NUMBER * 10**15,
        NUMBER / 2,
        pd.Series([n if n % 2 else f"s{n}" for n in NUMBER], dtype=object),
        pd.Categorical(NUMBER, np.arange(40)[::-1]),
        STUDY.subject.str[1:],
        pd.to_datetime(NUMBER, unit="D"),
    ],
    ids=["integers", "floats", "mixed", "unused levels", "digits as text", "dates"],
)
def test_labels_of_any_type_are_labels(fit, labels):
    data = STUDY.assign(subject=labels)
    other = hj.fit(SLEEP, data)
    assert len(other.ranef()["subject"]) == 18
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-9)
    assert_allclose(other.predict(data.iloc[[15]]), fit.predict().iloc[[15]])


def test_new_labels_match_by_value_or_are_refused():
    fit = hj.fit(SLEEP, pl.DataFrame(STUDY.assign(subject=NUMBER).to_dict("list")))
    assert_allclose(fit.predict({"days": [0], "subject": [1.0]}), fit.predict().iloc[[10]])
    with pytest.raises(hj.InputError, match=r"'subject' was fitted with labels like 0.*text"):
        fit.predict({"days": [0], "subject": ["1"]})
    assert fit.predict({"days": [0, 1], "subject": [1, None]}).link.isna().tolist() == [False, True]
    assert fit.predict({"days": [0]}, "zero").link[0] == pytest.approx(fit.coef.Intercept)


def test_joined_labels_cannot_collide():
    data = DATA.assign(u=np.where(DATA.x > 0, "p:q", "p"), v=np.where(DATA.x > 0, "r", "q:r"))
    assert len(hj.from_formula("y ~ (1 | u:v)", data)._definition.design.effects["u:v"].levels) == 2


def test_lookalike_groups_draw_a_warning():
    with pytest.warns(hj.FitWarning, match="differ only by case"):
        hj.from_formula("y ~ (1 | f)", DATA.assign(f=DATA.f.replace("r", "P")))


def test_the_order_and_the_index_of_rows_do_not_matter(fit):
    shuffled = STUDY.sample(frac=1, random_state=0)
    other = hj.fit(SLEEP, shuffled.set_axis([7] * 180))
    assert (other.status, other.loglik) == (fit.status, pytest.approx(fit.loglik, abs=1e-9))
    assert_allclose(other.residuals("external"), fit.residuals("external")[shuffled.index])
    assert_allclose(other.ranef()["subject"], fit.ranef()["subject"])


@pytest.mark.parametrize(("y", "x", "origin"), [(1e8, 1e-8, 0), (1e-8, 1e8, 0), (1, 1, 1e6)])
def test_units_and_origins_do_not_matter(fit, y, x, origin):
    data = STUDY.assign(reaction=STUDY.reaction * y + 100 * origin, days=STUDY.days * x + origin)
    other = hj.fit(SLEEP, data)
    assert other.status == "converged"
    assert other.loglik == pytest.approx(fit.loglik - 178 * np.log(y) - np.log(x), abs=1e-6)
    slope = other.varcomp["subject"].days.days * (x / y) ** 2
    assert slope == pytest.approx(fit.varcomp["subject"].days.days, rel=1e-6)
    assert other.table().df.days == pytest.approx(17, rel=1e-6)
    assert_allclose(other.residuals("studentized"), fit.residuals("studentized"), atol=1e-6)


def test_uncorrelated_effects_are_scaled_but_not_centred():
    formula = "reaction ~ days + (days || subject)"
    plain, scaled, moved = (
        hj.fit(formula, STUDY.assign(days=days), method="ml").loglik
        for days in (STUDY.days, STUDY.days * 1e8, STUDY.days - 4.5)
    )
    assert scaled == pytest.approx(plain, abs=1e-8)
    assert abs(moved - plain) > 1


def test_an_aliased_coefficient_changes_nothing_else(fit):
    with pytest.warns(hj.FitWarning, match="Dropped 'twice'"):
        other = hj.fit(SLEEP + " + twice", STUDY.assign(twice=2 * STUDY.days))
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-9)
    assert_allclose(other.table()[:2], fit.table(), rtol=1e-5)
    assert_allclose(other.leverage(), fit.leverage())
    assert other.anova().df.tolist() == [1, 0]


def test_a_nearby_size_does_not_recompile(fit, compilations):
    str(fit.summary())
    before = len(compilations)
    assert "subject 17" in str(hj.fit(SLEEP, STUDY[13:]).summary())
    assert len(compilations) == before


def test_correlation_follows_the_time_and_not_the_rows_or_its_units():
    def fitted(data):
        return hj.fit("y ~ x", data, correlation=hj.AR1("clock", "mid"))

    first, second = fitted(DATA), fitted(DATA.assign(clock=DATA.clock * 3600 + 1e9)[::-1])
    assert second.loglik == pytest.approx(first.loglik, abs=1e-7)
    assert second.params["rho"] ** 3600 == pytest.approx(first.params["rho"], rel=1e-6)
    with pytest.warns(hj.FitWarning, match="Rescale the time"):
        fitted(DATA.assign(clock=DATA.clock * 1e-6))
