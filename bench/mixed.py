"""Linear mixed models beside lme4, statsmodels, mixedlm and lme-python.

Name any of the parts in `PARTS` as arguments to run those alone.
"""

import subprocess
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

LIMIT = 120
"""Seconds after which a Python peer is given up."""


def once(package, *model):
    if package == "lme4":
        seconds, loglik = rscript("lme4.R", *model)
        return {"warm": seconds, "loglik": loglik}
    try:
        return run_python(HERE / "one_mixed.py", package, *model, limit=LIMIT)[1]
    except subprocess.TimeoutExpired:
        print(f"  {package}: two fits did not finish in {LIMIT} s")
    except subprocess.CalledProcessError as error:
        print(f"  {package}: failed with exit status {error.returncode}")


def race(packages, rounds, path, formula, method, repeats):
    """Each package's median figures. They take turns, so that a busy moment falls on all."""
    runs = {package: [] for package in ("hetjax", *packages)}
    for _ in range(rounds):
        for package in list(runs):
            count = 3 if package == "hetjax" and repeats == 1 else repeats
            runs[package].append(once(package, path, formula, method, count))
            if runs[package][-1] is None:
                del runs[package]
    medians = {package: pd.DataFrame(results).median() for package, results in runs.items()}
    ours = medians["hetjax"]
    print(f"  hetjax: {ours.warm:.3g} s, or {ours.cold:.3g} s with compilation; {ours.peak:.2f} GB")
    for package, theirs in list(medians.items())[1:]:
        print(
            f"  {package}: {theirs.warm:.3g} s, {theirs.warm / ours.warm:.2f}x our time; "
            f"log-likelihood {theirs.loglik - ours.loglik:+.1e} from ours"
        )
    return medians


def judge(medians, peer, floor, aim):
    ours, theirs = medians["hetjax"], medians[peer]
    require_equal(f"log-likelihood, against {peer}", abs(theirs.loglik - ours.loglik), 1e-4)
    print(f"  against {peer}: {verdict(theirs.warm / ours.warm, floor, aim)}")


def sleepstudy(folder):
    heading("sleepstudy from a formula and a frame, REML")
    medians = race(
        ["lme4", "statsmodels", "mixedlm", "lme-python"], 7, SLEEPSTUDY, SLEEP, "reml", 40
    )
    quickest = min(medians[peer].warm for peer in ("mixedlm", "lme-python"))
    judge(medians, "lme4", 3, round(medians["lme4"].warm / quickest, 1))


def bootstrap(folder, replicates=10_000, checked=200):
    import hetjax as hj

    heading(f"{replicates:,} sleepstudy bootstrap refits")
    fit = hj.fit(SLEEP, hj.datasets.sleepstudy())
    Y = fit.simulate(replicates)
    Y.tofile(folder / "y.bin")
    job = partial(fit.refit, Y, progress=False)
    (first, refits), rounds = timed(job), []
    for _ in range(5):
        each, *logliks = rscript("lme4.R", SLEEPSTUDY, SLEEP, "reml", checked, folder / "y.bin")
        rounds.append([each, median_time(job, 5)[0]])
    each, seconds = np.median(rounds, axis=0)
    print(f"  hetjax: {seconds:.3f} s with standard errors, and {first - seconds:.1f} s to compile")
    print(f"  {refits}\n  lme4's refit: {each * 1e3:.1f} ms a fit, over the first {checked}")
    require_equal("shortfall from lmer's optimum", np.max(logliks - refits.loglik[:checked]), 1e-5)
    print(f"  speed: {verdict(each * replicates / seconds, 100, 500)}")


def insteval(folder):
    heading("InstEval: 73,421 rows, three crossed factors, ML")
    model = (
        HERE.parent / "tests/data/insteval.csv.gz",
        "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
    )
    judge(race(["lme4", "mixedlm", "lme-python"], 3, *model, "ml", 1), "lme4", 3, 20)


def simulated(path, rows, levels):
    """Unbalanced groups with a random slope, and two coarser levels above them."""
    rng = np.random.default_rng(2)
    low, x = rng.integers(levels, size=rows), rng.normal(size=rows)
    effects = rng.normal(size=(4, levels))
    y = 1 + x + rng.normal(size=rows) + effects[0, low] + 0.5 * effects[1, low] * x
    y += 0.5 * effects[2, low // 10] + 0.5 * effects[3, low // 100]
    labels = {"low": low, "mid": low // 10, "top": low // 100}
    pd.DataFrame(
        {"y": y, "x": x} | {k: np.char.add("g", v.astype(str)) for k, v in labels.items()}
    ).to_csv(path, index=False)
    return path


def million(folder):
    heading("1,000,000 rows in 50,000 groups, (x | g), REML")
    model = simulated(folder / "data.csv", 1_000_000, 50_000), "y ~ x + (x | low)", "reml"
    medians = race(["lme-python", "mixedlm", "statsmodels"], 3, *model, 1)
    judge(medians, "lme-python", 2, 10)
    print(f"  memory: {'under' if medians['hetjax'].peak < 2 else 'OVER'} the limit of 2 GB")


def nested(folder):
    for rows in (150_000, 300_000, 600_000, 1_200_000):
        levels = 30_000 if rows < 10**6 else 120_000
        heading(f"Three nested levels: {rows:,} rows, {levels:,} groups at the lowest")
        path = simulated(folder / "data.csv", rows, levels)
        race([], 3, path, "y ~ x + (1 | top) + (1 | mid) + (1 | low)", "reml", 1)


PARTS = {part.__name__: part for part in (sleepstudy, bootstrap, insteval, million, nested)}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or PARTS:
            PARTS[name](Path(folder))
