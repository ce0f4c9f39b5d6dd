"""The forward search: down-weight the unit with the largest statistic, and scan again.

Outliers can mask each other, so that no statistic is large until some have been down-weighted. The
search therefore takes a fixed number of steps, whatever it finds.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from hetjax.outliers.findings import Earlier, Replicator

_WORTH_ADDING = 0.01


class Paths(NamedTuple):
    """By response and step: the unit that was taken, its statistic there, and the `status` of all
    units at that step. `null` is the status of each response's first fit."""

    units: np.ndarray
    statistic: np.ndarray
    status: np.ndarray
    null: np.ndarray


def search(replicator: Replicator, responses: Any, steps: int, screen: bool = True) -> Paths:
    """Search each of some `responses`. An earlier unit gains any more variance that a later scan
    finds it to want, since its first estimate was masked too."""
    count = len(jax.tree.leaves(responses)[0])
    each, taken = np.arange(count)[:, None], []
    earlier = Earlier(np.zeros((count, steps - 1), int), np.zeros((count, steps - 1)))
    for step in range(steps):
        scans = replicator.scan(
            responses, step + 1 if screen else None, earlier if steps > 1 else None
        )
        statistic, variance = (
            np.nan_to_num(scans.statistic, nan=-1.0, posinf=np.inf),
            scans.variance,
        )
        variance = np.where(statistic > 0, variance, 0.0)
        before = earlier.units[:, :step]
        earlier.variances[:, :step] += (variance * (statistic > _WORTH_ADDING))[each, before]
        statistic[each, before], scans.status[each, before] = -2.0, scans.null[:, None]
        best = np.argmax(statistic, axis=1)[:, None]
        taken.append(
            (best[:, 0], np.maximum(statistic[each, best][:, 0], 0.0), scans.status, scans.null)
        )
        if step < steps - 1:
            earlier.units[:, [step]], earlier.variances[:, [step]] = best, variance[each, best]
    units, statistics, status, null = (
        np.stack(field, axis=1) for field in zip(*taken, strict=True)
    )
    return Paths(units, statistics, status, null[:, 0])
