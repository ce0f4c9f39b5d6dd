"""The score and information of the variance shift model at a shift of zero, by autodiff.

The parameters are those of Gumedze (2008): the overall scale s, and then the free coordinates and
the added variances as ratios to s. As in `engine.derivatives.gaussian`, expected and average
information are Hessians of the log-determinant and of the quadratic form along the tangent of V.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.solve import at_identity
from hetjax.engine.linalg.symmetric import diagonal, matmul, restrict
from hetjax.engine.objective import along_axes
from hetjax.interfaces.linear import WeightedData
from hetjax.outliers.variance_shift import Moments, VarianceShift

INFORMATIONS = ("expected", "observed", "average", "exact_average")

_NEGLIGIBLE = 1e-5
"""A variance ratio that counts as zero."""

Parts = Callable[[Array, bool], tuple[Array, Array]]
"""From a step in the ratios, and whether V moves along its tangent, to ld and q."""


def weights(kind: str) -> np.ndarray:
    """The weights of expected, observed and average information in a `kind`. As data, they let all
    kinds share one program."""
    return np.vstack([np.eye(3), [0.5, 0.5, 0.0]])[INFORMATIONS.index(kind)]


def _potential(parts: Parts, kind: Any, scale: Array, df: Any) -> Callable[[Array], Array]:
    """A function of a step in all the parameters, whose Hessian at zero is the information.

    Its `kind` is "expected", "observed", or any `weights`.
    """

    def halves(step: Array, straight: bool) -> tuple[Array, Array]:
        moved = scale + step[0]
        logdet, square = parts(step[1:] * scale / moved if straight else step[1:], straight)
        return (logdet + df * jnp.log(moved)) / 2, square / moved / 2

    def function(step: Array) -> Array:
        if isinstance(kind, str):
            logdet, square = halves(step, kind == "expected")
            return -logdet if kind == "expected" else logdet + square
        logdet, square = halves(step, True)
        return -kind[0] * logdet + kind[1] * sum(halves(step, False)) + kind[2] * square / 2

    return function


def null_information(
    vsom: VarianceShift, work: WeightedData, moments: Callable[..., Any], kind: Any, scale: Array
) -> Array:
    """The information about s and the free coordinates. `moments` is called like `Parts`."""
    size, in_turn = 1 + len(vsom.free), vsom.model.in_turn(work)
    potential = _potential(lambda *path: moments(*path)[:2], kind, scale, vsom.df(work))
    matrix = along_axes(jax.linearize(jax.grad(potential), jnp.zeros(size))[1], size, in_turn)
    return (matrix + matrix.T) / 2


class ShiftInformation(NamedTuple):
    """The score and information of a unit's added variances.

    Attributes:
        score: The score of the added variances.
        cross: Their information with s and the free coordinates.
        own: Their information among themselves.
    """

    score: Array
    cross: Array
    own: Array

    def efficient(self, inverse: Array) -> Array:
        """The efficient information about them, given the `inverse` of that about the others."""
        return self.own - matmul(matmul(self.cross, inverse), self.cross.T)


def shift_information(
    vsom: VarianceShift, moments: Moments, slopes: Moments, kind: Any, scale: Array
) -> ShiftInformation:
    """A unit's `ShiftInformation`, from its moments and their `slopes` in each free coordinate."""
    count, variances = len(vsom.free), vsom.units.variances

    def parts(step: Array, _: bool) -> tuple[Array, Array]:
        """The update of `VarianceShift`. Only its derivatives at a step of zero are used."""
        move, added = step[:count], step[count:] * jnp.ones_like(moments.residual)
        gram = moments.gram + jnp.sum(move[:, None, None] * slopes.gram, axis=0)
        residual = moments.residual + jnp.sum(move[:, None] * slopes.residual, axis=0)
        logdet, inverse = at_identity(jnp.eye(len(gram)) + added[:, None] * gram)
        return logdet, -jnp.sum(residual[:, None] * inverse * (added * residual)[None, :])

    zero = jnp.zeros(1 + count + variances)
    score = -jax.grad(_potential(parts, "observed", scale, 0.0))(zero)[1 + count :]
    linear = jax.linearize(jax.grad(_potential(parts, kind, scale, 0.0)), zero)[1]
    rows = jax.vmap(linear)(np.eye(len(zero))[1 + count :])
    return ShiftInformation(score, rows[:, : 1 + count], rows[:, 1 + count :])


def movable(vsom: VarianceShift, x: Array, work: WeightedData) -> tuple[Array, Array]:
    """Which of s and the free coordinates count in the information at linear coordinates `x`, and
    which of all the coordinates do: not a variance of zero, nor its covariances."""
    model = vsom.model
    typical = jnp.sum(work.row_mask * model.variance(x, work)) / jnp.sum(work.weight)
    moving = ~zeroed(vsom, x, _NEGLIGIBLE * typical)
    return jnp.append(vsom.scalable, moving[np.array(vsom.free, int)]), moving


def zeroed(vsom: VarianceShift, x: Array, floor: Any) -> Array:
    """The entries of each G in the row or column of a variance that adds at most `floor` to the
    rows' on average."""
    flags = jnp.zeros(len(x), bool)
    for constraint, part in vsom.model.entrywise:
        rows, columns = constraint.positions
        variances = constraint.forward(x[part])[rows == columns]
        low = variances * jnp.sum(constraint.root**2, axis=0) <= floor
        flags = flags.at[part].set(low[rows] | low[columns])
    return flags


def inverse_among(vsom: VarianceShift, information: Array, x: Array, moving: Array) -> Array:
    """The inverse of a `null_information`, definite or not, among the parameters that are `moving`.

    The coordinates of G are whitened. Where an entry must stay put, they give way to G's own.
    """
    matrix, free = jnp.eye(len(x)), np.array(vsom.free, int)
    still = vsom.embedded(~moving[1:]) > 0
    for constraint, part in vsom.model.entrywise:
        natural, stays = jax.jacfwd(constraint.coordinates)(x[part]), jnp.any(still[part])
        matrix = matrix.at[part, part].set(jnp.where(stays, natural, matrix[part, part]))
    steps = jax.scipy.linalg.block_diag(jnp.ones((1, 1)), matrix[np.ix_(free, free)]) * moving[None]
    inner = restrict(steps.T @ information @ steps, moving)
    unit = 1 / jnp.sqrt(jnp.abs(diagonal(inner)))
    steps = steps * unit[None]
    return steps @ jnp.linalg.inv(unit[:, None] * inner * unit[None]) @ steps.T
