"""From a lowered program to machine code: XLA's options, and compiling in the background."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Literal

import jax

from hetjax.engine.runtime import disk_cache, progress
from hetjax.engine.runtime.fingerprint import described_trace
from hetjax.engine.runtime.forking import refuse_if_forked
from hetjax.engine.runtime.memory import require_memory

Effort = Literal["quick", "steps", "large", "sums", "batch", "chain", "kernel"]
"""What a program is tuned for. "quick": compile time. "steps": that, and a short run at every step
of a search. "large": one long run. "sums": one that mostly sums over leading axes. "batch": many
runs of small arrays. "chain": a long loop of short steps. "kernel": one whose steps cost more to
start than to run, which the CPU then runs as a single kernel."""

_MATRIX_PRODUCTS_ONLY = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
}
_SMALL = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_llvm_disable_expensive_passes": True,
}
_OPTIONS: dict[Effort, dict[str, Any]] = {
    "quick": {
        **_SMALL,
        "xla_backend_optimization_level": 0,
        "xla_cpu_parallel_codegen_split_count": 1,
    },
    "steps": {
        **_SMALL,
        "xla_backend_optimization_level": 1,
        "xla_cpu_parallel_codegen_split_count": 4,
    },
    "large": {
        "xla_backend_optimization_level": 1,
        "xla_cpu_use_fusion_emitters": False,
        "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
        **_MATRIX_PRODUCTS_ONLY,
    },
    "sums": {
        "xla_backend_optimization_level": 1,
        "xla_cpu_use_fusion_emitters": False,
        **_MATRIX_PRODUCTS_ONLY,
    },
    "chain": {**_MATRIX_PRODUCTS_ONLY},
    "kernel": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
        "xla_cpu_experimental_ynn_fusion_type": "",
    },
    "batch": {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        **_MATRIX_PRODUCTS_ONLY,
    },
}
"""XLA's CPU options by effort. They affect only speed; any that this XLA lacks is left out."""

_unknown_options: set[str] = set()

_LAPACK = threading.Lock()
"""A stack of LAPACK calls is shared out among XLA's threads, and its own thread waits for them.
Several programs doing so at once can leave every thread waiting, so they take turns."""

_WAIT_SECONDS = 0.2
_SMALLER = (
    "Use fewer rows, parameters, quadrature nodes or draws. With correlated residuals, drop any "
    "random effect whose levels link many rows of a series."
)


def calls_lapack(module: str) -> bool:
    """Whether a lowered program's text shows that it must take turns with others."""
    return "@lapack_" in module


def _compile(lowered: Any, effort: Effort | None) -> Any:
    wanted = _OPTIONS[effort] if effort else {}
    while True:
        options = {name: value for name, value in wanted.items() if name not in _unknown_options}
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            refused = {name for name in options if name in str(error)}
            if not refused:
                raise
            _unknown_options.update(refused)


def _in_background(function: Callable[[], Any]) -> "Future[Any]":
    """Run on a thread. XLA needs no Python, so the caller can trace or be interrupted."""
    future = Future[Any]()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="hetjax compiler").start()
    return future


def _compile_and_store(lowered: Any, effort: Effort | None, *entry: Any) -> Any:
    with jax.enable_x64(True), jax.disable_jit(False), disk_cache.storing(*entry) as store:
        code = _compile(lowered, effort)
        store(code)
    return code


class Program:
    """Machine code that any thread may call, in 64-bit mode. A call waits until it is compiled, or
    loaded from the disk cache.

    Args:
        lower: Gives the lowered program, if it is needed.
        effort: What to tune it for.
        devices: Those that it runs on.
        request: A description that identifies it. Without one the lowered program has to.

    Attributes:
        results: The shapes and types of what it returns.
    """

    def __init__(
        self, lower: Callable[[], Any], effort: Effort, devices: Any, request: str | None = None
    ) -> None:
        lowered = None if request else lower()
        module = "" if lowered is None else lowered.as_text()
        name = request or described_trace(lowered, module)
        key = name and disk_cache.key_of((name, effort, [(d.platform, d.id) for d in devices]))
        tuning = effort if devices[0].platform == "cpu" else None
        entry = disk_cache.read(key)
        if entry is None and lowered is None:
            lowered = lower()
            module = lowered.as_text()
        self._lapack = calls_lapack(module) if entry is None else entry.lapack
        if lowered is None:
            assert entry is not None
            trees = entry.trees
            self.results = trees[1].unflatten(jax.ShapeDtypeStruct(*s) for s in entry.results)
        else:
            trees, self.results = (lowered.in_tree, lowered.out_tree), lowered.out_info

        def make() -> Any:
            loaded = entry and entry.loaded(devices, trees)
            code = loaded or _compile_and_store(
                lowered or lower(), tuning, key, self._lapack, request is None
            )
            if needs := code.memory_analysis():
                size = needs.temp_size_in_bytes + needs.output_size_in_bytes
                require_memory(size, "This computation", _SMALLER, devices[0])
            return code

        self._code = _in_background(make)

    def ready(self) -> Callable[..., Any]:
        """Wait for the compiled code, and return it."""
        refuse_if_forked()
        while not self._code.done():
            with contextlib.suppress(TimeoutError):
                self._code.exception(_WAIT_SECONDS)
            progress.tick("compiling", 0)
        return self._code.result()

    def __call__(self, *inputs: Any) -> Any:
        code = self.ready()
        with jax.enable_x64(True), jax.disable_jit(False):
            if not self._lapack:
                return code(*inputs)
            with _LAPACK:
                return jax.block_until_ready(code(*inputs))
