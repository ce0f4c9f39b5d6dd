"""The precision that a computation is traced in: float64, unless a study asks for float32."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TypeVar

import jax

from hetjax.errors import InputError

T = TypeVar("T")

PRECISIONS = ("float64", "float32")

_single_chosen = ContextVar("single_chosen", default=False)


@contextlib.contextmanager
def using(precision: str) -> Iterator[None]:
    """Trace and run in this precision, whatever JAX's global settings. For this thread only."""
    single = precision == "float32"
    token = _single_chosen.set(single)
    try:
        # A GPU would otherwise round the factors of a float32 product to ten bits.
        with (
            jax.enable_x64(not single),
            jax.threefry_partitionable(True),
            jax.default_matmul_precision("highest" if single else None),
        ):
            yield
    finally:
        _single_chosen.reset(token)


def is_single() -> bool:
    """Whether float32 was chosen. An eager call, which turns 64-bit mode on, is never single."""
    return _single_chosen.get() and not jax.config.read("jax_enable_x64")


def require_double(what: str) -> None:
    """Refuse in float32 what rests on differences too small for it."""
    if is_single():
        raise InputError(f'{what} needs precision="float64".')


def by_precision(double: T, single: T) -> T:
    """Whichever of two tolerances suits the precision in use."""
    return single if is_single() else double
