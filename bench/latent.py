"""Generalised mixed models beside glmer and glmmTMB, stochastic volatility, and compile times.

Name any of the parts in `PARTS` as arguments to run those alone.
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    HERE,
    SLEEP,
    SLEEPSTUDY,
    heading,
    median_time,
    require_equal,
    rscript,
    run_python,
    timed,
    verdict,
)
from scipy.signal import lfilter

PEERS = ("glmer", "glmmTMB")
CBPP = SLEEPSTUDY.with_name("cbpp.csv")
TICKS = HERE.parent / "tests/data/grouseticks.csv"
SALAMANDER = HERE.parents[1] / "shared/data/salamander.csv"  # it may not be distributed
HERDS = {"formula": "incidence ~ period + (1 | herd)", "family": "binomial", "trials": "size"}
MATINGS = {"formula": "mate ~ wsf * wsm + (1 | female) + (1 | male)", "family": "binomial"}
BROODS = "ticks ~ year + height_c + (1 | brood) + (1 | location)"
CHICKS = {"formula": BROODS + " + (1 | chick)", "family": "poisson"}


def ours(path, repeats, options):
    return run_python(HERE / "one_latent.py", path, repeats, json.dumps(options))[1]


def theirs(peer, path, repeats, options, *responses):
    formula = options["formula"].replace("incidence", "cbind(incidence, size - incidence)")
    return rscript("glmm.R", peer, path, formula, options["family"], repeats, *responses)


def race(peers, path, repeats, options):
    """Median figures of three rounds, in which the packages take turns."""
    rounds = []
    for _ in range(3):
        rounds.append(ours(path, 3 * repeats, options))
        for peer in peers:
            rounds[-1][peer], loglik = theirs(peer, path, repeats, options)
    times = pd.DataFrame(rounds).median()
    print(f"  hetjax: {times.warm:.3g} s, or {times.cold:.3g} s with compilation")
    print("  " + "; ".join(f"{peer}: {times[peer]:.3g} s" for peer in peers))
    require_equal("log-likelihood, against glmmTMB", abs(loglik - times.loglik), 1e-4)
    return times


def single(folder):
    for path, options in ((CBPP, HERDS), (SALAMANDER, MATINGS), (TICKS, CHICKS)):
        heading(f"{path.stem} by Laplace, from a formula and a frame")
        if not path.exists():
            print("  skipped: the data are not here")
            continue
        times = race(PEERS, path, 9, options)
        print(f"  against the faster: {verdict(times[list(PEERS)].min() / times.warm, 3, 20)}")


def bootstrap(folder, replicates=1000, checked=100):
    import hetjax as hj

    heading(f"{replicates:,} cbpp bootstrap refits")
    fit = hj.fit(data=hj.datasets.cbpp(), **HERDS)
    Y = fit.simulate(replicates)
    Y.tofile(folder / "y.bin")
    job = partial(fit.refit, Y, progress=False)
    (first, refits), rounds = timed(job), []
    for _ in range(3):
        rounds.append({"hetjax": median_time(job, 7)[0]})
        for peer in PEERS:
            rounds[-1][peer], *logliks = theirs(peer, CBPP, checked, HERDS, folder / "y.bin")
    times = pd.DataFrame(rounds).median()
    print(
        f"  hetjax: {times.hetjax:.3f} s, and {first - times.hetjax:.1f} s to compile\n  {refits}"
    )
    print("  " + "; ".join(f"{peer}: {times[peer] * 1e3:.0f} ms a fit" for peer in PEERS))
    require_equal("shortfall from glmmTMB", np.nanmax(logliks - refits.loglik[:checked]), 1e-4)
    print(f"  speed: {verdict(times[list(PEERS)].min() * replicates / times.hetjax, 50, 300)}")


def binary(folder, rows=200_000, groups=10_000):
    heading(f"A binary response: {rows:,} rows in {groups:,} groups")
    rng = np.random.default_rng(0)
    g, (x1, x2, x3) = rng.integers(groups, size=rows), rng.normal(size=(3, rows))
    y = rng.logistic(size=rows) < x1 - x2 / 2 - 0.5 + rng.normal(size=groups)[g]
    frame = pd.DataFrame({"y": y.astype(int), "x1": x1, "x2": x2, "x3": x3, "g": g})
    frame.to_csv(folder / "data.csv", index=False)
    options = {"formula": "y ~ x1 + x2 + x3 + (1 | g)", "family": "binomial"}
    times = race(["glmmTMB"], folder / "data.csv", 1, options)
    print(f"  with compilation: {verdict(times.glmmTMB / times.cold, 3, 10)}")
    print(f"  memory: {times.peak:.2f} GB, {'under' if times.peak < 2 else 'OVER'} the limit of 2")


def returns(folder, days, seed=0):
    rng = np.random.default_rng(seed)
    y = np.exp(lfilter([0.2], [1, -0.95], rng.normal(size=days)) / 2) * rng.normal(size=days)
    pd.DataFrame({"y": y}).to_csv(folder / "returns.csv", index=False)
    return folder / "returns.csv"


def volatility(folder):
    heading("Stochastic volatility, over five simulated series of each length")
    runs = [
        {"days": days} | ours(returns(folder, days, seed), 3, {})
        for seed in range(5)
        for days in (10_000, 100_000)
    ]
    table = pd.DataFrame(runs).groupby("days")[["warm", "cold", "peak"]].median()
    print(table.round(3).to_string())
    for name, ratio in (table.iloc[1] / table.iloc[0]).items():
        print(f"  {name}: {ratio:.1f}x ({'within' if ratio <= 12 else 'OVER'} the limit of 12x)")


def compilation(folder):
    heading("Compile time: the first call less a warm one, and its ratio to sleepstudy's")
    sleep, series = {"formula": SLEEP}, returns(folder, 1000)
    subset = folder / "experiment.csv"
    if SALAMANDER.exists():
        pd.read_csv(SALAMANDER).query("experiment == 2").to_csv(subset, index=False)
    models = {
        "sleepstudy": (SLEEPSTUDY, sleep),
        "binomial GLM": (CBPP, HERDS | {"formula": "incidence ~ period"}),
        "cbpp": (CBPP, HERDS),
        "cbpp, probit": (CBPP, HERDS | {"link": "probit"}),
        "cbpp, REML": (CBPP, HERDS | {"method": "reml"}),
        "cbpp, quadrature": (CBPP, HERDS | {"integrate": "quadrature"}),
        "cbpp, sampling": (CBPP, HERDS | {"integrate": "importance"}),
        "cbpp, t effects": (CBPP, HERDS | {"effects": "t"}),
        "salamander": (SALAMANDER, MATINGS),
        "salamander, sampling": (SALAMANDER, MATINGS | {"integrate": "importance"}),
        "salamander experiment 2, t effects": (subset, MATINGS | {"nu": 3}),
        "grouseticks, Poisson": (TICKS, CHICKS),
        "grouseticks, negative binomial": (TICKS, {"formula": BROODS, "family": "negbin"}),
        "sleepstudy, gamma": (SLEEPSTUDY, sleep | {"family": "gamma"}),
        "sleepstudy, t errors": (SLEEPSTUDY, sleep | {"family": "t", "scale": "~ days"}),
        "sleepstudy, t effects": (SLEEPSTUDY, sleep | {"effects": "t"}),
        "sleepstudy, scale effects": (SLEEPSTUDY, sleep | {"scale": "~ (1 | subject)"}),
        "volatility": (series, {}),
        "volatility, t errors": (series, {"family": "t"}),
    }
    runs = [
        {"model": name} | ours(path, 1, options)
        for _ in range(3)
        for name, (path, options) in models.items()
        if path.exists()
    ]
    seconds = pd.DataFrame(runs).set_index("model").eval("cold - warm")
    seconds = seconds.groupby("model", sort=False).median()
    for name, own in seconds.items():
        ratio = own / seconds["sleepstudy"]
        print(f"  {name}: {own:.1f} s, {ratio:.1f}x{' (OVER the limit of 3x)' * bool(ratio >= 3)}")


PARTS = {part.__name__: part for part in (single, bootstrap, binary, volatility, compilation)}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or PARTS:
            PARTS[name](Path(folder))
