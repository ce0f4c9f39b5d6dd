"""The fit by stably adjusted profile likelihood, which has three objectives."""

import numpy as np
import pandas as pd

from hetjax.api.fits.description import Description
from hetjax.api.fits.regression import RegressionFit
from hetjax.engine.status import STATUSES


class StablyAdjustedFit(RegressionFit):
    """What `hj.fit` returns for method="stably_adjusted". Its `loglik` is delta's objective."""

    @property
    def adjustments(self) -> pd.DataFrame:
        """A row for each of the orthogonal parameters "coef", "delta" and "nu" that was estimated.

        The columns are estimate and se, then the maximum of the objective that it comes from, and
        that search's status. delta is "scale_coef" less log(nu / (nu + 1)) in log sigma.
        """
        stages, paths = self._fitted.optimum.stages, self._names.paths
        own = np.flatnonzero(~self._fitted.problem.space.held)
        stage = [list(self._names.leaves).index(paths[i].partition(".")[0]) for i in own]
        columns = {
            "estimate": stages.values[own],
            "se": stages.se[own],
            "objective": stages.objective[stage],
            "status": np.array(STATUSES)[stages.status[stage]],
        }
        return pd.DataFrame(columns, [paths[i].replace("scale_coef", "delta", 1) for i in own])

    def _description(self) -> Description:
        title, about, sections = super()._description()
        return f"{title} (experimental)", about, sections
