"""`Refits`: the estimates of a batch, with their labels."""

import numpy as np
import pandas as pd

from hetjax.engine.solvers.batch import Batch
from hetjax.engine.status import STATUSES, is_converged
from hetjax.inference import bootstrap
from hetjax.inference.problem import Problem


class Refits:
    """Many fits of one model. Every attribute has a leading axis, one entry a replicate.

    Attributes:
        params: The estimates, keyed like a fit's. A failed replicate holds its last values.
        se: Their standard errors; NaN for a failed replicate.
        loglik: The objective at each estimate.
        converged: Whether each search ended at a maximum.
        status: How each ended, by name.
    """

    def __init__(self, problem: Problem, batch: Batch) -> None:
        self._paths, self._batch = problem.names.paths, batch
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

    def __len__(self) -> int:
        return len(self.loglik)

    def __repr__(self) -> str:
        return f"<{len(self):,} refits: {bootstrap.count_statuses(self._batch.status)}>"
