"""The sampling target of a GLMM: a partially non-centred parametrisation of its effects.

A level's effects are L z, with L L' = G. Near the fit its rows act on them as a normal likelihood
with precision H and linear term b, so z is about normal, with precision P = I + L'H L and mean
P^-1 L'b. The noise is z standardised by those. Where the rows say little that is the usual
non-centred form, and where they say much it tends to the centred one, which is then the better.
The approximation affects only how fast the chains mix.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.blocked.crossproducts import add_up
from hetjax.engine.latent.mode import mode, search
from hetjax.engine.latent.sparse import Vector
from hetjax.engine.linalg.triangular import (
    cholesky,
    log_diagonal,
    lower_inverse,
    semidefinite_root,
    times,
)
from hetjax.engine.runtime.compiled import call
from hetjax.engine.sampling.target import Target, as_vector
from hetjax.models.mixed.generalised import BlockedData, GeneralisedMixed, layout_of
from hetjax.models.mixed.joint_density import JointDensity, effects_density


class RowsQuadratic(NamedTuple):
    """One factor's H and b, with the levels last. b is `linear` plus the coefficients' coordinates
    times `slopes`."""

    precision: Any
    linear: Any
    slopes: Any


def _precisions(joint: JointDensity, effects: Vector) -> list[Array]:
    second, result = joint.row_derivatives(effects, joint.active)[2], []
    for design, codes, effect in zip(joint.designs, joint.codes, effects, strict=True):
        width, levels = effect.shape
        targets = design.targets[:width]
        values = design.values.reshape(-1, width, len(joint.rows["y"]))
        weights = jnp.array([[second[min(a, b), max(a, b)] for b in targets] for a in targets])
        if codes is None:
            result.append(-jnp.einsum("lan,abn,lbn->abl", values, weights, values))
        else:
            products = jnp.moveaxis(values[:, :, None] * weights[None] * values[:, None], 0, 2)
            result.append(-add_up(products, codes, levels))
    return result


def _near_mode(model: GeneralisedMixed, values: Array, data: Any) -> tuple[Any, ...]:
    """The work and H; then the effects at their mode with the rows' slope there, and the
    derivatives of both in the coefficients."""
    x, work = model.space.coordinates(values), model.prepare(data)
    count = model.regression.parts[-1].stop  # the predictors' coefficients come first
    end = search(model.joint(x, work).guide, True)

    def at(head: Array) -> tuple[Vector, Vector]:
        moved = jnp.concatenate([head, x[count:]])
        z, joint = mode(model.joint(moved, work).guide, end, True), model.joint(moved, work, False)
        effects = tuple(g.root_at(x[part]) @ z[j] for j, (g, part) in enumerate(model.varcomps))
        slope = jax.grad(lambda u: jnp.sum(joint.guide.row_terms(joint.predictors(u))))
        return effects, slope(effects)

    at_mode, linear = jax.linearize(at, x[:count])
    precisions = _precisions(model.joint(x, work, False).guide, at_mode[0])
    return work, x[:count], precisions, at_mode, jax.vmap(linear)(jnp.eye(count))


class GeneralisedMixedTarget(Target):
    """Its latent values are each factor's effects, before any known covariance mixes the levels."""

    model: GeneralisedMixed
    work: BlockedData
    quadratics: tuple[RowsQuadratic, ...]

    @classmethod
    def of(cls, model: GeneralisedMixed, data: Any, values: np.ndarray) -> "GeneralisedMixedTarget":
        layout = layout_of(model.layout.structure, 0, True)
        model = replace(model.linearised(), layout=layout, integrated=None, rule=None)
        work, x, precisions, at_mode, changes = call(_near_mode, model, values, data)
        quadratics = []
        for j, precision in enumerate(precisions):
            sizes, axes = np.linalg.eigh(np.nan_to_num(precision.T))
            precision = np.einsum("lac,lc,lbc->abl", axes, np.maximum(sizes, 0.0), axes)
            linear, slopes = (
                np.nan_to_num(slope[j] + np.einsum("abl,...bl->...al", precision, effects[j]))
                for effects, slope in (at_mode, changes)
            )
            quadratics.append(RowsQuadratic(precision, linear - np.tensordot(x, slopes, 1), slopes))
        return cls(model, work, tuple(quadratics))

    @property
    def size(self) -> int:
        return sum(rows.linear.size for rows in self.quadratics)

    def _effects(self, x: Array, noise: Array) -> tuple[Vector, Vector, Array]:
        """z, L z, and the log-determinant of the map from the noise to z."""
        noises, parts = as_vector(noise, [rows.linear.shape for rows in self.quadratics]), []
        for j, (constraint, part) in enumerate(self.model.varcomps):
            rows = self.quadratics[j]
            root = semidefinite_root(constraint.inner(x[part]), strict=False)[:, :, None]
            linear = rows.linear + jnp.sum(x[: len(rows.slopes), None, None] * rows.slopes, axis=0)
            half = times(root.swapaxes(0, 1), rows.precision)
            lower = cholesky(times(half, root) + np.eye(len(root))[:, :, None])
            inverse = lower_inverse(lower)
            centre = times(inverse, times(root.swapaxes(0, 1), linear[:, None]))
            z = times(inverse.swapaxes(0, 1), centre + noises[j][:, None])
            parts.append((z[:, 0], times(root, z)[:, 0], -jnp.sum(log_diagonal(lower))))
        standardised, effects, volumes = zip(*parts, strict=True)
        return standardised, effects, jnp.asarray(sum(volumes))

    def loglik(self, values: Array, noise: Array) -> Array:
        x = self.model.space.coordinates(values)
        joint, (z, effects, volume) = self.model.joint(x, self.work, False), self._effects(x, noise)
        priors = sum(jnp.sum(joint.prior(j, z_j)) for j, z_j in enumerate(z))
        return jnp.sum(joint.row_terms(joint.predictors(effects))) + priors + volume

    def latent(self, values: Array, noise: Array, key: Array) -> dict[str, Array]:
        effects = self._effects(self.model.space.coordinates(values), noise)[1]
        each = zip(self.model.factors, self.model.varcomps, effects, strict=True)
        return {name: (constraint.basis @ effect).T for name, (constraint, _), effect in each}

    def joint(self, values: Array, latent: Any) -> Array:
        model = self.model
        each = zip(model.factors, model.varcomps, strict=True)
        effects = tuple(constraint.cobasis @ latent[name].T for name, (constraint, _) in each)
        joint = model.joint(model.space.coordinates(values), self.work, False)
        rows = jnp.sum(joint.row_terms(joint.predictors(effects)))
        return rows + effects_density(model, model.space.unflatten(values), latent)
