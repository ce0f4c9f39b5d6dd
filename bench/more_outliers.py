"""Outlier scans of generalised models beside glmmTMB, and of a growth model beside nlme.

A peer fits one model for each row. It is timed over `SAMPLE` rows, and scaled to them all. Name any
of the parts in `PARTS` as arguments to run those alone.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import HERE, SLEEPSTUDY, heading, median_time, require_equal, rscript, timed, verdict

import hetjax as hj

DATA, SAMPLE = HERE.parent / "tests" / "data", 40


def peer(name, file, scan):
    """The peer's seconds for a whole scan; and its largest ratios, less ours."""
    statistic = scan.table.statistic
    rows = np.random.default_rng(0).choice(len(statistic), SAMPLE, replace=False)
    null, each, *_ = rscript("more_outliers.R", name, file, *rows)
    largest = statistic[scan.table.observed > 0].nlargest(5)
    ratios = rscript("more_outliers.R", name, file, *largest.index)[2:]
    return null + each * len(statistic), ratios - largest


def ticks():
    heading("A full scan of grouseticks by row: negative binomial, with broods and locations")
    formula, file = (
        "ticks ~ year + height_c + (1 | brood) + (1 | location)",
        DATA / "grouseticks.csv",
    )
    fitted = partial(hj.fit, formula, pd.read_csv(file), family="negbin", progress=False)
    cold, _ = timed(partial(fitted().outliers, progress=False))
    fits = [fitted() for _ in range(5)]
    ours, scan = median_time(lambda: fits.pop().outliers(progress=False), 5)
    theirs, gap = peer("ticks", file, scan)
    require_equal("glmmTMB's ratios, by Laplace's method for the row too", abs(gap).max(), 0.2)
    print(f"  hetjax: {ours:.3f} s, or {cold:.1f} s with compilation")
    print(f"  glmmTMB: {theirs:.0f} s; {verdict(theirs / ours, 100, 1000)}")


def herds():
    heading("1,000 bootstrap scans of cbpp")
    formula, options = "incidence ~ period + (1 | herd)", {"family": "binomial", "trials": "size"}

    def whole():
        fit = hj.fit(formula, hj.datasets.cbpp(), **options, progress=False)
        return fit.outliers(progress=False).calibrate(1000, progress=False)

    cold, scan = timed(whole)
    warm, _ = median_time(whole, 3)
    theirs, gap = peer("herds", SLEEPSTUDY.with_name("cbpp.csv"), scan)
    require_equal("glmmTMB's ratios, by Laplace's method for the row too", abs(gap).max(), 0.2)
    print(f"  hetjax: {cold:.1f} s with the fit and all compilation, or {warm:.1f} s warm")
    print(f"  glmmTMB: {theirs:.1f} s a scan; {verdict(1000 * theirs / cold, 200, 2000)}")


def chicks():
    heading("200 bootstrap scans of ChickWeight, with slopes, a scale model and AR(1)")
    formula, file = "weight ~ time * C(diet) + (time | chick)", DATA / "chickweight.csv"
    fit = hj.fit(formula, pd.read_csv(file), scale="~ time", correlation=hj.AR1("time", "chick"))
    scan = fit.outliers(progress=False)
    calibrate = partial(scan.calibrate, 200, 5, progress=False)
    cold, ours = timed(calibrate)[0], median_time(calibrate, 3)[0] / 200
    theirs, gap = peer("chicks", file, scan)
    require_equal("how far nlme's ratios exceed ours", max(gap.max(), 0), 1e-4)
    print(f"  nlme's fall short by up to {-gap.min():.4f}, since the fit is singular")
    print(f"  hetjax: {1e3 * ours:.1f} ms a scan, or {cold:.0f} s in all with compilation")
    print(f"  nlme: {theirs:.0f} s a scan; {verdict(theirs / ours, 3000, 20000)}")


PARTS = {part.__name__: part for part in (ticks, herds, chicks)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.FitWarning)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
