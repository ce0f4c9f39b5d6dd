"""A fit's tests, intervals and profiles of its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits import derived, resampling, tidy
from hetjax.api.model.arrays import as_array
from hetjax.api.model.definition import Result
from hetjax.engine.runtime.progress import counting_steps
from hetjax.errors import InputError, check_choice, listing
from hetjax.inference.hypotheses import wald
from hetjax.inference.hypotheses.contrasts import read_hypotheses
from hetjax.inference.intervals.derived import Quantity, estimated, quantities
from hetjax.inference.intervals.profile import Profile
from hetjax.inference.intervals.surface import surface
from hetjax.inference.problem import Fitted

_INTERVALS = ("wald", "profile", "bootstrap", "bca")


def _check_interval(method: Any, for_wald: Any, cluster: Any, resample: Any) -> bool:
    """Refuse options that a kind of interval does not take. True if it is a bootstrap's."""
    resampled = check_choice("method", method, _INTERVALS) in ("bootstrap", "bca")
    unused = (*for_wald, None if resampled and resample != "parametric" else cluster)
    if method != "wald" and any(option is not None for option in unused):
        raise InputError(
            'correction, information, df and cluster apply to method="wald" only. A bootstrap '
            "takes cluster unless it is parametric."
        )
    if resample != "parametric" and not resampled:
        raise InputError('resample applies to method="bootstrap" or "bca".')
    return resampled


class ParameterInference:
    """The members of `Fit` that test its parameters, and give them intervals."""

    _result: Result[Any]
    _definition: Any
    _fitted: Fitted

    def table(
        self,
        part: str | Sequence[str] | None = None,
        information: str | None = None,
        df: str | None = None,
        *,
        cluster: Any = None,
        correction: str | None = None,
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
                needs REML; or "asymptotic", a normal reference. A sandwich with a correction has
                "satterthwaite" in any model, and that is the default for "CR2".
            cluster: Labels for clustered sandwich errors.
            correction: The sandwich's, as in `hj.fit`.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.table().loc["days", ["estimate", "se", "df"]].round(2).tolist()
            [10.47, 1.55, 17.0]
        """
        indices, labels = self._definition.rows_of(part)
        fitted = self._result.with_errors(information, cluster, correction, indices)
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
        correction: str | None = None,
    ) -> pd.DataFrame:
        """Linear combinations of parameters, a row each: the columns of `table`, lower and upper.

        Args:
            hypotheses: As in `hj.wald_test`, which tests them jointly.
            value: What each is tested against.
            level: The coverage.
            information: As in `table`, and so are `df`, `cluster` and `correction`.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> day_9 = fit.contrast({"coef.Intercept": 1, "coef.days": 9})
            >>> day_9[["estimate", "lower", "upper"]].iloc[0].round(1).tolist()
            [345.6, 314.7, 376.5]
        """
        contrasts, value, labels = read_hypotheses(self._fitted.problem, hypotheses, value)
        fitted = self._result.with_errors(information, cluster, correction, contrasts.nonzero()[1])
        level = wald.check_level(level)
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
        correction: str | None = None,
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
            information: For "wald", as in `table`, and so are `df`, `cluster` and `correction`.
            replicates: For a bootstrap, as in `bootstrap`, and so are `seed`, `resample` and
                `cluster`.
            progress: Whether a long bootstrap or profile shows its progress.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.confint("sd.subject.days", method="profile").iloc[0].round(1).to_dict()
            {'lower': 3.9, 'upper': 9.2}
        """
        resampled = _check_interval(method, (information, df, correction), cluster, resample)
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
            fitted = self._result.with_errors(
                information, cluster, correction, [q.at for q in free]
            )
            limits = wald.limits(fitted, free, level, df)
        else:
            with counting_steps("Profiling", progress):
                limits = list(map(profiled, free))
        table = pd.DataFrame(limits, [q.path for q in free], ["lower", "upper"], dtype=float)
        return table.reindex([quantity.path for quantity in wanted])

    def tidy(
        self, names: str | Sequence[str] | None = None, *, exponentiate: Any = False, **options: Any
    ) -> pd.DataFrame:
        """Estimates, tests and intervals in one frame, with a row per parameter by path.

        The columns are part, term, estimate, se, df, statistic, p_value, lower and upper.

        Args:
            names: As in `confint`. By default every parameter, and then any sigma, standard
                deviations and correlations.
            exponentiate: True for the location's coefficients, and any others on a log or logit
                link; or the names of some. They become ratios, with the same tests, and the column
                exponentiated marks them.
            options: Those of `confint`, such as `level`, `method`, `df` or `cluster`.

        Example:
            >>> data = hj.datasets.cbpp()
            >>> fit = hj.fit("incidence ~ period", data, family="binomial", trials="size")
            >>> odds = fit.tidy(exponentiate=True).set_index("term")
            >>> odds.loc["period[T.p2]", ["estimate", "lower", "upper"]].round(2).tolist()
            [0.31, 0.18, 0.55]
        """
        return tidy.tidy(self, self._result, names, exponentiate, options)

    def derive(
        self,
        function: Callable[[Any], Any],
        *,
        method: str = "wald",
        level: float = 0.95,
        information: str | None = None,
        cluster: Any = None,
        correction: str | None = None,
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
        resampled = _check_interval(method, (information, correction), cluster, resample)
        fitted = self._result.with_errors(information, None if resampled else cluster, correction)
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
