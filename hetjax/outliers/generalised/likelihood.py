"""The likelihood of a generalised model with some units' shifts, and its gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hetjax.engine.latent.integration import NormalAtMode
from hetjax.engine.latent.mode import ModeSearch, mode_to_first_order, search
from hetjax.engine.latent.sparse import Vector
from hetjax.models.mixed.joint_density import JointDensity
from hetjax.models.mixed.shifted import Shifted, Trial
from hetjax.outliers.generalised.directions import Shifts


def trial_of(shifts: Shifts) -> Trial:
    """What some shifts add to a model. The variance of a shared effect must be above zero."""
    variances, slots, loadings, columns = shifts
    by_row = jnp.sum(variances[:, :, None] * loadings, axis=1).ravel()
    if columns is not None:
        columns = (jnp.sqrt(variances)[:, :, None] * columns).reshape(-1, columns.shape[-1])
    return Trial(slots.ravel(), by_row, columns)


def mode_from(joint: JointDensity, start: Vector | None) -> ModeSearch:
    """The mode. A density that may have several ignores the `start`, so that it finds the same one
    as a fit."""
    return joint.find_mode(True) if joint.guide.guided else search(joint, True, start)


def log_integral(model: Shifted, joint: JointDensity, end: ModeSearch) -> Array:
    """The log-likelihood, with first derivatives, from the `end` of a search for the mode. Any
    coefficients that are integrated out need not be at their best."""
    if model.rule is not None:
        return model.rule.integral(joint, True)
    return jnp.sum(NormalAtMode.at(joint, mode_to_first_order(joint, end)).laplace())


class Evaluation(NamedTuple):
    """The log-likelihood; its gradient in the coordinates and then the added variances; and the
    mode of the latent values."""

    value: Any
    gradient: Any
    mode: Any


def evaluate(
    model: Shifted, data: Any, y: Array, x: Array, shifts: Shifts, start: Vector, _: None
) -> Evaluation:
    """The `Evaluation` for a response `y`. The search for the mode begins at `start`."""
    work = model.prepare(model.with_response(data, y))

    def value(x: Array, variances: Array) -> tuple[Array, Vector]:
        joint = model.integrand(x, work, trial_of(shifts._replace(variances=variances)))
        end = mode_from(joint, start)
        return log_integral(model, joint, end), start if model.rule else end.point

    (loglik, mode), slopes = jax.value_and_grad(value, (0, 1), has_aux=True)(x, shifts.variances)
    return Evaluation(loglik, jnp.append(*slopes), mode)
