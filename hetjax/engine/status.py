"""Convergence status codes. They are integers, so that compiled code can return them."""

from enum import IntEnum
from typing import Any

import numpy as np


class Status(IntEnum):
    """Codes are public through `STATUSES`: append new ones, and never renumber."""

    CONVERGED = 0
    BOUNDARY = 1
    UNBOUNDED = 2
    FLAT = 3
    ITERATION_LIMIT = 4
    STALLED = 5
    NOT_FINITE = 6
    NOT_ESTIMABLE = 7
    STEP_FAILED = 8
    SEPARATION = 9
    NO_MAXIMUM = 10
    FAILED = 11


STATUSES: tuple[str, ...] = tuple(status.name.lower() for status in Status)

RUNNING = -1


def is_converged(code: Any) -> Any:
    """Whether a code, or each of an array of codes, stands for a maximum."""
    return code <= int(Status.BOUNDARY)


def count_statuses(codes: np.ndarray) -> str:
    """Words such as "198 converged, 2 boundary"."""
    return ", ".join(f"{n:,} {STATUSES[code]}" for code, n in enumerate(np.bincount(codes)) if n)
