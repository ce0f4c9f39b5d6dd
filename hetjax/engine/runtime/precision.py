"""The precision that a computation is meant for: float64, unless a study asks for float32.

Tracing is always in float64. For float32 it takes looser tolerances, and the trace is narrowed
afterwards. JAX's 32-bit mode would not do: it remembers the rounded form of a NumPy array, and
hands that to later 64-bit traces.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax

from hetjax.engine.runtime.forking import refuse_if_forked
from hetjax.errors import InputError

PRECISIONS = ("float64", "float32")

_precision = jax.make_user_context("float64")
"""The precision in use. `jit` keeps separate traces for each value."""


@contextlib.contextmanager
def using(precision: str) -> Iterator[None]:
    """Trace for this precision, whatever JAX's global settings. For this thread only."""
    refuse_if_forked()
    with jax.enable_x64(True), jax.disable_jit(False), _precision(precision):
        yield


def is_single() -> bool:
    """Whether the trace in progress will be narrowed to float32."""
    return bool(_precision.value == "float32")


def require_double(what: str) -> None:
    """Raise in float32, for a method that rests on differences too small for that precision."""
    if is_single():
        raise InputError(f'{what} needs precision="float64".')


class Tolerance(NamedTuple):
    """A small number for each precision. Calling it gives the one in use."""

    double: float
    single: float

    def __call__(self) -> float:
        return self.single if is_single() else self.double
