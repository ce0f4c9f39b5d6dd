"""Calibrating a scan by rank or by a forward search, and saying what that found."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.outliers.alternatives import Alternative
from hetjax.engine.runtime.memory import require_memory
from hetjax.engine.runtime.progress import counting_steps
from hetjax.engine.status import Status
from hetjax.errors import InputError, check_choice, check_whole, listing, warn
from hetjax.inference.hypotheses.wald import check_level
from hetjax.outliers import calibration, forward
from hetjax.outliers.calibration import BootstrapPlan, Calibration
from hetjax.outliers.findings import Statistics

_RANKS, _MOST_STEPS = 5, 30
_REFITS = {"all": "every variance", "scale": "only the overall scale", "none": "nothing"}


def _possible(columns: Statistics) -> int:
    return int((columns.status != Status.NOT_ESTIMABLE).sum())


def plan(
    columns: Statistics, draws: int, name: str, count: int | None, *rest: Any
) -> BootstrapPlan:
    """The arguments of a calibration, checked. Its `count` has the `name` "ranks" or "steps", and
    the `rest` are in the order of the plan's fields."""
    seed, alpha, refit, screen, chunk_size, resample = rest
    if not (possible := _possible(columns)):
        raise InputError("No unit of this scan is estimable, so there is nothing to calibrate.")
    found = BootstrapPlan(
        check_whole("draws", draws, 1),
        min(_RANKS if count is None else check_whole(name, count, 1), possible),
        check_whole("seed", seed, 0),
        check_level(alpha, "alpha"),
        check_choice("refit", refit, _REFITS),
        bool(screen),
        None if chunk_size is None else check_whole("chunk_size", chunk_size, 1),
        check_choice("resample", resample, ("model", "residuals")),
        name == "steps",
    )
    calibration.position(found.draws, found.alpha)
    require_memory(32.0 * found.draws * found.ranks, f"Keeping {draws:,} draws", "Take fewer.")
    if found.forward and found.ranks > (most := min(_MOST_STEPS, max(possible // 2, 1))):
        raise InputError(f"steps can be at most {most} here; got {count}.")
    return found


def by_rank(
    every: Sequence[Alternative],
    columns: Statistics,
    plan: BootstrapPlan,
    grow: bool,
    progress: bool,
) -> Calibration:
    """Thresholds for the plan's ranks; or if they may `grow`, for more while all are flagged."""
    draw, possible = every[0].draws(plan.resample, plan.seed), _possible(columns)
    replicators = [each.replicator(plan.refit) for each in every]
    while True:
        largest = calibration.largest_statistics(replicators, draw, plan, progress)
        found = Calibration.of(plan, largest, columns.statistic)
        beyond = int(np.sum(columns.statistic > found.thresholds[-1])) - plan.ranks
        if not grow or not found.flagged.sum() == plan.ranks < possible:
            break
        plan = plan._replace(ranks=min(2 * plan.ranks + beyond, possible))
    if found.flagged.sum() == plan.ranks and beyond > 0:
        warn(
            f"All {plan.ranks} ranks are flagged, and at least {beyond} more unit(s) would be. "
            "Raise `ranks`, or leave it out."
        )
    return found


def by_search(every: Sequence[Alternative], plan: BootstrapPlan, progress: bool) -> Calibration:
    """A forward search of the data, judged by the same search of each draw."""
    own, units = every[0], every[0].units
    if len(every) > 1:
        raise InputError(
            f'A forward search takes one kind of shift, not "either". Try shift={units.kind!r}.'
        )
    if units.kind in ("common", "separate") or own.findings.starts.shape[1] > 1:
        raise InputError(
            "A forward search is for a shift in one direction: an observation, one random effect, "
            'or shift="correlated".'
        )
    draw, replicator = own.draws(plan.resample, plan.seed), own.replicator("all", plan.ranks)
    with counting_steps("Searching", progress):
        found = forward.search(replicator, own.result.definition.data["y"][None], plan.ranks, False)
    if (found.status[0] >= Status.ITERATION_LIMIT).all(axis=1).any():
        raise InputError(f"The model cannot be fitted at all {plan.ranks} steps. Take fewer.")
    largest = calibration.largest_statistics([replicator], draw, plan, progress)
    done = Calibration.of_search(
        plan, largest, found.units[0], found.statistic[0], units.selection.total
    )
    if done.flagged.sum() == plan.ranks:
        warn(f"All {plan.ranks} steps are flagged, so there may be more outliers. Raise `steps`.")
    return done


def described(
    done: Calibration, whole: pd.DataFrame, shown: pd.DataFrame
) -> tuple[dict[str, str], list[str], pd.DataFrame]:
    """A summary's facts and notes, from the `whole` table; and the rows `shown`, with limits."""
    plan = done.plan
    source = " of residuals" * (plan.resample == "residuals")
    how = (
        f"each a search of {plan.ranks} steps"
        if plan.forward
        else f"refitting {_REFITS[plan.refit]}"
    )
    facts = {"Calibration": f"{plan.draws:,} draws{source}, {how}"}
    verdicts = whole.sort_values("step" if plan.forward else "statistic", ascending=plan.forward)[
        "verdict"
    ]
    facts["Outliers"] = listing(verdicts.index[verdicts == "outlier"], 20) or "none"
    notes = [f"An outlier has p_adjusted at most {plan.alpha:g}, which allows for the whole scan."]
    if (verdicts == "suspect").any():
        facts["Suspects"] = listing(verdicts.index[verdicts == "suspect"], 20)
        notes.append(
            "A suspect passes only the lower threshold of its rank, which has no such error rate. "
            "It is flagged, so downweight() includes it."
        )
    if done.flagged.sum() == plan.ranks < len(whole):
        name = "step" if plan.forward else "rank"
        notes.append(f"Every {name} is flagged, so there may be more: raise `{name}s`.")
    for name, values in (("threshold", done.thresholds), ("threshold_se", done.errors)):
        shown[name] = np.pad(values, (0, len(shown) - len(values)), constant_values=np.nan)
    return facts, notes, shown
