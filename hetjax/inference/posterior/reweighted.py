"""Maximum likelihood by reweighting posterior draws (u_k, theta_k), as in Yam (2002).

    log mean_k exp( j(u_k, theta) - j(u_k, theta_k) )  ->  l(theta) - log p(y)

for the joint density j of the data and the latent values. It is an objective like any other, so its
score and information come from autodiff.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.latent.integration import over_points
from hetjax.engine.objective import Objective
from hetjax.engine.runtime.compiled import size_of
from hetjax.engine.sampling.target import Target
from hetjax.engine.solvers.estimate import Settings
from hetjax.inference.posterior.run import Sample, over_draws
from hetjax.inference.problem import Fitted, Problem


class Draws(NamedTuple):
    """The latent values, and the joint density of each under its own parameters."""

    latent: Any
    own: Any


class Reweighted(Objective):
    """The reweighted log-likelihood. Its data are `Draws`."""

    target: Target

    informations = ("observed",)
    footprint = 10**6

    def log_weights(self, x: Array, work: Draws) -> Array:
        values = self.space.values(x)
        cost = size_of(work.latent) // len(work.own) * 16
        return over_points(lambda u: self.target.joint(values, u), work.latent, cost) - work.own

    def terms(self, x: Array, work: Draws) -> Array:
        return jax.nn.logsumexp(self.log_weights(x, work)) - jnp.log(len(work.own))


def _effective_size(objective: Reweighted, x: Array, draws: Draws) -> Array:
    return 1 / jnp.sum(jax.nn.softmax(objective.log_weights(x, draws)) ** 2)


def maximise(sample: Sample) -> tuple[Fitted, float]:
    """The maximum that lies uphill from the posterior mean, and Kish's effective size there."""
    target, problem = sample.target, sample.fitted.problem
    own = over_draws(type(target).joint, (target,), sample.values, sample.latent)
    draws = Draws(sample.latent, own)
    start = np.where(problem.space.held, sample.values[0], sample.values.mean(axis=0))
    space = problem.space.pinned(start, problem.space.held)
    ml = Problem(Reweighted(space, target), draws, Settings("newton", "observed"), problem.names)
    fitted = ml.fit()
    return fitted, float(ml.run(_effective_size, fitted.optimum.x))
