"""Smooth functions of a fit's parameters with their gradients, and Wald inference on them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hetjax.design.terms.rank import Span
from hetjax.inference.hypotheses import wald
from hetjax.inference.problem import Fitted


class Place(NamedTuple):
    """Where a linear predictor's coefficients are, and the key and the span of any design."""

    part: slice
    design: str | None
    span: Span | None


class Estimates(NamedTuple):
    """Some values, each with a row of derivatives.

    Attributes:
        gradient: In the natural coefficients of each design, aliased or not; in the solver's
            coordinates for other parameters; and then in a constant added to each predictor.
    """

    value: np.ndarray
    gradient: np.ndarray

    def combined(self, weights: np.ndarray) -> "Estimates":
        """Linear combinations. What cancels to rounding error is made zero."""
        known = np.isfinite(self.value) & np.isfinite(self.gradient).all(axis=1)
        own = np.where(known[:, None], self.gradient, 0.0)
        gradient = weights @ own
        gradient[abs(gradient) < 1e-13 * (abs(weights) @ abs(own))] = 0.0
        value = weights @ np.where(known, self.value, 0.0)
        return Estimates(np.where(weights[:, ~known].any(axis=1), np.nan, value), gradient)

    def through(self, value: np.ndarray, slope: np.ndarray) -> "Estimates":
        """A function of each, given its `value` and `slope` there."""
        return Estimates(value, slope[:, None] * self.gradient)

    def at(self, rows: Any) -> "Estimates":
        return Estimates(self.value[rows], self.gradient[rows])


def stacked(parts: list[Estimates]) -> Estimates:
    return Estimates(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Uncertainty:
    """A fit's errors, for `Estimates`.

    Attributes:
        root: Takes independent standard normals to the errors in what gradients are taken in.
        df: Each parameter's degrees of freedom, where there is no small-sample `reference`.
        stuck: The coefficients that ended on a ridge.
    """

    places: list[Place]
    root: np.ndarray
    df: np.ndarray
    reference: Any
    stuck: np.ndarray

    @classmethod
    def of(cls, fitted: Fitted, places: list[Place], df: str | None) -> "Uncertainty":
        fitted.require_covariance("A marginal mean")
        space, reference = fitted.problem.space, wald.reference_of(fitted, df)[0]
        covariance, basis = np.nan_to_num(fitted.optimum.covariance), np.eye(space.size)
        if reference is not None and reference.adjusted is not None:
            count = len(reference.basis)
            covariance[:count, :count] = reference.adjusted
        linear = np.zeros(space.size, bool)
        for constraint, part, _ in space.leaves():
            if any(place.design and place.part.start == part.start for place in places):
                linear[part] = True
                basis[part, part] = getattr(constraint, "basis", basis[part, part])
        unit = np.sqrt(np.maximum(np.diagonal(covariance), 0.0))
        safe = np.where(unit > 0, unit, 1.0)
        sizes, axes = np.linalg.eigh(covariance / safe / safe[:, None])
        root = basis @ (unit[:, None] * axes * np.sqrt(np.maximum(sizes, 0.0)))
        known = (
            np.full(space.size, np.inf) if df == "asymptotic" else wald.degrees_of_freedom(fitted)
        )
        return cls(places, root, known, reference, linear & fitted.optimum.stuck)

    def estimable(self, estimates: Estimates) -> np.ndarray:
        """Whether each is the same whichever aliased columns are dropped."""
        gradient, result = np.nan_to_num(estimates.gradient), ~np.isnan(estimates.value)
        for (part, _, span), constant in zip(self.places, gradient.T[len(self.df) :], strict=True):
            if span is not None:
                shift = 0.0 if span.centre is None else constant[:, None] * span.centre
                result &= replace(span, centre=None).covers(gradient[:, part] - shift)
        return result

    def errors(self, estimates: Estimates) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The standard errors; their degrees of freedom; and rows whose products are the
        correlations. What rests on no estimated parameter has no standard error."""
        gradient = estimates.gradient[:, : len(self.df)]
        scaled = gradient @ self.root
        se = np.linalg.norm(scaled, axis=1)
        se[(se == 0) | gradient[:, self.stuck].any(axis=1)] = np.nan
        df = np.where(gradient != 0, self.df, np.inf).min(axis=1)
        if self.reference is not None:
            small = self.reference.t_df(gradient[:, : len(self.reference.basis)])
            df = np.where(np.isnan(small), df, small)
        return se, np.where(np.isnan(se), np.nan, df), scaled / se[:, None]
