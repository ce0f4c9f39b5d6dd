"""Satterthwaite (1946) and Kenward-Roger (1997) t and F tests of the location coefficients.

Both need only M = X'V^-1 X, its derivatives in the variance parameters, and their covariance W.
Kenward and Roger's terms are taken along V's tangent. That is their method where V is linear in
its parameters, and otherwise its first-order form, which no choice of parameters changes.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.linalg.symmetric import free_inverse, matmul, spectrum, whitener
from hetjax.engine.parameters.penalties import has_smooths, smoothing
from hetjax.engine.runtime.control_flow import namespace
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


def _satterthwaite(information: Any, slopes: Any, free: Any, count: int) -> _Terms:
    """From the observed information, whose first `count` rows are those of the coefficients."""
    return _Terms(information, slopes, free_inverse(information, free)[count:, count:], None)


def _information_kind(model: Any) -> str:
    """That which gives Kenward and Roger's W."""
    own = model.layout.whitening
    return "observed" if own and own.correlation.as_in_sas else "expected"


def _along_tangents(model: LinearGaussian, data: Any, x: Array, spread: Array) -> tuple[Any, Any]:
    """The derivatives of M in the variance parameters, and its second ones summed under W."""
    work, count, origin = model.prepare(data), model.space.leaf("coef")[1].stop, jnp.zeros_like(x)

    def precision(step: Array) -> Array:
        return model.reduce(x, step, work, True)[1][:-1, :-1]

    def both(pair: tuple[Array, Array]) -> Any:
        return jax.jvp(lambda step: jax.jvp(precision, (step,), pair[:1])[1], (origin,), pair[1:])

    slopes, bends = lax.map(both, (jnp.eye(len(x))[count:], spread[count:]))
    return slopes, jnp.sum(bends, axis=0)


def _kenward_roger(model: LinearGaussian, data: Any, x: Array, free: Array) -> _Terms:
    """In the entries of each G, all of which count even where it is singular."""
    for g, part in model.entrywise:
        x = x.at[part].set(g.inner(x[part])[g.positions])
        free = free.at[part].set(~model.space.held[part])
    model, kind, count = (
        model.linearised(),
        _information_kind(model),
        model.space.leaf("coef")[1].stop,
    )
    information = model.expand(x, model.prepare(data), (kind,)).information[kind]
    spread = free_inverse(information, free)
    slopes, bend = _along_tangents(model, data, x, spread)
    return _Terms(information, slopes, spread[count:, count:], bend)


def _varying(fitted: Fitted) -> Any:
    """The parameters whose uncertainty counts, which that of a smooth's smoothness does not."""
    space = fitted.problem.space
    return fitted.free & ~smoothing(space) if has_smooths(space) else fitted.free


def _of_one_fit(fitted: Fitted, model: Any, second: bool) -> "Reference":
    """By the programs that all single fits of a kind share. Satterthwaite's is the fit's own, and
    so is Kenward and Roger's information unless some G is singular."""
    generic, x, free = (
        replace(fitted.problem, objective=model).generic(),
        fitted.optimum.x,
        _varying(fitted),
    )
    count, width = (each.space.leaf("coef")[1].stop for each in (model, generic.objective))
    places = generic.places[count:] - width
    if not second:
        _, _, information, byproducts = generic.expand(x, "observed")
        slopes = byproducts["precision_slopes"][places]
        return _reference(model, _satterthwaite(information["observed"], slopes, free, count))
    if model is fitted.problem.objective and free[count:].all():
        (precision,) = generic.expand(x, _information_kind(model)).information.values()
        own: Any = free_inverse(precision, free)
        slopes, bend = generic.run(_along_tangents, x, own)
        spread = generic.spread(own)[width:, width:]
    else:
        precision, slopes, spread, bend = generic.run(_kenward_roger, x, free)
    return _reference(
        model, _Terms(precision, slopes[places], spread[np.ix_(places, places)], bend)
    )


def _traced(model: Any, data: Any, x: Array, free: Array, *, second: bool) -> "Reference":
    if second:
        return _reference(model, _kenward_roger(model, data, x, free))
    _, _, information, byproducts = model.expand(x, model.prepare(data), ("observed",))
    slopes, count = byproducts["precision_slopes"], model.space.leaf("coef")[1].stop
    return _reference(model, _satterthwaite(information["observed"], slopes, free, count))


def _reference(model: Any, terms: _Terms) -> "Reference":
    (precision, slopes, spread, bend), part = terms, model.space.leaf("coef")[1]
    xp, slopes = namespace(precision), slopes[:, part, part]
    plain, adjusted = free_inverse(precision[part, part], ~model.space.held[part]), None
    changes = plain[None] @ slopes @ plain[None]
    if bend is not None:
        twice = (slopes @ plain[None] @ xp.tensordot(spread, slopes, 1)).sum(axis=0)
        adjusted = plain + matmul(matmul(plain, bend[part, part] - 2 * twice), plain)
    return Reference(None, plain, -changes, spread, adjusted)


class Reference(NamedTuple):
    """The reference distribution for tests of the coefficients. Matrices are in the solver's basis,
    and those of a batch have a first axis of replicates.

    Attributes:
        basis: Takes such coefficients to natural ones.
        plain: The inverse of M.
        slopes: The derivatives of that inverse in the variance parameters.
        spread: W, the covariance of the variance parameters.
        adjusted: Kenward and Roger's covariance of the coefficients; None for Satterthwaite.
    """

    basis: Any
    plain: Any
    slopes: Any
    spread: Any
    adjusted: Any

    @classmethod
    def of(cls, fitted: Fitted, method: str) -> "Reference":
        """A fit's reference by "satterthwaite" or "kenward_roger", cached."""
        if fitted.problem.settings.information == "sandwich" or fitted.robust is not None:
            raise InputError(
                f"df={method!r} rests on the model's variances, so not on sandwich errors. "
                'Use correction="CR2", which has degrees of freedom of its own.'
            )
        refuse_floor(fitted.problem.data, "A small-sample df")
        linear = method == "satterthwaite" and isinstance(fitted.problem.objective, LinearGaussian)
        if has_smooths(fitted.problem.space) and not linear:
            raise InputError(f"df={method!r} is not supported with these smooths.")
        return fitted.once(method, lambda: cls._made(fitted, method == "kenward_roger"))

    @classmethod
    def _made(cls, fitted: Fitted, second: bool) -> "Reference":
        problem = fitted.problem
        model: Any = problem.objective
        if second or not (
            isinstance(model, RowModel)
            and isinstance(model, Gaussian)
            and problem.objective.restricted
        ):
            model = as_linear_mixed(model, problem.data)
        if second and not model.restricted:
            raise InputError('df="kenward_roger" needs a fit with method="reml".')
        if fitted.is_single:
            reference = _of_one_fit(fitted, model, second)
        else:
            problem = replace(problem, objective=model)
            reference = fitted.each(
                _traced, problem, fitted.optimum.x, _varying(fitted), second=second
            )
        return reference._replace(basis=model.space.leaf("coef")[0].basis)

    def covariance(self, contrasts: np.ndarray) -> Any:
        """Kenward and Roger's covariance of some combinations."""
        inner = contrasts @ self.basis
        return inner @ self.adjusted @ inner.T

    def t_df(self, contrasts: Any) -> Any:
        """The degrees of freedom of each combination alone."""
        inner = contrasts @ self.basis
        each = inner[..., None, :, :]
        with np.errstate(all="ignore"):
            change = ((each @ self.slopes) * each).sum(axis=-1)
            change /= ((inner @ self.plain) * inner).sum(axis=-1)[..., None, :]
            return 2 / ((self.spread @ change) * change).sum(axis=-2)

    def f_law(self, contrasts: np.ndarray) -> tuple[Any, Any]:
        """For a joint test: the denominator's degrees of freedom, and a factor for F."""
        xp, count, inner = namespace(self.plain), len(contrasts), contrasts @ self.basis
        if count == 1:
            return self.t_df(contrasts)[..., 0], 1.0
        covariance = inner @ self.plain @ inner.T
        if self.adjusted is None:
            each = self.t_df(spectrum(covariance)[1].mT @ contrasts)
            alike = (xp.ptp(each, axis=-1) < 1e-8) | xp.isinf(each).all(axis=-1)
            pooled = xp.where(each.min(axis=-1) <= 2, 2.0, 2 + 1 / (1 / (each - 2)).mean(axis=-1))
            return xp.where(alike, each.mean(axis=-1), pooled), 1.0
        white = (whitener(covariance)[0] @ inner)[..., None, :, :]
        change = white @ self.slopes @ white.mT
        traces = xp.trace(change, axis1=-2, axis2=-1)
        a1 = xp.einsum("...i,...ij,...j->...", traces, self.spread, traces)
        a2 = xp.einsum("...ij,...iab,...jab->...", self.spread, change, change)
        b = (a1 + 6 * a2) / (2 * count)
        g = ((count + 1) * a1 - (count + 4) * a2) / ((count + 2) * a2)
        c1, c2, c3 = (c / (3 * count + 2 * (1 - g)) for c in (g, count - g, count + 2 - g))
        ratio = (1 + c1 * b) / (1 - c3 * b) * ((1 - a2 / count) / (1 - c2 * b)) ** 2
        df = 4 + (count + 2) / (ratio - 1)
        exact = abs(a1 - count * a2) <= 1e-9 * a1  # an exact F, where those formulas can be 0/0
        factor = xp.where(exact, 1.0, df * (1 - a2 / count) / (df - 2))
        return xp.where(exact, 2 * count / a2, df), factor
