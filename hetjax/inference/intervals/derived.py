"""Intervals for derived quantities: sigma, standard deviations and correlations."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.errors import InputError
from hetjax.inference.names import as_names
from hetjax.inference.problem import Fitted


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

    def of(self, values: np.ndarray) -> np.ndarray:
        """This quantity, from flat values along the last axis; NaN for a correlation of nothing."""
        if self.variances is None:
            return np.asarray(self.forward(values[..., self.at]))
        spread = np.sqrt(np.prod(values[..., self.variances], axis=-1))
        return np.clip(values[..., self.at] / np.where(spread > 0, spread, np.nan), -1, 1)

    def view(self, fitted: Fitted) -> Fitted:
        """The fit, with a correlation in the place of its covariance."""
        if self.variances is None:
            return fitted
        problem, optimum, space = fitted.problem, fitted.optimum, fitted.problem.space
        constraints = list(space.constraints)
        for j, (constraint, part, _) in enumerate(space.leaves()):
            if isinstance(constraint, Semidefinite) and part.start <= self.at < part.stop:
                if constraint.throughout(space.held[part])[self.at - part.start]:
                    raise InputError(
                        f"{self.path!r} has no interval while part of its matrix is fixed."
                    )
                constraints[j] = replace(constraint, correlation=self.at - part.start)
        values, se = optimum.values.copy(), optimum.se.copy()
        at, correlation = [self.at, *self.variances], np.nan_to_num(self.of(values))
        if np.isfinite(se[at]).all():
            slope = [np.prod(values[at[1:]]) ** -0.5, *(-correlation / values[at[1:]] / 2)]
            se[self.at] = np.sqrt(slope @ optimum.vcov[np.ix_(at, at)] @ slope)
        values[self.at] = correlation
        objective = problem.objective.with_space(replace(space, constraints=tuple(constraints)))
        return Fitted(replace(problem, objective=objective), optimum._replace(values=values, se=se))


def _sigma(fitted: Fitted) -> list[Quantity]:
    model: Any = getattr(fitted.problem.objective, "regression", None)
    design = None if model is None else fitted.problem.data.get("X_scale")
    if design is None or design.shape[1] != 1 or (design != 1).any():
        return []
    link = model.predictors[model.density.names.index("sigma")].link

    def on_host(function: Callable[[Any], Any], value: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(function(np.asarray(value)))

    return [
        Quantity(
            "sigma",
            fitted.problem.space.leaf("scale_coef")[1].start,
            lambda eta: np.exp(on_host(link.inverse, eta)),
            lambda sigma: on_host(link.forward, np.log(sigma)),
        )
    ]


def derived(fitted: Fitted) -> dict[str, Quantity]:
    """By name: "sigma" if it is constant, "sd.g.x" for "varcomp.g.x", and "cor.g.x,z"."""
    result, paths = _sigma(fitted), fitted.problem.names.paths
    for constraint, part, entries in fitted.problem.space.leaves():
        if isinstance(constraint, Semidefinite):
            at = part.start + np.diagonal(entries)
            for index, (i, j) in enumerate(zip(*constraint.positions, strict=True), part.start):
                name = paths[index].partition(".")[2]
                if i == j:
                    result.append(Quantity(f"sd.{name}", index, np.sqrt, lambda s: s * np.abs(s)))
                else:
                    result.append(Quantity(f"cor.{name}", index, variances=(at[i], at[j])))
    return {
        quantity.path.partition(".")[0] + alias.removeprefix("varcomp"): quantity
        for quantity in result
        for alias in (fitted.problem.names.aliases(quantity.at) if "." in quantity.path else [""])
    }


def quantities(fitted: Fitted, names: Any) -> list[Quantity]:
    """What `names` refer to: parameters as in `Names.indices`, or derived ones, singly or by
    the start of their path."""
    paths, known, result = fitted.problem.names.paths, derived(fitted), []
    for name in as_names(names):
        wanted = str(name).replace(" ", "")
        below = [
            q for path, q in known.items() if f"{path.replace(' ', '')}.".startswith(f"{wanted}.")
        ]
        result += below or [Quantity(paths[i], i) for i in fitted.problem.names.indices([name])]
    return list({quantity.path: quantity for quantity in result}.values())
