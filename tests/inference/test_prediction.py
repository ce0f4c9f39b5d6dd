import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hetjax as hj
from tests.support import MEAN, SCALE, designs, frame


def test_constant_scale_intervals_are_those_of_least_squares():
    data, new = frame(), frame(5, seed=3)
    fit, X, N = hj.fit(MEAN, data, weights="w", offset="o"), designs(data)[0], designs(new)[0]
    mean = N @ fit.coef.values + new.o
    leverage = np.einsum("ij,jk,ik->i", N, np.linalg.inv(X.T @ (X * data.w.values[:, None])), N)
    for interval, extra in (("confidence", 0), ("prediction", 1 / new.w)):
        half = stats.t.ppf(0.95, 77) * fit.sigma * np.sqrt(leverage + extra)
        predicted = fit.predict(new, interval=interval, level=0.9)
        assert list(predicted) == ["link", "mean", "sigma", "lower", "upper"]
        assert_allclose(
            predicted[["lower", "mean", "upper"]].T, [mean - half, mean, mean + half], 1e-6
        )


@pytest.mark.parametrize("nu", [1.0, 4.0])
def test_t_prediction_intervals_have_their_coverage(nu):
    fit = hj.fit(MEAN, frame(nu=4), scale=SCALE, family=hj.StudentT(nu))
    new = pd.DataFrame({"x": [0.0, 2.0, -9.0], "z": [0.0, 1.0, 30.0]})
    predicted, N = fit.predict(new, interval="prediction"), designs(new)[0]
    se = np.sqrt(np.einsum("ij,jk,ik->i", N, fit.vcov.values[:3, :3], N))
    assert_allclose(predicted.sigma, np.exp(N[:, :2] @ fit.scale_coef.values))
    for row, error in zip(predicted.itertuples(), se, strict=True):

        def above(z, row=row, error=error):
            return stats.norm.pdf(z) * stats.t.sf(
                row.upper - row.mean - error * z, nu, 0, row.sigma
            )

        edge = min((row.upper - row.mean) / error, 8)
        assert integrate.quad(above, -9, 9, points=[edge], limit=200)[0] == pytest.approx(
            0.025, 1e-4
        )


def test_one_new_row_reuses_levels_and_transforms():
    data = frame(200)
    fit = hj.fit("y ~ bs(x, df=4) + g + poly(z, 2)", data, scale="~ scale(x) + C(g)")
    fitted = fit.predict(interval="confidence")
    for row in (data[2:3], pl.from_pandas(data[2:3]), data[2:3].to_dict("list")):
        assert_allclose(fit.predict(row, interval="confidence"), fitted[2:3])
    with pytest.raises(hj.InputError, match=r"bs.*cannot be evaluated"):
        fit.predict(data.assign(x=99.0))
    with pytest.raises(hj.InputError, match="'g' has levels that the fit has not seen: 'new'"):
        fit.predict(data.assign(g="new"))
    with pytest.raises(hj.InputError, match="no column 'z'"):
        fit.predict(data.drop(columns="z"))
    with pytest.raises(hj.InputError, match="'z' holds numbers as text"):
        fit.predict(data.assign(z="1,5"))


def test_labels_match_by_value():
    data = frame().assign(k=np.resize([1, 2, 3], 80))
    fit = hj.fit("y ~ C(k)", data)
    assert_allclose(fit.predict({"k": [3.0, 1.0]}), fit.predict().iloc[[2, 0]])
    with pytest.raises(hj.InputError, match="not seen: '3'"):
        fit.predict({"k": ["3"]})


def test_a_transform_remembers_its_constants():
    fit, new = hj.fit("y ~ I(x - x.mean()) + z", frame()), frame(5, seed=1)
    assert_allclose(fit.predict(new), hj.fit("y ~ x + z", frame()).predict(new))


def test_gaps_in_new_data_give_nan_in_place():
    fit = hj.fit(MEAN, frame(), scale=SCALE)
    new = pd.DataFrame({"x": [0.0, np.nan, 1.0], "z": 0.0}, index=list("aab"))
    predicted = fit.predict(new, interval="prediction")
    assert list(predicted.index) == list("aab")
    assert list(predicted.upper.isna()) == [False, True, False]
    assert fit.predict(new[1:2], interval="prediction").isna().all(axis=None)
    assert fit.predict(new[:0]).shape == (0, 3)


def test_offsets_and_weights_come_from_the_new_data():
    data = frame()
    by_name = hj.fit(MEAN, data, offset="o", weights="w")
    with pytest.raises(hj.InputError, match="no column 'o'"):
        by_name.predict(data[["x", "z"]])
    with pytest.warns(hj.FitWarning, match="assume a weight of 1"):
        unweighted = by_name.predict(data[["x", "z", "o"]], interval="prediction")
    assert_allclose(unweighted.sigma, by_name.sigma)
    by_array = hj.fit(MEAN, data, offset=data.o.values, weights=data.w.values)
    with pytest.raises(hj.InputError, match="pass offset="):
        by_array.predict(data)
    assert_allclose(by_array.predict(data, offset="o", weights=data.w), by_name.predict())


def test_a_scale_that_extrapolates_below_zero_is_reported():
    fit = hj.fit(MEAN, frame().assign(u=lambda d: np.tanh(d.x)), scale="~ u", scale_link="sigma")
    with pytest.warns(hj.FitWarning, match="negative in row 1"):
        predicted = fit.predict({"x": [0, 0], "z": [0, 0], "u": [0, -50]}, interval="prediction")
    assert list(predicted.upper.isna()) == [False, True]


def test_simulation_uses_each_rows_law():
    data = frame(nu=4)
    fit = hj.fit(MEAN, data, scale=SCALE, family=hj.StudentT(4), weights="w", offset="o")
    Y, fitted = fit.simulate(600, seed=1), fit.predict()
    standard = (Y - fitted["mean"].values) / fitted.sigma.values
    assert stats.kstest(standard.ravel(), stats.t(4).cdf).pvalue > 0.01
    assert np.abs(np.corrcoef(np.sign(standard.T)) - np.eye(80)).max() < 0.2
    assert np.array_equal(fit.simulate(3, seed=1), Y[:3])
    assert not np.isin(fit.simulate(3, seed=2), Y).any()
    assert_allclose(fit.model.simulate(jax.random.fold_in(jax.random.key(1), 2), fit.params), Y[2])
    u = fit.residuals("scaled") ** 2
    assert_allclose(fit.outlier_weights(), 5 / (4 + u))


def test_intervals_in_a_one_way_layout_have_satterthwaites_closed_forms():
    k, n, rng = 6, 4, np.random.default_rng(0)
    y = rng.normal(size=(k, 1)) + rng.normal(size=(k, n)) * 0.7
    fit = hj.fit("y ~ (1 | g)", {"y": y.ravel(), "g": np.repeat(range(k), n)})
    between, within = n * y.mean(axis=1).var(ddof=1), y.var(axis=1, ddof=1).mean()
    shrunk = (1 - 1 / k) * within**2 / between / n
    # Each variance, as its parts in the logs of the two mean squares.
    for random, interval, parts in [
        ("zero", "confidence", [between / k / n, 0.0]),
        ("marginal", "prediction", [between / n * (1 + 1 / k), within * (1 - 1 / n)]),
        ("conditional", "confidence", [shrunk, within / n - 2 * shrunk]),
        ("conditional", "prediction", [shrunk, within / n - 2 * shrunk + within]),
    ]:
        df = sum(parts) ** 2 / (parts[0] ** 2 / (k - 1) + parts[1] ** 2 / (k * n - k))
        found = fit.predict({"g": [0]}, random, interval).iloc[0]
        half = stats.t.ppf(0.975, df) * np.sqrt(sum(parts))
        assert found.upper - found["mean"] == pytest.approx(half, rel=1e-5)
    with pytest.raises(hj.InputError, match=r"no column 'g'.*random="):
        fit.predict({"x": [0]})


def test_two_groups_with_their_own_scales_get_welchs_test_and_their_own_intervals():
    rng = np.random.default_rng(1)
    a, b = 3 * rng.normal(size=5), rng.normal(size=25)
    fit = hj.fit("y ~ g", {"y": np.append(a, b), "g": ["a"] * 5 + ["b"] * 25}, scale="~ g")
    welch = stats.ttest_ind(a, b, equal_var=False).pvalue
    tests = fit.table().iloc[1], fit.anova().iloc[0], hj.wald_test(fit, "coef.g")
    assert_allclose([test.p_value for test in tests], welch, rtol=1e-5)
    for interval, factor in {"confidence": 1 / 5, "prediction": 1 + 1 / 5}.items():
        found = fit.predict({"g": ["a"]}, interval=interval).iloc[0]
        limits = stats.t.interval(0.95, 4, a.mean(), a.std(ddof=1) * np.sqrt(factor))
        assert_allclose([found.lower, found.upper], limits, rtol=1e-5)
    robust = fit.anova(information="sandwich").iloc[0]
    assert robust.p_value == pytest.approx(fit.table(information="sandwich").p_value.iloc[1])


@pytest.mark.parametrize("link", ["log_sigma", "variance"])
def test_a_small_group_sets_the_degrees_of_freedom_however_large_the_data(link):
    y = 1e3 * np.random.default_rng(2).normal(size=10_000)
    for few, expected in {8: 7, 5000: 9998}.items():
        fit = hj.fit("y ~ g", {"y": y, "g": np.arange(len(y)) >= few}, scale="~ g", scale_link=link)
        assert fit.table().df["Intercept"] == pytest.approx(expected, rel=1e-4)
