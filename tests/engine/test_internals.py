"""What the package takes from JAX's internals is still there, and can be done without."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hetjax.engine.runtime import compiler, fingerprint, internals
from tests.support import ROOT

WITHOUT = """
import sys, jax, jax._src.config, jax.extend.core
del jax.core.Tracer, jax.extend.core.get_opaque_trace_state, jax.extend.core.Literal
setting = vars(jax._src.config).pop(name := "persistent_cache_min_compile_time_secs")
for module in "xla_metadata", "serialize_executable":
    sys.modules["jax.experimental." + module] = None
import hetjax as hj
setattr(jax._src.config, name, setting)  # JAX itself still reads it
assert len(hj.engine.runtime.internals.missing) == 6
model = hj.Model(lambda p, y: -((y - p["mean"]) ** 2), {"mean": 0.0})
with jax.enable_x64(True):
    traced = jax.jit(lambda y: model.estimate(y).params["mean"])(jax.numpy.array([1.0, 5.0]))
print(model.fit([1.0, 3.0]).params["mean"], traced)
"""


def test_nothing_is_missing():
    jnp.zeros(1)
    assert internals.missing == []
    assert internals.has_started()


def test_a_trace_gives_up_all_that_a_function_reads():
    jaxpr, constants = internals.trace(lambda x: (x * np.arange(3.0, dtype="f") + 7.0).sum(), 1.0)
    assert [list(each) for each in constants] == [[0, 1, 2]]
    assert 7 in internals.literals(jaxpr)
    assert internals.largest_array(jaxpr) == 3
    assert internals.evaluate(jaxpr, [np.ones(3, "f")], 2.0) == [27]


def test_a_lowered_program_can_still_be_read():
    lowered = jax.jit(jnp.linalg.inv).lower(np.eye(3))
    assert compiler.calls_lapack(lowered.as_text())
    assert fingerprint.described_trace(lowered, lowered.as_text()) is not None


def test_a_jax_without_them_still_imports_and_fits():
    done = subprocess.run([sys.executable, "-c", WITHOUT], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert list(map(float, done.stdout.split())) == pytest.approx([2, 3])
