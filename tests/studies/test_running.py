"""What a study computes: its random numbers, its fits, its failures and its errors."""

import hashlib
import tracemalloc

import jax
import jax.numpy as jnp
import jax.scipy.stats as stats
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hetjax as hj
from hetjax.studies import cell
from tests.studies.common import moments, normals, plain, small_blocks
from tests.support import MEAN, SCALE, frame

TRUTH = {"coef": [1.0, 2.0, -1.0], "scale_coef": [0.0, 0.4], "nu": 4.0}
MODEL = hj.from_formula(MEAN, frame(20), scale=SCALE, family="t")


def hard(estimator, replicates=600, **options):
    """So few rows that some fits fail, and their numbers of steps vary widely."""
    with pytest.warns(hj.FitWarning, match="Some replicates failed: .* of 600 of 'ml'"):
        return hj.study(
            lambda key: MODEL.simulate(key, TRUTH),
            {"ml": estimator, "data": lambda y: {"y": y}},
            replicates=replicates,
            chunk_size=64,
            progress=False,
            **options,
        )


def test_a_replicates_key_is_as_documented():
    digest = hashlib.sha256(b'{"n": 5}').hexdigest()[:16]
    words = np.frombuffer(hashlib.sha256(f"7:{digest}".encode()).digest()[:8], "<u4")
    with jax.enable_x64(True):
        key = jax.random.fold_in(jax.random.wrap_key_data(words), 41)
        expected = float(normals(key, 5)[0])
    found = plain(seed=7).to_frame().query("n == 5 and replicate == 41")
    assert found["first"].tolist() == pytest.approx([expected] * 2, rel=1e-15)


def test_draws_depend_on_the_seed_the_cell_and_the_index_alone(monkeypatch):
    def firsts(**options):
        table = plain(**options).to_frame().query("n == 12 and replicate < 100")
        return table.pivot(index="replicate", columns="estimator", values="first")

    base = firsts()
    assert_array_equal(base.moments, base.extreme)
    assert base.moments.is_unique
    small_blocks(monkeypatch.setattr)
    for options in (
        {"chunk_size": 1},
        {"chunk_size": 77, "replicates": 100},
        {"grid": [{"n": np.int32(12)}, {"n": 3}]},
        {"estimators": {"moments": moments}},
    ):
        assert_array_equal(firsts(**options).moments, base.moments)
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        assert_array_equal(firsts(), base)
    assert not np.isin(firsts(seed=1), base).any()
    cells = plain().to_frame().query("estimator == 'moments'").groupby("n")["first"]
    assert not np.isin(cells.get_group(5), cells.get_group(12)).any()


def test_regrouped_fits_are_those_of_refit(monkeypatch):
    budgets, chunk = set(), cell.CellRunner._chunk

    def recorded(self, index, given):
        budgets.update([given["ml"]] if "ml" in given else [])
        return chunk(self, index, given)

    monkeypatch.setattr(cell.CellRunner, "_chunk", recorded)
    monkeypatch.setattr(cell, "usual_budget", lambda needed: int(np.median(needed)))
    result = hard(MODEL.estimate)
    assert len(budgets) == 3
    table = result.to_frame()
    Y = table.query("estimator == 'data'").filter(like="y[").to_numpy()
    ours = table.query("estimator == 'ml'").set_index("replicate")
    refits = MODEL.fit(Y[ours.converged.argmax()]).refit(Y, progress=False).to_frame()
    assert_array_equal(ours.converged, refits.converged)
    good, numbers = refits.converged, refits.columns.drop(["converged", "status"])
    assert_array_equal(ours.status[good], refits.status[good])
    assert_allclose(ours.loc[good, numbers], refits.loc[good, numbers], rtol=1e-4)

    failed, row = (~good).sum(), result.summary(TRUTH).loc["ml", "coef.x"]
    assert 0 < failed == row.failed == 600 - result.statuses().loc["ml"].iloc[:2].sum()
    assert row.bias == pytest.approx(refits["coef.x"][good].mean() - 2)
    assert f"failed: {failed} of 600 of 'ml'" in repr(result)
    nu = result.summary(TRUTH).loc["ml", "nu"]
    assert nu.infinite == np.isinf(refits.nu[good]).sum() == nu.no_interval > 0

    # The same fits, with their status left out; under jit; and in other chunks and blocks.
    small_blocks(monkeypatch.setattr)
    quiet = hard(jax.jit(lambda y: {"b": MODEL.estimate(y).params["coef"]})).to_frame()[:600]
    assert_array_equal(quiet.status, ours.status)
    assert_allclose(quiet["b.x"][good], ours["coef.x"][good], rtol=1e-9)


def test_a_custom_model_and_fits_inside_the_estimators_own_vmap():
    model = hj.Model(
        lambda p, y: stats.norm.logpdf(y, p["mu"], p["sigma"]),
        {"mu": 0.0, "sigma": 1.0},
        {"sigma": hj.positive},
    )

    def halves(y, n):
        return {"sigma": jax.vmap(model.estimate)(y.reshape(2, -1)).params["sigma"]}

    def closed(y, n):
        return {"mu": y.mean(), "sigma": y.std(), "halves": y.reshape(2, -1).std(axis=1)}

    estimators = {"fit": lambda y, n: model.estimate(y), "halves": halves, "closed": closed}
    table = dict(
        list(plain(estimators=estimators, grid={"n": [12]}).to_frame().groupby("estimator"))
    )
    assert_allclose(table["fit"][["mu", "sigma"]], table["closed"][["mu", "sigma"]], atol=1e-7)
    assert_allclose(table["halves"]["sigma[1]"], table["closed"]["halves[1]"], rtol=1e-7)


def test_a_mixed_model_built_inside_the_functions_keeps_its_names_and_draws(x64):
    def model():
        return hj.from_formula("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())

    params = {"coef": [250, 10], "scale_coef": [3.2], "varcomp": {"subject": [[600, 9], [9, 35]]}}
    draw = model().simulate(jax.random.key(0), params)
    assert_allclose(jax.jit(lambda key: model().simulate(key, params))(jax.random.key(0)), draw)
    result = hj.study(
        lambda key: model().simulate(key, params),
        {"reml": lambda y: model().estimate(y)},
        None,
        400,
    )
    table = result.summary(params).loc["reml"].drop("loglik")
    assert table.truth.to_dict() == {
        "coef.Intercept": 250,
        "coef.days": 10,
        "scale_coef.Intercept": 3.2,
        "varcomp.subject.Intercept": 600,
        "varcomp.subject.Intercept,days": 9,
        "varcomp.subject.days": 35,
    }
    assert (table.bias.abs() < 3.5 * table.bias_mcse).all()


@pytest.mark.parametrize(
    ("verdict", "statuses"),
    [
        (lambda y: {"x": jnp.where(y[0] > 1, y[0], jnp.nan)}, ("converged", "not_finite")),
        (lambda y: {"x": y[0], "converged": y[0] > 1}, ("converged", "failed")),
        (lambda y: {"x": y[0], "status": jnp.where(y[0] > 1, 1, 5)}, ("boundary", "stalled")),
        (lambda y: {"x": y[0], "status": jnp.where(y[0] > 1, 0, -3)}, ("converged", "failed")),
    ],
)
def test_an_estimator_can_say_that_it_failed(verdict, statuses):
    with pytest.warns(hj.FitWarning, match=statuses[1]):
        result = plain(estimators={"own": lambda y, n: verdict(y), "moments": moments})
    table = result.to_frame()
    good = table.query("estimator == 'moments'")["first"].to_numpy() > 1
    assert_array_equal(table.query("estimator == 'own'").status, np.where(good, *statuses))
    assert result.summary().xs("x", level="quantity").failed.sum() == (~good).sum()


def test_cells_that_differ_in_numbers_share_code_and_changes_are_seen(compilations):
    factor = np.ones(3)

    def run(sds):
        estimators = {"e": lambda y, sd: {"x": jnp.sum(y * factor) / sd}}
        return hj.study(
            lambda key, sd: sd * normals(key, 3), estimators, {"sd": sds}, 50
        ).to_frame()

    first, before = run([0.5]), len(compilations)
    assert_array_equal(run([0.5, 2.5, 4.5]).x[:50], first.x)
    factor = 2 * factor
    assert_array_equal(run([0.5]).x, 2 * first.x)
    assert len(compilations) == before


def test_data_may_hold_keys_and_things_that_are_not_drawn():
    def simulate(key, kind):
        return {"key": key, "size": 3, "name": "abc", "x": jnp.arange(4.0), "none": None}

    def estimator(data, kind):
        u = jax.random.uniform(data["key"], (data["size"],))
        return {
            "u": u,
            "x": data["x"].sum(),
            "long": len(data["name"]),
            "low": u[0] < 0.5,
            "kind": 1.0,
        }

    table = hj.study(simulate, {"e": estimator}, {"kind": [(1, "a"), None]}, 20).to_frame()
    assert table.kind.tolist() == [(1, "a")] * 20 + [None] * 20
    assert (table.long.dtype, table.low.dtype) == (np.int64, bool)
    assert table[["x", "long", "estimate.kind"]].drop_duplicates().to_numpy().tolist() == [
        [6, 3, 1]
    ]
    assert table["u[2]"].is_unique
    assert not jax.config.jax_enable_x64


def test_chunks_are_sized_to_memory(monkeypatch):
    sizes, chunk = [], cell.CellRunner._chunk
    monkeypatch.setattr(
        cell.CellRunner, "_chunk", lambda s, at, b: sizes.append(len(at)) or chunk(s, at, b)
    )
    outer = {"e": lambda y, n: {"x": jnp.sum(jnp.sin(y[:, None] * y))}}
    plain(1, estimators=outer, grid={"n": [10, 500]}, chunk_size=None)
    assert sizes[0] == 256
    assert 1 <= sizes[1] <= 8


def test_host_memory_beyond_the_results_does_not_grow():
    def extra(replicates):
        tracemalloc.start()
        plain(replicates, estimators={"moments": moments}, grid={"n": [5]}, chunk_size=4096)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - 26 * replicates

    extra(1)
    assert extra(4_000_000) < extra(1_000_000) + 20e6


def test_the_bar_counts_replicates(monkeypatch, capsys):
    monkeypatch.setattr("hetjax.engine.runtime.progress._BAR_AFTER_SECONDS", 0)
    plain(progress=True)
    assert "600/600" in capsys.readouterr().err
    plain()
    assert not capsys.readouterr().err


def only(estimator):
    return {"estimators": {"e": estimator}}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulate": None}, "simulate must be a function"),
        ({"estimators": moments}, "must be a dict of functions"),
        ({"estimators": {"e": 3}}, "estimator 'e'"),
        ({"grid": {"n": 5}}, "'n' must be a list"),
        ({"grid": {"n": []}}, "'n' has no values"),
        ({"grid": {"n": [5, 5.0]}}, "n=5.0 twice"),
        ({"grid": {"n": [hj.StudentT(3)]}}, "'n' must hold numbers"),
        ({"grid": {"n": [np.nan]}}, "'n' must hold numbers"),
        ({"grid": {"status": [1]}}, "cannot have 'status'"),
        ({"grid": [{"n": 5}, {"m": 5}]}, "Every cell needs"),
        ({"grid": [5]}, "list of dicts"),
        ({"replicates": 0}, "replicates must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"chunk_size": 0}, "chunk_size must be"),
        ({"precision": "half"}, "precision must be"),
        ({"executor": 4}, "executor must be"),
        ({"checkpoint": True}, "path of a folder"),
        ({"simulate": lambda key, n: np.random.default_rng().normal(size=n)}, "not use its key"),
        ({"simulate": lambda key, n: np.random.rand(n) + normals(key, n)}, "simulate uses other"),
        (only(lambda y, n: {"x": y[np.random.permutation(50) % n]}), "'e' uses other numbers"),
        ({"simulate": lambda n, key: 0}, r"must take \(key, n\), but it takes \(n, key\)"),
        (only(lambda y: {"x": y}), r"'e' must take \(data, n\)"),
        (only(lambda y, n: y.mean()), "must return a dict.*got an array of float64"),
        (only(lambda y, n: {"x": y[0], "status": "converged"}), "index into hj.STATUSES"),
        (only(lambda y, n: {}), "at least one number"),
        (only(lambda y, n: {"x": "text"}), "'x' must be a real number"),
        (only(lambda y, n: {"x": y[0], "status": y[0]}), "index into hj.STATUSES"),
        (only(lambda y, n: {"a.b": y[0], "a": {"b": y[1]}}), "two things called 'a.b'"),
        (only(lambda y, n: {"x": np.median(y)}), "estimator 'e', at n=5 needs concrete"),
        (only(lambda y, n: {"x": 1 if y[0] > 0 else 0}), "jnp.where"),
        (only(lambda y, n: hj.fit("y ~ 1", {"y": y}).params), "model.estimate"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(hj.InputError, match=message):
        plain(**options)


def test_an_error_in_a_users_function_says_where():
    with pytest.raises(ZeroDivisionError) as caught:
        plain(estimators={"e": lambda y, n: {"x": y[0] + 1 / (n - 12)}})
    assert "Raised in the estimator 'e', at n=12." in caught.value.__notes__


def test_the_frame_is_tidy():
    table = plain(3).to_frame()
    assert list(table) == [
        *("n", "estimator", "replicate", "mean", "se.mean", "first", "largest"),
        *("converged", "status"),
    ]
    keys = pd.MultiIndex.from_product([[5, 12], ["moments", "extreme"], range(3)])
    assert list(table.iloc[:, :3].itertuples(index=False, name=None)) == list(keys)


def test_a_negative_likelihood_ratio_is_remarked_on():
    data = frame()
    small, large = (hj.from_formula(f, data, method="ml") for f in ("y ~ x", "y ~ z + w"))

    def ratios(y):
        inner, outer = small.estimate(y).loglik, large.estimate(y).loglik
        return {
            "coef": y[:2],
            "lr": 2 * (outer - inner),
            "back": inner - outer,
            "aic": outer - inner - 1,
        }

    with pytest.warns(hj.FitWarning, match="likelihood ratio") as caught:
        result = hj.study(lambda key: jax.random.normal(key, (80,)), {"e": ratios}, replicates=200)
    (message,) = (str(each.message) for each in caught)
    count = (result.to_frame()["lr"] < -1e-4).sum()
    assert f"'lr' of the estimator 'e' is negative in {count} " in message
