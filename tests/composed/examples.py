"""Seeded data and models, which the tests, `record.py` and the benchmarks share."""

import jax.numpy as jnp
import jax.scipy.stats as stats
import numpy as np
import pandas as pd
from scipy.fft import idctn
from scipy.signal import lfilter

import hetjax as hj

THEOPH = hj.datasets.theoph()
ABSORPTION = (
    "conc ~ dose * exp(lke + lka - lcl) * (exp(-exp(lke) * time) - exp(-exp(lka) * time))"
    " / (exp(lka) - exp(lke))"
)
GUESS = {"lke": -2.5, "lka": 0.5, "lcl": -3.0}


def theoph(bar="|", **options):
    parts = {"lke": "~ 1", "lka + lcl": f"~ 1 + (1 {bar} subject)"}
    options = {"method": "ml", "start": GUESS, **options}
    return hj.from_formula(ABSORPTION, THEOPH, nonlinear=parts, **options)


def visits(count=80):
    """Two markers at up to five visits, a response from two classes, and a survival time."""
    rng, subject = np.random.default_rng(5), np.repeat(np.arange(count), 5)
    root = np.array([[1.0, 0, 0], [0.1, 0.3, 0], [1.2, 0.3, 1.4]])
    b, arm = rng.normal(size=(count, 3)) @ root.T, np.arange(count) % 2
    time, noise = np.tile(np.arange(5.0), count), rng.normal(size=(3, 5 * count))
    rising = (rng.random(count) < 0.35)[subject]
    rows = {
        "subject": subject,
        "time": time,
        "a": 2 + b[subject, 0] + (0.5 + b[subject, 1]) * time + 0.6 * noise[0],
        "b": -1 + b[subject, 2] + 0.2 * time + noise[1],
        "c": b[subject, 0] + np.where(rising, 1.0, -0.2) * time + 0.7 * noise[2],
    }
    risk = np.exp(-2.5 + 0.5 * arm + b[:, :2] @ [0.6, 1.0])
    death = (rng.exponential(size=count) / risk) ** (1 / 1.5)
    ends = {"time": np.minimum(death, 7.0), "died": 1.0 * (death < 7), "arm": 1.0 * arm}
    return pd.DataFrame(rows)[time <= death[subject] + 1], pd.DataFrame(ends)


def bivariate(**options):
    rows = visits()[0]
    parts = {
        "a": hj.from_formula("a ~ time + (time | subject)", rows),
        "b": hj.from_formula("b ~ time + (1 | subject)", rows[rows.subject % 10 > 0]),
    }
    return hj.joint(parts, correlated="subject", **options)


def two_classes():
    def mixed(params, terms):
        share = params["share"]
        return jnp.logaddexp(jnp.log(share) + terms["rising"], jnp.log1p(-share) + terms["flat"])

    parts = {
        name: hj.from_formula("c ~ time + (1 | subject)", visits()[0], start={"coef.time": slope})
        for name, slope in {"rising": 0.8, "flat": 0.0}.items()
    }
    return hj.joint(
        parts,
        shared={"flat.varcomp": "rising.varcomp", "flat.scale_coef": "rising.scale_coef"},
        combine=mixed,
        init={"share": 0.5},
        constraints={"share": hj.interval(0, 1)},
    )


def weibull(p, data):
    risk = p["beta"][0] + p["beta"][1] * data["arm"] + p["b"] @ p["alpha"]
    log_hazard = risk + jnp.log(p["shape"]) + (p["shape"] - 1) * jnp.log(data["time"])
    return data["died"] * log_hazard - jnp.exp(risk) * data["time"] ** p["shape"]


def marker_and_survival(effects=None, **options):
    effects = np.zeros((80, 2)) if effects is None else effects
    init = {"beta": np.array([-2.0, 0]), "alpha": np.zeros(2), "shape": 1.0, "b": effects}
    parts = {
        "marker": hj.from_formula("a ~ time + (time | subject)", visits()[0]),
        "event": hj.Model(weibull, init, {"shape": hj.positive}),
    }
    return hj.joint(parts, shared={"event.b": "marker.subject"}, **options)


def lattice(side):
    """Counts over a Markov field, with the eigenvalues of the lattice's Laplacian."""
    rng, along = np.random.default_rng(1), 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    spectrum, x = along[:, None] + along, rng.normal(size=(side, side))
    field = idctn(rng.normal(size=x.shape) / np.sqrt(1.5 * (0.1 + spectrum)), norm="ortho")
    return {"y": rng.poisson(np.exp(1 + 0.3 * x + field)) * 1.0, "x": x, "spectrum": spectrum}


def field_model(side, structure="sparse"):
    def joint(p, u, data):
        rough = jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)
        logdet = jnp.sum(jnp.log(p["tau"] * (p["kappa"] + data["spectrum"]) / (2 * np.pi)))
        prior = (logdet - p["tau"] * (rough + p["kappa"] * jnp.sum(u**2))) / 2
        eta = p["beta"][0] + p["beta"][1] * data["x"] + u
        return prior + jnp.sum(stats.poisson.logpmf(data["y"], jnp.exp(eta)))

    init = {"beta": np.zeros(2), "tau": 1.0, "kappa": 1.0}
    loglik = hj.marginalize(joint, np.zeros((side, side)), structure)
    return hj.Model(loglik, init, {"tau": hj.positive, "kappa": hj.positive})


def series(length):
    rng = np.random.default_rng(2)
    state = lfilter([0.25], [1, -0.9], rng.normal(size=length))
    return {"y": rng.poisson(np.exp(1 + state)) * 1.0}


def series_model(length):
    def joint(p, u, data):
        first = stats.norm.logpdf(u[0], 0, p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2))
        later = stats.norm.logpdf(u[1:], p["phi"] * u[:-1], p["sigma"])
        return first + later.sum() + stats.poisson.logpmf(data["y"], jnp.exp(p["mu"] + u)).sum()

    loglik, init = hj.marginalize(joint, np.zeros(length), hj.Banded(1)), {"mu": 0.0, "phi": 0.0}
    ranges = {"phi": hj.interval(-1, 1), "sigma": hj.positive}
    return hj.Model(loglik, init | {"sigma": 1.0}, ranges)
