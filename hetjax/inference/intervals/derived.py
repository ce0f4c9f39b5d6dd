"""Intervals for derived quantities: sigma, standard deviations and correlations."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.covariance.entry_ranges import CorrelationRange
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.parameters.constraints import Constraint
from hetjax.engine.runtime.control_flow import namespace
from hetjax.errors import InputError
from hetjax.families.links import KNOWN
from hetjax.inference.names import as_names
from hetjax.inference.problem import Fitted, Problem


class Quantity(NamedTuple):
    """An increasing function of one flat value; or, for a covariance, its correlation.

    Attributes:
        path: Its name.
        at: The flat value.
        forward: The function.
        inverse: Its inverse.
        variances: For a correlation, the flat values of its two variances.
    """

    path: str
    at: int
    forward: Callable[[Any], Any] = lambda value: value
    inverse: Callable[[Any], Any] = lambda value: value
    variances: tuple[int, int] | None = None

    def of(self, values: Any) -> Any:
        """This quantity, from flat values along the last axis; NaN for a correlation of nothing."""
        xp = namespace(values)
        if self.variances is None:
            return xp.asarray(self.forward(values[..., self.at]))
        spread = xp.sqrt(values[..., self.variances[0]] * values[..., self.variances[1]])
        return xp.clip(values[..., self.at] / xp.where(spread > 0, spread, np.nan), -1, 1)

    def range(self, problem: Problem) -> Constraint:
        """The constraint on the flat value, or on the correlation."""
        if self.variances is None:
            return problem.space.marginal(self.at)
        leaf: Any = next(each for each in problem.space.leaves() if self.at < each[1].stop)
        if leaf[0].throughout(problem.space.held[leaf[1]])[self.at - leaf[1].start]:
            raise InputError(f"{self.path!r} has no interval while part of its matrix is fixed.")
        return CorrelationRange()

    @np.errstate(all="ignore")
    def estimate(self, fitted: Fitted) -> tuple[Any, Any]:
        """The flat value or the correlation, and its standard error by the delta method."""
        values, xp = fitted.optimum.values, namespace(fitted.optimum.values)
        if self.variances is None:
            return values[..., self.at], fitted.optimum.se[..., self.at]
        fitted.require_covariance("A correlation's standard error")
        at, correlation = np.array([self.at, *self.variances]), xp.nan_to_num(self.of(values))
        first, second = values[..., at[1]], values[..., at[2]]
        slope = xp.stack(
            [(first * second) ** -0.5, -correlation / first / 2, -correlation / second / 2], axis=-1
        )
        vcov = fitted.optimum.vcov[..., at[:, None], at]
        return correlation, xp.sqrt(xp.einsum("...i,...ij,...j->...", slope, vcov, slope))

    def view(self, fitted: Fitted) -> Fitted:
        """The fit, with a correlation in the place of its covariance."""
        if self.variances is None:
            return fitted
        problem, optimum, space = fitted.problem, fitted.optimum, fitted.problem.space
        self.range(problem)
        constraints = [
            replace(c, correlation=self.at - part.start) if part.start <= self.at < part.stop else c  # type: ignore[call-arg]
            for c, part, _ in space.leaves()
        ]
        values, se = optimum.values.copy(), optimum.se.copy()
        values[self.at], se[self.at] = self.estimate(fitted)
        objective = problem.objective.with_space(replace(space, constraints=tuple(constraints)))
        return Fitted(replace(problem, objective=objective), optimum._replace(values=values, se=se))


def _sigma(problem: Problem) -> list[Quantity]:
    rows = getattr(problem.objective, "rows", None)
    model: Any = getattr(problem.objective, "regression", rows and rows.row)
    design = None if model is None else problem.data.get("X_scale")
    if design is None or design.shape[1] != 1 or (design != 1).any():
        return []
    link, part = (
        model.predictors[model.density.names.index("sigma")].link,
        problem.space.leaf("scale_coef")[1],
    )
    if link is KNOWN or part.stop - part.start > 1:
        return []

    def forward(eta: Any) -> Any:
        return namespace(eta).exp(link.inverse(namespace(eta).asarray(eta)))

    def inverse(sigma: Any) -> Any:
        return link.forward(namespace(sigma).asarray(namespace(sigma).log(sigma)))

    return [Quantity("sigma", part.start, forward, inverse)]


def derived(problem: Problem) -> dict[str, Quantity]:
    """By name: "sigma" if it is constant, "sd.g.x" for "varcomp.g.x", and "cor.g.x,z"."""
    result, paths = _sigma(problem), problem.names.paths
    for constraint, part, entries in problem.space.leaves():
        if isinstance(constraint, Semidefinite):
            at = part.start + np.diagonal(entries)
            for index, (i, j) in enumerate(zip(*constraint.positions, strict=True), part.start):
                if i == j:
                    name = paths[index].replace("varcomp.", "sd.", 1)
                    result.append(Quantity(name, index, lambda v: v**0.5, lambda s: s * abs(s)))
                else:
                    name = paths[index].replace("varcomp.", "cor.", 1)
                    result.append(Quantity(name, index, variances=(at[i], at[j])))
    return {
        alias.replace("varcomp.", "cor." if quantity.variances else "sd.", 1): quantity
        for quantity in result
        for alias in (problem.names.aliases(quantity.at) if "." in quantity.path else ["sigma"])
    }


def quantities(problem: Problem, names: Any) -> list[Quantity]:
    """What `names` refer to: parameters as in `Names.indices`, or derived ones, singly or by
    the start of their path."""
    paths, known, result = problem.names.paths, derived(problem), []
    for name in as_names(names):
        wanted = str(name).replace(" ", "")
        below = [
            q for path, q in known.items() if f"{path.replace(' ', '')}.".startswith(f"{wanted}.")
        ]
        result += below or [Quantity(paths[i], i) for i in problem.names.shown([name])]
    return list({quantity.path: quantity for quantity in result}.values())


def estimated(problem: Problem) -> list[Quantity]:
    """Every parameter that is not held, or hidden."""
    names = problem.names
    return [Quantity(names.paths[i], i) for i in names.shown(None) if not problem.space.held[i]]
