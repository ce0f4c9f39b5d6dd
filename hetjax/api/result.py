"""`Fit` and `Refits`: estimates with their labels, and the inference that any model has."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetjax.api.options import Options
from hetjax.api.summary import Summary
from hetjax.engine.batch import Batch
from hetjax.engine.constraints import Covariance
from hetjax.engine.status import STATUSES, is_converged
from hetjax.errors import InputError, check_choice, warn
from hetjax.inference import diagnosis, resampling, wald
from hetjax.inference.problem import Fitted, Problem
from hetjax.inference.profile import Profile

if TYPE_CHECKING:
    from hetjax.api.model import Model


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
        self.se = problem.space.unflatten(batch.se)
        self.loglik: np.ndarray = batch.loglik
        self.converged: np.ndarray = is_converged(batch.status)
        self.status: np.ndarray = np.array(STATUSES)[batch.status]

    def to_frame(self) -> pd.DataFrame:
        """A row per replicate: each parameter by its path, "se.<path>", and the verdict."""
        columns = [*self._paths, *(f"se.{path}" for path in self._paths)]
        numbers = pd.DataFrame(np.hstack([self._batch.values, self._batch.se]), columns=columns)
        verdict = {"loglik": self.loglik, "converged": self.converged, "status": self.status}
        return pd.concat([numbers, pd.DataFrame(verdict)], axis=1).rename_axis("replicate")

    def __len__(self) -> int:
        return len(self.loglik)

    def __repr__(self) -> str:
        return f"<{len(self):,} refits: {resampling.count_statuses(self._batch.status)}>"


class Fit:
    """A fitted model. Get one from `hj.fit`, `hj.maximize` or `Model.fit`.

    A parameter is named by its path, as in "coef.days", "nu" or "beta[2]"; a bare name will do
    where it is unambiguous.
    """

    def __init__(self, model: "Model", fitted: Fitted) -> None:
        self._model, self._fitted, self._names = model, fitted, fitted.problem.names
        self._trouble = diagnosis.problem_with(fitted, self._name_rows)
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
        return dict(self._fitted.problem.space.unflatten(self._fitted.optimum.se.copy()))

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
        return self._model._units(self._model._data)

    @property
    def aic(self) -> float:
        """-2 loglik + 2 k, where k counts every estimated parameter, under REML too."""
        return -2 * self.loglik + 2 * self._fitted.estimated

    @property
    def bic(self) -> float:
        """-2 loglik + k log(nobs)."""
        return -2 * self.loglik + self._fitted.estimated * math.log(self.nobs or math.nan)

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
        return self.converged and bool((matrices & self._fitted.optimum.stuck).any())

    def table(
        self,
        part: str | Sequence[str] | None = None,
        information: str | None = None,
        *,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Wald tests against zero, with columns estimate, se, df, statistic and p_value.

        An infinite df marks a normal reference. A parameter that cannot be zero has no test.
        Where expected information is simulated, se_error is the Monte Carlo error of se.

        Args:
            part: An entry of `params`, or a list of names as in `confint`. By default "coef" for
                a formula model, and everything otherwise.
            information: "expected", "observed" or "sandwich", if not the fit's own.
            cluster: Labels for clustered sandwich errors.
        """
        part = self._default_part if part is None else part
        indices = self._indices(part)
        one_entry = isinstance(part, str) and part in self._names.leaves
        labels = self._names.short if one_entry else self._names.paths
        fitted = self._with(information, cluster)
        return wald.table(fitted, indices, [labels[i] for i in indices])

    def confint(
        self,
        names: str | Sequence[str] | None = None,
        *,
        method: str = "wald",
        level: float = 0.95,
        information: str | None = None,
        cluster: Any = None,
        replicates: int = 2000,
        seed: int = 0,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Confidence intervals: columns lower and upper, and a row per parameter by path.

        Args:
            names: Parameters, terms or entries of `params`. By default, all that were estimated.
            method: "wald", on the log or logit scale for a constrained parameter; "profile",
                which inverts the likelihood-ratio test; or "bootstrap", parametric percentiles.
            level: The coverage.
            information: For "wald", as in `table`.
            cluster: Likewise.
            replicates: For "bootstrap", how many data sets to simulate and fit.
            seed: Their seed.
            progress: Whether a long bootstrap shows a progress bar.
        """
        check_choice("method", method, ("wald", "profile", "bootstrap"))
        if method != "wald" and (information is not None or cluster is not None):
            raise InputError('information and cluster apply to method="wald" only.')
        level, held = wald.check_level(level), self._fitted.problem.space.held
        at = np.flatnonzero(~held).tolist() if names is None else self._names.indices(names)
        limits: Any
        if method == "wald":
            limits = wald.limits(self._with(information, cluster), at, level)
        elif method == "profile":
            limits = [
                (np.nan, np.nan) if held[i] else Profile(self._fitted, i).limits(level) for i in at
            ]
        else:
            limits = resampling.bootstrap_limits(
                self._fitted, at, level, replicates, seed, progress
            )
        return pd.DataFrame(limits, [self._names.paths[i] for i in at], ["lower", "upper"])

    def profile(self, name: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """The objective maximised over the other parameters, with one held at each of `values`.

        The columns are value, loglik, statistic (twice the drop from the fit's loglik) and status.
        By default the values span the 99.5% interval. Where there is no maximum, loglik is NaN.
        """
        profile = Profile(self._fitted, self._names.index(name))
        return profile.table(
            profile.grid() if values is None else np.ravel(values).astype(float).tolist()
        )

    def simulate(self, replicates: int, seed: int = 0) -> Any:
        """Draws from the fitted model, ready for `refit`.

        For a formula model the shape is (replicates, nobs). Asking for more replicates with the
        same seed leaves the earlier ones as they were.
        """
        return resampling.simulate(self._fitted, replicates, seed)

    def refit(
        self,
        Y: Any,
        *,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        solver: Any = None,
        information: str | None = None,
        progress: bool = True,
    ) -> Refits:
        """Fit every row of `Y` as one batch, each just as it would be fitted alone.

        A replicate that fails gets a status, with no warning, and does not affect the others.

        Args:
            Y: Responses of shape (replicates, nobs), or a dict that replaces arrays of
                `model.data`, each with a leading axis of replicates.
            start: As in `hj.fit`; this and the next three default to the fit's own.
            fixed: Values to hold.
            solver: The solver.
            information: The kind of standard errors.
            progress: Whether a run of more than two seconds shows a progress bar.
        """
        model = self._model._configured(Options(start, fixed, solver, information))
        problem = model._problem(model._data)
        return Refits(problem, resampling.refit(problem, model._responses(Y), progress))

    def summary(self) -> Summary:
        """The fit at a glance, as text, or as HTML in a notebook."""
        fitted = self._fitted
        errors = f"{fitted.problem.settings.information} information"
        if fitted.problem.settings.information == "sandwich":
            codes = fitted.problem.objective.cluster_codes(fitted.problem.data)
            errors = "sandwich" if codes is None else f"sandwich, {codes.max() + 1:,} clusters"
        facts = {"Status": self.status, "Log-likelihood": f"{self.loglik:.4f}"}
        facts["AIC, BIC"] = f"{self.aic:.2f}, {self.bic:.2f}"
        if self.nobs is None:
            facts["AIC"] = facts.pop("AIC, BIC").partition(",")[0]
        facts["Standard errors"] = errors
        title, about, sections = self._description()
        whole = wald.table(fitted, range(len(self._names.paths)), self._names.short)
        tables = {heading: whole.iloc[rows] for heading, rows in sections.items() if len(rows)}
        notes = [self._trouble] if self._trouble else []
        return Summary(title, about | facts, tables, notes + diagnosis.remarks(fitted))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    _default_part: str | None = None

    def _description(self) -> tuple[str, dict[str, str], dict[str, list[int]]]:
        """The summary's title, its opening facts, and the parameters under each heading."""
        about = {} if self.nobs is None else {"Units": f"{self.nobs:,}"}
        return "Maximum likelihood fit", about, {"Parameters": self._indices(None)}

    def _name_rows(self, which: np.ndarray) -> str:
        return str(which)

    def _indices(self, part: str | Sequence[str] | None) -> list[int]:
        return list(range(len(self._names.paths))) if part is None else self._names.indices(part)

    def _with(self, information: str | None, cluster: Any) -> Fitted:
        """The estimates with the standard errors that these arguments ask for."""
        if information is None and cluster is None:
            return self._fitted
        model = self._model
        options = model._options.updated(Options(information=information, cluster=cluster))
        sandwich = options.information == "sandwich"
        codes = model._clusters(options.cluster, model._data) if sandwich else None
        return self._fitted.with_information(options.information, codes)
