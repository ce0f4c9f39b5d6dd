"""`Fit`: estimates with their labels, and the inference that any model has."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetjax.api.fits.influence import Influence
from hetjax.api.fits.latent import LatentInference
from hetjax.api.fits.parameters import ParameterInference
from hetjax.api.fits.replicates import Replicates
from hetjax.api.fits.simulated_checks import SimulatedChecks
from hetjax.api.fits.summary import Description, Displayed, Summary, outcome
from hetjax.api.fits.tidy import in_units
from hetjax.api.model.definition import Result
from hetjax.api.plots.results import profile_plot
from hetjax.api.portable import Portable
from hetjax.engine.latent.points import Importance
from hetjax.engine.parameters.positive_definite import Covariance
from hetjax.engine.runtime import fit_recorder
from hetjax.engine.status import STATUSES
from hetjax.errors import check_choice, warn
from hetjax.inference.convergence import diagnosis, laplace_check
from hetjax.inference.convergence.naming import Naming
from hetjax.inference.hypotheses import wald
from hetjax.inference.smooths.effective import for_criteria

if TYPE_CHECKING:
    from hetjax.api.model.base import Model
    from hetjax.api.posterior.base import Posterior


class Fit(
    Displayed, Portable, ParameterInference, Replicates, LatentInference, SimulatedChecks, Influence
):
    """A fitted model. Get one from `hj.fit`, `hj.maximize` or `Model.fit`.

    A parameter is named by its path, as in "coef.days", "nu" or "beta[2]"; a bare name will do
    where it is unambiguous.

    Example:
        >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees(), scale="~ diameter")
        >>> print(fit.status, fit.nobs, round(fit.aic, 1))
        converged 31 173.5
    """

    def __init__(self, result: Result[Any], model: "Model", fit_of: Callable[[Any], Any]) -> None:
        self._result, self._model, self._fit_of = result, model, fit_of
        self._definition, self._names = result.definition, result.definition.names
        self._fitted = fitted = result.fitted
        rule = result.definition.rule
        fit_recorder.report(fitted.optimum.status)
        self._trouble = diagnosis.problem_with(fitted, self._naming)
        self._sampling = None
        if isinstance(rule, Importance) and fitted.converged:
            self._sampling = laplace_check.sampled(fitted, rule)
            self._trouble = self._trouble or laplace_check.too_few(self._sampling)
        if fitted.converged:
            self._trouble = self._trouble or self._doubt()
        if self._trouble:
            warn(self._trouble)

    @property
    def model(self) -> "Model":
        """The model, with this fit's data and options."""
        return self._model

    @property
    def params(self) -> dict[str, Any]:
        """The estimates on the natural scale, as a dict of NumPy arrays."""
        return dict(self._fitted.params)

    @property
    def se(self) -> dict[str, Any]:
        """Standard errors, keyed like `params`. NaN where fixed, aliased or on a boundary."""
        return dict(self._fitted.problem.space.unflatten(self._fitted.optimum.se.copy(), np.nan))

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of all the estimates, labelled by path."""
        self._fitted.require_covariance("vcov")
        paths = self._names.paths
        return pd.DataFrame(self._fitted.optimum.vcov, index=paths, columns=paths, copy=True)

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood, or the restricted one, with every constant."""
        return float(self._fitted.optimum.loglik)

    @property
    def nobs(self) -> int | None:
        """The rows used; for a custom likelihood its terms, or None if it returns one number."""
        return self._definition.units(self._definition.data)

    @property
    def aic(self) -> float:
        """-2 loglik + 2 k, where k counts every estimated parameter, under REML too. With smooths
        k is the effective number, and the likelihood is that at the fitted curves."""
        loglik, count = for_criteria(self._fitted)
        return -2 * loglik + 2 * count

    @property
    def bic(self) -> float:
        """-2 loglik + k log(nobs), with the terms of `aic`."""
        loglik, count = for_criteria(self._fitted)
        return -2 * loglik + count * math.log(self.nobs or math.nan)

    @property
    def status(self) -> str:
        """How the search ended: one of `hj.STATUSES`."""
        return STATUSES[self._fitted.optimum.status]

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum, on a boundary or not."""
        return self._fitted.converged

    @property
    def singular(self) -> bool:
        """Whether an estimated covariance matrix is singular."""
        matrices = self._fitted.problem.space.each(lambda c: isinstance(c, Covariance))
        matrices |= np.char.find(self._names.paths, "varcomp.") >= 0
        return self.converged and bool((matrices & self._fitted.optimum.stuck).any())

    def posterior(
        self,
        priors: Mapping[str, Any] | None = None,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 0,
        *,
        warmup: int = 400,
        target_accept: float = 0.8,
        progress: bool = True,
    ) -> "Posterior":
        """Sample the posterior of this model by NUTS. It needs `hetjax[bayes]`.

        The likelihood is the model's own, never the restricted one or an approximation, so the
        fit's method only says where the chains start. What the fit held stays fixed.

        Args:
            priors: From `hj.priors`, or functions that give a log-density, under names as in
                `confint`. The rest get weak defaults, which the result prints.
            draws: How many each chain keeps.
            chains: How many chains.
            seed: Their seed.
            warmup: How many draws each first spends on tuning.
            target_accept: A value nearer 1 takes smaller steps, which diverge less.
            progress: Whether a run of more than two seconds shows a progress bar.

        Raises:
            InputError: If a prior is known to make the posterior improper.

        Warns:
            FitWarning: If any draw diverged, R-hat is above 1.01 or an effective size is under 400.

        Example:
            >>> fit = hj.fit("heart_wt ~ body_wt", hj.datasets.cats())
            >>> posterior = fit.posterior({"coef.body_wt": hj.priors.Normal(3, 0.25)})
            >>> print(posterior.summary().loc["coef.body_wt", "mean"].round(1))
            3.5
        """
        from hetjax.api.posterior import sampling

        settings, heading = (draws, chains, seed, warmup, target_accept), self._description()[:2]
        return sampling.posterior(self._result, heading, priors, settings, progress)

    def plot(
        self, kind: str = "profile", term: Any = None, *, ax: Any = None, label: str | None = None
    ) -> Any:
        """Draw the "profile" of one parameter or a list of two on matplotlib axes, and return them.
        Formula and volatility fits have more kinds.

        Example:
            >>> import jax.scipy.stats as stats
            >>> fit = hj.maximize(lambda p, y: stats.norm.logpdf(y, p["mu"]), {"mu": 0.0}, [1, 5])
            >>> fit.plot("profile", "mu").get_ylabel()
            'Likelihood-ratio statistic'
        """
        check_choice("kind", kind, ["profile"])
        return profile_plot(ax, self, term, label)

    def save(self, path: str | os.PathLike[str], *, columns: str | Sequence[str] = ()) -> None:
        """Write this fit for `hj.load`, as plain data.

        Args:
            path: The file, which is replaced if it exists. It holds the data that the model reads.
            columns: More of the data's columns to keep, for later tests, clusters or scans.

        Example:
            >>> hj.fit("volume ~ diameter", hj.datasets.trees()).save("trees.hetjax")
            >>> hj.load("trees.hetjax").nobs
            31
        """
        from hetjax.api.saved import writing

        writing.save(self._result, path, columns)

    def summary(self) -> Summary:
        """The fit at a glance, as text, or as HTML in a notebook.

        Example:
            >>> print(hj.fit("volume ~ diameter", hj.datasets.trees()).summary())
            Gaussian regression by REML
              Location         volume ~ diameter
            ...
        """
        title, about, sections = self._description()
        whole = pd.DataFrame(wald.table(self._fitted, self._indices(None)), self._names.short)
        whole.iloc[in_units(self._definition), 2:5] = np.nan
        hidden = self._names.hidden
        sections = {key: [i for i in rows if i not in hidden] for key, rows in sections.items()}
        tables = self._tables(whole, sections)
        about |= outcome(self, self._sampling)
        notes = [self._trouble] if self._trouble else []
        return Summary(title, about, tables, notes + self._remarks())

    _report = summary

    def _description(self) -> Description:
        about = {} if self.nobs is None else {"Units": f"{self.nobs:,}"}
        return "Maximum likelihood fit", about, {"Parameters": self._indices(None)}

    def _tables(
        self, whole: pd.DataFrame, sections: dict[str, list[int]]
    ) -> dict[str, pd.DataFrame]:
        """The summary's tables, by heading."""
        return {heading: self._section(whole, rows) for heading, rows in sections.items() if rows}

    def _section(self, whole: pd.DataFrame, rows: list[int]) -> pd.DataFrame:
        """The summary's table of some parameters, by their full names if the short ones repeat."""
        section, paths = whole.iloc[rows], self._names.paths
        return section if section.index.is_unique else section.set_axis([paths[i] for i in rows])

    def _remarks(self) -> list[str]:
        return diagnosis.remarks(self._fitted)

    @property
    def _naming(self) -> Naming:
        return Naming()

    def _doubt(self) -> str | None:
        """Why a fit that converged may still be inaccurate."""
        return None

    def _indices(self, part: str | Sequence[str] | None) -> list[int]:
        return list(range(len(self._names.paths))) if part is None else self._names.indices(part)
