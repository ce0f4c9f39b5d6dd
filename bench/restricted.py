"""The restricted likelihoods of the t, beside our own t ML, since no peer has them."""

import json
import sys
from functools import partial

import numpy as np
from common import design, heading, median_time, peak_gigabytes, run_python, timed

import hetjax as hj

REPLICATES, ROWS, ROUNDS, MANY_ROWS, NU = 10_000, 100, 5, 100_000, 3
LIMITS = {"reml": (10, 3), "modified_profile": (10, 3), "partial_laplace": (40, 10)}
"""The most that a refit may cost in ML refits, and the aim."""


def refits():
    rng = np.random.default_rng(0)
    columns, formula, scale, mean, sigma = design(ROWS, 3, 2, rng)
    responses = mean + sigma * rng.standard_t(NU, size=(REPLICATES, ROWS))
    jobs, firsts, results = {}, {}, {}
    for method in ("ml", *LIMITS):
        data = {**columns, "y": responses[0]}
        fit = hj.fit(formula, data, scale=scale, family=hj.StudentT(NU), method=method)
        jobs[method] = partial(fit.refit, responses, progress=False)
        firsts[method], results[method] = timed(jobs[method])
    # The methods take turns, so that a busy moment falls on all.
    rounds = [[median_time(job, 3)[0] for job in jobs.values()] for _ in range(ROUNDS)]
    seconds = dict(zip(jobs, np.median(rounds, axis=0), strict=True))
    heading(f"{REPLICATES:,} t refits with standard errors: {ROWS} rows, nu = {NU}")
    for method, own in seconds.items():
        print(f"  {method}: {own:.3f} s, and {firsts[method] - own:.1f} s to compile")
        print(f"    {results[method]}")
        if method in LIMITS:
            (limit, aim), ratio = LIMITS[method], own / seconds["ml"]
            met = "aim met" if ratio <= aim else "limit met" if ratio <= limit else "LIMIT MISSED"
            print(f"    {ratio:.1f} ML refits (at most {limit}, aim {aim}: {met})")


def child(method, rows):
    rng = np.random.default_rng(0)
    columns, formula, scale, mean, sigma = design(rows, 10, 5, rng)
    data = {**columns, "y": mean + sigma * rng.standard_t(NU, size=rows)}
    job = partial(hj.fit, formula, data, scale=scale, family=hj.StudentT(NU), method=method)
    cold, fit = timed(job)
    result = {"cold": cold, "warm": timed(job)[0], "status": fit.status}
    print(json.dumps(result | {"peak": peak_gigabytes()}))


def large():
    heading("One fit with 10 + 5 coefficients, in a fresh process")
    runs = [(method, MANY_ROWS) for method in ("ml", *LIMITS, "stably_adjusted")]
    for method, rows in [*runs, ("partial_laplace", 4 * MANY_ROWS)]:
        run = run_python(__file__, method, rows)[1]
        limit = f", {'under' if run['peak'] < 2 else 'OVER'} the limit of 2" * (rows == MANY_ROWS)
        print(
            f"  {method}, {rows:,} rows: {run['status']}; {run['warm']:.2f} s warm, "
            f"{run['cold']:.1f} s with compilation; {run['peak']:.2f} GB{limit}"
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        child(sys.argv[1], int(sys.argv[2]))
    else:
        refits()
        large()
