"""`Refits`: the estimates of a batch, with their labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.tables import Tables, broadcast
from hetjax.api.model.definition import Result
from hetjax.engine.status import STATUSES, count_statuses, is_converged
from hetjax.inference.hypotheses.wald import Columns


class Refits(Tables):
    """Many fits of one model. Every attribute has a leading axis, one entry a replicate.

    `hj.wald_test`, `hj.score_test` and `hj.compare` take them too, and give a row per replicate.

    Attributes:
        params: The estimates, keyed like a fit's. A failed replicate holds its last values.
        se: Their standard errors; NaN for a failed replicate.
        loglik: The objective at each estimate.
        converged: Whether each search ended at a maximum.
        status: How each ended, by name.
    """

    _lost = "These refits were pickled without their model, so they have no tables. Refit them."

    def __init__(self, result: Result[Any]) -> None:
        problem, batch = result.fitted.problem, result.fitted.optimum
        self._behind, self._paths, self._batch = result, problem.names.paths, batch
        self.params = problem.space.unflatten(batch.values)
        self.se = problem.space.unflatten(batch.se, np.nan)
        self.loglik: np.ndarray = batch.loglik
        self.converged: np.ndarray = is_converged(batch.status)
        self.status: np.ndarray = np.array(STATUSES)[batch.status]

    def to_frame(self) -> pd.DataFrame:
        """A row per replicate: each parameter by its path, "se.<path>", and the verdict.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> fit.refit(fit.simulate(200)).to_frame().columns[:2].tolist()
            ['coef.Intercept', 'coef.diameter']
        """
        columns = [*self._paths, *(f"se.{path}" for path in self._paths)]
        numbers = pd.DataFrame(np.hstack([self._batch.values, self._batch.se]), columns=columns)
        verdict = {"loglik": self.loglik, "converged": self.converged, "status": self.status}
        return pd.concat([numbers, pd.DataFrame(verdict)], axis=1).rename_axis("replicate")

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_behind": None}

    def _frame(self, columns: Columns, labels: pd.Index) -> pd.DataFrame:
        levels = [np.tile(labels.get_level_values(j), len(self)) for j in range(labels.nlevels)]
        numbers = np.arange(len(self)).repeat(len(labels))
        index = pd.MultiIndex.from_arrays([numbers, *levels], names=["replicate", *labels.names])
        return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)

    def _rows(self, columns: Columns, labels: Sequence[Any], paths: Sequence[Any]) -> pd.DataFrame:
        return self._frame(broadcast(columns), pd.Index(labels).to_flat_index().rename("parameter"))

    def _test(self, columns: Columns) -> pd.DataFrame:
        return pd.DataFrame(broadcast(columns)).rename_axis("replicate")

    def _effects(self, factor: Any, values: Any) -> pd.DataFrame:
        return self._frame(
            dict(zip(factor.columns, np.moveaxis(values, -1, 0), strict=True)), factor.levels
        )

    def __len__(self) -> int:
        return len(self.loglik)

    def __repr__(self) -> str:
        return f"<{len(self):,} refits: {count_statuses(self._batch.status)}>"
