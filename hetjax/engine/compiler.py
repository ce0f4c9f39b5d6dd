"""From a lowered program to machine code: XLA's options, and compiling in the background."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Literal

import jax

from hetjax.engine import disk_cache, progress

Effort = Literal["quick", "large", "sums", "batch", "chain", "kernel"]
"""What a program is tuned for: compile time; one long run; one that mostly sums over the leading
axes of arrays; many runs of small arrays; a long loop of short steps; or one whose steps are so
short that starting each costs more than running it, which the CPU then runs as a single kernel."""

_MATRIX_PRODUCTS_ONLY = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
}
_OPTIONS: dict[Effort, dict[str, Any]] = {
    "quick": {
        "xla_backend_optimization_level": 0,
        "xla_cpu_use_fusion_emitters": False,
        "xla_disable_hlo_passes": "tree_reduction_rewriter",
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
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
"""For the CPU. They affect only speed, and any that this XLA does not know is left out."""

_unknown_options: set[str] = set()

_LAPACK = threading.Lock()
"""A stack of LAPACK calls is shared out among XLA's threads, and its own thread waits for them.
Several programs doing so at once can leave every thread waiting, so they take turns."""

_WAIT_SECONDS = 0.2


def calls_lapack(module: str) -> bool:
    """Whether a lowered program's text shows that it must take turns with others."""
    return "@lapack_" in module


def _compile(lowered: Any, effort: Effort) -> Any:
    wanted = _OPTIONS[effort] if jax.default_backend() == "cpu" else {}
    while True:
        options = {name: value for name, value in wanted.items() if name not in _unknown_options}
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            refused = {name for name in options if name in str(error)}
            if not refused:
                raise
            _unknown_options.update(refused)


class Program:
    """Machine code that any thread may call, in 64-bit mode. A call waits until it is compiled.

    Attributes:
        results: The shapes and types of what it returns.
    """

    def __init__(self, code: "Future[Any]", results: Any, lapack: bool) -> None:
        self._code, self.results, self._lapack = code, results, lapack

    @classmethod
    def stored(cls, key: str | None, devices: Any, lowered: Any = None) -> "Program | None":
        """The one that the disk cache holds under `key`, if any."""
        entry = disk_cache.load(key, devices, lowered)
        if entry is None:
            return None
        code = Future[Any]()
        code.set_result(entry.code)
        return cls(code, entry.code.out_info, entry.lapack)

    @classmethod
    def of(cls, lowered: Any, effort: Effort, devices: Any, key: str | None = None) -> "Program":
        """Start to compile, on a thread: XLA needs no Python, so the caller can trace the next
        program meanwhile, and can be interrupted. Without a `key` for the disk cache, the lowered
        program itself is the key."""
        module, by_text = lowered.as_text(), key is None
        if by_text and "callback" not in module:  # a callback is an address in this process
            key = disk_cache.key_of((module, effort, [device.id for device in devices]))
            if found := cls.stored(key, devices, lowered):
                return found
        lapack, code = calls_lapack(module), Future[Any]()

        def compile_and_store() -> None:
            try:
                with jax.enable_x64(True), disk_cache.storing(key, lapack, by_text) as store:
                    compiled = _compile(lowered, effort)
                    store(compiled)
                code.set_result(compiled)
            except BaseException as error:
                code.set_exception(error)

        threading.Thread(target=compile_and_store, name="hetjax compiler").start()
        return cls(code, lowered.out_info, lapack)

    def ready(self) -> Callable[..., Any]:
        """The compiled code, once there is any."""
        while not self._code.done():
            with contextlib.suppress(TimeoutError):
                self._code.exception(_WAIT_SECONDS)
            progress.tick("compiling", 0)
        return self._code.result()  # type: ignore[no-any-return]

    def __call__(self, *inputs: Any) -> Any:
        code = self.ready()
        with jax.enable_x64(True):
            if not self._lapack:
                return code(*inputs)
            with _LAPACK:
                return jax.block_until_ready(code(*inputs))
