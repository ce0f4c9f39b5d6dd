"""Satterthwaite (1946) and Kenward-Roger (1997) t and F tests of the location coefficients.

Both need only M = X'V^-1 X, its derivatives in the variance parameters, and their covariance W.
Kenward and Roger's terms are taken along V's tangent. That is their method where V is linear in
its parameters, and otherwise its first-order form, which no choice of parameters changes.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.errors import InputError
from hetjax.inference.problem import Fitted, refuse_floor
from hetjax.interfaces.linear import Gaussian, LinearGaussian, as_linear_mixed
from hetjax.interfaces.rows import RowModel


class _Terms(NamedTuple):
    """M, its derivatives, W, and for Kenward and Roger its second derivatives summed under W."""

    precision: Any
    slopes: Any
    spread: Any
    bend: Any


def _kenward_roger(model: LinearGaussian, data: Any, x: Array, free: Array) -> _Terms:
    work, count = model.prepare(data), model.space.leaf("coef")[1].stop
    information, origin = model.expand(x, work, ("expected",)).information, jnp.zeros_like(x)
    spread = free_inverse(information["expected"], free)

    def precision(step: Array) -> Array:
        return model.reduce(x, step, work, True)[1][:-1, :-1]

    def both(pair: tuple[Array, Array]) -> Any:
        return jax.jvp(lambda step: jax.jvp(precision, (step,), pair[:1])[1], (origin,), pair[1:])

    slopes, bends = lax.map(both, (jnp.eye(len(x))[count:], spread[count:]))
    return _Terms(information["expected"][:count, :count], slopes, spread, jnp.sum(bends, axis=0))


def _terms(fitted: Fitted, second: bool) -> _Terms:
    """A fit's `_Terms`. The model's own coefficients come first among the rows of each M."""
    problem, x, free = fitted.problem, fitted.optimum.x.copy(), fitted.free
    model: Any = problem.objective
    if second or not (
        isinstance(model, RowModel) and isinstance(model, Gaussian) and problem.objective.restricted
    ):
        model = as_linear_mixed(model, problem.data)
    if second:
        if not model.restricted:
            raise InputError('df="kenward_roger" needs a fit with method="reml".')
        for g, part in model.entrywise:
            x[part] = g.estimated(x[part], fitted.optimum.values[part])[g.positions]
            free[part] = ~model.space.held[part]
        model = model.linearised()
    generic = replace(problem, objective=model).generic()
    if second:
        precision, slopes, spread, bend = generic.run(_kenward_roger, x, free)
        spread = generic.cut(spread)
    else:  # the fit's own program gives all that is needed
        _, _, information, byproducts = generic.expand(x, "observed")
        precision, slopes, bend = information["observed"], byproducts["precision_slopes"], None
        spread = free_inverse(precision, free)
    count = model.space.leaf("coef")[1].stop
    slopes = slopes[generic.places[count:] - slopes.shape[1]]
    return _Terms(precision, slopes, spread[count:, count:], bend)


@dataclass(frozen=True)
class Reference:
    """The reference distribution for tests of the coefficients. Matrices are in the solver's basis.

    Attributes:
        basis: Takes such coefficients to natural ones.
        plain: The inverse of M.
        slopes: The derivatives of that inverse in the variance parameters.
        spread: W, the covariance of the variance parameters.
        adjusted: Kenward and Roger's covariance of the coefficients; None for Satterthwaite.
    """

    basis: np.ndarray
    plain: np.ndarray
    slopes: np.ndarray
    spread: np.ndarray
    adjusted: np.ndarray | None

    @classmethod
    def of(cls, fitted: Fitted, method: str) -> "Reference":
        """A fit's reference by "satterthwaite" or "kenward_roger", cached."""
        if fitted.problem.settings.information == "sandwich":
            raise InputError(
                f"df={method!r} rests on the model's variances, so not on sandwich errors."
            )
        if method not in fitted.memo:
            fitted.memo[method] = cls._made(fitted, method == "kenward_roger")
        return fitted.memo[method]

    @classmethod
    def _made(cls, fitted: Fitted, second: bool) -> "Reference":
        refuse_floor(fitted.problem.data, "A small-sample df")
        precision, slopes, spread, bend = _terms(fitted, second)
        whitening, part = fitted.problem.space.leaf("coef")
        keep = np.flatnonzero(fitted.free[part])
        plain, slopes = np.linalg.inv(precision[np.ix_(keep, keep)]), slopes[:, keep][:, :, keep]
        adjusted = None
        if second:
            twice = np.sum(slopes @ plain @ np.tensordot(spread, slopes, 1), axis=0)
            adjusted = plain + plain @ (bend[np.ix_(keep, keep)] - 2 * twice) @ plain
        return cls(whitening.basis[:, keep], plain, -plain @ slopes @ plain, spread, adjusted)

    def covariance(self, contrasts: np.ndarray) -> np.ndarray:
        """Kenward and Roger's covariance of some combinations."""
        inner = contrasts @ self.basis
        return np.asarray(inner @ self.adjusted @ inner.T)

    def t_df(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each combination alone."""
        inner = contrasts @ self.basis
        with np.errstate(all="ignore"):
            change = np.sum((inner @ self.slopes) * inner, axis=2)
            change /= np.sum((inner @ self.plain) * inner, axis=1)
            return np.asarray(2 / np.sum((self.spread @ change) * change, axis=0))

    def f_law(self, contrasts: np.ndarray) -> tuple[float, float]:
        """For a joint test: the denominator's degrees of freedom, and a factor for F."""
        count, inner = len(contrasts), contrasts @ self.basis
        if count == 1:
            return float(self.t_df(contrasts)[0]), 1.0
        if self.adjusted is None:
            each = self.t_df(np.linalg.eigh(inner @ self.plain @ inner.T)[1].T @ contrasts)
            if np.ptp(each) < 1e-8 or np.isinf(each).all():
                return float(each.mean()), 1.0
            excess = np.mean(2 / (each - 2))
            return (2.0 if each.min() <= 2 else float(2 + 2 / excess)), 1.0
        change = np.linalg.solve(inner @ self.plain @ inner.T, inner @ self.slopes @ inner.T)
        traces = np.trace(change, axis1=1, axis2=2)
        a1, a2 = (
            traces @ self.spread @ traces,
            np.einsum("ij,iab,jba->", self.spread, change, change),
        )
        if not a2:
            return np.inf, 1.0
        if abs(a1 - count * a2) < 1e-9 * a1:  # an exact F, where the general formulas can be 0/0
            return float(2 * count / a2), 1.0
        b = (a1 + 6 * a2) / (2 * count)
        g = ((count + 1) * a1 - (count + 4) * a2) / ((count + 2) * a2)
        c1, c2, c3 = np.array([g, count - g, count + 2 - g]) / (3 * count + 2 * (1 - g))
        ratio = (1 + c1 * b) / (1 - c3 * b) * ((1 - a2 / count) / (1 - c2 * b)) ** 2
        df = 4 + (count + 2) / (ratio - 1)
        return float(df), float(df * (1 - a2 / count) / (df - 2))
