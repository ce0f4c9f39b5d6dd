"""Precision, recompilation, compiler options, and lowering for a GPU."""

import gc
from pathlib import Path
from unittest.mock import MagicMock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from hetjax.engine.runtime import compiled, compiler, padding, program_cache
from hetjax.engine.solvers.batch import estimate_chunk
from tests.support import MEAN, SCALE, assert_same_fit, frame

MODELS = {
    "ml": {"method": "ml"},
    "reml": {},
    "t4": {"family": hj.StudentT(4)},
    "t": {"family": "t"},
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_nearby_row_count_does_not_recompile(model, compilations):
    def analyse(data):
        fit = hj.fit(MEAN, data, scale=SCALE, **model)
        return str(fit.summary()), fit.predict(data[:5]), fit.profile("coef.z", [-1.0])

    analyse(frame(100, nu=4))
    before = len(compilations)
    analyse(frame(131, seed=1, nu=4))
    assert len(compilations) == before


def test_new_values_of_nu_and_of_fixed_parameters_do_not_recompile(compilations):
    hj.fit(MEAN, frame(), scale=SCALE, family=hj.StudentT(4))
    before = len(compilations)
    hj.fit(
        MEAN, frame(), scale=SCALE, family=hj.StudentT(7), fixed={"coef.z": 0}, start={"coef.x": 1}
    )
    assert len(compilations) == before
    hj.maximize(lambda p, _: -(p["x"] ** 2), {"x": 1.0})
    assert len(compilations) > before


def test_padding_wastes_little_and_has_few_sizes():
    counts = np.unique(np.geomspace(40, 5e6, 3000).astype(int)).tolist()
    tight = np.array([padding.padded_size(n, True) for n in counts])
    assert np.all((counts <= tight) & (tight <= 1.25 * np.array(counts)))
    assert len({padding.padded_size(n, False) for n in range(1, 8000)}) == 5


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_single_and_batched_fits_lower_for_cuda_without_callbacks(model, x64):
    model = hj.from_formula(MEAN, frame(), scale=SCALE, **model)
    problem, y = model._definition.problem(model.data), model.data["y"]

    def batch(Y):
        return estimate_chunk(problem.objective, problem.data, Y, 50, settings=problem.settings)

    for function, argument in ((model.estimate, y), (batch, np.stack([y, y]))):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(argument)
        assert exported.platforms == ("cuda",)
        assert "stablehlo.while" in exported.mlir_module()
        assert "stablehlo.custom_call" not in exported.mlir_module()


@pytest.mark.parametrize(
    "options",
    [
        {"family": hj.StudentT(3), "method": "reml", "sigma_min": 0.1},
        {"family": hj.StudentT(3), "method": "partial_laplace"},
        {"family": hj.StudentT(3), "method": "stably_adjusted"},
        {"family": "skew_t"},
    ],
    ids=["floor", "partial_laplace", "stably_adjusted", "skew_t"],
)
def test_so_do_nested_and_staged_fits(options, x64):
    model = hj.from_formula(MEAN, frame(), scale=SCALE, **options)
    with jax.numpy_rank_promotion("raise"):
        lower = jax.export.export(jax.jit(jax.vmap(model.estimate)), platforms=["cuda"])
        module = lower(np.stack([model.data["y"]] * 2)).mlir_module()
    assert "stablehlo.while" in module
    assert "stablehlo.custom_call" not in module


def test_float32_data_are_fitted_in_float64_and_jax_is_left_alone():
    narrow = frame()[["y", "x", "z"]].astype("float32")
    fit = hj.fit(MEAN, narrow, scale=SCALE)
    assert_same_fit(fit, hj.fit(MEAN, narrow.astype(float), scale=SCALE), tolerance=1e-13)
    assert isinstance(fit.params["coef"], np.ndarray)
    assert fit.params["coef"].dtype == fit.model.estimate().loglik.dtype == np.float64
    assert jax.numpy.ones(1).dtype == np.float32


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_tracing_in_32_bit_mode_is_refused(transform):
    model = hj.from_formula(MEAN, frame())
    with pytest.raises(hj.InputError, match="enable_x64"):
        transform(lambda y: model.estimate(y).loglik)(model.data["y"])
    with pytest.raises(hj.InputError, match="enable_x64"):
        transform(model.objective)({"scale_coef": np.zeros(1)})


@pytest.mark.parametrize("family", ["normal", "t"])
def test_pure_functions_compose_under_strict_rank_promotion(family, x64):
    model = hj.from_formula(MEAN, frame(nu=4), scale=SCALE, family=family)
    params = model.estimate().params

    def replicate(key):
        covariates = jax.random.normal(key, (80, 3)).at[:, 0].set(1.0)
        data = model.simulate(jax.random.fold_in(key, 1), params, {"X": covariates})
        return data, model.estimate(data)

    with jax.numpy_rank_promotion("raise"):
        data, ends = jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(0), 4))
    assert ends.converged.all()
    alone = model.fit({key: array[2] for key, array in data.items()})
    assert ends.loglik[2] == pytest.approx(alone.loglik, abs=1e-9)
    assert_allclose(ends.se["coef"][2], alone.coef_se, rtol=1e-5)


def test_an_unknown_compiler_option_is_left_out(monkeypatch):
    monkeypatch.setenv("HETJAX_CACHE_MB", "0")
    monkeypatch.setattr(compiler, "_unknown_options", set())
    monkeypatch.setitem(compiler._OPTIONS, "quick", {"xla_cpu_no_such_option": True})
    assert compiled.call(lambda x: x + 1, 1.0) == 2
    assert compiler._unknown_options == {"xla_cpu_no_such_option"}


@pytest.mark.parametrize("effort", compiler._OPTIONS)
def test_xla_still_accepts_every_compiler_option(effort, monkeypatch):
    monkeypatch.setattr(compiler, "_unknown_options", set())
    compiler._compile(jax.jit(lambda x: x + 1).lower(1.0), effort)
    gone = {"xla_cpu_use_fusion_emitters"} if jax.__version_info__ >= (0, 11) else set()
    assert compiler._unknown_options <= gone


def test_programs_that_call_lapack_take_turns(monkeypatch):
    lock, stack = MagicMock(), np.tile(2 * np.eye(3), (4, 1, 1))
    monkeypatch.setattr(compiler, "_LAPACK", lock)
    assert_allclose(compiled.call(lambda a: -a, stack), -stack)
    assert not lock.__enter__.called
    assert_allclose(compiled.call(jax.numpy.linalg.inv, stack), stack / 4)
    assert lock.__enter__.call_count == 1


def _loop(x, index, count, unread, *, sort):
    def step(_, x):
        return (jnp.sort(x) if sort else x).at[index].add(jnp.outer(x, x) @ x / 1e3) / 2

    return jax.lax.fori_loop(0, count, step, x)


@pytest.mark.parametrize("sort", [False, True])
def test_a_kernel_gives_the_same_result_whatever_it_reads_or_calls(sort, capfd):
    inputs = np.cos(np.arange(50.0)), np.arange(50) % 7, np.int64(5), np.ones(3)
    plain, kernel = (
        compiled.call(_loop, *inputs, effort=e, sort=sort) for e in ("chain", "kernel")
    )
    np.testing.assert_allclose(kernel, plain, rtol=1e-13)
    assert not capfd.readouterr().err
    code = compiled.expect(_loop, *inputs, effort="kernel", sort=sort).ready().as_text()
    entry = code[code.index("ENTRY") :]
    assert (" while(" not in entry and "xla_cpu_small_call" in entry) == (not sort)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux limits memory maps")
def test_programs_are_freed_before_memory_maps_run_out(monkeypatch):
    def another():
        assert compiled.call(lambda x: jnp.cumsum(jnp.sin(x)) @ x, np.zeros(3)) == 0
        return program_cache._share_mapped()

    compiled.program.cache_clear()
    gc.collect()
    shares = [another() for _ in range(8)]
    assert shares[-1] > shares[1]
    monkeypatch.setattr(program_cache, "_CROWDED", shares[4])
    monkeypatch.setattr(jax, "clear_caches", None)  # those are the caller's own
    monkeypatch.setattr(program_cache, "_GROWTH", 0.0)
    monkeypatch.setattr(program_cache, "_left", 0.0)
    assert another() < shares[-1]
    assert compiled.program.cache_info().currsize == 1
