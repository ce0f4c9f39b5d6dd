"""How much memory this process may use, and refusing work that needs more."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hetjax.errors import TooLargeError

_IF_UNKNOWN = 16e9


def _group_caps(root: Path) -> Iterator[float]:
    """Those of this process's control groups and their parents, as a container or a scheduler sets
    them, in either version of the interface."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = []
    for _, controllers, path in (line.split(":", 2) for line in ["0::/", *lines]):
        if controllers and "memory" not in controllers.split(","):
            continue
        top, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(path.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                yield float((root / "sys/fs/cgroup" / top / folder / file).read_text())


def _other_caps() -> Iterator[float]:
    """The machine's memory, and what SLURM and `ulimit` allow."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        yield float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(KeyError, ValueError):
        yield float(os.environ["SLURM_MEM_PER_NODE"]) * 2**20
    with contextlib.suppress(KeyError, ValueError):
        cpus = float(os.environ["SLURM_CPUS_ON_NODE"])
        yield float(os.environ["SLURM_MEM_PER_CPU"]) * cpus * 2**20
    with contextlib.suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            yield float(resource.getrlimit(kind)[0])


@functools.cache
def available_memory(root: Path = Path("/")) -> float:
    """The bytes of memory that this process may use, as far as the system tells."""
    caps = [cap for cap in (*_group_caps(root), *_other_caps()) if 0 < cap < 2**62]
    return min(caps, default=_IF_UNKNOWN)


def require_memory(size: float, what: str, advice: str, device: Any = None) -> None:
    """Refuse `what` if it needs more bytes than the host has, or an accelerator `device`."""
    available = available_memory()
    if device is not None and device.platform != "cpu":
        available = (device.memory_stats() or {}).get("bytes_limit", size)
    if size > available:
        raise TooLargeError(
            f"{what} needs about {1e-9 * size:,.1f} GB, and {1e-9 * available:,.1f} GB are "
            f"available. {advice}"
        )
