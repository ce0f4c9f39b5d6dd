"""Random designs, and the mixed model by plain dense algebra."""

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import sparse

import hetjax as hj

SLEEP = "reaction ~ days + (days | subject)"
DENTAL = "distance ~ age_c * male + (age_c | subject)"


def table(rows=150, seed=0):
    """Unbalanced rows: `low` in `mid` in `top`, with `a` and `b` crossing them."""
    rng = np.random.default_rng(seed)
    low = np.unique(rng.integers(30, size=rows), return_inverse=True)[1]
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x", "z", "o"]).assign(
        low=low,
        mid=low // 3,
        top=low // 9,
        a=rng.permutation(np.arange(rows) % 8),
        b=rng.permutation(np.arange(rows) % 5),
        f=rng.permutation(np.resize(list("pqr"), rows)),
        w=rng.uniform(0.5, 2, rows),
        t=rng.permutation(rows),
        obs=np.arange(rows),
    )
    data["t"] = data.groupby("mid").t.rank() + data.t // 50
    data["clock"] = data.t + rng.uniform(0, 0.5, rows)
    y = 1 + data.x + rng.normal(size=rows)
    for name in ("low", "mid", "top", "a", "b"):
        effects = rng.normal(size=(2, rows))[:, data[name]]
        y += effects[0] + 0.5 * effects[1] * data.x
    return data.assign(y=y)


def kinship(levels, seed=1):
    root = np.random.default_rng(seed).normal(size=(levels, levels + 3))
    return root @ root.T / levels


def memberships(rows=150, columns=12, seed=2):
    rng = np.random.default_rng(seed)
    chosen = rng.permuted(np.tile(np.arange(columns) < 2, (rows, 1)), axis=1)
    return sparse.csr_array(chosen * rng.uniform(0.3, 1, (rows, columns)))


@dataclass
class Case:
    """A model of `table()`. `effects` gives each factor's columns, where "1" is the intercept."""

    random: str
    effects: dict
    options: dict = field(default_factory=dict)

    def model(self, data, **changes):
        return hj.from_formula(f"y ~ x + z{self.random}", data, **self.options | changes)

    def pieces(self, data):
        """By factor: the design, level by level, and the covariance among levels."""
        pieces = {}
        for name, columns in self.effects.items():
            values = data.assign(**{"1": 1.0})[columns].to_numpy(float)
            member = pd.get_dummies(data[name]).to_numpy(float)
            pieces[name] = (member[:, :, None] * values[:, None, :]).reshape(len(data), -1)
        for name, matrix in self.options.get("Z", {}).items():
            pieces[name] = sparse.csr_array(matrix).toarray()
        known, widths = self.options.get("known_cov", {}), self.effects
        return {
            name: (Z, known.get(name, np.eye(Z.shape[1] // len(widths.get(name, "1")))))
            for name, Z in pieces.items()
        }

    def residual(self, params, data, xp=jnp):
        design = np.column_stack([np.ones(len(data)), data.z])[:, : len(params["scale_coef"])]
        sigma = xp.exp(design @ params["scale_coef"])
        sigma = sigma / np.sqrt(data.w.to_numpy()) if "weights" in self.options else sigma
        correlation, ar1 = np.eye(len(data)), self.options.get("correlation")
        if ar1:
            time, series = data[ar1.time].to_numpy(), data[ar1.by].to_numpy()
            apart = np.abs(time[:, None] - time)
            correlation = (series[:, None] == series) * params["rho"] ** apart
        return sigma[:, None] * correlation * sigma[None, :]

    def covariance(self, params, data, xp=jnp):
        return self.residual(params, data, xp) + sum(
            Z @ xp.kron(among, params["varcomp"][name]) @ Z.T
            for name, (Z, among) in self.pieces(data).items()
        )

    def fixed(self, data):
        y = data.y - (data.o if "offset" in self.options else 0)
        return np.column_stack([np.ones(len(data)), data.x, data.z]), y.to_numpy()

    def loglik(self, params, data, xp=jnp):
        (X, y), V = self.fixed(data), self.covariance(params, data, xp)
        inverse, count, logdet = xp.linalg.inv(V), len(y), xp.linalg.slogdet(V)[1]
        beta = params["coef"]
        if self.options.get("method", "reml") == "reml":
            gram = X.T @ inverse @ X
            beta = xp.linalg.solve(gram, X.T @ inverse @ y)
            count, logdet = count - X.shape[1], logdet + xp.linalg.slogdet(gram)[1]
        return -(count * np.log(2 * np.pi) + logdet + (y - X @ beta) @ inverse @ (y - X @ beta)) / 2


ONE, TWO = ["1"], ["1", "x"]
CASES = {
    "block diagonal": Case(" + (x | low)", {"low": TWO}, {"weights": "w", "offset": "o"}),
    "three effects": Case(" + (x + z | mid)", {"mid": [*TWO, "z"]}, {"method": "ml"}),
    "nested": Case(
        " + (1 | top) + (x | mid) + (1 | low)",
        {"top": ONE, "mid": TWO, "low": ONE},
        {"scale": "~ z"},
    ),
    "crossed": Case(
        " + (1 | a) + (x || low) + (1 | top) + (x | b)",
        {"a": ONE, "low": TWO, "top": ONE, "b": TWO},
        {"scale": "~ z", "weights": "w"},
    ),
    "known and own": Case(
        " + (1 | low) + (x | a)",
        {"low": ONE, "a": TWO},
        {
            "known_cov": {"a": kinship(8), "dense": kinship(4)},
            "Z": {"sparse": memberships(), "dense": memberships(columns=4).toarray() - 0.2},
        },
    ),
    "known alone": Case(" + (1 | low)", {"low": ONE}, {"known_cov": {"low": kinship(30)}}),
    "series in groups": Case(
        " + (x | mid)",
        {"mid": TWO},
        {"correlation": hj.AR1("t", "mid"), "scale": "~ z", "weights": "w"},
    ),
    "groups in series": Case(
        " + (1 | low) + (1 | top) + (1 | b)",
        {"low": ONE, "top": ONE, "b": ONE},
        {"correlation": hj.AR1("clock", "mid"), "method": "ml"},
    ),
}


def some_params(model, seed=0, singular=False):
    """Values away from any optimum. If `singular`, every G has lost a rank."""
    rng, space = np.random.default_rng(seed), model._definition.objective.space
    params = space.unflatten(np.ones(space.size))
    for name, pattern in params.get("varcomp", {}).items():
        root = rng.normal(size=pattern.shape) * pattern * 0.7
        root[:, 0] *= not singular
        params["varcomp"][name] = root @ root.T
    params |= {key: 0.3 * rng.normal(size=params[key].shape) for key in ("coef", "scale_coef")}
    return params | ({"rho": np.array(0.6)} if "rho" in params else {})
