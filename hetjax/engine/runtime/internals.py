"""What the package needs of JAX beyond its stable interface, each piece with a fallback.

A JAX that lacks one of these costs speed or a safeguard, and never `import hetjax`. The tests check
that none is `missing`. `graph` and `float32` read jaxprs as well, and only studies import them.
So does `derivatives.forward`, for a mean that is a user's own function.
"""

import contextlib
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax

missing: list[str] = []


def _optional(module: str, name: str, fallback: Any = None) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        missing.append(f"{module}.{name}")
        return fallback


trace_state = _optional("jax.extend.core", "get_opaque_trace_state", object)
"""A token for the transformations in progress. The fallback's tokens all differ."""

with_xla_metadata = _optional("jax.experimental.xla_metadata", "set_xla_metadata")
serialize = _optional("jax.experimental.serialize_executable", "serialize")
deserialize = _optional("jax.experimental.serialize_executable", "deserialize_and_load")

least_time_to_cache = _optional(
    "jax._src.config", "persistent_cache_min_compile_time_secs", contextlib.nullcontext
)
"""A context that sets, for this thread, how slow a compilation must be for JAX's cache to keep
it."""

_BRIDGE = _optional("jax._src", "xla_bridge")
_TRACER = _optional("jax.core", "Tracer")


def has_started() -> bool:
    """Whether JAX has started its threads. Asking takes no lock."""
    return bool(getattr(_BRIDGE, "_backends", None))


def is_tracer(value: Any) -> bool:
    """Whether `jit`, `vmap` or `grad` is tracing a value."""
    if _TRACER is None:
        return any(kind.__name__ == "Tracer" for kind in type(value).__mro__)
    return isinstance(value, _TRACER)


def opened(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants. Older versions of JAX wrap the two in a class of their own."""
    return getattr(closed, "jaxpr", closed), list(getattr(closed, "consts", ()))


def trace(function: Callable[..., Any], *args: Any) -> tuple[Any, list[Any]]:
    """A function's jaxpr, and all that it reads from outside its arguments. It is traced anew."""
    return opened(jax.make_jaxpr(lambda *args: function(*args))(*args))


def evaluate(jaxpr: Any, constants: Sequence[Any], *args: Any) -> list[Any]:
    """Evaluate a jaxpr and constants from `trace` at `args`."""
    return list(jax.core.eval_jaxpr(jaxpr, constants, *args))


def literals(jaxpr: Any) -> list[Any]:
    """The numbers that are written into a jaxpr."""
    return [v.val for equation in jaxpr.eqns for v in equation.invars if hasattr(v, "val")]


def largest_array(jaxpr: Any) -> int:
    """The size of the largest array that a jaxpr computes."""
    return max(math.prod(v.aval.shape) for equation in jaxpr.eqns for v in equation.outvars)
