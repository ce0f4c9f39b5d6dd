"""`Model`: a likelihood with its parameters, ready to fit, and its pure functions."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from hetjax.api.fits.base import Fit
from hetjax.api.fits.estimate import Estimate
from hetjax.api.fits.power import Power, simulated_power
from hetjax.api.model.definition import Definition, Result, evaluate
from hetjax.api.model.options import Options, Start
from hetjax.engine.objective import Objective
from hetjax.engine.runtime.progress import counting_steps
from hetjax.engine.runtime.user_functions import warn_if_estimated
from hetjax.inference.simulation import require_sampler
from hetjax.inference.traced_fit import TracedFit, label_parameters


def _loglik(objective: Objective, params: Any, data: Any) -> Array:
    return replace(objective, space=objective.space.following(params)).loglik(params, data)


def _terms(objective: Any, params: Any, data: Any) -> Array:
    return objective.terms_at(params, data)


@jax.jit
def _simulate(objective: Objective, key: Array, params: Any, data: Any) -> Any:
    return replace(objective, space=objective.space.following(params)).simulate(key, params, data)


class Model:
    """A model defined by its log-likelihood.

    `objective`, `estimate` and `simulate` are pure: `jit`, `vmap` and `grad` work on them, in
    64-bit mode. Called directly they compute in float64 whatever the mode, and return NumPy.

    Args:
        loglik: `loglik(params, data)`, written in JAX. It returns a scalar, or one term per
            independent unit, which gives the model `nobs` and sandwich errors.
        init: Starting values on the natural scale: a dict of numbers and arrays, nested or not.
        constraints: `hj.positive`, `hj.interval(lo, hi)` or `hj.covariance` for any entries of
            `init`, keyed alike or by path.
        simulate: `simulate(key, params, data)` returns new data, or just the entries of a dict
            that change. It gives the model expected information and the bootstrap.
        reml: The names of unconstrained parameters to integrate out under a flat prior, together
            with any latent values, by Laplace's method. For a normal model's coefficients that is
            REML.

    Example:
        >>> import jax.scipy.stats as stats
        >>> model = hj.Model(
        ...     lambda p, y: stats.norm.logpdf(y, p["mu"], p["sigma"]),
        ...     init={"mu": 0.0, "sigma": 1.0},
        ...     constraints={"sigma": hj.positive},
        ... )
        >>> print(model.fit([1.0, 2.0, 6.0]).params["mu"].round(6))
        3.0
    """

    def __init__(
        self,
        loglik: Callable[[Any, Any], Any],
        init: Mapping[str, Any],
        constraints: Mapping[str, Any] | None = None,
        simulate: Callable[[Array, Any, Any], Any] | None = None,
        *,
        reml: str | Sequence[str] | None = None,
    ) -> None:
        self._definition: Definition = Definition(loglik, init, constraints, simulate, reml)

    @property
    def data(self) -> Any:
        """The data used when none are passed: those of the formula, or of the fit that this
        model came from."""
        return jax.tree.map(lambda leaf: leaf, self._definition.data)

    def fit(
        self,
        data: Any = None,
        *,
        start: Start = None,
        fixed: Mapping[str, Any] | None = None,
        solver: Any = None,
        information: str | None = None,
        cluster: Any = None,
        correction: str | None = None,
        progress: bool = True,
    ) -> Fit:
        """Maximise the objective. The options are those of `hj.fit`, and override the model's.

        Example:
            >>> model = hj.from_formula("volume ~ diameter", hj.datasets.trees())
            >>> model.fit(fixed={"coef.diameter": 5}).coef.round(2).to_dict()
            {'Intercept': -36.07, 'diameter': 5.0}
        """
        options = Options(start, fixed, solver, information, cluster, correction)
        model = self._definition.configured(options)
        model = model if data is None else model.on(data)
        if model.is_robust(model.options):
            model.independent(model.options)
        with counting_steps("Fitting", progress):
            fit: Fit = self._fit_of(model.fit())
        return fit

    def objective(self, params: Any, data: Any = None) -> Any:
        """The log-likelihood, or the restricted one, at natural `params`. Higher is better.

        A number that the family holds, such as nu, may be left out; if given, it is used. A
        restricted likelihood has "coef" integrated out, and ignores it: to penalise or link the
        coefficients, use a model with method="ml".

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> print(fit.model.objective(fit.params).round(2), round(fit.loglik, 2))
            -87.68 -87.68
        """
        restricted = self._definition.template.objective.restricted and not self._definition.reml
        if restricted and isinstance(params, Mapping):
            warn_if_estimated(
                params.get("coef"),
                "A REML objective ignores coef, which it has integrated out, so a likelihood built "
                'on it cannot estimate coef. Build on a model with method="ml".',
            )
            params = {**params, "coef": np.zeros(self._definition.names.leaves["coef"].shape)}
        problem = self._definition.problem(self._definition.observed(data), errors=False)
        return evaluate(_loglik, problem, self._definition.checked(params))

    def terms(self, params: Any, data: Any = None, *, by: Any = None, random: Any = "new") -> Any:
        """The log-likelihood's independent terms at `params`. It is pure, and never restricted.

        Args:
            params: As in `objective`, and so is `data`.
            by: For a formula model, a column of groups, in whose sorted order the terms then are.
                By default they are by its outermost groups or series, or else by row.
            random: The random effects are integrated out, unless this holds them as in `simulate`.

        Example:
            >>> fit = hj.fit("distance ~ age + (1 | subject)", hj.datasets.orthodont(), method="ml")
            >>> terms = fit.model.terms(fit.params)
            >>> print(terms.shape, terms.sum().round(2), round(fit.loglik, 2))
            (27,) -221.69 -221.69
        """
        problem = self._definition.terms(data, by, random)
        return evaluate(_terms, problem, self._definition.checked(params))

    def estimate(
        self,
        data: Any = None,
        *,
        start: Start = None,
        fixed: Mapping[str, Any] | None = None,
        solver: Any = None,
        information: str | None = None,
    ) -> Estimate:
        """The pure form of `fit`. It never warns: read `.status` or `.converged`.

        The estimates, standard errors and log-likelihood can be differentiated with respect to
        `data`, to any order. `start` may be traced.

        Example:
            >>> model = hj.from_formula("volume ~ diameter", hj.datasets.trees())
            >>> model.estimate(2 * model.data["y"]).params["coef"].round(1).tolist()
            [-73.9, 10.1]
        """
        model = self._definition.configured(Options(start, fixed, solver, information))
        model.refuse_robust("model.estimate")
        problem = model.problem(self._definition.observed(data))
        if not problem.is_traced():
            with counting_steps("Fitting", False):
                return Estimate._of(Result(model, problem.fit()))
        estimate = Estimate._of(Result(model, TracedFit.of(problem)))
        label_parameters(problem, estimate.params)
        label_parameters(problem, estimate.se)
        return estimate

    def simulate(self, key: Array, params: Any, data: Any = None, *, random: Any = "new") -> Any:
        """One draw from the model at `params`, in a form that `estimate` and `objective` take.

        `params` is like a fit's, or gives every number by name, as in `Fit.simulate`. So does
        `random`, but for "conditional". If `data` is a dict, the result is that dict with the draw
        in it.

        Example:
            >>> import jax
            >>> model = hj.from_formula("~ diameter", hj.datasets.trees())
            >>> model.simulate(jax.random.key(0), {"coef": [0, 5], "sigma": 4}).shape
            (31,)
        """
        problem = self._definition.to_simulate(data, random)
        require_sampler(problem)
        draw = evaluate(_simulate, problem, key, self._definition.checked(params))
        draw = problem.objective.unpadded(draw, problem.data)
        return problem.objective.with_response(data, draw) if isinstance(data, dict) else draw

    def power(
        self,
        hypotheses: Any,
        params: Mapping[str, Any],
        replicates: int = 1000,
        seed: int = 0,
        **options: Any,
    ) -> Power:
        """`Fit.power`, for a model that need have no response yet. `params` must give every number.

        Example:
            >>> model = hj.from_formula("~ arm", {"arm": [0, 1] * 17})
            >>> table = model.power("coef.arm", {"coef": [0, 1], "sigma": 1}, replicates=5000)
            >>> table["power"].round(1).tolist()
            [0.8]
        """
        values = self._definition.values_at(params)
        return simulated_power(self._definition, values, hypotheses, replicates, seed, **options)

    def __repr__(self) -> str:
        return f"<hetjax model of {', '.join(self._definition.names.leaves)}>"

    def _fit_class(self, result: Result[Any]) -> type[Fit]:
        return Fit

    def _fit_of(self, result: Result[Any]) -> Any:
        """Wrap a result in a `Fit`, whose model is this one with the result's definition."""
        model, result = self, replace(result, fitted=result.with_errors(None, None))
        if result.definition is not self._definition:
            model = copy.copy(self)
            model._definition = result.definition
        return self._fit_class(result)(result, model, model._fit_of)


def maximize(
    loglik: Callable[[Any, Any], Any],
    init: Mapping[str, Any],
    data: Any = None,
    *,
    constraints: Mapping[str, Any] | None = None,
    simulate: Callable[[Array, Any, Any], Any] | None = None,
    reml: str | Sequence[str] | None = None,
    start: Start = None,
    fixed: Mapping[str, Any] | None = None,
    solver: Any = "auto",
    information: str | None = None,
    cluster: Any = None,
    correction: str | None = None,
    progress: bool = True,
) -> Fit:
    """Fit your own likelihood: `hj.Model(loglik, init, ...).fit(data, ...)`.

    Each call traces anew. To fit many data sets, make the `Model` once, or use `refit`.

    Example:
        >>> import jax.scipy.stats as stats
        >>> fit = hj.maximize(lambda p, y: stats.norm.logpdf(y, p["mu"]), {"mu": 0.0}, [1, 5])
        >>> print(fit.params["mu"].round(2), fit.se["mu"].round(2))
        3.0 0.71
    """
    options = {"start": start, "fixed": fixed, "solver": solver, "information": information}
    model = Model(loglik, init, constraints, simulate, reml=reml)
    return model.fit(data, cluster=cluster, correction=correction, progress=progress, **options)
