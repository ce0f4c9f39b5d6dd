"""Time to an answer: whole analyses beside R, single steps, a new process, and a first scan.

The analyses are the scripts in the folder of this name. Every figure is our time over the peer's.
Name any of the parts in `PARTS` as arguments to run those alone.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from common import (
    HERE,
    SLEEP,
    SLEEPSTUDY,
    cache_in,
    heading,
    require_equal,
    rscript,
    run_python,
    timed,
)

ROUNDS = 3
DATA = HERE.parent / "tests" / "data"
ORTHODONT = SLEEPSTUDY.with_name("orthodont.csv")


def report(name, ours, theirs, floor, aim):
    ratio = median(ours) / median(theirs)
    met = "aim met" if ratio <= aim else "floor met" if ratio <= floor else "FLOOR MISSED"
    print(
        f"  {name}: {median(ours):.3g} s against {median(theirs):.3g} s, "
        f"{ratio:.2f}x (floor {floor}x, aim {aim}x: {met})"
    )


def in_r(name):
    command = ["Rscript", HERE / "analyses" / f"{name}.R", HERE.parent]
    seconds, done = timed(lambda: subprocess.run(command, check=True, capture_output=True))
    return seconds, json.loads(done.stdout)


def whole(folder):
    for name in ("regression", "mixed", "counts"):
        heading(f"The {name} analysis, as a whole process")
        script, times = HERE / "analyses" / f"{name}.py", {"R": [], "empty": [], "filled": []}
        run_python(script, "--other", environment=cache_in(folder / "other"))
        for _ in range(ROUNDS):
            shutil.copytree(folder / "other", folder / "filled")
            for cache in ("empty", "filled"):
                seconds, ours = run_python(script, environment=cache_in(folder / cache))
                times[cache].append(seconds)
                shutil.rmtree(folder / cache)
            seconds, theirs = in_r(name)
            times["R"].append(seconds)
        shutil.rmtree(folder / "other")
        require_equal("log-likelihoods", max(abs(ours[k] - theirs[k]) for k in theirs), 5e-3)
        report("empty cache", times["empty"], times["R"], 3, 1)
        report("cache filled on other data", times["filled"], times["R"], 1, 0.6)


STEPS = {
    "a column": (SLEEPSTUDY, "reaction ~ days + I(days*days) + (days | subject)", "reml"),
    "ML": (SLEEPSTUDY, SLEEP, "ml"),
    "data and names": (ORTHODONT, "distance ~ age * sex + (age | subject)", "reml"),
    "more of them": (DATA / "ovary.csv", "follicles ~ sin_t + cos_t + (sin_t | mare)", "reml"),
}

STEP = f"""
import json, sys, time, pandas as pd, hetjax as hj
hj.fit({SLEEP!r}, hj.datasets.sleepstudy())
times = []
for path, formula, method in json.loads(sys.argv[1]):
    data, start = pd.read_csv(path), time.perf_counter()
    times.append((hj.fit(formula, data, method=method).loglik, time.perf_counter() - start))
print(json.dumps(times))
"""


def steps(folder):
    heading("The first fit after one change to the sleepstudy model, against a warm lmer")
    listed, ours, theirs = json.dumps(list(STEPS.values()), default=str), [], []
    for _ in range(ROUNDS):
        ours.append(run_python("-c", STEP, listed)[1])
        theirs.append([rscript("lme4.R", *step, 11) for step in STEPS.values()])
    for j, name in enumerate(STEPS):
        require_equal("log-likelihood", abs(ours[0][j][0] - theirs[0][j][1]), 1e-4)
        report(name, [own[j][1] for own in ours], [own[j][0] for own in theirs], 2, 1)


SUMMARY = f"import hetjax as hj; str(hj.fit({SLEEP!r}, hj.datasets.sleepstudy()).summary())"
PEER = f"""
import pandas as pd, statsmodels.formula.api as smf
data = pd.read_csv({str(SLEEPSTUDY)!r})
str(smf.mixedlm("reaction ~ days", data, groups="subject", re_formula="~days").fit().summary())
"""


def process(folder):
    heading("A new process to the sleepstudy summary, with the cache filled, against statsmodels")
    rounds = [
        [run_python("-c", code, environment=cache_in(folder))[0] for code in (SUMMARY, PEER)]
        for _ in range(3 * ROUNDS + 1)
    ]
    report("hetjax", *zip(*rounds[1:], strict=True), 1, 0.7)


def warm(folder):
    heading("sleepstudy from a formula and a frame, warm, against lme-python")
    model = SLEEPSTUDY, SLEEP, "reml", 200
    rounds = [
        [run_python(HERE / "one_mixed.py", p, *model)[1]["warm"] for p in ("hetjax", "lme-python")]
        for _ in range(ROUNDS)
    ]
    report("hetjax", *zip(*rounds, strict=True), 1.2, 1)


DENTAL = "distance ~ age_c * male + (age_c | subject)"
SCAN = f"""
import json, time, hetjax as hj
start = time.perf_counter()
fit = hj.fit({DENTAL!r}, hj.datasets.orthodont(), progress=False)
fitted, ratios = time.perf_counter(), fit.outliers(progress=False).table.statistic
print(json.dumps([time.perf_counter() - start, time.perf_counter() - fitted, ratios.max()]))
"""


def scan(folder):
    heading("The first outlier scan of orthodont, against an lmer fit for each row")
    rounds = [
        (run_python("-c", SCAN)[1], rscript("outliers.R", ORTHODONT, DENTAL)) for _ in range(ROUNDS)
    ]
    ours, theirs = zip(*rounds, strict=True)
    require_equal("the largest ratio", abs(ours[0][2] - max(theirs[0][1:])), 1e-4)
    for j, name in enumerate(["with the first fit", "the scan alone"]):
        report(name, [own[j] for own in ours], [own[0] for own in theirs], 1.2, 0.5)


PARTS = {part.__name__: part for part in (whole, steps, process, warm, scan)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder))
