"""A new process that imports a library and makes its first fit."""

import statistics
import tempfile

from common import SLEEP, SLEEPSTUDY, cache_in, heading, run_python

REPEATS = 9

PEER = f"""
import pandas as pd, statsmodels.formula.api as smf
data = pd.read_csv({str(SLEEPSTUDY)!r})
assert smf.mixedlm("reaction ~ days", data, groups="subject", re_formula="~days").fit().converged
"""

OURS = """
import hetjax as hj
fit = hj.fit("I(volume**(1/3)) ~ diameter + height", hj.datasets.trees(),
             scale="~ diameter + I(diameter**2)", family={!r})
assert fit.converged and str(fit.summary())
"""

MIXED = f"""
import hetjax as hj
fit = hj.fit({SLEEP!r}, hj.datasets.sleepstudy())
assert fit.converged and fit.coef_se.all()
"""


def main():
    heading("A new process: import, then the first fit")
    with tempfile.TemporaryDirectory() as folder:
        cache = cache_in(folder)
        jobs = {
            "statsmodels, sleepstudy": (PEER, None),
            "hetjax, import alone": ("import hetjax", None),
            "hetjax, t ML": (OURS.format("t"), None),
            "hetjax, Gaussian REML": (OURS.format("normal"), None),
            "hetjax, sleepstudy": (MIXED, None),
            "hetjax, sleepstudy, cached": (MIXED, cache),
            "hetjax, t ML, cached": (OURS.format("t"), cache),
            "hetjax, Gaussian REML, cached": (OURS.format("normal"), cache),
            "hetjax, sleepstudy and its Satterthwaite tests": (MIXED + "fit.table()", None),
        }
        # The jobs take turns, so that a busy moment falls on all. The first round fills caches.
        rounds = [
            [run_python("-c", code, environment=settings)[0] for code, settings in jobs.values()]
            for _ in range(REPEATS + 1)
        ]
    times = [statistics.median(column) for column in zip(*rounds[1:], strict=True)]
    for name, seconds in zip(jobs, times, strict=True):
        print(f"  {name}: {seconds:.2f} s, {seconds / times[0]:.2f}x the peer's time")
    print(f"  floor, at most 2x: {'met' if max(times[2:5]) <= 2 * times[0] else 'MISSED'}")
    print(f"  aim, 1x with the cache: {'met' if max(times[5:8]) <= times[0] else 'not met'}")


if __name__ == "__main__":
    main()
