"""The result of Yam's estimator: maximum likelihood by reweighting posterior draws."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.summary import Displayed, Summary
from hetjax.engine.status import STATUSES
from hetjax.errors import warn
from hetjax.inference.problem import Fitted

_LEAST_SIZE = 100


class PosteriorMaximum(Displayed):
    """What `posterior.maximum_likelihood` returns. It has no loglik, since the draws give the
    likelihood only up to a constant.

    Attributes:
        params: As on a fit, and so are `se`, `status` and `converged`.
        effective_size: One over the sum of the squared weights at the maximum. It takes the draws
            as independent, so it is if anything too high.
    """

    def __init__(self, fitted: Fitted, effective_size: float, draws: int) -> None:
        self._fitted, self._draws, self._notes = fitted, draws, []
        self.params: dict[str, Any] = dict(fitted.params)
        unflatten = fitted.problem.space.unflatten
        self.se: dict[str, Any] = dict(unflatten(fitted.optimum.se.copy(), np.nan))
        self.status, self.converged = STATUSES[fitted.optimum.status], fitted.converged
        self.effective_size = effective_size
        if not self.converged:
            self._notes.append(f"The search found no maximum: its status is {self.status!r}.")
        if not effective_size >= _LEAST_SIZE:
            self._notes.append(
                f"These estimates rest on {effective_size:.1f} effective draws of {draws:,}, so "
                "they are unreliable and their standard errors are likely too small."
            )
        if self._notes:
            self._notes.append("For exact maximum likelihood, fit with integrate=hj.Importance().")
            warn(" ".join(self._notes))

    def table(self) -> pd.DataFrame:
        """The columns estimate and se, with a row per parameter by path.

        Example:
            >>> def joint(p, u, y):
            ...     return -((y - u) ** 2 + (u - p["mu"]) ** 2) / 2
            >>> fit = hj.maximize(hj.marginalize(joint, [0.0, 0.0]), {"mu": 0.0}, [1.0, 5.0])
            >>> posterior = fit.posterior({"mu": hj.priors.Normal(3, 0.4)})
            >>> posterior.maximum_likelihood().table().loc["mu"].round().to_dict()
            {'estimate': 3.0, 'se': 1.0}
        """
        optimum, paths = self._fitted.optimum, self._fitted.problem.names.paths
        return pd.DataFrame({"estimate": optimum.values, "se": optimum.se}, paths, copy=True)

    def _report(self) -> Summary:
        facts = {"Status": self.status}
        facts["Draws"] = f"{self._draws:,}, of which {self.effective_size:,.1f} are effective"
        title = "Maximum likelihood through posterior draws"
        return Summary(title, facts, {"Parameters": self.table()}, self._notes)
