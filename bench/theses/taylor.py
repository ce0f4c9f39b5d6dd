"""Taylor's studies of heteroscedastic t regression: sections 7.2 (nu known) and 9.2 (estimated)."""

import functools

import numpy as np

import hetjax as hj

TRUTH = {"coef": [-0.5, 2.0], "scale_coef": [0.5, 0.5]}
REPLICATES = 5000
KNOWN = {"n": [20, 50, 100, 200], "nu": [3, 8, 15]}
ESTIMATED = {"n": [50, 100, 200], "nu": [3, 5, 8]}
OPTIONS = {"scale": "~ z", "scale_link": "log_variance"}


@functools.cache
def model(n, nu, method="ml"):
    """`nu` is None where it is estimated."""
    x = np.linspace(0.1, 10, n)
    columns = {"y": x, "x": x, "z": x - x.mean()}
    return hj.from_formula("y ~ x", columns, family=hj.StudentT(nu), method=method, **OPTIONS)


def simulate(key, n, nu):
    return model(n, nu).simulate(key, TRUTH)


def estimator(method, known):
    def estimate(y, n, nu):
        return model(n, nu if known else None, method).estimate(y).params

    return estimate


def known_nu(
    grid=KNOWN,
    replicates=REPLICATES,
    methods=("ml", "partial_laplace", "modified_profile"),
    **options,
):
    estimators = {method: estimator(method, True) for method in methods}
    return hj.study(simulate, estimators, grid, replicates, seed=72, **options)


def estimated_nu(
    grid=ESTIMATED,
    replicates=REPLICATES,
    methods=("ml", "partial_laplace", "stably_adjusted"),
    **options,
):
    estimators = {method: estimator(method, False) for method in methods}
    return hj.study(simulate, estimators, grid, replicates, seed=92, **options)


def asymptotic_errors(x, nu):
    """From expected information at the truth, with nu known.

    Each row is entered twice, one sigma above its mean and one below. The truth is then a maximum,
    with twice the information.
    """
    x, z, sign = np.tile(x, 2), np.tile(x - x.mean(), 2), np.repeat([1, -1], len(x))
    (a, b), (c, d) = TRUTH.values()
    columns = {"y": a + b * x + sign * np.exp((c + d * z) / 2), "x": x, "z": z}
    fit = hj.fit(
        "y ~ x", columns, family=hj.StudentT(nu), information="expected", start=TRUTH, **OPTIONS
    )
    return np.sqrt(2) * np.concatenate([fit.coef_se, fit.scale_se])
