"""One set of checks over every family: against SciPy or mpmath, and against itself."""

import copy
import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.stats as jstats
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import hetjax as hj
from hetjax.families import tails
from hetjax.families.categorical import multinomial, ordinal
from hetjax.families.family import resolve

COUNTS = np.arange(3000.0)


class Case(NamedTuple):
    """A family, its natural parameters, and its log-density from another source."""

    family: Any
    natural: dict
    logpdf: Any


def by_name(law):
    return getattr(law, "logpmf", None) or law.logpdf


def tweedie(y, mean=2.0, dispersion=0.64, power=1.4):
    number = stats.poisson(mean ** (2 - power) / dispersion / (2 - power))
    j, scale = np.arange(1, 400)[:, None], dispersion * (power - 1) * mean ** (power - 1)
    terms = number.logpmf(j) + stats.gamma.logpdf(y, j * (2 - power) / (power - 1), scale=scale)
    return np.where(y > 0, special.logsumexp(terms, axis=0), number.logpmf(0))


def compois(mean, nu):
    def logs(rate):
        return special.log_softmax(COUNTS * rate - nu * special.gammaln(COUNTS + 1))

    rate = optimize.brentq(lambda r: np.exp(logs(r)) @ COUNTS - mean, -20, 30, xtol=1e-14)
    return lambda y: logs(rate)[y.astype(int)]


def box_cox_t(y, median=3.0, sigma=0.4, power=0.8, nu=7.0):
    z = ((y / median) ** power - 1) / (power * sigma)
    slope = (power - 1) * np.log(y) - power * np.log(median) - np.log(sigma)
    return stats.t.logpdf(z, nu) + slope - stats.t.logcdf(1 / (sigma * power), nu)


def sinh_arcsinh(y):
    cdf = lambda y: mp.ncdf(mp.sinh(0.8 * mp.asinh((y - 1) / 2) - 0.5))  # noqa: E731
    return np.array([float(mp.log(mp.diff(cdf, mp.mpf(each)))) for each in y])


def ordered_beta(y):
    low, high = special.expit(np.array([-1.0, 1.5]) - special.logit(0.4))
    inside = np.log(high - low) + stats.beta.logpdf(np.clip(y, 1e-99, 1), 2.0, 3.0)
    return np.select([y == 0, y == 1], [np.log(low), np.log(1 - high)], inside)


def cumulative(cdf):
    shares = np.diff([0, *cdf((np.array([-1.0, 0.2, 1.0]) - 0.3) / 1.5), 1])
    return lambda y: np.log(shares[y.astype(int) - 1])


def inflated(law, hurdle=False):
    plain, zero = by_name(law), law.cdf(0)
    at_zero, rest = (0.3, 0.7 / (1 - zero)) if hurdle else (0.3 + 0.7 * zero, 0.7)
    return lambda y: np.where(y == 0, np.log(at_zero), np.log(rest) + plain(y))


def within(law, low, high):
    return lambda y: by_name(law)(y) - np.log(law.cdf(high) - law.cdf(low))


NEGBIN, GAMMA, T = stats.nbinom(2, 2 / 5), stats.gamma(4, scale=0.75), stats.t(5, 1, 2)
NB, CV, ZERO = {"mu": 3.0, "theta": 2.0}, {"mu": 3.0, "sigma": 0.5}, {"zero": 0.3}
STUDENT = {"mu": 1.0, "sigma": 2.0, "nu": 5.0}
LEVELS = (1.0, 2.0, 3.0, 4.0)
ORDINAL = {"mu": 0.3, "sigma": 1.5, "threshold_1": -1.0, "threshold_2": 0.2, "threshold_3": 1.0}
OWN_COUNTS = hj.Family(
    lambda y, mu: jstats.poisson.logpmf(y, mu),
    {"mu": "log"},
    sample=lambda key, mu: jax.random.poisson(key, mu),
)
OWN_LOGISTIC = hj.Family(
    lambda y, mu, sigma: jstats.logistic.logpdf(y, mu, sigma),
    {"mu": "identity", "sigma": "log"},
    sample=lambda key, mu, sigma: mu + sigma * jax.random.logistic(key),
)
CASES = {
    "normal": Case("normal", CV, stats.norm(3, 0.5).logpdf),
    "t": Case("t", STUDENT, T.logpdf),
    "skew_t": Case("skew_t", STUDENT | {"nu": 1e13, "alpha": 2.0}, stats.skewnorm(2, 1, 2).logpdf),
    "gamma": Case("gamma", CV, GAMMA.logpdf),
    "poisson": Case("poisson", {"mu": 400.0}, stats.poisson(400).logpmf),
    "negbin": Case("negbin", NB, NEGBIN.logpmf),
    "binomial": Case("binomial", {"mu": 0.3, "trials": 12.0}, stats.binom(12, 0.3).logpmf),
    "negbin1": Case("negbin1", {"mu": 3.0, "phi": 6.0}, stats.nbinom(0.5, 1 / 7).logpmf),
    "compois": Case("compois", {"mu": 3.0, "nu": 2.5}, compois(3.0, 2.5)),
    "compois_wide": Case("compois", {"mu": 25.0, "nu": 0.05}, compois(25.0, 0.05)),
    "beta": Case("beta", {"mu": 0.4, "phi": 5.0}, stats.beta(2, 3).logpdf),
    "ordered_beta": Case(
        "ordered_beta",
        {"mu": 0.4, "phi": 5.0, "threshold_0": -1.0, "threshold_1": 1.5},
        ordered_beta,
    ),
    "beta_binomial": Case(
        "beta_binomial", {"mu": 0.4, "phi": 5.0, "trials": 500.0}, stats.betabinom(500, 2, 3).logpmf
    ),
    "tweedie": Case("tweedie", {"mu": 2.0, "sigma": 0.8, "power": 1.4}, tweedie),
    "tweedie_wide": Case(
        "tweedie", {"mu": 2.0, "sigma": 0.3, "power": 1.8}, lambda y: tweedie(y, 2.0, 0.09, 1.8)
    ),
    "lognormal": Case("lognormal", CV, stats.lognorm(0.5, scale=3).logpdf),
    "weibull": Case("weibull", CV, stats.weibull_min(2, scale=3).logpdf),
    "inverse_gaussian": Case("inverse_gaussian", CV, stats.invgauss(0.75, scale=4).logpdf),
    "box_cox_t": Case("box_cox_t", {"mu": 3.0, "sigma": 0.4, "power": 0.8, "nu": 7.0}, box_cox_t),
    "sinh_arcsinh": Case(
        "sinh_arcsinh", {"mu": 1.0, "sigma": 2.0, "epsilon": 0.5, "delta": 0.8}, sinh_arcsinh
    ),
    "logit": Case(ordinal("logit", LEVELS), ORDINAL, cumulative(special.expit)),
    "probit": Case(ordinal("probit", LEVELS), ORDINAL, cumulative(special.ndtr)),
    "cloglog": Case(ordinal("cloglog", LEVELS), ORDINAL, cumulative(stats.gumbel_l.cdf)),
    "multinomial": Case(
        multinomial(LEVELS[:3]),
        {"mu_2": 0.5, "mu_3": -1.0},
        lambda y: special.log_softmax([0, 0.5, -1])[y.astype(int) - 1],
    ),
    "inflated": Case(hj.ZeroInflated("negbin"), NB | ZERO, inflated(NEGBIN)),
    "inflated_gamma": Case(hj.ZeroInflated("gamma"), CV | ZERO, inflated(GAMMA)),
    "inflated_own": Case(
        hj.ZeroInflated(OWN_COUNTS), {"mu": 2.0} | ZERO, inflated(stats.poisson(2))
    ),
    "hurdle": Case(hj.Hurdle("negbin"), NB | ZERO, inflated(NEGBIN, True)),
    "truncated": Case(hj.Truncated("negbin", 2, 9), NB, within(NEGBIN, 2, 9)),
    "truncated_t": Case(hj.Truncated("t", lower=2), STUDENT, within(T, 2, np.inf)),
    "truncated_own": Case(
        hj.Truncated(OWN_LOGISTIC, upper=3.5), CV, within(stats.logistic(3, 0.5), -np.inf, 3.5)
    ),
}
RANGES = {"truncated_t": (2.0, np.inf), "truncated_own": (-np.inf, 3.5)}


def unpacked(case):
    density = case.family if hasattr(case.family, "logpdf") else resolve(case.family)[0]
    values = {name: jnp.asarray(value) for name, value in case.natural.items()}
    return density, values | {p.name: p.argument(values[p.name]) for p in density.parameters}


def rule(name, density, values):
    """Responses in order, with weights that integrate over them: double exponential, or a sum."""
    t = np.arange(-4, 4, 1 / 128)
    s, widths = np.pi / 2 * np.sinh(t), np.pi / 2 * np.cosh(t) / 128
    low, high = RANGES.get(name, (0.0 if density.domain == "positive" else -np.inf, np.inf))
    if density.discrete:
        y, weights = COUNTS, np.ones(len(COUNTS))
    elif density.domain == "unit":
        y, weights = special.expit(s / 2), widths / 2 * special.expit(s / 2) * special.expit(-s / 2)
    elif np.isinf(low) and np.isinf(high):
        y, weights = np.sinh(s / 2), widths / 2 * np.cosh(s / 2)
    else:
        y, weights = (low + np.exp(s) if np.isinf(high) else high - np.exp(s)), widths * np.exp(s)
    if not density.discrete:
        atoms = [end for end in (0.0, 1.0) if density.is_atom(jnp.asarray(end), values)]
        y, weights = np.append(y, atoms), np.append(weights, np.ones(len(atoms)))
    allowed = np.asarray(density.support.holds(y, values)) if density.support else y == y
    order = np.argsort(y[allowed])
    return y[allowed][order], weights[allowed][order]


@pytest.mark.parametrize("name", CASES)
def test_a_family_is_a_distribution_with_its_sampler_mean_tails_and_information(name, x64):
    density, values = unpacked(case := CASES[name])
    x = jnp.stack([values[key] for key in density.names])

    def logpdf(x, y):
        return density.whole(y, values | dict(zip(density.names, x, strict=True)))

    @jax.jit
    @jax.vmap
    def derivatives(y):
        (value, score), linear = jax.linearize(jax.value_and_grad(lambda x: logpdf(x, y)), x)
        return value, score, jax.vmap(linear)(jnp.eye(len(x)))[1]

    y, weights = rule(name, density, values)
    logs, scores, hessians = map(np.asarray, derivatives(y))
    kept = (shares := weights * np.exp(logs)) > 1e-30
    y, logs, scores, hessians, shares = (a[kept] for a in (y, logs, scores, hessians, shares))
    assert shares.sum() == pytest.approx(1, abs=2e-7)
    assert_allclose(shares @ scores, 0, atol=5e-6)
    information = scores.T * shares @ scores
    assert_allclose(-np.tensordot(shares, hessians, 1), information, rtol=2e-5, atol=2e-5)

    some = np.unique(np.searchsorted(np.cumsum(shares), [0.001, 0.05, 0.3, 0.6, 0.95, 0.999]))
    with np.errstate(all="ignore"):
        assert_allclose(logs[some], case.logpdf(y[some]), atol=2e-7)
    mean, trials = shares @ y, values.get("trials", 1.0)
    assert jax.jit(density.mean_of)(values) * trials == pytest.approx(mean, rel=2e-6)
    if density.moments:
        assert_allclose(jax.jit(density.moments)(values), [mean, shares @ (y - mean) ** 2], 1e-5)
    if density.nodes:
        nodes, weights = jax.jit(density.nodes)(values)
        own = np.asarray(jax.jit(jax.vmap(jax.grad(logpdf), (None, 0)))(x, jnp.asarray(nodes)))
        assert_allclose(own.T * np.asarray(weights) @ own, information, rtol=1e-4, atol=1e-4)

    count = 20_000
    rows = {key: jnp.full(count, value) for key, value in values.items()}
    draws = np.asarray(jax.jit(density.draw)(jax.random.key(0), rows))
    below, above = np.exp(jax.jit(jax.vmap(lambda y: tails.log_tails(density, y, values)))(y[some]))
    atoms = np.broadcast_to(density.is_atom(jnp.asarray(y), values), y.shape)
    summed = (np.cumsum(shares) - np.where(atoms, 0, shares / 2))[some]
    assert_allclose(below, summed, atol=1e-7 if density.discrete else 3e-4)
    assert_allclose(below + above, 1, atol=1e-9)
    seen = np.mean(draws[:, None] <= y[some], axis=0)
    assert (abs(seen - below) <= 4.5 * np.sqrt(below * above / count) + 1e-9).all()
    if density.built_in:
        assert pickle.loads(pickle.dumps(density)) is density is copy.deepcopy(density)


def _t_tail(y, mu, sigma, tail):
    nu, z = 1 / tail, (y - mu) * mp.exp(-sigma)
    return mp.betainc(nu / 2, 0.5, 0, nu / (nu + z * z), regularized=True) / 2


def _gamma_tail(y, mu, sigma):
    shape = mp.exp(-2 * sigma)
    return mp.gammainc(shape, y * shape * mp.exp(-mu), mp.inf, regularized=True)


def _negbin_tail(y, mu, excess):
    return mp.betainc(y, 1 / excess, 0, 1 / (1 + mp.exp(-mu) / excess), regularized=True)


FAR = {
    "normal": ("right", 18.0, lambda y, mu, sigma: mp.ncdf((mu - y) * mp.exp(-sigma))),
    "t": ("right", 80.0, _t_tail),
    "gamma": ("right", 48.0, _gamma_tail),
    "poisson": ("left", 3.0, lambda y, mu: mp.gammainc(y + 1, mp.exp(mu), regularized=True)),
    "negbin": ("right", 86.0, _negbin_tail),
    "lognormal": ("left", 1e-6, lambda y, mu, sigma: mp.ncdf((mp.log(y) - mu) * mp.exp(-sigma))),
    "weibull": ("left", 1e-9, lambda y, mu, s: -mp.expm1(-((y * mp.exp(-mu)) ** mp.exp(-s)))),
    "beta": (
        "left",
        1e-12,
        lambda y, eta, phi: mp.betainc(
            phi / (1 + mp.exp(-eta)), phi / (1 + mp.exp(eta)), 0, y, regularized=True
        ),
    ),
}


@pytest.mark.parametrize("name", FAR)
def test_a_censored_tail_and_its_derivatives_thirty_standard_deviations_out(name, x64):
    (side, y, chance), case = FAR[name], CASES[name]
    density, values = unpacked(case._replace(family=hj.Censored(case.family, **{side: "flag"})))
    x = np.array([values[key] for key in density.names])

    def logpdf(x):
        own = dict(zip(density.names, x, strict=True)) | {f"{side}_limit": y}
        return density.whole(jnp.asarray(y), own)

    value, slope, bend = jax.jit(
        lambda x: (logpdf(x), jax.grad(logpdf)(x), jax.hessian(logpdf)(x))
    )(x)
    with mp.workdps(40):

        def exact(orders):
            at = list(map(mp.mpf, x))
            return float(mp.diff(lambda *x: mp.log(chance(mp.mpf(y), *x)), at, orders.tolist()))

        units = np.eye(len(x), dtype=int)
        assert value == pytest.approx(exact(0 * units[0]), rel=1e-9)
        assert_allclose(slope, [exact(a) for a in units], rtol=1e-7)
        assert_allclose(bend, [[exact(a + b) for a in units] for b in units], rtol=1e-6, atol=1e-7)
