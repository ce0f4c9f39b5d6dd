"""Data and independent calculations that several test files use."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hetjax as hj

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"


def cases(name):
    return json.loads((DATA / name).read_text())


def load(file):
    name = file.removesuffix(".csv")
    if name in hj.datasets.__all__:
        return getattr(hj.datasets, name)()
    if (DATA / file).exists():
        return pd.read_csv(DATA / file)
    outside = ROOT.parent / "shared" / "data" / file
    if not outside.exists():
        pytest.skip(f"{file} may not be distributed with hetjax, and is not in ../shared/data")
    data = pd.read_csv(outside)
    if name == "landrent":
        data = data.assign(sc=np.sqrt(data.cows), li=(data.liming == "yes").astype(float))
    return data


def frame(rows=80, seed=0, nu=None):
    """Heteroscedastic data. Most tests fit MEAN and SCALE to it, and so share compiled code."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, rows))
    noise = rng.normal(size=rows) if nu is None else rng.standard_t(nu, size=rows)
    return pd.DataFrame(
        {
            "y": 1 + 2 * x - z + np.exp(0.4 * x) * noise,
            "x": x,
            "z": z,
            "g": np.resize(["a", "b", "c"], rows),
            "w": rng.uniform(0.5, 2, rows),
            "o": rng.normal(size=rows),
        }
    )


MEAN, SCALE = "y ~ x + z", "~ x"


def designs(data):
    X = np.column_stack([np.ones(len(data)), data.x, data.z])
    return X, X[:, :2]


def flat(tree):
    """Parameters in the order coef, scale_coef, nu."""
    return np.concatenate([np.ravel(tree[k]) for k in ("coef", "scale_coef", "nu") if k in tree])


def assert_same_fit(a, b, tolerance=1e-7):
    assert a.status == b.status
    assert a.loglik == pytest.approx(b.loglik, abs=1e-8)
    np.testing.assert_allclose(flat(a.params), flat(b.params), rtol=tolerance, atol=1e-10)
    np.testing.assert_allclose(flat(a.se), flat(b.se), rtol=1e-5)


def dense_reml(y, X, variance):
    """The restricted log-likelihood and the GLS estimate, by dense algebra."""
    precision = np.diag(1 / variance)
    gram = X.T @ precision @ X
    beta = np.linalg.solve(gram, X.T @ precision @ y)
    r = y - X @ beta
    logdets = np.log(variance).sum() + np.linalg.slogdet(gram)[1]
    return -0.5 * ((len(y) - X.shape[1]) * np.log(2 * np.pi) + logdets + r @ precision @ r), beta


def differences(function, x, step=1e-5):
    """Central differences, with the derivative in each element of x along the last axis."""
    x = np.asarray(x, float)
    steps = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in steps], axis=-1)
