"""LRU caches of compiled programs. They evict before Linux's limit on memory maps.

Each kernel of a CPU program takes a few maps, so a large program takes thousands. Linux allows a
process 65,530 by default, and XLA aborts when it is refused one.
"""

import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

_CROWDED, _GROWTH = 0.7, 0.05
"""Shares of the limit: the use that clears the caches, and the growth to clear them again."""

_caches: list[Any] = []
_left = 0.0


def _share_mapped() -> float:
    """The share of the limit on memory maps that is in use; zero where there is no such limit."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def _make_room() -> None:
    global _left
    if _share_mapped() > max(_CROWDED, _left + _GROWTH):
        for cache in _caches:
            cache.cache_clear()
        gc.collect()
        _left = _share_mapped()


def program_cache(most: int) -> Callable[[Callable[..., Any]], Any]:
    """`functools.lru_cache` for a function that compiles or loads a program."""

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.lru_cache(maxsize=most)
        @functools.wraps(function)
        def cached(*args: Any) -> Any:
            _make_room()
            return function(*args)

        _caches.append(cached)
        return cached

    return decorate
