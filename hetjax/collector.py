"""Pausing the garbage collector through bursts of allocation that leave little garbage."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Pause collection, which otherwise takes an eighth of importing JAX and tracing a fit."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """`paused`, for objects that will all last. They then join the oldest generation unexamined,
    which is what freezing and unfreezing does, unless the user has frozen some."""
    with paused():
        yield
        if not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
