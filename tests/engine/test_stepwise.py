"""A single fit, driven from Python: it equals the traced one, stops at once, and shows progress."""

import gc
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from hetjax.engine.runtime import progress
from hetjax.engine.runtime.compiled import call
from hetjax.engine.solvers import batch
from hetjax.engine.solvers.compiled_evaluator import CompiledEvaluator
from hetjax.engine.solvers.direction import direction
from hetjax.engine.solvers.held_entries import HeldEntries
from tests.support import MEAN, SCALE, frame

SLEEP = "reaction ~ days + (days | subject)"


def _direction(gradient, information, free):
    return direction(gradient, information, free, 1e-7, np.array([0, 1, 1, 3, 4]))


@pytest.mark.parametrize("seed", range(12))
def test_numpy_and_xla_take_the_same_step(seed):
    """At maxima, on slopes of the wrong curvature and at saddles, in any units."""
    rng = np.random.default_rng(seed)
    axes, units = np.linalg.qr(rng.normal(size=(5, 5)))[0], 10 ** rng.uniform(-6, 6, 5)
    spread = rng.uniform(0.5, 3, 5) * [1, 1, 1, 1, -3 if seed % 3 else 1]
    information = units[:, None] * (axes * spread) @ axes.T * units
    gradient, free = units * rng.normal(size=5) * (1e-9 if seed % 2 else 1), np.arange(5) != seed
    arguments = gradient, information, free
    for on_host, traced in zip(_direction(*arguments), call(_direction, *arguments), strict=True):
        assert_allclose(on_host * 1.0, traced * 1.0, rtol=1e-8)


def _own_expansion(objective, x, data):
    return objective.expand(x, objective.prepare(data), ("observed",))


@pytest.mark.parametrize("held", ["days", "Intercept,days"])
def test_the_chain_rule_for_held_entries_equals_autodiff_through_them(held):
    fit = hj.fit(SLEEP, hj.datasets.sleepstudy(), fixed={f"varcomp.subject.{held}": 20.0})
    problem, x = fit._fitted.problem, fit._fitted.optimum.x
    assert HeldEntries(problem.space).plain(problem.objective) is not problem.objective
    found, direct = problem.generic().expand(x, "observed"), problem.run(_own_expansion, x)
    assert_allclose(found.gradient, direct.gradient, atol=1e-9)
    assert_allclose(found.information["observed"], direct.information["observed"], atol=1e-9)
    slopes = found.byproducts["precision_slopes"][:, :2, :2]
    assert_allclose(slopes, direct.byproducts["precision_slopes"], atol=1e-12)


def interrupt_at_step(monkeypatch, step):
    """Send the main thread a real Ctrl-C at an evaluation. The list grows with each one."""
    steps, expand_for_step = [], CompiledEvaluator.expand_for_step

    def counted(self, *args):
        steps.append(1)
        if len(steps) == step:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return expand_for_step(self, *args)

    monkeypatch.setattr(CompiledEvaluator, "expand_for_step", counted)
    return steps


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores the signal. And Python drops an
    interrupt that lands in a callback of the garbage collector, of which JAX has one."""
    if not hasattr(signal, "pthread_kill"):
        pytest.skip("needs POSIX signals")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.disable()
    yield
    gc.enable()
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("options", [{}, {"sigma_min": 0.8}], ids=["plain", "staged"])
def test_ctrl_c_ends_a_fit_at_that_step_and_the_next_fit_is_sound(options, monkeypatch):
    expected = hj.fit(MEAN, frame(), scale=SCALE, **options).loglik
    steps = interrupt_at_step(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        hj.fit(MEAN, frame(), scale=SCALE, **options)
    assert len(steps) == 2
    assert hj.fit(MEAN, frame(), scale=SCALE, **options).loglik == expected


@pytest.mark.usefixtures("ctrl_c")
def test_a_batch_of_large_fits_goes_step_by_step_and_its_threads_stop(monkeypatch):
    fit = hj.fit(MEAN, frame(), scale=SCALE)
    Y = fit.simulate(200)
    together = fit.refit(Y[:5])
    monkeypatch.setattr(batch, "chunk_size", lambda *_: 1)
    monkeypatch.setattr(batch, "_LONG_WORK", 0)
    apart = fit.refit(Y[:5])
    assert_allclose(apart.params["coef"], together.params["coef"], rtol=1e-9)
    assert_allclose(apart.se["scale_coef"], together.se["scale_coef"], rtol=1e-6)
    before, steps = set(threading.enumerate()), interrupt_at_step(monkeypatch, 20)
    with pytest.raises(KeyboardInterrupt):
        fit.refit(Y)
    for thread in set(threading.enumerate()) - before:
        thread.join() if thread.name.startswith("ThreadPool") else None
    assert len(steps) < 100


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_does_not_wait_for_the_compiler(monkeypatch):
    release, compile_now = threading.Event(), hj.engine.runtime.compiler._compile

    def slowly(*args):
        time.sleep(0.05)  # until the caller waits
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        release.wait(60)
        return compile_now(*args)

    def function(x):
        return jnp.sin(x)

    monkeypatch.setenv("HETJAX_CACHE_MB", "0")
    monkeypatch.setattr(hj.engine.runtime.compiler, "_compile", slowly)
    try:
        with pytest.raises(KeyboardInterrupt):
            call(function, 0.0)
    finally:
        release.set()
    assert call(function, 0.0) == 0


def test_a_long_fit_shows_its_steps_unless_told_not_to(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_STEPS_AFTER_SECONDS", 1e6)
    fit = hj.fit(MEAN, frame(), scale=SCALE)
    monkeypatch.setattr(progress, "_STEPS_AFTER_SECONDS", 0)
    hj.fit(MEAN, frame(), scale=SCALE, progress=False)
    fit.confint("coef.x", method="profile", progress=False)
    fit.model.estimate()
    assert capsys.readouterr().err == ""
    hj.fit(MEAN, frame(), scale=SCALE)
    assert " s: step 1, log-likelihood -" in capsys.readouterr().err
    fit.confint("coef.x", method="profile")
    assert "Profiling" in capsys.readouterr().err


def test_a_fit_inside_the_users_own_trace_still_runs_at_once(x64):
    expected = hj.fit(MEAN, frame(), scale=SCALE).loglik
    scaled = jax.jit(lambda a: a * hj.fit(MEAN, frame(), scale=SCALE).loglik)
    assert scaled(2.0) == 2 * expected
