"""Frames, columns and formulas as people really have them."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import MEAN, SCALE, assert_same_fit, designs, frame

CONTAINERS = {
    "pandas": lambda d: d,
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "polars": pl.from_pandas,
    "polars-categorical": lambda d: pl.from_pandas(d).with_columns(
        pl.col("g").cast(pl.Categorical)
    ),
    "pyarrow": pa.Table.from_pandas,
    "arrays": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "lists": lambda d: d.to_dict("list"),
    "polars-series": lambda d: pl.from_pandas(d).to_dict(),
}


def arrays(formula, data, **arguments):
    return hj.from_formula(formula, data, **arguments).data


def names(formula, data):
    return list(hj.from_formula(formula, data)._definition.design.encoders["X"].names)


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_one_mask_covers_every_role_in_every_container(container):
    data = frame().assign(unused=np.nan, k=pd.array(np.arange(80) % 2, dtype="Int64"))
    data["flag"] = pd.array(data.z > 0, dtype="boolean")
    for row, column in enumerate(["y", "x", "g", "z", "w", "o", "k", "flag"]):
        data.loc[row, column] = None
    arguments = {"scale": "~ z", "weights": "w", "offset": "o"}
    with pytest.warns(hj.FitWarning, match="Dropped 8 of 80 rows for missing values in 'y', 'x'"):
        model = hj.from_formula("y ~ x + g + C(k) + flag", container(data), **arguments)
    kept = data[8:]
    X = [np.ones(72), kept.x, kept.g == "b", kept.g == "c", kept.k, kept.flag]
    assert_allclose(model.data["X"], np.array(X, float).T)
    for key, column in {"y": "y", "weights": "w", "offset": "o"}.items():
        assert_allclose(model.data[key], kept[column])


def test_results_map_back_to_the_input_by_position():
    data = frame().set_axis(np.arange(80)[::-1] % 7)
    data.iloc[[2, 40], 0] = np.nan
    with pytest.warns(hj.FitWarning, match="Dropped 2"):
        fit = hj.fit(MEAN, data, weights=data.w.set_axis(range(80, 0, -1)))
    assert_same_fit(fit, hj.fit(MEAN, data.dropna().reset_index(), weights="w"))
    residuals = fit.residuals()
    assert residuals.index.equals(data.index)
    assert fit.predict().index.equals(data.index)
    assert_allclose(residuals, data.y - designs(data)[0] @ fit.coef.values, equal_nan=True)
    assert_allclose(fit.residuals("scaled"), residuals.values * np.sqrt(data.w.values) / fit.sigma)
    assert fit.simulate(3).shape == (3, 78)
    assert "78 (dropped 2 with missing values)" in str(fit.summary())


def test_plain_matrices():
    data = frame()
    X, Z = designs(data)
    fit, named = hj.fit(data.y.values, X, scale=Z), hj.fit(MEAN, data, scale=SCALE)
    assert_same_fit(fit, named)
    assert list(fit.coef.index) == ["X[0]", "X[1]", "X[2]"]
    assert_allclose(fit.predict({"X": X[:4], "X_scale": Z[:4]}), named.predict()[:4])
    assert_allclose(hj.fit(data.y, X).predict(X[:4]), hj.fit(MEAN, data).predict()[:4])
    assert list(hj.fit(data.y, data[["x", "z", "w"]]).coef.index) == ["X[x]", "X[z]", "X[w]"]
    with pytest.raises(hj.InputError, match="'X' has 79 rows, but the data have 80"):
        hj.fit(data.y, X[1:])


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (MEAN, {"x": np.inf}, r"column 'x' is not finite \(inf\) in row 4"),
        (MEAN, {"y": -np.inf}, r"'y' is not finite \(-inf\) in row 4"),
        ("y ~ log(w)", {"w": 0.0}, r"'log\(w\)' is not finite \(-inf\) in row 4"),
        ("y ~ np.log(w)", {"w": -1.0}, r"'np.log\(w\)' is not finite \(nan\) in row 4"),
        ("log(w) ~ x", {"w": -1.0}, r"response 'log\(w\)' is not finite"),
        ("y ~ x:z", {"x": 1e200, "z": 1e200}, "'x:z' is not finite"),
    ],
)
def test_infinite_values_are_errors_not_gaps(formula, change, message):
    data = frame()
    data.loc[4, list(change)] = list(change.values())
    with pytest.raises(hj.InputError, match=message):
        hj.fit(formula, data)


@pytest.mark.parametrize(
    "container", [CONTAINERS[k] for k in ("pandas", "polars", "pyarrow", "lists")]
)
@pytest.mark.parametrize(
    ("spell", "cause"),
    [
        (lambda i, v: f"{v:.2f}".replace(".", ","), "commas"),
        (lambda i, v: f" {v:.2f}", "spaces"),
        (lambda i, v: "NA" if i == 5 else f"{v:.2f}", "missing-value mark 'NA'"),
        (lambda i, v: "NA" if i == 5 else str(i % 2), "missing-value mark 'NA'"),
        (lambda i, v: "broken" if i == 5 else f"{v:.2f}", "'broken', which is not a number"),
        (lambda i, v: f"{v:.1f}%", "symbols"),
        (lambda i, v: f"{v:.3e}", "An example is"),
    ],
)
def test_numbers_as_text_are_refused_with_the_cause(container, spell, cause):
    data = frame().assign(t=lambda d: [spell(i, v) for i, v in enumerate(d.x)])
    for formula, role in (
        ("y ~ t", {}),
        ("t ~ x", {}),
        ("y ~ log(t)", {}),
        (MEAN, {"weights": "t"}),
    ):
        with pytest.raises(hj.InputError, match=f"'t' holds numbers as text.*{cause}"):
            hj.fit(formula, container(data), **role)


def test_numbers_meant_as_labels():
    data = frame().assign(t=np.resize(["1", "2", "10"], 80), k=np.resize([1, 2, 10], 80))
    assert names("y ~ C(k)", data) == ["Intercept", "C(k)[T.2]", "C(k)[T.10]"]
    assert len(names("y ~ C(t)", data)) == len(names("y ~ t", data.astype({"t": "category"}))) == 3
    with pytest.warns(hj.FitWarning, match="'t' holds whole numbers as text"):
        assert len(names("y ~ t", data)) == 3
    mixed = data.assign(m=np.resize(np.array([1, "a", 2.5], object), 80))
    assert len(names("y ~ m", mixed)) == 3


def test_levels_that_look_alike_draw_a_warning():
    data = frame().assign(g=np.resize(["north", "North", "south", "south "], 80))
    with pytest.warns(hj.FitWarning, match="'North' and 'north'; 'south' and 'south '"):
        assert len(names("y ~ g", data)) == 4


def test_the_reference_level_is_the_first_that_occurs():
    data = frame().astype({"g": pd.CategoricalDtype(["unused", "c", "b", "a"])})
    assert names("y ~ g", data) == ["Intercept", "g[T.b]", "g[T.a]"]
    enum = pl.from_pandas(frame()).with_columns(
        pl.col("g").cast(pl.Enum(["unused", "c", "b", "a"]))
    )
    assert (
        names("y ~ g", enum) == names("y ~ g", pa.Table.from_pandas(data)) == names("y ~ g", data)
    )
    data.loc[data.g == "c", "y"] = np.nan
    with pytest.warns(hj.FitWarning, match="Dropped 26"):
        assert names("y ~ C(g)", data) == ["Intercept", "C(g)[T.a]"]
    with pytest.warns(hj.FitWarning, match="'g' has only one level"):
        names("y ~ g", frame().assign(g="a"))


def test_unusual_numbers():
    data = frame().assign(
        small=np.arange(80, dtype=np.int8),
        money=[decimal.Decimal(i) / 4 for i in range(80)],
        hit=lambda d: d.y > 0,
    )
    result = arrays("hit ~ I(small**2) + money", data)
    assert_allclose(result["X"][:, 1:], np.c_[np.arange(80) ** 2, np.arange(80) / 4])
    assert_allclose(result["y"], data.hit.astype(float))
    masked = {"y": np.ma.masked_less(data.y.values, 0), "x": data.x.values, "other": [1, 2]}
    with pytest.warns(hj.FitWarning, match="Dropped"):
        assert len(arrays("y ~ x", masked)["y"]) == data.hit.sum()


def test_names_with_spaces_and_accents():
    data = frame().rename(columns={"y": "débit (m³/s)", "x": "body mass", "w": "höhe"})
    fit = hj.fit("`débit (m³/s)` ~ `body mass` + log(`höhe`)", data, scale="~ center(`body mass`)")
    assert_same_fit(fit, hj.fit("y ~ x + log(w)", frame(), scale="~ center(x)"))
    assert_allclose(fit.predict(data[:1]), fit.predict()[:1])
    assert fit.confint("coef.body mass").shape == (1, 2)
    with pytest.raises(hj.InputError, match="backticks: `body mass`"):
        hj.fit("z ~ body mass", data)


def test_the_callers_names_never_shadow_and_are_never_looked_up_again():
    data = frame()
    x, log, I = np.zeros(80), None, 3  # noqa: E741, F841
    centre, knots = 0.5, [1.0]  # noqa: F841

    def double(values):
        return 2 * values

    fit = hj.fit("y ~ double(x) + I(log(w) - centre * knots[0])", data)
    assert_allclose(fit.model.data["X"][:, 1:], np.c_[2 * data.x, np.log(data.w) - 0.5])
    before, test, new = fit.predict(data), hj.score_test(fit, scale="~ z"), data.copy()
    knots[0] = 99
    data.loc[:, ["y", "x", "z"]] = 0.0
    assert_allclose(fit.predict(new), before)
    assert_allclose(fit.predict(), before)
    assert hj.score_test(fit, scale="~ z").statistic == test.statistic

    outside = np.arange(80.0)  # noqa: F841
    for formula in ("y ~ outside", "y ~ I(outside)"):
        with pytest.raises(hj.InputError, match="no column 'outside'"):
            hj.fit(formula, new)


def test_columns_may_share_a_name_with_a_function():
    data = frame().rename(columns={"x": "scale", "z": "C"})
    assert_allclose(arrays("y ~ scale + I(C)", data)["X"], designs(frame())[0])


def test_a_dot_means_the_other_columns():
    model = hj.from_formula("y ~ .", frame()[["x", "y", "z", "w"]], weights="w", scale="~ .")
    assert model.data["X"].shape == model.data["X_scale"].shape == (80, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "y ~ heigth"}, "no column 'heigth'. Did you mean 'height'"),
        ({"formula": "y ~ log(Height)"}, "Did you mean 'height'"),
        ({"scale": "~ heigt"}, "Did you mean 'height'"),
        ({"weights": "ww"}, "Did you mean 'w'"),
        ({"formula": "y ~ sqr(w)"}, "calls 'sqr'.*Did you mean 'sqrt'"),
        ({"scale": "~ x + offset(o)"}, "Only the location"),
        ({"formula": "y ~ x:offset(o)"}, "offset in an interaction"),
        ({"formula": "y ~ offset(g)"}, "one number for each row"),
        ({"formula": "cbind(w, w) ~ x"}, "for the binomial family"),
        ({"formula": "y ~ log(g)"}, "'g' holds labels"),
        ({"formula": "g ~ x"}, "'g' must be numeric"),
        ({"formula": "day ~ x"}, "'day' must be numeric"),
        ({"formula": "y ~ x | g"}, "in brackets"),
        ({"formula": "y ~ x +"}, "cannot be used"),
        ({"formula": "y + z ~ x"}, "one response"),
        ({"formula": "y ~ I(2)"}, "one value for each row"),
        ({"formula": "y ~ C(x) + z"}, "81 parameters but only 80"),
        ({"formula": "y ~ C(g, levels=['a', 'b'])"}, "outside of the nominated levels"),
        ({"scale": "y ~ x"}, "no left side"),
        ({"scale": 3.0}, "Expected a formula"),
        ({"offset": np.ones(3)}, "'offset' has 3 rows"),
        ({"family": "cauchy"}, "'cauchy' is not supported"),
        ({"method": "REML"}, "'ml', 'reml'"),
        ({"scale_link": "log"}, "'log_sigma'"),
        ({"formulas": {"nu": "~ x"}}, "no other parameter 'nu'"),
        ({"solver": "bfgs"}, "optax"),
        ({"information": "robust"}, "'sandwich'"),
        ({"information": "observed", "cluster": "g"}, "cluster needs"),
        ({"fixed": {"coef.xx": 0}}, "Did you mean 'coef.x'"),
        ({"fixed": {"Intercept": 0}}, "ambiguous"),
        ({"start": {"coef": [1, 2]}}, r"shape \(3,\)"),
        ({"family": "t", "start": {"nu": -1}}, "'nu' must be positive"),
        ({"family": hj.StudentT(4), "fixed": {"nu": 5}}, "the family has 4"),
        ({"data": [1, 2]}, "pandas, polars or pyarrow"),
        ({"data": pl.LazyFrame({"y": [1]})}, "Collect a lazy frame"),
        ({"data": frame()[:0]}, "No rows"),
        ({"data": frame().assign(z=np.nan)}, "missing values in 'z'"),
        ({"data": frame()[["y", "x", "x", "z"]]}, "more than one column named 'x'"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped 'z'")
def test_mistakes_are_named(arguments, message):
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(i) for i in range(80)]
    data = frame().assign(height=lambda d: d.w, day=days)
    with pytest.raises(hj.InputError, match=message):
        hj.from_formula(**{"formula": MEAN, "data": data} | arguments)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        *(
            (f"{left} ~ x", r"inside I\(")
            for left in ("y - z", "y - 1", "y * y", "log(w) - log(z)")
        ),
        ("y^2 ~ x", r"inside I\("),
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ . - zz", "no column 'zz'"),
        ("y ~ (x - 1) + z", "only outside brackets"),
        ("y ~ z + (0 + g)", "only outside brackets"),
        ("y ~ I((x > 0) + (z > 0))", "adds two conditions"),
    ],
)
def test_arithmetic_is_never_silently_discarded(formula, message):
    with pytest.raises(hj.InputError, match=message):
        hj.from_formula(formula, frame())


def test_a_series_in_another_order_draws_a_warning():
    data = frame()
    shuffled = data.sort_values("x")
    with pytest.warns(hj.FitWarning, match="'offset' has the data's row labels in another order"):
        model = hj.from_formula(MEAN, shuffled, offset=data.o)
    assert_allclose(model.data["offset"], data.o)
    with pytest.warns(hj.FitWarning, match="'x' has the data's row labels"):
        hj.from_formula("y ~ x", {"y": data.y, "x": shuffled.x})
    hj.from_formula(MEAN, shuffled, offset=shuffled.o, weights=data.w.to_numpy())


def test_a_boolean_acts_as_a_factor_or_draws_a_warning():
    data = frame().assign(flag=lambda d: d.z > 0)
    plain, factor = (hj.fit(f"y ~ x * {term}", data).anova() for term in ("flag", "C(flag)"))
    assert_allclose(plain, factor, rtol=1e-6)
    for right in ("0 + flag", "flag / x", "x + (0 + flag | g)"):
        with pytest.warns(hj.FitWarning, match=r"Write C\(flag\)"):
            hj.from_formula(f"y ~ {right}", data)
    hj.from_formula("y ~ 0 + g + flag", data)
    counted = hj.from_formula("y ~ 0 + I(1 * flag + (x > 0))", data).data["X"]
    assert_allclose(counted[:, 0], np.sum([data.flag, data.x > 0], axis=0))


def test_a_dot_leaves_out_a_transformed_response():
    assert hj.from_formula("scale(y) ~ .", frame()[["y", "x"]]).data["X"].shape[1] == 2
