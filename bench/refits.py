"""10,000 refits with 100 rows, 3 location and 2 scale coefficients, beside loops in R."""

import tempfile
from functools import partial

import numpy as np
from common import design, heading, median_time, require_equal, run_r, timed, verdict

import hetjax as hj

REPLICATES, ROWS, CHECKED, ROUNDS = 10_000, 100, 200, 5


def gap(refits, peer):
    """The largest difference in any coefficient, in standard errors."""
    estimates, se = (
        np.hstack([part["coef"], part["scale_coef"]])[: len(peer)]
        for part in (refits.params, refits.se)
    )
    return np.max(np.abs(estimates - peer) / se)


def ours(formula, columns, scale, family, responses):
    """A function that refits, the time of its first call, and its result."""
    fit = hj.fit(formula, {**columns, "y": responses[0]}, scale=scale, family=family)
    job = partial(fit.refit, responses, progress=False)
    return job, *timed(job)


def report(seconds, first, refits):
    print(f"  hetjax: {seconds:.3f} s with standard errors, and {first - seconds:.1f} s to compile")
    print(f"  {refits}")


def main():
    rng = np.random.default_rng(0)
    columns, formula, scale, mean, sigma = design(ROWS, 3, 2, rng)
    normal = mean + sigma * rng.normal(size=(REPLICATES, ROWS))
    heavy = mean + sigma * rng.standard_t(4, size=(REPLICATES, ROWS))
    reml, reml_first, reml_fits = ours(formula, columns, scale, "normal", normal)
    t, t_first, t_fits = ours(formula, columns, scale, hj.StudentT(nu=4), heavy)
    with tempfile.TemporaryDirectory() as folder:
        # The three take turns, so that a busy moment falls on all.
        rounds = []
        for _ in range(ROUNDS):
            loop, peer = run_r("remlscore", folder, columns, normal, 2, 1e-5)
            rounds.append([loop, median_time(reml, 5)[0], median_time(t, 5)[0]])
        loop, reml_time, t_time = np.median(rounds, axis=0)

        heading(f"{REPLICATES:,} Gaussian REML refits")
        print(f"  statmod::remlscore in a loop: {loop:.1f} s")
        report(reml_time, reml_first, reml_fits)
        require_equal("all fits, in standard errors", gap(reml_fits, peer), 0.02)
        tight = run_r("remlscore", folder, columns, normal[:CHECKED], 2, 1e-12)[1]
        require_equal(f"{CHECKED} fits, the peer run to 1e-12", gap(reml_fits, tight), 1e-4)
        print(f"  speed: {verdict(loop / reml_time, 150, 300)}")

        heading(f"{REPLICATES:,} t ML refits, nu = 4")
        report(t_time, t_first, t_fits)
        some, peer = run_r("glmmTMB", folder, columns, heavy[:CHECKED], 2)
        each = some / CHECKED
        print(f"  glmmTMB: {each * 1e3:.0f} ms a fit, {each * REPLICATES / t_time:,.0f}x our time")
        require_equal(f"{CHECKED} fits by glmmTMB, in standard errors", gap(t_fits, peer), 1e-3)
        print(f"  speed against the remlscore loop: {verdict(loop / t_time, 60, 200)}")


if __name__ == "__main__":
    main()
