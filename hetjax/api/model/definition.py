"""What lies behind a `Model` and a `Fit`: the model's definition, and the result of fitting it.

Users see neither. Their members need no underscores, so the rest of `api` reads these and not the
public objects.
"""

import copy
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np
import pandas as pd
from jax import Array

from hetjax.api.model import arrays
from hetjax.api.model.options import Options, choose_solver, combine
from hetjax.api.model.values import flat_values, is_plain, start_function
from hetjax.design.build import cluster_codes
from hetjax.design.data.table import as_column
from hetjax.engine.latent.marginal import Marginal
from hetjax.engine.latent.points import Importance, Quadrature
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.constraints import Constraint, Whitened
from hetjax.engine.parameters.space import Space, written_order
from hetjax.engine.runtime.compiled import call, effort_for, is_traced, jit_is_disabled
from hetjax.engine.solvers.estimate import Settings
from hetjax.errors import InputError, listing, suggestion
from hetjax.inference.names import Names
from hetjax.inference.problem import Fitted, Problem, require_expected
from hetjax.models.composed.custom import Custom, Functions
from hetjax.models.composed.integrating import Integrating


class Definition:
    """An objective with the names of its parameters, its data and the options for fitting it. This
    class is for a user's own likelihood, and takes the arguments of `Model`.

    Attributes:
        objective: The objective without `start` and `fixed`, which `template.objective` applies.
        row_labels: For each key of `init`, the index that its entry was given with, if any.
        reml: The names of the parameters that a composed model integrates out.
        rule: How latent values are integrated out, unless by Laplace's method.
        smooths: A formula model's, by name.
    """

    _default_information = "observed"
    _structured = False
    rule: Any = None
    default_part: Any = None
    init: Any = np.nan
    reml: Any = ()
    smooths: Mapping[str, Any] = {}

    def __init__(
        self, loglik: Any, init: Any, constraints: Any, simulate: Any, reml: Any = None
    ) -> None:
        if not callable(loglik) or not (simulate is None or callable(simulate)):
            raise InputError(
                "loglik(params, data) and simulate(key, params, data) must be functions."
            )
        given, init = init, arrays.as_params("init", init)
        frames = pd.Series | pd.DataFrame
        self.row_labels = {k: a.index if isinstance(a, frames) else None for k, a in given.items()}
        keys = [path for path, _ in written_order(init)]
        space = Space.of(init, _leaf_constraints(keys, constraints))
        self.objective: Objective = Custom(space, Functions(loglik, simulate))
        self.names = Names(space, keys)
        self.rule = loglik.rule if isinstance(loglik, Marginal) else None
        leaves = jax.tree.leaves(init)
        self.init = self.names.read("init", {k: leaves[i] for k, i in written_order(init)})
        for path in np.array(self.names.paths)[np.isnan(self.init)]:
            raise InputError(f"init gives {str(path)!r} no value.")
        space.pinned(self.init, space.held, self.names.paths)
        self.data: Any = None
        self.options, self.reml = Options(), reml or ()
        self.marked(space)

    # What differs between kinds of model

    def _pinned(self, values: np.ndarray, held: np.ndarray) -> Objective:
        """The objective, started at `values` and with some of them held."""
        values = np.where(np.isnan(values), self.init, values)
        space = self.objective.space.pinned(values, held, self.names.paths)
        objective: Any = self.objective
        zeros = tuple(np.flatnonzero(space.at_zero).tolist())
        return replace(objective, space=space, marked=self.marked(space), zeros=zeros)

    def marked(self, space: Space) -> tuple[int, ...]:
        """The coordinates that `reml` names, less any that are held."""
        named = np.isin(np.arange(space.size), self.names.indices(self.reml))
        if named.any() and isinstance(self.rule, Quadrature | Importance):
            raise InputError(
                "REML is Laplace's method over the marked parameters and the latent values, so it "
                "is not supported with quadrature or sampling."
            )
        for constraint, part, _ in space.leaves():
            own, paths = named[part], np.array(self.names.paths[part])
            if own.any() and type(constraint) not in (Constraint, Whitened):
                raise InputError(
                    f"reml needs a flat prior, but {listing(paths[own])} is constrained."
                )
            if (
                own.any()
                and isinstance(constraint, Whitened)
                and not (own | space.held[part]).all()
            ):
                raise InputError(f"reml must name all of {listing(paths)}, or none.")
        return tuple(np.flatnonzero(named & ~space.held).tolist())

    @property
    def factors(self) -> dict[str, Any]:
        """Its random effects, as a `GroupingFactor` by name."""
        return {}

    def by_unit(self, by: Any, without: Collection[str] = (), groups: Any = None) -> Integrating:
        """Its likelihood itself, with a term for each independent unit, or for each group of the
        column `by`. Those may be among more `groups`. It is `without` the effects of some factors.
        """
        if not isinstance(objective := self.template.objective, Integrating):
            raise InputError("This model has no independent units, so it has no terms.")
        return replace(objective, marked=())

    def terms(self, data: Any, by: Any, random: Any) -> Problem:
        """The problem whose objective gives `Model.terms`."""
        if by is not None:
            raise InputError("by is for formula models. Any other has the terms that it was given.")
        problem = self.to_simulate(data, random)
        self.by_unit(None)
        return problem

    def with_latent(self, fitted: Fitted) -> Fitted:
        """A fit of this model, with an objective that has its `LatentValues`."""
        return fitted

    def near(self, values: np.ndarray) -> Self:
        """This model, for fitting data that are simulated at some flat values."""
        return self

    def merged(self, data: Any) -> Any:
        """The model's own data, with whatever `data` replaces in them."""
        if data is None:
            return self.data
        data = arrays.as_data(data)
        return data if self.data is None else self.objective.with_response(self.data, data)

    def on(self, data: Any) -> Self:
        """This model with other data of its own."""
        model = self._copy()
        model.data = jax.tree.map(np.array, self.merged(data))
        return model

    def responses(self, responses: Any) -> Any:
        """A stack of data sets for `refit`, checked."""
        stack = jax.tree.map(np.asarray, arrays.as_data(responses))
        counts = {leaf.shape[:1] for leaf in jax.tree.leaves(stack)}
        if len(counts) != 1 or counts & {(), (0,)}:
            raise InputError(
                "Every array to refit needs the same first axis, one entry a replicate."
            )
        one = self.merged(jax.tree.map(lambda leaf: leaf[0], stack))
        if jax.tree.map(np.ndim, one) != jax.tree.map(np.ndim, self.data):
            raise InputError(
                "Each replicate must have the form of the data, "
                f"{jax.tree.map(np.shape, self.data)}; got {jax.tree.map(np.shape, one)}."
            )
        return stack

    def units(self, data: Any) -> int | None:
        """How many independent terms the likelihood has; None if it comes as one number."""
        objective = self.template.objective
        shape = call_shape(objective.terms, objective.space.start, data)
        return shape[0] if shape else None

    def clusters(self, cluster: Any, data: Any) -> np.ndarray | None:
        """Codes for sandwich errors; None if every unit is its own cluster."""
        units = self.units(data)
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

    def is_robust(self, options: Options) -> bool:
        """Whether these options ask for a sandwich that is made after a fit, and not by it."""
        return options.correction is not None

    def independent(self, options: Options) -> np.ndarray:
        """Each unit's cluster for such a sandwich, checked."""
        self.by_unit(None)
        codes = self.clusters(options.cluster, self.data)
        return np.arange(self.units(self.data) or 0) if codes is None else codes

    def working_rows(self, fitted: Fitted, options: Options, whole: bool) -> list[Any]:
        """The parts of such a sandwich. Unless it is `whole`, they need cover only "coef"."""
        from hetjax.inference.robust.working import of_terms

        return [of_terms(fitted, fitted.problem.objective, self.independent(options), True)]

    def implied_params(self) -> dict[str, Any]:
        """Entries that the pure functions' `params` may leave out."""
        return {}

    def observed(self, data: Any) -> Any:
        """`merged` data that can be fitted."""
        return self.merged(data)

    def to_simulate(self, data: Any, random: Any, effects: Any = None) -> Problem:
        """The problem to draw from, on other `data` and with some `random` effects held. `effects`
        gives a fit's predicted ones."""
        if not (isinstance(random, str) and random == "new"):
            raise InputError("random is for the random effects of a formula model.")
        return self.problem(self.merged(data), errors=False)

    def fit(self) -> "Result[Self]":
        """Maximise the objective on its own data."""
        fitted = self.problem(self.data).fit()
        if not fitted.converged and isinstance(fitted.problem.objective, Custom):
            fitted.problem.objective.call_directly(fitted.optimum.x, self.data)
        return Result(self, fitted)

    # Shared machinery

    def _with_held(
        self, implied: np.ndarray, values: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`values` and `held`, with the values that a family holds; NaN marks the others."""
        given = ~np.isnan(implied)
        for index in np.flatnonzero(given & held & (values != implied)):
            raise InputError(
                f"fixed gives {self.names.paths[index]} = {values[index]:g}, but the family has "
                f"{implied[index]:g}."
            )
        return np.where(given, implied, values), held | given

    def _copy(self) -> Self:
        model = copy.copy(self)
        model.__dict__.pop("template", None)
        return model

    def configured(self, options: Options) -> Self:
        return self if options.is_empty else self.with_options(self.options.updated(options))

    def with_options(self, options: Options) -> Self:
        model = self._copy()
        model.options = options
        model.template  # noqa: B018  (reads the options now, so that errors and copies are timely)
        return model

    @functools.cached_property
    def template(self) -> Problem:
        """The problem that the options describe, without data."""
        options, names = self.options, self.names
        start = names.read("start", options.start if is_plain(options.start) else None)
        fixed = names.read("fixed", options.fixed)
        objective = self._pinned(*combine(start, fixed))
        solver = choose_solver(options.solver, objective, self._structured)
        if solver == "fisher":
            require_expected(objective, 'solver="fisher"')
        problem = Problem(objective, {}, Settings(solver, self._default_information), names)
        if not is_plain(options.start):
            known = np.where(problem.space.held, self.held_values(), self.init)
            problem = replace(problem, starts=start_function(problem, options.start, known))
        kind = None if self.is_robust(options) else options.information
        return problem.with_information(kind or self._default_information, None)

    def refuse_robust(self, what: str) -> None:
        """Refuse `what` if its standard errors would not be those that the options name."""
        if self.is_robust(self.options):
            raise InputError(
                f"{what} has no sandwich errors with a correction, random effects or correlated "
                'rows. Use a model with information="observed" or "expected".'
            )

    def held_values(self) -> np.ndarray:
        """The flat values that `fixed` and the family hold; NaN for the others."""
        fixed = self.names.read("fixed", self.options.fixed)
        return np.where(np.isnan(fixed), self.names.read("fixed", self.implied_params()), fixed)

    def problem(self, data: Any, errors: bool = True) -> Problem:
        """The problem on some data. Without `errors` it is spared any clusters for them."""
        problem = replace(self.template, data=data)
        known = self.data if is_traced(data) else data
        if isinstance(problem.objective, Integrating) and (known is not None or data is None):
            problem = replace(problem, objective=problem.objective.with_patterns(known))
        if problem.settings.information != "sandwich" or not errors:
            return problem
        return problem.with_information("sandwich", self.clusters(self.options.cluster, data))

    def rows_of(self, part: str | Sequence[str] | None) -> tuple[list[int], list[str]]:
        """The positions and the labels of the parameters in a table of some `part`."""
        names, part = self.names, self.default_part if part is None else part
        indices = names.shown(part)
        one_entry = any(f"{key}.".startswith(f"{part}.") for key in names.leaves)
        return indices, [(names.short if one_entry else names.paths)[i] for i in indices]

    def values_at(self, params: Any, usual: np.ndarray | None = None) -> Any:
        """`flat_values`, in which what is held is `usual` by default."""
        usual = self.held_values() if usual is None else usual
        return flat_values(self.problem(self.data, errors=False), params, usual)

    def checked(self, params: Any) -> Any:
        """`params` as arrays of the right shapes. They may be given by name, as to `values_at`."""
        space = self.objective.space
        template = space.unflatten(np.zeros(space.size))
        if isinstance(params, Mapping) and not params.keys() <= template.keys():
            return space.unflatten(self.values_at(params))
        implied = {key: value for key, value in self.implied_params().items() if key in template}
        params = {**implied, **arrays.as_params("params", params)}
        if jax.tree.map(np.shape, params) != jax.tree.map(np.shape, template):
            raise InputError(
                f"params must have the shapes {jax.tree.map(np.shape, template)}; got "
                f"{jax.tree.map(np.shape, params)}."
            )
        return params


def evaluate(function: Callable[..., Any], problem: Problem, *args: Any) -> Any:
    """`function(objective, *args, data)`: traced if anything is, and otherwise compiled."""
    objective, data = problem.objective, problem.data
    if is_traced((args, data)):
        return function(objective.for_batch(data, ()), *args, data)
    data = objective.padded(data)
    return call(function, objective, *args, data, effort=effort_for(data, 1))


D = TypeVar("D", bound=Definition, covariant=True)


@dataclass(frozen=True)
class Result(Generic[D]):
    """A definition and its estimates."""

    definition: D
    fitted: Fitted

    def with_errors(
        self, information: str | None, cluster: Any, correction: Any = None, reads: Any = None
    ) -> Fitted:
        """The estimates with the standard errors that these arguments ask for. Only the flat values
        that the caller `reads`, by default all, need have any."""
        model, fitted = self.definition, self.fitted
        given = Options(information=information, cluster=cluster, correction=correction)
        options = model.options.updated(given)
        robust = model.is_robust(options)
        if given.is_empty and (not robust or fitted.robust is not None):
            return fitted
        if robust:
            from hetjax.inference.robust.corrections import robust_fit

            fitted.require_covariance("A standard error")
            if not fitted.converged:
                return fitted
            whole = reads is None or not set(reads) <= {*model.names.leaves.get("coef", ())}
            parts = model.working_rows(fitted.model_based, options, whole)
            return robust_fit(fitted.model_based, parts, options.correction)
        sandwich = options.information == "sandwich"
        codes = model.clusters(options.cluster, model.data) if sandwich else None
        return fitted.with_information(options.information, codes)


def result_of(fit: Any) -> Any:
    """The `Result` behind a fit that a user passed."""
    if not isinstance(result := getattr(fit, "_result", None), Result):
        raise InputError(f"Expected a fit; got {type(fit).__name__}.")
    return result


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
