"""An unbalanced design, and each residual structure's matrix by NumPy and SciPy alone."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import signal, special

import hetjax as hj


def design(subjects=45, visits=5, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.indices((subjects, visits)).reshape(2, -1).T, columns=["s", "t"])
    data["arm"], data["site"] = np.where(data.s % 2, "b", "a"), data.s // 3
    data["visit"], data["x"] = [f"week {4 * t}" for t in data.t], rng.normal(size=len(data))
    data["east"], data["north"] = (
        data.t + rng.uniform(0, 0.6, len(data)),
        rng.uniform(0, 2, len(data)),
    )
    data["w"], data["row"] = rng.uniform(0.5, 2, len(data)), data.s % 3
    return data[rng.random(len(data)) > 0.15].sample(frac=1, random_state=seed)


def apart(data, *columns):
    return np.sqrt(sum(np.subtract.outer(*[data[c].to_numpy()] * 2) ** 2.0 for c in columns))


def same(data, column):
    return np.equal.outer(*[data[column].to_numpy()] * 2)


def over_visits(data, matrix):
    return matrix[np.ix_(data.t, data.t)]


def unstructured(p, data):
    lower = np.zeros((5, 5))
    lower[np.tril_indices(5, -1)] = p["rho"]
    return over_visits(data, lower + lower.T + np.eye(5))


def antedependence(p, data):
    rho = p["rho"]
    return over_visits(
        data, np.array([[np.prod(rho[min(i, j) : max(i, j)]) for j in range(5)] for i in range(5)])
    )


def arma(p, data):
    weights = signal.lfilter(
        np.r_[1, p.get("ma", [])], np.r_[1, -np.array(p.get("ar", []))], np.eye(1, 3000)[0]
    )
    lags = apart(data, "t").astype(int)
    return np.array([weights[k:] @ weights[: 3000 - k] for k in range(lags.max() + 1)])[lags] / (
        weights @ weights
    )


def matern(nu):
    def matrix(p, data):
        u, own = apart(data, "east", "north") / p["range"] + 1e-300, p.get("smoothness", nu)
        with np.errstate(all="ignore"):
            values = (
                np.exp(-(u**2))
                if own == np.inf
                else u**own * special.kv(own, u) / 2 ** (own - 1) / special.gamma(own)
            )
        return np.where(np.eye(len(data)), 1.0, (1 - p.get("nugget", 0)) * values)

    return matrix


def powered(a, b, length):
    return jnp.exp(-jnp.sqrt(jnp.sum(((a - b) / length) ** 2)))


SPACE = ["east", "north"]

# By name: a function from options to the structure, its matrix, and true parameters.
STRUCTURES = {
    "unstructured": (
        lambda **o: hj.Unstructured("visit", **o),
        unstructured,
        {"rho": np.linspace(0.3, 0.5, 10)},
    ),
    "compound": (
        hj.CompoundSymmetry,
        lambda p, d: np.where(np.eye(len(d)), 1, p["rho"]),
        {"rho": 0.4},
    ),
    "toeplitz": (
        lambda **o: hj.Toeplitz("visit", **o),
        lambda p, d: np.r_[1, p["rho"]][apart(d, "t").astype(int)],
        {"rho": np.array([0.5, 0.4, 0.2, 0.3])},
    ),
    "antedependence": (
        lambda **o: hj.Antedependence("visit", **o),
        antedependence,
        {"rho": np.array([0.7, 0.2, 0.5, 0.6])},
    ),
    "ar1": (lambda **o: hj.AR1("visit", **o), lambda p, d: p["rho"] ** apart(d, "t"), {"rho": 0.6}),
    "arma11": (lambda **o: hj.ARMA(1, 1, "t", **o), arma, {"ar": [0.6], "ma": [0.3]}),
    "ar2": (lambda **o: hj.ARMA(2, 0, "t", **o), arma, {"ar": [0.7, -0.4]}),
    "ma2": (lambda **o: hj.ARMA(0, 2, "t", **o), arma, {"ma": [0.5, 0.3]}),
    "exponential": (lambda **o: hj.Matern(SPACE, **o), matern(0.5), {"range": 2.0}),
    "gaussian": (
        lambda **o: hj.Matern(SPACE, np.inf, True, **o),
        matern(np.inf),
        {"range": 2.5, "nugget": 0.2},
    ),
    "matern": (
        lambda **o: hj.Matern(SPACE, None, **o),
        matern(None),
        {"range": 1.2, "smoothness": 1.2},
    ),
    "kernel": (
        lambda **o: hj.Kernel(powered, {"length": 1.0}, {"length": hj.positive}, at=SPACE, **o),
        lambda p, d: np.exp(-apart(d, *SPACE) / p["length"]),
        {"length": 2.0},
    ),
    "product": (
        lambda by, **o: hj.AR1("row", by="site") * hj.AR1("t", **o),
        lambda p, d: p["rho_row"] ** apart(d, "row") * p["rho_t"] ** apart(d, "t"),
        {"rho_row": 0.4, "rho_t": 0.6},
    ),
}


def correlations(name, params, data, grouped=False):
    _, matrix, truth = STRUCTURES[name]
    within = same(data, "site" if name == "product" else "s")
    if not grouped:
        return within * matrix(params, data)
    each = [matrix({key: params[key][g] for key in truth}, data) for g in range(2)]
    return within * np.where(data.arm.to_numpy() == "a", *each)


def restricted(y, X, V):
    """The restricted log-likelihood, the coefficients, their covariance and the projection P."""
    inverse = np.linalg.inv(V)
    vcov = np.linalg.inv(X.T @ inverse @ X)
    P = inverse - inverse @ X @ vcov @ X.T @ inverse
    logdets = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(vcov)[1]
    value = (logdets - y @ P @ y - (len(y) - X.shape[1]) * np.log(2 * np.pi)) / 2
    return value, vcov @ X.T @ inverse @ y, vcov, P
