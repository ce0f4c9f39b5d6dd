"""Random effects, residuals, leverage and predictions against their dense definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import cholesky, inv, pinv, solve
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import hetjax as hj
from tests.mixed.dense import CASES, ONE, Case, kinship, table

DATA, Z95 = table(), 1.959963984540054


class Dense:
    def __init__(self, case):
        self.case, self.fit = case, case.model(DATA).fit()
        params, pieces = self.fit.params, case.pieces(DATA)
        self.X, y = case.fixed(DATA)
        self.Z = np.hstack([Z for Z, _ in pieces.values()])
        self.G = block_diag(*(np.kron(K, params["varcomp"][n]) for n, (_, K) in pieces.items()))
        ends = np.cumsum([Z.shape[1] for Z, _ in pieces.values()])
        self.columns = dict(zip(pieces, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        self.R, self.V = case.residual(params, DATA, np), case.covariance(params, DATA, np)
        self.W = inv(self.V)
        self.phi = inv(self.X.T @ self.W @ self.X)
        self.P = self.W - self.W @ self.X @ self.phi @ self.X.T @ self.W
        self.Py = self.P @ y
        self.order = np.arange(len(y))
        if "correlation" in case.options:
            self.order = np.lexsort((DATA[case.options["correlation"].time], DATA.mid))

    def whitened(self, matrix, vectors):
        result = np.empty_like(vectors)
        root = cholesky(matrix[np.ix_(self.order, self.order)])
        result[self.order] = solve(root, vectors[self.order])
        return result


@pytest.fixture(scope="module", params=["crossed", "known and own", "groups in series"])
def d(request):
    return Dense(CASES[request.param])


def test_the_fit_is_the_dense_likelihood_and_gls(d):
    assert d.fit.converged
    assert d.fit.loglik == pytest.approx(d.case.loglik(d.fit.params, DATA, np), abs=1e-8)
    assert_allclose(d.fit.coef_se, np.sqrt(np.diagonal(d.phi)), rtol=1e-6)


def test_random_effects(d):
    GZ = d.G @ d.Z.T
    errors = {"conditional": d.G - GZ @ d.W @ GZ.T, "prediction": d.G - GZ @ d.P @ GZ.T}
    for name, at in d.columns.items():
        modes = d.fit.ranef()[name]
        assert_allclose(modes.to_numpy().ravel(), (GZ @ d.Py)[at], atol=1e-7)
        for kind, matrix in errors.items():
            blocks = [matrix[np.ix_(i, i)] for i in np.split(at, len(modes))]
            assert_allclose(d.fit.ranef_cov(kind)[name], np.vstack(blocks), atol=1e-9)


def test_residuals_by_row(d):
    ZGZ, sigma, diag = d.V - d.R, np.sqrt(np.diagonal(d.R)), np.diagonal
    m, c = d.V @ d.Py, d.R @ d.Py
    t = c / np.sqrt(diag(d.R @ d.P @ d.R))
    expected = {
        "response": c,
        "scaled": c / sigma,
        "studentized": t,
        "external": t * np.sqrt(146 / (m @ d.Py - t**2)),
        "whitened": d.whitened(d.R, c),
        "deletion": d.Py / diag(d.P),
        "orthogonal": d.Py * np.exp(np.log(sigma**2).mean()),
        "marginal": m,
        "marginal_scaled": m / np.sqrt(diag(d.V)),
        "marginal_studentized": m / np.sqrt(diag(d.V @ d.P @ d.V)),
        "cholesky": d.whitened(d.V, m),
        "effects": m - c,
        "effects_studentized": (m - c) / np.sqrt(diag(ZGZ @ d.P @ ZGZ)),
        "lack_of_fit": m * d.Py,
    }
    for kind, values in expected.items():
        assert_allclose(d.fit.residuals(kind), values, atol=1e-6, err_msg=kind)


@pytest.mark.parametrize("by", ["low", "f"])
def test_residuals_by_group(d, by):
    m, c, spread = d.V @ d.Py, d.R @ d.Py, d.R @ d.P @ d.R
    groups = [np.ix_(rows, rows) for rows in DATA.groupby(by).indices.values()]
    for kind, values, matrix in (("t2", c, spread), ("distance", m, d.V)):
        expected = [values[g[1][0]] @ solve(matrix[g], values[g[1][0]]) for g in groups]
        assert_allclose(d.fit.residuals(kind, by), expected, rtol=1e-5, err_msg=kind)


def test_leverages(d):
    ZGZ, white, both = d.V - d.R, d.whitened(d.V, d.X), np.hstack([d.X, d.Z])
    expected = {
        "joint": np.eye(150) - d.R @ d.P,
        "fixed": d.X @ d.phi @ d.X.T @ d.W,
        "fixed_symmetric": white @ d.phi @ white.T,
        "random": ZGZ @ d.W,
        "demidenko_stukel": ZGZ @ d.P,
        "effects_as_fixed": both @ pinv(both.T @ inv(d.R) @ both, 1e-12) @ both.T @ inv(d.R),
    }
    for kind, matrix in expected.items():
        assert_allclose(d.fit.leverage(kind), np.diagonal(matrix), atol=1e-8, err_msg=kind)
    assert_allclose(d.fit.leverage(by="a:b"), d.fit.leverage().groupby([DATA.a, DATA.b]).mean())


def test_predictions_and_their_intervals(d):
    ZGZ, noise = d.V - d.R, np.diagonal(d.R)
    fixed = np.diagonal(d.X @ d.phi @ d.X.T)
    own = np.diagonal(d.R - d.R @ d.P @ d.R)
    spread = 0.0
    for name, (Z, among) in d.case.pieces(DATA).items():
        new = np.eye(len(among)) * np.diagonal(among).mean() if name in d.case.effects else among
        spread += np.diagonal(Z @ np.kron(new, d.fit.params["varcomp"][name]) @ Z.T)
    for random, interval, variance in [
        ("conditional", "confidence", own),
        ("conditional", "prediction", own + noise),
        ("zero", "prediction", fixed + noise),
        ("marginal", "confidence", fixed),
        ("marginal", "prediction", fixed + noise + spread),
    ]:
        mean = d.X @ d.fit.coef + (random == "conditional") * ZGZ @ d.Py
        found = d.fit.predict(DATA, random, interval, df="asymptotic", Z=d.case.options.get("Z"))
        assert_allclose(found["mean"], mean, atol=1e-7)
        assert_allclose(found.upper - found["mean"], Z95 * np.sqrt(variance), rtol=1e-7)
        assert_allclose(d.fit.predict(None, random, interval, df="asymptotic"), found)
        wider = d.fit.predict(None, random, interval).upper - found["mean"]
        assert ((wider > found.upper - found["mean"]) & (wider < 13 * np.sqrt(variance))).all()


def test_a_new_level_loses_its_own_effect_and_gains_its_variance():
    d = Dense(Case(" + (1 | low) + (1 | a)", {"low": ONE, "a": ONE}))
    new = {"x": [0], "z": [0], "low": [99], "a": [2]}
    with pytest.warns(hj.FitWarning, match=r"level of 'low' in row 0"):
        found = d.fit.predict(new, interval="confidence", df="asymptotic")
    z = np.eye(len(d.G))[d.columns["a"][2]]
    link, left = d.Z @ d.G @ z, np.eye(3)[0] - d.X.T @ d.W @ d.Z @ d.G @ z
    variance = z @ d.G @ z - link @ d.W @ link + left @ d.phi @ left + d.G[0, 0]
    assert found.link[0] == pytest.approx(d.fit.coef.Intercept + d.fit.ranef()["a"].Intercept[2])
    assert found.upper[0] - found.link[0] == pytest.approx(Z95 * np.sqrt(variance))


def test_a_labelled_covariance_is_matched_by_label_and_predicts_levels_without_rows():
    K = pd.DataFrame(kinship(32))
    fit = hj.fit("y ~ x + (1 | low)", DATA, known_cov={"low": K.iloc[::-1]})
    modes = fit.ranef()["low"].Intercept.sort_index()
    assert_allclose(modes[30:], K.iloc[30:, :30] @ solve(K.iloc[:30, :30], modes[:30]), rtol=1e-6)
    assert fit.predict({"x": [0], "low": [31]}).link[0] == pytest.approx(
        fit.coef.Intercept + modes[31]
    )
