"""Fits whose terms were read otherwise by the releases that wrote format version 1.

With such a release, `python tests/saving/first_reading.py FOLDER` saved them.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hetjax as hj

FORMULAS = {
    "running": ("y ~ np.cumsum(x) + I(t - t.min())", {}),
    "mapped": ("y ~ scored(g)", {}),
    "itself": ("y ~ x", {"scale": "~ y"}),
    "times": ("y ~ x", {"correlation": hj.AR1("near")}),
}


def scored(labels):
    return labels.map({"a": 0, "b": 1, "c": 5})


def results(fit):
    numbers = [fit.predict()["mean"].dropna(), fit.coef, fit.residuals().dropna(), [fit.loglik]]
    numbers.append([fit.model.objective(fit.params)])
    return {"names": list(fit.coef.index), "numbers": np.concatenate(numbers).tolist()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    x, y = np.random.default_rng(0).normal(size=(2, 30))
    y += np.roll(y, 1)
    y[[0, 11]], t = np.nan, np.arange(30)
    data = pd.DataFrame({"x": x, "y": y, "t": t, "near": t * 0.1 * 10, "g": list("abc" * 10)})
    folder, kept = Path(sys.argv[1]), {}
    for name, (formula, options) in FORMULAS.items():
        fit = hj.fit(formula, data, **options)
        fit.save(folder / f"{name}.hetjax")
        kept[name] = results(fit)
    (folder / "results.json").write_text(json.dumps(kept) + "\n")
