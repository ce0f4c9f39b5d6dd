"""`Model`: a likelihood with its parameters, ready to fit, and its pure functions."""

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from hetjax.api.fits.base import Fit
from hetjax.api.model import arrays
from hetjax.api.model.options import Options, choose_solver, combine
from hetjax.design.build import cluster_codes
from hetjax.design.data.table import as_column
from hetjax.engine.latent.marginal import Marginal
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.constraints import Constraint
from hetjax.engine.parameters.space import Space, written_order
from hetjax.engine.runtime.compiled import call, effort_for, is_traced, jit_is_disabled
from hetjax.engine.runtime.progress import counting_steps
from hetjax.engine.runtime.user_functions import warn_if_estimated
from hetjax.engine.solvers.estimate import Settings
from hetjax.engine.status import is_converged
from hetjax.errors import InputError, suggestion
from hetjax.inference.bootstrap import require_sampler
from hetjax.inference.names import Names
from hetjax.inference.problem import Problem, require_expected
from hetjax.models.custom import Custom, Functions


class Estimate(NamedTuple):
    """What `Model.estimate` returns: a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        params: The estimates, on the natural scale.
        se: Their standard errors, keyed alike.
        loglik: The objective at the maximum.
        status: An integer; `hj.STATUSES[status]` is its name.
    """

    params: Any
    se: Any
    loglik: Any
    status: Any

    @property
    def converged(self) -> Any:
        """Whether the search ended at a maximum, on a boundary or not."""
        return is_converged(self.status)


def _loglik(objective: Objective, params: Any, data: Any) -> Array:
    return replace(objective, space=objective.space.following(params)).loglik(params, data)


@jax.jit
def _simulate(objective: Objective, key: Array, params: Any, data: Any) -> Any:
    return objective.simulate(key, params, data)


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

    Example:
        >>> import jax.scipy.stats as stats, hetjax as hj
        >>> model = hj.Model(
        ...     lambda p, y: stats.norm.logpdf(y, p["mu"], p["sigma"]),
        ...     init={"mu": 0.0, "sigma": 1.0},
        ...     constraints={"sigma": hj.positive},
        ... )
        >>> print(model.fit([1.0, 2.0, 6.0]).params["mu"].round(6))
        3.0
    """

    _default_information = "observed"
    _structured = False
    _rule: Any = None

    def __init__(
        self,
        loglik: Callable[[Any, Any], Any],
        init: Mapping[str, Any],
        constraints: Mapping[str, Any] | None = None,
        simulate: Callable[[Array, Any, Any], Any] | None = None,
    ) -> None:
        if not callable(loglik) or not (simulate is None or callable(simulate)):
            raise InputError(
                "loglik(params, data) and simulate(key, params, data) must be functions."
            )
        init = arrays.as_params("init", init)
        keys = [path for path, _ in written_order(init)]
        space = Space.of(init, _leaf_constraints(keys, constraints))
        self._objective: Objective = Custom(space, Functions(loglik, simulate))
        self._names = Names(space, keys)
        self._rule = loglik._rule if isinstance(loglik, Marginal) else None
        leaves = jax.tree.leaves(init)
        self._init = self._names.read("init", {k: leaves[i] for k, i in written_order(init)})
        for path in np.array(self._names.paths)[np.isnan(self._init)]:
            raise InputError(f"init gives {str(path)!r} no value.")
        space.pinned(self._init, space.held, self._names.paths)
        self._data: Any = None
        self._options = Options()

    @property
    def data(self) -> Any:
        """The data used when none are passed: those of the formula, or of the fit that this
        model came from."""
        return jax.tree.map(lambda leaf: leaf, self._data)

    def fit(
        self,
        data: Any = None,
        *,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        solver: Any = None,
        information: str | None = None,
        cluster: Any = None,
        progress: bool = True,
    ) -> Fit:
        """Maximise the objective. The options are those of `hj.fit`, and override the model's."""
        model = self._configured(Options(start, fixed, solver, information, cluster))
        with counting_steps("Fitting", progress):
            return (model if data is None else model._on(data))._fit()

    def objective(self, params: Any, data: Any = None) -> Any:
        """The log-likelihood, or the restricted one, at natural `params`. Higher is better.

        A number that the family holds, such as nu, may be left out; if given, it is used. A
        restricted likelihood has "coef" integrated out, and ignores it: to penalise or link the
        coefficients, use a model with method="ml".
        """
        if self._template.objective.restricted and isinstance(params, Mapping):
            warn_if_estimated(
                params.get("coef"),
                "A REML objective ignores coef, which it has integrated out, so a likelihood built "
                'on it cannot estimate coef. Build on a model with method="ml".',
            )
            params = {**params, "coef": np.zeros(self._names.leaves["coef"].shape)}
        return self._evaluate(_loglik, (self._checked(params),), self._merged(data))

    def estimate(
        self,
        data: Any = None,
        *,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        solver: Any = None,
        information: str | None = None,
    ) -> Estimate:
        """The pure form of `fit`. It never warns: read `.status` or `.converged`.

        The estimates, standard errors and log-likelihood can be differentiated with respect to
        `data`, to any order.
        """
        model = self._configured(Options(start, fixed, solver, information))
        problem = model._problem(self._merged(data))
        if is_traced(problem.data):
            from hetjax.inference import pure_estimate

            return Estimate(*pure_estimate.estimate(problem))
        with counting_steps("Fitting", False):
            end, unflatten = problem.fit().optimum, problem.space.unflatten
        return Estimate(unflatten(end.values), unflatten(end.se, np.nan), end.loglik, end.status)

    def simulate(self, key: Array, params: Any, data: Any = None) -> Any:
        """One draw from the model at `params`, in a form that `estimate` and `objective` take.

        If `data` is a dict, the result is that dict with the draw in it.
        """
        merged = self._merged(data)
        require_sampler(self._template)
        draw = self._evaluate(_simulate, (key, self._checked(params)), merged)
        draw = self._objective.unpadded(draw, merged)
        return self._objective.with_response(data, draw) if isinstance(data, dict) else draw

    def __repr__(self) -> str:
        return f"<hetjax model of {', '.join(self._names.leaves)}>"

    # What differs between kinds of model

    def _pinned(self, values: np.ndarray, held: np.ndarray) -> Objective:
        """The objective, started at `values` and with some of them held."""
        values = np.where(np.isnan(values), self._init, values)
        space = self._objective.space.pinned(values, held, self._names.paths)
        return self._objective.with_space(space)

    def _merged(self, data: Any) -> Any:
        """The data for a pure call."""
        if data is None:
            return self._data
        data = arrays.as_data(data)
        return data if self._data is None else self._objective.with_response(self._data, data)

    def _on(self, data: Any) -> Self:
        """This model with other data of its own."""
        model = self._copy()
        model._data = jax.tree.map(np.array, self._merged(data))
        return model

    def _responses(self, responses: Any) -> Any:
        """A stack of data sets for `refit`, checked."""
        stack = jax.tree.map(np.asarray, arrays.as_data(responses))
        counts = {leaf.shape[:1] for leaf in jax.tree.leaves(stack)}
        if len(counts) != 1 or counts & {(), (0,)}:
            raise InputError(
                "Every array to refit needs the same first axis, one entry a replicate."
            )
        one = self._merged(jax.tree.map(lambda leaf: leaf[0], stack))
        if jax.tree.map(np.ndim, one) != jax.tree.map(np.ndim, self._data):
            raise InputError(
                "Each replicate must have the form of the data, "
                f"{jax.tree.map(np.shape, self._data)}; got {jax.tree.map(np.shape, one)}."
            )
        return stack

    def _units(self, data: Any) -> int | None:
        """How many independent terms the likelihood has; None if it comes as one number."""
        objective = self._template.objective
        shape = call_shape(objective.terms, objective.space.start, data)
        return shape[0] if shape else None

    def _clusters(self, cluster: Any, data: Any) -> np.ndarray | None:
        """Codes for sandwich errors; None if every unit is its own cluster."""
        units = self._units(data)
        if units is None:
            raise InputError("Sandwich errors need loglik to return one term per independent unit.")
        if cluster is None:
            return None
        if isinstance(cluster, str):
            keys = list(data) if isinstance(data, dict) else []
            if cluster not in keys:
                raise InputError(f"The data have no entry {cluster!r}. {suggestion(cluster, keys)}")
            cluster = data[cluster]
        labels = as_column(cluster, "cluster")
        if len(labels) != units:
            raise InputError(f"cluster has {len(labels):,} labels, but loglik has {units:,} terms.")
        return cluster_codes("cluster", labels)

    def _implied_params(self) -> dict[str, Any]:
        """Entries that the pure functions' `params` may leave out."""
        return {}

    def _fit(self) -> Fit:
        fitted = self._problem(self._data).fit()
        if not fitted.converged:
            objective: Any = fitted.problem.objective
            objective.call_directly(fitted.optimum.x, self._data)
        return Fit(self, fitted)

    # Shared machinery

    def _with_held(
        self, implied: np.ndarray, values: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`values` and `held`, with the values that a family holds; NaN marks the others."""
        given = ~np.isnan(implied)
        for index in np.flatnonzero(given & held & (values != implied)):
            raise InputError(
                f"fixed gives {self._names.paths[index]} = {values[index]:g}, but the family has "
                f"{implied[index]:g}."
            )
        return np.where(given, implied, values), held | given

    def _copy(self) -> Self:
        model = copy.copy(self)
        model.__dict__.pop("_template", None)
        return model

    def _configured(self, options: Options) -> Self:
        if options.is_empty:
            return self
        model = self._copy()
        model._options = self._options.updated(options)
        model._template  # noqa: B018  (reads the options now, so that errors and copies are timely)
        return model

    @functools.cached_property
    def _template(self) -> Problem:
        """The problem that the options describe, without data."""
        options, names = self._options, self._names
        start, fixed = names.read("start", options.start), names.read("fixed", options.fixed)
        objective = self._pinned(*combine(start, fixed))
        solver = choose_solver(options.solver, objective, self._structured)
        if solver == "fisher":
            require_expected(objective, 'solver="fisher"')
        problem = Problem(objective, {}, Settings(solver, self._default_information), names)
        return problem.with_information(options.information or self._default_information, None)

    def _problem(self, data: Any) -> Problem:
        template = self._template
        problem = Problem(template.objective, data, template.settings, template.names)
        if template.settings.information != "sandwich":
            return problem
        return problem.with_information("sandwich", self._clusters(self._options.cluster, data))

    def _checked(self, params: Any) -> Any:
        """`params` as arrays of the right shapes."""
        space = self._objective.space
        template = space.unflatten(np.zeros(space.size))
        params = {**self._implied_params(), **arrays.as_params("params", params)}
        if jax.tree.map(np.shape, params) != jax.tree.map(np.shape, template):
            raise InputError(
                f"params must have the shapes {jax.tree.map(np.shape, template)}; got "
                f"{jax.tree.map(np.shape, params)}."
            )
        return params

    def _evaluate(self, function: Callable[..., Any], args: tuple[Any, ...], data: Any) -> Any:
        objective = self._template.objective
        if is_traced((args, data)):
            return function(objective.for_batch(data, ()), *args, data)
        data = objective.padded(data)
        return call(function, objective, *args, data, effort=effort_for(data, 1))


def call_shape(function: Callable[..., Array], *args: Any) -> tuple[int, ...]:
    """The shape of a function's result in 64-bit mode, without computing it."""
    with jax.enable_x64(True):
        if jit_is_disabled():  # the function may now need numbers
            return tuple(function(*jax.tree.map(jax.numpy.asarray, args)).shape)
        return tuple(jax.eval_shape(lambda *args: function(*args), *args).shape)


def _leaf_constraints(keys: list[str], constraints: Mapping[str, Any] | None) -> list[Constraint]:
    """A constraint for each leaf. One given for a branch applies to all of its leaves."""
    chosen = dict.fromkeys(keys, Constraint())
    pending = list((constraints or {}).items())
    for name, constraint in pending:
        if isinstance(constraint, Mapping):
            pending += [(f"{name}.{key}", inner) for key, inner in constraint.items()]
            continue
        below = [key for key in keys if key == name or key.startswith(f"{name}.")]
        if not below:
            raise InputError(
                f"constraints names {name!r}, which is not in init. {suggestion(name, keys)}"
            )
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"The constraint on {name!r} must be hj.positive, hj.interval(lo, hi) or "
                f"hj.covariance; got {constraint!r}."
            )
        chosen |= dict.fromkeys(below, constraint)
    return list(chosen.values())


def maximize(
    loglik: Callable[[Any, Any], Any],
    init: Mapping[str, Any],
    data: Any = None,
    *,
    constraints: Mapping[str, Any] | None = None,
    simulate: Callable[[Array, Any, Any], Any] | None = None,
    start: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    solver: Any = "auto",
    information: str | None = None,
    cluster: Any = None,
    progress: bool = True,
) -> Fit:
    """Fit your own likelihood: `hj.Model(loglik, init, constraints, simulate).fit(data, ...)`.

    Each call traces anew. To fit many data sets, make the `Model` once, or use `refit`.
    """
    options = {"start": start, "fixed": fixed, "solver": solver, "information": information}
    model = Model(loglik, init, constraints, simulate)
    return model.fit(data, cluster=cluster, progress=progress, **options)
