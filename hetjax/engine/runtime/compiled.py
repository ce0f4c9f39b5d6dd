"""Compiling and calling pure functions from the host, once for each structure and set of shapes."""

import contextlib
import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hetjax import collector
from hetjax.engine.runtime import devices
from hetjax.engine.runtime.compiler import Effort, Program
from hetjax.engine.runtime.cost import Cost, cost
from hetjax.engine.runtime.fingerprint import described
from hetjax.engine.runtime.internals import is_tracer, trace, with_xla_metadata
from hetjax.engine.runtime.precision import using
from hetjax.engine.runtime.program_cache import program_cache
from hetjax.errors import InputError

_QUICK_UP_TO = 1_000_000
_PROGRAMS_KEPT = 256


class Signature(NamedTuple):
    """What compiled code depends on in a tuple of arguments."""

    structure: Any
    shapes: tuple[tuple[tuple[int, ...], Any], ...]

    def abstract(self) -> tuple[Any, ...]:
        """The arguments, with shapes and types in the place of arrays."""
        return tuple(self.structure.unflatten(jax.ShapeDtypeStruct(*each) for each in self.shapes))


def flattened(*args: Any) -> tuple[list[Any], Signature]:
    """The arrays in some arguments, and their signature."""
    leaves, structure = jax.tree.flatten(args)
    leaves = [a if hasattr(a, "dtype") and hasattr(a, "shape") else np.asarray(a) for a in leaves]
    return leaves, Signature(structure, tuple([(a.shape, a.dtype) for a in leaves]))


class _NoKernel(Exception):
    """A program needs something that a kernel cannot call."""


def _as_kernel(jitted: Any, inputs: list[Any]) -> Any:
    """The program, lowered as one CPU kernel."""

    def hetjax_program(leaves: list[Any]) -> Any:
        return with_xla_metadata(jitted(leaves), xla_cpu_small_call="true", inlineable="false")

    lowered = jax.jit(hetjax_program).lower(inputs)
    if re.search(r"stablehlo\.(custom_call|sort|fft|convolution)", lowered.as_text()):
        raise _NoKernel
    return lowered


class _Packed(Program):
    """A program whose inputs are passed as one vector. XLA aborts on a kernel with an input that it
    never reads, and each input costs a call some microseconds."""

    def __call__(self, *inputs: Any) -> Any:
        return super().__call__([np.concatenate(inputs[0], axis=None, dtype=np.float64)])


def _unpacked(flat: Any, shapes: Any) -> list[Any]:
    parts = jax.lax.split(flat, [math.prod(shape) for shape, _ in shapes])
    return [a.reshape(shape).astype(kind) for a, (shape, kind) in zip(parts, shapes, strict=True)]


def _flat(
    function: Callable[..., Any], static: Any, packed: bool, signatures: tuple[Signature, ...]
) -> tuple[Callable[[list[Any]], Any], list[Any]]:
    """`function` as a function of one flat list of arrays, and those arrays' shapes."""
    shapes = [shape for signature in signatures for shape in signature.shapes]

    def hetjax_program(leaves: list[Any]) -> Any:
        rest, args = iter(_unpacked(leaves[0], shapes) if packed else leaves), []
        for structure, arrays in signatures:
            args += structure.unflatten(next(rest) for _ in arrays)
        return function(*args, **dict(static))

    inputs = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    if packed:
        inputs = [jax.ShapeDtypeStruct((sum(a.size for a in inputs),), np.float64)]
    return hetjax_program, inputs


def jit_is_disabled() -> bool:
    """Whether the caller is under `jax.disable_jit`."""
    return bool(getattr(jax.config, "jax_disable_jit", False))


class _Uncompiled(Program):
    """A program that runs an operation at a time, so that a user's function sees numbers."""

    def __init__(self, function: Callable[[list[Any]], Any], inputs: list[Any]) -> None:
        self._function, self._inputs = function, inputs

    @property
    def results(self) -> Any:
        with using("float64"):
            return jax.eval_shape(self._function, self._inputs)

    def ready(self) -> Callable[..., Any]:
        return self

    def __call__(self, *inputs: Any) -> Any:
        with using("float64"), jax.disable_jit():
            return self._function([jax.numpy.asarray(leaf) for leaf in inputs[0]])


def program_to_run(
    function: Callable[..., Any],
    static: tuple[tuple[str, Any], ...],
    effort: Effort,
    *signatures: Signature,
    device: Any = None,
) -> Program:
    """The `program`, by default on the current device. But under `jax.disable_jit`, a step of a
    single fit that calls a user's code is left uncompiled."""
    debugging = jit_is_disabled() and effort in ("quick", "steps", "large", "sums")
    if debugging and described((function, static, signatures)) is None:
        return _Uncompiled(*_flat(function, static, False, signatures))
    return program(function, static, effort, device or devices.current(), *signatures)


@program_cache(_PROGRAMS_KEPT)
def program(
    function: Callable[..., Any], static: Any, effort: Effort, device: Any, *signatures: Signature
) -> Program:
    """`function` of the arguments of each signature in turn, and of the `static` ones by name. The
    program takes all their arrays as one list. Leaving this cache frees it."""
    kinds = {getattr(kind, "kind", "V") for each in signatures for _, kind in each.shapes}
    packed = effort == "kernel" and kinds <= set("biuf") and device.platform == "cpu"
    flat, inputs = _flat(function, static, packed, signatures)
    jitted = jax.jit(flat)

    def lower(kernel: bool = False) -> Any:
        with using("float64"), jax.default_device(device), collector.paused():
            return _as_kernel(jitted, inputs) if kernel else jitted.lower(inputs)

    request = described((function, static, packed, signatures))
    with using("float64"):
        if packed and with_xla_metadata:
            with contextlib.suppress(_NoKernel, jax.errors.JaxRuntimeError):
                kernel = _Packed(lambda: lower(kernel=True), effort, [device], request)
                kernel.ready()
                return kernel
        kind = _Packed if packed else Program
        return kind(lower, "chain" if effort == "kernel" else effort, [device], request)


def run(program: Program, leaves: list[Any]) -> Any:
    """A `program`'s results, still on their device."""
    try:
        return program(leaves)
    except TypeError as error:
        if "compiled for" not in str(error):
            raise
        raise InputError(
            "Your function closes over a value that jit, vmap or grad is tracing. Pass that value "
            "in the data instead."
        ) from None


@functools.lru_cache(_PROGRAMS_KEPT)
def _cost(function: Callable[..., Any], static: Any, signature: Signature) -> Cost:
    with jax.enable_x64(True):
        return cost(trace(functools.partial(function, **dict(static)), *signature.abstract())[0])


def cost_of(function: Callable[..., Any], *args: Any, **static: Any) -> Cost:
    """What a `call` would cost. Like the program, it is worked out once for each signature."""
    return _cost(function, tuple(static.items()), flattened(*args)[1])


def size_of(tree: Any) -> int:
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


def effort_for(data: Any, parameters: int, footprint: int = 0) -> Effort:
    """ "quick" if a single fit will spend longer compiling than running, else "large"."""
    numbers = size_of(data) + footprint + parameters**2
    return "quick" if numbers * parameters <= _QUICK_UP_TO else "large"


def expect(
    function: Callable[..., Any], *args: Any, effort: Effort = "quick", **static: Any
) -> Program:
    """Start compiling for a later `call`."""
    return program_to_run(function, tuple(static.items()), effort, flattened(*args)[1])


def bind(
    function: Callable[..., Any], *args: Any, effort: Effort = "quick", **static: Any
) -> Callable[..., Any]:
    """`function` compiled for arguments shaped like `args`. See `call`."""
    executable = expect(function, *args, effort=effort, **static)
    executable.ready()

    def bound(*args: Any) -> Any:
        return jax.tree.map(np.array, run(executable, flattened(*args)[0]))

    return bound


def call(function: Callable[..., Any], *args: Any, effort: Effort = "quick", **static: Any) -> Any:
    """`function(*args, **static)`, compiled, in 64-bit mode, with NumPy results."""
    return bind(function, *args, effort=effort, **static)(*args)


def is_traced(tree: Any) -> bool:
    """Whether `jit`, `vmap` or `grad` is tracing any leaf.

    Raises:
        InputError: If so, in 32-bit mode, where the inputs have already been rounded.
    """
    traced = any(is_tracer(leaf) for leaf in jax.tree.leaves(tree))
    if traced and jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(
            "hetjax computes in float64, but JAX is tracing this call in 32-bit mode. Put the "
            "outer jit, vmap or grad inside `with jax.enable_x64(True):`, or run "
            '`jax.config.update("jax_enable_x64", True)` at start-up.'
        )
    return traced


def call_or_trace(function: Callable[..., Any], *args: Any, **static: Any) -> Any:
    """`function(*args, **static)` as part of the trace in progress, or else as by `call`."""
    if is_traced(args):
        return function(*args, **static)
    return call(function, *args, effort=effort_for(args, 1), **static)
