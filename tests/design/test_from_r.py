"""R's spellings, and names that Python would take for something else."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import frame, load

DATA = frame().assign(h=np.resize(list("uvwxy"), 80), k=np.resize([3, 1, 2, 2], 80))


def design(formula, data=DATA):
    return hj.from_formula(formula, data).data["X"]


@pytest.mark.parametrize(
    ("in_r", "here"),
    [
        ("I(x^2)", "I(x**2)"),
        ("I(2 * x^2 + z)", "I(2 * x**2 + z)"),
        ("I((x + z)^2)", "I((x + z)**2)"),
        ("I(-x^2) + I(w^-0.5) + I(2^x) + I(w^z)", "I(-x**2) + I(w**-0.5) + I(2**x) + I(w**z)"),
        ("log(w^2 + 1) + I(x / 10^3)", "log(w**2 + 1) + I(x / 1000)"),
        ("I(abs(x^3) - x.mean()^2)", "I(abs(x**3) - x.mean()**2)"),
        ("I((x > 0) ^ (z > 0))", "I((x > 0) != (z > 0))"),
        ("factor(k) * x", "C(k) * x"),
        ("as.factor(k)", "C(k)"),
        ("factor(k, levels=c(3, 2, 1))", "C(k, levels=[3, 2, 1])"),
        ("g + h %in% g", "g / h"),
        ("x %in% g", "g:x"),
        ("(x + z) %in% (g + h)", "g:h:x + g:h:z"),
        ("w * x %in% g", "w + g:x + w:g:x"),
        ("I(h %in% c('u', 'y'))", "h.isin(['u', 'y'])"),
        ("I(x * k %in% 2)", "I(x * (k == 2))"),
    ],
)
def test_a_term_has_its_meaning_in_r(in_r, here):
    factor, c, offset = 2.0, "a variable", None  # noqa: F841
    fit, wanted = (hj.from_formula(f"y ~ {text}", DATA) for text in (in_r, here))
    assert_allclose(fit.data["X"], wanted.data["X"])


def test_new_data_and_files_read_them_alike(tmp_path):
    fit = hj.fit("y ~ factor(k) + I((x - 1)^2) + I(h %in% c('u')) + offset(o)", DATA)
    fit.save(tmp_path / "fit")
    assert_allclose(hj.load(tmp_path / "fit").predict(DATA[5:7]), fit.predict()[5:7])


def test_what_worked_keeps_its_meaning(tmp_path):
    def factor(values):
        return 3 * values

    def offset(values):
        return values + 1

    fit = hj.fit("y ~ factor(k) + offset(o)", DATA)
    assert_allclose(fit.model.data["X"][:, 1:], np.c_[3 * DATA.k, DATA.o + 1])
    fit.save(tmp_path / "fit")
    loaded = hj.load(tmp_path / "fit", functions={"factor": factor, "offset": offset})
    assert_allclose(loaded.predict(DATA), fit.predict())
    with pytest.warns(hj.FitWarning, match="exclusive or"):
        assert_allclose(design("y ~ I(k.astype(int) ^ 1)")[:, 1], DATA.k ^ 1)


def test_offsets_add_up_and_follow_the_model():
    ships = load("ships.csv").eval("service = exp(log_service)")
    wanted = hj.fit("incidents ~ year", ships, family="poisson", offset="log_service")
    fit = hj.fit("incidents ~ year + offset(log(service))", ships, family="poisson")
    assert fit.loglik == pytest.approx(wanted.loglik)
    new = ships[:3].assign(service=10.0, log_service=np.log(10))
    assert_allclose(fit.predict(new), wanted.predict(new))
    both = hj.fit("y ~ x + z + o + offset(w) + offset(-2 * z)", DATA, offset="k")
    total = DATA.w - 2 * DATA.z + DATA.k
    assert_allclose(both.model.data["offset"], total)
    assert_allclose(both.predict(DATA), both.predict())
    assert_allclose(both.stepwise().model.data["offset"], total)


def test_successes_and_failures():
    cbpp = hj.datasets.cbpp()
    cbpp.loc[3, ["incidence", "size"]] = 0
    wanted = hj.fit("incidence ~ period", cbpp, family="binomial", trials="size")
    fit = hj.fit("cbind(incidence, size - incidence) ~ period", cbpp, family="binomial")
    assert (fit.loglik, fit.nobs) == (pytest.approx(wanted.loglik), 55)
    limits = (each.predict(cbpp[:3], interval="prediction") for each in (fit, wanted))
    assert_allclose(*limits)
    assert_allclose(fit.predict({"period": "p2"}), wanted.predict({"period": "p2"}))
    with pytest.raises(hj.InputError, match="needs trials="):
        fit.predict({"period": "p2"}, interval="prediction")
    with pytest.raises(hj.InputError, match="leave trials= out"):
        hj.fit("cbind(incidence, size) ~ 1", cbpp, family="binomial", trials="size")


ODD = ["yield", "class", "lambda", "in", "None", "scale", "log", "C", "I", "np", "center", "c"]
ODD += ["\u00b5g", "body.wt", "2nd", "a b", "x:z", "x^2", "it's", "factor", "offset"]


@pytest.mark.parametrize("name", ODD)
def test_a_column_can_have_any_name(name):
    template = "np.log({0}) ~ scale({1}) + I({1}**2) + C({2}) + {1}:log({1})"
    data = DATA.assign(y=DATA.w[::-1].to_numpy())
    wanted = hj.from_formula(template.format("y", "w", "k"), data).data
    for place, old in enumerate("ywk"):
        bare = name.replace(".", "").isidentifier() and name != "None"
        for written in [f"`{name}`", *[name] * bare]:
            names = [written if j == place else each for j, each in enumerate("ywk")]
            found = hj.from_formula(template.format(*names), data.rename(columns={old: name})).data
            assert_allclose(found["X"], wanted["X"])
            assert_allclose(found["y"], wanted["y"])


@pytest.mark.parametrize("term", ["scale({})", "poly({}, 2)", "bs({}, df=4)", "I({0} - {0}.max())"])
def test_names_that_differ_only_in_symbols_share_nothing(term, tmp_path):
    named = DATA.rename(columns={"x": "CD4+", "w": "CD4-", "z": "CD4_"})
    fit = hj.fit("y ~ " + "+".join(term.format(f"`CD4{s}`") for s in "+-_"), named)
    wanted = hj.fit("y ~ " + "+".join(map(term.format, "xwz")), DATA)
    assert_allclose(fit.coef, wanted.coef)
    fit.save(tmp_path / "fit")
    assert_allclose(hj.load(tmp_path / "fit").predict(named[:2]), wanted.predict()[:2])


def test_terms_keep_their_names():
    data = DATA.rename(columns={"z": "a b"})
    fit = hj.fit('y ~ I( x**2 )+log(`w`) + {`a b`+1} + C(g,Treatment("b"))', data)
    names = ["I(x ** 2)", "log(w)", "`a b` + 1", "C(g, Treatment('b'))[T.a]"]
    assert pd.Index(names).equals(fit.coef.index[1:5])
