"""Whatever `refit` and `estimate` accept must give the single fit of the same data."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetjax as hj

SERIES = {"correlation": hj.AR1("t", by="g")}
MODELS = {
    "reml": ("y ~ x", {"scale": "~ x"}),
    "t": ("y ~ x", {"family": hj.StudentT(4)}),
    "t-reml": ("y ~ x", {"family": hj.StudentT(4), "method": "reml"}),
    "slopes": ("y ~ x + (x | g)", {}),
    "crossed": ("y ~ x + (1 | g) + (1 | t)", {"scale": "~ x"}),
    "ar1": ("y ~ x + (1 | g)", SERIES),
    "ar1-uneven": ("y ~ x + (1 | h)", {"correlation": hj.AR1("u", by="g"), "scale": "~ x"}),
    "gamma": ("exp(y / 4) ~ x + (1 | g)", {"family": "gamma"}),
    "binomial": ("k ~ x + (1 | g)", {"family": "binomial", "trials": "n"}),
}


def frame(seed):
    """Only the labels and the times are the same for every seed."""
    rng, order = np.random.default_rng(seed), np.random.default_rng(0).permutation(160)
    g, t = np.divmod(order, 8)
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(8), range(8))))
    x, w, n = rng.normal(size=160), rng.uniform(0.5, 2, 160), rng.integers(5, 9, 160)
    mean = x + rng.normal(size=20)[g] * (1 + x / 2) + rng.normal(size=20)[g] + rng.normal(size=8)[t]
    columns = {"g": g, "h": order % 7, "t": t, "u": t + np.cos(order) / 3, "x": x, "w": w, "n": n}
    columns["y"] = mean + (rng.normal(size=(20, 8)) @ root.T).ravel()[order] / np.sqrt(w)
    columns["k"] = rng.binomial(n, 1 / (1 + np.exp(-mean / 2)))
    return pd.DataFrame(columns).assign(o=rng.normal(size=160) / 4)


@pytest.mark.parametrize("name", MODELS)
def test_new_arrays_and_zero_weights_give_the_single_fit(name, x64):
    formula, options = MODELS[name]
    weight = "trials" if "trials" in options else "weights"
    options = {"offset": "o", weight: "w"} | options
    fit, stack, singles = hj.fit(formula, frame(0), **options), [], []
    for seed in (1, 2, 3):
        data = frame(seed)
        kept = (np.random.default_rng(seed).random(160) > 0.25) & (data.g != seed).to_numpy()
        arrays = hj.from_formula(formula, data, **options).data
        gone = ["y", "trials"] if weight == "trials" else ["weights"]
        stack.append(arrays | {key: arrays[key] * kept for key in gone})
        singles.append(hj.fit(formula, data[kept], **options))
    batch = fit.refit(jax.tree.map(lambda *each: np.stack(each), *stack))
    for at, single in enumerate(singles):
        ends = [jax.tree.map(lambda a, at=at: a[at], (batch.params, batch.se, batch.loglik))]
        ends.append(fit.model.estimate(stack[at])[:3])
        for params, se, loglik in ends:
            assert loglik == pytest.approx(single.loglik, abs=1e-7)
            for ours, wanted in ((params, single.params), (se, single.se)):
                jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-4, 1e-6), ours, wanted)
        assert fit.model.objective(single.params, stack[at]) == pytest.approx(single.loglik)


def test_a_scan_under_ar1_skips_rows_of_zero_weight():
    data = frame(0)
    kept = np.arange(160) % 4 != 0
    model = hj.from_formula("y ~ x + (1 | g)", data, weights="w", **SERIES)
    found = model.scan({"weights": data.w * kept}, test="t2").statistic
    wanted = hj.fit("y ~ x + (1 | g)", data[kept], weights="w", **SERIES).outliers(test="t2")
    assert_allclose(found[kept], wanted.table.statistic, rtol=1e-5)


def test_counts_that_are_off_by_rounding_are_fitted_alike():
    data = frame(0).assign(n=49)
    fit = hj.fit("k ~ x", data, family="binomial", trials="n")
    rounded = (data.k / 49 * 49).to_numpy()
    assert (rounded != data.k).any()
    assert fit.model.estimate(rounded).loglik == fit.model.fit(rounded).loglik == fit.loglik


@pytest.mark.parametrize(
    ("formula", "options", "name"), [("y ~ x + (1 | g)", {}, "'g'"), ("y ~ x", SERIES, "'t'")]
)
def test_resampled_rows_are_said_to_keep_their_groups(formula, options, name):
    data = frame(0).sort_values(["g", "t"])
    model, rng = hj.from_formula(formula, data, **options), np.random.default_rng(0)

    def rows(at):
        return {key: array[at] for key, array in model.data.items()}

    drawn = rng.integers(160, size=160)
    for use in (model.estimate, model.fit):
        with pytest.warns(hj.FitWarning, match=f"resampled.*{name}"):
            use(rows(drawn))
    with warnings.catch_warnings(), pytest.raises(hj.FitWarning, match="resampled"):
        model.fit().refit(rows(drawn[None]))
    # Whole groups may change places, and a response alone may be shuffled.
    model.estimate(rows(np.arange(160).reshape(20, 8)[rng.integers(20, size=20)].ravel()))
    model.estimate(data.y.to_numpy()[drawn])
