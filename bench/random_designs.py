"""Small random data sets, many of them awkward, for every kind of model."""

import functools

import numpy as np

import hetjax as hj

FIXED, SCALE = "y ~ x + z", {"scale": "~ x"}
T3 = hj.StudentT(3)
KINDS = {
    "Gaussian ML": (FIXED, {**SCALE, "method": "ml"}),
    "Gaussian REML": (FIXED, {"scale": "~ x + z"}),
    "Gaussian, linear variance": (FIXED, {**SCALE, "scale_link": "variance"}),
    "Gaussian, linear sigma": (FIXED, {**SCALE, "scale_link": "sigma"}),
    "t ML": (FIXED, {**SCALE, "family": "t"}),
    "t REML": (FIXED, {**SCALE, "family": T3, "method": "reml"}),
    "t modified profile": (FIXED, {**SCALE, "family": "t", "method": "modified_profile"}),
    "t partial Laplace": (FIXED, {**SCALE, "family": T3, "method": "partial_laplace"}),
    "Skew t": (FIXED, {"family": "skew_t"}),
    "Binomial": (FIXED, {"family": "binomial"}),
    "Poisson": (FIXED, {"family": "poisson"}),
    "Negative binomial": (FIXED, {"family": "negbin"}),
    "Gamma": (FIXED, {"family": "gamma"}),
    "Random intercept, scale model": (f"{FIXED} + (1 | g)", SCALE),
    "Random intercept, linear variance": (
        f"{FIXED} + (1 | g)",
        {**SCALE, "scale_link": "variance"},
    ),
    "Random slope": (f"{FIXED} + (x | g)", {}),
    "Uncorrelated slope, ML": (f"{FIXED} + (x || g)", {"method": "ml"}),
    "Crossed intercepts": (f"{FIXED} + (1 | g) + (1 | h)", {}),
    "AR(1)": (f"{FIXED} + (1 | g)", {"correlation": hj.AR1("time", by="g")}),
    "Binomial, quadrature": (
        f"{FIXED} + (1 | g)",
        {"family": "binomial", "integrate": hj.Quadrature(9)},
    ),
    "Binomial, crossed": (f"{FIXED} + (1 | g) + (1 | h)", {"family": "binomial"}),
    "Poisson, random slope": (f"{FIXED} + (x | g)", {"family": "poisson"}),
    "Negative binomial, mixed": (f"{FIXED} + (1 | g)", {"family": "negbin"}),
    "t errors, mixed": (f"{FIXED} + (1 | g)", {"family": T3}),
    "t effects": (f"{FIXED} + (1 | g)", {"effects": T3}),
    "Volatility": (None, {}),
    "Volatility, t errors": (None, {"family": "t"}),
}
HARDSHIPS = (
    "outlier",
    "leverage",
    "nearly collinear",
    "aliased",
    "covariate units",
    "response units",
    "ties",
    "no group variance",
    "huge group variance",
    "steep scale",
    "strong signal",
    "rare events",
    "missing",
    "unbalanced",
)
CHANCE = 0.12
"""That of each hardship, so that a sixth of the designs have none and half have several."""


def response(rng, family, predictor, sigma):
    mean = np.exp(np.minimum(predictor, 12))
    if family == "binomial":
        return (rng.logistic(size=len(mean)) < predictor).astype(float)
    if family in ("poisson", "negbin"):
        mixing = rng.gamma(2, 0.5, len(mean)) if rng.random() < 0.5 else 1
        return rng.poisson(mean * mixing).astype(float)
    if family == "gamma":
        return mean * rng.gamma(2, 0.5, len(mean))
    return predictor + sigma * rng.standard_t(rng.choice([1.5, 4, 1000]), len(mean))


def table(rng, family, hard):
    groups = rng.integers(4, 15)
    sizes = 1 + rng.poisson(rng.gamma(1, 3, groups)) if "unbalanced" in hard else [4] * groups
    g = np.repeat(np.arange(len(sizes)), sizes)
    rows = len(g)
    h, (x, z) = np.arange(rows) % 3, rng.normal(size=(2, rows))
    x[0] += 20 * ("leverage" in hard)
    z = x + 1e-4 * z if "nearly collinear" in hard else z
    z = 2 * x - 1 if "aliased" in hard else z
    spread = 0 if "no group variance" in hard else 30 if "huge group variance" in hard else 0.8
    u, v, w = spread * rng.normal(size=(3, len(sizes)))
    predictor = 0.5 - 3 * ("rare events" in hard) + (6 if "strong signal" in hard else 0.5) * x
    predictor += u[g] + v[g] * x / 3 + w[h] / 2
    sigma = np.exp((3 if "steep scale" in hard else 0.3) * np.clip(x, -3, 3))
    y = response(rng, family, predictor, sigma)
    if "outlier" in hard:
        y[-1] = 1 - y[-1] if family == "binomial" else y[-1] + 200
    if family not in ("binomial", "poisson", "negbin"):
        y = np.ceil(y) if "ties" in hard else y
        y = y * 10.0 ** rng.choice([-8, 8]) if "response units" in hard else y
    if "covariate units" in hard:
        x, z = (x + 1000) * 1e5, z * 1e-7
    y[-2] = np.nan if "missing" in hard else y[-2]
    return {"y": y, "x": x, "z": z, "g": g, "h": h, "time": np.arange(rows)}


def returns(rng, hard):
    days = rng.choice([15, 60, 250])
    spread = 0 if "no group variance" in hard else 2 if "huge group variance" in hard else 0.4
    h, phi = spread * rng.normal(size=days), rng.uniform(-0.5, 0.98)
    for day in range(1, days):
        h[day] += phi * h[day - 1]
    y = np.exp(h / 2) * rng.standard_t(rng.choice([3, 1000]), days)
    y[-1] += 200 * ("outlier" in hard)
    y[rng.random(days) < 0.2 * ("missing" in hard)] = np.nan
    y = np.round(y, 1) if "ties" in hard else y
    return y * 10.0 ** rng.choice([-8, 8]) if "response units" in hard else y


def design(kind, seed):
    """The hardships that this seed draws, and the call that fits its data."""
    rng, (formula, options) = np.random.default_rng([seed, *kind.encode()]), KINDS[kind]
    hard = [name for name in HARDSHIPS if rng.random() < CHANCE]
    if formula is None:
        return hard, functools.partial(hj.volatility, returns(rng, hard), **options)
    data = table(rng, options.get("family"), hard)
    return hard, functools.partial(hj.fit, formula, data, **options)
