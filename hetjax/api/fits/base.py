"""`Fit`: estimates with their labels, and the inference that any model has."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetjax.api.fits import derived, resampling
from hetjax.api.fits.latent import LatentInference
from hetjax.api.fits.power import Power, simulated_power
from hetjax.api.fits.refits import Refits
from hetjax.api.fits.simulated_checks import SimulatedChecks
from hetjax.api.fits.summary import Description, Displayed, Summary, outcome
from hetjax.api.model.arrays import as_array
from hetjax.api.model.definition import Result
from hetjax.api.model.options import Options, Start
from hetjax.api.plots.results import profile_plot
from hetjax.engine.latent.points import Importance
from hetjax.engine.parameters.positive_definite import Covariance
from hetjax.engine.runtime import fit_recorder
from hetjax.engine.runtime.compiled import size_of
from hetjax.engine.runtime.memory import require_memory
from hetjax.engine.runtime.progress import counting_steps
from hetjax.engine.status import STATUSES
from hetjax.errors import InputError, check_choice, check_whole, listing, warn
from hetjax.inference.batch_fits import BatchFits
from hetjax.inference.convergence import diagnosis, laplace_check
from hetjax.inference.convergence.naming import Naming
from hetjax.inference.hypotheses import wald
from hetjax.inference.hypotheses.contrasts import read_hypotheses
from hetjax.inference.intervals.derived import Quantity, estimated, quantities
from hetjax.inference.intervals.profile import Profile
from hetjax.inference.intervals.surface import surface
from hetjax.inference.simulation import sampler

if TYPE_CHECKING:
    from hetjax.api.model.base import Model
    from hetjax.api.posterior.base import Posterior


_INTERVALS = ("wald", "profile", "bootstrap", "bca")


def _check_interval(method: Any, information: Any, df: Any, cluster: Any, resample: Any) -> bool:
    """Refuse options that a kind of interval does not take. True if it is a bootstrap's."""
    resampled = check_choice("method", method, _INTERVALS) in ("bootstrap", "bca")
    unused = (information, df, None if resampled and resample != "parametric" else cluster)
    if method != "wald" and any(option is not None for option in unused):
        raise InputError(
            'information, df and cluster apply to method="wald" only. A bootstrap takes '
            "cluster unless it is parametric."
        )
    if resample != "parametric" and not resampled:
        raise InputError('resample applies to method="bootstrap" or "bca".')
    return resampled


class Fit(Displayed, LatentInference, SimulatedChecks):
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
        matrices |= np.char.find(self._names.paths, "varcomp.") >= 0
        return self.converged and bool((matrices & self._fitted.optimum.stuck).any())

    def table(
        self,
        part: str | Sequence[str] | None = None,
        information: str | None = None,
        df: str | None = None,
        *,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Wald tests against zero, with columns estimate, se, df, statistic and p_value.

        An infinite df marks a normal reference. A parameter that cannot be zero has no test.
        Where expected information is simulated, se_error is the Monte Carlo error of se.

        Args:
            part: Parameters, terms or entries of `params`. By default "coef" for a formula model,
                and everything otherwise.
            information: As in `hj.fit`, if not the fit's own.
            df: For the coefficients of a Gaussian model: "satterthwaite", the default with random
                effects, AR(1) or a REML scale model; "kenward_roger", which adjusts se too and
                needs REML; or "asymptotic", a normal reference.
            cluster: Labels for clustered sandwich errors.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.table().loc["days", ["estimate", "se", "df"]].round(2).tolist()
            [10.47, 1.55, 17.0]
        """
        indices, labels = self._definition.rows_of(part)
        fitted = self._result.with_errors(information, cluster)
        return pd.DataFrame(wald.table(fitted, indices, df), labels)

    def contrast(
        self,
        hypotheses: Any,
        value: Any = 0.0,
        *,
        level: float = 0.95,
        information: str | None = None,
        df: str | None = None,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Linear combinations of parameters, a row each: the columns of `table`, lower and upper.

        Args:
            hypotheses: As in `hj.wald_test`, which tests them jointly.
            value: What each is tested against.
            level: The coverage.
            information: As in `table`, and so are `df` and `cluster`.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> day_9 = fit.contrast({"coef.Intercept": 1, "coef.days": 9})
            >>> day_9[["estimate", "lower", "upper"]].iloc[0].round(1).tolist()
            [345.6, 314.7, 376.5]
        """
        contrasts, value, labels = read_hypotheses(self._fitted.problem, hypotheses, value)
        fitted, level = self._result.with_errors(information, cluster), wald.check_level(level)
        wald.require_errors(fitted, contrasts)
        return pd.DataFrame(wald.contrast_table(fitted, contrasts, value, level, df), labels)

    def confint(
        self,
        names: str | Sequence[str] | None = None,
        *,
        method: str = "wald",
        level: float = 0.95,
        information: str | None = None,
        df: str | None = None,
        cluster: Any = None,
        replicates: int = 2000,
        seed: int = 0,
        resample: str = "parametric",
        progress: bool = True,
    ) -> pd.DataFrame:
        """Confidence intervals: columns lower and upper, and a row per parameter by path.

        Args:
            names: Parameters, terms or entries of `params`. By default, all that were estimated.
                Also "sigma", if it is constant, and for random effects "sd" and "cor", whole or
                as in "sd.subject.days" and "cor.subject.Intercept,days".
            method: "wald", on the log or logit scale for a constrained parameter; "profile",
                which inverts the likelihood-ratio test; "bootstrap", by percentiles; or "bca", the
                bias-corrected and accelerated bootstrap.
            level: The coverage.
            information: For "wald", as in `table`, and so are `df` and `cluster`.
            replicates: For a bootstrap, as in `bootstrap`, and so are `seed`, `resample` and
                `cluster`.
            progress: Whether a long bootstrap or profile shows its progress.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.confint("sd.subject.days", method="profile").iloc[0].round(1).to_dict()
            {'lower': 3.9, 'upper': 9.2}
        """
        resampled = _check_interval(method, information, df, cluster, resample)
        fitted, level, problem = self._fitted, wald.check_level(level), self._fitted.problem
        names = self._definition.default_part if names is None and resample == "wild" else names
        wanted = estimated(problem) if names is None else quantities(problem, names)
        free = [quantity for quantity in wanted if not problem.space.held[quantity.at]]

        def profiled(quantity: Quantity) -> Any:
            if np.isnan(quantity.of(fitted.optimum.values)):
                return -1.0, 1.0  # with a variance of zero, any correlation fits as well
            return sorted(quantity.forward(np.array(Profile(fitted, quantity).limits(level))))

        limits: Any
        if resampled:
            how = replicates, seed, resample, cluster, progress
            limits = resampling.limits(self._result, free, level, method == "bca", how)
        elif method == "wald" and free:
            limits = wald.limits(self._result.with_errors(information, cluster), free, level, df)
        else:
            with counting_steps("Profiling", progress):
                limits = list(map(profiled, free))
        table = pd.DataFrame(limits, [q.path for q in free], ["lower", "upper"], dtype=float)
        return table.reindex([quantity.path for quantity in wanted])

    def derive(
        self,
        function: Callable[[Any], Any],
        *,
        method: str = "wald",
        level: float = 0.95,
        information: str | None = None,
        cluster: Any = None,
        replicates: int = 2000,
        seed: int = 0,
        resample: str = "parametric",
        progress: bool = True,
    ) -> pd.DataFrame:
        """Any functions of the parameters, a row each, with columns estimate, se, lower and upper.

        Args:
            function: `function(params)`, written in JAX. It returns a dict of numbers or arrays.
            method: "wald" is the estimate plus and minus a normal quantile times se, which is by
                the delta method. "profile", "bootstrap" and "bca" are as in `confint`, and so are
                the other arguments. Those keep to the function's range, and allow for skewness.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> fit.derive(lambda p: {"at 40": (40 - p["coef"][0]) / p["coef"][1]}).round(2)
                   estimate    se  lower  upper
            at 40     15.19  0.18  14.84  15.54
        """
        resampled = _check_interval(method, information, None, cluster, resample)
        fitted = self._result.with_errors(information, None if resampled else cluster)
        how, level = (replicates, seed, resample, cluster, progress), wald.check_level(level)
        return derived.derive(self._result, fitted, function, method, level, how)

    def profile(self, name: str | Sequence[str], values: Any = None) -> pd.DataFrame:
        """The objective maximised over the other parameters, with one held at each of `values`.

        The columns are value, loglik, statistic (twice the drop from the fit's loglik) and status.
        By default the values span the 99.5% interval. Where there is no maximum, loglik is NaN.

        For a surface, give a list of two names, and any `values` as a pair of lists. There is then
        a row for each combination, with a column for each parameter in place of value.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees(), scale="~ diameter")
            >>> fit.profile("scale_coef.diameter", [0.0, 0.1])["statistic"].round(1).tolist()
            [9.8, 2.7]
        """
        quantity, *others = quantities(self._fitted.problem, name)
        if len(others) == 1 and not isinstance(name, str):
            axes = (None, None) if values is None else values
            if not isinstance(axes, list | tuple) or len(axes) != 2:
                raise InputError("For two parameters, values must be a pair of lists.")
            axes = [a if a is None else np.ravel(as_array("values", a)) for a in axes]
            with counting_steps("Profiling"):
                return surface(self._fitted, [quantity, *others], axes)
        if not (others or isinstance(name, str)) and len(name) > 1:
            raise InputError(f"A surface needs two different parameters; got {listing(name)}.")
        if others:
            choices = listing(each.path for each in (quantity, *others))
            raise InputError(
                f"{name!r} holds several numbers; name one of {choices}, or a list of two."
            )
        profile = Profile(self._fitted, quantity)
        given = None if values is None else np.ravel(as_array("values", values))
        with counting_steps("Profiling"):
            points = profile.grid() if given is None else quantity.inverse(given).tolist()
            table = profile.table(points)
        natural = quantity.forward(table.value.to_numpy()) if given is None else given
        return table.assign(value=natural)

    def simulate(
        self,
        replicates: int,
        seed: int = 0,
        *,
        params: Mapping[str, Any] | None = None,
        random: Any = "new",
        data: Any = None,
    ) -> Any:
        """Draws from the fitted model, ready for `refit`.

        For a formula model the shape is (replicates, rows). Asking for more replicates with the
        same seed leaves the earlier ones as they were.

        Args:
            replicates: How many.
            seed: Their seed.
            params: Values to use in place of the estimates, under names as in `confint`: for
                instance {"coef.days": 0, "sigma": 30, "sd.subject.days": 5}.
            random: The random effects are "new" in each draw, or are held: "conditional" at their
                predictions, or at "zero". A dict gives any factors one of these words, or values
                shaped like `ranef`.
            data: A new design: a frame, which is coded as the fit's was and may have other groups;
                or a dict that replaces arrays of `model.data`.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> fit.simulate(200, params={"coef.diameter": 0}).shape
            (200, 31)
        """
        count, values = check_whole("replicates", replicates, 1), self._values(params, "Simulation")
        problem = self._definition.to_simulate(data, random, getattr(self, "ranef", dict))
        draw = sampler(problem, values, seed)
        size = 16.0 * count * size_of(draw(np.arange(1))) if count > 1000 else 0
        require_memory(size, f"Keeping {count:,} simulated data sets", "Ask for fewer at a time.")
        return draw(np.arange(count))

    def _values(self, params: Any, what: str) -> np.ndarray:
        """The flat estimates, but for any that `params` gives."""
        self._fitted.require_maximum(what)
        values = self._fitted.optimum.values
        return values if params is None else self._definition.values_at(params, values)

    def power(
        self,
        hypotheses: Any,
        replicates: int = 1000,
        seed: int = 0,
        *,
        params: Mapping[str, Any] | None = None,
        value: Any = 0.0,
        alpha: float = 0.05,
        test: str = "wald",
        df: str | None = None,
        along: str | None = None,
        within: str | None = None,
        values: Any = None,
        target: float = 0.8,
        progress: bool = True,
    ) -> Power:
        """The chance that a test rejects, by simulating from the model and refitting it.

        Args:
            hypotheses: As in `hj.wald_test`, and so are `value` and `df`.
            replicates: How many data sets, for each point of a curve.
            seed: Their seed.
            params: The true values, as in `simulate`. Give the smallest effect that matters: power
                at the estimated effect only restates the p-value.
            alpha: The level of the test.
            test: "wald", or "lrt" for the test of `hj.compare`, which suits variances too.
            along: For a curve, what varies: the number of levels of a grouping column, the number
                of "rows", or a parameter. Levels or rows are copied in turn, with arms in balance.
            within: A grouping column, to count those levels or rows in each of its levels.
            values: The curve's points. By default sizes are chosen around what `target` needs.
            target: The power that the result's `needed()` and `plot()` look for.
            progress: Whether a run of more than two seconds shows a progress bar.

        Returns:
            A row for each point, with power and its Monte Carlo standard error mc_se. A replicate
            whose fit fails counts as not rejecting.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.power("coef.days", params={"coef.days": 4.6})["power"].round(1).tolist()
            [0.8]
        """
        curve: Any = {"along": along, "within": within, "values": values, "target": target}
        how: Any = {"value": value, "alpha": alpha, "test": test, "df": df, "progress": progress}
        truth = self._values(params, "Power")
        return simulated_power(
            self._definition, truth, hypotheses, replicates, seed, **how, **curve
        )

    def bootstrap(
        self,
        replicates: int = 2000,
        seed: int = 0,
        *,
        resample: str = "parametric",
        cluster: Any = None,
        progress: bool = True,
    ) -> Refits:
        """Fit the data sets of a bootstrap, as one batch. `confint` makes intervals of them.

        Args:
            replicates: How many.
            seed: Their seed.
            resample: "parametric" simulates from the fit. "case" draws independent units with
                replacement, and "cluster" is the same for units of several rows. "wild" keeps the
                design, and gives each unit's residuals a random sign.
            cluster: Labels for those units. By default the fit's own `cluster`, or else its
                outermost groups, or else the rows.
            progress: Whether a run of more than two seconds shows a progress bar.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> print(fit.bootstrap(resample="case").params["coef"][:, 1].std().round(1))
            0.3
        """
        return Refits(resampling.draws(self._result, replicates, seed, resample, cluster, progress))

    def refit(
        self,
        Y: Any,
        *,
        start: Start = None,
        fixed: Mapping[str, Any] | None = None,
        solver: Any = None,
        information: str | None = None,
        progress: bool = True,
    ) -> Refits:
        """Fit every row of `Y` as one batch, each just as it would be fitted alone.

        A replicate that fails gets a status, with no warning, and does not affect the others.

        Args:
            Y: Responses of shape (replicates, nobs), or a dict that replaces arrays of
                `model.data`, each with a leading axis of replicates. Every position keeps its
                groups and its time. A "mask" in the dict is false for the rows that a
                replicate leaves out, whose other entries may then be NaN.
            start: As in `hj.fit`, and so are `fixed`, `solver` and `information`. All four default
                to the fit's own.
            progress: Whether a run of more than two seconds shows a progress bar.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> fit.refit(fit.simulate(200))
            <200 refits: 200 converged>
        """
        model = self._definition.configured(Options(start, fixed, solver, information))
        batch = BatchFits.of_stack(model.problem(model.data), model.responses(Y), progress)
        return Refits(Result(model, batch))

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
        """Write a formula or volatility fit for `hj.load`, as plain data.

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
        tables = {heading: self._section(whole, rows) for heading, rows in sections.items() if rows}
        about |= outcome(self, self._sampling)
        notes = [self._trouble] if self._trouble else []
        return Summary(title, about, tables, notes + diagnosis.remarks(self._fitted))

    _report = summary

    def _description(self) -> Description:
        about = {} if self.nobs is None else {"Units": f"{self.nobs:,}"}
        return "Maximum likelihood fit", about, {"Parameters": self._indices(None)}

    def _section(self, whole: pd.DataFrame, rows: list[int]) -> pd.DataFrame:
        """The summary's table of some parameters."""
        return whole.iloc[rows]

    @property
    def _naming(self) -> Naming:
        return Naming()

    def _doubt(self) -> str | None:
        """Why a fit that converged may still be inaccurate."""
        return None

    def _indices(self, part: str | Sequence[str] | None) -> list[int]:
        return list(range(len(self._names.paths))) if part is None else self._names.indices(part)
