"""Satterthwaite's and Kenward and Roger's t and F tests of the location coefficients.

Both need only M = X'V^-1 X, its derivatives in the variance parameters, and their covariance W.
Kenward and Roger's terms are taken along V's tangent. That is their method where V is linear in
its parameters, and otherwise its first-order form, which no choice of parameters changes.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.linalg import free_inverse
from hetjax.errors import InputError
from hetjax.inference.problem import Fitted, refuse_floor
from hetjax.models.linear import as_mixed
from hetjax.models.mixed import Mixed


def _expansion(model: Mixed, x: Array, data: Any, free: Array, *, second: bool) -> tuple[Any, ...]:
    """M, its derivatives, W, and if `second` the sum of its second derivatives weighted by W."""
    work, count = model.prepare(data), model.space.leaf("coef")[1].stop
    kind, origin = "expected" if second else "observed", jnp.zeros_like(x)
    spread = free_inverse(model.expand(x, work, (kind,)).information[kind], free)[count:]

    def precision(step: Array) -> Array:
        return model.reduce(x, step, work, second)[1][:-1, :-1]

    def slope(step: Array, direction: Array) -> Array:
        return jax.jvp(precision, (step,), (direction,))[1]

    def both(pair: tuple[Array, Array]) -> Any:
        if not second:
            return slope(origin, pair[0]), jnp.zeros(())
        return jax.jvp(lambda step: slope(step, pair[0]), (origin,), (pair[1],))

    slopes, bends = lax.map(both, (jnp.eye(len(x))[count:], spread))
    return precision(origin), slopes, spread[:, count:], jnp.sum(bends, axis=0)


@dataclass(frozen=True)
class Reference:
    """A law for tests of combinations of the coefficients. Matrices are in the solver's basis.

    Attributes:
        basis: Takes such coefficients to natural ones.
        plain: The inverse of M.
        slopes: Its derivatives.
        spread: W.
        adjusted: Kenward and Roger's covariance of the coefficients; None for Satterthwaite.
    """

    basis: np.ndarray
    plain: np.ndarray
    slopes: np.ndarray
    spread: np.ndarray
    adjusted: np.ndarray | None

    @classmethod
    def of(cls, fitted: Fitted, method: str) -> "Reference":
        """That of a fit, by "satterthwaite" or "kenward_roger", made once."""
        if fitted.problem.settings.information == "sandwich":
            raise InputError(
                f"df={method!r} rests on the model's variances, so not on sandwich errors."
            )
        if method not in fitted.memo:
            fitted.memo[method] = cls._made(fitted, method == "kenward_roger")
        return fitted.memo[method]

    @classmethod
    def _made(cls, fitted: Fitted, second: bool) -> "Reference":
        problem, x, free = fitted.problem, fitted.optimum.x.copy(), fitted.free
        refuse_floor(problem.data, "A small-sample df")
        model = as_mixed(problem.objective, problem.data)
        if second:
            if not model.restricted:
                raise InputError('df="kenward_roger" needs a fit with method="reml".')
            model = model.linearised()
            for name, (constraint, part) in zip(model.factors, model.varcomps, strict=True):
                x[part] = fitted.effect_covariance(name)[constraint.positions]
                free[part] = ~model.space.held[part]
        run = replace(problem, objective=model).run
        precision, slopes, spread, bend = run(_expansion, x, free, second=second)
        whitening, part = model.space.leaf("coef")
        keep = np.flatnonzero(free[part])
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
