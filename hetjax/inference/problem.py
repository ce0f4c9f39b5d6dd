"""`Problem`, an objective with its data and settings, and `Fitted`, one with its optimum."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import numpy as np

from hetjax.engine.capabilities import Sandwich
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.penalties import has_smooths
from hetjax.engine.parameters.space import Space
from hetjax.engine.runtime.compiled import call, effort_for, is_traced
from hetjax.engine.solvers.estimate import Optimum, Settings, best_of
from hetjax.engine.solvers.generic import Generic
from hetjax.engine.solvers.standard_errors import KINDS, monte_carlo_error
from hetjax.engine.status import STATUSES, is_converged
from hetjax.errors import InputError, check_choice, listing
from hetjax.inference.names import Names


@dataclass(frozen=True)
class Problem:
    """Everything that determines a fit. `data` is not padded.

    Attributes:
        starts: Where the starts are traced, several, or a function of the data: that function. It
            gives a row of flat natural values for each, NaN where the model is to choose.
    """

    objective: Objective
    data: Any
    settings: Settings
    names: Names
    starts: Callable[[Any], Any] | None = None

    @property
    def space(self) -> Space:
        return self.objective.space

    @property
    def clusters(self) -> np.ndarray | None:
        """Each unit's cluster for sandwich errors; None if each is its own."""
        return (
            self.objective.cluster_codes(self.data)
            if isinstance(self.objective, Sandwich)
            else None
        )

    def run(self, function: Callable[..., Any], x: Any, *args: Any, **static: Any) -> Any:
        """`function(objective, x, data, *args)`, compiled for this very model."""
        data = self.objective.padded(self.data)
        effort = effort_for(data, self.space.size, self.objective.footprint)
        return call(function, self.objective, x, data, *args, effort=effort, **static)

    def is_traced(self) -> bool:
        """Whether the data or the starts are."""
        if is_traced(self.data) or self.starts is None:
            return is_traced(self.data)
        with jax.enable_x64(True):
            starts = self.starts(self.data)
        return is_traced(starts)

    def generic(self) -> Generic:
        """The form that shares compiled code with all problems of its kind."""
        return Generic.of(self.objective, self.data)

    def solver(self) -> Callable[[Space], Optimum]:
        """A function that fits with any starting and held values, without compiling again."""
        padded = None

        def solve(space: Space) -> Optimum:
            nonlocal padded
            generic = Generic.of(self.objective.with_space(space), self.data, padded)
            padded = generic.data
            return generic.estimate(self.settings)

        return solve

    def fit(self) -> "Fitted":
        if self.starts is None:
            return Fitted(self, self.generic().estimate(self.settings))
        with jax.enable_x64(True):
            space, solve, starts = self.space, self.solver(), np.array(self.starts(self.data))
        ends = [solve(space.pinned(row, space.held.copy(), self.names.paths)) for row in starts]
        loglik, status = (np.array([getattr(end, k) for end in ends]) for k in ("loglik", "status"))
        return Fitted(self, ends[best_of(loglik, status)])

    def with_information(self, kind: Any, clusters: np.ndarray | None) -> "Problem":
        known = self.objective.informations
        if has_smooths(self.space):
            known = (*(each for each in known if each != "sandwich"), "unconditional")
        if check_choice("information", kind, KINDS) not in known:
            raise InputError(
                f"information={kind!r} is not supported for this model; it has {listing(known)}."
            )
        if kind == "expected":
            require_expected(self.objective, 'information="expected"')
        objective, data = self.objective, self.data
        if isinstance(objective, Sandwich):
            objective, data = objective.clustered(data, clusters)
        settings = replace(self.settings, information=kind)
        return replace(self, objective=objective, data=data, settings=settings)


def refuse_floor(data: Any, what: str) -> None:
    """Refuse what rests on the algebra of mixed models, which has no floor on sigma."""
    if "sigma_min" in data:
        raise InputError(f"{what} is not supported with sigma_min.")


def refuse_probes(fitted: "Fitted", what: str) -> None:
    """Refuse what needs a log-determinant without Monte Carlo error."""
    if fitted.problem.objective.stochastic:
        raise InputError(f"{what} is not supported on the matrix-free route.")


def require_expected(objective: Objective, asked: str) -> None:
    """Refuse a request for expected information that the model cannot meet."""
    if "expected" not in objective.informations:
        raise InputError(f"{asked} is not supported for this model, which has only observed.")
    if objective.expected_route is None:
        raise InputError(
            f"{asked} needs expected information, which needs a sampler: give hj.Model a "
            "`simulate` function, or hj.Family a `sample` or `nodes` function."
        )


@dataclass(frozen=True)
class Fitted:
    """A problem and its optimum, in NumPy arrays. `memo` keeps costly results that follow.
    `robust` is set if its errors are a sandwich made after the fit, which the problem's settings
    do not describe."""

    problem: Problem
    optimum: Optimum
    memo: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)
    robust: Any = field(default=None, kw_only=True, repr=False)

    is_single: ClassVar[bool] = True
    """False for the subclasses `TracedFit` and `BatchFits`."""

    @property
    def data(self) -> Any:
        """The data; in a batch, with a first axis of replicates on those that vary."""
        return self.problem.data

    @property
    def model_based(self) -> "Fitted":
        """This fit without any `robust` errors."""
        return self if self.robust is None else self.robust.model_based

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"memo": {}}

    def each(
        self, function: Callable[..., Any], problem: Problem, *arrays: Any, **static: Any
    ) -> Any:
        """`function(objective, data, *arrays, **static)`, compiled, for this fit or each in a
        batch. The `problem` may be another model of the same rows, and the `arrays` are each fit's
        own."""
        objective = problem.objective.for_batch(problem.data, ())
        data = objective.padded(problem.data, batched=True)
        return call(function, objective, data, *arrays, effort=objective.effort(data), **static)

    def sample_of_data(self) -> Any:
        """The data; in a batch, those of its last replicate."""
        return self.problem.data

    def for_each(self, array: Any) -> np.ndarray:
        """An array that all fits share, as `each` takes it."""
        return np.broadcast_to(array, np.shape(self.optimum.status) + np.shape(array))

    def once(self, key: Any, compute: Callable[[], Any]) -> Any:
        """The result of `compute`, which is kept under `key`."""
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]

    @property
    def converged(self) -> bool:
        return bool(is_converged(self.optimum.status))

    @property
    def free(self) -> np.ndarray:
        """The parameters that were estimated and did not end on a boundary."""
        return ~(self.problem.space.held | self.optimum.stuck)

    @property
    def estimated(self) -> int:
        return int((~self.problem.space.held).sum())

    @property
    def params(self) -> Any:
        return self.problem.space.unflatten(self.optimum.values.copy())

    def effect_covariance(self, name: str) -> np.ndarray:
        """The covariance of a factor's random effects, in the solver's basis."""
        model: Any = self.problem.objective
        g, part = model.varcomps[model.factors.index(name)]
        return np.asarray(g.estimated(self.optimum.x[part], self.optimum.values[part]))

    def effect_rank(self, name: str) -> int:
        """The rank of that matrix. No choice of units changes it."""
        matrix = self.effect_covariance(name)
        return int(np.linalg.matrix_rank(matrix, 1e-12 * np.trace(matrix), hermitian=True))

    def effect_matrices(self, params: Any) -> dict[str, np.ndarray]:
        """Each factor's G at natural `params`, which may have a first axis of draws."""
        model: Any = self.problem.objective
        with jax.enable_x64(True):
            matrices = model.matrices(params) if "varcomp" in params else {}
        return {name: np.asarray(matrix) for name, matrix in matrices.items()}

    def require_maximum(self, what: str) -> None:
        if not self.converged:
            status = STATUSES[self.optimum.status]
            raise InputError(f"{what} needs a converged fit, but this one's status is {status!r}.")

    def require_covariance(self, what: str) -> None:
        """Refuse `what` if the model is too large for a Hessian."""
        if self.optimum.vcov is None:
            size, fewer = self.problem.space.size, "" if self.is_single else " for so many fits"
            raise InputError(
                f"{what} needs a Hessian, and {size:,} parameters are too many{fewer}."
            )

    def with_information(self, kind: Any, clusters: np.ndarray | None) -> "Fitted":
        """The same estimates with another kind of standard errors."""
        self.require_covariance("A standard error")
        if self.robust is not None:
            return self.model_based.with_information(kind, clusters)
        problem = self.problem.with_information(kind, clusters)
        if not self.converged or kind == self.problem.settings.information != "sandwich":
            return Fitted(problem, self.optimum, self.memo)
        covariance, vcov, se = problem.generic().covariance(self.optimum.x, self.free, kind)
        optimum = self.optimum._replace(covariance=covariance, vcov=vcov, se=se)
        return Fitted(problem, optimum, self.memo)

    def monte_carlo_error(self) -> np.ndarray | None:
        """The simulation error of each standard error; None unless they were simulated."""
        simulated = self.problem.objective.expected_route == "monte_carlo"
        if not (simulated and self.problem.settings.information == "expected" and self.converged):
            return None
        return np.asarray(self.problem.run(monte_carlo_error, self.optimum.x, self.free))
