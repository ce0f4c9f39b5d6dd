"""A fit's latent values, and the checks of how well they were integrated out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from hetjax.api.model.definition import Result
from hetjax.api.model.marginal import checked
from hetjax.engine.latent.points import rule_to_check
from hetjax.engine.runtime.user_functions import call_user
from hetjax.engine.special.tails import critical_value
from hetjax.errors import InputError, check_choice, check_whole
from hetjax.inference import latent
from hetjax.inference.convergence import consistency, laplace_check
from hetjax.inference.hypotheses.wald import check_level
from hetjax.inference.intervals import functions
from hetjax.inference.problem import Fitted, refuse_probes


def _of_latent(function: Callable[[Any, Any], Any]) -> latent.Function:
    """A user's function. Each use compiles anew, and so sees what it now closes over."""

    def arrays(objective: Any, x: Array, u: Any, _: Any) -> dict[str, Array]:
        params = objective.space.unflatten(objective.space.values(x))
        return functions.named_arrays(call_user("latent", function, params, u))

    return arrays


class BiasCheck(pd.DataFrame):
    """The table from `check_bias`, which prints with its `verdict`."""

    @property
    def verdict(self) -> str:
        """A sentence on the biases, which begins with "good", "fair", "poor" or "unknown"."""
        return consistency.verdict(self)

    @property
    def p_value(self) -> float:
        """That of the test that there is no bias at all."""
        return float(self.attrs["p_value"])

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nVerdict: {self.verdict}"

    def _repr_html_(self) -> str:
        return f"{self.to_html()}<p>Verdict: {self.verdict}</p>"


class LatentInference:
    """The members of `Fit` that concern latent values."""

    _result: Result[Any]
    _fitted: Fitted

    def latent(
        self, function: Callable[[Any, Any], Any] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The latent values at their mode, or functions of them, with standard errors and limits.

        Args:
            function: `function(params, u)`, written in JAX, returns a dict of numbers or arrays.
                u is shaped like `latent` in `hj.marginalize`. For a mixed model it has an array
                for each factor, shaped like `ranef`. By default u itself is reported.
            level: The coverage of the limits, which are normal.

        Returns:
            A row for each name and flat position. se allows for the error in the parameters, and
            conditional_se takes them as known.

        Example:
            >>> fit = hj.fit("reaction ~ days + (1 | subject)", hj.datasets.sleepstudy())
            >>> table = fit.latent(lambda p, u: {"day 0": p["coef"][0] + u["subject"]})
            >>> table.loc["day 0", ["estimate", "se"]].iloc[0].round(1).tolist()
            [292.2, 10.2]
        """
        result, level = self._result, check_level(level)
        if not (function is None or callable(function)):
            raise InputError('Pass a function such as lambda p, u: {"rate": jnp.exp(p["mu"] + u)}.')
        fitted = result.definition.with_latent(result.fitted)
        spreads = (
            latent.spreads(fitted, _of_latent(function)) if function else latent.own_spreads(fitted)
        )
        estimate, conditional, estimation = map(np.concatenate, zip(*spreads.values(), strict=True))
        se, counts = np.sqrt(conditional + estimation), [len(s.estimate) for s in spreads.values()]
        half, names = critical_value(level) * se, np.repeat(list(spreads), counts)
        index = pd.MultiIndex.from_arrays(
            [names, np.concatenate(list(map(np.arange, counts)))], names=["name", "position"]
        )
        table = {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}
        return pd.DataFrame(table | {"conditional_se": np.sqrt(conditional)}, index)

    def latent_draws(self, draws: int, seed: int = 0, *, parameters: str = "fixed") -> Any:
        """Joint draws of the latent values given the data, from their normal approximation.

        Args:
            draws: How many. They lie along a first axis of each of the arrays of `latent`.
            seed: Their seed.
            parameters: "fixed" at the estimates, or "estimated" to add the error in those.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.latent_draws(200)["subject"].shape
            (200, 18, 2)
        """
        count, seed = check_whole("draws", draws, 1), check_whole("seed", seed, 0)
        estimated = check_choice("parameters", parameters, ("fixed", "estimated")) == "estimated"
        fitted = self._result.definition.with_latent(self._fitted)
        return latent.draws(fitted, count, seed, estimated)

    def check_laplace(self, draws: int | None = None, seed: int | None = None) -> pd.Series:
        """Measure the error of Laplace's approximation at the estimates, by importance sampling.

        Under REML it checks the integral over the latent values alone, as under ML.

        Args:
            draws: As in `hj.Importance`, and so is `seed`. By default the fit's own, if it has any.

        Returns:
            laplace, the approximation; loglik, the sampled value; error, the first less the second;
            mc_error, its Monte Carlo standard error; and effective_size, the least of any
            independent block. Its attribute `verdict`, which is printed too, says what to make of
            these, and begins with "good", "fair", "poor" or "unknown".

        Example:
            >>> formula, data = "incidence ~ period + (1 | herd)", hj.datasets.cbpp()
            >>> check = hj.fit(formula, data, family="binomial", trials="size").check_laplace()
            >>> print(check["error"].round(2), check.verdict[:4])
            -0.04 good
        """
        self._fitted.require_maximum("This check")
        refuse_probes(self._fitted, "This check")
        rule = rule_to_check(self._result.definition.rule, draws, seed)
        return checked(laplace_check.sampled(self._fitted, rule))

    def check_bias(self, replicates: int = 200, seed: int = 0) -> BiasCheck:
        """Measure the bias that Laplace's method leaves in the estimates, by simulation.

        Unlike `check_laplace` it works for any number of latent values, but the model must be able
        to simulate, with new latent values each time. No replicate is fitted.

        Returns:
            A row for each parameter: its estimate and se, and its bias with the Monte Carlo
            standard error mc_se. The attribute `verdict` is as in `check_laplace`, and `p_value`
            tests that there is no bias at all.

        Example:
            >>> formula, data = "incidence ~ period + (1 | herd)", hj.datasets.cbpp()
            >>> hj.fit(formula, data, family="binomial", trials="size").check_bias().verdict[:4]
            'good'
        """
        fitted, count = self._fitted, check_whole("replicates", replicates, 3)
        fitted.require_maximum("This check")
        fitted.require_covariance("This check")
        if np.isnan(fitted.optimum.loglik):
            raise InputError("This method has no likelihood whose score could be checked.")
        columns, p_value = consistency.bias(fitted, count, seed)
        table = BiasCheck(
            pd.DataFrame(columns, fitted.problem.names.paths)[np.isfinite(columns["se"])]
        )
        table.attrs["p_value"] = p_value
        return table
