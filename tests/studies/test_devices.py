"""Sharding over virtual devices, lowering for CUDA, and float32."""

import os
import re
import subprocess
import sys

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hetjax as hj
from hetjax.api.volatility.definition import VolatilityDefinition
from hetjax.api.volatility.fit import VolatilityModel
from hetjax.engine.runtime.precision import using
from hetjax.studies import program
from hetjax.studies.cell import CellRunner
from hetjax.studies.design import Design
from tests.studies.common import plain
from tests.support import MEAN, ROOT, SCALE, frame

FRAME = frame(36, nu=5).assign(
    a=np.repeat(np.arange(6), 6),
    t=np.tile(np.arange(6), 6),
    count=lambda d: np.round(np.abs(d.y)),
    positive=lambda d: np.exp(d.y / 4),
    binary=lambda d: d.y > 1,
)


def formula(text=MEAN, **options):
    return lambda: hj.from_formula(text, FRAME, **options)


def noisy(model):
    """Draws that need no parameters, and are within any family's support."""
    return lambda key: jax.random.permutation(key, model.data["y"])


def sharded_study(lapack):
    """A fit whose steps vary by replicate, and an estimator that may call LAPACK."""
    model = formula(scale=SCALE, family=hj.StudentT(4))()

    def gram(y):
        matrix = jnp.eye(36) + jnp.outer(y, y)
        return {"first": y[0], "size": jnp.linalg.slogdet(matrix)[1] if lapack else matrix.sum()}

    estimators = {"t": model.estimate, "gram": gram}
    return hj.study(noisy(model), estimators, replicates=1001, progress=False).to_frame()


CHILD = """
import sys, jax
from hetjax.studies import program
from tests.studies.test_devices import sharded_study
bound, seen = program.bound, set()
def watched(*arguments):
    run = bound(*arguments)
    def call(*inputs):
        outputs = run(*inputs)
        seen.update((shard.device.id, len(shard.data)) for shard in outputs[0].addressable_shards)
        return outputs
    return call
program.bound = watched
lapack = sys.argv[2] == "True"
sharded_study(lapack).to_pickle(sys.argv[1])
assert seen == {(device, 256) for device in range(1 if lapack else 3)}, seen
"""


@pytest.mark.parametrize("lapack", [False, True])
def test_three_devices_share_all_but_lapack_and_give_the_same_result(lapack, tmp_path):
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
    command = [sys.executable, "-c", CHILD, tmp_path / "frame", str(lapack)]
    subprocess.run(command, env=environment, cwd=ROOT, check=True, timeout=600)
    sharded = pd.read_pickle(tmp_path / "frame")
    pd.testing.assert_frame_equal(sharded, alone := sharded_study(lapack), rtol=1e-9)
    assert_array_equal(sharded["first"], alone["first"])


MIXED = "y ~ x + (1 | a)"
MODELS = {
    "normal by ML": formula(scale=SCALE, method="ml"),
    "normal by REML": formula(scale=SCALE),
    "t": formula(family="t"),
    "t by REML": formula(family=hj.StudentT(4), method="reml"),
    "modified profile": formula(family=hj.StudentT(4), method="modified_profile"),
    "binomial": formula("binary ~ x", family="binomial"),
    "poisson": formula("count ~ x", family="poisson"),
    "negbin": formula("count ~ x", family="negbin"),
    "gamma": formula("positive ~ x", family="gamma"),
    "crossed": formula(MIXED + " + (1 | t)"),
    "autoregressive": formula(correlation=hj.AR1(time="t", by="a")),
    "kinship": formula(MIXED, known_cov={"a": pd.DataFrame(np.eye(6) + 0.2)}),
    "laplace": formula("count ~ x + (1 | a) + (1 | t)", family="poisson"),
    "quadrature": formula("binary ~ x + (1 | a)", family="binomial", integrate=hj.Quadrature(5)),
    "sampling": formula("count ~ x + (1 | a)", family="poisson", integrate=hj.Importance(50)),
    "t effects": formula(MIXED, effects=hj.StudentT(4)),
    "volatility": lambda: VolatilityModel(
        VolatilityDefinition(FRAME.x, hj.families.normal.NORMAL, {}, hj.api.model.options.Options())
    ),
}


def for_cuda(simulate, estimator, precision):
    """The text of a study's programs, lowered for a GPU."""
    runner = CellRunner(Design.of(simulate, {"e": estimator}, None, 0, precision, 2), {})
    for graph, batching in runner.batchings():
        with using(batching.precision):
            yield program.traced(graph, batching).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_lowers_for_cuda_in_float32_without_callbacks(name):
    """Other files lower the models that need float64."""
    model = MODELS[name]()

    def simulate(key):
        return model.simulate(key, jax.tree.map(lambda a: a + 0.5, params))

    params = model._definition.template.space.unflatten(
        np.zeros(model._definition.template.space.size)
    )
    draw, fit = for_cuda(simulate, model.estimate, "float32")
    assert "stablehlo.while" in fit
    calls = re.findall(r"custom_call @(\w+)", draw + fit)
    assert all(call.startswith(("cu", "Sharding")) for call in calls), calls
    assert not re.search(r"stablehlo\.(?!convert)\w+ .*f64>", fit)


@pytest.mark.parametrize("name", ["normal by REML", "binomial", "laplace", "volatility"])
def test_a_model_sent_to_a_worker_is_the_same_computation(name):
    def fingerprint(model):
        design = Design.of(noisy(model), {"e": model.estimate}, None, 0, "float64", None)
        return CellRunner(design, {}).fingerprint

    model = MODELS[name]()
    assert fingerprint(cloudpickle.loads(cloudpickle.dumps(model))) == fingerprint(model)


def test_an_outlier_scan_lowers_for_cuda():
    model = formula(MIXED)()
    _, text = for_cuda(noisy(model), model.scan, "float64")
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.parametrize("method", ["pql", "mcem"])
def test_the_alternating_estimators_lower_for_cuda(method):
    model = formula("count ~ x + (1 | a)", family="poisson", method=method)()
    _, text = for_cuda(noisy(model), model.estimate, "float64")
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.parametrize("name", ["t", "crossed"])
def test_float32_is_within_a_hundredth_of_a_standard_error(name):
    model = MODELS[name]()
    fit = model.fit()

    def run(precision):
        return hj.study(
            lambda key: model.simulate(key, fit.params),
            {"fit": model.estimate},
            replicates=128,
            precision=precision,
            progress=False,
        ).to_frame()

    single, double = run("float32"), run("float64")
    assert_array_equal(single.status, double.status)
    assert_array_equal(single.loglik, single.loglik.astype(np.float32))
    assert not np.array_equal(double.loglik, double.loglik.astype(np.float32))
    for path in ("coef.x", "scale_coef.Intercept"):
        assert (np.abs(single[path] - double[path]) < 0.01 * double[f"se.{path}"]).all()
        assert_allclose(single[f"se.{path}"], double[f"se.{path}"], rtol=0.01)


def test_float32_rounds_the_same_draws_and_leaves_float64_alone():
    tenth = np.full(5, 0.1)

    def estimator(data, n):
        y, key = data
        return {"x": y[0], "tenth": (0 * y + tenth)[0], "own": jax.random.normal(key)}

    options = {
        "simulate": lambda key, n: (jax.random.normal(key, (n,)), jax.random.fold_in(key, 1)),
        "estimators": {"e": estimator},
        "grid": {"n": [5]},
    }
    single, double = (plain(precision=p, **options).to_frame() for p in ("float32", "float64"))
    columns = ["x", "tenth", "own"]
    assert_array_equal(single[columns], double[columns].astype(np.float32))
    assert (double.tenth == 0.1).all()


@pytest.mark.parametrize(
    ("options", "call"),
    [
        ({"sigma_min": 0.1}, "estimate"),
        ({"family": hj.StudentT(4), "method": "partial_laplace"}, "estimate"),
        ({"family": "t", "method": "stably_adjusted"}, "estimate"),
        ({}, "scan"),
    ],
)
def test_what_float32_cannot_do_is_refused(options, call):
    model = formula(**options)()
    with pytest.raises(hj.InputError, match='needs precision="float64"'):
        hj.study(noisy(model), {"e": getattr(model, call)}, precision="float32")


def test_float32_takes_the_thresholds_that_jax_has_for_it():
    def estimator(x):
        collinear = jnp.stack([x, x / 3 + 1, jnp.ones_like(x)], axis=1)
        found = {
            "rank": jnp.linalg.lstsq(collinear, x)[2],
            "also": jnp.linalg.matrix_rank(collinear),
        }
        found["tail"] = jax.jit(jax.scipy.special.log_ndtr)(x[0] * 0 - 17)
        found["slope"] = jax.grad(jax.scipy.special.log_ndtr)(x[0] * 0 - 17)
        found["logit"] = jax.scipy.special.logit(
            jnp.clip(x[0] * 0 + 1, 0, 1 - jnp.finfo(x.dtype).eps)
        )
        return found | {"bound": jnp.maximum(x[0] * 0 - 30, -20.0)}

    result = hj.study(
        lambda key: jax.random.normal(key, (9,)), {"e": estimator}, precision="float32"
    )
    wanted = {
        "rank": 2,
        "also": 2,
        "tail": -148.2556,
        "slope": 17.0584,
        "logit": 15.9424,
        "bound": -20,
    }
    assert_allclose(result.to_frame()[list(wanted)], [list(wanted.values())] * 1000, rtol=1e-4)
