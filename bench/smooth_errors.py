"""The coverage of smooths' bands, and the sizes of their tests, in 1,000 simulated data sets."""

import warnings

import numpy as np
from common import heading

import hetjax as hj

ROWS, REPLICATES = 200, 1000


def measured(model):
    rng = np.random.default_rng(0)
    x, z = rng.random((2, ROWS))
    truth = 1 + np.sin(6 * x) / 2 + x**2
    sigma = np.exp(np.cos(5 * x) * (model == "scale") / 2 - 1)
    options = {"poisson": {"family": model}, "scale": {"scale": "~ s(x)"}}.get(model, {})
    rows = []
    for _ in range(REPLICATES):
        y = rng.poisson(np.exp(truth)) if model == "poisson" else rng.normal(truth, sigma)
        fit = hj.fit("y ~ s(x) + s(z)", {"x": x, "z": z, "y": y}, **options, progress=False)
        if not fit.converged:
            continue
        band, mean = (
            fit.predict(interval="confidence"),
            np.exp(truth) if model == "poisson" else truth,
        )
        whole, centred = fit.curve("s(x)", x, simultaneous=True), truth - truth.mean()
        rows.append(
            [
                np.mean((band["lower"] < mean) & (mean < band["upper"])),
                np.all((whole["lower"] < centred) & (centred < whole["upper"])),
                fit.smooths.loc["s(z)", "p_value"] < 0.05,
                fit.check_smooths().loc["s(x)", "p_value"] < 0.05,
            ]
        )
    return REPLICATES - len(rows), np.mean(rows, axis=0)


if __name__ == "__main__":
    heading("Smooths: failures; pointwise and simultaneous coverage; the test's and check's sizes")
    warnings.simplefilter("ignore", hj.FitWarning)
    for name in ("normal", "poisson", "scale"):
        failed, rates = measured(name)
        print(f"  {name}: {failed}", *(f"{rate:.1%}" for rate in rates))
