"""What composed models share: latent values integrated out by a `Marginal`, and REML.

Under REML some parameters beta are integrated too, together with any latent values, by Laplace's
method under a flat prior. As in a generalised mixed model they stay parameters, through

    l - 1/2 (beta - beta*)' S (beta - beta*),

where beta* is their mode and S their precision there.
"""

from abc import abstractmethod
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.capabilities import ImportanceSampling, LatentValues, Sandwich
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.latent.bordered import Bordered
from hetjax.engine.latent.integration import NormalAtMode
from hetjax.engine.latent.marginal import Marginal, unless_misfit
from hetjax.engine.latent.sparse import Sparse, Vector
from hetjax.engine.latent.structures import Packing
from hetjax.engine.linalg.symmetric import inverse_and_logdet
from hetjax.engine.objective import Expansion, Objective
from hetjax.engine.parameters import penalties
from hetjax.engine.parameters.constraints import Whitened
from hetjax.engine.runtime.compiled import size_of
from hetjax.engine.runtime.pytree import static


class Integrating(Objective, Sandwich, ImportanceSampling, LatentValues):
    """An objective that may be the integral of a joint density.

    Attributes:
        marked: The coordinates that REML integrates out.
        cluster: Codes for its terms, if sandwich errors have any.
    """

    _: KW_ONLY
    marked: tuple[int, ...] = static(default=())
    cluster: Any = None

    @property
    @abstractmethod
    def marginal(self) -> Marginal | None:
        """The integral of `joint(x, u, work)`; None if there are no latent values."""

    @abstractmethod
    def plain_terms(self, x: Array, work: Any) -> Array:
        """The log-likelihood's terms, if there is no `marginal`."""

    @property
    def restricted(self) -> bool:
        marked = np.isin(np.arange(self.space.size), self.marked)
        return bool(self.marked) and penalties.is_restricted(self.space, marked)

    @property
    def noisy(self) -> bool:
        return self.marginal is not None

    @property
    def footprint(self) -> int:
        return 0 if (marginal := self.marginal) is None else size_of(marginal._packing.pattern)

    def terms(self, x: Array, work: Any) -> Array:
        if self.marked:
            _, normal, errors = self._restriction._normal(x, work, False)
            return (self._restricted(normal) - self._gap(normal)) * unless_misfit(errors)
        marginal = self.marginal
        return self.plain_terms(x, work) if marginal is None else marginal._evaluate(x, work)[0]

    def at_params(self, params: Any) -> tuple[Self, Array]:
        """This objective in coordinates that any natural `params` have, and those coordinates."""
        constraints = tuple(
            c.entrywise() if isinstance(c, Semidefinite) else c for c in self.space.constraints
        )
        space = replace(self.space, constraints=constraints)
        return self.with_space(space), space.coordinates(space.flatten(params))

    def with_patterns(self, data: Any) -> Self:
        """This objective once any marginals that it calls have found their patterns for `data`."""
        return self

    def terms_at(self, params: Any, data: Any) -> Array:
        """The terms of the likelihood itself, at natural parameters."""
        model, x = replace(self, marked=()).at_params(params)
        return model.terms(x, model.prepare(data))

    def loglik(self, params: Any, data: Any) -> Array:
        """Under REML the marked parameters only start the search for their mode."""
        model, x = self.at_params(params)
        if not self.marked:
            return model.value(x, model.prepare(data))
        _, normal, errors = model._restriction._normal(x, model.prepare(data), False)
        return model._restricted(normal) * unless_misfit(errors)

    def expand_for_step(
        self, x: Array, work: Any, kinds: tuple[str, ...]
    ) -> tuple[Array, Expansion]:
        marginal = self._restriction if self.marked else self.marginal
        if marginal is None or kinds != ("observed",):
            return super().expand_for_step(x, work, kinds)
        end, sound = marginal._search(x, work)
        if not self.marked:
            return x, marginal._expansion(x, work, end, sound)

        def offset(normal: NormalAtMode) -> Array:
            fixed = normal._replace(factored=lax.stop_gradient(normal.factored))
            return self._volume - self._gap(fixed)

        x = x.at[np.array(self.marked)].add(end.u[-1][:, 0])
        end = end._replace(u=(*end.u[:-1], jnp.zeros_like(end.u[-1])))
        return x, marginal._expansion(x, work, end, sound, offset)

    # REML

    @property
    def _restriction(self) -> Marginal:
        """The integral over any latent values, and over a change in the marked coordinates."""
        inner, at = self.marginal, np.array(self.marked)

        def joint(x: Array, u: Vector, work: Any) -> Array:
            x = x.at[at].add(u[-1][:, 0])
            if inner is None:
                total = jnp.sum(self.plain_terms(x, work))
            else:
                total = jnp.sum(inner._joint(x, inner._packing.unpack(u[:-1]), work))
            smooth = penalties.has_smooths(self.space)
            return total + penalties.log_prior(self.space, x) if smooth else total

        start = (np.zeros((len(at), 1)),)
        if inner is None:
            return Marginal(joint, Packing(Sparse.of_blocks(1, len(at)), start, tuple, None), None)
        pattern, own, _, declared, _ = inner._packing
        packing = Packing(Bordered(pattern, len(at)), (*own, *start), tuple, declared)
        return Marginal(joint, packing, None)

    @property
    def _volume(self) -> Any:
        """The log-Jacobian from a flat prior on coordinates to one on coefficients."""
        marked = np.isin(np.arange(self.space.size), self.marked)
        leaves = [(c, part) for c, part, _ in self.space.leaves() if isinstance(c, Whitened)]
        return -sum(constraint.log_volume(marked[part]) for constraint, part in leaves)

    def _restricted(self, normal: NormalAtMode) -> Array:
        return jnp.sum(normal.laplace()) + self._volume

    def _gap(self, normal: NormalAtMode) -> Array:
        """Half the squared distance of the marked coordinates from their mode."""
        factored, gap = normal.factored, normal.mode[-1][:, 0]
        covariance = factored.inverses[0][..., 0] if len(normal.mode) == 1 else factored.corner
        return gap @ inverse_and_logdet(covariance)[0] @ gap / 2

    # Latent values

    def latent_values(self, x: Array, work: Any) -> Any:
        marginal = self.marginal
        return None if marginal is None else marginal._latent_values(x, work)

    def draws(self, rule: Any, sets: Any, data: Any) -> Any:
        return None if (marginal := self.marginal) is None else marginal._draws(rule, sets)

    def weight_sums(self, x: Array, work: Any, draws: Any) -> Any:
        marginal: Any = self.marginal
        return marginal._weight_sums(x, work, draws)

    # Sandwich errors

    def scores(self, x: Array, work: Any) -> Array:
        return jax.jacfwd(self.terms)(x, work).reshape(-1, len(x))

    def clusters(self, work: Any) -> Array | None:
        return self.cluster

    def cluster_codes(self, data: Any) -> np.ndarray | None:
        return self.cluster

    def clustered(self, data: Any, codes: np.ndarray | None) -> tuple[Self, Any]:
        return replace(self, cluster=codes), data
