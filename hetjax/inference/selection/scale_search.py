"""Added-variable diagnostics for choosing a scale model (Taylor 2005, section 4.6)."""

import math
from typing import Any

import numpy as np

from hetjax.design.terms.rank import Span
from hetjax.inference.problem import Fitted


def orthonormal(design: np.ndarray) -> np.ndarray:
    """A basis for the columns of a design, which may be aliased."""
    return np.linalg.qr(design[:, Span.of(design).estimable] if design.size else design)[0]


def log_squared_residuals(fitted: Fitted, tail: Any) -> np.ndarray:
    """log(e^2 / (1 - h)^2), for least squares residuals e and leverages h, less the mean that it
    would have at sigma = 1 with 1 / nu = `tail`. NaN where e is zero to rounding."""
    data, (_, part) = fitted.problem.data, fitted.problem.space.leaf("coef")
    held, root = fitted.problem.space.held[part], np.sqrt(data.get("weights", 1.0))
    known = data["X"][:, held] @ np.nan_to_num(fitted.optimum.values[part][held])
    y = (data["y"] - data.get("offset", 0.0) - known) * root
    basis = orthonormal(data["X"][:, ~held] * np.reshape(root, (-1, 1)))
    residual, room = y - basis @ (basis.T @ y), 1 - np.sum(basis**2, axis=1)
    usable = (room > 1e-10) & (np.abs(residual) > 1e-13 * np.linalg.norm(y))
    return centred_log_square(residual / np.where(usable, room, np.nan), tail)


def centred_log_square(errors: np.ndarray, tail: Any) -> np.ndarray:
    """log(e^2), less its mean for errors of unit scale with 1 / nu = `tail`. NaN where e is 0."""
    from scipy.special import digamma

    shape = 0.5 / np.maximum(tail, 1e-14)
    mean = digamma(0.5) - math.log(0.5) - (digamma(shape) - np.log(shape))
    return 2 * np.log(np.where(errors == 0, np.nan, np.abs(errors))) - mean


def added_variable(response: np.ndarray, added: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The `added` columns and then the `response`, each less its least squares fit on the `others`.
    Rows with no response are left out, and are NaN."""
    usable, columns = np.isfinite(response), np.column_stack([added, response])
    basis, result = orthonormal(others[usable]), np.full(columns.shape, np.nan)
    result[usable] = columns[usable] - basis @ (basis.T @ columns[usable])
    return result
