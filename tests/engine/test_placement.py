"""Which device work goes to, with a second virtual CPU device standing in for an accelerator."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from hetjax.engine.runtime import compiler, devices
from hetjax.engine.runtime.compiled import cost_of
from hetjax.engine.runtime.cost import Cost
from hetjax.studies.executors import processes_per_machine
from tests.support import ROOT, frame

WIDE, NARROW = Cost(10**6, 10**7, 100), Cost(100, 1000, 1000)


def pretend(patch, memory):
    """The last device is an accelerator with so many bytes."""
    patch(devices, "accelerators", lambda: jax.local_devices()[-1:])
    patch(devices, "memory", lambda device: memory)


def test_lanes_follow_the_memory_the_replicates_and_the_processes(monkeypatch):
    assert devices.Placement.of(pytest.fail, 10**6).lanes is None
    pretend(monkeypatch.setattr, 2**34)

    def lanes(cost, *more):
        return devices.Placement.of(lambda: cost, *more).lanes

    assert [lanes(WIDE, count) for count in (1, 2, 3, 100, 10**6)] == [1, 2, 4, 128, 256]
    assert lanes(WIDE, 10**6, 4) == 64
    assert [lanes(NARROW, count) for count in (1000, 10**6)] == [None, 2**15]
    with jax.default_device(devices.accelerators()[0]):
        assert lanes(NARROW, 2) == 2


def test_a_recursion_counts_as_many_narrow_steps():
    series = np.zeros(1000)
    serial = cost_of(lambda y: jax.lax.scan(lambda a, b: (a + b, a), 0.0, y), series)
    parallel = cost_of(lambda y: jnp.exp(y) * y, series)
    assert 1000 <= serial.steps <= serial.work < 2 * serial.steps
    assert (parallel.steps, parallel.work, parallel.peak) == (2, 2000, 2000)


def test_a_cost_is_traced_once_for_each_shape():
    traces = []

    def function(y):
        return traces.append(y.shape) or y + 1

    assert [cost_of(function, np.ones(n)).work for n in (3, 3, 5)] == [3, 3, 5]
    assert traces == [(3,), (5,)]


def work_goes_where_it_is_quick():
    pretend(setattr, 2**30)
    devices.cpus, calls, run = lambda: jax.local_devices()[:1], [], compiler.Program.__call__

    def watched(program, *inputs):
        results = run(program, *inputs)
        last = jax.tree.leaves(results)[-1]
        calls.append((*(device.id for device in last.devices()), last.shape[:1]))
        return results

    def used(function, *args, **named):
        calls.clear()
        result = function(*args, **named)
        return result, {call[0] for call in calls}, {call[1] for call in calls if call[0]}

    compiler.Program.__call__ = watched
    fit, where, _ = used(hj.fit, "y ~ x", frame(200), scale="~ x")
    assert where == {0}
    Y = fit.simulate(3000)
    few, where, _ = used(fit.refit, Y[:2])
    assert where == {0}
    many, where, lanes = used(fit.refit, Y)
    assert where == {1}
    assert 256 < max(lanes)[0] <= 4096
    assert_allclose(many.loglik[:2], few.loglik)
    assert used(many.table)[1] == {1}

    with jax.default_device(jax.local_devices()[1]):
        assert used(hj.fit, "y ~ x", frame(200), scale="~ x")[1] == {1}
        assert used(fit.refit, Y[:2])[1:] == ({1}, {(2,)})
    with jax.default_device(jax.local_devices()[0]):
        assert used(fit.refit, Y)[1] == {0}

    assert used(hj.fit, "y ~ x", frame(2000), family=hj.SkewT(nu=5))[1] == {0}
    model = hj.Model(lambda p, y: -jnp.cosh(y - p["mu"]), {"mu": 0.0})
    assert used(model.fit, np.cos(np.arange(2e6)))[1] == {1}
    scan, where, lanes = used(lambda: fit.outliers().calibrate(200))
    assert max(lanes)[0] > 64
    with jax.default_device(jax.local_devices()[0]):
        assert_allclose(scan.thresholds, fit.outliers().calibrate(200).thresholds, 1e-5)
    assert used(fit.posterior, draws=500)[1] == {0}
    series = hj.volatility(100 * np.diff(np.log(hj.datasets.eustocks().iloc[:500, 0])) - 0.01)
    assert used(series.refit, series.simulate(50))[1] == {0}

    def study(replicates):
        return hj.study(
            lambda key: fit.model.simulate(key, fit.params),
            {"e": fit.model.estimate},
            None,
            replicates,
        )

    assert used(study, 4)[1] == {0}
    assert used(study, 3000)[1] == {1}


def test_work_goes_where_it_is_quick():
    code = "from tests.engine.test_placement import *; work_goes_where_it_is_quick()"
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=ROOT, check=True, timeout=600)


def test_a_worker_takes_a_gpus_memory_as_it_needs_it(monkeypatch):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.delenv(name, raising=False)

    def estimator(y):
        return {"asked": os.environ.get(name) == "false"}

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert processes_per_machine(pool) == 1
        result = hj.study(jax.random.normal, {"e": estimator}, replicates=2, executor=pool)
    assert result.to_frame().asked.all()
    assert name not in os.environ


def gpu_check(pretended):
    """Run part of bench/gpu.py in a new process, whose second device may pass as an accelerator."""
    code = f"""
import jax, gpu
gpu.devices.accelerators = lambda: jax.local_devices()[1:] * {pretended}
gpu.devices.cpus, gpu.devices.memory = lambda: jax.local_devices()[:1], lambda device: 2**30
gpu.main("One fit: sleepstudy", "refits: Gaussian REML")
"""
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, cwd=ROOT / "bench", capture_output=True)


def test_the_gpu_check_compares_devices():
    run = gpu_check(True)
    assert run.returncode == 0, run.stderr
    assert b"One fit: sleepstudy" in run.stdout
    assert b"10,000 refits: Gaussian REML" in run.stdout


def test_the_gpu_check_fails_without_an_accelerator():
    run = gpu_check(False)
    assert run.returncode == 1
    assert b"no accelerator" in run.stderr
