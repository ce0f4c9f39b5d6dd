"""Tests, intervals and predicted effects of batches and of traced fits, against single fits."""

import functools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from hetjax.engine.special import tails
from tests.engine.test_replaced_data import frame

DATA = frame(0).assign(
    f=lambda d: np.array(["a", "b", "c"])[d.t % 3], arm=lambda d: d.g % 2, z=lambda d: np.sin(d.u)
)
MODELS = {
    "scale": ("y ~ x + f", {"scale": "~ x"}),
    "plain": ("y ~ x + f", {"weights": "w"}),
    "intercepts": ("y ~ x + f + (1 | h)", {}),
    "slopes": ("y ~ x + f + (x | g)", {}),
    "by-arm": ("y ~ x + f + (1 | g)", {"scale": "~ arm", "method": "ml"}),
    "crossed": ("y ~ x + f + (1 | g) + (1 | t)", {}),
    "ar1": ("y ~ x + f + (1 | g)", {"correlation": hj.AR1("t", by="g")}),
    "kinship": ("y ~ x + f + (1 | g)", {"known_cov": {"g": np.eye(20) + 0.5 * np.eye(20)[::-1]}}),
    "t": ("y ~ x + f", {"family": "t"}),
    "clustered": ("y ~ x + f", {"cluster": "g"}),
    "binomial": ("k ~ x + f + (1 | g)", {"family": "binomial", "trials": "n"}),
}
COUNT = 4


@functools.cache
def fits(name):
    """A fit, draws from it with missing rows, their batch, and each one's fit to its own frame."""
    formula, options = MODELS[name]
    fit = hj.fit(formula, DATA, **options)
    mask = np.random.default_rng(1).random((COUNT, len(DATA))) > 0.2
    mask &= name != "clustered" or DATA.g.to_numpy() > np.arange(COUNT)[:, None]
    stack = {"y": np.where(mask, fit.simulate(COUNT), np.nan), "mask": mask}
    singles = [
        hj.fit(formula, DATA.assign(**{formula[0]: y})[kept], **options)
        for y, kept in zip(*stack.values(), strict=True)
    ]
    return fit, stack, fit.refit(stack), singles


def analysis(fit, df):
    """What all three kinds of result can be asked alike."""
    return {
        "table": fit.table(df=df),
        "contrast": fit.contrast([{"coef.f[T.b]": 1, "coef.f[T.c]": -1}, "coef.x"], [0, 1], df=df),
        "wald": hj.wald_test(fit, "coef.f", df=df),
        "limits": fit.confint(level=0.9, df=df),
    }


def assert_alike(found, single, tolerance=1e-6):
    for column in single.keys():  # noqa: SIM118  (of a frame or a series)
        wanted = np.asarray(single[column], float)
        assert_allclose(found[column], wanted, tolerance, 1e-9, err_msg=column)


CASES = [(name, None) for name in MODELS] + [
    (name, "kenward_roger") for name in ("scale", "intercepts", "slopes", "crossed", "ar1")
]


@pytest.mark.parametrize(("name", "df"), [*CASES, ("slopes", "asymptotic")])
def test_a_batch_has_the_tables_of_its_single_fits(name, df):
    _, _, batch, singles = fits(name)
    found = analysis(batch, df)
    for at, single in enumerate(singles):
        assert_allclose(batch.vcov[at], single.vcov, 1e-5, 1e-9)
        for key, wanted in analysis(single, df).items():
            assert_alike(found[key].loc[at], wanted)
        assert found["table"].loc[at].index.tolist() == single.table().index.tolist()


@pytest.mark.parametrize(
    ("name", "df"), [("scale", None), ("clustered", None), ("slopes", "kenward_roger")]
)
def test_so_has_an_estimate_directly_and_under_jit_and_vmap(name, df, x64):
    fit, stack, _, singles = fits(name)

    def analyse(data):
        return analysis(fit.model.estimate(data), df)

    traced = jax.jit(jax.vmap(analyse))(stack)
    for at, single in enumerate(singles):
        direct = analyse({key: array[at] for key, array in stack.items()})
        for key, wanted in analysis(single, df).items():
            assert_alike({column: a[at] for column, a in traced[key].items()}, wanted)
            assert_alike(direct[key], wanted)
            assert isinstance(next(iter(direct[key].values())), np.ndarray | np.generic)


@pytest.mark.parametrize("name", ["slopes", "crossed", "ar1", "kinship", "binomial"])
def test_predicted_effects_are_those_of_single_fits(name):
    _, _, batch, singles = fits(name)
    for at, single in enumerate(singles):
        for factor, wanted in single.ranef().items():
            pd.testing.assert_frame_equal(batch.ranef()[factor].loc[at], wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("scale", ["coef.x", "scale_coef"]),
        ("intercepts", ["coef.x", "sigma", "sd"]),
        ("slopes", ["varcomp", "cor"]),
        ("ar1", ["rho", "sd"]),
        ("t", ["nu", "sigma"]),
        ("binomial", ["coef.x", "sd"]),
    ],
)
def test_profile_limits_are_those_of_single_fits(name, names):
    _, _, batch, singles = fits(name)
    found = batch.confint(names, method="profile")
    for at, single in enumerate(singles):
        assert_alike(found.loc[at], single.confint(names, method="profile"))


def test_profile_limits_of_a_variance_of_zero_and_of_a_custom_likelihood(x64):
    fit = fits("intercepts")[0]
    Y = fit.simulate(12, params={"sd.h.Intercept": 0})
    batch = fit.refit(Y)
    found = batch.confint("sd", method="profile")
    assert {*batch.status} == {"converged", "boundary"}
    for at, y in enumerate(Y):
        assert_alike(found.loc[at], fit.model.fit(y).confint("sd", method="profile"))

    model = hj.Model(lambda p, y: y * jnp.log(p["mu"]) - p["mu"], {"mu": 1.0}, {"mu": hj.positive})
    limits = jax.jit(lambda y: model.estimate(y).confint(method="profile"))(jnp.array([3.0]))
    for mu in (limits["lower"], limits["upper"]):
        assert 2 * (3 * np.log(3 / mu) - 3 + mu) == pytest.approx(stats.chi2.ppf(0.95, 1))


@pytest.mark.parametrize(
    ("name", "larger"),
    [
        ("scale", {"scale": "~ x + z"}),
        ("t", {"formula": "~ x + f + z"}),
        ("plain", {"formula": "~ x + f + (1 | h) + (1 | t)"}),
        ("intercepts", {"correlation": hj.AR1("t", by="g")}),
        ("binomial", {"formula": "~ x + f + z + (1 | g)"}),
    ],
)
def test_score_tests_are_those_of_single_fits(name, larger):
    _, _, batch, singles = fits(name)
    found = hj.score_test(batch, **larger)
    for at, single in enumerate(singles):
        assert_alike(found.loc[at], hj.score_test(single, **larger), 1e-5)


def test_a_score_test_keeps_a_variance_of_zero_where_it_is():
    fit, larger = fits("intercepts")[0], {"formula": "~ x + f + (x | h)", "information": "average"}
    Y = fit.simulate(8, params={"sd.h.Intercept": 0.1})
    batch = fit.refit(Y)
    found = hj.score_test(batch, **larger)
    assert {*batch.status} == {"converged", "boundary"}
    for at, y in enumerate(Y):
        assert_alike(found.loc[at], hj.score_test(fit.model.fit(y), **larger), 1e-5)


def test_likelihood_ratio_and_score_tests_of_a_held_parameter(x64):
    fit, stack, batch, singles = fits("intercepts")
    fixed = {"varcomp.h": 0.0}
    found = hj.compare(batch, fit.refit(stack, fixed=fixed))

    def tests(data):
        null = fit.model.estimate(data, fixed=fixed)
        return hj.compare(null, fit.model.estimate(data)), hj.score_test(null)

    for at, single in enumerate(singles):
        null = single.model.fit(fixed=fixed)
        wanted = hj.compare(null, single).loc[1, ["statistic", "df", "p_value"]]
        ratio, score = jax.jit(tests)({key: array[at] for key, array in stack.items()})
        assert_alike(found.loc[at], wanted)
        assert_alike(ratio, wanted)
        assert_alike(score, hj.score_test(null))


def test_a_failed_replicate_is_nan_throughout_and_spoils_no_other():
    fit, stack, batch, _ = fits("slopes")
    spoilt = fit.refit(stack | {"y": np.where(np.arange(COUNT)[:, None] == 1, np.nan, stack["y"])})
    for df in (None, "kenward_roger"):
        for ours, usual in zip(*(analysis(b, df).values() for b in (spoilt, batch)), strict=True):
            assert np.isnan(ours.loc[1].filter(["se", "p_value", "lower"])).all(axis=None)
            pd.testing.assert_frame_equal(ours.drop(1), usual.drop(1))
    assert spoilt.ranef()["g"].loc[1].isna().all(axis=None)


def test_a_study_names_a_tables_rows_and_measures_them():
    fit = fits("plain")[0]

    def estimator(y):
        estimate = fit.model.estimate(y)
        return {"t": estimate.contrast("coef.f"), "f": hj.wald_test(estimate, "coef.f")}

    params = fit.params | {"coef": [1.0, 1.0, 0.0, 0.0]}
    result = hj.study(lambda key: fit.model.simulate(key, params), {"e": estimator}, None, 4000)
    table = result.summary({"coef.f[T.b]": 0}).loc["e"]
    assert table.loc["t.coef.f[T.b]", "coverage"] == pytest.approx(0.95, abs=0.011)
    assert table.loc["t.coef.f[T.b]", "coverage"] == 1 - table.loc["t.coef.f[T.b]", "rejection"]
    assert table.loc["f.p_value", "rejection"] == pytest.approx(0.05, abs=0.011)


def test_what_cannot_be_done_says_why(x64):
    fit, stack, batch, _ = fits("scale")
    y = fit.model.data["y"]
    for lost in (jax.tree.map(np.array, fit.model.estimate()), fit.model.estimate(), batch):
        with pytest.raises(hj.InputError, match=r"four fields|pickled"):
            pickle.loads(pickle.dumps(lost)).table()
    with pytest.raises(hj.InputError, match="different rows or responses"):
        hj.compare(batch, fit.refit(stack | {"y": -stack["y"]}, fixed={"scale_coef.x": 0}))
    with pytest.raises(hj.InputError, match="REML fits with different fixed effects"):
        hj.compare(fit.model.estimate(), fit.model.estimate(fixed={"coef.x": 0}))
    with pytest.raises(hj.InputError, match="keep the null's parameters by name"):
        hj.score_test(batch, scale="~ I(2 * x) + z")
    with pytest.raises(hj.InputError, match="replace 'X_scale'"):
        hj.score_test(
            fit.model.estimate({"X_scale": 2 * fit.model.data["X_scale"]}), scale="~ x + z"
        )
    with pytest.raises(hj.InputError, match="true or false"):
        fit.model.estimate({"mask": y})
    Y = fit.simulate(COUNT)
    later = fit.refit(Y)
    Y += 1
    with pytest.raises(hj.InputError, match="overwritten"):
        later.table()


def test_traced_tails_and_quantiles_are_scipys(x64):
    df = np.array([0.6, 1, 2.5, 7, 40, 3e3, 1e6, 1e9, np.inf])
    with warnings.catch_warnings(action="ignore"):
        for level in (0.5, 0.95, 0.9999):
            found = jax.jit(functools.partial(tails.critical_value, level))(df)
            assert_allclose(found, stats.t.isf((1 - level) / 2, df), 1e-7)
        for statistic, count in [(0.0, 1), (1e-3, 1), (3.0, 1), (30.0, 1), (0.5, 4), (9.0, 4)]:
            found = jax.jit(tails.f_tail, static_argnums=1)(statistic, count, df)
            assert_allclose(found[:-2], stats.f.sf(statistic, count, df[:-2]), 1e-7)
            assert_allclose(found[-2:], stats.chi2.sf(count * statistic, count), 1e-6)


def trial():
    cluster = np.repeat(range(8), 6)
    return hj.from_formula("~ arm + (1 | g)", {"g": cluster, "arm": cluster % 2}, scale="~ arm")


def test_a_whole_analysis_lowers_for_cuda_without_callbacks(x64):
    def analysis(y):
        full, null = trial().estimate(y), trial().estimate(y, fixed={"scale_coef.arm": 0})
        tests = hj.wald_test(full, "coef.arm"), hj.score_test(null), hj.compare(null, full)
        limits = full.confint("coef.arm", method="profile")
        return full.table(df="kenward_roger"), full.ranef(), limits, tests

    with jax.numpy_rank_promotion("raise"):
        lower = jax.export.export(jax.jit(jax.vmap(analysis)), platforms=["cuda"])
        assert "custom_call @xla" not in lower(np.zeros((2, 48))).mlir_module()


def test_a_whole_analysis_in_float32_agrees_with_float64():
    truth = {"coef": [0, 1], "scale_coef": [0, 0.5], "varcomp.g": 0.25}
    estimators = {
        "adjusted": lambda y: trial().estimate(y).contrast("coef.arm", df="kenward_roger"),
        "profile": lambda y: trial().estimate(y).confint("coef.arm", method="profile"),
    }
    double, single = (
        hj.study(lambda key: trial().simulate(key, truth), estimators, None, 200, precision=each)
        for each in ("float64", "float32")
    )
    assert_allclose(*(each.to_frame()["upper.coef.arm"] for each in (double, single)), atol=1e-2)
