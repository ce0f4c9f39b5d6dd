"""The set-up of the tests in tests/ and of the examples in hetjax's docstrings."""

import os
import re
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

import hetjax
from hetjax.engine.runtime import program_cache
from hetjax.engine.runtime.compiler import Program

_QUICK_FLAGS = ["--xla_backend_optimization_level=1", "--xla_llvm_disable_expensive_passes"]
_QUICK_FLAGS += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
"""Tests run their batches too briefly to repay XLA's full optimisation. Set XLA_FLAGS, even to
nothing, to have it all the same, as `make test-all` does."""

_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: _COMPILED.extend(
        ["xla"] * event.endswith("backend_compile_duration")
    )
)


def _counted(init):
    def counted(self, *args):
        _COMPILED.append("program")
        init(self, *args)

    return counted


Program.__init__ = _counted(Program.__init__)


class Examples:
    """A plugin, since the fixtures of this file do not reach the docstrings under hetjax/."""

    @pytest.fixture(autouse=True)
    def pasted_example(self, request):
        """An example sees only `hj`, not its module's names, and leaves no file, window or
        figure."""
        if isinstance(request.node, pytest.DoctestItem):
            from matplotlib import pyplot

            request.node.dtest.globs = {"__name__": "__main__", "hj": hetjax}
            request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
            pyplot.switch_backend("agg")
            yield
            pyplot.close("all")
        else:
            yield


def pytest_configure(config):
    """Each run starts with an empty disk cache, which its workers and their children share."""
    config.pluginmanager.register(Examples())
    if not hasattr(config, "workerinput"):
        os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK_FLAGS))
        folder = os.environ["HETJAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="hetjax-tests-")
        os.environ["HETJAX_CACHE_MB"] = "2000"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that slow.txt lists."""
    lines = Path(__file__).with_name("slow.txt").read_text().splitlines()
    rules = [
        (re.compile(".*".join(map(re.escape, line.lstrip("!").split("*")))), line[0] != "!")
        for line in lines
        if line and not line.startswith("#")
    ]
    for item in items:
        name = item.nodeid.removeprefix("tests/")
        if next((slow for pattern, slow in reversed(rules) if pattern.match(name)), False):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that gains "xla" whenever XLA compiles, and "program" for each that hetjax asks for,
    even if the disk cache has it."""
    return _COMPILED


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """What the tests compile by jax.jit is theirs to free."""
    if program_cache._share_mapped() > 0.5:
        jax.clear_caches()
