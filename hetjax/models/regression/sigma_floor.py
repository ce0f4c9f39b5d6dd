"""A floor on sigma, as a penalty on the square of each row's shortfall in log sigma.

The search is repeated under ever stiffer penalties. The last leaves log sigma short by 1e-9 times
the pull on it, and its curvature makes the standard errors those of a fit held to the floor.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.capabilities import Maximiser
from hetjax.engine.derivatives import rowwise
from hetjax.engine.linalg.symmetric import free_inverse
from hetjax.engine.runtime.compiled import call_or_trace
from hetjax.engine.runtime.control_flow import constant, namespace, scan, select
from hetjax.engine.runtime.precision import require_double
from hetjax.engine.status import Status
from hetjax.interfaces.degenerate import weighted_gram
from hetjax.interfaces.rows import STIFFNESS, RowBlock, RowModel, shortfall

_SOFTEST = 1e5


def _shortfalls(model: RowModel, x: Array, work: RowBlock) -> Array:
    def one(block: RowBlock) -> Array:
        return shortfall(model.arguments(model.etas(x, block), block.rows)["sigma"], block.rows)

    return rowwise.each_block(one, work)


def solution(model: RowModel, work: RowBlock, maximise: Maximiser) -> Any:
    """The maximum above the floor. It is on a boundary if any row rests there, and minus infinity
    if held values keep some row below."""
    require_double("sigma_min")

    def stage(start: Array, stiffness: Any) -> tuple[Array, Any]:
        stiff = {**work.rows, "stiffness": xp.full_like(work.rows["y"], stiffness)}
        begun = replace(model, space=replace(model.space, start=start))
        end = maximise(begun, work._replace(rows=stiff))
        paid = stiffness * (call_or_trace(_shortfalls, model, end.x, work) ** 2).sum() / 2
        return constant(end.x), (end, paid)

    xp = namespace(work.rows["y"])
    ends, paid = scan(stage, xp.asarray(model.space.start), STIFFNESS)
    # Under a linear link, a low floor's curvature can swamp all other. Then a softer stage serves.
    sound = (ends.status == Status.CONVERGED) & (STIFFNESS >= _SOFTEST)
    swamped = (ends.status[-1] == Status.FLAT) & sound.any()
    last = select(swamped, xp.argmax(sound * STIFFNESS), -1)
    end = jax.tree.map(lambda each: each[last], ends)
    # A penalty that can be escaped falls as it stiffens, and overstates the maximum by itself.
    below = paid[-1] > paid[-2] + 1e-9
    status = select((end.status == Status.CONVERGED) & (paid[-1] > 0), Status.BOUNDARY, end.status)
    return end._replace(
        value=select(below, -np.inf, end.value - paid[last]),
        status=select(below, Status.NOT_FINITE, status),
        evaluations=ends.evaluations.max(),
    )


def determined(model: RowModel, x: Array, work: RowBlock) -> Array:
    """A mask of the scale coefficients that the rows on the floor fix by themselves."""
    j = model.density.names.index("sigma")
    (whitening, part), design = model.space.leaf("scale_coef"), work.designs[j]
    weight = (_shortfalls(model, x, work) > 0) * STIFFNESS[-1]
    gram = weighted_gram(weight, design)
    basis = whitening.basis * ~model.space.held[part][None]
    left = basis @ free_inverse(gram + jnp.eye(len(gram)), ~model.space.held[part])
    settled = jnp.sum(left * basis, axis=1) < 1e-7 * jnp.sum(basis**2, axis=1)
    return jnp.zeros(len(x), bool).at[part].set(settled)
