"""Gumedze's studies of one unit's variance shift: size and power, by a nested bootstrap.

Every data set is fitted, and its fit gives the draws that set its own thresholds. All his
statistics follow t^2 closely, so `simulate` keeps the draws with the largest t^2, and only those
are scanned by each test. The result "screened" says whether that could have mattered.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

import hetjax as hj

DATA_SETS, DRAWS = 500, 2500
MARGIN = 10
"""How many of the draws that were only just kept are checked to lie below the threshold."""

SHIFTS = [1, 2, 4, 8, 16, 32]
LEVELS = {"5": 0.05, "1": 0.01}
INFORMATIONS = ["expected", "observed", "average", "exact_average"]
GROUPS = [(12, 3), (6, 6), (3, 12), (24, 3), (12, 6), (6, 12), (3, 24)]
RATIOS = [0.1, 1, 10]


def variants(test):
    return {f"{test}_{kind}": (test, kind) for kind in INFORMATIONS}


COMMON = {"t2": ("t2", None), "lrt": ("lrt", None), **variants("one_step_a"), **variants("score")}


class Line:
    """y = 20.25 + 0.25 x + e, with x sorted from U(0, 10) anew for each data set."""

    tests = COMMON | variants("one_step_b")
    null = tuple({"n": n} for n in (30, 50, 100))
    powered, correlated = null[0], null[1]

    @staticmethod
    @functools.cache
    def model(n):
        return hj.from_formula("y ~ x", {"y": np.cos(np.arange(n)), "x": np.linspace(0, 10, n)})

    @staticmethod
    def draw(key, n):
        first, second = jax.random.split(key)
        x = jnp.sort(jax.random.uniform(first, (n,), maxval=10))
        y = 20.25 + 0.25 * x + jax.random.normal(second, (n,))
        return {"X": jnp.column_stack([jnp.ones(n), x]), "y": y}


class OneWay:
    """y = u[group] + e, in g groups of r, with var u = gamma and var e = 1."""

    tests = COMMON | {"partial_lrt": ("partial_lrt", None)}
    null = tuple({"g": g, "r": r, "gamma": gamma} for g, r in GROUPS for gamma in RATIOS)
    powered, correlated = null[1], {"g": 12, "r": 6, "gamma": 1}

    @staticmethod
    def model(g, r, gamma=None):
        return _one_way(g, r)

    @staticmethod
    def draw(key, g, r, gamma):
        first, second = jax.random.split(key)
        effects = math.sqrt(gamma) * jax.random.normal(first, (g,))
        return {"y": jnp.repeat(effects, r) + jax.random.normal(second, (g * r,))}


@functools.cache
def _one_way(g, r):
    columns = {"y": np.cos(np.arange(g * r)), "group": np.repeat(np.arange(g), r)}
    return hj.from_formula("y ~ 1 + (1 | group)", columns)


def in_batches(function, stack, most):
    """`function` of each entry, in equal batches so that it compiles once."""
    size = max(size for size in range(1, most + 1) if len(stack) % size == 0)
    results = jax.lax.map(jax.vmap(function), stack.reshape(-1, size, *stack.shape[1:]))
    return results.reshape(len(stack), *results.shape[2:])


def first_unit(model, data, test, information=None):
    return model.scan(data, test=test, information=information, units=[0]).statistic[0]


def nested(design, cells=None, data_sets=DATA_SETS, draws=DRAWS, tests=None, **options):
    """For each test: the statistic, its bootstrap thresholds, and whether it exceeds them."""

    def simulate(key, shift, **cell):
        model, (first, second) = design.model(**cell), jax.random.split(key)
        data = design.draw(first, **cell)
        data["y"] = data["y"].at[0].add(shift)
        fit = model.estimate(data)
        Y = jax.vmap(lambda k: model.simulate(k, fit.params, data)["y"])(
            jax.random.split(second, draws)
        )
        t2 = in_batches(lambda y: first_unit(model, data | {"y": y}, "t2"), Y, 128)
        kept = round(draws * (0.12 if cell.get("r") == 3 else 0.08))  # small groups stray more
        largest = Y[jax.lax.top_k(jnp.nan_to_num(t2), kept - 1)[1]]
        return data, jnp.vstack([data["y"], largest]), fit.status, jnp.isnan(t2).sum()

    def estimator(test, information):
        def estimate(drawn, shift, **cell):
            (data, Y, status, lost), model = drawn, design.model(**cell)
            found = in_batches(
                lambda y: first_unit(model, data | {"y": y}, test, information), Y, 50
            )
            own, others = found[0], jnp.nan_to_num(found[1:], nan=0.0)  # a failed step is no sign
            ordered = jnp.sort(others, descending=True)
            result = {"status": status, "statistic": own, "lost": lost + jnp.isnan(found[1:]).sum()}
            for name, alpha in LEVELS.items():
                threshold = ordered[int(alpha * (draws + 1)) - 1]
                result |= {f"threshold_{name}": threshold, f"rejects_{name}": own > threshold}
            return result | {"screened": others[-MARGIN:].max() >= result["threshold_5"]}

        return estimate

    if cells is None:
        cells = [cell | {"shift": 0} for cell in design.null]
        at = design.null.index(design.powered) + 1  # side by side, they share compiled code
        cells[at:at] = [design.powered | {"shift": shift} for shift in SHIFTS]
    estimators = {name: estimator(*design.tests[name]) for name in tests or design.tests}
    return hj.study(simulate, estimators, cells, data_sets, seed=58, **options)


def unshifted(design, cells=None, replicates=20_000, **options):
    """The first unit's likelihood ratio and score statistic, for tests that need no bootstrap."""

    def estimator(test):
        return lambda data, **cell: {"statistic": first_unit(design.model(**cell), data, test)}

    estimators = {test: estimator(test) for test in ("lrt", "score")}
    return hj.study(design.draw, estimators, cells or design.null, replicates, seed=611, **options)


def every_test(design, replicates=100 * DATA_SETS, **options):
    """All the first unit's statistics, in the cell whose correlations he prints."""

    def estimator(*test):
        return lambda data, **cell: {"statistic": first_unit(design.model(**cell), data, *test)}

    estimators = {name: estimator(*test) for name, test in design.tests.items()}
    return hj.study(design.draw, estimators, [design.correlated], replicates, seed=57, **options)


def partial_against_full(replicates=20_000, **options):
    """Section 6.9.4: the most extreme unit of the most extreme group is moved out by 5."""
    g, r = 6, 3

    def simulate(key):
        y = OneWay.draw(key, g, r, 10)["y"].reshape(g, r)
        group = jnp.argmax(jnp.abs(y.mean(axis=1) - y.mean()))
        within = y[group] - y[group].mean()
        place = jnp.argmax(jnp.abs(within))
        return y.at[group, place].add(5 * jnp.sign(within[place])).ravel(), group * r + place

    def estimator(test):
        def estimate(data):
            found = _one_way(g, r).scan(data[0], test=test, units=data[1][None])
            return {"statistic": found.statistic[0]}

        return estimate

    estimators = {test: estimator(test) for test in ("lrt", "partial_lrt")}
    return hj.study(simulate, estimators, None, replicates, seed=694, **options)
