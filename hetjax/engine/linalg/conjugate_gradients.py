"""Conjugate gradients, and the functions of a matrix that follow from products with it alone.

The matrix is symmetric, positive definite and already preconditioned, so that its eigenvalues lie
around one. `times` multiplies it by the columns of an array, in NumPy or JAX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.runtime.control_flow import namespace, while_loop
from hetjax.engine.runtime.precision import Tolerance

Times = Callable[[Any], Any]

EXACT = Tolerance(1e-10, 1e-5)
"""A residual this small beside its right side leaves no error to speak of."""

_MOST_STEPS = 20_000
_SPACING = 0.75
_SHIFTS = np.exp(np.arange(-30, 30, _SPACING))[:, None]
"""The nodes s of the trapezoid rule in log s, for integrals of 1 / (A + s)."""

_ROOT_SPACING = 0.6
_ROOT_SHIFTS = np.exp(2 * np.arange(-18, 15, _ROOT_SPACING))


class _Lanczos(NamedTuple):
    """The LDL' factorisation of T + s so far, for the tridiagonal T that the steps imply.

    Attributes:
        excess: The next pivot, less what it would be with no shift.
        weight: The square of the next entry in the first column of L^-1.
        total: The first entry of the inverse.
    """

    excess: Any
    weight: Any
    total: Any

    def advanced(self, alpha: Any, beta: Any) -> "_Lanczos":
        growth = 1 + alpha * self.excess
        total = self.total + self.weight * alpha / growth
        return _Lanczos(
            _SHIFTS + beta * self.excess / growth, self.weight * beta / growth**2, total
        )


class _State(NamedTuple):
    count: Any
    solution: Any
    residual: Any
    direction: Any
    square: Any
    lanczos: Any


def _run(times: Times, right: Any, tolerance: float, lanczos: _Lanczos | None) -> _State:
    """The last state. A column's `square` is NaN if the matrix proved indefinite, or it failed."""
    xp = namespace(right)

    def dots(a: Any, b: Any) -> Any:
        return xp.einsum("ij,ij->j", a, b)[None] if xp is np else (a * b).sum(0, keepdims=True)

    enough = tolerance**2 * dots(right, right)

    def step(old: _State) -> _State:
        image, live = times(old.direction), old.square > enough
        bend = dots(old.direction, image)
        alpha = xp.where(live, old.square / xp.where(bend > 0, bend, np.nan), 0.0)
        residual = old.residual - alpha * image
        square = dots(residual, residual)
        beta = xp.where(live, square / xp.where(live, old.square, 1.0), 0.0)
        moved = old.solution + alpha * old.direction, residual, residual + beta * old.direction
        return _State(
            old.count + 1, *moved, square, old.lanczos and old.lanczos.advanced(alpha, beta)
        )

    first = _State(xp.zeros((), int), 0 * right, right, right, dots(right, right), lanczos)
    end: _State = while_loop(
        lambda state: (state.square > enough).any() & (state.count < _MOST_STEPS), step, first
    )
    return end._replace(square=xp.where(end.square <= enough, end.square, np.nan))


def solve(times: Times, right: Any, tolerance: float | None = None) -> Any:
    """A^-1 `right`; NaN where that cannot be found."""
    end = _run(times, right, tolerance or EXACT(), None)
    return end.solution + 0 * end.square


def solve_with_logs(times: Times, right: Any, tolerance: float) -> tuple[Any, Any]:
    """That, and z' log(A) z for each column z, by Lanczos quadrature (Ubaru and others, 2017).

    log A is the integral of 1 / (1 + s) - 1 / (A + s) over s > 0.
    """
    xp = namespace(right)
    zero = xp.zeros((len(_SHIFTS), right.shape[1]))
    end = _run(times, right, tolerance, _Lanczos(zero + _SHIFTS, zero + 1, zero))
    logs = (_SPACING * _SHIFTS * (1 / (1 + _SHIFTS) - end.lanczos.total)).sum(axis=0)
    return end.solution + 0 * end.square, logs * (right**2).sum(axis=0) + 0 * end.square[0]


def inverse_root_times(times: Times, vector: Any, solver: Callable[..., Any] = solve) -> Any:
    """A^-1/2 `vector`, to about six digits. It is 2 / pi times the integral of 1 / (A + t^2)."""
    right = vector[:, None] * np.ones((1, len(_ROOT_SHIFTS)))
    solutions = solver(lambda v: times(v) + _ROOT_SHIFTS[None] * v, right, 1e-7)
    return solutions @ (2 / np.pi * _ROOT_SPACING * _ROOT_SHIFTS**0.5)
