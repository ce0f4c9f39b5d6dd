"""What any scanner reports: of the data themselves, and of simulated responses."""

from typing import Any, NamedTuple, Protocol

import numpy as np


class Statistics(NamedTuple):
    """What `model.scan` returns: a pytree with the columns of `scan.table`, an entry a unit.

    Attributes:
        variance: With a last axis if a unit has several added variances, and so is `omega`.
        status: Integers; `hj.STATUSES[status]` is the name of each.
    """

    t2: Any
    variance: Any
    omega: Any
    statistic: Any
    p_value: Any
    status: Any


class Findings(NamedTuple):
    """A scan of a fit's own data.

    Attributes:
        law: The reference distribution of the p-values, in words.
        gain: How far the scan raised the null model's log-likelihood.
        starts: By unit and added variance, a start for down-weighting; NaN if it is not estimable.
        spread: By unit, about the variance of a row, which no start should be far below.
        fits: The scanner's record of each unit's fit, whose coordinates are its `x`; or None.
        signs: Which way each unit departs, if the scanner knows.
    """

    columns: Statistics
    law: str
    gain: float
    starts: np.ndarray
    spread: np.ndarray
    fits: Any
    signs: np.ndarray | None = None


class Earlier(NamedTuple):
    """By response and step, the units that a forward search has down-weighted, and their added
    variances, which are zero for steps to come."""

    units: np.ndarray
    variances: np.ndarray


class Scans(NamedTuple):
    """Scans of several responses.

    Attributes:
        statistic: By response and unit, and so are `status` and the first added `variance`.
        null: The status of each response's null fit. Without a maximum its statistics are NaN.
    """

    statistic: np.ndarray
    variance: np.ndarray
    status: np.ndarray
    null: np.ndarray


class Replicator(Protocol):
    """Scans any responses as the data were.

    Attributes:
        numbers: About how many numbers it keeps for each.
    """

    @property
    def numbers(self) -> int: ...

    def scan(self, responses: Any, ranks: int | None, earlier: Earlier | None = None) -> Scans:
        """Given `ranks`, only that many of each response's largest statistics need be right."""
