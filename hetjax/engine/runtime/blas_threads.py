"""Keeping BLAS to one thread while a search alternates between it and XLA.

BLAS threads spin for a while after each call. For matrices of a few hundred rows they gain nothing,
and take the cores from XLA's own threads, which can double the time of a fit.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (XLA calls its BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread(wanted: bool) -> Iterator[None]:
    """A scope with that limit, if it is `wanted` and no other thread has set it."""
    if not (wanted and _lock.acquire(blocking=False)):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _lock.release()
