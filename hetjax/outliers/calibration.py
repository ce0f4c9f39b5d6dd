"""The bootstrap of a scan's largest statistics (Gumedze 2008, sections 5.4 and 6.5)."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.runtime.progress import counting_steps, progress_bar
from hetjax.engine.status import Status, count_statuses, is_converged
from hetjax.errors import InputError, warn
from hetjax.outliers import forward
from hetjax.outliers.findings import Replicator

_NUMBERS_AT_ONCE = 2**23
_FIRST_DRAWS, _MOST_DRAWS, _SECONDS = 32, 2048, 10.0
_SEARCH_FAILURES = Status.ITERATION_LIMIT, Status.STALLED, Status.NOT_FINITE
_BAR = "Calibrating: {n:,} of {total:,} draws |{bar}| about {remaining} left"


class BootstrapPlan(NamedTuple):
    """The arguments of `Scan.calibrate`, checked. If it is `forward`, the ranks are the steps of a
    forward search."""

    draws: int
    ranks: int
    seed: Any
    alpha: float
    refit: str
    screen: bool
    chunk_size: int | None
    resample: str = "model"
    forward: bool = False


def _largest(
    replicators: Sequence[Replicator], responses: Any, plan: BootstrapPlan
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each response: its largest statistics, or those of its steps; the status of its null
    fit; and whether any search failed."""
    if plan.forward:
        _, values, status, null = forward.search(replicators[0], responses, plan.ranks, plan.screen)
    else:
        scans = [each.scan(responses, plan.ranks if plan.screen else None) for each in replicators]
        values = np.fmax.reduce([0 * scans[0].status, *(each.statistic for each in scans)])
        values = -np.sort(np.partition(-values, plan.ranks - 1)[:, : plan.ranks])
        status, null = np.stack([each.status for each in scans], axis=1), scans[0].null
    return values, null, np.isin(status, _SEARCH_FAILURES).any(axis=(1, 2)) & is_converged(null)


def largest_statistics(
    replicators: Sequence[Replicator],
    draw: Callable[[np.ndarray], Any],
    plan: BootstrapPlan,
    progress: bool,
) -> np.ndarray:
    """A row for each draw that could be fitted, with its largest statistics in falling order. A
    unit's statistic is the largest that the `replicators` give it.

    A few draws come first, to compile. The rest go a few seconds' worth at a time, so that the
    time that is left is soon known.
    """
    most = min(max(_NUMBERS_AT_ONCE // replicators[0].numbers, 1), _MOST_DRAWS)
    size = done = min(plan.chunk_size or min(most, _FIRST_DRAWS), plan.draws)
    with counting_steps("Calibrating", progress):
        parts = [_largest(replicators, draw(np.arange(done)), plan)]
    with progress_bar(plan.draws, "draw", progress, done) as bar:
        bar.bar_format = _BAR
        while done < plan.draws:
            index, began = np.arange(done, min(done + size, plan.draws)), time.perf_counter()
            parts.append(_largest(replicators, draw(index), plan))
            wanted = int(size * min(2.0 * len(parts), _SECONDS) / (time.perf_counter() - began))
            done, size = done + len(index), plan.chunk_size or min(max(wanted, _FIRST_DRAWS), most)
            bar.update(len(index))
    largest, null, doubtful = map(np.concatenate, zip(*parts, strict=True))
    if (failed := null[~is_converged(null)]).size:
        warn(
            f"The null model could not be fitted to {len(failed):,} of {plan.draws:,} draws "
            f"({count_statuses(failed)}), which were left out."
        )
    if doubtful.any():
        warn(
            f"In {doubtful.sum():,} of {plan.draws:,} draws the search failed for some unit, which "
            "then counted as no outlier. The thresholds may be too low."
        )
    return np.asarray(largest[is_converged(null)])


def position(draws: int, alpha: float) -> int:
    """Which of `draws` sorted values is the threshold, counting from zero.

    Raises:
        InputError: If they are too few for any statistic to be significant.
    """
    place = math.ceil((1 - alpha) * (draws + 1) - 1e-9) - 1
    if place >= draws:
        least = math.ceil(1 / alpha - 1 - 1e-9)
        raise InputError(f"alpha={alpha:g} needs at least {least:,} usable draws; got {draws:,}.")
    return place


class Calibration(NamedTuple):
    """Bootstrap thresholds and adjusted p-values for a scan.

    Attributes:
        thresholds: The critical value for each rank.
        errors: Their Monte Carlo standard errors.
        p_adjusted: For each unit, the chance that some unit has so large a statistic.
        flagged: Whether each unit is declared an outlier.
        path: The units of a forward search, in its order; and `steps` has their statistics.
    """

    plan: BootstrapPlan
    thresholds: np.ndarray
    errors: np.ndarray
    p_adjusted: np.ndarray
    flagged: np.ndarray
    path: np.ndarray | None = None
    steps: np.ndarray | None = None

    @classmethod
    def of(cls, plan: BootstrapPlan, largest: np.ndarray, statistic: np.ndarray) -> "Calibration":
        """Go down the ranks of `statistic` to the first that does not exceed its threshold."""
        ordered, draws = np.sort(largest, axis=0), len(largest)
        place = position(draws, plan.alpha)
        spread = math.sqrt(draws * plan.alpha * (1 - plan.alpha))
        reach = math.ceil(2 * spread)
        low, high = max(place - reach, 0), min(place + reach, draws - 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            errors = (ordered[high] - ordered[low]) / np.float64(high - low) * spread

        above = draws - np.searchsorted(ordered[:, 0], statistic)
        p_adjusted = np.where(np.isnan(statistic), np.nan, (above + 1) / (draws + 1))
        order = np.argsort(-statistic, kind="stable")[: plan.ranks]
        flagged = np.zeros(len(statistic), bool)
        flagged[order] = np.logical_and.accumulate(statistic[order] > ordered[place])
        return cls(plan, ordered[place], errors, p_adjusted, flagged)

    @classmethod
    def of_search(
        cls,
        plan: BootstrapPlan,
        largest: np.ndarray,
        path: np.ndarray,
        steps: np.ndarray,
        total: int,
    ) -> "Calibration":
        """Flag the units of a `path`, up to the last of its `steps` that exceeds one threshold:
        that of the largest statistic in a whole search."""
        statistic = np.full(total, np.nan)
        statistic[path] = np.maximum.accumulate(steps[::-1])[::-1]
        whole = np.repeat(largest.max(axis=1, keepdims=True), plan.ranks, axis=1)
        return cls.of(plan, whole, statistic)._replace(path=path, steps=steps)
