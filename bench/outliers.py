"""Outlier scans beside lme4, and checks of the bootstrap's screen.

Name any of the parts in `PARTS` as arguments to run those alone.
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from common import (
    heading,
    median_time,
    peak_gigabytes,
    require_equal,
    rscript,
    run_python,
    timed,
    verdict,
)

import hetjax as hj
from hetjax.outliers import calibration

DENTAL = "distance ~ age_c * male + (age_c | subject)"
DRAWS, RANKS = 10_000, 4


def dental(dropped=0):
    data = hj.datasets.orthodont()
    return data.drop(np.random.default_rng(0).choice(len(data), dropped, replace=False))


def bootstrap():
    for dropped, floor, aim in [(0, 300, 3000), (15, 100, 1000)]:
        heading(f"Full-LRT bootstrap of orthodont, {dropped} rows dropped, {DRAWS:,} draws")
        data = dental(dropped)
        scan = hj.fit(DENTAL, data).outliers()
        calibrate = partial(scan.calibrate, DRAWS, RANKS, progress=False)
        cold, ours, theirs = timed(calibrate)[0], [], []
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(Path(folder) / "data.csv")
            for _ in range(3):
                ours.append(timed(calibrate)[0] / DRAWS)
                seconds, *ratios = rscript("outliers.R", Path(folder) / "data.csv", DENTAL)
                theirs.append(seconds)
        gap = np.maximum(ratios, 0) - scan.table.statistic.to_numpy()
        require_equal("how far lme4's likelihood ratios exceed ours", max(gap.max(), 0), 1e-4)
        print(f"  lme4's fall short by over 0.001 in {(gap < -1e-3).sum()} of {len(gap)} rows")
        ours, theirs = median(ours), median(theirs)
        print(f"  hetjax: {1e3 * ours:.2f} ms a scan, or {cold:.0f} s in all with compilation")
        print(f"  lme4: {theirs:.2f} s a scan; {verdict(theirs / ours, floor, aim)}")
        print(f"  with compilation: {theirs * DRAWS / cold:.0f}x")


def grouped(groups, rows, seed=0):
    rng = np.random.default_rng(seed)
    g, x = (
        rng.permutation(np.append(np.arange(groups), rng.integers(groups, size=rows - groups))),
        rng.normal(size=rows),
    )
    effects = rng.normal(size=(2, groups))[:, g]
    y = 1 + x + effects[0] + 0.5 * effects[1] * x + rng.normal(size=rows)
    data = pd.DataFrame({"g": g, "x": x, "y": y})
    return data.assign(t=data.groupby("g").cumcount())


def one_large(rows):
    fit = partial(hj.fit, "y ~ x + (x | g)", grouped(rows // 10, rows))
    scan = partial(fit().outliers, progress=False)
    cold = timed(scan)[0]
    rounds = [(median_time(fit, 5)[0], timed(scan)[0]) for _ in range(5)]
    print(json.dumps([cold, *np.median(rounds, axis=0), peak_gigabytes()]))


def large():
    heading("One full scan of y ~ x + (x | g), with ten rows a group on average")
    for rows in (20_000, 80_000, 320_000):
        cold, fit, scan, peak = run_python(__file__, "--rows", rows)[1]
        met = (
            "aim met" if scan <= 10 * fit else "floor met" if scan <= 100 * fit else "FLOOR MISSED"
        )
        print(
            f"  {rows:,} rows: scan {scan:.3g} s, or {cold:.3g} s with compilation; "
            f"fit {fit:.3g} s; {peak:.2f} GB; {scan / fit:.1f} fits"
            + f" (floor 100, aim 10: {met})"
            * (rows == 20_000)
        )


def screen():
    heading(f"The {RANKS} largest statistics of each draw, with the screen and without")
    designs = {
        "orthodont": (2000, hj.fit(DENTAL, dental()), None),
        "unbalanced": (2000, hj.fit(DENTAL, dental(15)), None),
        "by subject": (2000, hj.fit(DENTAL, dental(15)), "subject"),
        "scale model": (500, hj.fit(DENTAL, dental(), scale="~ male"), None),
        "AR(1)": (
            500,
            hj.fit("y ~ x + (1 | g)", grouped(10, 60), correlation=hj.AR1("t", "g")),
            None,
        ),
    }
    for name, (draws, fit, by) in designs.items():
        scan, results = fit.outliers(by), []
        for screened in (True, False):
            plan = calibration.BootstrapPlan(draws, RANKS, 0, 0.05, "all", screened, None)
            (own,) = scan._alternatives
            scans, draw = [own.replicator("all")], own.draws("model", 0)
            results.append(calibration.largest_statistics(scans, draw, plan, False))
        require_equal(f"{name}, {draws:,} draws", np.abs(results[0] - results[1]).max(), 1e-9)


PARTS = {part.__name__: part for part in (bootstrap, large, screen)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--rows"]:
        one_large(int(sys.argv[2]))
    else:
        for name in sys.argv[1:] or PARTS:
            PARTS[name]()
