"""P-values and critical values that allow for a family of comparisons.

Tukey's and the multivariate t both take the largest of some correlated t statistics. Its tail is
that of the largest normal one, tabulated once, and mixed over the law of the standard error. SciPy
has both laws, but takes far longer to import them than this takes to finish.
"""

import functools

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr, ndtri

from hetjax.engine.special.tails import critical_value, f_tail

ADJUSTMENTS = ("none", "tukey", "dunnett", "mvt", "holm", "bonferroni")

_Z = np.concatenate([np.arange(0, 8, 0.02), np.arange(8, 36, 0.25)])
"""Where a tail is tabulated, as the log of its ratio to one normal statistic's."""

_SAMPLED_UP_TO, _NODES = 9.0, 32


@functools.lru_cache(32)
def _range_ratio(means: float) -> np.ndarray:
    """For the largest difference among some independent means."""
    width = np.sqrt(2) * _Z[:, None]
    top = width / 2 + np.linspace(-7, 8, 61)
    with np.errstate(divide="ignore"):
        outside = -np.expm1((means - 1) * np.log1p(-ndtr(top - width) / ndtr(top)))
    density = means * np.exp(-(top**2) / 2) / np.sqrt(2 * np.pi) * ndtr(top) ** (means - 1)
    return np.log(np.trapezoid(density * outside, top) / (2 * ndtr(-_Z)))


def _lattice(count: int, size: int) -> np.ndarray:
    """Evenly spread points of a unit cube: multiples of the roots of primes."""
    sieve = np.ones(max(30, 15 * size), bool)
    for j in range(2, int(len(sieve) ** 0.5) + 1):
        sieve[j * j :: j] = False
    roots = np.sqrt(np.flatnonzero(sieve)[2 : size + 2])
    return np.asarray(np.arange(1, count + 1)[:, None] * roots % 1)


@functools.lru_cache(32)
def _largest_ratio(key: bytes, count: int) -> np.ndarray:
    """For statistics with any correlation matrix. The chance that some exceeds z is the sum of
    their chances, times the mean of 1 / (how many do) given that a random one does."""
    correlation = np.frombuffer(key).reshape(count, count)
    sizes, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.maximum(sizes, 0.0)))[:, sizes > 1e-9][:, ::-1]
    each = min(max(2**20 // count**2, 2**13 // count, 1), 2**13)
    points, chosen = _lattice(count * each, root.shape[1] + 1), np.arange(count).repeat(each)
    normal, along = root @ ndtri(points[:, 1:]).T, correlation[:, chosen]
    residual = normal - along * normal[chosen, np.arange(len(chosen))]
    nodes = _SAMPLED_UP_TO * np.sin(np.linspace(0, np.pi / 2, _NODES)) ** 2
    ratios = []
    for z in nodes:
        beyond = -ndtri(points[:, 0] * ndtr(-z))
        exceeding = (np.abs(residual + along * beyond) >= z).sum(axis=0)
        ratios.append(np.log(count * np.mean(1 / np.maximum(exceeding, 1))))
    curve = np.polynomial.Chebyshev.fit(nodes, ratios, _NODES - 8)
    return np.asarray(curve(np.minimum(_Z, _SAMPLED_UP_TO)))


def _tail(ratio: np.ndarray, t: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The chance that the largest statistic reaches `t`, by the trapezoid rule in the log of the
    standard error over its true value."""
    t, df = np.minimum(np.abs(t), 1e100)[:, None], np.minimum(df, 1e7)[:, None]
    reach = 8 / np.sqrt(2 * df)
    low = -np.log1p(t**2 / df) / 2 - np.maximum(reach, 25 / df)
    log_s = low + (reach - low) * np.linspace(0, 1, 300)
    constant = np.log(2) + df / 2 * (np.log(df / 2) - 1) - gammaln(df / 2)
    z, density = t * np.exp(log_s), constant + df * (log_s - np.expm1(2 * log_s) / 2)
    whole = 2 * np.exp(density + log_ndtr(-z) + np.interp(z, _Z, ratio))
    return np.minimum(np.trapezoid(whole, log_s), 1.0)


def _quantile(ratio: np.ndarray, level: float, df: np.ndarray, count: int) -> np.ndarray:
    """By the secant method, from the unadjusted value and Bonferroni's."""
    distinct, back = np.unique(df, return_inverse=True)

    def excess(log_t: np.ndarray) -> np.ndarray:
        return np.log(_tail(ratio, np.exp(log_t), distinct) / (1 - level))

    a, b = (np.log(critical_value(1 - (1 - level) / k, distinct)) for k in (1, count))
    at_a = excess(a)
    for _ in range(12):
        at_b = excess(b)
        if not (moving := (abs(at_b) > 1e-8) & (at_a != at_b)).any():
            break
        a, at_a, b = b, at_b, b - moving * at_b * (b - a) / np.where(moving, at_b - at_a, 1.0)
    return np.asarray(np.exp(b)[back])


def adjusted(
    adjust: str, statistic: np.ndarray, df: np.ndarray, scaled: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The p-values and critical values of one family. The statistics' correlation matrix is
    `scaled` times its transpose. Holm's method has no intervals, and takes Bonferroni's."""
    count, plain = len(statistic), f_tail(statistic**2, 1, df)
    if adjust == "none" or count == 1:
        return plain, critical_value(level, df)
    if adjust in ("holm", "bonferroni"):
        order, p_value = np.argsort(plain), count * plain
        if adjust == "holm":
            p_value[order] = np.maximum.accumulate(plain[order] * np.arange(count, 0, -1))
        return np.minimum(p_value, 1.0), critical_value(1 - (1 - level) / count, df)
    if adjust == "tukey":  # so many means have `count` pairs
        ratio = _range_ratio((1 + np.sqrt(1 + 8 * count)) / 2)
    else:
        ratio = _largest_ratio((scaled @ scaled.T).round(12).tobytes(), count)
    p_value = np.clip(_tail(ratio, statistic, df), plain, count * plain)
    return p_value, _quantile(ratio, level, df, count)
