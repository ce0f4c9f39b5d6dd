"""Simulated trials, each with its small-sample test, beside loops of lmerTest and nlme."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import heading, median_time, require_equal, rscript, run_python, timed, verdict

import hetjax as hj

TRIALS, CHECKED, ROUNDS = 5000, 200, 3

SIZES = [6, 14, 9, 11, 8, 12, 7, 13]
CLUSTERS = pd.DataFrame({"cluster": np.repeat(range(8), SIZES)}).eval("arm = cluster // 4")
SUBJECTS = pd.DataFrame({"subject": np.repeat(range(30), 6), "time": np.tile(range(6), 30)})
POWER = {
    "8 clusters, 80 rows": (
        "~ arm + (1 | cluster)",
        CLUSTERS,
        "coef.arm",
        {"coef": [0, 1], "sigma": 1, "varcomp.cluster": 0.25},
    ),
    "30 subjects, 6 visits": (
        "~ time * arm + (time | subject)",
        SUBJECTS.eval("arm = subject % 2"),
        "coef.time:arm",
        {"coef": [0, 0, 0, 0.5], "sigma": 1, "varcomp.subject": [[1, 0.1], [0.1, 0.25]]},
    ),
}


def peer(name, design, responses, *arguments):
    """Seconds for each replicate in R, and a row of results for each."""
    with tempfile.TemporaryDirectory() as path:
        design.to_csv(Path(path, "design.csv"), index=False)
        responses.tofile(Path(path, "y.bin"))
        (seconds,) = rscript("trials.R", name, path, *arguments)
        return seconds / len(responses), np.fromfile(f"{path}/out.bin").reshape(len(responses), -1)


def power(title):
    """Print the seconds of a first call, in a new process with an empty cache, and of a second."""
    formula, design, tested, truth = POWER[title]

    def call():
        model = hj.from_formula(formula, design)
        return model.power(tested, truth, TRIALS, df="kenward_roger", progress=False)

    print([timed(call)[0], timed(call)[0]])


def kenward_roger(title):
    formula, design, tested, truth = POWER[title]
    heading(f"Power of a Kenward-Roger test from {TRIALS:,} trials: {title}")
    noise = np.random.default_rng(0).normal(size=len(design))
    fit = hj.fit(f"y {formula}", design.assign(y=noise + design.iloc[:, 0] % 3))
    responses, rounds = fit.simulate(CHECKED, params=truth), []
    for _ in range(ROUNDS):
        each, theirs = peer("lmerTest", design, responses, f"y {formula}")
        rounds.append([each, *run_python(__file__, title)[1]])
    each, first, warm = np.median(rounds, axis=0)
    ours = fit.refit(responses).table(tested, df="kenward_roger")[["estimate", "se", "df"]]
    print(f"  lmerTest: {each * 1e3:.0f} ms a trial; hetjax: {first:.1f} s, and {warm:.2f} s warm")
    require_equal("the median trial, relatively", np.median(abs(ours / theirs - 1), 0).max(), 1e-4)
    print(f"  with compilation: {verdict(each * TRIALS / first, 30, 200)}")


def satterthwaite():
    heading("8 clusters, 80 rows and variances by arm: a replicate with a Satterthwaite test")
    model = hj.from_formula("~ arm + (1 | cluster)", CLUSTERS, scale="~ arm")
    truth = {"coef": [0.0, 1.0], "scale_coef": [0.0, 0.5], "varcomp": {"cluster": [[0.25]]}}

    def simulate(key):
        return model.simulate(key, truth)

    def study():
        estimators = {"test": lambda y: model.estimate(y).table("coef.arm")}
        return hj.study(simulate, estimators, replicates=20_000, progress=False)

    first, result = timed(study)
    responses, rounds = np.array([result.data(i) for i in range(CHECKED)]), []
    for _ in range(ROUNDS):
        each, theirs = peer("nlme", CLUSTERS, responses)
        rounds.append([each, median_time(study, 3)[0] / 20_000])
    each, ours = np.median(rounds, axis=0)
    table = result.to_frame()[["coef.arm", "se.coef.arm"]][:CHECKED]
    print(f"  nlme: {each * 1e3:.1f} ms; hetjax: {ours * 1e3:.3f} ms, and {first:.1f} s at first")
    require_equal("in standard errors", (abs(table - theirs) / theirs[:, 1:]).max(axis=None), 1e-2)
    print(f"  warm: {verdict(each / ours, 50, 300)}")


if __name__ == "__main__":
    if sys.argv[1:]:
        power(sys.argv[1])
    else:
        for title in POWER:
            kenward_roger(title)
        satterthwaite()
