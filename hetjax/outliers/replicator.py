"""Scans of simulated responses from a linear normal model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.status import Status, is_converged
from hetjax.outliers.findings import Earlier, Scans
from hetjax.outliers.host_scan import Runner
from hetjax.outliers.lanes import part
from hetjax.outliers.statistics import Test, statistics
from hetjax.outliers.variance_shift import VarianceShift


class Room(NamedTuple):
    """Columns of a model that are kept for the shifts of a forward search.

    Attributes:
        key: That of the design whose last columns they are. Their variances are held at one.
        directions: From an array of units to their columns, along a new last axis.
    """

    key: str
    directions: Callable[[np.ndarray], np.ndarray]

    def filled(self, data: Any, responses: np.ndarray, earlier: Earlier) -> dict[str, np.ndarray]:
        """The `responses`, each with its own design."""
        design = np.repeat(data[self.key][None], len(responses), axis=0)
        columns = self.directions(earlier.units) * np.sqrt(earlier.variances)[..., None]
        design[..., -columns.shape[1] :] = columns.swapaxes(1, 2)
        return {"y": responses, self.key: design}


@dataclass(frozen=True)
class LinearReplicator:
    """A `Replicator` for `count` units of a model with these `data`, which starts from `x`."""

    vsom: VarianceShift
    data: Any
    count: int
    test: Test
    x: np.ndarray
    room: Room | None = None

    @property
    def numbers(self) -> int:
        own = self.data[self.room.key].size if self.room else 0
        each = len(self.x) + 8 * self.vsom.units.variances + 16
        return len(self.data["y"]) + own + self.count * each

    def scan(self, responses: Any, ranks: int | None, earlier: Earlier | None = None) -> Scans:
        model, X = self.vsom.model, np.tile(self.x, (len(responses), 1))
        if self.room and earlier:
            responses = self.room.filled(self.data, responses, earlier)
        Y = model.padded_responses(responses, self.data)
        runner = Runner(self.vsom, model.padded(self.data), self.count, "batch", Y, X)
        null = np.full(len(X), Status.CONVERGED.value)
        if self.vsom.free:
            fits = runner.null_fits()
            X, null = fits.x, fits.status
        good, shape = is_converged(null), (len(X), self.count)
        scans = Scans(
            np.full(shape, np.nan), np.zeros(shape), null[:, None] + np.zeros(shape, int), null
        )
        if good.any():
            screening, fits = replace(runner, Y=part(Y, good), X=X[good]).scan(self.test, ranks)
            scans.statistic[good], scans.status[good] = statistics(self.test, screening, fits)
            scans.variance[good] = np.minimum(fits.variance[..., 0], 1e8 * fits.spread)
        return scans
