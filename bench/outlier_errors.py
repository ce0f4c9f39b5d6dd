"""The error rates and power of outlier scans, by seeded simulation.

Every data set is fitted, scanned and calibrated afresh. Name any of the parts in `PARTS` as
arguments to run those alone.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import heading
from scipy import signal, special, stats

import hetjax as hj

GROUPS, SIZE, ALPHA = 20, 5, 0.05
ROWS = GROUPS * SIZE
DESIGN = pd.DataFrame(
    {"x": np.random.default_rng(0).normal(size=ROWS), "g": np.arange(ROWS) // SIZE, "trials": 20}
)
FAMILIES = {
    "poisson": ({}, 1.5, lambda rng, eta: rng.poisson(np.exp(eta))),
    "negbin": ({}, 2.0, lambda rng, eta: rng.negative_binomial(8, 8 / (8 + np.exp(eta)))),
    "binomial": ({"trials": "trials"}, -0.5, lambda rng, eta: rng.binomial(20, special.expit(eta))),
}
QUIET = {"progress": False}


def rates(title, count, seed, one):
    """Print the mean of each of the flags that `one(rng, number)` gives, as a percentage."""
    table = pd.DataFrame([one(np.random.default_rng([seed, i]), i) for i in range(count)])
    shares = table.select_dtypes(bool).mean()
    error = 100 * np.sqrt(shares * (1 - shares) / count)
    cells = (f"{name} {100 * share:.1f} ({error[name]:.1f})" for name, share in shares.items())
    print(f"  {title}, {count:,} data sets: " + "; ".join(cells), flush=True)
    return table


def outliers(scan):
    return (scan.p_adjusted <= ALPHA).to_numpy()


def generalised():
    heading("Generalised mixed models of 20 groups of 5 rows: percent flagged (Monte Carlo error)")
    bonferroni = stats.norm.isf(ALPHA / 2 / ROWS)
    for seed, (family, (options, level, draw)) in enumerate(FAMILIES.items()):

        def fitted(rng, shift, family=family, options=options, level=level, draw=draw):
            eta = level + 0.3 * DESIGN.x + 0.5 * rng.normal(size=GROUPS)[DESIGN.g]
            eta[row := rng.integers(ROWS)] += shift
            data = DESIGN.assign(y=draw(rng, eta))
            return hj.fit("y ~ x + (1 | g)", data, family=family, **options, **QUIET), row

        def clean(rng, i, fitted=fitted):
            fit, _ = fitted(rng, 0.0)
            largest = fit.residuals("quantile", seed=i).abs().max()
            scan = fit.outliers(**QUIET).calibrate(39, 1, i, **QUIET)
            return {"scan": outliers(scan).any(), "residuals": largest > bonferroni, "q": largest}

        def by_group(rng, i, fitted=fitted):
            scan = fitted(rng, 0.0)[0].outliers("g", **QUIET).calibrate(39, 1, i, **QUIET)
            return {"scan": outliers(scan).any(), "erratic": (scan.table.p_erratic <= ALPHA).any()}

        limit = rates(f"{family}, no outlier", 1000, seed, clean).q.quantile(1 - ALPHA)
        rates(f"{family}, no outlier, by group", 1000, seed + 10, by_group)
        for shift in (1.5, -2.5):

            def planted(rng, i, fitted=fitted, shift=shift, limit=limit):
                fit, row = fitted(rng, shift)
                found = outliers(fit.outliers(**QUIET).calibrate(99, 1, i, **QUIET))
                size = fit.residuals("quantile", seed=i).abs().to_numpy()
                return {
                    "scan": found[row],
                    "residuals": size[row] > bonferroni,
                    "residuals at an exact 5%": size[row] > limit,
                    "scan flags another": found.sum() > found[row],
                    "those residuals do": (size > limit).sum() > (size[row] > limit),
                }

            rates(f"{family}, one row moved by {shift}", 200, seed + 20, planted)


def masking():
    heading("A regression of 40 rows, scanned once or searched for 6 steps: percent")
    for count, size in ((0, 0), (1, 5), (4, 5), (4, 8)):

        def one(rng, i, count=count, size=size):
            data = pd.DataFrame({"x": rng.normal(size=40), "y": rng.normal(size=40)})
            data.loc[: count - 1, "y"] += size
            scan = hj.fit("y ~ x", data).outliers()
            once, found = outliers(scan.calibrate(199, 1, i)), {}
            for name, flags in (
                ("once", once),
                ("search", outliers(scan.forward_search(6, 199, i))),
            ):
                found[f"{name}, all found"] = flags[:count].all() & (count > 0)
                found[f"{name}, a false flag"] = flags[count:].any()
            return found

        rates(f"{count} outliers of {size} sigma", 300 if count else 1000, 30, one)

    def counts(rng, i):
        data = DESIGN[:40].assign(y=rng.poisson(np.exp(1.5 + 0.3 * DESIGN.x[:40])))
        scan = hj.fit("y ~ x", data, family="poisson").outliers(**QUIET)
        return {"search, a false flag": outliers(scan.forward_search(4, 39, i, **QUIET)).any()}

    rates("Poisson, no outlier, 4 steps", 400, 31, counts)


def residuals():
    heading("100 rows whose errors have variance one and may not be normal: percent flagged")
    laws = {
        "normal": lambda rng: rng.normal(size=ROWS),
        "t with 5 df": lambda rng: rng.standard_t(5, ROWS) * 0.6**0.5,
        "Laplace": lambda rng: rng.laplace(size=ROWS) * 0.5**0.5,
        "gamma of shape 2": lambda rng: (rng.gamma(2, size=ROWS) - 2) * 0.5**0.5,
    }
    for formula, count, draws in (("y ~ x", 1000, 99), ("y ~ x + (1 | g)", 400, 39)):
        for name, errors in laws.items():
            for size in (0, 8) if formula == "y ~ x" else (0,):

                def one(rng, i, formula=formula, errors=errors, size=size, draws=draws):
                    y = errors(rng) + ("g" in formula) * rng.normal(size=GROUPS)[DESIGN.g]
                    y[0] += size
                    scan = hj.fit(formula, DESIGN.assign(y=y)).outliers(**QUIET)
                    each = {
                        kind: outliers(scan.calibrate(draws, 1, i, resample=kind, **QUIET))
                        for kind in ("model", "residuals")
                    }
                    return {kind: f[0] if size else f.any() for kind, f in each.items()}

                what = f"an outlier of {size}" if size else "no outlier"
                rates(f"{formula}, {name}, {what}", 300 if size else count, 40, one)


def series():
    heading('An AR(1) series of 100 rows with rho 0.7, scanned for "either" shift: percent')
    for kind in ("none", "additive", "innovation"):

        def one(rng, i, kind=kind):
            planted = 5.0 * (np.arange(ROWS + 50) == 100)
            noise = rng.normal(size=ROWS + 50) + planted * (kind == "innovation")
            y = signal.lfilter([1], [1, -0.7], noise) + planted * (kind == "additive")
            data = pd.DataFrame({"y": y[50:], "t": range(ROWS)})
            scan = hj.fit("y ~ 1", data, correlation=hj.AR1("t")).outliers(shift="either", **QUIET)
            found = outliers(scan.calibrate(39, 1, i, **QUIET))
            if kind == "none":
                return {"a false flag": found.any()}
            return {"found": found[50], "of the right kind": scan.table.kind[50] == kind}

        rates(kind, 600 if kind == "none" else 200, 50, one)


def erratic():
    heading("20 subjects of 5 rows, of which one may have 3 times the sigma: percent flagged")
    for times in (1, 3):

        def one(rng, i, times=times):
            y = rng.normal(size=ROWS) * np.where(DESIGN.g, 1, times)
            fit = hj.fit("y ~ x + (1 | g)", DESIGN.assign(y=y + rng.normal(size=GROUPS)[DESIGN.g]))
            default, either = (
                fit.outliers("g", shift, **QUIET).calibrate(39, 1, i, **QUIET)
                for shift in (None, "either")
            )
            each = {"effect": outliers(default), "either": outliers(either)}
            each["p_erratic"] = (default.table.p_erratic <= ALPHA).to_numpy()
            return {name: f.any() if times == 1 else f[0] for name, f in each.items()}

        rates(f"{times} times", 400 if times == 1 else 200, 60, one)


PARTS = {part.__name__: part for part in (generalised, masking, residuals, series, erratic)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.FitWarning)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
