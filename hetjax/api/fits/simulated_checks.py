"""`fit.check_residuals`: a fit's response beside data simulated from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.definition import result_of
from hetjax.errors import InputError, check_whole
from hetjax.inference.residuals import simulated


def _drawn_effects(fit: Any, seed: int) -> Any:
    """One draw of the random effects given the data. Unlike their predictions, these fit the rows
    as well as the true effects do, and unlike new ones they leave a check its power."""
    result = result_of(fit)
    if not result.definition.factors or getattr(result.definition, "composed", True):
        return "new"
    equations, modes = result.equations, fit.ranef()
    errors = equations.drawn_errors(np.random.default_rng([seed, 1]))
    return {
        name: modes[name] + errors[own.columns].reshape(-1, own.factor.width) @ own.basis.T
        for name, own in zip(modes, equations.model.effects, strict=True)
    }


def response_and_draws(
    fit: Any, replicates: int, seed: int, random: Any = "drawn"
) -> tuple[np.ndarray, np.ndarray]:
    """The response as a vector, and a row for each simulated one."""
    count, seed = check_whole("replicates", replicates, 19), check_whole("seed", seed, 0)
    result_of(fit).fitted.require_maximum("This check")
    drawn = isinstance(random, str) and random == "drawn"
    draws = fit.simulate(count, seed, random=_drawn_effects(fit, seed) if drawn else random)
    y: Any = result_of(fit).definition.data
    if isinstance(draws, Mapping):
        drawn_keys = [
            k for k in draws if not (np.asarray(draws[k]) == np.asarray(y[k])[None]).all()
        ]
        y, draws = (
            (y[drawn_keys[0]], draws[drawn_keys[0]]) if len(drawn_keys) == 1 else (None, None)
        )
    y = y.get("y") if isinstance(y, Mapping) else y
    if not isinstance(draws, np.ndarray) or np.shape(y) != draws.shape[1:]:
        raise InputError("This check needs a model that simulates one array of responses.")
    return np.ravel(y).astype(float), draws.reshape(count, -1)


class SimulatedChecks:
    """The member of `Fit` that checks it by simulation."""

    def check_residuals(
        self, replicates: int = 500, seed: int = 0, *, random: Any = "drawn"
    ) -> pd.DataFrame:
        """Test the response against data simulated from the fit, as R's DHARMa does.

        The parameters were fitted to these data, so a check of what a parameter has fitted is
        conservative.

        Args:
            replicates: How many data sets.
            seed: Their seed.
            random: As in `simulate`; or "drawn", which holds a formula model's random effects at
                one draw of them given the data.

        Returns:
            The columns observed, expected and p_value. The rows are "dispersion", the mean squared
            standardised residual; "zeros", their number; and "uniformity", the Kolmogorov-Smirnov
            distance of the rows' ranks among their simulations.

        Example:
            >>> fit = hj.fit("incidence ~ period", hj.datasets.cbpp(), family="poisson")
            >>> print(fit.check_residuals().loc["dispersion", "p_value"] < 0.05)
            True
        """
        y, draws = response_and_draws(self, replicates, seed, random)
        return pd.DataFrame(simulated.checks(y, draws, seed)).T
