"""Running pure functions from the host: 64-bit mode, compiler options, a cache, and padding."""

import contextlib
import math
import re
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from hetjax import collector
from hetjax.engine import disk_cache
from hetjax.engine.kept import kept
from hetjax.engine.precision import using
from hetjax.errors import InputError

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

_QUICK_UP_TO = 500_000
_PROGRAMS_KEPT = 96
_unknown_options: set[str] = set()

_LAPACK = threading.Lock()
"""A stack of LAPACK calls is shared out among XLA's threads, and its own thread waits for them.
Several programs doing so at once can leave every thread waiting, so they take turns."""


def calls_lapack(lowered: Any) -> bool:
    """Whether a lowered program must take turns with others, and with copies of itself."""
    return "@lapack_" in lowered.as_text()


def _in_turn(program: Any) -> Any:
    def run(*inputs: Any) -> Any:
        with _LAPACK:
            return jax.block_until_ready(program(*inputs))

    return run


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


def executable(lowered: Any, effort: Effort, path: Path | None = None) -> Any:
    """A lowered program, compiled so that any thread may call it, and stored at any `path`."""
    program = _compile(lowered, effort)
    if path is not None:
        disk_cache.store(path, lowered, program)
    return _in_turn(program) if calls_lapack(lowered) else program


def _as_kernel(jitted: Any, inputs: list[Any], path: Path | None) -> Any:
    """The program as one CPU kernel, or None if it needs something that a kernel cannot call."""

    def hetjax_program(leaves: list[Any]) -> Any:
        return set_xla_metadata(jitted(leaves), xla_cpu_small_call="true", inlineable="false")

    with collector.paused():
        lowered = jax.jit(hetjax_program).lower(inputs)
    if not re.search(r"stablehlo\.(custom_call|sort|fft|convolution)", lowered.as_text()):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return executable(lowered, "kernel", path)
    return None


def _packed(leaves: list[Any]) -> list[np.ndarray]:
    """A kernel's inputs as one vector. XLA aborts on a kernel with an input that it never reads,
    and each input costs a call some microseconds."""
    return [np.concatenate(leaves, axis=None, dtype=np.float64)]


def _unpacked(flat: Any, shapes: Any) -> list[Any]:
    parts = jax.lax.split(flat, [math.prod(shape) for shape, _ in shapes])
    return [a.reshape(shape).astype(kind) for a, (shape, kind) in zip(parts, shapes, strict=True)]


@kept(_PROGRAMS_KEPT)
def _program(
    function: Callable[..., Any],
    static: tuple[tuple[str, Any], ...],
    effort: Effort,
    structure: Any,
    shapes: tuple[tuple[tuple[int, ...], Any], ...],
) -> Any:
    """Machine code for one structure and set of shapes. Leaving this cache frees it."""

    packed = effort == "kernel"

    def hetjax_program(leaves: list[Any]) -> Any:
        leaves = _unpacked(leaves[0], shapes) if packed else leaves
        return function(*structure.unflatten(leaves), **dict(static))

    name = f"{function.__module__}.{function.__qualname__}"
    path = disk_cache.entry((name, static, effort, structure, shapes))
    program = None if path is None else disk_cache.load(path)
    jitted, inputs = jax.jit(hetjax_program), [jax.ShapeDtypeStruct(*s) for s in shapes]
    if packed:
        inputs = [jax.ShapeDtypeStruct((sum(a.size for a in inputs),), np.float64)]
    if program is None and packed and jax.default_backend() == "cpu":
        program, effort = _as_kernel(jitted, inputs, path), "chain"
    if program is None:
        with collector.paused():
            lowered = jitted.lower(inputs)
        program = executable(lowered, effort, path)
    return program


def size_of(tree: Any) -> int:
    """How many numbers a pytree holds."""
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


def effort_for(data: Any, parameters: int, footprint: int = 0) -> Effort:
    """Whether a single fit will spend longer compiling or running."""
    numbers = size_of(data) + footprint + parameters**2
    return "quick" if numbers * parameters <= _QUICK_UP_TO else "large"


def _flatten(args: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(args)
    return [
        a if isinstance(a, np.ndarray | jax.Array) else np.asarray(a) for a in leaves
    ], structure


def bind(
    function: Callable[..., Any], *args: Any, effort: Effort = "quick", **static: Any
) -> Callable[..., Any]:
    """`function` compiled for arguments shaped like `args`. See `call`."""
    leaves, structure = _flatten(args)
    if effort == "kernel" and any(getattr(a.dtype, "kind", "V") not in "biuf" for a in leaves):
        effort = "chain"
    with using("float64"):
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        program = _program(function, tuple(static.items()), effort, structure, shapes)

    def run(*args: Any) -> Any:
        leaves = _flatten(args)[0]
        with jax.enable_x64(True):
            try:
                result = program(_packed(leaves) if effort == "kernel" else leaves)
            except TypeError as error:
                if "compiled for" not in str(error):
                    raise
                raise InputError(
                    "Your function closes over a value that jit, vmap or grad is tracing. Pass "
                    "that value in the data instead."
                ) from None
            return jax.tree.map(np.array, result)

    return run


def call(function: Callable[..., Any], *args: Any, effort: Effort = "quick", **static: Any) -> Any:
    """`function(*args, **static)`, compiled, in 64-bit mode, with NumPy results."""
    return bind(function, *args, effort=effort, **static)(*args)


def is_traced(tree: Any) -> bool:
    """Whether `jit`, `vmap` or `grad` is tracing any leaf.

    Raises:
        InputError: If so, in 32-bit mode, where the inputs have already been rounded.
    """
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
    if traced and jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(
            "hetjax computes in float64, but JAX is tracing this call in 32-bit mode. Put the "
            "outer jit, vmap or grad inside `with jax.enable_x64(True):`, or run "
            '`jax.config.update("jax_enable_x64", True)` at start-up.'
        )
    return traced


def padded_size(count: int, tight: bool, least: int = 512) -> int:
    """The standard size that `count` rows are padded to.

    Small single fits run in no time, so they share a few generous sizes, from `least` up.
    Where run time
    matters the sizes are `tight`, four to each doubling.
    """
    power = 1 << max(count - 1, 1).bit_length()
    if not tight and count <= 2**15:
        return max(power, least)
    step = max(power // 8, 8)
    return -(-count // step) * step


def pad_rows(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """`array` lengthened with copies of its first row, on which any density is well defined."""
    shape = (*array.shape[:axis], size, *array.shape[axis + 1 :])
    # JAX uses host memory without copying it if it starts on a 64-byte boundary.
    buffer = np.empty(math.prod(shape) * array.itemsize + 64, np.uint8)
    skip = -buffer.ctypes.data % 64
    padded = buffer[skip : skip + len(buffer) - 64].view(array.dtype).reshape(shape)
    source, target = np.swapaxes(array, 0, axis), np.swapaxes(padded, 0, axis)
    target[: len(source)] = source
    target[len(source) :] = source[0] if len(source) else 1
    return padded
