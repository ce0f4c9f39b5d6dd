"""Columns of less usual types, and files that were misread."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import frame

LEVELS = ["low", "mid", "high"]
DATA = frame(60).assign(
    s=np.resize(LEVELS, 60),
    dose=lambda d: pd.Categorical(d.s, ["none", *LEVELS], ordered=True),
    series=np.repeat(np.arange(6), 10),
    t=np.tile([0, 1, 2, 4, 5, 6, 7, 9, 10, 11], 6),
)
SCORES = {"none": -1, "low": 0, "mid": 1, "high": 5}


def arrays(formula, data=DATA, **arguments):
    return hj.from_formula(formula, data, **arguments).data


def backed(table):
    return table.to_pandas(types_mapper=pd.ArrowDtype)


def enumerated(data):
    return pl.from_pandas(data).with_columns(pl.col("dose").cast(pl.String).cast(pl.Enum(LEVELS)))


def newest(data):
    return pl.DataFrame(data).to_arrow(compat_level=pl.CompatLevel.newest())


@pytest.mark.parametrize(
    "container",
    [
        lambda d: backed(pa.Table.from_pandas(d)),
        lambda d: backed(pa.concat_tables([pa.Table.from_pandas(p) for p in (d[:7], d[7:])])),
        lambda d: pa.Table.from_pandas(d).to_pydict() | {"dose": pa.array(d.dose)},
        enumerated,
        lambda d: newest(enumerated(d)),
        lambda d: backed(newest(enumerated(d))),
    ],
)
def test_levels_keep_their_order(container, tmp_path):
    fit = hj.fit("y ~ dose + I(x * (dose > 'low'))", container(DATA))
    assert list(fit.coef.index[1:3]) == ["dose[T.mid]", "dose[T.high]"]
    fit.save(tmp_path / "fit")
    assert_allclose(hj.load(tmp_path / "fit").predict(DATA[2:3]), fit.predict()[2:3])


@pytest.mark.parametrize(
    "container",
    [
        lambda d: d.astype(
            {"x": pd.SparseDtype(float, 0.0), "t": "Sparse[int]", "s": "Sparse[object]"}
        ),
        newest,
        lambda d: backed(newest(d)),
        lambda d: dict(d) | {"s": d.s.to_numpy().astype("U")},
        lambda d: dict(d) | {"s": d.s.to_numpy().astype("S")},
        lambda d: dict(d) | {"s": d.s.to_numpy().astype(np.dtypes.StringDType())},
    ],
)
def test_other_ways_to_store_a_column(container, tmp_path):
    formula, data = "y ~ x + t + s + (1 | s:series)", DATA[["y", "x", "t", "s", "series"]]
    fit = hj.fit(formula, container(data), weights=pd.arrays.SparseArray(DATA.w))
    assert fit.loglik == pytest.approx(hj.fit(formula, data, weights=DATA.w).loglik)
    fit.save(tmp_path / "fit")
    assert_allclose(
        hj.load(tmp_path / "fit").predict(container(data))["mean"], fit.predict()["mean"]
    )


def scored(labels):
    return labels.map(SCORES)


@pytest.mark.parametrize("column", ["s", "dose"])
@pytest.mark.parametrize(
    "term", ["{}.map(SCORES)", "{}.replace(SCORES)", "{}.apply(SCORES.get)", "scored({})"]
)
def test_mapped_labels_are_numbers(term, column):
    term, scores = term.format(column), DATA.s.map(SCORES)
    fit = hj.fit(f"y ~ {term} + I({term} * x)", DATA)
    assert_allclose(fit.model.data["X"][:, 1:], np.c_[scores, scores * DATA.x])
    assert_allclose(fit.predict(DATA[2:3]), fit.predict()[2:3])
    for factor in (f"C({term})", f"I({term}.astype('category'))"):
        assert arrays(f"y ~ {factor}")["X"].shape[1] == 3


def test_a_comparison_knows_every_fitted_level():
    fit = hj.fit("y ~ I(dose > 'mid') + I(x * (dose > 'none'))", DATA)
    for new in (DATA[:1], DATA[:1].astype({"dose": str}), {"dose": "low", "x": DATA.x[0]}):
        assert_allclose(fit.predict(new), fit.predict()[:1])
    with pytest.raises(hj.InputError, match="'dose' has levels that the fit has not seen: 'top'"):
        fit.predict({"dose": "top", "x": 0})


@pytest.mark.parametrize(
    "pair",
    [
        ("Orl\u00e9ans", "Orle\u0301ans"),
        ("New York", "New\u00a0York"),
        ("a b", "a  b"),
        ("ab", "a\u200bb"),
        ("10-20", "10\u201320"),
        ("\u00b5g", "\u03bcg"),
        ("A", "\u0410"),
        ("O'Neil", "O\u2019Neil"),
        (0.3, 0.1 + 0.2),
    ],
    ids=ascii,
)
def test_levels_that_only_look_alike_are_spelt_out(pair):
    data = DATA.assign(f=np.resize([*pair, type(pair[0])(7)], 60))
    for formula in ("y ~ C(f)", "y ~ (1 | f)"):
        with pytest.warns(hj.FitWarning, match="differ only by") as caught:
            hj.from_formula(formula, data)
        assert ascii(pair[1]) in str(caught[0].message)
    with pytest.raises(hj.InputError, match="Note that"):
        hj.fit("y ~ C(f)", data[data.f != pair[1]]).predict(data[1:2])


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%d %b %Y", "%Y-%m-%d %H:%M"])
def test_dates_as_text_are_pointed_out(form):
    data = DATA.assign(
        day=(pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.t, "D")).dt.strftime(form)
    )
    with pytest.warns(hj.FitWarning, match="'day' holds dates as text.*parse_dates"):
        arrays("y ~ day", data)
    assert arrays("y ~ C(day)", data)["X"].shape[1] == 10
    with pytest.raises(hj.InputError, match="parse_dates"):
        arrays("y ~ 1", data, correlation=hj.AR1("day", by="series"))


DATES = pd.Timestamp("1970-01-01") + pd.to_timedelta(DATA.t, "D")
TIMES = {
    "dates": DATES,
    "seconds": DATES.astype("M8[s]"),
    "zoned": DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "objects": DATES.dt.date,
    "arrow": DATES.astype("date32[pyarrow]"),
    "periods": DATES.dt.to_period("D"),
    "durations": DATES - DATES[0],
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_times_count_in_days(times, tmp_path):
    formula, options = "y ~ x * t", {"scale": "~ center(t)", "correlation": hj.AR1("t", "series")}
    data = DATA.assign(t=times)
    fit, wanted = hj.fit(formula, data, **options), hj.fit(formula, DATA, **options)
    assert_allclose(fit.coef, wanted.coef)
    assert fit.params["rho"] == pytest.approx(wanted.params["rho"])
    fit.save(tmp_path / "fit")
    assert_allclose(hj.load(tmp_path / "fit").predict(data[3:5]), wanted.predict(DATA[3:5]))
    assert_allclose(arrays("y ~ bs(t, df=4)", data)["X"], arrays("y ~ bs(t, df=4)")["X"])
    with pytest.raises(hj.InputError, match="'t' was fitted with values like"):
        fit.predict(DATA)


def test_single_values_fill_a_column_of_new_data():
    fit = hj.fit("y ~ x + s + day", DATA.assign(day=DATES))
    wanted = fit.predict(pd.DataFrame({"x": [1.0, 2.0], "s": "mid", "day": DATES[3]}))
    for x in (1, 1.0, np.float32(1), np.array(1.0), [1.0, 2.0]):
        for day in (DATES[3], DATES[3].date(), DATES[3].to_datetime64(), "1970-01-05"):
            assert_allclose(fit.predict({"x": x, "s": "mid", "day": day}), wanted[: np.size(x)])
    assert_allclose(fit.predict(DATA.assign(day=DATES).iloc[4]), fit.predict()[4:5])


@pytest.mark.parametrize(
    "words", [("no", "yes"), ("N", "Y"), ("FALSE", "True"), ("absent", "present")]
)
def test_a_yes_or_no_response(words):
    hit = DATA.o > 0
    answers = pd.Series(np.array(words)[1 * hit])
    for column in (answers, pd.Categorical(answers, words[::-1])):
        assert_allclose(arrays("hit ~ x", DATA.assign(hit=column), family="binomial")["y"], hit)
    with pytest.raises(hj.InputError, match='needs family="binomial"'):
        arrays("hit ~ x", DATA.assign(hit=answers))
    with pytest.warns(hj.FitWarning, match="counts 'dead' as 1 and 'alive' as 0"):
        found = arrays("f ~ x", DATA.assign(f=np.where(hit, "dead", "alive")), family="binomial")
    assert_allclose(found["y"], hit)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_whole_numbers_that_are_off_by_rounding(kind):
    k, n = np.arange(60) % 23, np.arange(60) + 40
    data = DATA.assign(p=(k / n).astype(kind), n=n * 0.1 * 10)
    found = arrays("I(p * n) ~ x", data, family="binomial", trials="n")
    assert (found["y"] == k).all()
    assert (found["trials"] == n).all()
    assert (arrays("I(p * n) ~ x", data, family="poisson")["y"] == k).all()
    with pytest.raises(hj.InputError, match=r"such as 0\.001"):
        arrays("I(p * n + 0.001) ~ x", data, family="poisson")


def test_times_that_are_off_by_rounding_allow_a_negative_rho():
    data = DATA.assign(y=DATA.y + 3 * (-1.0) ** DATA.t, near=DATA.t * 0.1 * 10 + 0.3)
    near, exact = (hj.fit("y ~ x", data, correlation=hj.AR1(t, "series")) for t in ("near", "t"))
    assert near.params["rho"] == pytest.approx(exact.params["rho"])
    assert exact.params["rho"] < -0.5


@pytest.mark.parametrize(
    "written",
    [
        lambda K: K.round(6),
        lambda K: K.round(4),
        np.float32,
        np.vectorize(lambda v: float(f"{v:g}")),
    ],
)
def test_a_singular_covariance_may_have_been_rounded(written):
    rng = np.random.default_rng(0)
    markers = rng.binomial(2, 0.3, (20, 8)) - 0.6
    K, g = markers @ markers.T / 3.7, np.repeat(np.arange(20), 3)
    data = DATA.assign(g=g, y=DATA.o + (markers @ rng.normal(0, 0.5, 8))[g])
    exact, rounded = (hj.fit("y ~ (1 | g)", data, known_cov={"g": M}) for M in (K, written(K)))
    assert rounded.loglik == pytest.approx(exact.loglik, abs=1e-3)
    with pytest.raises(hj.InputError, match="not positive semidefinite"):
        hj.fit("y ~ (1 | g)", data, known_cov={"g": written(K - 0.02 * np.eye(20))})


def text(header, separator=",", cell="{}"):
    rows = (separator.join(cell.format(v) for v in (k % 5 + 0.5, k % 2, k)) for k in range(12))
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("content", "shown", "mend"),
    [
        (text("y;x;z", ";"), "'y;x;z'", {"sep": ";"}),
        (text("y;x;z", ";").replace(".", ","), "'y;x;z'", {"sep": ";", "decimal": ","}),
        (text("y\tx\tz", "\t"), r"'y\tx\tz'", {"sep": "\t"}),
        (text("y|x|z", "|"), "'y|x|z'", {"sep": "|"}),
        (text("y  x  z", "  "), "'y  x  z'", {"sep": r"\s+"}),
        (text("sep=;\ny;x;z", ";"), "'sep=;'", {"skiprows": 1, "sep": ";"}),
        (text("sep=,\ny,x,z"), "'sep='", {"skiprows": 1}),
        (text("Trial 4\ny,x,z"), "'Trial 4'", {"skiprows": 1}),
        (text("Trial 4,,\nExported,,\ny,x,z"), "'Trial 4'", {"skiprows": 2}),
        (text("Trial 4\ny;x;z", ";"), "'Trial 4'", {"skiprows": 1, "sep": ";"}),
        (text("out,in,in\ny,x,z"), "'out'", {"skiprows": 1}),
        (text("y,x,z\nkg,m,s"), "'kg'", {"skiprows": [1]}),
        (text("y,x,z\n,m,s"), "'m'", {"skiprows": [1]}),
        (text("y,x,z\nyield,dose,day\nkg,,"), "'yield'", {"skiprows": [1, 2]}),
        (text("y, x, z", ", "), "' x'", {"skipinitialspace": True}),
        (text("y,x,z") + "\n" + text("y,x,z"), "row 12", {"skiprows": [13]}),
        (text("\u00ef\u00bb\u00bfy,x,z"), "byte order mark", {"encoding": "utf-8-sig"}),
    ],
)
@pytest.mark.filterwarnings("ignore::hetjax.FitWarning")
def test_a_misread_file_is_explained_and_the_advice_mends_it(content, shown, mend):
    def read(**options):
        file = io.BytesIO(content.encode("latin-1"))
        return pd.read_csv(file, **{"encoding": "latin-1"} | options)

    with pytest.raises(hj.InputError, match="read_csv") as caught:
        hj.from_formula("y ~ x + z", read())
    message = str(caught.value).replace('"', "'").replace("=r'", "='")
    assert shown in message
    for name, value in mend.items():
        assert name == "decimal" or f"{name}={value!r}".replace("\\\\", "\\") in message
    assert arrays("y ~ x + z", read(**mend))["X"].shape[1] == 3


def test_two_header_rows_read_as_such():
    data = pd.read_csv(io.StringIO(text("y,x,z\nkg,m,s")), header=[0, 1])
    with pytest.raises(hj.InputError, match=r"several header rows, as in \('y', 'kg'\)"):
        hj.from_formula("y ~ x", data)
