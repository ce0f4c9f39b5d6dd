"""Effective draws a second, warm, beside NumPyro's NUTS on the same model and priors.

NumPyro is tried in every usual parametrisation and with both kinds of mass matrix, and its best
counts. Each of its chains is compiled whole, and chains share the cores as ours do.
"""

import itertools
import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as laws
import pandas as pd
from arviz_stats.base import array_stats
from common import heading, require_equal, timed, verdict
from latent import MATINGS, SALAMANDER
from numpyro.infer import MCMC, NUTS

import hetjax as hj

CHAINS, DRAWS, WARMUP, SEEDS = 4, 1000, 400, 5
AXES = {"chain_axis": 0, "draw_axis": 1}
VAGUE = 0.001


def dental():
    """The girls' lines, with conjugate priors."""
    data, scale = hj.datasets.orthodont().query("sex == 'female'"), np.diag([4.0, 0.4])
    table = data.pivot(index="subject", columns="age", values="distance")
    X, y = np.column_stack([np.ones(4), table.columns - 11]), table.to_numpy()
    priors = {
        "coef": hj.priors.Normal(0, 1000),
        "sigma": hj.priors.Flat(on="log"),
        "varcomp": hj.priors.InverseWishart(7, scale),
    }

    def model(form):
        coef = numpyro.sample("coef", laws.Normal(0, 1000).expand([2]))
        log_sigma = numpyro.sample("log_sigma", laws.ImproperUniform(laws.constraints.real, (), ()))
        root = numpyro.sample("root", laws.InverseWishartCholesky(7.0, scale))
        G, sigma = root @ root.T, jnp.exp(log_sigma)
        numpyro.deterministic("kept", jnp.hstack([coef, log_sigma, G[np.tril_indices(2)]]))
        if form == "marginal":
            V = X @ G @ X.T + sigma**2 * jnp.eye(4)
            return numpyro.sample("y", laws.MultivariateNormal(X @ coef, V), obs=y)
        if form == "centred":
            own = numpyro.sample("u", laws.MultivariateNormal(coef, scale_tril=root).expand([11]))
        else:
            own = coef + numpyro.sample("z", laws.Normal().expand([11, 2])) @ root.T
        return numpyro.sample("y", laws.Normal(own @ X.T, sigma), obs=y)

    def kept(draws):
        G = draws["varcomp"]["subject"][:, :, *np.tril_indices(2)]
        return np.dstack([draws["coef"], draws["scale_coef"], G])

    fit = hj.fit("distance ~ I(age - 11) + (I(age - 11) | subject)", data)
    return fit, priors, kept, model, ("marginal", "centred", "non-centred")


def salamander():
    """Yam's model for the first experiment."""
    data = pd.read_csv(SALAMANDER).query("experiment == 1")
    X = np.column_stack([np.ones(len(data)), data.wsf, data.wsm, data.wsf * data.wsm])
    female, male = (pd.factorize(data[sex])[0] for sex in ("female", "male"))
    priors = {"coef": hj.priors.Normal(0, 1000), "varcomp": hj.priors.InverseGamma(VAGUE, VAGUE)}

    def model(form):
        coef = numpyro.sample("coef", laws.Normal(0, 1000).expand([4]))
        sd = jnp.sqrt(numpyro.sample("variance", laws.InverseGamma(VAGUE, VAGUE).expand([2])))
        numpyro.deterministic("kept", jnp.append(coef, jnp.log(sd)))
        if form == "centred":
            u = numpyro.sample("u", laws.Normal(0, sd).expand([20, 2]))
        else:
            u = sd * numpyro.sample("z", laws.Normal().expand([20, 2]))
        logits = X @ coef + u[female, 0] + u[male, 1]
        numpyro.sample("y", laws.Bernoulli(logits=logits), obs=data.mate.to_numpy())

    def kept(draws):
        variances = [draws["varcomp"][sex][..., 0] for sex in ("female", "male")]
        return np.dstack([draws["coef"], np.log(np.dstack(variances)) / 2])

    return hj.fit(data=data, **MATINGS), priors, kept, model, ("centred", "non-centred")


def ours(fit, priors, kept):
    """The whole call, with its checks and the draws of the random effects."""

    def run(seed):
        posterior = fit.posterior(priors, DRAWS, CHAINS, seed, warmup=WARMUP, progress=False)
        return kept(posterior.draws), posterior.divergences, posterior.latent

    return run


def theirs(model, form, dense):
    @jax.jit
    def chain(key):
        kernel = NUTS(model, dense_mass=dense)
        mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        mcmc.run(key, form)
        return mcmc.get_samples()["kept"], mcmc.get_extra_fields()["diverging"].sum()

    def run(seed):
        keys = jax.random.split(jax.random.key(seed), CHAINS)
        with ThreadPoolExecutor(min(CHAINS, os.cpu_count())) as pool:
            draws, diverged = zip(*pool.map(lambda k: jax.device_get(chain(k)), keys), strict=True)
        return np.array(draws), sum(diverged)

    return run


def compare(case):
    heading(f"{case.__name__}: {CHAINS} chains of {DRAWS:,} draws, after {WARMUP} of warm-up")
    fit, priors, kept, model, forms = case()
    samplers = {"hetjax": ours(fit, priors, kept)}
    for form, dense in itertools.product(forms, (False, True)):
        samplers[f"NumPyro, {form}, {'dense' if dense else 'diagonal'}"] = theirs(
            model, form, dense
        )
    cold = {name: timed(lambda run=run: run(0))[0] for name, run in samplers.items()}
    runs = {name: [] for name in samplers}
    for seed, (name, run) in itertools.product(range(1, SEEDS + 1), samplers.items()):
        seconds, (draws, diverged, *_) = timed(lambda run=run, seed=seed: run(seed))
        size = array_stats.ess(draws, method="bulk", **AXES).min()
        runs[name].append((size / seconds, seconds, size, diverged, draws))
    rates = {}
    for name, own in runs.items():
        rates[name], seconds, size, diverged = np.median([run[:4] for run in own], axis=0)
        print(
            f"  {name}: {rates[name]:,.0f} a second; {seconds:.2f} s (first call {cold[name]:.1f}),"
            f" least bulk size {size:,.0f}, {diverged:.0f} diverged"
        )
    best = max(list(rates)[1:], key=rates.get)
    a, b = (np.concatenate([r[-1] for r in runs[name]]) for name in ("hetjax", best))
    error = np.hypot(array_stats.mcse(a, **AXES), array_stats.mcse(b, **AXES))
    gap = np.abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) / error
    require_equal("posterior means, in Monte Carlo errors", gap.max(), 4)
    print(f"  against {best}: {verdict(rates['hetjax'] / rates[best], 1, 5)}")


if __name__ == "__main__":
    numpyro.enable_x64()
    warnings.simplefilter("ignore", hj.FitWarning)  # divergences are counted instead
    for case in (dental, salamander):
        if case is salamander and not SALAMANDER.exists():
            print("\nThe salamander data may not be distributed, and are not here.")
        elif case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            compare(case)
