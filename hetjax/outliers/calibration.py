"""The parametric bootstrap of a scan's largest statistics (Gumedze 2008, sections 5.4 and 6.5)."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.runtime.progress import progress_bar
from hetjax.engine.status import Status, count_statuses, is_converged
from hetjax.errors import InputError, warn
from hetjax.inference.batch_fits import batched
from hetjax.inference.simulation import padded_sampler
from hetjax.interfaces.linear import as_linear_mixed
from hetjax.outliers.host_scan import Runner
from hetjax.outliers.scanner import Scanner
from hetjax.outliers.statistics import Test, statistics
from hetjax.outliers.variance_shift import variance_shift_model

_NUMBERS_AT_ONCE = 2**23
_MOST_DRAWS = 2048
_SEARCH_FAILURES = Status.ITERATION_LIMIT, Status.STALLED, Status.NOT_FINITE


class BootstrapPlan(NamedTuple):
    """The arguments of `Scan.calibrate`, checked."""

    draws: int
    ranks: int
    seed: Any
    alpha: float
    refit: str
    screen: bool
    chunk_size: int | None


def largest_statistics(
    scanner: Scanner, test: Test, plan: BootstrapPlan, progress: bool
) -> np.ndarray:
    """A row for each draw that could be fitted, with its largest statistics in falling order."""
    fitted, problem, count = scanner.fitted, scanner.fitted.problem, scanner.selection.total
    objective, data = batched(problem)
    draw = padded_sampler(objective, data, fitted.optimum.values, plan.seed)
    model = as_linear_mixed(problem.objective, problem.data).for_batch(problem.data, ("y",))
    vsom = variance_shift_model(model, problem.data, scanner.selection).refitting(plan.refit)
    padded, rows = model.padded(problem.data), len(problem.data["y"])
    x, ranks = scanner.x[scanner.form.places], plan.ranks if plan.screen else None
    numbers = rows + count * (model.space.size + 8 * vsom.units.variances + 16)
    size = plan.chunk_size or min(max(_NUMBERS_AT_ONCE // numbers, 1), _MOST_DRAWS)

    largest, failed, doubtful = np.full((plan.draws, plan.ranks), np.nan), [], 0
    with progress_bar(plan.draws, "draw", progress) as bar:
        for first in range(0, plan.draws, size):
            index = np.arange(first, min(first + size, plan.draws))
            Y = draw(index)
            Y = model.padded_responses(Y[: len(index), :rows], problem.data)
            X, good = np.tile(x, (len(Y), 1)), np.ones(len(Y), bool)
            runner = Runner(vsom, padded, count, "batch", Y, X)
            if vsom.free:
                null = runner.null_fits()
                X, good = null.x, is_converged(null.status)
                failed += null.status[~good].tolist()
            if good.any():
                runner = replace(runner, Y=Y[good], X=X[good])
                values, status = statistics(test, *runner.scan(test, ranks))
                doubtful += int(np.isin(status, _SEARCH_FAILURES).any(axis=1).sum())
                values = np.partition(-np.where(np.isnan(values), 0.0, values), plan.ranks - 1)
                largest[index[good]] = -np.sort(values[:, : plan.ranks])
            bar.update(len(index))
    if failed:
        warn(
            f"The null model could not be fitted to {len(failed):,} of {plan.draws:,} draws "
            f"({count_statuses(np.array(failed))}), which were left out."
        )
    if doubtful:
        warn(
            f"In {doubtful:,} of {plan.draws:,} draws the search failed for some unit, which then "
            "counted as no outlier. The thresholds may be too low."
        )
    return largest[~np.isnan(largest[:, 0])]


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
    """

    plan: BootstrapPlan
    thresholds: np.ndarray
    errors: np.ndarray
    p_adjusted: np.ndarray
    flagged: np.ndarray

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
