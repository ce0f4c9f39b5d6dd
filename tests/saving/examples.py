"""Fits of every kind, and what must be the same once one is loaded.

`python -m tests.saving.examples FOLDER` saves the few that each format version keeps as fixtures.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import hetjax as hj
from tests.latent.brute import returns
from tests.support import MEAN, SCALE, frame

DATA = frame(72, nu=5).assign(
    a=np.repeat(list("abcdefghijkl"), 6),
    t=np.tile(np.arange(6), 12),
    y=lambda d: d.y + np.repeat(2 * np.cos(np.arange(12)), 6),
    count=lambda d: np.round(np.abs(d.y)),
    gappy=lambda d: d.o.where(d.t != 2),
)
DATA.index = [f"row {i}" for i in range(72)]
MIXED, KNOTS = "y ~ x + (1 | a)", [-0.5, 0.5]


def splines():
    knots = KNOTS  # noqa: F841
    return hj.fit(
        "y ~ bs(x, knots=knots) + C(g, contr.sum) + center(gappy) + I(z > 0)",
        DATA,
        scale="~ poly(x, 2)",
        weights="w",
        offset=DATA.o.to_numpy() / 10,
        family=hj.StudentT(4),
    )


def downweighted():
    return hj.fit(MIXED, DATA).outliers().downweight(["row 3", "row 40"])


def volatility():
    days = pd.date_range("2020-01-01", periods=200)
    return hj.volatility(pd.Series(returns(200, phi=0.9, sigma=0.5)[0], days), hj.StudentT(8))


def own_matrices():
    known = pd.DataFrame(np.eye(12) + 0.2, DATA.a.unique(), DATA.a.unique())
    Z = sparse.csr_array(np.eye(6)[DATA.t])
    return hj.fit(MIXED, DATA, known_cov={"a": known}, Z={"own": Z}, fixed={"coef.x": 2})


FITS = {
    "splines": splines,
    "downweighted": downweighted,
    "volatility": volatility,
    "series": lambda: hj.fit(MIXED, DATA, correlation=hj.AR1("t", by="a")),
    "counts": lambda: hj.fit(
        "count ~ x + (1 | a)", DATA, family="poisson", integrate=hj.Quadrature(5)
    ),
    "own_matrices": own_matrices,
    "aliased": lambda: hj.fit("y ~ x + I(2 * x) + z", DATA, scale=SCALE, cluster="a"),
    "dotted": lambda: hj.fit("y ~ . - o", DATA[["z", "o", "y", "x"]], scale=SCALE),
    "matrices": lambda: hj.fit(DATA.y, np.vander(DATA.x, 3), scale=np.vander(DATA.x, 2)),
    "other_response": lambda: hj.from_formula(MEAN, DATA, scale=SCALE).fit(DATA.y[::-1].to_numpy()),
    "stepwise": lambda: hj.fit("y ~ x + z + gappy", DATA, scale=SCALE).stepwise(),
    "probit": lambda: hj.fit("I(y > 1) ~ x", DATA, family=hj.Binomial("probit"), trials=1),
    "profile": lambda: hj.fit(
        MEAN, DATA, family=hj.StudentT(4), method=hj.ModifiedProfile(curvature="expected")
    ),
}
KEPT = list(FITS)[:6]


def make(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hj.FitWarning)
        return FITS[name]()


def results(name, fit):
    """As JSON would hold them."""
    if name == "volatility":
        tables = [fit.smooth(), fit.forecast(2)]
    else:
        new = {"matrices": np.vander([0.1, 0.2], 3)}.get(name, DATA.iloc[[1, 9]])
        more = {
            "splines": {"offset": 0.0},
            "downweighted": {"df": "asymptotic"},
            "series": {"df": "asymptotic"},
            "own_matrices": {"Z": {"own": np.eye(6)[:2]}, "df": "asymptotic"},
            "matrices": {"data": {"X": new, "X_scale": np.ones((2, 2))}},
        }.get(name, {})
        tables = [fit.predict(), fit.predict(**{"data": new, "interval": "confidence"} | more)]
    numbers = [*tables, fit.table(), fit.vcov, fit.simulate(2, seed=1)]
    return {
        "summary": str(fit.summary()),
        "labels": [str(label) for label in tables[0].index],
        "numbers": np.concatenate([np.ravel(np.asarray(each, float)) for each in numbers]).tolist(),
    }


if __name__ == "__main__":
    folder, fits = Path(sys.argv[1]), {name: make(name) for name in KEPT}
    for name, fit in fits.items():
        fit.save(folder / f"{name}.hetjax")
    kept = {name: results(name, fit) for name, fit in fits.items()}
    (folder / "results.json").write_text(json.dumps(kept) + "\n")
