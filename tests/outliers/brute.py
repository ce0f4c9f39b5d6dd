"""Variance shifts by dense algebra and a general-purpose optimiser."""

import jax
import numpy as np
from scipy import linalg, optimize


def reml(X, y, V):
    """The restricted log-likelihood without its constant, the GLS estimate and its precision."""
    lower = linalg.cholesky(V, lower=True)
    white = linalg.solve_triangular(lower, np.column_stack([X, y]), lower=True)
    precision = white[:, :-1].T @ white[:, :-1]
    beta = np.linalg.solve(precision, white[:, :-1].T @ white[:, -1])
    square = np.sum((white[:, -1] - white[:, :-1] @ beta) ** 2)
    value = -np.log(np.diag(lower)).sum() - (np.linalg.slogdet(precision)[1] + square) / 2
    return value, beta, precision


def of_unit(params, unit):
    return jax.tree.map(lambda leaf: leaf[unit], params)


class Dense:
    """A `Case` on some data. `extra` is a list of matrices, each added to V with a variance."""

    def __init__(self, case, data, params):
        self.case, self.data, self.null = case, data, params
        self.X, self.y = case.fixed(data)
        self.pieces = case.pieces(data)
        self.masks = {
            name: np.tril(G != 0) | np.eye(len(G), dtype=bool)
            for name, G in params.get("varcomp", {}).items()
        }

    def covariance(self, params, variances=(), extra=()):
        V = self.case.residual(params, self.data, np)
        for name, (Z, among) in self.pieces.items():
            V = V + Z @ np.kron(among, params["varcomp"][name]) @ Z.T
        return V + sum(variance * matrix for variance, matrix in zip(variances, extra, strict=True))

    def at(self, params, variances=(), extra=(), rows=slice(None)):
        V = self.covariance(params, variances, extra)
        return reml(self.X[rows], self.y[rows], V[rows][:, rows])

    def best(self, extra=(), rows=slice(None)):
        """The higher maximum: from the null estimates, or from a sigma of one and large shifts."""
        scale = np.array(self.null["scale_coef"])
        starts = (scale, [0.5] * len(extra)), (0 * scale, [30.0] * len(extra))
        return max((self._search(*start, extra, rows) for start in starts), key=lambda end: end[0])

    def _search(self, scale, added, extra, rows):
        roots = [
            np.linalg.cholesky(G + 0.01 * np.diag(np.diag(G) + 0.1))[self.masks[name]]
            for name, G in self.null.get("varcomp", {}).items()
        ]
        rho = [np.log(self.null["rho"] / (1 - self.null["rho"]))] if "rho" in self.null else []
        pieces = [scale, rho, np.sqrt(added), *roots]

        def unpack(z):
            scale, rho, added, *roots = np.split(z, np.cumsum(list(map(len, pieces)))[:-1])
            params = {"scale_coef": scale, "varcomp": {}, "rho": 1 / (1 + np.exp(-rho.sum()))}
            for (name, mask), root in zip(self.masks.items(), roots, strict=True):
                lower = np.zeros(mask.shape)
                lower[mask] = root
                params["varcomp"][name] = lower @ lower.T
            return params, added**2

        end = optimize.minimize(
            lambda z: -self.at(*unpack(z), extra, rows)[0],
            np.concatenate(pieces),
            jac="3-point",
            options={"gtol": 1e-6},
        )
        return self.at(*unpack(end.x), extra, rows)
