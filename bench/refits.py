"""10,000 refits with 100 rows, 3 location and 2 scale coefficients, beside loops in R."""

import statistics
import tempfile

import numpy as np
from common import design, heading, median_time, require_equal, run_r, timed, verdict

import hetjax as hj

REPLICATES, ROWS, CHECKED = 10_000, 100, 200


def gap(refits, peer):
    """The largest difference in any coefficient, in standard errors."""
    estimates, se = (
        np.hstack([part["coef"], part["scale_coef"]])[: len(peer)]
        for part in (refits.params, refits.se)
    )
    return np.max(np.abs(estimates - peer) / se)


def ours(formula, columns, scale, family, responses):
    fit = hj.fit(formula, {**columns, "y": responses[0]}, scale=scale, family=family)
    first, _ = timed(lambda: fit.refit(responses, progress=False))
    warm, refits = median_time(lambda: fit.refit(responses, progress=False), 15)
    print(f"  hetjax: {warm:.3f} s with standard errors, and {first - warm:.1f} s once to compile")
    print(f"  {refits}")
    return warm, refits


def main():
    rng = np.random.default_rng(0)
    columns, formula, scale, mean, sigma = design(ROWS, 3, 2, rng)
    normal = mean + sigma * rng.normal(size=(REPLICATES, ROWS))
    heavy = mean + sigma * rng.standard_t(4, size=(REPLICATES, ROWS))
    with tempfile.TemporaryDirectory() as folder:
        heading(f"{REPLICATES:,} Gaussian REML refits")
        runs = [run_r("remlscore", folder, columns, normal, 2, 1e-5) for _ in range(3)]
        loop = statistics.median(seconds for seconds, _ in runs)
        print(f"  statmod::remlscore in a loop: {loop:.1f} s")
        seconds, refits = ours(formula, columns, scale, "normal", normal)
        require_equal("all fits, in standard errors", gap(refits, runs[0][1]), 0.02)
        tight = run_r("remlscore", folder, columns, normal[:CHECKED], 2, 1e-12)[1]
        require_equal(f"{CHECKED} fits, the peer run to 1e-12", gap(refits, tight), 1e-4)
        print(f"  speed: {verdict(loop / seconds, 50, 200)}")

        heading(f"{REPLICATES:,} t ML refits, nu = 4")
        seconds, refits = ours(formula, columns, scale, hj.StudentT(nu=4), heavy)
        some, peer = run_r("glmmTMB", folder, columns, heavy[:CHECKED], 2)
        each = some / CHECKED
        print(
            f"  glmmTMB: {each * 1e3:.0f} ms a fit, or {each * REPLICATES / seconds:,.0f}x our time"
        )
        require_equal(f"{CHECKED} fits by glmmTMB, in standard errors", gap(refits, peer), 1e-3)
        print(f"  speed against the remlscore loop: {verdict(loop / seconds, 60, 200)}")


if __name__ == "__main__":
    main()
