"""Where work runs: on the CPU, unless it is wide enough to repay an accelerator.

The host launches an accelerator's operations one by one, at some microseconds each, and drives its
loops. A small fit, a chain of draws or a recursion along a series would spend all its time on that.
A caller's `jax.default_device` overrides every choice made here.
"""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from hetjax.engine.runtime.cost import Cost

_WIDE = 2**13
"""The numbers in an average operation from which an accelerator is used."""

_SHARE, _MOST_LANES = 0.2, 2**15
"""The share of an accelerator's memory that a chunk may take, and its most replicates. Up to three
chunks are under way at once."""


def accelerators() -> list[Any]:
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def chosen() -> Any:
    """The device that `jax.default_device` names; None if it names none."""
    named = getattr(jax.config, "jax_default_device", None)
    return jax.local_devices(backend=named)[0] if isinstance(named, str) else named


def cpus() -> list[Any]:
    """The CPU's devices, or the accelerators if JAX was told to leave the CPU out."""
    try:
        return list(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return list(jax.local_devices())


def current() -> Any:
    """The device for a program that is made now."""
    return chosen() or cpus()[0]


def memory(device: Any) -> int:
    """The bytes that an accelerator offers."""
    return int((device.memory_stats() or {}).get("bytes_limit", 2**32))


def power_of_two(most: float) -> int:
    """The largest power of two up to `most`, and at least one."""
    return 1 << max(int(most).bit_length() - 1, 0)


class Placement(NamedTuple):
    """Where some replicates run.

    Attributes:
        lanes: How many an accelerator takes at once; None on the CPU, where its cache decides.
    """

    device: Any
    lanes: int | None

    @classmethod
    def of(cls, cost: Callable[[], Cost], count: int, processes: int = 1) -> "Placement":
        """That for `count` replicates of this `cost` each, which is asked for only if there is an
        accelerator. So many `processes` share its memory."""
        named, present = chosen(), accelerators()
        if not present or (named is not None and named not in present):
            return cls(current(), None)
        device, (peak, work, steps) = named or present[0], cost()
        room = _SHARE * memory(device) / processes / (8 * max(peak, 1))
        lanes = power_of_two(min(room, 2 * count - 1, _MOST_LANES))
        wide = work * min(lanes, count) >= _WIDE * steps
        return cls(device, lanes) if wide or named else cls(current(), None)

    def scope(self) -> Any:
        """A context in which programs are made for this device."""
        return jax.default_device(self.device)


def share_accelerators() -> None:
    """Make this process take a GPU's memory as it needs it, and not 75% at once. That has no effect
    once JAX has started, or if the user has chosen."""
    fractions = {"XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"}
    if not fractions & os.environ.keys():
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
